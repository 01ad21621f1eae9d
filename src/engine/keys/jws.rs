//! Compact JWS with EdDSA, and the JWK set that checks it.

use aws_lc_rs::signature::Ed25519KeyPair;
use jsonwebtoken::{
    Algorithm, DecodingKey, EncodingKey, Header, Validation, dangerous, decode_header,
    errors::ErrorKind,
    jwk::{self, ThumbprintHash},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::json;

use super::Key;
use crate::model::{
    error::{Error, Result},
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

pub struct Signer {
    key: EncodingKey,
    pub jwk: Jwk,
}

impl Signer {
    pub fn new(seed: &Key) -> Self {
        let pair = Ed25519KeyPair::from_seed_unchecked(seed.bytes()).expect("any 32 bytes are a seed");
        let key = EncodingKey::from_ed_der(pair.to_pkcs8v1().expect("a key pair has a PKCS #8 form").as_ref());
        let public = jwk::Jwk::from_encoding_key(&key, Algorithm::EdDSA).expect("it is an Ed25519 key");
        let kid = public.thumbprint(ThumbprintHash::SHA256).expect("an Ed25519 key has a thumbprint");
        let members = Jwk::deserialize(json!(public)).expect("the members of a JWK are text");
        Self { key, jwk: Jwk { usage: "sig".into(), kid, ..members } }
    }

    pub fn sign<T: Signed>(&self, claims: &T) -> String {
        let header =
            Header { typ: Some(claims.typ().into()), kid: Some(self.jwk.kid.clone()), ..Header::new(Algorithm::EdDSA) };
        jsonwebtoken::encode(&header, claims, &self.key).expect("Efface's claims serialise, and its key is sound")
    }
}

/// A part of a JWS or JWT, unchecked: 0 is the header and 1 the claims.
pub fn peek<T: DeserializeOwned>(jws: &str, part: usize) -> Option<T> {
    match part {
        0 => T::deserialize(json!(decode_header(jws).ok()?)).ok(),
        _ => dangerous::insecure_decode_claims(jws).ok(),
    }
}

fn is_of_kind<T: Signed>(header: &Header) -> bool {
    header.typ.as_deref().is_some_and(T::has_typ)
}

/// Every JWS in a text that is not of another kind than `T`, so that a saved reply or resource serves as well as the
/// JWS alone. A damaged one is among them, and fails when it is verified.
pub fn find_in<T: Signed>(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c));
    words.filter(|word| word.starts_with("eyJ")).filter(|word| {
        // One that was cut short still tells its kind.
        let header_alone = format!("{}..", word.split('.').next().unwrap_or(word));
        decode_header(header_alone).ok().is_none_or(|header| is_of_kind::<T>(&header))
    })
}

/// The id of the key that a JWS says has signed it.
pub fn key_id(jws: &str) -> Option<String> {
    decode_header(jws).ok()?.kid
}

/// Evidence does not expire, and is addressed to nobody.
fn signature_only() -> Validation {
    let mut validation = Validation::new(Algorithm::EdDSA);
    validation.required_spec_claims.clear();
    validation.validate_exp = false;
    validation.validate_aud = false;
    validation
}

impl Jwks {
    pub fn has(&self, key_id: &str) -> bool {
        self.keys.iter().any(|key| key.kid == key_id)
    }

    pub fn verify<T: Signed>(&self, jws: &str) -> Result<T> {
        let header = decode_header(jws)
            .map_err(|_| Error::invalid("this is not a JWS: expected three base64url parts joined by dots"))?;
        if header.alg != Algorithm::EdDSA || !is_of_kind::<T>(&header) {
            let typ = header.typ.unwrap_or_default();
            return Err(Error::invalid(format!("expected an EdDSA {}, and this is a {:?} {typ}", T::TYP, header.alg)));
        }
        let kid = header.kid.unwrap_or_default();
        let key = self.keys.iter().find(|key| key.kid == kid && key.crv == "Ed25519");
        let key =
            key.ok_or_else(|| Error::invalid(format!("it was signed by key {kid}, which is not in the key set")))?;
        let verified =
            DecodingKey::from_ed_components(&key.x).and_then(|key| jsonwebtoken::decode(jws, &key, &signature_only()));
        verified.map(|token| token.claims).map_err(|error| match error.kind() {
            // The header has been read, and the claims are read only after the signature.
            ErrorKind::Json(_) => Error::invalid("the signature is good, but the claims are from a newer Efface"),
            _ => Error::invalid("the signature does not match: the content was changed or cut short"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::evidence::{Certificate, DownloadLink};

    /// The key of RFC 8037, appendix A.
    fn signer() -> Signer {
        Signer::new(&Key::try_from("nWGxne_9WmC6hEr0kuwsxERJxWl7MmkZcDusAxyuf2A".to_owned()).unwrap())
    }

    #[test]
    fn a_keys_id_is_its_thumbprint() {
        let expected = json!({
            "kty": "OKP", "crv": "Ed25519", "alg": "EdDSA", "use": "sig",
            "x": "11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo", "kid": "kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k",
        });
        assert_eq!(json!(signer().jwk), expected);
    }

    #[test]
    fn only_a_whole_jws_of_the_right_kind_and_key_verifies() {
        let link = |scope: &str| DownloadLink { scope: scope.into(), request_id: "1".into(), expires_at: 2 };
        let keys = Jwks { keys: vec![signer().jwk] };
        let jws = signer().sign(&link("shop"));
        assert_eq!(keys.verify::<DownloadLink>(&jws).unwrap().scope, "shop");

        let other = signer().sign(&link("forum"));
        let (signed_part, _) = other.rsplit_once('.').unwrap();
        let (_, signature) = jws.rsplit_once('.').unwrap();
        for damaged in [&format!("{signed_part}.{signature}"), &jws[..jws.len() - 4], signed_part] {
            assert!(keys.verify::<DownloadLink>(damaged).is_err(), "{damaged}");
            assert_eq!(find_in::<DownloadLink>(damaged).count(), 1);
            assert_eq!(find_in::<Certificate>(damaged).count(), 0);
        }
        assert!(keys.verify::<Certificate>(&jws).is_err());
        assert!(Jwks::default().verify::<DownloadLink>(&jws).is_err());
    }
}
