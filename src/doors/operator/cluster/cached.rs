//! A resource as the watch holds it. Finished requests stay in a cluster for years, and their JSON takes several times
//! as much memory parsed as it does as text.

use std::borrow::Cow;

use kube::{
    Resource,
    api::{ApiResource, DynamicObject, ObjectMeta, TypeMeta},
    core::DynamicResourceScope,
};
use serde::Deserialize;

use crate::model::error::{Error, Result};

#[derive(Debug, Clone, Deserialize)]
#[serde(from = "DynamicObject")]
pub struct Cached {
    types: Option<TypeMeta>,
    /// Less its managed fields, which the API server keeps when an update leaves them out.
    metadata: ObjectMeta,
    data: Box<str>,
}

impl From<DynamicObject> for Cached {
    fn from(DynamicObject { types, metadata, data }: DynamicObject) -> Self {
        Self { types, metadata: ObjectMeta { managed_fields: None, ..metadata }, data: data.to_string().into() }
    }
}

impl Cached {
    pub fn parse(&self) -> Result<DynamicObject> {
        let data = serde_json::from_str(&self.data).map_err(|_| Error::internal("a cached resource is not JSON"))?;
        Ok(DynamicObject { types: self.types.clone(), metadata: self.metadata.clone(), data })
    }
}

impl Resource for Cached {
    type DynamicType = ApiResource;
    type Scope = DynamicResourceScope;

    fn kind(resource: &ApiResource) -> Cow<'_, str> {
        DynamicObject::kind(resource)
    }

    fn group(resource: &ApiResource) -> Cow<'_, str> {
        DynamicObject::group(resource)
    }

    fn version(resource: &ApiResource) -> Cow<'_, str> {
        DynamicObject::version(resource)
    }

    fn plural(resource: &ApiResource) -> Cow<'_, str> {
        DynamicObject::plural(resource)
    }

    fn meta(&self) -> &ObjectMeta {
        &self.metadata
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        &mut self.metadata
    }
}
