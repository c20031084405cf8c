//! Shelves the difference between a table's rows before a step and after it.

use std::collections::BTreeMap;

use super::inputs::save_inputs;
use super::items::shelve;
use super::mapping::ColumnMapping;
use super::met::{follow_changes, keep_partly_met};
use super::snapshots::{read_matching, read_table};
use super::wanted::Seeds;
use super::{Owner, Restore, StepRows, seeds};
use crate::Result;
use crate::engine::{Row, Value};
use crate::execute::RunContext;
use crate::ledger::{Item, ItemKind, RestoreOn, Writes};
use crate::rows::{Image, Spool, Writer, pick, positions};
use crate::schema::{Catalog, Key, Object, RenameMap};

fn names(columns: &[String], places: &[usize]) -> Vec<String> {
    places.iter().map(|&place| columns[place].clone()).collect()
}

/// Pairs the rows that a table had with those that it has now. Also returns the table's present key.
fn compare(
    cx: &mut RunContext,
    old: &Object,
    base: &Image,
    renames: &RenameMap,
    region: Option<&str>,
) -> Result<(ColumnMapping, Spool<2>, Option<Key>)> {
    let Some(new) = renames.successor(&old.key, &cx.live).filter(|new| new.holds_rows()) else {
        return Ok((ColumnMapping::gone(old, base), base.rows.filter_map(|[row]| Some([row, Row::new()]))?, None));
    };
    let now = read_matching(cx.engine, new, region, u64::MAX)?;
    let mapping = ColumnMapping::new(old, base, new, &now, renames);
    let pairs = mapping.align(base, &now)?;
    Ok((mapping, pairs, Some(new.key.clone())))
}

/// Keeps what a migration destroyed or changed, and notes the rows that it inserted, for its undo.
/// `seeds` has those rows for the tables that also got rows back from the shelf. `inserts` says
/// that the migration may insert rows.
pub fn save_after_apply(
    cx: &mut RunContext,
    step: &mut StepRows,
    owner: &Owner,
    mut seeds: Seeds,
    inserts: bool,
    was_backfilled: bool,
) -> Result<()> {
    let (before, renames) = (step.snapshots.before.clone(), step.snapshots.renames());
    for (key, snapshot) in
        step.snapshots.tables().clone().into_iter().filter(|(_, snapshot)| snapshot.writes != Writes::NONE)
    {
        let Some(old) = before.get(&key) else { continue };
        let (mapping, pairs, new) = compare(cx, old, &snapshot.image, &renames, step.snapshots.region(&key))?;
        let item =
            Item { whole: new.is_none(), broken_keys: snapshot.broken_keys, ..owner.item(RestoreOn::Undo, &key) };
        save_removed_data(cx, step, &item, old, &mapping, &pairs, Unchanged::Omit)?;
        // The application may go on inserting during a backfill.
        let added_by_others = was_backfilled && !snapshot.writes.insert;
        if let Some(new) = new.filter(|new| !seeds.contains_key(new) && !added_by_others) {
            let rows = pairs.filter_map(|[base, now]| base.is_empty().then_some([now]))?;
            seeds.insert(new, Image { columns: mapping.now, rows });
        }
    }
    keep_partly_met(cx.ledger, step, owner);
    let back = renames.reversed();
    for table in cx.live.tables().take_while(|_| inserts).filter(|table| table.holds_rows()) {
        if back.successor(&table.key, &before).is_none() && !seeds.contains_key(&table.key) {
            seeds.insert(table.key.clone(), read_table(cx.engine, table)?);
        }
    }
    for (key, Image { columns, rows }) in seeds {
        let item = Item { kind: ItemKind::Seeds, columns, ..owner.item(RestoreOn::Undo, &key) };
        shelve(cx, step, item, &rows.filter_map(|[row]| Some([Row::new(), row]))?)?;
    }
    save_counters(cx, step, owner, RestoreOn::Undo, &renames)
}

