//! Runs a script's statements, and tracks what they do to the session.

use super::Postgres;
use crate::Result;
use crate::engine::Mode;
use crate::sql::{Control, Dialect, Hint, Statement, Token, TokenKind, TokenSlice};

/// What the running script has done so far.
#[derive(Default)]
pub(super) struct Script {
    pub writes: bool,
    pub changes_session: bool,
    pub sets_constraints: bool,
    pub prepares: bool,
    /// The role and the session user to go back to for instep's own statements.
    own_role: Option<String>,
}

pub(super) fn mode(statements: &[Statement]) -> Mode {
    let (mut mode, mut new_labels) = (Mode::Shared, Vec::new());
    for statement in statements {
        let words = words_of(statement);
        let added = words.find("ADD VALUE").filter(|_| words.starts("ALTER TYPE"));
        // A new label can be used only after a commit.
        let uses_label = added.is_none() && new_labels.iter().any(|label| statement.sql.contains(label));
        if uses_label || needs_autocommit(&words) {
            return Mode::Autocommit;
        }
        let label = added.and_then(|at| words.iter().skip(at).find(|token| token.kind == TokenKind::String));
        new_labels.extend(label.map(|label| label.text));
        let may_add = statement.is_opaque() && statement.sql.to_lowercase().contains("add value");
        if added.is_some() || may_add || words.starts("SET CONSTRAINTS") {
            mode = Mode::CommitAfter;
        }
    }
    mode
}

fn needs_autocommit(words: &[Token]) -> bool {
    words.starts("VACUUM")
        || words.starts("CREATE|DROP|REINDEX|ALTER") && words.has("CONCURRENTLY")
        || words.starts("CREATE|DROP") && words.reads(1, "DATABASE|TABLESPACE|SUBSCRIPTION")
        || words.starts("REINDEX DATABASE|SCHEMA|SYSTEM")
        || words.starts("ALTER SYSTEM")
        || words.starts("SET TRANSACTION")
        || words.starts("BEGIN|START") && words.has("ISOLATION|ONLY")
}

fn words_of(statement: &Statement) -> Vec<Token<'_>> {
    // A plain write may be too long to be worth reading.
    if ["INSERT", "UPDATE", "DELETE"].iter().any(|verb| statement.starts_with(verb)) {
        Vec::new()
    } else {
        statement.tokens(Dialect::Postgres)
    }
}

const ROLES: &str = "SELECT format('SET SESSION AUTHORIZATION %I; SELECT set_config(''role'', %L, false)', \
    session_user, current_setting('role'))";

impl Postgres {
    /// Does `work`, and keeps the notices that it brings.
    pub(super) fn collect_notices(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let (outcome, notices) = super::notices::during(|| work(self));
        self.notices = notices;
        outcome
    }

    pub(super) fn run_statement(&mut self, statement: &Statement) -> Result<()> {
        let words = words_of(statement);
        self.note(statement, &words)?;
        let Some(sql) = self.admit(statement, &words)? else { return self.pass_over() };
        let ran = if words.starts("DISCARD ALL") {
            // The statement itself would give up the run lock.
            self.deallocate().and_then(|()| self.reset_session())
        } else if words.starts("COPY") && words.has("FROM STDIN") {
            self.conn.copy_in(&sql, statement.copy_data.as_deref().unwrap_or_default())
        } else if words.starts("COPY") && words.has("TO STDOUT") {
            self.conn.copy_out(&sql)
        } else if words.starts("SET") && (words.has("client_encoding") || words.reads(1, "NAMES")) {
            // Whatever the file's encoding was, the text is UTF-8 by now.
            Ok(())
        } else if words.starts("CREATE|DROP|REINDEX") && words.has("CONCURRENTLY") && !self.in_transaction {
            self.without_lock_timeout(&sql)
        } else if self.asks_for_administered(&words) {
            self.install_if_allowed(&sql)
        } else if self.scratch.is_some() && statement.is_opaque() {
            self.run_contained(&sql, &statement.hints)
        } else {
            self.conn.execute(&sql)
        };
        match statement.control {
            Some(Control::Begin) => self.in_transaction |= ran.is_ok(),
            Some(Control::Commit | Control::Rollback) => self.in_transaction = words.has("AND CHAIN"),
            None => {}
        }
        if words.starts("DEALLOCATE") && words.has("ALL") && ran.is_ok() {
            self.prepared.clear();
        }
        if words.starts("SET") && words.has("lock_timeout") && ran.is_ok() {
            return self.watch_for_blockers();
        }
        ran
    }

