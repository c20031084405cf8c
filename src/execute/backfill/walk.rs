//! Goes through a table in key order, and then sweeps up the rows that were written behind it.

use std::time::{Duration, Instant};

use super::pace::Pace;
use super::plan::{self, Plan};
use crate::engine::pagination::KeysetPagination;
use crate::execute::notices::Teller;
use crate::execute::{Event, LockRetry, SchemaMover};
use crate::ledger::{Journal, Progress};
use crate::migration::{Backfill, Migration, Operation};
use crate::words::count;
use crate::{Error, ErrorKind, Result, sql};

/// How long one batch is tried again while the application's locks are in its way.
const RETRY_FOR: Duration = Duration::from_secs(120);
/// Code that goes on writing unmarked rows would keep a sweep going for ever.
const MOST_SWEEPS: usize = 5;
/// A sweep lists its keys in the statement, and SQLite limits the depth of an expression.
const LARGEST_SWEEP_BATCH: u64 = 500;

/// Runs backfills, and commits each batch together with its progress.
pub struct Backfiller<'a> {
    db: SchemaMover<'a>,
    retry: LockRetry,
    teller: Teller,
}

impl<'a> Backfiller<'a> {
    pub fn new(db: SchemaMover<'a>, retry: LockRetry) -> Self {
        Self { db, retry, teller: Teller::default() }
    }

    /// Runs `backfill`, which is the operation of `migration` that `progress` has come to. Returns a note of what it did.
    pub fn run(
        &mut self,
        migration: &Migration,
        backfill: &Backfill,
        progress: &mut Progress,
    ) -> Result<Option<String>> {
        let is_alike = |other: &&Operation| matches!(other, Operation::Backfill(it) if it.table == backfill.table);
        let turn = migration.up[..progress.done].iter().filter(is_alike).count();
        let place = format!("{}:{}: the backfill of {}", backfill.file, backfill.line, backfill.table);
        self.teller = Teller::at(&backfill.file, backfill.line);
        self.walk(migration, backfill, turn, progress).map_err(|error| error.context(place))
    }

    /// `turn` counts the migration's earlier backfills of the same table.
    fn walk(
        &mut self,
        migration: &Migration,
        backfill: &Backfill,
        turn: usize,
        progress: &mut Progress,
    ) -> Result<Option<String>> {
        let mut expressions = backfill.set.iter().map(|(_, sql)| sql).chain(&backfill.condition);
        if backfill.mark && !expressions.any(|sql| sql.to_lowercase().contains(Backfill::MARK)) {
            // A mistake is found before the column for the mark is added, which no rollback may cover.
            self.prepare(migration, backfill, turn)?;
            self.db.engine.end_script()?;
        }
        self.add_mark(backfill)?;
        let plan = self.prepare(migration, backfill, turn)?;
        let mut pace = Pace::new(backfill, self.db.engine.capabilities().writer_pause);
        progress.table.clone_from(&backfill.table);
        let outcome = self.pass(&plan, &mut pace, progress).and_then(|()| self.sweep(&plan, &mut pace, progress));
        self.db.settings.tell(&Event::BackfillEnded);
        let swept = outcome?;
        self.db.engine.end_script()?;
        let swept = (swept > 0).then(|| format!(", and swept up {} written meanwhile", count(swept, "row")));
        let note = format!("went through {} of {}", count(progress.rows, "row"), backfill.table);
        Ok((progress.rows > 0).then(|| note + &swept.unwrap_or_default()))
    }

    /// Plans a backfill against the table as it is, and starts its script.
    fn prepare(&mut self, migration: &Migration, backfill: &Backfill, turn: usize) -> Result<Plan> {
        let table = plan::table(self.db.live, &backfill.table, &self.db.settings.naming(self.db.dialect()))?;
        let plan = Plan::new(self.db.engine, table, backfill, migration, turn)?;
        self.db.engine.start_script(&[])?;
        plan.pagination.setup().map_or(Ok(()), |sql| self.send(sql))?;
        // This finds a mistake in the SQL even where the table is empty.
        self.send(&plan.update(vec!["1 = 0".to_owned()]))?;
        Ok(plan)
    }

    /// Gives the table the column for the mark, if the backfill wants one and it has none.
    pub fn add_mark(&mut self, backfill: &Backfill) -> Result<()> {
        let table = plan::table(self.db.live, &backfill.table, &self.db.settings.naming(self.db.dialect()))?;
        if backfill.mark && table.column_like(Backfill::MARK).is_none() {
            let sql = [format!(
                "ALTER TABLE {} ADD COLUMN {} VARCHAR(255)",
                self.db.engine.qualify(&table.key),
                Backfill::MARK
            )];
            self.retry.run(self.db.settings, || self.db.engine.apply(&sql))?;
            self.db.reinspect(&sql::split(&sql[0], self.db.dialect())?)?;
        }
        Ok(())
    }

