//! Reads a JSON migration.

use serde::Deserialize;

use super::model::Content;
use super::{Script, at_line, line_after};
use crate::{Error, Result};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `operations`")]
struct Document {
    #[serde(rename = "$schema")]
    _schema: Option<String>,
    #[serde(rename = "comments")]
    _comments: Option<serde::de::IgnoredAny>,
    #[serde(default)]
    after: Vec<String>,
    operations: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `op`")]
struct Entry {
    op: Op,
    up: String,
    down: Option<String>,
    transaction: Option<bool>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Op {
    Sql,
}

pub(super) fn read(path: &str, text: &str) -> Result<Content> {
    let mut reader = serde_json::Deserializer::from_str(text);
    let document: Document = serde_path_to_error::deserialize(&mut reader)
        .map_err(|error| malformed(path, &error.path().to_string(), error.inner()))?;
    reader.end().map_err(|error| malformed(path, "", &error))?;

    let mut content = Content { after: document.after, ..Content::default() };
    let (mut up_lines, mut down_lines) = (string_lines(text, "\"up\""), string_lines(text, "\"down\""));
    for Entry { op: Op::Sql, up, down, transaction } in document.operations {
        let script = |sql: String, line: Option<usize>| Script {
            transaction: transaction.unwrap_or_else(|| super::markers::wants_transaction(&sql)),
            sql: sql.replace("\r\n", "\n"),
            file: path.to_owned(),
            first_line: line.unwrap_or(1),
        };
        content.up.push(script(up, up_lines.next()));
        content.down.extend(down.map(|sql| script(sql, down_lines.next())));
    }
    if content.up.iter().chain(&content.down).any(|script| script.sql.contains('\0')) {
        let before = text.split("\\u0000").next().unwrap_or_default();
        return Err(at_line(path, line_after(before.as_bytes()), "the SQL holds a NUL character"));
    }
    // Half a down is no down.
    if content.down.len() < content.up.len() || content.down.iter().any(Script::is_blank) {
        content.down.clear();
    }
    content.down.reverse();
    Ok(content)
}

/// The lines on which `key` is given a string. Quotes inside strings are escaped, so those never match.
fn string_lines(text: &str, key: &str) -> impl Iterator<Item = usize> {
    let (mut counted, mut line) = (0, 1);
    text.match_indices(key).filter_map(move |(at, key)| {
        line += line_after(&text.as_bytes()[counted..at]) - 1;
        counted = at;
        text[at + key.len()..].trim_start().strip_prefix(':')?.trim_start().starts_with('"').then_some(line)
    })
}

fn malformed(path: &str, field: &str, error: &serde_json::Error) -> Error {
    let message = error.to_string();
    let cause = message.rsplit_once(" at line ").map_or(message.as_str(), |(cause, _)| cause);
    match field.trim_end_matches(['.', '?']) {
        "" => at_line(path, error.line(), cause),
        field => at_line(path, error.line(), format!("{field}: {cause}")),
    }
}
