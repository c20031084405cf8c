//! How far a migration with a backfill has come. With it, a journal is no crash: the step can go on.

use serde::{Deserialize, Serialize};

use super::tables::META;
use super::{Ledger, damaged, text, to_json};
use crate::Result;
use crate::engine::Engine;
use crate::engine::driver;
use crate::schema::{Key, Metadata};

pub(super) const PROGRESS: &str = "backfill";

/// It is written in the transaction of the work that it counts.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Progress {
    /// How many of the migration's operations are done.
    pub done: usize,
    /// The checksum of those.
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

impl Ledger {
    /// The progress of the step that has the journal, if that can go on.
    pub fn progress(&self) -> Result<Option<Progress>> {
        let json = self.meta(PROGRESS).filter(|json| !json.is_empty() && self.meta("journal").is_some());
        json.map(|json| serde_json::from_str(json).map_err(|cause| damaged("progress of a backfill", cause)))
            .transpose()
    }

    /// Whether the step at hand has begun to keep its progress.
    pub fn has_progress(&self) -> bool {
        self.meta(PROGRESS).is_some()
    }

    /// Edits it like any other entry.
    pub fn set_progress(&mut self, progress: Option<&Progress>) -> Result<()> {
        self.set_meta(PROGRESS, progress.map(to_json).transpose()?);
        Ok(())
    }

    /// The statement that replaces it at once. With none, a kill from there on is a crash.
    pub fn progress_sql(engine: &dyn Engine, progress: Option<&Progress>) -> Result<String> {
        let json = progress.map(to_json).transpose()?.unwrap_or_default();
        let value = driver(engine.capabilities().dialect).pagination.literal(&json.into());
        Ok(format!("UPDATE {} SET value = {value} WHERE name = '{PROGRESS}'", META.name(engine)))
    }

    /// Catches up with what such statements have committed.
    pub fn reread_progress(&mut self, engine: &mut dyn Engine) -> Result<Option<Progress>> {
        let rows = META.select(engine, "value", "WHERE name = ?", &[PROGRESS.into()])?;
        self.set_meta(PROGRESS, rows.first().map(|row| text(&row[0])));
        self.progress()
    }
}
