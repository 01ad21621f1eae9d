//! Checking a bundle offline.

use std::{
    collections::HashMap,
    io::{BufRead, BufReader, Read, Seek},
};

use anyhow::{Context as _, anyhow, bail};
use aws_lc_rs::digest::{Context, SHA256};
use rustls::pki_types::CertificateDer;
use serde::{Deserialize, Serialize};
use zip::ZipArchive;

use super::{CANNOT_PROVE, CERTIFICATES, CHECKPOINTS, KEYS, MANIFEST, REGISTER, Signed};
use crate::{
    audit::timestamp::Stamp,
    engine::keys::jws::{Jwks, peek},
    model::{
        count,
        evidence::{self, BundleManifest, Certificate, Checkpoint},
        text::clip,
        time::{DAY, MINUTE, Millis, SECOND, parse_rfc3339, rfc3339},
    },
};

const MOST_LINE_BYTES: u64 = 1 << 20;
const MOST_FILE_BYTES: u64 = 64 << 30;
/// All that a ZIP has between one file's content and the next file.
const LONGEST_DATA_DESCRIPTOR: u64 = 24;
const MOST_FAULTS_LISTED: usize = 20;
/// How far an authority's clock may be behind Efface's.
const CLOCK_TOLERANCE: Millis = 5 * MINUTE;

/// What the checker has from elsewhere than the bundle.
pub struct Trust {
    pub keys: Option<Jwks>,
    pub authorities: Option<Vec<CertificateDer<'static>>>,
}

#[derive(Default, Serialize)]
pub struct Timestamps {
    /// Those that match what they stand beside, and if an authority was given, come from it.
    pub valid: u64,
    /// Of those, the ones that were made over a day after the time that is claimed.
    pub late: u64,
    pub missing: u64,
}

#[derive(Serialize)]
pub struct Report {
    pub valid: bool,
    pub manifest: BundleManifest,
    pub checkpoints: u64,
    pub certificate_timestamps: Timestamps,
    pub checkpoint_timestamps: Timestamps,
    /// The first few, of `fault_count`.
    pub faults: Vec<String>,
    pub fault_count: u64,
    pub warnings: Vec<String>,
    pub cannot_prove: [&'static str; CANNOT_PROVE.len()],
}

#[derive(Deserialize)]
struct Line {
    id: String,
    #[serde(rename = "type")]
    kind: String,
    answered_at: String,
}

/// An erasure of the register.
struct Listed {
    /// In whole seconds, until the certificate of that time has been seen.
    awaited: Option<Millis>,
}

struct Checker {
    keys: Jwks,
    authorities: Option<Vec<CertificateDer<'static>>>,
    report: Report,
}

fn small_file(zip: &mut ZipArchive<impl Read + Seek>, name: &str) -> anyhow::Result<String> {
    let mut text = String::new();
    let file = zip.by_name(name).map_err(|_| anyhow!("it has no {name}: it is not a bundle, or not a whole one"))?;
    file.take(MOST_LINE_BYTES).read_to_string(&mut text).with_context(|| format!("cannot read its {name}"))?;
    anyhow::ensure!((text.len() as u64) < MOST_LINE_BYTES, "its {name} is far too long");
    Ok(text)
}

fn hash_of(file: impl Read) -> std::io::Result<String> {
    let (mut file, mut hash) = (BufReader::new(file.take(MOST_FILE_BYTES)), Context::new(&SHA256));
    loop {
        let bytes = file.fill_buf()?;
        if bytes.is_empty() {
            return Ok(hex::encode(hash.finish()));
        }
        hash.update(bytes);
        let length = bytes.len();
        file.consume(length);
    }
}

/// Calls `visit` with each line's number and content. A line that is none of a bundle's has no content.
fn each_line(file: impl Read, mut visit: impl FnMut(u64, Option<Signed>)) -> std::io::Result<()> {
    let (mut file, mut line) = (BufReader::new(file.take(MOST_FILE_BYTES)), Vec::new());
    for number in 1.. {
        line.clear();
        if file.by_ref().take(MOST_LINE_BYTES).read_until(b'\n', &mut line)? == 0 {
            break;
        }
        visit(number, serde_json::from_slice(&line).ok());
    }
    Ok(())
}

impl Checker {
    fn fault(&mut self, fault: String) {
        self.report.fault_count += 1;
        if self.report.faults.len() < MOST_FAULTS_LISTED {
            self.report.faults.push(fault);
        }
    }

