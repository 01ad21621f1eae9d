//! Reading a list of people as it comes out of a spreadsheet. Where a wrong guess could erase the wrong person, it
//! asks instead.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{identifier::Identifier, text};

const MOST_ROWS: usize = 100_000;
/// A heading is looked for in this many rows, so that titles may come first.
const HEAD_ROWS: usize = 10;

/// Each type, with its headings in lower case and without punctuation.
const HEADINGS: [(&str, &[&str]); 5] = [
    (Identifier::SUBJECT_ID, &["subjectid", "subject", "userid", "customerid", "id"]),
    (Identifier::SUBJECT_REF, &["subjectref"]),
    ("email", &["email", "emails", "emailaddress", "mail", "emailadresse", "courriel"]),
    ("phone", &["phone", "phonenumber", "telephone", "mobile", "telefon"]),
    ("national_id", &["nationalid"]),
];

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    pub line: u64,
    /// None if nothing says what the value is.
    pub kind: Option<String>,
    pub value: String,
    pub fault: Option<String>,
    /// The line that it repeats.
    pub same_as: Option<u64>,
}

pub struct List {
    pub entries: Vec<Entry>,
    /// What was guessed or left out.
    pub notes: Vec<String>,
}

struct Row {
    line: u64,
    cells: Vec<String>,
}

/// A position, and the type of what is there.
type Column = (usize, Option<String>);

pub fn is_email(text: &str) -> bool {
    !text.contains([' ', ',', ';', '\t'])
        && text.rsplit_once('@').is_some_and(|(name, host)| !name.is_empty() && !host.is_empty())
}

fn decode(bytes: &[u8], notes: &mut Vec<String>) -> Result<String, String> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err("this is a workbook: save the sheet as CSV".into());
    }
    let text = match text::decode(bytes) {
        Err(_) if !bytes.contains(&0) => {
            let mut detector = chardetng::EncodingDetector::new(chardetng::Iso2022JpDetection::Deny);
            detector.feed(bytes, true);
            let encoding = detector.guess(None, chardetng::Utf8Detection::Deny);
            notes.push(format!("The file is not UTF-8, and was read as {}.", encoding.name()));
            encoding.decode(bytes).0.into_owned()
        }
        text => text?,
    };
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn tidy(cell: &str) -> String {
    let cell = cell.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'));
    // This is how a spreadsheet is made to keep leading zeros.
    cell.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"')).unwrap_or(cell).into()
}

fn split(text: &str, separator: u8) -> impl Iterator<Item = Row> {
    let reader =
        csv::ReaderBuilder::new().has_headers(false).flexible(true).delimiter(separator).from_reader(text.as_bytes());
    let rows = reader.into_records().flatten().map(move |record| {
        // The reader's position is where it began to look, which is before any empty lines.
        let (line, byte) = record.position().map_or((0, 0), |at| (at.line(), at.byte() as usize));
        let skipped = text.as_bytes()[byte..].iter().take_while(|b| **b == b'\n').count() as u64;
        Row { line: line + skipped, cells: record.iter().map(tidy).collect() }
    });
    rows.filter(|row| row.cells.iter().any(|cell| !cell.is_empty()))
}

/// The separator that splits the most rows. One that splits only a few is part of their text.
fn separator(text: &str) -> u8 {
    let stated = text.lines().next().and_then(|line| line.trim_matches('"').strip_prefix("sep=")?.bytes().next());
    let score = |separator: u8| {
        let rows: Vec<_> = split(text, separator).take(200).collect();
        let heading = rows
            .iter()
            .take(HEAD_ROWS)
            .any(|row| row.cells.len() > 1 && row.cells.iter().any(|cell| kind_of(cell).is_some()));
        let divided = rows.iter().filter(|row| row.cells.len() > 1).count();
        (heading || 2 * divided > rows.len()).then_some((heading, divided))
    };
    stated
        .or_else(|| [b'|', b',', b';', b'\t'].into_iter().filter(|b| score(*b).is_some()).max_by_key(|b| score(*b)))
        .unwrap_or(0)
}

fn bare(heading: &str) -> String {
    heading.to_lowercase().chars().filter(|c| c.is_alphanumeric()).collect()
}

fn kind_of(heading: &str) -> Option<&'static str> {
    HEADINGS
        .iter()
        .find(|(_, names)| !heading.contains('@') && names.contains(&bare(heading).as_str()))
        .map(|(kind, _)| *kind)
}

