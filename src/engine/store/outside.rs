//! What is kept outside DynamoDB, so that it outlives a restore: receipts with what lies beside them, and the ledger's head.

use std::{
    io::{ErrorKind, Write as _},
    path::{Path, PathBuf},
};

use async_trait::async_trait;

use crate::model::error::{Code, Error, Result, chain};

/// A place for small named texts. Writing a name again replaces its text.
#[async_trait]
pub trait ObjectStore: Send + Sync {
    async fn put(&self, name: &str, text: &str) -> Result<()>;
    async fn get(&self, name: &str) -> Result<Option<String>>;
    /// Fails with `NotFound` for a folder that does not exist.
    async fn names(&self) -> Result<Vec<String>>;
}

pub struct Folder(pub PathBuf);

/// Makes a folder that only its owner can enter, unless it exists.
pub fn private_folder(path: &Path) -> std::io::Result<()> {
    std::os::unix::fs::DirBuilderExt::mode(std::fs::DirBuilder::new().recursive(true), 0o700).create(path)
}

/// Replaces a file whole or not at all, durably, readable by its owner alone.
pub fn write_file(path: &Path, content: &[u8]) -> std::io::Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    std::fs::create_dir_all(folder)?;
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    draft.write_all(content)?;
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    std::fs::File::open(folder)?.sync_all()
}

impl Folder {
    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Path) -> std::io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let folder = self.0.clone();
        let done = tokio::task::spawn_blocking(move || work(&folder)).await.unwrap_or_else(|panic| Err(panic.into()));
        done.map_err(|error| {
            let code = if error.kind() == ErrorKind::NotFound { Code::NotFound } else { Code::Unavailable };
            code.because(format!("{}: {error}", self.0.display()))
        })
    }
}

#[async_trait]
impl ObjectStore for Folder {
    async fn put(&self, name: &str, text: &str) -> Result<()> {
        let (name, text) = (name.to_owned(), format!("{text}\n"));
        self.run(move |folder| write_file(&folder.join(name), text.as_bytes())).await
    }

    async fn get(&self, name: &str) -> Result<Option<String>> {
        let name = name.to_owned();
        self.run(move |folder| match std::fs::read_to_string(folder.join(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            text => Ok(Some(text?.trim().to_owned())),
        })
        .await
    }

    async fn names(&self) -> Result<Vec<String>> {
        self.run(|folder| {
            let names = std::fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
            names.filter(|name| !name.as_ref().is_ok_and(|name: &String| name.starts_with('.'))).collect()
        })
        .await
    }
}

pub struct Bucket {
    pub client: aws_sdk_s3::Client,
    pub bucket: String,
    /// Empty, or ending in `/`.
    pub prefix: String,
}

impl Bucket {
    fn failed(&self, error: &dyn std::error::Error) -> Error {
        Error::unavailable(format!("s3://{}/{}: {}", self.bucket, self.prefix, chain(error)))
    }
}

#[async_trait]
impl ObjectStore for Bucket {
    async fn put(&self, name: &str, text: &str) -> Result<()> {
        let call = self.client.put_object().bucket(&self.bucket).key(format!("{}{name}", self.prefix));
        call.body(text.as_bytes().to_vec().into()).send().await.map(drop).map_err(|error| self.failed(&error))
    }

    async fn get(&self, name: &str) -> Result<Option<String>> {
        let object =
            match self.client.get_object().bucket(&self.bucket).key(format!("{}{name}", self.prefix)).send().await {
                Err(error) if error.as_service_error().is_some_and(|error| error.is_no_such_key()) => return Ok(None),
                object => object.map_err(|error| self.failed(&error))?,
            };
        let bytes = object.body.collect().await.map_err(|error| self.failed(&error))?.to_vec();
        Ok(Some(String::from_utf8_lossy(&bytes).trim().to_owned()))
    }

    async fn names(&self) -> Result<Vec<String>> {
        let mut pages = self.client.list_objects_v2().bucket(&self.bucket).prefix(&self.prefix).into_paginator().send();
        let mut names = Vec::new();
        while let Some(page) = pages.try_next().await.map_err(|error| self.failed(&error))? {
            names.extend(
                page.contents().iter().filter_map(|object| object.key()?.strip_prefix(&self.prefix)).map(str::to_owned),
            );
        }
        Ok(names)
    }
}
