//! The run loop: takes the planned batches in turn, and retries what a lock timeout rolled back.

use std::collections::BTreeSet;

use super::guard::{Guard, Outlook, forecast};
use super::start::Start;
use super::step::{Kind, Step};
use super::stepwise::Stepwise;
use super::tally::Tally;
use super::workload::{Demand, Survey};
use super::{Hooks, script, undo};
use crate::database::Target;
use crate::engine::Mode;
use crate::execute::{
    Applied, BatchReport, DownFault, DriftCheck, LockRetry, Report, RunContext, StepReport, record, upgrade,
};
use crate::ledger::Outcome;
use crate::migration::Migration;
use crate::plan::transactions::{self, Batch, Boundary, Work};
use crate::plan::{Atomicity, Plan, RunPolicy};
use crate::schema::{Catalog, Key, RenameMap};
use crate::{Error, ErrorKind, Result};

const SAVEPOINT: &str = "SAVEPOINT instep_step";

/// One run on a protected database.
pub struct Run<'a> {
    policy: RunPolicy,
    hooks: Hooks<'a>,
    steps: Vec<Step<'a>>,
    work: Vec<Work>,
    /// The place of the first step that applies a migration, and of the first after those.
    applies: std::ops::Range<usize>,
    /// Where the first step goes on, if an earlier run left it unfinished.
    resumed: Option<Start>,
    /// The objects that differ from their recorded versions.
    drifted: BTreeSet<Key>,
    /// It exists once the undos are done.
    guard: Option<Guard<'a>>,
    has_foreseen: bool,
    tally: Tally,
    /// The gate has stopped the run.
    is_held: bool,
    warnings: Vec<String>,
}

impl<'a> Run<'a> {
    /// Plans the transactions, and refuses a run that cannot keep to the policy. It writes nothing.
    pub fn plan(cx: &mut RunContext, plan: &'a Plan, policy: RunPolicy, hooks: Hooks<'a>) -> Result<Self> {
        let steps = steps_of(plan, cx);
        let resumed = steps.first().map(|first| Start::resumed(cx, first)).transpose()?.flatten();
        let work = |step: &Step| Work {
            mode: step.mode(cx, &policy),
            holds_locks: false,
            is_slow: false,
            needs_new_transaction: false,
        };
        let mut work: Vec<Work> = steps.iter().map(work).collect();
        if resumed.is_some() {
            work[0].mode = Mode::Autocommit;
        }
        let before = resumed.as_ref().map_or(&cx.live, |start| &start.before);
        let run = Self {
            drifted: cx.ledger.versions.catalog().changed_keys(before).into_iter().collect(),
            applies: plan.undo.len()..plan.undo.len() + plan.apply.len(),
            policy,
            hooks,
            steps,
            work,
            resumed,
            guard: None,
            has_foreseen: false,
            tally: Tally::default(),
            is_held: false,
            warnings: Vec::new(),
        };
        run.refuse_unless_atomic().map(|()| run)
    }

    fn refuse_unless_atomic(&self) -> Result<()> {
        if self.policy.atomicity != Atomicity::WholeRun || self.policy.target != Target::Protected {
            return Ok(());
        }
        let outside = self.work.iter().position(|work| work.mode == Mode::Autocommit);
        let first = transactions::batch_at(&self.work, 0, &self.policy);
        let Some(reason) = outside.map(|at| self.why_outside(at)).or_else(|| self.reason(&first?)) else {
            return Ok(());
        };
        Err(Error::refused(format!("one transaction cannot cover this run: {reason}"))
            .hint("leave out --atomic; `instep deploy --clone` is all or nothing without a transaction, and keeps writers out"))
    }

    fn why_outside(&self, step: usize) -> String {
        let why = if step == 0 && self.resumed.is_some() { "is unfinished" } else { "cannot run in a transaction" };
        format!("{} {why}", self.steps[step].name())
    }

