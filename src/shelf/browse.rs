//! Looks at the shelf, and discards from it.

use crate::Result;
use crate::database::Database;
use crate::engine::{Row, Value};
use crate::ledger::{Item, ItemKind};
use crate::rows::UNSET;

/// The items that hold something a user would miss, oldest first.
pub fn list(db: &mut Database) -> Result<Vec<Item>> {
    Ok(db.load_ledger()?.0.items.iter().filter(|item| item.count > 0).cloned().collect())
}

/// The column names and the first `limit` rows of an item. A value that the item lacks is NULL.
pub fn entries(db: &mut Database, item: &Item, limit: usize) -> Result<(Vec<String>, Vec<Row>)> {
    let has_key = item.kind == ItemKind::Values;
    let columns: Vec<&String> = item.key.iter().filter(|_| has_key).chain(&item.columns).collect();
    let is_shown = |name: &&String| Some(*name) != item.row_id.as_ref();
    let entries = item.rows(db.engine.as_mut())?;
    let rows =
        entries.iter().filter(|entry| !entry.as_ref().is_ok_and(|[row, _]| row.is_empty())).take(limit).map(|entry| {
            let [row, key] = entry?;
            let cells = key.into_iter().filter(|_| has_key).chain(row).zip(&columns).filter(|(_, name)| is_shown(name));
            Ok(cells.map(|(value, _)| if value == UNSET { Value::Null } else { value }).collect())
        });
    let rows = rows.collect::<Result<_>>()?;
    Ok((columns.into_iter().filter(is_shown).cloned().collect(), rows))
}

/// Discards the items that `chosen` picks, and then the inactive migrations among `forgettable` that have no
/// item left. Returns the discarded items that held data, and the names of those migrations.
pub fn discard(
    db: &mut Database,
    chosen: impl Fn(&Item) -> bool,
    forgettable: &[String],
) -> Result<(Vec<Item>, Vec<String>)> {
    let (ledger, engine) = db.load_ledger()?;
    let mut dropped: Vec<Item> = ledger.items.iter().filter(|item| chosen(item)).cloned().collect();
    dropped.iter().for_each(|item| ledger.items.remove(item.id));
    dropped.retain(|item| item.count > 0);
    let mut forgotten = Vec::new();
    for name in forgettable {
        if ledger.records.is_inactive(name) && !ledger.items.iter().any(|item| item.migration == *name) {
            ledger.forget(engine, name)?;
            forgotten.push(name.clone());
        }
    }
    if db.has_ledger() {
        db.commit_ledger()?;
    }
    Ok((dropped, forgotten))
}
