//! `repair`: deals with a migration that stopped half-way, and corrects the record of tables that are at another version.

use std::time::Instant;

use super::run::Run;
use super::{Action, Database, Direction, Drift, LoadOptions, Report, StepReport, old_crash};
use crate::execute::TEMP_NAME_PREFIX;
use crate::ledger::StepJournal;
use crate::migration::Set;
use crate::protected::unfinished::{self, Settling};
use crate::schema::{Catalog, Effect, Key, Transition};
use crate::{Result, protected, sql};

/// What to do about the rows that an earlier release had copied before a crash, and that their tables lack.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MissingRows {
    /// Add them, and overwrite no row.
    Insert,
    /// Leave them on the shelf.
    Leave,
}

/// How to repair.
#[derive(Debug, Clone, Copy, Default)]
pub struct RepairOptions {
    /// Report what there is to repair, and change nothing.
    pub dry_run: bool,
    /// The user's word on whether the statement that was cut short took effect.
    pub took_effect: Option<bool>,
    /// Without a choice, a repair that finds such copies stops.
    pub missing_rows: Option<MissingRows>,
    /// Let the back-out of such a crash drop tables and columns that hold data.
    pub destructive_force: bool,
}

impl Database {
    /// Deals with a migration that stopped half-way, and corrects the record where tables match other versions of themselves.
    pub fn repair(&mut self, options: &RepairOptions) -> Result<Report> {
        let (started, mut report) = (Instant::now(), Report { dry_run: options.dry_run, ..Report::default() });
        if let Some(holder) = self.running()? {
            report.warnings.push(format!("a run is under way, so there is nothing to judge yet: {holder}"));
        } else if self.ledger.exists() {
            report.steps.extend(self.repair_crash(options)?);
            if options.dry_run && self.crash()?.is_some_and(|crash| !crash.resumable) {
                return Ok(report);
            } else if !options.dry_run {
                self.ledger.log_backed_out(self.engine.as_mut())?;
            }
            let unfinished = self.crash()?.map(|crash| crash.error());
            report
                .warnings
                .extend(unfinished.map(|it| format!("{}; {}", it.message(), it.next_step().unwrap_or_default())));
            report.warnings.extend(self.backfill()?.map(|backfill| backfill.to_string()));
            let live = self.inspect()?;
            let (misplaced, changed): (Vec<Drift>, _) =
                self.drift(&live)?.into_iter().partition(|it| it.matches_version.is_some());
            report.steps.extend(self.correct(&misplaced, &live, options.dry_run)?);
            report
                .warnings
                .extend(changed.iter().map(|drift| format!("{drift}; repair leaves that alone, see `instep verify`")));
        }
        report.elapsed = started.elapsed();
        Ok(report)
    }

    fn repair_crash(&mut self, options: &RepairOptions) -> Result<Option<StepReport>> {
        let (Some(crash), Some(journal)) = (self.crash()?, self.ledger.journal()?) else { return Ok(None) };
        if crash.resumable {
            self.ledger.checkpoint()?.iter().try_for_each(|it| unfinished::refuse_upgrader(&journal, it))?;
            let notes = self.settle(Settling { dry_run: options.dry_run, took_effect: options.took_effect })?;
            return Ok(
                (!notes.is_empty()).then(|| StepReport { notes, ..StepReport::new(&crash.migration, Action::Correct) })
            );
        }
        if !self.dev {
            let live = self.inspect()?;
            let report = old_crash::repair(&mut self.as_protected(live), journal, options)?;
            return if options.dry_run { Ok(()) } else { self.commit_ledger() }.map(|()| Some(report));
        }
        if options.dry_run {
            Ok(Some(StepReport::new(&crash.migration, Action::Repair)))
        } else {
            self.back_out_crash()
        }
    }

