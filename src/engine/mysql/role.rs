//! Users whose only rights on a database come through a role that is not their default one.

use url::Url;

use super::link::{Link, cell};
use super::text::quote;
use crate::engine::Options;
use crate::{Error, Result};

/// A connection to `database` under the first of the user's roles that may use it, if one may.
pub(super) fn enter_through_role(url: &Url, database: &str, options: &Options) -> Option<Link> {
    let mut link = Link::open(url, None, options).ok()?;
    let roles = link.rows("SELECT DISTINCT role_name FROM information_schema.applicable_roles ORDER BY 1").ok()?;
    let mut enters =
        |role: &String| link.execute(&format!("SET ROLE {}; USE {}", quote(role), quote(database))).is_ok();
    link.role = Some(roles.iter().map(|row| cell(row, 0)).find(&mut enters)?);
    Some(link)
}

/// A connection to `database`, provided that the server's own programs can reach it too. They cannot switch roles.
pub(super) fn open_for_programs(url: &Url, database: &str, options: &Options) -> Result<Link> {
    let link = Link::open(url, Some(database), options)?;
    let Some(role) = link.role.as_deref().map(quote) else { return Ok(link) };
    Err(Error::refused(format!(
        "the user has its rights only after SET ROLE {role}, which the dump program cannot run"
    ))
    .hint(format!("as that user, run once: SET DEFAULT ROLE {role}")))
}