    /// Why the run commits after a batch.
    fn reason(&self, batch: &Batch) -> Option<String> {
        let next = self.steps.get(batch.steps.end)?.name();
        Some(match batch.boundary {
            Boundary::End => return None,
            Boundary::NoTransaction => self.why_outside(batch.steps.end - usize::from(!batch.is_transaction)),
            Boundary::NeedsCommit => format!("{next} has to start after a commit"),
            Boundary::SlowWork => format!("{next} is slow, and the locks so far would be held through it"),
            Boundary::EachMigration => "each migration commits by itself".to_owned(),
        })
    }

    /// Finds out which steps hold locks and which are slow.
    fn survey(&mut self, cx: &mut RunContext, survey: &mut Survey) -> Result<Vec<Demand>> {
        let demands = self.steps.iter().map(|step| survey.demand(cx, step)).collect::<Result<Vec<_>>>()?;
        for (work, demand) in self.work.iter_mut().zip(&demands) {
            (work.holds_locks, work.is_slow) = (demand.holds_locks, demand.is_slow);
        }
        Ok(demands)
    }

    /// Refuses what can be known to fail before anything runs. It writes nothing.
    pub fn check(&mut self, cx: &mut RunContext) -> Result<()> {
        if self.policy.records_only {
            return Ok(());
        }
        let shares = self.work.windows(2).any(|pair| pair.iter().all(|work| work.mode != Mode::Autocommit));
        if shares && cx.live.tables().next().is_some() {
            self.survey(cx, &mut Survey::default())?;
        }
        let checked = LockRetry::new(self.policy.retry_for).run(cx.settings, || {
            undo::refuse_early(cx, &self.steps, &self.policy)?;
            self.foresee(cx)
        });
        checked.map_err(|error| self.explain(error, cx))
    }

    /// Adds to the report of a dry run where the run would commit, what it would lock, and what would stop it.
    /// `report.steps` ends with the run's steps.
    pub fn describe(mut self, cx: &mut RunContext, report: &mut Report) -> Result<()> {
        let (mut survey, first) = (Survey::default(), report.steps.len() - self.steps.len());
        for (step, demand) in report.steps[first..].iter_mut().zip(self.survey(cx, &mut survey)?) {
            step.locks = survey.describe(cx, &demand)?;
        }
        if let Some(start) = &self.resumed {
            let step = &mut report.steps[first];
            step.notes.push("it is unfinished, and goes on where it stopped".to_owned());
            if self.steps[0].is_apply() && self.steps[0].parsed.typed.is_empty() {
                step.sql.drain(..start.statements);
            }
        }
        let describe = |batch: Batch| BatchReport {
            migrations: self.steps[batch.steps.clone()].iter().map(|step| step.name().to_owned()).collect(),
            atomic: batch.is_transaction,
            reason: self.reason(&batch).filter(|_| batch.is_transaction),
        };
        report.transactions = transactions::plan(&self.work, &self.policy).into_iter().map(describe).collect();
        if let Err(error) = undo::refuse_early(cx, &self.steps, &self.policy).and_then(|()| self.foresee(cx)) {
            let details = error.details().iter().flat_map(|detail| detail.lines()).map(|line| format!("\n  {line}"));
            report.warnings.push(format!("it would be refused: {}{}", error.message(), details.collect::<String>()));
        }
        Ok(())
    }

