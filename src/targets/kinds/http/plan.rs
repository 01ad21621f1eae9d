//! A spec that has been checked, and is ready to be used.

use std::collections::{BTreeMap, BTreeSet};

use reqwest::Method;
use serde_json::Value;
use serde_json_path::JsonPath;

use super::{
    paging::Paging,
    path::{self, Path},
    request::{ID, RequestTemplate, Values, text_of},
    spec::{Call, Find, Http},
};
use crate::model::{error::Fault, person::identifier::Identifier, target::template::check_type};

const USUAL_MATCHES: u32 = 100;
/// Each is noted in one row of the store before it is erased.
pub const MOST_MATCHES: u32 = 5000;
const MOST_AFTER_ERASE: usize = 5;

pub struct Plan {
    pub find: RequestTemplate,
    pub items: Path,
    pub id: Path,
    /// By type of name.
    pub matches: BTreeMap<String, Path>,
    pub paging: Paging,
    pub not_found_means_nobody: bool,
    pub erase: RequestTemplate,
    pub after_erase: Vec<RequestTemplate>,
    pub max_matches: u32,
    pub secret_fields: Vec<JsonPath>,
}

fn within(field: &str) -> impl Fn(Fault) -> Fault {
    move |fault| fault.within(field)
}

fn about(field: &str) -> impl Fn(String) -> Fault {
    move |why| Fault::in_field(field, why)
}

fn search(find: &Find) -> Result<RequestTemplate, Fault> {
    let Find { method, url, headers, body, .. } = find.clone();
    let usual_method = if body.is_some() { Method::POST } else { Method::GET };
    let template = RequestTemplate::new(&Call { method, url, headers, body }, usual_method)?;
    if ![Method::GET, Method::POST].contains(&template.method) {
        return Err(Fault::in_field("method", "a search is GET or POST, since previews make it too"));
    }
    template.check_placeholders(check_type)?;
    let body = find.body.as_ref().map(text_of).unwrap_or_default();
    let is_a_slip =
        |kind: &&String| body.contains(&format!("{{\"{kind}\":null}}")) || body.contains(&format!("\"{{ {kind} }}\""));
    match find.matches.keys().find(is_a_slip).filter(|_| template.placeholders().is_empty()) {
        Some(kind) => Err(Fault::in_field("body", format!("write \"{{{kind}}}\", in quotes and with no spaces"))),
        None => Ok(template),
    }
}

fn matches(find: &Find) -> Result<BTreeMap<String, Path>, Fault> {
    if find.matches.is_empty() {
        return Err(Fault::in_field(
            "find.match",
            "say which field shows that an item is the person's, such as {email: $.email}",
        ));
    }
    let entry = |(kind, path): (&String, &String)| {
        check_type(kind).map_err(about("find.match"))?;
        Ok((kind.clone(), Path::parse(path).map_err(about(&format!("find.match.{kind}")))?))
    };
    find.matches.iter().map(entry).collect()
}

fn for_each_item(field: &str, call: &Call, matches: &BTreeMap<String, Path>) -> Result<RequestTemplate, Fault> {
    let template = RequestTemplate::new(call, Method::DELETE).map_err(within(field))?;
    if !template.placeholders().iter().any(|name| name == ID || matches.contains_key(name)) {
        return Err(Fault::in_field(
            format!("{field}.url"),
            "put {id} in the call, or it would be the same for everyone's items",
        ));
    }
    Ok(template)
}

/// Names that nobody has.
pub fn made_up(types: BTreeSet<String>) -> Values {
    let name = |kind: &str| match kind {
        Identifier::EMAIL => "efface-check@example.invalid",
        Identifier::PHONE => "+12025550100",
        _ => "efface-check",
    };
    types.into_iter().map(|kind| (kind.clone(), name(&kind).into())).collect()
}

impl Plan {
    pub fn new(spec: &Http) -> Result<Self, Fault> {
        let (find, matches) = (search(&spec.find).map_err(within("find"))?, matches(&spec.find)?);
        let paging = Paging::new(&spec.find).map_err(within("find"))?;
        let first = find.fill(&made_up(find.placeholders())).map_err(|why| Fault::from(why).within("find"))?;
        paging.check(&first).map_err(within("find"))?;
        let max_matches = spec.max_matches.unwrap_or(USUAL_MATCHES);
        if !(1..=MOST_MATCHES).contains(&max_matches) {
            return Err(Fault::in_field("maxMatches", format!("it must be from 1 to {MOST_MATCHES}")));
        }
        if spec.after_erase.len() > MOST_AFTER_ERASE {
            return Err(Fault::in_field("afterErase", format!("give at most {MOST_AFTER_ERASE} calls")));
        }
        let after_erase = spec.after_erase.iter().enumerate();
        let after_erase =
            after_erase.map(|(number, call)| for_each_item(&format!("afterErase[{number}]"), call, &matches));
        let secret_fields = spec.secret_fields.iter().map(|field| path::lenient(field).map_err(about("secretFields")));
        Ok(Self {
            items: Path::parse(&spec.find.items).map_err(about("find.items"))?,
            id: Path::parse(&spec.find.id).map_err(about("find.id"))?,
            not_found_means_nobody: spec.find.not_found_means_nobody,
            erase: for_each_item("erase", &spec.erase, &matches)?,
            after_erase: after_erase.collect::<Result<_, _>>()?,
            secret_fields: secret_fields.collect::<Result<_, _>>()?,
            find,
            matches,
            paging,
            max_matches,
        })
    }

    pub fn calls(&self) -> impl Iterator<Item = &RequestTemplate> {
        [&self.find, &self.erase].into_iter().chain(&self.after_erase)
    }

    /// Otherwise a call takes whatever has the name.
    pub fn erases_by_id(&self) -> bool {
        self.calls().skip(1).all(|call| call.placeholders().contains(ID))
    }

    /// What someone who tries the target should know about an item that has matched.
    pub fn remarks_on(&self, item: &Value, values: &Values) -> Vec<String> {
        let call = |call: &RequestTemplate| match call.fill(values) {
            Ok(request) => format!("would call {request}"),
            Err(why) => format!("would fail: {why}"),
        };
        let in_vain = self.secret_fields.iter().filter(|path| path.query(item).is_empty());
        let in_vain = in_vain.map(|path| format!("has no {path} for secretFields to leave out"));
        self.calls().skip(1).map(call).chain(in_vain).collect()
    }

    /// The types of name that are put into calls as the person has them. Those of `match` come from the item instead,
    /// unless the search has them.
    pub fn filled_types(&self) -> BTreeSet<String> {
        let mut types = BTreeSet::from_iter(self.calls().flat_map(RequestTemplate::placeholders));
        types.retain(|kind| kind != ID && !self.matches.contains_key(kind));
        types.extend(self.find.placeholders());
        types
    }

    /// The types of which the person must have a name, for the search to be made and for an item to be recognised.
    pub fn needed_types(&self) -> BTreeSet<String> {
        let mut types = self.filled_types();
        if !self.matches.keys().any(|kind| types.contains(kind)) {
            types.extend(self.matches.keys().cloned());
        }
        types
    }
}
