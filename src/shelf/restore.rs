//! Takes the schema to a target, and brings back the items that are due.

use std::collections::BTreeMap;

use super::items::shelve;
use super::mapping::ColumnMapping;
use super::merge::{self, Merged, Work};
use super::orphans::evict_orphans;
use super::reshape::converge;
use super::reshape::reshape;
use super::snapshots::read_table;
use super::write::{RejectedRows, hold, write_rows};
use super::written_values::users_values;
use super::{Owner, StepRows, edited_seeds, seeds};
use crate::Result;
use crate::execute::risk::Risk;
use crate::execute::{Movement, RunContext};
use crate::ledger::{Item, ItemKind, RestoreOn};
use crate::rows::{Image, Spool, project, sources};
use crate::schema::{Catalog, Key, Object, RenameMap};

/// The rows that a migration inserted, by the keys that their tables have while it is applied.
pub type Seeds = BTreeMap<Key, Image>;

/// The items that a step brings back.
pub struct Restore<'a> {
    pub owner: &'a Owner<'a>,
    pub due: RestoreOn,
    pub items: &'a [Item],
    /// The schema change is derived from the recorded effect, and the migration's SQL has not run.
    pub derived: bool,
    /// What a written down may have done to rows.
    pub scripted: &'a Risk,
}

impl Restore<'_> {
    /// Whether a written down took care of the rows of this table, by its key before the undo.
    pub(super) fn down_wrote(&self, table: &Key) -> bool {
        self.scripted.get(table).is_some_and(|writes| writes.touches_rows())
    }

    /// Whether the migration writes the item's table by the same statements as when the item was shelved.
    pub(super) fn is_same_sql(&self, item: &Item) -> bool {
        self.due == RestoreOn::Undo
            || self.derived
            || item.checksum == self.owner.checksum
            || item.writer == self.owner.writer(&item.table)
    }
}

/// Makes the renames in `pending`, takes the schema to `target`, and merges the wanted items into the rows.
/// Returns the seeds of the tables that it wrote.
pub fn restore(
    cx: &mut RunContext,
    step: &mut StepRows,
    target: &Catalog,
    pending: &RenameMap,
    wanted: &Restore,
) -> Result<Seeds> {
    let mut seeds = Seeds::new();
    if wanted.items.is_empty() && pending.replaced.is_empty() && cx.live.textually_changed_keys(target).is_empty() {
        return Ok(seeds);
    }
    let renames = step.snapshots.renames();
    let mut due: BTreeMap<Key, Vec<&Item>> = BTreeMap::new();
    for item in wanted.items {
        cx.ledger.items.remove(item.id);
        let is_undone_seeds = item.kind == ItemKind::Seeds && item.due == RestoreOn::Undo;
        if is_undone_seeds {
            let rows = item.rows(cx.engine)?.filter_map(|[_, seed]| Some([seed]))?;
            seeds.insert(item.table.clone(), Image { columns: item.columns.clone(), rows });
        }
        let table = if is_undone_seeds { renames.successor(&item.table, target) } else { target.get(&item.table) };
        match table.filter(|table| table.holds_rows()) {
            _ if matches!(item.kind, ItemKind::Counters | ItemKind::Fills) => {}
            Some(table) => due.entry(table.key.clone()).or_default().push(item),
            None if item.kind == ItemKind::Seeds => {}
            None => keep_whole(cx, step, item, wanted),
        }
    }

    for table in step.removed_seeds.keys().filter_map(|key| renames.successor(key, target)) {
        due.entry(table.key.clone()).or_default();
    }
    let mut emptied = reshape(cx, step, target, pending, &due.keys().cloned().collect())?;
    for key in emptied.keys() {
        due.entry(key.clone()).or_default();
    }
    restore_counters(cx, step, target, wanted, &renames)?;
    let mut refilled = BTreeMap::new();
    for (table, items) in due.iter().filter_map(|(key, items)| Some((target.get(key)?, items))) {
        let columns = refill(cx, step, table, emptied.remove(&table.key), items, wanted, &mut seeds)?;
        refilled.insert(table.key.clone(), columns);
    }
    let written = evict_orphans(cx, step, target, refilled, wanted)?;
    converge(cx, step, target)?;
    cx.engine.settle(target, &written)?;
    Ok(seeds)
}

