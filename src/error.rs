//! The one error type: what happened, where, the state that it left, and what to do next.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::path::Path;
use std::sync::Arc;

/// The result of anything that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The cause of an [`Error`], for callers that react to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// A file, setting or name that cannot be understood.
    Input,
    /// Arguments that do not go together.
    Usage,
    /// A safety rule forbids the request.
    Refused,
    /// The server cannot be reached, or the connection broke.
    Connection,
    /// The server is there and the database is not.
    NoDatabase,
    /// Another run or session held a lock for too long.
    Locked,
    /// The engine rejected a statement because of the rows that it met.
    Data,
    /// The engine runs this statement only outside a transaction.
    NeedsAutocommit,
    /// The engine rejected a statement for any other reason.
    Sql,
    /// The schema is not what the ledger says.
    Drift,
    /// A migration stopped half-way.
    Crashed,
    /// The code lacks a migration that the database has, and may not survive it.
    Outdated,
    /// The file system failed.
    Io,
    /// git failed.
    Git,
}

/// A failure, in words for the person who has to mend it.
#[derive(Debug, Clone, serde::Serialize)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    details: Vec<String>,
    hint: Option<String>,
    #[serde(skip)]
    facts: Box<Facts>,
}

/// What code can ask of an error, so that it never has to read the text.
#[derive(Debug, Clone, Default)]
struct Facts {
    reason: Option<Reason>,
    code: Option<String>,
    source: Option<Arc<AssertUnwindSafe<Box<dyn std::error::Error + Send + Sync>>>>,
    migration: Option<String>,
    offset: Option<usize>,
    place: Option<Place>,
    /// The indexes of the details that quote SQL or a diff.
    excerpts: Vec<usize>,
    /// One of the details says what the failure has left in the database.
    has_outcome: bool,
}

/// A cause that instep itself reacts to, and that is finer than an [`ErrorKind`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reason {
    /// The server did not answer, or is starting or stopping. Unlike a wrong password, that may pass by itself.
    ServerUnavailable,
    /// The database's file is corrupt.
    Corrupt,
    /// The run would undo a migration on a protected database, and was not allowed to.
    WouldUndo,
}

/// The line of a migration's file at which it failed.
#[derive(Debug, Clone)]
pub(crate) struct Place {
    pub file: String,
    pub line: usize,
    /// The message without the place.
    pub cause: String,
}

