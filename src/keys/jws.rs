//! Compact JWS with EdDSA, and the JWK set that checks it.

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use base64::{Engine as _, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use serde::{Deserialize, Serialize};

use super::Key;
use crate::model::{
    error::{Error, Result, to_json},
    evidence::Signed,
};

#[derive(Debug, Clone, Default, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Jwks {
    pub keys: Vec<Jwk>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(default)]
pub struct Jwk {
    pub kty: String,
    pub crv: String,
    pub alg: String,
    #[serde(rename = "use")]
    pub usage: String,
    pub kid: String,
    pub x: String,
}

#[derive(Serialize, Deserialize)]
struct Header {
    alg: String,
    kid: String,
    typ: String,
}

pub struct Signer {
    pair: Ed25519KeyPair,
    pub jwk: Jwk,
}

impl Signer {
    pub fn new(seed: &Key) -> Self {
        let pair = Ed25519KeyPair::from_seed_unchecked(seed.bytes()).expect("any 32 bytes are a seed");
        let x = BASE64.encode(pair.public_key());
        // The key's id is its RFC 7638 thumbprint.
        let members = format!(r#"{{"crv":"Ed25519","kty":"OKP","x":"{x}"}}"#);
        let kid = BASE64.encode(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, members.as_bytes()));
        let jwk = Jwk { kty: "OKP".into(), crv: "Ed25519".into(), alg: "EdDSA".into(), usage: "sig".into(), kid, x };
        Self { pair, jwk }
    }

    pub fn sign<T: Signed>(&self, claims: &T) -> String {
        let header = Header { alg: "EdDSA".into(), kid: self.jwk.kid.clone(), typ: claims.typ().into() };
        let input = format!("{}.{}", BASE64.encode(to_json(&header)), BASE64.encode(to_json(claims)));
        format!("{input}.{}", BASE64.encode(self.pair.sign(input.as_bytes())))
    }
}

/// A part of a JWS or JWT, unchecked: 0 is the header and 1 the claims.
pub fn peek<T: serde::de::DeserializeOwned>(jws: &str, part: usize) -> Option<T> {
    serde_json::from_slice(&BASE64.decode(jws.split('.').nth(part)?).ok()?).ok()
}

/// Every JWS in a text that is not of another kind than `T`, so that a saved reply or resource serves as well as the
/// JWS alone. A damaged one is among them, and fails when it is verified.
pub fn find_in<T: Signed>(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c));
    words.filter(|word| word.starts_with("eyJ") && peek::<Header>(word, 0).is_none_or(|header| T::has_typ(&header.typ)))
}

/// The id of the key that a JWS says has signed it.
pub fn key_id(jws: &str) -> Option<String> {
    peek::<Header>(jws, 0).map(|header| header.kid)
}

impl Jwks {
    pub fn has(&self, key_id: &str) -> bool {
        self.keys.iter().any(|key| key.kid == key_id)
    }

    pub fn verify<T: Signed>(&self, jws: &str) -> Result<T> {
        let malformed = || Error::invalid("this is not a JWS: expected three base64url parts joined by dots");
        let (input, signature) = jws.rsplit_once('.').filter(|_| jws.split('.').count() == 3).ok_or_else(malformed)?;
        let header: Header = peek(jws, 0).ok_or_else(malformed)?;
        if header.alg != "EdDSA" || !T::has_typ(&header.typ) {
            return Err(Error::invalid(format!(
                "expected an EdDSA {}, and this is a {} {}",
                T::TYP,
                header.alg,
                header.typ
            )));
        }
        let key = self.keys.iter().find(|key| key.kid == header.kid && key.crv == "Ed25519");
        let key = key.ok_or_else(|| {
            Error::invalid(format!("it was signed by key {}, which is not in the key set", header.kid))
        })?;
        UnparsedPublicKey::new(&ED25519, BASE64.decode(&key.x).unwrap_or_default())
            .verify(input.as_bytes(), &BASE64.decode(signature).unwrap_or_default())
            .map_err(|_| Error::invalid("the signature does not match: the content was changed or cut short"))?;
        peek(jws, 1).ok_or_else(|| Error::invalid("the signature is good, but the claims are from a newer Efface"))
    }
}
