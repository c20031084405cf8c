//! Applies one migration: runs it, records its effect, and trades data with the shelf.

use std::collections::BTreeMap;

use super::run::Run;
use super::step::Step;
use super::{backfill, watch};
use crate::engine::Mode;
use crate::execute::risk::{self, Risk};
use crate::execute::{ParsedMigration, RunContext, record};
use crate::ledger::{Direction, Item, ItemKind, Outcome, RestoreOn, Writes};
use crate::migration::Migration;
use crate::schema::{Effect, RenameMap};
use crate::shelf::{self, Owner, Passage, Reach, Restore};
use crate::{ErrorKind, Result};

/// `mode` is how its SQL has to run. `wanted` has the checksums of all that the run applies, by name.
pub(super) fn apply(
    run: &mut Run,
    migration: &Migration,
    parsed: &ParsedMigration,
    mode: Mode,
    wanted: &BTreeMap<&str, &str>,
) -> Result<()> {
    run.take_step((&migration.name, Direction::Up), mode, |run, step| {
        backfill::resume(run, step)?;
        run.drift_check(step).refuse_drift_under(parsed)?;
        let due = shelf::due_on_apply(run.cx.ledger, migration, wanted);
        let earlier = earlier_effect(&mut run.cx, migration, &due)?;
        let owner = Owner::new(migration, parsed, run.cx.dialect());
        let down = ParsedMigration::of(&migration.down, run.cx.dialect(), run.cx.settings).unwrap_or_default();
        let due_now = take_snapshots(&mut run.cx, step, [parsed, &down], &due, earlier.as_ref())?;
        let inputs = shelf::ChangedInputs::find(&mut run.cx, &due)?;
        let sparing = shelf::sparing_met_rows(&mut run.cx, &mut step.rows, &owner, &due_now)?;
        run.prepare(step, parsed, None)?;
        shelf::remove_edited_seeds(&mut run.cx, &mut step.rows, &due_now)?;

        let mut was_backfilled = false;
        let repeated = run_or_repeat(run, step, earlier, |run, step| {
            let script = sparing.as_ref().unwrap_or(parsed);
            watch::run(run, step, parsed, |run, step| {
                backfill::run_up(run, step, migration, script, &mut was_backfilled)
            })
        })?;
        let (target, pending) = match &repeated {
            Some(effect) => (effect.applied_to(&run.cx.live), effect.lineage.clone()),
            None => (run.cx.live.clone(), RenameMap::default()),
        };
        let renames = if repeated.is_some() {
            pending.clone()
        } else {
            step.find_renames(&run.cx.live, parsed.hints_of_renames(run.cx.dialect()))
        };
        let mut effect = record::effect_of(migration, parsed, &run.drift_check(step), &target, renames)?;
        effect.rewrites.extend(step.unforeseen.iter().filter_map(|key| effect.lineage.key(key).cloned()));

        run.ensure_transaction()?;
        let (cx, rows) = (&mut run.cx, &mut step.rows);
        if repeated.is_none() {
            shelf::note_written_values(cx, rows, &owner)?;
        }
        let due = shelf::place(cx, rows, &owner, &due, &target);
        let restore = match repeated {
            Some(_) => Restore::derived(&owner, RestoreOn::Apply, &due),
            None => {
                Restore { derived: false, inputs: Some(&inputs), ..Restore::derived(&owner, RestoreOn::Apply, &due) }
            }
        };
        rows.moved_keys = std::mem::take(&mut run.moved_keys);
        let seeds = shelf::restore(cx, rows, &target, &pending, &restore)?;
        run.moved_keys = std::mem::take(&mut rows.moved_keys);
        shelf::follow_renames(cx.ledger, rows, &effect.lineage);
        shelf::save_after_apply(cx, rows, &owner, seeds, parsed.hints().any(risk::runs_code), was_backfilled)?;
        // The application may write during a backfill, so its rows are not known to be the migration's.
        if !was_backfilled {
            shelf::save_digests(cx, rows, &owner, &down, &effect)?;
        }
        shelf::save_identities(cx, rows, &owner, RestoreOn::Undo, &effect)?;
        let renames = effect.lineage.clone();
        record::applied(cx, migration, effect)?;
        let passage = Passage { before: &rows.snapshots.before, renames: &renames, after: &cx.live };
        shelf::revive(cx.ledger, &due, passage);
        let is_coming = |item: &Item| {
            item.migration != migration.name
                && wanted.iter().any(|it| *it.0 == item.migration || *it.1 == item.checksum)
        };
        step.report.notes.extend(shelf::arrivals(cx.ledger, rows, passage, is_coming));
        shelf::identify(cx.ledger, rows, &cx.live);
        Ok(Outcome::Done)
    })
}

