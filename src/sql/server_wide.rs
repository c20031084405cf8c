//! Statements about roles and whole databases, whose effect no catalog shows.

use super::{Dialect, Statement, TokenSlice};

/// Whether a statement changes roles or the database as a whole, which no catalog shows.
pub fn is_beyond_the_schema(statement: &Statement, dialect: Dialect) -> bool {
    let words = statement.first_tokens(4, dialect);
    words.starts("CREATE|ALTER|DROP ROLE|USER") && !words.starts("CREATE|ALTER|DROP USER MAPPING")
        || words.starts("ALTER DATABASE")
        || words.starts("PRAGMA journal_mode") && words.len() > 2
}

/// What a statement takes away outside any schema.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Removal {
    Privilege,
    /// A role, its login, or all that it was granted.
    Role,
    Database,
}

/// What a statement takes away that a scratch database may not show.
pub fn removal(statement: &Statement, dialect: Dialect) -> Option<Removal> {
    let words = statement.first_tokens(12, dialect);
    let (starts, has) = (|it| words.starts(it), |it| words.has(it));
    if starts("REVOKE") {
        Some(Removal::Privilege)
    } else if starts("DROP ROLE|USER|GROUP|OWNED") && !starts("DROP USER MAPPING")
        || starts("RENAME USER")
        || starts("ALTER ROLE|USER") && (has("NOLOGIN|RENAME") || has("ACCOUNT LOCK"))
    {
        Some(Removal::Role)
    } else {
        (starts("DROP DATABASE") || dialect.syntax().databases_are_schemas && starts("DROP SCHEMA"))
            .then_some(Removal::Database)
    }
}
