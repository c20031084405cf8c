//! The connection that an upgrader gets. Its statements are not known in advance, so where no
//! transaction covers them, what each one puts at risk is copied just before it runs.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::Upgrader;
use crate::engine::{Row, Value};
use crate::ledger::{Ledger, Writes};
use crate::sql::{self, Dialect, Hint, Statement};
use crate::sync::risk;
use crate::sync::run::Run;
use crate::sync::script::Program;
use crate::{Error, ErrorKind, Result};

/// The open connection of an [`Upgrader`]. instep begins and ends its transaction.
pub struct Connection<'a>(&'a mut dyn Channel);

impl Connection<'_> {
    /// Runs one statement, or several with semicolons between them.
    pub fn execute(&mut self, sql: &str) -> Result<()> {
        let statements = sql::split(sql, self.dialect())?;
        statements.iter().try_for_each(|statement| self.0.send(statement, None).map(drop))
    }

    /// Runs one statement with a value for each `?`, and returns its rows, if it has any.
    pub fn query(&mut self, sql: &str, values: &[Value]) -> Result<Vec<Row>> {
        match sql::split(sql, self.dialect())?.as_slice() {
            [statement] => self.0.send(statement, Some(values)),
            _ => Err(Error::input("`query` takes exactly one statement").detail(sql)),
        }
    }

    /// The SQL that the database speaks.
    pub fn dialect(&self) -> Dialect {
        self.0.dialect()
    }
}

/// Keeps the run's own lifetime out of the public type.
trait Channel {
    fn dialect(&self) -> Dialect;
    fn send(&mut self, statement: &Statement, values: Option<&[Value]>) -> Result<Vec<Row>>;
}

struct Session<'a, 'r> {
    run: &'a mut Run<'r>,
    /// The statements so far, without those that only write more rows in the same way.
    program: Program,
    /// The first statement that failed. On PostgreSQL it ends the transaction, so it counts on every engine.
    failure: Option<Error>,
}

impl Channel for Session<'_, '_> {
    fn dialect(&self) -> Dialect {
        self.run.dialect()
    }

    fn send(&mut self, statement: &Statement, values: Option<&[Value]>) -> Result<Vec<Row>> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        self.try_send(statement, values).map_err(|error| self.failure.insert(error.detail(&statement.sql)).clone())
    }
}

impl Session<'_, '_> {
    fn try_send(&mut self, statement: &Statement, values: Option<&[Value]>) -> Result<Vec<Row>> {
        if statement.control.is_some() {
            return Err(Error::input("an upgrader cannot begin or end a transaction, since instep does that"));
        }
        let writes_rows =
            |hint: &Hint| matches!(hint, Hint::Insert(_) | Hint::Update(_) | Hint::Delete(_) | Hint::Code);
        let is_news = !statement.hints.iter().all(writes_rows)
            || !self.program.statements.iter().any(|earlier| earlier.hints == statement.hints);
        if is_news && !statement.hints.is_empty() {
            self.program.statements.push(statement.clone());
            self.protect(statement)?;
        }
        let engine = &mut *self.run.engine;
        let rows = match values {
            Some(values) => engine.query(&statement.sql, values),
            None => engine.run(statement).map(|()| Vec::new()),
        };
        let rows = rows.map_err(|error| match error.kind() {
            ErrorKind::NeedsAutocommit => error
                .with_kind(ErrorKind::Sql)
                .hint("upgraders run in a transaction; a migration file can hold a statement that must not"),
            _ => error,
        })?;
        if is_news {
            self.run.step.ran.extend(statement.hints.iter().cloned());
        }
        Ok(rows)
    }

    /// Puts in the journal all that is needed to take `statement` back.
    fn protect(&mut self, statement: &Statement) -> Result<()> {
        let run = &mut *self.run;
        if !run.step.exposed {
            return Ok(());
        }
        let mut risk = risk::assess(&self.program.statements, &run.step.before, run.dialect());
        // After a rename, a later statement's copy could no longer be read by the old names.
        for hint in &statement.hints {
            if let Hint::Rename { from: table, .. } | Hint::RenameColumn { table, .. } = hint {
                for object in run.step.before.matching(table) {
                    risk.entry(object.key.clone()).or_insert(Writes::NONE);
                }
            }
        }
        run.take_copies(&risk)?;
        run.arm(&self.program, [])?;
        let number = self.program.statements.len() - 1;
        let place = statement.sql.split_whitespace().take(12).collect::<Vec<_>>().join(" ");
        Ledger::report_reached(run.engine, number, &place)?;
        run.step.reached = Some((number, place));
        Ok(())
    }
}

impl Run<'_> {
    /// Calls an upgrader as one script, and reads the schema again.
    pub(super) fn call(&mut self, upgrader: &Upgrader) -> Result<()> {
        let anything =
            Statement { sql: String::new(), line: 1, copy_data: None, control: None, hints: vec![Hint::Unknown] };
        self.engine.start_script(&[anything])?;
        self.step.in_script = true;
        let mut session = Session { run: self, program: Program::default(), failure: None };
        // After a panic only the back-out uses the run, and that reads the database afresh.
        let outcome = catch_unwind(AssertUnwindSafe(|| (upgrader.function)(&mut Connection(&mut session))));
        outcome.unwrap_or_else(|panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
            Err(Error::input(format!("it panicked: {}", text.unwrap_or("no message"))))
        })?;
        session.failure.map_or(Ok(()), Err)?;
        self.engine.check_script()?;
        self.leave_script()?;
        self.live = self.engine.inspect()?;
        Ok(())
    }
}
