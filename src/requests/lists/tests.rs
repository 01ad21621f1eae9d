use proptest::prelude::*;

use super::{outcome::Ending, *};
use crate::{
    model::{
        error::{self, Error},
        person::{identifier::Identifier, names::SubjectRef},
        text::dates,
        time::{parse_rfc3339, rfc3339},
    },
    requests::{DeleteRequest, erasure::RequestView, export::requests::ExportRequest, register::people::Person},
};

fn now() -> Millis {
    parse_rfc3339("2026-12-01T12:00:00Z").unwrap()
}

fn erasures() -> Choices {
    Choices { every_row: Some(RequestKind::Delete), is_every_row_assumed: true, ..Choices::default() }
}

fn reading(text: impl AsRef<[u8]>, choices: &Choices) -> Reading {
    read(text.as_ref(), choices, now(), 1 << 20).unwrap()
}

fn people(text: impl AsRef<[u8]>) -> Vec<String> {
    let Reading { questions, rows, .. } = reading(text, &erasures());
    assert_eq!(questions, []);
    rows.into_iter().filter_map(|row| row.plan.ok()).map(|ask| ask.usual_name.value).collect()
}

fn plans(text: &str) -> Vec<Result<RequestKind, Ending>> {
    let Reading { questions, rows, .. } = reading(text, &erasures());
    assert_eq!(questions, [], "{text}");
    rows.into_iter().map(|row| row.plan.map(|ask| ask.kind).map_err(|(ending, _)| ending)).collect()
}

const ERASE: Result<RequestKind, Ending> = Ok(RequestKind::Delete);
const COPY: Result<RequestKind, Ending> = Ok(RequestKind::Export);
const SKIPPED: Result<RequestKind, Ending> = Err(Ending::Skipped);
const UNCLEAR: Result<RequestKind, Ending> = Err(Ending::Unclear);

#[test]
fn a_list_reads_the_same_however_it_was_saved() {
    let utf16: Vec<u8> = "\u{feff}Name\tE-Mail\r\nZoë\tzoë@a.example\r\nB\tb@a.example\r\n"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for saved in [
        "zoë@a.example\nb@a.example".as_bytes(),
        "\u{feff}email\r\n zoë@a.example\u{a0}\r\n\r\nb@a.example\r\nB@A.example\r\n".as_bytes(),
        "Requests, March\n\nName;Email address;Note\n\"Doe, Zoë\";zoë@a.example;a, b\n;;\nB;b@a.example;\n".as_bytes(),
        "sep=|\nwho|email\rZ|zoë@a.example\rB|b@a.example".as_bytes(),
        "Name,Kontakt\nZ,zoë@a.example\nB,b@a.example\n".as_bytes(),
        "Email,dpo@a.example\nemail,name\nZoë <zoë@a.example>,Z\nemail,name\nmailto:b@a.example,B\n".as_bytes(),
        "email\n\"Doe, Zoë\" <zoë@a.example>\n\"b@a.example\"\n".as_bytes(),
        "email,note\nzoë@a.example,\"Hello,\r\nthanks, Zoë\"\nb@a.example,5\"\n".as_bytes(),
        &utf16,
    ] {
        assert_eq!(people(saved), ["zoë@a.example", "b@a.example"], "{}", String::from_utf8_lossy(saved));
    }
}

#[test]
fn a_code_page_is_named_and_never_guessed() {
    let saved = b"Name,email\nZo\xeb M\xfcller,zo\xeb@a.example\n";
    assert!(read(saved, &erasures(), now(), 0).unwrap_err().starts_with("line 2: the line is not UTF-8"));
    let named = Choices { encoding: Some(encoding_rs::WINDOWS_1252), ..erasures() };
    assert_eq!(reading(saved, &named).rows[0].value, "zoë@a.example");
}

