//! What each row of a list asks for, going by the file alone.

use std::collections::BTreeMap;

use super::{
    Choices, Question, Row,
    columns::{Column, Role},
    is_email,
    outcome::Ending,
    vocabulary::{self, Right, Status},
};
use crate::model::{
    person::identifier::Identifier,
    request::{
        RequestKind,
        register::{check_received_at, checked_reference, folded_reference},
    },
    text::{
        clip,
        dates::{self, DateOrder, Readings},
    },
    time::{DAY, Millis, received_on},
};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Ask {
    pub kind: RequestKind,
    /// In order of preference. They have to be one person's.
    pub names: Vec<Identifier>,
    /// The name to ask by, if none of them is known.
    pub usual_name: Identifier,
    pub reference: Option<String>,
    pub received_at: Option<Millis>,
}

impl Ask {
    /// What tells one of a person's requests from another, if anything does.
    pub fn occasion(&self) -> String {
        let day = self.received_at.map(|at| (at / DAY).to_string());
        self.reference.as_deref().map(folded_reference).or(day).unwrap_or_default()
    }

    /// Two rows of one person are the same request if they agree in this. An erasure is a new one only with a ticket and
    /// a date of its own, since the date keeps it from anyone who has signed up after it.
    pub fn sameness(&self) -> (RequestKind, String) {
        let is_told_apart = self.kind == RequestKind::Export || self.reference.is_some() && self.received_at.is_some();
        (self.kind, if is_told_apart { self.occasion() } else { String::new() })
    }
}

/// Why nothing is done for a row.
pub type Skip = (Ending, String);

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PlannedRow {
    pub line: u64,
    /// Its first name of a person, as it is written.
    pub value: String,
    pub reference: String,
    pub plan: Result<Ask, Skip>,
    pub objection: Option<Objection>,
}

/// Of a row that is not acted on, and that is a reason not to erase its person.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Objection {
    pub names: Vec<Identifier>,
    pub reference: Option<String>,
    /// It is an erasure that was refused or withdrawn. Otherwise it may be an open access request.
    pub is_called_off: bool,
}

/// The address in "Ada <ada@example.com>" or "mailto:ada@example.com".
pub(super) fn address_in(cell: &str) -> &str {
    let bracketed =
        cell.strip_suffix('>').and_then(|rest| rest.split_once('<')).filter(|(name, _)| !name.contains('@'));
    let address = bracketed.map_or(cell, |(_, address)| address);
    address.strip_prefix("mailto:").unwrap_or(address)
}

fn invalid(why: impl Into<String>) -> Skip {
    (Ending::Invalid, why.into())
}

fn unclear(why: impl Into<String>) -> Skip {
    (Ending::Unclear, why.into())
}

fn quoted(cell: &str) -> String {
    format!("\"{}\"", clip(cell, 60))
}

fn check_name(role: &Role, value: &str) -> Result<(), Skip> {
    let is_number =
        |(digits, power): (&str, &str)| digits.replace(',', ".").parse::<f64>().is_ok() && power.parse::<u8>().is_ok();
    if value.split_once("E+").is_some_and(is_number) {
        return Err(invalid("The spreadsheet has rounded this number: format the column as text, and enter it again."));
    }
    if ["#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#ERROR!"].contains(&value) {
        return Err(invalid("The cell holds a formula's error."));
    }
    if value.contains('\n') {
        return Err(invalid("The cell has several lines, or a quote is not closed."));
    }
    if *role == Role::Name(Identifier::EMAIL.into()) && !is_email(address_in(value)) {
        return Err(invalid("This is not one email address."));
    }
    Ok(())
}

struct Cells<'a> {
    row: &'a Row,
    columns: &'a [Column],
}

