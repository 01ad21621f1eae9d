//! `efface rotate`. Each change is one conditional write of the keyring, so it is safe while replicas run.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::Subcommand;

use super::{
    Passed,
    tables::{Tables, read_root_keys},
    terminal::say,
};
use crate::{
    doors::service::KEYRING_RELOAD,
    engine::{Engine, keys::StoredKeyring},
    model::time::{Millis, rfc3339},
    requests::restore::public_keys,
};

#[derive(Subcommand)]
pub enum Command {
    /// Wraps the keyring with another root key, in a file or in KMS. No data is rewritten
    RootKey {
        /// The file of the new key
        #[arg(long, env = "EFFACE_NEW_ROOT_KEY_FILE", value_name = "FILE", required_unless_present = "new_kms_key_id")]
        new_root_key_file: Option<PathBuf>,
        /// The new key in KMS
        #[arg(long, env = "EFFACE_NEW_KMS_KEY_ID", value_name = "ID", conflicts_with = "new_root_key_file")]
        new_kms_key_id: Option<String>,
        #[command(flatten)]
        tables: Tables,
    },
    /// Adds a signing key. Earlier ones stay published, so old certificates still verify
    SigningKey {
        #[command(flatten)]
        tables: Tables,
    },
}

async fn stored(engine: &Engine) -> anyhow::Result<StoredKeyring> {
    engine.store.stored_keyring().await?.context("the keyring has disappeared")
}

async fn replace(engine: &Engine, keyring: &StoredKeyring) -> anyhow::Result<()> {
    ensure!(engine.store.replace_keyring(keyring).await?, "someone else changed the keyring meanwhile: run this again");
    Ok(engine.store.scrub().await?)
}

impl Command {
    pub async fn run(self) -> Passed {
        match self {
            Self::RootKey { new_root_key_file, new_kms_key_id, mut tables } => {
                let engine = tables.engine().await?;
                let root = match new_root_key_file {
                    Some(path) => read_root_keys(&path)?.remove(0),
                    None => tables.kms(&new_kms_key_id.unwrap_or_default()).await?,
                };
                replace(&engine, &engine.keys.rewrapped(&stored(&engine).await?, &root).await?).await?;
                say!("The root key is now {}. Replicas need it at their next start.", root.name());
                say!("Keep the old key for as long as there are backups from before now.");
            }
            Self::SigningKey { mut tables } => {
                let engine = tables.engine().await?;
                let from = engine.now() + 2 * KEYRING_RELOAD.as_millis() as Millis;
                replace(&engine, &engine.keys.with_new_signer(&stored(&engine).await?, from)?).await?;
                engine.reload_keyring().await?;
                if let Err(error) = public_keys::file(&engine).await {
                    tracing::warn!("the controller will have to file the public key beside the receipts: {error}");
                }
                say!("The new key signs from {}, by when every replica publishes it.", rfc3339(from));
            }
        }
        Ok(true)
    }
}
