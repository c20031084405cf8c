//! The ledger's tables, its format version, and batched writes to them.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use Type::{Blob, Int, Name, Text};
use serde::Serialize;

use super::tracked::Entries;
use crate::engine::{Engine, Row, Value};
use crate::{Error, Result};

/// The version of the ledger's format.
pub(super) const FORMAT: u32 = 1;

/// The most values, and roughly the most bytes, that one statement carries.
const BATCH_VALUES: usize = 900;
const BATCH_BYTES: usize = 1 << 20;

/// Statements, each with its values.
pub(super) type Batch = Vec<(String, Row)>;

#[derive(Clone, Copy)]
enum Type {
    Name,
    Int,
    Text,
    Blob,
}

/// A ledger table. No column is ever NULL.
pub(super) struct Table {
    name: &'static str,
    columns: &'static [(&'static str, Type)],
    /// How many of the first columns make its primary key.
    key: usize,
}

pub(super) const META: Table = Table { name: "meta", columns: &[("name", Name), ("value", Text)], key: 1 };
pub(super) const MIGRATIONS: Table = Table {
    name: "migrations",
    columns: &[
        ("name", Name),
        ("state", Text),
        ("applied_order", Int),
        ("applied_at", Text),
        ("checksum", Text),
        ("source_checksum", Text),
        ("spill", Int),
        ("body", Blob),
    ],
    key: 1,
};
pub(super) const VERSIONS: Table =
    Table { name: "versions", columns: &[("object", Name), ("version", Int), ("definition", Text)], key: 1 };
pub(super) const LOG: Table = Table {
    name: "log",
    columns: &[
        ("number", Int),
        ("name", Text),
        ("direction", Text),
        ("started_at", Text),
        ("ended_at", Text),
        ("host", Text),
        ("outcome", Text),
    ],
    key: 1,
};
pub(super) const SHELF: Table = Table { name: "shelf", columns: &[("id", Int), ("item", Text)], key: 1 };
pub(super) const BLOBS: Table =
    Table { name: "blobs", columns: &[("id", Int), ("piece", Int), ("data", Blob)], key: 2 };

pub(super) const NODES: Table = Table {
    name: "nodes",
    columns: &[
        ("name", Name),
        ("instance", Int),
        ("host", Text),
        ("process", Int),
        ("code", Text),
        ("ttl", Int),
        ("seen_at", Int),
    ],
    key: 2,
};
pub(super) const CLAIM: Table = Table { name: "gate", columns: &[("number", Int), ("claim", Text)], key: 1 };

pub(super) fn damaged(what: &str, cause: impl fmt::Display) -> Error {
    Error::input(format!("the ledger's {what} is damaged: {cause}"))
}

pub(super) fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

pub(super) fn to_json(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(|cause| Error::input(format!("cannot store a ledger entry: {cause}")))
}

/// The statements that write the edits of these parts of the `meta` table.
pub(super) fn meta_writes(engine: &dyn Engine, parts: &[&Entries]) -> Batch {
    let outdated: BTreeSet<&String> = parts.iter().flat_map(|part| part.outdated()).collect();
    let edited: BTreeMap<&String, &String> = parts.iter().flat_map(|part| part.edited()).collect();
    let rows = edited.into_iter().map(|(name, value)| vec![name.as_str().into(), value.as_str().into()]);
    META.writes(engine, outdated.into_iter().map(|name| name.as_str().into()), rows.collect())
}

/// Every table that a ledger may have.
pub(super) const ALL: [Table; 8] = [MIGRATIONS, VERSIONS, LOG, SHELF, BLOBS, META, NODES, CLAIM];

/// [`NODES`] and [`CLAIM`] are created by their first writers.
pub(super) fn create(engine: &mut dyn Engine) -> Result<()> {
    refuse_if_published(engine)?;
    engine.create_ledger_schema()?;
    [MIGRATIONS, VERSIONS, LOG, SHELF, BLOBS, META].iter().try_for_each(|table| table.create(engine))
}

/// Drops all the ledger's tables, or none.
pub(super) fn drop_all(engine: &mut dyn Engine) -> Result<()> {
    let mut names: Vec<String> = ALL.iter().map(|table| table.name(engine)).collect();
    if !engine.capabilities().transactional_ddl {
        names = vec![names.join(", ")];
    }
    let tables = names.iter().map(|name| format!("DROP TABLE IF EXISTS {name}"));
    let schema = engine.ledger_schema().map(|schema| format!("DROP SCHEMA {schema}"));
    engine.begin()?;
    let dropped = tables.chain(schema).try_for_each(|sql| engine.query(&sql, &[]).map(drop));
    dropped.and_then(|()| engine.commit()).inspect_err(|_| drop(engine.rollback()))
}

/// Writes the ledger of `from` to a database of the same engine that has none. The caller commits.
pub fn copy(from: &mut dyn Engine, to: &mut dyn Engine) -> Result<()> {
    create(to)?;
    // The shelf may be large, so it goes a piece at a time.
    for key in BLOBS.select(from, "id, piece", "", &[])? {
        BLOBS.replace(to, std::iter::empty(), BLOBS.select(from, "*", "WHERE id = ? AND piece = ?", &key)?)?;
    }
    // A ledger counts as there once it has its settings, so those come last.
    for table in [MIGRATIONS, VERSIONS, LOG, SHELF, META] {
        table.replace(to, std::iter::empty(), table.select(from, "*", "", &[])?)?;
    }
    Ok(())
}

