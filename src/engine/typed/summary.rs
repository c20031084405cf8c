//! What a typed operation means, as statements that never run.
//!
//! The real statements depend on the database, and one that rebuilds a table reads as a drop. A summary has the
//! hints of what is meant, so whatever reads hints takes a typed operation as it would take SQL. Its text names the
//! tables, columns and rows. The shelf stores digests of that text, so it must not be reworded.

use super::SqlWriter;
use crate::schema::{ColumnDef, Edit, Key, Naming, Relationship};
use crate::sql::{Hint, Name, Statement, Subject};

/// The statements that sum up `edit`, which is on `line` of its file.
pub(crate) fn summary(writer: &dyn SqlWriter, naming: &Naming, edit: &Edit, line: usize) -> Vec<Statement> {
    let statement = |sql: String, hints: Vec<Hint>| Statement { sql, line, copy_data: None, control: None, hints };
    let name_of =
        |key: &Key| Name { schema: writer.has_schemas().then(|| key.schema_name().to_owned()), name: key.name.clone() };
    let key = edit.table().map(|table| naming.key(table)).unwrap_or_default();
    let (table, name) = (writer.table(&key), || name_of(&key));
    let alter_table = |key: &Key, action: String, hint: Option<Hint>| {
        let hints = [Hint::Alter(Subject::Table, name_of(key))].into_iter().chain(hint).collect();
        statement(format!("ALTER TABLE {} {action}", writer.table(key)), hints)
    };
    let alter = |action: String, hint: Option<Hint>| alter_table(&key, action, hint);
    let parent = |Relationship { table, column, .. }: &Relationship| {
        format!(" REFERENCES {} ({})", writer.table(&naming.key(table)), writer.name(column))
    };
    let define = |column: &ColumnDef| {
        let references = column.references.as_ref().map(parent).unwrap_or_default();
        format!("{} {}{}{references}", writer.name(&column.name), column.kind, writer.constraints(column))
    };
    let constraint = |to: Option<&Relationship>| {
        alter(to.map_or("DROP CONSTRAINT metadata".to_owned(), |to| format!("ADD FOREIGN KEY (c){}", parent(to))), None)
    };
    match edit {
        Edit::CreateSchema(it) => {
            let hint = Hint::Create(Subject::Schema, Name::plain(&it.schema));
            vec![statement(format!("CREATE SCHEMA {}", writer.name(&it.schema)), vec![hint])]
        }
        Edit::DropSchema(it) => {
            let mut hints = vec![Hint::Drop(Subject::Schema, Name::plain(&it.schema))];
            hints.extend(writer.dialect().drops_schemas_with_contents().then_some(Hint::Cascade));
            vec![statement(format!("DROP SCHEMA {}", writer.name(&it.schema)), hints)]
        }
        Edit::CreateTable(it) => {
            let columns = it.columns.iter().map(define).collect::<Vec<_>>().join(", ");
            vec![statement(format!("CREATE TABLE {table} ({columns})"), vec![Hint::Create(Subject::Table, name())])]
        }
        Edit::DropTable(_) => vec![statement(format!("DROP TABLE {table}"), vec![Hint::Drop(Subject::Table, name())])],
        Edit::RenameTable { to, .. } => {
            let to = naming.key(to);
            let renamed = Key { schema: key.schema.clone(), ..to.clone() };
            let rename = |from: &Key, to: &Key, action: String| {
                let hint = Hint::Rename { subject: Subject::Table, from: name_of(from), to: name_of(to) };
                alter_table(from, action, Some(hint))
            };
            let moves =
                (renamed != to).then(|| rename(&renamed, &to, format!("SET SCHEMA {}", writer.name(to.schema_name()))));
            [rename(&key, &renamed, format!("RENAME TO {}", writer.name(&to.name)))].into_iter().chain(moves).collect()
        }
        Edit::AddColumn { column, .. } => vec![alter(format!("ADD COLUMN {}", define(column)), None)],
        Edit::DropColumn { column, .. } => {
            let hint = Hint::DropColumn { table: name(), column: column.name.clone() };
            vec![alter(format!("DROP COLUMN {}", writer.name(&column.name)), Some(hint))]
        }
        Edit::ChangeColumn { from, to, .. } => {
            let ([old, new], mut statements) = ([from, to].map(|column| writer.name(&column.name)), Vec::new());
            if old != new {
                let hint = Hint::RenameColumn { table: name(), from: from.name.clone(), to: to.name.clone() };
                statements.push(alter(format!("RENAME COLUMN {old} TO {new}"), Some(hint)));
            }
            if (&from.kind, from.unsigned) != (&to.kind, to.unsigned) {
                let hint = Hint::Convert { table: name(), column: Some(to.name.clone()) };
                statements.push(alter(format!("ALTER COLUMN {new} TYPE {}", to.kind), Some(hint)));
            }
            if to.not_null && !from.not_null {
                statements.push(alter(format!("ALTER COLUMN {new} SET NOT NULL"), None));
            }
            statements.push(constraint(to.references.as_ref()));
            statements
        }
        Edit::AddIndex { index, .. } => {
            let (unique, columns) = (if index.unique { "UNIQUE " } else { "" }, writer.names(&index.names()));
            vec![statement(
                format!("CREATE {unique}INDEX ON {table} ({columns})"),
                vec![Hint::Alter(Subject::Table, name())],
            )]
        }
        Edit::AddRelationship { references, .. } => vec![constraint(Some(references))],
        Edit::SetMetadata { to, .. } => {
            to.relationships().map(|(_, to)| Some(to)).chain([None]).map(constraint).collect()
        }
        Edit::DropIndex { .. } | Edit::DropRelationship { .. } => vec![constraint(None)],
        // The values are there for the shelf, which asks whether an edited file still writes the same rows.
        Edit::UpsertRows { columns, rows, .. } => {
            let rows =
                rows.iter().flatten().map(|value| writer.text(&value.to_string())).collect::<Vec<_>>().join(", ");
            // A back-out restores only the columns that a statement sets.
            let set = columns.iter().map(|name| format!("{} = NULL", writer.name(name))).collect::<Vec<_>>().join(", ");
            vec![
                statement(format!("UPDATE {table} SET {set}"), vec![Hint::Update(name())]),
                statement(
                    format!("INSERT INTO {table} ({}) VALUES ({rows})", writer.names(columns)),
                    vec![Hint::Insert(name())],
                ),
            ]
        }
        Edit::DeleteRows { rows, ids, .. } => {
            let keys: Vec<String> =
                rows.iter().flatten().chain(ids).map(|value| writer.text(&value.to_string())).collect();
            vec![statement(format!("DELETE FROM {table} WHERE 1 IN ({})", keys.join(", ")), vec![Hint::Delete(name())])]
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::engine::driver;
    use crate::sql::{Dialect, split};

    #[test]
    fn an_operation_has_the_hints_that_its_text_would_have_as_sql() {
        let to = json!({ "table": "p", "column": "id", "name": "p", "reverse": "ts" });
        let a = json!({ "name": "a", "type": "INTEGER" });
        let b = json!({ "name": "B", "type": "CHAR(2)", "not_null": true, "default": "x", "references": to });
        for edit in [
            json!({ "create_schema": { "schema": "s" } }),
            json!({ "drop_schema": { "schema": "s" } }),
            json!({ "create_table": { "table": "s.T", "columns": [a, b] } }),
            json!({ "drop_table": { "table": "t", "columns": [a] } }),
            json!({ "rename_table": { "table": "t", "to": "s.u" } }),
            json!({ "add_column": { "table": "t", "column": b } }),
            json!({ "drop_column": { "table": "t", "column": b } }),
            json!({ "change_column": { "table": "t", "from": a, "to": b } }),
            json!({ "add_index": { "table": "t", "index": { "columns": ["a"], "unique": true } } }),
            json!({ "drop_index": { "table": "t", "index": { "columns": ["a"] } } }),
            json!({ "set_metadata": { "table": "t", "to": { "columns": { "a": { "references": to } } } } }),
            json!({ "upsert_rows": { "table": "t", "columns": ["a"], "rows": [[1], [2]] } }),
            json!({ "delete_rows": { "table": "t", "columns": ["a"], "rows": [[1]] } }),
        ] {
            let edit: Edit = serde_json::from_value(edit).unwrap();
            for dialect in Dialect::ALL {
                let writer = driver(dialect).sql_writer;
                let naming = Naming { has_schemas: writer.has_schemas(), ..Naming::default() };
                for statement in summary(writer, &naming, &edit, 1) {
                    assert_eq!(split(&statement.sql, dialect).unwrap(), [statement], "{dialect:?}");
                }
            }
        }
    }
}
