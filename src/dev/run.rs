//! The frame of a run: when it commits, and how it takes its steps back.
//!
//! A run is one transaction where the engine allows. A step that no transaction covers first commits a
//! journal with all that is needed to take it back.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::step::{ScriptTrace, Step};
use super::transaction::Transaction;
use crate::engine::Mode;
use crate::execute::{Action, DriftCheck, ParsedMigration, RunContext, StepReport, record};
use crate::ledger::{Direction, Item, Ledger, Outcome, StepJournal};
use crate::migration::Migration;
use crate::plan::Atomicity;
use crate::schema::{Catalog, Effect, Key, Object};
use crate::shelf::{self, Displaced};
use crate::{Error, ErrorKind, Result, sql};

/// A step that succeeded.
struct Finished {
    step: Step,
    /// The objects that it changed, as they were. They stand in for the schema before it, which takes more memory.
    changed: Vec<(Key, Option<Arc<Object>>)>,
}

pub(super) struct Run<'a> {
    pub cx: RunContext<'a>,
    pub moved_keys: shelf::MovedKeys,
    transaction: Transaction,
    /// The objects that differ from their recorded versions.
    drifted: BTreeSet<Key>,
    finished: Vec<Finished>,
    /// How many of the finished steps a rollback can no longer take back.
    committed: usize,
    /// How many of the finished steps stay after a failure.
    kept: usize,
    failed: Option<Step>,
}

impl<'a> Run<'a> {
    pub fn new(cx: RunContext<'a>) -> Self {
        let drifted = cx.ledger.versions.catalog().changed_keys(&cx.live).into_iter().collect();
        Self {
            cx,
            moved_keys: shelf::MovedKeys::default(),
            transaction: Transaction::default(),
            drifted,
            finished: Vec::new(),
            committed: 0,
            kept: 0,
            failed: None,
        }
    }

    /// Opens a transaction unless one is open, on an engine where that covers DDL.
    pub fn ensure_transaction(&mut self) -> Result<()> {
        if self.cx.has_transactional_ddl() { self.transaction.begin(&mut self.cx) } else { Ok(()) }
    }

    /// Writes the ledger and commits.
    pub fn commit(&mut self) -> Result<()> {
        self.transaction.commit(&mut self.cx, Ledger::commit)?;
        self.committed = self.finished.len();
        Ok(())
    }

    /// The last commit of a run, after which nothing can be taken back.
    pub fn final_commit(&mut self) -> Result<()> {
        self.transaction.commit(&mut self.cx, Ledger::final_commit)
    }

    pub fn rollback(&mut self) -> Result<()> {
        self.transaction.rollback(&mut self.cx)
    }

    /// Logs a step, and has `work` take it. `mode` is how its SQL has to run.
    /// `work` may change nothing before it has called [`Run::prepare`].
    pub fn take_step(
        &mut self,
        (name, direction): (&str, Direction),
        mode: Mode,
        work: impl FnOnce(&mut Self, &mut Step) -> Result<Outcome>,
    ) -> Result<()> {
        let action = if direction == Direction::Up { Action::Apply } else { Action::Undo };
        let mut step = Step::new(&self.cx, StepReport::new(name, action), direction);
        step.needs_journal = mode == Mode::Autocommit || !self.cx.has_transactional_ddl();
        let log = *step.log.insert(self.cx.ledger.log.start(self.cx.engine, name, direction)?);
        // The first commit lets the run be seen from outside, and leaves a trace if it is killed.
        let begun = if self.finished.is_empty() && !step.needs_journal { self.commit() } else { Ok(()) };
        match begun.and_then(|()| self.ensure_transaction()).and_then(|()| work(self, &mut step)) {
            Ok(outcome) => self.cx.ledger.log.end(log, outcome),
            Err(error) => {
                self.failed = Some(step);
                return Err(error);
            }
        }
        self.finish(step);
        Ok(())
    }

    /// Replaces the stored files of the active migration `name`.
    pub fn restate(&mut self, name: &str, migration: &Migration) -> Result<()> {
        let step = Step::new(&self.cx, StepReport::restated(name, &migration.name), Direction::Up);
        let outcome = record::restated(&mut self.cx, name, migration);
        self.finish(step);
        outcome
    }

    fn finish(&mut self, mut step: Step) {
        self.cx.ledger.journal.close();
        step.report.data = step.rows.take_tallies();
        step.rows.finish();
        step.script = ScriptTrace::default();
        let changed = std::mem::take(&mut step.rows.snapshots.before).changed_objects(&self.cx.live);
        let is_committed = step.needs_journal;
        self.finished.push(Finished { step, changed });
        if is_committed {
            self.committed = self.finished.len();
        }
    }

