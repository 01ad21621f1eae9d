//! Sending a letter by SMTP.

use std::time::Duration;

use lettre::{
    AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor,
    message::{Attachment, Mailbox, MultiPart, SinglePart, header::ContentType},
    transport::smtp::{
        self,
        authentication::Credentials,
        client::{Certificate, Tls, TlsParameters},
        extension::ClientId,
        response::Category,
    },
};
use percent_encoding::percent_decode_str;
use reqwest::Url;
use serde::{Deserialize, Serialize};

use crate::{
    engine::{Mail, trust},
    model::error::{Error, Result, chain},
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Letter {
    pub subject: String,
    pub text: String,
    pub certificate: Option<String>,
}

pub struct Mailer {
    transport: AsyncSmtpTransport<Tokio1Executor>,
    from: Mailbox,
    /// The sender's, in ASCII.
    domain: String,
}

fn malformed() -> Error {
    Error::invalid(
        "--smtp-url must look like smtps://user:password@host or smtp://host:587?tls=required, with any of @/?#% in the password percent-encoded",
    )
}

/// With the usual port. A password is never sent in the clear, whatever the URL says (RFC 4954).
fn security(url: &Url, host: &str) -> Result<(Tls, u16)> {
    let authorities = trust::authorities().iter().filter_map(|der| Certificate::from_der(der.to_vec()).ok());
    let parameters = authorities.fold(TlsParameters::builder(host.into()), |tls, root| tls.add_root_certificate(root));
    let parameters =
        || parameters.build().map_err(|error| Error::invalid(format!("cannot set up TLS for mail: {error}")));
    let asked = url.query_pairs().find(|(name, _)| name == "tls").map(|(_, value)| value);
    let signs_in = url.password().is_some();
    Ok(match (url.scheme(), asked.as_deref()) {
        ("smtps", _) => (Tls::Wrapper(parameters()?), 465),
        ("smtp", None) if signs_in => (Tls::Required(parameters()?), 25),
        ("smtp", None) => (Tls::None, 25),
        ("smtp", Some("opportunistic")) if !signs_in => (Tls::Opportunistic(parameters()?), 587),
        ("smtp", Some("required" | "opportunistic")) => (Tls::Required(parameters()?), 587),
        _ => return Err(malformed()),
    })
}

impl Mailer {
    pub fn new(mail: &Mail) -> Result<Self> {
        let from: Mailbox = mail.from.parse().map_err(|_| Error::invalid("--mail-from is not an email address"))?;
        let domain = idna::domain_to_ascii(from.email.domain()).unwrap_or_else(|_| from.email.domain().into());
        let url = Url::parse(mail.smtp_url.trim()).map_err(|_| malformed())?;
        let host = url.host_str().ok_or_else(malformed)?.trim_matches(['[', ']']);
        let (tls, port) = security(&url, host)?;
        let own_name = Some(url.path().trim_matches('/')).filter(|name| !name.is_empty()).unwrap_or(&domain);
        // These are what is left of a password that was not percent-encoded.
        if own_name.contains('@') || url.fragment().is_some() {
            return Err(malformed());
        }
        let mut transport = AsyncSmtpTransport::<Tokio1Executor>::builder_dangerous(host)
            .port(url.port().unwrap_or(port))
            .tls(tls)
            .hello_name(ClientId::Domain(own_name.into()))
            .timeout(Some(Duration::from_secs(15)));
        if let Some(password) = url.password() {
            let decoded = |text| percent_decode_str(text).decode_utf8().map(String::from).map_err(|_| malformed());
            transport = transport.credentials(Credentials::new(decoded(url.username())?, decoded(password)?));
        }
        Ok(Self { transport: transport.build(), from, domain })
    }

    /// The same `id` gives the same `Message-ID`, so that a repeat is recognised. Only an error that is transient is
    /// worth another attempt.
    pub async fn send(&self, id: &str, address: &str, letter: &Letter) -> Result<()> {
        let mut body = MultiPart::mixed().singlepart(SinglePart::plain(letter.text.clone()));
        if let Some(certificate) = letter.certificate.clone() {
            body =
                body.singlepart(Attachment::new("certificate.jws".into()).body(certificate, ContentType::TEXT_PLAIN));
        }
        let to = Mailbox::new(None, address.parse().map_err(|_| Error::internal("a kept address is malformed"))?);
        let message = Message::builder().from(self.from.clone()).to(to).subject(&letter.subject);
        let message = message.message_id(Some(format!("<{id}@{}>", self.domain))).multipart(body);
        let sent = self.transport.send(message.map_err(|_| Error::internal("cannot compose a mail"))?);
        match tokio::time::timeout(Duration::from_secs(30), sent).await {
            Ok(sent) => sent.map(drop).map_err(|error| failure(&error)),
            Err(_) => Err(Error::unavailable("the mail server did not answer in time")),
        }
    }
}

/// The server's own words are left out, since they may quote the address.
fn failure(error: &smtp::Error) -> Error {
    match error.status() {
        // 53x is about Efface's own sign-in, which someone can mend.
        Some(code) if code.category == Category::Unspecified3 => {
            Error::unavailable(format!("SMTP {code}: check the user, the password and tls= in --smtp-url"))
        }
        Some(code) if error.is_permanent() => {
            Error::invalid(format!("the mail server refused it for good: SMTP {code}"))
        }
        Some(code) => Error::unavailable(format!("SMTP {code}")),
        None if error.is_response() => Error::unavailable("the mail server's answer is not SMTP"),
        None => Error::unavailable(format!("cannot use the mail server: {}", chain(error))),
    }
}
