//! The calls to one bucket.
//!
//! A key can hold characters that XML cannot. So listings are asked for in URL encoding, and such a key is deleted by a
//! call of its own, which has it in the path.

use std::collections::BTreeSet;

use aws_sdk_s3::{
    Client,
    error::ProvideErrorMetadata,
    types::{Delete, EncodingType, ObjectIdentifier, ObjectLockLegalHoldStatus},
};
use futures::{Stream, StreamExt, TryStreamExt, future::ok, stream};
use percent_encoding::percent_decode_str;

use super::{S3, minio::SpotMinio};
use crate::{
    engine::store::{Page, paged},
    model::{
        error::{Error, Result},
        target::guard::Permit,
        text::clip,
        time::Millis,
    },
    targets::{
        Env,
        aws::{self, Access, Permitted, WatchCalls, failed, unbuildable},
    },
};

const MOST_IN_A_DELETE: usize = 1000;

pub struct Bucket<'a> {
    client: Client,
    name: String,
    env: Env<'a>,
    is_on_aws: bool,
    pub minio: SpotMinio,
}

#[derive(Clone)]
pub struct Version {
    pub key: String,
    pub id: Option<String>,
    /// None for a delete marker.
    pub size: Option<i64>,
    /// It is what a reader of the key gets.
    pub is_latest: bool,
}

/// A version that Object Lock has kept.
pub struct Locked {
    pub version: Version,
    /// None under a legal hold of S3's own, which lasts until someone lifts it.
    pub until: Option<Millis>,
}

pub enum Content {
    Bytes(Vec<u8>),
    Archived,
    NeedsAKey,
    Gone,
}

#[derive(Clone, Copy)]
pub enum Replication {
    Off,
    On,
    Unknown,
}

/// Its key and its id.
type Upload = (String, String);
pub type Markers = (Option<String>, Option<String>);

/// Some stores pass over the wish for an encoding, so only the reply says whether there is one.
fn decoded(key: Option<String>, encoding: Option<&EncodingType>) -> Option<String> {
    match encoding {
        Some(EncodingType::Url) => key.map(|key| percent_decode_str(&key.replace('+', " ")).decode_utf8_lossy().into()),
        _ => key,
    }
}

fn fits_in_xml(key: &str) -> bool {
    !key.contains(|c: char| c.is_control() || matches!(c, '\u{2028}' | '\u{fffe}' | '\u{ffff}'))
}

impl<'e> Bucket<'e> {
    pub async fn connect(env: Env<'e>, spec: &S3) -> Result<Self> {
        let S3 { bucket, region, endpoint, secret_ref, role_arn, .. } = spec;
        if bucket.is_empty() || !bucket.bytes().all(|b| b.is_ascii_alphanumeric() || b".-_".contains(&b)) {
            return Err(Error::invalid("bucket must be a bucket's name"));
        }
        let access = Access {
            service: "s3",
            region,
            endpoint: endpoint.as_deref(),
            secret_ref: secret_ref.as_ref(),
            role_arn: role_arn.as_deref(),
        };
        // With the bucket in the path, calls go to the very host that was allowed.
        let config = aws_sdk_s3::config::Builder::from(&aws::config(env, access).await?).force_path_style(true);
        let minio = SpotMinio::default();
        let client = Client::from_conf(config.interceptor(WatchCalls).interceptor(minio.clone()).build());
        Ok(Self { client, name: bucket.clone(), env, is_on_aws: endpoint.is_none(), minio })
    }

    pub async fn page(&self, prefix: &str, from: Option<Markers>) -> Result<Page<Version, Markers>> {
        let (key, version) = from.unwrap_or_default();
        let list =
            self.client.list_object_versions().bucket(&self.name).prefix(prefix).encoding_type(EncodingType::Url);
        let list = list.set_key_marker(key).set_version_id_marker(version);
        let page = list.send().await.map_err(failed("ListObjectVersions"))?;
        let encoding = page.encoding_type.as_ref();
        let ours = |key, id, size, is_latest: Option<bool>| {
            let key = decoded(key, encoding).filter(|key| key.starts_with(prefix))?;
            Some(Version { key, id, size, is_latest: is_latest.unwrap_or(true) })
        };
        let versions = page.versions.into_iter().flatten();
        let versions = versions.map(|found| ours(found.key, found.version_id, found.size.or(Some(0)), found.is_latest));
        let markers = page.delete_markers.into_iter().flatten();
        let markers = markers.map(|found| ours(found.key, found.version_id, None, found.is_latest));
        let next = (decoded(page.next_key_marker, encoding), page.next_version_id_marker);
        let next = (page.is_truncated == Some(true)).then_some(next);
        Ok(Page { items: versions.chain(markers).flatten().collect(), next })
    }

