//! Whom a hold is on, whichever door it came through, and the holds that staff place without a resource.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{declare_hold, filed};
use crate::{
    engine::Engine,
    model::{
        caller::Caller,
        error::{Code, Error, Result, to_json},
        person::{
            identifier::Identifier,
            identity::Meant,
            names::{SubjectRef, check_label},
            subject::Profile,
        },
        planner::identified::Standing,
        rules::{Hold, Placed, Rules},
        time::{Millis, flexible_end},
        words,
    },
    people::{
        self,
        elsewhere::{self, Resolution},
        remembered,
    },
};

/// How many of a held person's identifiers a hold takes from the identifying tables.
pub const MOST_SHOWN: usize = 100;
const MOST_REASON_CHARACTERS: usize = 1000;
const MOST_PURPOSES: usize = 100;

/// The hold, on whomever the name leads to.
pub async fn on(engine: &Engine, scope: &str, mut hold: Hold, name: Option<&Identifier>) -> Result<Hold> {
    match name {
        Some(identifier) if identifier.is_proper() => {
            hold.identifier_ref = Some(people::ref_of_identifier(engine, scope, identifier)?);
            hold.subject_ref = owner(engine, scope, &hold, identifier).await?.or(hold.identifier_ref.clone());
        }
        Some(name) => {
            hold.subject_ref = Some(people::resolve(engine, scope, name).await?.subject_ref);
            let id = Some(&name.value).filter(|_| name.kind == Identifier::SUBJECT_ID);
            hold.folded_ref = id.and_then(|id| people::folded_ref(engine, scope, id));
        }
        None => {}
    }
    Ok(hold)
}

/// The hold stays with the first subject that its identifier leads to, also if they change it. While a table cannot
/// be asked, the identifier itself is held, and the table is asked again later.
async fn owner(engine: &Engine, scope: &str, hold: &Hold, identifier: &Identifier) -> Result<Option<SubjectRef>> {
    let rules = engine.current_rules(scope).await?;
    let stored = rules.holds.get(&hold.name).filter(|stored| stored.identifier_ref == hold.identifier_ref);
    if let Some(stored) = stored.filter(|stored| !stored.awaits_its_subject() || !hold.in_force(engine.now())) {
        return Ok(stored.subject_ref.clone());
    }
    let Resolution::Named(named) = elsewhere::try_to_resolve(engine, scope, identifier, &[]).await? else {
        return Ok(None);
    };
    match named.whom.meant {
        Meant::Several | Meant::SeveralErased => {
            Err(Error::invalid("the identifier leads to more than one person: hold each by their subject id"))
        }
        Meant::Nobody => passing_owner(engine, scope, hold, identifier).await,
        _ => Ok(Some(named.whom.subject_ref)),
    }
}

/// Someone who has had the identifier since the hold was placed, and gave it up between two looks.
async fn passing_owner(
    engine: &Engine,
    scope: &str,
    hold: &Hold,
    identifier: &Identifier,
) -> Result<Option<SubjectRef>> {
    let Some(placed) = &hold.placed else { return Ok(None) };
    let history = people::history(engine, scope, identifier).await?;
    Ok(history.given_up_since(placed.at).map(|former| former.life.subject_ref.clone()))
}

/// Why a hold that staff have placed may keep less than they think.
pub async fn warnings(engine: &Engine, scope: &str, hold: &Hold) -> Result<Vec<String>> {
    let (Some(name), Some(subject)) = (name_in(engine, scope, hold), &hold.subject_ref) else { return Ok(vec![]) };
    if engine.store.subject(subject).await?.is_some() {
        return Ok(vec![]);
    }
    let mut warnings = vec![
        "Efface itself holds nobody by this name. Check how it is spelt, unless they are only in other stores."
            .to_owned(),
    ];
    if hold.awaits_its_subject() {
        for owner in people::history(engine, scope, &name).await?.former {
            let subject_ref = owner.life.subject_ref;
            warnings.push(format!("The person with the ref {subject_ref} had it once, and is not held. If they are meant, hold them by that ref."));
        }
        if engine.store.subject(&engine.keys.subject_ref(scope, &name.value)).await?.is_some() {
            warnings.push(
                "It is the subject id of someone who is not held. If they are meant, hold them by their id.".into(),
            );
        }
    }
    Ok(warnings)
}

