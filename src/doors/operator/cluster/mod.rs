//! Kubernetes as the source of resources and Secrets, and the place of the ledger's head.

mod cached;
mod watch;

use std::{
    collections::BTreeMap,
    sync::Mutex,
    time::{Duration, Instant},
};

use anyhow::Context;
use async_trait::async_trait;
use k8s_openapi::{
    api::core::v1::{ConfigMap, Secret},
    apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition,
};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{ApiResource, DynamicObject, ListParams, Patch, PatchParams},
    core::DynamicResourceScope,
};
use serde_json::{Value, json};
pub use watch::{START_WAIT, control, warn};

use super::{Object, Source, resources::Kind};
use crate::{
    engine::{SecretSource, keys::random_id, lock, store::outside::ObjectStore},
    model::error::{Error, Result, chain},
};

const CALL_TIMEOUT: Duration = Duration::from_secs(10);
/// A watch is asked to end sooner than this, so a silent connection is a dead one.
const READ_TIMEOUT: Duration = Duration::from_secs(75);

pub async fn connect() -> anyhow::Result<Client> {
    let config = kube::Config::infer().await;
    let mut config =
        config.ok().context("there is no Kubernetes cluster to talk to: set KUBECONFIG, or pass --manifests DIR")?;
    (config.connect_timeout, config.read_timeout) = (Some(Duration::from_secs(5)), Some(READ_TIMEOUT));
    Ok(Client::try_from(config)?)
}

pub async fn call<T>(what: &str, call: impl Future<Output = kube::Result<T>>) -> Result<T> {
    match tokio::time::timeout(CALL_TIMEOUT, call).await {
        Ok(Ok(answer)) => Ok(answer),
        Ok(Err(kube::Error::Api(status))) => Err(Error::unavailable(format!("cannot {what}: {}", status.message))),
        Ok(Err(error)) => Err(Error::unavailable(format!("cannot {what}: {}", chain(&error)))),
        Err(_) => Err(Error::unavailable(format!("cannot {what}: the Kubernetes API did not answer in time"))),
    }
}

pub struct Cluster {
    client: Client,
    /// Empty means all.
    namespaces: Vec<String>,
    crds: Mutex<BTreeMap<Kind, (Instant, Result<()>)>>,
    /// A CRD's UID, which is new in a new cluster and after the CRD was deleted with all its resources.
    identities: Mutex<BTreeMap<Kind, Option<String>>>,
    /// Stands in for the UIDs if CRDs may not be read.
    own_id: String,
}

impl Cluster {
    pub fn new(client: Client, namespaces: Vec<String>) -> Self {
        Self { client, namespaces, crds: Mutex::default(), identities: Mutex::default(), own_id: random_id() }
    }

    fn api<K>(&self, kind: Kind, scope: Option<&str>) -> Api<K>
    where
        K: Resource<DynamicType = ApiResource, Scope = DynamicResourceScope>,
    {
        match scope {
            Some(scope) => Api::namespaced_with(self.client.clone(), scope, &kind.resource()),
            None => Api::all_with(self.client.clone(), &kind.resource()),
        }
    }

    async fn check_crd(&self, kind: Kind) -> Result<()> {
        let name = format!("{}.efface.dev", kind.resource().plural);
        let mend = "run `efface crds | kubectl apply --server-side -f -`, or upgrade the chart";
        let crds = Api::<CustomResourceDefinition>::all(self.client.clone());
        let installed = match tokio::time::timeout(CALL_TIMEOUT, crds.get_opt(&name)).await {
            // Without the right to read CRDs, they have to be taken on trust.
            Ok(Err(kube::Error::Api(status))) if status.code == 403 => {
                lock(&self.identities).insert(kind, Some(self.own_id.clone()));
                return Ok(());
            }
            Ok(answer) => call("read a CRD", async { answer }).await?,
            Err(_) => return Err(Error::unavailable("the Kubernetes API did not answer in time")),
        };
        let lasting = installed.as_ref().filter(|crd| crd.metadata.deletion_timestamp.is_none());
        lock(&self.identities).insert(kind, lasting.and_then(ResourceExt::uid));
        if installed.is_some() && lasting.is_none() {
            return Err(Error::invalid(format!("the CRD {name} is being deleted: once it has gone, {mend}")));
        }
        let installed =
            json!(installed.ok_or_else(|| Error::invalid(format!("the CRD {name} is not installed: {mend}")))?);
        let schema = |crd: &Value| {
            let mut versions = crd["spec"]["versions"].as_array().into_iter().flatten();
            versions
                .find(|version| version["name"] == "v1alpha1")
                .map_or(Value::Null, |version| version["schema"]["openAPIV3Schema"].clone())
        };
        match missing_field(&schema(&kind.crd()), &schema(&installed)) {
            Some(path) => Err(Error::invalid(format!(
                "the installed CRD {name} lacks {}, which the API server would drop: {mend}",
                &path[1..]
            ))),
            None => Ok(()),
        }
    }
}

