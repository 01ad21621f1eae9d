//! The installation's secrets, and everything that is derived from them.

use std::sync::{PoisonError, RwLock};

use anyhow::bail;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{
    Key, Root,
    jws::{Jwk, Jwks, Signer},
};
use crate::model::{
    error::{Error, Result, to_json},
    evidence::{Signed, event::Sealed},
    person::{
        names::SubjectRef,
        subject::{Generation, Profile},
    },
    time::Millis,
};

/// As stored. The root key wraps only `envelope`, so rotating it leaves running replicas able to reload.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StoredKeyring {
    pub version: u64,
    pub wrapped_by: String,
    pub envelope: Bytes,
    pub secrets: Bytes,
}

#[derive(Clone, Serialize, Deserialize)]
struct Secrets {
    pseudonym: Key,
    wrapping: Key,
    mac: Key,
    /// Each signing key, with the time from which it signs. None is ever removed.
    signing: Vec<(Millis, Key)>,
    /// The public halves of signing keys that a restore has lost.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    lost: Vec<Jwk>,
}

pub struct Keyring {
    envelope: Key,
    secrets: Secrets,
    signers: RwLock<Vec<(Millis, Signer)>>,
    /// Every key that this replica has seen, whatever has become of the store since.
    public: RwLock<Jwks>,
}

impl StoredKeyring {
    pub async fn generate(root: &Root) -> anyhow::Result<Self> {
        let [envelope, pseudonym, wrapping, mac, signing] = std::array::from_fn(|_| Key::generate());
        let secrets = Secrets { pseudonym, wrapping, mac, signing: vec![(0, signing)], lost: vec![] }.seal(&envelope);
        let (wrapped_by, envelope) = root.wrap(&envelope).await?;
        Ok(Self { version: 1, wrapped_by, envelope, secrets })
    }

    pub async fn open(&self, roots: &[Root]) -> anyhow::Result<Keyring> {
        let mut trouble = None;
        for root in roots {
            match root.unwrap(&self.wrapped_by, &self.envelope).await {
                Ok(Some(envelope)) => {
                    let secrets = Secrets::open(&envelope, self)?;
                    let keyring = Keyring { signers: RwLock::default(), public: RwLock::default(), envelope, secrets };
                    keyring.reload(self)?;
                    return Ok(keyring);
                }
                Ok(None) => {}
                Err(error) => trouble = Some(error),
            }
        }
        if let Some(error) = trouble {
            return Err(error);
        }
        let given = roots.iter().map(Root::name).collect::<Vec<_>>().join(", ");
        bail!(
            "wrong root key: these tables need {} and were given {given}; give the key that they were created or last rotated with, which after a restore may be an earlier one",
            self.wrapped_by
        )
    }
}

impl Secrets {
    fn seal(&self, envelope: &Key) -> Bytes {
        envelope.seal(&["secrets"], Zeroizing::new(to_json(self)).as_bytes())
    }

    fn open(envelope: &Key, stored: &StoredKeyring) -> Result<Self> {
        envelope.open_json(&["secrets"], &stored.secrets)
    }

    fn signers(&self) -> Vec<(Millis, Signer)> {
        self.signing.iter().map(|(from, seed)| (*from, Signer::new(seed))).collect()
    }
}

impl Keyring {
    pub async fn rewrapped(&self, stored: &StoredKeyring, root: &Root) -> anyhow::Result<StoredKeyring> {
        let (wrapped_by, envelope) = root.wrap(&self.envelope).await?;
        // A KMS key that may encrypt and not decrypt would lock everyone out.
        if root.unwrap(&root.name(), &envelope).await?.is_none() {
            bail!("{} cannot open what it wrapped", root.name());
        }
        Ok(StoredKeyring { version: stored.version + 1, wrapped_by, envelope, ..stored.clone() })
    }

    pub fn with_new_signer(&self, stored: &StoredKeyring, from: Millis) -> Result<StoredKeyring> {
        let mut secrets = Secrets::open(&self.envelope, stored)?;
        secrets.signing.push((from, Key::generate()));
        Ok(StoredKeyring { version: stored.version + 1, secrets: secrets.seal(&self.envelope), ..stored.clone() })
    }

    pub fn with_public_keys(&self, stored: &StoredKeyring, keys: &[Jwk]) -> Result<StoredKeyring> {
        let mut secrets = Secrets::open(&self.envelope, stored)?;
        secrets.lost.extend_from_slice(keys);
        Ok(StoredKeyring { version: stored.version + 1, secrets: secrets.seal(&self.envelope), ..stored.clone() })
    }

    /// Signs with the stored keys from now on, and gives all that are stored.
    pub fn reload(&self, stored: &StoredKeyring) -> Result<Jwks> {
        let secrets = Secrets::open(&self.envelope, stored)?;
        let signers = secrets.signers();
        let keys = Vec::from_iter(signers.iter().map(|(_, signer)| signer.jwk.clone()).chain(secrets.lost));
        let mut public = self.public.write().unwrap_or_else(PoisonError::into_inner);
        for key in &keys {
            if !public.has(&key.kid) {
                public.keys.push(key.clone());
            }
        }
        *self.signers.write().unwrap_or_else(PoisonError::into_inner) = signers;
        Ok(Jwks { keys })
    }

    pub fn sign<T: Signed>(&self, claims: &T, now: Millis) -> String {
        let signers = self.signers.read().unwrap_or_else(PoisonError::into_inner);
        signers.iter().rfind(|(from, _)| *from <= now).unwrap_or(&signers[0]).1.sign(claims)
    }