/// Keeps what an undo destroyed or changed. `seeds` are the rows that the migration had inserted.
pub fn save_after_undo(
    cx: &mut RunContext,
    step: &mut StepRows,
    wanted: &Restore,
    mut seeds: Seeds,
    rewrites: &[Key],
) -> Result<()> {
    let (before, renames) = (step.snapshots.before.clone(), step.snapshots.renames());
    let has_rows = !seeds.is_empty() || step.snapshots.tables().keys().any(|key| step.snapshots.had_rows(key));
    if has_rows {
        save_inputs(cx, step, wanted.owner)?;
    }
    for (key, snapshot) in step.snapshots.tables().clone() {
        let seeded = seeds.remove(&key);
        let Some(old) = before.get(&key).filter(|_| seeded.is_some() || step.snapshots.had_rows(&key)) else {
            continue;
        };
        let (mapping, mut pairs, new) = compare(cx, old, &snapshot.image, &renames, step.snapshots.region(&key))?;
        let item = Item {
            whole: new.is_none(),
            broken_keys: snapshot.broken_keys,
            writer: wanted.owner.writer(&key),
            statements: wanted.owner.statements.iter().map(|it| it.digest()).collect(),
            ..wanted.owner.item(RestoreOn::Apply, &key)
        };
        if let Some(seeded) = seeded {
            let (kept, rest) = seeds::separate(&seeded, &pairs, &mapping, wanted.down_wrote(&key))?;
            shelve(cx, step, Item { kind: ItemKind::Seeds, columns: mapping.base.clone(), ..item.clone() }, &kept)?;
            pairs = rest;
        }
        // A statement that reads other rows may pick any row on its next run, once the user has written those.
        let reads_others = wanted.owner.statements.iter().any(|it| it.may_rewrite_from_other_rows(old));
        let unchanged = match rewrites.contains(&key) {
            true if reads_others => Unchanged::KeepAll,
            true => Unchanged::KeepUsers,
            false => Unchanged::Omit,
        };
        save_removed_data(cx, step, &item, old, &mapping, &pairs, unchanged)?;
    }
    save_counters(cx, step, wanted.owner, RestoreOn::Apply, &renames)
}

/// Keeps the rows and values that a back-out removed or overwrote. They do not come back by themselves.
pub(super) fn save_displaced(
    cx: &mut RunContext,
    step: &mut StepRows,
    owner: &Owner,
    found: &Catalog,
    back: &RenameMap,
    images: &BTreeMap<Key, Image>,
) -> Result<()> {
    for (old, image) in images.iter().filter_map(|(key, image)| Some((found.get(key)?, image))) {
        if !image.rows.is_empty() {
            let (mapping, pairs, new) = compare(cx, old, image, back, None)?;
            let item = Item { whole: new.is_none(), ..owner.item(RestoreOn::Never, &old.key) };
            save_removed_data(cx, step, &item, old, &mapping, &pairs, Unchanged::Omit)?;
        }
    }
    Ok(())
}

/// Which unchanged rows count as changes, so that the opposite step leaves them alone.
#[derive(Clone, Copy, PartialEq)]
enum Unchanged {
    Omit,
    KeepUsers,
    KeepAll,
}

