//! The schemas of a database as tenants.

use url::Url;

use super::history::name_set;
use super::quote::quote;
use crate::engine::tenants::Tenant;
use crate::engine::{Access, DatabaseUrl, Engine, Options};
use crate::sql::{Name, Subject};
use crate::{ErrorKind, Result};

const SCHEMAS: &str = "SELECT nspname AS name FROM pg_catalog.pg_namespace n
    WHERE nspname !~ '^(pg_|information_schema$|_instep$)' AND NOT EXISTS (
        SELECT FROM pg_catalog.pg_depend WHERE classid = n.tableoid AND objid = n.oid AND deptype = 'e')";

/// Each schema, with a URL that has it first on the search path. The path that `url` gives comes after it.
pub(in crate::engine) fn list(url: &Url, options: &Options) -> Result<Vec<Tenant>> {
    let mut database = super::open(&with_path(url, "public"), options, Access::Read)?;
    let served = database.schemas_of_default()?;
    let rest = super::server::Server::new(url, options)?.search_path().filter(|path| !path.is_empty());
    let tenant = |name: String| {
        let is_plain = name.starts_with(|c: char| c.is_ascii_lowercase())
            && name.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_');
        let first = if is_plain { name.clone() } else { quote(&name) };
        let path = rest.iter().fold(first, |path, rest| format!("{path},{rest}"));
        let has_default_history = name == "public" || served.contains(&name);
        Tenant { url: DatabaseUrl::Postgres(with_path(url, &path)), has_default_history, name }
    };
    Ok(name_set(&database.conn.rows(SCHEMAS)?).into_iter().map(tenant).collect())
}

fn with_path(url: &Url, path: &str) -> Url {
    let others = url.query_pairs().filter(|(key, _)| key != "search_path" && key != "schema");
    let mut changed = url.clone();
    changed.query_pairs_mut().clear().extend_pairs(others).append_pair("search_path", path);
    changed
}

/// Describes what `name` means in a tenant's session, if that is outside the tenant and may hold data.
pub(in crate::engine) fn shared_data(engine: &mut dyn Engine, subject: Subject, name: &Name) -> Result<Option<String>> {
    let written = name.schema.iter().chain([&name.name]).map(|part| quote(part)).collect::<Vec<_>>().join(".");
    let (noun, schema) = match subject {
        Subject::Schema => ("schema", "to_regnamespace(?)"),
        Subject::Type => ("type", "(SELECT typnamespace FROM pg_catalog.pg_type WHERE oid = to_regtype(?))"),
        _ => ("table", "(SELECT relnamespace FROM pg_catalog.pg_class WHERE oid = to_regclass(?))"),
    };
    let sql = format!("SELECT nspname FROM pg_catalog.pg_namespace WHERE oid = {schema}");
    let found = engine.query(&sql, &[written.as_str().into()])?.concat();
    let Some(schema) = found.first().and_then(|it| it.as_str()).filter(|it| !engine.history().covers(it)) else {
        return Ok(None);
    };
    if subject == Subject::Schema {
        return Ok(Some(format!("schema {schema}")));
    }
    let may_hide_rows = "SELECT 1 WHERE pg_catalog.row_security_active(?::text)";
    let is_empty = subject == Subject::Table
        && engine.query(may_hide_rows, &[written.as_str().into()])?.is_empty()
        && match engine.has_any(&written) {
            Err(error) if error.kind() == ErrorKind::Sql => false,
            has_rows => !has_rows?,
        };
    Ok((!is_empty).then(|| format!("{noun} {schema}.{}", name.name)))
}
