//! Everything under a person's prefix in S3: each version, delete marker and unfinished upload.

mod bucket;
mod minio;
mod removal;

use std::collections::BTreeSet;

use async_trait::async_trait;
use base64::{Engine as _, prelude::BASE64_STANDARD};
use futures::TryStreamExt;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use self::{
    bucket::{Bucket, Content, Replication, Version},
    removal::Removal,
};
use crate::{
    model::{
        error::{Error, Fault, Result},
        person::identifier::Identifier,
        rules::ground::{Ground, Protection},
        target::{
            SecretRef,
            guard::Permit,
            searches::{Search, Searches},
            template::Template,
        },
        words::targets::NOT_ALL_EXPORTED,
    },
    targets::{Answer, CallContext, Env, Items, Kind, Service, aws::MOST_REPLY_BYTES, neighbours},
};

const AMBIGUOUS: &str =
    "The person's name holds a / or is a dot, so objects under its prefix cannot be told from someone else's";
const REPLICATED: &str = "The bucket is replicated. S3 does not delete versions in replicas, so copies stay there unless those are erased too.";
const MAY_BE_REPLICATED: &str = "Efface may not read whether the bucket is replicated. If it is, copies stay in the replicas unless those are erased too.";

/// The objects under a prefix in an S3 bucket.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct S3 {
    /// The bucket's name.
    pub bucket: String,
    /// The person's prefix, such as `users/{subject_id}/` or `mail/{email}/`. A `/` must follow the placeholder.
    pub prefix: String,
    /// The AWS region.
    pub region: String,
    /// Replaces AWS's own endpoint. The installation must allow its host.
    pub endpoint: Option<String>,
    /// A Secret with the keys `accessKeyId` and `secretAccessKey`, and perhaps `sessionToken`.
    pub secret_ref: Option<SecretRef>,
    /// A role to assume instead. The installation must allow it for this namespace.
    pub role_arn: Option<String>,
}

#[async_trait]
impl Kind for S3 {
    fn validate(&self) -> Result<(), Fault> {
        Template::prefix(&self.prefix).map(drop).map_err(|why| Fault::in_field("prefix", why))
    }

    fn searches(&self) -> Searches {
        Searches::These(
            Template::prefix(&self.prefix).iter().map(|prefix| Search::by(&self.prefix, prefix.kind)).collect(),
        )
    }

    async fn connect<'a>(&'a self, env: Env<'a>) -> Result<Box<dyn Service + 'a>> {
        Ok(Box::new(Objects {
            bucket: Bucket::connect(env, self).await?,
            template: Template::prefix(&self.prefix).map_err(Error::invalid)?,
            env,
            replication: None,
            is_ambiguous: false,
        }))
    }
}

struct Objects<'a> {
    bucket: Bucket<'a>,
    template: Template<'a>,
    env: Env<'a>,
    /// None until it has been asked for.
    replication: Option<Replication>,
    /// Objects lie under a name of the person's that has no prefix of its own.
    is_ambiguous: bool,
}

struct Prefixes {
    own: Vec<String>,
    /// How many items lie under them.
    found: u64,
    /// Those who have objects under them too, because their name is the person's with a `/` and more.
    others: BTreeSet<Identifier>,
}

