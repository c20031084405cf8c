//! Undoes one migration: by its written down where that is right, and by its recorded effect otherwise.

use std::collections::BTreeMap;

use super::rebuilds::{count_values, lost_in_rebuilds};
use super::run::Run;
use super::step::Step;
use super::{script, watch};
use crate::engine::Mode;
use crate::execute::risk::{self, Risk};
use crate::execute::{Applied, DownFault, ParsedMigration, RunContext, record};
use crate::ledger::{Direction, ItemKind, Outcome, RestoreOn, Writes};
use crate::schema::{Catalog, Difference, Key, RenameMap};
use crate::shelf::{self, Owner, Passage, Reach, Restore};
use crate::words::some_of;
use crate::{Error, ErrorKind, Result};

pub(super) fn undo(run: &mut Run, applied: &Applied) -> Result<()> {
    let (Applied { migration, effect, down, is_whole }, none) = (applied, ParsedMigration::default());
    // The recorded effect and the shelf undo typed operations more exactly than their reverses can.
    let parsed = down.as_ref().ok().filter(|down| *is_whole && !down.is_all_typed()).unwrap_or(&none);
    let mode = if parsed.statements.is_empty() { Mode::Shared } else { parsed.mode(run.cx.engine, &run.cx.live) };
    let fits = run.cx.engine.can_drop_at_once(effect.transitions.iter().filter(|it| it.before.is_none()).count())?;
    let mode = if fits { mode } else { Mode::Autocommit };
    run.take_step((&migration.name, Direction::Down), mode, |run, step| {
        let back = effect.reversed();
        let target = back.applied_to(&run.cx.live);
        run.drift_check(step).refuse_drift_before_undo(&back, &target)?;

        let due = shelf::due_on_undo(run.cx.ledger, &migration.name);
        let scripted = risk::assess(&parsed.statements, &run.cx.live, run.cx.dialect());
        let up = ParsedMigration::of(&migration.up, run.cx.dialect(), run.cx.settings)?;
        let owner = Owner::new(migration, &up, run.cx.dialect());
        // The tables in which a row that the user has written would meet the migration's statements a second time.
        let sources = owner.sources_of_inserts(&run.cx.live).map(|table| table.key.clone());
        let rewrites: Vec<Key> = effect.rewrites.iter().cloned().chain(sources).collect();
        let receiving = due.iter().filter_map(|item| match item.kind {
            ItemKind::Seeds | ItemKind::Fills => Some((&item.table, item)),
            ItemKind::Counters if item.counters.is_empty() => None,
            _ => Some((effect.lineage.key(&item.table)?, item)),
        });
        let reach = Reach { scripts: [&up, parsed], effect: Some((&back, &target)), due: receiving.collect() };
        let mut at_risk: Risk = shelf::read_by(parsed, &run.cx).map(|key| (key, Writes::NONE)).collect();
        at_risk.extend(scripted.clone().into_iter().chain(shelf::at_risk_in(&run.cx, &back, &target)));
        let written = reach.due.iter().filter(|(_, item)| item.kind != ItemKind::Fills).map(|(key, _)| *key);
        at_risk.extend(written.chain(&rewrites).map(|key| (key.clone(), Writes::ALL)));
        shelf::narrow(&mut run.cx, &mut step.rows, &at_risk, &reach)?;
        step.rows.snapshots.take(&mut run.cx, &at_risk)?;
        shelf::read_digests(&mut run.cx, &mut step.rows, &due)?;
        run.prepare(step, parsed, Some(&back))?;

        if let Err(error) = down {
            step.report.blame_down(DownFault::Fails(error.clone()));
        }
        let after_down =
            if parsed.statements.is_empty() { None } else { try_down(run, step, parsed, &back.lineage, &target)? };
        step.rows.snapshots.renames = Some(back.lineage.clone());
        if !fits {
            run.cx.mover().drop_tables_ahead(&target, after_down.as_ref().unwrap_or(&back.lineage))?;
        }
        run.ensure_transaction()?;
        let (cx, rows) = (&mut run.cx, &mut step.rows);
        let mut restore = Restore::derived(&owner, RestoreOn::Undo, &due);
        if after_down.is_some() {
            restore = Restore { derived: false, scripted: &scripted, down: Some(parsed), ..restore };
        }
        let seeds = shelf::restore(cx, rows, &target, after_down.as_ref().unwrap_or(&back.lineage), &restore)?;
        shelf::restore_constants(cx, rows, &target, &back.transitions.iter().map(|it| &it.key).collect::<Vec<_>>())?;
        shelf::follow_renames(cx.ledger, rows, &back.lineage);
        shelf::save_after_undo(cx, rows, &restore, seeds, &rewrites)?;
        step.report.notes.extend(cx.mover().rebuilt_types(&rows.snapshots.before, &back.lineage));
        step.report.notes.extend(cx.mover().order_columns(&target)?);
        shelf::identify(cx.ledger, rows, &rows.snapshots.before);
        shelf::save_identities(cx, rows, &owner, RestoreOn::Apply, &back)?;
        record::undone(cx, &migration.name, &back)?;
        shelf::revive(
            cx.ledger,
            &due,
            Passage { before: &rows.snapshots.before, renames: &back.lineage, after: &cx.live },
        );
        run.clear_drift(&back);
        Ok(Outcome::Done)
    })
}

