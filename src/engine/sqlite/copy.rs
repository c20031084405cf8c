//! Moving rows in and out of tables, each value in its own storage class.

use rusqlite::types::{Assign, ValueRef};
use rusqlite::{Connection, OptionalExtension, ToSql, ffi, params_from_iter};

use super::Sqlite;
use super::ddl::refresh_index;
use super::inspect::fact;
use super::syntax::quote;
use crate::Result;
use crate::engine::{Counters, Row, Rows, Value, where_clause};
use crate::schema::{Catalog, Column, Key, Kind, Object};

impl ToSql for Value {
    fn to_sql(&self, slot: Assign) -> rusqlite::Result<()> {
        let value = match self {
            Self::Null => ValueRef::Null,
            Self::Int(number) => ValueRef::Integer(*number),
            Self::Real(number) => ValueRef::Real(*number),
            Self::Text(text) => ValueRef::Text(text.as_bytes()),
            Self::RawText(bytes) => ValueRef::Text(bytes),
            Self::Blob(bytes) => ValueRef::Blob(bytes),
        };
        value.to_sql(slot)
    }
}

/// The first `width` values of a result row.
pub fn read_row(row: &rusqlite::Row, width: usize) -> rusqlite::Result<Row> {
    let read = |index| {
        Ok(match row.get_ref(index)? {
            ValueRef::Null => Value::Null,
            ValueRef::Integer(number) => Value::Int(number),
            ValueRef::Real(number) => Value::Real(number),
            ValueRef::Text(bytes) => {
                String::from_utf8(bytes.to_vec()).map_or_else(|raw| Value::RawText(raw.into_bytes()), Value::Text)
            }
            ValueRef::Blob(bytes) => Value::Blob(bytes.to_vec()),
        })
    };
    (0..width).map(read).collect()
}

impl Rows for Sqlite {
    fn scan(
        &mut self,
        table: &Object,
        columns: &[String],
        filter: Option<&str>,
        sink: &mut dyn FnMut(Row) -> Result<()>,
    ) -> Result<()> {
        let list = if columns.is_empty() { "NULL".to_owned() } else { join(columns, ", ", |_, c| field(table, c)) };
        let sql = format!("SELECT {list} FROM {}{}", quote(&table.key.name), where_clause(filter));
        let mut statement = self.db.prepare(&sql)?;
        let mut rows = statement.raw_query();
        while let Some(row) = rows.next()? {
            sink(read_row(row, columns.len())?)?;
        }
        Ok(())
    }

    fn insert(&mut self, table: &Object, columns: &[String], rows: &[Row]) -> Result<()> {
        let values = match columns {
            [] => "DEFAULT VALUES".to_owned(),
            _ => format!("({}) VALUES ({})", join(columns, ", ", |_, c| quote(c)), placeholders(columns)),
        };
        // OR ABORT overrides the table's own ON CONFLICT, which would drop a row in silence.
        let sql = format!("INSERT OR ABORT INTO {} {values}", quote(&table.key.name));
        let row_id = columns.iter().position(|column| is_row_id(table, column));
        self.atomically(|| {
            let mut statement = self.db.prepare_cached(&sql)?;
            // Rows that need a fresh id go last, so that they take none from the others.
            let mut unnumbered = Vec::new();
            for row in rows {
                if row_id.and_then(|at| row.get(at)).is_some_and(Value::is_null) {
                    unnumbered.push(row);
                    continue;
                }
                match statement.execute(params_from_iter(row)) {
                    Err(cause) if row_id.is_some() && is_taken_row_id(&cause) => unnumbered.push(row),
                    result => drop(result?),
                }
            }
            for row in unnumbered {
                let values = row.iter().enumerate().map(|(at, value)| (Some(at) != row_id).then_some(value));
                statement.execute(params_from_iter(values))?;
            }
            Ok(())
        })
    }

    fn delete(&mut self, table: &Object, columns: &[String], keys: &[Row]) -> Result<()> {
        let name = quote(&table.key.name);
        let for_each_key = |sql: &str| -> Result<()> {
            let mut statement = self.db.prepare_cached(sql)?;
            keys.iter().try_for_each(|key| Ok(statement.execute(params_from_iter(key)).map(drop)?))
        };
        self.atomically(|| {
            if has_key_among(table, columns) {
                // The first test finds the row by the index, whatever its collation.
                let test = join(columns, " AND ", |n, column| {
                    let (column, value) = (field(table, column), format!("?{n}"));
                    format!("{column} IS {value} AND {}", identical(&value, &column))
                });
                return for_each_key(&format!("DELETE FROM {name} WHERE {test}"));
            }
            // One pass over the table, in place of one for each key.
            let list = join(columns, ", ", |n, _| format!("k{n}"));
            self.execute(&format!("CREATE TEMP TABLE _instep_keys ({list}, UNIQUE ({list}) ON CONFLICT IGNORE)"))?;
            for_each_key(&format!("INSERT INTO _instep_keys VALUES ({})", placeholders(columns)))?;
            let test = join(columns, " AND ", |n, c| identical(&format!("_instep_keys.k{n}"), &field(table, c)));
            self.execute(&format!(
                "DELETE FROM {name} WHERE EXISTS (SELECT 1 FROM _instep_keys WHERE {test}); DROP TABLE _instep_keys"
            ))
        })
    }

