//! Watching every kind, and writing their status and Events.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures::{StreamExt, future::join_all, stream};
use k8s_openapi::api::core::v1::ObjectReference;
use kube::{
    Client, Resource, ResourceExt,
    api::PostParams,
    runtime::{
        Controller,
        controller::{self, Action},
        events::{Event, EventType, Recorder},
        reflector::Store,
        watcher,
    },
};
use tokio::time::sleep;

use super::{Cluster, cached::Cached, call, object};
use crate::{
    doors::operator::{Reconciler, Source, resources::Kind, status},
    engine::{Engine, jobs::Aborting},
    model::{
        error::{Error, Result, chain},
        name_of,
        text::clip,
    },
};

/// Long enough for `kubectl apply` to deliver the targets that come with a request.
pub const START_WAIT: Duration = Duration::from_secs(2);

struct Context {
    cluster: Arc<Cluster>,
    reconciler: Arc<Reconciler>,
    recorder: Recorder,
}

/// A terminating namespace refuses Events, so a failure is only logged.
async fn publish(recorder: &Recorder, about: &ObjectReference, warning: bool, reason: &str, note: &str) {
    let type_ = if warning { EventType::Warning } else { EventType::Normal };
    // The recorder folds Events that share a reason and an action, whatever their notes say.
    let event = Event {
        type_,
        reason: reason.into(),
        note: Some(clip(note, 1000).into()),
        action: "Reconcile".into(),
        secondary: None,
    };
    if let Err(error) = call("publish an Event", recorder.publish(&event, about)).await {
        tracing::debug!("{error}");
    }
}

/// A Warning about the installation itself, on its Lease.
pub async fn warn(client: &Client, lease: &str, reason: &str, note: &str) {
    let about = ObjectReference {
        api_version: Some("coordination.k8s.io/v1".into()),
        kind: Some("Lease".into()),
        namespace: Some(client.default_namespace().into()),
        name: Some(lease.into()),
        ..ObjectReference::default()
    };
    publish(&Recorder::new(client.clone(), "efface".into()), &about, true, reason, note).await;
}

async fn reconcile(kind: Kind, resource: Arc<Cached>, context: Arc<Context>) -> Result<Action> {
    let mut updated = resource.parse()?;
    let object = object(kind, &updated);
    let (status, again_in) = context.reconciler.reconcile(&object).await;
    if let Some(status) = status {
        let news = status::news(&object.status, &status);
        updated.data["status"] = status;
        // The resource version goes with it, so a leader that was paused cannot put an old status back.
        let api = context.cluster.api(kind, Some(&object.scope));
        call("write a status", api.replace_status(&object.name, &PostParams::default(), &updated)).await?;
        if let Some((ready, stalled)) = news {
            let reason = name_of(&ready.reason);
            publish(&context.recorder, &resource.object_ref(&kind.resource()), stalled, &reason, &ready.message).await;
        }
    }
    Ok(Action::requeue(again_in))
}

/// Ticks after a change of rules has woken requests, and when a rollback is found or is over.
fn stirrings(engine: Engine) -> impl futures::Stream<Item = ()> + Send {
    stream::unfold((engine.news_at(), engine), async |(was, engine)| {
        while engine.news_at() == was {
            sleep(Duration::from_secs(1)).await;
        }
        Some(((), (engine.news_at(), engine)))
    })
}

/// Runs for ever.
pub async fn control(cluster: Arc<Cluster>, reconciler: Arc<Reconciler>) {
    let engine = reconciler.engine.clone();
    let recorder = Recorder::new(cluster.client.clone(), "efface".into());
    let context = Arc::new(Context { cluster: cluster.clone(), reconciler, recorder });
    let namespaces = &cluster.namespaces;
    let scopes: Vec<Option<&str>> =
        if namespaces.is_empty() { vec![None] } else { namespaces.iter().map(|name| Some(name.as_str())).collect() };
    let (mut tasks, mut prunable) = (Vec::new(), Vec::new());
    for kind in Kind::ALL {
        let _ = cluster.check(kind).await;
        for scope in &scopes {
            let controller = Controller::<Cached>::new_with(
                cluster.api(kind, *scope),
                watcher::Config::default().timeout(60),
                kind.resource(),
            );
            // Changes to a scope's rules are made one after another in any case.
            let concurrency = match kind {
                Kind::ErasureRequest => 24,
                Kind::DataTarget => 8,
                _ => 2,
            };
            let controller = controller
                .with_config(controller::Config::default().concurrency(concurrency))
                .reconcile_all_on(stirrings(engine.clone()));
            if matches!(kind, Kind::RetentionPolicy | Kind::DataTarget | Kind::InactivityPolicy) {
                prunable.push(controller.store());
            }
            let retry = |_, error: &Error, _| {
                tracing::debug!("{error}");
                Action::requeue(Duration::from_secs(1))
            };
            let results =
                controller.run(move |resource, context| reconcile(kind, resource, context), retry, context.clone());
            tasks.push(Aborting(tokio::spawn(results.for_each(move |result| {
                if let Err(controller::Error::QueueError(error)) = result {
                    tracing::warn!(?kind, error = clip(&chain(&error), 300), "cannot watch");
                }
                async {}
            }))));
        }
    }
    tokio::select! {
        _ = join_all(tasks) => {}
        () = survey(&context.reconciler, &prunable) => {}
    }
}

/// Looks at a scope when one of its policies or targets comes or goes, and at every scope each minute.
async fn survey(reconciler: &Reconciler, stores: &[Store<Cached>]) {
    let mut seen = BTreeSet::new();
    for second in 0u64.. {
        let now: BTreeSet<_> = stores
            .iter()
            .flat_map(Store::state)
            .map(|resource| (resource.namespace().unwrap_or_default(), resource.uid()))
            .collect();
        let mut scopes: BTreeSet<String> =
            seen.symmetric_difference(&now).map(|(scope, _)| String::clone(scope)).collect();
        if second % 60 == 0 {
            scopes.extend(reconciler.engine.scopes().await.unwrap_or_default());
        }
        for scope in &scopes {
            if let Err(error) = reconciler.survey(scope).await {
                tracing::warn!(scope, %error, "cannot look for removed policies and targets");
            }
        }
        seen = now;
        sleep(Duration::from_secs(1)).await;
    }
}
