//! The `subjects` table: every key that erasure destroys, and nothing else that would be missed from a short backup.

use std::collections::BTreeSet;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{
    Page, Position, Segment, Store, Table, Write,
    item::{Item, binary, decode, encode, item, text, text_of},
    scan::Scan,
    write::Expect,
};
use crate::{
    engine::keys::Keyring,
    model::{
        error::{Result, to_json},
        person::{
            names::SubjectRef,
            subject::{LifeStage, Subject},
        },
        time::Millis,
    },
};

const JOB_PREFIX: &str = "job#";

fn key(id: &str) -> Item {
    item([("subject_id", text(id))])
}

/// The stored row repeats two facts from the generations, for people who look at the table.
#[derive(Serialize)]
struct Row<'a> {
    #[serde(flatten)]
    subject: &'a Subject,
    erasure_in_progress: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    erasure_requested_at: Option<Millis>,
}

#[derive(Deserialize)]
struct SecretsRow {
    subject_id: String,
    sealed: Bytes,
}

/// Replaces the row at `version`, or deletes it.
pub fn write(subject_ref: &SubjectRef, version: u64, subject: Option<&Subject>) -> Write {
    let expect = Expect::version("version", version);
    let Some(subject) = subject else { return Write::delete(Table::Subjects, key(subject_ref.as_str()), expect) };
    let erasing = subject.current().filter(|generation| generation.life != LifeStage::Active);
    let erasure_requested_at = erasing.and_then(|generation| generation.claims.first()).map(|claim| claim.requested_at);
    Write::put(
        Table::Subjects,
        encode(&Row { subject, erasure_in_progress: erasing.is_some(), erasure_requested_at }),
        expect,
    )
}

/// Seals what a job must keep about a person. It lives here because this table's backups are short.
pub fn keep_secret(keys: &Keyring, job: &str, secret: &impl Serialize) -> Write {
    let mut row = key(&format!("{JOB_PREFIX}{job}"));
    row.insert("sealed".into(), binary(&keys.derived(&["job", job]).seal(&[], to_json(secret).as_bytes())));
    Write::put(Table::Subjects, row, Expect::Anything)
}

pub fn destroy_secret(job: &str) -> Write {
    Write::delete(Table::Subjects, key(&format!("{JOB_PREFIX}{job}")), Expect::Anything)
}

/// Where a scan goes on after this subject.
pub fn position_after(subject: &SubjectRef) -> Position {
    key(subject.as_str()).into()
}

impl Store {
    pub async fn subject(&self, subject: &SubjectRef) -> Result<Option<Subject>> {
        self.get(Table::Subjects, key(subject.as_str())).await?.map(|item| decode(Table::Subjects, item)).transpose()
    }

    /// Those that exist, in no order.
    pub async fn subjects(&self, wanted: &BTreeSet<SubjectRef>) -> Result<Vec<Subject>> {
        let keys = wanted.iter().map(|subject| key(subject.as_str())).collect();
        self.get_many(Table::Subjects, keys).await?.into_iter().map(|item| decode(Table::Subjects, item)).collect()
    }

    /// The row once no transaction is being applied to it.
    pub async fn settled_subject(&self, subject: &SubjectRef) -> Result<Option<Subject>> {
        let item = self.snapshot(Table::Subjects, vec![key(subject.as_str())]).await?.pop();
        item.map(|item| decode(Table::Subjects, item)).transpose()
    }

    /// The same for those of several that exist, in their order.
    pub async fn settled_subjects(&self, wanted: &[SubjectRef]) -> Result<Vec<Subject>> {
        // A write to any row of a snapshot cancels it, so each is kept small.
        let snapshots = wanted
            .chunks(25)
            .map(|refs| self.snapshot(Table::Subjects, refs.iter().map(|subject| key(subject.as_str())).collect()));
        let items = stream::iter(Vec::from_iter(snapshots)).buffered(4).try_concat().await?;
        items.into_iter().map(|item| decode(Table::Subjects, item)).collect()
    }

    pub async fn scan_subjects(&self, segment: Segment, from: Option<Position>) -> Result<Page<Subject>> {
        let mut page = self.scan(Scan::of(Table::Subjects, 200), segment, from).await?;
        page.items.retain(|item| text_of(item, "subject_id").is_some_and(|id| !id.starts_with(JOB_PREFIX)));
        page.try_map(|item| decode(Table::Subjects, item))
    }

    pub async fn secret<T: DeserializeOwned>(&self, keys: &Keyring, job: &str) -> Result<Option<T>> {
        Ok(self.secrets(keys, &[job.to_owned()]).await?.pop())
    }

    /// Those of up to 100 that exist.
    pub async fn secrets<T: DeserializeOwned>(&self, keys: &Keyring, jobs: &[String]) -> Result<Vec<T>> {
        if jobs.is_empty() {
            return Ok(vec![]);
        }
        let wanted = jobs.iter().map(|job| key(&format!("{JOB_PREFIX}{job}"))).collect();
        let open = |item| {
            let SecretsRow { subject_id, sealed } = decode(Table::Subjects, item)?;
            keys.derived(&["job", subject_id.strip_prefix(JOB_PREFIX).unwrap_or_default()]).open_json(&[], &sealed)
        };
        self.snapshot(Table::Subjects, wanted).await?.into_iter().map(open).collect()
    }
}