fn missing_field(needed: &Value, installed: &Value) -> Option<String> {
    if installed["x-kubernetes-preserve-unknown-fields"] == true {
        return None;
    }
    if let Some(items) = needed.get("items") {
        return missing_field(items, &installed["items"]);
    }
    needed["properties"].as_object()?.iter().find_map(|(name, inner)| match installed["properties"].get(name) {
        Some(found) => missing_field(inner, found).map(|rest| format!(".{name}{rest}")),
        None => Some(format!(".{name}")),
    })
}

fn object(kind: Kind, resource: &DynamicObject) -> Object {
    Object {
        kind,
        scope: resource.namespace().unwrap_or_default(),
        name: resource.name_any(),
        generation: resource.metadata.generation.unwrap_or(0),
        created_at: resource.creation_timestamp().map_or(0, |time| time.0.as_millisecond()),
        annotations: resource.annotations().clone(),
        spec: resource.data["spec"].clone(),
        status: resource.data["status"].clone(),
    }
}

#[async_trait]
impl Source for Cluster {
    async fn list(&self, kind: Kind, scope: &str) -> Result<Vec<Object>> {
        let list = call("list resources", self.api(kind, Some(scope)).list(&ListParams::default())).await?;
        Ok(list.iter().map(|resource| object(kind, resource)).collect())
    }

    async fn check(&self, kind: Kind) -> Result<()> {
        let known = lock(&self.crds).get(&kind).cloned();
        if let Some((_, result)) = known.as_ref().filter(|(at, _)| at.elapsed() < Duration::from_secs(5)) {
            return result.clone();
        }
        // Those who ask meanwhile go by the last answer, since a CRD is large.
        lock(&self.crds).entry(kind).and_modify(|(at, _)| *at = Instant::now());
        let result = self.check_crd(kind).await;
        if let Err(error) = &result
            && known.is_none_or(|(_, old)| old != result)
        {
            tracing::error!("{error}");
        }
        lock(&self.crds).insert(kind, (Instant::now(), result.clone()));
        result
    }

    fn identity(&self, kind: Kind) -> Option<String> {
        lock(&self.identities).get(&kind).cloned().flatten()
    }

    async fn identity_now(&self, kind: Kind) -> Result<Option<String>> {
        match self.check_crd(kind).await {
            Err(error) if error.is_transient() => Err(error),
            _ => Ok(self.identity(kind)),
        }
    }

    fn serves(&self, scope: &str) -> bool {
        self.namespaces.is_empty() || self.namespaces.iter().any(|namespace| namespace == scope)
    }
}

#[async_trait]
impl SecretSource for Cluster {
    async fn secret(&self, scope: &str, name: &str) -> Result<BTreeMap<String, String>> {
        // The name becomes part of a path, and must not be able to leave its namespace.
        if !name.starts_with(|c: char| c.is_ascii_alphanumeric())
            || !name.bytes().all(|b| b.is_ascii_alphanumeric() || b".-".contains(&b))
        {
            return Err(Error::invalid("secretRef.name must be the name of a Secret in the same namespace"));
        }
        let secret = call("read a Secret", Api::<Secret>::namespaced(self.client.clone(), scope).get_opt(name)).await?;
        let data = secret
            .ok_or_else(|| Error::unavailable(format!("there is no Secret {name} in {scope}")))?
            .data
            .unwrap_or_default();
        Ok(data.into_iter().map(|(key, value)| (key, String::from_utf8_lossy(&value.0).into_owned())).collect())
    }
}

pub struct ConfigMapStore {
    api: Api<ConfigMap>,
    name: String,
}

impl ConfigMapStore {
    pub fn new(client: Client, namespace: &str, name: &str) -> Self {
        Self { api: Api::namespaced(client, namespace), name: name.into() }
    }

    async fn data(&self) -> Result<BTreeMap<String, String>> {
        Ok(call("read the ledger's ConfigMap", self.api.get_opt(&self.name))
            .await?
            .and_then(|map| map.data)
            .unwrap_or_default())
    }
}

#[async_trait]
impl ObjectStore for ConfigMapStore {
    async fn put(&self, name: &str, text: &str) -> Result<()> {
        let map = json!({ "apiVersion": "v1", "kind": "ConfigMap", "metadata": { "name": self.name }, "data": { name: text } });
        // Each key has a manager of its own, so that writing one leaves the others.
        call(
            "write the ledger's ConfigMap",
            self.api.patch(&self.name, &PatchParams::apply(name).force(), &Patch::Apply(map)),
        )
        .await
        .map(drop)
    }

    async fn get(&self, name: &str) -> Result<Option<String>> {
        Ok(self.data().await?.remove(name))
    }

    async fn names(&self) -> Result<Vec<String>> {
        Ok(self.data().await?.into_keys().collect())
    }
}