/// For `Hold::shown_refs`. It is None if an identifying table does not answer, and empty if none has the subject.
pub async fn shown_refs(
    engine: &Engine,
    scope: &str,
    hold: &Hold,
    name: Option<&Identifier>,
) -> Result<Option<BTreeSet<SubjectRef>>> {
    let (Some(name), Some(subject_ref)) = (name, &hold.subject_ref) else { return Ok(Some(BTreeSet::new())) };
    let names = match name.kind.as_str() {
        Identifier::SUBJECT_REF => remembered::recall(engine, scope, subject_ref).await?,
        _ => Profile::given(name),
    };
    let Some(known) = elsewhere::try_known_now(engine, scope, subject_ref, &names, &[]).await? else {
        return Ok(None);
    };
    let mut own = known.identified.unshared(&known.names).identifiers;
    for target in engine.rules(scope).await?.targets.values().filter(|target| target.layout().has_own_ids()) {
        if let Some(Standing::OwnId(id)) = known.identified.standings.get(&target.name) {
            own.push(target.name_of_id(id));
        }
    }
    let shown = own.iter().filter(|_| known.identified.is_known);
    shown.map(|identifier| people::ref_of_identifier(engine, scope, identifier)).collect::<Result<_>>().map(Some)
}

#[derive(Debug, Clone, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewHold {
    /// Certificates give it, so it should name nobody.
    #[schema(example = "dispute-17")]
    pub name: String,
    /// Without it, the purposes are held for everyone.
    pub subject_identifier: Option<Identifier>,
    /// All, if there are none.
    #[serde(default)]
    pub purposes: Option<BTreeSet<String>>,
    /// For staff. It is stored in the clear, with the subject's names taken out.
    pub reason: String,
    /// When it ends by itself. RFC 3339 text is taken too, and a date means the end of that day.
    #[serde(default, deserialize_with = "flexible_end")]
    #[schema(value_type = Option<i64>)]
    pub until: Option<Millis>,
}

pub fn check_reason(reason: &str, until: Option<Millis>, now: Millis) -> Result<()> {
    if reason.trim().is_empty() || reason.chars().count() > MOST_REASON_CHARACTERS {
        return Err(Error::invalid(format!("give a reason, of up to {MOST_REASON_CHARACTERS} characters")));
    }
    if until.is_some_and(|until| until <= now) {
        return Err(Error::invalid("its end is in the past"));
    }
    Ok(())
}

impl NewHold {
    fn check(&self, rules: &Rules, now: Millis) -> Result<()> {
        check_label("a hold's name", &self.name)?;
        check_reason(&self.reason, self.until, now)?;
        let purposes = self.purposes.clone().unwrap_or_default();
        if self.subject_identifier.is_none() && purposes.is_empty() || purposes.len() > MOST_PURPOSES {
            return Err(Error::invalid(format!("name a person, up to {MOST_PURPOSES} purposes, or both")));
        }
        purposes.iter().try_for_each(|purpose| check_label("a purpose", purpose))?;
        match rules.undeclared(&purposes) {
            Some(purpose) => Err(Code::InvalidPurpose.because(words::retention::undeclared(purpose))),
            None => Ok(()),
        }
    }
}

/// The name by which a hold was placed. It is kept sealed while the hold is in force, to ask the identifying tables by.
pub fn name_in(engine: &Engine, scope: &str, hold: &Hold) -> Option<Identifier> {
    let sealed = hold.placed.as_ref()?.sealed_name.as_ref()?;
    serde_json::from_str(&engine.keys.derived(&["hold"]).open_text(&[scope, &hold.name], sealed).ok()?).ok()
}

