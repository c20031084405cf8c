//! What a statement seems to do. A hint says where to look; the database says what happened.

/// A name as a statement gives it: unquoted, and folded where the dialect folds bare names.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name {
    /// The schema or database in front of it.
    pub schema: Option<String>,
    pub name: String,
}

impl Name {
    /// Whether the two may name the same thing, whatever the search path and letter case.
    pub fn may_be(&self, other: &Self) -> bool {
        let same_schema = self.schema.as_ref().zip(other.schema.as_ref()).is_none_or(|(a, b)| a == b);
        same_schema && self.name.eq_ignore_ascii_case(&other.name)
    }

    /// A name with no schema in front of it.
    pub fn plain(name: impl Into<String>) -> Self {
        Self { schema: None, name: name.into() }
    }
}

/// The kind of thing that a statement names.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    /// A table, virtual or foreign ones too.
    Table,
    /// A view, materialized or not.
    View,
    /// A function, procedure or aggregate.
    Routine,
    /// A type or domain.
    Type,
    Sequence,
    Schema,
    /// An index or trigger, where the statement does not name its table.
    Part,
    /// Anything else: an extension, an event, a collation.
    Other,
}

/// One column of an `INSERT ... SELECT` whose value is a column of the source, as it stands.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CopiedColumn {
    /// The source's column.
    pub from: String,
    /// The target's column, when the statement lists them.
    pub to: Option<String>,
    /// Its place in the select list, from 0.
    pub position: usize,
}

/// One thing that a statement seems to do. Hints err towards too much.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Hint {
    /// Creates or replaces it. `CREATE OR REPLACE TABLE` is a `Drop` and a `Create`.
    Create(Subject, Name),
    /// Changes its definition. An index, trigger, policy, comment or grant alters its table.
    /// Comes first among the hints of every `ALTER TABLE`.
    Alter(Subject, Name),
    Drop(Subject, Name),
    /// Renames it, or moves it to another schema.
    Rename {
        subject: Subject,
        from: Name,
        to: Name,
    },
    RenameColumn {
        table: Name,
        from: String,
        to: String,
    },
    /// Renames a label of an enum type.
    RenameLabel {
        of: Name,
        from: String,
        to: String,
    },
    DropColumn {
        table: Name,
        column: String,
    },
    /// May convert the values of a column, or of all when there is none: a new type or character set.
    Convert {
        table: Name,
        column: Option<String>,
    },
    /// May add rows. `CREATE TABLE ... AS` and `COPY ... FROM` do too.
    Insert(Name),
    /// May change rows: `UPDATE`, an upsert, `MERGE`.
    Update(Name),
    /// May remove rows: `DELETE`, `TRUNCATE`, `REPLACE`, `MERGE`, `DROP PARTITION`, `ALTER IGNORE`.
    Delete(Name),
    /// Copies the rows of one table into another (`columns` is empty for `SELECT *`), or one
    /// column into another of the same table (`UPDATE t SET b = a`). Follows its `Insert` or `Update`.
    Copy {
        from: Name,
        to: Name,
        columns: Vec<CopiedColumn>,
    },
    /// What it drops or truncates takes its dependents along.
    Cascade,
    /// Changes the session: `SET`, `PRAGMA`, `USE`, `LOCK TABLES`, `PREPARE`, a temporary table.
    Session,
    /// Runs code (`DO`, `CALL`, a `SELECT` that calls a function), so it may touch whatever it or
    /// the routines that it names mention. The hints of the statements in a literal body follow.
    Code,
    /// Runs SQL that is built at run time, or was not understood: it may touch anything.
    Unknown,
}

impl Hint {
    /// Whether it renames, drops or converts this column of the table with this name.
    pub fn redefines_column(&self, of: &str, name: &str) -> bool {
        let (table, column) = match self {
            Self::RenameColumn { table, from: column, .. } | Self::DropColumn { table, column } => {
                (table, Some(column))
            }
            Self::Convert { table, column } => (table, column.as_ref()),
            Self::Drop(Subject::Table, table) | Self::Rename { from: table, .. } => (table, None),
            _ => return false,
        };
        table.name.eq_ignore_ascii_case(of) && column.is_none_or(|column| column.eq_ignore_ascii_case(name))
    }

    /// Whether its statement may do anything at all.
    pub fn is_opaque(&self) -> bool {
        matches!(self, Self::Code | Self::Unknown)
    }
}
