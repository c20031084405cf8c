//! The session: statements, transactions and the run lock.

use super::connection::{Record, SessionState};
use super::history::DEFAULT_LEDGER;
use super::quote::{constant, literal, names};
use super::role::Role;
use super::script::{self, Script};
use super::{Postgres, history};
use crate::Result;
use crate::engine::value::bind;
use crate::engine::{Capabilities, History, Mode, Notice, Row, Schemas, Session, Value};
use crate::schema::Catalog;
use crate::sql::{Dialect, Statement};

impl Session for Postgres {
    fn capabilities(&self) -> &'static Capabilities {
        &super::DRIVER.capabilities
    }

    fn identity(&mut self) -> Result<String> {
        let sql = "SELECT oid, has_function_privilege('pg_catalog.pg_control_system()', 'EXECUTE') AS readable \
            FROM pg_catalog.pg_database WHERE datname = current_database()";
        let database = self.conn.rows(sql)?.pop();
        let system = match database.as_ref().is_some_and(|row| row.flag("readable")) {
            true => self.conn.value("SELECT system_identifier FROM pg_catalog.pg_control_system()")?,
            false => None,
        };
        Ok(format!("{}/{}", system.unwrap_or_default(), database.as_ref().map_or("", |row| row.text("oid"))))
    }

    fn has_ledger_table(&mut self, table: &str) -> Result<bool> {
        let sql = format!(
            "SELECT 1 FROM pg_catalog.pg_class WHERE relname = {}
                 AND relnamespace = (SELECT oid FROM pg_catalog.pg_namespace WHERE nspname = {})",
            literal(&history::ledger_relation(&self.history, table)),
            literal(self.history.tenant().unwrap_or(DEFAULT_LEDGER))
        );
        Ok(self.conn.value(&sql)?.is_some())
    }

    fn history(&self) -> &History {
        &self.history
    }

    fn ledger_table(&self, table: &str) -> String {
        history::ledger_table_name(&self.history, table)
    }

    fn ledger_schema(&self) -> Option<&'static str> {
        self.history.tenant().is_none().then_some(DEFAULT_LEDGER)
    }

    fn create_ledger_schema(&mut self) -> Result<()> {
        let Some(schema) = self.ledger_schema() else { return Ok(()) };
        // Even with IF NOT EXISTS this takes a right on the database, which a role that was given the schema may lack.
        if self.query("SELECT 1 FROM pg_catalog.pg_namespace WHERE nspname = ?", &[schema.into()])?.is_empty() {
            self.query(&format!("CREATE SCHEMA IF NOT EXISTS {schema}"), &[])?;
        }
        Ok(())
    }

    fn ledger_publication(&mut self) -> Result<Option<String>> {
        if self.scratch.is_some() {
            return Ok(None);
        }
        let mut sql = "SELECT pubname FROM pg_catalog.pg_publication p WHERE puballtables".to_owned();
        if self.conn.version() >= 150_000 {
            sql += &format!(
                " OR oid IN (SELECT pnpubid FROM pg_catalog.pg_publication_namespace
                     WHERE pnnspid = (SELECT oid FROM pg_catalog.pg_namespace WHERE nspname = {}))",
                literal(self.history.tenant().unwrap_or(DEFAULT_LEDGER))
            );
        }
        self.conn.value(&sql)
    }

    fn list_tables(&self) -> String {
        let (test, schemas) = match &self.history.schemas {
            Schemas::AllBut(others) => ("oid >= 16384 AND relnamespace <> ALL", others),
            // pg_class has no index by schema, and may hold thousands of tenants.
            Schemas::Only(own) => {
                ("refclassid = 'pg_namespace'::regclass AND classid = c.tableoid AND refobjid = ANY", own)
            }
        };
        let join = self.history.tenant().map_or("", |_| "JOIN pg_catalog.pg_depend ON objid = c.oid");
        format!(
            "SELECT (SELECT nullif(nspname, 'public') FROM pg_catalog.pg_namespace WHERE oid = relnamespace), relname
             FROM pg_catalog.pg_class c {join} WHERE relkind IN ('r', 'p') AND NOT starts_with(relname, '_instep_')
                 AND {test} (ARRAY(SELECT oid FROM pg_catalog.pg_namespace WHERE nspname = ANY ({})))",
            names(schemas.iter().map(String::as_str))
        )
    }

    fn may_create_databases(&mut self) -> Result<bool> {
        let sql = "SELECT rolcreatedb OR rolsuper FROM pg_catalog.pg_roles WHERE rolname = current_user";
        self.conn.is_true(sql)
    }

    fn query(&mut self, sql: &str, values: &[Value]) -> Result<Vec<Row>> {
        let bound = bind(sql, Dialect::Postgres, values, |value| format!(" {} ", constant(value)))?;
        let controls = ["SAVEPOINT", "RELEASE", "ROLLBACK"].iter().any(|word| sql.trim_start().starts_with(word));
        let rows = if controls { self.conn.rows(&bound) } else { self.conn.as_self(|conn| conn.rows(&bound)) };
        Ok(rows?.iter().map(Record::values).collect())
    }

    fn begin(&mut self) -> Result<()> {
        if !self.pinned {
            self.conn.execute("BEGIN")?;
        }
        self.conn.in_transaction = true;
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        // On its own, the COMMIT of a failed transaction would roll back and report success.
        self.commit_watch.own.extend(self.conn.value("SELECT pg_catalog.pg_current_xact_id_if_assigned()")?);
        if self.pinned {
            return Ok(());
        }
        self.conn.in_transaction = false;
        self.conn.execute("COMMIT")
    }

    fn rollback(&mut self) -> Result<()> {
        if self.pinned {
            return self.conn.execute("ROLLBACK TO _instep_pinned");
        }
        self.conn.in_transaction = false;
        self.conn.execute("ROLLBACK")
    }

    fn try_lock(&mut self, holder: &str) -> Result<Option<String>> {
        if self.pinned {
            return Err(super::server::pooler_error());
        }
        self.settings.name_session(&mut self.conn, &format!("instep {holder}"))?;
        if self
            .conn
            .is_true(&format!("SELECT pg_catalog.pg_try_advisory_lock({})", history::run_lock(&self.history)))?
        {
            return Ok(None);
        }
        Ok(Some(self.lock_holder()?.unwrap_or_else(|| "another run".to_owned())))
    }

    fn lock_holder(&mut self) -> Result<Option<String>> {
        let keys = history::run_lock(&self.history);
        self.conn.value(&format!(
            "SELECT coalesce(substring(a.application_name FROM '^instep (.+)'), 'session ' || l.pid)
             FROM pg_catalog.pg_locks l LEFT JOIN pg_catalog.pg_stat_get_activity(NULL) a USING (pid)
             WHERE l.locktype = 'advisory' AND l.granted AND (l.classid, l.objid, l.objsubid) = ({keys}, 2)
                 AND l.database = (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database())
                 AND l.pid <> pg_backend_pid()"
        ))
    }

    fn mode(&self, statements: &[Statement], _: &Catalog) -> Mode {
        script::mode(statements)
    }

    fn crowded(&mut self) -> Result<bool> {
        // The server's lock table is shared, so a run keeps to half of it. To count the locks
        // takes as long as a small migration, and it takes many of those to fill the table.
        if self.statements_since_count < 40 {
            return Ok(false);
        }
        self.statements_since_count = 0;
        let sql = "SELECT count(*) > current_setting('max_locks_per_transaction')::int
            * current_setting('max_connections')::int / 2 FROM pg_catalog.pg_locks WHERE pid = pg_backend_pid()";
        self.conn.is_true(sql)
    }

    fn can_drop_at_once(&mut self, objects: usize) -> Result<bool> {
        // A table takes about a dozen locks with its types, indexes, constraints and triggers.
        let sql = format!(
            "SELECT {objects} * 12 < current_setting('max_locks_per_transaction')::int
                * current_setting('max_connections')::int"
        );
        Ok(objects < 50 || self.conn.is_true(&sql)?)
    }

    fn start_script(&mut self, _: &[Statement]) -> Result<()> {
        if self.conn.state != Some(SessionState::AfterReset) {
            self.settings.reset_session(&mut self.conn, &self.server)?;
        }
        (self.script, self.conn.own_role) = (Some(Script::default()), None);
        if matches!(self.role, Role::Assumed(_)) { script::start_as_login(self) } else { Ok(()) }
    }

    fn run(&mut self, statement: &Statement) -> Result<()> {
        self.statements_since_count += 1;
        script::collect_notices(self, |this| script::run_statement(this, statement))
    }

    fn take_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.notices)
    }

    fn check_script(&mut self) -> Result<()> {
        match &self.script {
            Some(script) if self.conn.in_transaction && script.sets_constraints => {
                script::collect_notices(self, |this| this.conn.execute("SET CONSTRAINTS ALL IMMEDIATE"))
            }
            Some(script) if self.conn.in_transaction && script.writes => {
                script::collect_notices(self, |this| script::run_deferred_checks(&mut this.conn, &this.history))
            }
            _ => Ok(()),
        }
    }

    fn end_script(&mut self) -> Result<()> {
        let Some(script) = self.script.take() else { return Ok(()) };
        self.conn.own_role = None;
        if script.prepares {
            self.conn.deallocate()?;
        }
        if script.changes_session || self.settings.stale {
            self.settings.reset_session(&mut self.conn, &self.server)?;
        }
        self.conn.state = Some(SessionState::AfterScript);
        Ok(())
    }
}
