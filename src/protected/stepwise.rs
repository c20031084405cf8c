//! Runs a step that no transaction covers, an instruction at a time, with a checkpoint in the ledger.
//!
//! A statement that can run in a transaction commits together with its checkpoint, so a kill leaves no doubt
//! about it. Before any other, the checkpoint says that it is in flight, and how the catalog can tell afterwards.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use super::guard::Watch;
use super::instruction::{self, Cursor, Instruction, Unit, has_effect};
use super::start::Start;
use super::step::{Kind, Step};
use super::{script, session, unfinished};
use crate::execute::typed::Editor;
use crate::execute::{Backfiller, LockRetry, ParsedMigration, RunContext, StepReport, notices};
use crate::ledger::{Answer, Checkpoint, InFlight, Journal, Outcome, Progress, StepJournal};
use crate::migration::{Backfill, Checksum, Typed};
use crate::plan::RunPolicy;
use crate::schema::{Catalog, Key};
use crate::sql::{self, Control, Hint, Statement, Token, TokenSlice};
use crate::words::count;
use crate::{Error, ErrorKind, Result};

/// How many of the statements that stay are listed.
const LISTED: usize = 10;

/// One step on its way.
pub(super) struct Stepwise<'s, 'a> {
    pub cx: &'s mut RunContext<'a>,
    step: Step<'s>,
    parsed: &'s ParsedMigration,
    list: Vec<Instruction<'s>>,
    watch: Option<Watch<'s>>,
    guards_data: bool,
    retry_for: Duration,
    before: Catalog,
    cursor: Cursor,
    journal: StepJournal,
    /// The journal is in the database.
    is_open: bool,
    /// The number of the statement at which an earlier run stopped.
    resumed_at: Option<usize>,
    /// The statement that has been sent, and whose outcome is not known yet.
    in_flight: Option<InFlight>,
    /// The stored checkpoint is the cursor's, with nothing in flight.
    is_saved: bool,
    /// The statements that have run since the schema was read.
    unread: Range<usize>,
    /// The names of the objects that those may have changed. `None` means any.
    stale: Option<BTreeSet<String>>,
    pub report: StepReport,
}

/// What a script allows instep to do in the middle of it.
#[derive(Clone, Copy)]
struct ScriptAccess {
    /// To write a checkpoint in the script's own transaction.
    can_note: bool,
    /// To lock tables, which would end the script's own locks.
    can_lock: bool,
}

impl<'s, 'a> Stepwise<'s, 'a> {
    /// `drifted` are the objects of `start.before` that differ from the ledger.
    pub fn new(
        cx: &'s mut RunContext<'a>,
        step: Step<'s>,
        start: Start,
        drifted: &BTreeSet<Key>,
        watch: Option<Watch<'s>>,
        policy: &RunPolicy,
    ) -> Self {
        let drift = drifted.iter().map(|key| (key.clone(), start.before.objects.get(key).cloned())).collect();
        let mut scope = step.parsed.scope(cx.dialect());
        if let (Kind::Undo(applied), Some(scope)) = (step.kind, &mut scope) {
            scope.extend(applied.effect.transitions.iter().map(|it| it.key.name.to_lowercase()));
        }
        let mut report = step.report();
        let list = instruction::of(&step).0;
        let resumed_at = start.journal.is_some().then_some(start.statements);
        if let Some(earlier) = start.journal {
            scope = scope.zip(earlier.scope).map(|(now, then)| &now | &then);
            let stored = cx.ledger.journal.checkpoint().ok().flatten().unwrap_or_default();
            watch.into_iter().for_each(|watch| watch.restore(stored.digests.clone()));
            let rows = cx.ledger.journal.progress().ok().flatten().map_or(0, |progress| progress.rows);
            report.notes.push(match list.get(start.cursor.done) {
                _ if rows > 0 => format!("resumed after {}", count(rows, "row")),
                Some(next) => format!("resumed at {}", next.place(step.parsed)),
                None => "resumed after its last statement".to_owned(),
            });
        }
        Self {
            journal: StepJournal { scope, resumable: true, ..StepJournal::new(step.name(), step.direction(), drift) },
            is_open: false,
            resumed_at,
            cx,
            step,
            parsed: step.parsed,
            list,
            watch,
            guards_data: policy.guards_data(),
            retry_for: policy.retry_for,
            before: start.before,
            cursor: start.cursor,
            in_flight: None,
            is_saved: false,
            unread: start.statements..start.statements,
            stale: Some(BTreeSet::new()),
            report,
        }
    }

