//! What `pg_dump` is asked for: one tenant or the whole database, as the role that can read the most of it.

use std::collections::BTreeSet;

use url::Url;

use super::connection::{Connection, Record};
use super::history::{DEFAULT_LEDGER, name_set};
use super::quote::{literal, names, quote};
use super::{Postgres, history, role};
use crate::Result;
use crate::engine::{Access, History, Options, Schemas, Session};

/// The arguments for `pg_dump`, and what they leave out because the role may not read it.
#[derive(Default)]
pub(super) struct DumpScope {
    pub arguments: Vec<String>,
    pub left_out: Vec<String>,
}

/// Works out the scope for the database or the tenant of `url`.
pub(super) fn of(url: &Url, options: &Options) -> Result<DumpScope> {
    let mut database = super::open(url, options, Access::Write)?;
    let mut scope = DumpScope::default();
    if let Schemas::Only(own) = database.history.schemas.clone() {
        let sql = format!(
            "SELECT 1 FROM pg_catalog.pg_namespace WHERE nspname = ANY ({})",
            history::own_schemas(&database.history)
        );
        // pg_dump fails where no schema matches, and the first deploy may be about to create this one.
        if database.conn.value(&sql)?.is_none() {
            scope.arguments.extend(["--exclude-schema=*".to_owned(), "--no-blobs".to_owned()]);
            return Ok(scope);
        }
        scope.arguments.extend(own.iter().map(|name| format!("--schema={}", quote(name))));
    }
    let login = database.conn.value("SELECT session_user")?.unwrap_or_default();
    let (mut role, recorded) =
        (role::for_programs(&mut database.conn)?.unwrap_or_else(|| login.clone()), recorded_tables(&mut database)?);
    let mut unreadable = unreadable_by(&mut database.conn, &database.history, &role)?;
    if let Some(reader) = better_reader(&mut database.conn, &database.history, &unreadable)? {
        (unreadable, role) = (unreadable_by(&mut database.conn, &database.history, &reader)?, reader);
        open_ledger_to(&mut database.conn, &role, &unreadable)?;
    }
    if role != login {
        scope.arguments.push(format!("--role={role}"));
    }
    scope.leave_out(&unreadable, &recorded);
    Ok(scope)
}

impl DumpScope {
    /// Leaves out what belongs to other roles. The ledger and the migrations' own tables stay in, so that
    /// `pg_dump` fails if it cannot read those: a backup without them would be worth nothing.
    fn leave_out(&mut self, unreadable: &[Record], recorded: &BTreeSet<String>) {
        let is_ours = |row: &Record| row.flag("is_ledger") || recorded.contains(row.text("label"));
        for rows in unreadable.chunk_by(|a, b| a.text("schema") == b.text("schema")) {
            let schema = rows[0].text("schema");
            if !rows[0].flag("is_usable") && !rows.iter().any(is_ours) {
                self.arguments.push(format!("--exclude-schema={}", quote(schema)));
                self.left_out.push(format!("the schema {schema}"));
                continue;
            }
            for table in rows.iter().filter(|row| !is_ours(row)).map(|row| row.text("name")) {
                self.arguments.push(format!("--exclude-table={}.{}", quote(schema), quote(table)));
                self.left_out.push(format!("{schema}.{table}"));
            }
        }
    }
}

/// The ledger's labels of the tables and sequences that migrations made, without their first word.
fn recorded_tables(db: &mut Postgres) -> Result<BTreeSet<String>> {
    if !db.has_ledger_table("versions")? {
        return Ok(BTreeSet::new());
    }
    let versions = db.ledger_table("versions");
    let sql = format!("SELECT substring(object FROM ' (.*)') AS name FROM {versions} WHERE version > 0");
    Ok(name_set(&db.conn.rows(&sql)?))
}

/// The relations of the dump that `role` may not read, by schema.
fn unreadable_by(conn: &mut Connection, history: &History, role: &str) -> Result<Vec<Record>> {
    let role = format!("{}::name", literal(role));
    let within = match history.tenant() {
        Some(_) => format!("n.nspname = ANY ({})", history::own_schemas(history)),
        None => "c.oid >= 16384".to_owned(),
    };
    let is_tenant = history.tenant().is_some();
    conn.rows(&format!(
        "SELECT n.nspname AS schema, c.relname AS name, pg_get_userbyid(c.relowner) AS owner,
             n.nspname = '_instep'
                 OR starts_with(c.relname, '_instep_') AND ({is_tenant} OR pg_has_role(c.relowner, 'USAGE')) AS is_ledger,
             concat(nullif(n.nspname, 'public') || '.', c.relname) AS label,
             has_schema_privilege({role}, n.oid, 'USAGE') AS is_usable
         FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
         WHERE {within} AND c.relkind IN ('r', 'p', 'S') AND c.relpersistence <> 't'
             AND NOT (has_schema_privilege({role}, n.oid, 'USAGE') AND has_table_privilege({role}, c.oid, 'SELECT'))
             AND (NOT EXISTS (SELECT FROM pg_catalog.pg_depend WHERE classid = c.tableoid AND objid = c.oid AND deptype = 'e')
                 OR EXISTS (SELECT FROM pg_catalog.pg_extension WHERE c.oid = ANY (extconfig)))
         ORDER BY 1, 2"
    ))
}

/// An owner of unreadable relations that the session may switch to, and that reads more than the present role.
/// That is the case where only the migrations say `SET ROLE`.
fn better_reader(conn: &mut Connection, history: &History, unreadable: &[Record]) -> Result<Option<String>> {
    if unreadable.is_empty() {
        return Ok(None);
    }
    let (owners, may_switch) =
        (names(unreadable.iter().map(|row| row.text("owner"))), role::may_switch_to(conn, "oid"));
    let sql =
        format!("SELECT rolname AS name FROM pg_catalog.pg_roles WHERE rolname = ANY ({owners}) AND {may_switch}");
    let missed = |rows: &[Record]| rows.iter().filter(|row| !row.flag("is_ledger")).count();
    let (mut best, mut least) = (None, missed(unreadable));
    for role in name_set(&conn.rows(&sql)?) {
        let count = missed(&unreadable_by(conn, history, &role)?);
        if count < least {
            (best, least) = (Some(role), count);
        }
    }
    Ok(best)
}

/// Lets `role` read those of `unreadable` that are ledger tables, since one role has to read all of a dump.
fn open_ledger_to(conn: &mut Connection, role: &str, unreadable: &[Record]) -> Result<()> {
    for row in unreadable.iter().filter(|row| row.flag("is_ledger")) {
        let (schema, table, role) = (quote(row.text("schema")), quote(row.text("name")), quote(role));
        let mut grants = format!("GRANT SELECT ON {schema}.{table} TO {role}");
        if row.text("schema") == DEFAULT_LEDGER {
            grants += &format!("; GRANT USAGE ON SCHEMA {schema} TO {role}");
        }
        conn.execute(&grants).map_err(|error| error.context(format!("cannot let {role} read the ledger")))?;
    }
    Ok(())
}
