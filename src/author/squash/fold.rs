//! Shortens a run of typed operations by folding a table's later changes into its creation.
//!
//! It works on the operations and not on a database, whose engine would blur their types.

use crate::schema::{ColumnDef, Edit, TableDef, TableName};

/// Operations with the same result on an empty database. What cannot be folded stays in its place.
pub(super) fn fold(edits: &[&Edit]) -> Vec<Edit> {
    let mut folded: Vec<Edit> = Vec::new();
    for &edit in edits {
        let creates = |it: &Edit| matches!(it, Edit::CreateTable(created) if Some(&created.table) == edit.table());
        let place = folded.iter().rposition(creates).filter(|&place| can_move_to(edit, &folded, place));
        match (place, edit) {
            (Some(place), Edit::DropTable(_)) => drop(folded.remove(place)),
            (Some(place), _) => {
                if !absorb(&mut folded[place], edit) {
                    folded.push(edit.clone());
                }
            }
            (None, _) => folded.push(edit.clone()),
        }
    }
    folded
}

/// The tables that an operation points at or renames to.
fn targets(edit: &Edit) -> Vec<&TableName> {
    fn of(column: &ColumnDef) -> Option<&TableName> {
        column.references.as_ref().map(|to| &to.table)
    }
    match edit {
        Edit::CreateTable(table) | Edit::DropTable(table) => table.columns.iter().filter_map(of).collect(),
        Edit::AddColumn { column, .. } | Edit::DropColumn { column, .. } => of(column).into_iter().collect(),
        Edit::ChangeColumn { from, to, .. } => of(from).into_iter().chain(of(to)).collect(),
        Edit::AddRelationship { references, .. } | Edit::DropRelationship { references, .. } => vec![&references.table],
        Edit::SetMetadata { from, to, .. } => {
            from.relationships().chain(to.relationships()).map(|it| &it.1.table).collect()
        }
        Edit::RenameTable { to, .. } => vec![to],
        _ => Vec::new(),
    }
}

/// Whether nothing after the creation at `place` depends on `edit` coming later.
fn can_move_to(edit: &Edit, folded: &[Edit], place: usize) -> bool {
    // One table has several spellings, with and without its schema.
    let is_among = |name: &TableName, names: &[&TableName]| {
        names.iter().any(|it| it.name.ends_with(&name.name) || name.name.ends_with(&it.name))
    };
    let touched: Vec<&TableName> = edit.table().into_iter().chain(targets(edit)).collect();
    let only_adds = matches!(edit, Edit::AddColumn { .. } | Edit::AddIndex { .. });
    folded[place + 1..].iter().all(|between| {
        let points_here = edit.table().is_some_and(|table| is_among(table, &targets(between)));
        let is_harmless = only_adds && !matches!(between, Edit::RenameTable { .. });
        !between.table().is_some_and(|table| is_among(table, &touched)) && (is_harmless || !points_here)
    })
}

/// Makes a creation include a change. Returns whether it could.
fn absorb(creation: &mut Edit, edit: &Edit) -> bool {
    let Edit::CreateTable(TableDef { columns, indexes, .. }) = creation else { return false };
    // An index is named after its columns, and keeps that name.
    let is_loose = |column: &ColumnDef| {
        !column.primary_key
            && column.references.is_none()
            && !indexes.iter().any(|it| it.names().contains(&column.name))
    };
    let place = |name: &str| columns.iter().position(|column| column.name == name);
    match edit {
        Edit::AddColumn { column, .. } if !column.primary_key => columns.push(column.clone()),
        Edit::AddIndex { index, .. } => indexes.push(index.clone()),
        Edit::DropIndex { index, .. } if indexes.contains(index) => indexes.retain(|it| it != index),
        Edit::DropColumn { column, .. } if is_loose(column) => columns.retain(|it| it.name != column.name),
        Edit::ChangeColumn { from, to, .. } if is_loose(from) && is_loose(to) && !from.unsigned => {
            let Some(place) = place(&from.name) else { return false };
            columns[place] = to.clone();
        }
        _ => return false,
    }
    true
}
