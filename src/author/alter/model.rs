//! A schema as typed operations see it, on which they can be tried without a database.

use std::collections::BTreeMap;

use super::table::{Table, meant};
use crate::Result;
use crate::engine::typed::SqlWriter;
use crate::execute::typed::missing;
use crate::schema::{Catalog, ColumnDef, Edit, Key, Kind, Naming, Relationship, TableName};

#[derive(Debug, Clone, Default)]
pub(super) struct Model {
    pub naming: Naming,
    pub tables: BTreeMap<Key, Table>,
    /// The display name of each schema.
    pub schemas: BTreeMap<String, Option<String>>,
}

impl Model {
    /// The schema of a database. An engine stores several types alike, so `history`, which is what its typed
    /// migrations made of nothing, says which was meant. That keeps a record true on the other engines.
    pub fn of(live: &Catalog, writer: &dyn SqlWriter, history: Self) -> Self {
        let schemas = live.iter().filter(|object| object.key.kind == Kind::Schema);
        let schemas = schemas.map(|schema| (schema.key.name.clone(), schema.metadata.display.clone())).collect();
        let tables = live.tables().map(|object| {
            let mut def = writer.describe(object);
            let known = history.tables.get(&object.key).cloned().unwrap_or_default();
            for column in &mut def.columns {
                if let Some(written) = known.column(&column.name).filter(|written| writer.stores(written, column)) {
                    let ColumnDef { display, translator, references, .. } = column.clone();
                    *column = ColumnDef { display, translator, references, ..written.clone() };
                }
            }
            for index in &mut def.indexes {
                known
                    .def
                    .indexes
                    .iter()
                    .find(|written| written.is_twin(index))
                    .into_iter()
                    .for_each(|it| *index = it.clone());
            }
            if history.tables.contains_key(&object.key) {
                def.table = known.def.table;
            }
            let (generated, stored): (Vec<_>, Vec<_>) = object.columns().iter().partition(|column| column.generated);
            let foreign_keys = object.parts.iter().filter(|part| part.references.is_some());
            let linked = foreign_keys.flat_map(|part| part.columns.clone());
            let mut table = Table {
                def,
                origin: Some(object.key.clone()),
                sources: stored.iter().map(|column| (column.name.clone(), column.name.clone())).collect(),
                linked: linked.filter(|name| object.metadata.relationships().all(|(own, _)| own != name)).collect(),
                generated: generated.iter().map(|column| column.name.clone()).collect(),
                options: known.options,
                ..Table::default()
            };
            table.note_options();
            (object.key.clone(), table)
        });
        Self { tables: tables.collect(), schemas, naming: history.naming }
    }

    /// Makes an operation's change to the schema. What it names may be missing, where SQL made that.
    pub fn apply(&mut self, edit: &Edit) {
        let key = edit.table().map(|table| self.naming.key(table)).unwrap_or_default();
        match edit {
            Edit::CreateSchema(it) => drop(self.schemas.insert(it.schema.clone(), it.display.clone())),
            Edit::DropSchema(it) => drop(self.schemas.remove(&it.schema)),
            Edit::CreateTable(def) => {
                drop(self.tables.insert(key.clone(), Table { def: def.clone(), ..Table::default() }))
            }
            Edit::DropTable(_) => drop(self.tables.remove(&key)),
            Edit::RenameTable { to, .. } => {
                let mut table = self.tables.remove(&key).unwrap_or_default();
                table.def.table = to.clone();
                self.tables.insert(self.naming.key(to), table);
                self.redirect(&key, |relationship| relationship.table = to.clone());
            }
            _ => edit.table().into_iter().for_each(|name| self.alter(name, edit)),
        }
        self.tables.get_mut(&key).into_iter().for_each(Table::note_options);
    }

    fn alter(&mut self, name: &TableName, edit: &Edit) {
        let key = self.naming.key(name);
        let table = self.tables.entry(key.clone()).or_default();
        if table.def.table.name.is_empty() {
            table.def.table = name.clone();
        }
        match edit {
            Edit::AddColumn { column, .. } => {
                table.def.columns.retain(|other| other.name != column.name);
                table.def.columns.push(column.clone());
            }
            Edit::DropColumn { column, .. } => {
                table.def.columns.retain(|other| other.name != column.name);
                table.move_column(&column.name, None);
            }
            Edit::ChangeColumn { from, to, .. } => {
                match table.def.columns.iter_mut().find(|column| column.name == from.name) {
                    Some(column) => *column = to.clone(),
                    None => table.def.columns.push(to.clone()),
                }
                table.move_column(&from.name, Some(&to.name));
                self.redirect(&key, |relationship| {
                    if relationship.column == from.name {
                        relationship.column.clone_from(&to.name);
                    }
                });
            }
            Edit::AddIndex { index, .. } => table.def.indexes.push(index.clone()),
            Edit::DropIndex { index, .. } => {
                let place = table.def.indexes.iter().position(|other| other.is_twin(index));
                place.into_iter().for_each(|place| drop(table.def.indexes.remove(place)));
            }
            _ => {}
        }
    }

    /// Changes each relationship that points at a table.
    fn redirect(&mut self, key: &Key, change: impl Fn(&mut Relationship)) {
        let columns = self.tables.values_mut().flat_map(|table| &mut table.def.columns);
        let relationships = columns.filter_map(|column| column.references.as_mut());
        relationships.filter(|to| self.naming.key(&to.table) == *key).for_each(change);
    }

    /// A table's key, and the name for it that holds on every engine.
    pub fn table_meant(&self, given: &TableName) -> Result<(TableName, Key, &Table)> {
        let key = self.naming.key(given);
        let names: Vec<String> = self.tables.keys().map(Key::to_string).collect();
        let name = meant(&key.to_string(), names.iter());
        let found = self
            .tables
            .get_key_value(&key)
            .or_else(|| self.tables.iter().find(|(key, _)| Some(&key.to_string()) == name));
        let (found, table) = found
            .ok_or_else(|| missing(&format!("there is no table named {given}"), &key.to_string(), names.iter()))?;
        let name = if *found == key && given.schema.is_some() { given } else { &table.def.table };
        Ok((name.clone(), found.clone(), table))
    }

    pub fn table_to_write(&mut self, given: &TableName) -> Result<(TableName, &mut Table)> {
        let (name, key, _) = self.table_meant(given)?;
        Ok((name, self.tables.entry(key).or_default()))
    }
}
