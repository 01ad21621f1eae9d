//! Sending a commit until it is known whether it landed.

use tokio::time::Instant;

use super::{Engine, Tx, rules, tx::Sealing};
use crate::{
    engine::store::{Backoff, Rejection, WriteError},
    model::{
        error::{Error, Result},
        time::{MINUTE, Millis},
    },
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Sent {
    Landed,
    /// A reply was lost, and the retry met the commit's own row.
    Recognised,
    /// Another commit has the number.
    Beaten,
    /// Something else that it relied on has changed.
    Stale,
    /// It was large, and the store turned it away.
    Throttled,
}

/// A partition takes 1,000 write units a second, which is 500 KB of a transaction. A larger commit may never pass.
const SMALL_COMMIT_BYTES: usize = 250_000;

impl Engine {
    pub(super) async fn send(&self, tx: Tx, rules_read_at: Millis, deadline: Instant) -> Result<Sent> {
        let mut sealing = tx.seal()?;
        let mut borrowed = None;
        if let Some(version) = sealing.relies_on_rules {
            let copy = borrowed.insert(self.version_copies.borrow(&sealing.scope).await);
            sealing.writes.push(rules::unchanged(&sealing.scope, **copy, version));
        }
        let sent = self.deliver(&sealing, rules_read_at, deadline).await?;
        match sent {
            Sent::Landed => self.remember(&sealing.subject_ref, sealing.view),
            // The transaction may still be only half visible.
            Sent::Recognised => self.remember(&sealing.subject_ref, None),
            Sent::Stale if sealing.relies_on_rules.is_some() => self.forget_rules(&sealing.scope),
            Sent::Throttled => self.rooms.insert(sealing.subject_ref.clone(), sealing.record_bytes / 3),
            Sent::Stale | Sent::Beaten => {}
        }
        if let (Sent::Landed | Sent::Recognised, Some(commit)) = (sent, &sealing.commit) {
            self.note_advanced(commit);
        }
        Ok(sent)
    }

    /// Once an attempt is in doubt, only the very same write is sent, so at most one of them can ever be applied.
    async fn deliver(&self, sealing: &Sealing, rules_read_at: Millis, deadline: Instant) -> Result<Sent> {
        let id = sealing.commit.as_ref().map(|commit| commit.id.to_string());
        let (mut backoff, mut in_doubt) = (Backoff::default(), false);
        loop {
            if !in_doubt && (self.now() - rules_read_at).abs() > rules::USABLE_FOR {
                return Ok(Sent::Stale);
            }
            // The deadline's own clock stands still while a machine is suspended.
            if Instant::now() >= deadline || (self.now() - rules_read_at).abs() > MINUTE {
                return Err(Error::unavailable("the store did not take the write in time"));
            }
            let error = match self.store.send(&sealing.writes).await {
                Ok(()) => return Ok(Sent::Landed),
                Err(WriteError::Rejected(_)) if id.is_none() => return Ok(Sent::Stale),
                Err(WriteError::Rejected(reasons)) => match reasons.first() {
                    Some(Rejection::Failed(found)) if *found == id => return Ok(Sent::Recognised),
                    Some(Rejection::Failed(None)) if in_doubt => return Err(unknown_outcome()),
                    Some(Rejection::Failed(_)) => return Ok(Sent::Beaten),
                    _ if !in_doubt => return Ok(Sent::Stale),
                    Some(Rejection::Innocent) => return Err(unknown_outcome()),
                    _ => unknown_outcome(),
                },
                Err(WriteError::Busy(_))
                    if !in_doubt && sealing.record_bytes > SMALL_COMMIT_BYTES && self.store.may_retry() =>
                {
                    return Ok(Sent::Throttled);
                }
                Err(WriteError::Busy(error)) => error,
                Err(WriteError::Unknown(error)) => {
                    in_doubt = true;
                    error
                }
                Err(WriteError::Refused(error)) => return Err(error),
            };
            if !self.store.may_retry() {
                return Err(error);
            }
            backoff.wait().await;
        }
    }
}

fn unknown_outcome() -> Error {
    Error::unavailable("the store did not say whether the write was applied")
}
