//! Upgrader functions on a protected database.
//!
//! Where a transaction covers DDL, they share one. Elsewhere each commits as it goes, and one that
//! stops half-way stays so until the user says how it was mended.

use std::collections::BTreeSet;

use super::instruction::has_effect;
use super::{Protected, changed, unfinished};
use crate::engine::Engine;
use crate::execute::upgrade::{self, Host, Models, Upgrader};
use crate::ledger::{Checkpoint, Direction, Outcome, StepJournal};
use crate::schema::{Effect, Key, RenameMap};
use crate::sql::{Hint, Statement};
use crate::words::some_of;
use crate::{Error, Result};

/// One upgrader on its way.
struct Call<'c, 'a> {
    db: &'c mut Protected<'a>,
    /// What to store before a statement, where no transaction covers it.
    journal: Option<(StepJournal, Checkpoint)>,
    hints: Vec<Hint>,
    has_changes: bool,
}

impl Host for Call<'_, '_> {
    fn engine(&mut self) -> &mut dyn Engine {
        self.db.engine
    }

    fn prepare(&mut self, statement: &Statement) -> Result<()> {
        let Some((journal, checkpoint)) = self.journal.as_mut().filter(|_| has_effect(statement)) else {
            return Ok(());
        };
        // Code may commit part of its work and then fail.
        self.has_changes |= statement.hints.iter().any(Hint::is_opaque);
        checkpoint.at.place = statement.sql.split_whitespace().take(12).collect::<Vec<_>>().join(" ");
        self.db.ledger.open_journal(journal)?;
        self.db.ledger.set_checkpoint(checkpoint)?;
        self.db.save_ledger()
    }

    fn succeeded(&mut self, statement: &Statement) {
        self.has_changes |= has_effect(statement);
        self.hints.extend(statement.hints.iter().cloned());
    }
}

/// Runs upgraders in order. `of_migrations` are the objects that they may not change.
pub fn run(db: &mut Protected, models: &Models, steps: &[&Upgrader], of_migrations: &BTreeSet<Key>) -> Result<()> {
    let size = if db.engine.capabilities().transactional_ddl { steps.len().max(1) } else { 1 };
    for (turn, batch) in steps.chunks(size).enumerate() {
        let kept: Vec<String> = steps[..turn * size].iter().map(|upgrader| upgrader.name()).collect();
        run_batch(db, models, batch, of_migrations).map_err(|error| match kept.as_slice() {
            [] => error,
            kept => error.detail(format!("The upgraders that ran before it are kept: {}.", some_of(kept))),
        })?;
    }
    Ok(())
}

fn run_batch(db: &mut Protected, models: &Models, batch: &[&Upgrader], of_migrations: &BTreeSet<Key>) -> Result<()> {
    let is_covered = db.engine.capabilities().transactional_ddl;
    let entries = batch.iter().map(|upgrader| upgrade::entry(&upgrader.table));
    let entries: Vec<_> = entries.map(|name| (db.ledger.meta(&name).map(str::to_owned), name)).collect();
    let (mark, mut logs, mut stays) = (db.ledger.mark(), Vec::new(), None);
    let outcome = batch.iter().try_for_each(|upgrader| {
        logs.push(db.ledger.log_start(db.engine, &upgrader.name(), Direction::Up)?);
        if logs.len() == 1 {
            db.save_ledger()?;
            if is_covered {
                db.engine.begin()?;
            }
        }
        let before = db.live.clone();
        let journal = (!is_covered).then(|| journal_of(db, upgrader));
        let mut call = Call { db, journal, hints: Vec::new(), has_changes: false };
        let called = upgrade::call(upgrader, &mut call);
        let Call { journal, hints, has_changes, .. } = call;
        stays = journal.filter(|_| has_changes).map(|(journal, _)| journal);
        let recorded = called.and_then(|()| {
            db.live = db.engine.inspect()?;
            let lineage = RenameMap::find(&before, &db.live, &hints);
            let effect = Effect::between(&before, &db.live, lineage, |key| db.ledger.number(key));
            upgrade::record(&mut db.recorder(), models, upgrader, effect, of_migrations)
        });
        recorded.map_err(|error| error.context(format!("upgrader {}", upgrader.name())))
    });
    let outcome = outcome.and_then(|()| {
        logs.iter().for_each(|&log| db.ledger.log_end(log, Outcome::Done));
        db.ledger.close_journal();
        if is_covered { db.commit() } else { db.save_ledger() }
    });
    let Err(error) = outcome else { return Ok(()) };
    db.ledger.revert(mark);
    entries.into_iter().for_each(|(value, name)| db.ledger.set_meta(&name, value));
    logs.iter().for_each(|&log| db.ledger.log_end(log, Outcome::BackedOut));
    let last = if stays.is_some() { Outcome::Interrupted } else { Outcome::Failed };
    logs.last().iter().for_each(|&&log| db.ledger.log_end(log, last));
    if stays.is_none() {
        db.ledger.close_journal();
    }
    // If this fails too, the ledger is as after a kill. It must not lose the journal of a commit that failed.
    if db.abort().is_ok() && stays.is_some() == db.ledger.journal()?.is_some() {
        let _ = db.save_ledger();
    }
    Err(match stays {
        Some(journal) => error
            .detail(format!("No transaction covers {}, so the statements that it has run stay.", journal.migration))
            .hint(unfinished::by_hand(&journal)),
        None if is_covered => error.detail("The upgraders of this run were rolled back."),
        None => error.detail("It has changed nothing."),
    })
}

fn journal_of(db: &Protected, upgrader: &Upgrader) -> (StepJournal, Checkpoint) {
    let drift = changed(&db.live.bare(), &db.ledger.catalog().bare());
    let journal = StepJournal { resumable: true, ..StepJournal::new(&upgrader.name(), Direction::Up, drift) };
    let mut checkpoint =
        Checkpoint { upgrader: Some((upgrader.table.clone(), upgrader.from, upgrader.to)), ..Checkpoint::default() };
    checkpoint.at.has_changes = true;
    (journal, checkpoint)
}

/// Records the upgrader that stopped half-way as done, with the schema as it is. The caller commits.
pub fn record_by_hand(db: &mut Protected, journal: &StepJournal, (table, from, to): (String, u32, u32)) -> Result<()> {
    let upgrader = Upgrader::new(table, from, to, |_| Err(Error::refused("it was finished by hand")));
    let before = unfinished::schema_before(journal, db.ledger.catalog(), &db.live);
    let effect = Effect::between(&before, &db.live, RenameMap::default(), |key| db.ledger.number(key));
    upgrade::record(&mut db.recorder(), &Models::default(), &upgrader, effect, &BTreeSet::new())?;
    let log = db.ledger.log_start(db.engine, &journal.migration, Direction::Up)?;
    db.ledger.log_end(log, Outcome::Falsified);
    Ok(())
}
