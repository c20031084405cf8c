//! Moves rows and counters exactly.

pub(super) mod form;

use std::collections::BTreeMap;

use self::form::Field;
use super::Mysql;
use super::connection::{Connection, DATA_ERRORS, Settings};
use super::definition::Definition;
use super::server::Server;
use super::text::{literal, quote, quote_all};
use crate::engine::mysql::row::{cell, raw};
use crate::engine::{Counters, Row, Rows, Value, where_clause};
use crate::schema::{Key, Kind, Object};
use crate::{Error, ErrorKind, Result};

/// From 1,000 values on, MariaDB turns an `IN` list into a subquery.
const KEYS_AT_ONCE: usize = 900;

/// The server keeps 64 warnings of a statement.
const BLANKS_AT_ONCE: usize = 20;

impl Rows for Mysql {
    fn scan(
        &mut self,
        table: &Object,
        columns: &[String],
        filter: Option<&str>,
        sink: &mut dyn FnMut(Row) -> Result<()>,
    ) -> Result<()> {
        let fields = Field::all(table, columns)?;
        let list: String = fields.iter().map(|field| format!(", {}", field.selected())).collect();
        let lock = if self.begun && self.writable { " LOCK IN SHARE MODE" } else { "" };
        // sqlx takes a row whose first value has 16 MB or more for the end of the rows.
        let sql = format!("SELECT 0{list} FROM {}{}{lock}", quote(&table.key.name), where_clause(filter));
        let mut outcome = Ok(());
        self.conn.switch(Settings::Exact).stream(&sql, &mut |row| {
            if let (Some(row), Ok(())) = (row, &outcome) {
                outcome = sink(fields.iter().zip(1..).map(|(field, at)| field.read(raw(row, at))).collect());
            }
        })?;
        outcome
    }

    fn insert(&mut self, table: &Object, columns: &[String], rows: &[Row]) -> Result<()> {
        let fields = Field::all(table, columns)?;
        rows.iter().flat_map(|row| fields.iter().zip(row)).try_for_each(|(field, value)| field.check(value))?;
        if rows.is_empty() {
            return Ok(());
        }
        self.conn.switch(Settings::Exact);
        if !["InnoDB", "ROCKSDB"].iter().any(|engine| table.sql.contains(&format!("\n) ENGINE={engine}"))) {
            return insert_without_rollback(&mut self.conn, &self.server, table, columns, &fields, rows);
        }
        let (start, keep, undo) = if self.conn.in_transaction()? {
            ("SAVEPOINT _instep_rows", "RELEASE SAVEPOINT _instep_rows", "ROLLBACK TO SAVEPOINT _instep_rows")
        } else {
            ("START TRANSACTION", "COMMIT", "ROLLBACK")
        };
        self.conn.execute(start)?;
        let outcome = send_rows(&mut self.conn, &self.server, table, columns, &fields, rows);
        let ended = self.conn.execute(if outcome.is_ok() { keep } else { undo });
        outcome.and(ended)
    }

    fn delete(&mut self, table: &Object, columns: &[String], keys: &[Row]) -> Result<()> {
        let fields = Field::all(table, columns)?;
        // Under a unique key no two values are equal by collation alone, and a plain comparison can use it.
        let unique =
            table.parts.iter().any(|part| part.is_key() && !part.columns.is_empty() && part.columns == columns);
        let mut lists: BTreeMap<String, Vec<String>> = BTreeMap::new();
        for key in keys {
            let (test, values) = matcher(&fields, key, unique && !key.iter().any(Value::is_null));
            lists.entry(test).or_default().push(values);
        }
        let limit = statement_size(&self.server);
        self.conn.switch(Settings::Exact);
        for (test, values) in &lists {
            for list in values.chunks(KEYS_AT_ONCE).flat_map(|chunk| joined(chunk, limit)) {
                self.conn.execute(&format!("DELETE FROM {} WHERE {test} IN ({list})", quote(&table.key.name)))?;
            }
        }
        Ok(())
    }

    fn clear(&mut self, table: &Object, filter: Option<&str>) -> Result<()> {
        let sql = format!("DELETE FROM {}{}", quote(&table.key.name), where_clause(filter));
        self.conn.switch(Settings::Exact).execute(&sql)
    }

