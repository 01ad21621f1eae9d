//! Letters to the person who asked. What one says of an erasure comes from the signed certificate.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{certificate as told, outcome, outcome_as_told};
use crate::model::{
    count,
    error::{Code, Error},
    evidence::{Certificate, event::sha256},
    person::identity::REDACTED,
    request::{
        Outcome, Reason, RequestKind, Retained, RetainedKind, TrailFate,
        export::Export,
        register::{Entry, Extension},
    },
    rules::{Rules, ground::Ground},
    target::{Skip, TargetOutcome, TargetState},
    time::{Millis, long_date},
};

/// A list of what was erased is cut to this, so that a letter fits on a page. What is kept is always told in full.
const MOST_NAMED: usize = 8;

#[derive(Debug, Clone, Default)]
pub struct Sender {
    pub organisation: Option<String>,
    pub contact: Option<String>,
}

impl Sender {
    pub fn new(organisation: Option<&str>, contact: Option<&str>) -> Self {
        let given = |text: Option<&str>| text.map(one_line).filter(|text| !text.is_empty());
        Self { organisation: given(organisation), contact: given(contact) }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum LetterKind {
    Received,
    Extended,
    /// Answered in part.
    Interim,
    Done,
}

impl std::str::FromStr for LetterKind {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let unknown = |_| Code::NotFound.because("the letters are received, extended, interim and done");
        serde_json::from_value(name.into()).map_err(unknown)
    }
}

impl LetterKind {
    pub fn of(certificate: &Certificate) -> Self {
        if certificate.is_final && !told::is_partial(certificate) { Self::Done } else { Self::Interim }
    }

    pub fn title(self) -> &'static str {
        match self {
            Self::Received => "Request received",
            Self::Extended => "Deadline extended",
            Self::Interim => "Answered in part",
            Self::Done => "Done",
        }
    }
}

/// A paragraph, and the points under it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Paragraph {
    pub text: String,
    pub points: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Letter {
    pub from: Vec<String>,
    pub date: String,
    pub subject: String,
    pub reference: Option<String>,
    pub body: Vec<Paragraph>,
    pub signature: String,
    pub footnote: String,
}

impl Letter {
    pub fn text(&self) -> String {
        let mut parts = Vec::from_iter((!self.from.is_empty()).then(|| self.from.join("\n")));
        parts.extend([self.date.clone(), self.subject.clone()]);
        parts.extend(self.reference.iter().map(|reference| format!("Our reference: {reference}")));
        parts.push("Hello,".into());
        for Paragraph { text, points } in &self.body {
            parts.push(points.iter().fold(text.clone(), |text, point| format!("{text}\n- {point}")));
        }
        parts.extend([format!("Kind regards,\n{}", self.signature), format!("--\n{}", self.footnote)]);
        parts.join("\n\n") + "\n"
    }
}

/// So that users' text cannot pass for a paragraph of the letter's own.
fn one_line(text: &str) -> String {
    Vec::from_iter(text.split(|c: char| c.is_whitespace() || c.is_control()).filter(|word| !word.is_empty())).join(" ")
}

fn paragraph(text: impl AsRef<str>) -> Paragraph {
    list(text, vec![])
}

fn list(text: impl AsRef<str>, points: Vec<String>) -> Paragraph {
    Paragraph { text: one_line(text.as_ref()), points: points.iter().map(|point| one_line(point)).collect() }
}

fn some_of(mut names: Vec<String>) -> String {
    let more = names.len().saturating_sub(MOST_NAMED);
    names.truncate(MOST_NAMED);
    names.extend((more > 0).then(|| format!("and {more} more, which the certificate lists")));
    names.join("; ")
}

pub struct Facts<'a> {
    sender: &'a Sender,
    rules: &'a Rules,
    entry: Entry,
    extension: Option<&'a Extension>,
    /// Those of an erasure that is not of the whole person.
    purposes: BTreeSet<String>,
}

impl<'a> Facts<'a> {
    pub fn new(sender: &'a Sender, rules: &'a Rules, entry: Entry, extension: Option<&'a Extension>) -> Self {
        Self { sender, rules, entry, extension, purposes: BTreeSet::new() }
    }

    pub fn only_for(self, purposes: &BTreeSet<String>) -> Self {
        Self { purposes: purposes.clone(), ..self }
    }

    /// What an erasure is of.
    fn data(&self) -> String {
        if self.purposes.is_empty() {
            return "your personal data".into();
        }
        let purposes = some_of(self.purposes.iter().map(|purpose| self.purpose(purpose)).collect());
        format!("the personal data that we hold about you for certain purposes ({purposes})")
    }

    /// "On 2 October 2026 we received your request to erase your personal data."
    fn opening(&self) -> String {
        let wish = match self.entry.kind {
            RequestKind::Delete => format!("to erase {}", self.data()),
            RequestKind::Export => "for a copy of your personal data".into(),
        };
        format!("On {} we received your request {wish}.", long_date(self.entry.received_at))
    }

