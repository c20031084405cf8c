//! Metadata, and the foreign keys that relationships have while both sides are indexed and of one type.

use super::{Editor, differs};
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

impl Editor<'_, '_> {
    /// Metadata in the one form that the ledger keeps.
    pub(super) fn normal(&self, mut column: ColumnMetadata) -> ColumnMetadata {
        column.references.iter_mut().for_each(|to| to.table = self.naming.shortest(&to.table));
        column
    }

    pub(super) fn check_target(&self, to: &Relationship) -> Result<()> {
        self.column(&self.naming.key(&to.table), &to.column).map(drop)
    }

    pub(super) fn describe_column(&mut self, key: &Key, name: &str, column: ColumnMetadata) -> Result<()> {
        self.column(key, name)?;
        column.references.iter().try_for_each(|to| self.check_target(to))?;
        let column = self.normal(column);
        self.edit_metadata(key, |metadata| metadata.set_column(name, column))
    }

    pub(super) fn replace_metadata(&mut self, key: &Key, from: &Metadata, to: &Metadata) -> Result<()> {
        let mut recorded = Metadata { display: from.display.clone(), ..Metadata::default() };
        from.columns.iter().for_each(|(name, column)| recorded.set_column(name, self.normal(column.clone())));
        let found = &self.table(key)?.metadata;
        if *found != recorded {
            return Err(differs(&format!("the metadata of {key}"), &recorded.dump(), &found.dump()));
        }
        self.db.live.set_metadata(key, Metadata { display: to.display.clone(), ..Metadata::default() });
        to.columns.iter().try_for_each(|(name, column)| self.describe_column(key, name, column.clone()))
    }

    pub(super) fn relate(
        &mut self,
        key: &Key,
        name: &str,
        from: Option<&Relationship>,
        to: Option<&Relationship>,
    ) -> Result<()> {
        let found = self.table(key)?.metadata.columns.get(name).cloned().unwrap_or_default();
        if found != self.normal(ColumnMetadata { references: from.cloned(), ..found.clone() }) {
            let [recorded, found] =
                [from, found.references.as_ref()].map(|it| it.map(|it| it.clause(true)).unwrap_or_default());
            return Err(differs(&format!("the relationship of {key}.{name}"), &recorded, &found));
        }
        self.describe_column(key, name, ColumnMetadata { references: to.cloned(), ..found })
    }

