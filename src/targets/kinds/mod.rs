//! The kinds of target that are no databases. To add one, write its module and put it in the list.
//!
//! The comments in the list, and on the fields of a spec, are what `kubectl explain` shows.

pub mod dynamodb;
pub mod http;
pub mod manual;
pub mod redis;
pub mod s3;
pub mod webhook;

use super::Kind;
use crate::model::{
    error::{Fault, Result},
    text,
};

/// The list. It gives each kind's field in a `DataTarget`, with the type of its spec, to the macro `$taker`.
macro_rules! list {
    ($taker:ident) => {
        $taker! {
            /// Any service that speaks Efface's webhook protocol.
            webhook: $crate::targets::kinds::webhook::Webhook,
            /// An existing DynamoDB table.
            dynamodb: $crate::targets::kinds::dynamodb::Dynamodb,
            /// The objects under a prefix in an S3 bucket.
            s3: $crate::targets::kinds::s3::S3,
            /// Any service with an HTTP API that answers in JSON.
            http: $crate::targets::kinds::http::Http,
            /// Keys in Redis or Valkey, on one server or in a cluster.
            redis: $crate::targets::kinds::redis::Redis,
            /// A step that only a person can do.
            manual: $crate::targets::kinds::manual::Manual,
        }
    };
}
pub(crate) use list;

macro_rules! read_by_name {
    ($($(#[$comment:meta])* $field:ident: $spec:ty,)*) => {
        fn read(name: &str, spec: &serde_json::Value) -> Result<Box<dyn Kind>, Fault> {
            match name {
                $(stringify!($field) => Ok(Box::new(text::typed::<$spec>(name, spec)?)),)*
                _ => Err(Fault::about(name, format!("{name} is a kind of target that this release does not know"))),
            }
        }
    };
}
list!(read_by_name);

/// The spec of a target of the kind with this name, if it is valid.
pub(super) fn spec(name: &str, spec: &serde_json::Value) -> Result<Box<dyn Kind>> {
    let spec = read(name, spec).map_err(|fault| fault.within("spec"))?;
    spec.validate().map_err(|fault| fault.within(name).within("spec"))?;
    Ok(spec)
}
