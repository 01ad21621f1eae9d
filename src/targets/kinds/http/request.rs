//! Filling a call's placeholders, so that a name stays data in a path, a query, a header and a body.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{
    Method, Url,
    header::{ACCEPT, CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue},
};
use serde_json::Value;

use super::spec::Call;
use crate::model::{
    error::Fault,
    target::template::{check_type, placeholder_at},
};

/// The placeholder for an item's own id.
pub const ID: &str = "id";
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const JSON: &str = "application/json";
const FORM: &str = "application/x-www-form-urlencoded";

/// By placeholder. Each is a string or a whole number.
pub type Values = BTreeMap<String, Value>;

#[derive(Debug, Clone, PartialEq)]
pub struct Request {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    pub body: Option<String>,
}

/// It holds names, so it is only for a trace.
impl fmt::Display for Request {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} {}", self.method, self.url)?;
        self.body.iter().try_for_each(|body| write!(out, " {body}"))
    }
}

enum Body {
    Json(String),
    Form(String),
}

pub struct RequestTemplate {
    pub method: Method,
    url: String,
    headers: Vec<(HeaderName, String)>,
    body: Option<Body>,
}

pub fn encoded(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

/// A string without its quotes.
pub fn text_of(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

fn placeholders(template: &str) -> impl Iterator<Item = &str> {
    template.match_indices('{').filter_map(|(at, _)| placeholder_at(&template[at..]))
}

/// `write` is given the text so far, and a placeholder's value. What it gives is never searched for placeholders.
fn fill(
    template: &str,
    values: &Values,
    write: impl Fn(&str, &Value) -> Result<String, String>,
) -> Result<String, String> {
    let (mut filled, mut rest) = (String::new(), template);
    while let Some(next) = rest.chars().next() {
        let Some(name) = placeholder_at(rest) else {
            filled.push(next);
            rest = &rest[next.len_utf8()..];
            continue;
        };
        let value = values.get(name).ok_or_else(|| format!("there is no value for {{{name}}}"))?;
        let written = write(&filled, value)?;
        filled.push_str(&written);
        rest = &rest[name.len() + 2..];
    }
    Ok(filled)
}

fn in_a_url(before: &str, value: &Value) -> Result<String, String> {
    let text = text_of(value);
    // No encoding keeps these from being read as steps in the path.
    if !before.contains('?') && matches!(text.as_str(), "" | "." | "..") {
        return Err("a name or an id that is a dot cannot stand in a URL's path".into());
    }
    Ok(encoded(&text))
}

fn in_a_header(_: &str, value: &Value) -> Result<String, String> {
    let text = text_of(value);
    if text.trim() != text || text.contains(char::is_control) {
        return Err(
            "a name or an id with a control character, or with space around it, cannot stand in a header".into()
        );
    }
    Ok(text)
}

fn in_json(before: &str, value: &Value) -> Result<String, String> {
    let (mut is_quoted, mut letters) = (false, before.chars());
    while let Some(letter) = letters.next() {
        match letter {
            '\\' => drop(letters.next()),
            '"' => is_quoted = !is_quoted,
            _ => {}
        }
    }
    if !is_quoted {
        return Ok(value.to_string());
    }
    let quoted = Value::from(text_of(value)).to_string();
    Ok(quoted[1..quoted.len() - 1].into())
}

fn header(name: &str, value: &str) -> Result<(HeaderName, String), Fault> {
    let parsed = HeaderName::try_from(name)
        .map_err(|_| Fault::in_field("headers", "a name has letters, digits and dashes only"))?;
    match parsed.as_str() {
        "authorization" | "proxy-authorization" | "cookie" => {
            Err(Fault::in_field("headers", format!("{name} is a credential, so put it in the Secret and give auth")))
        }
        "host" | "content-length" | "transfer-encoding" | "connection" => {
            Err(Fault::in_field("headers", format!("{name} cannot be set")))
        }
        _ => Ok((parsed, value.into())),
    }
}

fn body(given: &Value, headers: &[(HeaderName, String)]) -> Result<Body, Fault> {
    let content_type = headers.iter().find(|(name, _)| name == CONTENT_TYPE).map_or(JSON, |(_, value)| value);
    let content_type = content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
    match given {
        _ if content_type == JSON || content_type.ends_with("+json") => Ok(Body::Json(text_of(given))),
        Value::String(text) if content_type == FORM => Ok(Body::Form(text.trim().into())),
        _ => Err(Fault::in_field("body", format!("it must be JSON, or text with the Content-Type {FORM}"))),
    }
}

impl RequestTemplate {
    pub fn new(call: &Call, usual_method: Method) -> Result<Self, Fault> {
        let method = call.method.as_ref().map_or(Ok(usual_method), |method| method.to_ascii_uppercase().parse());
        let method = method.map_err(|_| Fault::in_field("method", "write one such as DELETE, POST, PUT or PATCH"))?;
        let headers = call.headers.iter().map(|(name, value)| header(name, value)).collect::<Result<Vec<_>, _>>()?;
        let body = call.body.as_ref().map(|given| body(given, &headers)).transpose()?;
        let template = Self { method, url: call.url.trim().into(), headers, body };

        let after_scheme = template.url.split_once("://").map_or("", |(_, rest)| rest);
        let host = after_scheme.split(['/', '?']).next().unwrap_or_default();
        if host.is_empty() || host.contains(['{', '}', '@']) || after_scheme.contains('#') {
            return Err(Fault::in_field(
                "url",
                "write https://HOST/PATH, with no credentials, no # and no placeholder in the host",
            ));
        }
        template.check_placeholders(|kind| if kind == ID { Ok(()) } else { check_type(kind) })?;
        let samples = template.placeholders().into_iter().map(|kind| (kind, "sample".into())).collect();
        template.fill(&samples)?;
        if fill(&template.url, &samples, in_a_url)?.contains(['{', '}']) {
            return Err(Fault::in_field(
                "url",
                "write a placeholder as {email}, with no spaces, and any other brace as %7B or %7D",
            ));
        }
        Ok(template)
    }

    /// Each with the field that it is in.
    fn texts(&self) -> impl Iterator<Item = (&str, &String)> {
        let body = self.body.iter().map(|(Body::Json(text) | Body::Form(text))| ("body", text));
        [("url", &self.url)].into_iter().chain(self.headers.iter().map(|(_, value)| ("headers", value))).chain(body)
    }

    pub fn placeholders(&self) -> BTreeSet<String> {
        self.texts().flat_map(|(_, text)| placeholders(text)).map(str::to_owned).collect()
    }

    /// Another tool's way to write one is refused too. The service would be asked for a name with more around it.
    pub fn check_placeholders(&self, check: impl Fn(&str) -> Result<(), String>) -> Result<(), Fault> {
        for (field, text) in self.texts() {
            for kind in placeholders(text) {
                let hint = if field == "body" { ". Braces with spaces inside them are plain text" } else { "" };
                check(kind).map_err(|why| Fault::in_field(field, format!("{why}{hint}")))?;
                if text.contains(&format!("${{{kind}}}")) || text.contains(&format!("{{{{{kind}}}}}")) {
                    return Err(Fault::in_field(field, format!("write {{{kind}}} with one pair of braces, and no $")));
                }
            }
        }
        Ok(())
    }

    /// An error names no value.
    pub fn fill(&self, values: &Values) -> Result<Request, String> {
        let url =
            Url::parse(&fill(&self.url, values, in_a_url)?).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or("url: it must be an http or https URL")?;
        let mut headers = HeaderMap::from_iter([(ACCEPT, HeaderValue::from_static(JSON))]);
        headers.extend(self.body.as_ref().map(|_| (CONTENT_TYPE, HeaderValue::from_static(JSON))));
        for (name, template) in &self.headers {
            let value = HeaderValue::from_bytes(fill(template, values, in_a_header)?.as_bytes());
            headers.insert(name, value.map_err(|_| format!("headers: {name} must be one line"))?);
        }
        let body = match &self.body {
            None => None,
            Some(Body::Form(template)) => Some(fill(template, values, |_, value| Ok(encoded(&text_of(value))))?),
            Some(Body::Json(template)) => {
                let filled = fill(template, values, in_json)?;
                serde_json::from_str::<Value>(&filled).map_err(|_| "body: it is not JSON")?;
                Some(filled)
            }
        };
        Ok(Request { method: self.method.clone(), url, headers, body })
    }
}

#[cfg(test)]
mod tests {
    use percent_encoding::percent_decode_str;
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    fn template(call: Value) -> Result<RequestTemplate, Fault> {
        RequestTemplate::new(&serde_json::from_value(call).unwrap(), Method::DELETE)
    }

    proptest! {
        #![proptest_config(crate::tests::seeded())]

        #[test]
        fn a_name_stays_data_wherever_it_stands(name in r#"a([/?#&=+%"\\ .é:@*]|\{id\}|\{email\}){0,8}z"#) {
            let call = json!({
                "url": "https://x.example/users/{email}/all?q={email}&n=1", "headers": { "X-Of": "<{email}>" },
                "body": r#"{"say \"{email}\"": "to {email}", "bare": [{email}, {id}], "quoted": "{id}"}"#,
            });
            let values = Values::from([("email".into(), name.as_str().into()), (ID.into(), 7.into())]);
            let request = template(call).unwrap().fill(&values).unwrap();
            let segments = request.url.path_segments().unwrap().map(|part| percent_decode_str(part).decode_utf8().unwrap());
            prop_assert_eq!(Vec::from_iter(segments), ["users", &name, "all"]);
            let query = Vec::from_iter(request.url.query_pairs().into_owned());
            prop_assert_eq!(query, [("q".into(), name.clone()), ("n".into(), "1".into())]);
            prop_assert_eq!(request.headers["x-of"].as_bytes().to_vec(), format!("<{name}>").into_bytes());
            let expected = json!({ format!("say \"{name}\""): format!("to {name}"), "bare": [name, 7], "quoted": "7" });
            prop_assert_eq!(serde_json::from_str::<Value>(&request.body.unwrap()).unwrap(), expected);
        }
    }

    #[test]
    fn a_value_that_cannot_stay_data_is_refused() {
        let in_a_path = template(json!({ "url": "https://x.example/users/{id}" })).unwrap();
        let in_a_header = template(json!({ "url": "https://x.example/", "headers": { "X-Of": "{id}" } })).unwrap();
        for (call, id) in
            [(&in_a_path, ".."), (&in_a_path, "."), (&in_a_path, ""), (&in_a_header, "a\r\nB: c"), (&in_a_header, "a ")]
        {
            assert!(call.fill(&[(ID.into(), id.into())].into()).is_err(), "{id:?}");
        }
    }

    #[test]
    fn a_call_that_is_unsafe_or_malformed_is_refused() {
        let url = "https://x.example/{id}";
        for (call, why) in [
            (json!({ "url": "https://{email}.x.example/" }), "no placeholder in the host"),
            (json!({ "url": "https://x.example{id}" }), "no placeholder in the host"),
            (json!({ "url": "https://me:secret@x.example/{id}" }), "no credentials"),
            (json!({ "url": "https://x.example/#{id}" }), "no #"),
            (json!({ "url": "ftp://x.example/{id}" }), "http or https"),
            (json!({ "url": "https://x.example/{subjectId}" }), "write {subject_id}"),
            (json!({ "url": "https://x.example/{{id}}" }), "url: write {id} with one pair of braces"),
            (json!({ "url": url, "body": { "of": "${email}" } }), "body: write {email} with one pair of braces"),
            (json!({ "url": "https://x.example/?q={ email }" }), "with no spaces"),
            (json!({ "url": url, "body": { "query": "info{hasNext}" } }), "body: {hasNext} is no name"),
            (json!({ "url": url, "headers": { "Authorization": "Bearer x" } }), "put it in the Secret"),
            (json!({ "url": url, "body": "id={id}" }), "it is not JSON"),
            (json!({ "url": url, "body": "<a>{id}</a>", "headers": { "Content-Type": "text/xml" } }), "must be JSON"),
        ] {
            assert!(template(call.clone()).err().unwrap().message.contains(why), "{call}");
        }
    }
}
