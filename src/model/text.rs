//! The one place where bytes that people saved become text, and text becomes typed documents.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::de::DeserializeOwned;
use serde_json::Value;

/// UTF-8 or UTF-16, with or without a byte-order mark. Anything else is refused rather than guessed.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let (encoding, skip) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, second, ..] if *second != 0 => (UTF_16BE, 0),
        [first, 0, ..] if *first != 0 => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    match encoding.decode_without_bom_handling_and_without_replacement(&bytes[skip..]) {
        Some(text) if !text.contains('\0') => Ok(text.into_owned()),
        None if encoding == UTF_8 => {
            let line = 1 + bytes[..Encoding::utf8_valid_up_to(bytes)].iter().filter(|b| **b == b'\n').count();
            Err(format!("line {line} is not UTF-8: save it as UTF-8"))
        }
        _ => Err("it is not UTF-8 or UTF-16 text: save it as UTF-8".into()),
    }
}

/// Every document of a YAML or JSON text. An error gives the position and quotes nothing.
pub fn documents(text: &str) -> Result<Vec<Value>, String> {
    let documents: Vec<Value> = serde_saphyr::from_multiple(text).map_err(|error| {
        let place = error.location().map(|at| format!(" at line {}, column {}", at.line(), at.column()));
        format!("not valid YAML{}: check indentation, quotes and repeated keys", place.unwrap_or_default())
    })?;
    Ok(documents.into_iter().filter(|document| !document.is_null()).collect())
}

/// Reads `value` as `T`. An error names the field and leaves out its content, which may be a subject id.
pub fn typed<T: DeserializeOwned>(root: &str, value: &Value) -> Result<T, String> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let path = error.path().to_string();
        let path = if path == "." { root.to_owned() } else { format!("{root}.{path}") };
        let cause = error.inner().to_string();
        let quotes_content = ["invalid type", "invalid value", "unknown variant"].iter().any(|s| cause.starts_with(s));
        match cause.rsplit_once(", expected ").filter(|_| quotes_content) {
            Some((_, "a string")) => format!("{path}: expected a string (put it in quotes)"),
            Some((_, "u32" | "u16" | "i32")) => format!("{path}: expected a whole number, 0 or more"),
            Some((_, expected)) if expected.starts_with("struct ") => format!("{path}: expected a mapping"),
            Some((_, expected)) => format!("{path}: expected {expected}"),
            None => format!("{path}: {cause}"),
        }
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
        fn every_usual_encoding_gives_the_same_text(text in "[a-z]\\PC{1,30}", mark in any::<bool>()) {
            let saved = if mark { format!("\u{feff}{text}") } else { text.clone() };
            let little: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.into_bytes(), little, big] {
                prop_assert_eq!(decode(&bytes), Ok(text.clone()));
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_by_line() {
        assert_eq!(decode(b"a: 1\nb: caf\xe9\n").unwrap_err(), "line 2 is not UTF-8: save it as UTF-8");
    }

    #[test]
    fn an_error_names_the_field_and_not_its_content() {
        let error = typed::<std::collections::BTreeMap<String, String>>("spec", &serde_json::json!({"id": 4711}));
        assert_eq!(error.unwrap_err(), "spec.id: expected a string (put it in quotes)");
    }
}
