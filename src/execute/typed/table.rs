//! Operations on schemas, whole tables and indexes.

use super::workspace::{Workspace, differs};
use super::{column, link};
use crate::engine::typed::index_name;
use crate::schema::{IndexDef, Key, Kind, Metadata, Object, Rename, SchemaDef, TableDef, TableName};
use crate::words::some_of;
use crate::{Error, Result};

/// Whether the engine has an object for a schema of this name.
fn is_real(ws: &Workspace, schema: &str) -> bool {
    ws.naming.has_schemas && !ws.naming.is_plain(schema)
}

pub(super) fn create_schema(ws: &mut Workspace, SchemaDef { schema, display }: &SchemaDef) -> Result<()> {
    let key = Key::new(Kind::Schema, schema);
    if ws.db.live.get(&key).is_some() {
        return Err(Error::refused(format!("the schema {schema} exists already")));
    }
    if is_real(ws, schema) {
        ws.define(vec![format!("CREATE SCHEMA {}", ws.grammar.name(schema))])?;
    } else {
        ws.db.live.insert(Object { key: key.clone(), ..Object::default() });
    }
    ws.db.live.set_metadata(&key, Metadata { display: display.clone(), ..Metadata::default() });
    Ok(())
}

pub(super) fn drop_schema(ws: &mut Workspace, SchemaDef { schema, display }: &SchemaDef) -> Result<()> {
    let key = Key::new(Kind::Schema, schema);
    let found = ws.db.live.get(&key).ok_or_else(|| Error::refused(format!("there is no schema named {schema}")))?;
    if found.metadata.display != *display {
        let [recorded, found] = [display, &found.metadata.display].map(|it| it.as_deref().unwrap_or_default());
        return Err(differs(&format!("the display name of {schema}"), recorded, found));
    }
    let start = ws.naming.key(&TableName { schema: Some(schema.clone()), name: String::new() });
    let is_inside = |key: &&Key| key.schema == start.schema && key.name.starts_with(&start.name);
    let inside: Vec<String> = ws.db.live.tables().map(|it| &it.key).filter(is_inside).map(Key::to_string).collect();
    if !inside.is_empty() && !ws.naming.is_plain(schema) {
        return Err(Error::refused(format!("the schema {schema} still has tables: {}", some_of(&inside)))
            .hint("drop them first"));
    }
    if found.is_nominal() {
        ws.db.live.set(&key, None);
        return Ok(());
    }
    ws.define(vec![format!("DROP SCHEMA {}", ws.grammar.name(schema))])
}

/// The key that a table is about to get. `own` is the one that it has, if any.
fn vacant(ws: &Workspace, name: &TableName, own: Option<&Key>) -> Result<Key> {
    let key = ws.naming.key(name);
    let is_namesake = |other: &&Key| {
        matches!(other.kind, Kind::Table | Kind::View)
            && other.schema == key.schema
            && other.name.eq_ignore_ascii_case(&key.name)
            && (Some(*other) != own || **other == key)
    };
    if let Some(other) = ws.db.live.objects.keys().find(is_namesake) {
        return Err(Error::refused(format!("the {} {other} exists already", other.kind)));
    }
    if key.name.len() > 63 {
        return Err(Error::refused(format!("the name {} is longer than 63 bytes", key.name)));
    }
    if key.name.to_lowercase().starts_with("_instep_") || key.schema == "_instep" {
        return Err(Error::refused(format!("the name {key} is kept for instep's own tables")));
    }
    if !key.schema.is_empty() && ws.db.live.get(&Key::new(Kind::Schema, &key.schema)).is_none() {
        return Err(Error::refused(format!("there is no schema named {}", key.schema)));
    }
    Ok(key)
}