/// Refuses to create ledger tables whose first row would stop a subscriber that lacks them. To create them
/// by hand writes no row, and tells instep that the subscribers have been seen to.
pub(super) fn refuse_if_published(engine: &mut dyn Engine) -> Result<()> {
    let Some(publication) = engine.ledger_publication()? else { return Ok(()) };
    let mut statements = Vec::new();
    for table in ALL {
        if !engine.has_ledger_table(table.name)? {
            statements.push(format!("{};", table.definition(engine).trim_end()));
        }
    }
    if statements.is_empty() {
        return Ok(());
    }
    let schema = engine.ledger_schema().map(|schema| format!("CREATE SCHEMA IF NOT EXISTS {schema};"));
    let message =
        format!("the publication {publication} would send instep's ledger to subscribers that have no tables for it");
    Err(Error::refused(message)
        .detail("That would stop their replication. This SQL creates the tables:")
        .detail(schema.into_iter().chain(statements).collect::<Vec<_>>().join("\n"))
        .hint("run that SQL on every subscriber, then on this database as the role that deploys, and try again"))
}

fn marks(count: usize) -> String {
    format!("({})", vec!["?"; count].join(", "))
}

impl Table {
    pub fn create(&self, engine: &mut dyn Engine) -> Result<()> {
        engine.query(&self.definition(engine), &[]).map(drop)
    }

    fn definition(&self, engine: &dyn Engine) -> String {
        let capabilities = engine.capabilities();
        let columns = self.columns.iter().map(|(name, kind)| {
            let kind = match kind {
                Name => capabilities.name_type,
                Int => "BIGINT",
                Text => capabilities.text_type,
                Blob => capabilities.blob_type,
            };
            format!("{name} {kind} NOT NULL, ")
        });
        let key: Vec<&str> = self.columns[..self.key].iter().map(|(name, _)| *name).collect();
        let (name, columns, key) = (self.name(engine), columns.collect::<String>(), key.join(", "));
        format!("CREATE TABLE IF NOT EXISTS {name} ({columns}PRIMARY KEY ({key})) {}", capabilities.ledger_options)
    }

    pub fn bare_name(&self) -> &'static str {
        self.name
    }

    pub fn name(&self, engine: &dyn Engine) -> String {
        engine.ledger_table(self.name)
    }

    pub fn select(&self, engine: &mut dyn Engine, columns: &str, rest: &str, values: &[Value]) -> Result<Vec<Row>> {
        let sql = format!("SELECT {columns} FROM {} {rest}", self.name(engine));
        engine.query(&sql, values)
    }

    /// The highest value of its first column, or 0.
    pub fn last(&self, engine: &mut dyn Engine) -> Result<i64> {
        let rows = self.select(engine, &format!("max({})", self.columns[0].0), "", &[])?;
        Ok(rows.first().and_then(|row| row.first()?.as_int()).unwrap_or(0))
    }

    /// Deletes the rows whose first column is one of `outdated`, and then inserts `rows`.
    pub fn replace(
        &self,
        engine: &mut dyn Engine,
        outdated: impl Iterator<Item = Value>,
        rows: Vec<Row>,
    ) -> Result<()> {
        let writes = self.writes(engine, outdated, rows);
        engine.write_all(&writes)
    }

    /// The statements of [`Table::replace`].
    pub fn writes(&self, engine: &dyn Engine, outdated: impl Iterator<Item = Value>, rows: Vec<Row>) -> Batch {
        let (name, mut outdated, mut verb) = (self.name(engine), outdated.collect::<Vec<_>>(), "INSERT");
        // Both lists are in the order of the keys.
        let mut keys = rows.iter().map(|row| &row[0]);
        let are_rewritten = !outdated.is_empty() && outdated.iter().all(|old| keys.any(|key| key == old));
        if are_rewritten && self.key == 1 && engine.capabilities().replaces_rows {
            (outdated, verb) = (Vec::new(), "REPLACE");
        }
        let delete = |keys: &[Value]| {
            (format!("DELETE FROM {name} WHERE {} IN {}", self.columns[0].0, marks(keys.len())), keys.to_vec())
        };
        let mut writes: Batch = outdated.chunks(BATCH_VALUES).map(delete).collect();
        let (mut values, mut bytes) = (Vec::new(), 0);
        let mut rows = rows.into_iter().peekable();
        while let Some(row) = rows.next() {
            bytes += row.iter().filter_map(Value::as_bytes).map(<[u8]>::len).sum::<usize>();
            values.extend(row);
            if rows.peek().is_none() || values.len() >= BATCH_VALUES || bytes >= BATCH_BYTES {
                let tuples = vec![marks(self.columns.len()); values.len() / self.columns.len()];
                writes.push((format!("{verb} INTO {name} VALUES {}", tuples.join(", ")), std::mem::take(&mut values)));
                bytes = 0;
            }
        }
        writes
    }
}
