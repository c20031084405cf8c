//! Turns the statements of `alter` into operations, each with a record of what it replaces.

use super::model::Model;
use super::rows::{delete, upsert};
use super::table::{Lookup, Table, meant, stored_value};
use crate::execute::typed::missing;
use crate::migration::language::{ColumnSpec, Command};
use crate::schema::{ColumnDef, Edit, IndexDef, SchemaDef, TableDef, TableName, Translator};
use crate::{Error, Result};

/// The operations of a command, which the model then has applied.
pub fn resolve(model: &mut Model, command: Command, lookup: Lookup) -> Result<Vec<Edit>> {
    let (mut edits, indexed) = match command {
        Command::AddColumn(table, spec) => {
            let (name, ..) = model.table_meant(&table)?;
            (vec![Edit::AddColumn { column: define(model, &name, &spec, None)?, table: name }], Some((table, spec)))
        }
        Command::ChangeColumn(table, old, spec) => {
            (vec![change_column(model, &table, &old, &spec)?], Some((table, spec)))
        }
        other => (edits_of(model, other, lookup)?, None),
    };
    edits.iter().for_each(|edit| model.apply(edit));
    if let Some((table, spec)) = indexed {
        let (table, _, found) = model.table_meant(&table)?;
        let index = found.implied_index(&spec).map(|index| Edit::AddIndex { table, index });
        edits.extend(index.inspect(|edit| model.apply(edit)));
    }
    match edits.iter().find_map(Edit::fault) {
        Some((_, fault)) => Err(Error::input(fault)),
        None => Ok(edits),
    }
}

fn edits_of(model: &mut Model, command: Command, lookup: Lookup) -> Result<Vec<Edit>> {
    Ok(match command {
        Command::CreateSchema(schema) => vec![Edit::CreateSchema(schema)],
        Command::DropSchema(given) => {
            let found = meant(&given, model.schemas.keys()).and_then(|name| model.schemas.get_key_value(name));
            let message = format!("there is no schema named {given}");
            let (schema, display) = found.ok_or_else(|| missing(&message, &given, model.schemas.keys()))?;
            vec![Edit::DropSchema(SchemaDef { schema: schema.clone(), display: display.clone() })]
        }
        Command::CreateTable { table, display, columns, indexes } => {
            let def = create_table(model, TableDef { table, display, columns: Vec::new(), indexes }, &columns)?;
            schema_for(model, &def.table).into_iter().chain([Edit::CreateTable(def)]).collect()
        }
        Command::DropTable(table) => {
            let (table, _, found) = model.table_meant(&table)?;
            vec![Edit::DropTable(TableDef { table, ..found.def.clone() })]
        }
        Command::RenameTable(table, to) => {
            let table = model.table_meant(&table)?.0;
            schema_for(model, &to).into_iter().chain([Edit::RenameTable { table, to }]).collect()
        }
        Command::DropColumn(table, name) => {
            let (table, _, found) = model.table_meant(&table)?;
            let column = found.column_meant(&name)?.clone();
            // The index of a foreign key may be the engine's own, and goes with that key.
            let is_own = |index: &&IndexDef| index.columns.len() > 1 || !found.linked.contains(&column.name);
            let indexes = found.def.indexes.iter().filter(|index| index.names().contains(&column.name)).filter(is_own);
            let drops: Vec<Edit> =
                indexes.map(|index| Edit::DropIndex { table: table.clone(), index: index.clone() }).collect();
            drops.into_iter().chain([Edit::DropColumn { table, column }]).collect()
        }
        Command::AddIndex(table, index) => {
            let (table, _, found) = model.table_meant(&table)?;
            vec![Edit::AddIndex { table, index: found.index_meant(index)? }]
        }
        Command::DropIndex(table, index) => {
            let (table, _, found) = model.table_meant(&table)?;
            let index = found.index_meant(index)?;
            let index = found.def.indexes.iter().find(|other| other.is_twin(&index)).cloned().unwrap_or(index);
            vec![Edit::DropIndex { table, index }]
        }
        Command::Upsert { table, columns, rows } => vec![upsert(model, &table, &columns, rows, lookup)?],
        Command::Delete(table, ids) => vec![delete(model, &table, ids, lookup)?],
        Command::AddColumn(..) | Command::ChangeColumn(..) => return resolve(model, command, lookup),
    })
}

/// The operation that creates the schema of a new table, where none has.
fn schema_for(model: &Model, table: &TableName) -> Option<Edit> {
    let schema = table.schema.clone().filter(|it| !model.naming.is_plain(it) && !model.schemas.contains_key(it))?;
    Some(Edit::CreateSchema(SchemaDef { schema, display: None }))
}

fn create_table(model: &Model, def: TableDef, specs: &[ColumnSpec]) -> Result<TableDef> {
    let mut table = Table { def, ..Table::default() };
    table.def.columns = specs.iter().map(|spec| define(model, &table.def.table, spec, None)).collect::<Result<_>>()?;
    table.def.indexes =
        table.def.indexes.iter().map(|index| table.index_meant(index.clone())).collect::<Result<_>>()?;
    for spec in specs {
        table.def.indexes.extend(table.implied_index(spec));
    }
    Ok(table.def)
}

fn change_column(model: &Model, table: &TableName, old: &str, spec: &ColumnSpec) -> Result<Edit> {
    let (table, _, found) = model.table_meant(table)?;
    let from = found.column_meant(old)?.clone();
    let mut to = define(model, &table, spec, Some((found, &from)))?;
    // A key is not given up by leaving two words out.
    to.primary_key |= from.primary_key;
    Ok(Edit::ChangeColumn { table, from, to })
}

/// A column of the table `owner`, with its options numbered and its relationship found.
fn define(model: &Model, owner: &TableName, spec: &ColumnSpec, old: Option<(&Table, &ColumnDef)>) -> Result<ColumnDef> {
    let mut column = spec.column.clone();
    number_options(&mut column, &spec.unnumbered, old)?;
    column.default = column.default.clone().map(|default| stored_value(default, &column)).transpose()?;
    if let Some(to) = column.references.as_mut().filter(|to| model.naming.key(&to.table) != model.naming.key(owner)) {
        // A bare name may mean a neighbour in the same schema.
        let neighbour = TableName { schema: to.table.schema.clone().or(owner.schema.clone()), ..to.table.clone() };
        if model.table_meant(&to.table).is_err() && neighbour == *owner {
            to.table = neighbour;
        } else {
            let (table, _, parent) =
                model.table_meant(&to.table).or_else(|error| model.table_meant(&neighbour).or(Err(error)))?;
            (to.table, to.column) = (table, parent.column_meant(&to.column)?.name.clone());
        }
    }
    Ok(column)
}

/// Gives ids to the enum options that have none. An option keeps the id that it has or once had, and a new one
/// gets an id that none has had.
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
