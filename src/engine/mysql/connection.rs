//! One connection: sends text, reads rows, and words the server's errors.

use std::borrow::Cow;

use futures_util::TryStreamExt;
use sqlx::mysql::{MySqlConnectOptions, MySqlDatabaseError, MySqlRow, MySqlSslMode};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection as _, Either, Executor, MySqlConnection};
use url::Url;

use super::blockers::BlockerWatch;
use super::row::{cell, values};
use super::text::quote;
use crate::engine::parameters::UrlRules;
use crate::engine::runtime::{block_on, connect_error, connect_within, connection_error};
use crate::engine::tls::{Conventions, Mode, Tls};
use crate::engine::trace::Timer;
use crate::engine::{Options, Row, parameters, server_url};
use crate::sql::{Dialect, Hint, Subject, split};
use crate::{Error, ErrorKind, Result};

pub(in crate::engine) const URL_RULES: UrlRules = UrlRules {
    parameters: &["socket", "tls-sni-servername"],
    prefixes: &[],
    tls: Conventions { variables: &[], root_in_home: None, sslaccept_requires_tls: true },
};

/// What the `mariadb` client gives a script. The handshake of sqlx adds `IGNORE_SPACE` to `sql_mode`.
/// On MySQL, `foreign_key_checks = DEFAULT` turns the checks off.
const CLIENT: &str = "SET NAMES utf8mb4, sql_mode = DEFAULT, time_zone = DEFAULT, sql_safe_updates = DEFAULT, \
                      foreign_key_checks = @@global.foreign_key_checks, sql_select_limit = DEFAULT, autocommit = 1";
/// Under these, definitions and values are read and written exactly.
const EXACT: &str = "SET NAMES utf8mb4, character_set_results = binary, time_zone = '+00:00', foreign_key_checks = 0, \
                     sql_mode = 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO,NO_ENGINE_SUBSTITUTION', \
                     sql_safe_updates = 0, sql_select_limit = 18446744073709551615, sql_quote_show_create = 1";

/// The errors and warnings that blame rows: NULLs, duplicates, bad or long values, checks, foreign keys.
pub const DATA_ERRORS: [u16; 33] = [
    1022, 1048, 1062, 1138, 1169, 1216, 1217, 1263, 1264, 1265, 1292, 1299, 1364, 1365, 1366, 1367, 1406, 1411, 1416,
    1451, 1452, 1526, 1557, 1586, 1690, 1761, 1762, 1859, 1977, 3140, 3819, 4025, 4079,
];

/// A longer statement may be just as long as a packet can be.
const LONGEST_WITH_QUEUE: usize = 8000;

const LOCK_TIMEOUT: u16 = 1205;
const TOO_MANY_COLUMNS: u16 = 1117;
const ROW_TOO_LARGE: u16 = 1118;

/// The quoted name of the table that an `ALTER TABLE` changes.
fn altered_table(sql: &str) -> Option<String> {
    match split(sql, Dialect::Mysql).ok()?.first()?.hints.first()? {
        Hint::Alter(Subject::Table, table) => {
            Some(table.schema.iter().chain([&table.name]).map(|name| quote(name)).collect::<Vec<_>>().join("."))
        }
        _ => None,
    }
}

/// A group of session settings.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Settings {
    /// For scripts and the ledger.
    Client,
    /// For the schema and for copying rows.
    Exact,
}

/// The server's number for an error, if it came from the server.
pub fn number(error: &Error) -> Option<u16> {
    error.code()?.parse().ok()
}

fn server_error(error: &sqlx::Error) -> Option<&MySqlDatabaseError> {
    error.as_database_error()?.try_downcast_ref()
}

fn failure(source: sqlx::Error) -> Error {
    let Some(cause) = server_error(&source) else { return connection_error(source) };
    let kind = match cause.number() {
        LOCK_TIMEOUT | 1213 => ErrorKind::Locked,
        1053 | 1152..=1161 | 1927 | 4031 => ErrorKind::Connection,
        number if DATA_ERRORS.contains(&number) => ErrorKind::Data,
        _ => ErrorKind::Sql,
    };
    Error::new(kind, cause.message()).with_code(cause.number()).caused_by(source)
}

/// A connection. All goes by the text protocol, where a statement costs one round trip.
pub struct Connection {
    connection: Option<MySqlConnection>,
    settings: Option<Settings>,
    /// Statements without rows, which go out with the next one.
    queued: Vec<String>,
    /// Whether the session's `explicit_defaults_for_timestamp` is off, and can be turned on.
    pub implicit_timestamps: bool,
    /// The role that it had to switch to, for lack of any other right on the database.
    pub role: Option<String>,
    blocker_watch: BlockerWatch,
}