/// Records a migration as undone. The objects that it changed are expected to be as they were before it.
pub(super) fn record_only(run: &mut Run, Applied { migration, .. }: &Applied) -> Result<()> {
    run.take_step((&migration.name, Direction::Down), Mode::Shared, |run, _| {
        record::undone_by_hand(&mut run.cx, &migration.name).map(|()| Outcome::Falsified)
    })
}

/// Runs a written down and checks it. Returns those of the `wanted` renames that it has left to be made, or
/// `None` if it failed or lost data and was taken back.
fn try_down(
    run: &mut Run,
    step: &mut Step,
    down: &ParsedMigration,
    wanted: &RenameMap,
    target: &Catalog,
) -> Result<Option<RenameMap>> {
    let (mut pending, mut loss) = (RenameMap::default(), None);
    let failure = run.attempt(step, |run, step| {
        watch::run(run, step, down, |run, step| {
            (pending, loss) = run_down(&mut run.cx, step, down, wanted, target)?;
            Ok(())
        })?;
        loss.as_ref().map_or(Ok(()), |loss| Err(Error::refused(format!("it {loss}"))))
    })?;
    let pending = failure.is_none().then_some(pending);
    let fault = match (failure, loss) {
        (_, Some(loss)) => Some(DownFault::Strays(loss)),
        (Some(error), _) if error.kind() == ErrorKind::Data => {
            step.report
                .notes
                .push(format!("its down fails on these rows ({}), so instep derived the undo", error.message()));
            None
        }
        (Some(error), _) => Some(DownFault::Fails(error)),
        (None, None) => unrestored(&Difference::between(&target.bare(), &run.cx.live.bare())).map(DownFault::Strays),
    };
    fault.into_iter().for_each(|fault| step.report.blame_down(fault));
    Ok(pending)
}

/// Runs a written down. Returns the renames that are still to be made, and the data that it should have kept.
fn run_down(
    cx: &mut RunContext,
    step: &mut Step,
    down: &ParsedMigration,
    wanted: &RenameMap,
    target: &Catalog,
) -> Result<(RenameMap, Option<String>)> {
    let (before, mut counts) = (step.before().clone(), BTreeMap::new());
    for key in RenameMap::rebuilt(&before, down.hints()).iter().filter(|key| wanted.successor(key, target).is_some()) {
        counts.extend(before.get(key).map(|table| count_values(cx, table)).transpose()?.into_iter().flatten());
    }
    script::run(cx, step, down, None)?;
    let done = RenameMap::find(&before, &cx.live, down.hints());
    let (pending, mut lost) = wanted.remainder(&done, [&before, &cx.live, target]);
    let mut uncopied = lost_in_rebuilds(cx, &before, &counts, &done, &down.statements.iter().collect::<Vec<_>>())?;
    // A down may well leave behind the rows that the older table cannot hold, and they are shelved.
    uncopied.retain(|(target, rows)| counts.get(target) == Some(rows));
    lost.extend(uncopied.into_iter().map(|(target, _)| target));
    let loss = lost.iter().find(|(key, _)| step.rows.snapshots.had_rows(key)).map(|(table, column)| match column {
        Some(column) => format!("throws away the values of {table}.{column}"),
        None => format!("throws away the rows of {table}"),
    });
    Ok((pending, loss))
}

/// Names the objects that a down has left different, and the first line that differs.
fn unrestored(differences: &[Difference]) -> Option<String> {
    let shown = differences.first()?.to_string();
    let line = shown.lines().find_map(|line| {
        let verb = [("- ", "lacks"), ("+ ", "leaves")].into_iter().find(|(sign, _)| line.starts_with(sign))?.1;
        let text: String = line[2..].trim().trim_end_matches([',', ';', '(', ' ']).chars().take(70).collect();
        // A line that quotes its names in backticks gets other marks around it.
        let mark = if text.contains('`') { '"' } else { '`' };
        Some(format!(": it {verb} {mark}{text}{mark}"))
    });
    let objects: Vec<String> = differences.iter().map(|it| format!("{} {}", it.key.kind, it.key)).collect();
    Some(format!("does not restore {}{}", some_of(&objects), line.unwrap_or_default()))
}
