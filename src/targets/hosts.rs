//! The installation's allow-list of hosts.

use reqwest::Url;

use crate::model::error::{Error, Result};

/// An entry is `host`, `host:port` or `*.domain`. An IPv6 address is written in brackets.
pub fn check(allowed: &[String], host: &str, port: u16) -> Result<()> {
    let host = host.to_ascii_lowercase();
    let host = if host.contains(':') && !host.starts_with('[') { format!("[{host}]") } else { host };
    let matches = |entry: &String| {
        let entry = entry.trim().to_ascii_lowercase();
        let name = entry.strip_suffix(&format!(":{port}")).unwrap_or(&entry);
        name == host || name.strip_prefix('*').is_some_and(|domain| domain.starts_with('.') && host.ends_with(domain))
    };
    if allowed.iter().any(matches) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "the installation does not allow the host {host}:{port}: add it with --allow-target-host"
    )))
}

/// The URL as it was checked, so that no other parser reads another host out of it.
pub fn checked_url(allowed: &[String], text: &str) -> Result<Url> {
    let url = Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
    let url = url.ok_or_else(|| Error::invalid("the address must be an http or https URL"))?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err(Error::invalid("the URL must not hold credentials: put them in the Secret"));
    }
    check(allowed, url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or_default())?;
    Ok(url)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_listed_hosts_pass() {
        let allowed = ["crm.example".to_owned(), "*.svc.example".into(), "127.0.0.1:9000".into(), "[::1]".into()];
        for url in ["https://CRM.example/x", "http://a.b.svc.example:81", "http://127.0.0.1:9000", "http://[::1]:5"] {
            assert!(checked_url(&allowed, url).is_ok(), "{url}");
        }
        for url in [
            "https://crm.example.other.example",
            "https://crm.example@other.example",
            "https://other.example#crm.example",
            "https://other.example\\@crm.example",
            "https://xsvc.example",
            "http://127.0.0.1:9001",
            "http://192.0.2.1",
            "file://crm.example/x",
        ] {
            assert!(checked_url(&allowed, url).is_err(), "{url}");
        }
        assert!(checked_url(&[], "https://crm.example").is_err());
    }
}