/// Copies the rows that the up of `scripts` may change, and those with which the `due` items will be merged.
/// Returns the items whose tables are there already, with the names that those have now.
fn take_snapshots(
    cx: &mut RunContext,
    step: &mut Step,
    scripts: [&ParsedMigration; 2],
    due: &[Item],
    earlier: Option<&Effect>,
) -> Result<Vec<Item>> {
    let (none, back) = (RenameMap::default(), earlier.map(|effect| effect.lineage.reversed()).unwrap_or_default());
    let resolve = |item: &Item| match item.identity {
        Some(_) => shelf::resolve(cx.ledger, item, Passage { before: &cx.live, renames: &none, after: &cx.live }),
        None => Some(Item { table: back.key(&item.table)?.clone(), ..item.clone() }),
    };
    let due: Vec<Item> = due
        .iter()
        .filter(|item| !item.whole && !matches!(item.kind, ItemKind::Counters | ItemKind::Fills))
        .filter_map(resolve)
        .collect();
    let mut at_risk: Risk = due.iter().map(|item| (item.table.clone(), Writes::NONE)).collect();
    at_risk.extend(risk::assess(&scripts[0].statements, &cx.live, cx.dialect()));
    let reach = Reach { scripts, effect: None, due: due.iter().map(|item| (&item.table, item)).collect() };
    shelf::narrow(cx, &mut step.rows, &at_risk, &reach)?;
    step.rows.snapshots.take(cx, &at_risk)?;
    Ok(due)
}

/// Records a migration as applied. What was done by hand to the objects that it names becomes its effect.
pub(super) fn record_only(run: &mut Run, migration: &Migration, parsed: &ParsedMigration) -> Result<()> {
    run.take_step((&migration.name, Direction::Up), Mode::Shared, |run, step| {
        let by_hand = run.drift_check(step).drifted_under(parsed);
        record::applied_by_hand(&mut run.cx, migration, parsed, &by_hand).map(|()| Outcome::Falsified)
    })
}

/// What the migration did when it last ran here, if it would do the same again to the same objects.
fn earlier_effect(cx: &mut RunContext, migration: &Migration, due: &[Item]) -> Result<Option<Effect>> {
    let name = due.first().map_or(&migration.name, |item| &item.migration);
    if !cx.ledger.records.is_inactive(name) {
        return Ok(None);
    }
    let ((old, effect), dialect) = (cx.ledger.records.stored(cx.engine, name)?, cx.dialect());
    let digest =
        |it: &Migration| ParsedMigration::of(&it.up, dialect, cx.settings).map(|up| up.digest(dialect, |_| true));
    let is_same = old.checksum == migration.checksum && old.is_filled_like(migration)
        || migration.up.iter().all(|it| it.edit().is_none()) && digest(&old)? == digest(migration)?;
    Ok((is_same && effect.starts_from(&cx.live)).then_some(effect))
}

/// Runs the migration's `up`. If rows written since it last ran make that fail, it is taken back, and the
/// `earlier` effect is returned: the shelf then reaches that schema by derived DDL.
fn run_or_repeat(
    run: &mut Run,
    step: &mut Step,
    earlier: Option<Effect>,
    up: impl FnOnce(&mut Run, &mut Step) -> Result<()>,
) -> Result<Option<Effect>> {
    let Some(effect) = earlier else { return up(run, step).map(|()| None) };
    let Some(error) = run.attempt(step, up)? else { return Ok(None) };
    // SQLite refuses to add a required column to a table with rows, and does not call that a fault of the data.
    let has_values = run.cx.ledger.items.iter().any(|item| {
        (&item.migration, item.due, item.kind) == (&step.report.name, RestoreOn::Apply, ItemKind::Values)
            && effect.transitions.iter().any(|transition| transition.key == item.table)
    });
    if error.kind() != ErrorKind::Data && !has_values {
        return Err(error);
    }
    let target = effect.applied_to(&run.cx.live);
    let at_risk = shelf::at_risk_in(&run.cx, &effect, &target);
    step.rows.snapshots.take(&mut run.cx, &at_risk)?;
    run.journal_renames(step, &effect)?;
    step.rows.snapshots.renames = Some(effect.lineage.clone());
    step.report.notes.push(format!("repeated from its record, since today's rows fail its SQL ({})", error.message()));
    Ok(Some(effect))
}
