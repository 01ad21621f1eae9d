//! Reading the columns with people's names in them, for every row. It changes nothing and locks nothing.

use super::{
    Database, Relational,
    reader::Reader,
    session::Access,
    sql::Parameters,
    walk::{Stretch, key_to_walk_by},
};
use crate::{
    model::error::Result,
    targets::{Visit, Wanted},
};

impl Relational<'_> {
    pub(super) async fn read_names(self, wanted: &Wanted<'_>, visit: &mut Visit<'_>) -> Result<u64> {
        let Database { mut session, plan, .. } = self.open(Access::Read).await?;
        session.run("COMMIT").await?;
        let (mut reader, mut rows) = (Reader { session: session.as_mut(), plan: &plan, locks: false }, 0);
        for table in Vec::from_iter(plan.listed().filter(|table| plan.entries_of(*table).any(wanted))) {
            let (columns, mut after) = (key_to_walk_by(&plan, table).unwrap_or_default(), None);
            loop {
                // A table with no key is read in one piece.
                reader.session.begin(if columns.is_empty() { Access::Export } else { Access::Read }).await?;
                let until = if columns.is_empty() {
                    None
                } else {
                    reader.end_of_window(table, &columns, after.as_ref()).await?
                };
                let mut parameters = Parameters::new(&plan.catalog);
                let stretch = Stretch { columns: &columns, after: after.as_ref(), until: until.as_ref() };
                let condition = stretch.condition(&mut parameters, reader.source(table));
                let visited = reader.each(reader.candidates(table, parameters, &condition), |_, row| {
                    rows += 1;
                    visit(&plan, row);
                    Ok(())
                });
                visited.await?;
                reader.session.run("COMMIT").await?;
                if until.is_none() {
                    break;
                }
                after = until;
            }
        }
        Ok(rows)
    }
}
