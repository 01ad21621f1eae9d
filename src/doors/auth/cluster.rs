//! ServiceAccount tokens, authorised by ordinary RBAC: the verb is the permission, and a resource name is a purpose.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use k8s_openapi::api::{
    authentication::v1::{TokenReview, UserInfo},
    authorization::v1::SubjectAccessReview,
};
use kube::{Api, Client, api::PostParams};
use moka::sync::Cache;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::{Grant, Principal, unauthenticated};
use crate::{
    engine::Engine,
    model::{
        caller::Permission,
        error::{Error, Result, chain},
        evidence::event::sha256,
    },
};

const AUDIENCE: &str = "efface";
const REMEMBERED_FOR: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub struct User {
    pub namespace: String,
    token_hash: String,
    info: UserInfo,
}

pub struct Cluster {
    client: Client,
    users: Cache<String, Option<Arc<User>>>,
    decisions: Cache<(String, String, Permission, Option<String>), bool>,
}

impl Cluster {
    pub fn new(client: Client) -> Self {
        let users = Cache::builder().max_capacity(4096).time_to_live(REMEMBERED_FOR).build();
        Self { client, users, decisions: Cache::builder().max_capacity(16_384).time_to_live(REMEMBERED_FOR).build() }
    }

    async fn ask<K>(&self, spec: Value) -> Result<K>
    where
        K: kube::Resource<DynamicType = ()> + Clone + std::fmt::Debug + Serialize + DeserializeOwned,
    {
        let review: K = serde_json::from_value(json!({ "metadata": {}, "spec": spec }))
            .map_err(|error| Error::internal(error.to_string()))?;
        let (api, params) = (Api::<K>::all(self.client.clone()), PostParams::default());
        let answer = tokio::time::timeout(Duration::from_secs(5), api.create(&params, &review)).await;
        let answer = answer
            .map_err(|_| "it did not answer in time".to_owned())
            .and_then(|answer| answer.map_err(|error| chain(&error)));
        answer.map_err(|error| {
            tracing::warn!(error, "the Kubernetes API cannot review a {}", K::kind(&()));
            Error::unavailable("credentials cannot be checked at the moment")
        })
    }

    pub(super) async fn review(&self, token: &str) -> Result<Principal> {
        let token_hash = sha256(token.as_bytes());
        let user = match self.users.get(&token_hash) {
            Some(user) => user,
            None => {
                let status = self
                    .ask::<TokenReview>(json!({ "token": token, "audiences": [AUDIENCE] }))
                    .await?
                    .status
                    .unwrap_or_default();
                // An authenticator that knows nothing of audiences answers without one.
                let good = status.authenticated == Some(true)
                    && status.audiences.iter().flatten().any(|audience| audience == AUDIENCE);
                let user = status.user.filter(|_| good).and_then(|info| {
                    let (namespace, _) =
                        info.username.as_ref()?.strip_prefix("system:serviceaccount:")?.split_once(':')?;
                    Some(Arc::new(User { namespace: namespace.into(), token_hash: token_hash.clone(), info }))
                });
                self.users.insert(token_hash, user.clone());
                user
            }
        };
        let user =
            user.ok_or_else(|| unauthenticated("this is not a ServiceAccount token for the audience `efface`"))?;
        let actor = user.info.username.clone().unwrap_or_default();
        Ok(Principal { scope: user.namespace.clone(), actor, grant: Grant::Rbac(user), lacks_mfa: false })
    }

    async fn may(&self, user: &User, scope: &str, permission: Permission, purpose: Option<&String>) -> Result<bool> {
        let key = (user.token_hash.clone(), scope.to_owned(), permission, purpose.cloned());
        if let Some(allowed) = self.decisions.get(&key) {
            return Ok(allowed);
        }
        let UserInfo { username, uid, groups, extra } = &user.info;
        let resource = json!({ "namespace": scope, "group": "efface.dev", "resource": "subjects", "verb": permission, "name": purpose });
        let spec =
            json!({ "user": username, "uid": uid, "groups": groups, "extra": extra, "resourceAttributes": resource });
        let allowed = self.ask::<SubjectAccessReview>(spec).await?.status.is_some_and(|status| status.allowed);
        self.decisions.insert(key, allowed);
        Ok(allowed)
    }

    /// None if the user has the permission for no purpose, and `Some(None)` if for all.
    pub(super) async fn purposes(
        &self,
        engine: &Engine,
        user: &User,
        scope: &str,
        permission: Permission,
    ) -> Result<Option<Option<BTreeSet<String>>>> {
        if self.may(user, scope, permission, None).await? {
            return Ok(Some(None));
        }
        let mut purposes = BTreeSet::new();
        for purpose in engine.rules(scope).await?.policies.keys() {
            if self.may(user, scope, permission, Some(purpose)).await? {
                purposes.insert(purpose.clone());
            }
        }
        Ok((!purposes.is_empty()).then_some(Some(purposes)))
    }
}
