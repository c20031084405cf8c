//! SQL for migration files.

use super::Postgres;
use super::ddl::column;
use super::fact::{self, Facts};
use super::quote::{literal, qualify, text_of};
use crate::engine::export::terminated;
use crate::engine::{Counters, Export, Value};
use crate::schema::Object;
use crate::sql::{Dialect, tokens};

impl Export for Postgres {
    fn portable(&self, object: &Object) -> Object {
        let mut object = object.clone();
        object.facts.remove(fact::OWNER);
        object
    }

    fn constant(&self, table: &Object, name: &str, value: &Value) -> String {
        match text_of(value) {
            None => "NULL".to_owned(),
            Some(text) if table.column(name).is_some_and(column::is_integer) => text.into_owned(),
            Some(text) => on_one_line(&text),
        }
    }

    fn overriding(&self, table: &Object) -> &'static str {
        let is_always = table.columns().iter().any(|column| column.fact(fact::IDENTITY) == "ALWAYS");
        if is_always { " OVERRIDING SYSTEM VALUE" } else { "" }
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
