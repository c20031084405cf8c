//! The gist of a typed operation as SQL that never runs.
//!
//! The real statements depend on the database, and one that rebuilds a table reads as a drop. The gist says what
//! is meant, so whatever reads statements for their hints takes a typed operation as it would take SQL.

use super::SqlWriter;
use crate::schema::{ColumnDef, Edit, Naming, Relationship, TableName};

/// One statement or more, with semicolons between them.
pub(crate) fn sketch(writer: &dyn SqlWriter, naming: &Naming, edit: &Edit) -> String {
    let name = |table: &TableName| writer.table(&naming.key(table));
    let parent = |to: &Relationship| format!(" REFERENCES {} ({})", name(&to.table), writer.name(&to.column));
    let define = |column: &ColumnDef| {
        let references = column.references.as_ref().map(parent).unwrap_or_default();
        format!("{} {}{}{references}", writer.name(&column.name), column.kind, writer.constraints(column))
    };
    let table = edit.table().map(name).unwrap_or_default();
    let alter = |action: String| format!("ALTER TABLE {table} {action}");
    let constraint = |to: Option<&Relationship>| {
        alter(to.map_or("DROP CONSTRAINT metadata".to_owned(), |to| format!("ADD FOREIGN KEY (c){}", parent(to))))
    };
    match edit {
        Edit::CreateSchema(it) => format!("CREATE SCHEMA {}", writer.name(&it.schema)),
        Edit::DropSchema(it) => format!("DROP SCHEMA {}", writer.name(&it.schema)),
        Edit::CreateTable(it) => {
            format!("CREATE TABLE {table} ({})", it.columns.iter().map(define).collect::<Vec<_>>().join(", "))
        }
        Edit::DropTable(_) => format!("DROP TABLE {table}"),
        Edit::RenameTable { table: from, to } => {
            let (from, to) = (naming.key(from), naming.key(to));
            let renamed = writer.table(&crate::schema::Key { schema: from.schema.clone(), ..to.clone() });
            let schema = writer.name(if to.schema.is_empty() { "public" } else { &to.schema });
            let moves = (from.schema != to.schema).then(|| format!(";ALTER TABLE {renamed} SET SCHEMA {schema}"));
            alter(format!("RENAME TO {}{}", writer.name(&to.name), moves.unwrap_or_default()))
        }
        Edit::AddColumn { column, .. } => alter(format!("ADD COLUMN {}", define(column))),
        Edit::DropColumn { column, .. } => alter(format!("DROP COLUMN {}", writer.name(&column.name))),
        Edit::ChangeColumn { from, to, .. } => {
            let [old, new] = [from, to].map(|column| writer.name(&column.name));
            let actions = [
                (old != new, format!("RENAME COLUMN {old} TO {new}")),
                (
                    (&from.kind, from.unsigned) != (&to.kind, to.unsigned),
                    format!("ALTER COLUMN {new} TYPE {}", to.kind),
                ),
                (to.not_null && !from.not_null, format!("ALTER COLUMN {new} SET NOT NULL")),
            ];
            let actions = actions.into_iter().filter(|(is_due, _)| *is_due).map(|(_, action)| alter(action));
            actions.chain([constraint(to.references.as_ref())]).collect::<Vec<_>>().join(";")
        }
        Edit::AddIndex { index, .. } => {
            format!(
                "CREATE {}INDEX ON {table} ({})",
                if index.unique { "UNIQUE " } else { "" },
                writer.names(&index.names())
            )
        }
        Edit::AddRelationship { references, .. } => constraint(Some(references)),
        Edit::SetMetadata { to, .. } => {
            let relationships = to.relationships().map(|(_, to)| Some(to));
            relationships.chain([None]).map(constraint).collect::<Vec<_>>().join(";")
        }
        Edit::DropIndex { .. } | Edit::DropRelationship { .. } => constraint(None),
        // The values are there for the shelf, which asks whether an edited file still writes the same rows.
        Edit::UpsertRows { columns, rows, .. } => {
            let rows =
                rows.iter().flatten().map(|value| writer.text(&value.to_string())).collect::<Vec<_>>().join(", ");
            // A back-out restores only the columns that a statement sets.
            let set = columns.iter().map(|name| format!("{} = NULL", writer.name(name))).collect::<Vec<_>>().join(", ");
            format!("UPDATE {table} SET {set};INSERT INTO {table} ({}) VALUES ({rows})", writer.names(columns))
        }
        Edit::DeleteRows { rows, ids, .. } => {
            let keys = rows.iter().flatten().chain(ids).map(|value| writer.text(&value.to_string()));
            format!("DELETE FROM {table} WHERE 1 IN ({})", keys.collect::<Vec<_>>().join(", "))
        }
    }
}
