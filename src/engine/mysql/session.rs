//! Connecting, transactions, and the session of a script.

use super::connection::{Settings, number};
use super::row::cell;
use super::text::literal;
use super::warnings::{Fetch, Warnings};
use super::{Mysql, clone, packet};
use crate::Result;
use crate::engine::value::bind;
use crate::engine::{Capabilities, Mode, Notice, Row, Session, Value};
use crate::schema::Catalog;
use crate::sql::{Dialect, Hint, Statement, TokenKind, tokens};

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
        clone::refuse_mid_swap(self)?;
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
        let sql = bind(sql, Dialect::Mysql, values, literal)?;
        self.conn.switch(Settings::Client).rows(&sql)
    }

    fn query_in_script(&mut self, sql: &str) -> Result<Vec<Row>> {
        match &mut self.script_conn {
            Some(script_conn) => script_conn.conn.rows(sql),
            None => self.query(sql, &[]),
        }
    }

    fn write_all(&mut self, statements: &[(String, Row)]) -> Result<()> {
        let (conn, mut batch) = (self.conn.switch(Settings::Client), String::new());
        for (sql, values) in statements {
            let sql = bind(sql, Dialect::Mysql, values, literal)?;
            if !batch.is_empty() && batch.len() + sql.len() > self.server.max_packet / 2 {
                conn.execute(&std::mem::take(&mut batch))?;
            }
            batch.extend([if batch.is_empty() { "" } else { ";" }, &sql]);
        }
        if batch.is_empty() { Ok(()) } else { conn.execute(&batch) }
    }

    fn begin(&mut self) -> Result<()> {
        self.conn.begin();
        self.begun = true;
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        self.begun = false;
        self.conn.execute("COMMIT")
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
        self.conn.execute("ROLLBACK")
    }

    fn try_lock(&mut self, _holder: &str) -> Result<Option<String>> {
        if self.lock.is_held() {
            return Ok(None);
        }
        self.close_script_conn();
        self.lock.take(&mut self.conn)
    }

    fn lock_holder(&mut self) -> Result<Option<String>> {
        self.lock.holder(&mut self.conn)
    }

    fn mode(&self, statements: &[Statement], catalog: &Catalog) -> Mode {
        // Such a script runs on the second connection, outside the run's transaction.
        let uses_script_conn = self.options.session_sql.is_some() || statements.iter().any(changes_session);
        if uses_script_conn || statements.is_empty() {
            Mode::Autocommit
        } else {
            super::mode::choose(statements, catalog)
        }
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
        self.warnings.notices.clear();
        // Nobody reads the warnings of a scratch database.
        let fetch = if self.is_scratch() { Fetch::Never } else { self.warnings.fetch(statement) };
        packet::send_in_packets(self, &statement.sql, fetch)
    }

    fn take_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.warnings.notices)
    }

    fn check_script(&mut self) -> Result<()> {
        // No check can be put off. What a script wrote after `SET autocommit = 0` is kept.
        self.script_conn.as_mut().map_or(Ok(()), |script_conn| script_conn.conn.execute("COMMIT"))
    }

    fn end_script(&mut self) -> Result<()> {
        if self.script_conn.as_ref().is_some_and(|script_conn| script_conn.is_dirty) {
            self.close_script_conn();
        }
        Ok(())
    }
}

/// Whether a statement may leave something in its session. Any statement can set a user variable.
fn changes_session(statement: &Statement) -> bool {
    let variable = |sql| tokens(sql, Dialect::Mysql).any(|token| token.kind == TokenKind::Symbol && token.text == "@");
    statement.hints.iter().any(|hint| matches!(hint, Hint::Session | Hint::Code | Hint::Unknown))
        || (statement.sql.contains('@') && variable(&statement.sql))
}
