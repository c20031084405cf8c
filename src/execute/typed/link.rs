//! Metadata, and the foreign keys that relationships have while both sides are indexed and of one type.

use super::workspace::{Workspace, differs};
use crate::engine::typed::{ForeignKey, fitted};
use crate::schema::{Column, ColumnMetadata, Key, Metadata, Object, Part, PartKind, Relationship, TableDef};
use crate::words::{count, some_of};
use crate::{Error, ErrorKind, Result};

/// What the name of a relationship's foreign key ends with. Every other foreign key is the user's.
const SUFFIX: &str = "_rel";

/// A name that was cut to fit may have lost its two underscores.
fn is_link(part: &Part) -> bool {
    part.references.is_some()
        && part.name.ends_with(SUFFIX)
        && part.columns.len() == 1
        && (part.name.contains("__") || part.name.len() > 56)
}

/// Whether a foreign key has this table, or this column of it, at its far end.
fn points_at(part: &Part, parent: &Object, column: Option<&str>) -> bool {
    part.references.as_ref().is_some_and(|to| {
        let columns = if to.columns.is_empty() { parent.primary_key().unwrap_or_default() } else { &to.columns };
        to.table == parent.key && column.is_none_or(|column| columns.iter().any(|name| name == column))
    })
}

fn link(child: &Key, column: &str, parent: &Object, to: &Relationship) -> ForeignKey {
    ForeignKey {
        // Two underscores, because some engines want the name to be unique in the whole database.
        name: fitted(&format!("{}__{column}", child.name), SUFFIX),
        column: column.to_owned(),
        parent: parent.key.clone(),
        parent_column: to.column.clone(),
    }
}

/// Metadata in the one form that the ledger keeps.
pub(super) fn normal(ws: &Workspace, mut column: ColumnMetadata) -> ColumnMetadata {
    column.references.iter_mut().for_each(|to| to.table = ws.naming.shortest(&to.table));
    column
}

pub(super) fn check_target(ws: &Workspace, to: &Relationship) -> Result<()> {
    ws.column(&ws.naming.key(&to.table), &to.column).map(drop)
}

pub(super) fn describe_column(ws: &mut Workspace, key: &Key, name: &str, column: ColumnMetadata) -> Result<()> {
    ws.column(key, name)?;
    column.references.iter().try_for_each(|to| check_target(ws, to))?;
    let column = normal(ws, column);
    ws.edit_metadata(key, |metadata| metadata.set_column(name, column))
}

pub(super) fn replace_metadata(ws: &mut Workspace, key: &Key, from: &Metadata, to: &Metadata) -> Result<()> {
    let mut recorded = Metadata { display: from.display.clone(), ..Metadata::default() };
    from.columns.iter().for_each(|(name, column)| recorded.set_column(name, normal(ws, column.clone())));
    let found = &ws.table(key)?.metadata;
    if *found != recorded {
        return Err(differs(&format!("the metadata of {key}"), &recorded.dump(), &found.dump()));
    }
    ws.db.live.set_metadata(key, Metadata { display: to.display.clone(), ..Metadata::default() });
    to.columns.iter().try_for_each(|(name, column)| describe_column(ws, key, name, column.clone()))
}

pub(super) fn relate(
    ws: &mut Workspace,
    key: &Key,
    name: &str,
    from: Option<&Relationship>,
    to: Option<&Relationship>,
) -> Result<()> {
    let found = ws.table(key)?.metadata.columns.get(name).cloned().unwrap_or_default();
    if found != normal(ws, ColumnMetadata { references: from.cloned(), ..found.clone() }) {
        let [recorded, found] =
            [from, found.references.as_ref()].map(|it| it.map(|it| it.clause(true)).unwrap_or_default());
        return Err(differs(&format!("the relationship of {key}.{name}"), &recorded, &found));
    }
    describe_column(ws, key, name, ColumnMetadata { references: to.cloned(), ..found })
}

