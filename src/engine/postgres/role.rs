//! The role that instep's own statements run as.
//!
//! Many deploy roles inherit nothing, and have their rights only after `SET ROLE`. Where the URL or the role's
//! settings make that switch, it holds for everything. Where only the migrations make it, instep switches to the
//! owner for its own work, and each migration still starts as the role that logged in.

use super::connection::{Connection, Record};
use super::quote::{literal, quote};
use crate::{ErrorKind, Result};

/// The role that a session has switched to.
#[derive(Debug, Clone, Default)]
pub(super) enum Role {
    /// None: it is the role that logged in.
    #[default]
    Login,
    /// The role that the URL's options or the stored settings name.
    Given(String),
    /// A role that instep chose, for its own statements only.
    Assumed(String),
}

impl Role {
    /// Takes note of the setting `role` of a new session.
    pub fn given(&mut self, setting: &str) {
        *self = if setting == "none" { Self::Login } else { Self::Given(setting.to_owned()) };
    }

    pub fn name(&self) -> Option<&str> {
        match self {
            Self::Login => None,
            Self::Given(name) | Self::Assumed(name) => Some(name),
        }
    }

    /// Works as the owner of a ledger, if it takes a switch to have that owner's rights. `user` is the present role.
    pub fn work_as_owner(&mut self, conn: &mut Connection, owner: &str, user: &str) -> Result<()> {
        if owner != user && self.has_to_switch_to(conn, owner)? {
            *self = Role::Assumed(owner.to_owned());
        }
        Ok(())
    }

    fn has_to_switch_to(&self, conn: &mut Connection, role: &str) -> Result<bool> {
        let sql = format!("SELECT {}", needs_switch_to(conn, &format!("{}::name", literal(role))));
        Ok(matches!(self, Role::Login) && conn.is_true(&sql)?)
    }

    /// Chooses the role that is to create a ledger, in a schema with its owner or else in the database. That is the
    /// owner, or any role that may create there if the present one may not. It is never a superuser.
    pub fn work_as_creator(&mut self, conn: &mut Connection, schema: Option<(&str, &str)>) -> Result<()> {
        if !matches!(self, Role::Login) {
            return Ok(());
        }
        let (owner, function, place) = match schema {
            Some((name, owner)) => (literal(owner), "has_schema_privilege", literal(name)),
            None => (
                "(SELECT pg_get_userbyid(datdba) FROM pg_database WHERE datname = current_database())".to_owned(),
                "has_database_privilege",
                "current_database()".to_owned(),
            ),
        };
        let sql = format!(
            "SELECT rolname FROM pg_catalog.pg_roles WHERE NOT rolsuper AND {} AND {function}(oid, {place}, 'CREATE')
                 AND (rolname = {owner} OR NOT {function}({place}, 'CREATE'))
             ORDER BY rolname <> {owner}, rolname LIMIT 1",
            needs_switch_to(conn, "oid")
        );
        *self = conn.value(&sql)?.map_or(Role::Login, Role::Assumed);
        Ok(())
    }

    /// Reads from a ledger that `owner` owns, before the session is set up. `None` when the server refuses.
    pub fn read_as_owner(&self, conn: &mut Connection, owner: &str, sql: &str) -> Result<Option<Vec<Record>>> {
        let attempt = |conn: &mut Connection, sql: &str| {
            let rows = if conn.in_transaction { conn.atomically(|conn| conn.rows(sql)) } else { conn.rows(sql) };
            match rows {
                Err(error) if error.kind() == ErrorKind::Sql => Ok(None),
                rows => rows.map(Some),
            }
        };
        if let Some(rows) = attempt(conn, sql)? {
            return Ok(Some(rows));
        }
        if self.name() != Some(owner) && !self.has_to_switch_to(conn, owner)? {
            return Ok(None);
        }
        attempt(conn, &format!("SET ROLE {}; {sql}; RESET ROLE", quote(owner)))
    }
}

/// A condition: the role that logged in may switch to `role`, which is SQL for its name or number.
pub(super) fn may_switch_to(conn: &Connection, role: &str) -> String {
    let right = if conn.version() >= 160_000 { "SET" } else { "MEMBER" };
    format!("pg_catalog.pg_has_role(session_user, {role}, '{right}')")
}

/// A condition: the session has the rights of `role` only after a switch.
fn needs_switch_to(conn: &Connection, role: &str) -> String {
    format!("{} AND NOT pg_catalog.pg_has_role({role}, 'USAGE')", may_switch_to(conn, role))
}

/// The role that `pg_dump` and `psql` have to switch to, if the one that logs in lacks this session's rights.
pub(super) fn for_programs(conn: &mut Connection) -> Result<Option<String>> {
    conn.value("SELECT current_user WHERE NOT pg_catalog.pg_has_role(session_user, current_user, 'USAGE')")
}
