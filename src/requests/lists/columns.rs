//! What each column of a list holds.

use std::collections::BTreeSet;

use super::{
    Choices, HEAD_ROWS, Question, Row, is_email,
    rows::address_in,
    vocabulary::{self, bare},
};
use crate::model::{
    person::identifier::Identifier,
    text::{clip, dates},
};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Role {
    /// It names the person, by this type of identifier.
    Name(String),
    /// It names them, and nothing says whether by id or by address.
    IdOrEmail,
    Type,
    Status,
    /// As a status, but empty until there is one.
    Decision,
    Received,
    Reference,
    /// Filled in once a request has been dealt with.
    Answered,
    /// A ticket's subject line. It serves as the type if no column has that.
    Topic,
    /// Free text, which is only looked through for a reason not to erase.
    Note,
    Ignored,
    /// It is asked about.
    Unclear,
}

impl Role {
    /// Those that a person can choose, each with its word for the CLI and a form, and how it is told.
    pub fn all() -> Vec<(&'static str, Self, &'static str)> {
        let name = |kind: &'static str, told| (kind, Self::Name(kind.into()), told);
        vec![
            name(Identifier::SUBJECT_ID, "the person's id"),
            name(Identifier::EMAIL, "the person's email address"),
            name(Identifier::PHONE, "the person's phone number"),
            name("national_id", "the person's national id"),
            name(Identifier::SUBJECT_REF, "the person's ref"),
            ("person", Self::IdOrEmail, "the person's id or email address"),
            ("type", Self::Type, "the type of request"),
            ("status", Self::Status, "the status"),
            ("decision", Self::Decision, "a decision, if there is one"),
            ("received", Self::Received, "the date of receipt"),
            ("ticket", Self::Reference, "the ticket's number"),
            ("answered", Self::Answered, "whether or when it was answered"),
            ("topic", Self::Topic, "the ticket's subject line"),
            ("note", Self::Note, "notes, checked for a reason not to erase"),
            ("ignore", Self::Ignored, "not used"),
        ]
    }

    pub fn in_words(&self) -> String {
        match (Self::all().into_iter().find(|(_, role, _)| role == self), self) {
            (Some((_, _, told)), _) => told.into(),
            (None, Self::Name(kind)) => format!("the person's {kind}"),
            (None, _) => "unclear".into(),
        }
    }

    pub fn names_people(&self) -> bool {
        matches!(self, Self::Name(_) | Self::IdOrEmail)
    }
}

impl std::str::FromStr for Role {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let words = Vec::from_iter(Self::all().into_iter().map(|(word, ..)| word));
        let known = Self::all().into_iter().find(|(word, ..)| word.eq_ignore_ascii_case(text.trim()));
        known.map(|(_, role, _)| role).ok_or_else(|| format!("a column is one of {}", words.join(", ")))
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Column {
    /// Counted from 0.
    pub position: usize,
    /// Empty if it has none.
    pub heading: String,
    pub role: Role,
    /// Its first few different values.
    pub examples: Vec<String>,
    is_chosen: bool,
}

impl Column {
    pub fn label(&self) -> String {
        if self.heading.is_empty() { format!("number {}", self.position + 1) } else { clip(&self.heading, 80).into() }
    }

