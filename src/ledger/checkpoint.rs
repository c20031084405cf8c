//! How far a step has come while no transaction covers it. The next run goes on from there.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::schema::{Key, Metadata};

/// A place between two instructions of a migration. An instruction is a statement, a typed operation or a backfill.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Position {
    /// How many instructions come before it.
    pub done: usize,
    /// A digest of the instructions before it, which comments and spacing do not change.
    pub digest: String,
    /// Whether any of them may have changed the database.
    pub has_changes: bool,
    /// The file, line and first words of the next one. It is empty at the end.
    pub place: String,
}

/// What the state of the catalog says of a statement that was cut short.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    TookEffect,
    /// It had no effect, or has none that would be doubled by running it again.
    RunAgain,
    #[default]
    Unknown,
}

/// A statement that has been sent, and that cannot commit together with its checkpoint.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct InFlight {
    /// Where the migration is if it takes effect.
    pub after: Position,
    /// The objects that it changes, in lower case.
    pub names: Vec<String>,
    /// A digest of their definitions before it.
    pub definitions: String,
    pub if_changed: Answer,
    pub if_unchanged: Answer,
    /// The answer if the statement has left debris, such as an invalid index, and that has been cleared.
    pub if_debris: Answer,
    /// The debris that was there before the statement.
    pub older_debris: Vec<String>,
}

/// How far a step on a protected database has come. It belongs to a journal that is `resumable`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Checkpoint {
    pub at: Position,
    pub in_flight: Option<InFlight>,
    /// The metadata of the objects that are changed so far, which the engine does not keep.
    pub metadata: Vec<(Key, Metadata)>,
    /// For an upgrader function: its table, and the versions that it leads from and to.
    pub upgrader: Option<(String, u32, u32)>,
    /// For each table or column that has been copied and is still to be dropped: some columns, and a digest of their values.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub digests: BTreeMap<String, (Vec<String>, String)>,
}

/// How far a migration with a backfill has come. It is written in the transaction of the work that it counts.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    /// How many of the migration's operations are done.
    pub done: usize,
    /// The checksum of the operations that are done.
    pub done_checksum: String,
    /// The checksum of the whole migration.
    pub checksum: String,
    /// A batch of one of its backfills has been committed.
    pub has_written: bool,
    /// The metadata of the objects that are changed so far, which the engine does not keep.
    pub metadata: Vec<(Key, Metadata)>,
    /// The table of the backfill at hand, once that has begun.
    pub table: String,
    /// The key of the last row gone through, as SQL.
    pub key: Vec<String>,
    /// The key at which the pass ends, as SQL.
    pub end: Vec<String>,
    /// The rows gone through.
    pub rows: u64,
    /// The pass is over, and only the sweep is left.
    pub sweeping: bool,
}