    /// Runs the instructions that have not run, and reads the schema again.
    pub fn run(&mut self) -> Result<()> {
        for range in instruction::scripts(&self.list) {
            match self.list[range.start] {
                _ if range.end <= self.cursor.done => {}
                Instruction::Sql(first) => {
                    self.run_script(first..first + range.len(), first + self.cursor.done - range.start)?
                }
                Instruction::Typed(group) => self.run_typed(group)?,
                Instruction::Backfill { backfill, operation, .. } => self.run_backfill(backfill, operation)?,
            }
        }
        self.cx.mover().reread_constants()
    }

    /// Does work of instep's own that a later run can repeat from any point, such as derived DDL.
    pub fn run_repeatable(&mut self, mut work: impl FnMut(&mut RunContext) -> Result<()>) -> Result<()> {
        let had_changes = std::mem::replace(&mut self.cursor.has_changes, true);
        self.save()?;
        let before = self.cx.live.clone();
        let is_covered = self.cx.has_transactional_ddl();
        let outcome = LockRetry::new(self.retry_for).run(self.cx.settings, || {
            let done = self.cx.atomically(&mut work);
            if done.is_err() && is_covered && self.cx.abort().is_ok() {
                self.cx.live = before.clone();
            }
            done
        });
        if outcome.is_err() && self.cx.engine.inspect().is_ok_and(|now| now.changed_keys(&before.bare()).is_empty()) {
            self.cursor.has_changes = had_changes;
        }
        outcome
    }

    /// Passes over the instructions that have not run.
    pub fn skip_rest(&mut self) -> Result<()> {
        self.cx.abort()?;
        self.refresh()?;
        let has_changes = self.cursor.has_changes;
        self.cursor = self.after(self.list.len() - self.cursor.done);
        self.cursor.has_changes = has_changes;
        Ok(())
    }

    /// Commits the ledger's edits, which end the step.
    pub fn finish(&mut self) -> Result<()> {
        self.cx.ledger.journal.close();
        LockRetry::new(self.retry_for).run(self.cx.settings, || self.cx.save_ledger())
    }

    /// Ends the step after `error`, and records how far it came, in its row `log` too. Returns what stays of it, if anything does.
    pub fn stop(self, log: i64, error: &Error) -> Option<String> {
        if error.kind() == ErrorKind::Connection || self.cx.abort().is_err() {
            // Only the stored checkpoint knows whether the last commit arrived, as after a kill.
            let name = self.step.name();
            return (self.is_open || self.cursor.has_changes)
                .then(|| format!("{name} was cut short, and the ledger knows how far it came."));
        }
        let stays = self.cursor.has_changes || self.in_flight.is_some();
        self.cx.ledger.log.end(log, if stays { Outcome::Interrupted } else { Outcome::Failed });
        let checkpoint = self.checkpoint(&self.cursor);
        self.cx
            .ledger
            .journal
            .open(&self.journal)
            .and_then(|()| self.cx.ledger.journal.set_checkpoint(&checkpoint))
            .ok()?;
        if !stays {
            self.cx.ledger.journal.close();
        }
        // If this fails too, the stored checkpoint holds.
        let _ = LockRetry::new(self.retry_for).run(self.cx.settings, || self.cx.save_ledger());
        stays.then(|| self.describe())
    }

