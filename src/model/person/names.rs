//! What names and values may be, and the ref that stands for a subject.

use serde::{Deserialize, Serialize};

use crate::model::error::{Code, Error, Result};

pub const MAX_VALUE_BYTES: usize = 350 * 1024;
pub const MAX_VALUE_DEPTH: usize = 100;
/// What a destroyed id or record key reads as.
pub const ERASED: &str = "*ERASED*";
pub const PURPOSE_PATTERN: &str = "^[A-Za-z0-9][A-Za-z0-9_.-]{0,62}$";

/// A keyed hash of scope and subject id, as 32 hex digits. It is a pseudonym.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(try_from = "String")]
pub struct SubjectRef(String);

impl SubjectRef {
    pub const PATTERN: &str = "^[0-9a-f]{32}$";

    pub fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(hex::encode(bytes))
    }

    pub fn to_bytes(&self) -> [u8; 16] {
        u128::from_str_radix(&self.0, 16).unwrap_or(0).to_be_bytes()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Spreads subjects evenly over `shards`.
    pub fn shard(&self, shards: u8) -> u8 {
        u8::from_str_radix(&self.0[..2], 16).unwrap_or(0) % shards
    }
}

impl TryFrom<String> for SubjectRef {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        if text.len() == 32 && text.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f')) {
            Ok(Self(text))
        } else {
            Err(Error::invalid("a subject ref is 32 lower-case hex digits, as `efface ref` prints it"))
        }
    }
}

impl std::fmt::Display for SubjectRef {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

pub fn check_text(field: &str, text: &str, max_bytes: usize) -> Result<()> {
    if text.is_empty() || text.len() > max_bytes {
        return Err(Error::invalid(format!("{field} must be 1 to {max_bytes} bytes, and is {}", text.len())));
    }
    if text.chars().any(char::is_control) {
        return Err(Error::invalid(format!("{field} must not hold control characters")));
    }
    Ok(())
}

pub fn check_subject_id(id: &str) -> Result<()> {
    check_text("subject_id", id, 512)
}

/// HTTP clients take these out of a path, however they are escaped.
pub fn is_a_dot_segment(text: &str) -> bool {
    [".", ".."].contains(&text)
}

pub fn check_record_key(key: &str) -> Result<()> {
    check_text("record_key", key, 1024)
}

/// For purposes, residencies and identifier types.
pub fn check_label(field: &str, label: &str) -> Result<()> {
    let allowed = label.bytes().all(|b| b.is_ascii_alphanumeric() || b"_.-".contains(&b));
    if allowed && label.len() <= 63 && label.starts_with(|c: char| c.is_ascii_alphanumeric()) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{field} must be 1 to 63 letters, digits, `_`, `.` or `-`, and start with a letter or digit"
    )))
}

/// A scope is named as a Kubernetes namespace is.
pub fn check_scope(scope: &str) -> Result<()> {
    let allowed = scope.bytes().all(|b| matches!(b, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    if allowed && (1..=63).contains(&scope.len()) && !scope.starts_with('-') && !scope.ends_with('-') {
        return Ok(());
    }
    Err(Error::invalid("a scope is a namespace name: 1 to 63 lower-case letters, digits or `-`"))
}

pub fn check_value(json: &str) -> Result<()> {
    check_depth(json, MAX_VALUE_DEPTH)?;
    if json.len() > MAX_VALUE_BYTES {
        return Err(Code::TooLarge.because(format!("a value is at most 350 KiB, and this one is {} bytes", json.len())));
    }
    Ok(())
}

/// Counts nesting without parsing, so that no depth can exhaust the stack.
fn check_depth(json: &str, limit: usize) -> Result<()> {
    let (mut depth, mut in_string, mut escaped) = (0usize, false, false);
    for byte in json.bytes() {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => in_string = !in_string,
            b'[' | b'{' if !in_string => depth += 1,
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > limit {
            return Err(Error::invalid(format!("a value is nested at most {limit} levels deep")));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::tests::seeded())]

        #[test]
        fn brackets_inside_strings_are_not_nesting(text in r#"[\[\]{}"\\a]{0,20}"#, depth in 1..12usize) {
            let json = format!("{}{}{}", "[".repeat(depth), serde_json::json!(text), "]".repeat(depth));
            prop_assert!(check_depth(&json, depth).is_ok());
            prop_assert!(check_depth(&json, depth - 1).is_err());
        }
    }
}