fn secure(mut options: MySqlConnectOptions, tls: &Tls) -> MySqlConnectOptions {
    if let Some(file) = &tls.root {
        options = options.ssl_ca(file);
    }
    if let Some((certificate, key)) = &tls.identity {
        options = options.ssl_client_cert(certificate).ssl_client_key(key);
    }
    options.ssl_mode(match tls.mode {
        Mode::Disable => MySqlSslMode::Disabled,
        Mode::Prefer => MySqlSslMode::Preferred,
        Mode::Require => MySqlSslMode::Required,
        Mode::VerifyCa => MySqlSslMode::VerifyCa,
        Mode::VerifyFull => MySqlSslMode::VerifyIdentity,
    })
}

impl Connection {
    /// Connects to the server of `url`, and to `database` if there is one.
    pub fn open(url: &Url, database: Option<&str>, options: &Options) -> Result<Self> {
        let mut server = URL_RULES.for_driver(url);
        server.set_path("");
        let mut target = MySqlConnectOptions::from_url(&server).map_err(|error| connect_error(url, error))?;
        if let Some(host) = url.host_str() {
            target = target.host(host.trim_matches(['[', ']']));
        }
        if let Some(database) = database {
            target = target.database(database);
        }
        let target = target.pipes_as_concat(false).no_engine_substitution(false).timezone(None).set_names(false);
        let target = secure(target, &Tls::of(url, &URL_RULES.tls)?).disable_statement_logging();
        let timeout = parameters::connect_timeout(url, options.connect_timeout);
        let connected = connect_within(timeout, target.connect());
        let refusal = connected.as_ref().err().and_then(server_error).map(MySqlDatabaseError::number);
        if let Some(database) = database.filter(|_| refusal == Some(1044))
            && let Some(conn) = enter_through_role(url, database, options)
        {
            return Ok(conn);
        }
        let connection = connected.map_err(|cause| {
            let error = match refusal {
                Some(1049) => {
                    let message = format!("the database {} does not exist", database.unwrap_or_default());
                    Error::new(ErrorKind::NoDatabase, message).caused_by(cause)
                }
                Some(1044 | 1045 | 1698) => {
                    connect_error(url, cause).hint("check the user, the password and the database in the URL")
                }
                _ => connect_error(url, cause),
            };
            refusal.into_iter().fold(error, Error::with_code)
        })?;
        let mut conn = Self {
            connection: Some(connection),
            settings: Some(Settings::Client),
            queued: Vec::new(),
            implicit_timestamps: false,
            role: None,
            blocker_watch: BlockerWatch::new(target, options.lock_timeout),
        };
        // This connection may idle through a long script, or wait for a slow reader of its rows.
        let mut setup = format!("{CLIENT}, wait_timeout = 604800, net_write_timeout = 3600");
        if let Some(timeout) = options.lock_timeout {
            let seconds = timeout.as_millis().div_ceil(1000).clamp(1, 31_536_000);
            setup += &format!(", lock_wait_timeout = {seconds}, innodb_lock_wait_timeout = {seconds}");
        }
        conn.blocker_watch.waiter = Some(cell(&conn.row(&format!("{setup}; SELECT CONNECTION_ID()"))?, 0));
        Ok(conn)
    }

    /// Gives the session these settings, unless it has them.
    pub fn switch(&mut self, settings: Settings) -> &mut Self {
        if self.settings != Some(settings) {
            let (sql, explicit) = if settings == Settings::Client { (CLIENT, "0") } else { (EXACT, "1") };
            self.queued.push(match self.implicit_timestamps {
                true => format!("{sql}, explicit_defaults_for_timestamp = {explicit}"),
                false => sql.to_owned(),
            });
            self.settings = Some(settings);
        }
        self
    }

    /// Opens a transaction. At a lower level, reading a table does not keep new rows out of it.
    pub fn begin(&mut self) {
        let start = ["COMMIT", "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ", "START TRANSACTION"];
        self.queued.extend(start.map(String::from));
    }

    /// Has a statement without rows go out with the next one.
    pub fn queue(&mut self, sql: &str) {
        self.queued.push(sql.to_owned());
    }

    /// Sends what is queued, so that the next statement goes out alone.
    pub fn flush(&mut self) -> Result<&mut Self> {
        if let Some(last) = self.queued.pop() {
            self.execute(&last)?;
        }
        Ok(self)
    }

    /// Notes that a statement may have changed the settings.
    pub fn forget_settings(&mut self) {
        self.settings = None;
    }

    /// Runs statements and discards their rows.
    pub fn execute(&mut self, sql: &str) -> Result<()> {
        match self.stream(sql, &mut |_| {}) {
            // InnoDB keeps room for dropped columns, so adding and dropping one at every switch
            // ends with a row that is too large. A rebuild frees that room.
            Err(failure) if matches!(number(&failure), Some(ROW_TOO_LARGE | TOO_MANY_COLUMNS)) => {
                let Some(table) = altered_table(sql) else { return Err(failure) };
                self.stream(&format!("ALTER TABLE {table} FORCE"), &mut |_| {}).map_err(|_| failure)?;
                self.stream(sql, &mut |_| {})
            }
            outcome => outcome,
        }
    }