/// Of someone who is only in targets, a ref's names are known only for a while.
async fn lasting_name(engine: &Engine, scope: &str, name: &Identifier) -> Result<Identifier> {
    if name.kind != Identifier::SUBJECT_REF {
        return Ok(name.clone());
    }
    let subject_ref = people::resolve(engine, scope, name).await?.subject_ref;
    let names = remembered::recall(engine, scope, &subject_ref).await?;
    let id = (!names.subject_id.is_empty()).then(|| Identifier::new(Identifier::SUBJECT_ID, &names.subject_id));
    Ok(id.or(names.identifiers.into_iter().next()).unwrap_or_else(|| name.clone()))
}

/// The hold as it would be stored. Nothing is changed.
pub async fn draft(engine: &Engine, caller: &Caller, new: &NewHold) -> Result<Hold> {
    let (scope, now) = (&caller.scope, engine.now());
    let rules = engine.current_rules(scope).await?;
    new.check(&rules, now)?;
    let name = match &new.subject_identifier {
        Some(name) => Some(lasting_name(engine, scope, name).await?),
        None => None,
    };
    let seal = |name| engine.keys.derived(&["hold"]).seal_text(&[scope, &new.name], &to_json(name));
    let placed = Placed { by: caller.actor.clone(), at: now, sealed_name: name.as_ref().map(seal), released: None };
    let purposes = new.purposes.clone().unwrap_or_default();
    let hold = Hold { name: new.name.clone(), purposes, until: new.until, placed: Some(placed), ..Hold::default() };
    let mut hold = on(engine, scope, hold, name.as_ref()).await?;

    let mut names = name.as_ref().map(Profile::given).unwrap_or_default();
    if let Some(subject) = &hold.subject_ref {
        names.merge(elsewhere::own_profile(engine, subject).await?.unwrap_or_default());
    }
    hold.reason = names.redact(new.reason.trim());
    let Some(old) = rules.holds.get(&hold.name) else { return Ok(hold) };
    let terms = |hold: &Hold| (hold.subject_ref.clone(), hold.purposes.clone(), hold.until, hold.reason.clone());
    if old.placed.is_some() && old.in_force(now) && terms(old) == terms(&hold) {
        return Ok(old.clone());
    }
    Err(Code::HoldConflict.because(format!("there is or was another hold named {}: choose another name", hold.name)))
}

/// Nothing else would bring such a hold back after a restore, or keep its release.
async fn file(engine: &Engine, scope: &str) -> Result<()> {
    filed::update(engine, scope).await.map_err(|error| {
        Error::unavailable(format!("it has taken effect, but a restore would undo it, so do the same again: {error}"))
    })
}

/// The same hold again changes nothing.
pub async fn place(engine: &Engine, caller: &Caller, new: &NewHold) -> Result<Hold> {
    let hold = declare_hold(engine, caller, draft(engine, caller, new).await?).await?;
    let hold = follow(engine, &caller.scope, hold).await?;
    file(engine, &caller.scope).await.map(|()| hold)
}

/// The hold of this name, if it is staff's to release.
pub async fn placed(engine: &Engine, scope: &str, name: &str) -> Result<Hold> {
    let hold = engine.current_rules(scope).await?.holds.get(name).cloned();
    let hold = hold.ok_or_else(|| Code::NotFound.because("there is no such hold in this scope"))?;
    if hold.placed.is_none() {
        return Err(Code::HoldConflict.because("this hold comes from a LegalHold: set released: true in that resource"));
    }
    Ok(hold)
}

pub async fn release(engine: &Engine, caller: &Caller, name: &str) -> Result<Hold> {
    let mut hold = placed(engine, &caller.scope, name).await?;
    if let Some(placed) = hold.placed.as_mut().filter(|placed| placed.released.is_none()) {
        placed.released = Some((caller.actor.clone(), engine.now()));
        placed.sealed_name = None;
        hold = declare_hold(engine, caller, Hold { released: true, ..hold }).await?;
    }
    file(engine, &caller.scope).await.map(|()| hold)
}

