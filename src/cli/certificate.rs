//! `efface certificate verify`.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use clap::Subcommand;

use super::{
    Passed,
    terminal::{Output, plain, read_text},
};
use crate::{
    engine::keys::jws::{self, Jwks},
    model::{evidence::Certificate, time::rfc3339, words},
    stored,
};

#[derive(Subcommand)]
pub enum Command {
    /// Checks the signature, and prints what is certified
    Verify {
        /// The JWS, or a saved reply or resource that holds it. `-` is standard input
        file: PathBuf,
        /// The installation's public keys, from /.well-known/jwks.json
        #[arg(long, env = "EFFACE_JWKS", value_name = "FILE")]
        jwks: PathBuf,
        #[command(flatten)]
        output: Output,
    },
}

pub fn read_keys(file: &Path) -> anyhow::Result<Jwks> {
    serde_json::from_str(&read_text(file)?)
        .map_err(|_| anyhow!("{} is not a key set: save /.well-known/jwks.json", file.display()))
}

impl Command {
    pub fn run(self) -> Passed {
        let Self::Verify { file, jwks, output } = self;
        let keys = read_keys(&jwks)?;
        let text = read_text(&file)?;
        // Mail programs and printers break long lines.
        let joined: String = text.split_whitespace().collect();
        let bare = joined.starts_with("eyJ") && joined.matches('.').count() == 2;
        let (mut certificates, mut as_signed) = (Vec::new(), Vec::new());
        for jws in jws::find_in::<Certificate>(if bare { &joined } else { &text }) {
            let certificate =
                keys.verify::<Certificate>(jws).with_context(|| format!("{} is NOT valid", file.display()))?;
            certificates.push(in_words(&certificate));
            // Reading an earlier release's certificate adds to it, and only what was signed may be shown as its claims.
            as_signed.extend(jws::peek::<serde_json::Value>(jws, 1));
        }
        match as_signed.as_slice() {
            [] => bail!("{} holds no certificate: give the JWS from evidence.certificate", file.display()),
            [one] => output.print(one, || certificates.concat()),
            all => output.print(&all, || certificates.join("\n\n")),
        }
        Ok(true)
    }
}

fn in_words(certificate: &Certificate) -> String {
    let Certificate { request_id, scope, subject_ref, mode, outcome, audit_head, .. } = certificate;
    let stage = if certificate.is_final { "final" } else { "a final certificate follows" };
    let mut lines = vec![
        ("Request", format!("{request_id}, in scope {scope}")),
        ("Subject ref", subject_ref.to_string()),
        ("Outcome", format!("{outcome:?} ({mode:?}; {stage})")),
        ("Completed", rfc3339(certificate.completed_at)),
    ];
    lines.push(("Result", words::certificate::result(certificate)));
    lines.extend(words::certificate::items(certificate));
    if !certificate.keyed_hashes.is_empty() {
        let label = if certificate.purposes.is_empty() { "Pseudonyms" } else { "Names" };
        lines.push((label, certificate.keyed_hashes.clone()));
    }
    lines.push(("Trail head", format!("event {}, {}", audit_head.seq, audit_head.hash)));
    let backups =
        certificate.backups_unreadable_at.map(|at| format!("point-in-time backups unreadable from {}", rfc3339(at)));
    let unknown = match stored::shares_a_key(certificate) {
        true => words::certificate::SHARED_KEY,
        false => "the backup window is unknown",
    };
    lines.push(("Backups", backups.unwrap_or(unknown.into())));
    if stored::had_old_tables(certificate) {
        lines.push(("Backups", words::certificate::OLD_TABLES.into()));
    }
    let lines = lines.iter().map(|(label, text)| format!("\n  {label:<12} {}", plain(text)));
    format!("The certificate is valid.{}", lines.collect::<String>())
}
