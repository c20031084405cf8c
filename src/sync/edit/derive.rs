//! The typed operations that lead from one schema to another, where there are such.

use std::collections::BTreeMap;

use super::Rehearsal;
use crate::Result;
use crate::engine::typed::{self, Grammar};
use crate::migration::{ColumnDef, Document, Edit, Entry, IndexDef, Literal, SchemaDef};
use crate::schema::{Catalog, Key, Kind, Lineage, Object, TableName};
use crate::sql::Dialect;
use crate::sync::script::Program;
use crate::sync::{Database, overlay};

impl Database {
    /// The typed operations that take the schema `from` to `to` exactly, if there are any: the DDL, the metadata
    /// and the rows of constants tables. A scratch database decides.
    pub fn exact_edits(&mut self, from: &Catalog, to: &Catalog, lineage: &Lineage) -> Result<Option<Vec<Edit>>> {
        let Some(edits) = likely_edits(self.dialect(), from, to, lineage) else { return Ok(None) };
        let document = Document { operations: edits.iter().cloned().map(Entry::Edit).collect(), ..Document::default() };
        let Ok(migration) = document.migration("trial") else { return Ok(None) };
        let program = Program::of(&migration.up, self.dialect(), &self.settings)?;
        let mut scratch = Self::scratch(self.url(), &self.settings)?;
        let mut run = scratch.bare_run(from)?;
        let mut rehearsal = Rehearsal { engine: self.engine.as_mut(), live: &Catalog::default(), sql: Vec::new() };
        let ran = run.perform(&program, Some(&mut rehearsal));
        let dump = |catalog: &Catalog| catalog.iter().map(Object::dump_without_rows).collect::<Vec<_>>();
        Ok((ran.is_ok() && dump(&run.live) == dump(to)).then_some(edits))
    }
}

/// The operations that give `from` the metadata of `to`, once SQL has given it the DDL of `to`.
/// `from` has its own metadata as that SQL leaves it.
pub fn metadata_edits(from: &Catalog, to: &Catalog) -> Vec<Edit> {
    let nominal = to.iter().filter(|object| object.is_nominal() && from.get(&object.key).is_none());
    let tables = to.tables().filter_map(|table| {
        let old = from.get(&table.key).map(|old| old.metadata.clone()).unwrap_or_default();
        let (name, new) = (TableName::of(&table.key), table.metadata.clone());
        (old != new).then_some(Edit::SetMetadata { table: name, from: old, to: new })
    });
    nominal.map(|object| Edit::CreateSchema(schema(object))).chain(tables).collect()
}

fn schema(object: &Object) -> SchemaDef {
    SchemaDef { schema: object.key.name.clone(), display: object.metadata.display.clone() }
}

/// What typed operations can make of the difference. They may well leave some of it out.
fn likely_edits(dialect: Dialect, from: &Catalog, to: &Catalog, lineage: &Lineage) -> Option<Vec<Edit>> {
    let (grammar, back) = (typed::grammar(dialect), lineage.reversed());
    let [mut first, mut changes, mut rows, mut last] = [const { Vec::new() }; 4];
    for key in from.differing(to) {
        let (old, new) = (from.get(&key), to.get(&key));
        match (key.kind, old, new) {
            (Kind::Schema, None, Some(new)) => first.push(Edit::CreateSchema(schema(new))),
            (Kind::Schema, Some(old), None) => last.push(Edit::DropSchema(schema(old))),
            (Kind::Table, ..) => {
                if let Some(old) = old.filter(|_| lineage.successor(&key, to).is_none()) {
                    changes.push(Edit::DropTable(grammar.describe(old)));
                }
                let Some(new) = new else { continue };
                let old = back.successor(&key, from);
                match old {
                    Some(old) => changes.extend(table_edits(grammar, old, new, lineage)),
                    None => changes.push(Edit::CreateTable(grammar.describe(new))),
                }
                rows.extend(row_edits(grammar, old, new, lineage)?);
            }
            _ => return None,
        }
    }
    Some([first, changes, rows, last].concat())
}

