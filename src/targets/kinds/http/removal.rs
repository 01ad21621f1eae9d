//! Erasing the items that a search has matched, with a count that no interruption changes.
//!
//! An item is noted in the request's memo before its call is sent, so it is counted once, however often the call is
//! repeated and whether or not its answer arrives. Only an item that the search has just matched is ever erased, since its
//! id may be someone else's by the next attempt.

use std::collections::{BTreeMap, BTreeSet};

use reqwest::StatusCode;
use serde::{Deserialize, Serialize};

use super::{
    client::{Client, Purpose, not_before},
    plan::Plan,
    request::{ID, Request, Values},
    search::{Matches, json_of},
    signs,
};
use crate::{
    model::{
        error::{Error, Result},
        evidence::event::sha256,
        target::guard::Permit,
        time::Millis,
    },
    targets::{Answer, Env, Notebook, connector::read_memo, web::Reply},
};

#[derive(Default, Clone, PartialEq, Serialize, Deserialize)]
pub struct Memo {
    /// A short hash of the id of each item that a call may have erased.
    taken: BTreeSet<String>,
    /// By id: the items whose `afterErase` calls are still to be made. No search would find them again.
    unfinished: BTreeMap<String, Unfinished>,
    /// An `afterErase` call was answered with 202, and nothing will show when it is done.
    pub was_only_accepted: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Unfinished {
    values: Values,
    /// How many of the calls may have had their effect. To any other, "not found" is a failure, since nothing else would
    /// show that its URL is wrong.
    sent: usize,
}

impl Memo {
    pub async fn read(notebook: &dyn Notebook) -> Result<Self> {
        notebook.memo().await?.map_or(Ok(Self::default()), read_memo)
    }

    /// The ids of the items that no search finds, and that still need a call.
    pub fn unseen(&self, matches: &Matches) -> Vec<String> {
        self.unfinished.keys().filter(|id| !matches.contains_key(*id)).cloned().collect()
    }

    /// How many of the items that were taken have gone.
    pub fn gone(&self, left: &Matches) -> u64 {
        let left = BTreeSet::from_iter(left.keys().chain(self.unfinished.keys()).map(|id| short_hash(id)));
        self.taken.difference(&left).count() as u64
    }
}

pub struct Removal<'a, 'b> {
    env: Env<'a>,
    notebook: &'a dyn Notebook,
    permit: &'a Permit,
    plan: &'a Plan,
    client: &'a mut Client<'b>,
    memo: Memo,
    /// As the store has it.
    stored: Memo,
    /// Those of `taken` that no call can have changed.
    untouched: BTreeSet<String>,
    /// Some call was answered with 202: when to look again.
    accepted_until: Option<Millis>,
}

fn short_hash(id: &str) -> String {
    sha256(id.as_bytes())[..12].into()
}

fn has_gone(reply: &Reply) -> bool {
    matches!(reply.status, StatusCode::NOT_FOUND | StatusCode::GONE)
}

fn check(reply: &Reply, field: &str, may_have_gone: bool) -> Result<()> {
    if reply.status.is_success() || (may_have_gone && has_gone(reply)) {
        return Ok(());
    }
    Err(Error::unavailable(format!("it answered HTTP {} to {field}", reply.status.as_u16())))
}

impl<'a, 'b> Removal<'a, 'b> {
    pub async fn start(
        env: Env<'a>,
        notebook: &'a dyn Notebook,
        permit: &'a Permit,
        plan: &'a Plan,
        client: &'a mut Client<'b>,
    ) -> Result<Self> {
        let memo = Memo::read(notebook).await?;
        let (stored, untouched) = (memo.clone(), BTreeSet::new());
        Ok(Self { env, notebook, permit, plan, client, memo, stored, untouched, accepted_until: None })
    }

