//! `UPSERT` and `DELETE`, with a record of the rows as the statements before them leave those.

use std::collections::{BTreeMap, BTreeSet};

use super::model::{Model, Record, Table};
use super::resolve::stored_value;
use crate::engine::typed::fingerprint;
use crate::schema::{Edit, Key, Literal, TableName};
use crate::{Error, Result};

type Row = Vec<Literal>;

/// Finds rows in the database: of this table, these columns, of which the first so many are the key, like these.
pub(super) type Lookup<'a> = &'a mut dyn FnMut(&Key, &[String], usize, &[Row]) -> Result<Vec<Row>>;

type Identity = Vec<Option<Vec<u8>>>;

impl Table {
    fn cells(&self, record: &Record, columns: &[String]) -> Row {
        let default = |name: &String| self.column(name)?.default.clone();
        columns
            .iter()
            .map(|name| record.get(name).cloned().or_else(|| default(name)).unwrap_or(Literal::Null))
            .collect()
    }

    fn identity(&self, record: &Record, key: &[String]) -> Identity {
        key.iter().map(|name| fingerprint(record.get(name)?, &self.column(name)?.kind)).collect()
    }

    /// Fetches the rows with the keys of `wanted` that no earlier statement has met. Returns the place of each row.
    fn fetch(&mut self, key: &[String], wanted: &[Record], lookup: Lookup) -> Result<BTreeMap<Identity, usize>> {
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

impl Model {
    fn table_to_write(&mut self, given: &TableName) -> Result<(TableName, &mut Table)> {
        let (name, key, _) = self.table_meant(given)?;
        Ok((name, self.tables.entry(key).or_default()))
    }

    pub(super) fn upsert(
        &mut self,
        given: &TableName,
        names: &[String],
        rows: Vec<Row>,
        lookup: Lookup,
    ) -> Result<Edit> {
        let (name, table) = self.table_to_write(given)?;
        let defs = names.iter().map(|name| table.column_meant(name).cloned()).collect::<Result<Vec<_>>>()?;
        let columns: Vec<String> = defs.iter().map(|column| column.name.clone()).collect();
        let stored = |row: Row| row.into_iter().zip(&defs).map(|(value, column)| stored_value(value, column)).collect();
        let rows: Vec<Row> = rows.into_iter().map(stored).collect::<Result<_>>()?;
        let records: Vec<Record> = rows.iter().map(|row| columns.iter().cloned().zip(row.clone()).collect()).collect();

        let unique = table.def.indexes.iter().filter(|index| index.unique).map(|index| index.names());
        let mut keys = [table.def.primary_key()].into_iter().chain(unique);
        let mut previous = Vec::new();
        // Without a key the operation is refused when it runs, in the words that a file would get.
        if let Some(key) = keys.find(|key| !key.is_empty() && key.iter().all(|name| columns.contains(name))) {
            let (places, mut written) = (table.fetch(&key, &records, lookup)?, BTreeSet::new());
            for record in records {
                let identity = table.identity(&record, &key);
                if let Some(&place) = places.get(&identity) {
                    previous.push(table.cells(&table.rows[place], &columns));
                    table.rows[place].extend(record.clone());
                } else {
                    table.rows.push(record.clone());
                }
                if !written.insert(identity) {
                    let values: Vec<String> = table.cells(&record, &key).iter().map(Literal::to_string).collect();
                    return Err(Error::input(format!("two rows have the key {}", values.join(", "))));
                }
            }
        }
        Ok(Edit::UpsertRows { table: name, columns, rows, previous })
    }

    pub(super) fn delete(&mut self, given: &TableName, wanted: Vec<Literal>, lookup: Lookup) -> Result<Edit> {
        let (name, table) = self.table_to_write(given)?;
        let key = table.def.primary_key();
        let [id] = key.as_slice() else {
            return Err(Error::refused(format!("{name} has no primary key of one column, which WITH ID needs")));
        };
        let records: Vec<Record> = wanted.iter().map(|value| [(id.clone(), value.clone())].into()).collect();
        let mut places = table.fetch(&key, &records, lookup)?;
        let columns = table.def.columns.iter().map(|column| column.name.clone());
        let columns: Vec<String> = columns.filter(|name| !table.generated.contains(name)).collect();
        let (mut rows, mut ids) = (Vec::new(), Vec::new());
        for (record, value) in records.iter().zip(wanted) {
            match places.remove(&table.identity(record, &key)) {
                Some(place) => {
                    rows.push(table.cells(&table.rows[place], &columns));
                    table.deleted.push(std::mem::take(&mut table.rows[place]));
                }
                None => ids.push(value),
            }
        }
        table.rows.retain(|row| !row.is_empty());
        Ok(Edit::DeleteRows { table: name, columns, rows, ids })
    }
}
