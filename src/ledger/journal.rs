//! The note that a step leaves while no transaction covers it. One that outlives its run is a crash.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::tables::META;
use super::{Direction, Item, Ledger, RestoreOn, damaged, to_json};
use crate::Result;
use crate::engine::{Counters, Engine};
use crate::rows::Size;
use crate::schema::{Key, Object};

/// What a step may do to the rows of a table.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Writes {
    pub insert: bool,
    pub update: bool,
    pub delete: bool,
    /// Change the type of a column.
    pub convert: bool,
    /// Drop the table, or a column.
    pub drop: bool,
}

impl Writes {
    pub const NONE: Self = Self { insert: false, update: false, delete: false, convert: false, drop: false };
    pub const ALL: Self = Self { insert: true, update: true, delete: true, convert: true, drop: true };

    pub fn with(self, other: Self) -> Self {
        Self {
            insert: self.insert || other.insert,
            update: self.update || other.update,
            delete: self.delete || other.delete,
            convert: self.convert || other.convert,
            drop: self.drop || other.drop,
        }
    }

    pub fn touches_rows(self) -> bool {
        self.insert || self.update || self.delete
    }
}

/// The rows that a table had when the step began.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct SavedTable {
    pub key: Key,
    pub columns: Vec<String>,
    pub blob: i64,
    pub size: Size,
    pub writes: Writes,
}

/// All that is needed to back one step out.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct StepJournal {
    pub migration: String,
    pub direction: Direction,
    /// The objects that differed from their recorded versions when the step began, as they were.
    pub drift: Vec<(Key, Option<Arc<Object>>)>,
    pub tables: Vec<SavedTable>,
    pub counters: Vec<(Key, Counters)>,
    /// The script's statements that rename, copy or drop, each with its number.
    pub moves: Vec<(usize, String)>,
    /// The columns that its updates set, for the tables of which that is known.
    pub assignments: BTreeMap<String, BTreeSet<String>>,
    /// The names of the objects that the step may create. `None` means any.
    pub scope: Option<BTreeSet<String>>,
    /// The step is on a protected database. It has a checkpoint and no copies, and is never backed out.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub resumable: bool,
    /// The shelf items that a repair on a protected database has made of `tables`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shelved: Vec<i64>,
}

impl StepJournal {
    /// The journal of a step that has copied nothing, and may create any object.
    pub fn new(migration: &str, direction: Direction, drift: Vec<(Key, Option<Arc<Object>>)>) -> Self {
        Self {
            migration: migration.to_owned(),
            direction,
            drift,
            tables: Vec::new(),
            counters: Vec::new(),
            moves: Vec::new(),
            assignments: BTreeMap::new(),
            scope: None,
            resumable: false,
            shelved: Vec::new(),
        }
    }
}

impl Ledger {
    pub fn journal(&self) -> Result<Option<StepJournal>> {
        let Some(json) = self.meta("journal") else { return Ok(None) };
        serde_json::from_str(json).map(Some).map_err(|cause| damaged("note of a crashed migration", cause))
    }

    /// The number of the last statement known to have started, and where that is in its file.
    pub fn reached(&self) -> Option<(usize, &str)> {
        let (number, place) = self.meta("reached")?.split_once(' ')?;
        Some((number.parse().ok()?, place))
    }

    pub fn open_journal(&mut self, journal: &StepJournal) -> Result<()> {
        self.set_meta("journal", Some(to_json(journal)?));
        Ok(())
    }

    pub fn set_reached(&mut self, number: usize, place: &str) {
        self.set_meta("reached", Some(format!("{number} {place}")));
    }

    /// Writes, at once and in one statement, how far a script has come.
    pub fn report_reached(engine: &mut dyn Engine, number: usize, place: &str) -> Result<()> {
        let sql = format!("UPDATE {} SET value = ? WHERE name = 'reached'", META.name(engine));
        engine.query(&sql, &[format!("{number} {place}").into()]).map(drop)
    }

    /// Moves a journal's copies to the shelf, for when it is closed without a repair.
    pub fn shelve_journal(&mut self, engine: &mut dyn Engine, journal: &StepJournal) -> Result<()> {
        for table in journal.tables.iter().filter(|table| table.size.entries > 0) {
            let rows =
                Self::stored_rows(engine, table.blob, table.size)?.filter_map(|[row]| Some([row, Vec::new()]))?;
            let (migration, columns) = (journal.migration.clone(), table.columns.clone());
            let item = Item {
                migration,
                columns,
                due: RestoreOn::Never,
                table: table.key.clone(),
                count: rows.len(),
                ..Item::default()
            };
            self.shelve(engine, item, &rows)?;
        }
        Ok(())
    }

    pub fn close_journal(&mut self) {
        self.loose_blobs |= self.meta("journal").is_some();
        self.set_meta("journal", None);
        self.set_meta("reached", None);
        self.set_meta(super::checkpoint::CHECKPOINT, None);
        self.set_meta(super::progress::PROGRESS, None);
    }
}
