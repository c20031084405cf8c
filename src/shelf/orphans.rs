//! Finds the rows that a step has left without a parent, and shelves them.

use std::collections::{BTreeMap, BTreeSet};

use super::foreign_keys::{ForeignKey, foreign_keys_around, orphan_filter};
use super::reshape::unguard;
use super::snapshots::read_matching;
use super::write::{RejectedRows, hold, hold_returning, write_rows};
use super::{Restore, StepRows};
use crate::Result;
use crate::engine::{Row, Value};
use crate::execute::RunContext;
use crate::rows::UNSET;
use crate::schema::{Catalog, Key};

/// Takes out the rows that have lost their parent, and theirs in turn. Returns every table that was written.
pub(super) fn evict_orphans(
    cx: &mut RunContext,
    step: &mut StepRows,
    target: &Catalog,
    valued: BTreeMap<Key, Vec<String>>,
    wanted: &Restore,
) -> Result<Vec<Key>> {
    let mut written: BTreeSet<Key> = valued.keys().cloned().collect();
    let mut unchecked: BTreeSet<Key> = written.iter().chain(&step.foreign_keys.gained).cloned().collect();
    while let Some(key) = unchecked.pop_first() {
        for link in foreign_keys_around(target, &key) {
            if !step.foreign_keys.is_excused(&link)
                && evict(cx, step, target, &link, valued.get(&link.child.key).map_or(&[], Vec::as_slice), wanted)?
            {
                written.insert(link.child.key.clone());
                unchecked.insert(link.child.key.clone());
            }
        }
    }
    Ok(written.into_iter().collect())
}

/// Takes out the rows that break one foreign key, and returns whether there were any. `valued` are the columns that got
/// shelved values. A row whose reference is a value that has just come back stays, and the value goes back to the shelf.
fn evict(
    cx: &mut RunContext,
    step: &mut StepRows,
    target: &Catalog,
    link: &ForeignKey,
    valued: &[String],
    wanted: &Restore,
) -> Result<bool> {
    let (table, filter) = (link.child, orphan_filter(cx, link));
    let orphans = read_matching(cx.engine, table, Some(&filter), u64::MAX)?;
    if orphans.rows.is_empty() {
        return Ok(false);
    }
    step.snapshots.widen(cx, &table.key)?;
    unguard(cx, step, &[table.key.clone()].into(), target)?;
    cx.engine.clear(table, Some(&filter))?;
    let (mapping, pairs, _) = step.snapshots.align(table, &orphans)?;
    let can_unlink = |name: &String| {
        link.columns.contains(name) && valued.contains(name) && table.column(name).is_some_and(|c| !c.not_null)
    };
    let unlinked: Vec<bool> = mapping.now.iter().map(can_unlink).collect();
    let stays = |base: &Row| !base.is_empty() && unlinked.contains(&true);
    let values = pairs.filter_map(|[base, row]| {
        let bare = row
            .iter()
            .zip(&unlinked)
            .map(|(value, &unlink)| if unlink { Value::Null } else { value.clone() })
            .collect();
        (!row.is_empty() && stays(&base)).then_some([base, bare, row])
    })?;
    let rows = pairs.filter_map(|[base, row]| {
        let bare =
            row.iter().zip(&mapping.now).map(|(value, name)| if valued.contains(name) { UNSET } else { value.clone() });
        let as_it_was = bare.collect();
        (!row.is_empty() && !stays(&base)).then_some([base, as_it_was, row])
    })?;
    let item = wanted.owner.item(wanted.due, &table.key);
    let staying = values.filter_map(|[base, bare, _]| Some([base, bare.clone(), bare]))?;
    let refused = write_rows(cx, table, &mapping, &staying, true)?;
    hold(cx, step, &item, &mapping, refused)?;
    hold_returning(cx, step, &item, &mapping, RejectedRows { rows, values })?;
    Ok(true)
}
