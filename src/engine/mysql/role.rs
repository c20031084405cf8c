//! Users whose only rights on a database come through a role that is not their default one.

use url::Url;

use super::connection::{Connection, cell};
use super::text::quote;
use crate::engine::Options;
use crate::{Error, Result};

/// A connection to `database` under the first of the user's roles that may use it, if one may.
pub(super) fn enter_through_role(url: &Url, database: &str, options: &Options) -> Option<Connection> {
    let mut conn = Connection::open(url, None, options).ok()?;
    let roles = conn.rows("SELECT DISTINCT role_name FROM information_schema.applicable_roles ORDER BY 1").ok()?;
    let mut enters =
        |role: &String| conn.execute(&format!("SET ROLE {}; USE {}", quote(role), quote(database))).is_ok();
    conn.role = Some(roles.iter().map(|row| cell(row, 0)).find(&mut enters)?);
    Some(conn)
}

/// A connection to `database`, provided that the server's own programs can reach it too. They cannot switch roles.
pub(super) fn open_for_programs(url: &Url, database: &str, options: &Options) -> Result<Connection> {
    let conn = Connection::open(url, Some(database), options)?;
    let Some(role) = conn.role.as_deref().map(quote) else { return Ok(conn) };
    Err(Error::refused(format!(
        "the user has its rights only after SET ROLE {role}, which the dump program cannot run"
    ))
    .hint(format!("as that user, run once: SET DEFAULT ROLE {role}")))
}
