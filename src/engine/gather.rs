//! Under load, the records that different subjects want at the same moment are fetched in one call. The SDK's work for
//! each call is most of what a replica does.

use std::{collections::BTreeMap, sync::Mutex};

use futures::future::join_all;
use tokio::sync::oneshot;

use super::{Engine, lock};
use crate::model::{
    error::Result,
    record::{Record, RecordId},
};

/// Sixteen of the largest records are 6 MB.
const MOST_TOGETHER: usize = 16;

type Wanted = BTreeMap<RecordId, oneshot::Sender<Option<Record>>>;

/// Those who wait for a leader to fetch their records. There is a list exactly while there is a leader.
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
    /// A consistent read that begins after this call does. Whoever a batch has no answer for reads alone, so one
    /// subject's throttling or damaged row is nobody else's.
    pub(super) async fn gathered_record(&self, id: RecordId) -> Result<Option<Record>> {
        let (reply, answer) = oneshot::channel();
        let leads = {
            let mut gathering = lock(&self.gathering.0);
            let leads = gathering.is_none();
            gathering.get_or_insert_default().insert(id.clone(), reply);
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
        match answer.await {
            Ok(record) => Ok(record),
            Err(_) => Ok(self.store.records(&[id]).await?.pop()),
        }
    }

    async fn fetch_together(&self, wanted: Wanted) {
        if wanted.len() > 1 {
            let ids: Vec<_> = wanted.keys().cloned().collect();
            let mut answers = self.store.some_records(&ids).await;
            for (id, reply) in wanted {
                if let Some(record) = answers.remove(&id) {
                    let _ = reply.send(record);
                }
            }
        }
    }
}
