//! What an export is made of. The sources are read at the same time, each a little ahead of the writer.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use futures::TryStreamExt;
use serde::Serialize;
use serde_json::{json, value::RawValue};
use tokio::sync::mpsc;

use super::stores;
use crate::{
    audit::{self, TrailKeys},
    engine::{Engine, Op, SYSTEM, Tx, jobs::Aborting},
    model::{
        caller::Caller,
        error::{Code, Error, Result},
        evidence::action::Action,
        person::{identifier::Identifier, names::SubjectRef, record::Partition, subject::Profile},
        rules::Rules,
        target::Target,
        time::{Millis, rfc3339},
    },
    people::elsewhere,
    records::{
        self, Opener,
        subjects::{self, SubjectView},
    },
    requests::erasure,
    stored,
    targets::TableRow,
};

const RIGHTS: &str = "You may ask for this data to be corrected, erased or restricted, object to its use, take it to \
    another provider, and complain to a supervisory authority. Contact the organisation that gave you this export.";

pub type Counts = BTreeMap<&'static str, u64>;

pub struct Plan {
    pub engine: Engine,
    pub caller: Caller,
    pub subject_ref: SubjectRef,
    /// None for someone who is only in targets.
    pub subject: Option<SubjectView>,
    pub names: Profile,
    /// How the request wrote one of those, if that is another way.
    pub spellings: Vec<Identifier>,
    /// The types of which they have given up an identifier.
    pub types_given_up: BTreeSet<String>,
    pub rules: Arc<Rules>,
    pub made_at: Millis,
    /// The life that is exported. An erasure of it ends the export. It is empty if there is no subject.
    pub generation: String,
    /// Its records, and those that are still kept of earlier lives, all of which are hidden.
    partitions: Vec<Partition>,
    purposes: BTreeSet<String>,
    trail_keys: TrailKeys,
    /// The trail rows of this generation, as they were at the start.
    trail: (u64, u64),
}

/// One entry of a section. What does not apply is left out.
#[derive(Default, Serialize)]
pub struct Row {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub record_key: Option<String>,
    /// The event, or the other store.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub purpose: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    /// `value` again, for a row of a database.
    #[serde(skip)]
    pub cells: Option<TableRow>,
}

impl Plan {
    /// `generation` is the one that a download link was made for.
    pub fn new(tx: &Tx, generation: Option<&str>) -> Result<Self> {
        let active = match (records::active(tx, Code::ReadSuppressedTombstone), generation) {
            (Ok(active), wanted) if wanted.is_none_or(|wanted| wanted == active.id) => active,
            (Err(error), None) => return Err(error),
            _ => return Err(Code::LinkExpired.because("this link ended with the subject's erasure")),
        };
        let (lives, subject) = (tx.generations(), subjects::view(tx)?);
        let purposes = lives.iter().flat_map(|life| life.keys.keys());
        let names = Profile {
            subject_id: subject.created.subject_id.clone(),
            identifiers: subject.identifiers.clone().unwrap_or_default(),
        };
        Ok(Self {
            subject: Some(subject),
            types_given_up: stored::types_given_up(active, &names),
            generation: active.id.clone(),
            partitions: lives.iter().flat_map(|life| Partition::both(tx.subject_ref(), &life.id)).collect(),
            purposes: purposes.filter(|purpose| tx.caller().may_use(purpose)).cloned().collect(),
            trail: (active.first_seq.max(tx.state.floor), tx.head().seq),
            ..Self::of_targets(tx, names)?
        })
    }

    /// For someone whom Efface itself does not hold.
    pub fn of_targets(tx: &Tx, names: Profile) -> Result<Self> {
        Ok(Self {
            engine: tx.engine.clone(),
            caller: tx.caller().clone(),
            subject_ref: tx.subject_ref().clone(),
            subject: None,
            names,
            spellings: vec![],
            types_given_up: BTreeSet::new(),
            rules: tx.rules.clone(),
            made_at: tx.now,
            generation: String::new(),
            partitions: vec![],
            purposes: BTreeSet::new(),
            trail_keys: TrailKeys::of(&tx.engine.keys, tx.subject.as_ref())?,
            trail: (0, 0),
        })
    }

