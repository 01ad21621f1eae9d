//! The API keys file. It holds hashes of tokens, and never a token.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
    sync::Mutex,
};

use anyhow::{Context, anyhow, bail};
use serde::Deserialize;
use serde_json::Value;

use super::{Grant, Principal};
use crate::{
    engine::lock,
    model::{
        caller::Permission,
        evidence::event::sha256,
        person::names::{check_label, check_scope},
        text,
    },
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    name: String,
    sha256: String,
    scope: String,
    permissions: BTreeSet<Permission>,
    purposes: Option<BTreeSet<String>>,
}

#[derive(Default)]
pub struct ApiKeys {
    path: Option<PathBuf>,
    /// By the hash of their token.
    listed: Mutex<BTreeMap<String, Principal>>,
    own: Option<(String, Principal)>,
}

fn principal(
    name: &str,
    scope: &str,
    permissions: BTreeSet<Permission>,
    purposes: Option<BTreeSet<String>>,
) -> Principal {
    Principal {
        scope: scope.into(),
        actor: format!("key:{name}"),
        grant: Grant::Listed { permissions, purposes },
        lacks_mfa: false,
    }
}

fn parse(bytes: &[u8]) -> anyhow::Result<BTreeMap<String, Principal>> {
    let documents = text::decode(bytes).and_then(|text| text::documents(&text)).map_err(|error| anyhow!(error))?;
    let mut keys = BTreeMap::new();
    for document in documents {
        let Value::Array(entries) = document else { bail!("it must be a list, with each key starting `- name:`") };
        for entry in entries {
            let place = format!("key {}", keys.len() + 1);
            let Entry { name, sha256, scope, permissions, purposes } =
                text::typed(&place, &entry).map_err(|error| anyhow!(error))?;
            check_label("name", &name).and_then(|()| check_scope(&scope)).context(place.clone())?;
            purposes
                .iter()
                .flatten()
                .try_for_each(|purpose| check_label("a purpose", purpose))
                .context(place.clone())?;
            if sha256.len() != 64 || !sha256.bytes().all(|b| b.is_ascii_hexdigit()) {
                bail!(
                    "{place}: sha256 must be the token's hash in 64 hex digits, as `printf %s TOKEN | sha256sum` prints it"
                );
            }
            if keys.insert(sha256.to_ascii_lowercase(), principal(&name, &scope, permissions, purposes)).is_some() {
                bail!("{place} has the same sha256 as an earlier key: give each its own token");
            }
        }
    }
    Ok(keys)
}

impl ApiKeys {
    pub fn from_file(path: Option<&Path>) -> anyhow::Result<Self> {
        let keys = Self { path: path.map(Path::to_owned), ..Self::default() };
        keys.reload()?;
        Ok(keys)
    }

    /// Adds a key with every permission in the scope `default`.
    pub fn with_own(self, name: &str, token: &str) -> Self {
        Self { own: Some((sha256(token.as_bytes()), principal(name, "default", Permission::ALL.into(), None))), ..self }
    }

    /// After a failure, the keys stay as they were.
    pub fn reload(&self) -> anyhow::Result<()> {
        if let Some(path) = &self.path {
            let keys = std::fs::read(path).map_err(anyhow::Error::from).and_then(|bytes| parse(&bytes));
            *lock(&self.listed) = keys.with_context(|| format!("the API keys file {}", path.display()))?;
        }
        Ok(())
    }

    pub(super) fn find(&self, token: &str) -> Option<Principal> {
        let hash = sha256(token.as_bytes());
        let own = self.own.as_ref().filter(|(own, _)| *own == hash).map(|(_, principal)| principal.clone());
        own.or_else(|| lock(&self.listed).get(&hash).cloned())
    }
}
