//! MariaDB and MySQL.

mod backup;
mod blockers;
mod broken;
mod clone;
pub(super) mod connection;
mod copy;
mod cost;
mod ddl;
mod definition;
mod export;
mod guard;
mod inspect;
mod location;
mod lock;
mod mode;
mod packet;
mod pagination;
mod probe;
mod program;
mod row;
mod scratch;
mod server;
mod session;
mod text;
mod typed;
mod warnings;

use std::path::Path;
use std::time::{Duration, Instant};

use url::Url;

use self::connection::{Connection, Settings, number};
use self::lock::RunLock;
use self::server::Server;
use self::warnings::{Fetch, Warnings};
use super::backup_and_swap::{CLONE_PREFIX, outside_clone};
use super::driver::{Capabilities, Driver};
use super::type_name::TypeRules;
use super::{Access, Options, Schema};
use crate::schema::{Catalog, Rename};
use crate::sql::{Dialect, Statement, split};
use crate::{Error, ErrorKind, Result};

pub(super) static DRIVER: Driver = Driver {
    schemes: &["mysql", "mariadb"],
    parse_url: location::parse,
    capabilities: Capabilities {
        dialect: Dialect::Mysql,
        transactional_ddl: false,
        suspends_foreign_keys: true,
        has_one_writer: false,
        writer_pause: Duration::ZERO,
        begin: "START TRANSACTION",
        clock: "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6)) DIV 1000)",
        replaces_rows: true,
        ledger_options: "ENGINE=InnoDB ROW_FORMAT=DYNAMIC DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin",
        name_type: "VARCHAR(700)",
        text_type: "LONGTEXT",
        blob_type: "LONGBLOB",
        companion_tables: include_str!("companions.sql"),
    },
    types: TypeRules { has_affinity: false, text_limit: 0xffff, time_precision: 0, refuses_misfits: false },
    facts: &super::facts::NoFacts,
    sql_writer: &typed::Writer,
    pagination: &pagination::Pagination,
    costs: &cost::Costs,
};

/// The keys of `facts`.
mod fact {
    /// `yes` if the server made this index for a foreign key, `no` if not. Absent when not known.
    pub const IMPLICIT: &str = "implicit";
    /// The clause `DEFINER=...`.
    pub const DEFINER: &str = "definer";
    /// The statement as it was written, where it names its own database.
    pub const WRITTEN: &str = "written";
    /// The database that [`WRITTEN`] names.
    pub const DATABASE: &str = "database";
    /// When a trigger fires, such as `BEFORE INSERT`.
    pub const FIRES: &str = "fires";
    /// The session variables that the server stores with code, each a fact of that name.
    pub const SESSION: [&str; 4] = ["sql_mode", "character_set_client", "collation_connection", "time_zone"];
}

/// The connection for scripts that change their session.
struct ScriptConnection {
    conn: Connection,
    /// Whether a script has left more in it than `session_sql` did.
    is_dirty: bool,
}

/// A connection to one database.
struct Mysql {
    conn: Connection,
    /// A second connection, for scripts that change their session. Nothing short of a disconnect
    /// clears a session, and that would give up the run lock.
    script_conn: Option<ScriptConnection>,
    url: Url,
    options: Options,
    /// The database in use.
    database: String,
    /// Set when `database` is a scratch database.
    sandbox: Option<guard::Sandbox>,
    /// Lasts until a scratch database has been dropped.
    note: Option<crate::leftover::Note>,
    server: Server,
    /// Only on MySQL, once a table has been read.
    default_collations: Option<inspect::respell::DefaultCollations>,
    writable: bool,
    /// Whether `begin` has opened a transaction. DDL may have ended it since.
    begun: bool,
    lock: RunLock,
    /// How much DDL other sessions had run when this one last knew the whole schema.
    by_others: Option<u64>,
    warnings: Warnings,
}

impl Mysql {
    /// The name by which migrations know the database.
    fn own_name(&self) -> &str {
        self.sandbox.as_ref().map_or(&self.database, |sandbox| &sandbox.real)
    }

    /// A clone is contained like a scratch database, and outlives its connection.
    fn is_clone(&self) -> bool {
        self.database.starts_with(CLONE_PREFIX)
    }

    /// Whether the database is thrown away with the connection.
    fn is_scratch(&self) -> bool {
        self.sandbox.is_some() && !self.is_clone()
    }

    /// The engine over a connection that uses `database`.
    fn over(mut conn: Connection, url: &Url, database: String, options: &Options, access: Access) -> Result<Self> {
        let writable = access != Access::Read;
        let server = Server::ask(&mut conn, writable)?;
        let (url, options, lock) = (url.clone(), options.clone(), RunLock::new(&database, &server));
        Ok(Self {
            conn,
            script_conn: None,
            url,
            options,
            database,
            sandbox: None,
            note: None,
            server,
            default_collations: None,
            writable,
            begun: false,
            lock,
            by_others: None,
            warnings: Warnings::default(),
        })
    }

    /// Runs generated DDL.
    fn apply_all(&mut self, statements: &[String]) -> Result<()> {
        self.conn.switch(Settings::Exact);
        let outcome =
            statements.iter().try_for_each(|sql| self.apply_with_retries(sql).map_err(|error| error.detail(sql)));
        if outcome.is_err() {
            self.conn.forget_settings();
        }
        outcome
    }

