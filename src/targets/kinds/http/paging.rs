//! Finding the next page of a search.

use reqwest::{Url, header::LINK};
use serde_json::Value;
use serde_json_path::JsonPath;

use super::{
    path::{self, says_something},
    request::{Request, encoded, text_of},
    spec::{Cursor, Find, Parameter},
};
use crate::{model::error::Fault, targets::web::Reply};

pub enum Paging {
    /// By a URL, in this field or in a `Link` header.
    Url(Option<JsonPath>),
    Cursor(JsonPath, Parameter),
    Offset(Parameter),
    Number(Parameter),
}

/// The page that has just been read.
pub struct Position<'a> {
    pub request: &'a Request,
    pub reply: &'a Reply,
    pub json: &'a Value,
    /// How many items it has, before any filter in their path.
    pub listed: usize,
}

impl Paging {
    pub fn new(find: &Find) -> Result<Self, Fault> {
        let mut given = Vec::new();
        if let Some(next) = &find.next {
            given.push(Self::Url(Some(path::lenient(next).map_err(|why| Fault::in_field("next", why))?)));
        }
        if let Some(Cursor { from, parameter, in_body }) = find.cursor.clone() {
            let from = path::lenient(&from).map_err(|why| Fault::in_field("cursor.from", why))?;
            given.push(Self::Cursor(from, Parameter { parameter, in_body }));
        }
        given.extend(find.offset.clone().map(Self::Offset));
        given.extend(find.page.clone().map(Self::Number));
        if given.len() > 1 {
            return Err(Fault::in_field("next", "give only one of next, cursor, offset and page"));
        }
        Ok(given.pop().unwrap_or(Self::Url(None)))
    }

    /// Whether the first request can take the parameter.
    pub fn check(&self, first: &Request) -> Result<(), Fault> {
        let (Self::Cursor(_, to) | Self::Offset(to) | Self::Number(to)) = self else { return Ok(()) };
        with(first, to, 1.into())?;
        if matches!(self, Self::Number(_)) && number_in(first, to).is_none() {
            return Err(Fault::in_field(
                "page",
                format!(
                    "give {} in the search itself, as 0 or 1, since services differ in the number of their first page",
                    to.parameter
                ),
            ));
        }
        Ok(())
    }

    /// Otherwise pages are asked for until one is empty, and "not found" may be how the service says so.
    pub fn announces_pages(&self) -> bool {
        matches!(self, Self::Url(_) | Self::Cursor(..))
    }

    /// None after the last page. A short page is not taken for the last, since a service may give fewer than it is asked for.
    pub fn next(&self, at: &Position) -> Result<Option<Request>, String> {
        let raised = |to, by: usize| with(at.request, to, (number_in(at.request, to).unwrap_or(0) + by as u64).into());
        let next = match self {
            Self::Offset(_) | Self::Number(_) if at.listed == 0 => return Ok(None),
            Self::Offset(to) => raised(to, at.listed)?,
            Self::Number(to) => raised(to, 1)?,
            Self::Cursor(from, to) => match present(from, at.json) {
                Some(cursor) => with(at.request, to, cursor.clone())?,
                None => return Ok(None),
            },
            Self::Url(field) => {
                let in_field = field.as_ref().and_then(|field| present(field, at.json)).map(text_of);
                if in_field.as_ref().is_some_and(|url| !url.contains(['/', '?'])) {
                    return Err("find.next is no URL: if it is a cursor, declare it as find.cursor".into());
                }
                let links = at.reply.headers.get_all(LINK).into_iter();
                let linked =
                    || links.map(|line| String::from_utf8_lossy(line.as_bytes())).find_map(|line| next_link(&line));
                let Some(url) = in_field.or_else(linked) else { return Ok(None) };
                Request { url: on_same_origin(&at.request.url, &url)?, ..at.request.clone() }
            }
        };
        let stands_still = next.url == at.request.url && next.body == at.request.body;
        Ok(Some(next).filter(|_| !(stands_still && at.listed == 0)))
    }

    /// For a page with no next one. Services may leave the field out there, so a mistyped path looks like the end too.
    pub fn is_surely_the_last(&self, at: &Position) -> bool {
        match self {
            Self::Offset(_) | Self::Number(_) => true,
            Self::Cursor(..) if at.listed == 0 => true,
            Self::Url(Some(path)) | Self::Cursor(path, _) => !path.query(at.json).is_empty(),
            Self::Url(None) => false,
        }
    }
}

