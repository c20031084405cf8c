//! `load` and `step`: plans a run, checks that it is allowed, and sees it through or backs it out.

use std::borrow::Cow;
use std::time::Instant;

use super::agenda::{Agenda, Wanted};
use super::database::PROTECTED_USE;
use super::guard::Guard;
use super::plan::Strategy;
use super::run::Run;
use super::terms::Terms;
use super::{Action, Database, Direction, PackageStanding, Report, StepReport};
use crate::engine::Mode;
use crate::execute::Program;
use crate::ledger::{Due, Outcome};
use crate::migration::{Migration, Set};
use crate::schema::Catalog;
use crate::sql::Hint;
use crate::words::some_of;
use crate::{Error, ErrorKind, Result};

/// How many migrations one transaction is sure to have room for.
const FITS_ONE_TRANSACTION: usize = 100;

/// How to load.
#[derive(Debug, Clone, Copy, Default)]
pub struct LoadOptions {
    /// Report the plan with its SQL, and change nothing.
    pub dry_run: bool,
    /// First go back to the longest prefix that database and directory share.
    pub common_prefix: bool,
    /// Keep the migrations that succeeded before a failure.
    pub no_atomic: bool,
    /// Let a protected database undo migrations.
    pub allow_undo: bool,
    /// Let a protected database drop tables and columns that hold data.
    pub destructive_force: bool,
    /// Record the migrations without running them.
    pub falsify: bool,
}

impl Database {
    /// Makes the database match `set`.
    pub fn load(&mut self, set: &Set, options: &LoadOptions) -> Result<Report> {
        self.follow_companion(&set.migrations, options)?;
        let wanted = set.effective(&|name| self.ledger.is_active(name));
        self.load_exactly(&wanted, options)
    }

    /// Makes the database match these migrations, which are in order.
    pub fn load_exactly(&mut self, wanted: &[&Migration], options: &LoadOptions) -> Result<Report> {
        self.load_on_terms(wanted, options, Terms::default())
    }

    pub(crate) fn load_on_terms(
        &mut self,
        wanted: &[&Migration],
        options: &LoadOptions,
        terms: Terms,
    ) -> Result<Report> {
        if !options.dry_run {
            self.provide_schema(wanted)?;
            self.provide_ledgers(wanted)?;
        }
        let unsaved = self.unsaved_beside(wanted, options.dry_run)?;
        let wanted: &[&Migration] = &wanted.iter().copied().chain(&unsaved).collect::<Vec<_>>();
        self.across_squashes(wanted, options, false, |database, route| {
            database.reach(options, terms, |database| database.agenda_for(&route.files(), options))
        })
        .map_err(|error| super::unsaved::explain(error, &unsaved))
    }

