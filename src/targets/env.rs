//! All that a connector is given: its Secret, the allow-list, and a narrow way to ask who else has a name.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use async_trait::async_trait;
use aws_config::SdkConfig;

use crate::{
    engine::keys::Key,
    model::{
        error::{Error, Result},
        person::{identifier::Identifier, names::SubjectRef, phone::Region},
        rules::{Rules, ground::Protection},
        target::{
            SecretRef, Target,
            guard::{self, Permit, Renewal},
        },
        time::{Clock, Millis},
    },
};

/// What the installation allows its targets, and has for them.
#[async_trait]
pub trait Installation: Sync {
    fn clock(&self) -> &Clock;
    fn phone_region(&self) -> Option<Region>;
    fn allowed_hosts(&self) -> &[String];
    /// The AWS identity that may assume the role. None if the role is not allowed in this scope.
    fn identity_to_assume(&self, scope: &str, role: &str) -> Option<&SdkConfig>;
    fn sends_mail(&self) -> bool;
    fn has_a_public_url(&self) -> bool;
    /// The same parts always give the same key, and the same pseudonym.
    fn key(&self, parts: &[&str]) -> Key;
    fn pseudonym(&self, parts: &[&str]) -> String;
    async fn secret(&self, scope: &str, name: &str) -> Result<BTreeMap<String, String>>;
    /// As the store has them now. It fails while nothing may be destroyed at all.
    async fn rules_now(&self, scope: &str) -> Result<Arc<Rules>>;

    #[cfg(test)]
    fn services(&self) -> Option<&crate::tests::services::Services>;
}

/// Who has a name that a connector has come across.
#[async_trait]
pub trait People: Sync {
    /// The refs under which a hold on any spelling of this id or identifier is filed.
    fn refs_of(&self, scope: &str, name: &Identifier) -> Vec<SubjectRef>;
    /// Those of the names that are of someone whom Efface holds, or of someone under a hold.
    async fn known(&self, scope: &str, rules: &Rules, names: Vec<Identifier>) -> Result<BTreeSet<Identifier>>;
    /// The subjects who have one of these identifiers, in Efface or in an identifying table, and the identifiers' own refs.
    async fn owners(&self, scope: &str, rules: &Rules, of: Vec<Identifier>) -> Result<BTreeSet<SubjectRef>>;
    /// Whether Efface has a subject with one of these ids.
    async fn has_a_subject(&self, scope: &str, ids: &BTreeSet<String>) -> Result<bool>;
}

/// A target in its scope, under one version of the rules.
#[derive(Clone, Copy)]
pub struct Env<'a> {
    pub installation: &'a dyn Installation,
    pub people: &'a dyn People,
    pub scope: &'a str,
    pub target: &'a Target,
    pub rules: &'a Rules,
}

impl Env<'_> {
    pub fn now(self) -> Millis {
        self.installation.clock().now()
    }

    pub async fn secret(self, reference: &SecretRef) -> Result<BTreeMap<String, String>> {
        self.installation.secret(self.scope, &reference.name).await
    }

    /// None if the rules have changed since the permit was given.
    pub async fn try_to_renew(self, permit: &Permit) -> Result<Option<Renewal>> {
        let current = self.installation.rules_now(self.scope).await?;
        Ok(permit.renew(self.target, &current))
    }

    /// For the very next destructive call or commit. A hold is `Ready` only seconds after it is stored, so from then on
    /// no more than the call that is in flight can pass it.
    pub async fn renew(self, permit: &Permit) -> Result<Renewal> {
        let renewal = self.try_to_renew(permit).await?;
        renewal.ok_or_else(|| Error::unavailable("the scope's rules changed meanwhile, so it stopped"))
    }

    pub fn refs_of(self, name: &Identifier) -> Vec<SubjectRef> {
        self.people.refs_of(self.scope, name)
    }

    pub async fn known(self, names: Vec<Identifier>) -> Result<BTreeSet<Identifier>> {
        self.people.known(self.scope, self.rules, names).await
    }

    /// Those who have these identifiers. They matter only to holds, so nobody is looked for while there is none.
    pub async fn owners_if_any_is_held(self, identifiers: &[Identifier]) -> Result<BTreeSet<SubjectRef>> {
        let valid = Vec::from_iter(identifiers.iter().filter(|identifier| identifier.normal_form().is_ok()).cloned());
        if valid.is_empty() || !self.rules.has_holds(self.now()) {
            return Ok(BTreeSet::new());
        }
        self.people.owners(self.scope, self.rules, valid).await
    }

    /// The hold that keeps this target's data about anyone who has one of these ids or identifiers.
    pub async fn hold_on_owners_of(self, names: &[Identifier]) -> Result<Option<Protection>> {
        let (identifiers, ids): (Vec<_>, Vec<_>) = names.iter().cloned().partition(Identifier::is_proper);
        let mut owners = self.owners_if_any_is_held(&identifiers).await?;
        owners.extend(ids.iter().flat_map(|id| self.refs_of(id)));
        Ok(guard::hold_on(self.target, &owners, self.rules, self.now()))
    }
}
