//! Turns the statements of `alter` into operations, each with a record of what it replaces.

use super::model::{Model, Table};
use super::rows::Lookup;
use crate::execute::typed::missing;
use crate::migration::language::{ColumnSpec, Command};
use crate::schema::{
    ColumnDef, Edit, IndexColumn, IndexDef, Key, Literal, SchemaDef, TableDef, TableName, Translator, Type,
};
use crate::{Error, Result};

/// The one of `names` that is `given`, or else differs from it only in case.
fn meant<'a>(given: &str, mut names: impl Iterator<Item = &'a String> + Clone) -> Option<&'a String> {
    names.clone().find(|name| *name == given).or_else(|| names.find(|name| name.eq_ignore_ascii_case(given)))
}

impl Table {
    pub fn column_meant(&self, given: &str) -> Result<&ColumnDef> {
        let names = self.def.columns.iter().map(|column| &column.name);
        let column = meant(given, names.clone()).and_then(|name| self.column(name));
        column.ok_or_else(|| missing(&format!("{} has no column named {given}", self.def.table), given, names))
    }

    fn index_meant(&self, mut index: IndexDef) -> Result<IndexDef> {
        for column in &mut index.columns {
            column.name.clone_from(&self.column_meant(&column.name)?.name);
        }
        Ok(index)
    }

    /// The index that a column asks for, unless the table has one that serves.
    fn implied_index(&self, spec: &ColumnSpec) -> Option<IndexDef> {
        let own = [spec.column.name.clone()];
        let serves = |index: &IndexDef| index.names() == own && (index.unique || !spec.unique);
        let is_served = self.def.primary_key() == own || self.def.indexes.iter().any(serves);
        let columns = vec![IndexColumn { name: spec.column.name.clone(), prefix: None }];
        (spec.indexed && !is_served).then_some(IndexDef { columns, unique: spec.unique, name: None })
    }
}

impl Model {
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

    /// The operations of a command, which the model then has applied.
    pub fn resolve(&mut self, command: Command, lookup: Lookup) -> Result<Vec<Edit>> {
        let (mut edits, indexed) = match command {
            Command::AddColumn(table, spec) => {
                let (name, ..) = self.table_meant(&table)?;
                (vec![Edit::AddColumn { column: self.define(&name, &spec, None)?, table: name }], Some((table, spec)))
            }
            Command::ChangeColumn(table, old, spec) => {
                (vec![self.change_column(&table, &old, &spec)?], Some((table, spec)))
            }
            other => (self.edits_of(other, lookup)?, None),
        };
        edits.iter().for_each(|edit| self.apply(edit));
        if let Some((table, spec)) = indexed {
            let (table, _, found) = self.table_meant(&table)?;
            let index = found.implied_index(&spec).map(|index| Edit::AddIndex { table, index });
            edits.extend(index.inspect(|edit| self.apply(edit)));
        }
        match edits.iter().find_map(Edit::fault) {
            Some((_, fault)) => Err(Error::input(fault)),
            None => Ok(edits),
        }
    }

    fn edits_of(&mut self, command: Command, lookup: Lookup) -> Result<Vec<Edit>> {
        Ok(match command {
            Command::CreateSchema(schema) => vec![Edit::CreateSchema(schema)],
            Command::DropSchema(given) => {
                let found = meant(&given, self.schemas.keys()).and_then(|name| self.schemas.get_key_value(name));
                let message = format!("there is no schema named {given}");
                let (schema, display) = found.ok_or_else(|| missing(&message, &given, self.schemas.keys()))?;
                vec![Edit::DropSchema(SchemaDef { schema: schema.clone(), display: display.clone() })]
            }
            Command::CreateTable { table, display, columns, indexes } => {
                let def = self.create_table(TableDef { table, display, columns: Vec::new(), indexes }, &columns)?;
                self.schema_for(&def.table).into_iter().chain([Edit::CreateTable(def)]).collect()
            }
            Command::DropTable(table) => {
                let (table, _, found) = self.table_meant(&table)?;
                vec![Edit::DropTable(TableDef { table, ..found.def.clone() })]
            }
            Command::RenameTable(table, to) => {
                let table = self.table_meant(&table)?.0;
                self.schema_for(&to).into_iter().chain([Edit::RenameTable { table, to }]).collect()
            }
            Command::DropColumn(table, name) => {
                let (table, _, found) = self.table_meant(&table)?;
                let column = found.column_meant(&name)?.clone();
                // The index of a foreign key may be the engine's own, and goes with that key.
                let is_own = |index: &&IndexDef| index.columns.len() > 1 || !found.linked.contains(&column.name);
                let indexes =
                    found.def.indexes.iter().filter(|index| index.names().contains(&column.name)).filter(is_own);
                let drops: Vec<Edit> =
                    indexes.map(|index| Edit::DropIndex { table: table.clone(), index: index.clone() }).collect();
                drops.into_iter().chain([Edit::DropColumn { table, column }]).collect()
            }
            Command::AddIndex(table, index) => {
                let (table, _, found) = self.table_meant(&table)?;
                vec![Edit::AddIndex { table, index: found.index_meant(index)? }]
            }
            Command::DropIndex(table, index) => {
                let (table, _, found) = self.table_meant(&table)?;
                let index = found.index_meant(index)?;
                let index = found.def.indexes.iter().find(|other| other.is_twin(&index)).cloned().unwrap_or(index);
                vec![Edit::DropIndex { table, index }]
            }
            Command::Upsert { table, columns, rows } => vec![self.upsert(&table, &columns, rows, lookup)?],
            Command::Delete(table, ids) => vec![self.delete(&table, ids, lookup)?],
            Command::AddColumn(..) | Command::ChangeColumn(..) => return self.resolve(command, lookup),
        })
    }

