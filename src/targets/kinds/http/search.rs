//! Reading every page of a search, and keeping only the items that are the person's.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use reqwest::StatusCode;
use serde_json::Value;

use super::{
    client::{Client, Purpose},
    paging::Position,
    path::{Lack, flattened},
    plan::{MOST_MATCHES, Plan},
    request::{ID, Request, Values, text_of},
    signs::{self, More},
};
use crate::{
    model::{
        error::{Error, Result},
        evidence::event::sha256,
        person::{identifier::Identifier, spelling::Spelt},
    },
    targets::{
        trace::{self, Event},
        web::Reply,
    },
};

const MOST_PAGES: usize = 10_000;
/// One for each combination of the person's spellings.
const MOST_SEARCHES: usize = 200;

pub struct Match {
    /// What fills the calls that erase it.
    pub values: Values,
    /// The types in which it has a name of the person's.
    pub equal_types: BTreeSet<String>,
    /// What it has that is not known to be the person's, and that a hold could be on.
    pub other_names: BTreeSet<Identifier>,
    /// It seems to have someone else's name too.
    pub is_partial: bool,
    pub is_held: bool,
    pub item: Value,
}

/// By id.
pub type Matches = BTreeMap<String, Match>;

pub struct Page {
    pub json: Value,
    items: Vec<Value>,
    /// How many it has, before any filter in the path.
    listed: usize,
    sign_of_more: Option<More>,
}

/// How an item's names compare with the person's.
#[derive(Default)]
struct Comparison {
    /// By type: the item's own spelling of a name of the person's.
    equal: Values,
    /// The types of which both have names, and none in common.
    differing: Vec<String>,
    others: BTreeSet<Identifier>,
    /// Each of the item's names, for a trace.
    seen: Vec<String>,
}

fn fault(why: impl Into<String>) -> Error {
    Error::unavailable(why)
}

/// A number with a fraction, or past 64 bits, may have lost digits on the way.
fn is_a_name(value: &Value) -> bool {
    value.is_string() || value.is_i64() || value.is_u64()
}

pub fn json_of(reply: &Reply) -> Option<Value> {
    serde_json::from_slice(reply.body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&reply.body)).ok()
}

/// None if the reply says that there is nobody.
pub fn read_page(plan: &Plan, reply: &Reply) -> Result<Option<Page>> {
    let (path, may_be_nobody) = (&plan.items.text, plan.not_found_means_nobody);
    match reply.status {
        StatusCode::OK | StatusCode::CREATED => {}
        StatusCode::NOT_FOUND | StatusCode::NO_CONTENT if may_be_nobody => return Ok(None),
        StatusCode::NOT_FOUND | StatusCode::NO_CONTENT => {
            let status = reply.status.as_u16();
            return Err(fault(format!(
                "its search answered HTTP {status}: check find.url, or set find.notFoundMeansNobody if that is how it says so"
            )));
        }
        other => return Err(fault(format!("its search answered HTTP {}", other.as_u16()))),
    }
    let json = json_of(reply).ok_or_else(|| fault("the reply to its search is not JSON"))?;
    // A reply that is itself the item may have any fields.
    if let Some(field) = signs::of_failure(&json).filter(|_| path != "$") {
        return Err(fault(format!("the reply to its search says, with `{field}`, that it has failed")));
    }
    let lacks_items = || fault(format!("the reply to its search has no {path}: check find.items"));
    let selected = match plan.items.select(&json) {
        Ok(selected) if !matches!(selected.nodes[..], [Value::Null]) || selected.listed.is_some() => selected,
        Ok(_) | Err(Lack::Null) if may_be_nobody => return Ok(None),
        Ok(_) | Err(_) => return Err(lacks_items()),
    };
    let sign_of_more = signs::of_more(&selected.around);
    let items = if selected.listed.is_some() { selected.nodes } else { flattened(selected.nodes) };
    let (listed, items) = (selected.listed.unwrap_or(items.len()), Vec::from_iter(items.into_iter().cloned()));
    Ok(Some(Page { json, items, listed, sign_of_more }))
}

fn compare(plan: &Plan, person: Spelt, item: &Value) -> Result<Comparison> {
    let mut comparison = Comparison::default();
    for (kind, path) in &plan.matches {
        let mut names = match path.select(item) {
            Ok(selected) => flattened(selected.nodes),
            Err(Lack::Null) if !item.is_null() => vec![],
            Err(_) => return Err(fault(format!("an item has no {}: check find.match.{kind}", path.text))),
        };
        names.retain(|name| !name.is_null() && **name != "");
        if !names.iter().all(|name| is_a_name(name)) {
            return Err(fault(format!(
                "an item's {} is neither text nor a whole number: check find.match.{kind}",
                path.text
            )));
        }
        comparison.seen.extend(names.iter().map(|name| format!("{kind} {name}")));
        if person.has(kind) || kind == Identifier::SUBJECT_ID {
            let others = names.iter().map(|name| text_of(name)).filter(|name| !person.is_theirs(kind, name));
            comparison.others.extend(others.map(|name| Identifier::new(kind, &name)));
        }
        match names.iter().find(|name| person.is_theirs(kind, &text_of(name))) {
            Some(name) => drop(comparison.equal.insert(kind.clone(), (*name).clone())),
            None if person.has(kind) && !names.is_empty() => comparison.differing.push(kind.clone()),
            None => {}
        }
    }
    Ok(comparison)
}