impl<'a> Cells<'a> {
    fn all(&self, role: Role) -> impl Iterator<Item = &'a str> {
        let row = self.row;
        self.columns.iter().filter(move |column| column.role == role).map(|column| row.cell(column.position))
    }

    fn one(&self, role: Role) -> Option<&'a str> {
        self.all(role).next()
    }

    /// Those that name the person, in order of preference.
    fn naming(&self) -> Vec<(&'a Role, &'a str)> {
        let columns = self.columns.iter().filter(|column| column.role.names_people());
        let mut cells = Vec::from_iter(columns.map(|column| (&column.role, self.row.cell(column.position))));
        let has_several = cells.len() > 1;
        cells.retain(|(_, cell)| !(cell.is_empty() || has_several && vocabulary::is_blank(cell)));
        cells.sort_by_key(|(role, _)| if let Role::Name(kind) = role { vocabulary::preference(kind) } else { 0 });
        cells
    }

    /// With the one to ask by if none is known.
    fn names(&self) -> Result<(Vec<Identifier>, Identifier), Skip> {
        let (mut names, mut usual) = (Vec::new(), None);
        for (role, cell) in self.naming() {
            // A spreadsheet marks text so. An id may also really start so, and then both are tried.
            let value =
                cell.strip_prefix('\'').filter(|rest| !rest.is_empty() && !rest.ends_with('\'')).unwrap_or(cell);
            check_name(role, value)?;
            let address = Identifier::new(Identifier::EMAIL, address_in(value));
            let kind = if let Role::Name(kind) = role { kind } else { Identifier::SUBJECT_ID };
            let name = if kind == Identifier::EMAIL { address.clone() } else { Identifier::new(kind, value) };
            let is_untyped_address = *role == Role::IdOrEmail && is_email(&address.value);
            usual.get_or_insert(if is_untyped_address { address.clone() } else { name.clone() });
            names.push(name);
            names.extend(is_untyped_address.then_some(address));
            names.extend((kind == Identifier::SUBJECT_ID && value != cell).then(|| Identifier::new(kind, cell)));
        }
        usual.map(|usual| (names, usual)).ok_or_else(|| invalid("The row names nobody."))
    }

    fn check_is_open(&self) -> Result<(), Skip> {
        let decisions = self.all(Role::Decision).filter(|cell| !vocabulary::is_blank(cell));
        let statuses = Vec::from_iter(self.all(Role::Status).chain(decisions));
        if let Some(closed) = statuses.iter().find(|cell| vocabulary::status_of(cell) == Some(Status::Closed)) {
            return Err((Ending::Skipped, format!("Its status is {}.", quoted(closed))));
        }
        if let Some(answered) = self.all(Role::Answered).find(|cell| !vocabulary::is_no(cell)) {
            return Err(match statuses.is_empty() {
                true => (Ending::Skipped, format!("It is marked as answered: {}.", quoted(answered))),
                false => unclear(format!(
                    "Its status is not a closed one, and yet it is marked as answered: {}.",
                    quoted(answered)
                )),
            });
        }
        match statuses.into_iter().find(|cell| vocabulary::status_of(cell).is_none()) {
            Some("") => Err(unclear("It has no status. If it is to be done, write open.")),
            Some(unknown) => {
                Err(unclear(format!("The status {} is not known. If it is to be done, write open.", quoted(unknown))))
            }
            None => Ok(()),
        }
    }

    fn kind(&self, every_row: Option<RequestKind>) -> Result<RequestKind, Skip> {
        let is_a_topic = self.one(Role::Type).is_none() && every_row != Some(RequestKind::Export);
        let cell = self.one(Role::Type).or(self.one(Role::Topic).filter(|_| is_a_topic));
        let kind = match (cell, cell.and_then(vocabulary::right_of)) {
            (None, _) => every_row.ok_or_else(|| unclear("Nothing says what they have asked for."))?,
            (_, Some(Right::Erasure)) => RequestKind::Delete,
            (_, Some(Right::Access)) => RequestKind::Export,
            (Some(cell), Some(Right::Other)) => {
                return Err((
                    Ending::Skipped,
                    format!("Efface does not carry out {}: answer it by hand.", quoted(cell)),
                ));
            }
            (Some(""), None) => return Err(unclear("It has no type. Write erasure or access.")),
            (Some(cell), None) if is_a_topic => {
                return Err(unclear(format!(
                    "The subject {} does not say clearly what is asked for. Add a column for the type.",
                    quoted(cell)
                )));
            }
            (Some(cell), None) => {
                return Err(unclear(format!(
                    "The type {} is not known. Write erasure or access, or if the column holds something else, have it ignored.",
                    quoted(cell)
                )));
            }
        };
        let mut texts = self.all(Role::Note).chain(self.all(Role::Topic));
        match texts
            .find(|text| vocabulary::speaks_against_erasure(text, cell.is_some()))
            .filter(|_| kind == RequestKind::Delete)
        {
            Some(text) => Err(unclear(format!(
                "A note may speak against erasing: {}. If it does not, have its column ignored.",
                quoted(text)
            ))),
            None => Ok(kind),
        }
    }

    fn date(&self) -> Option<&'a str> {
        self.one(Role::Received).filter(|cell| !vocabulary::is_blank(cell))
    }

    /// For a row that is not acted on, with this result.
    fn objection(&self, ending: Ending) -> Option<Objection> {
        let right = self.one(Role::Type).or(self.one(Role::Topic)).map(vocabulary::right_of);
        let mut statuses = self.all(Role::Status).chain(self.all(Role::Decision));
        let is_called_off =
            statuses.any(vocabulary::is_called_off) && right.is_none_or(|right| right == Some(Right::Erasure));
        let may_want_a_copy =
            matches!(right, Some(None | Some(Right::Access))) && matches!(ending, Ending::Unclear | Ending::Invalid);
        let reference = self.one(Role::Reference).filter(|cell| !vocabulary::is_blank(cell)).map(str::to_owned);
        let (names, _) = self.names().ok().filter(|_| is_called_off || may_want_a_copy)?;
        Some(Objection { names, reference, is_called_off })
    }

    /// Without its date.
    fn ask(&self, every_row: Option<RequestKind>) -> Result<Ask, Skip> {
        if self.row.cells.iter().any(|cell| vocabulary::is_a_total(cell)) {
            return Err(unclear("It seems to be a row of totals."));
        }
        self.check_is_open()?;
        if self.row.is_struck_through {
            return Err(unclear("It is struck through."));
        }
        let kind = self.kind(every_row)?;
        let (names, usual_name) = self.names()?;
        let reference = self.one(Role::Reference).filter(|cell| !vocabulary::is_blank(cell));
        let reference = checked_reference(reference.map(|cell| cell.trim_start_matches('\'')));
        let reference =
            reference.map_err(|_| invalid("The ticket's number is not one line of up to 100 characters."))?;
        Ok(Ask { kind, names, usual_name, reference, received_at: None })
    }
}