    /// Runs statements and gives their rows.
    pub fn rows(&mut self, sql: &str) -> Result<Vec<Row>> {
        let mut rows = Vec::new();
        self.stream(sql, &mut |row| rows.extend(row.map(values)))?;
        Ok(rows)
    }

    /// Runs statements and gives their first row, which is empty when there is none.
    pub fn row(&mut self, sql: &str) -> Result<Row> {
        Ok(self.rows(sql)?.into_iter().next().unwrap_or_default())
    }

    /// Runs many statements in few round trips. One that the server rejects does not stop the rest.
    pub fn batch(&mut self, statements: &[String]) -> Result<Vec<Result<Vec<Row>>>> {
        self.batch_map(statements, |_, answer| answer)
    }

    /// Like [`Connection::batch`], and calls `read` with each number and answer while the server makes the next.
    pub fn batch_map<T>(
        &mut self,
        statements: &[String],
        mut read: impl FnMut(usize, Result<Vec<Row>>) -> T,
    ) -> Result<Vec<T>> {
        let mut answers = Vec::new();
        while answers.len() < statements.len() {
            let sql = statements.iter().skip(answers.len()).take(500).cloned().collect::<Vec<_>>().join(";");
            let mut rows = Vec::new();
            let outcome = self.stream(&sql, &mut |row| match row {
                Some(row) => rows.push(values(row)),
                None => answers.push(read(answers.len(), Ok(std::mem::take(&mut rows)))),
            });
            match outcome {
                Err(failure) if failure.kind() == ErrorKind::Sql => answers.push(read(answers.len(), Err(failure))),
                other => other?,
            }
        }
        Ok(answers)
    }

    /// Calls `each` with every row, and with `None` at the end of every result.
    /// It is called outside the runtime, so it may use another connection.
    pub fn stream(&mut self, sql: &str, each: &mut dyn FnMut(Option<&MySqlRow>)) -> Result<()> {
        if sql.len() > LONGEST_WITH_QUEUE {
            self.flush()?;
        }
        let (mut queued, mut sql) = (self.queued.len(), Cow::Borrowed(sql));
        if queued > 0 {
            sql = format!("{};{sql}", std::mem::take(&mut self.queued).join(";")).into();
        }
        let connection = self.connection.as_mut().ok_or_else(|| connection_error(sqlx::Error::PoolClosed))?;
        let timer = Timer::start(&sql, Dialect::Mysql);
        let mut results = connection.fetch_many(sqlx::raw_sql(AssertSqlSafe(&*sql)));
        let outcome = loop {
            match self.blocker_watch.wait_for(results.try_next()) {
                Ok(Some(Either::Left(_))) if queued > 0 => queued -= 1,
                Ok(Some(Either::Left(_))) => each(None),
                Ok(Some(Either::Right(row))) => each(Some(&row)),
                Ok(None) => break Ok(()),
                Err(error) => break Err(failure(error)),
            }
        };
        drop((results, timer));
        if queued > 0 {
            self.forget_settings();
        }
        let blockers = self.blocker_watch.finish();
        outcome.map_err(|failure| match number(&failure) {
            Some(LOCK_TIMEOUT) => blockers.explain(failure, |sql| self.rows(sql).ok()),
            _ => failure,
        })
    }

    /// Whether a transaction is open. Outside one, a savepoint is gone as soon as it is set.
    pub fn in_transaction(&mut self) -> Result<bool> {
        match self.execute("SAVEPOINT _instep_open; RELEASE SAVEPOINT _instep_open") {
            Err(failure) if number(&failure) == Some(1305) => Ok(false),
            other => other.map(|()| true),
        }
    }

    /// The first column of a query's rows.
    pub fn first_cells(&mut self, sql: &str) -> Result<Vec<String>> {
        Ok(self.rows(sql)?.iter().map(|row| cell(row, 0)).collect())
    }
}

impl Drop for Connection {
    /// Says goodbye, or the server logs an aborted connection.
    fn drop(&mut self) {
        if let Some(connection) = self.connection.take() {
            let _ = block_on(connection.close());
        }
    }
}

/// A connection to `database` under the first of the user's roles that may use it, if one may. Some
/// users have their only rights on a database through a role that is not their default one.
fn enter_through_role(url: &Url, database: &str, options: &Options) -> Option<Connection> {
    let mut conn = Connection::open(url, None, options).ok()?;
    let roles =
        conn.first_cells("SELECT DISTINCT role_name FROM information_schema.applicable_roles ORDER BY 1").ok()?;
    let mut enters =
        |role: &String| conn.execute(&format!("SET ROLE {}; USE {}", quote(role), quote(database))).is_ok();
    conn.role = Some(roles.into_iter().find(&mut enters)?);
    Some(conn)
}

/// The database that a URL names.
pub fn database_name(url: &Url) -> Result<String> {
    Some(server_url::database(url)).filter(|name| !name.is_empty()).ok_or_else(|| {
        Error::input("the URL names no database").hint("write it as mysql://USER:PASSWORD@HOST:PORT/NAME")
    })
}
