//! An access request as it is stored.

use serde::{Deserialize, Serialize};

use super::{
    Format, RequestKind,
    register::{self, Entry, Extension, Stage},
};
use crate::model::{
    caller::Caller,
    is_default,
    person::names::SubjectRef,
    time::{HOUR, Millis},
};

/// The export itself is made when its link is followed, so no copy of it is ever stored.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Export {
    pub id: String,
    pub caller: Caller,
    pub subject_ref: SubjectRef,
    /// Empty for someone who is only in targets.
    pub generation: String,
    pub format: Format,
    pub created_at: Millis,
    /// None in a request of version 0.1.0, which noted no download either. Such a one is neither open nor answered.
    #[serde(default)]
    pub received_at: Option<Millis>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reference: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub extension: Option<Extension>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub renewed_at: Option<Millis>,
    /// There was nobody to export, so it has no link, and a person has to answer it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub found_nobody: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub answer: Option<Answer>,
    /// The identifier as it was given, if the subject has it in another spelling. It is sealed with their trail's key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub spelling: Option<bytes::Bytes>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Answer {
    pub at: Millis,
    /// None if it was downloaded whole. Otherwise it was closed by hand, and this has the subject's names taken out.
    pub note: Option<String>,
}

impl Export {
    pub fn new(id: &str, caller: &Caller, subject_ref: &SubjectRef, format: Format, now: Millis) -> Self {
        Self {
            id: id.into(),
            caller: caller.clone(),
            subject_ref: subject_ref.clone(),
            generation: String::new(),
            format,
            created_at: now,
            received_at: Some(now),
            reference: None,
            extension: None,
            renewed_at: None,
            found_nobody: false,
            spelling: None,
            answer: None,
        }
    }

    pub fn link_expires_at(&self) -> Millis {
        self.renewed_at.unwrap_or(self.created_at) + HOUR
    }

    pub fn entry(&self) -> Entry {
        let received_at = self.received_at.unwrap_or(self.created_at);
        let answered_at = self.answer.as_ref().map(|answer| answer.at);
        let is_open = self.received_at.is_some() && answered_at.is_none();
        Entry {
            id: self.id.clone(),
            kind: RequestKind::Export,
            subject_ref: self.subject_ref.clone(),
            reference: self.reference.clone(),
            received_at,
            deadline: register::deadline(received_at, self.extension.as_ref(), answered_at),
            answered_at,
            stage: if is_open { Stage::Open } else { Stage::Closed },
            needs_a_person: is_open && self.found_nobody,
            is_under_way: false,
            has_open_step: false,
            is_for_inactivity: false,
        }
    }
}
