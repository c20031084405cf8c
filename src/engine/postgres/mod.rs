//! PostgreSQL 13 and later.

mod backup;
mod blockers;
mod clone;
mod column_order;
mod connection;
mod copy;
mod cost;
mod counter;
mod ddl;
mod dump_scope;
mod export;
mod fact;
mod facts;
mod guard;
mod history;
mod inspect;
mod location;
mod notices;
mod pagination;
pub(super) mod pool;
mod probe;
mod publications;
mod quote;
pub(super) mod requalify;
mod restore_scope;
mod role;
mod scratch;
mod script;
pub(super) mod server;
mod session;
mod settings;
mod stand_in;
mod tenants;
mod typed;

use std::path::Path;
use std::time::Duration;

use url::Url;

use self::connection::Connection;
use self::pool::Pool;
use self::server::Server;
use self::settings::{Purpose, Settings};
use super::driver::{Capabilities, Driver};
use super::type_name::TypeRules;
use super::{Access, Engine, History, Options, Schema};
use crate::Result;
use crate::schema::{Catalog, Key, Object, Rename};
use crate::sql::{Dialect, Statement};

pub(super) static DRIVER: Driver = Driver {
    schemes: &["postgres", "postgresql"],
    parse_url: location::parse,
    capabilities: Capabilities {
        dialect: Dialect::Postgres,
        transactional_ddl: true,
        suspends_foreign_keys: false,
        has_one_writer: false,
        writer_pause: Duration::ZERO,
        begin: "BEGIN",
        clock: "(extract(epoch FROM pg_catalog.clock_timestamp()) * 1000)::bigint",
        replaces_rows: false,
        ledger_options: "",
        name_type: "text COLLATE \"C\"",
        text_type: "text",
        blob_type: "bytea",
        companion_tables: include_str!("companions.sql"),
    },
    types: TypeRules { has_affinity: false, text_limit: u64::MAX, time_precision: 6, refuses_misfits: true },
    facts: &facts::Reader,
    sql_writer: &typed::Writer,
    pagination: &pagination::Pagination,
    costs: &cost::Costs,
};

fn open(url: &Url, options: &Options, access: Access) -> Result<Postgres> {
    let server = Server::new(url, options)?;
    let (conn, pooled) = match options.pool.as_ref().and_then(Pool::take) {
        Some(conn) => (conn, false),
        None => {
            let mut conn = server.open_home(access == Access::Create)?;
            let pooled = server.shares_sessions(&mut conn)?;
            (conn, pooled)
        }
    };
    if pooled && access != Access::Read {
        return Err(server::pooler_error());
    }
    let mut postgres = Postgres::new(conn, server, options, access, None);
    match &options.pool {
        Some(pool) if !pooled => pool::start_in(&mut postgres, pool, options)?,
        _ => postgres.start(options, pooled)?,
    }

    if postgres.history.tenant().is_none() && !postgres.conn.prepared.is_empty() {
        postgres.conn.deallocate()?;
    }
    Ok(postgres)
}

/// Connects to a new, empty database on the server of `url`, which is dropped with the connection.
/// It takes the tenant and the role of the database `real`, where that can be reached.
/// The caller's `history` counts for more than the one that a reader of `real` would get.
fn open_scratch(
    url: &Url,
    real: Option<&Url>,
    options: &Options,
    history: Option<&History>,
) -> Result<Box<dyn Engine>> {
    let server = Server::new(url, options)?;
    let (conn, scratch) = scratch::create(&server, options)?;
    let mut postgres = Postgres::new(conn, server, options, Access::Write, Some(scratch));
    postgres.start(options, false)?;
    if let Some(url) = real
        && let Ok(mut real) = open(url, options, Access::Read)
    {
        // Before the first ledger exists, a reader takes the home schema for a tenant, and `init` does not.
        if let Some(history) = history.filter(|it| it.tenant() != real.history.tenant()) {
            // The role goes with the history, so it is chosen again as `init` chose it.
            real = open(url, options, Access::Create)?;
            real.history = history.clone();
        }
        stand_in::stand_in_for(&mut postgres, real, options)?;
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

    /// One transaction lasts as long as the connection, so that a pooler keeps it on one session
    /// and throws that session away afterwards.
    pinned: bool,
    /// The script that has started and not ended.
    script: Option<script::Script>,

    /// The catalog rows that the open transaction has read.
    row_cache: inspect::CatalogRowCache,
    commit_watch: inspect::CommitWatch,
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

impl Postgres {
    fn new(
        mut conn: Connection,
        server: Server,
        options: &Options,
        access: Access,
        scratch: Option<scratch::Scratch>,
    ) -> Self {
        conn.blocker_watch.is_wanted = scratch.is_none();
        Self {
            conn,
            scratch,
            server,
            settings: Settings::default(),
            access,
            confined: options.confined,

            pinned: false,
            script: None,

            row_cache: Default::default(),
            commit_watch: Default::default(),
            statements_since_count: 0,
            history: History::WHOLE,
            role: role::Role::Login,
            pool: None,
            set_up: None,
            notices: Vec::new(),
        }
    }

    /// Sets the session up, on a connection of its own or on one that a pooler shares out.
    fn start(&mut self, options: &Options, pooled: bool) -> Result<()> {
        if pooled {
            self.conn.execute("BEGIN READ ONLY")?;
            (self.pinned, self.conn.in_transaction) = (true, true);
        }
        self.history = history::choose(&mut self.conn, &self.server, &mut self.role, self.access)?;
        self.settings.init(&mut self.conn, &self.server, &self.role, self.access, options)?;
        if pooled { self.conn.execute("SAVEPOINT _instep_pinned") } else { Ok(()) }
    }
}

impl Schema for Postgres {
    fn inspect(&mut self) -> Result<Catalog> {
        inspect::read_catalog(self)
    }

    fn inspect_cached(&mut self, file: &Path) -> Result<Catalog> {
        inspect::cache::read_catalog_cached(self, file)
    }

    fn save_schema_cache(&mut self, file: &Path, catalog: &Catalog) {
        inspect::cache::save_catalog_cache(self, file, catalog);
    }

    fn reinspect(&mut self, before: &Catalog, ran: &[Statement]) -> Result<Catalog> {
        history::claim_new_schemas(&mut self.history, ran);
        inspect::reread_catalog(self, before, ran)
    }

    fn creatable(&mut self, catalog: &Catalog) -> Result<Catalog> {
        stand_in::creatable_part(&mut self.conn, catalog)
    }

    fn ddl(&self, from: &Catalog, to: &Catalog) -> Result<Vec<String>> {
        Ok(ddl::statements(&from.bare(), &to.bare()))
    }

    fn rename_ddl(&self, catalog: &Catalog, rename: &Rename) -> Result<Vec<String>> {
        ddl::rename::statements(catalog, rename)
    }

    fn apply(&mut self, statements: &[String]) -> Result<()> {
        let run = |conn: &mut Connection| {
            statements.iter().try_for_each(|sql| conn.execute(sql).map_err(|error| error.detail(format!("in: {sql}"))))
        };
        let recreates = statements.iter().any(|sql| sql.contains(ddl::WAITING_ROWS));
        self.settings.with(&mut self.conn, Purpose::Define, |conn| {
            if recreates { publications::keep(conn, run) } else { run(conn) }
        })
    }

    fn order_columns(&mut self, live: &Catalog, wanted: &[&Object]) -> Result<Result<Catalog, String>> {
        column_order::restore(self, live, wanted)
    }

    fn qualify(&self, key: &Key) -> String {
        quote::qualify(key)
    }
}
