//! Finds the history that a connection belongs to, from its search path.
//!
//! The default ledger is the schema `_instep`. A tenant's ledger is the tables `_instep_*` in the tenant's own
//! schema, so it needs no right outside that schema, and is dumped and dropped with it.

use std::collections::BTreeSet;

use sha2::{Digest, Sha256};

use super::connection::Connection;
use super::role::Role;
use super::server::Server;

use super::connection::Record;
use super::quote::{literal, names, quote};
use crate::engine::{Access, History, Schemas};
use crate::sql::{Dialect, Hint, Statement, Subject, TokenSlice, code_tokens};
use crate::{Error, ErrorKind, Result};

/// The schema of the default ledger.
pub(super) const DEFAULT_LEDGER: &str = "_instep";

/// The two keys of the default history's advisory lock, which spell `instep`.
const DEFAULT_LOCK: &str = "1768846196, 25968";
/// The first key of each tenant's advisory lock. The second comes from the tenant's name.
const TENANT_LOCK: u32 = 1_768_846_199;

/// The schemas that have a ledger of their own.
pub(super) const TENANTS: &str = "SELECT n.nspname AS name FROM pg_catalog.pg_class c \
    JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace WHERE c.relname = '_instep_meta' AND n.nspname <> 'public'";

/// The schemas that the default ledger serves: the one that it was created for, and those of its migrations' tables.
/// The label of a table with a dot in its name is a digest, which tells no schema.
const SERVED: &str = r"
    SELECT value AS name FROM _instep.meta WHERE name = 'home_schema'
    UNION SELECT coalesce(substring(object FROM '^table (.*)\.'), 'public') FROM _instep.versions
    WHERE version > 0 AND object LIKE 'table %' AND object !~ '^table [0-9a-f]{64}$'";

/// A schema that exists.
struct Namespace {
    name: String,
    owner: String,
    /// The owner of the ledger in it, if it has one.
    ledger_owner: Option<String>,
}

/// The schemas of a search path, in order.
fn entries(path: &str, user: &str) -> Vec<String> {
    let entry = |tokens: &[crate::sql::Token<'_>]| match tokens {
        [one] if one.identifier().is_some() => one.identifier(),
        // The server takes `2024` or `a-b` without quotes here.
        _ => Some(tokens.iter().map(|token| token.text.to_lowercase()).collect()),
    };
    let tokens = code_tokens(path, Dialect::Postgres);
    let names = tokens.split(|token| token.is_symbol(",")).filter_map(entry);
    let names = names.filter(|name| !name.is_empty() && !name.starts_with("pg_"));
    names.map(|name| if name == "$user" { user.to_owned() } else { name }).collect()
}

/// The names in the column `name`.
pub(super) fn name_set(rows: &[Record]) -> BTreeSet<String> {
    rows.iter().map(|row| row.text("name").to_owned()).collect()
}

/// Chooses the history, and the role that works on it. The session has to be as the server started it.
pub(super) fn choose(conn: &mut Connection, server: &Server, role: &mut Role, access: Access) -> Result<History> {
    let sql = "SELECT current_user AS user, current_setting('role') AS role, current_setting('search_path') AS path";
    let Some(session) = conn.rows(sql)?.pop() else { return Ok(History::WHOLE) };
    role.given(session.text("role"));
    let in_url = server.search_path();
    let is_asked = in_url.is_some() || server.startup_options().contains("search_path");
    let user = session.text("user");
    let mut path = entries(in_url.as_deref().unwrap_or(session.text("path")), user);
    let found = namespaces(conn, path.iter().map(String::as_str).chain([DEFAULT_LEDGER]))?;
    let find = |name: &str| found.iter().find(|it| it.name == name);
    // The server passes over a schema that is missing. One that the URL names is meant all the same.
    let is_named = is_asked && !in_url.as_deref().unwrap_or(session.text("path")).contains("$user");
    path.retain(|name| is_named || find(name).is_some());
    let default_owner = find(DEFAULT_LEDGER).and_then(|it| it.ledger_owner.as_deref());
    let home = path.first().filter(|home| *home != "public").cloned();

    if let Some(home) = &home {
        let schema = find(home);
        let ledger_owner = schema.and_then(|it| it.ledger_owner.as_deref());
        let is_tenant = match default_owner {
            _ if ledger_owner.is_some() => true,
            Some(owner) => !default_serves(conn, role, owner, &path, is_asked)?,
            None => starts_as_tenant(conn, access, schema.is_some(), is_asked)?,
        };
        if is_tenant {
            return tenant_history(conn, server, role, access, home, schema, user);
        }
    }
    match default_owner {
        Some(owner) => role.work_as_owner(conn, owner, user)?,
        None => role.work_as_creator(conn, None)?,
    }
    let principal = default_owner.or(role.name()).unwrap_or(user).to_owned();
    let (others, administered) = beyond_reach(conn, &principal)?;
    Ok(History { home, schemas: Schemas::AllBut(others), administered })
}

