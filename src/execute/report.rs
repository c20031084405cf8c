//! What a run did, or would do.

use std::fmt;
use std::time::Duration;

use serde::Serialize;

use crate::Error;
use crate::companion::Tool;
use crate::engine::workload::Blocks;

/// What a run did, or would do.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Report {
    /// Its steps, in order.
    pub steps: Vec<StepReport>,
    /// What the user should know all the same.
    pub warnings: Vec<String>,
    /// Nothing was run.
    pub dry_run: bool,
    /// In a dry run on a protected database, where the run would commit.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub transactions: Vec<BatchReport>,
    /// How long it took.
    #[serde(skip)]
    pub elapsed: Duration,
}

impl Report {
    /// Whether there was nothing to do.
    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    /// This report, with that of what was done before it in front.
    #[must_use]
    pub(crate) fn after(mut self, earlier: Self) -> Self {
        self.steps.splice(..0, earlier.steps);
        self.warnings.splice(..0, earlier.warnings);
        self.elapsed += earlier.elapsed;
        self
    }
}

/// Migrations that commit together, or one whose statements commit one by one.
#[derive(Debug, Clone, Serialize)]
pub struct BatchReport {
    /// Their names, in order.
    pub migrations: Vec<String>,
    /// Whether one transaction covers them.
    pub atomic: bool,
    /// Why the run commits after them, unless it ends there.
    pub reason: Option<String>,
}

/// A table that a migration locks or goes through.
#[derive(Debug, Clone, Serialize)]
pub struct LockReport {
    /// The table.
    pub table: String,
    /// What waits for the lock, if anything does.
    pub blocks: Option<Blocks>,
    /// Whether the migration may read or write every row.
    pub scans: bool,
    /// About how many rows the table has, if the role can tell.
    pub rows: Option<u64>,
    /// What they take on disk, if the engine tells.
    pub bytes: Option<u64>,
}

/// What happened to one migration.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "action", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Action {
    /// It was applied.
    Apply,
    /// It was undone.
    Undo,
    /// Its record took a new name, and nothing ran.
    Rename {
        /// The name that it had.
        from: String,
    },
    /// Its stored files were replaced, and nothing ran.
    Refresh,
    /// This squash took the place of its originals' records, and nothing ran.
    Merge {
        /// How many records there were.
        from: usize,
    },
    /// This squash gave way to its originals' records, and nothing ran.
    Split {
        /// How many records there are.
        into: usize,
    },
    /// The database had its changes already, so it was recorded without running.
    Adopt,
    /// Another tool had applied it, and it was recorded without being run.
    AppliedBy {
        /// That tool.
        tool: Tool,
    },
    /// Another tool had reverted it, and that was recorded.
    RevertedBy {
        /// That tool.
        tool: Tool,
    },
    /// Its crashed step was backed out.
    Repair,
    /// Its record was corrected to match the tables.
    Correct,
}

/// One step of a run.
#[derive(Debug, Clone, Serialize)]
pub struct StepReport {
    /// The migration.
    pub name: String,
    /// What happened to it.
    #[serde(flatten)]
    pub action: Action,
    /// The data that moved.
    pub data: Vec<Tally>,
    /// Remarks of one line each.
    pub notes: Vec<String>,
    /// What the server said about its statements.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub notices: Vec<super::notices::StatementNotice>,
    /// In a dry run, the statements.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub sql: Vec<String>,
    /// The SQL that each typed operation came to.
    #[serde(skip)]
    pub(crate) planned: Vec<Vec<String>>,
    /// In a dry run on a protected database, the existing tables that it locks or goes through.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub locks: Vec<LockReport>,
    /// What an undo found wrong with the written down. One of the notes says it too.
    #[serde(skip)]
    pub down_fault: Option<DownFault>,
}

/// Why a written down is wrong.
#[derive(Debug, Clone)]
pub enum DownFault {
    /// It cannot be read, or a statement fails.
    Fails(Error),
    /// It runs, and loses data or leaves another schema. The words start with a verb.
    Strays(String),
}

impl fmt::Display for DownFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fails(error) => f.write_str(error.message()),
            Self::Strays(what) => write!(f, "it {what}"),
        }
    }
}

impl StepReport {
    pub(crate) fn new(name: &str, action: Action) -> Self {
        Self {
            name: name.to_owned(),
            action,
            data: Vec::new(),
            notes: Vec::new(),
            notices: Vec::new(),
            sql: Vec::new(),
            planned: Vec::new(),
            locks: Vec::new(),
            down_fault: None,
        }
    }

    /// Notes that the migration's written down was not used, and why.
    pub(crate) fn blame_down(&mut self, fault: DownFault) {
        self.notes.push(format!("its down is wrong ({fault}), so instep derived the undo"));
        self.down_fault = Some(fault);
    }

    /// For a migration whose stored files, called `old`, were replaced.
    pub(crate) fn restated(old: &str, new: &str) -> Self {
        Self::new(new, if old == new { Action::Refresh } else { Action::Rename { from: old.to_owned() } })
    }
}

/// Which way data moved.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Movement {
    /// To the shelf.
    Shelved,
    /// The rows stay, and the values that they had go to the shelf.
    Overwritten,
    /// Back from the shelf.
    Restored,
    /// Rows that a migration had inserted or updated are as they were before it.
    Reverted,
    /// It was due back, does not fit, and stays on the shelf.
    Held,
}

/// How much data of one table moved.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Tally {
    /// Which way.
    pub movement: Movement,
    /// The table.
    pub table: String,
    /// The columns, when it was their values and not whole rows.
    pub columns: Vec<String>,
    /// The number of rows.
    pub rows: u64,
}
