//! Following another migration tool: records in instep's ledger what that tool has applied or reverted by itself.
//!
//! `diff` compares the two ledgers. `candidate` lists the migrations that the new entries may stand for, and
//! `replay` learns on a scratch database what those did. The candidate that leaves the least drift is recorded.

mod candidate;
mod diff;
mod replay;

pub use diff::LedgerDiff;

use std::collections::BTreeSet;
use std::time::Instant;

use self::candidate::Candidate;
use crate::companion::{Choice, Companion, EntryState, Tool};
use crate::database::{Database, prerequisites};
use crate::execute::{Action, Report, StepReport};
use crate::ledger::{Direction, Item, Outcome, RestoreOn};
use crate::migration::{MAIN, Migration, Set};
use crate::schema::Catalog;
use crate::words::{count, shell_operand};
use crate::{Error, Result, status};

/// More migrations than this are reported as a number.
const MOST_LISTED: usize = 8;

/// Records what another tool has applied to a database that has no ledger, and runs none of it.
pub fn adopt(db: &mut Database, set: &Set) -> Result<Report> {
    if db.has_ledger() || companion_diff(db, set)?.is_none() {
        return Ok(Report::default());
    }
    db.stating_outcome(|db| follow(db, set, false))
}

/// What another tool has done that the ledger has yet to record.
pub fn companion_diff(db: &mut Database, set: &Set) -> Result<Option<LedgerDiff>> {
    if !db.records().covers(MAIN) {
        return Ok(None);
    }
    let files = as_other_tools_know(db, set.migrations.iter())?;
    let Some(companion) = choose_companion(db, &files)? else { return Ok(None) };
    Ok(Some(diff::compare(db, companion, &files)?).filter(LedgerDiff::has_changes))
}

/// Makes the two ledgers agree before a run is planned, and reports what that took. A dry run does so in memory alone.
pub fn follow(db: &mut Database, set: &Set, dry_run: bool) -> Result<Report> {
    // While a migration is half done, the schema says nothing about who did what.
    if db.ledger.journal().is_open() || !db.records().covers(MAIN) {
        return Ok(Report::default());
    }
    let files = as_other_tools_know(db, set.migrations.iter())?;
    if !dry_run {
        create_companion(db, &files)?;
    }
    let Some(companion) = choose_companion(db, &files)? else {
        return if dry_run { Ok(Report::default()) } else { notice_wipe(db) };
    };
    let diff = diff::compare(db, companion.clone(), &files)?;
    if !diff.needs_a_look() {
        return Ok(Report::default());
    }
    if let Some(entry) = diff.arrived.iter().find(|entry| entry.state == EntryState::Failed) {
        let tool = companion.tool;
        return Err(Error::refused(format!("{} failed half-way under {tool}", entry.title()))
            .detail(format!("That is what {companion} says."))
            .hint(format!("{}; then try again", tool.format().facts().mend)));
    }
    let (started, live) = (Instant::now(), db.inspect()?);
    let (candidate, account) = candidate::likeliest(db, &diff, &files, |db, it| replay::weigh(db, it, &live))?;
    let (ledger, engine) = db.load_ledger()?;
    account.record(ledger, engine)?;
    candidate.left.iter().for_each(|name| ledger.items.abandon_undo(name));
    let report = Report { elapsed: started.elapsed(), ..describe(db, companion.tool, &candidate, &live)? };
    if dry_run { Ok(report) } else { commit(db, &diff, &candidate, &live).map(|()| report) }
}

/// Stops hiding the ledgers that list nothing and that nobody follows, so that a genesis has those tables too.
pub fn track_idle_ledgers(db: &mut Database) -> Result<()> {
    let is_in_use = db.ledger.companion().is_some() || db.other_ledgers.asked().is_some();
    for companion in db.other_ledgers.found().iter().filter(|_| !is_in_use) {
        if companion.read(db.engine.as_mut())?.entries.is_empty() {
            db.settings.hidden_tables.retain(|table| *table != companion.table);
        }
    }
    Ok(())
}

/// The main package's `files`, with a squash that is not active taken apart if another tool's ledger lists its originals.
fn as_other_tools_know<'a>(
    db: &mut Database,
    files: impl Iterator<Item = &'a Migration>,
) -> Result<Vec<&'a Migration>> {
    let (mut known, mut waiting): (_, Vec<&Migration>) =
        (Vec::new(), files.filter(|file| file.package() == MAIN).collect());
    waiting.reverse();
    while let Some(file) = waiting.pop() {
        if file.replaced.migrations.is_empty() || db.records().is_active(&file.name) || !lists_originals(db, file)? {
            known.push(file);
        } else {
            waiting.extend(file.replaced.migrations.iter().rev());
        }
    }
    Ok(known)
}