    fn check_files(&mut self, zip: &mut ZipArchive<impl Read + Seek>) {
        let files = self.report.manifest.files.clone();
        for (name, hash) in &files {
            match zip.by_name(name).map(hash_of) {
                Ok(Ok(found)) if found == *hash => {}
                Ok(_) => self.fault(format!("{name} is not as it was signed.")),
                Err(_) => self.fault(format!("{name} was left out.")),
            }
        }
        let mut spans = vec![(zip.central_directory_start(), 0)];
        for position in 0..zip.len() {
            let Ok(file) = zip.by_index_raw(position) else { continue };
            let name = String::from_utf8_lossy(file.name_raw()).into_owned();
            spans.push((file.header_start(), file.data_start().unwrap_or(0) + file.compressed_size()));
            if name != MANIFEST && !files.contains_key(&name) {
                self.fault(format!("The file {} was added.", clip(&name, 200)));
            }
        }
        // Of two files with one name this reader sees only one, and another program may take the other.
        spans.sort_unstable();
        let ends = std::iter::once(0).chain(spans.iter().map(|(_, end)| *end));
        if spans.iter().zip(ends).any(|((start, _), end_before)| *start > end_before + LONGEST_DATA_DESCRIPTOR) {
            self.fault("Something was added that is none of its files, such as a second file of the same name.".into());
        }
    }

    /// It reads no more lines than the manifest gives, so that a forged register cannot fill the memory.
    fn read_register(&mut self, file: impl Read) -> HashMap<String, Listed> {
        let requests = self.report.manifest.requests;
        let (mut erasures, mut lines) = (HashMap::new(), 0);
        let mut reader = csv::Reader::from_reader(file.take((requests + 10) * 1000));
        for line in reader.deserialize::<Line>().map_while(Result::ok) {
            lines += 1;
            if line.kind == "delete" {
                erasures.insert(line.id, Listed { awaited: parse_rfc3339(&line.answered_at).ok() });
            }
        }
        if lines != requests {
            self.fault(format!("The register has {}, and should have {requests}.", count(lines, "readable request")));
        }
        erasures
    }

    /// The claims of a line, if its signature is good. Its timestamp is checked and counted too.
    fn open<T: evidence::Signed>(
        &mut self,
        what: &str,
        line: Option<Signed>,
        claimed_at: fn(&T) -> Millis,
        totals: fn(&mut Report) -> &mut Timestamps,
    ) -> Option<T> {
        let opened = line.ok_or("it cannot be read".to_owned()).and_then(|line| {
            self.keys.verify::<T>(&line.jws).map(|claims| (claims, line)).map_err(|error| error.message)
        });
        let (claims, line) = opened.map_err(|why| self.fault(format!("{what} was altered or forged: {why}."))).ok()?;
        let Some(reply) = &line.timestamp else {
            totals(&mut self.report).missing += 1;
            return Some(claims);
        };
        let stamp = Stamp::read(reply, &line.jws).and_then(|stamp| {
            self.authorities.as_ref().map_or(Ok(()), |trusted| stamp.check_authority(trusted))?;
            if stamp.time + CLOCK_TOLERANCE < claimed_at(&claims) {
                return Err(format!("it is of {}, which is before the time that was signed", rfc3339(stamp.time)));
            }
            Ok(stamp)
        });
        match stamp {
            Ok(stamp) => {
                let totals = totals(&mut self.report);
                totals.valid += 1;
                totals.late += u64::from(stamp.time > claimed_at(&claims) + DAY);
            }
            Err(why) => self.fault(format!("{what} has a bad timestamp: {why}.")),
        }
        Some(claims)
    }

    fn check_certificates(&mut self, file: impl Read, mut erasures: HashMap<String, Listed>) -> std::io::Result<()> {
        let mut lines = 0;
        each_line(file, |number, line| {
            lines = number;
            let request = line.as_ref().and_then(|line| peek::<serde_json::Value>(&line.jws, 1));
            let request = request.as_ref().and_then(|claims| claims["request_id"].as_str()).unwrap_or("unknown");
            let what = format!("The certificate on line {number}, of request {},", clip(request, 64));
            let signed_at = |certificate: &Certificate| certificate.completed_at;
            let Some(certificate) = self.open(&what, line, signed_at, |report| &mut report.certificate_timestamps)
            else {
                return;
            };
            match erasures.get_mut(&certificate.request_id).filter(|_| certificate.scope == self.report.manifest.scope)
            {
                Some(listed) => drop(listed.awaited.take_if(|at| *at / SECOND == certificate.completed_at / SECOND)),
                None => self.fault(format!("{what} was added: the register has no such erasure.")),
            }
        })?;
        let mut lacking =
            Vec::from_iter(erasures.into_iter().filter(|(_, listed)| listed.awaited.is_some()).map(|(id, _)| id));
        lacking.sort();
        for id in lacking {
            self.fault(format!("The certificate that answered request {} is missing.", clip(&id, 64)));
        }
        match self.report.manifest.certificates {
            signed if lines < signed => {
                self.fault(format!("{} of {signed} left out.", count(signed - lines, "certificate")))
            }
            signed if lines > signed => {
                self.fault(format!("{} added to the {signed}.", count(lines - signed, "certificate")))
            }
            _ => {}
        }
        Ok(())
    }

