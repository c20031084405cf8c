//! PostgreSQL 13 and later.

pub(super) mod backup;
mod blockers;
pub(super) mod clone;
mod connection;
mod copy;
mod counter;
mod ddl;
mod dump_scope;
mod export;
mod fact;
mod guard;
mod history;
mod inspect;
mod notices;
pub(super) mod pool;
mod probe;
mod quote;
mod restore_scope;
mod role;
pub(super) mod scratch;
mod script;
mod server;
mod session;
mod settings;
mod stand_in;
pub(super) mod tenants;
pub(super) mod typed;

use std::collections::BTreeSet;
use std::path::Path;

use url::Url;

use self::connection::Connection;
use self::pool::{Idle, Pool};
pub(super) use self::quote::constant;
use self::server::Server;
use self::settings::{Purpose, Settings};
use super::{Access, Engine, History, Options, Schema};
use crate::Result;
use crate::schema::{Catalog, Key, Rename};
use crate::sql::Statement;

/// Connects to the database of `url`.
pub(super) fn connect(url: &Url, options: &Options, access: Access) -> Result<Box<dyn Engine>> {
    Ok(Box::new(open(url, options, access)?))
}

fn open(url: &Url, options: &Options, access: Access) -> Result<Postgres> {
    let server = Server::new(url, options)?;
    let (session, pooled) = match options.pool.as_ref().and_then(Pool::take) {
        Some(session) => (session, false),
        None => {
            let mut conn = server.open_home(access == Access::Create)?;
            let pooled = server.shares_sessions(&mut conn)?;
            (Idle { conn, prepared: BTreeSet::new() }, pooled)
        }
    };
    if pooled && access != Access::Read {
        return Err(server::pooler_error());
    }
    let mut postgres = Postgres::new(session.conn, server, options, access, None);
    match &options.pool {
        Some(pool) if !pooled => postgres.start_in(pool, options)?,
        _ => postgres.start(options, pooled)?,
    }
    postgres.prepared = session.prepared;
    if postgres.history.tenant().is_none() && !postgres.prepared.is_empty() {
        postgres.deallocate()?;
    }
    Ok(postgres)
}

/// Connects to a new, empty database on the server of `url`, which is dropped with the connection.
/// It takes the tenant and the role of the database `real`, where that can be reached.
pub(super) fn scratch(url: &Url, real: Option<&Url>, options: &Options) -> Result<Box<dyn Engine>> {
    let server = Server::new(url, options)?;
    let (conn, scratch) = scratch::create(&server, options)?;
    let mut postgres = Postgres::new(conn, server, options, Access::Write, Some(scratch));
    postgres.start(options, false)?;
    if let Some(real) = real.and_then(|real| open(real, options, Access::Read).ok()) {
        postgres.stand_in_for(real, options)?;
    }
    Ok(Box::new(postgres))
}

struct Postgres {
    conn: Connection,
    /// Comes after `conn`, which has to close before the database can be dropped.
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
    row_cache: inspect::CatalogRowCache,
    vigil: inspect::Vigil,
    /// How many statements have run since the session's locks were counted.
    statements_since_count: usize,
    history: History,
    role: role::Role,
    /// Where the session goes when the connection is dropped.
    pool: Option<Pool>,
    /// What the pool's other connections to this tenant start from, while this one is open.
    set_up: Option<std::sync::Arc<pool::SetUp>>,
    /// What the server said about the last statement of a script.
    notices: Vec<super::Notice>,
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
        self.claim_new_schemas(ran);
        self.reread_catalog(before, ran)
    }

    fn creatable(&mut self, catalog: &Catalog) -> Result<Catalog> {
        self.creatable_part(catalog)
    }

    fn ddl(&self, from: &Catalog, to: &Catalog) -> Result<Vec<String>> {
        Ok(ddl::statements(&from.bare(), &to.bare()))
    }

    fn rename_ddl(&self, catalog: &Catalog, rename: &Rename) -> Result<Vec<String>> {
        ddl::rename::statements(catalog, rename)
    }

    fn apply(&mut self, statements: &[String]) -> Result<()> {
        self.with_settings(Purpose::Define, |this| {
            statements
                .iter()
                .try_for_each(|sql| this.conn.execute(sql).map_err(|error| error.detail(format!("in: {sql}"))))
        })
    }

    fn quote(&self, name: &str) -> String {
        quote::quote(name)
    }

    fn qualify(&self, key: &Key) -> String {
        quote::qualify(key)
    }
}