/// The number of rows before the first person, and the columns to take them from, in order of preference.
fn layout(rows: &[Row], column: Option<&str>, kind: Option<&str>) -> Result<(usize, Vec<Column>), String> {
    let typed = |heading: &str| kind.or(kind_of(heading)).map(str::to_owned);
    let find = |wanted: &dyn Fn(usize, &str) -> bool| {
        let cells =
            |row: &Row| Vec::from_iter(row.cells.iter().cloned().enumerate().filter(|(at, cell)| wanted(*at, cell)));
        rows.iter().take(HEAD_ROWS).map(cells).zip(1..).find(|(cells, _)| !cells.is_empty())
    };
    if let Some(number) = column.and_then(|column| column.parse::<usize>().ok()) {
        let at = number
            .checked_sub(1)
            .filter(|at| rows.iter().any(|row| *at < row.cells.len()))
            .ok_or("it has no such column")?;
        let heading = find(&|position, cell| position == at && kind_of(cell).is_some());
        return Ok(heading.map_or((0, vec![(at, typed(""))]), |(cells, skip)| (skip, vec![(at, typed(&cells[0].1))])));
    }
    if let Some(name) = column {
        let (cells, skip) = find(&|_, cell| !cell.is_empty() && bare(cell) == bare(name))
            .ok_or(format!("no column has the heading {name}"))?;
        return Ok((skip, vec![(cells[0].0, typed(name))]));
    }
    let wanted = |_, cell: &str| {
        kind.map_or(kind_of(cell).is_some(), |kind| kind_of(cell) == Some(kind) || bare(cell) == bare(kind))
    };
    if let Some((mut cells, skip)) = find(&wanted) {
        let kinds: BTreeSet<_> = cells.iter().map(|(_, cell)| kind_of(cell)).collect();
        // Beside another way of naming people, `ID` may well number the rows or the tickets, and `Subject` be a mail's.
        let vague = cells.iter().any(|(_, cell)| ["id", "subject"].contains(&bare(cell).as_str()));
        if cells.len() > 1 && (vague || kinds.len() < cells.len()) {
            let names: Vec<_> = cells.into_iter().map(|(_, cell)| cell).collect();
            return Err(format!(
                "the columns {} could each name the people: choose one with --column",
                names.join(" and ")
            ));
        }
        cells.sort_by_key(|(_, cell)| HEADINGS.iter().position(|(kind, _)| Some(*kind) == kind_of(cell)));
        return Ok((skip, cells.into_iter().map(|(at, cell)| (at, typed(&cell))).collect()));
    }
    let used: BTreeSet<usize> =
        rows.iter().flat_map(|row| (0..row.cells.len()).filter(|at| !row.cells[*at].is_empty())).collect();
    let has_email = |row: &Row, at: usize| row.cells.get(at).is_some_and(|cell| is_email(cell));
    let emails = used.iter().filter(|at| 2 * rows.iter().filter(|row| has_email(row, **at)).count() >= rows.len());
    match (Vec::from_iter(emails).as_slice(), used.first()) {
        ([at], _) if used.len() > 1 && kind.is_none_or(|kind| kind == "email") => {
            Ok((rows.iter().take(HEAD_ROWS).take_while(|row| !has_email(row, **at)).count(), vec![(**at, typed(""))]))
        }
        (_, Some(at)) if used.len() == 1 => Ok((0, vec![(*at, typed(""))])),
        _ => Err("it has several columns, and none is headed subject_id or email: choose one with --column".into()),
    }
}

fn fault(kind: Option<&str>, value: &str) -> Option<String> {
    let rounded = value
        .split_once("E+")
        .is_some_and(|(digits, power)| digits.replace(',', ".").parse::<f64>().is_ok() && power.parse::<u8>().is_ok());
    match kind {
        _ if value.is_empty() => Some("The row names nobody.".into()),
        _ if rounded => {
            Some("The spreadsheet has rounded this number: format the column as text, and enter it again.".into())
        }
        _ if value.contains('\n') => Some("The cell has several lines, or a quote is not closed.".into()),
        Some("email") if !is_email(value) => Some("This is not one email address.".into()),
        _ => None,
    }
}

