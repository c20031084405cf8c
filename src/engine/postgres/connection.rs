//! One connection, spoken to in text by the simple protocol, as psql does.

use std::collections::BTreeSet;

use futures_util::TryStreamExt;
use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeOwned};
use sqlx::postgres::{PgConnectOptions, PgConnection, PgDatabaseError, PgErrorPosition, PgRow, PgSeverity};
use sqlx::{AssertSqlSafe, Column, Connection as _, Row as _};

use super::blockers::BlockerWatch;
use crate::engine::runtime::{block_on, connection_error};
use crate::engine::trace::Timer;
use crate::engine::{Row, Value};
use crate::sql::{Dialect, starts_with};
use crate::{Error, ErrorKind, Result};

const LOCK_TIMEOUT: &str = "55P03";

/// A query for the statements that come back to the present role.
const ROLES: &str = "SELECT format('SET SESSION AUTHORIZATION %I; SELECT set_config(''role'', %L, false)', \
    session_user, current_setting('role'))";

pub(super) struct Connection {
    connection: Option<PgConnection>,
    /// SQL that puts the settings back, and has to run before anything else does.
    deferred: String,
    rollbacks: u64,
    pub in_transaction: bool,
    /// The names of the catalog queries that the session has prepared.
    pub prepared: BTreeSet<&'static str>,
    /// While a script runs as another role, the SQL that goes back to the one for instep's own statements.
    pub own_role: Option<String>,
    /// What is known of the session, until anything more is sent.
    pub state: Option<SessionState>,
    pub blocker_watch: BlockerWatch,
}

/// What a session did last, which tells whether it has to be reset before a script.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SessionState {
    AfterScript,
    AfterReset,
}

/// A row of text.
pub(super) struct Record(PgRow);

impl Connection {
    pub fn open(options: &PgConnectOptions, timeout: std::time::Duration) -> Result<Self, sqlx::Error> {
        let connection = crate::engine::runtime::connect_within(timeout, PgConnection::connect_with(options))?;
        Ok(Self::new(Some(connection), options))
    }

    fn new(connection: Option<PgConnection>, options: &PgConnectOptions) -> Self {
        Self {
            connection,
            deferred: String::new(),
            rollbacks: 0,
            in_transaction: false,
            prepared: BTreeSet::new(),
            own_role: None,
            state: None,
            blocker_watch: BlockerWatch::new(options),
        }
    }

    /// The server's version as a number, such as 150018.
    pub fn version(&self) -> u32 {
        self.connection.as_ref().and_then(PgConnection::server_version_num).unwrap_or(u32::MAX)
    }

    /// Puts off SQL until the next statement, in case the session is reset first. Empty text cancels that.
    pub fn defer(&mut self, sql: String) {
        self.deferred = sql;
    }

    /// How many times it has rolled back, be it to a savepoint.
    pub fn rollbacks(&self) -> u64 {
        self.rollbacks
    }

    fn send_deferred(&mut self) -> Result<()> {
        self.state = None;
        let deferred = std::mem::take(&mut self.deferred);
        if deferred.is_empty() { Ok(()) } else { self.execute(&deferred) }
    }

    /// Runs statements and discards their rows. Several form one transaction, unless one is open.
    pub fn execute(&mut self, sql: &str) -> Result<()> {
        self.stream(sql, &mut |_| Ok(()))
    }

    /// The rows of all the statements.
    pub fn rows(&mut self, sql: &str) -> Result<Vec<Record>> {
        Ok(self.results(sql)?.into_iter().flatten().collect())
    }

    /// The first value of the first row.
    pub fn value(&mut self, sql: &str) -> Result<Option<String>> {
        Ok(self.rows(sql)?.first().and_then(|row| row.at(0)).map(str::to_owned))
    }

    /// The rows of each statement.
    pub fn results(&mut self, sql: &str) -> Result<Vec<Vec<Record>>> {
        let (mut results, mut rows) = (Vec::new(), Vec::new());
        self.stream(sql, &mut |row| {
            match row {
                Some(row) => rows.push(row),
                None => results.push(std::mem::take(&mut rows)),
            }
            Ok(())
        })?;
        Ok(results)
    }