    pub fn jwks(&self) -> Jwks {
        self.public.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn mac(&self) -> &Key {
        &self.secrets.mac
    }

    pub fn subject_ref(&self, scope: &str, subject_id: &str) -> SubjectRef {
        self.tagged(scope, self.secrets.pseudonym.hash(&["subject", scope, subject_id]))
    }

    /// The last four bytes of a ref are a MAC of the rest and of its scope.
    fn tagged(&self, scope: &str, mut bytes: [u8; 16]) -> SubjectRef {
        let tag: [u8; 4] = self.secrets.pseudonym.hash(&[b"ref", scope.as_bytes(), &bytes[..12]]);
        bytes[12..].copy_from_slice(&tag);
        SubjectRef::from_bytes(bytes)
    }

    /// A ref of this scope that nobody has. No subject id holds a newline.
    pub fn nobodys_ref(&self, scope: &str, name: &str) -> SubjectRef {
        self.subject_ref(scope, &format!("\n{name}"))
    }

    /// Every ref that a user gives goes through here. One that is mistyped, or another scope's, becomes nobody's.
    pub fn own_ref(&self, scope: &str, given: &SubjectRef) -> SubjectRef {
        let own = self.tagged(scope, given.to_bytes());
        if own == *given { own } else { self.nobodys_ref(scope, given.as_str()) }
    }

    /// Names the scope's own trail.
    pub fn scope_ref(&self, scope: &str) -> SubjectRef {
        SubjectRef::from_bytes(self.secrets.pseudonym.hash(&["scope", scope]))
    }

    /// `text` is one of the spellings of an identifier's normal form.
    pub fn lookup_hash(&self, scope: &str, kind: &str, text: &str) -> String {
        self.pseudonym(&["identifier", scope, kind, text])
    }

    /// A keyed hash, as 32 hex digits. The first part says what it is for.
    pub fn pseudonym(&self, parts: &[&str]) -> String {
        hex::encode(self.secrets.pseudonym.hash::<16>(parts))
    }

    /// A key that lasts as long as the installation. The first part says what it is for.
    pub fn derived(&self, parts: &[&str]) -> Key {
        self.secrets.wrapping.derive(parts)
    }

    pub fn of<'a>(&self, scope: &'a str, subject: &'a SubjectRef, generation: &'a Generation) -> GenerationKeys<'a> {
        GenerationKeys { wrapping: self.derived(&["generation", scope, subject.as_str(), &generation.id]), generation }
    }
}

/// The keys of one generation. They are wrapped under a key derived from its scope, ref and id, which binds them and
/// all that they seal to it.
pub struct GenerationKeys<'a> {
    wrapping: Key,
    generation: &'a Generation,
}

impl GenerationKeys<'_> {
    pub fn new_trail_key(&self) -> Bytes {
        self.wrapping.seal(&["trail"], Key::generate().bytes())
    }

    pub fn new_data_key(&self, purpose: &str) -> Bytes {
        self.wrapping.seal(&["data", purpose], Key::generate().bytes())
    }

    pub fn data_key(&self, purpose: &str) -> Result<Key> {
        let wrapped = self.generation.keys.get(purpose);
        let wrapped = wrapped.ok_or_else(|| Error::internal("a record has no key: run `efface doctor`"))?;
        self.wrapping.open_key(&["data", purpose], wrapped)
    }

    /// None once it has been destroyed.
    pub fn trail_key(&self) -> Result<Option<TrailKey>> {
        let Some(wrapped) = &self.generation.trail_key else { return Ok(None) };
        Ok(Some(TrailKey { key: self.wrapping.open_key(&["trail"], wrapped)?, generation: self.generation.id.clone() }))
    }

    pub fn profile(&self) -> Result<Option<Profile>> {
        let sealed = self.trail_key()?.zip(self.generation.profile.as_ref());
        sealed.map(|(trail, sealed)| trail.key.open_json(&["profile"], sealed)).transpose()
    }
}

#[derive(Clone)]
pub struct TrailKey {
    key: Key,
    generation: String,
}

// Ids and record keys hold no control characters, so a newline can separate them.
impl TrailKey {
    pub fn seal_profile(&self, profile: &Profile) -> Bytes {
        self.key.seal(&["profile"], to_json(profile).as_bytes())
    }

    pub fn seal_names(&self, subject_id: &str, item_key: Option<&str>) -> Sealed {
        let names: Vec<&str> = std::iter::once(subject_id).chain(item_key).collect();
        Sealed::new(&self.generation, &self.seal_lines("event", &names), item_key.is_some())
    }

    /// The subject id, and the record key if there is one.
    pub fn open_names(&self, sealed: &Sealed) -> Result<(String, Option<String>)> {
        let mut names = self.open_lines("event", &sealed.ciphertext())?.into_iter();
        Ok((names.next().unwrap_or_default(), names.next()))
    }

    pub fn seal_lines(&self, context: &str, lines: &[impl std::borrow::Borrow<str>]) -> Bytes {
        self.key.seal(&[context], lines.join("\n").as_bytes())
    }

    pub fn open_lines(&self, context: &str, sealed: &[u8]) -> Result<Vec<String>> {
        Ok(String::from_utf8_lossy(&self.key.open(&[context], sealed)?).split('\n').map(str::to_owned).collect())
    }
}