    fn is_called(&self, given: &str) -> bool {
        given.trim().parse() == Ok(self.position + 1) || is_the_heading(&self.heading, given)
    }
}

fn is_the_heading(cell: &str, given: &str) -> bool {
    !cell.is_empty() && (cell == given || !bare(cell).is_empty() && bare(cell) == bare(given))
}

pub(super) struct Layout {
    /// The number of rows before the first person.
    pub head: usize,
    pub columns: Vec<Column>,
    pub questions: Vec<Question>,
}

fn has_an_address(row: &Row) -> bool {
    row.cells.iter().any(|cell| is_email(address_in(cell)))
}

fn known_headings(row: &Row) -> usize {
    row.cells.iter().filter(|cell| vocabulary::role_of(cell).is_some()).count()
}

/// For a row among the people.
pub(super) fn is_a_heading(row: &Row) -> bool {
    let filled = row.cells.iter().filter(|cell| !cell.is_empty()).count();
    let names_people = row.cells.iter().any(|cell| vocabulary::identifier_of(cell).is_some());
    names_people && !has_an_address(row) && known_headings(row) > 1 && 2 * known_headings(row) > filled
}

/// Of the first rows, the one with the most known headings. None is looked for below the first person.
fn head_of(rows: &[Row], choices: &Choices) -> usize {
    let called = choices.column.iter().chain(&choices.kind);
    let called = called.chain(choices.roles.iter().filter(|(_, role)| role.names_people()).map(|(name, _)| name));
    let called = Vec::from_iter(called.filter(|name| name.parse::<usize>().is_err()));
    let names_people = |cell: &String| {
        vocabulary::identifier_of(cell).is_some() || called.iter().any(|name| is_the_heading(cell, name))
    };
    let (mut best, mut names_are_headed) = (None, false);
    for (row, head) in rows.iter().take(HEAD_ROWS).zip(1..) {
        let has_names = !has_an_address(row) && row.cells.iter().any(names_people);
        let score = known_headings(row) + usize::from(has_names);
        if has_names || score > 1 && !has_an_address(row) {
            best = best.max(Some((score, std::cmp::Reverse(head))));
            names_are_headed |= has_names;
        } else if names_are_headed {
            break;
        }
    }
    if let Some((_, std::cmp::Reverse(head))) = best {
        return head;
    }
    // With no known heading, the people start with the first address.
    let is_wide = rows.iter().any(|row| row.cells.iter().filter(|cell| !cell.is_empty()).count() > 1);
    let by_number = choices.column.as_ref().is_some_and(|column| column.parse::<usize>().is_ok());
    let before_addresses = rows.iter().take(HEAD_ROWS + 1).position(has_an_address);
    before_addresses.filter(|_| is_wide && !by_number).unwrap_or(0)
}

fn values<'a>(body: &'a [Row], column: &Column) -> impl Iterator<Item = &'a str> + use<'a> {
    let position = column.position;
    body.iter().map(move |row| row.cell(position)).filter(|cell| !cell.is_empty())
}

fn holds_addresses(body: &[Row], column: &Column) -> bool {
    let addresses = values(body, column).filter(|cell| is_email(address_in(cell))).count();
    addresses > 0 && 2 * addresses >= body.len()
}

fn is_a_type_or_status(cell: &str) -> bool {
    vocabulary::right_of(cell).is_some() || vocabulary::status_of(cell).is_some()
}

fn listed(columns: &[&mut Column]) -> String {
    Vec::from_iter(columns.iter().map(|column| column.label())).join(" and ")
}

/// Marks the columns as unclear, for one reason.
fn ask(mut columns: Vec<&mut Column>, why: String, questions: &mut Vec<Question>) {
    columns.iter_mut().for_each(|column| column.role = Role::Unclear);
    questions.extend(columns.first().map(|first| Question::Column(first.position + 1, why)));
}

fn apply(columns: &mut [Column], choices: &Choices) -> Result<(), String> {
    let missing = |name: &str| match name.parse::<usize>() {
        Ok(_) => "it has no such column".to_owned(),
        Err(_) => format!("no column has the heading {name}"),
    };
    if let Some(kind) = choices.kind.as_ref().filter(|_| choices.column.is_none()) {
        for column in columns.iter_mut() {
            if is_the_heading(&column.heading, kind) {
                column.role = Role::Name(kind.clone());
            } else if column.role.names_people() && column.role != Role::Name(kind.clone()) {
                column.role = Role::Ignored;
            }
        }
    }
    if let Some(name) = &choices.column {
        let chosen = columns.iter().position(|column| column.is_called(name)).ok_or_else(|| missing(name))?;
        let kind = choices.kind.as_deref().or(vocabulary::identifier_of(&columns[chosen].heading));
        let role = kind.map_or(Role::IdOrEmail, |kind| Role::Name(kind.into()));
        columns.iter_mut().filter(|column| column.role.names_people()).for_each(|column| column.role = Role::Ignored);
        (columns[chosen].role, columns[chosen].is_chosen) = (role, true);
    }
    for (name, role) in &choices.roles {
        let column = columns.iter_mut().find(|column| column.is_called(name)).ok_or_else(|| missing(name))?;
        (column.role, column.is_chosen) = (role.clone(), true);
    }
    Ok(())
}

fn is_a_log(columns: &[Column]) -> bool {
    columns.iter().any(|column| matches!(column.role, Role::Type | Role::Status | Role::Topic | Role::Reference))
}

fn counts_the_rows(body: &[Row], column: &Column) -> bool {
    values(body, column).zip(1..).all(|(cell, number)| cell == number.to_string())
}

