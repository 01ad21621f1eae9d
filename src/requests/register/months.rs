//! The register's totals: by month of receipt, and for a period.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};

use super::lines;
use crate::{
    engine::{
        Engine,
        store::control::{Doc, Document},
    },
    model::{
        error::Result,
        request::register::{Entry, Filter, List},
        time::{MINUTE, Millis, month_of},
    },
    stored::register::ensure_listed,
};

const MONTHS: i32 = 12;
/// With more requests than this, counting takes too long for every page, and a count is kept for a while.
const MOST_COUNTED_AFRESH: u64 = 2000;
const COUNT_LASTS: Millis = 10 * MINUTE;

/// Each request is in one of these.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub on_time: u64,
    pub late: u64,
    pub open: u64,
    pub overdue: u64,
    /// Cancelled, or an export of which it is not known whether it was downloaded.
    pub closed_unanswered: u64,
}

impl Totals {
    pub fn add(&mut self, entry: &Entry, now: Millis) {
        let total = match entry.on_time() {
            Some(true) => &mut self.on_time,
            Some(false) => &mut self.late,
            None if entry.is_overdue(now) => &mut self.overdue,
            None if entry.is_open() => &mut self.open,
            None => &mut self.closed_unanswered,
        };
        *total += 1;
    }

    pub fn all(&self) -> u64 {
        self.on_time + self.late + self.open + self.overdue + self.closed_unanswered
    }
}

#[derive(Serialize, Deserialize)]
pub struct Year {
    pub counted_at: Millis,
    /// By the start of each month.
    pub months: BTreeMap<Millis, Totals>,
}

impl Document for Year {
    const KIND: &'static str = "register-year";
}

/// This month and the eleven before it.
pub async fn last_year(engine: &Engine, scope: &str) -> Result<Year> {
    let now = engine.now();
    let kept = engine.doc::<Year>(scope, "months").await?.map(|doc| doc.body);
    if let Some(kept) = kept.filter(|kept| (0..COUNT_LASTS).contains(&(now - kept.counted_at))) {
        return Ok(kept);
    }
    ensure_listed(engine, scope).await?;
    let mut months = BTreeMap::from_iter((0..MONTHS).map(|back| (month_of(now, -back), Totals::default())));
    let filter = Filter { received_from: Some(month_of(now, 1 - MONTHS)), ..Filter::default() };
    let mut entries = lines(engine, scope, &List::All, &filter);
    while let Some(entry) = entries.try_next().await? {
        months.entry(month_of(entry.received_at.min(now), 0)).or_default().add(&entry, now);
    }
    let doc = Doc::new(scope, "months", Year { counted_at: now, months });
    if doc.body.months.values().map(Totals::all).sum::<u64>() > MOST_COUNTED_AFRESH {
        engine.write(&[doc.overwrite(&engine.keys)]).await?;
    }
    Ok(doc.body)
}
