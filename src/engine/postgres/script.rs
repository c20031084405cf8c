//! Runs a script's statements, and tracks what they do to the session.

use super::connection::Connection;
use super::{Postgres, guard, history, settings, stand_in};
use crate::Result;
use crate::engine::{History, Mode};
use crate::sql::{Control, Dialect, Hint, Statement, Token, TokenKind, TokenSlice};

/// What the running script has done so far.
#[derive(Default)]
pub(super) struct Script {
    pub writes: bool,
    pub changes_session: bool,
    pub sets_constraints: bool,
    pub prepares: bool,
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

/// Does `work`, and keeps the notices that it brings.
pub(super) fn collect_notices(db: &mut Postgres, work: impl FnOnce(&mut Postgres) -> Result<()>) -> Result<()> {
    let (outcome, notices) = super::notices::during(|| work(db));
    db.notices = notices;
    outcome
}

pub(super) fn run_statement(db: &mut Postgres, statement: &Statement) -> Result<()> {
    let words = words_of(statement);
    note(db, statement, &words)?;
    let Some(sql) = guard::admit(db, statement, &words)? else { return guard::pass_over(db) };
    let ran = if words.starts("DISCARD ALL") {
        // The statement itself would give up the run lock.
        db.conn.deallocate().and_then(|()| db.settings.reset_session(&mut db.conn, &db.server))
    } else if words.starts("COPY") && words.has("FROM STDIN") {
        db.conn.copy_in(&sql, statement.copy_data.as_deref().unwrap_or_default())
    } else if words.starts("COPY") && words.has("TO STDOUT") {
        db.conn.copy_out(&sql)
    } else if words.starts("SET") && (words.has("client_encoding") || words.reads(1, "NAMES")) {
        // Whatever the file's encoding was, the text is UTF-8 by now.
        Ok(())
    } else if words.starts("CREATE|DROP|REINDEX") && words.has("CONCURRENTLY") && !db.conn.in_transaction {
        db.settings.without_lock_timeout(&mut db.conn, &sql)
    } else if stand_in::asks_for_administered(db, &words) {
        stand_in::install_if_allowed(&mut db.conn, &sql)
    } else if db.scratch.is_some() && statement.is_opaque() {
        guard::run_contained(db, &sql, &statement.hints)
    } else {
        db.conn.execute(&sql)
    };
    match statement.control {
        Some(Control::Begin) => db.conn.in_transaction |= ran.is_ok(),
        Some(Control::Commit | Control::Rollback) => db.conn.in_transaction = words.has("AND CHAIN"),
        None => {}
    }
    if words.starts("DEALLOCATE") && words.has("ALL") && ran.is_ok() {
        db.conn.prepared.clear();
    }
    if words.starts("SET") && words.has("lock_timeout") && ran.is_ok() {
        return settings::watch_for_blockers(&mut db.conn);
    }
    ran
}

fn note(db: &mut Postgres, statement: &Statement, words: &[Token]) -> Result<()> {
    let is_code = statement.is_opaque();
    let in_code = |text| is_code && statement.sql.to_lowercase().contains(text);
    db.settings.stale |= words.starts("ALTER DATABASE|ROLE|USER") || in_code("alter database");
    let Some(script) = &mut db.script else { return Ok(()) };
    let writes = |hint: &Hint| matches!(hint, Hint::Insert(_) | Hint::Update(_) | Hint::Delete(_));
    script.writes |= is_code || statement.hints.iter().any(writes);
    script.changes_session |= is_code || statement.hints.contains(&Hint::Session) || words.has("TEMP|TEMPORARY");
    script.sets_constraints |= words.starts("SET CONSTRAINTS");
    script.prepares |= words.starts("PREPARE");
    if words.starts("SET") && words.has("ROLE|AUTHORIZATION") {
        db.conn.note_own_role()?;
    }
    Ok(())
}

/// Leaves the role that instep assumed, until the script ends.
pub(super) fn start_as_login(db: &mut Postgres) -> Result<()> {
    db.conn.note_own_role()?;
    db.script = Some(Script { changes_session: true, ..Script::default() });
    db.conn.execute("SET ROLE NONE")?;
    db.settings.run_session_sql(&mut db.conn)
}

/// Runs the checks that wait for the commit, and leaves their constraints deferred. While a
/// table has one pending, it cannot be altered.
pub(super) fn run_deferred_checks(conn: &mut Connection, history: &History) -> Result<()> {
    // A tenant has no use for the constraints of a thousand others. Those of shared tables wait for the commit.
    let of_tenant = history.tenant().map(|_| {
        format!(
            "AND conrelid = ANY (ARRAY(SELECT objid FROM pg_catalog.pg_depend WHERE refclassid = 'pg_namespace'::regclass
                 AND refobjid = ANY (ARRAY(SELECT oid FROM pg_catalog.pg_namespace WHERE nspname = ANY ({})))))",
            history::own_schemas(history)
        )
    });
    let names = format!(
        "SELECT string_agg(DISTINCT format('%s.%I', connamespace::regnamespace, conname), ', ')
         FROM pg_catalog.pg_constraint WHERE condeferred AND has_schema_privilege(connamespace, 'USAGE') {}",
        of_tenant.unwrap_or_default()
    );
    let Some(names) = conn.value(&names)? else { return Ok(()) };
    conn.execute(&format!("SET CONSTRAINTS {names} IMMEDIATE"))?;
    // This fails where a constraint that cannot be deferred shares a name with one that can.
    let defer = |conn: &mut Connection, names: &str| {
        conn.atomically(|conn| conn.execute(&format!("SET CONSTRAINTS {names} DEFERRED")))
    };
    if defer(conn, &names).is_err() {
        names.split(", ").for_each(|name| drop(defer(conn, name)));
    }
    Ok(())
}
