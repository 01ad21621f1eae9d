//! The one error type below the doors. A message never holds a subject id, a record key or a value.

use serde::{Deserialize, Serialize};

use super::time::Millis;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, for programs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Code {
    ValidationFailed,
    InvalidPurpose,
    Unauthenticated,
    Forbidden,
    MfaRequired,
    NotFound,
    SubjectNotFound,
    RecordNotFound,
    RequestNotFound,
    MethodNotAllowed,
    RequestTimeout,
    SubjectConflict,
    ErasureInProgress,
    SubjectErased,
    IdentifierTaken,
    /// An identifier leads to more than one person.
    Ambiguous,
    TooLateToCancel,
    /// A hold's name is taken, or the hold came through another door.
    HoldConflict,
    ReadSuppressedTombstone,
    LinkExpired,
    VersionMismatch,
    TooLarge,
    SubjectBlocked,
    RateLimited,
    InternalError,
    /// The same call may succeed later.
    Unavailable,
}

impl Code {
    pub fn because(self, message: impl Into<String>) -> Error {
        Error {
            code: self,
            message: message.into(),
            not_before: None,
            is_of_the_store: false,
            is_subject_hidden: false,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub code: Code,
    pub message: String,
    /// Another system has asked not to be called again before this time.
    pub not_before: Option<Millis>,
    /// Efface's own tables have failed. The message may name them or the account, so it is for the log alone.
    pub is_of_the_store: bool,
    /// The call was refused because an erasure of the whole person hides its subject.
    pub is_subject_hidden: bool,
}

impl Error {
    pub fn invalid(message: impl Into<String>) -> Self {
        Code::ValidationFailed.because(message)
    }

    pub fn internal(message: impl Into<String>) -> Self {
        Code::InternalError.because(message)
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Code::Unavailable.because(message)
    }

    pub fn store_unavailable(message: impl Into<String>) -> Self {
        Self { is_of_the_store: true, ..Self::unavailable(message) }
    }

    pub fn is_transient(&self) -> bool {
        self.code == Code::Unavailable
    }
}

/// An error and its causes on one line.
pub fn chain(error: &dyn std::error::Error) -> String {
    let mut line = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()).map(ToString::to_string) {
        if !line.contains(&cause) {
            line = format!("{line}: {cause}");
        }
    }
    line
}

/// Serialises one of Efface's own types, all of which have string keys and so cannot fail.
pub fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("Efface's types serialise to JSON")
}