/// A column with no known heading names the people if it is the only one, or the only one with addresses.
fn find_names(columns: &mut [Column], body: &[Row], kind: Option<&str>) -> bool {
    let is_a_log = is_a_log(columns);
    // In a log, a column of addresses may well be that of the staff who handle it.
    let is_free = |column: &Column| match column.role {
        _ if column.is_chosen => false,
        Role::Ignored => vocabulary::is_the_requester(&column.heading),
        _ => column.role == Role::Unclear && !is_a_log,
    };
    let used = columns.iter().filter(|column| !column.examples.is_empty()).count();
    let may_be_addresses = kind.is_none_or(|kind| kind == Identifier::EMAIL);
    let fits = |column: &&mut Column| {
        is_free(column)
            && !column.examples.is_empty()
            && (used == 1 || may_be_addresses && holds_addresses(body, column))
    };
    let mut fitting = Vec::from_iter(columns.iter_mut().filter(fits));
    let [only] = fitting.as_mut_slice() else { return false };
    only.role = kind.map_or(Role::IdOrEmail, |kind| Role::Name(kind.into()));
    true
}

fn settle_names(columns: &mut [Column], body: &[Row], choices: &Choices, questions: &mut Vec<Question>) {
    // A help desk's `Subject` is a line of text, and its `Requester` may be an address.
    let has_addresses = columns.iter().any(|column| holds_addresses(body, column));
    for column in columns.iter_mut().filter(|column| !column.is_chosen && bare(&column.heading) == "subject") {
        if has_addresses && values(body, column).any(|cell| cell.contains(' ') || is_a_type_or_status(cell)) {
            column.role = Role::Topic;
        }
    }
    let clear_names =
        columns.iter().filter(|column| column.role.names_people() && !vocabulary::is_vague_name(&column.heading));
    if clear_names.count() == 0
        && choices.column.is_none()
        && !columns.iter().any(|column| column.is_chosen && column.role.names_people())
    {
        let has_vague_name = columns.iter().any(|column| column.role.names_people());
        let is_found = (is_a_log(columns) || !has_vague_name) && find_names(columns, body, choices.kind.as_deref());
        questions.extend((!is_found && !has_vague_name).then_some(Question::Names));
    }
    let names = columns.iter().filter(|column| column.role.names_people()).count();
    let is_log = is_a_log(columns) || columns.iter().any(|column| column.role == Role::Received);
    let is_wide = columns.len() > 1;
    let has_reference = columns.iter().any(|column| column.role == Role::Reference);
    for column in columns.iter_mut().filter(|column| !column.is_chosen && column.role.names_people()) {
        let may_be_numbering = is_log && !has_reference || is_wide && counts_the_rows(body, column);
        let is_in_doubt = names > 1 || may_be_numbering && bare(&column.heading) == "id";
        if vocabulary::is_vague_name(&column.heading) && is_in_doubt {
            let why =
                format!("The column {} could name the people, or number the rows or the tickets.", column.label());
            ask(vec![column], why, questions);
        }
    }
    for kind in [Identifier::SUBJECT_ID, Identifier::EMAIL] {
        let same = columns.iter_mut().filter(|column| !column.is_chosen && column.role == Role::Name(kind.into()));
        let same = Vec::from_iter(same);
        if same.len() > 1 {
            let why = format!("The columns {} could each name the people.", listed(&same));
            ask(same, why, questions);
        }
    }
}

/// There is one type, one date and one reference. A column that was chosen, or whose heading is clearer, has it.
fn settle_rivals(columns: &mut [Column], body: &[Row], questions: &mut Vec<Question>) {
    // A help desk's own types, such as Question and Task, say less than the subject line.
    if columns.iter().any(|column| column.role == Role::Topic) {
        for column in columns.iter_mut().filter(|column| column.role == Role::Type && !column.is_chosen) {
            if values(body, column)
                .all(|cell| ["question", "task", "incident", "problem"].contains(&bare(cell).as_str()))
            {
                column.role = Role::Ignored;
            }
        }
    }
    for role in [Role::Type, Role::Received, Role::Reference] {
        let rank = |column: &Column| match role {
            _ if column.is_chosen => 3,
            _ if column.examples.is_empty() => 0,
            Role::Type if !values(body, column).any(|cell| vocabulary::right_of(cell).is_some()) => 1,
            Role::Received if vocabulary::is_vague_date(&column.heading) => 1,
            _ => 2,
        };
        let best = columns.iter().filter(|column| column.role == role).map(rank).max();
        let (mut rivals, others): (Vec<_>, Vec<_>) =
            columns.iter_mut().filter(|column| column.role == role).partition(|column| Some(rank(column)) == best);
        others.into_iter().for_each(|column| column.role = if role == Role::Type { Role::Note } else { Role::Ignored });
        if rivals.len() > 1 && role == Role::Reference {
            rivals.iter_mut().skip(1).for_each(|column| column.role = Role::Ignored);
        } else if rivals.len() > 1 {
            let why = format!("The columns {} could each hold {}.", listed(&rivals), role.in_words());
            ask(rivals, why, questions);
        }
    }
}