fn table_edits(grammar: &dyn Grammar, old: &Object, new: &Object, lineage: &Lineage) -> Vec<Edit> {
    let (was, is, table) = (grammar.describe(old), grammar.describe(new), || TableName::of(&new.key));
    let later =
        |name: &str| lineage.column(&old.key, name).and_then(|name| is.columns.iter().find(|it| it.name == name));
    let is_kept = |index: &IndexDef, twin: &IndexDef| {
        let columns = index.columns.iter().map(|column| Some((&later(&column.name)?.name, column.prefix)));
        index.unique == twin.unique && columns.eq(twin.columns.iter().map(|column| Some((&column.name, column.prefix))))
    };
    let mut edits: Vec<Edit> =
        (old.key != new.key).then(|| Edit::RenameTable { table: was.table.clone(), to: table() }).into_iter().collect();
    let gone = was.indexes.iter().filter(|index| !is.indexes.iter().any(|twin| is_kept(index, twin)));
    edits.extend(gone.map(|index| Edit::DropIndex { table: table(), index: index.clone() }));
    let dropped = was.columns.iter().filter(|column| later(&column.name).is_none());
    edits.extend(dropped.map(|column| Edit::DropColumn { table: table(), column: column.clone() }));
    let kept: Vec<(&ColumnDef, &ColumnDef)> =
        was.columns.iter().filter_map(|it| Some((it, later(&it.name)?))).collect();
    let changed = kept.iter().filter(|(from, to)| from != to);
    edits.extend(changed.map(|&(from, to)| Edit::ChangeColumn { table: table(), from: from.clone(), to: to.clone() }));
    let added = is.columns.iter().filter(|column| !kept.iter().any(|(_, to)| to.name == column.name));
    edits.extend(added.map(|column| Edit::AddColumn { table: table(), column: column.clone() }));
    let fresh = is.indexes.iter().filter(|twin| !was.indexes.iter().any(|index| is_kept(index, twin)));
    edits.extend(fresh.map(|index| Edit::AddIndex { table: table(), index: index.clone() }));
    edits
}

/// The rows of a constants table by key, each with its values by column.
fn rows_by_key(
    grammar: &dyn Grammar,
    table: &Object,
    name: impl Fn(&str) -> Option<String>,
) -> BTreeMap<Vec<Literal>, BTreeMap<String, Literal>> {
    let Some(constants) = &table.constants else { return BTreeMap::new() };
    let (kinds, width) = (grammar.types(table, &constants.columns), table.primary_key().unwrap_or_default().len());
    let rows = constants.rows.iter().map(|row| {
        let cells: Vec<Literal> =
            overlay::values(row).iter().zip(&kinds).map(|(it, kind)| typed::literal(it, kind)).collect();
        let named =
            constants.columns.iter().zip(&cells).filter_map(|(column, cell)| Some((name(column)?, cell.clone())));
        (cells.iter().take(width).cloned().collect(), named.collect())
    });
    rows.collect()
}

/// `None` when rows differ and no primary key tells them apart.
fn row_edits(grammar: &dyn Grammar, old: Option<&Object>, new: &Object, lineage: &Lineage) -> Option<Vec<Edit>> {
    let Some(constants) = new.constants.as_ref().filter(|_| old.is_none_or(|old| old.constants.is_some())) else {
        return Some(Vec::new());
    };
    let earlier = old.and_then(|old| old.constants.as_ref()).map(|it| it.rows.as_slice()).unwrap_or_default();
    if new.primary_key().is_none() {
        return (earlier == constants.rows).then(Vec::new);
    }
    let later = |key: &Key, name: &str| lineage.column(key, name).map(str::to_owned);
    let was = old.map(|old| rows_by_key(grammar, old, |name| later(&old.key, name))).unwrap_or_default();
    let is = rows_by_key(grammar, new, |name| Some(name.to_owned()));
    let columns = new.columns().iter().filter(|column| constants.columns.contains(&column.name));
    let defs: Vec<ColumnDef> = columns.map(|column| grammar.column(new, column)).collect();
    let cells = |row: &BTreeMap<String, Literal>| -> Vec<Literal> {
        defs.iter().map(|it| row.get(&it.name).or(it.default.as_ref()).cloned().unwrap_or(Literal::Null)).collect()
    };
    let (table, columns) = (TableName::of(&new.key), defs.iter().map(|it| it.name.clone()).collect::<Vec<_>>());
    let deleted: Vec<_> = was.iter().filter(|(key, _)| !is.contains_key(*key)).map(|(_, row)| cells(row)).collect();
    let written: Vec<_> = is.iter().filter(|(key, row)| was.get(*key).map(cells) != Some(cells(row))).collect();
    let previous = written.iter().filter_map(|(key, _)| was.get(*key).map(cells)).collect();
    let rows: Vec<_> = written.iter().map(|(_, row)| cells(row)).collect();
    let delete = (!deleted.is_empty()).then(|| Edit::DeleteRows {
        table: table.clone(),
        columns: columns.clone(),
        rows: deleted,
        ids: Vec::new(),
    });
    let upsert = (!rows.is_empty()).then_some(Edit::UpsertRows { table, columns, rows, previous });
    Some(delete.into_iter().chain(upsert).collect())
}
