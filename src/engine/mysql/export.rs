//! SQL for migration files.

use super::copy::form::Field;
use super::row::cell;
use super::text::{literal, quote};
use super::{Mysql, fact};
use crate::Result;
use crate::engine::export::terminated;
use crate::engine::{Counters, Export, Value};
use crate::schema::{Catalog, Key, Kind, Object};
use crate::sql::{Dialect, KEEP_COMMENTS, TokenKind, tokens};

impl Export for Mysql {
    fn portable(&self, object: &Object) -> Object {
        let mut object = object.clone();
        for facts in object.parts.iter_mut().map(|part| &mut part.facts).chain([&mut object.facts]) {
            facts.retain(|name, _| ![fact::DEFINER, fact::WRITTEN, fact::DATABASE].contains(&name.as_str()));
        }
        object
    }

    fn defined_by_others(&mut self, schema: &Catalog) -> Result<Vec<Key>> {
        let own = format!("DEFINER={}", cell(&self.conn.row("SELECT CURRENT_USER()")?, 0));
        let has_other = |object: &&Object| {
            let facts = object.parts.iter().map(|part| &part.facts).chain([&object.facts]);
            facts.filter_map(|facts| facts.get(fact::DEFINER)).any(|definer| definer.trim().replace('`', "") != own)
        };
        Ok(schema.iter().filter(has_other).map(|object| object.key.clone()).collect())
    }

    fn constant(&self, table: &Object, column: &str, value: &Value) -> String {
        let fields = Field::all(table, &[column.to_owned()]).unwrap_or_default();
        match (value, fields.first()) {
            (Value::Text(text), _) if text.is_empty() || text.contains(['\n', '\r', '\\', '\0']) => escaped(text),
            (_, Some(field)) => field.literal(value),
            (_, None) => literal(value),
        }
    }

    fn writing_rows(&self, writes: Vec<String>) -> Vec<String> {
        // Not strict: what a table holds has to go back in, be it a zero date or an empty enum.
        let before = "SET @instep_sql_mode = @@sql_mode, sql_mode = 'NO_AUTO_VALUE_ON_ZERO', \
                      @instep_time_zone = @@time_zone, time_zone = '+00:00'";
        let after = "SET sql_mode = @instep_sql_mode, time_zone = @instep_time_zone";
        [vec![before.to_owned()], writes, vec![after.to_owned()]].concat()
    }

    fn setting_counters(&self, object: &Object, counters: &Counters, highest: Option<i64>) -> Vec<String> {
        let name = quote(&object.key.name);
        let ahead = counters.values().filter(|&&next| next - 1 != highest.unwrap_or(0));
        match object.key.kind {
            Kind::Sequence => counters.values().map(|next| format!("DO SETVAL({name}, {next}, 0)")).collect(),
            _ => ahead.map(|next| format!("ALTER TABLE {name} AUTO_INCREMENT = {next}")).collect(),
        }
    }

    fn script(&self, statements: &[String]) -> String {
        let mut statements = statements.to_vec();
        // Tables and rows come in no order that foreign keys would accept.
        let needs_slack = |sql: &String| sql.contains("FOREIGN KEY") || sql.starts_with("DROP TABLE");
        if statements.iter().any(needs_slack) {
            statements.insert(0, "SET @instep_keys = @@foreign_key_checks, foreign_key_checks = 0".to_owned());
            statements.push("SET foreign_key_checks = @instep_keys".to_owned());
        }
        if !statements.iter().all(|sql| sql.is_ascii()) {
            statements.insert(0, "SET NAMES utf8mb4".to_owned());
        }
        let has_comment = |sql: &String| tokens(sql, Dialect::Mysql).any(|token| token.kind == TokenKind::Comment);
        let marker = statements.iter().any(has_comment).then(|| format!("{KEEP_COMMENTS}\n"));
        marker.into_iter().chain(statements.iter().map(|sql| delimited(sql))).collect::<Vec<_>>().join("\n")
    }
}

/// Backslash escapes are on under [`Export::writing_rows`].
fn escaped(text: &str) -> String {
    super::text::escaped(text).replace('\n', "\\n").replace('\r', "\\r").replace('\0', "\\0")
}

/// The client ends a statement at any semicolon, so a body gets a delimiter that it does not hold.
fn delimited(sql: &str) -> String {
    if !tokens(sql, Dialect::Mysql).any(|token| token.is_symbol(";")) {
        return terminated(sql, ";", Dialect::Mysql);
    }
    let delimiter = (2..).map(|length| "/".repeat(length)).find(|it| !sql.contains(it)).unwrap_or_default();
    format!("DELIMITER {delimiter}\n{}DELIMITER ;\n", terminated(sql, &format!(" {delimiter}"), Dialect::Mysql))
}
