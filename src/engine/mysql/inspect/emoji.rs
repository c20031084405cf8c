//! Finds the characters that `SHOW CREATE TABLE` prints as `?`: those of four bytes, in defaults and labels.

use crate::Result;
use crate::engine::mysql::connection::Connection;
use crate::engine::mysql::definition::{Definition, Item};
use crate::engine::mysql::row::cell;
use crate::engine::mysql::text::{escaped, quote};
use crate::schema::Object;
use crate::sql::{Token, TokenKind, TokenSlice, splice};

/// Puts them back into the table's statement. Its dump keeps the `?`, as a reader cannot ask for more.
pub fn recover(conn: &mut Connection, table: &mut Object) -> Result<()> {
    if table.table.is_none() || !table.sql.contains('?') {
        return Ok(());
    }
    let mut edits = Vec::new();
    for column in &Definition::parse(&table.sql)?.columns {
        let doubts = doubts(column);
        let name = quote(&column.name);
        let copy =
            format!("CREATE TEMPORARY TABLE _instep_probe SELECT {name} FROM {} LIMIT 0", quote(&table.key.name));
        if doubts.is_empty() || conn.execute(&copy).is_err() {
            continue;
        }
        for (token, value) in doubts {
            let stored = conn.row(&format!(
                "DELETE FROM _instep_probe; INSERT INTO _instep_probe ({name}) VALUES ({value}); \
                 SELECT CONVERT({name} USING utf8mb4) FROM _instep_probe"
            ));
            let text = stored.map(|row| cell(&row, 0)).ok().filter(|text| text.chars().any(|c| c.len_utf8() == 4));
            edits.extend(text.map(|text| (token.span(), escaped(&text))));
        }
        conn.execute("DROP TEMPORARY TABLE _instep_probe")?;
    }
    if !edits.is_empty() {
        table.canonical.get_or_insert_with(|| table.sql.clone());
        table.sql = splice(&table.sql, edits);
    }
    Ok(())
}

/// The column's strings that hold a `?`, each with the value that stores it.
fn doubts<'a>(column: &'a Item) -> Vec<(&'a Token<'a>, String)> {
    let is_string = |token: &&Token| token.kind == TokenKind::String;
    let labels = column.group(0).iter().filter(is_string).zip(0..);
    let mut strings: Vec<_> = match column.tokens.get(1).map(|token| token.text) {
        Some("enum") => labels.map(|(token, at)| (token, (at + 1).to_string())).collect(),
        Some("set") => labels.map(|(token, at)| (token, (1_u64 << at).to_string())).collect(),
        _ => Vec::new(),
    };
    let default = column.tokens.find_outer("DEFAULT").and_then(|at| column.tokens.get(at + 1)).filter(is_string);
    strings.extend(default.map(|token| (token, "DEFAULT".to_owned())));
    strings.retain(|(token, _)| token.text.contains('?'));
    strings
}
