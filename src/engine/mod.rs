//! All that differs between SQLite, PostgreSQL and MariaDB.
//!
//! Each engine is a folder, reached through `driver.rs`. Its driver parses a [`DatabaseUrl`], and that opens a
//! connection, an [`Engine`]. The other files here are traits, and code that the engines share.

pub(crate) mod backup_and_swap;
mod borrowed_scratch;
pub(crate) mod companions;
pub(crate) mod cost;
mod driver;
mod export;
pub(crate) mod facts;
mod history;
mod mysql;
pub(crate) mod node_tables;
mod notice;
pub(crate) mod pagination;
mod server_url;

mod parameters;

mod postgres;
mod probe;
mod runtime;
mod sqlite;

mod tls;
mod tool;
pub(crate) mod trace;
mod type_name;
pub(crate) mod typed;
mod url;
mod value;
pub(crate) mod views;

pub(crate) mod workload;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

pub use self::url::DatabaseUrl;
pub use backup_and_swap::Stage;
pub use driver::Capabilities;
pub(crate) use driver::driver;
pub use export::Export;
pub use history::{History, Schemas};
pub use notice::{Notice, Severity};
pub use postgres::pool::Pool;
pub(crate) use postgres::requalify::{has_qualified, requalify};
pub use probe::{Debris, Probe, TableSize};
pub(crate) use sqlite::file;
pub(crate) use type_name::TypeName;
pub use value::{Row, Value};

use crate::schema::{Catalog, Key, Object, Rename};
use crate::sql::Statement;
use crate::{Error, Result};

/// How to connect, and what a script may do.
#[derive(Debug, Clone)]
pub struct Options {
    /// SQL that sets up the session of every script.
    pub session_sql: Option<String>,
    /// How long to wait for the server to answer a connection.
    pub connect_timeout: Duration,
    /// How long a statement waits for another session's lock. `None` is the server's setting.
    pub lock_timeout: Option<Duration>,
    /// How long a generated statement that commits by itself is tried again after such a timeout.
    pub retry_for: Duration,
    /// Refuse statements that reach files, programs or other databases, as a hook must.
    pub confined: bool,
    /// The server and role for scratch databases, where those of the database itself will not do.
    pub scratch_url: Option<DatabaseUrl>,
    /// Where to take a session from and leave it afterwards, in a run over the tenants of one database.
    pub pool: Option<Pool>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            session_sql: None,
            connect_timeout: Duration::from_secs(10),
            lock_timeout: None,
            retry_for: Duration::ZERO,
            confined: false,
            scratch_url: None,
            pool: None,
        }
    }
}

/// Whether a connection may write, and may create its database.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Write nothing and create no file. A missing database is `ErrorKind::NoDatabase`.
    Read,
    /// A missing database is `ErrorKind::NoDatabase`.
    Write,
    /// A missing database is created.
    Create,
}

/// How a script has to be run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Inside the run's transaction.
    Shared,
    /// Inside the run's transaction, which has to commit before the next script starts.
    CommitAfter,
    /// Outside any transaction, as the engine's own client would run it.
    Autocommit,
}

/// The next value of each counter that has been used, by column (empty for a sequence's own).
pub type Counters = BTreeMap<String, i64>;

/// One table in [`Rows::write_counts`].
#[derive(Debug, Clone, Copy)]
pub struct WriteCount {
    /// The rows that were inserted, updated or deleted.
    pub rows: i64,
    /// The number of its file, which changes when it is emptied or rewritten.
    pub file: i64,
}

/// Connects to the database at `url`.
pub fn connect(url: &DatabaseUrl, options: &Options, access: Access) -> Result<Box<dyn Engine>> {
    url.connect(options, access)
}

/// Opens an empty throwaway database of the same engine as `url`. It is removed when dropped.
pub fn scratch(url: &DatabaseUrl, options: &Options) -> Result<Box<dyn Engine>> {
    scratch_for(url, options, None)
}

/// As [`scratch`]. `history` is that of the caller's connection to `url`, if it has one.
pub fn scratch_for(url: &DatabaseUrl, options: &Options, history: Option<&History>) -> Result<Box<dyn Engine>> {
    url.scratch(options, history)
}

/// One connection to one database.
pub trait Engine: Session + Schema + Rows + Probe + Export + Send {}

impl<T: Session + Schema + Rows + Probe + Export + Send> Engine for T {}

/// Statements, transactions and the run lock. Each engine has it in `session`.
pub trait Session {
    /// The engine's fixed facts.
    fn capabilities(&self) -> &'static Capabilities;

    /// Text that tells this database from a copy of it, and stays the same across restarts.
    fn identity(&mut self) -> Result<String>;

    /// Whether the ledger table `meta` exists.
    fn has_ledger(&mut self) -> Result<bool> {
        self.has_ledger_table("meta")
    }

