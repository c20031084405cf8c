//! SQLite's errors as instep's.

use rusqlite::ErrorCode;

use crate::error::Reason;
use crate::{Error, ErrorKind};

/// Failures that depend on the rows, and for which SQLite has no code of their own.
const ABOUT_ROWS: [&str; 5] =
    ["Cannot add a NOT NULL column", "constraint failed", "integer overflow", "malformed JSON", "type mismatch"];

impl From<rusqlite::Error> for Error {
    fn from(cause: rusqlite::Error) -> Self {
        let (failure, message, offset) = match &cause {
            rusqlite::Error::SqlInputError { error, msg, offset, .. } => {
                (error, msg.clone(), usize::try_from(*offset).ok())
            }
            rusqlite::Error::SqliteFailure(error, message) => {
                (error, message.clone().unwrap_or_else(|| error.to_string()), None)
            }
            other => return Error::new(ErrorKind::Sql, other.to_string()).caused_by(cause),
        };
        let error = classify(failure.code, message).with_code(failure.extended_code);
        offset.into_iter().fold(error, Error::at_offset).caused_by(cause)
    }
}

/// SQLite gives most failures the one code `SQLITE_ERROR`, so only its own text tells those apart.
fn classify(code: ErrorCode, message: String) -> Error {
    let kind = match code {
        _ if message.contains("within a transaction") || message.contains("inside a transaction") => {
            if message.starts_with("cannot start") { ErrorKind::Sql } else { ErrorKind::NeedsAutocommit }
        }
        ErrorCode::ConstraintViolation | ErrorCode::TypeMismatch | ErrorCode::TooBig => ErrorKind::Data,
        ErrorCode::DatabaseBusy => return super::backup::busy(),
        ErrorCode::AuthorizationForStatementDenied => {
            return Error::refused("this statement reaches a file outside the database, which is not allowed here")
                .detail("A hook or a scratch database runs no ATTACH of a file and no VACUUM INTO.");
        }
        ErrorCode::DatabaseCorrupt => return Error::new(ErrorKind::Io, message).with_reason(Reason::Corrupt),
        ErrorCode::NotADatabase => ErrorKind::Input,
        ErrorCode::CannotOpen
        | ErrorCode::DiskFull
        | ErrorCode::PermissionDenied
        | ErrorCode::ReadOnly
        | ErrorCode::SystemIoFailure => ErrorKind::Io,
        _ if ABOUT_ROWS.iter().any(|text| message.contains(text)) => ErrorKind::Data,
        _ => ErrorKind::Sql,
    };
    Error::new(kind, message)
}
