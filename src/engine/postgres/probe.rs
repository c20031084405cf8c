//! Sizes, hidden rows, and what a concurrent index build leaves behind.

use std::collections::BTreeMap;

use super::history::{TENANTS, own_schemas};
use super::quote::{literal, qualify, quote};
use super::{Postgres, script};
use crate::Result;
use crate::engine::{Debris, Mode, Probe, Row, Session, TableSize, Value};
use crate::schema::{Catalog, Column, Key};
use crate::sql::Statement;

/// Indexes that are not valid and that no session is building, and partitions whose detaching was cut short.
/// The index of a partitioned table is not valid until each partition has its own.
const DEBRIS: &str = "
    SELECT 'the invalid index ' || c.relname, c.relname, t.relname,
        format('DROP INDEX CONCURRENTLY IF EXISTS %s.%I', c.relnamespace::regnamespace, c.relname)
    FROM pg_catalog.pg_index i JOIN pg_catalog.pg_class c ON c.oid = i.indexrelid
        JOIN pg_catalog.pg_class t ON t.oid = i.indrelid
    WHERE NOT i.indisvalid AND c.relkind = 'i' AND t.relkind <> 't'
        AND NOT EXISTS (SELECT FROM pg_catalog.pg_stat_progress_create_index p WHERE p.index_relid = c.oid)
    UNION ALL
    SELECT 'the half detached partition ' || c.relname, c.relname, t.relname,
        format('ALTER TABLE %s.%I DETACH PARTITION %s.%I FINALIZE',
            t.relnamespace::regnamespace, t.relname, c.relnamespace::regnamespace, c.relname)
    FROM pg_catalog.pg_inherits i JOIN pg_catalog.pg_class c ON c.oid = i.inhrelid
        JOIN pg_catalog.pg_class t ON t.oid = i.inhparent
    WHERE (to_jsonb(i) ->> 'inhdetachpending')::boolean";

impl Probe for Postgres {
    fn table_size(&mut self, table: &Key) -> Result<TableSize> {
        let sql = format!(
            "WITH RECURSIVE family (id) AS (
                 SELECT {}::regclass::oid UNION SELECT inhrelid FROM pg_catalog.pg_inherits JOIN family ON inhparent = id)
             SELECT sum(greatest(reltuples, pg_stat_get_live_tuples(oid)))::bigint, sum(pg_table_size(oid))::bigint
             FROM pg_catalog.pg_class JOIN family ON oid = id WHERE relkind <> 'p'",
            literal(&qualify(table))
        );
        let row = self.query(&sql, &[])?.concat();
        let number = |at: usize| row.get(at).and_then(Value::as_int).map_or(0, i64::unsigned_abs);
        Ok(TableSize { rows: number(0), bytes: Some(number(1)) })
    }

    fn hides_rows(&mut self, table: &Key) -> Result<bool> {
        let sql = format!(
            "SELECT 1 FROM pg_catalog.pg_class c
             WHERE relname = {} AND relnamespace = (SELECT oid FROM pg_catalog.pg_namespace WHERE nspname = {})
                 AND pg_relation_size(oid) > 0 AND (row_security_active(oid) OR NOT has_table_privilege(oid, 'SELECT')
                     OR NOT has_schema_privilege(relnamespace, 'USAGE'))",
            literal(&table.name),
            literal(table.schema_name())
        );
        Ok(!self.query(&sql, &[])?.is_empty())
    }

    fn own_rows(&self, table: &str, _partition: Option<&str>) -> String {
        format!("ONLY {table}")
    }

    fn row_hash(&self, columns: &[&Column]) -> String {
        let names: Vec<String> = columns.iter().map(|column| quote(&column.name)).collect();
        format!("pg_catalog.hashtext(ROW({})::text COLLATE \"C\")", names.join(", "))
    }

    fn keeps_writers_out(&mut self, table: &Key) -> Result<bool> {
        let sql = "SELECT 1 FROM pg_catalog.pg_locks WHERE pid = pg_backend_pid() AND relation = to_regclass(?)
            AND mode IN ('ShareLock', 'ShareRowExclusiveLock', 'ExclusiveLock', 'AccessExclusiveLock')";
        Ok(self.conn.in_transaction && !self.query(sql, &[qualify(table).into()])?.is_empty())
    }

    fn lock_table(&mut self, table: &str) -> Result<()> {
        if !self.conn.in_transaction {
            return Ok(());
        }
        // As the script's role, which is about to take a stronger lock.
        let sql = format!("LOCK TABLE {table} IN EXCLUSIVE MODE");
        self.conn.execute(&sql)
    }

    fn rolls_back(&self, statement: &Statement, _: &Catalog) -> bool {
        script::mode(std::slice::from_ref(statement)) != Mode::Autocommit
    }

    fn debris(&mut self) -> Result<Vec<Debris>> {
        let rows = self.query(DEBRIS, &[])?.into_iter().map(|row| {
            let text = |at: usize| row[at].text();
            Debris { what: text(0), names: vec![text(1).to_lowercase(), text(2).to_lowercase()], remedy: text(3) }
        });
        Ok(rows.collect())
    }

    fn list_views(&self) -> &'static str {
        "SELECT nullif(nspname, 'public'), relname FROM pg_catalog.pg_class \
            JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace \
            WHERE relkind IN ('v', 'm') AND nspname NOT IN ('pg_catalog', 'information_schema')"
    }

    fn view_columns(&mut self, view: &Key) -> Result<Vec<Row>> {
        let sql = "SELECT attname FROM pg_catalog.pg_attribute \
            WHERE attrelid = pg_catalog.to_regclass(?) AND attnum > 0 ORDER BY attnum";
        self.query(sql, &[qualify(view).into()])
    }

    fn shared_drops(&mut self, statements: &[Statement]) -> Result<Vec<String>> {
        super::tenants::shared_drops(self, statements)
    }

    fn shared_columns(&mut self) -> Result<BTreeMap<i64, String>> {
        let sql = format!(
            "SELECT c.oid::bigint << 16 | attnum, nspname || '.' || relname || '.' || attname
             FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
                 JOIN pg_catalog.pg_attribute ON attrelid = c.oid AND attnum > 0 AND NOT attisdropped
             WHERE c.oid >= 16384 AND relkind = 'r' AND relpersistence <> 't' AND attgenerated = ''
                 AND CASE WHEN nspname <> ALL ({}) AND nspname NOT IN ({TENANTS}) THEN pg_relation_size(c.oid) > 0 END",
            own_schemas(&self.history)
        );
        Ok(self.query(&sql, &[])?.iter().filter_map(|row| Some((row[0].as_int()?, row[1].text()))).collect())
    }

    fn dropped_columns(&mut self, columns: &BTreeMap<i64, String>) -> Result<Vec<String>> {
        let ids: Vec<String> = columns.keys().map(i64::to_string).collect();
        let sql = "SELECT id FROM unnest(?::bigint[]) id WHERE NOT EXISTS (SELECT FROM pg_catalog.pg_attribute
            WHERE attrelid = (id >> 16)::oid AND attnum = id & 65535 AND NOT attisdropped)";
        let gone = self.query(sql, &[format!("{{{}}}", ids.join(",")).into()])?.concat();
        Ok(gone.iter().filter_map(|id| columns.get(&id.as_int()?).cloned()).collect())
    }
}
