//! What needs attention, the last thirty days, and when the trail was last verified.

use askama::Template;
use futures::TryStreamExt;

use super::{Frame, Page, go_to, render, session::Visitor, words};
use crate::{
    audit::rounds,
    erasure::RequestView,
    model::{
        caller::Permission::{Audit, Erase, Export, Read},
        time::{DAY, Millis},
        words::status::Since,
    },
    requests,
    retention::sweep::Purges,
};

const DAYS: usize = 30;
const MOST_LISTED: usize = 50;

struct Chart {
    title: &'static str,
    first_day: Millis,
    days: [u64; DAYS],
}

/// In a drawing that is 300 wide and 100 high.
struct Bar {
    x: usize,
    height: u64,
    label: String,
}

impl Chart {
    fn add(&mut self, at: Millis, amount: u64) {
        let day = usize::try_from((at - self.first_day).div_euclid(DAY)).ok();
        day.and_then(|day| self.days.get_mut(day)).into_iter().for_each(|total| *total += amount);
    }

    fn total(&self) -> u64 {
        self.days.iter().sum()
    }

    fn most(&self) -> u64 {
        self.days.into_iter().max().unwrap_or(0)
    }

    fn bars(&self) -> Vec<Bar> {
        let bar = |(day, amount): (usize, u64)| Bar {
            x: day * 10 + 1,
            height: (amount * 100 / self.most()).max(2),
            label: format!("{}: {amount}", words::day(self.first_day + day as Millis * DAY)),
        };
        self.days.into_iter().enumerate().filter(|(_, amount)| *amount > 0).map(bar).collect()
    }
}

#[derive(Template)]
#[template(path = "console/overview.html")]
struct Overview {
    frame: Frame,
    may_erase: bool,
    requests: Vec<RequestView>,
    open: usize,
    charts: [Chart; 2],
    /// When the last round ended, and its faults in this scope or the ledger.
    verified: Option<(Millis, usize)>,
}

pub async fn show(visitor: Visitor) -> Page {
    let session = &visitor.session;
    if session.principal.person().is_some() {
        return go_to("/console/me");
    }
    let (engine, scope) = (session.engine(), session.needs_any(&[Read, Erase, Export, Audit], None).await?.scope);
    let (now, may_erase) = (engine.now(), session.has(Erase).await?.is_some());
    let first_day = now - now % DAY - (DAYS as Millis - 1) * DAY;
    let [mut asked, mut purged] =
        ["Erasure requests", "Records purged"].map(|title| Chart { title, first_day, days: [0; DAYS] });
    let (mut listed, mut open) = (Vec::new(), 0);
    if may_erase {
        let mut erasures = requests::erasures(engine, &scope);
        while let Some(erasure) = erasures.try_next().await? {
            asked.add(erasure.created_at, u64::from(!erasure.options.preview));
            purged.add(erasure.closed_at.unwrap_or(erasure.starts_at), erasure.counts().purged);
            if erasure.is_open() || erasure.needs_a_person() {
                open += 1;
                listed.push(RequestView::of_erasure(&erasure, Since::StillErased, now));
                listed.sort_by_cached_key(|request| (words::state(request).1 != "bad", request.deadline));
                listed.truncate(MOST_LISTED);
            }
        }
        let swept = engine.doc::<Purges>(&scope, "daily").await?;
        swept.into_iter().flat_map(|doc| doc.body.0).for_each(|(day, records)| purged.add(day, records));
    }
    let verified = rounds::state(engine).await?.body.last.map(|(at, report)| {
        (at, report.faults.iter().filter(|fault| fault.scope.as_ref().is_none_or(|theirs| *theirs == scope)).count())
    });
    let frame = visitor.frame("Overview").await?;
    render(&Overview { frame, may_erase, requests: listed, open, charts: [asked, purged], verified })
}
