//! Certificates of releases 1 and 2, and their lists of what is kept, have sentences where today's have types too.

use serde::{Deserialize, Deserializer};

use super::sentences;
use crate::model::{evidence::Certificate, request::Retained, target::TargetState};

impl<'de> Deserialize<'de> for Retained {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut kept = Self::deserialize(deserializer)?;
        if kept.grounds.is_empty() {
            sentences::add_types(&mut kept);
        }
        Ok(kept)
    }
}

impl<'de> Deserialize<'de> for Certificate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut certificate = Self::deserialize(deserializer)?;
        for target in certificate.targets.iter_mut().filter(|target| target.state == TargetState::Skipped) {
            target.skipped = Some(sentences::skip(target));
        }
        sentences::align(&mut certificate.retained, &certificate.targets);
        Ok(certificate)
    }
}
