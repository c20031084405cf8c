//! What a check found.

use std::path::PathBuf;

use serde::Serialize;

use crate::Error;
use crate::git::Authorship;

#[derive(Debug, Default, Serialize)]
pub struct Findings {
    /// The branch whose migrations counted as published.
    pub upstream: Option<String>,
    /// The migrations that are not published.
    pub checked: Vec<String>,
    pub conflicts: Vec<Conflict>,
    /// What to do about it, in order.
    pub advice: Vec<Advice>,
    /// What could not be checked, and why.
    pub unchecked: Vec<Error>,
    /// Remarks that change no verdict.
    pub warnings: Vec<String>,
}

/// The rule that a conflict breaks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum ConflictKind {
    /// Concurrent migrations change one object.
    SameObject,
    /// They change one row of a constants table.
    SameRow,
    /// They create one name.
    SameName,
    /// One uses what the other drops, renames or changes under it.
    Dependency,
    /// They have one version number, which their layout's own tool forbids.
    SameVersion,
    Edited,
    Deleted,
    /// A strict check found no fresh committed stamp.
    Unstamped,
}

/// One migration, and all that stands against it.
#[derive(Debug, Serialize)]
pub struct Conflict {
    /// The first rule that it breaks.
    pub kind: ConflictKind,
    /// Each thing that is wrong, in a line.
    pub reasons: Vec<String>,
    /// The objects at stake.
    pub objects: Vec<String>,
    /// The migration that has to give way.
    pub yours: Party,
    /// The migrations that `yours` conflicts with.
    pub theirs: Vec<Party>,
    /// The changes of both sides, each line behind `+ `, `- ` or two spaces.
    pub diff: String,
    /// Whether `resolve` can put it after them. `None` where that was not tried.
    pub compatible: Option<bool>,
    /// What goes wrong when it runs after them, a paragraph for each thing.
    pub clashes: Vec<String>,
}

/// A migration in a conflict.
#[derive(Debug, Serialize)]
pub struct Party {
    pub name: String,
    /// What the report calls its side: `yours`, `upstream`, `theirs`, `first` or `second`.
    pub side: &'static str,
    /// Its up file, from the top of the worktree.
    pub file: PathBuf,
    /// Whether upstream has it.
    pub published: bool,
    /// The branch that it is on, unless that is this one.
    pub branch: Option<String>,
    #[serde(flatten)]
    pub authorship: Option<Authorship>,
}

#[derive(Debug, Serialize)]
pub struct Advice {
    pub text: String,
    /// The line to give a shell.
    pub command: Option<String>,
}

impl Conflict {
    /// A fault of one migration alone.
    pub(super) fn of(kind: ConflictKind, reason: String, yours: Party) -> Self {
        Self {
            kind,
            reasons: vec![reason],
            objects: Vec::new(),
            yours,
            theirs: Vec::new(),
            diff: String::new(),
            compatible: None,
            clashes: Vec::new(),
        }
    }
}

/// A migration that `resolve` restamped.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub struct Moved {
    pub name: String,
    pub renamed_from: Option<String>,
    /// What it now does to versions.
    pub versions: Vec<String>,
}
