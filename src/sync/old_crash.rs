//! A crash journal with copies of tables, on a protected database. Only an earlier release leaves one there.
//!
//! The application has written since, so the copies go to the shelf and are never written back unasked.
//! The schema is taken back by DDL in place.

use std::collections::HashSet;

use crate::engine::{Engine, Row};
use crate::execute::{Action, Movement, RunContext, StepReport, Tally};
use crate::ledger::{Item, StepJournal};
use crate::plan::RunPolicy;
use crate::rows::{project, sources};
use crate::schema::{Catalog, Object, Part, PartKind, RenameMap};
use crate::words::count;
use crate::{Error, ErrorKind, Result, protected};

/// What to do about the rows that an earlier release had copied before a crash, and that their tables lack.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MissingRows {
    /// Add them, and overwrite no row.
    Insert,
    /// Leave them on the shelf.
    Leave,
}

/// How many rows are inserted at once.
const BATCH: usize = 500;

/// Without a choice of `missing_rows`, a repair that finds copies stops.
pub(super) fn repair(
    cx: &mut RunContext,
    mut journal: StepJournal,
    policy: &RunPolicy,
    missing_rows: Option<MissingRows>,
) -> Result<StepReport> {
    let mut report = StepReport::new(&journal.migration, Action::Repair);
    let (reached, place) = cx.ledger.journal.reached().map_or((0, String::new()), |(at, place)| (at, place.to_owned()));
    report.notes.extend((!place.is_empty()).then(|| format!("it had reached {place}")));
    if policy.is_dry_run {
        let copies = journal.tables.iter().filter(|table| table.size.entries > 0);
        report.notes.extend(copies.map(|table| format!("its copy of {} would go to the shelf", table.key)));
        return Ok(report);
    }
    let copies = shelve_copies(cx, &mut journal)?;
    if !copies.is_empty() && missing_rows.is_none() {
        return Err(stop(&journal, &copies));
    }

    let before = journal.schema_to_restore(cx.ledger.versions.catalog(), &cx.live);
    let back = RenameMap::find(&before, &cx.live, &journal.hints_until(reached, cx.dialect())?).reversed();
    let way_out = journal.by_hand();
    if policy.guards_data() {
        protected::refuse_drops(cx, &before, &back).map_err(|error| error.detail(format!("Or {way_out}.")))?;
    }
    let failed = |error: Error| error.context(format!("{} could not be backed out", journal.migration)).hint(&way_out);
    let unbound = without_missing_guards(&before, &cx.live);
    cx.atomically(|cx| cx.mover().rename(&before, &back).and_then(|_| cx.mover().converge(&unbound)))
        .map_err(failed)?;
    if missing_rows == Some(MissingRows::Insert) {
        report.data = insert_missing(cx, &copies, &mut report.notes)?;
    }
    cx.atomically(|cx| cx.mover().converge(&before)).map_err(failed)?;
    cx.ledger.journal.close();
    cx.ledger.close_killed_runs(cx.engine)?;
    report.notes.push("what it did to rows stays, and the next deploy runs all of its statements again".to_owned());
    report.notes.extend((!copies.is_empty()).then(|| "the rows as they were before it are on the shelf".to_owned()));
    Ok(report)
}

/// Moves the journal's copies to the shelf, once, and returns them.
fn shelve_copies(cx: &mut RunContext, journal: &mut StepJournal) -> Result<Vec<Item>> {
    if !journal.tables.is_empty() {
        journal.shelved = cx.ledger.shelve_journal(cx.engine, journal)?;
        journal.tables.clear();
        cx.ledger.journal.open(journal)?;
        cx.save_ledger()?;
    }
    Ok(cx.ledger.items.iter().filter(|item| journal.shelved.contains(&item.id)).cloned().collect())
}

fn stop(journal: &StepJournal, copies: &[Item]) -> Error {
    let message = format!("{} crashed under an earlier release, which had copied tables first", journal.migration);
    let lines = copies.iter().map(|item| format!("{}: {}", item.table, count(item.count, "row")));
    lines
        .fold(Error::new(ErrorKind::Crashed, message), Error::detail)
        .detail("These copies are on the shelf now. They may be the only rows left, since that release emptied tables in order to refill them.")
        .detail("The application has written since, so nothing was written back. A row that it has deleted counts as missing too.")
        .hint("`instep repair --insert-missing-rows` adds the rows that the tables lack and overwrites none; `instep repair --keep-rows` leaves the tables' rows as they are")
}

