//! The register's pages and the auditor's bundle, among 10,000 requests and among 100,000.
//!
//! Twenty people are really erased. The other requests are copies of one of theirs and of an access request, each with
//! an id, a date and a signed certificate of its own, since erasing so many would take an hour.

use std::{
    io::Write,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::Context;
use reqwest::Method;
use serde_json::{Value, json};

use super::{
    Bench,
    load::{Http, PURPOSE},
    process::{Process, engine_on, folder},
    table,
};
use crate::{
    engine::{
        Engine,
        keys::ulid,
        store::{Write as StoreWrite, control::Doc, register},
    },
    model::{
        evidence::Certificate,
        request::{
            Format,
            erasure::Erasure,
            export::{Answer, Export},
        },
        time::{DAY, Millis},
    },
    requests::erasure,
    stored::register::ensure_listed,
};

const SCOPE: &str = "default";
const PEOPLE: usize = 20;
const ROUNDS: usize = 40;

async fn post(http: &Http, path: &str, body: Value) -> anyhow::Result<Value> {
    Ok(http.call(Method::POST, path, body.to_string()).await?.json().await?)
}

fn email_of(person: usize) -> Value {
    json!({ "type": "email", "value": format!("person-{person}@example.com") })
}

/// Gives the id of one of the requests.
async fn erase_people(data: &Path) -> anyhow::Result<String> {
    let (_process, http) = Process::serving(data, &["--settle-time", "0s"])?;
    let mut id = String::new();
    for person in 0..PEOPLE {
        post(
            &http,
            "/subjects",
            json!({ "subject_id": format!("person-{person}"), "identifiers": [email_of(person)] }),
        )
        .await?;
        let record = json!({ "purpose": PURPOSE, "value": 1 }).to_string();
        http.drain(Method::PUT, &format!("/subjects/person-{person}/records/one"), record).await?;
        let ask = json!({ "subject_identifier": email_of(person), "confirm_deletion": true, "mode": "HardDelete" });
        id = post(&http, "/data-requests/delete", ask).await?["id"].as_str().context("no request was made")?.into();
        let path = format!("/data-requests/{id}");
        while http.call(Method::GET, &path, String::new()).await?.json::<Value>().await?["phase"] != "Completed" {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
    Ok(id)
}

/// Of twenty copies, sixteen are erasures, three are access requests that were answered, and one is still open.
fn copy(
    engine: &Engine,
    original: &Erasure,
    signed: &Certificate,
    number: usize,
    received_at: Millis,
) -> Vec<StoreWrite> {
    let (keys, id) = (&engine.keys, ulid(received_at).to_string());
    let (subject_ref, reference) = (keys.subject_ref(SCOPE, &id), Some(format!("TICKET-{number}")));
    let (entry, request) = if number % 20 < 16 {
        let (request_id, completed_at) = (id.clone(), received_at + 1000);
        let certificate =
            Certificate { request_id, subject_ref: subject_ref.clone(), received_at, completed_at, ..signed.clone() };
        let mut erasure = original.clone();
        erasure.id.clone_from(&id);
        erasure.subject_ref = subject_ref;
        erasure.reference = reference;
        erasure.options.received_at = received_at;
        erasure.evidence = Some(certificate.evidence(&keys.sign(&certificate, engine.now())));
        (erasure.entry(), Doc::new(SCOPE, &id, erasure).put(keys))
    } else {
        let answer = (number % 20 < 19).then_some(Answer { at: received_at + 1000, note: None });
        let export =
            Export { reference, answer, ..Export::new(&id, &original.caller, &subject_ref, Format::Zip, received_at) };
        (export.entry(), Doc::new(SCOPE, &id, export).put(keys))
    };
    [vec![request], register::writes(keys, SCOPE, None, &entry)].concat()
}

/// Their dates of receipt are spread over the last year.
async fn add_copies(data: &Path, original: &str, copies: usize) -> anyhow::Result<()> {
    let engine = engine_on(data).await?;
    let original = erasure::find(&engine, SCOPE, original).await?.context("the request is gone")?;
    let signed =
        engine.keys.jwks().verify(&original.evidence.as_ref().context("it has no certificate")?.certificate)?;
    let (step, yesterday) = (364 * DAY / copies.max(1) as Millis, engine.now() - DAY);
    for numbers in Vec::from_iter(0..copies).chunks(20) {
        let copies = numbers
            .iter()
            .map(|number| copy(&engine, &original, &signed, *number, yesterday - step * *number as Millis));
        anyhow::ensure!(engine.write(&Vec::from_iter(copies.flatten())).await?, "a copy was refused");
    }
    Ok(ensure_listed(&engine, SCOPE).await?)
}

struct Site {
    requests: usize,
    data: tempfile::TempDir,
    process: Process,
    http: Http,
}

impl Site {
    /// It runs the API alone, as a pod of the chart does.
    async fn with(requests: usize) -> anyhow::Result<Self> {
        let data = folder()?;
        let original = erase_people(data.path()).await?;
        add_copies(data.path(), &original, requests.saturating_sub(PEOPLE)).await?;
        let (process, http) = Process::serving(data.path(), &["--only", "api"])?;
        Ok(Self { requests: requests.max(PEOPLE), data, process, http })
    }

    /// The time of one call, and how many requests it gave.
    async fn time(&self, query: Option<&str>, round: usize) -> anyhow::Result<(Duration, usize)> {
        let started = Instant::now();
        let reply = match query {
            Some(query) => self.http.call(Method::GET, &format!("/data-requests?{query}"), String::new()).await?,
            None => self.http.call(Method::POST, "/data-requests/search", email_of(round % PEOPLE).to_string()).await?,
        };
        let (body, took) = (reply.bytes().await?, started.elapsed());
        Ok((took, serde_json::from_slice::<Value>(&body)?["items"].as_array().map_or(0, Vec::len)))
    }

    async fn bundle(&self) -> anyhow::Result<()> {
        let (path, started) = (self.data.path().join("bundle.zip"), Instant::now());
        let mut reply = self.http.call(Method::GET, "/evidence?from=2000-01-01&to=2999-01-01", String::new()).await?;
        let mut file = std::fs::File::create(&path)?;
        while let Some(chunk) = reply.chunk().await? {
            file.write_all(&chunk)?;
        }
        let (made_in, making) =
            (started.elapsed(), self.process.peak_mb().context("memory is measured on Linux only")?);
        let started = Instant::now();
        let checking = Process::start(self.data.path(), &["evidence", "verify", &path.to_string_lossy()])?;
        let checking = checking.peak_mb_until_its_end().await?;
        let (made_in, checked_in) = (made_in.as_secs_f64(), started.elapsed().as_secs_f64());
        let size = file.metadata()?.len() as f64 / 1e6;
        println!("| {} | {size:.1} | {made_in:.1} | {making:.0} | {checked_in:.1} | {checking:.0} |", self.requests);
        Ok(())
    }
}

pub async fn run(bench: &Bench) -> anyhow::Result<()> {
    let sites = [Site::with(bench.sized(10_000)).await?, Site::with(bench.sized(100_000)).await?];
    let [few, many] = sites.each_ref().map(|site| site.requests);
    table("The register, median ms", &format!("Call | Among {few} | Among {many} | Ratio | Requests given"));
    for (name, query) in [
        ("first page", Some("state=all")),
        ("open", Some("state=open")),
        ("overdue", Some("state=overdue")),
        ("by ticket", Some("reference=ticket-7")),
        ("search by an erased address", None),
    ] {
        let (mut times, mut given) = ([vec![], vec![]], 0);
        // The sizes take turns, since a machine's speed drifts.
        for round in 0..ROUNDS {
            for (site, times) in sites.iter().zip(&mut times) {
                let (took, requests) = site.time(query, round).await?;
                times.push(took.as_secs_f64() * 1000.0);
                given = requests;
            }
        }
        let [few, many] = times.map(|mut times| {
            times.sort_by(f64::total_cmp);
            times[ROUNDS / 2]
        });
        println!("| {name} | {few:.1} | {many:.1} | {:.2} | {given} |", many / few);
    }
    table("The auditor's bundle", "Requests | Size, MB | Made in, s | Peak MB | Checked in, s | Peak MB");
    for site in &sites {
        site.bundle().await?;
    }
    Ok(())
}
