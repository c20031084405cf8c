//! Ids that tell a table or column from a later one of the same name. Renames keep them.
//!
//! A table gets them when a shelf item first refers to it.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};

use serde::{Deserialize, Serialize};

use crate::schema::{Key, Object, RenameMap};

/// The ids of a table and of its columns, by name.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    pub table: u64,
    pub columns: BTreeMap<String, u64>,
}

fn new_id() -> u64 {
    RandomState::new().hash_one(std::time::SystemTime::now())
}

impl Identity {
    /// `known`, with new ids for whatever of `table` it lacks.
    pub fn completed(known: Option<Self>, table: &Object) -> Self {
        let mut identity = known.unwrap_or_else(|| Self { table: new_id(), columns: BTreeMap::new() });
        for column in table.columns() {
            identity.columns.entry(column.name.clone()).or_insert_with(new_id);
        }
        identity
    }

    /// The ids of the table `key` once it has become `new`. Those of the columns that it has lost are gone.
    pub fn renamed(&self, key: &Key, renames: &RenameMap, new: &Object) -> Self {
        let columns = self
            .columns
            .iter()
            .filter_map(|(name, &id)| Some((new.column(renames.column(key, name)?)?.name.clone(), id)));
        Self { table: self.table, columns: columns.collect() }
    }

    /// The name of the column with this id.
    pub fn column(&self, id: u64) -> Option<&String> {
        self.columns.iter().find(|(_, own)| **own == id).map(|(name, _)| name)
    }
}
