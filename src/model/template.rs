//! Key and prefix templates, in which a subject id stays data: it can neither widen a prefix nor match a neighbour.

const PLACEHOLDER: &str = "{subject_id}";

/// Exactly one placeholder, so that two ids never give the same text.
#[derive(Debug, Clone, Copy)]
pub struct Template<'a> {
    before: &'a str,
    after: &'a str,
}

impl<'a> Template<'a> {
    pub fn key(text: &'a str) -> Result<Self, String> {
        match text.split_once(PLACEHOLDER) {
            Some((before, after)) if ![before, after].iter().any(|part| part.contains(['{', '}'])) => {
                Ok(Self { before, after })
            }
            _ => Err(format!("a template holds {PLACEHOLDER} exactly once, and no other braces")),
        }
    }

    pub fn prefix(text: &'a str) -> Result<Self, String> {
        let template = Self::key(text)?;
        if !template.after.starts_with('/') {
            return Err(format!("put a / after {PLACEHOLDER}: without it, erasing user1 would also erase user10"));
        }
        Ok(template)
    }

    pub fn render_key(self, subject_id: &str) -> String {
        format!("{}{subject_id}{}", self.before, self.after)
    }

    /// None for an id with a `/`, whose prefix would lie inside another subject's, and for one that a proxy could
    /// take for a relative path.
    pub fn render_prefix(self, subject_id: &str) -> Option<String> {
        (!subject_id.contains('/') && !matches!(subject_id, "" | "." | "..")).then(|| self.render_key(subject_id))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_template_that_could_match_a_neighbour_is_refused() {
        for text in ["users/{subject_id}", "users/", "{subject_id}-/", "{subject_id}/{subject_id}/", "{id}/"] {
            assert!(Template::prefix(text).is_err(), "{text}");
        }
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
