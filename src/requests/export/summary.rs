//! The page in a ZIP export that a person reads first.

use std::collections::BTreeMap;

use askama::Template;

use super::{
    sources::{Counts, Plan, Row},
    unwritable,
};
use crate::model::{error::Result, time::date};

#[derive(Default)]
pub struct Summary {
    pub counts: Counts,
    pub has_tables: bool,
    by_purpose: BTreeMap<String, Purpose>,
    stores: BTreeMap<String, OtherStore>,
}

#[derive(Default)]
struct OtherStore {
    description: String,
    items: u64,
    /// Why it was not asked, or not for everything.
    left_out: Vec<String>,
}

#[derive(Default)]
struct Purpose {
    description: String,
    retention: String,
    live: u64,
    deleted: u64,
}

#[derive(Template)]
#[template(path = "export.html")]
struct Page<'a> {
    plan: &'a Plan,
    summary: &'a Summary,
    made_on: String,
    since: String,
    events: u64,
}

impl Summary {
    pub fn note(&mut self, section: &'static str, row: &Row) {
        *self.counts.entry(section).or_default() += 1;
        self.has_tables |= row.cells.is_some();
        let [name, purpose, note] = [&row.name, &row.purpose, &row.note].map(|text| text.clone().unwrap_or_default());
        match section {
            "records" => self.by_purpose.entry(purpose).or_default().live += 1,
            "deleted_but_held" => self.by_purpose.entry(purpose).or_default().deleted += 1,
            "retention" => {
                let entry = self.by_purpose.entry(purpose).or_default();
                (entry.description, entry.retention) = (name, note);
            }
            "recipients" => self.stores.entry(name).or_default().description = note,
            "other_stores" if row.note.is_some() => self.stores.entry(name).or_default().left_out.push(note),
            "other_stores" => self.stores.entry(name).or_default().items += 1,
            _ => {}
        }
    }

    pub fn page(&self, plan: &Plan) -> Result<String> {
        let (made_on, since) = (
            date(plan.made_at),
            plan.subject.as_ref().map(|subject| date(subject.created.created_at)).unwrap_or_default(),
        );
        Page { plan, summary: self, made_on, since, events: self.counts.get("trail").copied().unwrap_or(0) }
            .render()
            .map_err(unwritable)
    }
}
