//! SQL for migration files.

use super::Postgres;
use super::ddl::column;
use super::fact::{self, Facts};
use super::quote::{literal, qualify, text_of};
use crate::Result;
use crate::engine::export::terminated;
use crate::engine::typed::SqlWriter as _;
use crate::engine::{Counters, Export, Value};
use crate::schema::Object;
use crate::sql::{Dialect, tokens};

/// The comment and the privileges of the schema `public`, where they are not those of a new database.
const PUBLIC_SCHEMA: &str = "
    WITH public AS (
        SELECT n.nspowner, n.nspacl, obj_description(n.oid, 'pg_namespace') AS comment,
            n.nspacl IS DISTINCT FROM (
                SELECT initprivs FROM pg_catalog.pg_init_privs WHERE objoid = n.oid AND classoid = n.tableoid
            ) AS is_changed
        FROM pg_catalog.pg_namespace n WHERE n.nspname = 'public')
    SELECT -1 AS turn, format('COMMENT ON SCHEMA public IS %L', comment) AS sql
    FROM public WHERE comment <> 'standard public schema'
    UNION ALL SELECT 0, 'REVOKE ALL ON SCHEMA public FROM PUBLIC' FROM public WHERE is_changed
    UNION ALL SELECT min(a.turn), format('GRANT %s ON SCHEMA public TO %s%s',
        string_agg(a.privilege, ', ' ORDER BY a.privilege),
        CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END,
        CASE WHEN a.passes_on THEN ' WITH GRANT OPTION' END)
    FROM public, aclexplode(nullif(nspacl, '{}')) WITH ORDINALITY a (grantor, grantee, privilege, passes_on, turn)
    WHERE is_changed AND a.grantee <> nspowner GROUP BY a.grantee, a.passes_on
    ORDER BY turn";

impl Export for Postgres {
    fn surroundings(&mut self) -> Result<Vec<String>> {
        Ok(self.conn.rows(PUBLIC_SCHEMA)?.iter().map(|row| row.text("sql").to_owned()).collect())
    }

    fn constant(&self, table: &Object, name: &str, value: &Value) -> String {
        match text_of(value) {
            None => "NULL".to_owned(),
            Some(text) if table.column(name).is_some_and(column::is_integer) => text.into_owned(),
            Some(text) => on_one_line(&text),
        }
    }

    fn overriding(&self, table: &Object) -> &'static str {
        super::typed::Writer.overriding(table)
    }

    /// Dates come in ISO form with their zones, and foreign keys are added after the rows.
    fn writing_rows(&self, writes: Vec<String>) -> Vec<String> {
        writes
    }

    fn setting_counters(&self, object: &Object, counters: &Counters, _highest: Option<i64>) -> Vec<String> {
        let statements = counters.iter().map(|(name, next)| {
            let sequence =
                object.column(name).map_or_else(|| qualify(&object.key), |it| it.fact(fact::SEQUENCE).into());
            format!("SELECT pg_catalog.setval({}, {next}, false)", literal(&sequence))
        });
        statements.collect()
    }

    fn script(&self, statements: &[String]) -> String {
        let statements = statements.iter().map(|sql| terminated(&keeping_returns(sql), ";", Dialect::Postgres));
        statements.collect::<Vec<_>>().join("\n")
    }
}

fn on_one_line(text: &str) -> String {
    if !text.contains(['\n', '\r']) {
        return literal(text);
    }
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''").replace('\n', "\\n").replace('\r', "\\r"))
}

/// Escapes the carriage returns in strings and bodies, since a file's line ends may be converted.
fn keeping_returns(sql: &str) -> String {
    let pieces = tokens(sql, Dialect::Postgres).map(|token| match token.string_value() {
        Some(text) if text.contains('\r') => {
            format!(" E'{}'", text.replace('\\', "\\\\").replace('\'', "''").replace('\r', "\\r"))
        }
        _ => token.text.to_owned(),
    });
    pieces.collect()
}