    /// Hands over each row as it arrives, and `None` at the end of each statement.
    pub fn stream(&mut self, sql: &str, sink: &mut dyn FnMut(Option<Record>) -> Result<()>) -> Result<()> {
        if sql.contains('\0') {
            return Err(Error::new(ErrorKind::Data, "PostgreSQL takes no NUL character in text"));
        }
        self.send_deferred()?;
        let _timer = Timer::start(sql, Dialect::Postgres);
        self.rollbacks += u64::from(starts_with(sql, "ROLLBACK"));
        let connection = self.connection.as_mut().ok_or_else(closed)?;
        let mut stream = sqlx::raw_sql(AssertSqlSafe(sql)).fetch_many(connection);
        // The sink runs outside the runtime, so it may use another connection.
        let outcome = loop {
            let sunk = match self.blocker_watch.wait_for(stream.try_next()) {
                Ok(Some(item)) => sink(item.right().map(Record)),
                ended => break ended.map(|_| Ok(())),
            };
            if sunk.is_err() {
                break Ok(sunk);
            }
        };
        drop(stream);
        self.finish(outcome, sql)?
    }

    /// Words the outcome of `sql`. A lock timeout gets the sessions that caused it.
    fn finish<T>(&mut self, outcome: Result<T, sqlx::Error>, sql: &str) -> Result<T> {
        let blockers = self.blocker_watch.finish();
        outcome.map_err(|cause| {
            let error = failure(cause, sql);
            if error.code() == Some(LOCK_TIMEOUT) { blockers.into_iter().fold(error, Error::detail) } else { error }
        })
    }

    /// Runs `COPY ... FROM STDIN`.
    pub fn copy_in(&mut self, sql: &str, data: &str) -> Result<()> {
        self.send_deferred()?;
        let _timer = Timer::start(sql, Dialect::Postgres);
        let connection = self.connection.as_mut().ok_or_else(closed)?;
        let copied = self.blocker_watch.wait_for(async {
            let mut copy = connection.copy_in_raw(sql).await?;
            for chunk in data.as_bytes().chunks(1 << 20) {
                copy.send(chunk).await?;
            }
            copy.finish().await
        });
        self.finish(copied.map(drop), sql)
    }

    /// Runs `COPY ... TO STDOUT`, and discards the rows.
    pub fn copy_out(&mut self, sql: &str) -> Result<()> {
        self.send_deferred()?;
        let _timer = Timer::start(sql, Dialect::Postgres);
        let connection = self.connection.as_mut().ok_or_else(closed)?;
        let copied = self
            .blocker_watch
            .wait_for(async { connection.copy_out_raw(sql).await?.try_for_each(async |_| Ok(())).await });
        self.finish(copied, sql)
    }

    /// Moves the session to another value, and leaves this one closed.
    pub fn take(&mut self) -> Self {
        let mut moved = Self::new(self.connection.take(), &self.blocker_watch.options);
        moved.prepared = std::mem::take(&mut self.prepared);
        moved
    }

    /// Says goodbye, so that the server logs no broken connection.
    pub fn close(&mut self) {
        if let Some(connection) = self.connection.take() {
            let _ = block_on(connection.close());
        }
    }

    /// Does all of `work` or none of it, and leaves an open transaction usable.
    pub fn atomically<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let was_open = self.in_transaction;
        let (start, keep, undo) = match was_open {
            true => {
                ("SAVEPOINT _instep_step", "RELEASE _instep_step", "ROLLBACK TO _instep_step; RELEASE _instep_step")
            }
            false => ("BEGIN", "COMMIT", "ROLLBACK"),
        };
        self.execute(start)?;
        self.in_transaction = true;
        let result = work(self);
        self.in_transaction = was_open;
        let ended = self.execute(if result.is_ok() { keep } else { undo });
        result.and_then(|value| ended.map(|()| value))
    }

    /// Does `work` as the role that the connection has outside scripts.
    pub fn as_self<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let Some(switch) = self.own_role.as_ref().map(|own| format!("{ROLES}; {own}")) else { return work(self) };
        let back = self.value(&switch)?.unwrap_or_default();
        let result = work(self);
        let restored = self.execute(&back);
        result.and_then(|value| restored.map(|()| value))
    }

    pub fn deallocate(&mut self) -> Result<()> {
        self.execute("DEALLOCATE ALL")?;
        self.prepared.clear();
        Ok(())
    }

    /// Runs statements outside a transaction, and says whether the server took them.
    pub fn attempt(&mut self, sql: &str) -> Result<bool> {
        match self.execute(sql) {
            Err(error) if error.kind() == ErrorKind::Connection => Err(error),
            outcome => Ok(outcome.is_ok()),
        }
    }

    /// Notes the present role as the one for instep's own statements, unless one is noted already.
    pub fn note_own_role(&mut self) -> Result<()> {
        if self.own_role.is_none() {
            self.own_role = self.value(ROLES)?;
        }
        Ok(())
    }

    /// Whether a query returns true.
    pub fn is_true(&mut self, sql: &str) -> Result<bool> {
        Ok(self.value(sql)?.as_deref() == Some("t"))
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.close();
    }
}