    fn describe(&self) -> String {
        let changes =
            |it: &&Instruction| !matches!(it, Instruction::Sql(at) if !has_effect(&self.parsed.statements[*at]));
        let stayed: Vec<&Instruction> = self.list[..self.cursor.done].iter().filter(changes).collect();
        let name = self.step.name();
        let mut lines = vec![match stayed.len() {
            0 => format!("{name} is unfinished."),
            _ => format!("{name} is unfinished. No transaction covers it, so this much of it stays:"),
        }];
        lines.extend(stayed.iter().take(LISTED).map(|it| format!("  {}", it.place(self.parsed))));
        lines.extend(
            (stayed.len() > LISTED)
                .then(|| format!("  and {}", count((stayed.len() - LISTED) as u64, "more statement"))),
        );
        match self.list.get(self.cursor.done) {
            Some(Instruction::Backfill { .. }) if self.cx.ledger.journal.has_progress() => {
                lines.push("Its backfill is interrupted, and the batches that it has done stay.".to_owned());
            }
            Some(_) if self.in_flight.is_some() => {
                lines.push("The statement that failed may have taken effect, in whole or in part.".to_owned());
            }
            _ => {}
        }
        lines.join("\n")
    }

    fn after(&self, count: usize) -> Cursor {
        self.cursor.after(count, &self.list, self.parsed, self.cx.dialect())
    }

    fn checkpoint(&self, cursor: &Cursor) -> Checkpoint {
        let changed =
            if self.parsed.typed.is_empty() { Vec::new() } else { self.cx.live.changed_objects(&self.before) };
        Checkpoint {
            at: cursor.position(&self.list, self.parsed),
            in_flight: self.in_flight.clone(),
            metadata: changed.into_iter().filter_map(|(key, now)| Some((key, now?.metadata.clone()))).collect(),
            upgrader: None,
            digests: self.watch.map(|watch| watch.digests()).unwrap_or_default(),
        }
    }

    /// Stores the checkpoint, and the first time the journal too. No transaction may be open.
    fn save(&mut self) -> Result<()> {
        let checkpoint = self.checkpoint(&self.cursor);
        LockRetry::new(self.retry_for).run(self.cx.settings, || match self.is_open {
            false => {
                self.cx.ledger.journal.open(&self.journal)?;
                self.cx.ledger.journal.set_checkpoint(&checkpoint)?;
                self.cx.save_ledger()
            }
            true => self.cx.engine.query(&Journal::checkpoint_sql(self.cx.engine, &checkpoint)?, &[]).map(drop),
        })?;
        (self.is_open, self.is_saved) = (true, self.in_flight.is_none());
        Ok(())
    }

    /// Reads what the statements since the last reading have done to the schema.
    fn refresh(&mut self) -> Result<()> {
        if !self.unread.is_empty() {
            self.cx.mover().reinspect(&self.parsed.statements[self.unread.clone()])?;
        }
        (self.unread.start, self.stale) = (self.unread.end, Some(BTreeSet::new()));
        Ok(())
    }

    /// Notes that the statements `numbers` have been sent, so that the schema may have changed.
    fn note_sent(&mut self, numbers: Range<usize>) {
        let statements = &self.parsed.statements[numbers.clone()];
        let is_local = |hint: &Hint| {
            use Hint::{Alter, Copy, Create, Delete, Insert, Session, Update};
            matches!(
                hint,
                Create(..) | Alter(sql::Subject::Table, _) | Insert(_) | Update(_) | Delete(_) | Copy { .. } | Session
            )
        };
        self.unread = if self.unread.is_empty() { numbers.start } else { self.unread.start }..numbers.end;
        self.stale = self.stale.take().filter(|_| statements.iter().flat_map(|it| &it.hints).all(is_local));
        self.stale.iter_mut().for_each(|stale| stale.extend(unfinished::names(statements)));
    }

