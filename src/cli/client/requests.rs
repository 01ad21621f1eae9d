//! `efface requests`: the register, and what can be done with one request.

use std::path::PathBuf;

use anyhow::Context;
use clap::{Args, Subcommand, ValueEnum};
use reqwest::Method;
use serde_json::json;

use super::{
    TargetChoices, download, erase, format_of,
    http::{Api, Connection},
};
use crate::{
    cli::{
        Passed,
        terminal::{Draft, Output, Style, plain, say},
        wrong_use,
    },
    model::{
        count, name_of,
        page::Listing,
        person::identifier::Identifier,
        request::{
            Phase,
            condition::{Cause, ConditionKind},
        },
        time::{date, rfc3339},
        words,
    },
    requests::{erasure::RequestView, lists::outcome::Ending, register::Asked},
};

#[derive(Args)]
pub struct Requests {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    connection: Connection,
    #[command(flatten)]
    filters: Filters,
    /// How to print the result. CSV is for the list, and leaves previews out
    #[arg(long, short, global = true, env = "EFFACE_OUTPUT", default_value = "text")]
    output: Form,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Form {
    Text,
    Json,
    Csv,
}

impl Form {
    fn output(self) -> Output {
        Output::from(if self == Self::Json { Style::Json } else { Style::Text })
    }
}

/// Their variables are not those of `efface erase`, so that a type of identifier is not taken for a type of request.
#[derive(Args)]
#[command(next_help_heading = "Filters")]
struct Filters {
    /// delete or export
    #[arg(long = "type", env = "EFFACE_REQUESTS_TYPE", value_name = "TYPE")]
    kind: Option<String>,
    /// open, overdue, stalled, done, all, or inactivity for the erasures of idle subjects. Without it, those and
    /// previews are listed too
    #[arg(long, env = "EFFACE_STATE")]
    state: Option<String>,
    /// A ticket number
    #[arg(long, env = "EFFACE_REQUESTS_REFERENCE", value_name = "TICKET")]
    reference: Option<String>,
    /// The first day of receipt, such as 2026-01-01
    #[arg(long, env = "EFFACE_RECEIVED_FROM", value_name = "DATE")]
    received_from: Option<String>,
    /// The last day of receipt
    #[arg(long, env = "EFFACE_RECEIVED_TO", value_name = "DATE")]
    received_to: Option<String>,
}

impl Filters {
    /// They may stand before the word `list`, or after it.
    fn or(self, other: Self) -> Self {
        Self {
            kind: self.kind.or(other.kind),
            state: self.state.or(other.state),
            reference: self.reference.or(other.reference),
            received_from: self.received_from.or(other.received_from),
            received_to: self.received_to.or(other.received_to),
        }
    }
}

#[derive(Subcommand)]
enum Action {
    /// Lists the scope's requests. This is the default
    List(Filters),
    /// Lists one person's requests, also after their erasure
    Search {
        /// Their subject id or email address, or with --type another identifier
        person: String,
        /// What that is: subject_id, subject_ref, email, phone, or a type of your own
        #[arg(long = "type", env = "EFFACE_TYPE", value_name = "TYPE")]
        kind: Option<String>,
    },
    /// Shows one request
    #[command(alias = "status", alias = "get")]
    Show { id: String },
    /// Turns a preview into an erasure
    Confirm {
        id: String,
        /// Do not ask first
        #[arg(long, short, env = "EFFACE_YES")]
        yes: bool,
    },
    /// Confirms, attests or waives an erasure's targets, or allows a missing subject
    Decide {
        id: String,
        #[command(flatten)]
        targets: TargetChoices,
        /// For a request that found nobody: certify that nothing is held
        #[arg(long, env = "EFFACE_ALLOW_MISSING")]
        allow_missing: bool,
    },
    /// Cancels a preview, or an erasure within its grace period
    Cancel { id: String },
    /// Prints a request's certificate
    Certificate { id: String },
    /// Extends a request's deadline by two months
    Extend {
        id: String,
        /// Why. The letter tells it to the person
        reason: String,
    },
    /// Answers an access request, by saving its export
    Download {
        id: String,
        /// Where to save it. Its extension gives the format [default: standard output]
        #[arg(long, short, env = "EFFACE_FILE")]
        file: Option<PathBuf>,
    },
    /// Marks an access request as answered in another way
    Close {
        id: String,
        /// How it was answered
        note: String,
    },
    /// Prints a letter to the person who asked
    Letter {
        id: String,
        #[arg(value_parser = ["received", "extended", "interim", "done"])]
        kind: String,
    },
}

impl Requests {
    pub async fn run(self) -> Passed {
        let api = self.connection.open()?;
        let Some(action) = self.action else { return list_requests(&api, self.filters, self.output).await };
        if self.output == Form::Csv && !matches!(action, Action::List(_)) {
            return Err(wrong_use("--output csv is for the list of requests"));
        }
        let output = self.output.output();
        let request = match action {
            Action::List(filters) => return list_requests(&api, filters.or(self.filters), self.output).await,
            Action::Search { person, kind } => return search(&api, &person, kind.as_deref(), &output).await,
            Action::Extend { id, reason } => {
                if reason.trim().is_empty() {
                    return Err(wrong_use("give the reason for the extension"));
                }
                let extension = json!({ "extension_reason": reason });
                api.json(api.request(Method::PATCH, &["data-requests", &id]).json(&extension)).await?
            }
            Action::Close { id, note } => api.post(&["data-requests", &id, "close"], &json!({ "note": note })).await?,
            Action::Download { id, file } => {
                file.as_deref().map(Draft::of).transpose()?;
                let renew = api.request(Method::POST, &["data-requests", &id, "renew"]);
                let renewed = api.json(renew.query(&[("format", format_of(file.as_deref()))])).await?;
                return download(&api, &renewed, file.as_deref(), &output).await.map(|()| true);
            }
            Action::Letter { id, kind } => {
                let letter =
                    api.send(api.request(Method::GET, &["data-requests", &id, "letters", &kind])).await?.text().await?;
                output.print(&json!({ "text": letter }), || letter.clone());
                return Ok(true);
            }
            Action::Show { id } => api.data_request(&id).await?,
            Action::Cancel { id } => api.post(&["data-requests", &id, "cancel"], &()).await?,
            Action::Confirm { id, yes } => {
                let preview = api.data_request(&id).await?;
                if !yes && preview.phase != Some(Phase::Cancelled) && !erase::agrees(&preview)? {
                    return Ok(false);
                }
                return follow(&api, api.post(&["data-requests", &id, "confirm"], &()).await?, &output).await;
            }
            Action::Decide { id, targets, allow_missing } => {
                if !allow_missing
                    && targets.waive_target.is_empty()
                    && targets.confirm_target.is_empty()
                    && targets.attest_target.is_empty()
                {
                    return Err(wrong_use("give --confirm-target, --attest-target, --waive-target or --allow-missing"));
                }
                // The API takes a waiver of any name, and the request would then go on waiting.
                let known = api.data_request(&id).await?.targets;
                let is_known = |name: &&String| known.iter().any(|target| target.name == **name);
                if let Some(unknown) = targets.waive_target.iter().find(|name| !is_known(name)) {
                    anyhow::bail!(words::status::unknown_target(unknown));
                }
                let decisions = json!({
                    "waive_targets": targets.waive_target, "confirm_targets": targets.confirm_target, "attest_targets": targets.attested(),
                    "allow_missing": allow_missing,
                });
                let decided = api.json(api.request(Method::PATCH, &["data-requests", &id]).json(&decisions)).await?;
                return follow(&api, decided, &output).await;
            }
            Action::Certificate { id } => {
                let request = api.data_request(&id).await?;
                let none = || format!("it has no certificate yet: {}", request.summary());
                let evidence = request.evidence.as_ref().with_context(none)?;
                output.print(evidence, || evidence.certificate.clone());
                return Ok(true);
            }
        };
        output.print(&request, || in_words(&request));
        Ok(true)
    }
}

/// Waits for an erasure to do what it can, and shows it.
async fn follow(api: &Api, request: RequestView, output: &Output) -> Passed {
    let request = api.settled(request, erase::WAIT).await?;
    output.print(&request, || in_words(&request));
    // A request that has erased one life has done as asked, also if the person has signed up again since.
    let has_returned = request.cause(ConditionKind::Complete) == Some(Cause::SubjectRecreated);
    let is_done = has_returned && request.cause(ConditionKind::Stalled).is_none() && !request.is_partial();
    Ok(is_done || Ending::of(&request).is_as_asked())
}

async fn list_requests(api: &Api, filters: Filters, form: Form) -> Passed {
    let Filters { kind, state, reference, received_from, received_to } = filters;
    let asked = Asked { kind, state, reference, received_from, received_to };
    asked.filter().map_err(|error| wrong_use(format!("--{}", error.message.replacen('_', "-", 1))))?;
    let call = || api.request(Method::GET, &["data-requests"]).query(&asked);
    if form == Form::Csv {
        return api.save(call().query(&[("format", "csv")]), None).await.map(|_| true);
    }
    let (mut items, mut cursor) = (Vec::new(), None);
    loop {
        let page: Listing<RequestView> =
            api.json(call().query(&[("limit", Some("500".into())), ("cursor", cursor)])).await?;
        items.extend(page.items);
        cursor = page.next_cursor;
        if cursor.is_none() {
            break;
        }
    }
    print_requests(items, &form.output());
    Ok(true)
}

/// With no type, the text is tried as a subject id, and as an address if it looks like one.
async fn search(api: &Api, person: &str, kind: Option<&str>, output: &Output) -> Passed {
    let usual = if crate::requests::lists::is_email(person) {
        vec![Identifier::SUBJECT_ID, Identifier::EMAIL]
    } else {
        vec![Identifier::SUBJECT_ID]
    };
    let mut items = Vec::new();
    for kind in kind.map_or(usual, |kind| vec![kind]) {
        let found: Listing<RequestView> =
            api.post(&["data-requests", "search"], &Identifier::new(kind, person)).await?;
        items.extend(found.items);
    }
    print_requests(items, output);
    Ok(true)
}

fn print_requests(mut items: Vec<RequestView>, output: &Output) {
    items.sort_by(|a, b| (a.created_at, &a.id).cmp(&(b.created_at, &b.id)));
    items.dedup_by(|a, b| a.id == b.id);
    if output.is_json() {
        return output.print(&Listing { items, next_cursor: None }, String::new);
    }
    say!(
        "{:<32}  {:<6}  {:<10}  {:<10}  {:<8}  {:<12}  STATE",
        "ID",
        "TYPE",
        "PHASE",
        "DEADLINE",
        "ANSWER",
        "REFERENCE"
    );
    for request in items {
        let (kind, phase) = (name_of(&request.kind), name_of(&request.phase));
        let deadline = if request.inactivity.is_some() { "none".into() } else { date(request.deadline) };
        let answer = match request.on_time {
            Some(true) => "on time".into(),
            Some(false) => "late".into(),
            None => name_of(&request.state),
        };
        let (reference, summary) = (plain(request.reference.as_deref().unwrap_or("-")), plain(request.summary()));
        say!("{:<32}  {kind:<6}  {phase:<10}  {deadline:<10}  {answer:<8}  {reference:<12}  {summary}", request.id);
    }
}

pub fn in_words(request: &RequestView) -> String {
    let mut lines = vec![("Request", request.id.clone()), ("Subject ref", request.subject_ref.to_string())];
    lines.extend(request.phase.map(|phase| ("Phase", name_of(&phase))));
    lines.extend(request.mode.map(|mode| ("Mode", name_of(&mode))));
    lines.extend((!request.purposes.is_empty()).then(|| ("Only for", words::purposes(&request.purposes))));
    lines.extend(request.reference.clone().map(|reference| ("Reference", reference)));
    if let Some(idle) = request.inactivity {
        lines.push(("Idle since", date(idle.active_at)));
    } else {
        lines.push(("Received", date(request.received_at)));
        lines.push(("Deadline", date(request.deadline)));
        let in_time = if request.on_time == Some(true) { "on time" } else { "late" };
        lines.extend(request.answered_at.map(|at| ("Answered", format!("{}, {in_time}", date(at)))));
    }
    let purged = request.purged.iter();
    lines.extend(purged.map(|(purpose, records)| ("Erased", format!("{purpose}: {}", count(*records, "record")))));
    lines.extend(request.scheduled.iter().map(|due| {
        ("To be purged", format!("{}: {}, by {}", due.purpose, count(due.records, "record"), rfc3339(due.purge_at)))
    }));
    lines.extend(request.retained.iter().map(|kept| ("Kept", words::kept(kept))));
    for target in &request.targets {
        let counts = target.found.map(|found| format!("; {} of {found} erased", target.erased)).unwrap_or_default();
        lines.push((
            "Target",
            format!("{}: {}{counts}. {}", target.name, words::targets::state_of(target), target.message),
        ));
        let label = if request.receipt.is_some() { "  Table" } else { "  Would be" };
        lines.extend(words::targets::tables(target).into_iter().map(|line| (label, line)));
    }
    lines.extend(request.warnings.iter().map(|warning| ("Warning", warning.clone())));
    lines.extend(request.download_url.clone().map(|url| ("Download", url)));
    let lines = lines.iter().map(|(label, text)| format!("\n  {label:<12} {}", plain(text).trim_end()));
    plain(request.summary()) + &lines.collect::<String>()
}
