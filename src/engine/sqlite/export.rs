//! SQL for migration files.

use super::Sqlite;
use super::inspect::fact;
use super::syntax::{literal, quote};
use crate::Result;
use crate::engine::export::terminated;
use crate::engine::{Counters, Export, Value};
use crate::schema::Object;
use crate::sql::Dialect;

/// How `ddl` respells stored text. That changes no meaning, and the `sqlite3` client refuses it.
const RESPELLING: [&str; 4] =
    ["PRAGMA writable_schema", "UPDATE sqlite_master ", "CREATE VIEW _instep_nudge ", "DROP VIEW _instep_nudge"];

impl Export for Sqlite {
    fn surroundings(&mut self) -> Result<Vec<String>> {
        let mut statements = Vec::new();
        for pragma in ["application_id", "user_version"] {
            let value: i64 = self.db.query_row(&format!("PRAGMA {pragma}"), [], |row| row.get(0))?;
            statements.extend((value != 0).then(|| format!("PRAGMA {pragma} = {value}")));
        }
        Ok(statements)
    }

    /// A contentless full-text table keeps only its index. Some cannot even be scanned.
    fn has_unreadable_rows(&mut self, table: &Object) -> bool {
        let is_full_text = table.facts.get(fact::MODULE).is_some_and(|it| ["fts4", "fts5"].contains(&it.as_str()));
        let any = format!("SELECT EXISTS (SELECT rowid FROM {})", quote(&table.key.name));
        is_full_text
            && !table.holds_rows()
            && !table.facts.contains_key(fact::CONTENT)
            && self.db.query_row(&any, [], |row| row.get(0)).unwrap_or(true)
    }

    fn constant(&self, _table: &Object, _column: &str, value: &Value) -> String {
        match value {
            Value::Null => "NULL".to_owned(),
            Value::Int(number) => number.to_string(),
            Value::Real(number) => format!("{number:?}").replace("inf", "9e999"),
            Value::Text(text) => text_constant(text),
            Value::Blob(bytes) => format!("X'{}'", hex::encode(bytes)),
            Value::RawText(bytes) => format!("CAST(X'{}' AS TEXT)", hex::encode(bytes)),
        }
    }

    fn writing_rows(&self, writes: Vec<String>) -> Vec<String> {
        std::iter::once("PRAGMA defer_foreign_keys = ON".to_owned()).chain(writes).collect()
    }

    fn setting_counters(&self, object: &Object, counters: &Counters, highest: Option<i64>) -> Vec<String> {
        let last = counters.values().next().map(|next| next - 1);
        let Some(last) = last.filter(|&last| Some(last) != highest) else { return Vec::new() };
        let name = literal(&object.key.name);
        vec![
            format!("DELETE FROM sqlite_sequence WHERE name = {name}"),
            format!("INSERT INTO sqlite_sequence (name, seq) VALUES ({name}, {last})"),
        ]
    }

    fn script(&self, statements: &[String]) -> String {
        let rebuilds = statements.iter().any(|sql| sql.starts_with("CREATE TABLE _instep_rebuild "));
        // With foreign keys on, dropping the old table would empty its children.
        let head = rebuilds.then_some("PRAGMA foreign_keys = OFF");
        let kept = statements.iter().map(String::as_str).filter(|sql| !RESPELLING.iter().any(|it| sql.starts_with(it)));
        head.into_iter().chain(kept).map(|sql| terminated(sql, ";", Dialect::Sqlite)).collect::<Vec<_>>().join("\n")
    }
}

/// SQLite has no escapes, and a file's line ends may be converted.
fn text_constant(text: &str) -> String {
    let mut constant = literal(text);
    if text.contains('\0') {
        return format!("CAST(X'{}' AS TEXT)", hex::encode(text));
    }
    for (end, letter) in [('\n', 'n'), ('\r', 'r')].into_iter().filter(|(end, _)| text.contains(*end)) {
        let marks = std::iter::once(format!("\\{letter}")).chain((1..).map(|n| format!("\\{n}{letter}")));
        let mark = marks.into_iter().find(|mark| !constant.contains(mark)).unwrap_or_default();
        constant = format!("replace({}, '{mark}', char({}))", constant.replace(end, &mark), u32::from(end));
    }
    constant
}