pub fn read(bytes: &[u8], column: Option<&str>, kind: Option<&str>) -> Result<List, String> {
    let mut notes = Vec::new();
    let text = decode(bytes, &mut notes)?;
    let stated = |row: &Row| row.line == 1 && row.cells[0].starts_with("sep=");
    let rows: Vec<Row> = split(&text, separator(&text)).filter(|row| !stated(row)).take(MOST_ROWS + 1).collect();
    if rows.len() > MOST_ROWS {
        return Err(format!("it has over {MOST_ROWS} rows: split it"));
    }
    let (skip, columns) = if rows.is_empty() { (0, vec![]) } else { layout(&rows, column, kind)? };
    if let Some(last) = rows[..skip].last() {
        notes.push(format!("Everything up to line {} was taken for a heading.", last.line));
    }
    let mut seen = BTreeMap::new();
    let entries = rows[skip..].iter().map(|row| {
        let cells = columns.iter().filter_map(|(at, kind)| Some((row.cells.get(*at)?.clone(), kind.clone())));
        let (value, kind) = cells.into_iter().find(|(value, _)| !value.is_empty()).unwrap_or_default();
        let fault = fault(kind.as_deref(), &value);
        // Subject ids are compared exactly, so only a value of a stated type is brought to its normal form.
        let normal =
            kind.as_deref().and_then(|kind| Identifier::new(kind, &value).normal_form().ok()).map(|form| form.exact());
        let first = *seen.entry((kind.clone(), normal.unwrap_or_else(|| value.clone()))).or_insert(row.line);
        Entry {
            line: row.line,
            same_as: Some(first).filter(|first| *first != row.line && fault.is_none()),
            kind,
            value,
            fault,
        }
    });
    let entries: Vec<_> = entries.collect();
    if entries.is_empty() { Err("it lists nobody".into()) } else { Ok(List { entries, notes }) }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn people(bytes: &[u8]) -> Vec<String> {
        let entries = read(bytes, None, None).unwrap().entries.into_iter();
        entries.filter(|entry| entry.same_as.is_none() && entry.fault.is_none()).map(|entry| entry.value).collect()
    }

    #[test]
    fn a_list_reads_the_same_however_it_was_saved() {
        let utf16: Vec<u8> = "\u{feff}Name\tE-Mail\r\nZoë\tzoë@a.example\r\nB\tb@a.example\r\n"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        for saved in [
            "zoë@a.example\nb@a.example".as_bytes(),
            "\u{feff}email\r\n zoë@a.example\u{a0}\r\n\r\nb@a.example\r\nB@A.example\r\n".as_bytes(),
            "Requests, March\n\nName;Email address;Note\n\"Doe, Zoë\";zoë@a.example;a, b\n;;\nB;b@a.example;\n"
                .as_bytes(),
            "sep=|\nwho|email\rZ|zoë@a.example\rB|b@a.example".as_bytes(),
            "Name,Kontakt\nZ,zoë@a.example\nB,b@a.example\n".as_bytes(),
            b"Name,email\nZo\xeb M\xfcller,zo\xeb@a.example\nB,b@a.example\n",
            &utf16,
        ] {
            assert_eq!(people(saved), ["zoë@a.example", "b@a.example"], "{}", String::from_utf8_lossy(saved));
        }
    }

    #[test]
    fn what_could_name_the_wrong_person_is_refused() {
        for unclear in
            ["ID,Email\n1,a@a.example\n", "1,ada\n2,bob\n", "email,E-mail\na@a.example,b@a.example\n", "email\n", ""]
        {
            assert!(read(unclear.as_bytes(), None, None).is_err(), "{unclear}");
        }
        assert_eq!(read(b"ID,Email\n1,a@a.example\n", Some("email"), None).unwrap().entries[0].value, "a@a.example");
        assert_eq!(people(b"subject_id\n1.23457E+11\n=\"007\"\nAda\nada\nDoe, Jo\n"), ["007", "Ada", "ada", "Doe, Jo"]);
    }

    #[test]
    fn a_row_is_reported_by_its_line_and_falls_back_on_its_next_column() {
        let entries =
            read(b"email,subject_id\r\n\r\na@a.example,\r\n\r\n\r\nb@a.example,bob\r\n", None, None).unwrap().entries;
        let seen: Vec<_> =
            entries.iter().map(|entry| (entry.line, entry.kind.as_deref().unwrap(), entry.value.as_str())).collect();
        assert_eq!(seen, [(3, "email", "a@a.example"), (6, "subject_id", "bob")]);
    }

    proptest! {
        #![proptest_config(crate::tests::seeded())]

        #[test]
        fn what_a_spreadsheet_writes_reads_back(ids in prop::collection::btree_set("x[a-z,;\" |é]{0,8}x", 1..20), separator in prop::sample::select(b",;\t".to_vec())) {
            let mut writer = csv::WriterBuilder::new().delimiter(separator).from_writer(vec![]);
            writer.write_record(["note", "subject_id"]).unwrap();
            ids.iter().for_each(|id| writer.write_record(["a, b; c", id]).unwrap());
            prop_assert_eq!(people(&writer.into_inner().unwrap()), Vec::from_iter(ids));
        }
    }
}
