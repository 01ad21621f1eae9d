//! `efface erase`.

use std::{io::IsTerminal, path::PathBuf, time::Duration};

use anyhow::Context;
use clap::Args;
use reqwest::Method;
use serde_json::{Value, json};

use super::{Particulars, TargetChoices, Who, http::Connection, list::ListOptions, requests::in_words};
use crate::{
    cli::{Passed, terminal::Output, wrong_use},
    doors::operator::resources::API_VERSION,
    model::{
        evidence::event::sha256,
        period::Period,
        person::identifier::Identifier,
        request::{Mode, Reason},
        time::{Clock, rfc3339, utc},
        words,
    },
    requests::{DeleteRequest, erasure::RequestView, lists::outcome::Ending},
};

pub const WAIT: Duration = Duration::from_secs(300);

#[derive(Args)]
pub struct Erase {
    #[command(flatten)]
    who: Who,
    #[command(flatten)]
    list: ListOptions,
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
    /// Erase only what is held for this purpose, and leave the person signed up. It can be repeated
    #[arg(long = "purpose", env = "EFFACE_PURPOSE", value_name = "PURPOSE", value_delimiter = ',', alias = "purposes")]
    purposes: Option<Vec<String>>,
    /// Hide them now, and let the request be cancelled for this long
    #[arg(long, env = "EFFACE_GRACE_PERIOD", value_name = "PERIOD")]
    grace_period: Option<Period>,
    #[command(flatten)]
    particulars: Particulars,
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
    match preview.purposes.is_empty() {
        true => eprint!("Erase this person? Type yes to go on: "),
        false => eprint!("Erase what is held of them for {}? Type yes to go on: ", words::purposes(&preview.purposes)),
    }
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    let agreed = answer.trim().eq_ignore_ascii_case("yes");
    if !agreed {
        eprintln!("Nothing was erased.");
    }
    Ok(agreed)
}

impl Erase {
    fn request(&self, who: Identifier) -> DeleteRequest {
        DeleteRequest {
            mode: self.mode,
            reason: self.reason,
            purposes: self.purposes.clone(),
            confirm_deletion: self.yes,
            grace_period: self.grace_period,
            received_at: self.particulars.received_at(),
            allow_missing: self.allow_missing,
            notification_email: self.notify.clone().filter(|_| !self.preview),
            waive_targets: self.targets.waive_target.clone(),
            confirm_targets: self.targets.confirm_target.clone(),
            attest_targets: self.targets.attested(),
            reference: self.particulars.reference.clone(),
            ..DeleteRequest::preview_of(who)
        }
    }

    pub async fn run(self) -> Passed {
        let api = self.connection.open()?;
        if self.list.is_given() {
            let options = self.request(Identifier::new(Identifier::SUBJECT_ID, ""));
            return self.list.run(&api, self.who.kind.clone(), options, self.wait.duration(), &self.output).await;
        }
        let who = self.who.identifier(&api).await?;
        if self.emit_manifest {
            let manifest = self
                .manifest(&api.json(api.request(Method::POST, &["refs"]).query(&[("keep", true)]).json(&who)).await?);
            let yaml = serde_saphyr::to_string(&manifest)?;
            self.output.print(&manifest, || yaml);
            return Ok(true);
        }
        let mut request = api
            .settled(api.post(&["data-requests", "delete"], &self.request(who)).await?, self.wait.duration())
            .await?;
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
        let received_at = self.particulars.received_at().unwrap_or_else(|| Clock::system().now());
        let short: String = found["subject_ref"].as_str().unwrap_or_default().chars().take(12).collect();
        let mut spec = json!({
            "subjectRef": found["subject_ref"], "receivedAt": rfc3339(received_at), "mode": self.mode, "reason": self.reason,
            "reference": self.particulars.reference, "gracePeriod": self.grace_period, "allowMissing": self.allow_missing, "preview": self.preview,
            "purposes": self.purposes, "waiveTargets": self.targets.waive_target, "confirmTargets": self.targets.confirm_target, "attestTargets": self.targets.attested(),
        });
        spec.as_object_mut()
            .into_iter()
            .for_each(|spec| spec.retain(|_, value| ![json!(null), json!(false), json!([])].contains(value)));
        let mut name = format!("erase-{}-{short}", utc(received_at).strftime("%Y%m%d"));
        if let Some(purposes) = &self.purposes {
            let purposes = words::purposes(&purposes.iter().cloned().collect());
            name = format!("{name}-{}", &sha256(purposes.as_bytes())[..6]);
        }
        json!({ "apiVersion": API_VERSION, "kind": "ErasureRequest", "metadata": { "name": name, "namespace": found["scope"] }, "spec": spec })
    }
}
