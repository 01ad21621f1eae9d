//! `efface erase`.

use std::{
    collections::BTreeMap,
    io::IsTerminal,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow};
use clap::Args;
use reqwest::Method;
use serde::Serialize;
use serde_json::{Value, json};

use super::{
    TargetChoices, Who,
    http::{Api, Connection, code_of},
    in_words,
    list::{self, Entry},
};
use crate::{
    cli::{
        Passed,
        terminal::{Output, plain, read_bytes, say, spinner},
        wrong_use,
    },
    erasure::RequestView,
    model::{
        condition::{Cause, ConditionKind},
        error::Code,
        identifier::Identifier,
        name_of,
        period::Period,
        request::{Mode, Phase, Reason},
        time::{Clock, Millis, parse_rfc3339, rfc3339, utc},
        words::status::ASKED_BEFORE,
    },
    operator::resources::API_VERSION,
    requests::DeleteRequest,
};

pub const WAIT: Duration = Duration::from_secs(300);

#[derive(Args)]
pub struct Erase {
    #[command(flatten)]
    who: Who,
    /// Take the people from a CSV file or plain lines. Without --yes, this only previews
    #[arg(long, env = "EFFACE_FROM_FILE", value_name = "FILE", conflicts_with_all = ["value", "email", "certificate", "notify", "emit_manifest"])]
    from_file: Option<PathBuf>,
    /// The column that names them, by its heading or its number
    #[arg(long, env = "EFFACE_COLUMN", requires = "from_file")]
    column: Option<String>,
    /// Within a batch each person is erased once, however often it is run [default: the file's name]
    #[arg(long, env = "EFFACE_BATCH", value_name = "NAME", requires = "from_file")]
    batch: Option<String>,
    /// Erase without asking
    #[arg(long, short, env = "EFFACE_YES", alias = "confirm")]
    yes: bool,
    /// Only show what would be erased
    #[arg(long, env = "EFFACE_PREVIEW", alias = "dry-run", conflicts_with = "yes")]
    preview: bool,
    /// Tombstone, HardDelete or RetainPerCompliance [default: the installation's]
    #[arg(long, env = "EFFACE_MODE")]
    mode: Option<Mode>,
    /// UserRequest, RetentionExpired or LegalRequirement
    #[arg(long, env = "EFFACE_REASON", value_parser = |text: &str| serde_json::from_value::<Reason>(text.into()))]
    reason: Option<Reason>,
    /// Hide them now, and let the request be cancelled for this long
    #[arg(long, env = "EFFACE_GRACE_PERIOD", value_name = "PERIOD")]
    grace_period: Option<Period>,
    /// When they asked, such as 2026-01-31T09:00:00Z [default: now]
    #[arg(long, env = "EFFACE_RECEIVED_AT", value_name = "TIME", value_parser = parse_rfc3339)]
    received_at: Option<Millis>,
    /// If they are not found, certify that nothing is held
    #[arg(long, env = "EFFACE_ALLOW_MISSING")]
    allow_missing: bool,
    #[command(flatten)]
    targets: TargetChoices,
    /// Mail the certificate to this address
    #[arg(long, env = "EFFACE_NOTIFY", value_name = "ADDRESS", conflicts_with = "emit_manifest")]
    notify: Option<String>,
    /// Save the certificate here
    #[arg(long, env = "EFFACE_CERTIFICATE", value_name = "FILE", conflicts_with = "preview")]
    certificate: Option<PathBuf>,
    /// How long to follow the erasure. It goes on in any case
    #[arg(long, env = "EFFACE_WAIT", default_value = "5min", value_name = "PERIOD")]
    wait: Period,
    /// Erase nothing, and print an ErasureRequest that names the person by their ref. Apply it within 30 days
    #[arg(long, env = "EFFACE_EMIT_MANIFEST", conflicts_with_all = ["yes", "certificate"])]
    emit_manifest: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

/// Shows the preview, and asks.
pub fn agrees(preview: &RequestView) -> anyhow::Result<bool> {
    eprintln!("{}", in_words(preview));
    if !std::io::stdin().is_terminal() {
        return Err(wrong_use("nothing was erased: there is no terminal to ask on, so pass --yes to erase"));
    }
    eprint!("Erase this person? Type yes to go on: ");
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    let agreed = answer.trim().eq_ignore_ascii_case("yes");
    if !agreed {
        eprintln!("Nothing was erased.");
    }
    Ok(agreed)
}

/// What became of one row of a list.
#[derive(Serialize)]
struct Reported {
    line: u64,
    value: String,
    result: Ending,
    message: String,
    request: Option<RequestView>,
}

/// What became of a request, or of a row of a list that made none.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    Accepted,
    Ambiguous,
    Cancelled,
    Duplicate,
    Erased,
    Failed,
    Invalid,
    NeedsConfirmation,
    NotFound,
    NothingHeld,
    Partial,
    Previewed,
    Recreated,
    Retained,
}

