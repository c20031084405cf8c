//! instep's own `NAME.json`: a list of operations.

use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Map, Value, json};

use super::{Content, Convention, Draft, Found, Layout, Scheme, Script, SourceFile, Version};
use crate::migration::file::{extension, stem};
use crate::migration::locate::Lines;
use crate::migration::markers::wants_transaction;
use crate::migration::{Backfill, Operation, Typed, at_line};
use crate::schema::Edit;
use crate::sql::pasted_hint;
use crate::words::nearest;
use crate::{Error, Result};

pub struct Json;

impl Convention for Json {
    fn claim(&self, files: &mut Vec<SourceFile>, found: &mut Found) {
        let is_ours =
            |path: &str| !path.contains('/') && extension(path) == "json" && Version::of(stem(path)).is_some();
        files.extract_if(.., |file| is_ours(&file.path)).for_each(|file| found.add_file(Layout::Json, file));
    }

    fn read(&self, up: &SourceFile, _: Option<&SourceFile>) -> Result<Content> {
        read(&up.path, &up.text()?)
    }

    fn scheme(&self) -> Option<Scheme> {
        None
    }

    fn exclusive_version(&self, _: &str) -> Option<String> {
        None
    }

    /// A new migration of plain SQL is never JSON. [`Document`](crate::migration::Document) writes those.
    fn draft(&self, draft: &Draft<'_>) -> Vec<(String, String)> {
        Layout::Sql.draft(draft)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `operations`")]
struct Root {
    #[serde(rename = "$schema")]
    _schema: Option<String>,
    #[serde(rename = "comments")]
    _comments: Option<IgnoredAny>,
    #[serde(default)]
    after: Vec<String>,
    #[serde(default)]
    replaces: Vec<String>,
    #[serde(default)]
    genesis: bool,
    operations: Vec<Map<String, Value>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Sql {
    up: String,
    down: Option<String>,
    transaction: Option<bool>,
}

fn read(path: &str, text: &str) -> Result<Content> {
    let mut reader = serde_json::Deserializer::from_str(text);
    let root: Root = serde_path_to_error::deserialize(&mut reader)
        .map_err(|error| malformed(path, text, &error.path().to_string(), error.inner()))?;
    reader.end().map_err(|error| malformed(path, text, "", &error))?;
    let file = File { path, lines: Lines::of(text) };
    if let Some(field) = &file.lines.repeated {
        return Err(file.error(field, "duplicate field"));
    }

    let Root { after, replaces, genesis, operations, .. } = root;
    let mut content = Content { after, replaces, genesis, ..Content::default() };
    let mut downs = Vec::new();
    for (number, fields) in operations.into_iter().enumerate() {
        let (up, down) = file.operation(&format!("operations[{number}]"), fields)?;
        content.up.push(up);
        downs.push(down);
    }
    // It has a written down only if every operation has one.
    content.down = downs.into_iter().rev().collect::<Option<Vec<_>>>().unwrap_or_default().concat();
    Ok(content)
}

struct File<'a> {
    path: &'a str,
    lines: Lines,
}

impl File<'_> {
    /// An operation, and its reverse if it has one.
    fn operation(&self, at: &str, mut fields: Map<String, Value>) -> Result<(Operation, Option<Vec<Operation>>)> {
        let op = fields.shift_remove("op").ok_or_else(|| self.error(at, "missing field `op`"))?;
        if let Some((field, _)) = fields.iter().find(|(_, value)| holds_nul(value)) {
            return Err(self.error(&format!("{at}.{field}"), "it holds a NUL character"));
        }
        match op.as_str().unwrap_or_default() {
            "sql" => self.sql(at, self.parse(at, "", fields.into())?),
            "backfill" => self.backfill(at, self.parse(at, "", fields.into())?),
            name if Edit::NAMES.contains(&name) => self.typed(at, self.parse(at, name, json!({ name: fields }))?),
            name => {
                let known = || ["sql", "backfill"].into_iter().chain(Edit::NAMES);
                let advice = match nearest(name, known()) {
                    Some(near) => format!("did you mean `{near}`?"),
                    None => format!("the operations are {}", known().collect::<Vec<_>>().join(", ")),
                };
                Err(self.error(&format!("{at}.op"), &format!("unknown operation {op}")).hint(advice))
            }
        }
    }

    fn sql(&self, at: &str, Sql { up, down, transaction }: Sql) -> Result<(Operation, Option<Vec<Operation>>)> {
        let script = |sql: String, field: &str| Script {
            transaction: transaction.unwrap_or_else(|| wants_transaction(&sql)),
            sql: sql.replace("\r\n", "\n"),
            file: self.path.to_owned(),
            first_line: self.lines.line(&format!("{at}.{field}")),
        };
        let down = down.map(|sql| script(sql, "down")).filter(|script| !script.is_blank());
        let up = script(up, "up");
        // What does nothing needs no down, and must not cost the other operations theirs.
        let down = down.map(|script| vec![Operation::Sql(script)]).or_else(|| up.is_blank().then(Vec::new));
        Ok((Operation::Sql(up), down))
    }

    /// A backfill has an empty down, since the shelf restores the old values. With `mark` it has none, so that
    /// a derived undo drops the added column.
    fn backfill(&self, at: &str, backfill: Backfill) -> Result<(Operation, Option<Vec<Operation>>)> {
        if let Some((field, fault)) = backfill.fault() {
            return Err(self.error(&format!("{at}.{field}"), fault));
        }
        let down = (!backfill.mark).then(Vec::new);
        Ok((Operation::Backfill(Backfill { file: self.path.to_owned(), line: self.lines.line(at), ..backfill }), down))
    }

    fn typed(&self, at: &str, edit: Edit) -> Result<(Operation, Option<Vec<Operation>>)> {
        if let Some((field, fault)) = edit.fault() {
            return Err(self.error(&format!("{at}.{field}"), &fault));
        }
        let place = |edit, is_reverse| {
            Operation::Typed(Box::new(Typed {
                edit,
                is_reverse,
                file: self.path.to_owned(),
                line: self.lines.line(at),
            }))
        };
        let down = edit.reversed().into_iter().map(|edit| place(edit, true)).collect();
        Ok((place(edit, false), Some(down)))
    }

    /// `tag` is the key that `json` was wrapped in, which the file does not have.
    fn parse<T: DeserializeOwned>(&self, at: &str, tag: &str, json: Value) -> Result<T> {
        serde_path_to_error::deserialize(json).map_err(|error| {
            let path = error.path().to_string();
            let field = format!("{at}.{}", path.strip_prefix(tag).unwrap_or(&path).trim_start_matches('.'));
            self.error(field.trim_end_matches(['.', '?']), &error.inner().to_string())
        })
    }

    fn error(&self, field: &str, cause: &str) -> Error {
        at_line(self.path, self.lines.line(field), format!("{field}: {cause}"))
    }
}

fn holds_nul(json: &Value) -> bool {
    match json {
        Value::String(text) => text.contains('\0'),
        Value::Array(items) => items.iter().any(holds_nul),
        Value::Object(fields) => fields.values().any(holds_nul),
        _ => false,
    }
}

fn malformed(path: &str, text: &str, field: &str, error: &serde_json::Error) -> Error {
    let message = error.to_string();
    let cause = message.rsplit_once(" at line ").map_or(message.as_str(), |(cause, _)| cause);
    let refusal = match field.trim_end_matches(['.', '?']) {
        _ if cause.starts_with("recursion limit") => {
            at_line(path, error.line(), "lists and objects are nested deeper than the limit of 127")
        }
        "" => at_line(path, error.line(), cause),
        field => at_line(path, error.line(), format!("{field}: {cause}")),
    };
    let line = text.lines().nth(error.line().saturating_sub(1)).filter(|_| error.is_syntax()).unwrap_or_default();
    let at = line.floor_char_boundary(error.column().saturating_sub(1));
    if ["//", "/*", "#"].iter().any(|start| line[at..].starts_with(start)) {
        return refusal.hint("JSON has no comments: put the text in the field `comments`");
    }
    pasted_hint(&line[at..line.ceil_char_boundary(at + 1)]).into_iter().fold(refusal, Error::hint)
}