    /// Commits after a step whose SQL ran in `mode`, where that is needed or wanted.
    pub fn end_step(&mut self, mode: Mode, atomicity: Atomicity) -> Result<()> {
        let had_journal = self.finished.last().is_some_and(|finished| finished.step.needs_journal);
        if atomicity == Atomicity::EachMigration {
            self.commit()?;
            self.kept = self.finished.len();
        } else if self.cx.has_transactional_ddl()
            && (had_journal || mode != Mode::Shared || self.cx.engine.crowded()?)
        {
            self.commit()?;
        }
        Ok(())
    }

    /// Readies a step for running `parsed`, and commits its journal if it needs one.
    /// `derived` is the effect that it reaches by derived DDL, if `parsed` does not.
    pub fn prepare(&mut self, step: &mut Step, parsed: &ParsedMigration, derived: Option<&Effect>) -> Result<()> {
        let dialect = self.cx.dialect();
        step.assignments = sql::assignments(&parsed.statements, dialect);
        if !step.needs_journal {
            return Ok(());
        }
        let changed = derived.iter().flat_map(|effect| &effect.transitions).map(|it| it.key.name.to_lowercase());
        let scope = parsed.scope(dialect).map(|names| names.into_iter().chain(changed).collect());
        let mut moves = parsed.moves(dialect);
        moves.extend(derived.map(|effect| self.renames_in(effect)).transpose()?.into_iter().flatten());
        self.cx.ledger.journal.set_reached(0, &parsed.place(0));
        self.write_journal(step, StepJournal { moves, scope, ..self.blank_journal(step) })
    }

    /// The statements from which a repair learns of the renames in derived DDL, where their names are enough for that.
    fn renames_in(&self, effect: &Effect) -> Result<Vec<(usize, String)>> {
        let (live, mut moves) = (&self.cx.live, Vec::new());
        if !effect.lineage.renames.is_empty() && effect.lineage.is_plain(live, &effect.applied_to(live)) {
            for rename in &effect.lineage.renames {
                moves.extend(self.cx.engine.rename_ddl(live, rename)?.into_iter().map(|sql| (0, sql)));
            }
        }
        Ok(moves)
    }

    /// Commits the step's journal again, if it has one, for reaching `effect` by derived DDL after all.
    pub fn journal_renames(&mut self, step: &mut Step, effect: &Effect) -> Result<()> {
        if let Some(journal) = &mut step.journal {
            journal.moves = self.renames_in(effect)?;
        }
        self.update_journal(step)
    }

    fn blank_journal(&self, step: &Step) -> StepJournal {
        let drift = self.drifted.iter().map(|key| (key.clone(), step.before().objects.get(key).cloned()));
        let journal = StepJournal::new(&step.report.name, step.direction, drift.collect());
        StepJournal { assignments: step.assignments.clone(), ..journal }
    }

    fn write_journal(&mut self, step: &mut Step, journal: StepJournal) -> Result<()> {
        self.transaction.begin(&mut self.cx)?;
        step.rows.snapshots.open_journal(&mut self.cx, journal.clone())?;
        self.commit()?;
        step.journal = Some(journal);
        Ok(())
    }

    /// Commits the step's journal again, with the snapshots that it has now, if it has a journal.
    pub fn update_journal(&mut self, step: &mut Step) -> Result<()> {
        step.journal.clone().map_or(Ok(()), |journal| self.write_journal(step, journal))
    }

