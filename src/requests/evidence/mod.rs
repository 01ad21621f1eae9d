//! The auditor's bundle: one ZIP for a period, which names nobody, and which can be checked offline.
//!
//! Its manifest is signed, and has the hash of every other file. `docs/evidence.md` describes them.

pub mod make;
mod rules;
pub mod verify;

use serde::{Deserialize, Serialize};

const MANIFEST: &str = "manifest.jws";
const REGISTER: &str = "register.csv";
const CERTIFICATES: &str = "certificates.jsonl";
const CHECKPOINTS: &str = "checkpoints.jsonl";
const RULES: &str = "rules.json";
const KEYS: &str = "jwks.json";
const SUMMARY: &str = "summary.html";

/// The summary and the check both say this.
pub const CANNOT_PROVE: [&str; 6] = [
    "That every request was entered. One that never reached Efface is not here, and the date of receipt is as staff gave it.",
    "That the holder of the signing key, or of the tables, left nothing out when the bundle was made. Compare it with certificates that people were given, and with the receipts.",
    "That a certificate without a timestamp was signed when it says. A timestamp shows only that it existed by then.",
    "That nothing of a person remains. A certificate says what Efface did and saw in the stores that were declared to it, and what staff attested.",
    "That a letter or an export reached the person. An access request counts as answered once it was downloaded whole, or closed by hand.",
    "That the trails are intact. The checkpoints fix the ledger's head, but the ledger and the trails are checked where they are stored, by the command efface audit verify.",
];

/// A line of `certificates.jsonl` or `checkpoints.jsonl`.
#[derive(Serialize, Deserialize)]
struct Signed {
    jws: String,
    /// An RFC 3161 reply for the JWS, in base64.
    timestamp: Option<String>,
}
