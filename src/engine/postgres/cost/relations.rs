//! What the catalog, the lock table and the transaction's counters say about relations.

use std::collections::BTreeMap;

use crate::Result;
use crate::engine::{Engine, Value};
use crate::sql::Name;

/// Relations by their object ids.
pub type Relations = BTreeMap<u64, Relation>;

/// A table, index, view or sequence at one moment.
#[derive(Clone)]
pub struct Relation {
    /// Its `relkind`.
    kind: String,
    pub name: Name,
    /// The number of its file, which a rewrite changes. It is 0 for a relation without storage.
    pub file: u64,
    /// The table of an index, the root of a partition, or else the relation itself.
    pub owner: u64,
    /// How often the open transaction has scanned it.
    pub scans: u64,
    pub stops_writes: bool,
    pub stops_reads: bool,
}

impl Relation {
    pub fn is_index(&self) -> bool {
        matches!(&*self.kind, "i" | "I")
    }

    pub fn is_materialized_view(&self) -> bool {
        self.kind == "m"
    }

    pub fn has_rows(&self) -> bool {
        matches!(&*self.kind, "r" | "m")
    }

    /// Whether the transaction's lock on it holds up the application. Nobody writes to a materialized view.
    pub fn is_blocked(&self) -> bool {
        self.stops_reads || self.stops_writes && !self.is_materialized_view()
    }
}

/// Every relation of the user's.
pub fn all(engine: &mut dyn Engine) -> Result<Relations> {
    read(engine, "LEFT JOIN")
}

/// The relations that the open transaction has touched.
pub fn touched(engine: &mut dyn Engine) -> Result<Relations> {
    read(engine, "JOIN")
}

/// The counts of scans so far. They may include earlier transactions, whose counts the server has yet to file.
pub fn scans(engine: &mut dyn Engine) -> Result<BTreeMap<u64, u64>> {
    let sql = "SELECT oid::text, pg_stat_get_xact_numscans(oid)::text FROM pg_catalog.pg_class \
        WHERE oid >= 16384 AND pg_stat_get_xact_numscans(oid) > 0";
    Ok(engine.query(sql, &[])?.iter().map(|row| (number(&row[0]), number(&row[1]))).collect())
}

fn read(engine: &mut dyn Engine, join: &str) -> Result<Relations> {
    let rows = engine.query(&include_str!("relations.sql").replace("{join}", join), &[])?;
    let relations = rows.iter().filter_map(|row| {
        let [id, kind, schema, name, file, owner, scans, strength] = row.as_slice() else { return None };
        let relation = Relation {
            kind: kind.text(),
            name: Name { schema: Some(schema.text()), name: name.text() },
            file: number(file),
            owner: number(owner),
            scans: number(scans),
            stops_writes: number(strength) >= 1,
            stops_reads: number(strength) >= 2,
        };
        Some((number(id), relation))
    });
    Ok(relations.collect())
}

fn number(value: &Value) -> u64 {
    value.as_str().and_then(|text| text.parse().ok()).unwrap_or(0)
}