    pub fn drift_check<'s>(&'s self, step: &'s Step) -> DriftCheck<'s, 'a> {
        DriftCheck {
            cx: &self.cx,
            before: step.before(),
            drifted: &self.drifted,
            migration: &step.report.name,
            is_dev: true,
        }
    }

    /// Judges the drift again, for a step that goes on from the schema `before`.
    pub fn reset_drift(&mut self, before: &Catalog) {
        self.drifted = self.cx.ledger.versions.catalog().changed_keys(before).into_iter().collect();
    }

    /// Notes that the objects which `effect` changed are now as recorded.
    pub fn clear_drift(&mut self, effect: &Effect) {
        self.drifted.retain(|key| effect.transitions.iter().all(|transition| transition.key != *key));
    }

    /// Does `work`. If the engine rejects it or it is refused, takes back what it did and returns that error.
    pub fn attempt(
        &mut self,
        step: &mut Step,
        work: impl FnOnce(&mut Self, &mut Step) -> Result<()>,
    ) -> Result<Option<Error>> {
        if !step.needs_journal {
            self.cx.engine.query("SAVEPOINT instep_attempt", &[])?;
        }
        let error = match work(self, step) {
            Ok(()) if step.needs_journal => return Ok(None),
            Ok(()) => return self.cx.engine.query("RELEASE SAVEPOINT instep_attempt", &[]).map(|_| None),
            Err(error) if matches!(error.kind(), ErrorKind::Sql | ErrorKind::Data | ErrorKind::Refused) => error,
            Err(error) => return Err(error),
        };
        if step.needs_journal {
            self.rollback()?;
            self.rewind(step, Displaced::Discard)?;
        } else {
            // Some errors end the whole transaction, and then the first one is the cause.
            self.cx.engine.query("ROLLBACK TO SAVEPOINT instep_attempt", &[]).map_err(|_| error.clone())?;
            self.cx.engine.end_script()?;
            self.cx.live = step.before().clone();
        }
        (step.script, step.rows.snapshots.renames) = (ScriptTrace::default(), None);
        Ok(Some(error))
    }

    /// Puts schema, rows and counters back as they were when the step began.
    pub fn rewind(&mut self, step: &mut Step, displaced: Displaced) -> Result<()> {
        self.ensure_transaction()?;
        shelf::rewind(&mut self.cx, &mut step.rows, &step.script.hints, &step.assignments, displaced)?;
        self.cx.mover().order_columns(&step.rows.snapshots.before).map(|notes| step.report.notes.extend(notes))
    }

    /// The name and direction of the step that failed, if the run stopped in one.
    pub fn failed_step(&self) -> Option<(String, Direction)> {
        self.failed.as_ref().map(|step| (step.report.name.clone(), step.direction))
    }

    /// Takes back the run that `error` has stopped, apart from the steps that are to be kept. Returns the error in
    /// `Ok` if that worked. If not, the error says what is left, and the journal marks a step as crashed.
    pub fn back_out(&mut self, error: Error) -> Result<Error> {
        let has_committed =
            self.failed.as_ref().is_some_and(|step| step.journal.is_some()) || self.committed > self.kept;
        match self.take_back_steps() {
            Ok(()) => Ok(error),
            Err(second) if has_committed => Err(error
                .with_kind(ErrorKind::Crashed)
                .detail(format!("It could not be backed out: {}", second.message()))
                .outcome("The migration is marked crashed.")
                .hint("see where it stopped with `instep status`, then run `instep repair`")),
            // The lock that stopped the run can keep it from logging that too. The next run will.
            Err(second) if second.kind() == ErrorKind::Locked && self.rollback().is_ok() => Ok(error),
            Err(_) if self.kept > 0 => Err(error.keeping(
                &self.finished[..self.kept].iter().map(|it| it.step.report.name.as_str()).collect::<Vec<_>>(),
            )),
            Err(_) => Err(error.outcome("Nothing was committed, so the database is as it was before this run.")),
        }
    }

    fn take_back_steps(&mut self) -> Result<()> {
        // The commits from here on must not count for the steps that the rollback takes back.
        let (committed, finished) = (self.committed, self.finished.split_off(self.kept));
        let mut schema = self.failed.as_ref().map_or(&self.cx.live, Step::before).clone();
        self.rollback()?;
        if let Some(mut step) = self.failed.take() {
            self.revert_ledger(&step, Outcome::Failed, Vec::new());
            if step.journal.is_some() {
                if let Some((number, place)) = step.script.failed_at.take() {
                    self.cx.ledger.journal.set_reached(number, &place);
                }
                self.update_journal(&mut step)?;
                self.rewind(&mut step, Displaced::Discard)?;
            }
        }
        for (number, Finished { mut step, changed }) in finished.into_iter().enumerate().rev() {
            changed.into_iter().for_each(|(key, object)| schema.set(&key, object));
            step.rows.snapshots.before = schema.clone();
            let displaced = self.cx.ledger.items.iter().filter(|item| item.is_displaced()).cloned().collect();
            self.revert_ledger(&step, Outcome::BackedOut, displaced);
            if self.kept + number < committed && step.log.is_some() {
                if !self.cx.has_transactional_ddl() {
                    let journal = step.journal.clone().unwrap_or_else(|| self.blank_journal(&step));
                    self.cx.ledger.journal.set_reached(usize::MAX, "its back-out");
                    self.write_journal(&mut step, journal)?;
                }
                self.rewind(&mut step, Displaced::Discard)?;
            }
        }
        self.cx.ledger.journal.close();
        self.final_commit()
    }

    /// Takes back the step's edits to the ledger. `displaced` are the rows that the back-out has shelved so far, which stay.
    fn revert_ledger(&mut self, step: &Step, outcome: Outcome, displaced: Vec<Item>) {
        self.cx.ledger.revert(step.mark);
        displaced.into_iter().for_each(|item| self.cx.ledger.items.put(item));
        step.log.iter().for_each(|&number| self.cx.ledger.log.end(number, outcome));
    }

    /// The reports of the steps that stand.
    pub fn into_reports(self) -> Vec<StepReport> {
        self.finished.into_iter().map(|finished| finished.step.report).collect()
    }
}
