//! Operations on columns.

use super::link::{self, SuspendedKeys};
use super::workspace::{Workspace, differs};
use crate::engine::typed::Redefinition;
use crate::schema::{ColumnDef, Dependency, Key, Kind, PartKind, Rename};
use crate::words::count;
use crate::{Error, ErrorKind, Result};

pub(super) fn is_as_recorded(ws: &Workspace, recorded: &ColumnDef, found: &ColumnDef) -> bool {
    recorded.name == found.name
        && ws.grammar.stores(recorded, found)
        && link::normal(ws, recorded.metadata()) == link::normal(ws, found.metadata())
}

/// The column as the database has it, unless that is not as recorded.
fn as_recorded(ws: &Workspace, key: &Key, recorded: &ColumnDef) -> Result<ColumnDef> {
    let found = ws.grammar.column(ws.table(key)?, ws.column(key, &recorded.name)?);
    if is_as_recorded(ws, recorded, &found) {
        return Ok(found);
    }
    Err(differs(&format!("the column {key}.{}", recorded.name), &recorded.to_string(), &found.to_string()))
}

/// Refuses a definition that a table has no room for. `old` is the one that it replaces.
fn check_room(ws: &Workspace, key: &Key, column: &ColumnDef, old: Option<&ColumnDef>) -> Result<()> {
    let table = ws.table(key)?;
    let mut others = table.columns().iter().filter(|other| old.is_none_or(|old| old.name != other.name));
    if let Some(other) = others.find(|other| other.name.eq_ignore_ascii_case(&column.name)) {
        return Err(Error::refused(format!("the column {key}.{} exists already", other.name)));
    }
    let key_columns = table.primary_key().unwrap_or_default();
    let is_whole_key = key_columns.is_empty() || old.is_some_and(|old| key_columns == [old.name.as_str()]);
    if column.primary_key != old.is_some_and(|old| old.primary_key) && !is_whole_key {
        return Err(Error::refused(format!("{key} has the primary key ({}) already", key_columns.join(", "))));
    }
    let is_own = |to: &&crate::schema::Relationship| ws.naming.key(&to.table) == *key;
    column.references.iter().filter(|to| !is_own(to)).try_for_each(|to| link::check_target(ws, to))
}

/// Some engines would make up values here and some would fail, so all of them refuse.
fn refuse_rows(ws: &mut Workspace, key: &Key, condition: &str, fault: &str, way_out: &str) -> Result<()> {
    match ws.count(key, condition)? {
        0 => Ok(()),
        rows => Err(Error::new(ErrorKind::Data, format!("{key} has {} {fault}", count(rows, "row"))).hint(way_out)),
    }
}

pub(super) fn add_column(ws: &mut Workspace, key: &Key, column: &ColumnDef) -> Result<()> {
    check_room(ws, key, column, None)?;
    let is_counted = column.primary_key && column.kind.is_integer();
    if (column.not_null || column.primary_key) && column.default.is_none() && !is_counted {
        let fault = format!("with no value for {}, which is NOT NULL", column.name);
        refuse_rows(ws, key, "1 = 1", &fault, "give the column a DEFAULT")?;
    }
    ws.define(ws.grammar.add_column(ws.site(key)?, column)?)?;
    link::describe_column(ws, key, &column.name, column.metadata())
}

pub(super) fn drop_column(ws: &mut Workspace, key: &Key, column: &ColumnDef) -> Result<()> {
    as_recorded(ws, key, column)?;
    link::refuse_if_pointed_at(ws, key, Some(&column.name))?;
    let (table, name) = (ws.table(key)?.clone(), &column.name);
    if table.columns().len() == 1 {
        return Err(Error::refused(format!("{name} is the last column of {key}")).hint("drop the table instead"));
    }
    let indexes = ws.grammar.indexes(&table);
    if let Some((index, _)) = indexes.iter().find(|(it, _)| it.columns.len() > 1 && it.names().contains(name)) {
        return Err(Error::refused(format!("{key}.{name} is part of {index}")).hint("drop that index first"));
    }
    if table.primary_key().is_some_and(|columns| columns.len() > 1 && columns.contains(name)) {
        return Err(Error::refused(format!("{name} is part of the primary key of {key}")));
    }
    // What concerns only this column goes with it, on every engine alike.
    let links = table.parts.iter().filter(|part| part.kind == PartKind::ForeignKey && part.columns.contains(name));
    let indexes = indexes.iter().filter(|(index, _)| index.names().contains(name)).map(|(_, part)| *part);
    let is_rebuilt = |part: &&crate::schema::Part| part.inline && ws.grammar.rebuilds();
    for part in links.chain(indexes).filter(|part| !is_rebuilt(part)).collect::<Vec<_>>() {
        ws.define(ws.grammar.drop_part(ws.site(key)?, part)?)?;
    }
    refuse_if_used(ws, key, name)?;
    ws.define(ws.grammar.drop_column(ws.site(key)?, name)?)
}

