//! The headings, types and statuses that request logs usually have, in English. Whatever is not here is unclear.

use unicode_normalization::UnicodeNormalization;

use super::columns::Role;
use crate::model::person::identifier::Identifier;

/// In order of preference. Headings are compared in lower case, and without spaces or punctuation.
const IDENTIFIERS: [(&str, &str); 5] = [
    (
        Identifier::SUBJECT_ID,
        "subjectid subject userid customerid id datasubjectid accountid memberid clientid customernumber customerno",
    ),
    (Identifier::SUBJECT_REF, "subjectref"),
    (
        Identifier::EMAIL,
        "email emails emailaddress mail emailadresse courriel emailid requesteremail requesteremailaddress requestoremail \
         customeremail customeremailaddress useremail contactemail subjectemail datasubjectemail accountemail \
         youremail youremailaddress",
    ),
    (
        Identifier::PHONE,
        "phone phonenumber telephone mobile telefon telephonenumber mobilenumber mobilephone phoneno tel requesterphone \
         customerphone",
    ),
    ("national_id", "nationalid"),
];

const TYPE: &str = "type requesttype typeofrequest requestkind kind righttype right rightexercised rightrequested dsrtype \
    dsartype sartype action actionrequested requestedaction request category requestcategory tickettype";
const STATUS: &str = "status state requeststatus ticketstatus casestatus currentstatus stage progress";
const DECISION: &str = "decision outcome resolution result approval approvalstatus verification verificationstatus";
const RECEIVED: &str = "received receivedat receivedon receiveddate datereceived dateofreceipt requestdate dateofrequest \
    daterequested requested requestedat requestedon requestreceived daterequestreceived";
/// They serve if no column says outright when a request was received.
const DATE: &str = "date created createdat createdon createddate datecreated createdtime submitted submittedat submittedon \
    datesubmitted submissiondate opened openedat dateopened timestamp datetime";
const REFERENCE: &str = "ticket ticketid ticketno ticketnumber ticketref ticketreference reference referenceno referencenumber \
    referenceid ref refno case caseid caseno casenumber caseref casereference requestid requestno requestnumber requestref \
    issuekey key";
const ANSWERED: &str = "completed completedat completedon completeddate completiondate datecompleted closed closedat closedon \
    closeddate closedtime dateclosed solved solvedat resolved resolvedat resolvedon resolvedtime dateresolved answered \
    answeredat dateanswered done erased erasedat deleted deletedat dateerased datedeleted processed fulfilled";
const TOPIC: &str = "title summary topic subjectline ticketsubject";
const NOTE: &str = "note notes comment comments remark remarks description details message reason tags labels";
const OTHER: &str = "name names fullname firstname lastname surname forename givenname familyname who person customer \
    customername requestername requestorname datasubject datasubjectname contactname contact user username requester \
    requestor reporter assignee assignedto owner handler handledby agent team group department company organisation \
    organization brand country region city address postcode language locale channel source via priority regulation law \
    jurisdiction deadline due duedate dueby daysleft daysremaining updated updatedat lastupdated lastupdatetime url link \
    no row dateofbirth";

const ERASURE: &str = "erasure erase delete deletion forget forgotten rtbf 17 removal remove rte";
const ACCESS: &str = "access export copy sar dsar portability know download disclosure 15 20";
const OTHER_RIGHTS: &str = "rectification rectify correction correct update change objection object restriction restrict \
    unsubscribe optout opt out sell sale consent withdraw withdrawal complaint 16 18 21";
/// They say nothing of which right is meant.
const FILLERS: &str = "a an the to of be for my me please right request requests data personal subject gdpr ccpa art article \
    account customer user all";

const OPEN: &str = "open new received pending inprogress todo notstarted approved accepted verified assigned active overdue \
    ongoing processing reopened opened submitted ready unresolved outstanding";
const CLOSED: &str = "done completed complete closed solved resolved fulfilled finished answered processed erased deleted \
    sent duplicate spam invalid expired";
const CALLED_OFF: &str = "denied rejected refused declined withdrawn cancelled canceled wontdo";
/// A column with one of these in its heading may stand against an erasure, whatever its values.
const DECIDING_HEADINGS: [&str; 14] = [
    "hold", "withdr", "verif", "ident", "check", "legal", "approv", "reject", "denied", "refus", "cancel", "exempt",
    "complet", "closed",
];
/// Of the harmless headings, those under which the person's own address may stand.
const REQUESTER: &str = "requester requestor customer contact user username person who datasubject name";
/// In free text, these are a reason not to erase unasked.
const WARNING_WORDS: &str =
    "denied rejected refused declined withdrawn withdrew cancelled canceled hold unverified dont";

fn is_among(word: &str, words: &str) -> bool {
    words.split_whitespace().any(|known| known == word)
}

pub fn bare(text: &str) -> String {
    words(text).concat()
}

/// "Date received (UTC)" is "datereceived".
fn bare_heading(heading: &str) -> String {
    let is_a_hint = |hint: &str| {
        ["utc", "gmt", "cet", "cest", "bst", "est", "pst", "optional", "required"].contains(&bare(hint).as_str())
            || hint.contains("yy")
    };
    match heading.to_lowercase().rsplit_once('(') {
        Some((before, hint)) if is_a_hint(hint) => bare(before),
        _ if heading.contains('@') => String::new(),
        _ => bare(heading),
    }
}

