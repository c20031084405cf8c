//! A schema for other programs: as JSON for ORMs, and as a Mermaid diagram.

use serde_json::{Value, json};

use super::{Catalog, Column, Key, Naming, Object, PartKind, Relationship, Translator};

/// A relationship, a foreign key, or one with the other.
struct Edge<'a> {
    child: &'a Object,
    columns: Vec<String>,
    parent: Key,
    parent_columns: Vec<String>,
    relationship: Option<&'a Relationship>,
    foreign_key: Option<&'a str>,
}

/// The tables of a schema and what connects them.
pub struct Outline<'a> {
    catalog: &'a Catalog,
    edges: Vec<Edge<'a>>,
}

impl<'a> Outline<'a> {
    /// Reads the relationships and foreign keys.
    pub fn of(catalog: &'a Catalog, naming: &Naming) -> Self {
        let mut edges: Vec<Edge> = Vec::new();
        for child in catalog.tables() {
            let first = edges.len();
            edges.extend(child.metadata.relationships().map(|(column, to)| Edge {
                child,
                columns: vec![column.to_owned()],
                parent: naming.key(&to.table),
                parent_columns: vec![to.column.clone()],
                relationship: Some(to),
                foreign_key: None,
            }));
            for (part, to) in child.parts.iter().filter_map(|part| Some((part, part.references.as_ref()?))) {
                let primary = catalog.get(&to.table).and_then(Object::primary_key).unwrap_or_default();
                let parent_columns = if to.columns.is_empty() { primary.to_vec() } else { to.columns.clone() };
                let (columns, parent, foreign_key) = (part.columns.clone(), to.table.clone(), Some(part.name.as_str()));
                match edges[first..].iter_mut().find(|edge| edge.columns == columns && edge.parent == parent) {
                    Some(edge) => edge.foreign_key = foreign_key,
                    None => {
                        edges.push(Edge { child, columns, parent, parent_columns, relationship: None, foreign_key })
                    }
                }
            }
        }
        Self { catalog, edges }
    }

    /// A table's columns, indexes and relationships, with their metadata.
    pub fn json(&self, table: &Object) -> Value {
        let indexes = table.parts.iter().filter(|part| matches!(part.kind, PartKind::Index | PartKind::Unique));
        let indexes =
            indexes.map(|it| json!({ "name": it.name, "columns": it.columns, "unique": it.kind == PartKind::Unique }));
        let edge = |edge: &Edge| {
            json!({
                "name": edge.relationship.map(|it| &it.name),
                "reverse": edge.relationship.map(|it| &it.reverse),
                "from": { "table": edge.child.key.to_string(), "columns": edge.columns },
                "to": { "table": edge.parent.to_string(), "columns": edge.parent_columns },
                "foreign_key": edge.foreign_key,
            })
        };
        json!({
            "columns": table.columns().iter().map(|column| column_json(table, column)).collect::<Value>(),
            "primary_key": table.primary_key().unwrap_or_default(),
            "indexes": indexes.collect::<Value>(),
            "relationships": self.edges.iter().filter(|it| it.child.key == table.key).map(edge).collect::<Value>(),
            "referenced_by": self.edges.iter().filter(|it| it.parent == table.key).map(edge).collect::<Value>(),
            "constants": table.constants.is_some(),
        })
    }

