//! Counting what a run would do, by the same search and with nothing changed.

use std::collections::{BTreeMap, BTreeSet};

use super::spared::Spared;
use crate::{
    engine::Engine,
    model::{
        error::Result,
        rules::{
            Rules,
            expiry::{Expiring, ExpiryTally, RowsByTable},
        },
        target::Target,
    },
    people::site::Site,
    targets::relational::{Due, Expirer, Place, Window},
};

const ROWS_AT_ONCE: usize = 900;

#[derive(Default)]
pub(super) struct Count {
    pub tally: ExpiryTally,
    /// How many rows each table has, of those that were gone through.
    pub sizes: BTreeMap<String, u64>,
}

/// How a table is looked through.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Look {
    /// By an index on its times, where that will do.
    Quick,
    Whole,
}

/// A connection, and who is spared, for as long as the rules stay as they are.
pub(super) struct Reading<'a> {
    pub site: Site<'a>,
    pub expirer: Box<dyn Expirer + 'a>,
    pub spared: Spared,
    knows_names: bool,
}

impl<'a> Reading<'a> {
    pub async fn open(site: Site<'a>) -> Result<Self> {
        Ok(Self { site, expirer: site.env().expirer().await?, spared: Spared::listed(site).await?, knows_names: false })
    }

    /// The held people's other names are looked for only once some row is due.
    pub async fn window(&mut self, due: Due<'_>, after: Option<&Place>, look: Look) -> Result<Window> {
        let names_anyone = self.spared.names_anyone();
        let few =
            if look == Look::Quick && after.is_none() { self.expirer.few(due, names_anyone).await? } else { None };
        let window = match few {
            Some(window) => window,
            None => self.expirer.window(due, after, names_anyone).await?,
        };
        if names_anyone && !window.rows().is_empty() {
            if !std::mem::replace(&mut self.knows_names, true) {
                self.spared.add_known_names(self.site).await?;
                // The server may have closed a connection that has waited for so long.
                self.expirer = self.site.env().expirer().await?;
            }
            self.spared.add_former_names(self.site, &window.identifiers).await?;
        }
        Ok(window)
    }
}

pub(super) async fn count(site: Site<'_>, expiring: &[Expiring], look: Look) -> Result<Count> {
    let mut count = Count::default();
    if expiring.is_empty() {
        return Ok(count);
    }
    let (mut reading, as_of) = (Reading::open(site).await?, site.engine.now());
    for expiring in expiring {
        let (due, mut after, mut size) = (Due { expiring, as_of }, None, Some(0));
        loop {
            let window = reading.window(due, after.as_ref(), look).await?;
            for ids in window.rows().chunks(ROWS_AT_ONCE) {
                let batch = reading.expirer.count(due, &window, ids, &reading.spared.rules).await?;
                count.tally.add(batch.changed);
                count.tally.add(batch.left);
            }
            count.tally.of(&expiring.table).undated += window.undated;
            size = size.zip(window.size).map(|(so_far, more)| so_far + more);
            after = window.end;
            if after.is_none() {
                break;
            }
        }
        count.sizes.extend(size.map(|size| (expiring.table.clone(), size)));
    }
    Ok(count)
}

async fn due_under(
    engine: &Engine,
    scope: &str,
    target: &Target,
    rules: &Rules,
    of: &[Expiring],
) -> Result<ExpiryTally> {
    Ok(count(Site { engine, scope, target, rules }, of, Look::Quick).await?.tally)
}

/// How many more rows would be due under the `proposed` rules, and the targets that could not be asked.
pub async fn newly_due(
    engine: &Engine,
    scope: &str,
    rules: &Rules,
    proposed: &Rules,
) -> (RowsByTable, BTreeSet<String>) {
    let (mut rows, mut unasked) = (RowsByTable::new(), BTreeSet::new());
    for target in rules.targets.values() {
        let (mut before, mut after) = (target.expiring(rules), target.expiring(proposed));
        after.retain(|expiring| !before.contains(expiring));
        before.retain(|old| after.iter().any(|new| new.entry == old.entry));
        let both = async {
            let already = due_under(engine, scope, target, rules, &before).await?;
            Result::<_>::Ok((already, due_under(engine, scope, target, proposed, &after).await?))
        };
        let Ok((already, due)) = both.await else {
            unasked.insert(target.name.clone());
            continue;
        };
        for (table, tally) in due.0 {
            let more = tally.expired.saturating_sub(already.expired_in(&table));
            if more > 0 {
                rows.entry(target.name.clone()).or_default().insert(table, more);
            }
        }
    }
    (rows, unasked)
}