/// Leaves an item on the shelf because there is no place for any of it.
fn keep_whole(cx: &mut RunContext, step: &mut StepRows, item: &Item, wanted: &Restore) {
    let Item { migration, checksum, .. } = wanted.owner.item(wanted.due, &item.table);
    if item.count > 0 {
        step.tallies.add(Movement::Held, item, item.count);
        cx.ledger.items.put(Item { migration, checksum, held: true, ..item.clone() });
    }
}

fn restore_counters(
    cx: &mut RunContext,
    step: &StepRows,
    target: &Catalog,
    wanted: &Restore,
    renames: &RenameMap,
) -> Result<()> {
    for item in wanted.items.iter().filter(|item| item.kind == ItemKind::Counters) {
        if let Some(object) = target.get(&item.table) {
            cx.engine.raise_counters(object, &item.counters)?;
        }
    }
    // A rebuild by a written down starts the counter again.
    for (key, counters) in step.snapshots.counters().iter().filter(|_| wanted.due == RestoreOn::Undo) {
        if let Some(object) = renames.successor(key, target) {
            let renamed =
                counters.iter().filter_map(|(name, next)| Some((renames.column(key, name)?.to_owned(), *next)));
            cx.engine.raise_counters(object, &renamed.collect())?;
        }
    }
    Ok(())
}

/// Merges items into one table. Returns the columns that got shelved values.
fn refill(
    cx: &mut RunContext,
    step: &mut StepRows,
    table: &Object,
    carried: Option<Image>,
    items: &[&Item],
    wanted: &Restore,
    seeds: &mut Seeds,
) -> Result<Vec<String>> {
    let emptied = carried.is_some();
    let now = carried.map_or_else(|| read_table(cx.engine, table), Ok)?;
    let (mapping, pairs, old) = step.snapshots.align(table, &now)?;
    let mut work = pairs.filter_map(|[base, now]| Some([base, now.clone(), now]))?;
    if let Some(removed) = old.as_ref().and_then(|old| step.removed_seeds.get(old)) {
        work = edited_seeds::put_back(removed, &work, &mapping)?;
    }
    let down_wrote = old.as_ref().is_some_and(|old| wanted.down_wrote(old));
    let mut items = items.to_vec();
    items.sort_by_key(|item| (item.held && item.kind == ItemKind::Values, item.kind, item.held, item.id));

    if wanted.due == RestoreOn::Apply {
        let earlier = items.iter().find(|item| item.kind == ItemKind::Seeds);
        let rows = earlier.map_or(Ok(Spool::default()), |item| laid_out(cx, item, &mapping))?;
        let same_sql = earlier.is_none_or(|item| wanted.is_same_sql(item));
        let found = seeds::recognise(table, &mapping, &work, rows, &seeded(wanted), same_sql)?;
        seeds.insert(table.key.clone(), Image { columns: mapping.now.clone(), rows: found.seeds });
        work = found.work;
    } else if let Some(seeded) = old.and_then(|old| seeds.get(&old)).filter(|_| !down_wrote) {
        let (rest, removed) = seeds::remove(seeded, &work, &mapping)?;
        step.tallies.add(Movement::Reverted, &wanted.owner.item(RestoreOn::Undo, &table.key), removed);
        work = rest;
    }

    let (mut valued, mut counts) = (Vec::new(), Vec::new());
    for &item in items.iter().filter(|item| item.kind != ItemKind::Seeds) {
        let Some(merged) = merge_item(cx, step, table, item, &mapping, &work, wanted)? else {
            keep_whole(cx, step, item, wanted);
            continue;
        };
        work = merged.work;
        step.foreign_keys.excuse(&table.key, &item.broken_keys);
        if let Some((left, rows)) = merged.left {
            let Item { migration, checksum, .. } = wanted.owner.item(wanted.due, &table.key);
            shelve(cx, step, Item { migration, checksum, held: true, whole: false, count: rows.len(), ..left }, &rows)?;
        }
        valued.extend(item.columns.iter().filter(|_| item.kind == ItemKind::Values).cloned());
        counts.push((item, merged.count));
    }
    let counted = mapping.now.iter().position(|name| table.column(name).is_some_and(|column| column.auto_increment));
    let repeats_inserts = items
        .iter()
        .any(|item| item.kind == ItemKind::Rows && item.due == RestoreOn::Apply && wanted.is_same_sql(item));
    if let Some(counted) = counted.filter(|_| repeats_inserts && !now.rows.is_empty()) {
        work = merge::renumber(&work, counted)?;
    }

    let rejected = write_rows(cx, table, &mapping, &work, emptied)?;
    for (item, count) in counts {
        match item.kind {
            ItemKind::Changes if item.due == RestoreOn::Undo => step.tallies.add(Movement::Reverted, item, count),
            ItemKind::Changes => {}
            _ => step.tallies.add(Movement::Restored, item, count),
        }
    }
    hold_returning(cx, step, &wanted.owner.item(wanted.due, &table.key), &mapping, rejected)?;
    Ok(valued)
}