    /// Runs the statements of the script `numbers` from `next` on.
    fn run_script(&mut self, numbers: Range<usize>, mut next: usize) -> Result<()> {
        let (parsed, dialect) = (self.parsed, self.cx.dialect());
        let script = &parsed.statements[numbers.clone()];
        let transactional_ddl = self.cx.has_transactional_ddl();
        let access = self.access(script);
        self.cx.engine.start_script(script)?;
        let ran = &parsed.statements[numbers.start..next];
        session::settings(ran, dialect).try_for_each(|setting| self.cx.engine.run(setting))?;
        let mut is_manual = session::is_manual(ran, dialect).unwrap_or(false);
        while next < numbers.end {
            let unit = Unit::first_of(&parsed.statements[next..numbers.end], is_manual, transactional_ddl);
            let end = next + unit.len();
            self.run_unit(next..end, unit, access)?;
            is_manual = session::is_manual(&parsed.statements[next..end], dialect).unwrap_or(is_manual);
            next = end;
        }
        script::check(self.cx, parsed, numbers.end - 1, &mut self.report)?;
        self.cx.engine.end_script()?;
        self.refresh()
    }

    fn access(&self, script: &[Statement]) -> ScriptAccess {
        let (dialect, has_one_session) = (self.cx.dialect(), self.cx.has_transactional_ddl());
        let of_session = script.iter().filter(|it| it.hints.contains(&Hint::Session) || it.hints.is_empty());
        let words: Vec<Vec<Token>> = of_session.map(|statement| statement.tokens(dialect)).collect();
        let locks = !has_one_session && words.iter().any(|words| words.starts("LOCK"));
        let moves = words.iter().any(|words| words.starts("USE") || words.starts("SET ROLE"))
            || self.cx.settings.engine_options().session_sql.is_some_and(|sql| sql.to_lowercase().contains("role"));
        // The checkpoint's own `UPDATE` would change the answer.
        let counts_rows = words.iter().any(|words| words.has("ROW_COUNT|FOUND_ROWS"));
        ScriptAccess {
            can_note: has_one_session || !(locks || moves || counts_rows),
            can_lock: !has_one_session && !locks,
        }
    }

    /// Runs statements that commit together, again and again while a lock timeout leaves nothing of them.
    fn run_unit(&mut self, numbers: Range<usize>, unit: Unit, access: ScriptAccess) -> Result<()> {
        let statements = &self.parsed.statements[numbers.clone()];
        let changing = || statements.iter().filter(|statement| has_effect(statement));
        let (names, transactional_ddl) = (unfinished::names(statements), self.cx.has_transactional_ddl());
        // Whether a write can be rolled back depends on the engine of its table.
        let is_stale =
            |stale: &BTreeSet<String>| if names.is_empty() { !stale.is_empty() } else { !stale.is_disjoint(&names) };
        let has_part =
            statements.iter().flat_map(|it| &it.hints).any(|it| matches!(it, Hint::Drop(sql::Subject::Part, _)));
        let is_watched = |it: Watch| numbers.clone().any(|at| it.needs_schema(at) || it.needs_schema_after(at));
        if changing().next().is_some() && (has_part || transactional_ddl || self.stale.as_ref().is_none_or(is_stale))
            || self.watch.is_some_and(is_watched)
        {
            self.refresh()?;
        }
        let rolls_back = changing().all(|statement| self.cx.engine.rolls_back(statement, &self.cx.live));
        let mut is_covered = rolls_back && access.can_note && changing().next().is_some();
        let (next, mut retry) = (self.after(numbers.len()), LockRetry::new(self.retry_for));
        let digests = self.watch.map(|watch| (watch, watch.digests()));
        loop {
            let outcome = match is_covered {
                true => self.run_covered(numbers.clone(), unit, &next),
                false => self.run_bare(numbers.clone(), unit, &next, access),
            };
            let Err(error) = outcome else { break };
            digests.iter().for_each(|(watch, digests)| watch.restore(digests.clone()));
            if error.kind() == ErrorKind::Connection || self.cx.engine.rollback().is_err() {
                return Err(error);
            }
            if error.kind() == ErrorKind::NeedsAutocommit && is_covered && unit == Unit::Plain(1) {
                is_covered = false;
                continue;
            }
            let error =
                if error.kind() == ErrorKind::NeedsAutocommit { error.with_kind(ErrorKind::Sql) } else { error };
            let (error, is_clean) =
                self.clear_up(error, numbers.clone(), rolls_back && (!transactional_ddl || is_covered), &next);
            if !is_clean || !retry.should_retry(&error, self.cx.settings) {
                return Err(error);
            }
        }
        self.note_sent(numbers);
        self.advance(next)
    }

