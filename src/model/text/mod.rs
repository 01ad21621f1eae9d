//! The one place where bytes that people saved become text, and text becomes typed documents.

pub mod csv;
pub mod dates;
pub mod lines;
pub mod spreadsheet;

use std::io::Read;

use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytesBuilder;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::error::Fault;

/// An encoding by one of its usual names.
pub fn encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes()).ok_or("write a name such as windows-1252 or shift_jis")
}

/// Text is UTF-8, unless a byte-order mark or `named` says otherwise. Nothing is guessed. UTF-8 passes as it is, so
/// that `checked` can refuse what a decoder would replace.
pub fn as_utf8(source: impl Read, named: Option<&'static Encoding>) -> impl Read {
    let named = named.filter(|encoding| *encoding != UTF_8);
    DecodeReaderBytesBuilder::new()
        .encoding(named)
        .bom_override(true)
        .strip_bom(true)
        .utf8_passthru(named.is_none())
        .build(source)
}

/// What `as_utf8` gave, as text. An error is the first line that is not UTF-8, or has a NUL as no text does.
pub fn checked(bytes: Vec<u8>) -> Result<String, usize> {
    let line_of = |before: &[u8]| 1 + before.iter().filter(|byte| **byte == b'\n').count();
    let text =
        String::from_utf8(bytes).map_err(|error| line_of(&error.as_bytes()[..error.utf8_error().valid_up_to()]))?;
    match text.find('\0') {
        Some(position) => Err(line_of(&text.as_bytes()[..position])),
        None => Ok(text),
    }
}

/// A whole text that is in memory.
pub fn decode(bytes: &[u8]) -> Result<String, Fault> {
    let mut utf8 = Vec::with_capacity(bytes.len());
    as_utf8(bytes, None).read_to_end(&mut utf8).expect("memory can be read");
    checked(utf8).map_err(|line| Fault {
        line: Some(line as u64),
        ..format!("line {line} is not UTF-8: save it as UTF-8").into()
    })
}

/// Every document of a YAML or JSON text. An error gives the position and quotes nothing.
pub fn documents(text: &str) -> Result<Vec<Value>, Fault> {
    let documents: Vec<Value> = serde_saphyr::from_multiple(text).map_err(|error| {
        let place = error.location().map(|at| format!(" at line {}, column {}", at.line(), at.column()));
        let message =
            format!("not valid YAML{}: check indentation, quotes and repeated keys", place.unwrap_or_default());
        Fault { line: error.location().map(|at| at.line()), ..message.into() }
    })?;
    Ok(documents.into_iter().filter(|document| !document.is_null()).collect())
}

/// Reads `value` as `T`. An error names the field and leaves out its content, which may be a subject id.
pub fn typed<T: DeserializeOwned>(root: &str, value: &Value) -> Result<T, Fault> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let path = error.path().to_string();
        let path = if path == "." { root.to_owned() } else { format!("{root}.{path}") };
        let cause = error.inner().to_string();
        let quotes_content = ["invalid type", "invalid value", "unknown variant"].iter().any(|s| cause.starts_with(s));
        let why = match cause.rsplit_once(", expected ").filter(|_| quotes_content) {
            Some((_, "a string")) => "expected a string (put it in quotes)".into(),
            Some((_, "u32" | "u16" | "i32")) => "expected a whole number, 0 or more".into(),
            Some((_, expected)) if expected.starts_with("struct ") => "expected a mapping".into(),
            Some((_, expected)) => format!("expected {expected}"),
            None => cause.clone(),
        };
        Fault::in_field(path, why)
    })
}

/// The longest start of `text` that fits in `max_bytes`.
pub fn clip(text: &str, max_bytes: usize) -> &str {
    &text[..text.floor_char_boundary(max_bytes)]
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::tests::seeded())]

        #[test]
        fn every_encoding_with_a_mark_gives_the_same_text(text in "[a-z]\\PC{1,30}") {
            let marked = format!("\u{feff}{text}");
            let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.clone().into_bytes(), marked.into_bytes(), little, big] {
                prop_assert_eq!(decode(&bytes), Ok(text.clone()));
            }
        }
    }

    #[test]
    fn a_mark_outranks_the_encoding_that_is_named() {
        for bytes in [b"Zo\xeb".as_slice(), "\u{feff}Zoë".as_bytes()] {
            let text = std::io::read_to_string(as_utf8(bytes, encoding("windows-1252").ok()));
            assert_eq!(text.unwrap(), "Zoë");
        }
    }

    #[test]
    fn another_encoding_is_refused_by_line() {
        assert_eq!(decode(b"a\0:\0").unwrap_err().message, "line 1 is not UTF-8: save it as UTF-8");
        assert_eq!(decode(b"a: 1\nb: caf\xe9\n").unwrap_err().message, "line 2 is not UTF-8: save it as UTF-8");
    }

    #[test]
    fn an_error_names_the_field_and_not_its_content() {
        let error = typed::<std::collections::BTreeMap<String, String>>("spec", &serde_json::json!({"id": 4711}));
        assert_eq!(error.unwrap_err().message, "spec.id: expected a string (put it in quotes)");
    }
}