    pub async fn of(mut self, matches: &Matches) -> Result<Answer> {
        let hashes = BTreeSet::from_iter(matches.iter().filter(|(_, one)| !one.is_held).map(|(id, _)| short_hash(id)));
        self.untouched = &hashes - &self.memo.taken;
        self.memo.taken.extend(hashes);
        self.save().await?;
        let removed = self.remove(matches).await;
        self.memo.taken = &self.memo.taken - &self.untouched;
        self.save().await.and(removed)?;
        Ok(match self.accepted_until {
            Some(time) => Answer::Later((time - self.env.now()).max(0)),
            None => Answer::Done(self.memo.taken.len() as u64),
        })
    }

    async fn save(&mut self) -> Result<()> {
        if self.memo != self.stored {
            self.notebook.store_memo(&serde_json::json!(self.memo)).await?;
            self.stored = self.memo.clone();
        }
        Ok(())
    }

    async fn remove(&mut self, matches: &Matches) -> Result<()> {
        for id in self.memo.unseen(matches) {
            self.finish(&id).await?;
        }
        // A call by name takes several items at once.
        let (mut answered, is_by_id) = (Vec::<(Request, Reply)>::new(), self.plan.erase.placeholders().contains(ID));
        for (id, found) in matches.iter().filter(|(_, one)| !one.is_held) {
            let erase = self.plan.erase.fill(&found.values).map_err(Error::unavailable)?;
            self.note_unfinished(id, &found.values).await?;
            let was_untouched = self.untouched.remove(&short_hash(id));
            let reply = match answered.iter().find(|(earlier, _)| *earlier == erase) {
                Some((_, reply)) => reply.clone(),
                None => self.client.send(&erase, Purpose::Erasure(self.permit)).await?,
            };
            if was_untouched && reply.status.is_client_error() {
                self.untouched.insert(short_hash(id));
            }
            // The look afterwards shows whether it has really gone.
            check(&reply, "erase", true)?;
            if was_untouched && has_gone(&reply) {
                self.set_sent(id, self.plan.after_erase.len());
            }
            if reply.status == StatusCode::ACCEPTED {
                let now = self.env.now();
                self.accepted_until = self.accepted_until.max(not_before(&reply, now).or(Some(now)));
            } else {
                self.finish(id).await?;
            }
            answered.extend((!is_by_id).then_some((erase, reply)));
        }
        Ok(())
    }

    async fn note_unfinished(&mut self, id: &str, values: &Values) -> Result<()> {
        let calls = self.plan.after_erase.len();
        if calls == 0 {
            return Ok(());
        }
        // A search that lags gives an item again after all its calls.
        let sent = if self.untouched.contains(&short_hash(id)) { 0 } else { calls };
        self.memo.unfinished.entry(id.into()).or_insert(Unfinished { values: values.clone(), sent });
        self.save().await
    }

    fn set_sent(&mut self, id: &str, sent: usize) {
        self.memo.unfinished.entry(id.into()).and_modify(|item| item.sent = sent);
    }

    async fn finish(&mut self, id: &str) -> Result<()> {
        let Some(Unfinished { values, sent }) = self.memo.unfinished.get(id).cloned() else { return Ok(()) };
        for (number, call) in self.plan.after_erase.iter().enumerate() {
            let (request, is_a_repeat) = (call.fill(&values).map_err(Error::unavailable)?, number < sent);
            self.set_sent(id, sent.max(number + 1));
            self.save().await?;
            let reply = self.client.send(&request, Purpose::Erasure(self.permit)).await?;
            if reply.status.is_client_error() || reply.status == StatusCode::SERVICE_UNAVAILABLE {
                self.set_sent(id, sent.max(number));
            }
            self.memo.was_only_accepted |= reply.status == StatusCode::ACCEPTED;
            check(&reply, "afterErase", is_a_repeat)?;
            if let Some(field) =
                json_of(&reply).filter(|_| !has_gone(&reply)).as_ref().and_then(signs::of_a_failed_change)
            {
                return Err(Error::unavailable(format!(
                    "its reply to afterErase says, with `{field}`, that it has failed"
                )));
            }
        }
        self.memo.unfinished.remove(id);
        Ok(())
    }
}
