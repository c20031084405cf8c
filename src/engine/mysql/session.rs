//! Connecting, transactions, and the session of a script.

use std::time::{Duration, Instant};

use url::Url;

use super::connection::{Connection, Settings, cell, number};
use super::text::{lex, literal, quote};
use super::warnings::{Question, Warnings};
use super::{Mysql, broken, ddl, guard};
use crate::engine::{Access, Capabilities, Engine, Mode, Notice, Options, Row, Session, Value, server_url};
use crate::schema::Catalog;
use crate::sql::{Dialect, Hint, Statement, TokenKind, splice, split, tokens};
use crate::{Error, ErrorKind, Result};

/// What is asked of the server once.
pub struct Server {
    /// The `DEFINER` clause that this role's code gets.
    pub definer: String,
    /// The length of the longest statement that it takes.
    pub max_packet: usize,
    /// Whether table names ignore letter case.
    pub folds_names: bool,
    /// Whether it is MySQL, and not MariaDB.
    pub is_mysql: bool,
}

/// The connection for scripts that change their session.
pub struct ScriptConnection {
    conn: Connection,
    /// Whether a script has left more in it than `session_sql` did.
    is_dirty: bool,
}

/// Connects to the database of `url`.
pub fn connect(url: &Url, options: &Options, access: Access) -> Result<Box<dyn Engine>> {
    let database = database_name(url)?;
    let conn = match Connection::open(url, Some(&database), options) {
        Err(error) if error.kind() == ErrorKind::NoDatabase && access == Access::Create => {
            let mut conn = Connection::open(url, None, options)?;
            conn.execute(&format!("CREATE DATABASE IF NOT EXISTS {0}; USE {0}", quote(&database)))
                .map_err(|failure| failure.context(format_args!("cannot create the database {database}")))?;
            conn
        }
        other => other?,
    };
    Ok(Box::new(Mysql::over(conn, url, database, options, access)?))
}

/// The database that a URL names.
pub fn database_name(url: &Url) -> Result<String> {
    Some(server_url::database(url)).filter(|name| !name.is_empty()).ok_or_else(|| {
        Error::input("the URL names no database").hint("write it as mysql://USER:PASSWORD@HOST:PORT/NAME")
    })
}

/// Whether the server or program that gives this as its version is MySQL, and not MariaDB.
pub fn is_mysql(version: &str) -> bool {
    !version.contains("MariaDB")
}

impl Mysql {
    /// The engine over a connection that uses `database`.
    pub(super) fn over(
        mut conn: Connection,
        url: &Url,
        database: String,
        options: &Options,
        access: Access,
    ) -> Result<Self> {
        let writable = access != Access::Read;
        let row = conn.row(&format!(
            "{}SELECT CURRENT_USER(), @@max_allowed_packet, @@lower_case_table_names, @@explicit_defaults_for_timestamp, \
             VERSION()",
            if writable { "" } else { "SET SESSION TRANSACTION READ ONLY; " }
        ))?;
        conn.implicit_timestamps =
            cell(&row, 3) == "0" && conn.execute("SET explicit_defaults_for_timestamp = 0").is_ok();
        let account = cell(&row, 0);
        let (user, host) = account.rsplit_once('@').unwrap_or((&account, ""));
        let server = Server {
            definer: format!("DEFINER={}@{}", quote(user), quote(host)),
            max_packet: cell(&row, 1).parse().unwrap_or(1 << 20),
            folds_names: cell(&row, 2) != "0",
            is_mysql: is_mysql(&cell(&row, 4)),
        };
        let (url, options) = (url.clone(), options.clone());
        Ok(Self {
            conn,
            script_conn: None,
            url,
            options,
            database,
            sandbox: None,
            note: None,
            server,
            unsaid: None,
            writable,
            begun: false,
            locked: false,
            by_others: None,
            warnings: Warnings::default(),
        })
    }

    /// Runs generated DDL.
    pub(super) fn apply_all(&mut self, statements: &[String]) -> Result<()> {
        self.conn.switch(Settings::Exact);
        let outcome =
            statements.iter().try_for_each(|sql| self.apply_patiently(sql).map_err(|error| error.detail(sql)));
        if outcome.is_err() {
            self.conn.forget_settings();
        }
        outcome
    }

    /// A back-out that gave up on a lock would leave a crashed migration.
    fn apply_patiently(&mut self, sql: &str) -> Result<()> {
        let started = Instant::now();
        loop {
            match self.apply_one(sql) {
                Err(error)
                    if error.kind() == ErrorKind::Locked
                        && !self.begun
                        && started.elapsed() < self.options.retry_for =>
                {
                    std::thread::sleep(Duration::from_secs(1));
                }
                outcome => return outcome,
            }
        }
    }