/// Whether another tool's ledger lists an original of the squash. The last does not count, since the squash has its version.
fn lists_originals(db: &mut Database, squash: &Migration) -> Result<bool> {
    for companion in db.other_ledgers.found() {
        let (format, history) = (companion.tool.format(), companion.read(db.engine.as_mut())?);
        let own = format.version(&squash.name);
        let mut versions = squash.replaces.iter().filter_map(|name| format.version(name));
        if versions.any(|version| Some(&version) != own.as_ref() && history.get(&version).is_some()) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The ledger that is about this directory: the followed one, the one asked for, or the one with most of its files.
fn choose_companion(db: &mut Database, files: &[&Migration]) -> Result<Option<Companion>> {
    if let Some(followed) = db.ledger.companion() {
        return Ok(Some(followed.clone()));
    }
    if let Some(asked) = db.other_ledgers.asked() {
        return Ok(db.other_ledgers.found().iter().find(|companion| asked.means(companion)).cloned());
    }
    let mut best = None;
    for companion in db.other_ledgers.found() {
        let (format, history) = (companion.tool.format(), companion.read(db.engine.as_mut())?);
        let readable = files.iter().filter(|file| format.reads(file));
        let versions: Vec<String> = readable.filter_map(|file| format.version(&file.name)).collect();
        let shared = versions.iter().filter(|it| history.get(it).is_some() || history.implies(it)).count();
        let fits = shared > 0 || history.entries.is_empty() && !versions.is_empty();
        if fits && best.is_none_or(|(most, _)| shared > most) {
            best = Some((shared, companion));
        }
    }
    Ok(best.map(|(_, companion)| companion.clone()))
}

/// Creates the ledger that the settings ask for, if the database lacks it.
fn create_companion(db: &mut Database, files: &[&Migration]) -> Result<()> {
    let is_missing = |asked: &&Choice| !db.other_ledgers.found().iter().any(|companion| asked.means(companion));
    let Some(asked) = db.other_ledgers.asked().filter(is_missing).cloned() else { return Ok(()) };
    if let Some(file) = files.first().filter(|_| !files.iter().any(|file| asked.tool.format().reads(file))) {
        return Err(Error::refused(format!(
            "{} would read none of these migrations, such as {}",
            asked.tool, file.name
        ))
        .hint("check the companion and the migrations directory"));
    }
    prerequisites::provide_schema(db, files)?;
    db.change_schema(|engine| asked.create(engine))?;
    db.ledger.meta_mut().set_companion(None);
    db.find_other_ledgers()
}

/// Stops following a ledger that is gone. If every table went with it, as after `flyway clean`, nothing is applied.
fn notice_wipe(db: &mut Database) -> Result<Report> {
    let mut report = Report::default();
    let Some(gone) = db.ledger.meta().companion().filter(|it| !db.other_ledgers.found().contains(it)) else {
        return Ok(report);
    };
    if db.engine.inspect()?.tables().next().is_none() {
        let (active, (ledger, engine)) = (db.records().active_names(), db.load_ledger()?);
        active.iter().rev().try_for_each(|name| ledger.record_undone(engine, name))?;
        active.iter().for_each(|name| ledger.items.abandon_undo(name));
        report.steps = list(&active, &Action::RevertedBy { tool: gone.tool });
    }
    db.ledger.meta_mut().set_companion(None);
    db.commit_ledger().map(|()| report)
}

fn describe(db: &mut Database, tool: Tool, candidate: &Candidate, live: &Catalog) -> Result<Report> {
    let arrived: Vec<String> = candidate.arrived.iter().map(|migration| migration.name.clone()).collect();
    let mut steps =
        [list(&candidate.left, &Action::RevertedBy { tool }), list(&arrived, &Action::AppliedBy { tool })].concat();
    for (entry, note) in &candidate.unread {
        steps.push(StepReport { notes: vec![note.clone()], ..StepReport::new(&entry.title(), Action::Correct) });
    }
    let is_waiting = |item: &&Item| item.due == RestoreOn::Apply && arrived.contains(&item.migration);
    let waiting: BTreeSet<&String> =
        db.load_ledger()?.0.items.iter().filter(is_waiting).map(|item| &item.migration).collect();
    let on_shelf = |name: &String| {
        let operand = shell_operand(name);
        format!(
            "the rows of {name} are still on the shelf; `instep step --down {operand}` and `instep load` bring them back"
        )
    };
    let mut warnings: Vec<String> = waiting.into_iter().map(on_shelf).collect();
    let drift = if candidate.is_empty() { Vec::new() } else { status::drift(db, live)? };
    warnings.extend(drift.iter().take(MOST_LISTED).map(|drift| format!("drift: {drift}")));
    if !drift.is_empty() {
        let objects = count(drift.len() as u64, "object");
        warnings.push(format!("the database differs from its migrations in {objects}; `instep verify` shows how"));
    }
    Ok(Report { steps, warnings, ..Report::default() })
}

fn list(names: &[String], action: &Action) -> Vec<StepReport> {
    let number = [count(names.len() as u64, "migration")];
    let shown = if names.len() > MOST_LISTED { &number } else { names };
    shown.iter().map(|name| StepReport::new(name, action.clone())).collect()
}

/// Writes instep's ledger, and the rows that the companion's lacks, in one transaction.
fn commit(db: &mut Database, diff: &LedgerDiff, candidate: &Candidate, live: &Catalog) -> Result<()> {
    let companion = &diff.companion;
    if !db.has_ledger() {
        // Beside adopted migrations, whatever else is there is drift.
        db.create_ledger(&if candidate.is_empty() { live.clone() } else { Catalog::default() })?;
    }
    let (ledger, engine) = db.load_ledger()?;
    let undone = candidate.left.iter().rev().map(|name| (name, Direction::Down));
    for (name, direction) in undone.chain(candidate.arrived.iter().map(|it| (&it.name, Direction::Up))) {
        ledger.log.add(engine, name, direction, Outcome::Adopted)?;
    }
    ledger.meta.add_unknown_entries(candidate.unread.iter().map(|(entry, _)| entry));
    ledger.meta.set_companion(Some(companion));
    let unrecorded = diff.left.iter().filter(|name| !candidate.left.contains(name));
    let versions = unrecorded.filter_map(|name| companion.tool.format().version(name)).collect();
    // The rows that were just read are the source of the other edits, so those are not mirrored.
    ledger.companion = None;
    engine.begin()?;
    let written = ledger.mirror(engine, companion, &versions).and_then(|()| ledger.final_commit(engine));
    written.inspect_err(|_| drop(engine.rollback()))?;
    ledger.companion = Some(companion.clone());
    Ok(())
}
