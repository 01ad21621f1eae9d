//! Where in a YAML text each field stands.

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, SeqAccess, Visitor},
};
use serde_saphyr::Spanned;

/// The fields or items of a node, each with its name or position, and its line.
#[derive(Default)]
pub struct Lines(Vec<(String, u64, Lines)>);

impl Lines {
    /// Of each document that is not empty.
    pub fn of(text: &str) -> Vec<Self> {
        serde_saphyr::from_multiple(text).unwrap_or_default()
    }

    /// The line of as much of a path such as `spec.tables[2].name` as there is. With none of it, the first line.
    pub fn find(&self, path: &str) -> u64 {
        let (mut node, mut line) = (self, self.0.first().map_or(1, |(_, line, _)| *line));
        for step in path.split(['.', '[', ']']).filter(|step| !step.is_empty()) {
            let Some((_, at, inner)) = node.0.iter().find(|(name, ..)| name == step) else { break };
            (node, line) = (inner, *at);
        }
        line
    }
}

struct AnyNode;

macro_rules! scalars {
    ($($method:ident: $kind:ty),*) => {$(
        fn $method<E>(self, _: $kind) -> Result<Lines, E> {
            Ok(Lines::default())
        }
    )*};
}

impl<'de> Visitor<'de> for AnyNode {
    type Value = Lines;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("YAML")
    }

    scalars!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str);

    fn visit_unit<E>(self) -> Result<Lines, E> {
        Ok(Lines::default())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Lines, A::Error> {
        let mut lines = Vec::new();
        while let Some(item) = items.next_element::<Spanned<Lines>>()? {
            lines.push((lines.len().to_string(), item.referenced.line(), item.value));
        }
        Ok(Lines(lines))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<Lines, A::Error> {
        let mut lines = Vec::new();
        while let Some((name, inner)) = fields.next_entry::<Spanned<String>, Lines>()? {
            lines.push((name.value, name.referenced.line(), inner));
        }
        Ok(Lines(lines))
    }
}

impl<'de> Deserialize<'de> for Lines {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(AnyNode)
    }
}