    fn apply_one(&mut self, sql: &str) -> Result<()> {
        let Some(sql) = self.vetted(sql)? else { return Ok(()) };
        match self.conn.execute(&sql) {
            // The role may not create code for another, so it becomes the definer, as in a fresh load.
            Err(failure) if number(&failure) == Some(1227) => match ddl::split_definer(&sql) {
                (bare, Some(_)) => Ok(self.conn.execute(&bare)?),
                (_, None) => Err(failure),
            },
            Err(failure) if broken::is_broken_view(&sql, &failure) => broken::create(&mut self.conn, &sql, failure),
            other => Ok(other?),
        }
    }

    /// What to send for a statement, or `None` if it is skipped.
    fn vetted(&mut self, sql: &str) -> Result<Option<String>> {
        if !self.options.confined && self.sandbox.is_none() {
            return Ok(Some(sql.to_owned()));
        }
        let conn = self.script_conn.as_mut().map_or(&mut self.conn, |script_conn| &mut script_conn.conn);
        match guard::vet(sql, conn, self.sandbox.as_mut(), self.options.confined)? {
            None if self.is_clone() => Err(crate::engine::backup_and_swap::outside_clone()),
            vetted => Ok(vetted),
        }
    }

    pub(super) fn send(&mut self, sql: &str, question: Question) -> Result<()> {
        let Some(vetted) = self.vetted(sql)? else { return Ok(()) };
        let conn = match &mut self.script_conn {
            Some(script_conn) => &mut script_conn.conn,
            None => self.conn.switch(Settings::Client),
        };
        self.warnings.execute(conn.flush()?, &vetted, question).map_err(|failure| located(failure, sql))
    }

    fn open_script_conn(&mut self) -> Result<()> {
        let mut conn = Connection::open(&self.url, Some(&self.database), &self.options)?;
        if !self.writable {
            conn.execute("SET SESSION TRANSACTION READ ONLY")?;
        }
        if self.locked {
            self.share_lock(&mut conn)?;
        }
        self.script_conn = Some(ScriptConnection { conn, is_dirty: true });
        let setup = split(self.options.session_sql.as_deref().unwrap_or_default(), Dialect::Mysql);
        let outcome =
            setup.and_then(|setup| setup.iter().try_for_each(|statement| self.send(&statement.sql, Question::Never)));
        outcome.map_err(|error| error.context("session_sql")).inspect_err(|_| self.close_script_conn())
    }

    /// The server ends a session some time after its client has gone, so the locks are let go first.
    pub(super) fn close_script_conn(&mut self) {
        if let Some(mut script_conn) = self.script_conn.take() {
            let _ = script_conn
                .conn
                .execute(&format!("ROLLBACK; UNLOCK TABLES; DO RELEASE_LOCK({})", self.lock_name("aside")));
        }
    }
}