    fn clear(&mut self, table: &Object, filter: Option<&str>) -> Result<()> {
        self.execute(&format!("DELETE FROM {}{}", quote(&table.key.name), where_clause(filter)))
    }

    fn counters(&mut self, object: &Object) -> Result<Counters> {
        let Some(column) = autoincrement(object) else { return Ok(Counters::new()) };
        let last = last_number(&self.db, object)?.filter(|last| *last > 0);
        Ok(last.map(|last| (column.name.clone(), last.saturating_add(1))).into_iter().collect())
    }

    fn raise_counters(&mut self, object: &Object, floor: &Counters) -> Result<()> {
        let Some(column) = autoincrement(object) else { return Ok(()) };
        let name = &object.key.name;
        let sql = format!("SELECT max({}) FROM {}", field(object, &column.name), quote(name));
        let highest: Option<i64> = self.db.query_row(&sql, [], |row| row.get(0))?;
        let wanted = highest.max(floor.get(&column.name).map(|next| next.saturating_sub(1))).unwrap_or(0);
        let sql = match last_number(&self.db, object)? {
            last if wanted <= last.unwrap_or(0) => return Ok(()),
            Some(_) => "UPDATE main.sqlite_sequence SET seq = ?2 WHERE name = ?1",
            None => "INSERT INTO main.sqlite_sequence (name, seq) VALUES (?1, ?2)",
        };
        self.db.execute(sql, (name, wanted))?;
        Ok(())
    }

    fn settle(&mut self, catalog: &Catalog, written: &[Key]) -> Result<()> {
        let stale = catalog.tables().filter(|table| reads_any(catalog, table, written));
        stale.filter_map(|table| refresh_index(catalog, table)).try_for_each(|sql| self.execute(&sql))
    }
}

fn last_number(db: &Connection, table: &Object) -> Result<Option<i64>> {
    let sql = "SELECT CAST(ifnull(seq, 0) AS INTEGER) FROM main.sqlite_sequence WHERE name = ?";
    Ok(db.query_row(sql, [&table.key.name], |row| row.get(0)).optional()?)
}

/// Whether an object needs one of these tables, itself or through views.
fn reads_any(catalog: &Catalog, object: &Object, tables: &[Key]) -> bool {
    let mut reached: Vec<&Key> = object.needs.iter().map(|need| &need.key).collect();
    let mut next = 0;
    while let Some(&key) = reached.get(next) {
        next += 1;
        for need in catalog.get(key).filter(|_| key.kind == Kind::View).map_or(&[][..], |view| &view.needs) {
            if !reached.contains(&&need.key) {
                reached.push(&need.key);
            }
        }
    }
    reached.iter().any(|key| tables.contains(key))
}

fn autoincrement(table: &Object) -> Option<&Column> {
    table.columns().iter().find(|column| column.auto_increment && table.facts.contains_key(fact::AUTOINCREMENT))
}

fn is_row_id(table: &Object, column: &str) -> bool {
    table.table.as_ref().is_some_and(|table| table.row_id.as_deref() == Some(column))
}

fn is_taken_row_id(cause: &rusqlite::Error) -> bool {
    cause.sqlite_extended_error_code() == Some(ffi::SQLITE_CONSTRAINT_ROWID)
}

/// Whether values of these columns find a row without a scan.
fn has_key_among(table: &Object, columns: &[String]) -> bool {
    let mut keys = table.parts.iter().filter(|part| part.is_key());
    columns.iter().any(|column| is_row_id(table, column))
        || keys.any(|key| !key.columns.is_empty() && key.columns.iter().all(|column| columns.contains(column)))
}

/// A test that takes neither `'a'` for `'A'` nor `1` for `1.0`. The `+` keeps the value from being converted.
fn identical(value: &str, column: &str) -> String {
    format!("{value} IS +{column} COLLATE BINARY AND typeof({value}) = typeof({column})")
}

/// A column with its table. Alone, the quoted name of a missing column would be read as a string.
fn field(table: &Object, column: &str) -> String {
    format!("{}.{}", quote(&table.key.name), quote(column))
}

fn placeholders(columns: &[String]) -> String {
    join(columns, ", ", |n, _| format!("?{n}"))
}

/// Joins a piece of SQL for each column, which is given its number from 1.
fn join(columns: &[String], separator: &str, piece: impl Fn(usize, &str) -> String) -> String {
    columns.iter().zip(1..).map(|(column, n)| piece(n, column)).collect::<Vec<_>>().join(separator)
}
