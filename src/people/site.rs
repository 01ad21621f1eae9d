//! Efface's side of a call to a target: it answers for the installation, and says who has a name.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use async_trait::async_trait;
use aws_config::SdkConfig;
use futures::{StreamExt, TryStreamExt, stream};

use super::elsewhere;
use crate::{
    engine::{Engine, keys::Key},
    model::{
        error::{Error, Result},
        person::{identifier::Identifier, names::SubjectRef, phone::Region},
        rules::Rules,
        target::Target,
        time::Clock,
    },
    targets::{Env, Installation, People},
};

const LOOKUPS_AT_ONCE: usize = 16;

/// A target in its scope.
#[derive(Clone, Copy)]
pub struct Site<'a> {
    pub engine: &'a Engine,
    pub scope: &'a str,
    pub target: &'a Target,
    pub rules: &'a Rules,
}

impl<'a> Site<'a> {
    /// As much of it as a connector may know.
    pub fn env(self) -> Env<'a> {
        let Self { engine, scope, target, rules } = self;
        Env { installation: engine, people: engine, scope, target, rules }
    }
}

#[async_trait]
impl Installation for Engine {
    fn clock(&self) -> &Clock {
        &self.clock
    }

    fn phone_region(&self) -> Option<Region> {
        self.settings.phone_region
    }

    fn allowed_hosts(&self) -> &[String] {
        &self.settings.target_hosts
    }

    fn identity_to_assume(&self, scope: &str, role: &str) -> Option<&SdkConfig> {
        let is_allowed =
            self.settings.target_roles.iter().any(|(allowed_in, allowed)| allowed_in == scope && allowed == role);
        if is_allowed { self.settings.aws.as_ref() } else { None }
    }

    fn sends_mail(&self) -> bool {
        self.settings.mail.is_some()
    }

    fn has_a_public_url(&self) -> bool {
        self.settings.public_url.is_some()
    }

    fn key(&self, parts: &[&str]) -> Key {
        self.keys.derived(parts)
    }

    fn pseudonym(&self, parts: &[&str]) -> String {
        self.keys.pseudonym(parts)
    }

    async fn secret(&self, scope: &str, name: &str) -> Result<BTreeMap<String, String>> {
        let source = self.settings.secrets.as_ref();
        source.ok_or_else(|| Error::unavailable("this process has no source of Secrets"))?.secret(scope, name).await
    }

    async fn rules_now(&self, scope: &str) -> Result<Arc<Rules>> {
        self.check_running()?;
        self.current_rules(scope).await
    }

    #[cfg(test)]
    fn services(&self) -> Option<&crate::tests::services::Services> {
        self.settings.services.as_deref()
    }
}

#[async_trait]
impl People for Engine {
    fn refs_of(&self, scope: &str, name: &Identifier) -> Vec<SubjectRef> {
        super::refs_of_name(self, scope, name)
    }

    async fn known(&self, scope: &str, rules: &Rules, names: Vec<Identifier>) -> Result<BTreeSet<Identifier>> {
        let is_held = |subject: &SubjectRef| rules.holds_on(subject, self.now()).any(|hold| hold.subject_ref.is_some());
        let mut known =
            BTreeSet::from_iter(names.iter().filter(|name| self.refs_of(scope, name).iter().any(is_held)).cloned());

        let (identifiers, ids): (Vec<_>, Vec<_>) = names.into_iter().partition(Identifier::is_proper);
        let mut ids = BTreeMap::from_iter(ids.into_iter().map(|id| (self.keys.subject_ref(scope, &id.value), id)));
        let subjects = self.store.subjects(&ids.keys().cloned().collect()).await?;
        let living = subjects.iter().filter(|subject| subject.current().is_some());
        known.extend(living.filter_map(|subject| ids.remove(&subject.subject_ref)));

        let if_owned = |name: Identifier| async move {
            let Ok(form) = name.normal_form() else { return Ok(None) };
            let owners = super::owners(self, scope, &form).await?;
            let is_owned = owners.iter().any(|owner| owner.is_living() || is_held(&owner.life.subject_ref));
            Result::<_>::Ok(is_owned.then_some(name))
        };
        let owned: Vec<_> =
            stream::iter(identifiers).map(if_owned).buffer_unordered(LOOKUPS_AT_ONCE).try_collect().await?;
        known.extend(owned.into_iter().flatten());
        Ok(known)
    }

    async fn owners(&self, scope: &str, rules: &Rules, of: Vec<Identifier>) -> Result<BTreeSet<SubjectRef>> {
        elsewhere::owners(self, scope, rules, of).await
    }

    async fn has_a_subject(&self, scope: &str, ids: &BTreeSet<String>) -> Result<bool> {
        for id in ids {
            if self.store.subject(&self.keys.subject_ref(scope, id)).await?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