/// Why an unknown column cannot be passed over, if it cannot.
fn doubt_about(body: &[Row], column: &Column, lacks_type_or_status: bool, lacks_a_date: bool) -> Option<&'static str> {
    let (dates, others): (Vec<_>, Vec<_>) = values(body, column).partition(|cell| dates::read(cell, None).is_some());
    let may_decide = vocabulary::may_decide(&column.heading);
    if !dates.is_empty() && (lacks_type_or_status || lacks_a_date || may_decide) {
        return Some("the date of receipt, or that of an answer");
    }
    let is_words = |cell: &str| {
        let letters = cell.chars().filter(|c| c.is_alphabetic()).count();
        !is_email(address_in(cell)) && (cell.chars().count() <= 2 || 2 * letters > cell.chars().count())
    };
    let is_in_doubt = |cell: &&str| {
        may_decide
            || is_a_type_or_status(cell)
            || vocabulary::is_yes_or_no(cell)
            || lacks_type_or_status && is_words(cell)
    };
    let is_numbering = body.len() > 1 && counts_the_rows(body, column);
    (others.iter().any(is_in_doubt) && !is_numbering).then_some("a type or a status")
}

fn settle_unknown(columns: &mut [Column], body: &[Row], unknown: &BTreeSet<usize>, questions: &mut Vec<Question>) {
    let has = |role: Role| columns.iter().any(|column| column.role == role);
    let (lacks_type_or_status, lacks_a_date) = (!has(Role::Type) || !has(Role::Status), !has(Role::Received));
    for column in columns.iter_mut().filter(|column| !column.is_chosen) {
        let doubt = match column.role {
            Role::Unclear if unknown.contains(&column.position) => {
                column.role = if column.examples.is_empty() { Role::Ignored } else { Role::Note };
                doubt_about(body, column, lacks_type_or_status, lacks_a_date)
            }
            // Its heading is harmless, and all of its values say otherwise.
            Role::Ignored if !column.examples.is_empty() && values(body, column).all(is_a_type_or_status) => {
                lacks_type_or_status.then_some("a type or a status")
            }
            _ => None,
        };
        if let Some(what) = doubt {
            let why = format!("The column {} may hold {what} ({}).", column.label(), column.examples.join(", "));
            ask(vec![column], why, questions);
        }
    }
}

pub(super) fn read(rows: &[Row], choices: &Choices) -> Result<Layout, String> {
    let head = head_of(rows, choices);
    let (heading, body) = (rows[..head].last(), &rows[head..]);
    let width = heading.into_iter().chain(body).map(|row| row.cells.len()).max().unwrap_or(0);
    let mut columns = Vec::new();
    for position in 0..width {
        let heading = heading.map_or("", |row| row.cell(position)).to_owned();
        let role = vocabulary::role_of(&heading).unwrap_or(Role::Unclear);
        let mut column = Column { position, heading, role, examples: vec![], is_chosen: false };
        for value in values(body, &column).take(100).map(|value| clip(value, 40).to_owned()) {
            if column.examples.len() < 3 && !column.examples.contains(&value) {
                column.examples.push(value);
            }
        }
        columns.extend((!column.heading.is_empty() || !column.examples.is_empty()).then_some(column));
    }
    let mut questions = Vec::new();
    if !body.is_empty() {
        let unknown =
            columns.iter().filter(|column| column.role == Role::Unclear).map(|column| column.position).collect();
        apply(&mut columns, choices)?;
        settle_names(&mut columns, body, choices, &mut questions);
        settle_rivals(&mut columns, body, &mut questions);
        if !questions.contains(&Question::Names) {
            settle_unknown(&mut columns, body, &unknown, &mut questions);
        }
    }
    Ok(Layout { head, columns, questions })
}