impl Session for Mysql {
    fn capabilities(&self) -> &'static Capabilities {
        &super::DRIVER.capabilities
    }

    fn identity(&mut self) -> Result<String> {
        // MariaDB has no lasting id, and a container's host name changes. The time at which the
        // server was installed does not.
        let installed =
            "SELECT create_time FROM information_schema.tables WHERE table_schema = 'mysql' AND table_name = 'db'";
        let sql =
            format!("SELECT CONCAT_WS(' ', COALESCE(UNIX_TIMESTAMP(({installed})), @@hostname), @@port, @@datadir)");
        let conn = self.conn.switch(Settings::Client);
        let server = conn.row("SELECT @@server_uuid").or_else(|_| conn.row(&sql))?;
        Ok(format!("{} {}", cell(&server, 0), self.database))
    }

    fn list_tables(&self) -> String {
        "SELECT '', table_name FROM information_schema.tables WHERE table_schema = DATABASE()".to_owned()
    }

    fn has_ledger_table(&mut self, table: &str) -> Result<bool> {
        let name = self.ledger_table(table);
        Ok(!self
            .query(
                "SELECT 1 FROM information_schema.tables WHERE table_schema = DATABASE() AND table_name = ?",
                &[name.into()],
            )?
            .is_empty())
    }

    fn has_ledger(&mut self) -> Result<bool> {
        self.refuse_mid_swap()?;
        match self.conn.execute("SELECT 1 FROM _instep_meta LIMIT 0") {
            Err(failure) if number(&failure) == Some(1146) => Ok(false),
            other => Ok(other.map(|()| true)?),
        }
    }

    fn may_create_databases(&mut self) -> Result<bool> {
        // The server checks the right to a name before it looks for the database.
        match self.conn.execute("SHOW TABLES FROM _instep_scratch_probe") {
            Err(failure) if number(&failure).is_none() => Err(failure),
            outcome => Ok(!outcome.is_err_and(|failure| number(&failure) == Some(1044))),
        }
    }

    fn query(&mut self, sql: &str, values: &[Value]) -> Result<Vec<Row>> {
        let sql = bind(sql, values)?;
        Ok(self.conn.switch(Settings::Client).rows(&sql)?)
    }

    fn write_all(&mut self, statements: &[(String, Row)]) -> Result<()> {
        let (conn, mut batch) = (self.conn.switch(Settings::Client), String::new());
        for (sql, values) in statements {
            let sql = bind(sql, values)?;
            if !batch.is_empty() && batch.len() + sql.len() > self.server.max_packet / 2 {
                conn.execute(&std::mem::take(&mut batch))?;
            }
            batch.extend([if batch.is_empty() { "" } else { ";" }, &sql]);
        }
        Ok(if batch.is_empty() { Ok(()) } else { conn.execute(&batch) }?)
    }

    fn begin(&mut self) -> Result<()> {
        self.conn.begin();
        self.begun = true;
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        self.begun = false;
        Ok(self.conn.execute("COMMIT")?)
    }

    fn commit_with(&mut self, mut statements: Vec<(String, Row)>) -> Result<()> {
        statements.push(("COMMIT".to_owned(), Row::new()));
        self.begun = false;
        self.write_all(&statements)
    }

    fn rollback(&mut self) -> Result<()> {
        self.begun = false;
        if self.script_conn.as_mut().is_some_and(|script_conn| script_conn.conn.execute("ROLLBACK").is_err()) {
            self.script_conn = None;
        }
        Ok(self.conn.execute("ROLLBACK")?)
    }

    fn try_lock(&mut self, _holder: &str) -> Result<Option<String>> {
        self.take_lock()
    }

    fn lock_holder(&mut self) -> Result<Option<String>> {
        self.describe_holder()
    }

    fn mode(&self, statements: &[Statement], catalog: &Catalog) -> Mode {
        // Such a script runs on the second connection, outside the run's transaction.
        let is_aside = self.options.session_sql.is_some() || statements.iter().any(changes_session);
        if is_aside || statements.is_empty() { Mode::Autocommit } else { super::mode::choose(statements, catalog) }
    }

    fn start_script(&mut self, statements: &[Statement]) -> Result<()> {
        let dirties = statements.iter().any(changes_session);
        if self.script_conn.as_ref().is_some_and(|script_conn| script_conn.is_dirty) {
            self.close_script_conn();
        }
        if self.script_conn.is_none() && (dirties || self.options.session_sql.is_some()) {
            self.open_script_conn()?;
        }
        if let Some(script_conn) = &mut self.script_conn {
            script_conn.is_dirty = dirties;
        }
        if !self.is_scratch() {
            let conn = self.script_conn.as_mut().map_or(&mut self.conn, |script_conn| &mut script_conn.conn);
            self.warnings = Warnings::start(conn, statements);
        }
        Ok(())
    }

    fn run(&mut self, statement: &Statement) -> Result<()> {
        self.warnings.heard.clear();
        // Nobody reads the warnings of a scratch database.
        let question = if self.is_scratch() { Question::Never } else { self.warnings.question(statement) };
        self.send_in_packets(&statement.sql, question)
    }

    fn take_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.warnings.heard)
    }

    fn check_script(&mut self) -> Result<()> {
        // No check can be put off. What a script wrote after `SET autocommit = 0` is kept.
        Ok(self.script_conn.as_mut().map_or(Ok(()), |script_conn| script_conn.conn.execute("COMMIT"))?)
    }

    fn end_script(&mut self) -> Result<()> {
        if self.script_conn.as_ref().is_some_and(|script_conn| script_conn.is_dirty) {
            self.close_script_conn();
        }
        Ok(())
    }
}

/// Puts a literal in the place of each `?`.
fn bind(sql: &str, values: &[Value]) -> Result<String> {
    let marks = if values.is_empty() { Vec::new() } else { lex(sql) };
    let marks: Vec<_> = marks.iter().filter(|token| token.is_symbol("?")).collect();
    if marks.len() != values.len() {
        let message = format!("a statement takes {} values and was given {}", marks.len(), values.len());
        return Err(Error::new(ErrorKind::Sql, message).detail(sql));
    }
    Ok(splice(sql, marks.iter().zip(values).map(|(mark, value)| (mark.span(), literal(value))).collect()))
}

/// Whether a statement may leave something in its session. Any statement can set a user variable.
fn changes_session(statement: &Statement) -> bool {
    let variable = |sql| tokens(sql, Dialect::Mysql).any(|token| token.kind == TokenKind::Symbol && token.text == "@");
    statement.hints.iter().any(|hint| matches!(hint, Hint::Session | Hint::Code | Hint::Unknown))
        || (statement.sql.contains('@') && variable(&statement.sql))
}

/// Finds the place of a syntax error, which the server gives as `near 'TEXT' at line N`.
fn located(error: Error, sql: &str) -> Error {
    let offset = || {
        let (near, line) = error.message().split_once(" near '")?.1.rsplit_once("' at line ")?;
        let start: usize =
            sql.split_inclusive('\n').take(line.parse::<usize>().ok()?.checked_sub(1)?).map(str::len).sum();
        if sql.ends_with(near) {
            return Some(sql.len() - near.len());
        }
        Some(start + sql.get(start..)?.find(near.trim_end_matches("..."))?)
    };
    match offset() {
        Some(offset) => error.at_offset(offset),
        None => error,
    }
}
