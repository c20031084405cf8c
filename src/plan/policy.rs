//! What a run may do. It is made once, from the database and the options, and never changes.

use std::time::Duration;

/// The kind of database that a run changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Target {
    /// A dev or scratch database. Nobody else writes to it, so rows are copied, shelved and put back.
    Dev,
    /// The application is writing, so what is committed stays.
    Protected,
    /// A copy of a protected database that nobody else uses, and that is thrown away after a failure.
    Clone,
}

/// How much of a run has to succeed for any of it to stay.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Atomicity {
    /// As much as the target allows without keeping the application waiting.
    #[default]
    Automatic,
    /// All of it. A protected run that one transaction cannot cover is refused.
    WholeRun,
    /// Each migration commits by itself.
    EachMigration,
}

/// The rules of one run.
#[derive(Debug, Clone, Copy)]
pub struct RunPolicy {
    pub target: Target,
    pub atomicity: Atomicity,
    /// It may drop tables and columns that hold data.
    pub may_drop_data: bool,
    /// It records migrations without running them.
    pub records_only: bool,
    /// How long to go on trying after a lock timeout.
    pub retry_for: Duration,
}

impl RunPolicy {
    /// Whether the drop guard is on.
    pub fn guards_data(&self) -> bool {
        self.target != Target::Dev && !self.may_drop_data && !self.records_only
    }
}