    /// Has the guard look ahead, as soon as it can, and again when a step turns out to have no transaction. No transaction may be open.
    fn foresee(&mut self, cx: &mut RunContext) -> Result<()> {
        let next = self.tally.committed.len();
        if self.has_foreseen || self.policy.records_only || !self.applies.contains(&next) {
            return Ok(());
        }
        let resumed = self.resumed.as_ref().filter(|_| next == 0);
        let guard = match &mut self.guard {
            Some(guard) => guard,
            None => {
                let start = resumed.map_or(&cx.live, |start| &start.before).clone();
                self.guard.insert(Guard::new(&start, &self.steps[self.applies.clone()], cx)?)
            }
        };
        let covered: Vec<bool> =
            self.work[self.applies.clone()].iter().map(|work| work.mode != Mode::Autocommit).collect();
        let is_stamped = |(step, covered): (&Step, &bool)| {
            !covered && self.hooks.is_checked.is_some_and(|is_checked| is_checked(step.name()))
        };
        let outlook = Outlook {
            done: guard.offset(next - self.applies.start) + resumed.map_or(0, |start| start.statements),
            check: self.hooks.check.filter(|_| self.steps[self.applies.clone()].iter().zip(&covered).any(is_stamped)),
            covered,
            is_on: self.policy.guards_data(),
        };
        guard.foresee(cx, &outlook)?;
        self.has_foreseen = true;
        Ok(())
    }

    /// Takes the steps, and adds them to the report.
    pub fn run(mut self, cx: &mut RunContext, report: &mut Report) -> Result<()> {
        let mut retry = LockRetry::new(self.policy.retry_for);
        while let Some(batch) =
            transactions::batch_at(&self.work, self.tally.committed.len(), &self.policy).filter(|_| !self.is_held)
        {
            let outcome = self.foresee(cx).and_then(|()| match batch.is_transaction {
                true => self.run_transaction(cx, &batch),
                false => self.run_stepwise(cx, batch.steps.start),
            });
            if self.tally.committed.len() > batch.steps.start {
                retry = LockRetry::new(self.policy.retry_for);
                let was_slow = self.work[batch.steps.start..self.tally.committed.len()].iter().any(|work| work.is_slow);
                if was_slow && self.tally.committed.len() < self.steps.len() {
                    std::thread::sleep(cx.engine.capabilities().writer_pause);
                }
            }
            match outcome {
                Ok(()) => {}
                // A step outside a transaction has had its own retries.
                Err(error)
                    if batch.is_transaction && !self.tally.is_in_doubt && retry.should_retry(&error, cx.settings) => {}
                Err(error) => return Err(self.explain(error, cx)),
            }
        }
        // What is not swept now is swept by a later run.
        let _ = cx.ledger.sweep(cx.engine);
        report.steps.append(&mut self.tally.committed);
        report.warnings.append(&mut self.warnings);
        report.warnings.extend(self.guard.iter().flat_map(|guard| guard.warnings.take()));
        Ok(())
    }

    /// Adds to an error what the run has left in the database.
    fn explain(&self, error: Error, cx: &RunContext) -> Error {
        if self.policy.target == Target::Clone { error } else { self.tally.explain(error, &self.steps, cx) }
    }

    /// Asks the gate whether a step may run.
    fn is_admitted(&mut self, step: usize) -> Result<bool> {
        let Some(gate) = self.hooks.gate.filter(|_| self.applies.contains(&step)) else { return Ok(true) };
        let upcoming: Vec<&Migration> = self.steps[step..self.applies.end].iter().map(|step| step.migration).collect();
        self.is_held = !gate.admit(&upcoming)?;
        Ok(!self.is_held)
    }

    fn drift_check<'c, 'd>(
        &'c self,
        cx: &'c RunContext<'d>,
        step: &Step<'c>,
        before: &'c Catalog,
    ) -> DriftCheck<'c, 'd> {
        DriftCheck { cx, before, drifted: &self.drifted, migration: step.name(), is_dev: false }
    }

    /// Refuses a step that would change a drifted object.
    fn refuse_drift(&self, cx: &RunContext, step: &Step, before: &Catalog) -> Result<()> {
        let drift = self.drift_check(cx, step, before);
        match step.kind {
            Kind::Undo(Applied { effect, .. }) => {
                drift.refuse_drift_before_undo(&effect.reversed(), &effect.reversed().applied_to(before))
            }
            _ => drift.refuse_drift_under(step.parsed),
        }
    }

