//! The URL of a MariaDB or MySQL database. The databases of its server are its tenants.

use std::fmt;
use std::path::Path;

use url::Url;

use super::connection::{Connection, URL_RULES, database_name};
use super::text::quote;
use super::{Mysql, scratch};
use crate::engine::backup_and_swap::is_kept_name;
use crate::engine::url::{Location, Tenant};
use crate::engine::{Access, DatabaseUrl, Engine, History, Options, server_url};
use crate::sql::Dialect;
use crate::words::shell_word;
use crate::{ErrorKind, Result};

const SYSTEM: [&str; 4] = ["information_schema", "mysql", "performance_schema", "sys"];

pub(super) struct Address(pub Url);

pub(super) fn parse(rest: &str, _base: &Path) -> Result<DatabaseUrl> {
    Ok(DatabaseUrl::new(Address(server_url::parse("mysql", rest)?)))
}

impl Location for Address {
    fn dialect(&self) -> Dialect {
        Dialect::Mysql
    }

    fn reveal(&self) -> String {
        self.0.to_string()
    }

    fn server(&self) -> Option<&Url> {
        Some(&self.0)
    }

    fn is_local(&self) -> bool {
        server_url::is_local(&self.0, &[])
    }

    fn warnings(&self) -> Vec<String> {
        URL_RULES.warnings(&self.0)
    }

    fn drop_command(&self) -> String {
        let (flags, prompt) = (server_url::address_flags(&self.0), self.0.password().map_or("", |_| " -p"));
        format!("mariadb-admin{flags}{prompt} drop {}", shell_word(&server_url::database(&self.0)))
    }

    fn connect(&self, options: &Options, access: Access) -> Result<Box<dyn Engine>> {
        let url = &self.0;
        let database = database_name(url)?;
        let conn = match Connection::open(url, Some(&database), options) {
            Err(error) if error.kind() == ErrorKind::NoDatabase && access == Access::Create => {
                let mut conn = Connection::open(url, None, options)?;
                conn.execute(&format!("CREATE DATABASE IF NOT EXISTS {0}; USE {0}", quote(&database)))
                    .map_err(|failure| failure.context(format_args!("cannot create the database {database}")))?;
                conn
            }
            other => other?,
        };
        Ok(Box::new(Mysql::over(conn, url, database, options, access)?))
    }

    fn scratch(&self, options: &Options, _: Option<&History>) -> Result<Box<dyn Engine>> {
        scratch::scratch(server_url::on_scratch_server(&self.0, options).as_ref().unwrap_or(&self.0), options)
    }

    fn discard_scratch(&self, options: &Options, name: &str) -> Result<()> {
        scratch::discard(&self.0, options, name)
    }

    /// Each database that the role can see, short of scratch databases, clones and those that a swap kept.
    fn tenants(&self, options: &Options) -> Result<Vec<Tenant>> {
        let mut names = Connection::open(&self.0, None, options)?.first_cells("SHOW DATABASES")?;
        names.retain(|name| !SYSTEM.contains(&name.as_str()) && !name.starts_with("_instep_") && !is_kept_name(name));
        names.sort();
        let tenant = |name: String| {
            let url = DatabaseUrl::new(Self(server_url::with_database(&self.0, &name)?));
            Some(Tenant { name, url, has_default_history: false })
        };
        Ok(names.into_iter().filter_map(tenant).collect())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        server_url::without_secrets(&self.0).fmt(f)
    }
}
