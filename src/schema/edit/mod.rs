//! Typed operations: changes that mean the same on every engine, and carry what their reverse needs.

mod column;
mod literal;

pub use column::{ColumnDef, IndexColumn, IndexDef, Type};
pub use literal::Literal;
use serde::{Deserialize, Serialize};

use crate::schema::{ColumnMetadata, Metadata, Relationship, TableName, is_default};

/// A typed operation. In a file, the name of the variant is the value of `op`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
#[allow(clippy::large_enum_variant, reason = "a migration has few, and boxes would get in the way of patterns")]
pub enum Edit {
    CreateSchema(SchemaDef),
    /// Drops an empty schema.
    DropSchema(SchemaDef),
    CreateTable(TableDef),
    /// Drops a table that is as recorded.
    DropTable(TableDef),
    /// Renames a table, or moves it to another schema.
    RenameTable {
        table: TableName,
        to: TableName,
    },
    /// Adds a column at the end.
    AddColumn {
        table: TableName,
        column: ColumnDef,
    },
    /// Drops a column that is as recorded.
    DropColumn {
        table: TableName,
        column: ColumnDef,
    },
    /// Renames or redefines a column, which keeps its values.
    ChangeColumn {
        table: TableName,
        from: ColumnDef,
        to: ColumnDef,
    },
    AddIndex {
        table: TableName,
        index: IndexDef,
    },
    DropIndex {
        table: TableName,
        index: IndexDef,
    },
    /// Inserts rows, or updates those that have their primary keys.
    UpsertRows {
        table: TableName,
        columns: Vec<String>,
        rows: Vec<Vec<Literal>>,
        /// The same columns of the rows that it updates, as they were.
        #[serde(default, skip_serializing_if = "is_default")]
        previous: Vec<Vec<Literal>>,
    },
    /// Deletes the rows that have the primary keys of these.
    DeleteRows {
        table: TableName,
        columns: Vec<String>,
        rows: Vec<Vec<Literal>>,
        /// The primary keys of further rows to delete, of which there is no record.
        #[serde(default, skip_serializing_if = "is_default")]
        ids: Vec<Literal>,
    },
    /// Makes a column point at another.
    AddRelationship {
        table: TableName,
        column: String,
        references: Relationship,
    },
    /// Ends a relationship, and keeps its column.
    DropRelationship {
        table: TableName,
        column: String,
        references: Relationship,
    },
    /// Replaces all the metadata of a table.
    SetMetadata {
        table: TableName,
        #[serde(default)]
        from: Metadata,
        to: Metadata,
    },
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SchemaDef {
    pub schema: String,
    /// Its name for people.
    #[serde(default, skip_serializing_if = "is_default")]
    pub display: Option<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TableDef {
    pub table: TableName,
    /// Its name for people.
    #[serde(default, skip_serializing_if = "is_default")]
    pub display: Option<String>,
    /// Its columns, in order.
    pub columns: Vec<ColumnDef>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub indexes: Vec<IndexDef>,
}

impl TableDef {
    /// The columns of its primary key.
    pub fn primary_key(&self) -> Vec<String> {
        self.columns.iter().filter(|column| column.primary_key).map(|column| column.name.clone()).collect()
    }
}

impl Edit {
    /// The value of `op` for each kind.
    #[rustfmt::skip]
    pub const NAMES: [&'static str; 15] = [
        "create_schema", "drop_schema", "create_table", "drop_table", "rename_table", "add_column", "drop_column",
        "change_column", "add_index", "drop_index", "upsert_rows", "delete_rows", "add_relationship",
        "drop_relationship", "set_metadata",
    ];

    /// The table that it works on, under the name that it has before.
    pub fn table(&self) -> Option<&TableName> {
        match self {
            Self::CreateSchema(_) | Self::DropSchema(_) => None,
            Self::CreateTable(TableDef { table, .. })
            | Self::DropTable(TableDef { table, .. })
            | Self::RenameTable { table, .. }
            | Self::AddColumn { table, .. }
            | Self::DropColumn { table, .. }
            | Self::ChangeColumn { table, .. }
            | Self::AddIndex { table, .. }
            | Self::DropIndex { table, .. }
            | Self::UpsertRows { table, .. }
            | Self::DeleteRows { table, .. }
            | Self::AddRelationship { table, .. }
            | Self::DropRelationship { table, .. }
            | Self::SetMetadata { table, .. } => Some(table),
        }
    }

    /// The operations that take it back, in running order.
    pub fn reversed(&self) -> Vec<Self> {
        vec![match self.clone() {
            Self::CreateSchema(schema) => Self::DropSchema(schema),
            Self::DropSchema(schema) => Self::CreateSchema(schema),
            Self::CreateTable(table) => Self::DropTable(table),
            Self::DropTable(table) => Self::CreateTable(table),
            Self::RenameTable { table, to } => Self::RenameTable { table: to, to: table },
            Self::AddColumn { table, column } => Self::DropColumn { table, column },
            Self::DropColumn { table, column } => Self::AddColumn { table, column },
            Self::ChangeColumn { table, from, to } => Self::ChangeColumn { table, from: to, to: from },
            Self::AddIndex { table, index } => Self::DropIndex { table, index },
            Self::DropIndex { table, index } => Self::AddIndex { table, index },
            Self::AddRelationship { table, column, references } => Self::DropRelationship { table, column, references },
            Self::DropRelationship { table, column, references } => Self::AddRelationship { table, column, references },
            Self::SetMetadata { table, from, to } => Self::SetMetadata { table, from: to, to: from },
            Self::UpsertRows { table, columns, rows, previous } if previous.is_empty() => {
                Self::DeleteRows { table, columns, rows, ids: Vec::new() }
            }
            // Only the table knows its primary key, and so which of the rows were new.
            Self::UpsertRows { table, columns, rows, previous } => {
                Self::UpsertRows { table, columns, rows: previous, previous: rows }
            }
            Self::DeleteRows { rows, .. } if rows.is_empty() => return Vec::new(),
            Self::DeleteRows { table, columns, rows, .. } => {
                Self::UpsertRows { table, columns, rows, previous: Vec::new() }
            }
        }]
    }

    /// Makes its change to the metadata of its table.
    pub fn describe(&self, metadata: &mut Metadata) {
        match self {
            Self::CreateTable(table) => {
                *metadata = Metadata { display: table.display.clone(), ..Metadata::default() };
                table.columns.iter().for_each(|column| metadata.set_column(&column.name, column.metadata()));
            }
            Self::AddColumn { column, .. } => metadata.set_column(&column.name, column.metadata()),
            Self::DropColumn { column, .. } => drop(metadata.columns.remove(&column.name)),
            Self::ChangeColumn { from, to, .. } => {
                metadata.columns.remove(&from.name);
                metadata.set_column(&to.name, to.metadata());
            }
            Self::AddRelationship { column, references, .. } | Self::DropRelationship { column, references, .. } => {
                let references = matches!(self, Self::AddRelationship { .. }).then(|| references.clone());
                let rest = metadata.columns.remove(column).unwrap_or_default();
                metadata.set_column(column, ColumnMetadata { references, ..rest });
            }
            Self::SetMetadata { to, .. } => metadata.clone_from(to),
            _ => {}
        }
    }

    /// What is wrong with it on any database: the field, and the fault.
    pub(crate) fn fault(&self) -> Option<(String, String)> {
        let of = |field: String, fault: Option<String>| fault.map(|fault| (field, fault));
        match self {
            Self::CreateSchema(SchemaDef { schema, .. }) => of("schema".into(), column::name_fault(schema)),
            Self::CreateTable(TableDef { columns, .. }) if columns.is_empty() => {
                of("columns".into(), Some("a table needs a column".into()))
            }
            Self::CreateTable(TableDef { columns, indexes, .. }) => {
                let twice = repeated(columns.iter().map(|column| &column.name));
                let columns = columns.iter().enumerate().find_map(|(n, it)| of(format!("columns[{n}]"), it.fault()));
                let indexes = indexes.iter().enumerate().find_map(|(n, it)| of(format!("indexes[{n}]"), it.fault()));
                columns.or(indexes).or(of("columns".into(), twice))
            }
            Self::AddColumn { column, .. } => of("column".into(), column.fault()),
            Self::ChangeColumn { to, .. } => of("to".into(), to.fault()),
            Self::AddIndex { index, .. } | Self::DropIndex { index, .. } => of("index".into(), index.fault()),
            Self::UpsertRows { columns, rows, previous, .. } => of("columns".into(), repeated(columns.iter()))
                .or_else(|| ragged("rows", columns, rows))
                .or_else(|| ragged("previous", columns, previous)),
            Self::DeleteRows { columns, rows, .. } => ragged("rows", columns, rows),
            _ => None,
        }
    }

    /// As a file has it: `op`, and then its fields.
    pub fn json(&self) -> serde_json::Value {
        let mut flat = serde_json::Map::new();
        for (op, fields) in serde_json::json!(self).as_object().into_iter().flatten() {
            flat.insert("op".to_owned(), op.as_str().into());
            flat.extend(fields.as_object().cloned().unwrap_or_default());
        }
        flat.into()
    }
}

/// Names that differ only in case count as one, since most engines take them so.
fn repeated<'a>(mut names: impl Iterator<Item = &'a String>) -> Option<String> {
    let mut seen = std::collections::BTreeSet::new();
    names.find(|name| !seen.insert(name.to_lowercase())).map(|name| format!("{name} is named twice"))
}

fn ragged(field: &str, columns: &[String], rows: &[Vec<Literal>]) -> Option<(String, String)> {
    let (number, row) = rows.iter().enumerate().find(|(_, row)| row.len() != columns.len())?;
    let [values, columns] =
        [(row.len(), "value"), (columns.len(), "column")].map(|(n, noun)| crate::words::count(n as u64, noun));
    Some((format!("{field}[{number}]"), format!("a row has {values} for {columns}")))
}