    /// Moves past instructions that have run.
    fn advance(&mut self, next: Cursor) -> Result<()> {
        self.cursor = next;
        match self.in_flight.take() {
            // Until it is stored, a kill would leave a doubt.
            Some(sent) if [sent.if_changed, sent.if_unchanged].contains(&Answer::Unknown) => self.save(),
            _ => Ok(()),
        }
    }

    /// Runs a unit in one transaction with its checkpoint.
    fn run_covered(&mut self, numbers: Range<usize>, unit: Unit, next: &Cursor) -> Result<()> {
        if !self.is_saved {
            self.save()?;
        }
        let statements = &self.parsed.statements[numbers.clone()];
        let ending = statements
            .last()
            .and_then(|it| it.control)
            .filter(|it| matches!(unit, Unit::Own(_)) && *it != Control::Begin);
        let body = numbers.start..numbers.end - usize::from(ending.is_some());
        if statements[0].control != Some(Control::Begin) {
            self.send(self.cx.engine.capabilities().begin)?;
        }
        self.send_all(body.clone(), true)?;
        if ending != Some(Control::Rollback) {
            let note = Journal::checkpoint_sql(self.cx.engine, &self.checkpoint(next))?;
            // Where there is one session, the script's role may have no rights to the ledger.
            if self.cx.has_transactional_ddl() {
                self.cx.engine.query(&note, &[]).map(drop)
            } else {
                self.send(&note)
            }?;
        }
        match ending {
            Some(_) => self.send_all(body.end..numbers.end, false),
            None => self.send("COMMIT").map_err(|error| self.parsed.locate(error, numbers.end - 1, self.cx.dialect())),
        }?;
        self.is_saved = ending != Some(Control::Rollback);
        Ok(())
    }

    /// Runs a unit as the engine's own client would, after noting that it is in flight.
    fn run_bare(&mut self, numbers: Range<usize>, unit: Unit, next: &Cursor, access: ScriptAccess) -> Result<()> {
        let statements = &self.parsed.statements[numbers.clone()];
        // The guard's refusal must not leave the statement in doubt.
        let has_looked = self.look(numbers.start, 0)?;
        let words = statements[0].tokens(self.cx.dialect());
        let is_concurrent = words.has("CONCURRENTLY");
        if statements.iter().any(has_effect) || is_concurrent {
            let [if_changed, if_unchanged] = match statements.iter().any(has_effect) {
                true => unfinished::answers(statements, self.cx.dialect()),
                false => [Answer::RunAgain; 2],
            };
            let mut in_flight = self.in_flight_to(next, statements, [if_changed, if_unchanged]);
            if is_concurrent {
                in_flight.if_debris = if words.starts("DROP|ALTER") { Answer::TookEffect } else { Answer::RunAgain };
                in_flight.older_debris = self.cx.engine.debris()?.into_iter().map(|debris| debris.what).collect();
            }
            self.in_flight = Some(in_flight);
            self.save().inspect_err(|_| self.in_flight = None)?;
        } else if statements[0].hints.is_empty() && statements[0].control.is_none() && !self.is_saved {
            // A query may take long, and `status` shows where the run is.
            self.save()?;
        }
        self.is_saved = false;
        match self.watch.filter(|_| has_looked && access.can_lock) {
            Some(watch) => self.run_locked(watch, numbers.start)?,
            None => self.run_statement(numbers.start)?,
        }
        self.look_back(numbers.start, 0)?;
        self.send_all(numbers.start + 1..numbers.end, false)?;
        let is_open = !matches!(statements[statements.len() - 1].control, Some(Control::Commit | Control::Rollback));
        if matches!(unit, Unit::Own(_)) && is_open { self.send("COMMIT") } else { Ok(()) }
    }