impl Ending {
    pub fn of(request: &RequestView) -> Self {
        match (request.cause(ConditionKind::Stalled), request.cause(ConditionKind::Complete), request.phase) {
            (Some(Cause::SubjectNotFound), ..) => Self::NotFound,
            (Some(Cause::SubjectRecreated), ..) => Self::Recreated,
            (Some(Cause::Ambiguous), ..) => Self::Ambiguous,
            (Some(Cause::ConfirmationNeeded), ..) => Self::NeedsConfirmation,
            (Some(_), ..) => Self::Failed,
            _ if request.is_partial() => Self::Partial,
            (_, _, Some(Phase::Cancelled)) => Self::Cancelled,
            (_, _, None | Some(Phase::Previewed)) => Self::Previewed,
            (_, None, _) => Self::Accepted,
            (_, Some(Cause::SubjectRecreated), _) => Self::Recreated,
            (_, Some(Cause::ErasedExceptRetained), _) => Self::Retained,
            (_, Some(Cause::NothingHeld), _) => Self::NothingHeld,
            (_, Some(Cause::Erased | Cause::AlreadyErased), _) => Self::Erased,
            // An outcome of a later release is not taken for a good one.
            (_, Some(_), _) => Self::Failed,
        }
    }

    /// Any other makes the exit status 1.
    pub fn is_as_asked(self) -> bool {
        matches!(
            self,
            Self::Accepted | Self::Duplicate | Self::Erased | Self::NothingHeld | Self::Previewed | Self::Retained
        )
    }
}

impl Erase {
    async fn ask(&self, api: &Api, who: Identifier, batch: Option<&str>) -> anyhow::Result<RequestView> {
        let request = DeleteRequest {
            mode: self.mode,
            reason: self.reason,
            confirm_deletion: self.yes,
            grace_period: self.grace_period,
            received_at: self.received_at,
            allow_missing: self.allow_missing,
            notification_email: self.notify.clone().filter(|_| !self.preview),
            waive_targets: self.targets.waive_target.clone(),
            confirm_targets: self.targets.confirm_target.clone(),
            attest_targets: self.targets.attested(),
            idempotency_key: batch.filter(|_| self.yes).map(str::to_owned),
            ..DeleteRequest::preview_of(who)
        };
        api.post(&["data-requests", "delete"], &request).await
    }

    pub async fn run(self) -> Passed {
        let api = self.connection.open()?;
        if let Some(path) = &self.from_file {
            return self.erase_list(&api, path).await;
        }
        let who = self.who.identifier(&api).await?;
        if self.emit_manifest {
            let manifest = self
                .manifest(&api.json(api.request(Method::POST, &["refs"]).query(&[("keep", true)]).json(&who)).await?);
            let yaml = serde_saphyr::to_string(&manifest)?;
            self.output.print(&manifest, || yaml);
            return Ok(true);
        }
        let mut request = api.settled(self.ask(&api, who, None).await?, self.wait.duration()).await?;
        if !self.yes && !self.preview && Ending::of(&request).is_as_asked() {
            if !agrees(&request)? {
                api.post::<Value>(&["data-requests", &request.id, "cancel"], &()).await?;
                return Ok(false);
            }
            let confirmed = api.post(&["data-requests", &request.id, "confirm"], &()).await?;
            request = api.settled(confirmed, self.wait.duration()).await?;
        }
        self.output.print(&request, || in_words(&request));
        let ending = Ending::of(&request);
        if let Some(path) = self.certificate.as_ref().filter(|_| ending.is_as_asked() || ending == Ending::Partial) {
            let later = format!("`efface requests certificate {}`", request.id);
            let evidence = request
                .evidence
                .as_ref()
                .with_context(|| format!("there is no certificate yet: get it later with {later}"))?;
            std::fs::write(path, format!("{}\n", evidence.certificate))
                .with_context(|| format!("cannot write {} (get the certificate with {later})", path.display()))?;
        }
        Ok(ending.is_as_asked())
    }

