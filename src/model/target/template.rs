//! Templates, in which a name stays data. A placeholder is `{subject_id}`, or a type of identifier such as `{email}`.

use crate::model::person::{identifier::Identifier, names::check_label};

/// What stands between the braces, if `text` starts with a placeholder. Any other brace is plain text.
pub fn placeholder_at(text: &str) -> Option<&str> {
    let (inside, _) = text.strip_prefix('{')?.split_once('}')?;
    check_label("", inside).ok().map(|()| inside)
}

/// Refuses a placeholder that could never be filled, or that is most likely a slip for `{subject_id}`.
pub fn check_type(kind: &str) -> Result<(), String> {
    let is_a_slip = ["id", "subjectid", "subject-id", Identifier::SUBJECT_REF].contains(&kind);
    if is_a_slip || Identifier::new(kind, "").check_kind().is_err() {
        return Err(format!(
            "{{{kind}}} is no name: write {{subject_id}}, or a type of identifier in lower case, such as {{email}}"
        ));
    }
    Ok(())
}

/// A key or a prefix. It has exactly one placeholder, so that two names never give the same text.
#[derive(Debug, Clone, Copy)]
pub struct Template<'a> {
    before: &'a str,
    /// The type of name that fills it.
    pub kind: &'a str,
    after: &'a str,
}

impl<'a> Template<'a> {
    pub fn key(text: &'a str) -> Result<Self, String> {
        let parts = text.split_once('{').and_then(|(before, rest)| Some((before, rest.split_once('}')?)));
        match parts {
            Some((before, (kind, after))) if ![before, kind, after].iter().any(|part| part.contains(['{', '}'])) => {
                check_type(kind).map(|()| Self { before, kind, after })
            }
            _ => Err("a template holds one placeholder, such as {subject_id} or {email}, and no other braces".into()),
        }
    }

    pub fn prefix(text: &'a str) -> Result<Self, String> {
        let template = Self::key(text)?;
        if !template.after.starts_with('/') {
            return Err(format!(
                "put a / after {{{}}}: without it, erasing user1 would also erase user10",
                template.kind
            ));
        }
        Ok(template)
    }

    /// It is the placeholder and nothing more.
    pub fn is_bare(self) -> bool {
        self.before.is_empty() && self.after.is_empty()
    }

    pub fn render_key(self, name: &str) -> String {
        format!("{}{name}{}", self.before, self.after)
    }

    /// The names that hold a `/`, and whose prefix the key would have.
    pub fn names_with_a_slash(self, key: &str) -> impl Iterator<Item = &str> {
        let rest = key.strip_prefix(self.before).unwrap_or_default();
        let ends = rest.match_indices('/').skip(1).map(|(at, _)| at);
        ends.filter(move |end| rest[*end..].starts_with(self.after)).map(|end| &rest[..end])
    }

    /// None for a name with a `/`, whose prefix would lie inside someone else's, and for one that a proxy could take
    /// for a relative path.
    pub fn render_prefix(self, name: &str) -> Option<String> {
        (!name.contains('/') && !matches!(name, "" | "." | "..")).then(|| self.render_key(name))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_template_that_could_match_a_neighbour_or_nobody_is_refused() {
        let neighbours = ["users/{subject_id}", "{email}.d/", "users/", "{subject_id}-/", "{subject_id}/{email}/"];
        for text in neighbours.into_iter().chain(["{id}/", "{subjectId}/", "{}/", "{e mail}/", "{subject_ref}/"]) {
            assert!(Template::prefix(text).is_err(), "{text}");
        }
        assert_eq!(Template::prefix("mail/{email}/").unwrap().kind, "email");
    }

    proptest! {
        #![proptest_config(crate::tests::seeded())]

        #[test]
        fn no_subjects_prefix_holds_anothers(a in "[ab/.%{}]{0,3}", b in "[ab/.%{}]{0,3}") {
            let template = Template::prefix("u/{subject_id}/").unwrap();
            if let (Some(first), Some(second)) = (template.render_prefix(&a), template.render_prefix(&b)) {
                prop_assert_eq!(first.starts_with(&second), a == b);
            }
        }
    }
}
