//! Takes the live schema to a target by derived DDL, whatever rows it holds.
//!
//! A table that the target would narrow is emptied first, so that its DDL cannot fail on data.
//! The caller refills it, and the engine decides row by row what fits.

use std::collections::{BTreeMap, BTreeSet};

use super::StepRows;
use super::foreign_keys::note_broken_keys;
use super::snapshots::read_table;
use crate::Result;
use crate::execute::RunContext;
use crate::execute::risk::Risk;
use crate::ledger::Writes;
use crate::rows::{Image, project};
use crate::schema::{Catalog, Effect, Key, Kind, Object, Part, PartKind, RenameMap};

/// Whether rows of `from` may not fit `to`, or need values that they lack.
pub(super) fn narrows(from: &Object, to: &Object, before: &Catalog, after: &Catalog) -> bool {
    let narrows_column = |column: &crate::schema::Column| {
        let needs_values = column.not_null || column.generated || column.has_default();
        from.column(&column.name).map_or(needs_values, |old| {
            old.data_type != column.data_type
                || old.generated != column.generated
                || column.not_null && !old.not_null
                || column.user_type.as_ref().is_some_and(|key| type_differs(key, before, after))
        })
    };
    let limits_rows = |part: &&Part| matches!(part.kind, PartKind::PrimaryKey | PartKind::Unique | PartKind::Check);
    let is_new =
        |part: &Part| !from.parts.iter().any(|old| old.kind == part.kind && old.definition() == part.definition());
    let limits = |object: &Object| object.table.as_ref().map(|table| table.limits.clone());
    from.holds_rows()
        && (to.columns().iter().any(narrows_column)
            || to.parts.iter().filter(limits_rows).any(is_new)
            || limits(from) != limits(to)
            || !to.holds_rows())
}

fn type_differs(key: &Key, before: &Catalog, after: &Catalog) -> bool {
    let (Some(old), Some(new)) = (before.get(key), after.get(key)) else { return false };
    let mut inner = new.needs.iter().filter(|need| need.key.kind == Kind::Type && need.key != *key);
    key.kind == Kind::Type && (!old.same(new) || inner.any(|need| type_differs(&need.key, before, after)))
}

/// Makes the schema equal `target`, with the triggers and foreign keys of the unguarded tables.
pub(super) fn converge(cx: &mut RunContext, step: &mut StepRows, target: &Catalog) -> Result<()> {
    step.unguarded.clear();
    cx.mover().converge(target)
}

/// `catalog` without what would fire or object when rows of the unguarded tables are written.
fn without_guards(cx: &RunContext, step: &StepRows, catalog: &Catalog) -> Catalog {
    let opened = &step.unguarded;
    let keeps_links = cx.engine.capabilities().suspends_foreign_keys;
    let is_guard = |object: &Object, part: &Part| match (&part.kind, &part.references) {
        _ if part.is_unproven_check() => opened
            .iter()
            .any(|key| *key == object.key || catalog.get(key).is_some_and(|it| it.has_column_of(&object.key))),
        _ if part.inline => false,
        (PartKind::Trigger | PartKind::Policy, _) => opened.contains(&object.key),
        (_, Some(to)) => !keeps_links && (opened.contains(&object.key) || opened.contains(&to.table)),
        _ => false,
    };
    let mut bare = catalog.clone();
    for object in catalog.iter().filter(|object| object.parts.iter().any(|part| is_guard(object, part))) {
        let (guards, mut parts): (Vec<Part>, Vec<Part>) =
            object.parts.iter().cloned().partition(|p| is_guard(object, p));
        let is_gone = |name: &String| guards.iter().any(|guard| guard.name == *name);
        parts.retain(|part| {
            !part.needs.iter().any(|need| need.key == object.key && need.part.as_ref().is_some_and(is_gone))
        });
        bare.insert(Object { parts, ..object.clone() });
    }
    bare
}

/// Readies tables for writing: copied, and without triggers or foreign keys until [`converge`].
pub(super) fn unguard(cx: &mut RunContext, step: &mut StepRows, keys: &BTreeSet<Key>, target: &Catalog) -> Result<()> {
    let new: Vec<&Key> = keys.iter().filter(|key| !step.unguarded.contains(key)).collect();
    for &key in &new {
        step.snapshots.ensure(cx, key)?;
        note_broken_keys(cx, step, key)?;
    }
    for &key in &new {
        step.unguarded.extend(cx.live.family(key).chain(target.family(key)).cloned().collect::<Vec<_>>());
    }
    if new.is_empty() {
        return Ok(());
    }
    let opened = without_guards(cx, step, &cx.live);
    cx.mover().move_to(&opened)
}

