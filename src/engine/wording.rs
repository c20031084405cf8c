//! What the engines' own wording says about a statement, an object or a part, where the catalog has no field for it.

use crate::schema::{Column, Kind, Object, Part};
use crate::sql::{self, Dialect, Statement};

/// Whether a statement changes roles or the database as a whole, which no catalog shows.
#[cfg_attr(not(feature = "cli"), allow(dead_code))]
pub(crate) fn is_beyond_the_schema(statement: &Statement, dialect: Dialect) -> bool {
    let words: Vec<_> = sql::tokens(&statement.sql, dialect).filter(|it| !it.is_trivia()).take(4).collect();
    let starts = |phrase| super::phrase::starts(&words, phrase);
    starts("CREATE|ALTER|DROP ROLE|USER") && !starts("CREATE|ALTER|DROP USER MAPPING")
        || starts("ALTER DATABASE")
        || starts("PRAGMA journal_mode") && words.len() > 2
}

/// Whether it is a function that only a trigger can call.
pub(crate) fn is_trigger_function(object: &Object) -> bool {
    object.key.kind == Kind::Routine && object.sql.contains("RETURNS trigger")
}

/// A constraint's definition, whether or not the old rows have been checked against it.
pub(crate) fn without_validity(part: &Part) -> &str {
    part.definition().trim_end_matches("NOT VALID")
}

/// Whether a unique key takes two NULLs for one value.
pub(crate) fn nulls_collide(part: &Part) -> bool {
    part.sql.contains("NULLS NOT")
}

/// A column's type up to its character set.
pub(crate) fn without_charset(column: &Column) -> &str {
    column.data_type.split(" CHARACTER SET ").next().unwrap_or_default()
}

/// Whether the dump of a table attaches it to another as a partition.
pub(crate) fn is_partition(dump: &str) -> bool {
    dump.lines().any(|line| line.starts_with("ALTER TABLE ") && line.contains(" ATTACH PARTITION "))
}
