//! An export's two forms for programs and spreadsheets.

use std::io::{Result, Write};

use serde_json::json;

use super::sources::{Counts, Plan, Row};
use crate::model::{
    error::to_json,
    text::{clip, spreadsheet},
    time::rfc3339,
};

/// Excel cuts a cell off at 32,767 characters.
const CELL_BYTES: usize = 32_000;

pub trait Render: Send {
    fn begin(&mut self, out: &mut dyn Write, plan: &Plan) -> Result<()>;
    fn section(&mut self, out: &mut dyn Write, section: &str) -> Result<()>;
    fn row(&mut self, out: &mut dyn Write, section: &str, row: &Row) -> Result<()>;
    fn end(&mut self, out: &mut dyn Write, plan: &Plan, counts: &Counts) -> Result<()>;
}

#[derive(Default)]
pub struct Json {
    in_section: bool,
    after_row: bool,
}

impl Render for Json {
    fn begin(&mut self, out: &mut dyn Write, plan: &Plan) -> Result<()> {
        let metadata = json!({ "format_version": 1, "generated_at": rfc3339(plan.made_at) });
        let id = Some(&plan.names.subject_id).filter(|id| !id.is_empty());
        let names = || {
            json!({ "subject_id": id, "subject_ref": plan.subject_ref, "identifiers": plan.names.identifiers })
                .to_string()
        };
        write!(
            out,
            "{{\"metadata\":{metadata},\n\"profile\":{},\n\"notice\":{}",
            plan.subject.as_ref().map_or_else(names, to_json),
            json!(plan.notice())
        )
    }

    fn section(&mut self, out: &mut dyn Write, section: &str) -> Result<()> {
        let close = if std::mem::replace(&mut self.in_section, true) { "]" } else { "" };
        self.after_row = false;
        write!(out, "{close},\n\"{section}\":[")
    }

    fn row(&mut self, out: &mut dyn Write, _: &str, row: &Row) -> Result<()> {
        let comma = if std::mem::replace(&mut self.after_row, true) { "," } else { "" };
        out.write_all(format!("{comma}\n{}", to_json(row)).as_bytes())
    }

    fn end(&mut self, out: &mut dyn Write, _: &Plan, counts: &Counts) -> Result<()> {
        writeln!(out, "],\n\"counts\":{},\n\"complete\":true}}", to_json(counts))
    }
}

pub struct Csv;

fn line(out: &mut dyn Write, cells: [&str; 8]) -> Result<()> {
    out.write_all(&spreadsheet::row(cells))
}

fn fact(out: &mut dyn Write, section: &str, name: &str, value: &str) -> Result<()> {
    line(out, [section, "", name, "", "", "", value, ""])
}

impl Render for Csv {
    fn begin(&mut self, out: &mut dyn Write, plan: &Plan) -> Result<()> {
        // Without the mark, Excel reads UTF-8 as a legacy code page.
        out.write_all("\u{feff}".as_bytes())?;
        line(out, ["section", "record_key", "name", "purpose", "version", "time", "value", "note"])?;
        fact(out, "metadata", "generated_at", &rfc3339(plan.made_at))?;
        fact(out, "profile", "subject_id", &plan.names.subject_id)?;
        if let Some(subject) = &plan.subject {
            fact(out, "profile", "created_at", &rfc3339(subject.created.created_at))?;
            fact(out, "profile", "residency", &subject.created.residency)?;
            fact(out, "profile", "blocked", &subject.flags.blocked.to_string())?;
        }
        plan.names
            .identifiers
            .iter()
            .try_for_each(|identifier| fact(out, "profile", &identifier.kind, &identifier.value))?;
        fact(out, "notice", "", plan.notice())
    }

    fn section(&mut self, _: &mut dyn Write, _: &str) -> Result<()> {
        Ok(())
    }

    fn row(&mut self, out: &mut dyn Write, section: &str, row: &Row) -> Result<()> {
        let version = row.version.map(|version| version.to_string());
        let [key, name, purpose, version, time, note] =
            [&row.record_key, &row.name, &row.purpose, &version, &row.time, &row.note]
                .map(|cell| cell.as_deref().unwrap_or_default());
        let (mut value, mut note) = (row.value.as_ref().map_or("", |value| value.get()), note);
        loop {
            let part = clip(value, CELL_BYTES);
            line(out, [section, key, name, purpose, version, time, part, note])?;
            (value, note) = (&value[part.len()..], "The value goes on from the row above");
            if value.is_empty() {
                return Ok(());
            }
        }
    }

    fn end(&mut self, out: &mut dyn Write, _: &Plan, counts: &Counts) -> Result<()> {
        counts.iter().try_for_each(|(section, count)| fact(out, "counts", section, &count.to_string()))?;
        fact(out, "end", "complete", "true")
    }
}