    /// The operation that creates the schema of a new table, where none has.
    fn schema_for(&self, table: &TableName) -> Option<Edit> {
        let schema = table.schema.clone().filter(|it| !self.naming.is_plain(it) && !self.schemas.contains_key(it))?;
        Some(Edit::CreateSchema(SchemaDef { schema, display: None }))
    }

    fn create_table(&self, def: TableDef, specs: &[ColumnSpec]) -> Result<TableDef> {
        let mut table = Table { def, ..Table::default() };
        table.def.columns =
            specs.iter().map(|spec| self.define(&table.def.table, spec, None)).collect::<Result<_>>()?;
        table.def.indexes =
            table.def.indexes.iter().map(|index| table.index_meant(index.clone())).collect::<Result<_>>()?;
        for spec in specs {
            table.def.indexes.extend(table.implied_index(spec));
        }
        Ok(table.def)
    }

    fn change_column(&self, table: &TableName, old: &str, spec: &ColumnSpec) -> Result<Edit> {
        let (table, _, found) = self.table_meant(table)?;
        let from = found.column_meant(old)?.clone();
        let mut to = self.define(&table, spec, Some((found, &from)))?;
        // A key is not given up by leaving two words out.
        to.primary_key |= from.primary_key;
        Ok(Edit::ChangeColumn { table, from, to })
    }

    /// A column of the table `owner`, with its options numbered and its relationship found.
    fn define(&self, owner: &TableName, spec: &ColumnSpec, old: Option<(&Table, &ColumnDef)>) -> Result<ColumnDef> {
        let mut column = spec.column.clone();
        number_options(&mut column, &spec.unnumbered, old)?;
        column.default = column.default.clone().map(|default| stored_value(default, &column)).transpose()?;
        if let Some(to) = column.references.as_mut().filter(|to| self.naming.key(&to.table) != self.naming.key(owner)) {
            // A bare name may mean a neighbour in the same schema.
            let neighbour = TableName { schema: to.table.schema.clone().or(owner.schema.clone()), ..to.table.clone() };
            if self.table_meant(&to.table).is_err() && neighbour == *owner {
                to.table = neighbour;
            } else {
                let (table, _, parent) =
                    self.table_meant(&to.table).or_else(|error| self.table_meant(&neighbour).or(Err(error)))?;
                (to.table, to.column) = (table, parent.column_meant(&to.column)?.name.clone());
            }
        }
        Ok(column)
    }
}

/// An option keeps the id that it has or once had, and a new one gets an id that none has had.
fn number_options(column: &mut ColumnDef, unnumbered: &[usize], old: Option<(&Table, &ColumnDef)>) -> Result<()> {
    let Some(Translator::Enum(options)) = &mut column.translator else { return Ok(()) };
    let known = old.and_then(|(table, old)| table.options.get(&old.name)).cloned().unwrap_or_default();
    let current = match old.and_then(|(_, old)| old.translator.as_ref()) {
        Some(Translator::Enum(options)) => options.as_slice(),
        _ => &[],
    };
    let given = options.iter().enumerate().filter(|(place, _)| !unnumbered.contains(place));
    let given: Vec<i64> = given.map(|(_, option)| option.id).collect();
    let mut highest = known.values().copied().max().unwrap_or(0);
    for (place, option) in options.iter_mut().enumerate() {
        let now = current.iter().find(|it| it.name == option.name).map(|it| it.id);
        if unnumbered.contains(&place) {
            let is_free = |id: &i64| !given.contains(id) && current.iter().all(|it| it.id != *id);
            option.id =
                now.or(known.get(&option.name).copied().filter(is_free)).or((highest + 1..).find(is_free)).unwrap_or(0);
        } else if let Some(now) = now.filter(|now| *now != option.id) {
            return Err(Error::refused(format!("the option {} has the id {now}, which rows may hold", option.name))
                .hint("leave its ID out, and it keeps that one"));
        }
        highest = highest.max(option.id);
    }
    Ok(())
}

/// The name of an enum option stands for its id.
pub(super) fn stored_value(value: Literal, column: &ColumnDef) -> Result<Literal> {
    match (&value, &column.translator) {
        (Literal::Text(name), Some(Translator::Enum(options)))
            if column.kind.is_integer() || matches!(column.kind, Type::Native(_)) =>
        {
            let option = options.iter().find(|option| option.name == *name).map(|option| Literal::Int(option.id));
            let message = format!("{} has no option named {name}", column.name);
            option.ok_or_else(|| missing(&message, name, options.iter().map(|option| &option.name)))
        }
        _ => Ok(value),
    }
}
