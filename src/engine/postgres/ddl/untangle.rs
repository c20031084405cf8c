//! Restates two catalogs so that their needs alone put the changes in an order that can run.

use std::collections::BTreeSet;

use super::column;
use crate::engine::postgres::fact::{self, ATTACHMENT, Facts};
use crate::engine::postgres::quote::{quote, schema_of};
use crate::schema::{Catalog, Change, Dependency, Key, Kind, Object, Part, PartKind};

pub(super) fn untangled(from: &Catalog, to: &Catalog) -> [Catalog; 2] {
    let [from, mut to] = [from, to].map(with_late_clauses);
    // The default of a new column is computed at once, so what its functions read has to be there.
    for key in from.changed_keys(&to) {
        let Some(table) = to.get(&key).filter(|_| key.kind == Kind::Table && from.get(&key).is_some()) else {
            continue;
        };
        let read = read_through_routines(&to, table).into_iter().filter(|it| !reaches(&to, it, &key));
        let needs: Vec<Dependency> = read.cloned().map(Dependency::of).collect();
        to.objects.edit(&key, |table| table.needs.extend(needs));
    }
    [from, to]
}

/// `catalog` with a part for each clause that cannot be in its table's `CREATE TABLE`: a `NOT NULL` that is not
/// valid, and a default whose function needs the table.
fn with_late_clauses(catalog: &Catalog) -> Catalog {
    let mut restated = catalog.clone();
    for table in catalog.tables() {
        let routines = table.needs.iter().filter(|need| need.key.kind == Kind::Routine);
        // A table is altered after its parents, so a function that needs one of those closes a cycle too.
        let needs_family = |need: &&Dependency| {
            let mut family = std::iter::successors(Some(table), |it| catalog.get(it.parents().first()?));
            family.any(|member| reaches(catalog, &need.key, &member.key))
        };
        let cyclic: Vec<&Dependency> = routines.filter(needs_family).collect();
        if cyclic.is_empty() && !table.parts.iter().any(|part| part.inline) {
            continue;
        }
        let mut table = table.clone();
        table.parts.iter_mut().for_each(|part| part.inline = false);
        let head = format!("ALTER TABLE ONLY {} ALTER COLUMN", table.fact(fact::TARGET));
        for column in table.table.iter_mut().flat_map(|table| &mut table.columns) {
            let is_called = |need: &&Dependency| {
                let name = catalog.get(&need.key).and_then(|it| it.fact(fact::TARGET).split_inclusive('(').next());
                column.default.as_ref().zip(name).is_some_and(|(default, name)| default.contains(name))
            };
            let mut needs: Vec<Dependency> = cyclic.iter().copied().filter(is_called).cloned().collect();
            if needs.is_empty() {
                continue;
            }
            table.needs.retain(|need| !needs.contains(need));
            needs.push(Dependency { columns: vec![column.name.clone()], ..Dependency::of(table.key.clone()) });
            let head = format!("{head} {}", column::name(column));
            let (sql, with) = (format!("{head} {}", column::default_action(column)), column::definition(column));
            column.default = None;
            let drop = format!("{head} DROP DEFAULT");
            table.sql = table.sql.replace(&with, &column::definition(column)).replace(&sql, &drop);
            let name = format!("default of {}", column.name);
            table.parts.push(Part { kind: PartKind::Setting, name, sql, drop, needs, ..Part::default() });
        }
        table.canonical = Some(format!("{} /* with late clauses */", table.definition()));
        restated.insert(table);
    }
    restated
}

/// Whether `start` is `goal`, or cannot be created without it.
fn reaches(catalog: &Catalog, start: &Key, goal: &Key) -> bool {
    let (mut open, mut seen) = (vec![start], BTreeSet::new());
    while let Some(key) = open.pop() {
        if seen.insert(key) {
            open.extend(catalog.get(key).into_iter().flat_map(|object| &object.needs).map(|need| &need.key));
        }
    }
    seen.contains(goal)
}

/// What the bodies of the routines that `object` calls seem to name. The server does not record that.
pub(super) fn read_through_routines<'a>(catalog: &'a Catalog, object: &Object) -> BTreeSet<&'a Key> {
    let called = object.needs.iter().filter(|need| need.key.kind == Kind::Routine);
    let mut open: Vec<&Object> = called.filter_map(|need| catalog.get(&need.key)).collect();
    let mut read = BTreeSet::new();
    while let Some(reader) = open.pop() {
        let words = reader.sql.split(|c: char| !c.is_alphanumeric() && c != '_').chain(reader.sql.split('"'));
        for named in words.flat_map(|word| catalog.objects.called(word)).filter(|it| it.key != object.key) {
            if read.insert(&named.key) && matches!(named.key.kind, Kind::Routine | Kind::View) {
                open.push(named);
            }
        }
    }
    read
}

/// `from` with another definition for each partial index of a table that gains a partition, if there is one.
/// To attach a partition builds its missing indexes, so a partial one has to go and come back afterwards.
pub(super) fn without_partial_indexes(changes: &[Change<'_>], from: &Catalog, to: &Catalog) -> Option<Catalog> {
    let mut restated = None;
    for change in changes {
        let Change::CreatePart(partition, Part { name, .. }) = change else { continue };
        let Some(parent) = partition.parents().first().filter(|_| name == ATTACHMENT) else { continue };
        let parts = [from, to].into_iter().filter_map(|it| it.get(parent)).flat_map(|table| &table.parts);
        for partial in parts.filter(|part| part.has(fact::PARTIAL)) {
            restated.get_or_insert_with(|| from.clone()).objects.edit(parent, |table| {
                let same = table.parts.iter_mut().filter(|part| part.name == partial.name);
                same.for_each(|part| part.canonical = Some(String::new()));
            });
        }
    }
    restated
}

/// The statements that create a partial index of `table`, and attach those of its partitions that belong to it.
pub(super) fn partial_index(catalog: &Catalog, table: &Object, index: &Part) -> Vec<String> {
    let name = |table: &Object, part: &Part| format!("{}.{}", schema_of(&table.key), quote(&part.name));
    let mut statements = vec![index.sql.replacen("ALTER TABLE ", "ALTER TABLE ONLY ", 1)];
    for partition in catalog.tables().filter(|it| it.parents().contains(&table.key)) {
        let attached = partition.parts.iter().filter(|part| part.fact(fact::PARTIAL_PARENT) == index.name);
        statements.extend(
            attached
                .map(|part| format!("ALTER INDEX {} ATTACH PARTITION {}", name(table, index), name(partition, part))),
        );
    }
    statements
}
