//! Rewrites MySQL's `SHOW CREATE TABLE` where it is not what would create the table again.
//!
//! MySQL notes whether a column's collation was typed, and prints `CHARACTER SET` if so. It prints a
//! bare `COLLATE` for an inherited one, which counts as typed when it is sent back, as by `mysqldump`.

use std::collections::BTreeMap;

use crate::Result;
use crate::engine::mysql::connection::Connection;
use crate::engine::mysql::definition::{Definition, Item};
use crate::engine::mysql::row::cell;
use crate::engine::mysql::text::lex;
use crate::sql::{Dialect, TokenKind, TokenSlice, splice, tokens};

/// For each character set, the collation that a table's options leave unsaid.
pub struct DefaultCollations(BTreeMap<String, String>);

impl DefaultCollations {
    pub fn read(conn: &mut Connection) -> Result<Self> {
        let sets = conn.rows("SHOW CHARACTER SET")?;
        Ok(Self(sets.iter().map(|row| (cell(row, 0), cell(row, 2))).filter(|(name, _)| name != "utf8mb4").collect()))
    }
}

/// The statement that creates the table exactly, and the one that is the same however its collations were typed.
pub fn respelled(shown: &str, default_collations: &DefaultCollations) -> Result<(String, String)> {
    let sql = with_tablespace_last(without_version_marks(shown));
    let table = Definition::parse(&sql)?;
    let (mut exact, mut plain) = (Vec::new(), Vec::new());
    for column in &table.columns {
        let (charset, collation) = (column.tokens.find_outer("CHARACTER SET"), column.tokens.find_outer("COLLATE"));
        let span = |at: usize, length: usize| column.tokens[at - 1].end()..column.tokens[at + length - 1].end();
        let name = word_after(column, charset.map(|at| at + 1));
        let said = word_after(column, collation)
            .filter(|said| name.and_then(|it| default_collations.0.get(it)).is_none_or(|it| it != said));
        let is_inherited = charset.is_none() || (name, said) == (table.option("CHARSET"), table.option("COLLATE"));
        exact.extend(collation.filter(|_| charset.is_none()).map(|at| (span(at, 2), String::new())));
        plain.extend(collation.filter(|_| is_inherited || said.is_none()).map(|at| (span(at, 2), String::new())));
        plain.extend(charset.filter(|_| is_inherited).map(|at| (span(at, 3), String::new())));
    }
    Ok((splice(&sql, exact), splice(&sql, plain)))
}

fn word_after<'a>(column: &Item<'a>, at: Option<usize>) -> Option<&'a str> {
    Some(column.tokens.get(at? + 1)?.text)
}

/// Makes `/*!80023 INVISIBLE */` plain words.
fn without_version_marks(sql: &str) -> String {
    let marks = tokens(sql, Dialect::Mysql).filter(|token| token.kind == TokenKind::VersionMark);
    let edits = marks.map(|mark| match mark.text {
        "*/" => sql[..mark.offset].trim_end_matches(' ').len()..mark.end(),
        _ => mark.offset..mark.end() + usize::from(sql[mark.end()..].starts_with(' ')),
    });
    splice(sql, edits.map(|range| (range, String::new())).collect())
}

/// Makes `TABLESPACE` an option like any other, and leaves out the one that goes without saying.
fn with_tablespace_last(sql: String) -> String {
    let tokens = lex(&sql);
    let Some([close, _, name, _, _, engine, ..]) = tokens.find(") TABLESPACE").map(|at| &tokens[at..]) else {
        return sql;
    };
    let option =
        if name.text == "`innodb_file_per_table`" { String::new() } else { format!(" TABLESPACE={}", name.text) };
    splice(&sql, vec![(close.end()..name.end(), String::new()), (engine.end()..engine.end(), option)])
}