    /// Goes through the rows up to the last that there was at the start, so that it ends whatever is inserted.
    fn pass(&mut self, plan: &Plan, pace: &mut Pace, progress: &mut Progress) -> Result<()> {
        if progress.end.is_empty() {
            progress.end = self.keys(plan.pagination, &plan.last_key())?.pop().unwrap_or_default();
            progress.sweeping = progress.end.is_empty();
        }
        let total = progress.rows
            + self.count(&plan.count(&if progress.key.is_empty() {
                Vec::new()
            } else {
                plan.between(&progress.key, &[])
            }))?;
        while !progress.sweeping {
            self.db.settings.tell(&Event::Backfill { table: progress.table.clone(), done: progress.rows, total });
            let (started, mut next) = (Instant::now(), Progress { has_written: true, ..progress.clone() });
            let rest = plan.between(&progress.key, &progress.end);
            match self.keys(plan.pagination, &plan.keys(&rest, &format!("LIMIT 1 OFFSET {}", pace.size - 1)))?.pop() {
                Some(key) if key == progress.key => return Err(stuck(&key)),
                Some(key) => (next.key, next.rows) = (key, next.rows + pace.size),
                None => (next.key, next.rows) = (next.end.clone(), next.rows + self.count(&plan.count(&rest))?),
            }
            next.sweeping = next.key == next.end;
            self.batch(plan.pagination, &plan.update(plan.between(&progress.key, &next.key)), &next)?;
            *progress = next;
            if !progress.sweeping {
                pace.rest(started.elapsed());
            }
        }
        Ok(())
    }

    /// Changes the rows that lack the mark, until a round finds none. Returns how many it found.
    fn sweep(&mut self, plan: &Plan, pace: &mut Pace, progress: &mut Progress) -> Result<u64> {
        let (mut swept, mut before) = (0, u64::MAX);
        for _ in (0..MOST_SWEEPS).filter(|_| plan.is_marked) {
            let found = self.sweep_once(plan, pace, progress)?;
            swept += found;
            if found == 0 || found >= std::mem::replace(&mut before, found) {
                break;
            }
        }
        Ok(swept)
    }

    fn sweep_once(&mut self, plan: &Plan, pace: &mut Pace, progress: &mut Progress) -> Result<u64> {
        let Some(end) = self.keys(plan.pagination, &plan.last_key())?.pop() else { return Ok(0) };
        let (mut from, mut found) = (Vec::new(), 0);
        loop {
            let limit = format!("LIMIT {}", pace.size.min(LARGEST_SWEEP_BATCH));
            let keys = self.keys(plan.pagination, &plan.keys(&plan.pending(plan.between(&from, &end)), &limit))?;
            let Some(last) = keys.last() else { return Ok(found) };
            if *last == from {
                return Err(stuck(last));
            }
            let started = Instant::now();
            progress.has_written = true;
            self.batch(plan.pagination, &plan.update(vec![plan.pagination.among(&plan.key, &keys)]), progress)?;
            from.clone_from(last);
            found += keys.len() as u64;
            pace.rest(started.elapsed());
        }
    }

    /// Commits an update together with the progress that it makes.
    fn batch(&mut self, pagination: &dyn KeysetPagination, update: &str, progress: &Progress) -> Result<()> {
        let note = Journal::progress_sql(self.db.engine, Some(progress))?;
        LockRetry::new(RETRY_FOR).run(self.db.settings, || {
            let outcome = [pagination.begin(), update].into_iter().try_for_each(|sql| self.send(sql)).and_then(|()| {
                // Where there is one session, a role from `session_sql` may have no rights to the ledger.
                if self.db.engine.capabilities().transactional_ddl {
                    self.db.engine.query(&note, &[]).map(drop)
                } else {
                    self.send(&note)
                }
            });
            // If the rollback fails too, so does whatever comes next.
            outcome.and_then(|()| self.send("COMMIT")).inspect_err(|_| drop(self.db.engine.rollback()))
        })
    }

    /// Runs SQL in the session that a script has.
    fn send(&mut self, sql: &str) -> Result<()> {
        sql::split(sql, self.db.dialect())?.iter().try_for_each(|statement| self.teller.run(&mut self.db, statement))
    }

    /// The rows of a query for keys, as SQL.
    fn keys(&mut self, pagination: &dyn KeysetPagination, sql: &str) -> Result<Vec<Vec<String>>> {
        let rows = LockRetry::new(RETRY_FOR).run(self.db.settings, || self.db.engine.query(sql, &[]))?;
        Ok(rows.iter().map(|row| row.iter().map(|value| pagination.literal(value)).collect()).collect())
    }

    fn count(&mut self, sql: &str) -> Result<u64> {
        let rows = LockRetry::new(RETRY_FOR).run(self.db.settings, || self.db.engine.query(sql, &[]))?;
        Ok(rows.concat().first().and_then(|count| count.as_int()).map_or(0, i64::unsigned_abs))
    }
}

fn stuck(key: &[String]) -> Error {
    Error::new(
        ErrorKind::Data,
        format!("it cannot get past the key ({}), which does not compare equal to itself", key.join(", ")),
    )
}