/// Splits pairs into rows that went, values of columns that went, and changes.
fn save_removed_data(
    cx: &mut RunContext,
    step: &mut StepRows,
    item: &Item,
    old: &Object,
    mapping: &ColumnMapping,
    pairs: &Spool<2>,
    unchanged: Unchanged,
) -> Result<()> {
    let keeps_unchanged = unchanged != Unchanged::Omit;
    let (shared, identity) = (mapping.shared(), mapping.identity());
    let was_shared = mapping.in_base(&shared);
    let lost: Vec<usize> =
        (0..mapping.base.len()).filter(|c| !was_shared.contains(c) && Some(*c) != mapping.base_row_id).collect();
    let differs = |base: &Row, now: &Row| was_shared.iter().zip(&shared).any(|(&b, &n)| base[b] != now[n]);
    let is_change = |pair: Result<[Row; 2]>| {
        pair.is_ok_and(|[base, now]| !base.is_empty() && !now.is_empty() && differs(&base, &now))
    };
    // Rows without a key may have become alike. Their values and changes then find the same rows only by their order.
    let keeps_order = mapping.key.is_empty() && !lost.is_empty() && pairs.iter().any(is_change);
    // Where the step replaces the key, the new one is what stays the same while the values wait.
    let renames = step.snapshots.renames();
    let new = renames.successor(&old.key, &cx.live).filter(|_| mapping.key.is_empty());
    let new_key =
        new.and_then(|new| positions(&mapping.now, new.primary_key()?)).filter(|_| item.due != RestoreOn::Never);
    let untouched = step.untouched.get(&old.key).filter(|_| !mapping.key.is_empty());
    let (mut rows, mut values, mut changes) =
        (Writer::default(), Writer::default(), [Writer::default(), Writer::default()]);
    let (mut valued, mut changed, mut has_changes) = (0, [0, 0], false);
    for pair in pairs.iter() {
        let [base, now] = pair?;
        if now.is_empty() {
            rows.push(&[base, now])?;
        } else if base.is_empty() {
            if item.due == RestoreOn::Apply && !shared.is_empty() {
                changes[0].push(&[base, pick(&now, &shared)])?;
            }
        } else {
            let by_user = item.due == RestoreOn::Apply && untouched.is_none_or(|rows| !rows.contains(&base));
            let differs = differs(&base, &now);
            if differs || keeps_order || keeps_unchanged && by_user || unchanged == Unchanged::KeepAll {
                // What the migration's own statements changed is nothing that the user would miss.
                changed[usize::from(by_user)] += u64::from(differs && !keeps_unchanged);
                changes[usize::from(by_user)].push(&[pick(&base, &was_shared), pick(&now, &shared)])?;
            }
            has_changes |= differs;
            if !lost.is_empty() {
                let gone = pick(&base, &lost);
                valued += u64::from(!gone.iter().all(Value::is_null));
                values.push(&[gone, pick(&now, new_key.as_ref().unwrap_or(&identity))])?;
            }
        }
    }
    if has_changes && item.due != RestoreOn::Never {
        follow_changes(cx, step, &old.key, mapping, pairs)?;
    }
    let key = names(&mapping.base, &mapping.in_base(&identity));
    let of = |kind, columns, count| Item {
        kind,
        columns,
        count,
        key: key.clone(),
        telling: mapping.telling,
        statements: Vec::new(),
        ..item.clone()
    };
    for ((changes, count), by_user) in changes.into_iter().zip(changed).zip([false, true]) {
        let (retyped, statements) =
            (mapping.retyped.clone(), item.statements.iter().filter(|_| by_user).cloned().collect());
        let item =
            Item { retyped, by_user, statements, ..of(ItemKind::Changes, names(&mapping.base, &was_shared), count) };
        shelve(cx, step, item, &changes.finish()?)?;
    }
    let lost = names(&mapping.base, &lost);
    // NULLs are worth keeping only where something else would take their place.
    let would_be_filled =
        keeps_unchanged || lost.iter().any(|name| old.column(name).is_some_and(|column| column.default.is_some()));
    if valued > 0 || would_be_filled && item.due != RestoreOn::Never {
        let defaults =
            lost.iter().filter_map(|name| Some((name.clone(), old.column(name)?.default.clone()?))).collect();
        let mut item = Item { defaults, ..of(ItemKind::Values, lost, valued) };
        if let Some(places) = &new_key {
            (item.key, item.keyed_by_other_side, item.telling) = (names(&mapping.now, places), true, 0);
        }
        shelve(cx, step, item, &values.finish()?)?;
    }
    let rows = rows.finish()?;
    let key = old.keys().next().map(<[String]>::to_vec).unwrap_or_default();
    shelve(
        cx,
        step,
        Item {
            key,
            telling: 0,
            row_id: mapping.base_row_id.map(|place| mapping.base[place].clone()),
            ..of(ItemKind::Rows, mapping.base.clone(), rows.len())
        },
        &rows,
    )
}

/// Keeps the counters of the tables, columns and sequences that went.
fn save_counters(
    cx: &mut RunContext,
    step: &mut StepRows,
    owner: &Owner,
    due: RestoreOn,
    renames: &RenameMap,
) -> Result<()> {
    for (key, mut counters) in step.snapshots.counters().clone() {
        let new = renames.successor(&key, &cx.live);
        let still_counts = |name: &str| {
            let column = renames.column(&key, name).and_then(|name| new?.column(name));
            column.is_some_and(|column| column.auto_increment) || name.is_empty() && new.is_some()
        };
        counters.retain(|name, _| !still_counts(name));
        let item = Item { kind: ItemKind::Counters, whole: new.is_none(), counters, ..owner.item(due, &key) };
        shelve(cx, step, item, &Spool::default())?;
    }
    Ok(())
}
