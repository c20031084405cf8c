//! Finds the table and the columns that an item belongs to, by their [`Identity`].
//!
//! Say that one branch adds `title`, and another renames `name` to `title`. The shelved titles have the id of a
//! column that is gone, so the rename does not touch them, and only a step that creates a `title` can take them.

use std::collections::BTreeMap;

use super::items::shelve;
use super::{Owner, StepRows};
use crate::Result;
use crate::execute::RunContext;
use crate::ledger::{Identity, Item, ItemKind, Ledger, RestoreOn};
use crate::rows::Spool;
use crate::schema::{Catalog, Effect, Key, RenameMap};

/// Follows the name of a column that is gone, where another column has that name now.
const EARLIER: &str = " (earlier)";

/// The name that a column of an item had in its table.
pub(super) fn plain_name(name: &str) -> &str {
    name.strip_suffix(EARLIER).unwrap_or(name)
}

/// A step's way from one schema to the next.
#[derive(Clone, Copy)]
pub struct Passage<'a> {
    pub before: &'a Catalog,
    pub renames: &'a RenameMap,
    pub after: &'a Catalog,
}

impl Passage<'_> {
    /// Whether the step creates this table, or this column of it.
    pub(super) fn creates(&self, table: &Key, column: Option<&str>) -> bool {
        let back = self.renames.reversed();
        back.successor(table, self.before).is_none_or(|old| {
            column.is_some_and(|name| back.column(table, name).and_then(|it| old.column(it)).is_none())
        })
    }
}

/// The item with the names that its table and columns have after the step. `None` if the table is not there.
pub fn resolve(ledger: &Ledger, item: &Item, passage: Passage) -> Option<Item> {
    let Some(own) = item.identity.as_ref().filter(|_| item.due == RestoreOn::Apply) else { return Some(item.clone()) };
    let known = ledger.meta.find_identity(own.table, &item.table).and_then(|(key, identity)| {
        let new = passage.renames.successor(&key, passage.after)?;
        Some((new, identity.renamed(&key, passage.renames, new)))
    });
    let created = || passage.after.get(&item.table).filter(|table| passage.creates(&table.key, None));
    let table = known.as_ref().map(|(table, _)| *table).or_else(created)?;
    let later = |name: &String| {
        let by_id = own.columns.get(name).and_then(|&id| known.as_ref()?.1.column(id));
        let plain = plain_name(name);
        match by_id {
            Some(name) => name.clone(),
            None if table.column(plain).is_some() && !passage.creates(&table.key, Some(plain)) => {
                format!("{plain}{EARLIER}")
            }
            None => plain.to_owned(),
        }
    };
    let columns = own.columns.iter().map(|(name, &id)| (later(name), id)).collect();
    Some(Item {
        table: table.key.clone(),
        identity: Some(Identity { table: own.table, columns }),
        ..item.with_names(later)
    })
}

/// Gives ids to the items that the step has shelved for the next apply of its migration.
/// `applied` is the schema in which that migration is applied, and the ledger's ids have to be of that schema.
pub fn identify(ledger: &mut Ledger, step: &StepRows, applied: &Catalog) {
    for id in &step.shelved {
        let Some(item) = ledger.items.get(*id).filter(|item| item.due == RestoreOn::Apply).cloned() else { continue };
        let Some(table) = applied.get(&item.table).filter(|table| table.table.is_some()) else { continue };
        let live = Identity::completed(ledger.meta.identity(&table.key), table);
        ledger.meta.set_identity(&table.key, Some(&live));
        // What is left of an earlier item may be of columns that are gone.
        let mut columns = item.identity.as_ref().map(|own| own.columns.clone()).unwrap_or_default();
        columns.extend(live.columns);
        ledger.items.put(Item { identity: Some(Identity { table: live.table, columns }), ..item });
    }
}

/// Shelves the ids of the tables and columns that `effect` removes, so that the opposite step brings back the same ones.
pub fn save_identities(
    cx: &mut RunContext,
    step: &mut StepRows,
    owner: &Owner,
    due: RestoreOn,
    effect: &Effect,
) -> Result<()> {
    for key in effect.tables() {
        let Some(identity) = cx.ledger.meta.identity(key) else { continue };
        let kept = effect.lineage.successor(key, &cx.live).map(|new| identity.renamed(key, &effect.lineage, new));
        if kept.is_none_or(|kept| kept.columns.len() < identity.columns.len()) {
            let item = Item { kind: ItemKind::Counters, identity: Some(identity), ..owner.item(due, key) };
            shelve(cx, step, item, &Spool::default())?;
        }
    }
    Ok(())
}

/// Gives what a recorded step has created the ids that its resolved items know by those names.
pub fn revive(ledger: &mut Ledger, items: &[Item], passage: Passage) {
    // The items of the last visit count most, and they come last.
    for (item, own) in items.iter().filter_map(|item| Some((item, item.identity.as_ref()?))) {
        let Some(table) = passage.after.get(&item.table) else { continue };
        let mut live =
            ledger.meta.identity(&table.key).unwrap_or(Identity { table: own.table, columns: BTreeMap::new() });
        if passage.creates(&table.key, None) {
            live.table = own.table;
        }
        let is_created = |name: &&String| table.column(name).is_some() && passage.creates(&table.key, Some(name));
        live.columns.extend(own.columns.keys().filter(is_created).map(|name| (name.clone(), own.columns[name])));
        ledger.meta.set_identity(&table.key, Some(&live));
    }
}

/// Keeps the items that have no ids, which format 1 allows, pointing at a table or column that this step renamed.
pub fn follow_renames(ledger: &mut Ledger, step: &StepRows, renames: &RenameMap) {
    if renames.renames.is_empty() {
        return;
    }
    let (name, before) = (&step.migration, &step.snapshots.before);
    ledger.items.edit(|item| {
        let is_waiting = item.due == RestoreOn::Apply && !item.whole && item.migration != *name;
        let follows = is_waiting && item.identity.is_none() && before.get(&item.table).is_some();
        let table = renames.key(&item.table).filter(|_| follows)?.clone();
        let later = |name: &String| renames.column(&item.table, name).unwrap_or(name).to_owned();
        Some(Item { table, ..item.with_names(later) }).filter(|new| new != item)
    });
}
