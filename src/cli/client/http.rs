//! Calling the API.

use std::{
    io::Write,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow};
use clap::Args;
use reqwest::{Method, RequestBuilder, Response, Url};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use crate::{
    cli::{
        options::{scope, url},
        terminal::{Draft, plain, read_bytes, spinner},
        wrong_use,
    },
    doors::api::reply::Problem,
    model::{
        error::{Code, Error, chain},
        page::Listing,
        person::identifier::Identifier,
        request::condition::ConditionKind,
    },
    requests::{erasure::RequestView, lists::is_email},
};

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub struct Connection {
    /// The API
    #[arg(long, global = true, env = "EFFACE_URL", default_value = "http://127.0.0.1:8080", value_parser = url)]
    url: String,
    /// An API key, or a ServiceAccount or OIDC token. The variable keeps it out of the list of processes
    #[arg(long, global = true, env = "EFFACE_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Another scope than a ServiceAccount's own
    #[arg(long, global = true, env = "EFFACE_SCOPE", value_parser = scope)]
    scope: Option<String>,
    /// A further certificate authority to trust, in PEM
    #[arg(long, global = true, env = "EFFACE_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

pub struct Api {
    http: reqwest::Client,
    url: Url,
    token: String,
    scope: Option<String>,
}

/// The API's own reason, if that is what stopped a call.
pub fn code_of(error: &anyhow::Error) -> Option<Code> {
    error.downcast_ref::<Error>().map(|error| error.code)
}

impl Connection {
    pub fn open(&self) -> anyhow::Result<Api> {
        let token = self.token.as_deref().map(str::trim).filter(|token| !token.is_empty());
        let token = token
            .ok_or_else(|| wrong_use("set EFFACE_TOKEN to a credential; `efface dev` keeps one in .efface/api-key"))?;
        let mut http = crate::engine::trust::http_client()
            .connect_timeout(Duration::from_secs(10))
            .read_timeout(Duration::from_secs(120));
        if let Some(path) = &self.ca_file {
            http = http.tls_certs_merge(reqwest::Certificate::from_pem_bundle(&read_bytes(path)?)?);
        }
        Ok(Api { http: http.build()?, url: self.url.parse()?, token: token.into(), scope: self.scope.clone() })
    }
}

impl Api {
    pub fn request(&self, method: Method, path: &[&str]) -> RequestBuilder {
        let mut url = self.url.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(path);
        }
        let request = self.http.request(method, url).bearer_auth(&self.token);
        self.scope.iter().fold(request, |request, scope| request.header("x-scope", scope))
    }

    pub async fn send(&self, request: RequestBuilder) -> anyhow::Result<Response> {
        // The URL may hold a subject id.
        let unreachable = |error: reqwest::Error| anyhow!("cannot reach {}: {}", self.url, chain(&error.without_url()));
        let reply = request.send().await.map_err(unreachable)?;
        let status = reply.status();
        if status.is_success() {
            return Ok(reply);
        }
        match reply.json::<Problem>().await {
            Ok(problem) => Err(problem.error.because(plain(&problem.message)).into()),
            Err(_) => Err(anyhow!("{} answered {status}, and not as Efface does: check EFFACE_URL", self.url)),
        }
    }

    pub async fn json<T: DeserializeOwned>(&self, request: RequestBuilder) -> anyhow::Result<T> {
        let reply = self.send(request).await?.json().await.ok();
        reply.with_context(|| format!("{} did not answer as Efface does: check EFFACE_URL", self.url))
    }

    pub async fn post<T: DeserializeOwned>(&self, path: &[&str], body: &impl Serialize) -> anyhow::Result<T> {
        self.json(self.request(Method::POST, path).json(body)).await
    }

    /// Saves a download, or prints it. A file appears only once it is whole. Gives its size.
    pub async fn save(&self, request: RequestBuilder, file: Option<&Path>) -> anyhow::Result<u64> {
        // A download can count as an answer, so it does not start unless it can be saved.
        let mut draft = file.map(Draft::of).transpose()?;
        let (mut reply, progress, mut bytes) = (self.send(request).await?, spinner(), 0);
        while let Some(chunk) =
            reply.chunk().await.map_err(|_| anyhow!("the download failed midway, and is not whole"))?
        {
            match &mut draft {
                Some(draft) => draft.write(&chunk)?,
                None => std::io::stdout().write_all(&chunk)?,
            }
            bytes += chunk.len() as u64;
            progress.set_message(indicatif::HumanBytes(bytes).to_string());
        }
        std::io::stdout().flush()?;
        draft.map(Draft::keep).transpose()?;
        Ok(bytes)
    }

    pub async fn data_request(&self, id: &str) -> anyhow::Result<RequestView> {
        self.json(self.request(Method::GET, &["data-requests", id])).await
    }

    /// Follows a request until it has done all that it can do now, or `patience` runs out.
    pub async fn settled(&self, mut request: RequestView, patience: Duration) -> anyhow::Result<RequestView> {
        let (started, progress) = (Instant::now(), spinner());
        let is_at_work = |request: &RequestView| {
            request.condition(ConditionKind::Reconciling).is_some() && !request.waits_only_for_steps()
        };
        while is_at_work(&request) && started.elapsed() < patience {
            progress.set_message(format!(
                "{} {} of {} purged",
                request.summary(),
                request.records.purged,
                request.records.found
            ));
            tokio::time::sleep((started.elapsed() / 4).clamp(Duration::from_millis(50), Duration::from_secs(2))).await;
            match self.data_request(&request.id).await {
                Err(error) if code_of(&error) == Some(Code::Unavailable) => {}
                newer => {
                    request =
                        newer.with_context(|| format!("request {} goes on, but cannot be followed", request.id))?
                }
            }
        }
        Ok(request)
    }

    /// Text with an `@` and no stated type is an email address, unless it is known as a subject id.
    pub async fn identify(&self, kind: Option<&str>, value: &str) -> anyhow::Result<Identifier> {
        let (id, email) = (Identifier::new(Identifier::SUBJECT_ID, value), Identifier::new("email", value));
        if kind.is_some() || !is_email(value) {
            return Ok(kind.map_or(id, |kind| Identifier::new(kind, value)));
        }
        let absent_is_none = |found: anyhow::Result<Value>| match found {
            Err(error) if matches!(code_of(&error), None | Some(Code::Unavailable)) => Err(error),
            found => Ok(found.ok()),
        };
        let subject = absent_is_none(self.json(self.request(Method::GET, &["subjects", value])).await)?;
        let Some(subject) = subject else {
            let erasures =
                self.json::<Listing<Value>>(self.request(Method::GET, &["subjects", value, "certificates"])).await;
            return Ok(if erasures.is_ok_and(|erasures| !erasures.items.is_empty()) { id } else { email });
        };
        match absent_is_none(self.post(&["refs"], &email).await)? {
            Some(owner) if owner["subject_ref"] != subject["subject_ref"] => Err(Error::invalid(
                "this is one person's subject id and another's email address: say which with --type",
            )
            .into()),
            _ => Ok(id),
        }
    }
}