    fn letter(&self, date: Millis, subject: &str, mut body: Vec<Paragraph>, proof: &str) -> Letter {
        let Sender { organisation, contact } = self.sender;
        let questions = contact.as_ref().map_or("reply to us".into(), |contact| format!("contact us at {contact}"));
        body.push(paragraph(format!(
            "If you have questions, please {questions}. If you are not satisfied with how we have handled your request, you have the right to complain to a data protection authority, and to go to court."
        )));
        let Entry { id, subject_ref, reference, .. } = &self.entry;
        Letter {
            from: organisation.iter().chain(contact).cloned().collect(),
            date: long_date(date),
            subject: subject.into(),
            reference: reference.clone().filter(|reference| !reference.contains(REDACTED)),
            body,
            signature: organisation.clone().unwrap_or_else(|| "The privacy team".into()),
            footnote: format!("Request {id}. Your pseudonym in our records is {subject_ref}.{proof}"),
        }
    }

    fn promise(&self, today: Millis) -> String {
        match long_date(self.entry.deadline) {
            day if self.entry.is_overdue(today) => {
                format!("Our answer was due by {day}. We are sorry that it is late, and are working on it.")
            }
            day => format!("Our answer is due by {day}."),
        }
    }

    fn purpose(&self, purpose: &str) -> String {
        let description = self.rules.policies.get(purpose).map(|policy| policy.terms.description.trim_end_matches('.'));
        description.filter(|text| !text.is_empty()).unwrap_or(purpose).into()
    }

    fn store(&self, name: &str) -> String {
        let description = self.rules.targets.get(name).map(|target| target.description.trim_end_matches('.'));
        description.filter(|text| !text.is_empty()).unwrap_or(name).into()
    }

    fn kept_thing(&self, kept: &Retained) -> String {
        let thing = match kept.kind {
            RetainedKind::Target => format!("Your data in another system: {}", self.store(&kept.target)),
            RetainedKind::Trail => return "The log of how your data was used, which shows your id".into(),
            RetainedKind::Records => self.purpose(&kept.purpose),
        };
        if kept.records == 0 { thing } else { format!("{thing} ({})", count(kept.records, "record")) }
    }
}

pub fn received(facts: &Facts, today: Millis) -> Letter {
    let mut body = vec![paragraph(format!("{} {}", facts.opening(), facts.promise(today)))];
    if facts.extension.is_none() && !facts.entry.is_overdue(today) {
        body.push(paragraph("If we need longer, we will tell you why before then."));
    }
    facts.letter(today, "We have received your request", body, "")
}

pub fn extended(facts: &Facts, extension: &Extension, today: Millis) -> Letter {
    let body = vec![
        paragraph(format!("{} We need up to two more months to answer it.", facts.opening())),
        paragraph(format!("The reason is: {}.", extension.reason.trim().trim_end_matches('.'))),
        paragraph(facts.promise(today)),
    ];
    facts.letter(today, "We need more time for your request", body, "")
}

pub fn of_access(facts: &Facts, export: &Export, answered_at: Millis) -> Letter {
    let was_downloaded = export.answer.as_ref().is_some_and(|answer| answer.note.is_none());
    let result = if was_downloaded {
        "We have made that copy, and it comes with this letter. It shows what we hold, for which purposes, for how long, and when it was used. Where a part could not be included, it says so."
    } else {
        "We have answered it separately, and now count it as closed."
    };
    let rights = "You can ask us to correct your data, to erase it, or to stop using it.";
    let body = vec![paragraph(facts.opening()), paragraph(result), paragraph(rights)];
    facts.letter(answered_at, "Your request for a copy of your data has been answered", body, "")
}

fn erased(facts: &Facts, certificate: &Certificate) -> Option<Paragraph> {
    let mut points = Vec::from_iter(certificate.profile.map(|profile| match profile.identifiers {
        0 => "Your profile, with the id under which we knew you.".to_owned(),
        _ => "Your profile, with your id and details such as an address or a number.".into(),
    }));
    let records = certificate.erased.iter();
    let records =
        records.map(|(purpose, records)| format!("{} ({})", facts.purpose(purpose), count(*records, "record")));
    let stores = certificate.targets.iter().filter(|target| target.erased > 0);
    let stores = stores.map(|target| format!("{} ({})", facts.store(&target.name), count(target.erased, "item")));
    let attested = certificate.targets.iter().filter(|target| target.state == TargetState::Attested);
    let attested = attested.map(|target| facts.store(&target.name));
    for (label, names) in [
        ("", Vec::from_iter(records)),
        ("In our other systems: ", stores.collect()),
        ("Erased by hand, as our staff confirm: ", attested.collect()),
    ] {
        points.extend((!names.is_empty()).then(|| format!("{label}{}.", some_of(names))));
    }
    (!points.is_empty()).then(|| list("We have erased:", points))
}

/// A hold's name is for staff.
fn reason(grounds: &[Ground]) -> String {
    let plain = |ground: &Ground| match ground {
        Ground::Hold { .. } => "it is needed for a legal matter".into(),
        other => other.to_string(),
    };
    let mut parts: Vec<String> = grounds.iter().map(plain).collect();
    parts.dedup();
    parts.join("; ").trim_end_matches('.').into()
}

