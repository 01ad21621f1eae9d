//! Copying a world's tables, putting them back, and reading them with every key.

use std::collections::BTreeMap;

use base64::{Engine as _, prelude::BASE64_STANDARD};
use serde_json::Value;

use super::world::{Replica, World};
use crate::{
    audit::{self, TrailKeys, ledger::Ledger},
    engine::{
        keys::jws::peek,
        store::{Table, trail::TrailRow},
    },
    model::time::MINUTE,
    requests::restore::recovery::{Plan, recover},
};

pub type Backup = BTreeMap<&'static str, Vec<Value>>;

impl World {
    pub fn backup(&self) -> Backup {
        Table::ALL.into_iter().map(|table| (table.name(), self.rows(table.name()))).collect()
    }

    /// Puts the tables back as they were, and starts a replica on them. It finds that the store was rolled back.
    pub async fn roll_back(&mut self, backup: &Backup) {
        // The published head has to be ahead of the backup.
        self.status("GET /subjects/nobody").await;
        Ledger::default().tick(&self.engine).await.unwrap();
        self.kill();
        self.pass(MINUTE);
        for (table, rows) in backup {
            self.rows(table).iter().for_each(|row| self.delete_row(table, row));
            rows.iter().for_each(|row| self.put_row(table, row.clone()));
        }
        self.restart().await;
        Ledger::default().tick(&self.engine).await.unwrap();
        assert!(self.engine.is_halted());
    }

    /// The documented steps of a restore.
    pub async fn restore(&mut self, backup: &Backup) {
        self.roll_back(backup).await;
        self.replay_and_acknowledge().await;
    }

    /// Every row as it is stored, and all that the installation's keys open in it, in lower case.
    pub async fn everything_readable(&self) -> String {
        let (engine, mut texts) = (&self.engine, Vec::new());
        for (table, rows) in self.backup() {
            for row in rows {
                texts.push(row.to_string());
                let id = row["subject_id"]["S"].as_str().unwrap_or_default();
                if let Some(job) = id.strip_prefix("job#") {
                    let sealed = BASE64_STANDARD.decode(row["sealed"]["B"].as_str().unwrap()).unwrap();
                    let plain = engine.keys.derived(&["job", job]).open(&[], &sealed).unwrap();
                    texts.push(String::from_utf8(plain).unwrap());
                } else if table == "subjects" {
                    texts.extend(self.opened_with_the_keys_of(id).await);
                }
            }
        }
        texts.extend(crate::engine::lock(&self.receipts.texts).values().cloned());
        let signed: Vec<String> = texts.iter().flat_map(|text| signed_claims(text)).collect();
        [texts, signed].concat().join("\n").to_lowercase()
    }

    /// A subject's profiles, and the names in their trail. No other key opens either.
    async fn opened_with_the_keys_of(&self, subject_ref: &str) -> Vec<String> {
        use futures::TryStreamExt;
        let (engine, mut texts) = (&self.engine, Vec::new());
        let subject = engine.store.subject(&subject_ref.to_owned().try_into().unwrap()).await.unwrap().unwrap();
        for generation in &subject.generations {
            let profile = engine.keys.of(&subject.scope, &subject.subject_ref, generation).profile().unwrap();
            texts.push(serde_json::to_string(&profile).unwrap());
        }
        let keys = TrailKeys::of(&engine.keys, Some(&subject)).unwrap();
        let rows: Vec<_> = audit::rows(engine, &subject.subject_ref, 1, u64::MAX >> 16).try_collect().await.unwrap();
        for row in rows {
            let TrailRow::Genuine(commit) = row else { continue };
            texts.extend(commit.events().into_iter().map(|event| keys.open(event).unwrap().subject_id));
        }
        texts
    }
}

/// The claims of every JWS in a text.
fn signed_claims(text: &str) -> Vec<String> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c));
    words.filter_map(|word| peek::<Value>(word, 1)).map(|claims| claims.to_string()).collect()
}

impl Replica {
    pub async fn replay_and_acknowledge(&self) {
        let plan = Plan { actor: "operator".into(), reason: Some("A drill".into()), ..Plan::default() };
        let recovery = recover(&self.engine, &plan, |_, _| {}).await.unwrap();
        assert!(recovery.acknowledgement.is_some(), "{recovery:?}");
    }
}