    /// Checks a step that has run from the schema `before`, and edits the ledger.
    fn record(&mut self, cx: &mut RunContext, step: &Step, before: &Catalog) -> Result<()> {
        if let Kind::Undo(applied) = step.kind {
            let back = applied.effect.reversed();
            self.drifted.retain(|key| back.transitions.iter().all(|transition| transition.key != *key));
            return record::undone(cx, step.name(), &back);
        }
        let lineage = RenameMap::find(before, &cx.live, step.parsed.hints());
        let effect =
            record::effect_of(step.migration, step.parsed, &self.drift_check(cx, step, before), &cx.live, lineage)?;
        if let Some(check) = self.hooks.check {
            check(step.migration, &before.changed_objects(&cx.live), &cx.live)?;
        }
        record::applied(cx, step.migration, effect)
    }

    /// Runs a batch in one transaction, or as much of it as has to commit by itself. After an error that is rolled back.
    fn run_transaction(&mut self, cx: &mut RunContext, batch: &Batch) -> Result<()> {
        let (mark, live, drifted, had_guard) =
            (cx.ledger.mark(), cx.live.clone(), self.drifted.clone(), self.guard.is_some());
        let (mut taken, mut logs) = (Vec::new(), Vec::new());
        let outcome = self.take_steps(cx, batch, &mut taken, &mut logs).and_then(|postponed| {
            if !taken.is_empty() {
                cx.commit().inspect_err(|error| self.tally.is_in_doubt = error.kind() == ErrorKind::Connection)?;
            }
            Ok(postponed)
        });
        let error = match outcome {
            Ok(postponed) => {
                self.tally.committed.append(&mut taken);
                return postponed.map_or(Ok(()), Err);
            }
            Err(error) => error,
        };
        cx.ledger.revert(mark);
        (cx.live, self.drifted) = (live, drifted);
        self.guard = self.guard.take().filter(|_| had_guard);
        logs.iter().for_each(|&log| cx.ledger.log.end(log, Outcome::BackedOut));
        logs.get(taken.len()).iter().for_each(|&&log| cx.ledger.log.end(log, Outcome::Failed));
        // The lock that stopped the run can keep it from logging that too. The next try will.
        if cx.abort().is_ok() {
            let _ = cx.save_ledger();
        }
        let failed = batch.steps.start + taken.len();
        let Some(work) = self.work.get_mut(failed).filter(|_| error.kind() == ErrorKind::NeedsAutocommit) else {
            return Err(error);
        };
        if self.policy.atomicity == Atomicity::WholeRun && self.policy.target == Target::Protected {
            return Err(error
                .with_kind(ErrorKind::Refused)
                .hint("one transaction cannot cover this run, so leave out --atomic"));
        }
        // It may only need what came before it to be committed.
        if failed == batch.steps.start {
            (work.mode, self.has_foreseen) = (Mode::Autocommit, false);
        }
        work.needs_new_transaction = true;
        Ok(())
    }

