//! The names behind a ref, for someone whom Efface itself does not hold. A manifest in Git, a page of the console and a
//! link to an export have only the ref, and targets have to be asked by name.
//!
//! They are kept sealed for a time, and go with the person's final certificate.

use std::time::Duration;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use crate::{
    engine::{
        Engine,
        jobs::Job,
        store::{
            control::{Doc, Document},
            subjects::{destroy_secret, keep_secret},
        },
    },
    model::{
        error::{Error, Result},
        person::{names::SubjectRef, subject::Profile},
        time::Millis,
    },
};

/// Named after the ref, and due when the names are to go.
#[derive(Serialize, Deserialize)]
pub struct Remembered {}

impl Document for Remembered {
    const KIND: &'static str = "remembered";
}

fn secret_name(subject_ref: &str) -> String {
    format!("names#{subject_ref}")
}

#[async_trait]
impl Job for Remembered {
    const POLL: Duration = Duration::from_secs(60);

    async fn step(engine: &Engine, job: Doc<Self>) -> Result<()> {
        engine.write(&[job.delete(), destroy_secret(&secret_name(job.key.name()))]).await?;
        engine.store.scrub().await
    }
}

pub async fn keep(engine: &Engine, scope: &str, subject: &SubjectRef, names: &Profile, length: Millis) -> Result<()> {
    const ATTEMPTS: usize = 5;
    for _ in 0..ATTEMPTS {
        let old = engine.settled_doc(scope, subject.as_str()).await?;
        let doc = old.unwrap_or_else(|| Doc::new(scope, subject.as_str(), Remembered {}));
        let until = doc.due_at.unwrap_or(0).max(engine.now() + length);
        let mut all = names.clone();
        all.merge(recall(engine, scope, subject).await?);
        let secret = keep_secret(&engine.keys, &secret_name(subject.as_str()), &all);
        if engine.write(&[doc.due(until).put(&engine.keys), secret]).await? {
            return Ok(());
        }
    }
    Err(Error::unavailable("this person is being looked up by many at once"))
}

/// Empty if there are none, or their time has passed.
pub async fn recall(engine: &Engine, scope: &str, subject: &SubjectRef) -> Result<Profile> {
    let doc = engine.settled_doc::<Remembered>(scope, subject.as_str()).await?;
    if doc.and_then(|doc| doc.due_at).is_none_or(|until| until <= engine.now()) {
        return Ok(Profile::default());
    }
    Ok(engine.store.secret(&engine.keys, &secret_name(subject.as_str())).await?.unwrap_or_default())
}

pub async fn forget(engine: &Engine, scope: &str, subject: &SubjectRef) -> Result<()> {
    let Some(doc) = engine.doc::<Remembered>(scope, subject.as_str()).await? else { return Ok(()) };
    engine.write(&[doc.key.delete(), destroy_secret(&secret_name(subject.as_str()))]).await.map(drop)
}
