//! Looks at the shelf, and discards from it.

use crate::Result;
use crate::engine::Row;
use crate::ledger::{Item, ItemKind, Ledger, State};
use crate::rows::UNSET;
use crate::sync::Database;

impl Database {
    /// The items that hold something a user would miss, oldest first.
    pub fn shelf(&mut self) -> Result<Vec<Item>> {
        self.ledger.read_rest(self.engine.as_mut())?;
        Ok(self.ledger.items().filter(|item| item.count > 0).cloned().collect())
    }

    /// The column names and the first `limit` rows of an item. A value that the item lacks is NULL.
    pub fn shelved_rows(&mut self, item: &Item, limit: usize) -> Result<(Vec<String>, Vec<Row>)> {
        let has_key = item.kind == ItemKind::Values;
        let columns: Vec<&String> = item.key.iter().filter(|_| has_key).chain(&item.columns).collect();
        let is_shown = |name: &&String| Some(*name) != item.row_id.as_ref();
        let entries = Ledger::item_rows(self.engine.as_mut(), item)?;
        let rows = entries.iter().filter(|entry| !entry.as_ref().is_ok_and(|[row, _]| row.is_empty())).take(limit).map(
            |entry| {
                let [row, key] = entry?;
                let cells =
                    key.into_iter().filter(|_| has_key).chain(row).zip(&columns).filter(|(_, name)| is_shown(name));
                Ok(cells.map(|(value, _)| if value == UNSET { crate::engine::Value::Null } else { value }).collect())
            },
        );
        let rows = rows.collect::<Result<_>>()?;
        Ok((columns.into_iter().filter(is_shown).cloned().collect(), rows))
    }

    /// Discards the items that `chosen` picks, and then the inactive migrations that `forgettable`
    /// picks and that have no item left. Returns the discarded items that held data, and those names.
    pub fn drop_shelved(
        &mut self,
        chosen: impl Fn(&Item) -> bool,
        forgettable: &[String],
    ) -> Result<(Vec<Item>, Vec<String>)> {
        let mut dropped = self.shelf()?;
        dropped.retain(&chosen);
        for id in self.ledger.items().filter(|item| chosen(item)).map(|item| item.id).collect::<Vec<_>>() {
            self.ledger.remove_item(id);
        }
        let mut forgotten = Vec::new();
        for name in forgettable {
            let is_inactive = self.ledger.record(name).is_some_and(|record| record.state == State::Inactive);
            if is_inactive && !self.ledger.items().any(|item| item.migration == *name) {
                self.ledger.forget(self.engine.as_mut(), name)?;
                forgotten.push(name.clone());
            }
        }
        if self.ledger.exists() {
            self.commit_ledger()?;
        }
        Ok((dropped, forgotten))
    }
}