/// The tables and columns whose relationships point at a table, or at one column of it.
pub(super) fn relationships_to<'s>(
    ws: &'s Workspace,
    key: &'s Key,
    column: Option<&'s str>,
) -> impl Iterator<Item = (&'s Key, &'s str)> {
    ws.db.live.tables().flat_map(move |child| {
        let is_to_it =
            move |to: &Relationship| ws.naming.key(&to.table) == *key && column.is_none_or(|it| it == to.column);
        child.metadata.relationships().filter(move |(_, to)| is_to_it(to)).map(|(name, _)| (&child.key, name))
    })
}

pub(super) fn refuse_if_pointed_at(ws: &Workspace, key: &Key, column: Option<&str>) -> Result<()> {
    let parent = ws.table(key)?;
    let keys = ws.db.live.tables().flat_map(|child| {
        let parts = child.parts.iter().filter(move |part| points_at(part, parent, column));
        parts.filter_map(|part| Some((&child.key, part.columns.first()?.as_str())))
    });
    let goes_too = |(child, name): &(&Key, &str)| *child == key && column.is_none_or(|column| column == *name);
    let children = relationships_to(ws, key, column).chain(keys).filter(|it| !goes_too(it));
    let children: std::collections::BTreeSet<String> =
        children.map(|(child, name)| format!("{child}.{name}")).collect();
    if children.is_empty() {
        return Ok(());
    }
    let what = column.map_or_else(|| key.to_string(), |column| format!("{key}.{column}"));
    Err(Error::refused(format!("{what} is referenced by {}", some_of(&children.into_iter().collect::<Vec<_>>())))
        .hint("first drop those columns, or change them so that they do not refer to it"))
}

/// The parent's column, if a foreign key can point at it: no two rows share a value.
fn target<'s>(ws: &'s Workspace, to: &Relationship) -> Option<(&'s Object, &'s Column)> {
    let parent = ws.db.live.get(&ws.naming.key(&to.table))?;
    let is_key = |part: &Part| {
        part.is_key()
            && matches!(ws.grammar.indexed(part).as_slice(), [only] if only.name == to.column && only.prefix.is_none())
    };
    Some((parent, parent.column(&to.column)?)).filter(|_| parent.parts.iter().any(is_key))
}

/// The foreign keys that a table's relationships should have.
fn wanted_links(ws: &Workspace, child: &Object) -> Vec<ForeignKey> {
    let wanted = child.metadata.relationships().filter_map(|(name, to)| {
        let ((parent, far), near) = (target(ws, to)?, child.column(name)?);
        let leads = |part: &Part| {
            matches!(part.kind, PartKind::PrimaryKey | PartKind::Unique | PartKind::Index)
                && ws.grammar.indexed(part).first().is_some_and(|it| it.name == name && it.prefix.is_none())
        };
        let is_users =
            |part: &Part| !is_link(part) && part.columns == [name] && points_at(part, parent, Some(&to.column));
        let kind = ws.grammar.read_type(child, near);
        // Text has to agree in its collation too.
        let same_type =
            kind == ws.grammar.read_type(parent, far) && (!kind.0.is_text() || near.data_type == far.data_type);
        (same_type && child.parts.iter().any(leads) && !child.parts.iter().any(is_users))
            .then(|| link(&child.key, name, parent, to))
    });
    wanted.collect()
}

/// Those that a new table is sure to want, which saves a rebuild.
pub(super) fn links_of_new(ws: &Workspace, key: &Key, table: &TableDef) -> Vec<ForeignKey> {
    let leading = table.indexes.iter().map(|index| index.names()).chain([table.primary_key()]);
    let leading: Vec<String> = leading.filter_map(|names| names.into_iter().next()).collect();
    let wanted = table.columns.iter().filter(|column| leading.contains(&column.name)).filter_map(|column| {
        let to = column.references.as_ref()?;
        let (parent, far) = target(ws, to)?;
        let same_type = (ws.grammar.stored(column), column.unsigned) == ws.grammar.read_type(parent, far);
        same_type.then(|| link(key, &column.name, parent, to))
    });
    wanted.collect()
}