fn closed() -> Error {
    Error::new(ErrorKind::Connection, "the connection is closed")
}

pub(super) fn server_error(error: &sqlx::Error) -> Option<&PgDatabaseError> {
    error.as_database_error()?.try_downcast_ref()
}

/// Whether the server rejected a statement with this SQLSTATE.
pub(super) fn failed_with<T>(outcome: &Result<T>, state: &str) -> bool {
    outcome.as_ref().is_err_and(|error| error.code() == Some(state))
}

fn failure(source: sqlx::Error, sql: &str) -> Error {
    let Some(cause) = server_error(&source) else { return connection_error(source) };
    let kind = match cause.code() {
        _ if matches!(cause.severity(), PgSeverity::Fatal | PgSeverity::Panic) => ErrorKind::Connection,
        "25001" | "2D000" | "55P04" => ErrorKind::NeedsAutocommit,
        // Deferred checks that would have run by now, had each statement committed.
        "55006" if cause.routine() == Some("CheckTableNotInUse") => ErrorKind::NeedsAutocommit,
        LOCK_TIMEOUT | "40P01" => ErrorKind::Locked,
        // A value too large for an index.
        "54000" => ErrorKind::Data,
        code if code.starts_with("22") || code.starts_with("23") => ErrorKind::Data,
        _ => ErrorKind::Sql,
    };
    let mut error =
        [cause.detail(), cause.r#where()].into_iter().flatten().fold(Error::new(kind, cause.message()), Error::detail);
    if let Some(hint) = cause.hint() {
        error = error.hint(hint);
    }
    if let Some(PgErrorPosition::Original(position)) = cause.position() {
        error = error.at_offset(sql.char_indices().nth(position.saturating_sub(1)).map_or(sql.len(), |(at, _)| at));
    }
    error.with_code(cause.code()).caused_by(source)
}

impl Record {
    /// The text of a column, given by its number or its name.
    pub fn at(&self, column: impl sqlx::ColumnIndex<PgRow>) -> Option<&str> {
        self.0.try_get_raw(column).ok()?.as_str().ok()
    }

    /// A column's text. `None` when it is NULL, or the query has no such column.
    pub fn get(&self, column: &str) -> Option<&str> {
        self.at(column)
    }

    pub fn text(&self, column: &str) -> &str {
        self.get(column).unwrap_or_default()
    }

    pub fn flag(&self, column: &str) -> bool {
        self.get(column) == Some("t")
    }

    pub fn number(&self, column: &str) -> u32 {
        self.text(column).parse().unwrap_or_default()
    }

    pub fn json<T: DeserializeOwned + Default>(&self, column: &str) -> T {
        self.get(column).and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default()
    }

    /// The variant of an enum that a column names.
    pub fn word<T: DeserializeOwned + Default>(&self, column: &str) -> T {
        T::deserialize(StrDeserializer::<de::value::Error>::new(self.text(column))).unwrap_or_default()
    }

    /// Every value as text.
    pub fn texts(&self) -> Row {
        (0..self.0.len()).map(|column| self.at(column).map_or(Value::Null, Value::from)).collect()
    }

    /// Every value, with truth values, integers, floats and bytes as such.
    pub fn values(&self) -> Row {
        let value = |column: &sqlx::postgres::PgColumn| {
            let Some(text) = self.at(column.ordinal()) else { return Value::Null };
            let typed = match column.type_info().oid().map(|oid| oid.0) {
                Some(16) => Some(Value::Int((text == "t").into())),
                Some(17) => bytes(text).map(Value::Blob),
                Some(20 | 21 | 23) => text.parse().ok().map(Value::Int),
                Some(700 | 701) => text.parse().ok().map(Value::Real),
                _ => None,
            };
            typed.unwrap_or_else(|| text.into())
        };
        self.0.columns().iter().map(value).collect()
    }
}

/// Reads a `bytea` under either setting of `bytea_output`.
fn bytes(text: &str) -> Option<Vec<u8>> {
    if let Some(digits) = text.strip_prefix("\\x") {
        return hex::decode(digits).ok();
    }
    let (mut bytes, mut rest) = (Vec::new(), text);
    while let Some((plain, escaped)) = rest.split_once('\\') {
        let (code, after) = escaped.split_at_checked(if escaped.starts_with('\\') { 1 } else { 3 })?;
        bytes.extend(plain.bytes().chain([u8::from_str_radix(code, 8).unwrap_or(b'\\')]));
        rest = after;
    }
    bytes.extend(rest.bytes());
    Some(bytes)
}
