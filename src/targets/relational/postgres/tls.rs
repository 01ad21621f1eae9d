//! Checking a server's certificate as far as libpq's `sslmode` says.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use rustls::{
    CertificateError, DigitallySignedStruct, RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    crypto::{CryptoProvider, aws_lc_rs},
    pki_types::{CertificateDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::{
    model::error::{Error, Result},
    targets::relational::session::{Address, SslMode},
};

type Checked<T> = Result<T, rustls::Error>;

#[derive(Debug)]
struct Verifier {
    /// None if any certificate will do.
    chain: Option<Arc<dyn ServerCertVerifier>>,
    /// A server's own certificate can be among these, if it signed that itself.
    roots: Vec<CertificateDer<'static>>,
    checks_name: bool,
    provider: Arc<CryptoProvider>,
    was_used: Arc<AtomicBool>,
}

fn invalid(error: impl std::fmt::Display) -> Error {
    Error::invalid(format!("cannot set up TLS from `ca.crt`: {error}"))
}

pub fn connector(address: &Address, was_used: Arc<AtomicBool>) -> Result<MakeRustlsConnect> {
    let provider = Arc::new(aws_lc_rs::default_provider());
    let roots = CertificateDer::pem_slice_iter(address.authority.as_ref().map_or(&[], String::as_bytes));
    let roots = roots.collect::<Result<Vec<_>, _>>().map_err(invalid)?;
    let chain: Option<Arc<dyn ServerCertVerifier>> = if address.authority.is_some() {
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(roots.clone());
        Some(WebPkiServerVerifier::builder_with_provider(store.into(), provider.clone()).build().map_err(invalid)?)
    } else if address.verifies() {
        let more = crate::engine::trust::authorities().to_vec();
        Some(Arc::new(
            rustls_platform_verifier::Verifier::new_with_extra_roots(more, provider.clone()).map_err(invalid)?,
        ))
    } else {
        None
    };
    // Anyone can get a certificate from a public authority, so with those the name always counts.
    let checks_name = address.ssl_mode == SslMode::VerifyFull || address.authority.is_none();
    let builder = rustls::ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
    let verifier = Arc::new(Verifier { chain, roots, checks_name, provider, was_used });
    let config = builder.map_err(invalid)?.dangerous().with_custom_certificate_verifier(verifier);
    Ok(MakeRustlsConnect::new(config.with_no_client_auth()))
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Checked<ServerCertVerified> {
        self.was_used.store(true, Ordering::Relaxed);
        let checked = match &self.chain {
            None => Ok(()),
            Some(_) if self.roots.contains(certificate) => {
                verify_server_name(&ParsedCertificate::try_from(certificate)?, name)
            }
            Some(chain) => chain.verify_server_cert(certificate, intermediates, name, ocsp, now).map(drop),
        };
        match checked {
            // The name is checked last, so the chain is good.
            Err(rustls::Error::InvalidCertificate(
                CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
            )) if !self.checks_name => {}
            other => other?,
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Checked<HandshakeSignatureValid> {
        let Some(chain) = &self.chain else { return Ok(HandshakeSignatureValid::assertion()) };
        chain.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Checked<HandshakeSignatureValid> {
        let Some(chain) = &self.chain else { return Ok(HandshakeSignatureValid::assertion()) };
        chain.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}
