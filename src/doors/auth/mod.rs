//! Who a token belongs to, and what they may do. A credential gives the scope, and without one there is no access.

pub mod api_keys;
mod cluster;
pub mod limits;
pub mod oidc;

use std::{collections::BTreeSet, sync::Arc};

pub use cluster::Cluster;

use crate::{
    audit,
    engine::Engine,
    model::{
        caller::{Caller, Permission},
        error::{Code, Error, Result},
        name_of,
        person::names::check_scope,
    },
};

/// The actor of a person who acts for themselves. Their id must not be in the trail.
pub const SELF: &str = "self";

#[derive(Default)]
pub struct Auth {
    pub api_keys: Option<api_keys::ApiKeys>,
    pub oidc: Option<oidc::Oidc>,
    pub cluster: Option<Cluster>,
}

#[derive(Debug, Clone)]
pub struct Principal {
    pub scope: String,
    pub actor: String,
    grant: Grant,
    /// The installation wants a second factor for erasure, and this token shows none.
    lacks_mfa: bool,
}

#[derive(Debug, Clone)]
enum Grant {
    Listed {
        permissions: BTreeSet<Permission>,
        purposes: Option<BTreeSet<String>>,
    },
    /// Kubernetes decides.
    Rbac(Arc<cluster::User>),
    /// With their subject id.
    Person(String),
}

impl Principal {
    pub fn person(&self) -> Option<&str> {
        if let Grant::Person(subject_id) = &self.grant { Some(subject_id) } else { None }
    }
}

fn unauthenticated(why: &str) -> Error {
    Code::Unauthenticated.because(why)
}

impl Auth {
    /// `wanted_scope` is the `X-Scope` header.
    pub async fn authenticate(&self, engine: &Engine, token: &str, wanted_scope: Option<&str>) -> Result<Principal> {
        let mut principal = self.identify(engine, token).await.inspect_err(|_| engine.metrics().refused(""))?;
        if let Some(scope) = wanted_scope.filter(|scope| *scope != principal.scope) {
            check_scope(scope)?;
            if !matches!(principal.grant, Grant::Rbac(_)) {
                engine.metrics().refused(&principal.scope);
                return Err(Code::Forbidden.because("this credential belongs to another scope than X-Scope names"));
            }
            principal.scope = scope.into();
        }
        Ok(principal)
    }

    async fn identify(&self, engine: &Engine, token: &str) -> Result<Principal> {
        if let Some(principal) = self.api_keys.as_ref().and_then(|keys| keys.find(token)) {
            return Ok(principal);
        }
        match (&self.oidc, &self.cluster) {
            (Some(oidc), _) if oidc.issued(token) => oidc.verify(token, engine.now()).await,
            (_, Some(cluster)) if token.matches('.').count() == 2 => cluster.review(token).await,
            _ => Err(unauthenticated("this token is not known")),
        }
    }

    /// The caller, if they have the permission for any purpose. Nothing is recorded.
    pub async fn allowed(
        &self,
        engine: &Engine,
        principal: &Principal,
        permission: Permission,
        request_id: &str,
    ) -> Result<Option<Caller>> {
        let purposes = match (&principal.grant, &self.cluster) {
            (Grant::Listed { permissions, purposes }, _) => permissions.contains(&permission).then(|| purposes.clone()),
            (Grant::Rbac(user), Some(cluster)) => cluster.purposes(engine, user, &principal.scope, permission).await?,
            _ => None,
        };
        let purposes = purposes.filter(|purposes| !permission.can_destroy() || purposes.is_none());
        Ok(purposes.map(|purposes| Caller { purposes, ..Caller::new(&principal.scope, &principal.actor, request_id) }))
    }

    /// A refusal goes into the trail of the subject that was named, or else the scope's.
    pub async fn authorize(
        &self,
        engine: &Engine,
        principal: &Principal,
        permission: Permission,
        request_id: &str,
        subject_id: Option<&str>,
    ) -> Result<Caller> {
        let refusal = match self.allowed(engine, principal, permission, request_id).await? {
            Some(_) if permission.can_destroy() && principal.lacks_mfa => needs_mfa(),
            Some(caller) => return Ok(caller),
            None if principal.person().is_some() => {
                Code::Forbidden.because("a person's own token is good for /me alone")
            }
            None => Code::Forbidden.because(format!("this credential lacks the permission `{}`", name_of(&permission))),
        };
        // Someone with no rights in a scope must not be able to write to its trails.
        let (scope, subject_id) = match &principal.grant {
            Grant::Rbac(user) if user.namespace != principal.scope => (&user.namespace, None),
            Grant::Person(own) => (&principal.scope, Some(own.as_str())),
            _ => (&principal.scope, subject_id),
        };
        engine.metrics().refused(scope);
        audit::refused(engine, &Caller::new(scope, &principal.actor, request_id), subject_id, permission, refusal.code)
            .await?;
        Err(refusal)
    }

    /// A person acting for themselves, and their subject id. It counts against their hourly limit.
    pub async fn authorize_self(
        &self,
        engine: &Engine,
        principal: &Principal,
        permission: Permission,
        request_id: &str,
    ) -> Result<(Caller, String)> {
        let subject_id =
            principal.person().ok_or_else(|| Code::Forbidden.because("this needs a person's own token"))?;
        let caller = Caller::new(&principal.scope, SELF, request_id);
        if permission == Permission::Erase && principal.lacks_mfa {
            engine.metrics().refused(&principal.scope);
            audit::refused(engine, &caller, Some(subject_id), permission, Code::MfaRequired).await?;
            return Err(needs_mfa());
        }
        limits::count(engine, &["person", &principal.scope, subject_id], limits::PERSON).await?;
        Ok((caller, subject_id.into()))
    }
}

fn needs_mfa() -> Error {
    Code::MfaRequired.because("erasures and holds need a sign-in with a second factor")
}
