//! The root key: a file, or AWS KMS. All that it ever wraps is the key of the keyring.

use anyhow::{Context, anyhow, bail};
use aws_sdk_kms::{error::ProvideErrorMetadata, primitives::Blob};
use bytes::Bytes;

use super::Key;
use crate::model::error::chain;

const FILE_PREFIX: &str = "efface-root-key-v1:";
const REMEDY: &str = "restore the file, or for a new installation make one with `efface keygen`";
const CONTEXT: (&str, &str) = ("efface", "keyring");

#[derive(Clone)]
pub enum Root {
    File(Key),
    Kms { client: aws_sdk_kms::Client, key_id: String },
}

pub fn generate_key_file() -> String {
    let key = String::from(Key::generate());
    format!("# An Efface root key. Back it up: without it, nothing in the tables can be read.\n{FILE_PREFIX}{key}\n")
}

impl Root {
    /// The keys in a root key file. The first is current, and any others are earlier ones.
    pub fn parse_file(text: &str) -> anyhow::Result<Vec<Self>> {
        let lines = text.lines().flat_map(|line| line.split('\r')).map(str::trim);
        let lines = (1..).zip(lines).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
        let keys = lines.map(|(number, line)| {
            let key = line.strip_prefix(FILE_PREFIX).and_then(|key| Key::try_from(key.to_owned()).ok());
            key.map(Self::File).with_context(|| format!("line {number} is not a root key: {REMEDY}"))
        });
        let keys = keys.collect::<anyhow::Result<Vec<_>>>()?;
        if keys.is_empty() {
            bail!("it holds no root key: {REMEDY}");
        }
        Ok(keys)
    }

    pub fn name(&self) -> String {
        match self {
            Self::File(key) => format!("file:{}", key.name()),
            Self::Kms { key_id, .. } => format!("kms:{key_id}"),
        }
    }

    /// Also gives the name of the very key that wrapped it, since an alias can come to mean another.
    pub async fn wrap(&self, key: &Key) -> anyhow::Result<(String, Bytes)> {
        match self {
            Self::File(root) => Ok((self.name(), root.seal(&[CONTEXT.1], key.bytes()))),
            Self::Kms { client, key_id } => {
                let call = client.encrypt().key_id(key_id).encryption_context(CONTEXT.0, CONTEXT.1);
                let reply = call.plaintext(Blob::new(key.bytes())).send().await;
                let reply = reply.map_err(|error| anyhow!("KMS could not encrypt with {key_id}: {}", chain(&error)))?;
                let name = reply.key_id.map_or(self.name(), |arn| format!("kms:{arn}"));
                Ok((name, reply.ciphertext_blob.context("KMS returned no ciphertext")?.into_inner().into()))
            }
        }
    }

    /// None if this is not the key that wrapped it.
    pub async fn unwrap(&self, wrapped_by: &str, wrapped: &[u8]) -> anyhow::Result<Option<Key>> {
        match self {
            Self::File(root) => Ok(root.open_key(&[CONTEXT.1], wrapped).ok()),
            Self::Kms { .. } if !wrapped_by.starts_with("kms:") => Ok(None),
            Self::Kms { client, key_id } => {
                let call = client.decrypt().key_id(key_id).encryption_context(CONTEXT.0, CONTEXT.1);
                match call.ciphertext_blob(Blob::new(wrapped)).send().await {
                    Ok(reply) => Ok(Some(Key::from_slice(reply.plaintext.context("KMS returned no key")?.as_ref())?)),
                    Err(error) if error.code() == Some("IncorrectKeyException") && key_id.contains("alias/") => bail!(
                        "wrong root key: {key_id} now points to another key than the one that these tables were wrapped with ({wrapped_by}): give that key's ARN too, and run `efface rotate root-key --new-kms-key-id {key_id}`"
                    ),
                    Err(error)
                        if matches!(error.code(), Some("IncorrectKeyException" | "InvalidCiphertextException")) =>
                    {
                        Ok(None)
                    }
                    Err(error) => bail!("KMS could not decrypt with {key_id}: {}", chain(&error)),
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_file_reads_the_same_with_any_line_ending() {
        let file = generate_key_file();
        let names = ["\n", "\r\n", "\r"].map(|end| Root::parse_file(&file.replace('\n', end)).unwrap()[0].name());
        assert_eq!([&names[1], &names[2]], [&names[0]; 2]);
    }
}
