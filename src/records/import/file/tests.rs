use std::io::{Cursor, Write};

use proptest::prelude::*;
use serde_json::json;

use super::{Field, Layout, Reader};
use crate::model::{error::to_json, text::dates::DateOrder};

/// Each row as JSON, each bad row as its line and cause, and then any failure.
fn read_with(bytes: impl Into<Vec<u8>>, layout: Layout) -> Vec<String> {
    let mut found = Vec::new();
    let read = || {
        let mut reader = Reader::new(Cursor::new(bytes.into()), layout)?;
        while let Some(window) = reader.next_window()? {
            found.extend(window.rows.iter().map(|row| (row.line, to_json(row))));
            found.extend(window.bad_rows.iter().map(|note| (note.line, format!("{}: {}", note.line, note.message))));
        }
        Ok(())
    };
    let failure: Option<String> = { read }().err();
    found.sort_by_key(|(line, _)| *line);
    found.into_iter().map(|(_, text)| text).chain(failure).collect()
}

fn read(bytes: impl Into<Vec<u8>>) -> Vec<String> {
    read_with(bytes, Layout::default())
}

fn gzipped(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn starts(found: &[String], expected: &[&str]) {
    let is_alike = found.len() == expected.len() && found.iter().zip(expected).all(|(a, b)| a.starts_with(b));
    assert!(is_alike, "{found:#?}");
}

const HEADING: &str = "subject_id,record_key,purpose,value\n";
const GOOD: &str = r#"{"subject_id""#;

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let expected = [
        r#"{"subject_id":"zoë","identifiers":[{"type":"email","value":"z@example.com"}],"record_key":"k","purpose":"NEWS","value":{"a": 1.50},"created_at":1769850000000,"updated_at":1769850000000}"#,
    ];
    let csv = "subject_id,email,record_key,purpose,value,updated_at\nzoë,z@example.com,k,NEWS,\"{\"\"a\"\": 1.50}\",2026-01-31T09:00:00Z\n";
    let lines = r#"{"subjectId": "zoë", "identifiers": {"email": "z@example.com", "phone": null}, "record_key": "k", "purpose": "NEWS", "value": {"a": 1.50}, "created_at": 1769850000}"#;
    let titled = format!("Customers, January\n\n{}", csv.replace("subject_id", "Subject ID").replace(',', ";"));
    let padded = format!("{},,,\n", csv.replace('\n', ",,\n"));
    for text in [csv, lines, &titled, &padded, &csv.replace(',', "\t"), &csv.replace("T09:00:00Z", " 10:00:00+01")] {
        for text in [text.to_owned(), format!("\u{feff}{}", text.replace('\n', "\r\n")), text.replace('\n', "\r")] {
            let marked = format!("\u{feff}{}", text.trim_start_matches('\u{feff}'));
            let little = Vec::from_iter(marked.encode_utf16().flat_map(u16::to_le_bytes));
            let big = Vec::from_iter(marked.encode_utf16().flat_map(u16::to_be_bytes));
            for bytes in [gzipped(text.as_bytes()), text.clone().into_bytes(), little, big] {
                assert_eq!(read(bytes), expected, "{text}");
            }
        }
    }
}

#[test]
fn a_space_after_the_separator_is_part_of_a_value_unless_the_heading_has_it_too() {
    let spaced = HEADING.replace(',', ", ");
    for (heading, cell, value) in [(HEADING, " v", " v"), (&spaced, " v", "v"), (&spaced, " \" v\"", " v")] {
        let row: serde_json::Value = serde_json::from_str(&read(format!("{heading}a, k, NEWS,{cell}"))[0]).unwrap();
        assert_eq!(row["value"], value, "{heading}{cell}");
    }
}