/// An engine that binds names late would leave a view, trigger or index broken.
fn refuse_if_used(ws: &Workspace, key: &Key, column: &str) -> Result<()> {
    let dialect = ws.db.dialect();
    let uses = |sql: &str| {
        let names = crate::sql::mentions(sql, dialect).names;
        names.contains(&column.to_lowercase()) && names.contains(&key.name.to_lowercase())
    };
    let table = ws.table(key)?;
    let is_code = |kind| kind == PartKind::Trigger || ws.grammar.rebuilds();
    let parts = table.separate_parts().filter(|part| is_code(part.kind) && uses(&part.sql));
    let reads =
        |need: &Dependency| need.key == *key && (need.columns.is_empty() || need.columns.iter().any(|it| it == column));
    let views = ws.db.live.iter().filter(|it| it.key.kind == Kind::View && it.needs.iter().any(reads) && uses(&it.sql));
    match parts.map(|part| &part.name).chain(views.map(|view| &view.key.name)).next() {
        Some(user) => {
            Err(Error::refused(format!("{user} uses {key}.{column}")).hint("change or drop that first, in SQL"))
        }
        None => Ok(()),
    }
}

pub(super) fn change_column(
    ws: &mut Workspace,
    suspended: &mut SuspendedKeys,
    key: &Key,
    from: &ColumnDef,
    to: &ColumnDef,
) -> Result<()> {
    let found = as_recorded(ws, key, from)?;
    check_room(ws, key, to, Some(from))?;
    let shape = |it: &ColumnDef| {
        (it.kind.clone(), it.unsigned, it.not_null || it.primary_key, it.primary_key, it.default.clone())
    };
    let redefines = shape(from) != shape(to);
    if redefines && ws.column(key, &from.name)?.generated {
        return Err(Error::refused(format!("{key}.{} is a generated column, which only SQL can redefine", from.name)));
    }
    let old = ws.grammar.name(&from.name);
    if to.not_null && !found.not_null {
        refuse_rows(ws, key, &format!("{old} IS NULL"), &format!("where {} is NULL", from.name), "fill those first")?;
    }
    if from.name != to.name {
        ws.rename(Rename::Column { table: key.clone(), from: from.name.clone(), to: to.name.clone() })?;
    }
    if redefines {
        redefine(ws, suspended, key, &ColumnDef { name: to.name.clone(), ..from.clone() }, to)?;
    }
    link::describe_column(ws, key, &to.name, to.metadata())
}

fn redefine(
    ws: &mut Workspace,
    suspended: &mut SuspendedKeys,
    key: &Key,
    from: &ColumnDef,
    to: &ColumnDef,
) -> Result<()> {
    if (&from.kind, from.unsigned, from.primary_key) != (&to.kind, to.unsigned, to.primary_key) {
        link::release_links(ws, key, &to.name)?;
        suspended.suspend(ws, key, &to.name)?;
    }
    let (site, column) = (ws.site(key)?, ws.column(key, &to.name)?);
    let is_whole_key = site.table.primary_key().is_none_or(|columns| columns.len() == 1);
    let counts = |it: &ColumnDef| it.primary_key && is_whole_key && it.kind.is_integer();
    let auto_increment = if counts(from) == counts(to) { column.auto_increment } else { counts(to) };
    let starts_counting = auto_increment && !column.auto_increment;
    ws.define(ws.grammar.redefine(site, &Redefinition { column, from, to, auto_increment })?)?;
    let is_numeric = |it: &ColumnDef| it.kind.is_number();
    if let Some(condition) = ws.grammar.not_a_number(&to.name).filter(|_| is_numeric(to) && !is_numeric(from)) {
        refuse_rows(ws, key, &condition, &format!("where {} is not a number", to.name), "correct those first")?;
    }
    if starts_counting { ws.raise_counters(key) } else { Ok(()) }
}
