//! The connection that an upgrader gets.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::Upgrader;
use crate::engine::{Engine, Row, Value};
use crate::sql::{self, Dialect, Hint, Statement};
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

/// The run that an upgrader is called in. It hears of each statement that may change something,
/// apart from those that only write more rows in the same way as an earlier one.
pub trait Host {
    fn engine(&mut self) -> &mut dyn Engine;

    /// Comes before the statement.
    fn prepare(&mut self, statement: &Statement) -> Result<()>;

    /// Comes after it, unless it fails.
    fn succeeded(&mut self, statement: &Statement);
}

struct Session<'a> {
    host: &'a mut dyn Host,
    dialect: Dialect,
    /// The hints of the statements that the host has heard of.
    told: Vec<Vec<Hint>>,
    /// The first statement that failed. On PostgreSQL it ends the transaction, so it counts on every engine.
    failure: Option<Error>,
}

impl Channel for Session<'_> {
    fn dialect(&self) -> Dialect {
        self.dialect
    }

    fn send(&mut self, statement: &Statement, values: Option<&[Value]>) -> Result<Vec<Row>> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        self.try_send(statement, values).map_err(|error| self.failure.insert(error.detail(&statement.sql)).clone())
    }
}

impl Session<'_> {
    fn try_send(&mut self, statement: &Statement, values: Option<&[Value]>) -> Result<Vec<Row>> {
        if statement.control.is_some() {
            return Err(Error::input("an upgrader cannot begin or end a transaction, since instep does that"));
        }
        let writes_rows =
            |hint: &Hint| matches!(hint, Hint::Insert(_) | Hint::Update(_) | Hint::Delete(_) | Hint::Code);
        let is_news = !statement.hints.iter().all(writes_rows) || !self.told.contains(&statement.hints);
        if is_news && !statement.hints.is_empty() {
            self.told.push(statement.hints.clone());
            self.host.prepare(statement)?;
        }
        let engine = self.host.engine();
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
            self.host.succeeded(statement);
        }
        Ok(rows)
    }
}

/// Calls an upgrader as one script.
pub fn call(upgrader: &Upgrader, host: &mut dyn Host) -> Result<()> {
    let anything =
        Statement { sql: String::new(), line: 1, copy_data: None, control: None, hints: vec![Hint::Unknown] };
    host.engine().start_script(&[anything])?;
    let mut session = Session { dialect: host.engine().capabilities().dialect, host, told: Vec::new(), failure: None };
    // After a panic the run only rolls back, and reads the database afresh.
    let outcome = catch_unwind(AssertUnwindSafe(|| (upgrader.function)(&mut Connection(&mut session))));
    outcome.unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(Error::input(format!("it panicked: {}", text.unwrap_or("no message"))))
    })?;
    session.failure.map_or(Ok(()), Err)?;
    host.engine().check_script()?;
    host.engine().end_script()
}
