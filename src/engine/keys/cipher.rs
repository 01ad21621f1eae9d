//! AES-256-GCM and HMAC-SHA-256 under a 32-byte key.
//!
//! A ciphertext is a format byte, the key's four-byte name, a random nonce, the encrypted bytes and the tag.

use aws_lc_rs::{
    aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey},
    constant_time::verify_slices_are_equal,
    hmac,
};
use base64::{Engine as _, prelude::BASE64_URL_SAFE_NO_PAD};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use ulid::Ulid;
use zeroize::Zeroizing;

use crate::model::{
    error::{Error, Result},
    time::Millis,
};

const FORMAT: u8 = 1;
const HEADER_LEN: usize = 5;

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    // A simulation's seed has to fix its ids, since they decide the order of rows.
    #[cfg(test)]
    fastrand::fill(&mut bytes);
    #[cfg(not(test))]
    aws_lc_rs::rand::fill(&mut bytes).expect("the system has a source of randomness");
    bytes
}

pub fn random_id() -> String {
    hex::encode(random::<8>())
}

/// The top random bit is clear, so that counting on from it cannot overflow.
pub fn ulid(now: Millis) -> Ulid {
    Ulid::from_parts(now.unsigned_abs(), u128::from_le_bytes(random()) >> 49)
}

pub fn hmac_sha256(key: &[u8], message: &[u8]) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), message)
}

/// Each part behind its length, so that no two lists give the same bytes.
fn frame(parts: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(256);
    for part in parts.iter().map(AsRef::as_ref) {
        bytes.extend((part.len() as u64).to_be_bytes());
        bytes.extend(part);
    }
    bytes
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Key {
    secret: Zeroizing<[u8; 32]>,
    name: [u8; 4],
}

impl Key {
    pub fn generate() -> Self {
        Self::new(random())
    }

    fn new(secret: [u8; 32]) -> Self {
        let mut name = [0; 4];
        name.copy_from_slice(&hmac_sha256(&secret, b"key name").as_ref()[..4]);
        Self { secret: Zeroizing::new(secret), name }
    }

    pub fn from_slice(bytes: &[u8]) -> Result<Self> {
        bytes.try_into().map(Self::new).map_err(|_| Error::internal("a key is 32 bytes"))
    }

    pub fn bytes(&self) -> &[u8] {
        self.secret.as_slice()
    }

    pub fn name(&self) -> String {
        hex::encode(self.name)
    }

    pub fn hash<const N: usize>(&self, parts: &[impl AsRef<[u8]>]) -> [u8; N] {
        let mut hash = [0; N];
        hash.copy_from_slice(&hmac_sha256(self.bytes(), &frame(parts)).as_ref()[..N]);
        hash
    }

    pub fn derive(&self, parts: &[&str]) -> Self {
        Self::new(self.hash(parts))
    }

    /// The key's name, and then the HMAC.
    pub fn mac(&self, parts: &[&[u8]]) -> Bytes {
        [self.name.as_slice(), &self.hash::<32>(parts)].concat().into()
    }

    pub fn mac_matches(&self, parts: &[&[u8]], mac: &[u8]) -> bool {
        verify_slices_are_equal(&self.mac(parts), mac).is_ok()
    }

    fn cipher(&self) -> LessSafeKey {
        LessSafeKey::new(UnboundKey::new(&AES_256_GCM, self.bytes()).expect("the key is 32 bytes"))
    }

    /// The ciphertext opens only with the same `context`.
    pub fn seal(&self, context: &[&str], plain: &[u8]) -> Bytes {
        let nonce = random::<NONCE_LEN>();
        let mut sealed = [&[FORMAT], self.name.as_slice(), &nonce, plain].concat();
        let body = &mut sealed[HEADER_LEN + NONCE_LEN..];
        let tag = self.cipher().seal_in_place_separate_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::from(frame(context)),
            body,
        );
        sealed.extend(tag.expect("a row is far below the cipher's limit").as_ref());
        sealed.into()
    }

    pub fn open(&self, context: &[&str], sealed: &[u8]) -> Result<Vec<u8>> {
        let open = || {
            let rest = sealed.strip_prefix(&[FORMAT])?.strip_prefix(&self.name)?;
            let (nonce, body) = rest.split_first_chunk::<NONCE_LEN>()?;
            let (nonce, mut body) = (Nonce::assume_unique_for_key(*nonce), body.to_vec());
            let length = self.cipher().open_in_place(nonce, Aad::from(frame(context)), &mut body).ok()?.len();
            body.truncate(length);
            Some(body)
        };
        open().ok_or_else(|| Error::internal("a ciphertext was altered, or moved from where it was written"))
    }

    pub fn open_json<T: serde::de::DeserializeOwned>(&self, context: &[&str], sealed: &[u8]) -> Result<T> {
        serde_json::from_slice(&self.open(context, sealed)?)
            .map_err(|_| Error::internal("a sealed document is malformed"))
    }

    pub fn open_key(&self, context: &[&str], sealed: &[u8]) -> Result<Self> {
        Self::from_slice(&Zeroizing::new(self.open(context, sealed)?))
    }

    /// Seals text for a place that holds only text.
    pub fn seal_text(&self, context: &[&str], text: &str) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(self.seal(context, text.as_bytes()))
    }

    pub fn open_text(&self, context: &[&str], sealed: &str) -> Result<String> {
        let plain = self.open(context, &BASE64_URL_SAFE_NO_PAD.decode(sealed).unwrap_or_default())?;
        String::from_utf8(plain).map_err(|_| Error::internal("sealed text is not UTF-8"))
    }
}

impl From<Key> for String {
    fn from(key: Key) -> Self {
        BASE64_URL_SAFE_NO_PAD.encode(key.bytes())
    }
}

impl TryFrom<String> for Key {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        Self::from_slice(&Zeroizing::new(BASE64_URL_SAFE_NO_PAD.decode(text).unwrap_or_default()))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::tests::seeded())]

        #[test]
        fn a_ciphertext_opens_only_whole_and_in_its_place(plain in any::<Vec<u8>>(), flip in any::<prop::sample::Index>()) {
            let key = Key::generate();
            let mut sealed = key.seal(&["ab", "c"], &plain).to_vec();
            prop_assert_eq!(key.open(&["ab", "c"], &sealed), Ok(plain));
            prop_assert!(key.open(&["a", "bc"], &sealed).is_err());
            prop_assert!(Key::generate().open(&["ab", "c"], &sealed).is_err());
            let at = flip.index(sealed.len());
            prop_assert!(key.open(&["ab", "c"], &sealed[..at]).is_err());
            sealed[at] ^= 1;
            prop_assert!(key.open(&["ab", "c"], &sealed).is_err());
        }
    }
}