impl Objects<'_> {
    async fn prefixes(&mut self, context: &CallContext<'_>) -> Result<Prefixes> {
        let (kind, mut own, mut found, mut longer) = (self.template.kind, Vec::new(), 0, BTreeSet::new());
        let person = context.spelt(self.env.installation.phone_region());
        for name in person.spellings(kind) {
            let Some(prefix) = self.template.render_prefix(&name) else {
                self.is_ambiguous |=
                    self.bucket.keys(&self.template.render_key(&name)).await?.try_next().await?.is_some();
                continue;
            };
            let mut keys = self.bucket.keys(&prefix).await?;
            while let Some(key) = keys.try_next().await? {
                found += 1;
                longer.extend(self.template.names_with_a_slash(&key).map(|name| Identifier::new(kind, name)));
            }
            own.push(prefix.clone());
        }
        // Another type's normal form could drop what follows the name, which would make it the person's own again.
        longer.retain(|name| !person.is_theirs(kind, &name.value));
        Ok(Prefixes { own, found, others: self.env.known(Vec::from_iter(longer)).await? })
    }

    async fn look_for_replicas(&mut self) -> Result<()> {
        if self.replication.is_none() {
            self.replication = Some(self.bucket.replication().await?);
        }
        Ok(())
    }

    /// None for a delete marker, and for a version that has gone since it was listed.
    async fn exported(&self, version: &Version) -> Result<Option<Value>> {
        let Some(size) = version.size else { return Ok(None) };
        let mut item = json!({ "key": version.key, "version_id": version.id, "size": size });
        if size as usize > MOST_REPLY_BYTES / 2 {
            item["omitted"] = "Its content is over 8 MiB, and has to be fetched from the bucket".into();
            return Ok(Some(item));
        }
        match self.bucket.content(version).await? {
            Content::Gone => return Ok(None),
            Content::Archived => {
                item["omitted"] = "Its content is archived, and has to be restored in the bucket".into()
            }
            Content::NeedsAKey => {
                item["omitted"] = "Its content is encrypted with a key that Efface does not have".into()
            }
            Content::Bytes(bytes) => match String::from_utf8(bytes) {
                Ok(text) => item["text"] = text.into(),
                Err(binary) => item["base64"] = BASE64_STANDARD.encode(binary.as_bytes()).into(),
            },
        }
        Ok(Some(item))
    }
}

#[async_trait]
impl Service for Objects<'_> {
    async fn check(&mut self) -> Result<Vec<String>> {
        self.bucket.keys(&self.template.render_key("efface-check")).await?.try_next().await?;
        self.look_for_replicas().await?;
        Ok(self.warnings())
    }

    async fn preview(&mut self, context: &CallContext) -> Result<Answer> {
        let Prefixes { found, others, .. } = self.prefixes(context).await?;
        self.look_for_replicas().await?;
        if self.is_ambiguous {
            let protection = Protection { ground: Ground::Refusal { words: AMBIGUOUS.into() }, until: None };
            return Ok(Answer::Kept { protection, erased: 0 });
        }
        Ok(neighbours::doubt(&Vec::from_iter(others), context, found).unwrap_or(Answer::Done(found)))
    }

    async fn export(&mut self, context: &CallContext, out: &Items) -> Result<()> {
        let prefixes = self.prefixes(context).await?;
        let others = Vec::from_iter(prefixes.others.iter().map(|name| self.template.render_key(&name.value)));
        for prefix in &prefixes.own {
            let mut versions = self.bucket.versions(prefix);
            while let Some(version) = versions.try_next().await? {
                if others.iter().any(|theirs| version.key.starts_with(theirs)) {
                    continue;
                }
                if let Some(item) = self.exported(&version).await? {
                    out.send(item).await?;
                }
            }
        }
        if !others.is_empty() {
            out.note(NOT_ALL_EXPORTED.into()).await?;
        }
        if self.is_ambiguous {
            out.send(json!({ "omitted": AMBIGUOUS })).await?;
        }
        Ok(())
    }

    async fn erase(&mut self, context: &CallContext, permit: &Permit) -> Result<Answer> {
        let prefixes = self.prefixes(context).await?;
        self.look_for_replicas().await?;
        let others = Vec::from_iter(prefixes.others);
        if let Some(objection) = neighbours::objection(self.env, &others, context, prefixes.found).await? {
            return Ok(objection);
        }
        let mut removal = Removal::new(&self.bucket, permit);
        for prefix in &prefixes.own {
            removal.clear(prefix).await?;
        }
        Ok(removal.answer())
    }

    async fn verify(&mut self, context: &CallContext) -> Result<Answer> {
        if self.is_ambiguous { Ok(Answer::CannotSearch) } else { self.preview(context).await }
    }

    fn warnings(&self) -> Vec<String> {
        let of_replicas = match self.replication {
            Some(Replication::On) => Some(REPLICATED.into()),
            Some(Replication::Unknown) => Some(MAY_BE_REPLICATED.into()),
            Some(Replication::Off) | None => None,
        };
        let of_uploads = self.bucket.minio.has_seen_it().then(|| minio::FORGETS_UPLOADS.into());
        of_replicas.into_iter().chain(of_uploads).chain(self.is_ambiguous.then(|| format!("{AMBIGUOUS}."))).collect()
    }
}