pub(super) fn create_table(ws: &mut Workspace, table: &TableDef) -> Result<()> {
    let key = vacant(ws, &table.table, None)?;
    let mut metadata = Metadata { display: table.display.clone(), ..Metadata::default() };
    table.columns.iter().for_each(|column| metadata.set_column(&column.name, column.metadata()));
    for (_, to) in metadata.relationships().filter(|(_, to)| ws.naming.key(&to.table) != key) {
        link::check_target(ws, to)?;
    }
    let links = link::links_of_new(ws, &key, table);
    let sql = ws.grammar.create_table(ws.db.engine, &key, table, &links)?;
    ws.define(vec![sql])?;
    table.indexes.iter().try_for_each(|index| add_index(ws, &key, index))?;
    link::replace_metadata(ws, &key, &Metadata::default(), &metadata)
}

pub(super) fn drop_table(ws: &mut Workspace, recorded: &TableDef) -> Result<()> {
    let key = ws.key(&recorded.table)?;
    let found = ws.grammar.describe(ws.table(&key)?);
    let is_recorded = |found| recorded.columns.iter().any(|column| column::is_as_recorded(ws, column, found));
    if found.columns.len() != recorded.columns.len() || !found.columns.iter().all(is_recorded) {
        let lines = |table: &TableDef| table.columns.iter().map(|column| format!("{column}\n")).collect::<String>();
        return Err(differs(&format!("the table {key}"), &lines(recorded), &lines(&found)));
    }
    link::refuse_if_pointed_at(ws, &key, None)?;
    ws.define(vec![format!("DROP TABLE {}", ws.grammar.table(&key))])
}

pub(super) fn rename_table(ws: &mut Workspace, name: &TableName, new_name: &TableName) -> Result<()> {
    let from = ws.key(name)?;
    let to = vacant(ws, new_name, Some(&from))?;
    ws.rename(Rename::Object { from, to: to.clone() })?;
    // The relationships now have the key for its name, which may hold on this engine alone.
    let children: Vec<Key> = link::relationships_to(ws, &to, None).map(|(child, _)| child.clone()).collect();
    let (naming, written) = (ws.naming.clone(), TableName::of(&to));
    for child in children {
        ws.edit_metadata(&child, |metadata| {
            let relationships = metadata.columns.values_mut().filter_map(|column| column.references.as_mut());
            relationships.filter(|it| it.table == written).for_each(|it| it.table = naming.shortest(new_name));
        })?;
    }
    Ok(())
}

pub(super) fn add_index(ws: &mut Workspace, key: &Key, index: &IndexDef) -> Result<()> {
    index.columns.iter().try_for_each(|column| ws.column(key, &column.name).map(drop))?;
    let table = ws.table(key)?;

    if index.name.is_none() && ws.grammar.indexes(table).iter().any(|(other, _)| other.is_twin(index)) {
        return Err(Error::refused(format!("{key} has {index} already")));
    }
    let is_free = |name: &String| {
        let other_ledgers = ws.db.live.iter().filter(|object| object.key.schema == key.schema);
        let mut names = other_ledgers.flat_map(|it| it.parts.iter().map(|part| &part.name).chain([&it.key.name]));
        !names.any(|taken| taken.eq_ignore_ascii_case(name))
    };
    let name = index.name.clone().or_else(|| (1..).map(|attempt| index_name(key, index, attempt)).find(is_free));
    ws.define(vec![ws.grammar.add_index(table, index, &name.unwrap_or_default())])
}

pub(super) fn drop_index(ws: &mut Workspace, key: &Key, index: &IndexDef) -> Result<()> {
    let all = ws.grammar.indexes(ws.table(key)?);
    let like = all.iter().filter(|(other, _)| other.is_twin(index));
    // Engines name a constraint each in their own way, so the name only settles a tie.
    let Some((_, part)) = like.max_by_key(|(other, _)| other.name == index.name) else {
        let error = Error::refused(format!("{key} has no {index}"));
        return Err(all.iter().fold(error, |error, (other, _)| error.detail(format!("it has {other}"))));
    };
    let part = (*part).clone();
    if let Some(first) = index.columns.first() {
        link::release_links(ws, key, &first.name)?;
    }
    ws.define(ws.grammar.drop_part(ws.site(key)?, &part)?)
}
