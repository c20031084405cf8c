//! Writes a JSON migration.

use serde_json::{Map, Value as Json, json};

use super::{Layout, Migration, Placeholders, SourceFile};
use crate::Result;
use crate::schema::Edit;

/// How wide a list or object may be and stay on one line.
const WIDTH: usize = 120;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Document {
    /// Free text for its readers.
    pub comments: String,
    /// The migrations that it must follow.
    pub after: Vec<String>,
    /// The migrations that it stands in for.
    pub replaces: Vec<String>,
    /// It records a database that was there before any migration.
    pub genesis: bool,
    pub operations: Vec<Entry>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(clippy::large_enum_variant, reason = "a migration has few, and boxes would get in the way of patterns")]
pub enum Entry {
    Sql { up: String, down: Option<String> },
    Edit(Edit),
}

impl Entry {
    fn json(&self) -> Json {
        match self {
            Self::Sql { up, down: None } => json!({ "op": "sql", "up": up }),
            Self::Sql { up, down: Some(down) } => json!({ "op": "sql", "up": up, "down": down }),
            Self::Edit(edit) => edit.json(),
        }
    }
}

impl Document {
    pub fn text(&self) -> String {
        let optional = [
            ("comments", !self.comments.is_empty(), json!(self.comments)),
            ("genesis", self.genesis, json!(true)),
            ("replaces", !self.replaces.is_empty(), json!(self.replaces)),
            ("after", !self.after.is_empty(), json!(self.after)),
        ];
        let given = optional.into_iter().filter(|(_, is_given, _)| *is_given);
        let mut root: Map<String, Json> = given.map(|(key, _, value)| (key.to_owned(), value)).collect();
        root.insert("operations".to_owned(), self.operations.iter().map(Entry::json).collect());
        lay_out(&root.into(), 0, 0) + "\n"
    }

    /// The migration `name` with this as its one file, `name.json`. Nothing is written.
    pub fn migration(&self, name: &str) -> Result<Migration> {
        let file = SourceFile { path: format!("{}.json", super::split_name(name).1), bytes: self.text().into_bytes() };
        Migration::from_files(name, Layout::Json, vec![file], &Placeholders::new())
    }
}

/// Prints JSON with a list or object on one line where it fits, so that a column or a row is a line in a diff.
/// `lead` is the width of the key before it.
fn lay_out(json: &Json, depth: usize, lead: usize) -> String {
    let (members, [open, close]): (Vec<(String, &Json)>, _) = match json {
        Json::Array(items) => (items.iter().map(|item| (String::new(), item)).collect(), ["[", "]"]),
        Json::Object(fields) => {
            (fields.iter().map(|(key, it)| (format!("{}: ", json!(key)), it)).collect(), ["{", "}"])
        }
        scalar => return scalar.to_string(),
    };
    let members: Vec<String> =
        members.into_iter().map(|(key, value)| format!("{key}{}", lay_out(value, depth + 1, key.len()))).collect();
    let line = format!("{open}{}{close}", members.join(", "));
    if members.is_empty() || depth > 1 && !line.contains('\n') && 2 * depth + lead + line.len() < WIDTH {
        return line;
    }
    let indent = "  ".repeat(depth);
    format!("{open}\n{indent}  {}\n{indent}{close}", members.join(&format!(",\n{indent}  ")))
}
