//! Statements, transactions and the run lock.

mod foreign_keys;
mod lock;
mod math;
mod mode;
pub(super) mod open;
mod script;

pub(super) use lock::RunLock;
pub(super) use mode::refuses_transaction;

pub(super) use script::Script;

use super::Sqlite;
use super::copy::read_row;
use crate::Result;
use crate::engine::{Capabilities, Mode, Row, Session, Value};
use crate::schema::Catalog;
use crate::sql::Statement;

impl Session for Sqlite {
    fn capabilities(&self) -> &'static Capabilities {
        &super::DRIVER.capabilities
    }

    fn identity(&mut self) -> Result<String> {
        Ok(self.path.as_ref().map_or_else(|| "scratch".to_owned(), |path| path.display().to_string()))
    }

    fn list_tables(&self) -> String {
        "SELECT '', name FROM main.sqlite_master WHERE type = 'table'".to_owned()
    }

    fn has_ledger_table(&mut self, table: &str) -> Result<bool> {
        let name = self.ledger_table(table);
        Ok(!self
            .query("SELECT 1 FROM main.sqlite_master WHERE type = 'table' AND name = ?", &[name.into()])?
            .is_empty())
    }

    fn query(&mut self, sql: &str, values: &[Value]) -> Result<Vec<Row>> {
        let rows =
            self.db.prepare_cached(sql).inspect_err(|_| super::trace::rejected(sql)).and_then(|mut statement| {
                let width = statement.column_count();
                statement.query_map(rusqlite::params_from_iter(values), |row| read_row(row, width))?.collect()
            });
        self.schema.note(sql, rows.is_err());
        rows.map_err(|cause| super::blockers::name(cause, self.path.as_deref()))
    }

    fn begin(&mut self) -> Result<()> {
        self.execute("BEGIN IMMEDIATE")
    }

    fn commit(&mut self) -> Result<()> {
        self.schema.note_commit();
        self.execute("COMMIT")
    }

    fn rollback(&mut self) -> Result<()> {
        self.schema.distrust_version();
        if self.db.is_autocommit() { Ok(()) } else { self.execute("ROLLBACK") }
    }

    fn try_lock(&mut self, holder: &str) -> Result<Option<String>> {
        let (Some(path), None) = (&self.path, &self.lock) else { return Ok(None) };
        match RunLock::take(path, holder)? {
            Ok(lock) => self.lock = Some(lock),
            Err(other) => return Ok(Some(other)),
        }
        Ok(None)
    }

    fn lock_holder(&mut self) -> Result<Option<String>> {
        let (Some(path), None) = (&self.path, &self.lock) else { return Ok(None) };
        RunLock::holder(path)
    }

    fn mode(&self, statements: &[Statement], catalog: &Catalog) -> Mode {
        mode::choose(&self.script.setup, statements, catalog)
    }

    fn start_script(&mut self, statements: &[Statement]) -> Result<()> {
        self.script.rebuilds = mode::rebuilds_a_table(statements);
        self.script.violations = foreign_keys::violations_before(&self.db, &mut self.schema, statements)?;
        for statement in self.script.setup.clone() {
            self.run(&statement).map_err(|error| script::in_setup(&error))?;
        }
        Ok(())
    }

    fn run(&mut self, statement: &Statement) -> Result<()> {
        let result = script::run_in_script(self, statement);
        self.schema.note(&statement.sql, result.is_err());
        result.map_err(|error| super::blockers::name(error, self.path.as_deref()))
    }

    fn check_script(&mut self) -> Result<()> {
        let before = std::mem::take(&mut self.script.violations);
        foreign_keys::refuse_new_violations(&self.db, &mut self.schema, &before)
    }

    fn end_script(&mut self) -> Result<()> {
        script::reset_session(self)
    }
}