/// Makes the renames of `renames` and takes the schema to `target`, with the tables `to_fill` left unguarded.
/// Returns the rows of each table that it emptied, laid out for the table as it is now.
pub fn reshape(
    cx: &mut RunContext,
    step: &mut StepRows,
    target: &Catalog,
    renames: &RenameMap,
    to_fill: &BTreeSet<Key>,
) -> Result<BTreeMap<Key, Image>> {
    cx.mover().rename(target, renames)?;
    let replaced = renames.reversed().replaced;
    let (mut emptied, mut to_open) = (BTreeMap::new(), to_fill.clone());
    let pairs: Vec<_> = target.tables().filter_map(|to| Some((cx.live.objects.get(&to.key)?.clone(), to))).collect();
    for (from, to) in pairs {
        let is_replaced =
            |column: Option<&String>| replaced.iter().any(|(key, c)| *key == to.key && c.as_ref() == column);
        let is_renewed = from.holds_rows() && replaced.iter().any(|(key, _)| *key == to.key);
        if is_renewed || narrows(&from, to, &cx.live, target) {
            let old = read_table(cx.engine, &from)?;
            if old.rows.is_empty() {
                continue;
            }
            step.snapshots.widen(cx, &to.key)?;
            let columns = to.stored_columns();
            let source = |name: &String| crate::rows::position(&old.columns, name).filter(|_| !is_replaced(Some(name)));
            let places: Vec<Option<usize>> = columns.iter().map(source).collect();
            let is_kept = !is_replaced(None) && to.holds_rows();
            let rows = old.rows.filter_map(|[row]| is_kept.then(|| [project(&row, &places)]))?;
            emptied.insert(to.key.clone(), Image { columns, rows });
            to_open.insert(to.key.clone());
        } else if step.foreign_keys.note_if_gained(&from, to) {
            to_open.insert(to.key.clone());
        }
    }
    // The rows of a partition that goes are shelved, so the engine must not carry them over too.
    let is_leaving_partition = |table: &&Object| {
        target.get(&table.key).is_none() && table.holds_rows() && cx.live.family(&table.key).count() > 1
    };
    let leaving: Vec<Key> = cx.live.tables().filter(is_leaving_partition).map(|table| table.key.clone()).collect();
    to_open.extend(leaving.iter().cloned());
    unguard(cx, step, &to_open, target)?;
    for table in emptied.keys().chain(&leaving).filter_map(|key| cx.live.get(key)) {
        cx.engine.clear(table, None)?;
    }
    let opened = without_guards(cx, step, target);
    cx.mover().move_to(&opened)?;
    Ok(emptied)
}

/// The tables that lose something or are refilled when `effect` takes the schema to `target`.
pub fn at_risk_in(cx: &RunContext, effect: &Effect, target: &Catalog) -> Risk {
    let renames = &effect.lineage;
    let changed: Vec<&Key> = effect.transitions.iter().map(|transition| &transition.key).collect();
    let mut risk = Risk::new();
    for old in cx.live.iter() {
        let uses_changed_type = || old.columns().iter().any(|column| column.user_type.is_some());
        // A table may give its name to one with the same definition.
        if !changed.contains(&&old.key) && !uses_changed_type() && renames.key(&old.key) == Some(&old.key) {
            continue;
        }
        let at_risk = renames.successor(&old.key, target).is_none_or(|new| {
            let renamed = renames.renamed(old);
            let survives = |name: &str| renames.column(&old.key, name).is_some_and(|name| new.column(name).is_some());
            // Without a transaction, only the names tell how far the renames had come at a kill.
            let is_renamed_bare = !cx.has_transactional_ddl() && renamed != *old && !renames.is_plain(&cx.live, target);
            is_renamed_bare
                || old.columns().iter().any(|column| !column.generated && !survives(&column.name))
                || narrows(&renamed, new, &cx.live, target)
        });
        if at_risk {
            risk.insert(old.key.clone(), Writes::ALL);
        }
    }
    risk
}