    pub fn notice(&self) -> &str {
        self.engine.settings.rights_notice.as_deref().unwrap_or(RIGHTS)
    }

    pub fn targets(&self) -> Vec<&Target> {
        elsewhere::targets_of(&self.caller, &self.rules)
    }

    fn op(&self) -> Op {
        Op::on(&self.caller, &self.subject_ref).audited(Action::ExportContinued, Action::ExportFailure).alone()
    }

    pub async fn finish(self: &Arc<Self>, counts: &Counts) -> Result<()> {
        let finished = self.engine.commit(self.op(), (self.clone(), json!(counts)), |tx, (plan, counts)| {
            Box::pin(async { plan.check(tx).and_then(|()| tx.done(Action::ExportSuccess, counts.clone())) })
        });
        finished.await
    }

    /// An erasure ends an export that is under way.
    fn check(&self, tx: &Tx) -> Result<()> {
        if self.subject.is_none() {
            return Ok(());
        }
        let same = records::active(tx, Code::ReadSuppressedTombstone)?.id == self.generation;
        same.then_some(()).ok_or_else(records::no_subject)
    }

    /// The same test as `check`, with no commit, for what was read earlier and is about to be sent.
    pub async fn check_still_active(&self) -> Result<()> {
        let is_active = if self.subject.is_some() {
            let subject = self.engine.store.subject(&self.subject_ref).await?;
            subject.as_ref().and_then(|subject| subject.active()).is_some_and(|active| active.id == self.generation)
        } else {
            !erasure::is_being_erased(&self.engine, &self.caller.scope, &self.subject_ref, self.made_at).await?
        };
        if is_active {
            return Ok(());
        }
        Err(Code::ReadSuppressedTombstone.because("this subject is being erased"))
    }
}

pub(super) type Out = mpsc::Sender<Row>;

pub struct Rows {
    rows: mpsc::Receiver<Row>,
    reader: Aborting<Result<()>>,
}

impl Rows {
    fn spawn<F: Future<Output = Result<()>> + Send + 'static>(
        plan: &Arc<Plan>,
        read: impl FnOnce(Arc<Plan>, Out) -> F,
    ) -> Self {
        let (out, rows) = mpsc::channel(8);
        Self { rows, reader: Aborting(tokio::spawn(read(plan.clone(), out))) }
    }

    /// None only once the source has been read to its end.
    pub async fn next(&mut self) -> Result<Option<Row>> {
        match self.rows.recv().await {
            None => (&mut self.reader).await.map(|()| None),
            row => Ok(row),
        }
    }
}

pub(super) async fn send(out: &Out, rows: impl IntoIterator<Item = Row>) -> Result<()> {
    for row in rows {
        out.send(row).await.map_err(|_| Error::unavailable("the export was abandoned"))?;
    }
    Ok(())
}