    /// Whether the ledger table `table` exists.
    fn has_ledger_table(&mut self, table: &str) -> Result<bool>;

    /// The history that this connection reads and writes.
    fn history(&self) -> &History {
        static WHOLE: History = History::WHOLE;
        &WHOLE
    }

    /// The name in SQL of the ledger table `table`.
    fn ledger_table(&self, table: &str) -> String {
        format!("_instep_{table}")
    }

    /// The schema that holds the ledger's tables and nothing else, where there is such a one.
    fn ledger_schema(&self) -> Option<&'static str> {
        None
    }

    /// Creates the [`Session::ledger_schema`], if it is missing.
    fn create_ledger_schema(&mut self) -> Result<()> {
        Ok(())
    }

    /// The publication that would send a new ledger table's rows to subscribers, if any would.
    fn ledger_publication(&mut self) -> Result<Option<String>> {
        Ok(None)
    }

    /// A query for the schema and the name of each table in the history, as its [`Key`] has them.
    fn list_tables(&self) -> String;

    /// Whether this role may create a scratch database.
    fn may_create_databases(&mut self) -> Result<bool> {
        Ok(true)
    }

    /// Runs one of instep's own statements, with a value bound to each `?` outside quotes, and
    /// returns its rows. It leaves the session as it is, so it may come in the middle of a script.
    fn query(&mut self, sql: &str, values: &[Value]) -> Result<Vec<Row>>;

    /// Runs such a statement where it has the running script's table locks and temporary tables.
    fn query_in_script(&mut self, sql: &str) -> Result<Vec<Row>> {
        self.query(sql, &[])
    }

    /// Runs such statements in order, up to the first that fails, in as few round trips as the engine likes.
    fn write_all(&mut self, statements: &[(String, Row)]) -> Result<()> {
        statements.iter().try_for_each(|(sql, values)| self.query(sql, values).map(drop))
    }

    /// Opens a transaction in which to write.
    fn begin(&mut self) -> Result<()>;

    /// Commits it.
    fn commit(&mut self) -> Result<()>;

    /// Runs statements as [`Session::write_all`] does, and commits if they all succeed.
    fn commit_with(&mut self, statements: Vec<(String, Row)>) -> Result<()> {
        self.write_all(&statements)?;
        self.commit()
    }

    /// Rolls back whatever transaction is open, if any is.
    fn rollback(&mut self) -> Result<()>;

    /// Takes the run lock for as long as the connection lives, or at once returns who holds it.
    /// `holder` describes this process to others. Call it outside a transaction.
    fn try_lock(&mut self, holder: &str) -> Result<Option<String>>;

    /// Describes whoever else holds the run lock, without taking it or writing.
    fn lock_holder(&mut self) -> Result<Option<String>>;

    /// How these statements have to be run against a database with this schema.
    fn mode(&self, statements: &[Statement], catalog: &Catalog) -> Mode;

    /// Whether the open transaction holds so much that it should commit before the next script.
    fn crowded(&mut self) -> Result<bool> {
        Ok(false)
    }

    /// Whether one transaction can drop this many objects.
    fn can_drop_at_once(&mut self, _objects: usize) -> Result<bool> {
        Ok(true)
    }

    /// Gives a script the session that the engine's own client would, after `session_sql`.
    fn start_script(&mut self, statements: &[Statement]) -> Result<()>;

    /// Runs one statement of a script, and discards its rows.
    fn run(&mut self, statement: &Statement) -> Result<()>;

    /// The server's notices and warnings about the last [`Session::run`] or [`Session::check_script`], whether
    /// that succeeded or not. Each is returned once.
    fn take_notices(&mut self) -> Vec<Notice> {
        Vec::new()
    }

    /// Fails if the script left rows that break a constraint whose check was put off.
    fn check_script(&mut self) -> Result<()>;

    /// Removes all that the script left in the session: settings, temporary tables, table locks.
    /// After a failure the caller rolls back first. Keeps the run lock and any open transaction.
    fn end_script(&mut self) -> Result<()>;
}

/// Reading and changing the schema. Each engine has it in `inspect` and `ddl`.
pub trait Schema: Session {
    /// Reads the whole schema.
    fn inspect(&mut self) -> Result<Catalog>;

    /// Like [`Schema::inspect`], or takes the copy that [`Schema::save_schema_cache`] left in `file`, if the
    /// database shows that it still holds.
    fn inspect_cached(&mut self, _file: &Path) -> Result<Catalog> {
        self.inspect()
    }

    /// Keeps a copy of the schema, on an engine that can tell cheaply when it changes. `catalog` is
    /// that of the last [`Schema::inspect_cached`], with every change that this connection has made since. Call it
    /// before the commit.
    fn save_schema_cache(&mut self, _file: &Path, _catalog: &Catalog) {}