fn present<'a>(path: &JsonPath, json: &'a Value) -> Option<&'a Value> {
    path.query(json).last().filter(|value| says_something(value))
}

fn json_body(request: &Request) -> Value {
    request.body.as_deref().and_then(|body| serde_json::from_str(body).ok()).unwrap_or_default()
}

fn number_in(request: &Request, Parameter { parameter, in_body }: &Parameter) -> Option<u64> {
    let text = if *in_body {
        text_of(parameter.split('.').fold(&json_body(request), |place, name| &place[name]))
    } else {
        request.url.query_pairs().find(|(name, _)| name == parameter)?.1.into()
    };
    text.parse::<u32>().ok().map(u64::from)
}

fn with(request: &Request, Parameter { parameter, in_body }: &Parameter, value: Value) -> Result<Request, String> {
    let mut next = request.clone();
    if parameter.is_empty() {
        return Err("parameter: name the one that takes the page".into());
    }
    if *in_body {
        let mut body = json_body(request);
        let mut place = &mut body;
        for name in parameter.split('.') {
            let fields =
                place.as_object_mut().ok_or(format!("body: it has no JSON object for {parameter} to go in"))?;
            place = fields.entry(name).or_insert(Value::Null);
        }
        *place = value;
        next.body = Some(body.to_string());
        return Ok(next);
    }
    let is_another = |pair: &&str| {
        let name = pair.split('=').next().unwrap_or_default();
        !pair.is_empty() && percent_encoding::percent_decode_str(name).decode_utf8_lossy() != *parameter
    };
    let own = format!("{}={}", encoded(parameter), encoded(&text_of(&value)));
    let pairs = request.url.query().unwrap_or_default().split('&').filter(is_another).chain([own.as_str()]);
    next.url.set_query(Some(&Vec::from_iter(pairs).join("&")));
    Ok(next)
}

/// The credentials would go with it.
fn on_same_origin(current: &Url, next: &str) -> Result<Url, String> {
    let url = current.join(next).ok();
    let url =
        url.filter(|url| url.origin() == current.origin() && url.username().is_empty() && url.password().is_none());
    url.ok_or_else(|| "its next page is on another origin than the search, and was not asked for".into())
}

/// The target of the link with the relation `next` in one `Link` header (RFC 8288).
fn next_link(header: &str) -> Option<String> {
    header.split('<').skip(1).find_map(|link| {
        let (url, parameters) = link.split_once('>')?;
        let mut parameters = parameters.split([';', ',']).filter_map(|parameter| parameter.split_once('='));
        let (_, relations) = parameters.find(|(name, _)| name.trim().eq_ignore_ascii_case("rel"))?;
        let mut relations = relations.trim().trim_matches(['"', '\'']).split_whitespace();
        relations.any(|relation| relation.eq_ignore_ascii_case("next")).then(|| url.trim().to_owned())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_link_is_found_among_others() {
        for (header, expected) in [
            (
                r#"<https://x.example/?a=1,2>; rel="prev", <https://x.example/?b;c>; rel="next""#,
                Some("https://x.example/?b;c"),
            ),
            (r#"</2>;title="rel";REL=Next,</9>;rel=last"#, Some("/2")),
            (r#"</2>; rel="last next""#, Some("/2")),
            (r#"</2>; rel="next-archive""#, None),
            (r#"</2>; title="next""#, None),
        ] {
            assert_eq!(next_link(header).as_deref(), expected, "{header}");
        }
    }

    #[test]
    fn a_next_page_has_the_same_scheme_host_and_port() {
        let current = Url::parse("https://x.example/users?page=1").unwrap();
        for next in ["?page=2", "/users?page=2", "https://X.example:443/users?page=2"] {
            assert_eq!(on_same_origin(&current, next).unwrap().as_str(), "https://x.example/users?page=2");
        }
        for next in
            ["http://x.example/", "https://x.example:444/", "//y.example/", "/\\y.example/", "https://a@x.example/"]
        {
            assert!(on_same_origin(&current, next).is_err(), "{next}");
        }
    }
}
