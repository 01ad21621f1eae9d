//! Writing a bundle. It is streamed, and only its register is held in memory, at about 200 bytes a request.

use std::{collections::BTreeMap, io::Write, sync::Arc};

use askama::Template;
use aws_lc_rs::digest::{Context, SHA256};
use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use serde_json::json;
use tokio::sync::Semaphore;
use zip::{
    ZipWriter,
    write::{SimpleFileOptions, StreamWriter},
};

use super::{CERTIFICATES, CHECKPOINTS, KEYS, MANIFEST, REGISTER, RULES, SUMMARY, Signed, rules};
use crate::{
    audit::{checkpoints, rounds},
    engine::{Engine, Op, jobs::Aborting},
    model::{
        caller::Caller,
        error::{Error, Result, to_json},
        evidence::{BundleManifest, action::Action},
        request::{
            RequestKind,
            register::{Filter, StateFilter},
        },
        rules::Rules,
        time::{Millis, date, long_date},
    },
    requests::{
        Found,
        export::outlet::{Buffer, CHUNK_BYTES, Outlet},
        register::{self, months::Totals, spreadsheet},
    },
    stored::register::ensure_listed,
};

static AT_ONCE: Semaphore = Semaphore::const_new(2);

fn unwritable(error: impl std::fmt::Display) -> Error {
    Error::internal(format!("cannot write a bundle: {error}"))
}

/// A ZIP that notes the hash of each file.
struct Archive<'a> {
    zip: ZipWriter<StreamWriter<Buffer>>,
    outlet: &'a Outlet,
    hashes: Vec<(&'static str, Context)>,
}

impl Archive<'_> {
    fn start(&mut self, name: &'static str) -> Result<()> {
        self.hashes.push((name, Context::new(&SHA256)));
        self.zip.start_file(name, SimpleFileOptions::default().large_file(true)).map_err(unwritable)
    }

    async fn write(&mut self, bytes: &[u8]) -> Result<()> {
        for piece in bytes.chunks(CHUNK_BYTES) {
            self.hashes.last_mut().into_iter().for_each(|(_, hash)| hash.update(piece));
            self.zip.write_all(piece).map_err(unwritable)?;
            self.outlet.send(CHUNK_BYTES).await?;
        }
        Ok(())
    }

    async fn add(&mut self, name: &'static str, bytes: &[u8]) -> Result<()> {
        self.start(name)?;
        self.write(bytes).await
    }

    async fn write_line(&mut self, jws: &str, timestamp: &Option<String>) -> Result<()> {
        self.write((to_json(&Signed { jws: jws.into(), timestamp: timestamp.clone() }) + "\n").as_bytes()).await
    }
}

#[derive(Default)]
struct Tally {
    totals: BTreeMap<RequestKind, Totals>,
    outcomes: BTreeMap<String, u64>,
    late_extensions: u64,
    certificates: u64,
    timestamped: u64,
}

#[derive(Template)]
#[template(path = "bundle.html")]
struct Summary<'a> {
    organisation: Option<&'a str>,
    manifest: &'a BundleManifest,
    tally: &'a Tally,
    rules: Arc<Rules>,
    changes: &'a [serde_json::Value],
    checkpoints: usize,
    verified: Option<(Millis, usize)>,
}

fn day(time: impl std::borrow::Borrow<Millis>) -> String {
    long_date(*time.borrow())
}

/// Writes the certificates, and gives the register. They come from one reading, so that they cannot disagree.
async fn write_certificates(
    engine: &Engine,
    manifest: &BundleManifest,
    archive: &mut Archive<'_>,
) -> Result<(Vec<u8>, Tally)> {
    let period = Filter {
        received_from: Some(manifest.from),
        received_to: Some(manifest.to),
        ..Filter::in_state(StateFilter::All)
    };
    let mut requests = register::all(engine, &manifest.scope, period).await?;
    let (mut register, mut tally) = (spreadsheet::heading(), Tally::default());
    archive.start(CERTIFICATES)?;
    while let Some(request) = requests.try_next().await? {
        let entry = request.entry();
        register.extend(spreadsheet::line(&request, manifest.made_at));
        tally.totals.entry(entry.kind).or_default().add(&entry, manifest.made_at);
        tally.late_extensions += u64::from(request.extension().is_some_and(|made| made.is_late(entry.received_at)));
        if let Some(outcome) = Some(spreadsheet::outcome(&request)).filter(|outcome| !outcome.is_empty()) {
            let outcome =
                if request.purposes().is_empty() { outcome } else { format!("{outcome} (some purposes only)") };
            *tally.outcomes.entry(outcome).or_default() += 1;
        }
        let Found::Erasure(erasure) = request else { continue };
        for evidence in Vec::from_iter(erasure.certificates()) {
            archive.write_line(&evidence.certificate, &evidence.timestamp).await?;
            tally.certificates += 1;
            tally.timestamped += u64::from(evidence.timestamp.is_some());
        }
    }
    Ok((register, tally))
}