    pub fn versions<'a>(&'a self, prefix: &'a str) -> impl Stream<Item = Result<Version>> + Unpin + Send + 'a {
        paged(move |from| self.page(prefix, from))
    }

    fn listed_uploads<'a>(&'a self, prefix: &'a str) -> impl Stream<Item = Result<Upload>> + Unpin + Send + 'a {
        paged(move |from: Option<Markers>| async move {
            let (key, upload) = from.unwrap_or_default();
            let list = self.client.list_multipart_uploads().bucket(&self.name).prefix(prefix);
            let list = list.encoding_type(EncodingType::Url).set_key_marker(key).set_upload_id_marker(upload);
            let page = list.send().await.map_err(failed("ListMultipartUploads"))?;
            let encoding = page.encoding_type.as_ref();
            let items = page.uploads.into_iter().flatten().filter_map(|found| {
                decoded(found.key, encoding).filter(|key| key.starts_with(prefix)).zip(found.upload_id)
            });
            let next = (decoded(page.next_key_marker, encoding), page.next_upload_id_marker);
            Ok(Page { items: items.collect(), next: (page.is_truncated == Some(true)).then_some(next) })
        })
    }

    /// MinIO lists none for a prefix that is not a whole key, and those of all its buckets for an empty one. So any store
    /// but AWS's own is first asked for everything, and then for each key that may be the person's.
    pub async fn uploads(&self, prefix: &str) -> Result<BTreeSet<Upload>> {
        if self.is_on_aws {
            return self.listed_uploads(prefix).try_collect().await;
        }
        let keys = self.listed_uploads("").try_filter_map(|(key, _)| ok(key.starts_with(prefix).then_some(key)));
        let (keys, mut uploads): (BTreeSet<String>, _) = (keys.try_collect().await?, BTreeSet::new());
        for key in keys {
            uploads.extend(self.listed_uploads(&key).try_collect::<Vec<_>>().await?);
        }
        Ok(uploads)
    }

    /// That of each version, delete marker and unfinished upload.
    pub async fn keys<'a>(&'a self, prefix: &'a str) -> Result<impl Stream<Item = Result<String>> + Unpin + Send + 'a> {
        let of_uploads = self.uploads(prefix).await?.into_iter().map(|(key, _)| Ok(key));
        Ok(self.versions(prefix).map_ok(|version| version.key).chain(stream::iter(of_uploads)))
    }

    pub async fn content(&self, version: &Version) -> Result<Content> {
        let get = self.client.get_object().bucket(&self.name).key(&version.key).set_version_id(version.id.clone());
        match get.send().await {
            Ok(object) => {
                let body = object.body.collect().await.map_err(|_| Error::unavailable("an object was cut short"))?;
                Ok(Content::Bytes(body.to_vec()))
            }
            Err(error) => match error.code() {
                Some("InvalidObjectState") => Ok(Content::Archived),
                Some("InvalidRequest") if error.message().is_some_and(|why| why.contains("Encryption")) => {
                    Ok(Content::NeedsAKey)
                }
                Some("NoSuchKey" | "NoSuchVersion") => Ok(Content::Gone),
                _ => Err(failed("GetObject")(error)),
            },
        }
    }

    /// A rule that is disabled counts too, since the copies that it has made are still there.
    pub async fn replication(&self) -> Result<Replication> {
        match self.client.get_bucket_replication().bucket(&self.name).send().await {
            Ok(reply) if reply.replication_configuration().is_some_and(|all| !all.rules.is_empty()) => {
                Ok(Replication::On)
            }
            Ok(_) => Ok(Replication::Off),
            Err(error) if error.code() == Some("ReplicationConfigurationNotFoundError") => Ok(Replication::Off),
            Err(error) => match error.raw_response().map(|reply| reply.status().as_u16()) {
                Some(200..=499 | 501) => Ok(Replication::Unknown),
                _ => Err(failed("GetBucketReplication")(error)),
            },
        }
    }