fn namespaces<'a>(conn: &mut Connection, wanted: impl Iterator<Item = &'a str>) -> Result<Vec<Namespace>> {
    let rows = conn.rows(&format!(
        "SELECT nspname AS name, pg_catalog.pg_get_userbyid(nspowner) AS owner, (
             SELECT pg_catalog.pg_get_userbyid(relowner) FROM pg_catalog.pg_class WHERE relnamespace = n.oid
                 AND relname = (CASE nspname WHEN '_instep' THEN 'meta' ELSE '_instep_meta' END)::name
         ) AS ledger_owner
         FROM pg_catalog.pg_namespace n WHERE nspname = ANY ({})",
        names(wanted)
    ))?;
    let namespace = |row: &Record| Namespace {
        name: row.text("name").to_owned(),
        owner: row.text("owner").to_owned(),
        ledger_owner: row.get("ledger_owner").map(str::to_owned),
    };
    Ok(rows.iter().map(namespace).collect())
}

/// Whether the first ledger of the home schema is its own, in a database with no default ledger.
///
/// It is not for the first schema of a database that is being set up: a dev database, one whose migrations
/// create the schema, or one whose search path is only a stored setting.
fn starts_as_tenant(conn: &mut Connection, access: Access, exists: bool, is_asked: bool) -> Result<bool> {
    if exists && is_asked && access != Access::Create {
        return Ok(true);
    }
    let sql = format!(
        "SELECT EXISTS ({TENANTS}) OR {exists} AND NOT pg_catalog.has_database_privilege(current_database(), 'CREATE')"
    );
    conn.is_true(&sql)
}

/// Whether the default ledger, which `owner` owns, serves a session with these schemas on its path.
fn default_serves(conn: &mut Connection, role: &Role, owner: &str, path: &[String], is_asked: bool) -> Result<bool> {
    let Some(served) = served_schemas(conn, role, owner)? else {
        // A role that may not read the ledger is told so, unless its schema is new and so cannot be the ledger's.
        let sql = format!(
            "SELECT 1 FROM pg_catalog.pg_tables WHERE schemaname = {} AND NOT starts_with(tablename, '_instep_')",
            literal(&path[0])
        );
        return Ok(conn.value(&sql)?.is_some());
    };
    let serves_any = path.iter().any(|name| served.contains(name));
    if served.contains(&path[0]) || serves_any && !is_asked {
        return Ok(true);
    }
    // A setting for the whole database singles out no tenant.
    let is_general = "(SELECT source NOT IN ('user', 'database user') AND strpos(setting, '$user') = 0 \
        FROM pg_catalog.pg_settings WHERE name = 'search_path')";
    let conditions = [
        (!is_asked).then_some(is_general),
        // Older releases did not record the schema for which they set a dev database up.
        (serves_any || served.is_empty()).then_some(
            "(SELECT bool_or(name = 'dev_database') AND NOT bool_or(name = 'home_schema') FROM _instep.meta)",
        ),
    ];
    let sql = conditions.into_iter().flatten().fold("SELECT false".to_owned(), |sql, it| format!("{sql} OR {it}"));
    Ok(role.read_as_owner(conn, owner, &sql)?.is_some_and(|rows| rows.first().and_then(|row| row.at(0)) == Some("t")))
}

/// The schemas that the default ledger serves. `None` when this role may not read it.
fn served_schemas(conn: &mut Connection, role: &Role, owner: &str) -> Result<Option<BTreeSet<String>>> {
    Ok(role.read_as_owner(conn, owner, SERVED)?.map(|rows| name_set(&rows)))
}

/// The schemas that the default ledger serves, as far as this role can tell.
pub(super) fn schemas_of_default(conn: &mut Connection, role: &Role) -> Result<BTreeSet<String>> {
    let owner = namespaces(conn, [DEFAULT_LEDGER].into_iter())?.pop().and_then(|it| it.ledger_owner);
    Ok(owner.map(|owner| served_schemas(conn, role, &owner)).transpose()?.flatten().unwrap_or_default())
}

/// The history of the tenant `home`. It also chooses the role that works on it.
fn tenant_history(
    conn: &mut Connection,
    server: &Server,
    role: &mut Role,
    access: Access,
    home: &str,
    schema: Option<&Namespace>,
    user: &str,
) -> Result<History> {
    let may_be_missing = access == Access::Create || access == Access::Write && creates_home(server);
    let mut own = BTreeSet::from([home.to_owned()]);
    let history = History { home: Some(home.to_owned()), schemas: Schemas::Only(own.clone()), ..History::WHOLE };
    match schema {
        None if may_be_missing => {}
        None => {
            return Err(Error::new(ErrorKind::NoDatabase, format!("the schema {home} does not exist"))
                .hint(format!("check the search path, or create the tenant with CREATE SCHEMA {}", quote(home))));
        }
        Some(Namespace { ledger_owner: None, owner, .. }) => role.work_as_creator(conn, Some((home, owner)))?,
        Some(Namespace { ledger_owner: Some(owner), .. }) => {
            role.work_as_owner(conn, owner, user)?;
            let versions = ledger_table_name(&history, "versions");
            let sql = format!(
                "SELECT substr(object, 8) AS name FROM {versions} WHERE version > 0 AND object LIKE 'schema %'"
            );
            own.extend(name_set(&role.read_as_owner(conn, owner, &sql)?.unwrap_or_default()));
        }
    }
    Ok(History { schemas: Schemas::Only(own), ..history })
}