    fn check_checkpoints(&mut self, file: impl Read) -> std::io::Result<()> {
        let mut last: Option<Checkpoint> = None;
        each_line(file, |number, line| {
            let (what, made_at) =
                (format!("The checkpoint on line {number}"), |checkpoint: &Checkpoint| checkpoint.made_at);
            let Some(checkpoint) = self.open(&what, line, made_at, |report| &mut report.checkpoint_timestamps) else {
                return;
            };
            self.report.checkpoints += 1;
            let head = &checkpoint.ledger_head;
            if last.as_ref().is_some_and(|last| head.seq <= last.ledger_head.seq && *head != last.ledger_head) {
                let when = rfc3339(checkpoint.made_at);
                self.report
                    .warnings
                    .push(format!("The ledger had gone back by {when}. Ask for the record of that restore."));
            }
            last = Some(checkpoint);
        })
    }

    fn add_warnings(&mut self) {
        let Report { certificate_timestamps: stamps, checkpoint_timestamps, warnings, .. } = &mut self.report;
        if stamps.valid + checkpoint_timestamps.valid > 0 && self.authorities.is_none() {
            warnings.push(
                "Anyone could have made the timestamps. Give their authority's certificate with --tsa-ca-file.".into(),
            );
        }
        if stamps.missing > 0 {
            warnings.push(format!(
                "The time of {} rests on Efface's own clock: it has no timestamp.",
                count(stamps.missing, "certificate")
            ));
        }
        if stamps.late > 0 {
            warnings.push(format!(
                "The timestamp of {} is over a day later than the time that it claims. The authority was down, or it was backdated.",
                count(stamps.late, "certificate")
            ));
        }
    }
}

/// An error means that nothing in the file can be relied on.
pub fn verify(file: impl Read + Seek, trust: Trust) -> anyhow::Result<Report> {
    let mut zip = ZipArchive::new(file).map_err(|_| anyhow!("it is not a ZIP file, or it was cut short"))?;
    let signed = small_file(&mut zip, MANIFEST)?;
    let mut warnings = Vec::new();
    let keys = match trust.keys {
        Some(keys) => keys,
        None => {
            warnings.push("The bundle's own keys were used, and whoever made the file could have made those too. Give the installation's /.well-known/jwks.json with --jwks.".into());
            serde_json::from_str(&small_file(&mut zip, KEYS)?).map_err(|_| anyhow!("its {KEYS} is not a key set"))?
        }
    };
    let manifest: BundleManifest = keys.verify(signed.trim()).context("its manifest is NOT valid")?;
    if manifest.version != 1 {
        bail!("it was made by a newer Efface: check it with that");
    }
    let report = Report {
        valid: false,
        manifest,
        checkpoints: 0,
        certificate_timestamps: Timestamps::default(),
        checkpoint_timestamps: Timestamps::default(),
        faults: vec![],
        fault_count: 0,
        warnings,
        cannot_prove: CANNOT_PROVE,
    };
    let mut checker = Checker { keys, authorities: trust.authorities, report };
    // These find any change at all. What follows says where it is, and checks what the hashes cannot.
    checker.check_files(&mut zip);
    let erasures = zip.by_name(REGISTER).map(|file| checker.read_register(file)).unwrap_or_default();
    if let Ok(file) = zip.by_name(CERTIFICATES)
        && let Err(error) = checker.check_certificates(file, erasures)
    {
        checker.fault(format!("{CERTIFICATES} cannot be read to its end: {error}."));
    }
    if let Ok(file) = zip.by_name(CHECKPOINTS)
        && let Err(error) = checker.check_checkpoints(file)
    {
        checker.fault(format!("{CHECKPOINTS} cannot be read to its end: {error}."));
    }
    checker.add_warnings();
    Ok(Report { valid: checker.report.fault_count == 0, ..checker.report })
}
