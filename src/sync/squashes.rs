//! Crossing a squash: the ledger's records change form, and the schema does not.
//!
//! A database that has any of a squash's originals goes on with the originals, and then has their
//! records *merged* into one. A database whose squash the directory lacks has its record *split*.

use std::collections::HashSet;
use std::time::Instant;

use crate::Result;
use crate::database::Database;
use crate::execute::{Action, Report, StepReport};
use crate::ledger::Item;
use crate::migration::Migration;
use crate::plan::RunPolicy;
use crate::plan::squashes::{self, Route, Swap, as_one, recorded_parts};
use crate::schema::{Effect, Key};
use crate::scratch::Scratch;

/// The command that crosses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Crossing {
    /// It lets an active squash stand for its parts where it can, which spares a replay.
    Load,
    Step,
}

/// Does `work` on a ledger and a route that agree in form, and leaves the ledger in the
/// directory's.
pub(super) fn cross(
    db: &mut Database,
    files: &[&Migration],
    policy: &RunPolicy,
    crossing: Crossing,
    work: impl FnOnce(&mut Database, &Route) -> Result<Report>,
) -> Result<Report> {
    let started = Instant::now();
    let mut route = squashes::route(db, files)?;
    let (is_step, mut steps) = (crossing == Crossing::Step, Vec::new());
    // A dry run edits the records in memory to plan by them, and then takes that back.
    let mark = if policy.is_dry_run && (is_step || !route.splits.is_empty()) {
        Some(db.load_ledger()?.0.mark())
    } else {
        None
    };
    for swap in std::mem::take(&mut route.splits) {
        let remembered = recorded_parts(db, &swap)?;
        if remembered.is_some() || is_step || !route.keep_whole(&swap, db.is_dev()) {
            split(db, &swap, remembered, policy)?;
            steps.push(StepReport::new(&swap.squash.name, Action::Split { into: swap.parts.len() }));
        }
    }
    let outcome = work(db, &route);
    if let Some(mark) = mark {
        db.load_ledger()?.0.revert(mark);
    }
    let mut report = outcome?;
    let mut is_edited = !steps.is_empty();
    report.steps.splice(..0, steps);
    for swap in &route.merges {
        if policy.is_dry_run && !is_step || !policy.is_dry_run && merge(db, swap)? {
            report.steps.retain(|step| step.action != Action::Refresh || !swap.has(&step.name));
            report.steps.push(StepReport::new(&swap.squash.name, Action::Merge { from: swap.parts.len() }));
            is_edited = true;
        }
    }
    if !policy.is_dry_run && (forget_bypassed(db, files, &report)? || is_edited) {
        db.commit_ledger()?;
    }
    report.elapsed = started.elapsed();
    Ok(report)
}

/// Puts the parts' records in the place of the squash's. Nothing is committed.
pub(super) fn split(
    db: &mut Database,
    swap: &Swap,
    remembered: Option<Vec<(Migration, Effect)>>,
    policy: &RunPolicy,
) -> Result<()> {
    let name = &swap.squash.name;
    let parts = match remembered {
        Some(parts) => parts,
        None => replay(db, swap, policy).map_err(|error| error.context(format!("cannot take {name} apart")))?,
    };
    let (ledger, engine) = db.load_ledger()?;
    ledger.records.insert_before(engine, name, &parts)?;
    ledger.forget(engine, name)
}

/// Learns on a scratch database what each part does, and which rows are its own.
fn replay(db: &mut Database, swap: &Swap, policy: &RunPolicy) -> Result<Vec<(Migration, Effect)>> {
    let names = db.records().everything_applied().into_iter();
    let earlier: Vec<String> = names.take_while(|name| *name != swap.squash.name).collect();
    let earlier = db.all_stored(&earlier)?;
    let mut scratch = Scratch::beside(db)?;
    scratch.replay(&earlier.iter().chain(&swap.parts).collect::<Vec<_>>())?;
    let is_new = |item: &&Item| swap.has(&item.migration) && db.records().get(&item.migration).is_none();
    let items: Vec<Item> = scratch.load_ledger()?.0.items.iter().filter(is_new).cloned().collect();
    for item in items.into_iter().filter(|_| policy.target.is_dev() && !policy.is_dry_run) {
        let rows = item.rows(scratch.engine.as_mut())?;
        db.load_ledger().and_then(|(ledger, engine)| ledger.shelve(engine, item, &rows))?;
    }
    swap.parts.iter().map(|part| Ok((part.clone(), scratch.effect(&part.name)?))).collect()
}

/// Puts the squash's record in the place of its parts', which stay for the way back. That waits
/// while a part is missing, or a migration that ran between them shares an object with a later one.
fn merge(db: &mut Database, swap: &Swap) -> Result<bool> {
    let active = db.records().active_names();
    let Some(first) = active.iter().find(|name| swap.has(name)) else { return Ok(false) };
    if !swap.parts.iter().all(|part| active.contains(&part.name)) {
        return Ok(false);
    }
    let (mut effects, mut foreign) = (Vec::new(), HashSet::<Key>::new());
    for name in active.iter().skip_while(|name| *name != first) {
        if effects.len() == swap.parts.len() {
            break;
        }
        let effect = db.effect(name)?;
        let mut keys = effect.transitions.iter().map(|it| it.key.clone());
        if !swap.has(name) {
            foreign.extend(keys);
        } else if keys.any(|key| foreign.contains(&key)) {
            return Ok(false);
        } else {
            effects.push(effect);
        }
    }
    db.ledger.records_mut().insert_before(db.engine.as_mut(), first, &[(swap.squash.clone(), as_one(effects))])?;
    swap.parts.iter().try_for_each(|part| db.ledger.records_mut().deactivate(db.engine.as_mut(), &part.name))?;
    Ok(true)
}

/// Forgets the originals of each squash that has just run, since what they once did here no longer holds.
/// Returns whether there were any.
fn forget_bypassed(db: &mut Database, files: &[&Migration], report: &Report) -> Result<bool> {
    let has_run = |name: &str| report.steps.iter().any(|step| step.action == Action::Apply && step.name == name);
    let squashes = files.iter().filter(|file| !file.replaces.is_empty() && has_run(&file.name));
    let is_stale = |name: &&String| db.records().is_inactive(name);
    let stale: Vec<&String> = squashes.flat_map(|squash| &squash.replaces).filter(is_stale).collect();
    stale.iter().try_for_each(|name| db.load_ledger().and_then(|(ledger, engine)| ledger.forget(engine, name)))?;
    Ok(!stale.is_empty())
}