    /// The tables and columns whose relationships point at a table, or at one column of it.
    pub(super) fn relationships_to<'s>(
        &'s self,
        key: &'s Key,
        column: Option<&'s str>,
    ) -> impl Iterator<Item = (&'s Key, &'s str)> {
        self.db.live.tables().flat_map(move |child| {
            let is_to_it =
                move |to: &Relationship| self.naming.key(&to.table) == *key && column.is_none_or(|it| it == to.column);
            child.metadata.relationships().filter(move |(_, to)| is_to_it(to)).map(|(name, _)| (&child.key, name))
        })
    }

    pub(super) fn refuse_if_pointed_at(&self, key: &Key, column: Option<&str>) -> Result<()> {
        let parent = self.table(key)?;
        let keys = self.db.live.tables().flat_map(|child| {
            let parts = child.parts.iter().filter(move |part| points_at(part, parent, column));
            parts.filter_map(|part| Some((&child.key, part.columns.first()?.as_str())))
        });
        let goes_too = |(child, name): &(&Key, &str)| *child == key && column.is_none_or(|column| column == *name);
        let children = self.relationships_to(key, column).chain(keys).filter(|it| !goes_too(it));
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
    fn target(&self, to: &Relationship) -> Option<(&Object, &Column)> {
        let parent = self.db.live.get(&self.naming.key(&to.table))?;
        let is_key = |part: &Part| {
            part.is_key()
                && matches!(self.grammar.indexed(part).as_slice(), [only] if only.name == to.column && only.prefix.is_none())
        };
        Some((parent, parent.column(&to.column)?)).filter(|_| parent.parts.iter().any(is_key))
    }

    /// The foreign keys that a table's relationships should have.
    fn wanted_links(&self, child: &Object) -> Vec<ForeignKey> {
        let wanted = child.metadata.relationships().filter_map(|(name, to)| {
            let ((parent, far), near) = (self.target(to)?, child.column(name)?);
            let leads = |part: &Part| {
                matches!(part.kind, PartKind::PrimaryKey | PartKind::Unique | PartKind::Index)
                    && self.grammar.indexed(part).first().is_some_and(|it| it.name == name && it.prefix.is_none())
            };
            let is_users =
                |part: &Part| !is_link(part) && part.columns == [name] && points_at(part, parent, Some(&to.column));
            let kind = self.grammar.read_type(child, near);
            // Text has to agree in its collation too.
            let same_type =
                kind == self.grammar.read_type(parent, far) && (!kind.0.is_text() || near.data_type == far.data_type);
            (same_type && child.parts.iter().any(leads) && !child.parts.iter().any(is_users))
                .then(|| link(&child.key, name, parent, to))
        });
        wanted.collect()
    }

    /// Those that a new table is sure to want, which saves a rebuild.
    pub(super) fn links_of_new(&self, key: &Key, table: &TableDef) -> Vec<ForeignKey> {
        let leading = table.indexes.iter().map(|index| index.names()).chain([table.primary_key()]);
        let leading: Vec<String> = leading.filter_map(|names| names.into_iter().next()).collect();
        let wanted = table.columns.iter().filter(|column| leading.contains(&column.name)).filter_map(|column| {
            let to = column.references.as_ref()?;
            let (parent, far) = self.target(to)?;
            let same_type = (self.grammar.stored(column), column.unsigned) == self.grammar.read_type(parent, far);
            same_type.then(|| link(key, &column.name, parent, to))
        });
        wanted.collect()
    }

    /// Adds and drops foreign keys until the relationships from and to a table have the right ones.
    pub(super) fn settle_links(&mut self, key: &Key) -> Result<()> {
        let mut tables: std::collections::BTreeSet<Key> =
            self.relationships_to(key, None).map(|(it, _)| it.clone()).collect();
        tables.extend(self.db.live.get(key).map(|table| table.key.clone()));
        for child in &tables {
            let table = self.table(child)?.clone();
            let wanted = self.wanted_links(&table);
            let is = |part: &Part, link: &ForeignKey| {
                let parent = self.db.live.get(&link.parent);
                part.name == link.name
                    && parent.is_some_and(|parent| points_at(part, parent, Some(&link.parent_column)))
            };
            let stale: Vec<&Part> =
                table.parts.iter().filter(|part| is_link(part) && !wanted.iter().any(|it| is(part, it))).collect();
            let missing: Vec<&ForeignKey> =
                wanted.iter().filter(|link| !table.parts.iter().any(|part| is(part, link))).collect();
            for part in stale {
                self.define(self.grammar.drop_part(self.site(child)?, part)?)?;
            }
            for link in missing {
                self.refuse_orphans(child, link)?;
                self.define(self.grammar.add_foreign_key(self.site(child)?, link)?)?;
            }
        }
        Ok(())
    }

    fn refuse_orphans(&mut self, child: &Key, link: &ForeignKey) -> Result<()> {
        let ForeignKey { column, parent, parent_column, .. } = link;
        let (near, far, table) =
            (self.grammar.name(column), self.grammar.name(parent_column), self.grammar.table(parent));
        let found = format!("SELECT 1 FROM {table} AS parent WHERE parent.{far} = child.{near}");
        match self.count(child, &format!("child.{near} IS NOT NULL AND NOT EXISTS ({found})"))? {
            0 => Ok(()),
            rows => Err(Error::new(
                ErrorKind::Data,
                format!("{child} has {} whose {column} is no {parent_column} of {parent}", count(rows, "row")),
            )
            .hint("mend those rows, or do without the foreign key: REFERENCES ... WITHOUT INDEX")),
        }
    }

    /// The foreign keys with this column at either end, on an engine where they are in the way of a change.
    fn foreign_keys_on(&self, key: &Key, column: &str) -> Result<Vec<Part>> {
        let table = self.table(key)?;
        let around = self.db.live.tables().filter(|_| !self.grammar.rebuilds()).flat_map(|child| {
            let starts_here = move |part: &Part| child.key == *key && part.columns.iter().any(|name| name == column);
            let parts = child.parts.iter().filter(|part| part.references.is_some());
            parts.filter(move |part| starts_here(part) || points_at(part, table, Some(column)))
        });
        Ok(around.cloned().collect())
    }

    /// Drops the foreign keys of the relationships on a column. Those that still hold come back afterwards.
    pub(super) fn release_links(&mut self, key: &Key, column: &str) -> Result<()> {
        self.define(self.foreign_keys_on(key, column)?.into_iter().filter(is_link).map(|part| part.drop).collect())
    }

    /// Drops the user's own foreign keys on a column, until [`Self::restore_suspended`].
    pub(super) fn suspend_foreign_keys(&mut self, key: &Key, column: &str) -> Result<()> {
        let (drops, adds): (Vec<String>, Vec<String>) =
            self.foreign_keys_on(key, column)?.into_iter().map(|it| (it.drop, it.sql)).unzip();
        self.suspended.extend(adds);
        self.define(drops)
    }

    pub(super) fn restore_suspended(&mut self) -> Result<()> {
        let statements = std::mem::take(&mut self.suspended);
        self.define(statements)
            .map_err(|error| error.hint("change both ends of the foreign key, one right after the other"))
    }
}
