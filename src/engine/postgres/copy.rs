//! Moves rows as text, which every type reads back exactly.

use std::collections::BTreeSet;

use super::connection::Connection;
use super::ddl::{self, column};
use super::quote::{literal, qualify, quote, quote_all, text_of};
use super::settings::{Purpose, Settings};
use super::{Postgres, counter, script};
use crate::engine::{Access, Counters, Row, Rows};
use crate::schema::{Catalog, Column, Key, Object, PartKind};
use crate::{Error, ErrorKind, Result};

/// Does `work` on a table's rows, with none of them hidden by a policy.
fn on_rows(
    conn: &mut Connection,
    settings: &Settings,
    table: &Object,
    work: impl FnOnce(&mut Connection) -> Result<()>,
) -> Result<()> {
    let name = qualify(&table.key);
    settings.with(conn, Purpose::MoveRows, |conn| {
        let has_policy = !settings.is_read_only && table.parts.iter().any(|part| part.kind == PartKind::Policy);
        let binds_owner = format!(
            "SELECT 1 FROM pg_catalog.pg_class WHERE oid = {}::regclass AND relforcerowsecurity
             AND row_security_active(oid) AND pg_has_role(relowner, 'USAGE')",
            literal(&name)
        );
        if !has_policy || conn.value(&binds_owner)?.is_none() {
            return work(conn);
        }
        conn.atomically(|conn| {
            conn.execute(&format!("ALTER TABLE {name} NO FORCE ROW LEVEL SECURITY"))?;
            work(conn)?;
            conn.execute(&format!("ALTER TABLE {name} FORCE ROW LEVEL SECURITY"))
        })
    })
}

/// Writes to a table, all or nothing, and leaves no check waiting for the commit.
fn write(db: &mut Postgres, table: &Object, work: impl FnOnce(&mut Connection) -> Result<()>) -> Result<()> {
    let defers = table.parts.iter().any(|part| part.sql.contains("INITIALLY DEFERRED"));
    on_rows(&mut db.conn, &db.settings, table, |conn| {
        conn.atomically(|conn| {
            work(conn)?;
            if defers { script::run_deferred_checks(conn, &db.history) } else { Ok(()) }
        })
    })
}

/// Runs a `DELETE`. The server refuses one from a published table without a replica identity, so that gets one meanwhile.
fn remove(db: &mut Postgres, table: &Object, delete: &str) -> Result<()> {
    let name = qualify(&table.key);
    let lacking = format!(
        "SELECT CASE relreplident WHEN 'd' THEN 'DEFAULT' ELSE 'NOTHING' END FROM pg_catalog.pg_class
         WHERE oid = {}::regclass AND relreplident IN ('d', 'n') AND pg_get_replica_identity_index(oid) IS NULL
             AND EXISTS (SELECT FROM pg_catalog.pg_publication WHERE pubdelete)",
        literal(&name)
    );
    let Some(identity) = db.conn.value(&lacking)? else { return write(db, table, |conn| conn.execute(delete)) };
    let head = format!("ALTER TABLE {name} REPLICA IDENTITY");
    write(db, table, |conn| conn.execute(&format!("{head} FULL; {delete}; {head} {identity}")))
}

impl Rows for Postgres {
    fn scan(
        &mut self,
        table: &Object,
        columns: &[String],
        filter: Option<&str>,
        sink: &mut dyn FnMut(Row) -> Result<()>,
    ) -> Result<()> {
        let name = qualify(&table.key);
        let mut sql = format!("SELECT {} FROM ONLY {name} WHERE {}", quote_all(columns), filter.unwrap_or("true"));
        if self.conn.in_transaction && self.access != Access::Read {
            sql = format!("LOCK TABLE ONLY {name} IN SHARE ROW EXCLUSIVE MODE; {sql}");
        }
        on_rows(&mut self.conn, &self.settings, table, |conn| {
            conn.stream(&sql, &mut |row| row.map_or(Ok(()), |row| sink(row.texts())))
        })
    }

    fn insert(&mut self, table: &Object, columns: &[String], rows: &[Row]) -> Result<()> {
        let name = qualify(&table.key);
        if rows.is_empty() {
            return Ok(());
        }
        if columns.is_empty() {
            let sql = format!("INSERT INTO {name} SELECT FROM pg_catalog.generate_series(1, {})", rows.len());
            return write(self, table, |conn| conn.execute(&sql));
        }
        let data = copy_text(&find_columns(table, columns)?, rows);
        write(self, table, |conn| conn.copy_in(&format!("COPY {name} ({}) FROM STDIN", quote_all(columns)), &data))
    }

