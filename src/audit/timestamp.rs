//! RFC 3161: having an authority sign the time at which it saw a text, and checking its reply.

use std::time::Duration;

use aws_lc_rs::digest::{self, SHA256};
use base64::prelude::*;
use cms::{
    cert::{
        CertificateChoices,
        x509::{Certificate, ext::pkix::ExtendedKeyUsage, spki::AlgorithmIdentifierOwned},
    },
    content_info::ContentInfo,
    signed_data::SignedData,
};
use der::{
    Any, Decode, Encode, Sequence, Tag, Tagged,
    asn1::{ObjectIdentifier, OctetString},
};
use rustls::pki_types::{CertificateDer, UnixTime};
use webpki::{ALL_VERIFICATION_ALGS, EndEntityCert, KeyUsage};

use crate::{
    engine::keys::random,
    model::{
        error::{Error, Result, chain},
        time::Millis,
    },
};

const PATIENCE: Duration = Duration::from_secs(15);
/// A reply with a whole chain is about 6 kB, and it is stored in its request.
const MOST_REPLY_BYTES: usize = 32 * 1024;

const ID_SHA256: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.16.840.1.101.3.4.2.1");
const ID_SHA384: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.16.840.1.101.3.4.2.2");
const ID_SHA512: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.16.840.1.101.3.4.2.3");
const ID_TST_INFO: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.9.16.1.4");
const ID_MESSAGE_DIGEST: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.9.4");
static ID_TIME_STAMPING: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.3.8");

#[derive(Sequence)]
struct Imprint {
    algorithm: AlgorithmIdentifierOwned,
    hash: OctetString,
}

#[derive(Sequence)]
struct Request {
    version: u8,
    imprint: Imprint,
    nonce: u64,
    wants_certificates: bool,
}

#[derive(Sequence)]
struct Reply {
    /// Its first field is 0 or 1 if the request was granted.
    status: Vec<Any>,
    token: Option<ContentInfo>,
}

/// A reply that is signed by one of its own certificates. Whose that is has not been asked.
pub struct Stamp {
    pub time: Millis,
    nonce: Option<u64>,
    signer: CertificateDer<'static>,
    others: Vec<CertificateDer<'static>>,
}

fn hash(algorithm: ObjectIdentifier, bytes: &[u8]) -> Result<digest::Digest, String> {
    match algorithm {
        ID_SHA256 => Ok(digest::digest(&SHA256, bytes)),
        ID_SHA384 => Ok(digest::digest(&digest::SHA384, bytes)),
        ID_SHA512 => Ok(digest::digest(&digest::SHA512, bytes)),
        other => Err(format!("it uses the hash {other}, and not SHA-2")),
    }
}

fn malformed(error: impl std::fmt::Display) -> String {
    format!("it is not an RFC 3161 reply ({error})")
}

/// Authorities give fractions of a second, which X.509's own form of a time does not allow.
fn time_in(field: &Any) -> Option<Millis> {
    let seconds = std::str::from_utf8(field.value()).ok()?.get(.."20260131090000".len())?;
    let time = jiff::civil::DateTime::strptime("%Y%m%d%H%M%S", seconds).ok()?.to_zoned(jiff::tz::TimeZone::UTC).ok()?;
    (field.tag() == Tag::GeneralizedTime).then(|| time.timestamp().as_millisecond())
}

/// The certificate that signed this content, and the others that came with it.
fn signer_of(
    signed: &SignedData,
    content: &[u8],
) -> Result<(CertificateDer<'static>, Vec<CertificateDer<'static>>), String> {
    let info = signed.signer_infos.0.get(0).ok_or("nobody has signed it")?;
    let attributes = info.signed_attrs.as_ref().ok_or("it has no signed attributes")?;
    let digest = attributes.iter().find(|attribute| attribute.oid == ID_MESSAGE_DIGEST);
    let digest = digest.and_then(|attribute| attribute.values.get(0)).map(Any::value);
    if digest != Some(hash(info.digest_alg.oid, content)?.as_ref()) {
        return Err("it was changed after the authority signed it".into());
    }
    let mut certificates = Vec::new();
    for choice in signed.certificates.iter().flat_map(|set| set.0.iter()) {
        if let CertificateChoices::Certificate(certificate) = choice {
            certificates.push(CertificateDer::from(certificate.to_der().map_err(malformed)?));
        }
    }
    let (message, signature) = (attributes.to_der().map_err(malformed)?, info.signature.as_bytes());
    let has_signed = |certificate: &CertificateDer| {
        EndEntityCert::try_from(certificate).is_ok_and(|key| {
            ALL_VERIFICATION_ALGS.iter().any(|algorithm| key.verify_signature(*algorithm, &message, signature).is_ok())
        })
    };
    let position = certificates.iter().position(has_signed).ok_or("its signature matches none of its certificates")?;
    Ok((certificates.swap_remove(position), certificates))
}

