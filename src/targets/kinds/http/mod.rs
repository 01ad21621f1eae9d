//! Any service with an HTTP API: find, keep only exact matches, erase each, and look again.
//!
//! A search is taken to be fuzzy, so only `match` says whose an item is. A reply that is not as the spec declares is a
//! fault, and never means that nobody was found.

mod auth;
mod client;
mod others;
mod paging;
mod path;
mod plan;
mod removal;
mod request;
mod search;
mod signs;
mod spec;

use std::collections::BTreeSet;

use async_trait::async_trait;
use reqwest::StatusCode;

pub use self::spec::Http;
use self::{
    auth::Credential,
    client::{Client, Purpose},
    plan::{Plan, made_up},
    removal::{Memo, Removal},
    search::{Matches, Search, read_page},
};
use crate::{
    model::{
        count,
        error::{Error, Fault, Result},
        rules::ground::Protection,
        target::{
            guard::{Permit, RowDoubt},
            searches::{self, Searches},
        },
        words::targets::{NOT_ALL_EXPORTED, TOO_MANY_TO_EXPORT},
    },
    targets::{Answer, CallContext, Env, Items, Kind, Service, hosts},
};

const ONLY_ACCEPTED: &str =
    "The service has accepted a further step, such as emptying its bin, and Efface could not check that it was done.";

#[async_trait]
impl Kind for Http {
    fn validate(&self) -> Result<(), Fault> {
        auth::validate(self)?;
        Plan::new(self).map(drop)
    }

    fn searches(&self) -> Searches {
        let search = |plan: Plan| searches::Search { label: "find".into(), types: plan.needed_types() };
        Searches::These(Plan::new(self).map(search).into_iter().collect())
    }

    async fn connect<'a>(&'a self, env: Env<'a>) -> Result<Box<dyn Service + 'a>> {
        let (plan, mut has_tls) = (Plan::new(self)?, true);
        for call in plan.calls() {
            let sample = call.fill(&made_up(call.placeholders())).map_err(Error::invalid)?;
            has_tls &= hosts::checked_url(env.installation.allowed_hosts(), sample.url.as_str())?.scheme() == "https";
        }
        let credential = Credential::of(env, self).await?;
        has_tls &= credential.token_url().is_none_or(|url| url.scheme() == "https");
        Ok(Box::new(Api {
            env,
            plan,
            client: Client::new(env, credential),
            has_tls,
            held: 0,
            erased: 0,
            was_only_accepted: false,
        }))
    }
}

struct Api<'a> {
    env: Env<'a>,
    plan: Plan,
    client: Client<'a>,
    has_tls: bool,
    /// Items of the last search that name someone else who is under a hold.
    held: u64,
    /// Items that the request has taken, and that the last search has not found.
    erased: u64,
    was_only_accepted: bool,
}

impl Api<'_> {
    /// Also gives the hold that keeps some of them.
    async fn search(&mut self, context: &CallContext<'_>) -> Result<(Matches, Option<Protection>)> {
        let person = context.spelt(self.env.installation.phone_region());
        let mut matches = Search::run(&self.plan, &mut self.client, person).await?;
        others::mark_partial(self.env, &mut matches).await?;
        let hold = others::mark_held(self.env, &mut matches).await?;
        if hold.is_some() && !self.plan.erases_by_id() {
            matches.values_mut().for_each(|one| one.is_held = true);
        }
        self.held = matches.values().filter(|one| one.is_held).count() as u64;
        Ok((matches, hold))
    }

    /// None if there is no doubt that a person has not confirmed.
    fn in_doubt(&self, matches: &Matches, context: &CallContext) -> Option<Answer> {
        let found = matches.len() as u32;
        let allows = |doubt: &RowDoubt| matches!(doubt, RowDoubt::ManyMatches(most) if found <= *most);
        let mut doubts = BTreeSet::new();
        if found > self.plan.max_matches && !context.confirmed.iter().any(allows) {
            doubts.insert(RowDoubt::ManyMatches(found));
        }
        if matches.values().any(|one| one.is_partial && !one.is_held)
            && !context.confirmed.contains(&RowDoubt::PartialMatches)
        {
            doubts.insert(RowDoubt::PartialMatches);
        }
        (!doubts.is_empty()).then_some(Answer::InDoubt { found: found.into(), doubts })
    }
}

#[async_trait]
impl Service for Api<'_> {
    async fn check(&mut self) -> Result<Vec<String>> {
        let request = self.plan.find.fill(&made_up(self.plan.find.placeholders())).map_err(Error::invalid)?;
        let reply = self.client.send(&request, Purpose::Search).await?;
        let mut warnings =
            Vec::from_iter((!self.has_tls).then(|| "Names and credentials are sent to it without TLS.".to_owned()));
        if matches!(reply.status, StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY) {
            warnings.push(format!(
                "It answered HTTP {} to a search for a made-up name, so its replies were not checked: use `efface target try`.",
                reply.status.as_u16()
            ));
            return Ok(warnings);
        }
        read_page(&self.plan, &reply).map(|_| warnings)
    }

    async fn preview(&mut self, context: &CallContext) -> Result<Answer> {
        let (matches, _) = self.search(context).await?;
        let memo = Memo::read(context.notebook).await?;
        self.erased = memo.gone(&matches);
        let found = matches.len() + memo.unseen(&matches).len();
        Ok(self.in_doubt(&matches, context).unwrap_or(Answer::Done(found as u64)))
    }

    async fn export(&mut self, context: &CallContext, out: &Items) -> Result<()> {
        let (matches, _) = self.search(context).await?;
        if matches.len() > self.plan.max_matches as usize {
            return out.note(TOO_MANY_TO_EXPORT.into()).await;
        }
        let (partial, whole): (Vec<_>, Vec<_>) = matches.into_values().partition(|one| one.is_partial);
        for mut found in whole {
            self.plan.secret_fields.iter().for_each(|field| path::remove(field, &mut found.item));
            out.send(found.item).await?;
        }
        if !partial.is_empty() {
            out.note(NOT_ALL_EXPORTED.into()).await?;
        }
        Ok(())
    }

    async fn erase(&mut self, context: &CallContext, permit: &Permit) -> Result<Answer> {
        let (matches, _) = self.search(context).await?;
        if let Some(doubt) = self.in_doubt(&matches, context) {
            return Ok(doubt);
        }
        Removal::start(self.env, context.notebook, permit, &self.plan, &mut self.client).await?.of(&matches).await
    }

    async fn verify(&mut self, context: &CallContext) -> Result<Answer> {
        let (matches, hold) = self.search(context).await?;
        let memo = Memo::read(context.notebook).await?;
        let left = (matches.len() + memo.unseen(&matches).len()) as u64 - self.held;
        self.erased = memo.gone(&matches);
        self.was_only_accepted = memo.was_only_accepted;
        Ok(match (left, hold) {
            (0, None) => Answer::Done(0),
            (0, Some(protection)) => Answer::Kept { protection, erased: 0 },
            _ => self.in_doubt(&matches, context).unwrap_or(Answer::Done(left)),
        })
    }

    fn warnings(&self) -> Vec<String> {
        // The person reads this, and must not learn whom the hold is on.
        let held = (self.held > 0).then(|| format!("A legal hold keeps {}.", count(self.held, "item")));
        held.into_iter().chain(self.was_only_accepted.then(|| ONLY_ACCEPTED.into())).collect()
    }

    fn erased_in_all(&self) -> Option<u64> {
        Some(self.erased)
    }
}
