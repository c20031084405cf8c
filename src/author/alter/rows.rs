//! `UPSERT` and `DELETE`, which record the rows that they overwrite so that they can be reversed.

use std::collections::BTreeSet;

use super::model::Model;
use super::table::{Lookup, Record, Row, stored_value};
use crate::schema::{Edit, Literal, TableName};
use crate::{Error, Result};

pub(super) fn upsert(
    model: &mut Model,
    given: &TableName,
    names: &[String],
    rows: Vec<Row>,
    lookup: Lookup,
) -> Result<Edit> {
    let (name, table) = model.table_to_write(given)?;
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

pub(super) fn delete(model: &mut Model, given: &TableName, wanted: Vec<Literal>, lookup: Lookup) -> Result<Edit> {
    let (name, table) = model.table_to_write(given)?;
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
