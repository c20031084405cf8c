//! What a restore replaces: one tenant's schemas, or the whole database. It never takes other tenants by surprise.

use std::collections::BTreeSet;

use url::Url;

use super::connection::Connection;
use super::history::{DEFAULT_LEDGER, TENANTS, name_set};
use super::quote::{literal, quote};
use super::{history, role};
use crate::engine::{Access, History, Options, Schemas, Session};
use crate::words::some_of;
use crate::{Error, Result};

/// The arguments for `pg_restore`, and the SQL that opens the transaction and makes room for its script.
pub(super) struct RestoreScope {
    pub arguments: Vec<String>,
    pub prelude: String,
}

/// What an archive holds, by its table of contents.
struct Archive<'a> {
    /// Its schemas, short of `public`.
    schemas: BTreeSet<&'a str>,
    /// The schemas with a tenant's ledger.
    tenants: BTreeSet<&'a str>,
    has_public_tables: bool,
}

impl<'a> Archive<'a> {
    /// A line is `NUMBER; CATALOG OID TYPE SCHEMA NAME OWNER`, with `-` for no schema.
    fn read(contents: &'a str) -> Self {
        let entries =
            || contents.lines().filter(|line| !line.starts_with(';')).filter_map(|it| it.splitn(4, ' ').nth(3));
        let schemas = entries().filter_map(|entry| Some(entry.strip_prefix("SCHEMA - ")?.rsplit_once(' ')?.0));
        let schemas: BTreeSet<&str> = schemas.filter(|name| *name != "public").collect();
        let ledgers = entries().filter_map(|entry| Some(entry.strip_prefix("TABLE ")?.split_once(" _instep_meta ")?.0));
        Self {
            tenants: ledgers.filter(|name| schemas.contains(name)).collect(),
            has_public_tables: entries().any(|entry| entry.starts_with("TABLE public ")),
            schemas,
        }
    }

    /// The tenant that it is a backup of, unless it is one of a whole database. `known` are the database's tenants.
    fn sole_tenant(&self, known: &BTreeSet<String>) -> Option<&'a str> {
        let mut tenants = self.schemas.iter().filter(|name| self.tenants.contains(*name) || known.contains(**name));
        let is_partial = !self.has_public_tables && !self.schemas.contains(DEFAULT_LEDGER);
        tenants.next().copied().filter(|_| is_partial && tenants.next().is_none())
    }
}

/// Works out the scope for restoring an archive with the table of contents `contents` to `url`.
pub(super) fn of(url: &Url, options: &Options, contents: &str) -> Result<RestoreScope> {
    let (mut database, archive) = (super::open(url, options, Access::Create)?, Archive::read(contents));
    let tenants = name_set(&database.conn.rows(TENANTS)?);
    let role = role::for_programs(&mut database.conn)?;
    let switch = role.map(|role| format!("SET ROLE {};\n", quote(&role))).unwrap_or_default();
    let (sole, history) = (archive.sole_tenant(&tenants), database.history.clone());
    let has_default = history.tenant().is_none() && database.has_ledger()?;
    // A tenant's backup may be going to a database that has no ledger of it yet.
    let arriving = history.home.as_deref().filter(|home| !has_default && sole == Some(home));
    if let Some(tenant) = history.tenant().or(arriving) {
        let scope = restore_of_tenant(&mut database.conn, &database.history, tenant, &archive, sole.is_some())?;
        return Ok(RestoreScope { prelude: switch + &scope.prelude, ..scope });
    }
    if let Some(tenant) = sole.filter(|sole| has_default || tenants.iter().any(|other| other != sole)) {
        return Err(Error::refused(format!(
            "the backup holds only the tenant {tenant}, and would replace the whole database"
        ))
        .hint("name that tenant in the URL, with search_path"));
    }
    if let Some(home) = history.home.filter(|_| !tenants.is_empty() && database.server.search_path().is_some()) {
        let others = some_of(&Vec::from_iter(&tenants));
        return Err(Error::refused(format!(
            "{home} has the default history, whose restore also replaces the tenants {others}"
        ))
        .hint("to restore the whole database, use a URL with search_path=public"));
    }
    Ok(RestoreScope { arguments: Vec::new(), prelude: switch + include_str!("empty.sql") })
}

/// `is_sole` says that the archive holds nothing but this tenant.
fn restore_of_tenant(
    conn: &mut Connection,
    history: &History,
    tenant: &str,
    archive: &Archive<'_>,
    is_sole: bool,
) -> Result<RestoreScope> {
    if !archive.schemas.contains(tenant) {
        return Err(Error::refused(format!("the backup does not hold the tenant {tenant}")));
    }
    if archive.schemas.contains(DEFAULT_LEDGER) && !archive.tenants.contains(tenant) {
        return Err(Error::refused(format!("{tenant} has no history of its own in the backup"))
            .hint("to restore the whole database, use a URL with search_path=public"));
    }
    let mut own = BTreeSet::from([tenant.to_owned()]);
    if let Schemas::Only(schemas) = &history.schemas {
        own.extend(schemas.iter().cloned());
    }
    let existing = name_set(&conn.rows("SELECT nspname AS name FROM pg_catalog.pg_namespace")?);
    // The schemas that its migrations created come with it.
    own.extend(archive.schemas.iter().filter(|it| is_sole && !existing.contains(**it)).map(|it| (*it).to_owned()));
    let dependents = history::dependents_outside(conn, &own)?;
    if !dependents.is_empty() {
        let error = Error::refused(format!("a restore of {tenant} would remove objects outside it that depend on it"));
        let error = dependents.iter().fold(error, |error, row| error.detail(row.text("dependent")));
        return Err(error.hint("drop those first and create them again afterwards, or restore the whole database"));
    }
    let mut prelude =
        include_str!("empty_tenant.sql").replace("{schemas}", &literal(&serde_json::json!(own).to_string()));
    for name in &own {
        match (existing.contains(name), archive.schemas.contains(name.as_str())) {
            (false, true) => prelude += &format!("CREATE SCHEMA {};\n", quote(name)),
            (true, false) => prelude += &format!("DROP SCHEMA {};\n", quote(name)),
            _ => {}
        }
    }
    Ok(RestoreScope { arguments: own.iter().map(|name| format!("--schema={name}")).collect(), prelude })
}