impl Error {
    /// An error whose `message` says in one line what happened.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), details: Vec::new(), hint: None, facts: Box::default() }
    }

    /// An [`ErrorKind::Input`] error.
    pub fn input(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Input, message)
    }

    /// An [`ErrorKind::Refused`] error.
    pub fn refused(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Refused, message)
    }

    /// A failure to `verb` the file at `path`.
    #[doc(hidden)]
    pub fn io(verb: &str, path: &Path, cause: std::io::Error) -> Self {
        Self::new(ErrorKind::Io, format!("cannot {verb} {}: {cause}", path.display())).caused_by(cause)
    }

    /// Adds a paragraph under the message.
    #[must_use]
    pub fn detail(mut self, text: impl Into<String>) -> Self {
        self.details.push(text.into());
        self
    }

    /// Says what to do next.
    #[must_use]
    pub fn hint(mut self, text: impl Into<String>) -> Self {
        self.hint = Some(text.into());
        self
    }

    /// Puts `context` in front of the message.
    #[must_use]
    #[doc(hidden)]
    pub fn context(mut self, context: impl fmt::Display) -> Self {
        self.message = format!("{context}: {}", self.message);
        self
    }

    /// Records the byte of the statement at which the engine stopped.
    #[must_use]
    #[doc(hidden)]
    pub fn at_offset(mut self, offset: usize) -> Self {
        self.facts.offset = Some(offset);
        self
    }

    /// Changes the kind and keeps the text.
    #[must_use]
    #[doc(hidden)]
    pub fn with_kind(mut self, kind: ErrorKind) -> Self {
        self.kind = kind;
        self
    }

    /// The cause.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// What happened, in one line.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// The paragraphs under the message.
    pub fn details(&self) -> &[String] {
        &self.details
    }

    /// What to do next.
    pub fn next_step(&self) -> Option<&str> {
        self.hint.as_deref()
    }

    /// The byte of the statement at which the engine stopped.
    #[doc(hidden)]
    pub fn offset(&self) -> Option<usize> {
        self.facts.offset
    }

    /// Hints at the one of `known` that `name` may be a misspelling of. If there is none, the hint stays as it is.
    #[must_use]
    pub(crate) fn suggest<'a>(self, name: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        match crate::words::nearest(name, known.into_iter()) {
            Some(near) => self.hint(format!("did you mean {near}?")),
            None => self,
        }
    }

    /// Puts the file and line of a failing statement or operation before the message.
    #[must_use]
    pub(crate) fn at(mut self, file: &str, line: usize) -> Self {
        self.facts.place = Some(Place { file: file.to_owned(), line, cause: self.message.clone() });
        self.context(format_args!("{file}:{line}"))
    }

    /// The file and line that [`at`](Self::at) recorded.
    pub(crate) fn place(&self) -> Option<&Place> {
        self.facts.place.as_ref()
    }

    /// The engine's code for the failure: PostgreSQL's SQLSTATE, MariaDB's error number, or SQLite's extended
    /// result code. `None` when the engine did not report it.
    pub fn code(&self) -> Option<&str> {
        self.facts.code.as_deref()
    }

    #[must_use]
    pub(crate) fn with_code(mut self, code: impl fmt::Display) -> Self {
        self.facts.code = Some(code.to_string());
        self
    }

    /// Records the error of the driver or the system, for [`source`](std::error::Error::source).
    #[must_use]
    pub(crate) fn caused_by(mut self, source: impl std::error::Error + Send + Sync + 'static) -> Self {
        self.facts.source = Some(Arc::new(AssertUnwindSafe(Box::new(source))));
        self
    }

    #[must_use]
    pub(crate) fn with_reason(mut self, reason: Reason) -> Self {
        self.facts.reason = Some(reason);
        self
    }

    pub(crate) fn reason(&self) -> Option<Reason> {
        self.facts.reason
    }

    /// Records the migration that failed, unless one is recorded already.
    #[must_use]
    pub(crate) fn in_migration(mut self, name: &str) -> Self {
        self.facts.migration.get_or_insert_with(|| name.to_owned());
        self
    }

    /// The name of the migration that failed.
    pub(crate) fn migration(&self) -> Option<&str> {
        self.facts.migration.as_deref()
    }

    /// Adds a [detail](Self::detail) that says what the failure has left in the database.
    #[must_use]
    pub(crate) fn outcome(mut self, text: impl Into<String>) -> Self {
        self.facts.has_outcome = true;
        self.detail(text)
    }

    /// Says that the database is untouched, unless an [outcome](Self::outcome) is stated already.
    #[must_use]
    pub(crate) fn nothing_changed(self) -> Self {
        if self.facts.has_outcome { self } else { self.outcome("Nothing was changed.") }
    }

    /// Says what a run has left: only the steps `kept`, which it had committed.
    #[must_use]
    pub(crate) fn keeping(self, kept: &[&str]) -> Self {
        match kept {
            [] => self.outcome("The database is as it was before this run."),
            _ => self.outcome(format!("What ran before it is kept: {}.", crate::words::some_of(kept))),
        }
    }

    /// Adds a [detail](Self::detail) that quotes the failing SQL or a diff.
    #[must_use]
    pub(crate) fn excerpt(mut self, text: impl Into<String>) -> Self {
        self.facts.excerpts.push(self.details.len());
        self.detail(text)
    }

    /// The details that quote SQL or a diff, without those that describe the state of the database.
    pub(crate) fn excerpts(&self) -> impl Iterator<Item = &str> {
        self.facts.excerpts.iter().map(|&at| self.details[at].as_str())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        for line in self.details.iter().flat_map(|detail| detail.lines()) {
            write!(f, "\n  {line}")?;
        }
        match &self.hint {
            Some(hint) => write!(f, "\nhint: {hint}"),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.facts.source.as_ref().map(|source| &*source.0 as _)
    }
}