    fn counters(&mut self, object: &Object) -> Result<Counters> {
        let name = quote(&object.key.name);
        let conn = self.conn.switch(Settings::Exact);
        if object.key.kind == Kind::Sequence {
            let row = conn
                .row(&format!("SELECT next_not_cached_value FROM {name} WHERE next_not_cached_value <> start_value"))?;
            return Ok(row.first().and_then(Value::as_int).map(|next| (String::new(), next)).into_iter().collect());
        }
        let Some(column) = object.columns().iter().find(|column| column.auto_increment) else {
            return Ok(Counters::new());
        };
        // MySQL's information_schema has a cached figure.
        let sql = cell(&conn.row(&format!("SHOW CREATE TABLE {name}"))?, 1);
        let next = Definition::parse(&sql)?.auto_increment.map(|next| next.parse().unwrap_or(i64::MAX));
        Ok(next.map(|next| (column.name.clone(), next)).into_iter().collect())
    }

    /// The server keeps a table's counter past its values by itself. Raising it further commits.
    fn raise_counters(&mut self, object: &Object, floor: &Counters) -> Result<()> {
        let column = object.columns().iter().find(|column| column.auto_increment).map_or("", |column| &column.name);
        let Some(&floor) = floor.get(column) else { return Ok(()) };
        let (name, next) = (quote(&object.key.name), self.counters(object)?.get(column).copied());
        match object.key.kind {
            // SETVAL never moves a sequence back, whichever way it counts.
            Kind::Sequence if next != Some(floor) => self.conn.execute(&format!("DO SETVAL({name}, {floor}, 0)"))?,
            Kind::Table if next.unwrap_or(1) < floor => {
                self.conn.execute(&format!("ALTER TABLE {name} AUTO_INCREMENT = {floor}"))?
            }
            _ => {}
        }
        Ok(())
    }
}

/// How many bytes of values go into one statement.
fn statement_size(server: &Server) -> usize {
    (server.max_packet / 2).min(1 << 20)
}

fn send_rows(
    conn: &mut Connection,
    server: &Server,
    table: &Object,
    columns: &[String],
    fields: &[Field],
    rows: &[Row],
) -> Result<()> {
    let head = format!("INSERT INTO {} ({}) VALUES ", quote(&table.key.name), quote_all(columns));
    let limit = statement_size(server);
    let (mut list, mut blanks) = (String::new(), 0);
    for row in rows {
        let mut values: Vec<String> = fields.iter().zip(row).map(|(field, value)| field.literal(value)).collect();
        let size: usize = values.iter().map(String::len).sum();
        if !list.is_empty() && (list.len() + size > limit || blanks >= BLANKS_AT_ONCE) {
            send_insert(conn, &head, &std::mem::take(&mut list), std::mem::take(&mut blanks))?;
        }
        blanks += fields.iter().zip(row).filter(|(field, value)| field.is_blank_enum(value)).count();
        let staged = size > server.max_packet / 2;
        if staged {
            stage(conn, server, row, &mut values)?;
        }
        list.extend([if list.is_empty() { "(" } else { ",(" }, &values.join(","), ")"]);
        if staged {
            send_insert(conn, &head, &std::mem::take(&mut list), std::mem::take(&mut blanks))?;
        }
    }
    if list.is_empty() { Ok(()) } else { send_insert(conn, &head, &list, blanks) }
}

/// Even in strict mode, a rounded decimal or a dropped time of day is only a note.
/// Strict mode refuses the blank that an `ENUM` may hold, so rows with `blanks` of those go without it, with a
/// warning for each.
fn send_insert(conn: &mut Connection, head: &str, list: &str, blanks: usize) -> Result<()> {
    if blanks > 0 {
        conn.execute("SET @instep_strict = @@sql_mode, sql_mode = 'NO_AUTO_VALUE_ON_ZERO'")?;
    }
    let warnings = conn.rows(&format!("{head}{list}; SHOW WARNINGS"));
    if blanks > 0 {
        conn.execute("SET sql_mode = @instep_strict")?;
    }
    let warnings = warnings?;
    let blames_rows =
        |row: &&Row| cell(row, 1).parse().is_ok_and(|code: u16| code == 1301 || DATA_ERRORS.contains(&code));
    warnings.iter().filter(blames_rows).nth(blanks).map_or(Ok(()), |row| Err(Error::new(ErrorKind::Data, cell(row, 2))))
}

