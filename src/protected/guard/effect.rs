//! The data that has gone between two schemas. Pure.

use std::collections::BTreeSet;

use super::rebuild::{Rebuild, moves_rows};
use super::target::Target;
use crate::schema::{Catalog, Key, Kind, Object, RenameMap};
use crate::sql::{self, Dialect, Hint, PartitionList, Statement, Token, TokenSlice};

/// The tables and stored columns of `before` that have no successor in `after`.
pub fn dropped<'a>(before: impl Iterator<Item = &'a Object>, after: &Catalog, lineage: &RenameMap) -> BTreeSet<Target> {
    let mut dropped = BTreeSet::new();
    for old in before.filter(|table| table.holds_rows()) {
        let Some(new) = lineage.successor(&old.key, after) else {
            dropped.insert(Target::Table(old.key.clone()));
            continue;
        };
        let is_gone =
            |name: &str| lineage.column(&old.key, name).and_then(|name| new.column(name)).is_none_or(|it| it.generated);
        let columns = old.columns().iter().filter(|column| !column.generated && is_gone(&column.name));
        dropped.extend(columns.map(|column| Target::Column(old.key.clone(), column.name.clone())));
    }
    dropped
}

/// What `statements` have in fact dropped on their way from `start` to `after`. `rebuilds` are theirs.
pub fn lost(
    [start, after]: [&Catalog; 2],
    statements: &[&Statement],
    rebuilds: &[Rebuild],
    dialect: Dialect,
) -> BTreeSet<Target> {
    let hints = || statements.iter().flat_map(|statement| &statement.hints);
    let lineage = RenameMap::find(start, after, hints());
    let mut lost = dropped(start.tables(), after, &lineage);
    for statement in statements.iter().filter(|it| moves_rows(it, dialect)) {
        let words = statement.tokens(dialect);
        let converted =
            words.find("CONVERT TABLE").map_or(&[][..], |at| &words[at + 2..words.find("TO").unwrap_or(0).max(at + 2)]);
        lost.retain(|target| !matches!(target, Target::Table(key) if converted.names(&key.name)));
    }
    let says = |word: &str| statements.iter().any(|it| it.sql.to_lowercase().contains(word));
    for (old, new) in start.iter().filter_map(|old| Some((old, lineage.successor(&old.key, after)?))) {
        let (key, is_same_table) = (&old.key, old.id.is_some() && old.id == new.id);
        let mut own = rebuilds.iter().filter(|it| it.origin == *key && it.at < statements.len() && !is_same_table);
        if !old.holds_rows() {
            // Only its attributes count.
        } else if old.id.is_some() && new.id.is_some() && !is_same_table && own.clone().next().is_none()
            || own.clone().any(|it| !it.is_copied() && (it.is_certain || old.id.is_some()))
        {
            // Another table has taken its name.
            lost.insert(Target::Table(key.clone()));
        } else {
            lost.extend(own.by_ref().flat_map(Rebuild::left_out));
            let is_named =
                |name: &str| hints().any(|it| matches!(it, Hint::DropColumn { column, .. } if column == name));
            let replaced = old.columns().iter().filter(|column| {
                is_same_table
                    && !column.generated
                    && new.columns().iter().all(|it| it.id != column.id)
                    && !is_named(&column.name)
            });
            lost.extend(replaced.map(|column| Target::Column(key.clone(), column.name.clone())));
        }
        if old == new {
            continue;
        }
        let (had, has) = (partitions(old), partitions(new));
        if !has.is_empty() && had != has && !["reorganize", "partition by", "convert partition"].into_iter().any(says) {
            lost.extend(had.difference(&has).map(|name| Target::Partition(key.clone(), name.clone())));
        }
        let has = attributes(new, dialect);
        let is_renamed = |name: &String| {
            let renames = |words: Vec<Token>| words.has("RENAME") && words.names(name);
            lineage.column(key, name).is_some_and(|now| now != name)
                || key.kind == Kind::Type && statements.iter().any(|it| renames(it.tokens(dialect)))
        };
        for name in attributes(old, dialect).difference(&has).filter(|name| !is_renamed(name)) {
            lost.extend(holders(start, key, name));
        }
    }
    lost
}

/// The partitions that are listed in a table's definition.
pub fn partitions(table: &Object) -> BTreeSet<String> {
    let list = table.table.as_ref().and_then(|table| PartitionList::of(&table.limits));
    list.iter().flat_map(PartitionList::names).map(str::to_owned).collect()
}

/// The attributes of a composite type, or of the type of a table's rows.
pub fn attributes(object: &Object, dialect: Dialect) -> BTreeSet<String> {
    if object.key.kind != Kind::Type {
        return object.columns().iter().map(|column| column.name.clone()).collect();
    }
    let words = sql::code_tokens(&object.sql, dialect);
    let (list, mut depth) = (words.find("AS (").map_or(&[][..], |at| &words[at + 1..]), 0);
    let names = list.windows(2).filter(|pair| {
        depth += pair[0].nesting();
        depth == 1 && (pair[0].is_symbol("(") || pair[0].is_symbol(","))
    });
    names.filter_map(|pair| pair[1].identifier()).collect()
}

/// The types that are `root` or are built on it.
pub fn types_over(catalog: &Catalog, root: &Key) -> BTreeSet<Key> {
    let mut types = BTreeSet::from([root.clone()]);
    loop {
        let is_next = |it: &&Object| !types.contains(&it.key) && it.needs.iter().any(|need| types.contains(&need.key));
        let Some(next) = catalog.objects.of_kind(Kind::Type).find(is_next) else { return types };
        types.insert(next.key.clone());
    }
}

/// The places that hold values of one attribute of the type `owner`.
pub fn holders(catalog: &Catalog, owner: &Key, attribute: &str) -> Vec<Target> {
    let (types, mut found) = (types_over(catalog, owner), Vec::new());
    for table in catalog.tables().filter(|table| table.holds_rows()) {
        for column in table.columns().iter().filter(|it| it.user_type.as_ref().is_some_and(|key| types.contains(key))) {
            let (key, name) = (table.key.clone(), column.name.clone());
            // Inside an array or another type, any value may have it.
            let is_direct = column.user_type.as_ref() == Some(owner) && !column.is_array();
            found.push(if is_direct {
                Target::Attribute(key, name, attribute.to_owned())
            } else {
                Target::Column(key, name)
            });
        }
    }
    found
}