    fn note(&mut self, statement: &Statement, words: &[Token]) -> Result<()> {
        let is_code = statement.is_opaque();
        let in_code = |text| is_code && statement.sql.to_lowercase().contains(text);
        self.settings.stale |= words.starts("ALTER DATABASE|ROLE|USER") || in_code("alter database");
        let Some(script) = &mut self.script else { return Ok(()) };
        let writes = |hint: &Hint| matches!(hint, Hint::Insert(_) | Hint::Update(_) | Hint::Delete(_));
        script.writes |= is_code || statement.hints.iter().any(writes);
        script.changes_session |= is_code || statement.hints.contains(&Hint::Session) || words.has("TEMP|TEMPORARY");
        script.sets_constraints |= words.starts("SET CONSTRAINTS");
        script.prepares |= words.starts("PREPARE");
        if words.starts("SET") && words.has("ROLE|AUTHORIZATION") && script.own_role.is_none() {
            script.own_role = self.conn.value(ROLES)?;
        }
        Ok(())
    }

    /// Leaves the role that instep assumed, until the script ends.
    pub(super) fn start_as_login(&mut self) -> Result<()> {
        let own_role = self.conn.value(ROLES)?;
        self.script = Some(Script { own_role, changes_session: true, ..Script::default() });
        self.conn.execute("SET ROLE NONE")?;
        self.run_session_sql()
    }

    /// Does `work` as the role that the connection has outside scripts.
    pub(super) fn as_self<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let own_role = self.script.as_ref().and_then(|script| script.own_role.as_ref());
        let Some(switch) = own_role.map(|own| format!("{ROLES}; {own}")) else { return work(self) };
        let back = self.conn.value(&switch)?.unwrap_or_default();
        let result = work(self);
        let restored = self.conn.execute(&back);
        result.and_then(|value| restored.map(|()| value))
    }

    pub(super) fn deallocate(&mut self) -> Result<()> {
        self.conn.execute("DEALLOCATE ALL")?;
        self.prepared.clear();
        Ok(())
    }

    /// Runs the checks that wait for the commit, and leaves their constraints deferred. While a
    /// table has one pending, it cannot be altered.
    pub(super) fn run_deferred_checks(&mut self) -> Result<()> {
        // A tenant has no use for the constraints of a thousand others. Those of shared tables wait for the commit.
        let of_tenant = self.history.tenant().map(|_| {
            format!(
                "AND conrelid = ANY (ARRAY(SELECT objid FROM pg_catalog.pg_depend WHERE refclassid = 'pg_namespace'::regclass
                     AND refobjid = ANY (ARRAY(SELECT oid FROM pg_catalog.pg_namespace WHERE nspname = ANY ({})))))",
                self.own_schemas()
            )
        });
        let names = format!(
            "SELECT string_agg(DISTINCT format('%s.%I', connamespace::regnamespace, conname), ', ')
             FROM pg_catalog.pg_constraint WHERE condeferred AND has_schema_privilege(connamespace, 'USAGE') {}",
            of_tenant.unwrap_or_default()
        );
        let Some(names) = self.conn.value(&names)? else { return Ok(()) };
        self.conn.execute(&format!("SET CONSTRAINTS {names} IMMEDIATE"))?;
        // This fails where a constraint that cannot be deferred shares a name with one that can.
        let defer = |this: &mut Self, names: &str| {
            this.atomically(|this| this.conn.execute(&format!("SET CONSTRAINTS {names} DEFERRED")))
        };
        if defer(self, &names).is_err() {
            names.split(", ").for_each(|name| drop(defer(self, name)));
        }
        Ok(())
    }
}