    fn agenda_for<'a>(&mut self, wanted: &[&'a Migration], options: &LoadOptions) -> Result<Agenda<'a>> {
        if !self.dev {
            self.refuse_rewriting_history(wanted, options)?;
        }
        let strategy = match (options.common_prefix, self.dev) {
            (true, _) => Strategy::CommonPrefix,
            (false, true) => Strategy::Exact,
            (false, false) => Strategy::Least,
        };
        let agenda = self.agenda(&wanted.iter().copied().map(Wanted::File).collect::<Vec<_>>(), strategy)?;
        if !self.dev && !options.allow_undo && !agenda.undo.is_empty() {
            let names: Vec<&str> = agenda.undo.iter().map(|applied| applied.migration.name.as_str()).collect();
            return Err(self
                .protected(&format!("this would undo {}", some_of(&names)))
                .hint("to do that, add --allow-undo"));
        }
        Ok(agenda)
    }

    /// Applies or undoes one migration: the one named, or else the first pending or the last applied.
    pub fn step(
        &mut self,
        set: &Set,
        direction: Direction,
        name: Option<&str>,
        options: &LoadOptions,
    ) -> Result<Report> {
        if let Some(report) = self.falsify_crash(set, direction, name, options)? {
            return Ok(report);
        }
        self.follow_companion(&set.migrations, options)?;
        let files = set.effective(&|name| self.ledger.is_active(name));
        self.across_squashes(&files, options, true, |database, route| {
            database.reach(options, Terms::default(), |database| {
                let wanted = database.wanted_after_step(route, direction, name, options)?;
                let strategy = match (options.falsify, database.dev && direction == Direction::Up) {
                    (true, _) => Strategy::Alone,
                    (false, true) => Strategy::Exact,
                    (false, false) => Strategy::Least,
                };
                database.agenda(&wanted, strategy)
            })
        })
    }

    fn reach<'a>(
        &mut self,
        options: &LoadOptions,
        terms: Terms,
        plan: impl FnOnce(&mut Self) -> Result<Agenda<'a>>,
    ) -> Result<Report> {
        let started = Instant::now();
        let mut report = Report { dry_run: options.dry_run, ..Report::default() };
        match self.crash()? {
            Some(crash) if !self.dev => return Err(crash.error()),
            Some(crash) if options.dry_run => report.steps.push(StepReport::new(&crash.migration, Action::Repair)),
            Some(_) => report.steps.extend(self.back_out_crash()?),
            None => {}
        }
        if !options.dry_run {
            self.enrol_constants()?;
        }
        let mut agenda = plan(self)?;
        self.report_noticed(&mut report);
        agenda.stop_at(terms.gate)?;
        report.steps.extend(self.face_backfill(&mut agenda, options.dry_run)?);
        if !agenda.is_empty() {
            self.ledger.read_rest(self.engine.as_mut())?;
            let live = self.recall().and_then(|live| self.overlaid(live))?;
            if options.dry_run {
                report.steps.extend(self.preview(&agenda, &live)?);
            } else {
                let outcome = self.carry_out(&mut agenda, live, options, terms, &mut report);
                outcome.map_err(|error| self.suspect_order(error, &agenda))?;
            }
        }
        report.warnings.extend(self.missing_packages().iter().map(PackageStanding::absence));
        report.elapsed += started.elapsed();
        Ok(report)
    }

    fn carry_out(
        &mut self,
        agenda: &mut Agenda,
        mut live: Catalog,
        options: &LoadOptions,
        mut terms: Terms,
        report: &mut Report,
    ) -> Result<()> {
        let (settings, has_ledger) = (self.settings.clone(), self.ledger.exists());
        let opened = terms.patience.persist(&settings, || match has_ledger {
            true => self.ledger.log_backed_out(self.engine.as_mut()),
            false => self.create_ledger(&live),
        });
        opened.map_err(|error| error.detail("The database is as it was before this run."))?;
        if !self.dev && self.ledger.meta(PROTECTED_USE).is_none() {
            self.ledger.set_meta(PROTECTED_USE, Some(format!("a load on {}", chrono::Utc::now().format("%Y-%m-%d"))));
        }
        // A protected database may be huge, so its rows are copied only where a rollback would not do.
        let mut copy_all = self.dev;
        let last_item = self.ledger.items().last().map_or(0, |item| item.id);
        loop {
            let mut run = Run::new(self.engine.as_mut(), &mut self.ledger, &self.settings, self.dev, live.clone());
            run.wanted = agenda.apply.iter().map(|(it, _)| (it.name.clone(), it.checksum.to_string())).collect();
            run.copies_are_optional = (options.no_atomic || terms.backed_up) && !self.dev;
            run.patience = terms.patience;
            let mut kept = 0;
            let outcome = run.go_through(agenda, options, &terms, copy_all, &mut kept);
            if let (Ok(()), Some(file), true) = (&outcome, &run.settings.schema_memo, run.dev) {
                run.engine.memorize(file, &run.live);
            }
            let Err(error) = outcome.and_then(|()| run.conclude()) else {
                let uncovered = run.live.uncovered.iter().filter(|what| !what.starts_with(Catalog::HIDDEN));
                report.warnings.extend(
                    uncovered.map(|what| format!("instep does not track {what}, and cannot undo changes to it")),
                );
                report.steps.extend(run.finished.into_iter().map(|finished| finished.step.report));
                return Ok(());
            };
            let must_restart = error.kind() == ErrorKind::NeedsAutocommit;
            if terms.disposable && !must_restart {
                return Err(error);
            }
            if let Some(error) = run.suspend(&error) {
                return Err(error);
            }
            kept = kept.max(run.past_return());
            run.prepare_back_out(agenda);
            let (name, direction) = (run.step.report.name.clone(), run.step.direction);
            let survivors: Vec<String> =
                run.finished.iter().take(kept).map(|finished| finished.step.report.name.clone()).collect();
            let is_exposed = run.step.is_armed || run.committed > kept;
            if let Err(second) = run.back_out(kept) {
                // The lock that stopped the run can keep it from logging that too. The next try will.
                if is_exposed || second.kind() != ErrorKind::Locked || run.rollback().is_err() {
                    return Err(stranded(error, &second, is_exposed));
                }
            }
            let has_displaced = run.ledger.items().any(|item| item.due == Due::Never && item.id > last_item);
            terms.patience = run.patience;
            let tries_again = if must_restart {
                let was_copied = std::mem::replace(&mut copy_all, true);
                agenda.take_out_of_transaction(&name, direction) || !was_copied
            } else {
                terms.patience.waits_out(&error, run.settings)
            };
            if !tries_again {
                let error = match survivors.as_slice() {
                    [] => error.detail("The database is as it was before this run."),
                    _ => error.detail(format!("What ran before it is kept: {}.", some_of(&survivors))),
                };
                let displaced = "Rows that the back-out overwrote are on the shelf, in case others wrote them: see `instep shelf show`.";
                return Err(if has_displaced { error.detail(displaced) } else { error });
            }
            agenda.skip(kept);
            report.steps.extend(run.finished.into_iter().map(|finished| finished.step.report));
            live = terms.patience.persist(&settings, || self.inspect())?;
        }
    }
}

