//! Making a request, as the doors ask for it.

use serde_json::json;

use super::{
    accept::{accept, stall},
    decisions::{self, TargetDecisions},
    document::{load, log, of_subject, store_new},
    names, notes, receipts,
};
use crate::{
    engine::{About, Engine, Op, Tx, keys::ulid, store::control::Doc},
    model::{
        caller::Caller,
        error::{Error, Result},
        evidence::action::Action,
        period::Period,
        person::{identifier::Identifier, identity::Meant, subject::Profile},
        planner::identified::Known,
        request::{
            Mode, Outcome,
            erasure::{Erasure, Options, Warning},
            extent,
            life_cycle::Stall,
            register::{check_received_at, checked_reference},
        },
        time::{DAY, Millis, SECOND},
    },
    people::{self, Resolved, elsewhere},
    requests::notices,
};

/// What a door asks for.
#[derive(Debug, Clone)]
pub struct NewRequest {
    /// The same id again gives the same request.
    pub id: String,
    pub whom: Resolved,
    /// What the asker knows the person by. Targets need it if Efface does not know them.
    pub given: Profile,
    pub options: Options,
    pub batch: Option<String>,
    /// When the batch asked for the same person in another mode or by another name. Whoever has come since is not meant.
    pub first_asked_at: Option<Millis>,
    pub reference: Option<String>,
    pub extension_reason: String,
    pub targets: TargetDecisions,
    pub notification_email: Option<String>,
    /// What the door wants whoever confirms it to know.
    pub warning: Option<Warning>,
}

impl NewRequest {
    pub fn new(engine: &Engine, whom: Resolved, mode: Mode) -> Self {
        Self {
            id: ulid(engine.now()).to_string(),
            whom,
            given: Profile::default(),
            options: Options { mode, received_at: engine.now(), ..Options::default() },
            batch: None,
            first_asked_at: None,
            warning: None,
            reference: None,
            extension_reason: String::new(),
            targets: TargetDecisions::default(),
            notification_email: None,
        }
    }

    async fn known(&self, engine: &Engine, caller: &Caller) -> Result<Known> {
        if matches!(self.whom.meant, Meant::Erased(_) | Meant::Several | Meant::SeveralErased) {
            return Ok(Known::by(self.given.clone()));
        }
        elsewhere::known_now(engine, &caller.scope, &self.whom.subject_ref, &self.given, &self.targets.left_out()).await
    }

    fn op(&self, caller: &Caller) -> Op {
        Op::on(caller, &self.whom.subject_ref)
            .audited(Action::DeleteSubjectRequested, Action::DeleteSubjectFailure)
            .alone()
    }
}

pub fn check_length_of_grace(grace: Option<Period>) -> Result<()> {
    if grace.is_some_and(|grace| grace.after(0) > 366 * DAY) {
        return Err(Error::invalid("a grace period is at most a year"));
    }
    Ok(())
}

pub async fn start(engine: &Engine, caller: &Caller, new: NewRequest) -> Result<Erasure> {
    check_received_at(new.options.received_at, engine.now())?;
    checked_reference(new.reference.as_deref())?;
    check_length_of_grace(new.options.grace)?;
    new.targets.check()?;
    if !new.options.is_whole() {
        extent::check_are_known(&new.options.purposes, &*engine.current_rules(&caller.scope).await?)?;
    }
    new.notification_email.as_deref().map_or(Ok(()), notices::check_address)?;
    let known = new.known(engine, caller).await?;
    let started = engine.commit(new.op(caller), (new, known), |tx, (new, known)| {
        Box::pin(async move {
            match tx.engine.doc::<Erasure>(tx.scope(), &new.id).await? {
                Some(request) => Ok(request.body),
                None => create(tx, new, known).await,
            }
        })
    });
    Ok(receipts::acknowledge(engine, started.await?).await)
}

/// `DELETE`: joins a request that is doing the same, and needs a subject that Efface or some target holds.
pub async fn erase_now(engine: &Engine, caller: &Caller, subject_id: &str, mode: Option<Mode>) -> Result<Erasure> {
    let named =
        elsewhere::resolve(engine, &caller.scope, &Identifier::new(Identifier::SUBJECT_ID, subject_id), &[]).await?;
    let new = NewRequest::new(engine, named.whom.clone(), engine.settings.mode(mode)?);
    if !engine.rules(&caller.scope).await?.targets.is_empty()
        && engine.store.subject(&new.whom.subject_ref).await?.is_none()
    {
        let is_the_same = |other: &Erasure| {
            other.state().is_under_way() && other.is_whole() && other.options.mode == new.options.mode
        };
        if let Some(open) =
            of_subject(engine, &caller.scope, &new.whom.subject_ref).await?.into_iter().find(is_the_same)
        {
            return Ok(open);
        }
        if named.is_only_in_targets(engine, caller).await? {
            return start(engine, caller, NewRequest { given: named.names, ..new }).await;
        }
    }
    let (op, known) = (new.op(caller), new.known(engine, caller).await?);
    let started = engine.commit(op, (new, known), |tx, (new, known)| Box::pin(join_or_create(tx, new, known))).await?;
    Ok(receipts::acknowledge(engine, started.ok_or_else(crate::records::no_subject)?).await)
}

async fn join_or_create(tx: &mut Tx, new: &NewRequest, known: &Known) -> Result<Option<Erasure>> {
    let Some(generation) = tx.subject.as_ref().and_then(|subject| subject.current()) else {
        return tx.done(Action::DeleteSubjectNoSubject, json!({})).map(|()| None);
    };
    let mode = new.options.mode;
    let Some(claim) =
        generation.claims.iter().find(|claim| claim.immediate && claim.mode == mode && claim.inactivity.is_none())
    else {
        let options = Options { received_at: tx.now, ..new.options.clone() };
        return create(tx, &NewRequest { options, ..new.clone() }, known).await.map(Some);
    };
    let erasure = load(tx, &claim.request).await?.body;
    log(tx, &erasure, Action::DeleteSubjectRequested, json!({ "mode": mode, "repeated": true }))?;
    Ok(Some(erasure))
}

