//! MariaDB and MySQL.

pub(super) mod backup;
mod blockers;
mod broken;
pub(super) mod clone;
mod connection;
mod copy;
mod ddl;
mod definition;
mod export;
mod guard;
mod inspect;
mod lock;
mod mode;
mod packet;
mod probe;
mod program;
mod role;
mod scratch;
mod session;
pub(super) mod tenants;
mod text;
pub(super) mod typed;
mod warnings;

pub(super) use scratch::{discard, scratch};
pub(super) use session::connect;
use std::path::Path;
pub(super) use text::literal;

use url::Url;

use self::connection::Connection;
use super::{Options, Schema};
use crate::Result;
use crate::schema::{Catalog, Key, Rename};
use crate::sql::Statement;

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

    fn recall(&mut self, file: &Path) -> Result<Catalog> {
        self.recall_catalog(file)
    }

    fn memorize(&mut self, file: &Path, catalog: &Catalog) {
        self.memorize_catalog(file, catalog);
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
