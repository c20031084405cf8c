//! The one error type: what happened, where, the state that it left, and what to do next.

use std::fmt;
use std::path::Path;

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
    offset: Option<usize>,
    #[serde(skip)]
    place: Option<Box<Place>>,
    /// The server did not answer, which may pass by itself.
    #[serde(skip)]
    pub(crate) may_be_starting: bool,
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
        Self {
            kind,
            message: message.into(),
            details: Vec::new(),
            hint: None,
            offset: None,
            place: None,
            may_be_starting: false,
        }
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
        Self::new(ErrorKind::Io, format!("cannot {verb} {}: {cause}", path.display()))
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
        self.offset = Some(offset);
        self
    }

    /// Changes the cause and keeps the words.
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
        self.offset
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
        self.place = Some(Box::new(Place { file: file.to_owned(), line, cause: self.message.clone() }));
        self.context(format_args!("{file}:{line}"))
    }

    /// What [`at`](Self::at) was given.
    pub(crate) fn place(&self) -> Option<&Place> {
        self.place.as_deref()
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

impl std::error::Error for Error {}
