//! The commands that are clients of the API.

pub mod erase;
mod http;
mod list;

use std::{io::Write, path::PathBuf};

use anyhow::{Context, anyhow};
use clap::{Args, Subcommand};
use reqwest::Method;
use serde_json::{Value, json};

use self::http::{Api, Connection};
use super::{
    Passed,
    terminal::{Output, plain, say, spinner},
    wrong_use,
};
use crate::{
    erasure::{AttestedTarget, RequestView},
    model::{
        condition::{Cause, ConditionKind},
        count,
        identifier::Identifier,
        name_of,
        page::Listing,
        request::Phase,
        time::{date, rfc3339},
        words,
    },
};

/// One person, however they are known.
#[derive(Args)]
pub struct Who {
    /// Their subject id or email address, or with --type another identifier
    #[arg(value_name = "PERSON")]
    value: Option<String>,
    /// What that is: subject_id, subject_ref, email, phone, or a type of your own
    #[arg(long = "type", env = "EFFACE_TYPE", value_name = "TYPE")]
    kind: Option<String>,
    /// Short for --type email ADDRESS
    #[arg(long, env = "EFFACE_EMAIL", value_name = "ADDRESS", conflicts_with_all = ["value", "kind"])]
    email: Option<String>,
}

impl Who {
    async fn identifier(&self, api: &Api) -> anyhow::Result<Identifier> {
        match (&self.email, &self.value) {
            (Some(email), _) => Ok(Identifier::new("email", email)),
            (None, Some(value)) => api.identify(self.kind.as_deref(), value).await,
            (None, None) => Err(wrong_use("name the person: give their subject id, or --email ADDRESS")),
        }
    }
}

/// What a person has decided about some targets.
#[derive(Args)]
pub struct TargetChoices {
    /// Give up on this target. The outcome is then Partial
    #[arg(long, env = "EFFACE_WAIVE_TARGET", value_name = "NAME", value_delimiter = ',')]
    waive_target: Vec<String>,
    /// Erase this target despite the doubts that there are now
    #[arg(long, env = "EFFACE_CONFIRM_TARGET", value_name = "NAME", value_delimiter = ',')]
    confirm_target: Vec<String>,
    /// You have erased the person in this target by hand. The note goes into the certificate
    #[arg(long, env = "EFFACE_ATTEST_TARGET", value_name = "NAME=NOTE")]
    attest_target: Vec<String>,
}

impl TargetChoices {
    fn attested(&self) -> Vec<AttestedTarget> {
        let parts = self.attest_target.iter().map(|given| given.split_once('=').unwrap_or((given, "")));
        parts.map(|(name, note)| AttestedTarget { name: name.into(), note: note.into() }).collect()
    }
}

#[derive(Args)]
pub struct Ref {
    #[command(flatten)]
    who: Who,
    #[command(flatten)]
    connection: Connection,
    #[command(flatten)]
    output: Output,
}

impl Ref {
    pub async fn run(self) -> Passed {
        let api = self.connection.open()?;
        let found: Value = api.post(&["refs"], &self.who.identifier(&api).await?).await?;
        self.output.print(&found, || found["subject_ref"].as_str().unwrap_or_default().into());
        Ok(true)
    }
}

#[derive(Args)]
pub struct Export {
    #[command(flatten)]
    who: Who,
    /// A ZIP holds the other two, and a page to read [default: by the file's extension, or json]
    #[arg(long, env = "EFFACE_FORMAT", value_parser = ["json", "csv", "zip"])]
    format: Option<String>,
    /// Where to save it. The file appears only once it is whole [default: standard output]
    #[arg(long, short, env = "EFFACE_FILE")]
    file: Option<PathBuf>,
    #[command(flatten)]
    connection: Connection,
    #[command(flatten)]
    output: Output,
}

impl Export {
    pub async fn run(self) -> Passed {
        let api = self.connection.open()?;
        let extension = self.file.as_ref().and_then(|file| Some(file.extension()?.to_str()?.to_lowercase()));
        let format =
            self.format.or(extension.filter(|known| known == "csv" || known == "zip")).unwrap_or("json".into());
        let ask = json!({ "subject_identifier": self.who.identifier(&api).await?, "format": format });
        let request: RequestView = api.post(&["data-requests", "export"], &ask).await?;
        let link = request.download_url.as_deref().and_then(|url| url.rsplit('/').next()).unwrap_or_default();
        let (mut reply, progress) = (api.send(api.request(Method::GET, &["downloads", link])).await?, spinner());
        let mut draft = self.file.as_deref().map(draft_beside).transpose()?;
        let mut bytes = 0;
        while let Some(chunk) =
            reply.chunk().await.map_err(|_| anyhow!("the export failed midway, and is not whole"))?
        {
            match &mut draft {
                Some(draft) => draft.write_all(&chunk)?,
                None => std::io::stdout().write_all(&chunk)?,
            }
            bytes += chunk.len() as u64;
            progress.set_message(indicatif::HumanBytes(bytes).to_string());
        }
        drop(progress);
        std::io::stdout().flush()?;
        if let Some((draft, file)) = draft.zip(self.file) {
            draft.persist(&file).with_context(|| format!("cannot write {}", file.display()))?;
            let saved = json!({ "id": request.id, "subject_ref": request.subject_ref, "file": file, "bytes": bytes });
            self.output.print(&saved, || {
                format!("Saved {} of {} to {}.", count(bytes, "byte"), format.to_uppercase(), file.display())
            });
        }
        Ok(true)
    }
}