    /// A back-out that gave up on a lock would leave a crashed migration.
    fn apply_with_retries(&mut self, sql: &str) -> Result<()> {
        let started = Instant::now();
        loop {
            match self.apply_one(sql) {
                Err(error)
                    if error.kind() == ErrorKind::Locked
                        && !self.begun
                        && started.elapsed() < self.options.retry_for =>
                {
                    std::thread::sleep(Duration::from_secs(1));
                }
                outcome => return outcome,
            }
        }
    }

    fn apply_one(&mut self, sql: &str) -> Result<()> {
        let Some(sql) = self.vet(sql, false)? else { return Ok(()) };
        match self.conn.execute(&sql) {
            // The role may not create code for another, so it becomes the definer, as in a fresh load.
            Err(failure) if number(&failure) == Some(1227) => match ddl::split_definer(&sql) {
                (bare, Some(_)) => Ok(self.conn.execute(&bare)?),
                (_, None) => Err(failure),
            },
            Err(failure) if broken::is_broken_view(&sql, &failure) => broken::create(&mut self.conn, &sql, failure),
            other => Ok(other?),
        }
    }

    /// What to send for a statement, or `None` if it is skipped. Derived DDL may restore code that a hook would
    /// refuse from a script.
    fn vet(&mut self, sql: &str, is_of_script: bool) -> Result<Option<String>> {
        if !self.options.confined && self.sandbox.is_none() {
            return Ok(Some(sql.to_owned()));
        }
        let conn = self.script_conn.as_mut().map_or(&mut self.conn, |script_conn| &mut script_conn.conn);
        let home = Some(self.database.as_str()).filter(|_| is_of_script);
        match guard::vet(sql, conn, self.sandbox.as_mut(), self.options.confined, home)? {
            None if self.is_clone() => Err(outside_clone()),
            vetted => Ok(vetted),
        }
    }

    fn send(&mut self, sql: &str, fetch: Fetch) -> Result<()> {
        let Some(vetted) = self.vet(sql, true)? else { return Ok(()) };
        let conn = match &mut self.script_conn {
            Some(script_conn) => &mut script_conn.conn,
            None => self.conn.switch(Settings::Client),
        };
        self.warnings.execute(conn.flush()?, &vetted, fetch).map_err(|failure| located(failure, sql))
    }

    fn open_script_conn(&mut self) -> Result<()> {
        let mut conn = Connection::open(&self.url, Some(&self.database), &self.options)?;
        if !self.writable {
            conn.execute("SET SESSION TRANSACTION READ ONLY")?;
        }
        if self.lock.is_held() {
            self.lock.share(&mut conn)?;
        }
        self.script_conn = Some(ScriptConnection { conn, is_dirty: true });
        let setup = split(self.options.session_sql.as_deref().unwrap_or_default(), Dialect::Mysql);
        let outcome =
            setup.and_then(|setup| setup.iter().try_for_each(|statement| self.send(&statement.sql, Fetch::Never)));
        outcome.map_err(|error| error.context("session_sql")).inspect_err(|_| self.close_script_conn())
    }

    /// The server ends a session some time after its client has gone, so the locks are let go first.
    fn close_script_conn(&mut self) {
        if let Some(mut script_conn) = self.script_conn.take() {
            let _ = script_conn.conn.execute(&format!(
                "ROLLBACK; UNLOCK TABLES; DO RELEASE_LOCK({})",
                self.lock.name(lock::SCRIPT_CONNECTION)
            ));
        }
    }
}

impl Schema for Mysql {
    fn inspect(&mut self) -> Result<Catalog> {
        inspect::read_all(self)
    }

    fn inspect_cached(&mut self, file: &Path) -> Result<Catalog> {
        inspect::cache::read_catalog_cached(self, file)
    }

    fn save_schema_cache(&mut self, file: &Path, catalog: &Catalog) {
        inspect::cache::save_catalog_cache(self, file, catalog);
    }

    fn reinspect(&mut self, before: &Catalog, ran: &[Statement]) -> Result<Catalog> {
        inspect::read_after(self, before, ran)
    }

    fn ddl(&self, from: &Catalog, to: &Catalog) -> Result<Vec<String>> {
        ddl::between(&from.bare(), &to.bare(), &ddl::Place { database: self.own_name(), server: &self.server })
    }

    fn rename_ddl(&self, catalog: &Catalog, rename: &Rename) -> Result<Vec<String>> {
        ddl::rename(catalog, rename, self.server.is_mysql)
    }

    fn apply(&mut self, statements: &[String]) -> Result<()> {
        self.apply_all(statements)
    }
}

/// Finds the place of a syntax error, which the server gives as `near 'TEXT' at line N`.
fn located(error: Error, sql: &str) -> Error {
    let offset = || {
        let (near, line) = error.message().split_once(" near '")?.1.rsplit_once("' at line ")?;
        let start: usize =
            sql.split_inclusive('\n').take(line.parse::<usize>().ok()?.checked_sub(1)?).map(str::len).sum();
        if sql.ends_with(near) {
            return Some(sql.len() - near.len());
        }
        Some(start + sql.get(start..)?.find(near.trim_end_matches("..."))?)
    };
    match offset() {
        Some(offset) => error.at_offset(offset),
        None => error,
    }
}
