//! The shelf's entries: what each holds, whose it is, and when it is due back.

use serde::{Deserialize, Serialize};

use super::tables::{Batch, SHELF};
use super::{Ledger, damaged, to_json};
use crate::Result;
use crate::engine::{Counters, Engine};
use crate::rows::{Size, Spool};
use crate::schema::Key;

/// What a shelf item holds. Each entry is a pair of rows, before and after, of which one may be missing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ItemKind {
    /// The rows that a migration inserted, as it left them, and whether each was still like that.
    Seeds,
    /// The values that a migration put in the columns that it added, and the key of each row.
    Fills,
    /// Rows as they were, and as a step left them.
    Changes,
    /// The values of columns that went away, and the key of the row that each belongs to.
    Values,
    /// Rows that went away.
    #[default]
    Rows,
    /// Only the next values of counters.
    Counters,
}

/// When a shelf item comes back.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RestoreOn {
    /// When its migration is applied.
    #[default]
    Apply,
    /// When its migration is undone.
    Undo,
    /// Not by itself: it is what a back-out displaced.
    Never,
}

/// Data of one table that one step set aside. Names are those of the schema to which it returns.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Item {
    /// Its number on the shelf.
    pub id: i64,
    /// The migration that it belongs to.
    pub migration: String,
    /// That migration's checksum.
    pub checksum: String,
    /// When it comes back.
    pub due: RestoreOn,
    /// What it holds.
    pub kind: ItemKind,
    /// The table or sequence.
    pub table: Key,
    /// The table went away whole.
    pub whole: bool,
    /// It was due once and did not fit.
    pub held: bool,
    /// The columns of the first row of each entry.
    pub columns: Vec<String>,
    /// The columns that identify a row. They are the second row of a `Values` entry.
    pub key: Vec<String>,
    /// How many rows, or rows with a value, the user would miss.
    pub count: u64,
    /// When it was shelved, in UTC.
    pub shelved_at: String,
    /// For a table without a key: how many of the first columns of `key` told its rows apart.
    pub(crate) telling: usize,
    /// The one of `columns` that is a hidden row number.
    pub(crate) row_id: Option<String>,
    /// A digest of the statements by which its migration wrote rows.
    pub(crate) writer: String,
    /// The defaults that the columns of a values item had.
    pub(crate) defaults: std::collections::BTreeMap<String, String>,
    /// The columns whose type the step changed.
    pub(crate) retyped: Vec<String>,
    /// The foreign keys that the rows broke already.
    pub(crate) broken_keys: Vec<String>,
    pub(crate) counters: Counters,
    pub(crate) size: Size,
}

impl Item {
    /// Its size before compression.
    pub fn bytes(&self) -> u64 {
        self.size.bytes
    }
}

impl Ledger {
    pub(super) fn read_items(&mut self, engine: &mut dyn Engine) -> Result<()> {
        let items = SHELF.select(engine, "item", "", &[])?.into_iter().map(|row| {
            let item: Item = serde_json::from_slice(row[0].as_bytes().unwrap_or_default())
                .map_err(|cause| damaged("shelf", cause))?;
            Ok((item.id, item))
        });
        self.items = items.collect::<Result<_>>()?;
        Ok(())
    }

    pub(super) fn item_writes(&self, engine: &dyn Engine) -> Result<Batch> {
        let rows = self.items.edited().map(|(&id, item)| Ok(vec![id.into(), to_json(item)?.into()]));
        Ok(SHELF.writes(engine, self.items.outdated().map(|&id| id.into()), rows.collect::<Result<_>>()?))
    }

    /// The shelf, oldest first.
    pub fn items(&self) -> impl Iterator<Item = &Item> {
        self.items.values()
    }

    pub fn shelve(&mut self, engine: &mut dyn Engine, item: Item, rows: &Spool<2>) -> Result<()> {
        let id = self.store_rows(engine, rows)?;
        self.items.set(id, Some(Item { id, size: rows.size(), shelved_at: crate::clock::now(), ..item }));
        Ok(())
    }

    pub fn item_rows(engine: &mut dyn Engine, item: &Item) -> Result<Spool<2>> {
        Self::stored_rows(engine, item.id, item.size)
    }

    /// Changes the description of each item for which `edit` gives a new one.
    pub fn edit_items(&mut self, edit: impl Fn(&Item) -> Option<Item>) {
        for item in self.items().filter_map(edit).collect::<Vec<_>>() {
            self.items.set(item.id, Some(item));
        }
    }

    /// Puts back items that were removed in this run, whose rows are therefore still stored.
    pub fn keep_items(&mut self, items: impl IntoIterator<Item = Item>) {
        items.into_iter().for_each(|item| self.items.set(item.id, Some(item)));
    }

    pub fn remove_item(&mut self, id: i64) {
        self.items.set(id, None);
        self.loose_blobs = true;
    }
}