    fn in_flight_to(
        &self,
        next: &Cursor,
        statements: &[Statement],
        [if_changed, if_unchanged]: [Answer; 2],
    ) -> InFlight {
        let names: Vec<String> = unfinished::names(statements).into_iter().collect();
        InFlight {
            after: next.position(&self.list, self.parsed),
            definitions: unfinished::definitions(&self.cx.live, &names),
            names,
            if_changed,
            if_unchanged,
            ..InFlight::default()
        }
    }

    /// Clears the debris of statements that failed. Also returns whether nothing is left of them.
    fn clear_up(&mut self, mut error: Error, numbers: Range<usize>, rolls_back: bool, next: &Cursor) -> (Error, bool) {
        let Some(in_flight) = self.in_flight.clone() else { return (error, true) };
        let statements = &self.parsed.statements[numbers.clone()];
        self.note_sent(numbers.clone());
        let debris = match self.refresh().and_then(|()| unfinished::clear_debris(self.cx, &in_flight)) {
            Ok(debris) => debris,
            Err(second) => {
                return (error.detail(format!("The next run clears up after it: {}", second.message())), false);
            }
        };
        (self.in_flight, self.unread) = (None, numbers.start..numbers.start);
        if !debris.is_empty() {
            error = error.detail(format!("What it left was cleared: {}.", debris.join(", ")));
            if in_flight.if_debris == Answer::TookEffect {
                self.cursor = next.clone();
                return (error, false);
            }
        }
        // One statement is all or nothing, unless it is code or writes to a table without transactions.
        let executes_one = statements[0].sql.get(..7).is_some_and(|verb| verb.eq_ignore_ascii_case("EXECUTE"));
        let is_whole = rolls_back || executes_one || in_flight.if_changed != Answer::Unknown;
        if is_whole && unfinished::definitions(&self.cx.live, &in_flight.names) == in_flight.definitions {
            return (error, true);
        }
        self.cursor.has_changes = true;
        if let gone @ [_, ..] = &self.gone(numbers.start)[..] {
            return (error.detail(format!("It has dropped {}. The next run drops the rest.", gone.join(", "))), false);
        }
        let doubt = "Part of that statement's work may have stayed. The next run starts it from its beginning.";
        (error.detail(doubt), false)
    }

    /// `is_covered` says that one transaction has them all, and is still open after them.
    fn send_all(&mut self, numbers: Range<usize>, is_covered: bool) -> Result<()> {
        let covered = if is_covered { numbers.end } else { 0 };
        for number in numbers {
            self.look(number, covered)?;
            self.run_statement(number)?;
            self.look_back(number, covered)?;
        }
        Ok(())
    }

    /// Runs a drop that commits by itself, with a last look under a lock that keeps the application from writing in between.
    fn run_locked(&mut self, watch: Watch, number: usize) -> Result<()> {
        let looked = watch.lock_tables(self.cx, number).and_then(|is_locked| Ok(is_locked && self.look(number, 0)?));
        let outcome = looked.inspect_err(|_| self.in_flight = None).and_then(|_| self.run_statement(number));
        outcome.and(self.cx.engine.query_in_script("UNLOCK TABLES").map(drop))
    }