pub fn read(plan: &Arc<Plan>) -> [(&'static str, Rows); 6] {
    [
        ("records", Rows::spawn(plan, |plan, out| records(plan, out, true))),
        ("deleted_but_held", Rows::spawn(plan, |plan, out| records(plan, out, false))),
        ("trail", Rows::spawn(plan, trail)),
        ("retention", Rows::spawn(plan, retention)),
        ("recipients", Rows::spawn(plan, recipients)),
        ("other_stores", Rows::spawn(plan, stores::all)),
    ]
}

pub fn read_databases(plan: &Arc<Plan>) -> Rows {
    Rows::spawn(plan, stores::databases)
}

async fn records(plan: Arc<Plan>, out: Out, live: bool) -> Result<()> {
    let current = Partition::current(&plan.subject_ref, &plan.generation);
    for partition in plan.partitions.iter().filter(|partition| !live || **partition == current) {
        let mut after = None;
        loop {
            let args = (plan.clone(), partition.clone(), after, live);
            let read = plan.engine.commit(plan.op(), args, |tx, (plan, partition, after, live)| {
                Box::pin(page(tx, plan, partition, after.as_deref(), *live))
            });
            let (rows, next) = read.await?;
            plan.engine.metrics().records_read(&plan.caller.scope, if live { rows.len() } else { 0 });
            send(&out, rows).await?;
            let Some(next) = next else { break };
            after = Some(next);
        }
    }
    Ok(())
}

async fn page(
    tx: &mut Tx,
    plan: &Plan,
    partition: &Partition,
    after: Option<&str>,
    live: bool,
) -> Result<(Vec<Row>, Option<String>)> {
    plan.check(tx)?;
    let page = tx.engine.store.records_after(partition, "", after, 1000).await?;
    let (mut rows, mut opener) = (Vec::new(), Opener::new(tx));
    for record in page.items.iter().filter(|record| tx.caller().may_use(&record.purpose)) {
        // Judged as of the start, so that a record which expires meanwhile is in exactly one section.
        let hidden_at = tx.hidden_at(record, plan.made_at)?;
        if hidden_at.is_none() != live {
            continue;
        }
        let (key, value) = opener.open(record)?;
        let note = match (hidden_at, tx.rules.protection(record, tx.now)?) {
            (None, _) => None,
            (_, Some(kept)) => {
                Some(format!("Kept ({}) until {}", kept.ground, kept.until.map_or("it is released".into(), rfc3339)))
            }
            (Some(_), None) if tx.generation(&partition.generation).is_some_and(|life| life.is_yet_to_mark(record)) => {
                Some("To be purged once the erasure of its purpose is carried out".into())
            }
            (Some(at), None) => {
                Some(format!("To be purged at {}", rfc3339(tx.rules.policy(&record.purpose)?.purge_due_at(record, at))))
            }
        };
        let (purpose, time) = (Some(record.purpose.clone()), Some(rfc3339(hidden_at.unwrap_or(record.updated_at))));
        rows.push(Row {
            record_key: Some(key),
            name: None,
            purpose,
            version: Some(record.version),
            time,
            value: live.then_some(value),
            note,
            cells: None,
        });
    }
    if !rows.is_empty() {
        let purposes: BTreeSet<_> = rows.iter().map(|row| &row.purpose).collect();
        tx.done(Action::ExportRecordsRead, json!({ "records": rows.len(), "purposes": purposes, "values": live }))?;
    }
    Ok((rows, page.next))
}

/// An export's own events are left out, so that the same data gives the same bytes.
async fn trail(plan: Arc<Plan>, out: Out) -> Result<()> {
    if plan.subject.is_none() {
        return Ok(());
    }
    let mut rows = std::pin::pin!(audit::rows(&plan.engine, &plan.subject_ref, plan.trail.0, plan.trail.1));
    while let Some(row) = rows.try_next().await? {
        for event in row.genuine()?.events() {
            let (kind, purpose) = (&event.0.event_type, &event.0.purpose);
            if kind.starts_with("EXPORT_")
                || kind.ends_with("_REQUESTED")
                || purpose.as_ref().is_some_and(|purpose| !plan.caller.may_use(purpose))
            {
                continue;
            }
            let served = plan.trail_keys.open(event)?;
            let by = match served.event.actor.as_str() {
                "self" => "By you",
                SYSTEM => "By the retention schedule",
                _ => "By the organisation",
            };
            let (name, time) = (Some(served.event.event_type), Some(rfc3339(served.event.timestamp)));
            let row = Row {
                record_key: served.item_key,
                name,
                purpose: served.event.purpose,
                time,
                note: Some(by.into()),
                ..Row::default()
            };
            send(&out, [row]).await?;
        }
    }
    Ok(())
}

async fn retention(plan: Arc<Plan>, out: Out) -> Result<()> {
    for purpose in &plan.purposes {
        let terms = &plan.rules.policy(purpose)?.terms;
        let name = Some(terms.description.clone()).filter(|description| !description.is_empty());
        send(&out, [Row { name, purpose: Some(purpose.clone()), note: Some(terms.in_words()), ..Row::default() }])
            .await?;
    }
    Ok(())
}

async fn recipients(plan: Arc<Plan>, out: Out) -> Result<()> {
    let row = |target: &Target| Row {
        name: Some(target.name.clone()),
        purpose: Some(Vec::from_iter(target.purposes.clone()).join(", ")).filter(|purposes| !purposes.is_empty()),
        note: Some(target.description.clone()).filter(|description| !description.is_empty()),
        ..Row::default()
    };
    let rows: Vec<Row> = plan.targets().into_iter().map(row).collect();
    send(&out, rows).await
}
