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
mod role;
mod scratch;
mod session;
mod text;
mod typed;
mod warnings;

use std::path::Path;
use std::time::Duration;

use url::Url;

use self::connection::Connection;
use super::driver::{Capabilities, Driver};
use super::type_name::TypeRules;
use super::{Options, Schema};
use crate::Result;
use crate::schema::{Catalog, Key, Rename};
use crate::sql::{Dialect, Statement};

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

/// A connection to one database.
struct Mysql {
    conn: Connection,
    /// A second connection, for scripts that change their session. Nothing short of a disconnect
    /// clears a session, and that would give up the run lock.
    script_conn: Option<session::ScriptConnection>,
    url: Url,
    options: Options,
    /// The database in use.
    database: String,
    /// Set when `database` is a scratch database.
    sandbox: Option<guard::Sandbox>,
    /// Lasts until a scratch database has been dropped.
    note: Option<crate::leftover::Note>,
    server: session::Server,
    /// Only on MySQL, once a table has been read.
    unsaid: Option<inspect::respell::Unsaid>,
    writable: bool,
    /// Whether `begin` has opened a transaction. DDL may have ended it since.
    begun: bool,
    /// Whether this connection holds the run lock.
    locked: bool,
    /// How much DDL other sessions had run when this one last knew the whole schema.
    by_others: Option<u64>,
    warnings: warnings::Warnings,
}

impl Mysql {
    /// The name by which migrations know the database.
    fn own_name(&self) -> &str {
        self.sandbox.as_ref().map_or(&self.database, |sandbox| &sandbox.real)
    }
}

impl Schema for Mysql {
    fn inspect(&mut self) -> Result<Catalog> {
        self.read_all()
    }

    fn inspect_cached(&mut self, file: &Path) -> Result<Catalog> {
        self.read_catalog_cached(file)
    }

    fn save_schema_cache(&mut self, file: &Path, catalog: &Catalog) {
        self.save_catalog_cache(file, catalog);
    }

    fn reinspect(&mut self, before: &Catalog, ran: &[Statement]) -> Result<Catalog> {
        self.read_after(before, ran)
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

    fn quote(&self, name: &str) -> String {
        text::quote(name)
    }

    fn qualify(&self, key: &Key) -> String {
        text::quote(&key.name)
    }
}
