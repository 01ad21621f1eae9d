//! An erasure request, in whichever form it is stored. Once it changes, it is stored in today's.

use super::{release_1, release_2};
use crate::{engine::store::control::Document, model::request::erasure::Erasure};

impl Document for Erasure {
    const KIND: &'static str = "request";

    fn from_json(json: &str) -> Option<Self> {
        let mut erasure: Self = serde_json::from_str(json)
            .ok()
            .or_else(|| release_2::request(json))
            .or_else(|| serde_json::from_str::<release_1::Request>(json).ok().map(Self::from))?;
        erasure.listed = Some(erasure.entry());
        Some(erasure)
    }
}