/// Holds what did not fit after all, and corrects the report.
pub(super) fn hold_returning(
    cx: &mut RunContext,
    step: &mut StepRows,
    item: &Item,
    mapping: &ColumnMapping,
    rejected: RejectedRows,
) -> Result<()> {
    let rows = rejected.rows.filter_map(|entry| entry[0].is_empty().then_some(entry))?.len();
    step.tallies.subtract_restored(&item.table, rows, rejected.values.len());
    hold(cx, step, item, mapping, rejected)
}

/// The entries of an item, with both rows laid out as the table's are now.
fn laid_out(cx: &mut RunContext, item: &Item, mapping: &ColumnMapping) -> Result<Spool<2>> {
    let layout = sources(&item.columns, &mapping.now);
    let rows = item.rows(cx.engine)?;
    rows.filter_map(|entry| Some(entry.map(|row| if row.is_empty() { row } else { project(&row, &layout) })))
}

fn merge_item(
    cx: &mut RunContext,
    step: &StepRows,
    table: &Object,
    item: &Item,
    mapping: &ColumnMapping,
    work: &Work,
    wanted: &Restore,
) -> Result<Option<Merged>> {
    let renames = step.snapshots.renames().reversed();
    let down_inserts =
        renames.key(&table.key).and_then(|old| wanted.scripted.get(old)).is_some_and(|writes| writes.insert);
    if item.kind == ItemKind::Values {
        return merge::values(item, &users_values(cx, table, item, wanted)?, mapping, work);
    }
    if item.kind == ItemKind::Rows && down_inserts {
        // The down may have written these rows again from memory. The shelf has them as they were.
        let earlier = laid_out(cx, item, mapping)?.filter_map(|[row, _]| Some([row.clone(), row]))?;
        let found = seeds::recognise(table, mapping, work, earlier, &[], true)?;
        return Ok(Some(Merged { work: found.work, count: item.count, left: None }));
    }
    let rows = item.rows(cx.engine)?;
    match item.kind {
        ItemKind::Changes => merge::changes(item, &rows, mapping, work, wanted.is_same_sql(item), wanted.derived),
        _ => merge::rows(item, &rows, mapping, work),
    }
}

/// The tables into which the migration inserts rows.
fn seeded<'a>(wanted: &Restore<'a>) -> Vec<&'a Key> {
    wanted.items.iter().filter(|item| item.kind == ItemKind::Seeds).map(|item| &item.table).collect()
}