    /// Takes the steps of a batch, and leaves their transaction open. It returns the lock timeout of a step,
    /// if the ones before it were slow: those are better committed than done again.
    fn take_steps(
        &mut self,
        cx: &mut RunContext,
        batch: &Batch,
        taken: &mut Vec<StepReport>,
        logs: &mut Vec<i64>,
    ) -> Result<Option<Error>> {
        let may_commit = self.policy.atomicity != Atomicity::WholeRun || self.policy.target == Target::Clone;
        for at in batch.steps.clone() {
            let step = self.steps[at];
            // The steps so far may have brought a table without transactions, or a key that cascades.
            if at > 0 && step.mode(cx, &self.policy) == Mode::Autocommit {
                if !may_commit {
                    return Err(Error::new(ErrorKind::NeedsAutocommit, self.why_outside(at)));
                }
                (self.work[at].mode, self.has_foreseen) = (Mode::Autocommit, false);
                break;
            }
            if may_commit && !taken.is_empty() && cx.engine.crowded()? || !self.is_admitted(at)? {
                break;
            }
            let is_logged = !matches!(step.kind, Kind::Restate(_));
            let log = is_logged.then(|| cx.ledger.log.start(cx.engine, step.name(), step.direction())).transpose()?;
            logs.extend(log);
            if taken.is_empty() {
                // So that the run can be seen from outside, and leaves a trace if it is killed.
                cx.save_ledger()?;
                cx.engine.begin()?;
            }
            let follows_slow_work = may_commit && self.work[batch.steps.start..at].iter().any(|work| work.is_slow);
            let may_repeat =
                matches!(step.kind, Kind::Undo(_)) || step.parsed.statements.iter().any(forecast::may_drop);
            let has_savepoint = follows_slow_work || may_repeat;
            if has_savepoint {
                cx.engine.query(SAVEPOINT, &[])?;
            }
            let (mark, before) = (cx.ledger.mark(), cx.live.clone());
            match self.take_step(cx, at, &before, has_savepoint) {
                Ok(report) => taken.push(report),
                Err(error)
                    if error.kind() == ErrorKind::Locked
                        && follows_slow_work
                        && back_to_savepoint(cx, &before).is_ok() =>
                {
                    cx.ledger.revert(mark);
                    log.iter().for_each(|&log| cx.ledger.log.end(log, Outcome::Failed));
                    return Ok(Some(error));
                }
                Err(error) => return Err(error),
            }
            if has_savepoint {
                cx.engine.query(&format!("RELEASE {SAVEPOINT}"), &[])?;
            }
            let outcome = if self.policy.records_only { Outcome::Falsified } else { Outcome::Done };
            log.iter().for_each(|&log| cx.ledger.log.end(log, outcome));
        }
        Ok(None)
    }

    /// Takes one step in the open transaction.
    fn take_step(
        &mut self,
        cx: &mut RunContext,
        at: usize,
        before: &Catalog,
        has_savepoint: bool,
    ) -> Result<StepReport> {
        let step = self.steps[at];
        let mut report = step.report();
        self.tally.begun = self.tally.begun.max(at + 1);
        match step.kind {
            Kind::Restate(old) => record::restated(cx, old, step.migration)?,
            Kind::Undo(_) if self.policy.records_only => record::undone_by_hand(cx, step.name())?,
            Kind::Apply if self.policy.records_only => {
                let by_hand = self.drift_check(cx, &step, before).drifted_under(step.parsed);
                record::applied_by_hand(cx, step.migration, step.parsed, &by_hand)?;
            }
            Kind::Undo(applied) => {
                self.refuse_drift(cx, &step, before)?;
                undo::annotate(&mut report, &step, applied, cx);
                match script::run(cx, &step, self.policy.guards_data(), None, &mut report) {
                    Err(error) if undo::may_derive(step.parsed, &error) => {
                        back_to_savepoint(cx, before).map_err(|_| error.clone())?;
                        report.blame_down(DownFault::Fails(error));
                    }
                    outcome => outcome.and_then(|()| undo::refuse_stray_drops(cx, applied, step.parsed, before))?,
                }
                undo::derive(cx, applied, step.parsed, before, &self.policy)?;
                self.record(cx, &step, before)?;
            }
            Kind::Apply => {
                self.refuse_drift(cx, &step, before)?;
                self.apply_guarded(cx, at, before, has_savepoint, &mut report)?;
                self.record(cx, &step, before)?;
            }
        }
        Ok(report)
    }

    /// Runs a migration in the open transaction. If it drops a place whose rows were not counted, that
    /// is rolled back, they are counted, and it runs again.
    fn apply_guarded(
        &mut self,
        cx: &mut RunContext,
        at: usize,
        before: &Catalog,
        has_savepoint: bool,
        report: &mut StepReport,
    ) -> Result<()> {
        let (step, turn) = (self.steps[at], at - self.applies.start);
        if self.guard.is_none() {
            self.guard = Some(Guard::new(before, &self.steps[self.applies.clone()], cx)?);
        }
        loop {
            let guard = self.guard.as_mut().filter(|_| self.policy.guards_data());
            script::run(cx, &step, guard.is_some(), guard.as_ref().map(|it| it.watch(turn)), report)?;
            let Some(guard) = guard else { return Ok(()) };
            let lost = guard.lost(turn, [before, &cx.live], cx.dialect());
            if guard.uncounted(&lost).is_empty() || !has_savepoint {
                return guard.refuse(&lost);
            }
            back_to_savepoint(cx, before)?;
            guard.count(cx, &lost, guard.offset(turn))?;
            guard.refuse(&lost)?;
        }
    }

