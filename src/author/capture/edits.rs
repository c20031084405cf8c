//! A guess at the typed operations behind a table's difference. A scratch database judges whether it is exact.

use super::rows::with_parents;
use crate::engine::typed::{self, SqlWriter};
use crate::schema::{Catalog, Edit, Key, Kind, Object, RenameMap, TableName};
use crate::sql::Dialect;

/// The operations for one table, which had the key `from` and has the key `to`.
pub(super) struct TableEdits {
    pub from: Key,
    pub to: Key,
    pub edits: Vec<Edit>,
}

/// One guess for each table that differs: dropped ones, children first, and then the others, parents first.
pub(super) fn guesses(before: &Catalog, after: &Catalog, lineage: &RenameMap, dialect: Dialect) -> Vec<TableEdits> {
    let (writer, back, mut guesses) = (typed::sql_writer(dialect), lineage.reversed(), Vec::new());
    let is_table = |object: &&Object| object.key.kind == Kind::Table;
    for old in with_parents(before, before.objects.keys()).into_iter().rev().filter(is_table) {
        if lineage.successor(&old.key, after).is_none() {
            let edits = vec![Edit::DropTable(writer.describe(old))];
            guesses.push(TableEdits { from: old.key.clone(), to: old.key.clone(), edits });
        }
    }
    for new in with_parents(after, after.objects.keys()).into_iter().filter(is_table) {
        let (from, edits) = match back.successor(&new.key, before) {
            Some(old) => (old.key.clone(), alterations(writer, old, new, lineage)),
            None => (new.key.clone(), vec![Edit::CreateTable(writer.describe(new))]),
        };
        guesses.push(TableEdits { from, to: new.key.clone(), edits });
    }
    guesses.retain(|guess| !guess.edits.is_empty());
    guesses
}

fn alterations(writer: &dyn SqlWriter, old: &Object, new: &Object, lineage: &RenameMap) -> Vec<Edit> {
    let (was, is) = (writer.describe(old), writer.describe(new));
    let (table, mut edits) = (TableName::of(&new.key), Vec::new());
    // An index that only follows a rename keeps its name.
    let indexes = |ours: &Object, theirs: &Object, lineage: &RenameMap| {
        let others = writer.indexes(theirs);
        let mut indexes = writer.indexes(ours);
        indexes.retain(|(index, part)| {
            let names = index.names();
            let names = || names.iter().map(|name| lineage.column(&ours.key, name).map(str::to_owned));
            !others.iter().any(|(other, its)| {
                its.name == part.name && other.unique == index.unique && names().eq(other.names().into_iter().map(Some))
            })
        });
        indexes.into_iter().map(|(index, _)| index).collect::<Vec<_>>()
    };
    let dropped = indexes(old, new, lineage).into_iter();
    edits.extend(dropped.map(|index| Edit::DropIndex { table: was.table.clone(), index }));
    if old.key != new.key {
        edits.push(Edit::RenameTable { table: was.table.clone(), to: table.clone() });
    }
    let mut added = is.columns;
    for from in was.columns {
        let place = added.iter().position(|to| lineage.column(&old.key, &from.name) == Some(&to.name));
        match place.map(|place| added.remove(place)) {
            None => edits.push(Edit::DropColumn { table: table.clone(), column: from }),
            Some(to) if to != from => edits.push(Edit::ChangeColumn { table: table.clone(), from, to }),
            Some(_) => {}
        }
    }
    edits.extend(added.into_iter().map(|column| Edit::AddColumn { table: table.clone(), column }));
    let added = indexes(new, old, &lineage.reversed()).into_iter();
    edits.extend(added.map(|index| Edit::AddIndex { table: table.clone(), index }));
    edits
}
