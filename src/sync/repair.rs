//! `repair`: deals with a migration that stopped half-way, and corrects the record of tables that are at another version.

use std::time::Instant;

use super::{MissingRows, old_crash};
use crate::database::{self, Database};
use crate::execute::{Action, Report, StepReport};
use crate::plan::{LoadOptions, RunPolicy};
use crate::protected::unfinished::{self, Settling};
use crate::schema::{Catalog, Effect, Key, Transition};
use crate::status::{self, Drift};
use crate::{Error, ErrorKind, Result, dev};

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

/// Deals with a migration that stopped half-way, and corrects the record where tables match other versions of themselves.
pub fn repair(db: &mut Database, options: &RepairOptions) -> Result<Report> {
    let (started, mut report) = (Instant::now(), Report { dry_run: options.dry_run, ..Report::default() });
    if let Some(holder) = db.running()? {
        let message = format!("a run is under way, so there is nothing to judge yet: {holder}");
        return Err(Error::new(ErrorKind::Locked, message).hint("run this again when that session has ended"));
    } else if db.has_ledger() {
        report.steps.extend(repair_crash(db, options)?);
        if options.dry_run && database::crash(db)?.is_some_and(|crash| !crash.resumable) {
            return Ok(report);
        } else if !options.dry_run {
            db.load_ledger().and_then(|(ledger, engine)| ledger.close_killed_runs(engine))?;
        }
        let unfinished = database::crash(db)?.map(|crash| crash.error());
        report
            .warnings
            .extend(unfinished.map(|it| format!("{}; {}", it.message(), it.next_step().unwrap_or_default())));
        report.warnings.extend(status::backfill(db)?.map(|backfill| backfill.to_string()));
        let live = db.inspect()?;
        let (misplaced, changed): (Vec<Drift>, _) =
            status::drift(db, &live)?.into_iter().partition(|it| it.matches_version.is_some());
        report.steps.extend(correct(db, &misplaced, &live, options.dry_run)?);
        report
            .warnings
            .extend(changed.iter().map(|drift| format!("{drift}; repair leaves that alone, see `instep verify`")));
    }
    report.elapsed = started.elapsed();
    Ok(report)
}

fn repair_crash(db: &mut Database, options: &RepairOptions) -> Result<Option<StepReport>> {
    let (Some(crash), Some(journal)) = (database::crash(db)?, db.ledger.journal().step()?) else { return Ok(None) };
    if crash.resumable {
        unfinished::refuse_upgrader(db.ledger.journal())?;
        let notes = settle(db, Settling { dry_run: options.dry_run, took_effect: options.took_effect })?;
        return Ok(
            (!notes.is_empty()).then(|| StepReport { notes, ..StepReport::new(&crash.migration, Action::Correct) })
        );
    }
    if !db.is_dev() {
        let &RepairOptions { dry_run, destructive_force, .. } = options;
        let policy = RunPolicy::new(db.target(), &LoadOptions { dry_run, destructive_force, ..LoadOptions::default() });
        let report = old_crash::repair(&mut db.inspected_context()?, journal, &policy, options.missing_rows)?;
        return if options.dry_run { Ok(()) } else { db.commit_ledger() }.map(|()| Some(report));
    }
    if options.dry_run { Ok(Some(StepReport::new(&crash.migration, Action::Repair))) } else { dev::back_out_crash(db) }
}

/// Settles the statement that was in flight when a run on a protected database was killed. Returns notes for the user.
pub fn settle(db: &mut Database, how: Settling) -> Result<Vec<String>> {
    let (Some(checkpoint), None) = (db.ledger.journal().checkpoint()?, db.running()?) else { return Ok(Vec::new()) };
    if checkpoint.in_flight.is_none() && checkpoint.at.has_changes {
        return Ok(Vec::new());
    }
    unfinished::settle(&mut db.inspected_context()?, how)
}

/// Sets each object to the version that it matches. A migration whose work is gone becomes pending,
/// one whose work is partly gone will be undone and applied again, and one whose work is all there becomes active.
fn correct(db: &mut Database, misplaced: &[Drift], live: &Catalog, dry_run: bool) -> Result<Vec<StepReport>> {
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
        db.history()?.into_iter().partition(|(name, _)| db.records().is_active(name));
    let is_ahead = |key: &Key| {
        find(key).is_some_and(|drift| drift.difference.after.is_some() && drift.matches_version > Some(drift.version))
    };

    let (ledger, engine) = db.load_ledger()?;

    // Going back from the newest, an object's changes are missing until the one that it matches.
    let mut settled: Vec<Key> = Vec::new();
    for (name, effect) in active.into_iter().rev() {
        settled.extend(effect.transitions.iter().filter(|it| is_as_live(it)).map(|it| it.key.clone()));
        let is_missing = |it: &Transition| find(&it.key).is_some() && !is_ahead(&it.key) && !settled.contains(&it.key);
        let (missing, rest): (Vec<Transition>, Vec<Transition>) =
            effect.transitions.iter().cloned().partition(is_missing);
        if missing.is_empty() {
            continue;
        }
        let mut report = StepReport::new(&name, Action::Correct);
        if rest.is_empty() {
            ledger.records.deactivate(engine, &name)?;
            report.notes.push("its changes are gone, so it is no longer active".to_owned());
        } else {
            ledger.records.mark_partial(engine, &name, &Effect { transitions: rest, ..effect })?;
            report
                .notes
                .push(format!("its change to {} is gone, so `load` will undo it and apply it again", missing[0].key));
        }
        reports.push(report);
    }
    reports.reverse();
    for (name, effect) in inactive {
        let follows = |it: &Transition| {
            is_ahead(&it.key)
                && it.from == ledger.versions.number(&it.key)
                && find(&it.key).is_some_and(|drift| Some(it.to) <= drift.matches_version)
        };
        let is_last_but_wrong =
            |it: &Transition| find(&it.key).is_some_and(|d| d.matches_version == Some(it.to)) && !is_as_live(it);
        if !effect.transitions.is_empty() && effect.transitions.iter().all(|it| follows(it) && !is_last_but_wrong(it)) {
            let migration = ledger.records.stored(engine, &name)?.0;
            ledger.record_applied(engine, &migration, &effect)?;
            reports.push(StepReport {
                notes: vec!["its changes are there, so it is active".to_owned()],
                ..StepReport::new(&name, Action::Correct)
            });
        }
    }
    for Drift { difference, version, matches_version } in misplaced {
        let (key, number) = (&difference.key, matches_version.unwrap_or(0));
        ledger.versions.set(key, number, live.objects.get(key).cloned());
        let note = format!("is now recorded at version {number}, not {version}");
        reports
            .push(StepReport { notes: vec![note], ..StepReport::new(&format!("{} {key}", key.kind), Action::Correct) });
    }
    if !dry_run {
        db.commit_ledger()?;
    }
    Ok(reports)
}
