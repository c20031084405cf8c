//! Backs out a step that no rollback can take back, from its snapshots.

use std::collections::{BTreeMap, BTreeSet};

use super::mapping::ColumnMapping;
use super::reshape::converge;
use super::reshape::reshape;
use super::save::save_displaced;
use super::snapshots::{Snapshot, read_table};
use super::write::{hold, write_rows};
use super::{Owner, StepRows};
use crate::Result;
use crate::execute::RunContext;
use crate::ledger::{RestoreOn, Writes};
use crate::rows::{Image, Spool, UNSET, project};
use crate::schema::{Key, Object, PartKind, RenameMap};
use crate::sql::Hint;

/// What to do with the rows that a rewind overwrites or removes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Displaced {
    /// They are the step's own work.
    Discard,
    /// The developer may have written them since a crash.
    Shelve,
}

/// Puts schema, rows and counters back as they were when the step began. `hints` are those of the statements that
/// have run, and `assignments` has the columns that its updates set, by table.
pub fn rewind(
    cx: &mut RunContext,
    step: &mut StepRows,
    hints: &[Hint],
    assignments: &BTreeMap<String, BTreeSet<String>>,
    displaced: Displaced,
) -> Result<()> {
    let keep_displaced = displaced == Displaced::Shelve;
    cx.live = cx.engine.inspect()?;
    let (found, target) = (cx.live.clone(), step.snapshots.before.clone());
    let forward = step.snapshots.renames.take().unwrap_or_else(|| RenameMap::find(&target, &found, hints));
    let back = forward.reversed();
    let displaced = if keep_displaced { read_displaced(cx, step, &back)? } else { BTreeMap::new() };
    let saved: BTreeSet<Key> = step.snapshots.tables().keys().cloned().collect();
    let writes: BTreeMap<Key, Writes> =
        step.snapshots.tables().iter().map(|(key, snapshot)| (key.clone(), snapshot.writes)).collect();
    step.unguarded.clear();

    let mut emptied = reshape(cx, step, &target, &back, &saved)?;
    let keys: BTreeSet<Key> = saved.into_iter().chain(emptied.keys().cloned()).collect();
    let owner = Owner::named(&step.migration);
    for table in keys.iter().filter_map(|key| target.get(key)) {
        let carried = emptied.remove(&table.key);
        let was_emptied = carried.is_some();
        let now = carried.map_or_else(|| step.snapshots.read_now(cx.engine, table), Ok)?;
        let base = step.snapshots.tables().get(&table.key).filter(|_| writes.contains_key(&table.key));
        let base = base.map_or(&now, |snapshot| &snapshot.image);
        let region = step.snapshots.region(&table.key).map(str::to_owned);
        let mapping = ColumnMapping { region, ..ColumnMapping::new(table, base, table, &now, &RenameMap::default()) };
        let writes = writes.get(&table.key).copied().unwrap_or_default();
        let work = decide(
            &mapping.align(base, &now)?,
            &mapping,
            writes,
            &rewritten(step, table, &mapping, writes, assignments.get(&table.key.name.to_lowercase())),
        )?;
        let rejected = write_rows(cx, table, &mapping, &work, was_emptied)?;
        if !keep_displaced {
            hold(cx, step, &owner.item(RestoreOn::Never, &table.key), &mapping, rejected)?;
        }
    }
    converge(cx, step, &target)?;
    for (key, counters) in step.snapshots.counters() {
        if let Some(object) = target.get(key) {
            cx.engine.raise_counters(object, counters)?;
        }
    }
    cx.engine.settle(&target, &keys.into_iter().collect::<Vec<_>>())?;
    save_displaced(cx, step, &owner, &found, &back, &displaced)
}

/// For each column, whether the step may have changed its values. `assigned` are the columns that its updates set.
fn rewritten(
    step: &StepRows,
    table: &Object,
    mapping: &ColumnMapping,
    writes: Writes,
    assigned: Option<&BTreeSet<String>>,
) -> Vec<bool> {
    let mut parts =
        step.snapshots.tables().keys().filter_map(|key| step.snapshots.before.get(key)).flat_map(|table| &table.parts);
    let is_plain = !writes.convert && !writes.drop && !parts.any(|part| part.kind == PartKind::Trigger);
    let assigned = assigned.filter(|_| is_plain);
    // A cascade, or ON UPDATE CURRENT_TIMESTAMP, sets a column that no statement names.
    let follows = |name: &String| {
        table
            .parts
            .iter()
            .any(|part| part.columns.contains(name) && part.references.as_ref().is_some_and(|to| to.cascades))
            || table.column(name).is_some_and(|column| column.may_update_itself())
    };
    let is_set =
        |name: &String| assigned.is_none_or(|assigned| assigned.contains(&name.to_lowercase()) || follows(name));
    mapping.now.iter().map(|name| (writes.update || writes.convert || writes.drop) && is_set(name)).collect()
}

/// The rows of each table that the rewind may change or drop.
fn read_displaced(cx: &mut RunContext, step: &StepRows, back: &RenameMap) -> Result<BTreeMap<Key, Image>> {
    let mut images = BTreeMap::new();
    for table in cx.live.tables().filter(|table| table.holds_rows()) {
        let is_safe = back.successor(&table.key, &step.snapshots.before).is_some_and(|old| {
            let is_copied = step
                .snapshots
                .tables()
                .get(&old.key)
                .is_some_and(|snapshot: &Snapshot| snapshot.writes != Writes::NONE);
            !is_copied && old.same(table)
        });
        if !is_safe {
            images.insert(table.key.clone(), read_table(cx.engine, table)?);
        }
    }
    Ok(images)
}

/// Decides each row: as in the snapshot where the step may have changed it, and as it is now otherwise.
fn decide(pairs: &Spool<2>, mapping: &ColumnMapping, writes: Writes, rewritten: &[bool]) -> Result<Spool<3>> {
    // A row whose key was updated looks like one that is gone and one that is new.
    let may_be_rekeyed = mapping.identity().iter().any(|&place| rewritten[place])
        && pairs.iter().any(|pair| pair.is_ok_and(|[_, now]| now.is_empty()));
    pairs.filter_map(|[base, now]| {
        let want = match (base.is_empty(), now.is_empty()) {
            (true, _) if writes.insert || may_be_rekeyed => Vec::new(),
            (true, _) => now.clone(),
            (false, true) if writes.delete || writes.drop || may_be_rekeyed => project(&base, &mapping.sources),
            (false, true) => Vec::new(),
            (false, false) => {
                let cells = project(&base, &mapping.sources).into_iter().zip(&now).zip(rewritten);
                cells
                    .map(|((old, now), &set)| if old != UNSET && (set || *now == UNSET) { old } else { now.clone() })
                    .collect()
            }
        };
        Some([base, now, want])
    })
}