    /// Reads the schema after `ran`, given what it was before. It equals [`Schema::inspect`], and
    /// is quicker because it shares the objects that the statements cannot have changed.
    fn reinspect(&mut self, before: &Catalog, ran: &[Statement]) -> Result<Catalog>;

    /// The statements that take a database from one schema to the other, in order. Tables that
    /// stay keep the values of the columns that stay, and their counters. It asks no server.
    fn ddl(&self, from: &Catalog, to: &Catalog) -> Result<Vec<String>>;

    /// The statements that make one rename in a database with this schema. A view is renamed only to free its
    /// name, so an engine on which nothing depends on it drops it.
    fn rename_ddl(&self, catalog: &Catalog, rename: &Rename) -> Result<Vec<String>>;

    /// Runs statements from [`Schema::ddl`] or [`Schema::rename_ddl`], in or out of a transaction.
    fn apply(&mut self, statements: &[String]) -> Result<()>;

    /// Gives tables of `live` the order of columns that they have in `wanted`, where [`Schema::ddl`] leaves that
    /// out. Returns the schema afterwards, or why it changed nothing.
    fn order_columns(&mut self, live: &Catalog, _wanted: &[&Object]) -> Result<Result<Catalog, String>> {
        Ok(Ok(live.clone()))
    }

    /// The part of another database's schema that this role is allowed to create in this one.
    fn creatable(&mut self, catalog: &Catalog) -> Result<Catalog> {
        Ok(catalog.clone())
    }

    /// Quotes an identifier.
    fn quote(&self, name: &str) -> String {
        self.capabilities().dialect.quote(name)
    }

    /// The quoted name of an object, with its schema where the engine has them.
    fn qualify(&self, key: &Key) -> String {
        self.quote(&key.name)
    }
}

/// Moving rows exactly. Each engine has it in `copy.rs`. The caller removes triggers before it writes.
///
/// A `filter` is a SQL condition on the table's rows, which names the table by [`Schema::qualify`].
/// Only the table's own rows count, never those of tables that inherit from it.
pub trait Rows {
    /// Streams `columns` of the rows to `sink`, in bounded memory. Equal values of one type always
    /// come in the same form, whatever the session's settings. In a transaction on a connection
    /// that may write, it also keeps other writers out of the table until the end.
    fn scan(
        &mut self,
        table: &Object,
        columns: &[String],
        filter: Option<&str>,
        sink: &mut dyn FnMut(Row) -> Result<()>,
    ) -> Result<()>;

    /// Adds all of the rows or none, with defaults for the other columns. The values may come from
    /// a column of another type. A row that does not fit, or would be cut short, is an
    /// `ErrorKind::Data` that leaves an open transaction usable.
    fn insert(&mut self, table: &Object, columns: &[String], rows: &[Row]) -> Result<()>;

    /// Removes the rows whose `columns` have one of these values, as [`Rows::scan`] gave them.
    fn delete(&mut self, table: &Object, columns: &[String], keys: &[Row]) -> Result<()>;

    /// Removes the rows that match, or all. Counters stay as they are.
    fn clear(&mut self, table: &Object, filter: Option<&str>) -> Result<()>;

    /// The counters of a sequence, or those that number a table's columns.
    fn counters(&mut self, object: &Object) -> Result<Counters>;

    /// Moves an object's counters up to `floor`, and past every value in their columns. Never down.
    fn raise_counters(&mut self, object: &Object, floor: &Counters) -> Result<()>;

    /// Whether [`Rows::write_counts`] tells anything.
    fn counts_writes(&self) -> bool {
        false
    }

    /// What this session has done to each table, by the table's [`Object::id`]. Two readings in one transaction differ
    /// if a table was written between them.
    fn write_counts(&mut self) -> Result<BTreeMap<u64, WriteCount>> {
        Ok(BTreeMap::new())
    }

    /// Brings what is computed from these tables' rows up to date, such as a full-text index.
    fn settle(&mut self, _catalog: &Catalog, _written: &[Key]) -> Result<()> {
        Ok(())
    }
}

impl dyn Engine + '_ {
    /// Whether there is any row in `rows`, which is what follows `FROM` in a query.
    pub(crate) fn has_any(&mut self, rows: &str) -> Result<bool> {
        Ok(!self.query(&format!("SELECT 1 FROM {rows} LIMIT 1"), &[])?.is_empty())
    }

    /// Whether a table has any row.
    pub(crate) fn has_rows(&mut self, table: &Key) -> Result<bool> {
        self.has_any(&self.qualify(table))
    }
}

/// The `WHERE` clause of a filter, with a space before it.
fn where_clause(filter: Option<&str>) -> String {
    filter.map(|filter| format!(" WHERE {filter}")).unwrap_or_default()
}

/// A hook's refusal of a statement that writes to `place`.
fn outside_own_database(place: &str) -> Error {
    Error::refused(format!("a hook does not run a statement that writes to {place}"))
        .hint("read the migration, and then run `instep load`")
}