async fn write(engine: &Engine, mut manifest: BundleManifest, outlet: &Outlet) -> Result<()> {
    let mut archive = Archive { zip: ZipWriter::new_stream(outlet.buffer.clone()), outlet, hashes: vec![] };
    let (scope, now) = (manifest.scope.clone(), manifest.made_at);
    let (register, tally) = write_certificates(engine, &manifest, &mut archive).await?;
    archive.add(REGISTER, &register).await?;
    drop(register);
    manifest.requests = tally.totals.values().map(Totals::all).sum();
    manifest.certificates = tally.certificates;

    let (in_force, history) =
        (engine.current_rules(&scope).await?, rules::history(engine, &scope, manifest.from).await?);
    archive.add(RULES, format!("{:#}\n", rules::document(&in_force, &history, now)).as_bytes()).await?;
    let mut checkpoints = checkpoints::between(engine, manifest.from.min(now), now).await?;
    checkpoints.extend(checkpoints::of_now(engine).await?);
    archive.start(CHECKPOINTS)?;
    for checkpoint in &checkpoints {
        archive.write_line(&checkpoint.jws, &checkpoint.timestamp).await?;
    }
    // A certificate may have been signed with a key that this replica has not seen yet.
    engine.reload_keyring().await?;
    archive.add(KEYS, format!("{:#}\n", json!(engine.keys.jwks())).as_bytes()).await?;
    let summary = Summary {
        organisation: engine.settings.sender.organisation.as_deref(),
        manifest: &manifest,
        tally: &tally,
        rules: in_force,
        changes: &history.changes,
        checkpoints: checkpoints.len(),
        verified: rounds::last_result(engine, &scope).await?,
    };
    let summary = summary.render().map_err(unwritable)?;
    archive.add(SUMMARY, summary.as_bytes()).await?;

    manifest.files = archive.hashes.drain(..).map(|(name, hash)| (name.into(), hex::encode(hash.finish()))).collect();
    archive.add(MANIFEST, engine.keys.sign(&manifest, now).as_bytes()).await?;
    archive.zip.finish().map_err(unwritable)?;
    outlet.send(1).await
}

pub fn file_name(from: Millis, to: Millis) -> String {
    format!("evidence-{}-to-{}.zip", date(from), date(to))
}

/// Of the requests that were received in this period. After a failure the stream ends in an error, with no manifest.
pub async fn bundle(
    engine: &Engine,
    caller: &Caller,
    from: Millis,
    to: Millis,
) -> Result<impl Stream<Item = Result<Bytes>> + use<>> {
    if from > to {
        return Err(Error::invalid("the period ends before it starts"));
    }
    if caller.purposes.is_some() {
        return Err(
            crate::model::error::Code::Forbidden.because("a bundle covers every purpose, and this credential does not")
        );
    }
    let place = AT_ONCE.try_acquire().map_err(|_| Error::unavailable("two bundles are being made already"))?;
    ensure_listed(engine, &caller.scope).await?;
    let op = Op::on(caller, &engine.keys.scope_ref(&caller.scope));
    let period = json!({ "from": from, "to": to });
    engine
        .commit(op, period, |tx, period| Box::pin(async { tx.done(Action::EvidenceExported, period.clone()) }))
        .await?;

    let (scope, made_at, files) = (caller.scope.clone(), engine.now(), BTreeMap::new());
    let manifest = BundleManifest { version: 1, scope, from, to, made_at, requests: 0, certificates: 0, files };
    let (engine, (outlet, chunks)) = (engine.clone(), Outlet::new());
    let writer = Aborting(tokio::spawn(async move {
        let written = write(&engine, manifest, &outlet).await;
        drop(place);
        if let Err(error) = written {
            tracing::warn!(%error, "a bundle failed midway");
            outlet.fail(error).await;
        }
    }));
    Ok(futures::stream::unfold((chunks, writer), async |(mut chunks, writer)| {
        Some((chunks.recv().await?, (chunks, writer)))
    }))
}