    /// None if it is not locked.
    pub async fn lock(&self, version: &Version) -> Result<Option<Locked>> {
        let head = self.client.head_object().bucket(&self.name).key(&version.key).set_version_id(version.id.clone());
        let head = head.send().await.map_err(failed("HeadObject"))?;
        if head.object_lock_legal_hold_status == Some(ObjectLockLegalHoldStatus::On) {
            return Ok(Some(Locked { version: version.clone(), until: None }));
        }
        let until = head.object_lock_retain_until_date.and_then(|until| until.to_millis().ok());
        Ok(until
            .filter(|until| *until > self.env.now())
            .map(|until| Locked { version: version.clone(), until: Some(until) }))
    }

    async fn permitted(&self, permit: &Permit) -> Result<Permitted> {
        self.env.renew(permit).await.map(Permitted::from)
    }

    /// Gives those that are locked. Any other refusal is a failure.
    pub async fn delete(&self, versions: Vec<Version>, permit: &Permit) -> Result<Vec<Locked>> {
        let (plain, odd): (Vec<_>, Vec<_>) = versions.into_iter().partition(|version| fits_in_xml(&version.key));
        let mut refused = Vec::new();
        for some in plain.chunks(MOST_IN_A_DELETE) {
            refused.extend(self.delete_together(some, permit).await?);
        }
        for version in odd {
            let delete = self.client.delete_object().bucket(&self.name).key(&version.key);
            let delete = delete.set_version_id(version.id.clone()).customize();
            match delete.interceptor(self.permitted(permit).await?).send().await {
                Ok(_) => {}
                Err(error) if error.code().is_none() => return Err(failed("DeleteObject")(error)),
                Err(error) => refused.push((version, error.code().unwrap_or_default().to_owned())),
            }
        }
        let mut locked = Vec::new();
        for (version, code) in refused {
            let not_deleted = || Error::unavailable(format!("an object could not be deleted: {}", clip(&code, 64)));
            locked.push(self.lock(&version).await.ok().flatten().ok_or_else(not_deleted)?);
        }
        Ok(locked)
    }

    /// Gives those that were refused, each with its code.
    async fn delete_together(&self, versions: &[Version], permit: &Permit) -> Result<Vec<(Version, String)>> {
        let name = |version: &Version| {
            ObjectIdentifier::builder().key(&version.key).set_version_id(version.id.clone()).build()
        };
        let objects = versions.iter().map(name).collect::<Result<_, _>>().map_err(unbuildable)?;
        let delete = Delete::builder().set_objects(Some(objects)).quiet(true).build().map_err(unbuildable)?;
        let call = self
            .client
            .delete_objects()
            .bucket(&self.name)
            .delete(delete)
            .customize()
            .interceptor(self.permitted(permit).await?);
        let errors = call.send().await.map_err(failed("DeleteObjects"))?.errors.unwrap_or_default();
        let refused = errors.into_iter().map(|error| {
            let is_meant = |version: &&Version| {
                Some(&version.key) == error.key.as_ref()
                    && (error.version_id.is_none() || version.id == error.version_id)
            };
            let version = versions.iter().find(is_meant).cloned();
            let code = error.code.unwrap_or_default();
            let unnamed = || Error::unavailable(format!("an object could not be deleted: {}", clip(&code, 64)));
            Ok((version.ok_or_else(unnamed)?, code))
        });
        refused.collect()
    }

    /// Puts a delete marker over whatever versions the key has.
    pub async fn hide(&self, key: &str, permit: &Permit) -> Result<()> {
        let delete = self.client.delete_object().bucket(&self.name).key(key).customize();
        delete.interceptor(self.permitted(permit).await?).send().await.map(drop).map_err(failed("DeleteObject"))
    }

    pub async fn abort(&self, key: &str, upload: &str, permit: &Permit) -> Result<()> {
        let abort = self.client.abort_multipart_upload().bucket(&self.name).key(key).upload_id(upload);
        let abort = abort.customize().interceptor(self.permitted(permit).await?);
        abort.send().await.map(drop).map_err(failed("AbortMultipartUpload"))
    }
}