#[test]
fn a_bad_row_stops_no_other_and_takes_none_with_it() {
    let mut csv = format!("{HEADING}a,k,NEWS,\"open\nb,k,NEWS,\"closed\"\nc,k,NEWS,one,two\nd,k,NEWS\n").into_bytes();
    csv.extend(b"e,k,NEWS,caf\xe9\n1.23E+11,k,NEWS,v\nf,k,NEWS,\"two\nlines\"\ng,k,NEWS,\"{\"\"cut\"\nh,k,NEWS,\"never\ni,k,NEWS,v");
    let expected = [
        "2: a quote is not closed",
        GOOD,
        "4: the row has 5 cells",
        "5: the row has 3 cells",
        "6: the line is not UTF-8",
        "7: subject_id: a spreadsheet has rounded it",
        r#"{"subject_id":"f","identifiers":[],"record_key":"k","purpose":"NEWS","value":"two\nlines""#,
        "10: value starts as JSON does",
        "11: a quote is not closed",
        GOOD,
    ];
    starts(&read(csv), &expected);

    let good = r#"{"subject_id": 7, "record_key": "k", "purpose": "NEWS", "value": null}"#;
    let others =
        [", \"modified\": 1}", ", \"value\": 1}", ", \"updated_at\": 20260131}", ""].map(|end| good.replace('}', end));
    let lines = ["# a comment", good, "[1]", &others.join("\n"), &"x".repeat(3 << 20), good];
    let expected = [
        "1: the line is not valid JSON",
        GOOD,
        "3: the line is not a JSON object",
        "4: \"modified\" is no field",
        "5: value is given twice",
        "6: updated_at: expected a time",
        "7: the line ends in the middle",
        "8: the line is over 2 MiB",
        GOOD,
    ];
    starts(&read(lines.join("\n")), &expected);
}

#[test]
fn a_file_that_cannot_be_read_says_why() {
    let whole = gzipped(format!("{HEADING}{}b,k,NEWS,v", "a,k,NEWS,v\n".repeat(4)).as_bytes());
    starts(&read(&whole[..whole.len() - 4]), &[GOOD, GOOD, GOOD, GOOD, "it cannot be read from line 6 on"]);
    starts(&read("[\n{\"subject_id\": \"a\"}]"), &["it is JSON, and not JSON Lines"]);
    starts(&read("PK\x03\x04"), &["it is a workbook"]);
    starts(
        &read(Vec::from_iter(HEADING.encode_utf16().flat_map(u16::to_le_bytes))),
        &["line 1: the line is not UTF-8"],
    );
    starts(&read("a,k,NEWS,v\n"), &["it is neither JSON Lines nor CSV"]);
    starts(&read("subject_id,record_key,value\na,k,v\n"), &["line 1: the heading has no column purpose"]);
    starts(&read("subject_id,record_key,purpose,value,last_seen\n"), &["line 1: \"last_seen\" is no field"]);
}

#[test]
fn a_cell_that_would_be_misread_fails_its_row() {
    let rows = [
        ("NULL,,k,v,,", "subject_id is missing"),
        ("a,,\\N,v,,", "record_key is missing"),
        ("a,,k,\\N,,", "value is empty"),
        ("..,,k,v,,", "subject_id is only dots"),
        ("a,a@example.com;b@example.com,k,v,,", "identifiers.email: it holds several"),
        ("a,,k,v,2026-12-01,2019-01-01", "created_at is later"),
        ("a,,k,v,,2024-03-01 09:00:00 PST", "updated_at: the name of its time zone"),
        ("a,,k,v,,0001-01-01T00:00:00Z", "updated_at: expected a time"),
        ("a,,k,v,,1970-01-10T00:00:00Z", "updated_at: expected a time"),
        ("a,,k,v,,0024-03-01", "updated_at: expected a time"),
        ("a,,k,v,,202403010900", "updated_at: it may be a date"),
    ];
    let read = |row: &str| {
        let layout = Layout { purpose: Some("NEWS".into()), ..Layout::default() };
        read_with(format!("subject_id,email,record_key,value,created_at,updated_at\n{row}"), layout)
    };
    rows.iter().for_each(|(row, why)| starts(&read(row), &[&format!("2: {why}")]));
    starts(&read("a,NULL,k,v,2024-03-01 9:00 pm UTC,2024-03-01"), &[GOOD]);
}

#[test]
fn no_row_vanishes_into_a_title_or_into_another_rows_value() {
    starts(&read(format!("a,k,NEWS,v\n{HEADING}b,k,NEWS,v")), &["line 1: it is like a row"]);
    let unquoted = format!("{HEADING}a,k,NEWS,\"open\nb,k,NEWS,v\nc,k,NEWS,5\"\nd,k,NEWS,v");
    for separator in [",", ";", "\t"] {
        starts(&read(unquoted.replace(',', separator)), &["2: a quote is not closed until line 4", GOOD]);
    }
    starts(&read(format!("{HEADING}a,k,NEWS,\"{{\"a\": 1}}\"")), &["2: a quote is not closed, or one inside"]);
}