/// Adds and drops foreign keys until the relationships from and to a table have the right ones.
pub(super) fn settle_links(ws: &mut Workspace, key: &Key) -> Result<()> {
    let mut tables: std::collections::BTreeSet<Key> =
        relationships_to(ws, key, None).map(|(it, _)| it.clone()).collect();
    tables.extend(ws.db.live.get(key).map(|table| table.key.clone()));
    for child in &tables {
        let table = ws.table(child)?.clone();
        let wanted = wanted_links(ws, &table);
        let is = |part: &Part, link: &ForeignKey| {
            let parent = ws.db.live.get(&link.parent);
            part.name == link.name && parent.is_some_and(|parent| points_at(part, parent, Some(&link.parent_column)))
        };
        let stale: Vec<&Part> =
            table.parts.iter().filter(|part| is_link(part) && !wanted.iter().any(|it| is(part, it))).collect();
        let missing: Vec<&ForeignKey> =
            wanted.iter().filter(|link| !table.parts.iter().any(|part| is(part, link))).collect();
        for part in stale {
            ws.define(ws.grammar.drop_part(ws.site(child)?, part)?)?;
        }
        for link in missing {
            refuse_orphans(ws, child, link)?;
            ws.define(ws.grammar.add_foreign_key(ws.site(child)?, link)?)?;
        }
    }
    Ok(())
}

fn refuse_orphans(ws: &mut Workspace, child: &Key, link: &ForeignKey) -> Result<()> {
    let ForeignKey { column, parent, parent_column, .. } = link;
    let (near, far, table) = (ws.grammar.name(column), ws.grammar.name(parent_column), ws.grammar.table(parent));
    let found = format!("SELECT 1 FROM {table} AS parent WHERE parent.{far} = child.{near}");
    match ws.count(child, &format!("child.{near} IS NOT NULL AND NOT EXISTS ({found})"))? {
        0 => Ok(()),
        rows => Err(Error::new(
            ErrorKind::Data,
            format!("{child} has {} whose {column} is no {parent_column} of {parent}", count(rows, "row")),
        )
        .hint("mend those rows, or do without the foreign key: REFERENCES ... WITHOUT INDEX")),
    }
}

/// The foreign keys with this column at either end, on an engine where they are in the way of a change.
fn foreign_keys_on(ws: &Workspace, key: &Key, column: &str) -> Result<Vec<Part>> {
    let table = ws.table(key)?;
    let around = ws.db.live.tables().filter(|_| !ws.grammar.rebuilds()).flat_map(|child| {
        let starts_here = move |part: &Part| child.key == *key && part.columns.iter().any(|name| name == column);
        let parts = child.parts.iter().filter(|part| part.references.is_some());
        parts.filter(move |part| starts_here(part) || points_at(part, table, Some(column)))
    });
    Ok(around.cloned().collect())
}

/// Drops the foreign keys of the relationships on a column. Those that still hold come back afterwards.
pub(super) fn release_links(ws: &mut Workspace, key: &Key, column: &str) -> Result<()> {
    ws.define(foreign_keys_on(ws, key, column)?.into_iter().filter(is_link).map(|part| part.drop).collect())
}

/// The statements that put back the user's foreign keys which were in the way of a change of type.
#[derive(Default)]
pub(super) struct SuspendedKeys(Vec<String>);

impl SuspendedKeys {
    /// Drops the user's own foreign keys on a column, until [`Self::restore`].
    pub fn suspend(&mut self, ws: &mut Workspace, key: &Key, column: &str) -> Result<()> {
        let (drops, adds): (Vec<String>, Vec<String>) =
            foreign_keys_on(ws, key, column)?.into_iter().map(|it| (it.drop, it.sql)).unzip();
        self.0.extend(adds);
        ws.define(drops)
    }

    pub fn restore(&mut self, ws: &mut Workspace) -> Result<()> {
        ws.define(std::mem::take(&mut self.0))
            .map_err(|error| error.hint("change both ends of the foreign key, one right after the other"))
    }
}
