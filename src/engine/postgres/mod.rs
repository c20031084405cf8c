//! PostgreSQL 13 and later.

pub(super) mod backup;
pub(super) mod clone;
mod connect;
mod copy;
mod counter;
mod ddl;
mod export;
mod fact;
mod guard;
mod inspect;
mod quote;
pub(super) mod scratch;
mod script;
mod server;
mod settings;
pub(super) mod typed;
mod wire;

use std::collections::BTreeSet;
use std::path::Path;

use url::Url;

pub(super) use self::quote::constant;
use self::server::Server;
use self::settings::{Purpose, Settings};
use self::wire::Wire;
use super::{Access, Engine, Options, Schema};
use crate::Result;
use crate::schema::{Catalog, Key, Rename};
use crate::sql::Statement;

/// Connects to the database of `url`.
pub(super) fn connect(url: &Url, options: &Options, access: Access) -> Result<Box<dyn Engine>> {
    let server = Server::new(url, options)?;
    let mut wire = server.open_home(access == Access::Create)?;
    let pooled = server.shares_sessions(&mut wire)?;
    if pooled && access != Access::Read {
        return Err(server::pooler_error());
    }
    let mut postgres = Postgres::new(wire, server, options, access, None);
    postgres.start(options, pooled)?;
    Ok(Box::new(postgres))
}

/// Connects to a new, empty database beside that of `url`, which is dropped with the connection.
pub(super) fn scratch(url: &Url, options: &Options) -> Result<Box<dyn Engine>> {
    let server = Server::new(url, options)?;
    let (wire, scratch) = scratch::create(&server, options)?;
    let mut postgres = Postgres::new(wire, server, options, Access::Write, Some(scratch));
    postgres.start(options, false)?;
    Ok(Box::new(postgres))
}

struct Postgres {
    wire: Wire,
    /// Comes after `wire`, which has to close before the database can be dropped.
    scratch: Option<scratch::Scratch>,
    server: Server,
    settings: Settings,
    access: Access,
    confined: bool,
    in_transaction: bool,
    /// One transaction lasts as long as the connection, so that a pooler keeps it on one session
    /// and throws that session away afterwards.
    pinned: bool,
    /// The script that has started and not ended.
    script: Option<script::Script>,
    /// The names of the catalog queries that the session has prepared.
    prepared: BTreeSet<&'static str>,
    /// The catalog rows that the open transaction has read.
    kept: inspect::Kept,
    vigil: inspect::Vigil,
    /// How many statements have run since the session's locks were counted.
    statements_since_count: usize,
}

impl Schema for Postgres {
    fn inspect(&mut self) -> Result<Catalog> {
        self.read_catalog()
    }

    fn recall(&mut self, file: &Path) -> Result<Catalog> {
        self.recall_catalog(file)
    }

    fn memorize(&mut self, file: &Path, catalog: &Catalog) {
        self.memorize_catalog(file, catalog);
    }

    fn reinspect(&mut self, before: &Catalog, ran: &[Statement]) -> Result<Catalog> {
        self.reread_catalog(before, ran)
    }

    fn ddl(&self, from: &Catalog, to: &Catalog) -> Result<Vec<String>> {
        Ok(ddl::statements(&from.bare(), &to.bare()))
    }

    fn rename_ddl(&self, catalog: &Catalog, rename: &Rename) -> Result<Vec<String>> {
        ddl::rename::statements(catalog, rename)
    }

    fn apply(&mut self, statements: &[String]) -> Result<()> {
        self.with_settings(Purpose::Define, |this| {
            statements.iter().try_for_each(|sql| {
                this.wire.execute(sql).map_err(|error| this.name_blockers(error, sql).detail(format!("in: {sql}")))
            })
        })
    }

    fn quote(&self, name: &str) -> String {
        quote::quote(name)
    }

    fn qualify(&self, key: &Key) -> String {
        quote::qualify(key)
    }
}
