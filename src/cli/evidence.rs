//! `efface evidence export` and `efface evidence verify`.

use std::{
    fs::File,
    io::BufReader,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow};
use clap::Subcommand;
use reqwest::Method;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde_json::json;

use super::{
    Passed,
    certificate::read_keys,
    client::http::Connection,
    terminal::{Output, plain, read_bytes},
};
use crate::{
    model::{
        count, text,
        time::{Millis, date, end_of, rfc3339, start_of},
    },
    requests::evidence::verify::{Report, Trust, verify},
};

#[derive(Subcommand)]
pub enum Command {
    /// Saves one ZIP with the register, the certificates and the rules of a period. It needs the permission audit
    Export {
        /// The first day of receipt, such as 2026-01-01
        #[arg(long, env = "EFFACE_FROM", value_name = "DATE", value_parser = start_of)]
        from: Millis,
        /// The last day of receipt
        #[arg(long, env = "EFFACE_TO", value_name = "DATE", value_parser = end_of)]
        to: Millis,
        /// Where to save it. The file appears only once it is whole
        #[arg(long, short, env = "EFFACE_FILE")]
        file: PathBuf,
        #[command(flatten)]
        connection: Connection,
        #[command(flatten)]
        output: Output,
    },
    /// Checks a bundle offline, and says what it cannot prove
    Verify {
        file: PathBuf,
        /// The installation's public keys, from /.well-known/jwks.json [default: the bundle's own, with a warning]
        #[arg(long, env = "EFFACE_JWKS", value_name = "FILE")]
        jwks: Option<PathBuf>,
        /// The root certificate of the timestamp authority, in PEM or DER
        #[arg(long, env = "EFFACE_TSA_CA_FILE", value_name = "FILE")]
        tsa_ca_file: Option<PathBuf>,
        #[command(flatten)]
        output: Output,
    },
}

fn read_authorities(file: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let bytes = read_bytes(file)?;
    let certificates = match text::decode(&bytes) {
        Ok(pem) => CertificateDer::pem_slice_iter(pem.as_bytes()).flatten().collect(),
        Err(_) => vec![CertificateDer::from(bytes)],
    };
    let is_usable = |all: &Vec<CertificateDer>| all.iter().any(|root| webpki::anchor_from_trusted_cert(root).is_ok());
    Some(certificates).filter(is_usable).ok_or_else(|| anyhow!("{} holds no certificate", file.display()))
}

impl Command {
    pub async fn run(self) -> Passed {
        match self {
            Self::Export { from, to, file, connection, output } => {
                if from > to {
                    return Err(super::wrong_use("--to is before --from"));
                }
                let api = connection.open()?;
                let exactly = |time| jiff::Timestamp::from_millisecond(time).map(|time| time.to_string());
                let call =
                    api.request(Method::GET, &["evidence"]).query(&[("from", exactly(from)?), ("to", exactly(to)?)]);
                let bytes = api.save(call, Some(&file)).await?;
                let told = || format!("Saved {} to {}.", count(bytes, "byte"), file.display());
                output.print(&json!({ "file": file, "bytes": bytes }), told);
                Ok(true)
            }
            Self::Verify { file, jwks, tsa_ca_file, output } => {
                let keys = jwks.as_deref().map(read_keys).transpose()?;
                let authorities = tsa_ca_file.as_deref().map(read_authorities).transpose()?;
                let bundle = File::open(&file).with_context(|| format!("cannot read {}", file.display()))?;
                let report = verify(BufReader::new(bundle), Trust { keys, authorities });
                let report = report.map_err(|error| anyhow!("{}: {}", file.display(), plain(&format!("{error:#}"))))?;
                report.warnings.iter().for_each(|warning| eprintln!("Warning: {warning}"));
                output.print(&report, || in_words(&report));
                Ok(report.valid)
            }
        }
    }
}

fn in_words(report: &Report) -> String {
    let Report { manifest, faults, fault_count, .. } = report;
    if !report.valid {
        let mut lines = vec![format!("The bundle is NOT valid: it has {}.", count(*fault_count, "fault"))];
        lines.extend(faults.iter().map(|fault| format!("  {}", plain(fault))));
        return lines.join("\n");
    }
    let (certificates, checkpoints) = (report.certificate_timestamps.valid, report.checkpoint_timestamps.valid);
    let facts = [
        ("Scope", plain(&manifest.scope)),
        ("Period", format!("{} to {}", date(manifest.from), date(manifest.to))),
        ("Made", rfc3339(manifest.made_at)),
        ("Requests", manifest.requests.to_string()),
        ("Certificates", format!("{}, of which {certificates} with a timestamp", manifest.certificates)),
        ("Checkpoints", format!("{}, of which {checkpoints} with a timestamp", report.checkpoints)),
    ];
    let mut lines = vec![match report.warnings.len() as u64 {
        0 => "The bundle is valid.".to_owned(),
        warnings => format!("The bundle is valid, with {}.", count(warnings, "warning")),
    }];
    lines.extend(facts.map(|(label, text)| format!("  {label:<13} {text}")));
    lines.push("\nIt cannot prove:".into());
    lines.extend(report.cannot_prove.map(|limit| format!("  - {limit}")));
    lines.join("\n")
}
