//! How far a step on a protected database has come while no transaction covers it. The next run goes on from there.

use serde::{Deserialize, Serialize};

use super::tables::META;
use super::{Ledger, damaged, to_json};
use crate::Result;
use crate::engine::Engine;
use crate::engine::driver;
use crate::schema::{Key, Metadata};

pub(super) const CHECKPOINT: &str = "checkpoint";

/// A place between two instructions of a migration. An instruction is a statement, a typed operation or a backfill.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Position {
    /// How many instructions come before it.
    pub done: usize,
    /// A digest of those, which comments and spacing do not change.
    pub digest: String,
    /// Whether any of them may have changed the database.
    pub has_changes: bool,
    /// The file, line and first words of the next one. It is empty at the end.
    pub place: String,
}

/// What the state of the catalog says of a statement that was cut short.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Answer {
    TookEffect,
    /// It had no effect, or has none that would be doubled by running it again.
    RunAgain,
    #[default]
    Unknown,
}

/// A statement that has been sent, and that cannot commit together with its checkpoint.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct InFlight {
    /// Where the migration is if it takes effect.
    pub after: Position,
    /// The objects that it changes, in lower case.
    pub names: Vec<String>,
    /// A digest of their definitions before it.
    pub definitions: String,
    pub if_changed: Answer,
    pub if_unchanged: Answer,
    /// What it means if it has left debris, and that is cleared.
    pub if_debris: Answer,
    /// The debris that was there before it.
    pub older_debris: Vec<String>,
}

/// Belongs to a journal that is `resumable`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Checkpoint {
    pub at: Position,
    pub in_flight: Option<InFlight>,
    /// The metadata of the objects that are changed so far, which the engine does not keep.
    pub metadata: Vec<(Key, Metadata)>,
    /// For an upgrader function: its table, and the versions that it leads from and to.
    pub upgrader: Option<(String, u32, u32)>,
}

impl Checkpoint {
    /// The statement that replaces the stored checkpoint with this one.
    pub fn update_sql(&self, engine: &dyn Engine) -> Result<String> {
        // A script may have set the character set of the session that sends this.
        let escaped = |unit: u16| {
            u8::try_from(unit)
                .ok()
                .filter(u8::is_ascii)
                .map_or_else(|| format!("\\u{unit:04x}"), |it| char::from(it).into())
        };
        let value = driver(engine.capabilities().dialect)
            .pagination
            .literal(&to_json(self)?.encode_utf16().map(escaped).collect::<String>().into());
        Ok(format!("UPDATE {} SET value = {value} WHERE name = '{CHECKPOINT}'", META.name(engine)))
    }
}

impl Ledger {
    /// The checkpoint of the step that has the journal, if that was begun on a protected database.
    pub fn checkpoint(&self) -> Result<Option<Checkpoint>> {
        let Some(json) = self.meta(CHECKPOINT) else { return Ok(None) };
        if !self.journal()?.is_some_and(|journal| journal.resumable) {
            return Ok(None);
        }
        serde_json::from_str(json).map(Some).map_err(|cause| damaged("checkpoint of a migration", cause))
    }

    /// Edits it like any other entry. It is written even where it equals the last one set, since
    /// [`Checkpoint::update_sql`] may have changed the stored one.
    pub fn set_checkpoint(&mut self, checkpoint: &Checkpoint) -> Result<()> {
        self.meta.set(CHECKPOINT.to_owned(), Some(to_json(checkpoint)?));
        Ok(())
    }
}
