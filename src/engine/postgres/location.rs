//! The URL of a PostgreSQL database, or of a tenant schema in one.

use std::fmt;
use std::path::Path;

use url::Url;

use super::history::name_set;
use super::quote::quote;
use super::server::{Server, URL_RULES};
use super::{history, open, scratch};
use crate::Result;
use crate::engine::url::{Location, Tenant};
use crate::engine::{Access, DatabaseUrl, Engine, History, Options, server_url};
use crate::schema::DEFAULT_SCHEMA;
use crate::sql::Dialect;
use crate::words::shell_word;

pub(super) struct Address(pub Url);

pub(super) fn parse(rest: &str, _base: &Path) -> Result<DatabaseUrl> {
    Ok(DatabaseUrl::new(Address(respelled(server_url::parse("postgres", rest)?))))
}

/// The URL with each setting in the one place from which it is both used and shown.
fn respelled(mut url: Url) -> Url {
    let given: Vec<(String, String)> = url.query_pairs().into_owned().collect();
    let mut pairs = Vec::new();
    for (key, value) in given.iter().cloned() {
        match server_url::fold(&key).as_str() {
            // dbmate's name for the folder of the socket, and JDBC's for the search path.
            "socket" => pairs.push(("host".to_owned(), value)),
            "currentschema" | "searchpath" => pairs.push(("search_path".to_owned(), value)),
            "dbname" if !value.is_empty() && url.has_host() => {
                url = server_url::with_database(&url, &value).unwrap_or(url)
            }
            "port" if value.parse().is_ok_and(|port| url.set_port(Some(port)).is_ok()) => {}
            _ => pairs.push((key, value)),
        }
    }
    if pairs != given {
        url.query_pairs_mut().clear().extend_pairs(pairs);
    }
    url
}

/// The parameters that give a search path.
fn path_parameters(url: &Url) -> impl Iterator<Item = (String, String)> {
    url.query_pairs().into_owned().filter(|(key, _)| key == "schema" || key == "search_path")
}

fn with_path(url: &Url, path: &str) -> Url {
    let others = url.query_pairs().filter(|(key, _)| key != "search_path" && key != "schema");
    let mut changed = url.clone();
    changed.query_pairs_mut().clear().extend_pairs(others).append_pair("search_path", path);
    changed
}

impl Address {
    /// The search path that it gives, with the name of the parameter, unless that is only the default schema.
    pub fn search_path(&self) -> Option<(String, String)> {
        path_parameters(&self.0).next().filter(|(_, path)| !path.is_empty() && path != DEFAULT_SCHEMA)
    }
}

impl Location for Address {
    fn dialect(&self) -> Dialect {
        Dialect::Postgres
    }

    fn reveal(&self) -> String {
        self.0.to_string()
    }

    fn server(&self) -> Option<&Url> {
        Some(&self.0)
    }

    fn is_local(&self) -> bool {
        server_url::is_local(&self.0, &["PGHOSTADDR", "PGHOST"])
    }

    fn warnings(&self) -> Vec<String> {
        URL_RULES.warnings(&self.0)
    }

    fn own_schema(&self) -> Option<String> {
        let (_, name) = path_parameters(&self.0).find(|(key, _)| key == "schema")?;
        Some(name).filter(|name| !name.is_empty() && name != DEFAULT_SCHEMA)
    }

    fn drop_command(&self) -> String {
        format!("dropdb{} {}", server_url::address_flags(&self.0), shell_word(&server_url::database(&self.0)))
    }

    fn connect(&self, options: &Options, access: Access) -> Result<Box<dyn Engine>> {
        Ok(Box::new(open(&self.0, options, access)?))
    }

    fn scratch(&self, options: &Options, history: Option<&History>) -> Result<Box<dyn Engine>> {
        let mut moved = server_url::on_scratch_server(&self.0, options);
        if let Some(url) = &mut moved {
            url.query_pairs_mut().extend_pairs(path_parameters(&self.0));
        }
        // With a scratch server of its own, a command may run where the database is out of reach.
        let real = Some(&self.0).filter(|_| options.scratch_url.is_none() || self.search_path().is_some());
        super::open_scratch(moved.as_ref().unwrap_or(&self.0), real, options, history)
    }

    fn discard_scratch(&self, options: &Options, name: &str) -> Result<()> {
        scratch::discard(&self.0, options, name)
    }

    /// Each schema, with a URL that has it first on the search path. This URL's own path comes after it.
    fn tenants(&self, options: &Options) -> Result<Vec<Tenant>> {
        let url = &self.0;
        let mut database = open(&with_path(url, DEFAULT_SCHEMA), options, Access::Read)?;
        let served = history::schemas_of_default(&mut database.conn, &database.role)?;
        let rest = Server::new(url, options)?.search_path().filter(|path| !path.is_empty());
        let tenant = |name: String| {
            let is_plain = name.starts_with(|c: char| c.is_ascii_lowercase())
                && name.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_');
            let first = if is_plain { name.clone() } else { quote(&name) };
            let path = rest.iter().fold(first, |path, rest| format!("{path},{rest}"));
            let has_default_history = name == DEFAULT_SCHEMA || served.contains(&name);
            Tenant { url: DatabaseUrl::new(Self(with_path(url, &path))), has_default_history, name }
        };
        Ok(name_set(&database.conn.rows(SCHEMAS)?).into_iter().map(tenant).collect())
    }

    fn tenants_share_a_database(&self) -> bool {
        true
    }
}

const SCHEMAS: &str = "SELECT nspname AS name FROM pg_catalog.pg_namespace n
    WHERE nspname !~ '^(pg_|information_schema$|_instep$)' AND NOT EXISTS (
        SELECT FROM pg_catalog.pg_depend WHERE classid = n.tableoid AND objid = n.oid AND deptype = 'e')";

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = server_url::without_secrets(&self.0);
        if let Some(host) = server_url::option(&self.0, &["host", "hostaddr"]).filter(|host| !host.starts_with('/')) {
            // This fails only for what is no host's name, and the connection will say so.
            let _ = shown.set_host(Some(&host));
        }
        shown.fmt(f)?;
        // The search path tells one tenant from another.
        self.search_path().map_or(Ok(()), |(key, path)| write!(f, "?{key}={path}"))
    }
}
