//! A table as typed operations see it, with the rows that the statements so far have met.

use std::collections::{BTreeMap, BTreeSet};

use crate::Result;
use crate::engine::typed::fingerprint;
use crate::execute::typed::missing;
use crate::migration::language::ColumnSpec;
use crate::schema::{ColumnDef, IndexColumn, IndexDef, Key, Literal, TableDef, Translator, Type};

pub(super) type Row = Vec<Literal>;

/// Reads rows from the database. It takes a table, the columns to read, how many of those form the key, and rows
/// with the keys to look for.
pub(super) type Lookup<'a> = &'a mut dyn FnMut(&Key, &[String], usize, &[Row]) -> Result<Vec<Row>>;

/// A row's key in a form that is equal for values which the engine takes as equal.
type Identity = Vec<Option<Vec<u8>>>;

/// A row, by column.
pub(super) type Record = BTreeMap<String, Literal>;

#[derive(Debug, Clone, Default)]
pub(super) struct Table {
    pub def: TableDef,
    /// The table of the database that it started as.
    pub origin: Option<Key>,
    /// The name that each column which the database stores has there.
    pub sources: BTreeMap<String, String>,
    /// The columns that a foreign key of the user's starts from.
    pub linked: Vec<String>,
    /// The columns that the database computes.
    pub generated: Vec<String>,
    /// Every option that each column has ever had, with its id.
    pub options: BTreeMap<String, BTreeMap<String, i64>>,
    /// The rows that were looked up or written so far, and those that were deleted.
    pub rows: Vec<Record>,
    pub deleted: Vec<Record>,
}

impl Table {
    pub fn column(&self, name: &str) -> Option<&ColumnDef> {
        self.def.columns.iter().find(|column| column.name == name)
    }

    pub fn note_options(&mut self) {
        for column in &self.def.columns {
            if let Some(Translator::Enum(options)) = &column.translator {
                let known = self.options.entry(column.name.clone()).or_default();
                known.extend(options.iter().map(|option| (option.name.clone(), option.id)));
            }
        }
    }

    /// Follows a column to its new name, or forgets it.
    pub fn move_column(&mut self, from: &str, to: Option<&String>) {
        move_entry(&mut self.sources, from, to);
        move_entry(&mut self.options, from, to);
        self.rows.iter_mut().chain(&mut self.deleted).for_each(|row| move_entry(row, from, to));
        let indexed = self.def.indexes.iter_mut().flat_map(|index| &mut index.columns).map(|column| &mut column.name);
        for name in indexed.chain(&mut self.linked).chain(&mut self.generated).filter(|name| *name == from) {
            *name = to.cloned().unwrap_or_default();
        }
        self.def.indexes.retain(|index| index.columns.iter().all(|column| !column.name.is_empty()));
    }

    pub fn column_meant(&self, given: &str) -> Result<&ColumnDef> {
        let names = self.def.columns.iter().map(|column| &column.name);
        let column = meant(given, names.clone()).and_then(|name| self.column(name));
        column.ok_or_else(|| missing(&format!("{} has no column named {given}", self.def.table), given, names))
    }

    pub fn index_meant(&self, mut index: IndexDef) -> Result<IndexDef> {
        for column in &mut index.columns {
            column.name.clone_from(&self.column_meant(&column.name)?.name);
        }
        Ok(index)
    }

    /// The index that a column asks for, unless the table has one that serves.
    pub fn implied_index(&self, spec: &ColumnSpec) -> Option<IndexDef> {
        let own = [spec.column.name.clone()];
        let serves = |index: &IndexDef| index.names() == own && (index.unique || !spec.unique);
        let is_served = self.def.primary_key() == own || self.def.indexes.iter().any(serves);
        let columns = vec![IndexColumn { name: spec.column.name.clone(), prefix: None }];
        (spec.indexed && !is_served).then_some(IndexDef { columns, unique: spec.unique, name: None })
    }

    pub fn cells(&self, record: &Record, columns: &[String]) -> Row {
        let default = |name: &String| self.column(name)?.default.clone();
        columns
            .iter()
            .map(|name| record.get(name).cloned().or_else(|| default(name)).unwrap_or(Literal::Null))
            .collect()
    }

    pub fn identity(&self, record: &Record, key: &[String]) -> Identity {
        key.iter().map(|name| fingerprint(record.get(name)?, &self.column(name)?.kind)).collect()
    }

    /// Fetches the rows with the keys of `wanted` that no earlier statement has met. Returns the place of each row.
    pub fn fetch(&mut self, key: &[String], wanted: &[Record], lookup: Lookup) -> Result<BTreeMap<Identity, usize>> {
        if let Some(origin) = self.origin.as_ref().filter(|_| key.iter().all(|name| self.sources.contains_key(name))) {
            let names: Vec<String> =
                key.iter().chain(self.sources.keys().filter(|it| !key.contains(it))).cloned().collect();
            let sources: Vec<String> = names.iter().filter_map(|name| self.sources.get(name).cloned()).collect();
            let like: Vec<Row> = wanted.iter().map(|record| self.cells(record, &names)).collect();
            let met: BTreeSet<Identity> =
                self.rows.iter().chain(&self.deleted).map(|it| self.identity(it, key)).collect();
            for row in lookup(origin, &sources, key.len(), &like)? {
                let record = names.iter().cloned().zip(row).collect();
                if !met.contains(&self.identity(&record, key)) {
                    self.rows.push(record);
                }
            }
        }
        Ok(self.rows.iter().enumerate().map(|(place, row)| (self.identity(row, key), place)).collect())
    }
}

fn move_entry<T>(map: &mut BTreeMap<String, T>, from: &str, to: Option<&String>) {
    if let Some((value, to)) = map.remove(from).zip(to) {
        map.insert(to.clone(), value);
    }
}

/// The one of `names` that is `given`, or else differs from it only in case.
pub(super) fn meant<'a>(given: &str, mut names: impl Iterator<Item = &'a String> + Clone) -> Option<&'a String> {
    names.clone().find(|name| *name == given).or_else(|| names.find(|name| name.eq_ignore_ascii_case(given)))
}

/// The name of an enum option stands for its id.
pub(super) fn stored_value(value: Literal, column: &ColumnDef) -> Result<Literal> {
    match (&value, &column.translator) {
        (Literal::Text(name), Some(Translator::Enum(options)))
            if column.kind.is_integer() || matches!(column.kind, Type::Native(_)) =>
        {
            let option = options.iter().find(|option| option.name == *name).map(|option| Literal::Int(option.id));
            let message = format!("{} has no option named {name}", column.name);
            option.ok_or_else(|| missing(&message, name, options.iter().map(|option| &option.name)))
        }
        _ => Ok(value),
    }
}