/// Does for a hold without a resource what the controller does for one that has: it finds the person whom its
/// identifier has come to lead to, and their other identifiers. Once the hold has ended, its name goes.
async fn follow(engine: &Engine, scope: &str, stored: Hold) -> Result<Hold> {
    let Some(name) = name_in(engine, scope, &stored) else { return Ok(stored) };
    let mut hold = stored.clone();
    if !hold.in_force(engine.now()) {
        hold.placed.iter_mut().for_each(|placed| placed.sealed_name = None);
    } else {
        if hold.awaits_its_subject() {
            hold = on(engine, scope, hold, Some(&name)).await?;
        }
        if hold.shown_refs.len() < MOST_SHOWN {
            let shown = shown_refs(engine, scope, &hold, Some(&name)).await?;
            hold.shown_refs.extend(shown.unwrap_or_default());
        }
    }
    if hold == stored { Ok(stored) } else { declare_hold(engine, &engine.system(scope), hold).await }
}

/// Before anything is destroyed, an identifier that has led to nobody is looked for again.
pub async fn find_awaited_subjects(engine: &Engine, scope: &str) -> Result<()> {
    let rules = engine.rules(scope).await?;
    for stored in rules.holds.values().filter(|hold| hold.awaits_its_subject() && hold.in_force(engine.now())) {
        let Some(name) = name_in(engine, scope, stored) else { continue };
        let invalid = |error: Error| Error { message: format!("the hold {}: {error}", stored.name), ..error };
        let hold = on(engine, scope, stored.clone(), Some(&name)).await.map_err(invalid)?;
        if hold != *stored {
            declare_hold(engine, &engine.system(scope), hold).await?;
        }
    }
    Ok(())
}

/// One hold's failure does not keep the others from being followed.
pub async fn follow_all(engine: &Engine) -> Result<()> {
    engine.check_running()?;
    let mut result = Ok(());
    for scope in engine.scopes().await? {
        for hold in engine.rules(&scope).await?.holds.values() {
            result = result.and(follow(engine, &scope, hold.clone()).await.map(drop));
        }
    }
    result
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum HoldState {
    InForce,
    Released,
    Expired,
}

#[derive(Debug, Clone, Serialize, utoipa::ToSchema)]
pub struct HoldView {
    pub name: String,
    pub state: HoldState,
    /// Null for a hold on everyone.
    pub subject_ref: Option<SubjectRef>,
    /// Empty means all.
    pub purposes: BTreeSet<String>,
    pub reason: String,
    pub until: Option<i64>,
    /// `resource:LegalHold` for one that comes from a resource, and that only the resource can release.
    pub placed_by: String,
    /// For a resource's hold, when it last changed.
    pub placed_at: i64,
    pub released_by: Option<String>,
    pub released_at: Option<i64>,
    /// Only in the reply to placing it: why it may keep less than was meant.
    pub warnings: Vec<String>,
}

impl HoldView {
    pub fn of(hold: &Hold, now: Millis) -> Self {
        let state = match hold.in_force(now) {
            true => HoldState::InForce,
            false if hold.released => HoldState::Released,
            false => HoldState::Expired,
        };
        let (released_by, released_at) = hold.placed.as_ref().and_then(|placed| placed.released.clone()).unzip();
        Self {
            name: hold.name.clone(),
            state,
            subject_ref: hold.subject_ref.clone(),
            purposes: hold.purposes.clone(),
            reason: hold.reason.clone(),
            until: hold.until,
            placed_by: hold.placed.as_ref().map_or("resource:LegalHold".into(), |placed| placed.by.clone()),
            placed_at: hold.placed.as_ref().map_or(hold.stored_at, |placed| placed.at),
            released_by,
            released_at,
            warnings: vec![],
        }
    }
}
