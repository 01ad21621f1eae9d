//! What every outgoing connection has in common: the authorities of `--ca-file`, and a name to give.

use std::sync::OnceLock;

use anyhow::{Context, ensure};
use aws_smithy_http_client::{
    Builder, Connector,
    proxy::ProxyConfig,
    tls::{Provider, TlsContext, TrustStore, rustls_provider::CryptoMode},
};
use aws_smithy_runtime_api::client::http::SharedHttpClient;
use rustls::pki_types::{CertificateDer, pem::PemObject};

/// Many firewalls refuse a call that has none.
const USER_AGENT: &str = concat!("efface/", env!("CARGO_PKG_VERSION"));

struct Authorities {
    certificates: Vec<CertificateDer<'static>>,
    aws_client: SharedHttpClient,
}

/// They are the process's, as the system's own are.
static AUTHORITIES: OnceLock<Authorities> = OnceLock::new();

/// Trusts these besides the system's. Only the first call counts.
pub fn add_authorities(pem: &str) -> anyhow::Result<()> {
    let certificates = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>()?;
    ensure!(!certificates.is_empty(), "it has no PEM certificate: one starts with -----BEGIN CERTIFICATE-----");
    let mut roots = rustls::RootCertStore::empty();
    for (number, certificate) in (1..).zip(&certificates) {
        roots.add(certificate.clone()).with_context(|| format!("its certificate {number} is damaged"))?;
    }
    let context = TlsContext::builder().with_trust_store(TrustStore::default().with_pem_certificate(pem)).build()?;
    let aws_client = Builder::new().build_with_connector_fn(move |settings, components| {
        let mut connector = Connector::builder().tls_provider(Provider::Rustls(CryptoMode::AwsLc));
        connector.set_connector_settings(settings.cloned());
        connector.set_sleep_impl(components.and_then(|components| components.sleep_impl()));
        connector.tls_context(context.clone()).proxy_config(ProxyConfig::from_env()).build()
    });
    let _ = AUTHORITIES.set(Authorities { certificates, aws_client });
    Ok(())
}

pub fn authorities() -> &'static [CertificateDer<'static>] {
    AUTHORITIES.get().map_or(&[], |authorities| &authorities.certificates)
}

/// None where the SDK's own will do.
pub fn aws_client() -> Option<SharedHttpClient> {
    AUTHORITIES.get().map(|authorities| authorities.aws_client.clone())
}

/// It follows no redirect.
pub fn http_client() -> reqwest::ClientBuilder {
    let authorities = authorities().iter().filter_map(|der| reqwest::Certificate::from_der(der).ok());
    let client = reqwest::Client::builder().user_agent(USER_AGENT).redirect(reqwest::redirect::Policy::none());
    client.tls_certs_merge(authorities)
}
