//! What a request remembers of one target between its turns: the journal, and the connector's sealed memo.

use std::sync::Mutex;

use async_trait::async_trait;
use serde_json::Value;

use super::document::others_of_subject;
use crate::{
    engine::{
        Engine, lock,
        store::{
            Write,
            control::Doc,
            journals::{self, journal_name, memo_name},
            subjects::{destroy_secret, keep_secret},
        },
    },
    model::{
        error::{Error, Result},
        request::erasure::Erasure,
        target::{
            TableCounts,
            journal::Journal,
            target_state::{State, TargetErasure},
        },
    },
    targets::Notebook,
};

pub(super) struct StoredNotebook<'a> {
    engine: &'a Engine,
    erasure: &'a Erasure,
    target: &'a str,
    /// As the store has it.
    journal: Mutex<Doc<Journal>>,
}

/// What a turn leaves to be stored with its event.
pub(super) struct Notes {
    journal: Doc<Journal>,
    journal_has_changed: bool,
    memo: Option<Value>,
}

impl<'a> StoredNotebook<'a> {
    /// A new journal starts from the request's counts.
    pub async fn open(engine: &'a Engine, erasure: &'a Erasure, target: &'a TargetErasure) -> Result<Self> {
        let (scope, name) = (&erasure.caller.scope, journal_name(&erasure.id, &target.name));
        let stored = if erasure.options.preview { None } else { engine.settled_doc(scope, &name).await? };
        let journal = stored.unwrap_or_else(|| {
            let mut journal = Journal::default();
            for table in &target.counts().tables {
                journal.rows.done.insert(table.name.clone(), TableCounts { retained: 0, ..table.clone() });
            }
            Doc::new(scope, &name, journal)
        });
        Ok(Self { engine, erasure, target: &target.name, journal: Mutex::new(journal) })
    }

    pub fn journal(&self) -> Journal {
        lock(&self.journal).body.clone()
    }

    /// With no `settled` journal, the stored one stands.
    pub fn notes(&self, settled: Option<(Journal, Option<Value>)>) -> Notes {
        let mut notes = Notes { journal: lock(&self.journal).clone(), journal_has_changed: false, memo: None };
        if let Some((journal, memo)) = settled {
            notes.journal_has_changed = journal != notes.journal.body || memo.is_some();
            notes.journal.body = journal;
            notes.memo = memo;
        }
        notes
    }

    async fn memo_of(&self, request: &Erasure) -> Result<Option<Value>> {
        self.engine.store.secret(&self.engine.keys, &memo_name(&request.id, self.target)).await
    }

    async fn write(&self, write: Write) -> Result<()> {
        if self.engine.write(&[write]).await? {
            Ok(())
        } else {
            Err(Error::unavailable("another worker is erasing it"))
        }
    }
}

#[async_trait]
impl Notebook for StoredNotebook<'_> {
    async fn store_journal(&self, journal: &Journal) -> Result<()> {
        let doc = Doc { body: journal.clone(), ..lock(&self.journal).clone() };
        self.write(doc.put(&self.engine.keys)).await?;
        *lock(&self.journal) = Doc { version: doc.version + 1, ..doc };
        Ok(())
    }

    async fn memo(&self) -> Result<Option<Value>> {
        self.memo_of(self.erasure).await
    }

    async fn others_memos(&self) -> Result<Vec<Value>> {
        let Erasure { id, caller, subject_ref, options, .. } = self.erasure;
        let mut memos = Vec::new();
        for other in others_of_subject(self.engine, &caller.scope, subject_ref, id).await? {
            let is_as_wide = options.is_whole() || options.purposes == other.options.purposes;
            if is_as_wide && other.target(self.target).is_some_and(TargetErasure::is_unsettled) {
                memos.extend(self.memo_of(&other).await?);
            }
        }
        Ok(memos)
    }

    async fn store_memo(&self, memo: &Value) -> Result<()> {
        self.write(keep_secret(&self.engine.keys, &memo_name(&self.erasure.id, self.target), memo)).await
    }
}

impl Notes {
    /// For the target as the turn has left it. There is no memo without a journal.
    pub fn writes(&self, engine: &Engine, erasure: &Erasure, target: &TargetErasure) -> Vec<Write> {
        if !target.is_unsettled() {
            let is_stored = self.journal.version > 0;
            return if is_stored {
                journals::destroy(&erasure.caller.scope, &erasure.id, &target.name).into()
            } else {
                vec![]
            };
        }
        let (name, mut writes) = (memo_name(&erasure.id, &target.name), Vec::new());
        if self.journal_has_changed {
            writes.push(self.journal.overwrite(&engine.keys));
        }
        match &self.memo {
            Some(Value::Null) => writes.push(destroy_secret(&name)),
            Some(memo) => writes.push(keep_secret(&engine.keys, &name, memo)),
            None => {}
        }
        writes
    }
}

/// A target that staff or a replay have settled has had no last turn, in which its notes would have gone.
pub(super) async fn destroy_leftovers(engine: &Engine, erasure: &Erasure) -> Result<()> {
    for target in &erasure.targets {
        if erasure.replayed_at.is_some() || matches!(target.state(), State::Waived | State::Attested { .. }) {
            engine.write(&journals::destroy(&erasure.caller.scope, &erasure.id, &target.name)).await?;
        }
    }
    Ok(())
}
