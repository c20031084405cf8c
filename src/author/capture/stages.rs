//! The stages of a captured migration. A new NOT NULL column of a constants table is added as
//! nullable, is filled, and only then becomes NOT NULL.

use super::changes::{Changes, scratch_with};
use crate::Result;
use crate::database::Database;
use crate::engine::{Value, typed};
use crate::execute::constants;
use crate::migration::{Document, Entry, Migration};
use crate::schema::{Catalog, Column, ColumnDef, Edit, Object, RenameMap, TableName};

/// One stage: its DDL, and then the rows of constants tables.
pub(super) struct Stage {
    pub start: Catalog,
    pub goal: Catalog,
    pub lineage: RenameMap,
}

/// One stage, or two where rows have to be filled before a column can be NOT NULL.
pub(super) fn stages(changes: &Changes, database: &Database) -> Result<Vec<Stage>> {
    let (start, goal, lineage) = (changes.start.clone(), changes.goal.clone(), changes.effect.lineage.clone());
    let (writer, mut edits, mut loosened) = (typed::sql_writer(database.dialect()), Vec::new(), Vec::new());
    for (old, new) in start.tables().filter_map(|old| Some((old, lineage.successor(&old.key, &goal)?))) {
        for column in new.columns().iter().filter(|column| needs_filling(old, column, &lineage)) {
            let from = writer.column(new, column);
            if !from.primary_key {
                let to = ColumnDef { not_null: false, ..from.clone() };
                edits.push(Entry::Edit(Edit::ChangeColumn { table: TableName::of(&new.key), from, to }));
                loosened.push(new.key.clone());
            }
        }
    }
    if edits.is_empty() {
        return Ok(vec![Stage { start, goal, lineage }]);
    }
    let mut scratch = scratch_with(&goal, database)?;
    scratch.replay(&[&json("0_loosen", edits)?])?;
    let (reached, mut halfway) = (scratch.inspect()?, goal.clone());
    for key in &loosened {
        halfway.set(key, reached.objects.get(key).cloned());
    }
    Ok(vec![
        Stage { start, goal: halfway.clone(), lineage },
        Stage { start: halfway, goal, lineage: RenameMap::default() },
    ])
}

/// Whether `column` is required, and a constant row of `old` has no value for it.
fn needs_filling(old: &Object, column: &Column, lineage: &RenameMap) -> bool {
    let Some(constants) = old.constants.as_ref().filter(|it| !it.rows.is_empty()) else { return false };
    let is_it = |name: &String| lineage.column(&old.key, name) == Some(column.name.as_str());
    let lacks_value = match constants.columns.iter().position(is_it) {
        Some(at) => constants.rows.iter().map(constants::values).any(|row| row.get(at).is_some_and(Value::is_null)),
        None => column.default.is_none(),
    };
    lacks_value && column.not_null && !column.generated && !column.auto_increment
}

pub(super) fn json(name: &str, operations: Vec<Entry>) -> Result<Migration> {
    Document { operations, ..Document::default() }.migration(name)
}