    /// What is left to run of a `DROP` of several objects, which failed in an earlier run after some had gone.
    fn rest_of_drop(&self, number: usize) -> Option<Statement> {
        let statement = &self.parsed.statements[number];
        if self.resumed_at != Some(number) || statement.hints.len() < 2 || self.gone(number).is_empty() {
            return None;
        }
        let words = statement.tokens(self.cx.dialect());
        let (head, names) = statement.sql.split_at(words.get(2).filter(|it| !it.is_word("IF"))?.offset);
        Some(Statement { sql: format!("{head} IF EXISTS {names}"), ..statement.clone() })
    }

    /// The objects that the statement `number` drops, and that have gone since the step began.
    fn gone(&self, number: usize) -> Vec<&str> {
        let statement = &self.parsed.statements[number];
        let has = |catalog: &Catalog, name| catalog.matching(name).next().is_some();
        let names = statement.hints.iter().filter_map(|hint| match hint {
            Hint::Drop(_, name) if has(&self.before, name) && !has(&self.cx.live, name) => Some(name.name.as_str()),
            _ => None,
        });
        names.filter(|_| statement.starts_with("DROP")).collect()
    }

    fn run_statement(&mut self, number: usize) -> Result<()> {
        let rest = self.rest_of_drop(number);
        let outcome = self.cx.engine.run(rest.as_ref().unwrap_or(&self.parsed.statements[number]));
        let (file, line) = (self.parsed.file(number), self.parsed.statements[number].line);
        notices::pass_on(self.cx.engine, self.cx.settings, &mut self.report, file, line);
        outcome.map_err(|error| self.parsed.locate(error, number, self.cx.dialect()))
    }

    /// Lets the guard judge the statement `number`. The open transaction covers the statements before `covered`.
    fn look(&mut self, number: usize, covered: usize) -> Result<bool> {
        let Some(watch) = self.watch.map(|it| it.covering(covered)) else { return Ok(false) };
        let looked = self.with_schema(watch.needs_schema(number).then_some(number), |cx| watch.before(cx, number));
        looked.map_err(|error| error.detail(script::stopped_at(self.parsed, number)))
    }

    /// Lets the guard see what the statement `number` has done.
    fn look_back(&mut self, number: usize, covered: usize) -> Result<()> {
        let Some(watch) = self.watch.map(|it| it.covering(covered)) else { return Ok(()) };
        let rolls_back = number < covered && self.cx.has_transactional_ddl();
        let judges = rolls_back && watch.judges_effect(number);
        if !rolls_back && watch.swap(number).is_some() {
            self.with_schema(Some(number + 1), |cx| watch.warn_of_missed_write(cx, number))?;
        }
        self.with_schema((judges || watch.needs_schema_after(number)).then_some(number + 1), |cx| {
            if rolls_back {
                watch.refuse_shared_effect(cx, number)?;
            }
            if judges {
                watch.refuse_effect(cx, number)?;
            }
            watch.after(cx, number)
        })
    }

    /// Does `work` with the schema as it is just before the statement `end`, if one is given. The unit at hand may yet
    /// be rolled back, so what it did is forgotten again.
    fn with_schema<T>(&mut self, end: Option<usize>, work: impl FnOnce(&mut RunContext) -> Result<T>) -> Result<T> {
        let first = self.list[self.cursor.done].numbers().start;
        let ran = &self.parsed.statements[first..end.unwrap_or(first)];
        // Where DDL would end a transaction, the schema cannot be read inside one, and has not changed.
        if ran.is_empty() || !self.cx.has_transactional_ddl() && unfinished::names(ran).is_empty() {
            return work(self.cx);
        }
        let committed = self.cx.live.clone();
        let outcome = self.cx.mover().reinspect(ran).and_then(|()| work(self.cx));
        self.cx.live = committed;
        outcome
    }

    /// Runs SQL of instep's own in the script's session.
    fn send(&mut self, sql: &str) -> Result<()> {
        sql::split(sql, self.cx.dialect())?.iter().try_for_each(|statement| self.cx.engine.run(statement))
    }