/// A file that only its owner can read, and that goes away unless it is given its name.
fn draft_beside(file: &std::path::Path) -> anyhow::Result<tempfile::NamedTempFile> {
    let whole = std::path::absolute(file)?;
    let draft = tempfile::NamedTempFile::new_in(whole.parent().unwrap_or(&whole));
    draft.map_err(|error| anyhow!("cannot write {}: {}", file.display(), error.kind()))
}

#[derive(Args)]
pub struct Requests {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    connection: Connection,
    #[command(flatten)]
    output: Output,
}

#[derive(Subcommand)]
enum Action {
    /// Lists the scope's requests. This is the default
    List,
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
    /// Confirms, attests or waives an erasure's targets
    Decide {
        id: String,
        #[command(flatten)]
        targets: TargetChoices,
    },
    /// Cancels a preview, or an erasure within its grace period
    Cancel { id: String },
    /// Prints a request's certificate
    Certificate { id: String },
}

impl Requests {
    pub async fn run(self) -> Passed {
        let api = self.connection.open()?;
        let request = match self.action.unwrap_or(Action::List) {
            Action::List => return list_requests(&api, &self.output).await,
            Action::Show { id } => api.data_request(&id).await?,
            Action::Cancel { id } => api.post(&["data-requests", &id, "cancel"], &()).await?,
            Action::Confirm { id, yes } => {
                let preview = api.data_request(&id).await?;
                if !yes && preview.phase != Some(Phase::Cancelled) && !erase::agrees(&preview)? {
                    return Ok(false);
                }
                return follow(&api, api.post(&["data-requests", &id, "confirm"], &()).await?, &self.output).await;
            }
            Action::Decide { id, targets } => {
                if targets.waive_target.is_empty()
                    && targets.confirm_target.is_empty()
                    && targets.attest_target.is_empty()
                {
                    return Err(wrong_use("give --confirm-target, --attest-target or --waive-target"));
                }
                // The API takes a waiver of any name, and the request would then go on waiting.
                let known = api.data_request(&id).await?.targets;
                let is_known = |name: &&String| known.iter().any(|target| target.name == **name);
                if let Some(unknown) = targets.waive_target.iter().find(|name| !is_known(name)) {
                    anyhow::bail!(words::status::unknown_target(unknown));
                }
                let decisions = json!({
                    "waive_targets": targets.waive_target, "confirm_targets": targets.confirm_target, "attest_targets": targets.attested(),
                });
                let decided = api.json(api.request(Method::PATCH, &["data-requests", &id]).json(&decisions)).await?;
                return follow(&api, decided, &self.output).await;
            }
            Action::Certificate { id } => {
                let request = api.data_request(&id).await?;
                let none = || format!("it has no certificate yet: {}", request.summary());
                let evidence = request.evidence.as_ref().with_context(none)?;
                self.output.print(evidence, || evidence.certificate.clone());
                return Ok(true);
            }
        };
        self.output.print(&request, || in_words(&request));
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
    Ok(is_done || erase::Ending::of(&request).is_as_asked())
}

async fn list_requests(api: &Api, output: &Output) -> Passed {
    let (mut items, mut cursor) = (Vec::new(), None);
    loop {
        let call =
            api.request(Method::GET, &["data-requests"]).query(&[("limit", Some("500".into())), ("cursor", cursor)]);
        let page: Listing<RequestView> = api.json(call).await?;
        items.extend(page.items);
        cursor = page.next_cursor;
        if cursor.is_none() {
            break;
        }
    }
    items.sort_by_key(|request| request.created_at);
    if output.is_json() {
        output.print(&Listing { items, next_cursor: None }, String::new);
        return Ok(true);
    }
    say!("{:<32}  {:<6}  {:<10}  {:<10}  STATE", "ID", "TYPE", "PHASE", "DEADLINE");
    for request in items {
        let (kind, phase, deadline) = (name_of(&request.kind), name_of(&request.phase), date(request.deadline));
        say!("{:<32}  {kind:<6}  {phase:<10}  {deadline}  {}", request.id, plain(request.summary()));
    }
    Ok(true)
}

fn in_words(request: &RequestView) -> String {
    let mut lines = vec![("Request", request.id.clone()), ("Subject ref", request.subject_ref.to_string())];
    lines.extend(request.phase.map(|phase| ("Phase", name_of(&phase))));
    lines.extend(request.mode.map(|mode| ("Mode", name_of(&mode))));
    lines.push(("Deadline", date(request.deadline)));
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