#[test]
fn what_could_name_the_wrong_person_is_asked_about() {
    for unclear in [
        "ID,Email\n1,a@a.example\n",
        "1,ada\n2,bob\n",
        "email,E-mail\na@a.example,b@a.example\n",
        "ID,Status\n1,open\n",
        "ID,Name,Request type\n7,Ada,Erasure\n",
        "ID,Name\n1,Ada\n2,Bob\n",
        "Ticket,Name,Type,Status,Assignee\nT-1,Ada,Erasure,Open,dpo@a.example\n",
        "Ticket,Name,Type,Status,Approver\nT-1,Ada,Erasure,Open,dpo@a.example\n",
        "Subject access requests\nName,Email\nB,b@a.example\n",
        "a@a.example\nDo NOT delete:\nb@a.example\n",
    ] {
        let Reading { questions, rows, .. } = reading(unclear, &erasures());
        assert!(!questions.is_empty() && rows.is_empty(), "{unclear}");
    }
    for broken in [
        "Email,Type\na@a.example,Erasure\n\nType,Email,Notes\nErasure,b@a.example,\n",
        "email\n",
        "",
        "email,note\na@a.example,\"wide\nb@a.example,x\n",
    ] {
        assert!(read(broken.as_bytes(), &erasures(), now(), 0).is_err(), "{broken}");
    }
    let chosen = reading("ID,Email\n1,a@a.example\n", &Choices { column: Some("email".into()), ..erasures() });
    assert_eq!(chosen.rows[0].plan.as_ref().unwrap().names.len(), 1);
    assert_eq!(
        people("subject_id\n1.23457E+11\n=\"007\"\n'008\nAda\nada\nDoe, Jo\n#N/A"),
        ["007", "008", "Ada", "ada", "Doe, Jo"]
    );
}

#[test]
fn a_row_is_reported_by_its_line_with_all_of_its_names() {
    let rows = reading("email,subject_id\r\n\r\na@a.example,n/a\r\n\r\n\r\nb@a.example,bob\r\n", &erasures()).rows;
    let names =
        |row: &PlannedRow| Vec::from_iter(row.plan.clone().unwrap().names.into_iter().map(|name| name.value)).join(" ");
    assert_eq!(
        Vec::from_iter(rows.iter().map(|row| (row.line, names(row)))),
        [(3, "a@a.example".into()), (6, "bob b@a.example".into())]
    );
}

#[test]
fn a_row_whose_value_is_a_heading_elsewhere_is_still_a_row() {
    assert_eq!(
        people("Customer No,Channel,Type,Status\n501,Web,Erasure,Open\n502,Email,Erasure,Open\n"),
        ["501", "502"]
    );
    assert_eq!(plans("Subject,Requester,Type\nDelete my data,a@a.example,Question\n"), [ERASE]);
}

#[test]
fn only_an_open_erasure_is_erased() {
    for (kind, status, expected) in [
        ("erasure", "open", ERASE),
        ("Right to be forgotten (Art. 17)", "In Progress", ERASE),
        ("DELETE_ACCOUNT", "New", ERASE),
        ("access", "open", COPY),
        ("Subject Access Request", "Pending", COPY),
        ("erasure", "denied", SKIPPED),
        ("erasure", "Solved", SKIPPED),
        ("rectification", "open", SKIPPED),
        ("erasure", "", UNCLEAR),
        ("erasure", "awaiting ID", UNCLEAR),
        ("erasure", "not approved", UNCLEAR),
        ("erasure", "open?", UNCLEAR),
        ("", "open", UNCLEAR),
        ("17", "open", UNCLEAR),
        ("Löschung", "open", UNCLEAR),
        ("do not delete", "open", UNCLEAR),
        ("delete marketing data", "open", UNCLEAR),
        ("access and erasure", "open", UNCLEAR),
        ("access/erasure", "open", UNCLEAR),
    ] {
        assert_eq!(plans(&format!("email,type,status\na@a.example,{kind},{status}\n")), [expected], "{kind}, {status}");
    }
}