    fn delete(&mut self, table: &Object, columns: &[String], keys: &[Row]) -> Result<()> {
        if keys.is_empty() || columns.is_empty() {
            return if keys.is_empty() { Ok(()) } else { self.clear(table, None) };
        }
        let values = keys.iter().map(|key| {
            let texts = key.iter().map(|value| text_of(value).map_or("NULL".to_owned(), |text| literal(&text)));
            format!("({})", texts.collect::<Vec<_>>().join(", "))
        });
        let values = values.collect::<Vec<_>>().join(", ");
        let found = find_columns(table, columns)?;
        let casts = found.iter().zip(1..).map(|(found, place)| format!("column{place}::{}", column::bare_type(found)));
        let (ours, theirs) = (quote_all(columns), casts.collect::<Vec<_>>().join(", "));
        // Text tells 1.0 from 1.00, takes NULL as a value, and exists for types with no equality.
        let mut filter = format!("ROW({ours})::text IN (SELECT ROW({theirs})::text FROM keys)");

        if table.parts.iter().any(|part| part.is_key() && part.columns == columns)
            && found.iter().all(|column| column.not_null)
        {
            filter = format!("({ours}) IN (SELECT {theirs} FROM keys)");
        }
        let sql = format!("WITH keys AS (VALUES {values}) DELETE FROM ONLY {} WHERE {filter}", qualify(&table.key));
        remove(self, table, &sql)
    }

    fn clear(&mut self, table: &Object, filter: Option<&str>) -> Result<()> {
        let sql = format!("DELETE FROM ONLY {} WHERE {}", qualify(&table.key), filter.unwrap_or("true"));
        remove(self, table, &sql)
    }

    fn counts_writes(&self) -> bool {
        true
    }

    fn write_counts(&mut self) -> Result<std::collections::BTreeMap<u64, crate::engine::WriteCount>> {
        let sql = "SELECT oid::int8, relfilenode::int8, pg_catalog.pg_stat_get_xact_tuples_inserted(oid)
                + pg_catalog.pg_stat_get_xact_tuples_updated(oid) + pg_catalog.pg_stat_get_xact_tuples_deleted(oid)
            FROM pg_catalog.pg_class WHERE oid >= 16384 AND relkind = 'r'";
        let counts = crate::engine::Session::query(self, sql, &[])?.into_iter().map(|row| {
            let [id, file, rows] = [0, 1, 2].map(|place| row[place].as_int().unwrap_or(0));
            (id as u64, crate::engine::WriteCount { rows, file })
        });
        Ok(counts.collect())
    }

    fn counters(&mut self, object: &Object) -> Result<Counters> {
        counter::read(&mut self.conn, object)
    }

    fn raise_counters(&mut self, object: &Object, floor: &Counters) -> Result<()> {
        let Some(sql) = super::counter::raise(object, floor) else { return Ok(()) };
        on_rows(&mut self.conn, &self.settings, object, |conn| conn.execute(&sql))
    }

    fn settle(&mut self, catalog: &Catalog, written: &[Key]) -> Result<()> {
        let mut stale = BTreeSet::new();
        let mut tables: Vec<&Key> = written.iter().collect();
        while let Some(key) = tables.pop() {
            stale.insert(key);
            tables.extend(catalog.get(key).into_iter().flat_map(Object::parents));
        }
        let views = ddl::filled_views(catalog).into_iter().filter(|(_, read)| !read.is_disjoint(&stale));
        let refreshes: Vec<String> = views.map(|(view, _)| ddl::refresh(view)).collect();
        if refreshes.is_empty() {
            return Ok(());
        }
        self.settings
            .with(&mut self.conn, Purpose::Define, |conn| refreshes.iter().try_for_each(|sql| conn.execute(sql)))
    }
}

fn find_columns<'t>(table: &'t Object, names: &[String]) -> Result<Vec<&'t Column>> {
    let missing = |name| Error::new(ErrorKind::Sql, format!("{} has no column {}", table.key, quote(name)));
    names.iter().map(|name| table.column(name).ok_or_else(|| missing(name))).collect()
}

/// Rows in the text format of `COPY`.
fn copy_text(columns: &[&Column], rows: &[Row]) -> String {
    let integers: Vec<bool> = columns.iter().map(|column| column::is_integer(column)).collect();
    let mut data = String::new();
    for row in rows {
        for (place, value) in row.iter().enumerate() {
            if place > 0 {
                data.push('\t');
            }
            match text_of(value) {
                None => data.push_str("\\N"),
                Some(text) if integers.get(place) == Some(&true) => escape(as_integer(&text), &mut data),
                Some(text) => escape(&text, &mut data),
            }
        }
        data.push('\n');
    }
    data
}

/// The spelling as an integer of a truth value or of a decimal with no fraction.
fn as_integer(text: &str) -> &str {
    match (text, text.split_once('.')) {
        ("t", _) => "1",
        ("f", _) => "0",
        (_, Some((whole, fraction))) if fraction.bytes().all(|digit| digit == b'0') => whole,
        _ => text,
    }
}

fn escape(text: &str, data: &mut String) {
    for c in text.chars() {
        match c {
            '\\' => data.push_str("\\\\"),
            '\t' => data.push_str("\\t"),
            '\n' => data.push_str("\\n"),
            '\r' => data.push_str("\\r"),
            c => data.push(c),
        }
    }
}
