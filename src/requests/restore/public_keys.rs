//! The public signing keys, beside the receipts. A restore to before a rotation loses the new key, and what it signed
//! still has to verify.

use serde::{Deserialize, Serialize};

use crate::{
    engine::{Engine, keys::jws::Jwk},
    model::error::{Error, Result, to_json},
};

pub(super) const PREFIX: &str = "signing-key.";

/// A JWK set of one key, so that it serves `efface certificate verify --jwks` too.
#[derive(Serialize, Deserialize)]
struct FiledKey {
    keys: [Jwk; 1],
    /// So that being able to write a file is not enough to have a receipt obeyed.
    mac: String,
}

fn start_of_names(engine: &Engine) -> String {
    format!("{PREFIX}{}.", engine.keys.mac().name())
}

pub async fn file(engine: &Engine) -> Result<()> {
    for key in engine.keys.jwks().keys {
        let name = format!("{}{}.json", start_of_names(engine), key.kid);
        let mac = hex::encode(engine.keys.mac().mac(&[b"public key", to_json(&key).as_bytes()]));
        let text = to_json(&FiledKey { keys: [key], mac });
        if engine.settings.receipts.get(&name).await?.as_ref() != Some(&text) {
            engine.settings.receipts.put(&name, &text).await?;
        }
    }
    Ok(())
}

/// Adds to the keyring the filed keys that it lacks. A damaged one is left out, and what it signed then fails.
pub(super) async fn adopt(engine: &Engine, file_names: &[String]) -> Result<()> {
    let is_genuine = |FiledKey { keys: [key], mac }: &FiledKey| {
        let mac = hex::decode(mac).unwrap_or_default();
        engine.keys.mac().mac_matches(&[b"public key", to_json(key).as_bytes()], &mac)
    };
    let mut keys = Vec::new();
    for name in file_names.iter().filter(|name| name.starts_with(&start_of_names(engine))) {
        let text = engine.settings.receipts.get(name).await?.unwrap_or_default();
        keys.extend(serde_json::from_str(&text).ok().filter(is_genuine).into_iter().flat_map(|filed| filed.keys));
    }
    loop {
        let stored = engine.store.stored_keyring().await?.ok_or_else(|| Error::internal("the keyring has gone"))?;
        let known = engine.keys.reload(&stored)?;
        keys.retain(|key| !known.has(&key.kid));
        if keys.is_empty() {
            return Ok(());
        }
        engine.store.replace_keyring(&engine.keys.with_public_keys(&stored, &keys)?).await?;
    }
}
