//! The identifiers in a subject's rows.
//!
//! A file does not say how old an identifier is. So an import only fills a gap: it never replaces one, never adds a second
//! of a type to a subject who has one, and never brings back one that they have given up.

use std::collections::BTreeMap;

use futures::future::try_join_all;
use serde_json::json;

use super::{Note, Row, erasures::Erasures, subject::Work};
use crate::{
    engine::Tx,
    model::{
        error::{Code, Error, Result},
        evidence::action::Action,
        person::{
            history::History,
            identifier::{Identifier, MAX_IDENTIFIERS},
            subject::{LifeStage, Subject},
        },
    },
    people,
    records::subjects::{self, NewSubject},
};

/// Of one subject in one window. More are a sign that the wrong column is taken for an identifier.
const MOST_LOOKED_UP: usize = 2 * MAX_IDENTIFIERS;

/// The same for every spelling of an identifier, whatever the region.
pub(super) fn key(identifier: &Identifier) -> String {
    format!("{} {}", identifier.kind, identifier.normal_form().map(|form| form.exact()).unwrap_or_default())
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Whose {
    Theirs,
    Nobodys,
    GivenUp,
    Anothers,
    SomeoneErased,
}

pub(super) struct Names {
    held: Vec<Identifier>,
    /// By `key`.
    whose: BTreeMap<String, Whose>,
    /// Those that were asked for by one of the identifiers, and led to no subject.
    pub erasures: Erasures,
    /// What the subject is to be given.
    pub chosen: Vec<Identifier>,
}

async fn requests_by(tx: &Tx, identifier: &Identifier) -> Result<Erasures> {
    Erasures::under(tx, vec![people::ref_of_identifier(&tx.engine, tx.scope(), identifier)?]).await
}

/// For an identifier that the subject has. They may have been erased under another id, and have signed up again.
async fn requests_of_its_owners(tx: &Tx, identifier: &Identifier) -> Result<Erasures> {
    let owners = people::owners(&tx.engine, tx.scope(), &identifier.normal_form()?).await?;
    let others = owners.into_iter().filter(|owner| !owner.is_living()).map(|owner| owner.life.subject_ref);
    let mut refs = Vec::from_iter(others.filter(|other| other != tx.subject_ref()));
    refs.push(people::ref_of_identifier(&tx.engine, tx.scope(), identifier)?);
    Erasures::under(tx, refs).await
}

/// For an identifier that the subject does not have.
async fn look_up(tx: &Tx, work: &Work, identifier: &Identifier) -> Result<(Whose, Erasures)> {
    let (engine, life, form) = (&tx.engine, tx.subject.as_ref().and_then(Subject::active), identifier.normal_form()?);
    let history = async {
        match life {
            Some(_) => people::history(engine, tx.scope(), identifier).await,
            // Only a subject whom Efface holds can have given it up.
            None => Ok(History { lookups: people::owners(engine, tx.scope(), &form).await?, ..History::default() }),
        }
    };
    let (history, requests) = futures::try_join!(history, requests_by(tx, identifier))?;
    let was_given_up = history.former.iter().any(|former| life.is_some_and(|life| former.life.generation == life.id));
    let mut owners = history.owners();
    owners.retain(|owner| owner.life.subject_ref != *tx.subject_ref());
    let is_in_use = owners.iter().any(|owner| owner.stage.is_some_and(|stage| stage <= LifeStage::Fenced));
    Ok(if was_given_up {
        (Whose::GivenUp, Erasures::default())
    } else if is_in_use || work.taken.contains(&key(identifier)) {
        (Whose::Anothers, Erasures::default())
    } else if !owners.is_empty() || requests.has_erased_the_person() {
        (Whose::SomeoneErased, Erasures::default())
    } else {
        (Whose::Nobodys, requests)
    })
}

impl Names {
    pub(super) async fn of(tx: &Tx, work: &Work) -> Result<Self> {
        let held = match tx.subject.as_ref().and_then(Subject::active) {
            Some(life) => subjects::profile(tx, life)?.identifiers,
            None => vec![],
        };
        let (mut whose, mut unknown) = (BTreeMap::new(), BTreeMap::new());
        for identifier in work.rows.iter().flat_map(|row| &row.identifiers) {
            if held.iter().any(|own| own.is_same(identifier, tx.engine.settings.phone_region)) {
                whose.insert(key(identifier), Whose::Theirs);
            } else if unknown.len() < MOST_LOOKED_UP {
                unknown.insert(key(identifier), identifier);
            }
        }
        let (found, of_held) = futures::try_join!(
            try_join_all(unknown.values().map(|identifier| look_up(tx, work, identifier))),
            try_join_all(held.iter().map(|identifier| requests_of_its_owners(tx, identifier)))
        )?;
        let mut erasures = Erasures::default();
        of_held.into_iter().for_each(|requests| erasures.add(requests));
        for (key, (its_owner, requests)) in unknown.into_keys().zip(found) {
            whose.insert(key, its_owner);
            erasures.add(requests);
        }
        Ok(Self { held, whose, erasures, chosen: vec![] })
    }

    /// For a subject whom Efface does not hold. Rows with no identifier go by what earlier rows have shown.
    pub(super) fn are_of_someone_erased(&self, tx: &Tx) -> bool {
        self.whose.values().any(|whose| *whose == Whose::SomeoneErased) || self.whose.is_empty() && tx.state.left_out
    }

    /// Whether a hold names an identifier that the subject has or is to be given.
    pub(super) fn are_held(&self, tx: &Tx, purpose: &str) -> Result<bool> {
        for identifier in self.held.iter().chain(&self.chosen) {
            let its_ref = people::ref_of_identifier(&tx.engine, tx.scope(), identifier)?;
            if tx.rules.holds_on(&its_ref, tx.now).any(|hold| hold.awaits_its_subject() && hold.covers_purpose(purpose))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Fails if the row may be another person's.
    pub(super) fn check(&self, row: &Row) -> Result<()> {
        for identifier in &row.identifiers {
            let kind = &identifier.kind;
            return Err(match self.whose.get(&key(identifier)) {
                Some(Whose::Theirs | Whose::Nobodys | Whose::GivenUp) => continue,
                Some(Whose::Anothers) => Code::IdentifierTaken.because(format!("another subject has its {kind}")),
                Some(Whose::SomeoneErased) => Code::SubjectErased.because(format!(
                    "its {kind} is of someone who was erased, but Efface has its subject: if they are the same person, erase that subject too"
                )),
                None => Error::invalid(format!("its subject's rows have over {MOST_LOOKED_UP} identifiers between them")),
            });
        }
        Ok(())
    }

    /// The first row that has a type decides it. Gives a warning for each identifier that is passed over.
    pub(super) fn choose(&mut self, rows: Vec<&Row>) -> Vec<Note> {
        let mut warnings = BTreeMap::new();
        for row in rows {
            if self.check(row).is_err() {
                continue;
            }
            let before = self.chosen.len();
            for identifier in &row.identifiers {
                let (key, kind) = (key(identifier), &identifier.kind);
                let why = match self.whose.get(&key) {
                    Some(Whose::Theirs) => continue,
                    Some(Whose::GivenUp) => "the subject has given it up".to_owned(),
                    _ if self.held.iter().chain(&self.chosen[..before]).any(|own| own.kind == *kind) => {
                        format!("the subject has another {kind}")
                    }
                    _ if self.held.len() + self.chosen.len() == MAX_IDENTIFIERS => {
                        format!("a subject has at most {MAX_IDENTIFIERS} identifiers")
                    }
                    _ => {
                        self.chosen.push(identifier.clone());
                        self.whose.insert(key, Whose::Theirs);
                        continue;
                    }
                };
                let message = format!("its {kind} is left out, because {why}");
                warnings.entry(key).or_insert(Note { line: row.line, message });
            }
        }
        warnings.into_values().collect()
    }

    pub(super) async fn create_subject(&self, tx: &mut Tx, rows: &[Row]) -> Result<()> {
        let (identifiers, residency) = (Some(self.chosen.clone()), rows.iter().find_map(|row| row.residency.clone()));
        let new =
            NewSubject { subject_id: rows[0].subject_id.clone(), identifiers, residency, ..NewSubject::default() };
        subjects::create_in(tx, &new).await.map(drop)
    }

    /// False if there is nothing to add.
    pub(super) async fn add_to_subject(&self, tx: &mut Tx) -> Result<bool> {
        let life = tx.subject.as_ref().and_then(Subject::active).filter(|_| !self.chosen.is_empty());
        let Some(life) = life.cloned() else { return Ok(false) };
        subjects::change_identifiers(tx, &life, [self.held.as_slice(), &self.chosen].concat()).await?;
        tx.done(Action::UpdateSubjectCompleted, json!({ "fields": ["identifiers"], "blocked": false }))?;
        Ok(true)
    }
}
