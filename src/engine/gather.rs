//! Under load, what different subjects want to read at the same moment is fetched in one call. The SDK's work for each
//! call is most of what a replica does.

use std::sync::Mutex;

use futures::future::join_all;
use tokio::sync::oneshot;

use super::{Engine, lock};
use crate::engine::store::glance::{Glance, Glimpse};

/// Sixteen of the largest records are 6 MB.
const MOST_TOGETHER: usize = 16;

type Wanted = Vec<(Glance, oneshot::Sender<Glimpse>)>;

/// Those who wait for a leader to fetch their rows. There is a list exactly while there is a leader.
#[derive(Default)]
pub(super) struct Gathering(Mutex<Option<Wanted>>);

/// Ends the gathering, also if its leader is dropped.
struct Leading<'a>(Option<&'a Gathering>);

impl Leading<'_> {
    fn close(&mut self) -> Wanted {
        self.0.take().and_then(|gathering| lock(&gathering.0).take()).unwrap_or_default()
    }
}

impl Drop for Leading<'_> {
    fn drop(&mut self) {
        self.close();
    }
}

impl Engine {
    /// A consistent read that begins after this call does. Whoever gets no answer has to read alone, so one subject's
    /// throttling or damaged row is nobody else's.
    pub(super) async fn glance(&self, glance: Glance) -> Option<Glimpse> {
        let (reply, answer) = oneshot::channel();
        let leads = {
            let mut gathering = lock(&self.gathering.0);
            let leads = gathering.is_none();
            gathering.get_or_insert_default().push((glance, reply));
            leads
        };
        if leads {
            let mut leading = Leading(Some(&self.gathering));
            // Only work that is ready to run can join, so nobody waits for company.
            tokio::task::yield_now().await;
            let mut wanted = leading.close().into_iter();
            let batches =
                (0..wanted.len().div_ceil(MOST_TOGETHER)).map(|_| wanted.by_ref().take(MOST_TOGETHER).collect());
            join_all(batches.map(|batch| self.fetch_together(batch))).await;
        }
        answer.await.ok()
    }

    async fn fetch_together(&self, wanted: Wanted) {
        let (glances, replies): (Vec<_>, Vec<_>) = wanted.into_iter().unzip();
        // A single record is read more cheaply by itself.
        if matches!(glances.as_slice(), [Glance { trail_row: None, .. }]) {
            return;
        }
        for (reply, glimpse) in replies.into_iter().zip(self.store.glance(&glances).await) {
            if let Some(glimpse) = glimpse {
                let _ = reply.send(glimpse);
            }
        }
    }
}