/// The type of identifier that a heading stands for.
pub fn identifier_of(heading: &str) -> Option<&'static str> {
    let heading = bare_heading(heading);
    IDENTIFIERS.iter().find(|(_, headings)| is_among(&heading, headings)).map(|(kind, _)| *kind)
}

pub fn preference(kind: &str) -> usize {
    IDENTIFIERS.iter().position(|(known, _)| *known == kind).unwrap_or(IDENTIFIERS.len())
}

/// Beside another way of naming people, `ID` may well number the rows or the tickets, and `Subject` be a mail's.
pub fn is_vague_name(heading: &str) -> bool {
    is_among(&bare_heading(heading), "id subject")
}

pub fn is_vague_date(heading: &str) -> bool {
    is_among(&bare_heading(heading), DATE)
}

pub fn role_of(heading: &str) -> Option<Role> {
    if let Some(kind) = identifier_of(heading) {
        return Some(Role::Name(kind.into()));
    }
    let heading = bare_heading(heading);
    let roles = [
        (TYPE, Role::Type),
        (STATUS, Role::Status),
        (DECISION, Role::Decision),
        (RECEIVED, Role::Received),
        (DATE, Role::Received),
        (REFERENCE, Role::Reference),
        (ANSWERED, Role::Answered),
        (TOPIC, Role::Topic),
        (NOTE, Role::Note),
        (OTHER, Role::Ignored),
    ];
    roles.into_iter().find(|(headings, _)| is_among(&heading, headings)).map(|(_, role)| role)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Right {
    Erasure,
    Access,
    /// One that Efface does not carry out, such as rectification.
    Other,
}

fn words(text: &str) -> Vec<String> {
    let text = text.nfkc().collect::<String>().to_lowercase().replace(['\'', '’'], "");
    text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).map(str::to_owned).collect()
}

fn right_in(word: &str) -> Option<Right> {
    let rights = [(ERASURE, Right::Erasure), (ACCESS, Right::Access), (OTHER_RIGHTS, Right::Other)];
    rights.into_iter().find(|(known, _)| is_among(word, known)).map(|(_, right)| right)
}

/// Every word has to be understood, so "do not delete", "delete marketing data" and "access and erasure" are none.
pub fn right_of(cell: &str) -> Option<Right> {
    let mut words = words(cell);
    if cell.contains('?') || words.iter().all(|word| word.parse::<u32>().is_ok()) {
        return None;
    }
    if ["donotsell", "donotsellorshare"].contains(&bare(cell).as_str()) {
        return Some(Right::Other);
    }
    words.retain(|word| !is_among(word, FILLERS));
    let first = right_in(words.first()?)?;
    words.iter().all(|word| right_in(word) == Some(first)).then_some(first)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Open,
    Closed,
}

pub fn status_of(cell: &str) -> Option<Status> {
    match bare(cell) {
        _ if cell.contains('?') => None,
        status if is_among(&status, OPEN) => Some(Status::Open),
        status if is_among(&status, CLOSED) || is_among(&status, CALLED_OFF) => Some(Status::Closed),
        _ => None,
    }
}

pub fn is_called_off(status: &str) -> bool {
    is_among(&bare(status), CALLED_OFF)
}

pub fn may_decide(heading: &str) -> bool {
    DECIDING_HEADINGS.iter().any(|part| bare(heading).contains(part))
}

pub fn is_the_requester(heading: &str) -> bool {
    is_among(&bare(heading), REQUESTER)
}

/// "Total", "Grand total: 12"
pub fn is_a_total(cell: &str) -> bool {
    is_among(bare(cell).trim_end_matches(|c: char| c.is_ascii_digit()), "total totals subtotal grandtotal sum count")
}

/// What people put into a cell to say that there is nothing, or that something has not happened.
pub fn is_blank(cell: &str) -> bool {
    cell.trim_matches(['-', '–', '—']).is_empty() || is_among(&bare(cell), "na none null unknown tbc tbd")
}

pub fn is_no(cell: &str) -> bool {
    is_blank(cell) || is_among(&bare(cell), "no n false 0 notyet")
}

pub fn is_yes_or_no(cell: &str) -> bool {
    is_among(&bare(cell), "yes y no n true false x") || cell.contains(['✓', '✔', '✅', '❌'])
}

/// Whether free text speaks against erasing. Another right counts only if no column gives the type.
pub fn speaks_against_erasure(text: &str, is_type_known: bool) -> bool {
    let words = words(text);
    let is_another_right =
        |word: &String| word.parse::<u32>().is_err() && right_in(word).is_some_and(|right| right != Right::Erasure);
    words.iter().any(|word| is_among(word, WARNING_WORDS) || !is_type_known && is_another_right(word))
        || words
            .windows(2)
            .any(|pair| pair[0] == "not" && (right_in(&pair[1]) == Some(Right::Erasure) || pair[1] == "verified"))
        || status_of(text) == Some(Status::Closed)
}