    /// An entity-relationship diagram of the tables that `is_shown` picks, and of their edges.
    pub fn mermaid(&self, is_shown: impl Fn(&Key) -> bool) -> String {
        let mut lines = vec!["erDiagram".to_owned()];
        for table in self.catalog.tables().filter(|table| is_shown(&table.key)) {
            lines.push(format!("    {} {{", entity(&table.key)));
            lines.extend(table.columns().iter().map(|column| format!("        {}", self.attribute(table, column))));
            lines.push("    }".to_owned());
        }
        for edge in self.edges.iter().filter(|edge| is_shown(&edge.child.key) || is_shown(&edge.parent)) {
            let is_required = edge.columns.iter().all(|name| edge.child.column(name).is_some_and(|it| it.not_null));
            let one = if is_required { "||" } else { "|o" };
            let line = if edge.foreign_key.is_some() { "--" } else { ".." };
            let many = if is_unique(edge.child, &edge.columns) { "o|" } else { "o{" };
            let label =
                edge.relationship.map_or_else(|| edge.columns.join(", "), |it| format!("{} / {}", it.name, it.reverse));
            lines.push(format!(
                "    {} {one}{line}{many} {} : {}",
                entity(&edge.parent),
                entity(&edge.child.key),
                string(&label)
            ));
        }
        lines.join("\n")
    }

    fn attribute(&self, table: &Object, column: &Column) -> String {
        let name = &column.name;
        let marks = [
            ("PK", table.primary_key().is_some_and(|key| key.contains(name))),
            ("FK", self.edges.iter().any(|edge| edge.child.key == table.key && edge.columns.contains(name))),
            ("UK", table.parts.iter().any(|part| part.kind == PartKind::Unique && part.columns == [name.as_str()])),
        ];
        let marks: Vec<&str> = marks.into_iter().filter(|(_, applies)| *applies).map(|(mark, _)| mark).collect();
        let metadata = table.metadata.columns.get(name).cloned().unwrap_or_default();
        let meaning = metadata.translator.map(|translator| match translator {
            Translator::Enum(options) => options.into_iter().map(|option| option.name).collect::<Vec<_>>().join(", "),
            other => other.to_string().to_lowercase(),
        });
        let comment = metadata.display.into_iter().chain(meaning).collect::<Vec<_>>().join(": ");
        let kind = [" CHARACTER SET ", " COLLATE "]
            .iter()
            .fold(column.data_type.as_str(), |kind, cut| kind.split(cut).next().unwrap_or(kind));
        let words =
            [word(kind), word(name), marks.join(", "), if comment.is_empty() { comment } else { string(&comment) }];
        words.into_iter().filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ")
    }
}

fn is_unique(table: &Object, columns: &[String]) -> bool {
    table.parts.iter().any(|part| part.is_key() && part.columns == columns)
}

fn column_json(table: &Object, column: &Column) -> Value {
    let metadata = table.metadata.columns.get(&column.name).cloned().unwrap_or_default();
    let (translator, options) = match metadata.translator {
        Some(Translator::Enum(options)) => (Some("enum".to_owned()), Some(options)),
        other => (other.map(|translator| translator.to_string().to_lowercase()), None),
    };
    json!({
        "name": column.name,
        "type": column.data_type,
        "not_null": column.not_null,
        "default": column.default,
        "auto_increment": column.auto_increment,
        "generated": column.generated,
        "display": metadata.display,
        "translator": translator,
        "options": options,
    })
}

/// Mermaid has no quotes for the type or name of an attribute, and reads `PK`, `FK` and `UK` as marks.
fn word(text: &str) -> String {
    let word: String = text.chars().map(|c| if c.is_alphanumeric() || "()[]".contains(c) { c } else { '_' }).collect();
    let is_mark = ["PK", "FK", "UK"].iter().any(|mark| word.eq_ignore_ascii_case(mark));
    if word.starts_with(|c: char| c.is_alphabetic() || c == '_') && !is_mark { word } else { format!("_{word}") }
}

fn string(text: &str) -> String {
    format!("\"{}\"", text.replace('"', "'").replace(|c: char| c.is_control() || "%\\".contains(c), " "))
}

fn entity(key: &Key) -> String {
    let name = key.to_string();
    let keywords = ["class", "classdef", "style", "to", "one", "many", "end", "title", "direction", "erdiagram", "u"];
    let is_word = name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if is_word && !keywords.contains(&name.to_lowercase().as_str()) { name } else { string(&name) }
}
