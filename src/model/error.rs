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
            field: String::new(),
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
    /// The path of the field of a manifest that it is about, or empty.
    pub field: String,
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

    pub fn about(self, field: impl Into<String>) -> Self {
        Self { field: field.into(), ..self }
    }

    pub fn is_transient(&self) -> bool {
        self.code == Code::Unavailable
    }
}

/// What is wrong with a document, and where, as far as that is known. `efface validate` finds its line by this.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Fault {
    pub message: String,
    /// A path such as `spec.tables[2].name`, or empty.
    pub field: String,
    /// For a text that cannot be read as far as its fields.
    pub line: Option<u64>,
}

impl Fault {
    /// It reads "FIELD: WHY".
    pub fn in_field(field: impl Into<String>, why: impl std::fmt::Display) -> Self {
        let field = field.into();
        Self { message: format!("{field}: {why}"), field, line: None }
    }

    /// For a message that names its field in its own words.
    pub fn about(field: impl Into<String>, message: impl Into<String>) -> Self {
        Self { message: message.into(), field: field.into(), line: None }
    }

    /// The fault of a part, as one of the whole that has it under `parent`.
    pub fn within(self, parent: &str) -> Self {
        Self { message: format!("{parent}.{}", self.message), field: format!("{parent}.{}", self.field), ..self }
    }
}

impl From<String> for Fault {
    fn from(message: String) -> Self {
        Self::about("", message)
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::invalid(fault.message).about(fault.field)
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
