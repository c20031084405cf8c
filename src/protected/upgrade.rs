//! Upgrader functions on a protected database.
//!
//! Where a transaction covers DDL, they share one. Elsewhere each commits as it goes, and one that
//! stops half-way stays so until the user says how it was mended.

use std::collections::BTreeSet;

use super::instruction::has_effect;
use crate::engine::Engine;
use crate::execute::RunContext;
use crate::execute::upgrade::{self, Host, Models, Upgrader};
use crate::ledger::{Checkpoint, Direction, Outcome, StepJournal};
use crate::schema::{Key, RenameMap};
use crate::sql::{Hint, Statement};
use crate::words::some_of;
use crate::{Error, Result};

/// One upgrader on its way.
struct Call<'c, 'a> {
    cx: &'c mut RunContext<'a>,
    /// What to store before a statement, where no transaction covers it.
    journal: Option<(StepJournal, Checkpoint)>,
    hints: Vec<Hint>,
    has_changes: bool,
}

impl Host for Call<'_, '_> {
    fn engine(&mut self) -> &mut dyn Engine {
        self.cx.engine
    }

    fn prepare(&mut self, statement: &Statement) -> Result<()> {
        let Some((journal, checkpoint)) = self.journal.as_mut().filter(|_| has_effect(statement)) else {
            return Ok(());
        };
        // Code may commit part of its work and then fail.
        self.has_changes |= statement.hints.iter().any(Hint::is_opaque);
        checkpoint.at.place = statement.sql.split_whitespace().take(12).collect::<Vec<_>>().join(" ");
        self.cx.ledger.journal.open(journal)?;
        self.cx.ledger.journal.set_checkpoint(checkpoint)?;
        self.cx.save_ledger()
    }

    fn succeeded(&mut self, statement: &Statement) {
        self.has_changes |= has_effect(statement);
        self.hints.extend(statement.hints.iter().cloned());
    }
}

/// Runs upgraders in order. `of_migrations` are the objects that they may not change.
pub fn run(cx: &mut RunContext, models: &Models, steps: &[&Upgrader], of_migrations: &BTreeSet<Key>) -> Result<()> {
    let size = if cx.has_transactional_ddl() { steps.len().max(1) } else { 1 };
    for (turn, batch) in steps.chunks(size).enumerate() {
        let kept: Vec<String> = steps[..turn * size].iter().map(|upgrader| upgrader.name()).collect();
        run_batch(cx, models, batch, of_migrations).map_err(|error| match kept.as_slice() {
            [] => error,
            kept => error.detail(format!("The upgraders that ran before it are kept: {}.", some_of(kept))),
        })?;
    }
    Ok(())
}

fn run_batch(cx: &mut RunContext, models: &Models, batch: &[&Upgrader], of_migrations: &BTreeSet<Key>) -> Result<()> {
    let is_covered = cx.has_transactional_ddl();
    let (mark, mut logs, mut stays) = (cx.ledger.mark(), Vec::new(), None);
    let outcome = batch.iter().try_for_each(|upgrader| {
        logs.push(cx.ledger.log.start(cx.engine, &upgrader.name(), Direction::Up)?);
        if logs.len() == 1 {
            cx.save_ledger()?;
            if is_covered {
                cx.engine.begin()?;
            }
        }
        let before = cx.live.clone();
        let journal = (!is_covered).then(|| journal_of(cx, upgrader));
        let mut call = Call { cx, journal, hints: Vec::new(), has_changes: false };
        let called = upgrade::call(upgrader, &mut call);
        let Call { journal, hints, has_changes, .. } = call;
        stays = journal.filter(|_| has_changes).map(|(journal, _)| journal);
        let recorded = called.and_then(|()| {
            cx.mover().inspect(&hints)?;
            let renames = RenameMap::find(&before, &cx.live, &hints);
            upgrade::record(cx, models, upgrader, &before, renames, of_migrations)
        });
        recorded.map_err(|error| error.context(format!("upgrader {}", upgrader.name())))
    });
    let outcome = outcome.and_then(|()| {
        logs.iter().for_each(|&log| cx.ledger.log.end(log, Outcome::Done));
        cx.ledger.journal.close();
        if is_covered { cx.commit() } else { cx.save_ledger() }
    });
    let Err(error) = outcome else { return Ok(()) };
    cx.ledger.revert(mark);
    logs.iter().for_each(|&log| cx.ledger.log.end(log, Outcome::BackedOut));
    let last = if stays.is_some() { Outcome::Interrupted } else { Outcome::Failed };
    logs.last().iter().for_each(|&&log| cx.ledger.log.end(log, last));
    if stays.is_none() {
        cx.ledger.journal.close();
    }
    // If this fails too, the ledger is as after a kill. It must not lose the journal of a commit that failed.
    if cx.abort().is_ok() && stays.is_some() == cx.ledger.journal.is_open() {
        let _ = cx.save_ledger();
    }
    Err(match stays {
        Some(journal) => error
            .outcome(format!("No transaction covers {}, so the statements that it has run stay.", journal.migration))
            .hint(journal.by_hand()),
        None if is_covered => error.outcome("The upgraders of this run were rolled back."),
        None => error.outcome("It has changed nothing."),
    })
}

fn journal_of(cx: &RunContext, upgrader: &Upgrader) -> (StepJournal, Checkpoint) {
    let drift = cx.live.bare().changed_objects(&cx.ledger.versions.catalog().bare());
    let journal = StepJournal { resumable: true, ..StepJournal::new(&upgrader.name(), Direction::Up, drift) };
    let mut checkpoint =
        Checkpoint { upgrader: Some((upgrader.table.clone(), upgrader.from, upgrader.to)), ..Checkpoint::default() };
    checkpoint.at.has_changes = true;
    (journal, checkpoint)
}

/// Records the upgrader that stopped half-way as done, with the schema as it is. The caller commits.
pub fn record_by_hand(cx: &mut RunContext, journal: &StepJournal, (table, from, to): (String, u32, u32)) -> Result<()> {
    let upgrader = Upgrader::new(table, from, to, |_| Err(Error::refused("it was finished by hand")));
    let before = journal.schema_without_step(cx.ledger.versions.catalog(), &cx.live);
    upgrade::record(cx, &Models::default(), &upgrader, &before, RenameMap::default(), &BTreeSet::new())?;
    cx.ledger.log.add(cx.engine, &journal.migration, Direction::Up, Outcome::Falsified)
}