#[test]
fn other_columns_can_stop_an_erasure() {
    for (heading, cells, expected) in [
        ("Decision", ["", "Refused", "maybe"], [ERASE, SKIPPED, UNCLEAR]),
        ("Date completed", ["", "2026-11-02", "x"], [ERASE, SKIPPED, SKIPPED]),
        ("Notes", ["rang twice", "wants a copy only", "please don't delete yet"], [ERASE, UNCLEAR, UNCLEAR]),
        ("Reason", ["moved away", "Rectification of address", "withdrawn"], [ERASE, UNCLEAR, UNCLEAR]),
        ("Name", ["Ada", "Total", "Grand total: 2"], [ERASE, UNCLEAR, UNCLEAR]),
        ("Subject", ["Please delete my account", "Data access request", "Where is my parcel"], [ERASE, COPY, UNCLEAR]),
    ] {
        let rows = cells.iter().zip(1..).map(|(cell, number)| format!("{number}@a.example,{cell}\n"));
        assert_eq!(plans(&format!("email,{heading}\n{}", rows.collect::<String>())), expected, "{heading}");
    }
}

#[test]
fn an_unknown_column_that_may_hold_a_type_or_a_status_is_asked_about() {
    for log in [
        "email,Art\na@a.example,Löschung\nb@a.example,Auskunft\n",
        "email,What they want\na@a.example,erasure\nb@a.example,access\n",
        "email,type,status,ID checked\na@a.example,erasure,open,yes\nb@a.example,erasure,open,no\n",
        "email,type,status,Legal\na@a.example,erasure,open,\nb@a.example,erasure,open,denied\n",
        "email,Source\na@a.example,erasure\nb@a.example,access\n",
        "a@a.example,erasure\nb@a.example,access\n",
        "email,What would you like us to do?\na@a.example,I want to see my data\nb@a.example,Please correct my postal address\n",
        "email,type,status,Legal hold\na@a.example,erasure,open,Litigation\nb@a.example,erasure,open,\n",
        "email,type,status,date,Date withdrawn\na@a.example,erasure,open,,2026-11-02\nb@a.example,erasure,open,,\n",
        "email,type,status,Date of contact\na@a.example,erasure,open,2026-11-02\nb@a.example,erasure,open,\n",
        "email,Code\na@a.example,D\nb@a.example,A\n",
    ] {
        let Reading { questions, rows, columns, .. } = reading(log, &erasures());
        assert!(
            matches!(questions[..], [Question::Column(number, _)] if number == columns.len()) && rows.is_empty(),
            "{log}"
        );
        let ignored = Choices { roles: vec![(columns.len().to_string(), Role::Ignored)], ..erasures() };
        assert_eq!(reading(log, &ignored).rows.len(), 2, "{log}");
    }
    assert_eq!(reading("email\na@a.example\n", &Choices::default()).questions, [Question::Type]);
}

fn dates_in(cells: &[&str], date_order: Option<DateOrder>) -> Result<Vec<String>, Vec<Question>> {
    let rows = cells.iter().zip(1..).map(|(cell, number)| format!("{number}@a.example;{cell}\n"));
    let Reading { questions, rows, .. } =
        reading(format!("email;received\n{}", rows.collect::<String>()), &Choices { date_order, ..erasures() });
    let told =
        |row: PlannedRow| row.plan.map_or("invalid".into(), |ask| rfc3339(ask.received_at.unwrap())[5..16].to_owned());
    if questions.is_empty() { Ok(rows.into_iter().map(told).collect()) } else { Err(questions) }
}