/// The error of a run that could not be backed out.
pub(super) fn stranded(error: Error, second: &Error, is_exposed: bool) -> Error {
    if !is_exposed {
        return error.detail("Nothing was committed, so the database is as it was before this run.");
    }
    let error = error.with_kind(ErrorKind::Crashed).detail(format!("It could not be backed out: {}", second.message()));
    error
        .detail("The migration is marked crashed.")
        .hint("see where it stopped with `instep status`, then run `instep repair`")
}

impl Run<'_> {
    /// Takes each step. `kept` counts the first steps that stay, whatever happens after them.
    fn go_through(
        &mut self,
        agenda: &Agenda,
        options: &LoadOptions,
        terms: &Terms,
        copy_all: bool,
        kept: &mut usize,
    ) -> Result<()> {
        let keeps_each = options.no_atomic || terms.disposable;
        let is_guarded = !self.dev && !options.destructive_force && !options.falsify;
        self.is_guarded = is_guarded;
        let shelved_before: Vec<i64> = self.ledger.items().map(|item| item.id).collect();
        if is_guarded {
            self.refuse_losses_by_undo(agenda)?;
        }
        for applied in &agenda.undo {
            if options.falsify {
                self.falsify_undo(applied)?
            } else {
                self.undo(applied)?
            }
            self.pause(keeps_each, true, Mode::Shared, kept)?;
        }
        let guard = if is_guarded { Some(Guard::new(self, &agenda.apply)?) } else { None };
        let (upcoming, mut is_last_stretch) = (agenda.upcoming(), false);
        for (number, (migration, program)) in agenda.apply.iter().enumerate() {
            let is_admitted = terms.gate.map_or(Ok(true), |gate| gate.admit(&upcoming[number..]))?;
            // There is no way back from the end of the run, or from a backfill.
            if let Some(guard) = guard.as_ref().filter(|_| !is_admitted || program.has_backfill) {
                guard.check(self, &agenda.apply[..number])?;
            }
            if !is_admitted {
                break;
            }
            let mode = program.mode(self.engine, &self.live);
            if !is_last_stretch || keeps_each {
                let rest = if keeps_each { &agenda.apply[number..=number] } else { &agenda.apply[number..] };
                is_last_stretch = !copy_all && self.enter_one_transaction(rest)?;
            } else if mode != Mode::Shared {
                return Err(Error::new(ErrorKind::NeedsAutocommit, "the run cannot be one transaction"));
            }
            let copy = !is_last_stretch && !terms.disposable;
            if options.falsify {
                self.falsify_apply(migration, program)?
            } else {
                self.apply(migration, program, copy)?
            }
            if let (Some(check), Some(finished)) = (terms.check, self.finished.last()) {
                check(migration, &finished.changed, &self.live)?;
            }
            if let Some(guard) = guard.as_ref().filter(|_| options.no_atomic || number + 1 == agenda.apply.len()) {
                guard.check(self, &agenda.apply[..=number])?;
            }
            self.pause(keeps_each, copy, mode, kept)?;
        }
        for (name, migration) in &agenda.restate {
            self.restate(name, migration)?;
        }
        if self.dev { Ok(()) } else { self.clear_shelf(&shelved_before, is_guarded) }
    }

    /// Whether one rollback can take back all of these steps, in which case they need no copies.
    fn enter_one_transaction(&mut self, steps: &[(Cow<Migration>, Program)]) -> Result<bool> {
        let is_shared = |(_, program): &(_, Program)| program.mode(self.engine, &self.live) == Mode::Shared;
        let fits = steps.len() <= FITS_ONE_TRANSACTION && steps.iter().all(is_shared);
        if self.engine.traits().transactional_ddl {
            return Ok(fits);
        }
        // Typed operations and rows that come back from the shelf may take DDL, which would commit.
        let is_plain = steps.iter().all(|(_, program)| program.typed.is_empty());
        self.only_writes_rows = fits && is_plain && self.ledger.items().all(|item| item.due == Due::Never);
        if self.only_writes_rows && !self.finished.is_empty() {
            self.commit()?;
        }
        Ok(self.only_writes_rows)
    }

    fn prepare_back_out(&mut self, agenda: &Agenda) {
        self.only_writes_rows = false;
        // A statement that fails changes nothing, unless it is code. So a copy may not be missed.
        let is_harmless = |hint: &Hint| matches!(hint, Hint::Create(..) | Hint::Alter(..) | Hint::Session);
        let failed = agenda.apply.iter().find(|(migration, _)| migration.name == self.step.report.name);
        let is_plain = |program: &Program| !program.hints().any(|hint| matches!(hint, Hint::Code | Hint::Unknown));
        if failed.is_some_and(|(_, program)| is_plain(program))
            && self.step.reached.is_some()
            && self.step.ran.iter().all(is_harmless)
        {
            self.step.uncopied = None;
        }
    }

    /// Commits between two steps where that is needed or wanted.
    fn pause(&mut self, keeps_each: bool, copy: bool, mode: Mode, kept: &mut usize) -> Result<()> {
        let was_exposed = self.finished.last().is_some_and(|finished| finished.step.exposed);
        let must = self.is_transactional() && (was_exposed || mode != Mode::Shared || copy && self.engine.crowded()?);
        if must || keeps_each {
            self.commit()?;
        }
        if keeps_each {
            *kept = self.finished.len();
        }
        Ok(())
    }

    /// Replaces the stored files of an active migration, which may give it a new name.
    fn restate(&mut self, name: &str, migration: &Migration) -> Result<()> {
        self.step.report = StepReport::restated(name, &migration.name);
        self.recorder().restated(name, migration)?;
        self.finish(Outcome::Done);
        Ok(())
    }
}