/// The order that the column's own dates show, unless they disagree.
fn order_in(rows: &[Cells], notes: &mut Vec<String>) -> Option<DateOrder> {
    let shown = rows.iter().filter_map(|cells| Some((dates::read(cells.date()?, None)?.shows()?, cells.row.line)));
    let shown = Vec::from_iter(shown);
    let (order, line) = *shown.first().filter(|(first, _)| shown.iter().all(|(order, _)| order == first))?;
    let first = if order == DateOrder::DayFirst { "day" } else { "month" };
    notes.push(format!("Dates were read with the {first} first, as the one on line {line} has to be."));
    Some(order)
}

fn received_at(cell: &str, readings: Option<Readings>, order: Option<DateOrder>, now: Millis) -> Result<Millis, Skip> {
    if cell.parse::<f64>().is_ok() {
        return Err(invalid(format!("The date {} is only a number. Format its column as dates.", quoted(cell))));
    }
    let time =
        readings.and_then(|readings| readings.in_order(order.or(readings.shows()).unwrap_or(DateOrder::DayFirst)));
    let time =
        time.ok_or_else(|| invalid(format!("The date {} cannot be read. Write it as 2026-01-31.", quoted(cell))))?;
    check_received_at(time, now).map_err(|_| invalid(format!("The date {} is in the future.", quoted(cell))))?;
    Ok(received_on(time, now))
}

pub(super) fn plan(
    rows: &[&Row],
    columns: &[Column],
    choices: &Choices,
    now: Millis,
    notes: &mut Vec<String>,
) -> Result<Vec<PlannedRow>, Question> {
    let rows = Vec::from_iter(rows.iter().map(|row| Cells { row, columns }));
    let order = choices.date_order.or_else(|| order_in(&rows, notes));
    let (mut planned, mut seen) = (Vec::new(), BTreeMap::new());
    for cells in &rows {
        let (line, mut plan) = (cells.row.line, cells.ask(choices.every_row));
        if let (Ok(ask), Some(cell)) = (&plan, cells.date()) {
            let readings = dates::read(cell, choices.date_order);
            let reads_two_ways = |dates: Readings| dates.shows().is_none() && dates.day_first != dates.month_first;
            if order.is_none() && readings.is_some_and(reads_two_ways) {
                return Err(Question::DateOrder(clip(cell, 40).into(), line));
            }
            plan = received_at(cell, readings, order, now).map(|at| Ask { received_at: Some(at), ..ask.clone() });
        }
        if let Ok(ask) = &plan {
            // Subject ids are compared exactly, and only an identifier has a normal form.
            let spelling = |name: &Identifier| match name.normal_form() {
                Ok(form) if name.is_proper() => (name.kind.clone(), form.exact()),
                _ => (name.kind.clone(), name.value.clone()),
            };
            let first = *seen.entry((Vec::from_iter(ask.names.iter().map(spelling)), ask.sameness())).or_insert(line);
            if first != line {
                plan = Err(super::outcome::duplicate_of(first));
            }
        }
        let objection = plan.as_ref().err().and_then(|(ending, _)| cells.objection(*ending));
        let value = cells.naming().first().map_or("", |(_, cell)| cell).into();
        planned.push(PlannedRow {
            line,
            objection,
            value,
            reference: cells.one(Role::Reference).unwrap_or_default().into(),
            plan,
        });
    }
    Ok(planned)
}