/// `target` without the triggers and foreign keys that the crash has left off, which would object to returning rows.
fn without_missing_guards(target: &Catalog, live: &Catalog) -> Catalog {
    let mut unbound = target.clone();
    for table in target.tables() {
        let is_there = |part: &Part| live.get(&table.key).is_some_and(|now| now.parts.iter().any(|it| it.same(part)));
        let stays = |part: &&Part| {
            part.inline || !matches!(part.kind, PartKind::Trigger | PartKind::ForeignKey) || is_there(part)
        };
        unbound.insert(Object { parts: table.parts.iter().filter(stays).cloned().collect(), ..table.clone() });
    }
    unbound
}

/// Adds each row of the copies whose key its table lacks.
fn insert_missing(cx: &mut RunContext, copies: &[Item], notes: &mut Vec<String>) -> Result<Vec<Tally>> {
    let mut counts = vec![(0, 0); copies.len()];
    // A row may have to wait for its parent, so this goes round while that helps.
    loop {
        let inserted: u64 = counts.iter().map(|(inserted, _)| inserted).sum();
        for (item, (inserted, refused)) in copies.iter().zip(&mut counts) {
            let Some(table) = cx.live.get(&item.table) else { continue };
            let (more, left) = insert_missing_rows(cx.engine, table, item)?;
            (*inserted, *refused) =
                (*inserted + more, if *inserted > 0 && table.keys().next().is_none() { *refused } else { left });
        }
        let is_stuck = counts.iter().map(|(inserted, _)| inserted).sum::<u64>() == inserted;
        if is_stuck || counts.iter().all(|(_, refused)| *refused == 0) {
            break;
        }
    }
    let mut tallies = Vec::new();
    for (item, (rows, refused)) in copies.iter().zip(counts) {
        let table = item.table.to_string();
        notes.extend(
            (refused > 0).then(|| {
                format!("{} of {table} did not fit, or could not be told from its rows", count(refused, "row"))
            }),
        );
        tallies.extend((rows > 0).then_some(Tally { movement: Movement::Restored, table, columns: Vec::new(), rows }));
    }
    Ok(tallies)
}

/// Returns how many rows it inserted, and how many it could not. Without a key, only an empty table is known to lack them.
fn insert_missing_rows(engine: &mut dyn Engine, table: &Object, item: &Item) -> Result<(u64, u64)> {
    let columns: Vec<String> = item.columns.iter().filter(|name| table.column(name).is_some()).cloned().collect();
    let key = table.keys().next().unwrap_or_default();
    let mut present = HashSet::new();
    if !key.is_empty() {
        engine.scan(table, key, None, &mut |row| {
            present.insert(format!("{row:?}"));
            Ok(())
        })?;
    } else if engine.has_rows(&table.key)? {
        return Ok((0, item.count));
    }
    let (of_key, of_row) = (sources(&item.columns, key), sources(&item.columns, &columns));
    let is_missing = |row: &Row| !present.contains(&format!("{:?}", project(row, &of_key)));
    let missing = item.rows(engine)?.filter_map(|[row, _]| is_missing(&row).then(|| [project(&row, &of_row)]))?;
    let (mut rows, mut inserted) = (missing.iter().map(|entry| entry.map(|[row]| row)), 0);
    loop {
        let batch = rows.by_ref().take(BATCH).collect::<Result<Vec<Row>>>()?;
        if batch.is_empty() {
            engine.raise_counters(table, &Default::default())?;
            return Ok((inserted, missing.len() - inserted));
        }
        let mut fits = |rows: &[Row]| match engine.insert(table, &columns, rows) {
            Err(error) if error.kind() == ErrorKind::Data => Ok(false),
            outcome => outcome.map(|()| true),
        };
        if fits(&batch)? {
            inserted += batch.len() as u64;
            continue;
        }
        for row in batch.chunks(1) {
            inserted += u64::from(fits(row)?);
        }
    }
}