    fn run_typed(&mut self, group: &'s [(Range<usize>, Typed)]) -> Result<()> {
        let (numbers, next) = (self.list[self.cursor.done].numbers(), self.after(1));
        let (gist, before) = (&self.parsed.statements[numbers.clone()], self.cx.live.clone());
        let is_covered = self.cx.has_transactional_ddl();
        let mut retry = LockRetry::new(self.retry_for);
        loop {
            if is_covered {
                self.save()?;
                self.cx.engine.begin()?;
            }
            let looked = self.watch.iter().try_for_each(|watch| watch.before_all(self.cx, numbers.clone()));
            let outcome = looked.and_then(|()| {
                if !is_covered {
                    // An operation may be several statements. One that writes rows gives the same result twice.
                    let if_changed =
                        if unfinished::names(gist).is_empty() { Answer::RunAgain } else { Answer::Unknown };
                    self.in_flight = Some(self.in_flight_to(&next, gist, [if_changed, Answer::RunAgain]));
                    self.save()?;
                }
                Editor::new(self.cx.mover(), None, self.guards_data).run_all(group)?;
                self.watch.iter().try_for_each(|watch| watch.after_all(self.cx, numbers.clone()))?;
                if !is_covered {
                    return Ok(());
                }
                self.cx.engine.query(&Journal::checkpoint_sql(self.cx.engine, &self.checkpoint(&next))?, &[])?;
                self.cx.engine.commit()
            });
            let Err(error) = outcome else { return self.advance(next) };
            if self.cx.abort().is_err() {
                return Err(error);
            }
            if !is_covered && !self.cx.engine.inspect().is_ok_and(|now| now.changed_keys(&before.bare()).is_empty()) {
                return Err(error);
            }
            (self.cx.live, self.in_flight) = (before.clone(), None);
            if !retry.should_retry(&error, self.cx.settings) {
                return Err(error);
            }
        }
    }

    /// `operation` is the place of the backfill among the migration's operations.
    fn run_backfill(&mut self, backfill: &Backfill, operation: usize) -> Result<()> {
        let (migration, before) = (self.step.migration, self.cx.live.clone());
        let mut progress = Progress {
            done: operation,
            done_checksum: Checksum::of_first(&migration.up, operation).to_string(),
            checksum: migration.checksum.to_string(),
            ..self.cx.ledger.journal.progress()?.filter(|earlier| earlier.table == backfill.table).unwrap_or_default()
        };
        let number = self.list[self.cursor.done].numbers().start;
        if !progress.has_written || progress.table.is_empty() {
            self.look(number, 0)?;
        }
        self.save_with(Some(&progress))?;
        let outcome =
            Backfiller::new(self.cx.mover(), LockRetry::new(self.retry_for)).run(migration, backfill, &mut progress);
        match outcome {
            Ok(note) => {
                self.report.notes.extend(note);
                self.watch.iter().try_for_each(|watch| watch.after(self.cx, number))?;
                self.cursor = self.after(1);
                self.save_with(None)
            }
            Err(error) => {
                let stored = self.cx.abort().and_then(|()| self.cx.ledger.journal.reread_progress(self.cx.engine));
                let has_written = stored.map_or(true, |stored| stored.is_some_and(|it| it.has_written));
                self.cursor.has_changes |= has_written || !before.changed_keys(&self.cx.live).is_empty();
                if !has_written {
                    self.cx.ledger.journal.set_progress(None)?;
                }
                Err(error)
            }
        }
    }

    /// Stores the checkpoint together with the progress of a backfill, or with its end.
    fn save_with(&mut self, progress: Option<&Progress>) -> Result<()> {
        self.cx.ledger.journal.set_progress(progress)?;
        self.cx.ledger.journal.open(&self.journal)?;
        self.cx.ledger.journal.set_checkpoint(&self.checkpoint(&self.cursor))?;
        LockRetry::new(self.retry_for).run(self.cx.settings, || self.cx.save_ledger())?;
        (self.is_open, self.is_saved) = (true, true);
        Ok(())
    }
}
