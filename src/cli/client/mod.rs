//! The commands that are clients of the API.

pub mod dump;
pub mod erase;
pub mod http;
pub mod import;
mod import_sources;
mod list;
pub mod requests;

use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::Args;
use reqwest::Method;
use serde_json::{Value, json};

use self::http::{Api, Connection};
use super::{
    Passed,
    terminal::{Draft, Output},
    wrong_use,
};
use crate::{
    model::{
        count, name_of,
        person::identifier::Identifier,
        time::{Clock, Millis, received_on, start_of},
    },
    requests::{
        erasure::{AttestedTarget, RequestView},
        export::requests::ExportRequest,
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

/// What the register notes of a new request.
#[derive(Args)]
pub struct Particulars {
    /// A ticket number, by which the request is found again. It is stored in the clear
    #[arg(long, env = "EFFACE_REFERENCE", value_name = "TICKET")]
    reference: Option<String>,
    /// When they asked, such as 2026-01-31 or 2026-01-31T09:00:00Z [default: now]
    #[arg(long, env = "EFFACE_RECEIVED_AT", value_name = "TIME", value_parser = start_of)]
    received_at: Option<Millis>,
}

impl Particulars {
    fn received_at(&self) -> Option<Millis> {
        self.received_at.map(|time| received_on(time, Clock::system().now()))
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
    particulars: Particulars,
    #[command(flatten)]
    connection: Connection,
    #[command(flatten)]
    output: Output,
}

impl Export {
    pub async fn run(self) -> Passed {
        let api = self.connection.open()?;
        let format = self.format.clone().or(format_of(self.file.as_deref())).unwrap_or("json".into());
        // A request that cannot be saved would stay open in the register.
        self.file.as_deref().map(Draft::of).transpose()?;
        let ask = ExportRequest {
            format: serde_json::from_value(format.as_str().into())?,
            reference: self.particulars.reference.clone(),
            received_at: self.particulars.received_at(),
            ..ExportRequest::of(self.who.identifier(&api).await?)
        };
        let request: RequestView = api.post(&["data-requests", "export"], &ask).await?;
        download(&api, &request, self.file.as_deref(), &self.output).await?;
        Ok(true)
    }
}

fn format_of(file: Option<&Path>) -> Option<String> {
    Some(file?.extension()?.to_str()?.to_lowercase()).filter(|known| ["json", "csv", "zip"].contains(&known.as_str()))
}

async fn download(api: &Api, request: &RequestView, file: Option<&Path>, output: &Output) -> anyhow::Result<()> {
    let link = request.download_url.as_deref().and_then(|url| url.rsplit('/').next()).unwrap_or_default();
    let saved = api.save(api.request(Method::GET, &["downloads", link]), file).await;
    let bytes = saved.with_context(|| format!("request {} stays open", request.id))?;
    if let Some(file) = file {
        let saved = json!({ "id": request.id, "subject_ref": request.subject_ref, "file": file, "bytes": bytes });
        let format = name_of(&request.format).to_uppercase();
        output.print(&saved, || format!("Saved {} of {format} to {}.", count(bytes, "byte"), file.display()));
    }
    Ok(())
}
