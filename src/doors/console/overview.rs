//! What needs a person today, how the last twelve months went, and when the trail was last verified.

use askama::Template;

use super::{
    Frame, Page,
    charts::{DailyChart, MonthlyChart},
    go_to,
    people::ANY,
    render,
    session::Visitor,
    words,
};
use crate::{
    audit::rounds,
    engine::Engine,
    model::{
        caller::Permission,
        error::Result,
        page::Paging,
        request::{
            RequestKind,
            register::{Filter, Standing, StateFilter},
        },
        rules::Hold,
        time::{DAY, Millis},
    },
    requests::{
        Viewer,
        erasure::RequestView,
        register::{self, months},
    },
    upkeep::{recheck::findings, sweep::Purges},
};

const MOST_LISTED: usize = 25;
const SOON: Millis = 7 * DAY;

#[derive(Default)]
struct Work {
    today: Vec<RequestView>,
    later: Vec<RequestView>,
    has_more: bool,
}

fn is_for_today(request: &RequestView, now: Millis) -> bool {
    let has_open_step = request.targets.iter().any(|target| target.is_open_step);
    has_open_step
        || request.state != Standing::Open
        || request.kind == RequestKind::Export
        || request.deadline < now + SOON
}

async fn work(engine: &Engine, viewer: &Viewer) -> Result<Work> {
    let (now, open) = (engine.now(), Filter::in_state(StateFilter::Open));
    // The shortest month has four weeks.
    let may_be_due_soon = Filter { received_to: Some(now + SOON - 28 * DAY), ..open.clone() };
    let mut filters =
        vec![Filter::in_state(StateFilter::Stalled), Filter::in_state(StateFilter::Overdue), may_be_due_soon];
    filters
        .extend(viewer.sees(RequestKind::Export).then(|| Filter { kind: Some(RequestKind::Export), ..open.clone() }));
    filters.push(open);
    let (mut work, mut all) = (Work::default(), Vec::new());
    for filter in filters {
        let paging = Paging { limit: Some(MOST_LISTED), cursor: None };
        let page = register::page(engine, &viewer.caller.scope, &viewer.narrow(filter)?, &paging).await?;
        work.has_more |= page.next_cursor.is_some();
        all.extend(viewer.views(engine, &page.items));
    }
    all.sort_by_cached_key(|request| (words::state(request).1 != "bad", request.deadline, request.id.clone()));
    all.dedup_by(|one, other| one.id == other.id);
    (work.today, work.later) = all.into_iter().partition(|request| is_for_today(request, now));
    Ok(work)
}

#[derive(Template)]
#[template(path = "console/overview.html")]
struct Overview {
    frame: Frame,
    /// None without the permission to see requests.
    work: Option<Work>,
    may_erase: bool,
    /// Counted once for each database.
    people_back: u64,
    ending_holds: Vec<Hold>,
    months: Option<MonthlyChart>,
    purged: DailyChart,
    /// When the last round ended, and its faults in this scope or the ledger.
    verified: Option<(Millis, usize)>,
}

pub async fn show(visitor: Visitor) -> Page {
    let session = &visitor.session;
    if session.principal.person().is_some() {
        return go_to("/console/me");
    }
    let (engine, scope) = (session.engine(), session.needs_any(&ANY, None).await?.scope);
    let (now, may_erase) = (engine.now(), session.has(Permission::Erase).await?.is_some());
    let mut page = Overview {
        frame: visitor.frame("Today").await?,
        work: None,
        may_erase,
        people_back: 0,
        ending_holds: vec![],
        months: None,
        purged: DailyChart::ending(now),
        verified: rounds::last_result(engine, &scope).await?,
    };
    if may_erase || session.has(Permission::Export).await?.is_some() {
        page.work = Some(work(engine, &session.viewer().await?).await?);
    }
    if may_erase {
        page.people_back = findings::rechecks(engine, &scope).await?.values().map(|recheck| recheck.people_back).sum();
        page.months = Some(MonthlyChart::of(months::last_year(engine, &scope).await?, now));
        let swept = engine.doc::<Purges>(&scope, "daily").await?;
        swept.into_iter().flat_map(|doc| doc.body.0).for_each(|(day, records)| page.purged.add(day, records));
    }
    if session.has(Permission::Hold).await?.is_some() {
        let ends_soon = |hold: &&Hold| hold.in_force(now) && !hold.in_force(now + SOON);
        page.ending_holds = engine.rules(&scope).await?.holds.values().filter(ends_soon).cloned().collect();
    }
    render(&page)
}
