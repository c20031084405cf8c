//! Typed operations in the `alter` language.

use std::fmt::{self, Display, Formatter};

use crate::schema::{ColumnDef, Edit, IndexDef, Literal, quoted, spelled};

fn list<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

fn display(text: Option<&String>) -> String {
    text.map(|text| format!(" DISPLAY {}", quoted(text))).unwrap_or_default()
}

impl Display for ColumnDef {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", spelled(&self.name), self.kind)?;
        let flags = [(self.unsigned, " UNSIGNED"), (self.not_null, " NOT NULL"), (self.primary_key, " PRIMARY KEY")];
        flags.iter().filter(|(is_set, _)| *is_set).try_for_each(|(_, words)| f.write_str(words))?;
        self.translator.iter().try_for_each(|translator| write!(f, " {translator}"))?;
        self.default.iter().try_for_each(|default| write!(f, " DEFAULT {default}"))?;
        f.write_str(&display(self.display.as_ref()))?;
        // An index is an operation, or an entry, of its own.
        self.references.iter().try_for_each(|to| write!(f, " {}", to.clause(false)))
    }
}

impl Display for IndexDef {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let prefix = |length: Option<u32>| length.map(|length| format!("({length})")).unwrap_or_default();
        let columns = list(self.columns.iter().map(|column| spelled(&column.name) + &prefix(column.prefix)));
        write!(f, "{}INDEX ({columns})", if self.unique { "UNIQUE " } else { "" })
    }
}

/// The statement that leads to `edit`, without a semicolon. `id` is the table's primary key, by which rows go.
/// The operations on metadata alone have no statement of their own.
pub fn print(edit: &Edit, id: &str) -> Option<String> {
    let table = edit.table().map(|table| table.spelled()).unwrap_or_default();
    let alter = |part: String| format!("ALTER TABLE {table} ({part})");
    Some(match edit {
        Edit::CreateSchema(it) => format!("CREATE SCHEMA {}{}", spelled(&it.schema), display(it.display.as_ref())),
        Edit::DropSchema(it) => format!("DROP SCHEMA {}", spelled(&it.schema)),
        Edit::CreateTable(it) => {
            let entries = it.columns.iter().map(ToString::to_string).chain(it.indexes.iter().map(ToString::to_string));
            format!("CREATE TABLE {table}{} ({})", display(it.display.as_ref()), list(entries))
        }
        Edit::DropTable(_) => format!("DROP TABLE {table}"),
        Edit::RenameTable { to, .. } => alter(format!("RENAME TABLE {}", to.spelled())),
        Edit::AddColumn { column, .. } => alter(format!("ADD {column}")),
        Edit::DropColumn { column, .. } => alter(format!("DROP {}", spelled(&column.name))),
        Edit::ChangeColumn { from, to, .. } => alter(format!("CHANGE {} TO {to}", spelled(&from.name))),
        Edit::AddIndex { index, .. } => alter(format!("ADD {index}")),
        Edit::DropIndex { index, .. } => alter(format!("DROP {index}")),
        Edit::UpsertRows { columns, rows, .. } => {
            let (names, rows) = (columns.iter().map(|it| spelled(it)), rows.iter().map(|it| format!("({})", list(it))));
            format!("UPSERT INTO {table} ({}) VALUES {}", list(names), list(rows))
        }
        Edit::DeleteRows { columns, rows, ids, .. } => {
            let at = columns.iter().position(|column| column == id);
            let recorded = rows.iter().filter_map(|row| -> Option<&Literal> { row.get(at?) });
            format!("DELETE FROM {table} WITH ID ({})", list(recorded.chain(ids)))
        }
        Edit::AddRelationship { .. } | Edit::DropRelationship { .. } | Edit::SetMetadata { .. } => return None,
    })
}
