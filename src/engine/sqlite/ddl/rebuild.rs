//! Rebuilding a table: its rows go out to a holding table, and come back into the new definition.
//!
//! Nothing is renamed. A rename would put quotes in the stored text, rewrite or trip over whatever
//! refers to the table, and parse the whole schema.

use crate::engine::sqlite::inspect::fact;
use crate::engine::sqlite::syntax::{literal, quote};
use crate::schema::Object;

/// Its columns have no type, so every value keeps its storage class.
const HOLDING: &str = "_instep_rebuild";

/// The statements that replace a table and keep its rows, row ids and counter. Its parts are lost.
pub fn statements(from: &Object, to: &Object) -> Vec<String> {
    let table = quote(&to.key.name);
    let replace = [format!("DROP TABLE {table}"), to.sql.clone()];
    let carried = carried(from, to);
    if carried.is_empty() {
        return replace.into();
    }
    let list = |names: &mut dyn Iterator<Item = String>| names.collect::<Vec<_>>().join(", ");
    let slots = list(&mut (1..=carried.len()).map(|n| format!("c{n}")));
    let sources = list(&mut carried.iter().map(|(source, _)| format!("{table}.{}", quote(source))));
    let targets = list(&mut carried.iter().map(|(_, target)| quote(target)));
    let auto_increment = [from, to].iter().all(|table| table.facts.contains_key(fact::AUTOINCREMENT));
    let move_counter = |from: &str, to: &str| {
        auto_increment
            .then(|| format!("UPDATE sqlite_sequence SET name = {} WHERE name = {}", literal(to), literal(from)))
    };

    let mut statements = vec![
        format!("CREATE TABLE {HOLDING} ({slots})"),
        format!("INSERT INTO {HOLDING} SELECT {sources} FROM {table}"),
    ];
    statements.extend(move_counter(&from.key.name, HOLDING));
    statements.extend(replace);
    statements.extend(move_counter(HOLDING, &to.key.name));
    statements.push(format!("INSERT OR ABORT INTO {table} ({targets}) SELECT {slots} FROM {HOLDING}"));
    statements.push(format!("DROP TABLE {HOLDING}"));
    statements
}

/// Each column of the old table that has a place in the new one, with that place.
fn carried<'a>(from: &'a Object, to: &'a Object) -> Vec<(&'a str, &'a str)> {
    if !from.holds_rows() || !to.holds_rows() {
        return Vec::new();
    }
    let kept = to.columns().iter().filter(|column| !column.generated).filter_map(|new| {
        let old = from.columns().iter().find(|old| old.name.eq_ignore_ascii_case(&new.name))?;
        Some((old.name.as_str(), new.name.as_str()))
    });
    let mut carried: Vec<_> = kept.collect();
    if let Some((old, new)) = row_id(from).zip(row_id(to))
        && !carried.iter().any(|(_, target)| *target == new)
    {
        carried.push((old, new));
    }
    carried
}

/// The name of a table's row id, hidden or not.
fn row_id(table: &Object) -> Option<&str> {
    let auto_increment = table.columns().iter().find(|column| column.auto_increment);
    auto_increment.map(|column| column.name.as_str()).or(table.table.as_ref()?.row_id.as_deref())
}