fn why_left_out(target: &TargetOutcome) -> &'static str {
    match target.state {
        TargetState::Waived => "Not erased",
        _ if target.skipped == Some(Skip::NotForInactivity) => "Not erased",
        _ if target.skipped == Some(Skip::MixedPurposes) || !target.left_alone.is_empty() => {
            "Not all was erased, since it does not keep data apart by purpose"
        }
        _ if target.erased == 0 => "Not erased, since we could not search it",
        _ => "Erased in part, since we could not search all of it",
    }
}

fn kept(facts: &Facts, certificate: &Certificate) -> Vec<Paragraph> {
    let mut by_ground: BTreeMap<(String, Option<Millis>), Vec<String>> = BTreeMap::new();
    for kept in &certificate.retained {
        by_ground.entry((reason(&kept.grounds), kept.until)).or_default().push(facts.kept_thing(kept));
    }
    let point = |((ground, until), things): ((String, Option<Millis>), Vec<String>)| {
        let until = until.map_or("until further notice".into(), |until| format!("until {}", long_date(until)));
        format!("{}. This is kept {until}. The reason: {ground}.", things.join(". "))
    };
    let mut paragraphs = Vec::new();
    if !by_ground.is_empty() {
        paragraphs.push(list("We have to keep, for now:", by_ground.into_iter().map(point).collect()));
        paragraphs.extend(
            (!certificate.is_final)
                .then(|| paragraph("Your request stays in force for it, so you need not ask again.")),
        );
    }
    let left_out = certificate.targets.iter().filter(|target| target.is_left_out());
    let left_out =
        Vec::from_iter(left_out.map(|target| format!("{}: {}.", facts.store(&target.name), why_left_out(target))));
    paragraphs.extend((!left_out.is_empty()).then(|| list("Your data may remain in these systems:", left_out)));
    let warnings = certificate
        .targets
        .iter()
        .flat_map(|target| target.warnings.iter().map(|warning| format!("{}: {warning}", facts.store(&target.name))));
    let warnings = Vec::from_iter(warnings);
    paragraphs.extend((!warnings.is_empty()).then(|| list("Please note:", warnings)));
    paragraphs
}

fn backups(certificate: &Certificate) -> Paragraph {
    let own = match certificate.backups_unreadable_at {
        _ if certificate.generations.is_empty() => "Erased data can remain in backups until they lapse.".into(),
        Some(at) => format!("Our automatic backups of the erased records lapse by {}.", long_date(at)),
        None => "Erased records can remain in our automatic backups until those lapse, and we cannot yet give you that date.".into(),
    };
    let others = if certificate.targets.is_empty() { "" } else { ", and backups of our other systems," };
    paragraph(format!("{own} Any backups that were made by hand{others} follow their own schedules."))
}

pub fn of_certificate(facts: &Facts, certificate: &Certificate, jws: &str) -> Letter {
    let is_whole = LetterKind::of(certificate) == LetterKind::Done;
    let how_far = if is_whole { "" } else { " in part" };
    let (subject, opening) = match certificate.reason {
        Reason::UserRequest => (format!("Your erasure request has been carried out{how_far}"), facts.opening()),
        Reason::RetentionExpired | Reason::LegalRequirement => (
            format!("The erasure of your data has been carried out{how_far}"),
            format!("On {} we decided to erase {}.", long_date(certificate.received_at), facts.data()),
        ),
    };
    let erased = erased(facts, certificate);
    let has_erased = erased.is_some();
    let result = match outcome_as_told(certificate.outcome, &certificate.targets) {
        Outcome::ErasedExceptRetained if !has_erased => "We cannot erase what we hold yet.",
        Outcome::AlreadyErased => "It had already been erased.",
        Outcome::NothingHeld if !certificate.purposes.is_empty() => "We hold no such data.",
        told @ (Outcome::Erased | Outcome::ErasedExceptRetained | Outcome::NothingHeld | Outcome::Partial) => {
            outcome(told)
        }
    };
    let mut body = vec![paragraph(format!("{opening} {result}"))];
    body.extend(erased);
    body.extend(kept(facts, certificate));
    body.extend(has_erased.then(|| backups(certificate)));
    let log = match certificate.trail {
        _ if certificate.generations.is_empty() => "",
        TrailFate::KeyDestroyed => ", and a log of when your data was used",
        TrailFate::Removed | TrailFate::Readable => "",
    };
    body.push(paragraph(match certificate.purposes.is_empty() {
        true => format!("We keep a record of this{log}, under a pseudonym instead of your name."),
        false => {
            "Any account of yours, and what we hold for other purposes, stay as they are. We keep a record of this."
                .into()
        }
    }));
    let proof = format!(" The SHA-256 of the signed certificate is {}.", sha256(jws.as_bytes()));
    facts.letter(certificate.completed_at, &subject, body, &proof)
}
