//! Changes made by hand: recording them as a migration, and taking them back.

use super::step::step;
use crate::database::{self, Database};
use crate::execute::{Action, Report};
use crate::ledger::{Direction, Outcome, Version};
use crate::migration::{Layout, Migration, Placeholders, Set, SourceFile};
use crate::plan::LoadOptions;
use crate::schema::{Catalog, Effect, Object};
use crate::scratch::Scratch;
use crate::{Result, status};

/// The name under which discarded changes are undone, and their rows shelved.
const DISCARDED: &str = "changes made by hand";

/// The schema as the ledger has it, and the same with its drift. A crash is no drift.
pub fn recorded_and_drifted(db: &mut Database) -> Result<(Catalog, Catalog)> {
    database::refuse_crash(db)?;
    let live = db.inspect()?;
    add_rows_of_new_constants(db, &live)?;
    let drift = status::drift_with_partitions(db, &live)?;
    let recorded = db.recorded_schema()?;
    let mut drifted = Catalog { uncovered: live.uncovered.clone(), ..recorded.clone() };
    for key in drift.iter().map(|drift| &drift.difference.key) {
        drifted.set(key, live.objects.get(key).cloned());
    }
    Ok((recorded, drifted))
}

/// Records migrations as applied, all or none, without running them. It starts the ledger if need be.
pub fn record_applied(db: &mut Database, applied: &[(&Migration, Effect)]) -> Result<()> {
    if !db.has_ledger() {
        let live = db.inspect()?;
        db.create_ledger(&live)?;
    }
    let (ledger, engine) = db.load_ledger()?;
    for (migration, effect) in applied {
        ledger.log.add(engine, &migration.name, Direction::Up, Outcome::Falsified)?;
        ledger.record_applied(engine, migration, effect)?;
    }
    db.commit_ledger()
}

/// Gives a table that has just joined `constants` the rows that the migrations give it, where they alone made it.
fn add_rows_of_new_constants(db: &mut Database, live: &Catalog) -> Result<()> {
    let is_new = |it: &&Version| {
        it.object.constants.is_none() && live.get(&it.object.key).is_some_and(|it| it.constants.is_some())
    };
    let joined: Vec<Version> =
        db.load_ledger()?.0.versions.iter().filter(is_new).filter(|it| it.number > 0).cloned().collect();
    if joined.is_empty() {
        return Ok(());
    }
    let active = db.all_stored(&db.records().active_names())?;
    let mut scratch = Scratch::beside(db)?;
    scratch.replay(&active.iter().collect::<Vec<_>>())?;
    let built = scratch.inspect()?;
    for Version { number, object } in joined {
        if let Some(table) = built.get(&object.key).filter(|table| table.same(&object)) {
            let with_rows = Object { constants: table.constants.clone(), ..(*object).clone() };
            db.load_ledger()?.0.versions.set(&object.key, number, Some(with_rows.into()));
        }
    }
    Ok(())
}

/// Undoes the drift that `effect` describes, as if a migration had made it. Its data is shelved.
pub fn discard(db: &mut Database, effect: &Effect) -> Result<Report> {
    let file = SourceFile { path: format!("{DISCARDED}.sql"), bytes: "-- instep capture --discard\n".into() };
    let migration = Migration::from_files(DISCARDED, Layout::Sql, vec![file], &Placeholders::new())?;
    record_applied(db, &[(&migration, effect.clone())])?;
    let outcome = step(db, &Set::default(), Direction::Down, Some(DISCARDED), &LoadOptions::default());
    // After a crash the record stays, so that the next sync finishes the job.
    if !db.ledger.journal().is_open() {
        let (ledger, engine) = db.load_ledger()?;
        if outcome.is_err() {
            ledger.versions.advance(&effect.reversed());
        }
        ledger.forget(engine, DISCARDED)?;
        db.commit_ledger()?;
    }
    let mut report = outcome?;
    report.steps.retain(|step| step.action == Action::Undo);
    Ok(report)
}