    /// Settles the statement that was in flight when a run on a protected database was killed. Returns notes for the user.
    pub(crate) fn settle(&mut self, how: Settling) -> Result<Vec<String>> {
        let (Some(checkpoint), None) = (self.ledger.checkpoint()?, self.running()?) else { return Ok(Vec::new()) };
        if checkpoint.in_flight.is_none() && checkpoint.at.has_changes {
            return Ok(Vec::new());
        }
        let live = self.inspect()?;
        unfinished::settle(&mut self.as_protected(live), how)
    }

    /// Puts a dev database back as it was before the step that crashed.
    pub(super) fn back_out_crash(&mut self) -> Result<Option<StepReport>> {
        // An interrupted backfill is no crash.
        let (Some(journal), None) = (self.ledger.journal()?, self.ledger.progress()?) else { return Ok(None) };
        self.ledger.read_rest(self.engine.as_mut())?;
        let (reached, place) =
            self.ledger.reached().map_or((0, String::new()), |(number, place)| (number, place.to_owned()));
        let live = self.engine.inspect()?;
        let before = schema_before(&journal, self.ledger.catalog(), &live);
        let mut run = Run::new(self.engine.as_mut(), &mut self.ledger, &self.settings, before);
        run.step.report = StepReport::new(&journal.migration, Action::Repair);
        run.step.assignments = journal.assignments.clone();
        run.step.counters = journal.counters.iter().cloned().collect();
        for (_, text) in journal.moves.iter().filter(|(number, _)| *number <= reached) {
            run.step.ran.extend(sql::split(text, run.dialect())?.into_iter().flat_map(|statement| statement.hints));
        }
        run.load_copies(&journal)?;
        let failed = format!("{} could not be backed out", journal.migration);
        let way_out =
            "mend the schema by hand, then record the outcome with `instep step --up --falsify` or `--down --falsify`";
        run.step.journal = Some(journal);
        run.rewind(true).map_err(|error| error.context(failed).hint(way_out))?;
        run.ledger.close_journal();
        run.ledger.log_backed_out(run.engine)?;
        run.conclude()?;
        run.step.report.notes.extend((!place.is_empty()).then(|| format!("it had reached {place}")));
        Ok(Some(run.step.report))
    }

    /// `step --falsify` on a crashed migration takes the user's word for how it was mended by hand.
    /// Returns a report when clearing the crash is all there is to do.
    pub(super) fn falsify_crash(
        &mut self,
        set: &Set,
        direction: Direction,
        name: Option<&str>,
        options: &LoadOptions,
    ) -> Result<Option<Report>> {
        let Some(journal) = self.ledger.journal()?.filter(|_| options.falsify) else { return Ok(None) };
        if name.is_some_and(|name| super::agenda::full_name(name, &[&journal.migration]).is_err()) {
            return Ok(None);
        }
        self.ledger.read_rest(self.engine.as_mut())?;
        // The copies may be all that is left of some rows.
        self.ledger.shelve_journal(self.engine.as_mut(), &journal)?;
        let upgrader = self.ledger.checkpoint()?.and_then(|checkpoint| checkpoint.upgrader);
        self.ledger.close_journal();
        if let Some(upgrader) = upgrader.filter(|_| direction == journal.direction) {
            let live = self.inspect()?;
            protected::upgrade::record_by_hand(&mut self.as_protected(live), &journal, upgrader)?;
        } else if direction == journal.direction {
            return self.step(set, direction, Some(&journal.migration), options).map(Some);
        }
        self.commit_ledger()?;
        Ok(Some(Report { steps: vec![StepReport::new(&journal.migration, Action::Correct)], ..Report::default() }))
    }

