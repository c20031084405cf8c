//! Takes the schema to a target, and brings back the items that are due.

use std::collections::{BTreeMap, BTreeSet};

use super::identity::{Passage, resolve};
use super::items::shelve;
use super::keys::{TableKeys, parents};
use super::orphans::evict_orphans;
use super::refill::{Refill, TablePlan};
use super::reshape::{converge, reshape, unguard};
use super::wanted::{Restore, Seeds};
use super::write::{hold_returning, write_rows};
use super::written_values::save_written_values;
use super::{Owner, StepRows};
use crate::Result;
use crate::execute::{Movement, RunContext};
use crate::ledger::{Item, ItemKind, RestoreOn};
use crate::rows::{Image, position};
use crate::schema::{Catalog, Key, Object, RenameMap};

/// The items with the names that their tables and columns have after the step. Those whose table is not there are
/// left out, and stay on the shelf.
pub fn place(cx: &mut RunContext, step: &mut StepRows, owner: &Owner, items: &[Item], after: &Catalog) -> Vec<Item> {
    let (before, renames, mut placed) = (step.snapshots.before.clone(), step.snapshots.renames(), Vec::new());
    for item in items {
        match resolve(cx.ledger, item, Passage { before: &before, renames: &renames, after }) {
            Some(item) => placed.push(item),
            None => {
                cx.ledger.items.remove(item.id);
                keep_whole(cx, step, item, owner);
            }
        }
    }
    placed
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
        return save_written_values(cx, step, target, &BTreeMap::new()).map(|()| seeds);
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
            None => keep_whole(cx, step, item, wanted.owner),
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
    let (mut refilled, mut keys) = (BTreeMap::new(), step.moved_keys.0.clone());
    let mut planned = BTreeSet::new();
    while let Some(table) = next_to_fill(target, &due) {
        let waiting: BTreeSet<&Key> =
            parents(target, table).map(|(_, key, _)| key).filter(|key| due.contains_key(key)).collect();
        let plan = |cx: &mut RunContext, keys: &BTreeMap<Key, TableKeys>, table: &Object| {
            let now = emptied.get(&table.key).cloned().map_or_else(|| step.snapshots.read_now(cx.engine, table), Ok)?;
            Refill { step, target, wanted, seeds: &seeds, keys }.plan(cx, table, &now, &due[&table.key])
        };
        // Where references go in a circle, the keys of a parent are worked out ahead of its turn.
        for parent in waiting.into_iter().filter_map(|key| target.get(key)).filter(|_| wanted.due == RestoreOn::Apply) {
            if planned.insert(parent.key.clone()) {
                let found = plan(cx, &keys, parent)?.keys;
                keys.insert(parent.key.clone(), found);
            }
        }
        let mut plan = plan(cx, &keys, table)?;
        due.remove(&table.key);
        if let Some(rows) = plan.seeds.take() {
            seeds.insert(table.key.clone(), Image { columns: plan.mapping.now.clone(), rows });
        }
        let valued = plan.merged.iter().filter(|(item, _)| item.kind == ItemKind::Values);
        refilled.insert(table.key.clone(), valued.flat_map(|(item, _)| item.columns.clone()).collect());
        let found = fill(cx, step, table, plan, emptied.remove(&table.key).is_some(), wanted)?;
        let has_moved_any = found.values().any(|map| map.changes_the_run());
        for child in target
            .tables()
            .take_while(|_| has_moved_any)
            .filter(|child| child.holds_rows() && !refilled.contains_key(&child.key))
        {
            let has_moved = |column: &String| found.get(column).is_some_and(|map| map.changes_the_run());
            if parents(target, child).any(|(_, parent, column)| *parent == table.key && has_moved(column)) {
                step.snapshots.widen(cx, &child.key)?;
                unguard(cx, step, &[child.key.clone()].into(), target)?;
                due.entry(child.key.clone()).or_default();
            }
        }
        keys.insert(table.key.clone(), step.moved_keys.add(&table.key, found));
    }
    save_written_values(cx, step, target, &keys)?;
    let written = evict_orphans(cx, step, target, refilled, wanted)?;
    converge(cx, step, target)?;
    cx.engine.settle(target, &written)?;
    Ok(seeds)
}

/// A table whose parents have been filled, or else the first.
fn next_to_fill<'a>(target: &'a Catalog, due: &BTreeMap<Key, Vec<&Item>>) -> Option<&'a Object> {
    let tables = || due.keys().filter_map(|key| target.get(key));
    let is_ready = |table: &&Object| table.references().all(|to| to.table == table.key || !due.contains_key(&to.table));
    tables().find(is_ready).or_else(|| tables().next())
}

/// Leaves an item on the shelf because there is no place for any of it.
fn keep_whole(cx: &mut RunContext, step: &mut StepRows, item: &Item, owner: &Owner) {
    let Item { migration, checksum, .. } = owner.item(item.due, &item.table);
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

/// Writes a table as planned, and shelves what does not fit. Returns what has become of its keys.
fn fill(
    cx: &mut RunContext,
    step: &mut StepRows,
    table: &Object,
    plan: TablePlan,
    is_emptied: bool,
    wanted: &Restore,
) -> Result<TableKeys> {
    let TablePlan { mapping, work, removed_seeds, merged, placeless, left, mut keys, users_rows, .. } = plan;
    let own = wanted.owner.item(wanted.due, &table.key);
    step.users_rows.insert(table.key.clone(), users_rows);
    step.tallies.add(Movement::Reverted, &own, removed_seeds);
    placeless.into_iter().for_each(|item| keep_whole(cx, step, item, wanted.owner));
    for (item, rows) in left {
        let Item { migration, checksum, .. } = own.clone();
        shelve(cx, step, Item { migration, checksum, held: true, whole: false, count: rows.len(), ..item }, &rows)?;
    }
    let rejected = write_rows(cx, table, &mapping, &work, is_emptied)?;
    for (item, count) in merged {
        step.foreign_keys.excuse(&table.key, &item.broken_keys);
        match item.kind {
            ItemKind::Changes if item.due == RestoreOn::Undo => step.tallies.add(Movement::Reverted, item, count),
            ItemKind::Changes => {}
            _ => step.tallies.add(Movement::Restored, item, count),
        }
    }
    for (place, map) in keys.iter_mut().filter_map(|(name, map)| Some((position(&mapping.now, name)?, map))) {
        for entry in rejected.rows.iter() {
            let [base, now, want] = entry?;
            if base.is_empty() && now.is_empty() {
                map.note_held(&want[place]);
            }
        }
    }
    hold_returning(cx, step, &own, &mapping, rejected)?;
    Ok(keys)
}
