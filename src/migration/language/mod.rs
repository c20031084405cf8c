//! The language of `alter`: its statements as written, before a schema says what they replace.

mod cursor;
mod parse;
mod print;

pub use cursor::point_at;
pub use parse::parse;
pub use print::print;

use crate::schema::{ColumnDef, IndexDef, Literal, SchemaDef, TableName};

/// A statement, or one part of an `ALTER TABLE`.
#[derive(Debug, Clone, PartialEq)]
pub struct LocatedCommand {
    /// The byte of the text at which it starts.
    pub at: usize,
    pub command: Command,
}

/// What can be asked for. Each part of an `ALTER TABLE` has the name that the table has by then.
#[derive(Debug, Clone, PartialEq)]
pub enum Command {
    CreateSchema(SchemaDef),
    DropSchema(String),
    CreateTable { table: TableName, display: Option<String>, columns: Vec<ColumnSpec>, indexes: Vec<IndexDef> },
    DropTable(TableName),
    RenameTable(TableName, TableName),
    AddColumn(TableName, ColumnSpec),
    DropColumn(TableName, String),
    ChangeColumn(TableName, String, ColumnSpec),
    AddIndex(TableName, IndexDef),
    DropIndex(TableName, IndexDef),
    Upsert { table: TableName, columns: Vec<String>, rows: Vec<Vec<Literal>> },
    Delete(TableName, Vec<Literal>),
}

/// A column as written.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct ColumnSpec {
    pub column: ColumnDef,
    /// The enum options that were given no id, by place.
    pub unnumbered: Vec<usize>,
    /// It asks for an index of its own.
    pub indexed: bool,
    /// The index that it asks for is unique.
    pub unique: bool,
}
