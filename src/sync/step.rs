//! `step`: applies or undoes one migration. A squash counts as one, however many records it has.

use std::collections::HashMap;

use super::RunOptions;
use super::follow::follow;
use super::load::plan_and_run;
use super::squashes::{self, Crossing};
use crate::database::Database;
use crate::execute::{Action, Report, StepReport};
use crate::ledger::{Direction, StepJournal};
use crate::migration::{Migration, Set};
use crate::plan::squashes::{Route, as_it_ran, recorded_parts};
use crate::plan::{self, LoadOptions, RunPolicy, Wanted, full_name};
use crate::{Error, Result, protected};

/// Applies or undoes the migration that `name` means, or else the first pending or the last applied.
pub fn step(
    db: &mut Database,
    set: &Set,
    direction: Direction,
    name: Option<&str>,
    options: &LoadOptions,
) -> Result<Report> {
    let policy = RunPolicy::of_step(db.target(), options, direction);
    db.stating_outcome(|db| {
        let is_meant =
            |step: &StepJournal| options.falsify && name.is_none_or(|name| full_name(name, &[&step.migration]).is_ok());
        let unfinished = db.ledger.journal().step()?.filter(is_meant);
        if let Some(step) = &unfinished
            && close_by_hand(db, step, direction)?
        {
            db.commit_ledger()?;
            return Ok(Report { steps: vec![StepReport::new(&step.migration, Action::Correct)], ..Report::default() });
        }
        let name = unfinished.as_ref().map(|step| step.migration.as_str()).or(name);
        let followed = follow(db, set, options.dry_run)?;
        let files = set.effective(&|name| db.records().is_active(name));
        let report = squashes::cross(db, &files, &policy, Crossing::Step, |db, route| {
            plan_and_run(db, &policy, RunOptions::default(), |db| {
                let chosen = choose(db, route, direction, name)?;
                let wanted = match direction {
                    Direction::Up => wanted_with(db, &route.files(), &chosen),
                    Direction::Down => wanted_without(db, &route.files(), chosen, &policy)?,
                };
                plan::for_wanted(db, &wanted, &policy)
            })
        })?;
        Ok(report.after(followed))
    })
}

/// Closes the journal of a step that the user has finished or taken back by hand, as `direction` says.
/// Returns whether that is all there is to record. The caller commits.
fn close_by_hand(db: &mut Database, step: &StepJournal, direction: Direction) -> Result<bool> {
    let (ledger, engine) = db.load_ledger()?;
    // The copies may be all that is left of some rows.
    ledger.shelve_journal(engine, step)?;
    let upgrader = ledger.journal.checkpoint()?.and_then(|checkpoint| checkpoint.upgrader);
    ledger.journal.close();
    let Some(upgrader) = upgrader.filter(|_| direction == step.direction) else {
        return Ok(direction != step.direction);
    };
    protected::upgrade::record_by_hand(&mut db.inspected_context()?, step, upgrader).map(|()| true)
}

/// The names of the records to apply or undo.
fn choose(db: &Database, route: &Route, direction: Direction, name: Option<&str>) -> Result<Vec<String>> {
    let (files, active) = (route.files(), db.records().active());
    let known: Vec<&str> = route.names().into_iter().chain(active.iter().map(|it| it.name.as_str())).collect();
    let name = match (name, direction) {
        (Some(name), _) => full_name(name, &known)?,
        (None, Direction::Up) => {
            let pending = files.iter().find(|file| !db.records().is_active(&file.name));
            route.whole(&pending.ok_or_else(|| Error::refused("there is no pending migration to apply"))?.name)
        }
        (None, Direction::Down) => {
            route.whole(&active.last().ok_or_else(|| Error::refused("there is no migration to undo"))?.name)
        }
    };
    let mut chosen = route.parts(name);
    chosen.retain(|name| db.records().is_active(name) == (direction == Direction::Down));
    if chosen.is_empty() {
        let state = if direction == Direction::Up { "already applied" } else { "not applied" };
        return Err(Error::refused(format!("{name} is {state}")).hint("`instep ls` shows each migration's state"));
    }
    Ok(chosen)
}

/// The active migrations, with the `chosen` files at their places in the directory's order.
fn wanted_with<'a>(db: &Database, files: &[&'a Migration], chosen: &[String]) -> Vec<Wanted<'a>> {
    let turns: HashMap<&str, usize> = files.iter().map(|file| file.name.as_str()).zip(0..).collect();
    let mut wanted: Vec<Wanted> = db.records().active().into_iter().cloned().map(Wanted::Stored).collect();
    for (turn, file) in files.iter().enumerate().filter(|(_, file)| chosen.contains(&file.name)) {
        let place = wanted.iter().position(|it| turns.get(it.entry().name) > Some(&turn));
        wanted.insert(place.unwrap_or(wanted.len()), Wanted::File(file));
    }
    wanted
}

/// The active migrations without the `chosen` ones.
fn wanted_without<'a>(
    db: &mut Database,
    files: &[&Migration],
    mut chosen: Vec<String>,
    policy: &RunPolicy,
) -> Result<Vec<Wanted<'a>>> {
    for name in chosen.clone() {
        let (stored, effect) = db.stored_with_effect(&name)?;
        // A down that was mended after the migration ran is the one to use.
        if let Some(file) =
            files.iter().find(|file| file.name == name && db.records().get(&name).is_some_and(|it| it.ran(file)))
        {
            db.ledger.records_mut().restate(db.engine.as_mut(), &name, file, &effect)?;
        }
        if let Some(swap) = as_it_ran(db, stored)? {
            let parts = recorded_parts(db, &swap)?;
            squashes::split(db, &swap, parts, policy)?;
            chosen.extend(swap.parts.into_iter().map(|part| part.name));
        }
    }
    let kept = db.records().active().into_iter().filter(|record| !chosen.contains(&record.name));
    Ok(kept.cloned().map(Wanted::Stored).collect())
}
