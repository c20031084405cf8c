//! Opening the engine that a URL names.

use super::{Access, DatabaseUrl, Engine, Options, mysql, postgres, sqlite};
use crate::Result;

/// Connects to the database at `url`.
pub fn connect(url: &DatabaseUrl, options: &Options, access: Access) -> Result<Box<dyn Engine>> {
    match url {
        DatabaseUrl::Sqlite(path) => sqlite::connect(path, options, access),
        DatabaseUrl::Postgres(url) => postgres::connect(url, options, access),
        DatabaseUrl::Mysql(url) => mysql::connect(url, options, access),
    }
}

/// Opens an empty throwaway database of the same engine as `url`. It is removed when dropped.
pub fn scratch(url: &DatabaseUrl, options: &Options) -> Result<Box<dyn Engine>> {
    match &options.scratch_url.as_ref().map_or_else(|| url.clone(), |server| url.on_server_of(server)) {
        DatabaseUrl::Sqlite(_) => sqlite::scratch(options),
        DatabaseUrl::Postgres(server) => {
            // With a scratch server of its own, a command may run where the database is out of reach.
            let is_asked = options.scratch_url.is_none() || url.search_path().is_some();
            let real = if let DatabaseUrl::Postgres(real) = url { Some(real).filter(|_| is_asked) } else { None };
            postgres::scratch(server, real, options)
        }
        DatabaseUrl::Mysql(url) => mysql::scratch(url, options),
    }
}

/// Drops the scratch database `name`, which a process that has ended made on the server of `url`.
pub fn discard_scratch(url: &DatabaseUrl, options: &Options, name: &str) -> Result<()> {
    match url {
        DatabaseUrl::Sqlite(_) => Ok(()),
        DatabaseUrl::Postgres(url) => postgres::scratch::discard(url, options, name),
        DatabaseUrl::Mysql(url) => mysql::discard(url, options, name),
    }
}
