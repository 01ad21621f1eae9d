//! Ciphers and signatures. A root key wraps the keyring, the keyring wraps each subject's keys, and those seal data.

mod cipher;
pub mod jws;
mod keyring;
mod root;

pub use cipher::{Key, hmac_sha256, random, random_id, ulid};
pub use keyring::{GenerationKeys, Keyring, StoredKeyring, TrailKey};
pub use root::{Root, generate_key_file};
