//! Keys and patterns of keys, in which a name stays data.
//!
//! A name is escaped, so it cannot widen a pattern, and a separator has to stand between it and a `*`. That leaves names
//! which hold the separator themselves: `session:a:b:1` fits `session:{subject_id}:*` for `a`, and for `a:b`. Such a key
//! is taken to be of the longer name, if anyone has that, and is asked about if anyone well may.

use std::collections::BTreeSet;

use crate::model::{
    person::identifier::Identifier,
    target::template::{check_type, placeholder_at},
};

const SEARCHED_BYTES: usize = 2048;

/// Plain text, with a `*` between one part and the next.
#[derive(Debug)]
struct Glob(Vec<String>);

#[derive(Debug)]
pub struct Pattern {
    pub text: String,
    before: Glob,
    /// The type of name that fills it.
    pub kind: String,
    after: Glob,
}

fn escaped(text: &str) -> String {
    text.chars().flat_map(|c| "*?[]\\".contains(c).then_some('\\').into_iter().chain([c])).collect()
}

impl Glob {
    fn is_plain(&self) -> bool {
        self.0.len() == 1
    }

    fn for_redis(&self) -> String {
        Vec::from_iter(self.0.iter().map(|part| escaped(part))).join("*")
    }

    fn fits(&self, text: &str) -> bool {
        let [first, between @ .., last] = self.0.as_slice() else { return self.0[0] == text };
        let inside = text.strip_prefix(first.as_str()).and_then(|rest| rest.strip_suffix(last.as_str()));
        let after_all =
            |inside| between.iter().try_fold(inside, |rest: &str, part| Some(rest.split_once(part.as_str())?.1));
        inside.and_then(after_all).is_some()
    }
}

impl Pattern {
    pub fn parse(text: &str) -> Result<Self, String> {
        let (mut globs, mut kinds, mut rest) = (Vec::new(), Vec::new(), text);
        let (mut parts, mut part) = (Vec::new(), String::new());
        while let Some(next) = rest.chars().next() {
            if let Some(kind) = placeholder_at(rest) {
                parts.push(std::mem::take(&mut part));
                globs.push(Glob(std::mem::take(&mut parts)));
                kinds.push(kind);
                rest = &rest[kind.len() + 2..];
                continue;
            }
            let mut letters = rest[next.len_utf8()..].chars();
            match next {
                '*' => parts.push(std::mem::take(&mut part)),
                '\\' => part.push(letters.next().ok_or("it ends in a \\")?),
                '?' | '[' => return Err(format!("the only wildcard is *. For a plain {next}, write \\{next}")),
                plain => part.push(plain),
            }
            rest = letters.as_str();
        }
        parts.push(part);
        let (Some(before), &[kind]) = (globs.pop(), kinds.as_slice()) else {
            return Err(
                "it must hold one placeholder, such as {subject_id} or {email}. For a plain {, write \\{".into()
            );
        };
        check_type(kind)?;
        let pattern = Self { text: text.into(), before, kind: kind.into(), after: Glob(parts) };
        pattern.check_separators().map(|()| pattern)
    }

    fn check_separators(&self) -> Result<(), String> {
        let (in_a_name_before, in_a_name_after) =
            if self.kind == Identifier::EMAIL { (".-_+'", ".-") } else { ("", "") };
        let separates =
            |next: Option<char>, in_a_name: &str| next.is_some_and(|c| !c.is_alphanumeric() && !in_a_name.contains(c));
        let before = self.before.0.last().and_then(|part| part.chars().next_back());
        let after = self.after.0.first().and_then(|part| part.chars().next());
        if (self.before.is_plain() || separates(before, in_a_name_before))
            && (self.after.is_plain() || separates(after, in_a_name_after))
        {
            return Ok(());
        }
        Err(format!(
            "put a separator such as : between {{{}}} and a *: without it, erasing user1 would also erase user10",
            self.kind
        ))
    }

    /// The one key that it stands for. None if it has a `*`.
    pub fn key(&self, name: &str) -> Option<String> {
        (self.before.is_plain() && self.after.is_plain())
            .then(|| format!("{}{name}{}", self.before.0[0], self.after.0[0]))
    }

    /// For `SCAN … MATCH`.
    pub fn for_redis(&self, name: &str) -> String {
        format!("{}{}{}", self.before.for_redis(), escaped(name), self.after.for_redis())
    }

    /// Every name for which the key fits this pattern, and that starts and ends within the key's first bytes.
    pub fn names_in<'a>(&self, key: &'a str) -> BTreeSet<&'a str> {
        let places = || (0..=key.len().min(SEARCHED_BYTES)).filter(|at| key.is_char_boundary(*at));
        let starts = Vec::from_iter(places().filter(|start| self.before.fits(&key[..*start])));
        let Some(&first) = starts.first() else { return BTreeSet::new() };
        let ends = places().filter(|end| *end > first && self.after.fits(&key[*end..]));
        ends.flat_map(|end| starts.iter().filter(move |start| **start < end).map(move |start| &key[*start..end]))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_that_could_match_a_neighbour_is_refused() {
        for text in [
            "user:*",
            "user:{subject_id}*",
            "user:{subject_id}x*",
            "*{subject_id}",
            "{email}.*",
            "*_{email}",
            "{subject_id}:{email}",
            "{sessions}:{subject_id}",
            "user:{subject_id}:?",
            "user:{subject_id}:[ab]",
            "user:{id}",
            "user:{subject_id}\\",
        ] {
            assert!(Pattern::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_name_is_escaped_and_a_hash_tag_is_plain_text() {
        for (text, name, key, for_redis) in [
            ("user:{subject_id}", "[a-z]", Some("user:[a-z]"), r"user:\[a-z\]"),
            ("s:{subject_id}:*", r"*?\", None, r"s:\*\?\\:*"),
            ("s:{{subject_id}}:*", "7", None, "s:{7}:*"),
            (r"\{all}:{email}\*", "a@x", Some("{all}:a@x*"), r"{all}:a@x\*"),
            (":*:{email}", "a@x", None, ":*:a@x"),
        ] {
            let pattern = Pattern::parse(text).unwrap();
            assert_eq!((pattern.key(name).as_deref(), pattern.for_redis(name).as_str()), (key, for_redis), "{text}");
        }
    }

    #[test]
    fn a_key_is_read_for_every_name_that_it_could_be_of() {
        for (text, key, expected) in [
            ("s:{subject_id}:*", "s:a:1", &["a"][..]),
            ("s:{subject_id}:*", "s:a:b:c:1", &["a", "a:b", "a:b:c"]),
            ("s:{subject_id}", "s:a:cart", &["a:cart"]),
            ("*:{subject_id}", "é:ü:a", &["a", "ü:a"]),
            ("t:{subject_id}:*", "s:a:b:1", &[]),
            ("s:{subject_id}:*:x:*", "s:a:b:1:x:2", &["a", "a:b"]),
        ] {
            assert_eq!(Vec::from_iter(Pattern::parse(text).unwrap().names_in(key)), expected, "{key}");
        }
    }
}
