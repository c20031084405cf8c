//! Clears the way for a migration to insert its rows again.
//!
//! A row that a migration inserted and the user then changed stays through the undo. While the
//! migration runs again, that row and its dependents are out of their tables. Then it takes the place of the repeat.

use std::collections::BTreeMap;

use super::mapping::ColumnMapping;
use super::merge::Work;
use super::orphans::evict_orphans;
use super::reshape::{converge, unguard};
use super::snapshots::read_table;
use super::write::write_rows;
use super::{Owner, Restore, StepRows};
use crate::Result;
use crate::engine::Row;
use crate::execute::RunContext;
use crate::ledger::{Item, ItemKind, RestoreOn};
use crate::rows::{Image, Spool, UNSET, Writer, join, key_bytes, positions, project};
use crate::schema::{Key, Object, RenameMap};

/// Wants each removed row back as it was. A column that is new keeps what the repeat got.
pub(super) fn put_back(removed: &Spool<1>, work: &Work, mapping: &ColumnMapping) -> Result<Work> {
    let (all, mut out): (Vec<usize>, _) = ((0..mapping.base.len()).collect(), Writer::default());
    let key = |row: &Row| (!row.is_empty()).then(|| key_bytes(row, &all));
    join(work, removed, &|[base, ..]| key(base), &|[row]| key(row), &mut |entry, removed| {
        let Some([base, now, mut want]) = entry else { return Ok(()) };
        if removed.is_some() {
            want = project(&base, &mapping.sources);
            want.iter_mut()
                .zip(&now)
                .filter(|(value, _)| **value == UNSET)
                .for_each(|(value, now)| *value = now.clone());
        }
        out.push(&[base, now, want])
    })?;
    out.finish()
}

/// Takes the edited seeds of the `due` items out of their tables, and keeps them in `step`.
pub fn remove_edited_seeds(cx: &mut RunContext, step: &mut StepRows, due: &[Item]) -> Result<()> {
    let (target, unchanged) = (cx.live.clone(), RenameMap::default());
    let mut written: BTreeMap<Key, Vec<String>> = BTreeMap::new();
    for item in due.iter().filter(|item| item.kind == ItemKind::Seeds && !item.whole) {
        let Some(table) = target.get(&item.table).filter(|table| table.holds_rows()) else { continue };
        if let Some((now, work)) = without_edited_seeds(cx, table, item)? {
            unguard(cx, step, &[table.key.clone()].into(), &target)?;
            write_rows(cx, table, &ColumnMapping::new(table, &now, table, &now, &unchanged), &work, false)?;
            written.insert(table.key.clone(), Vec::new());
        }
    }
    if written.is_empty() {
        return Ok(());
    }
    let owner = Owner::named(&step.migration);
    let wanted = Restore::derived(&owner, RestoreOn::Apply, &[]);
    for table in evict_orphans(cx, step, &target, written, &wanted)?.iter().filter_map(|key| target.get(key)) {
        let now = read_table(cx.engine, table)?;
        let removed =
            step.snapshots.align(table, &now)?.1.filter_map(|[base, now]| now.is_empty().then_some([base]))?;
        step.removed_seeds.insert(table.key.clone(), removed);
    }
    converge(cx, step, &target)
}

/// A table's rows, and the work that removes those with the key of an edited seed, if there are any.
fn without_edited_seeds(cx: &mut RunContext, table: &Object, item: &Item) -> Result<Option<(Image, Spool<3>)>> {
    let changed = item.rows(cx.engine)?.filter_map(|[shelved, seed]| shelved.is_empty().then_some([seed]))?;
    let Some(key) = table.keys().next().filter(|_| !changed.is_empty()) else { return Ok(None) };
    let now = read_table(cx.engine, table)?;
    let (Some(in_now), Some(in_item)) = (positions(&now.columns, key), positions(&item.columns, key)) else {
        return Ok(None);
    };
    let (mut work, mut found) = (Writer::default(), false);
    join(
        &now.rows,
        &changed,
        &|[row]| Some(key_bytes(row, &in_now)),
        &|[seed]| Some(key_bytes(seed, &in_item)),
        &mut |row, seed| {
            let Some([row]) = row else { return Ok(()) };
            found |= seed.is_some();
            work.push(&[row.clone(), row.clone(), if seed.is_some() { Row::new() } else { row }])
        },
    )?;
    Ok(found.then_some((now, work.finish()?)))
}