/// Sends the long values of a row that is too big for one statement ahead, in pieces.
fn stage(conn: &mut Connection, server: &Server, row: &Row, literals: &mut [String]) -> Result<()> {
    for (at, (value, text)) in row.iter().zip(literals).enumerate() {
        let Some(bytes) = value.as_bytes().filter(|bytes| bytes.len() > 1024) else { continue };
        if bytes.len() > server.max_packet {
            let message = format!("a value of {} bytes is longer than the server's max_allowed_packet", bytes.len());
            return Err(Error::new(ErrorKind::Data, message));
        }
        let variable = format!("@instep_value_{at}");
        conn.execute(&format!("SET {variable} = X''"))?;
        for piece in bytes.chunks(server.max_packet / 4) {
            conn.execute(&format!("SET {variable} = CONCAT({variable}, {})", literal(&Value::Blob(piece.to_vec()))))?;
        }
        *text = if matches!(value, Value::Text(_)) { format!("CONVERT({variable} USING utf8mb4)") } else { variable };
    }
    Ok(())
}

/// For MyISAM, Aria and MEMORY. The rows are tried on an empty copy first. What still fails
/// is a duplicate of a row in the table, and the rows that went in before it are taken out.
fn insert_without_rollback(
    conn: &mut Connection,
    server: &Server,
    table: &Object,
    columns: &[String],
    fields: &[Field],
    rows: &[Row],
) -> Result<()> {
    let name = quote(&table.key.name);
    let trial = Object { key: Key::new(Kind::Table, "_instep_trial"), ..Object::default() };
    // A partitioned table has no temporary copy.
    if conn.execute(&format!("CREATE TEMPORARY TABLE _instep_trial LIKE {name}")).is_ok() {
        let outcome = send_rows(conn, server, &trial, columns, fields, rows);
        conn.execute("DROP TEMPORARY TABLE _instep_trial")?;
        outcome?;
    }
    let count = |conn: &mut Connection| -> Result<usize> {
        Ok(cell(&conn.row(&format!("SELECT COUNT(*) FROM {name}"))?, 0).parse().unwrap_or_default())
    };
    let before = count(conn)?;
    let Err(error) = send_rows(conn, server, table, columns, fields, rows) else { return Ok(()) };
    for row in rows.iter().take(count(conn)?.saturating_sub(before)) {
        let (test, values) = matcher(fields, row, true);
        conn.execute(&format!("DELETE FROM {name} WHERE {test} IN ({values}) LIMIT 1"))?;
    }
    Err(error)
}

/// What goes before `IN` and what goes in its list, to find the rows with these values.
/// `plain` compares as the columns do, and not byte by byte.
fn matcher(fields: &[Field], row: &Row, plain: bool) -> (String, String) {
    let (mut nulls, mut tested, mut values) = (String::new(), Vec::new(), Vec::new());
    for (field, value) in fields.iter().zip(row) {
        let name = quote(&field.column.name);
        if value.is_null() {
            // `IS NULL` would also find a zero date.
            nulls += &format!("{name} <=> NULL AND ");
            continue;
        }
        let (expression, literal) = if plain { (name, field.literal(value)) } else { field.exact(value) };
        tested.push(expression);
        values.push(literal);
    }
    if tested.is_empty() {
        return (format!("{nulls}1"), "1".to_owned());
    }
    (format!("{nulls}({})", tested.join(", ")), format!("({})", values.join(", ")))
}

/// The items with commas between them, in lists of about `limit` bytes at most.
fn joined(items: &[String], limit: usize) -> Vec<String> {
    let mut lists: Vec<String> = Vec::new();
    for item in items {
        match lists.last_mut().filter(|list| list.len() + item.len() <= limit) {
            Some(list) => list.extend([",", item]),
            None => lists.push(item.clone()),
        }
    }
    lists
}
