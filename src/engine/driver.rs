//! The one place that tells the engines apart, and what each engine supplies without a connection.

use std::path::Path;
use std::time::Duration;

use super::cost::CostModel;
use super::facts::FactReader;
use super::pagination::KeysetPagination;
use super::type_name::TypeRules;
use super::typed::SqlWriter;
use super::{DatabaseUrl, mysql, postgres, sqlite};
use crate::Result;
use crate::sql::Dialect;

/// The driver of the engine that speaks `dialect`.
pub(crate) fn driver(dialect: Dialect) -> &'static Driver {
    match dialect {
        Dialect::Sqlite => &sqlite::DRIVER,
        Dialect::Postgres => &postgres::DRIVER,
        Dialect::Mysql => &mysql::DRIVER,
    }
}

/// The entry to an engine's folder. Connections and backups come from the URLs that it parses.
pub(crate) struct Driver {
    /// The schemes of its URLs, in lower case.
    pub schemes: &'static [&'static str],
    /// Reads what follows the scheme and its colon. A relative path starts at the given folder.
    pub parse_url: fn(&str, &Path) -> Result<DatabaseUrl>,
    pub capabilities: Capabilities,
    pub types: TypeRules,
    pub facts: &'static dyn FactReader,
    pub sql_writer: &'static dyn SqlWriter,
    pub pagination: &'static dyn KeysetPagination,
    pub costs: &'static dyn CostModel,
}

/// The fixed facts about an engine that the shared algorithms need.
#[derive(Debug, Clone, Copy)]
pub struct Capabilities {
    /// The SQL that it speaks.
    pub dialect: Dialect,
    /// A rollback takes back DDL.
    pub transactional_ddl: bool,
    /// Foreign keys neither check nor cascade in [`Rows`](super::Rows) and [`Schema::apply`](super::Schema::apply).
    /// Where this is false, the caller drops them first.
    pub suspends_foreign_keys: bool,
    /// A transaction that writes keeps every other writer out of the whole database.
    pub has_one_writer: bool,
    /// How long a bulk writer rests after each second of work, on an engine whose other writers do not queue.
    pub writer_pause: Duration,
    /// The statement that opens a transaction in which to write, at the session's own isolation level.
    pub begin: &'static str,
    /// SQL for the database's clock, in whole milliseconds since 1970.
    pub clock: &'static str,
    /// `REPLACE INTO` puts a row in the place of the one with its key.
    pub replaces_rows: bool,
    /// What follows the column list of a ledger table.
    pub ledger_options: &'static str,
    /// The column type for an indexed name of up to 700 characters, compared exactly.
    pub name_type: &'static str,
    /// The column type for text of any length.
    pub text_type: &'static str,
    /// The column type for bytes of any length.
    pub blob_type: &'static str,
    /// This engine's own sections of `companions.sql`.
    pub companion_tables: &'static str,
}