/// Whether the URL names its schema in Prisma's manner, which has a missing one created.
fn creates_home(server: &Server) -> bool {
    server.url().query_pairs().any(|(key, _)| key == "schema")
}

/// The schemas that the default history leaves out, and the extensions that `principal` does not own.
pub(super) fn beyond_reach(conn: &mut Connection, principal: &str) -> Result<(BTreeSet<String>, BTreeSet<String>)> {
    let role = literal(principal);
    let mut results = conn.results(&format!(
        "{TENANTS};
         SELECT nspname AS name FROM pg_catalog.pg_namespace
         WHERE oid >= 16384 AND nspname NOT IN ('public', '_instep') AND NOT starts_with(nspname, 'pg_')
             AND NOT pg_catalog.has_schema_privilege({role}::name, oid, 'USAGE')
             AND NOT pg_catalog.pg_has_role({role}::name, nspowner, 'MEMBER');
         SELECT extname AS name FROM pg_catalog.pg_extension
         WHERE oid >= 16384 AND NOT pg_catalog.pg_has_role({role}::name, extowner, 'MEMBER')"
    ))?;
    let [administered, mut closed, tenants] = [(); 3].map(|()| name_set(&results.pop().unwrap_or_default()));
    // No copy of the schema can do without what its own objects refer to.
    let needed = name_set(&dependents_outside(conn, &closed)?);
    closed.retain(|name| !needed.contains(name));
    closed.extend(tenants);
    Ok((closed, administered))
}

/// The rows of `dependents.sql`.
pub(super) fn dependents_outside(conn: &mut Connection, schemas: &BTreeSet<String>) -> Result<Vec<Record>> {
    if schemas.is_empty() {
        return Ok(Vec::new());
    }
    conn.rows(&include_str!("dependents.sql").replace("{schemas}", &names(schemas.iter().map(String::as_str))))
}

/// Gives a tenant the schemas that `ran` created. Every tenant can run `IF NOT EXISTS`, so such a schema is shared.
pub(super) fn claim_new_schemas(history: &mut History, ran: &[Statement]) {
    let Schemas::Only(own) = &mut history.schemas else { return };
    for statement in ran {
        for hint in &statement.hints {
            match hint {
                Hint::Create(Subject::Schema, new) if !statement.tokens(Dialect::Postgres).has("IF NOT EXISTS") => {
                    own.insert(new.name.clone());
                }
                Hint::Rename { subject: Subject::Schema, from, to } if own.contains(&from.name) => {
                    own.insert(to.name.clone());
                }
                _ => {}
            }
        }
    }
}

/// A tenant's schemas, as an array of names.
pub(super) fn own_schemas(history: &History) -> String {
    let Schemas::Only(own) = &history.schemas else { return names(std::iter::empty()) };
    names(own.iter().map(String::as_str))
}

/// The name of a ledger table within its schema.
pub(super) fn ledger_relation(history: &History, table: &str) -> String {
    history.tenant().map_or_else(|| table.to_owned(), |_| format!("_instep_{table}"))
}

/// The qualified name of a ledger table.
pub(super) fn ledger_table_name(history: &History, table: &str) -> String {
    let schema = history.tenant().map_or_else(|| DEFAULT_LEDGER.to_owned(), quote);
    format!("{schema}.{}", ledger_relation(history, table))
}

/// The two keys of the advisory lock that a run holds.
pub(super) fn run_lock(history: &History) -> String {
    history.tenant().map_or_else(
        || DEFAULT_LOCK.to_owned(),
        |tenant| {
            let digest = Sha256::digest(tenant);
            format!("{TENANT_LOCK}, {}", u32::from_be_bytes([digest[0], digest[1], digest[2], digest[3]]) >> 1)
        },
    )
}

#[cfg(test)]
mod tests {
    use super::entries;

    #[test]
    fn reads_a_search_path_as_the_server_does() {
        for (path, wanted) in [
            (r#""$user", public"#, &["ann", "public"][..]),
            (r#"Acme,"A, ""b""", pg_temp"#, &["acme", r#"A, "b""#]),
            ("2024, tenant-7", &["2024", "tenant-7"]),
            (r#""""#, &[]),
        ] {
            assert_eq!(entries(path, "ann"), wanted, "{path}");
        }
    }
}