fn id_of<'a>(plan: &Plan, item: &'a Value) -> Option<&'a Value> {
    let [id] = plan.id.select(item).ok()?.nodes[..] else { return None };
    Some(id).filter(|id| is_a_name(id) && **id != "")
}

/// Every combination of the spellings of the names that the calls take.
fn fillings(plan: &Plan, person: Spelt) -> Result<Vec<Values>> {
    let mut fillings = vec![Values::new()];
    for kind in plan.filled_types() {
        let spellings = person.spellings(&kind);
        if fillings.len() * spellings.len() > MOST_SEARCHES {
            return Err(fault(format!("the person's names would need more than {MOST_SEARCHES} searches")));
        }
        let with = |values: &Values, name: &String| {
            Values::from_iter(values.clone().into_iter().chain([(kind.clone(), name.as_str().into())]))
        };
        fillings = fillings.iter().flat_map(|values| spellings.iter().map(|name| with(values, name))).collect();
    }
    Ok(fillings)
}

pub struct Search<'a> {
    plan: &'a Plan,
    person: Spelt<'a>,
    matches: Matches,
    /// The ids of the items that are not the person's.
    others: BTreeSet<String>,
}

impl<'a> Search<'a> {
    /// All pages are read before anything is erased, since deleting shifts them.
    pub async fn run(plan: &'a Plan, client: &mut Client<'_>, person: Spelt<'a>) -> Result<Matches> {
        let mut search = Self { plan, person, matches: Matches::new(), others: BTreeSet::new() };
        for values in fillings(plan, person)? {
            search.read_pages(client, plan.find.fill(&values).map_err(fault)?, &values).await?;
        }
        if search.matches.keys().any(|id| search.others.contains(id)) {
            return Err(fault(format!(
                "the person's item and someone else's have the same {}: check find.id",
                plan.id.text
            )));
        }
        Ok(search.matches)
    }

    async fn read_pages(&mut self, client: &mut Client<'_>, mut request: Request, values: &Values) -> Result<()> {
        let mut seen = HashSet::new();
        for pages in 1..=MOST_PAGES {
            let reply = client.send(&request, Purpose::Search).await?;
            let page = match read_page(self.plan, &reply)? {
                Some(page) => page,
                None if pages == 1 || !self.plan.paging.announces_pages() => return Ok(()),
                None => return Err(fault("a page that it had announced was not there")),
            };
            if !page.items.is_empty() && !seen.insert(sha256(Value::from(page.items.as_slice()).to_string().as_bytes()))
            {
                return Err(fault("its search gives the same page again: check how find pages"));
            }
            if page.items.len() < page.listed {
                let left_out = page.listed - page.items.len();
                trace::remarks(|| vec![format!("find.items leaves out {left_out} of {}", page.listed)]);
            }
            page.items.into_iter().try_for_each(|item| self.take(item, values))?;
            let at = Position { request: &request, reply: &reply, json: &page.json, listed: page.listed };
            match (self.plan.paging.next(&at).map_err(fault)?, page.sign_of_more) {
                (Some(next), _) => request = next,
                (None, Some(More { field, is_certain })) if is_certain || !self.plan.paging.is_surely_the_last(&at) => {
                    return Err(fault(format!(
                        "its reply's {field} says that there is another page: check how find pages"
                    )));
                }
                (None, _) => return Ok(()),
            }
        }
        Err(fault(format!("its search has more than {MOST_PAGES} pages")))
    }

    fn take(&mut self, item: Value, searched_by: &Values) -> Result<()> {
        let Comparison { equal, differing, others, seen } = compare(self.plan, self.person, &item)?;
        let id = id_of(self.plan, &item).cloned();
        trace::note(|| Event::Item {
            id: id.as_ref().map(text_of).unwrap_or_default(),
            matched: !equal.is_empty(),
            why: if seen.is_empty() { "no name".into() } else { seen.join(", ") },
        });
        if equal.is_empty() {
            self.others.extend(id.as_ref().map(text_of));
            return Ok(());
        }
        let id = id.ok_or_else(|| {
            fault(format!("an item's {} is not one text or whole number: check find.id", self.plan.id.text))
        })?;
        let (mut values, equal_types) = (searched_by.clone(), equal.keys().cloned().collect());
        values.extend(equal.into_iter().chain([(ID.into(), id.clone())]));
        trace::remarks(|| self.plan.remarks_on(&item, &values));
        // An export takes no more than this, and nothing else needs the item itself.
        let item = if self.matches.len() < self.plan.max_matches as usize { item } else { Value::Null };
        let new = Match { values, equal_types, other_names: BTreeSet::new(), is_partial: false, is_held: false, item };
        let found = self.matches.entry(text_of(&id)).or_insert(new);
        found.is_partial |= !differing.is_empty();
        found.other_names.extend(others);
        if self.matches.len() > MOST_MATCHES as usize {
            return Err(fault(format!(
                "its search matches more than {MOST_MATCHES} items: erase them by hand, and attest it"
            )));
        }
        Ok(())
    }
}
