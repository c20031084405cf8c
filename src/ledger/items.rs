//! The shelf's entries: what each holds, whose it is, and when it is due back.

use serde::{Deserialize, Serialize};

use super::tables::{Batch, SHELF, damaged, to_json};
use super::tracked::Tracked;
use super::{Identity, read_rows};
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
    /// What a migration left in rows. For its next apply, that is the values in the columns that it added, with the key
    /// of each row. For its undo, and for the rows that it reads, it is a digest of each row's `columns`, with its
    /// values in `key`.
    Fills,
    /// Rows as they were, and as a step left them.
    Changes,
    /// The values of columns that went away, and the key of the row that each belongs to.
    Values,
    /// Rows that went away.
    #[default]
    Rows,
    /// Only the next values of counters, or the ids of what went away.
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
    pub telling: usize,
    /// The one of `columns` that is a hidden row number.
    pub row_id: Option<String>,
    /// A digest of the statements by which its migration wrote rows.
    pub writer: String,
    /// The defaults that the columns of a values item had.
    pub defaults: std::collections::BTreeMap<String, String>,
    /// The columns whose type the step changed.
    pub retyped: Vec<String>,
    /// The foreign keys that the rows broke already.
    pub broken_keys: Vec<String>,
    /// The ids of its table and columns.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub identity: Option<Identity>,
    /// Its changes are of rows that the user wrote while the migration was applied.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub by_user: bool,
    /// The digests of the data statements that those rows have met.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub statements: Vec<String>,
    /// `key` names columns of the schema in which the item waits. That holds for the values of a table whose key the
    /// step replaced, and for the digests of the rows that the migration reads.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub keyed_by_other_side: bool,
    pub counters: Counters,
    pub size: Size,
}

impl Item {
    /// Its size before compression.
    pub fn bytes(&self) -> u64 {
        self.size.bytes
    }

    /// Whether it holds rows that a back-out overwrote. Those belong to no text of their migration.
    pub fn is_displaced(&self) -> bool {
        self.due == RestoreOn::Never && self.checksum.is_empty()
    }

    /// A copy in which each column has the name that `later` gives.
    pub fn with_names(&self, later: impl Fn(&String) -> String) -> Self {
        let all = |names: &[String]| names.iter().map(&later).collect();
        Self {
            columns: all(&self.columns),
            key: if self.keyed_by_other_side { self.key.clone() } else { all(&self.key) },
            retyped: all(&self.retyped),
            defaults: self.defaults.iter().map(|(name, sql)| (later(name), sql.clone())).collect(),
            counters: self.counters.iter().map(|(name, &next)| (later(name), next)).collect(),
            ..self.clone()
        }
    }

    /// Reads its entries.
    pub fn rows(&self, engine: &mut dyn Engine) -> Result<Spool<2>> {
        read_rows(engine, self.id, self.size)
    }
}

/// The items on the shelf, by number.
#[derive(Default)]
pub struct Items {
    items: Tracked<i64, Item>,
    has_removed: bool,
}

impl Items {
    pub(super) fn read(engine: &mut dyn Engine) -> Result<Self> {
        let items = SHELF.select(engine, "item", "", &[])?.into_iter().map(|row| {
            let item: Item = serde_json::from_slice(row[0].as_bytes().unwrap_or_default())
                .map_err(|cause| damaged("shelf", cause))?;
            Ok((item.id, item))
        });
        Ok(Self { items: items.collect::<Result<_>>()?, has_removed: false })
    }

    /// Every item, oldest first.
    pub fn iter(&self) -> impl Iterator<Item = &Item> {
        self.items.values()
    }

    pub fn get(&self, id: i64) -> Option<&Item> {
        self.items.get(&id)
    }

    /// Adds or replaces an item whose rows are stored. The rows of a removed item stay stored until the run ends.
    pub fn put(&mut self, item: Item) {
        self.items.set(item.id, Some(item));
    }

    pub fn remove(&mut self, id: i64) {
        self.items.set(id, None);
        self.has_removed = true;
    }

    /// Replaces each item for which `edit` gives a new one.
    pub fn edit(&mut self, edit: impl Fn(&Item) -> Option<Item>) {
        self.iter().filter_map(edit).collect::<Vec<_>>().into_iter().for_each(|item| self.put(item));
    }

    /// Has the items that wait for the undo of a migration stay for good, because it was undone by other means.
    pub fn abandon_undo(&mut self, migration: &str) {
        let waits = |item: &Item| item.due == RestoreOn::Undo && item.migration == migration;
        self.edit(|item| waits(item).then(|| Item { due: RestoreOn::Never, ..item.clone() }));
    }

    /// Whether an item has been removed since the last call, which leaves its rows unused.
    pub(super) fn take_removed(&mut self) -> bool {
        std::mem::take(&mut self.has_removed)
    }

    pub(super) fn writes(&self, engine: &dyn Engine) -> Result<Batch> {
        let rows = self.items.edited().map(|(&id, item)| Ok(vec![id.into(), to_json(item)?.into()]));
        Ok(SHELF.writes(engine, self.items.outdated().map(|&id| id.into()), rows.collect::<Result<_>>()?))
    }

    pub(super) fn mark(&self) -> usize {
        self.items.mark()
    }

    pub(super) fn revert(&mut self, mark: usize) {
        self.items.revert(mark);
    }

    pub(super) fn committed(&mut self) {
        self.items.committed();
    }
}