    /// Takes a step that no transaction covers.
    fn run_stepwise(&mut self, cx: &mut RunContext, at: usize) -> Result<()> {
        if !LockRetry::new(self.policy.retry_for).run(cx.settings, || self.is_admitted(at))? {
            return Ok(());
        }
        let (step, policy) = (self.steps[at], self.policy);
        let start = self.resumed.take().unwrap_or_else(|| Start::fresh(&cx.live));
        let (before, mark) = (start.before.clone(), cx.ledger.mark());
        self.refuse_drift(cx, &step, &before)?;
        if step.is_apply() {
            upgrade::refuse_model_changes(&cx.ledger.meta, step.name(), step.parsed, &before)?;
        }
        let log = cx.ledger.log.start(cx.engine, step.name(), step.direction())?;
        // The guard is lent to the step, while the rest of the run records it.
        let guard = self.guard.take();
        let on_duty = guard.as_ref().filter(|_| step.is_apply() && policy.guards_data());
        let watch = on_duty.map(|it| it.watch(at - self.applies.start));
        self.tally.begun = at + 1;
        let mut stepwise = Stepwise::new(cx, step, start, &self.drifted, watch, &policy);
        if let Kind::Undo(applied) = step.kind {
            undo::annotate(&mut stepwise.report, &step, applied, stepwise.cx);
        }
        let ran = match (stepwise.run(), step.kind) {
            (Err(error), Kind::Undo(_)) if undo::may_derive(step.parsed, &error) => {
                stepwise.report.blame_down(DownFault::Fails(error));
                stepwise.skip_rest()
            }
            (ran, _) => ran,
        };
        let outcome = ran.and_then(|()| {
            if let Kind::Undo(applied) = step.kind {
                stepwise.run_repeatable(|cx| undo::derive(cx, applied, step.parsed, &before, &policy))?;
            }
            self.record(stepwise.cx, &step, &before)?;
            stepwise.cx.ledger.log.end(log, Outcome::Done);
            stepwise.finish()
        });
        if let Err(error) = outcome {
            stepwise.cx.ledger.revert(mark);
            self.tally.unfinished = stepwise.stop(log, &error);
            return Err(error);
        }
        self.tally.committed.push(stepwise.report);
        if let Some(guard) = on_duty {
            let unforeseen = guard.unforeseen(&guard.lost(at - self.applies.start, [&before, &cx.live], cx.dialect()));
            let warn = |target| format!("{} dropped the {target}, which the drop guard did not foresee", step.name());
            self.warnings.extend(unforeseen.iter().map(warn));
        }
        self.guard = guard;
        Ok(())
    }
}

/// The steps of a plan, in the order in which they are taken.
fn steps_of<'a>(plan: &'a Plan, cx: &RunContext) -> Vec<Step<'a>> {
    let undos = plan.undo.iter().map(|applied| Step::undo(applied, undo::written_down(applied, cx)));
    let applies = plan.apply.iter().map(|(migration, parsed)| Step::apply(migration, parsed));
    let restates = plan.restate.iter().map(|(name, migration)| Step::restate(name, migration));
    undos.chain(applies).chain(restates).collect()
}

/// Takes back the step at hand, and leaves the transaction open. `before` is the schema at its start.
fn back_to_savepoint(cx: &mut RunContext, before: &Catalog) -> Result<()> {
    cx.engine.query(&format!("ROLLBACK TO {SAVEPOINT}"), &[])?;
    cx.live = before.clone();
    cx.engine.end_script()
}