/// When another subject last gave up the identifier by which the person is asked for.
async fn given_up_at(tx: &Tx, new: &NewRequest) -> Result<Option<Millis>> {
    let histories = people::histories(&tx.engine, tx.scope(), &new.given.identifiers).await?;
    Ok(histories.iter().filter_map(|history| history.given_up_by_another(&new.whom.subject_ref)).max())
}

/// An identifying table does not say since when a row has had its identifier. So its owner is taken for a newcomer if
/// the request is older than another owner's erasure, or if its batch has asked for this name and found someone else.
async fn is_a_newcomer(tx: &Tx, new: &NewRequest) -> Result<bool> {
    let Meant::Identified { predecessor_erased_at } = new.whom.meant else { return Ok(false) };
    if predecessor_erased_at.is_some_and(|erased_at| new.options.received_at + SECOND <= erased_at) {
        return Ok(true);
    }
    let is_the_first_ask = |earlier: &Erasure| earlier.batch == new.batch && !earlier.is_finished();
    Ok(new.first_asked_at.is_some()
        && !of_subject(&tx.engine, tx.scope(), tx.subject_ref()).await?.iter().any(is_the_first_ask))
}

/// Whether a table has someone under a name whose rows were all erased after this request was received.
async fn has_a_row_again(tx: &Tx, new: &NewRequest, known: &Known) -> Result<bool> {
    if !known.identified.is_known || known.names.identifiers.is_empty() {
        return Ok(false);
    }
    let mut refs = vec![new.whom.subject_ref.clone()];
    for identifier in &new.given.identifiers {
        refs.push(people::ref_of_identifier(&tx.engine, tx.scope(), identifier)?);
    }
    let came_later = |other: &Erasure| {
        let is_whole = other.outcome == Some(Outcome::Erased) && other.has_erased_rows();
        is_whole && other.closed_at.is_some_and(|closed_at| new.options.received_at + SECOND <= closed_at)
    };
    for subject_ref in &refs {
        if of_subject(&tx.engine, tx.scope(), subject_ref).await?.iter().any(came_later) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The lives that the name stands for, or why it cannot be acted on.
fn lives_meant(tx: &Tx, new: &NewRequest, given_up_at: Option<Millis>) -> Result<Vec<String>, Stall> {
    let meant = &new.whom.meant;
    if matches!(meant, Meant::Several | Meant::SeveralErased) {
        return Err(Stall::Ambiguous);
    }
    // A resource's times are in whole seconds.
    let is_after_receipt = |time: Millis| new.options.received_at + SECOND <= time;
    // An identifier leads to the life that had it and to those before, and never to one that came after.
    let newest = meant.owner().map_or(u64::MAX, |owner| owner.first_seq);
    let lives: Vec<_> = tx.generations().iter().filter(|generation| generation.first_seq <= newest).collect();
    if let Some(last) = lives.last() {
        let changed_hands = matches!(meant, Meant::Successor(_)) || given_up_at.is_some();
        let named_at = last.created_at.max(meant.owner().map_or(0, |_| last.identifier_added_at));
        let has_returned = last.returned && is_after_receipt(last.created_at);
        let came_after_first_ask = new.first_asked_at.is_some_and(|asked_at| asked_at < named_at);
        if has_returned || changed_hands && is_after_receipt(named_at) || came_after_first_ask {
            return Err(Stall::SubjectRecreated);
        }
    }
    if given_up_at.is_some_and(is_after_receipt) {
        return Err(Stall::Ambiguous);
    }
    Ok(lives.into_iter().map(|generation| generation.id.clone()).collect())
}

async fn create(tx: &mut Tx, new: &NewRequest, at_the_door: &Known) -> Result<Erasure> {
    let erasure = Erasure::new(&new.id, tx.caller(), &new.whom.subject_ref, new.options.clone(), tx.now);
    let mut request = Doc::new(tx.scope(), &new.id, erasure);
    let erasure = &mut request.body;
    let lives = match is_a_newcomer(tx, new).await? || has_a_row_again(tx, new, at_the_door).await? {
        true => Err(Stall::SubjectRecreated),
        false => lives_meant(tx, new, given_up_at(tx, new).await?),
    };
    erasure.generations = lives.clone().unwrap_or_default();
    erasure.batch.clone_from(&new.batch);
    let mut known = names::in_row(&tx.engine, tx.subject.as_ref(), erasure)?;
    known.merge(new.given.clone());
    erasure.reference = notes::reference(&known, new.reference.as_deref())?;
    erasure.extension = notes::extension(tx, &new.extension_reason, &known).await?;
    if let Err(why) = lives {
        tx.log(About::default(), [(Action::DeleteSubjectRequested, json!({}))])?;
        stall(tx, &mut request, why)?;
        return Ok(store_new(tx, request));
    }
    if let Some(address) = &new.notification_email {
        erasure.keeps_address = notices::keep_address(tx, &new.id, address);
        erasure.warnings.extend((!erasure.keeps_address).then_some(Warning::NoMail));
    }
    erasure.warnings.extend(new.warning.clone());
    if new.whom.meant == Meant::Nobody {
        erasure
            .warnings
            .extend(new.given.identifiers.iter().map(|identifier| Warning::UnknownIdentifier(identifier.kind.clone())));
    }
    decisions::record(tx, erasure, &new.targets, &known).await?;
    accept(tx, &mut request, at_the_door).await?;
    Ok(store_new(tx, request))
}