    /// Sets each object to the version that it matches. A migration whose work is gone becomes pending,
    /// one whose work is partly gone will be undone and applied again, and one whose work is all there becomes active.
    fn correct(&mut self, misplaced: &[Drift], live: &Catalog, dry_run: bool) -> Result<Vec<StepReport>> {
        if misplaced.is_empty() {
            return Ok(Vec::new());
        }
        let mut reports = Vec::new();
        let find = |key: &Key| misplaced.iter().find(|drift| drift.difference.key == *key);
        let is_as_live = |transition: &Transition| {
            let object = transition.after.as_ref().map(|object| object.dump());
            find(&transition.key).is_some_and(|drift| drift.difference.after == object)
        };
        let (active, inactive): (Vec<_>, Vec<_>) =
            self.history()?.into_iter().partition(|(name, _)| self.ledger.is_active(name));
        let is_ahead = |key: &Key| {
            find(key)
                .is_some_and(|drift| drift.difference.after.is_some() && drift.matches_version > Some(drift.version))
        };

        // Going back from the newest, an object's changes are missing until the one that it matches.
        let mut settled: Vec<Key> = Vec::new();
        for (name, effect) in active.into_iter().rev() {
            settled.extend(effect.transitions.iter().filter(|it| is_as_live(it)).map(|it| it.key.clone()));
            let is_missing =
                |it: &Transition| find(&it.key).is_some() && !is_ahead(&it.key) && !settled.contains(&it.key);
            let (missing, rest): (Vec<Transition>, Vec<Transition>) =
                effect.transitions.iter().cloned().partition(is_missing);
            if missing.is_empty() {
                continue;
            }
            let mut report = StepReport::new(&name, Action::Correct);
            if rest.is_empty() {
                self.ledger.deactivate(self.engine.as_mut(), &name)?;
                report.notes.push("its changes are gone, so it is no longer active".to_owned());
            } else {
                let mut migration = self.stored(&name)?;
                migration.checksum = String::new().into();
                self.ledger.restate(
                    self.engine.as_mut(),
                    &name,
                    &migration,
                    &Effect { transitions: rest, ..effect },
                )?;
                report.notes.push(format!(
                    "its change to {} is gone, so `load` will undo it and apply it again",
                    missing[0].key
                ));
            }
            reports.push(report);
        }
        reports.reverse();
        for (name, effect) in inactive {
            let follows = |it: &Transition| {
                is_ahead(&it.key)
                    && it.from == self.ledger.number(&it.key)
                    && find(&it.key).is_some_and(|drift| Some(it.to) <= drift.matches_version)
            };
            let is_last_but_wrong =
                |it: &Transition| find(&it.key).is_some_and(|d| d.matches_version == Some(it.to)) && !is_as_live(it);
            if !effect.transitions.is_empty()
                && effect.transitions.iter().all(|it| follows(it) && !is_last_but_wrong(it))
            {
                let migration = self.stored(&name)?;
                self.ledger.advance(&effect);
                self.ledger.activate(self.engine.as_mut(), &migration, &effect)?;
                reports.push(StepReport {
                    notes: vec!["its changes are there, so it is active".to_owned()],
                    ..StepReport::new(&name, Action::Correct)
                });
            }
        }
        for Drift { difference, version, matches_version } in misplaced {
            let (key, number) = (&difference.key, matches_version.unwrap_or(0));
            self.ledger.set_version(key, number, live.objects.get(key).cloned());
            let note = format!("is now recorded at version {number}, not {version}");
            reports.push(StepReport {
                notes: vec![note],
                ..StepReport::new(&format!("{} {key}", key.kind), Action::Correct)
            });
        }
        if !dry_run {
            self.commit_ledger()?;
        }
        Ok(reports)
    }
}

/// The schema when the crashed step began, with what was created since and cannot be its work.
pub(super) fn schema_before(journal: &StepJournal, mut before: Catalog, live: &Catalog) -> Catalog {
    journal.drift.iter().for_each(|(key, object)| before.set(key, object.clone()));
    let Some(scope) = &journal.scope else { return before };
    let is_its_work = |key: &Key| {
        let name = key.name.to_lowercase();
        name.starts_with(TEMP_NAME_PREFIX)
            || scope.contains(&name)
            || scope.iter().any(|table| key.is_named_as_sequence_of(table))
    };
    for (key, object) in live.objects.iter() {
        if before.get(key).is_none() && !is_its_work(key) {
            before.insert(object.clone());
        }
    }
    before
}