    fn manifest(&self, found: &Value) -> Value {
        let received_at = self.received_at.unwrap_or_else(|| Clock::system().now());
        let short: String = found["subject_ref"].as_str().unwrap_or_default().chars().take(12).collect();
        let mut spec = json!({
            "subjectRef": found["subject_ref"], "receivedAt": rfc3339(received_at), "mode": self.mode, "reason": self.reason,
            "gracePeriod": self.grace_period, "allowMissing": self.allow_missing, "preview": self.preview,
            "waiveTargets": self.targets.waive_target, "confirmTargets": self.targets.confirm_target, "attestTargets": self.targets.attested(),
        });
        spec.as_object_mut()
            .into_iter()
            .for_each(|spec| spec.retain(|_, value| ![json!(null), json!(false), json!([])].contains(value)));
        let name = format!("erase-{}-{short}", utc(received_at).strftime("%Y%m%d"));
        json!({ "apiVersion": API_VERSION, "kind": "ErasureRequest", "metadata": { "name": name, "namespace": found["scope"] }, "spec": spec })
    }

    async fn erase_list(&self, api: &Api, path: &Path) -> Passed {
        let list = list::read(&read_bytes(path)?, self.column.as_deref(), self.who.kind.as_deref())
            .map_err(|error| anyhow!("{}: {error}", path.display()))?;
        list.notes.iter().for_each(|note| eprintln!("{}", plain(note)));
        let batch = self.batch.clone().unwrap_or_else(|| path.file_name().unwrap_or_default().to_string_lossy().into());
        let (mut rows, progress) = (Vec::new(), spinner());
        for (done, Entry { line, kind, value, fault, same_as }) in list.entries.iter().cloned().enumerate() {
            progress.set_message(format!("Row {} of {}", done + 1, list.entries.len()));
            let mut row = Reported {
                line,
                value,
                result: Ending::Invalid,
                message: fault.clone().unwrap_or_default(),
                request: None,
            };
            if let Some(first) = same_as {
                (row.result, row.message) = (Ending::Duplicate, format!("The same as line {first}."));
            } else if fault.is_none() {
                match async { self.ask(api, api.identify(kind.as_deref(), &row.value).await?, Some(&batch)).await }
                    .await
                {
                    Ok(request) => row.request = Some(request),
                    Err(error)
                        if matches!(
                            code_of(&error),
                            None | Some(
                                Code::Unauthenticated | Code::Forbidden | Code::MfaRequired | Code::RateLimited
                            )
                        ) =>
                    {
                        return Err(
                            error.context(format!("stopped at line {line}; running the same command again is safe"))
                        );
                    }
                    Err(error) => (row.result, row.message) = (Ending::Failed, error.to_string()),
                }
            }
            rows.push(row);
        }
        drop(progress);
        let (started, mut totals) = (std::time::Instant::now(), BTreeMap::<Ending, u64>::new());
        for row in &mut rows {
            if let Some(request) = row.request.take() {
                let is_repeated = request.warnings.iter().any(|warning| warning == ASKED_BEFORE);
                let request = api.settled(request, self.wait.duration().saturating_sub(started.elapsed())).await?;
                let result = Ending::of(&request);
                row.message = match result {
                    Ending::Recreated => "They have been created again since, and were not touched. If they have asked again, name a new --batch.".into(),
                    _ if is_repeated => format!("{} {ASKED_BEFORE}", request.summary()),
                    _ => request.summary().into(),
                };
                (row.result, row.request) = (result, Some(request));
            }
            *totals.entry(row.result).or_default() += 1;
            if !self.output.is_json() {
                say!("line {}\t{}\t{}\t{}", row.line, plain(&row.value), name_of(&row.result), plain(&row.message));
            }
        }
        self.output.print(&json!({ "preview": !self.yes, "totals": totals, "rows": rows }), || {
            let totals: Vec<_> =
                totals.iter().map(|(result, rows)| format!("{rows} {}", name_of(result).replace('_', " "))).collect();
            format!("{}. {}", totals.join(", "), if self.yes { "" } else { "Nothing was erased: add --yes to erase." })
        });
        Ok(totals.keys().all(|ending| ending.is_as_asked()))
    }
}
