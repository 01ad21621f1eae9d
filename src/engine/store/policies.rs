//! The `policies` table. Each row carries a MAC, so that an edit by hand is noticed and not obeyed.

use super::{
    Store, Table, Write,
    item::{binary, decode, encode, item, text, text_of},
    read::Query,
    write::Expect,
};
use crate::{
    engine::keys::Keyring,
    model::{
        error::{Result, to_json},
        rules::policy::Policy,
    },
};

/// A purpose, and its policy unless the row is damaged.
pub type PolicyRow = (String, Option<Policy>);

/// Unconditional, because the scope's guard, written with it, orders changes.
pub fn write(keys: &Keyring, policy: &Policy) -> Write {
    let mut row = encode(policy);
    row.insert("mac".into(), binary(&keys.mac().mac(&[b"policy", to_json(policy).as_bytes()])));
    Write::put(Table::Policies, row, Expect::Anything)
}

impl Store {
    pub async fn policies(&self, keys: &Keyring, scope: &str) -> Result<Vec<PolicyRow>> {
        let page = self.query_until(Query::partition(Table::Policies, text(scope)), usize::MAX).await?;
        let rows = page.items.into_iter().map(|row| {
            let purpose = text_of(&row, "purpose").unwrap_or_default().to_owned();
            let mac = row.get("mac").and_then(|mac| mac.as_b().ok()).cloned().unwrap_or_default();
            let genuine =
                |policy: &Policy| keys.mac().mac_matches(&[b"policy", to_json(policy).as_bytes()], mac.as_ref());
            (purpose, decode(Table::Policies, row).ok().filter(genuine))
        });
        Ok(rows.collect())
    }

    /// Returns once no transaction is being applied to the row.
    pub async fn settle_policy(&self, scope: &str, purpose: &str) -> Result<()> {
        self.snapshot(Table::Policies, vec![item([("scope", text(scope)), ("purpose", text(purpose))])]).await.map(drop)
    }
}