#[test]
fn a_date_is_read_as_it_is_written_and_one_that_reads_two_ways_is_asked_about() {
    for (cell, expected) in [
        ("2026-10-02", "10-02T00:00"),
        ("2026/10/2", "10-02T00:00"),
        ("2.10.2026", "10-02T00:00"),
        ("Friday, October 2nd, 2026", "10-02T00:00"),
        ("02-Oct-26", "10-02T00:00"),
        ("2 Sept 2026", "09-02T00:00"),
        ("02/Oct/26 3:04 PM", "10-02T15:04"),
        ("2026-10-02 12:30:00 +0200", "10-02T10:30"),
        ("2026-10-02T09:15:00.123Z", "10-02T09:15"),
        ("2026-10-02T09:15", "10-02T09:15"),
        ("2026/10/02 12:04:05 AM GMT+1", "10-01T23:04"),
        ("2026/10/02 3:04:05 PM EST", "10-02T15:04"),
        ("2026-10-02 13:04 PM", "10-02T13:04"),
        ("2026-10-02 12:30+05:30", "10-02T07:00"),
        ("2026-10-02 12:30:00 -03", "10-02T15:30"),
        ("Thurs 1st of October 26 at 9:05", "10-01T09:05"),
        ("'13/10/26", "10-13T00:00"),
        ("1.2.3", "invalid"),
        ("2026-10-02 25:00", "invalid"),
        ("2026-10-02 12:30 +", "invalid"),
        ("10/10/2026", "10-10T00:00"),
        ("2026-12-01", "12-01T12:00"),
        ("2027-01-05", "invalid"),
        ("31/02/2026", "invalid"),
        ("46297", "invalid"),
        ("last week", "invalid"),
    ] {
        assert_eq!(dates_in(&[cell], None), Ok(vec![expected.into()]), "{cell}");
    }
    assert_eq!(dates_in(&["02/10/2026"], None), Err(vec![Question::DateOrder("02/10/2026".into(), 2)]));
    assert_eq!(dates_in(&["11.02.2026"], Some(DateOrder::MonthFirst)).unwrap(), ["11-02T00:00"]);
    assert!(dates_in(&["02/10/2026", "13/10/2026", "10/13/2026"], None).is_err());
    assert_eq!(dates_in(&["02/10/2026", "10/13/2026"], None).unwrap()[0], "02-10T00:00");
    assert_eq!(dates_in(&["02/10/2026", "10/13/2026"], Some(DateOrder::DayFirst)).unwrap(), ["10-02T00:00", "invalid"]);
}

proptest! {
    #![proptest_config(crate::tests::seeded())]

    #[test]
    fn what_a_spreadsheet_writes_reads_back(ids in prop::collection::btree_set("x[a-z,;\" |é]{0,8}x", 1..20), separator in prop::sample::select(b",;\t".to_vec())) {
        let mut writer = csv::WriterBuilder::new().delimiter(separator).from_writer(vec![]);
        writer.write_record(["note", "subject_id"]).unwrap();
        ids.iter().for_each(|id| writer.write_record(["a, b; c", id]).unwrap());
        prop_assert_eq!(people(writer.into_inner().unwrap()), Vec::from_iter(ids));
    }

    #[test]
    fn no_text_in_a_date_column_is_a_date_unless_it_has_digits(cell in "[0-9a-zé:/. +-]{0,24}") {
        prop_assert!(dates::read(&cell, None).is_none() || cell.contains(|c: char| c.is_ascii_digit()));
    }
}

/// It cannot look up Ada's former address.
struct FailingDoor;

#[async_trait::async_trait]
impl run::Door for FailingDoor {
    async fn person(&self, names: &[Identifier]) -> error::Result<Person> {
        if names[0].value == "lovelace@example.com" {
            return Err(Error::unavailable("the database is down"));
        }
        let subject_ref = SubjectRef::from_bytes([1; 16]);
        Ok(Person {
            subject_identifier: names[0].clone(),
            subject_ref,
            known: true,
            awaits_a_copy: false,
            requests: vec![],
        })
    }

    async fn erase(&self, _: DeleteRequest) -> error::Result<RequestView> {
        panic!("someone was erased")
    }

    async fn export(&self, _: ExportRequest) -> error::Result<RequestView> {
        panic!("nobody asked for a copy")
    }
}

#[tokio::test]
async fn a_withdrawal_that_cannot_be_looked_up_holds_the_erasures_back() {
    let log = "email,type,status\nada@example.com,erasure,open\nlovelace@example.com,erasure,withdrawn\n";
    let options = DeleteRequest::preview_of(Identifier::new("email", "ada@example.com"));
    let run = run::Run::new(&FailingDoor, run::Depth::Act, "log", options);
    let outcomes = run.through(&reading(log, &erasures()).rows).await;
    assert_eq!(outcomes[0].result, Ending::HeldBack);
    assert!(outcomes[0].message.contains("Line 3"), "{}", outcomes[0].message);
}