#[test]
fn a_row_that_is_stored_whole_is_asked_whose_its_address_is() {
    let read = |email: Option<&str>| {
        let email = email.map(|name| (Field::Identifier("email".into()), name.to_owned()));
        let mapping = email.into_iter().chain([(Field::Value, "*".into())]).collect();
        let mut layout = Layout { mapping, purpose: Some("NEWS".into()), ..Layout::default() };
        layout.unseen = layout.mapped_names();
        read_with(r#"{"subject_id": "a", "record_key": "k", "email": "a@example.com"}"#, layout)
    };
    starts(&read(None), &["1: \"email\" may be anyone's"]);
    starts(&read(Some("email")), &[r#"{"subject_id":"a","identifiers":[{"type":"email""#]);
    starts(&read(Some("")), &[r#"{"subject_id":"a","identifiers":[],"#]);
    starts(&read(Some("mial")), &["\"mial\" is mapped, and none"]);
}

#[test]
fn a_date_that_reads_two_ways_is_asked_about() {
    let csv = "subject_id,record_key,purpose,value,updated_at\na,k,NEWS,v,02/01/2026\n";
    starts(&read(csv), &["2: updated_at: the date reads two ways"]);
    for (order, time) in [(DateOrder::DayFirst, "1767312000000}"), (DateOrder::MonthFirst, "1769904000000}")] {
        assert!(read_with(csv, Layout { date_order: Some(order), ..Layout::default() })[0].ends_with(time));
    }
}

#[test]
fn an_item_of_dynamodbs_export_loses_nothing() {
    let item = json!({ "Item": {
        "pk": { "S": "USER#7" }, "sk": { "S": "profile" }, "seen": { "N": "1769850000" }, "email": { "S": "a@example.com" },
        "big": { "N": "12345678901234567890.123456789012345678" }, "secret": { "S": "x" }, "none": { "NULL": true },
        "all": { "L": [{ "M": { "on": { "BOOL": true } } }, { "NS": ["1"] }, { "SS": ["a"] }, { "B": "AQ==" }] },
    }});
    let mapping = [
        (Field::SubjectId, "pk"),
        (Field::RecordKey, "sk"),
        (Field::UpdatedAt, "seen"),
        (Field::Identifier("email".into()), ""),
    ];
    let layout = Layout {
        mapping: mapping.map(|(field, name)| (field, name.into())).into(),
        purpose: Some("NEWS".into()),
        subject_prefix: Some("USER#".into()),
        ignored: vec!["secret".into()],
        ..Layout::default()
    };
    let others = [item.to_string().replace("USER#", "SHOP#"), item.to_string().replace("seen", "saw")];
    let expected = [
        r#"{"subject_id":"7","identifiers":[],"record_key":"profile","purpose":"NEWS","value":{"all":[{"on":true},[1],["a"],"AQ=="],"big":12345678901234567890.123456789012345678,"email":"a@example.com","none":null,"pk":"USER#7","seen":1769850000,"sk":"profile"},"created_at":1769850000000,"updated_at":1769850000000}"#,
        "2: subject_id does not start with \"USER#\"",
        "3: \"seen\" is missing, which is its updated_at",
    ];
    assert_eq!(read_with(format!("{item}\n{}", others.join("\n")), layout), expected);
}

#[test]
fn a_window_ends_between_two_subjects_and_no_row_is_lost_there() {
    let rows = (0..9000).map(|n| format!("{},{n},NEWS,v\n", n / 7));
    let mut reader =
        Reader::new(Cursor::new(HEADING.to_owned() + &String::from_iter(rows)), Layout::default()).unwrap();
    let windows = std::iter::from_fn(|| reader.next_window().unwrap());
    assert_eq!(Vec::from_iter(windows.map(|window| window.rows.len())), [4004, 4004, 992]);
}

proptest! {
    #![proptest_config(crate::tests::seeded())]

    #[test]
    fn what_the_csv_crate_writes_reads_back_and_so_does_what_is_sent_on(values in prop::collection::vec("[a\",;\n\r é{]{0,8}", 1..5)) {
        let mut writer = csv::WriterBuilder::new().quote_style(csv::QuoteStyle::Always).from_writer(HEADING.as_bytes().to_vec());
        values.iter().for_each(|value| writer.write_record(["a", "k", "NEWS", value]).unwrap());
        let rows = read_with(writer.into_inner().unwrap(), Layout { has_text_values: true, ..Layout::default() });
        let value = |row: &String| serde_json::from_str::<serde_json::Value>(row).unwrap()["value"].as_str().unwrap().to_owned();
        prop_assert_eq!(Vec::from_iter(rows.iter().map(value)), values);
        prop_assert_eq!(read(rows.join("\n")), rows);
    }
}