fn is_for_timestamping(certificate: &[u8]) -> bool {
    let uses = Certificate::from_der(certificate).and_then(|known| known.tbs_certificate.get::<ExtendedKeyUsage>());
    uses.ok().flatten().is_some_and(|(_, uses)| uses.0.contains(&ID_TIME_STAMPING))
}

impl Stamp {
    /// Reads a reply in base64, and checks that it is for this text.
    pub fn read(reply: &str, text: &str) -> Result<Self, String> {
        let reply = Reply::from_der(&BASE64_STANDARD.decode(reply).map_err(malformed)?).map_err(malformed)?;
        let status = reply.status.first().and_then(|status| status.decode_as::<u8>().ok());
        let token = reply.token.filter(|_| matches!(status, Some(0 | 1))).ok_or("the authority refused the request")?;
        let signed: SignedData = token.content.decode_as().map_err(malformed)?;
        let content = signed.encap_content_info.econtent.as_ref();
        let content = content.filter(|_| signed.encap_content_info.econtent_type == ID_TST_INFO);
        let content = content.ok_or("it holds no timestamp")?.value();

        let fields = Vec::<Any>::from_der(content).map_err(malformed)?;
        let [_version, _policy, imprint, _serial, time, optional @ ..] = fields.as_slice() else {
            return Err(malformed("fields are missing"));
        };
        let imprint: Imprint = imprint.decode_as().map_err(malformed)?;
        if imprint.hash.as_bytes() != hash(imprint.algorithm.oid, text.as_bytes())?.as_ref() {
            return Err("it is the timestamp of something else".into());
        }
        let (signer, others) = signer_of(&signed, content)?;
        let nonce = optional.iter().find(|field| field.tag() == Tag::Integer).and_then(|nonce| nonce.decode_as().ok());
        Ok(Self { time: time_in(time).ok_or_else(|| malformed("its time cannot be read"))?, nonce, signer, others })
    }

    /// Its signer must be one of these, or have been certified by one of them for timestamping at that time.
    pub fn check_authority(&self, trusted: &[CertificateDer<'static>]) -> Result<(), String> {
        if trusted.contains(&self.signer) {
            return Ok(());
        }
        let untrusted = |error: webpki::Error| format!("it is not from an authority that you trust ({error})");
        let anchors = Vec::from_iter(trusted.iter().filter_map(|root| webpki::anchor_from_trusted_cert(root).ok()));
        let time = UnixTime::since_unix_epoch(Duration::from_millis(self.time.unsigned_abs()));
        if !is_for_timestamping(&self.signer) {
            return Err("its signer's certificate is not one for timestamping".into());
        }
        // An intermediate need not state its uses.
        let usage = KeyUsage::required_if_present(ID_TIME_STAMPING.as_bytes());
        let signer = EndEntityCert::try_from(&self.signer).map_err(untrusted)?;
        let path = signer.verify_for_usage(ALL_VERIFICATION_ALGS, &anchors, &self.others, time, usage, None, None);
        path.map(drop).map_err(untrusted)
    }
}

/// The authority's reply, in base64. It is told only the text's hash.
pub async fn ask(url: &str, text: &str) -> Result<String> {
    let failed = |why: String| Error::unavailable(format!("the timestamp authority gave no timestamp: {why}"));
    // The URL may hold a password.
    let unreachable = |error: reqwest::Error| failed(chain(&error.without_url()));
    let nonce = u64::from_be_bytes(random::<8>());
    let request = OctetString::new(digest::digest(&SHA256, text.as_bytes()).as_ref()).and_then(|hash| {
        let algorithm = AlgorithmIdentifierOwned { oid: ID_SHA256, parameters: Some(Any::null()) };
        Request { version: 1, imprint: Imprint { algorithm, hash }, nonce, wants_certificates: true }.to_der()
    });
    let request = request.map_err(|error| Error::internal(format!("cannot write a timestamp request: {error}")))?;

    let client = crate::engine::trust::http_client().timeout(PATIENCE).build().map_err(unreachable)?;
    let call = client.post(url).header("content-type", "application/timestamp-query").body(request);
    let mut response = call.send().await.and_then(reqwest::Response::error_for_status).map_err(unreachable)?;
    let mut reply = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(unreachable)? {
        reply.extend_from_slice(&chunk);
        if reply.len() > MOST_REPLY_BYTES {
            return Err(failed("its reply is over 32 KiB".into()));
        }
    }
    let reply = BASE64_STANDARD.encode(reply);
    if Stamp::read(&reply, text).map_err(failed)?.nonce != Some(nonce) {
        return Err(failed("its reply is to another request".into()));
    }
    Ok(reply)
}
