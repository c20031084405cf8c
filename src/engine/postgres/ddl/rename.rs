//! The statements that make a rename.

use crate::engine::postgres::fact::{self, Facts};
use crate::engine::postgres::quote::{literal, qualify, quote, schema_of};
use crate::schema::{Catalog, Key, Kind, Object, Part, PartKind, Rename};
use crate::{Error, ErrorKind, Result};

pub fn statements(catalog: &Catalog, rename: &Rename) -> Result<Vec<String>> {
    let (Rename::Object { from: key, .. } | Rename::Column { table: key, .. } | Rename::Label { key, .. }) = rename;
    let missing = || Error::new(ErrorKind::Drift, format!("cannot rename: the {} {key} does not exist", key.kind));
    let object = catalog.get(key).ok_or_else(missing)?;
    let head = |key: &Key| format!("ALTER {} {}{}", object.fact(fact::WORD), qualify(key), key.signature);
    Ok(match rename {
        // The parent's rename covers its children.
        Rename::Column { from, to, .. } if is_inherited(catalog, key, [from, to]) => Vec::new(),
        Rename::Column { from, to, .. } => {
            vec![format!("{} RENAME COLUMN {} TO {}", head(key), quote(from), quote(to))]
        }
        Rename::Label { from, to, .. } => {
            vec![format!("{} RENAME VALUE {} TO {}", head(key), literal(from), literal(to))]
        }
        Rename::Object { from, to } => {
            let set_name = |key: &Key| format!("{} RENAME TO {}", head(key), quote(&to.name));
            let set_schema = |key: &Key| format!("{} SET SCHEMA {}", head(key), schema_of(to));
            let moved = Key { schema: to.schema.clone(), ..from.clone() };
            let mut statements = Vec::new();
            if from.schema != to.schema && !to.schema.is_empty() && !has_schema(catalog, &to.schema) {
                statements.push(format!("CREATE SCHEMA IF NOT EXISTS {}", schema_of(to)));
            }
            // The table's indexes and identity sequences move with it.
            let carried = pieces(object).filter(|_| from.schema != to.schema).map(|(_, name)| name);
            let wanted: Vec<String> = carried.chain([quote(&to.name)]).collect();
            let neighbours = catalog.iter().filter(|it| it.key.schema == to.schema && to.kind != Kind::Type);
            for (word, name) in neighbours.flat_map(pieces).filter(|(_, name)| wanted.contains(name)) {
                let spare = name.replacen('"', "\"_instep_old_", 1);
                statements.push(format!("ALTER {word} {}.{name} RENAME TO {spare}", schema_of(to)));
            }
            let is_taken = catalog.objects.called(&moved.name).any(|it| it.key.schema == moved.schema);
            match (from.schema != to.schema, from.name != to.name) {
                (true, true) if is_taken => {
                    statements.extend([set_name(from), set_schema(&Key { name: to.name.clone(), ..from.clone() })]);
                }
                (moves, renames) => {
                    statements
                        .extend(moves.then(|| set_schema(from)).into_iter().chain(renames.then(|| set_name(&moved))));
                }
            }
            statements
        }
    })
}

/// The relations that count as pieces of an object, each as the word for it and its quoted name.
fn pieces(object: &Object) -> impl Iterator<Item = (&'static str, String)> {
    let has_index =
        |part: &&Part| part.is_key() || part.kind == PartKind::Index || part.sql.contains(" EXCLUDE USING ");
    let indexes = object.parts.iter().filter(has_index).map(|part| ("INDEX", quote(&part.name)));
    let sequences = object.columns().iter().filter(|column| column.has(fact::IDENTITY)).map(|column| {
        let name = super::last_name(column.fact(fact::SEQUENCE));
        ("SEQUENCE", if name.starts_with('"') { name.to_owned() } else { quote(name) })
    });
    indexes.chain(sequences)
}

fn has_schema(catalog: &Catalog, name: &str) -> bool {
    catalog.get(&Key::new(Kind::Schema, name)).is_some()
}

fn is_inherited(catalog: &Catalog, table: &Key, names: [&String; 2]) -> bool {
    let parents = catalog.get(table).into_iter().flat_map(Object::parents);
    parents
        .filter_map(|parent| catalog.get(parent))
        .any(|parent| names.iter().any(|name| parent.column(name).is_some()))
}
