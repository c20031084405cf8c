//! instep's own tables: the migrations that a database knows, its versions, its shelf and its log.
//!
//! A run edits a [`Ledger`] in memory and writes the edits just before each commit. Edits can be
//! taken back, because a run that has committed may still have to be backed out.

mod blobs;
mod checkpoint;
mod head;
mod identity;
mod items;
mod journal;
mod log;
mod meta;
mod mirror;
mod nodes;
mod records;
mod tables;
mod tracked;
mod versions;

pub use blobs::read_rows;
pub use checkpoint::{Answer, Checkpoint, InFlight, Position, Progress};
pub use head::LedgerHead;
pub use identity::Identity;
pub use items::{Item, ItemKind, RestoreOn};
pub use journal::{Journal, SavedTable, StepJournal, TEMP_NAME_PREFIX, Writes};
pub use log::{Direction, LogEntry, Outcome};
pub use meta::{DevMark, Meta};
pub use nodes::{Claim, Claims, Node, NodeCode, NodeRegistry};
pub use records::{Record, Records};
pub use tables::copy;
pub use versions::Version;

use std::collections::BTreeSet;

use self::blobs::Blobs;
use self::items::Items;
use self::log::Log;
use self::tables::Batch;
use self::versions::Versions;
use crate::Result;
use crate::companion::Companion;
use crate::engine::Engine;
use crate::migration::Migration;
use crate::rows::Spool;
use crate::schema::Effect;

/// The whole ledger of one database. [`LedgerHead::load`] gives it.
#[derive(Default)]
pub struct Ledger {
    pub meta: Meta,
    pub journal: Journal,
    pub records: Records,
    pub versions: Versions,
    pub items: Items,
    pub log: Log,
    pub blobs: Blobs,
    /// The other tool's ledger in which every write repeats the changes to `records`.
    pub companion: Option<Companion>,
    /// How many times edits have been committed over this connection.
    commits: usize,
}

/// A point in a run to which the ledger can be taken back.
#[derive(Debug, Clone, Copy)]
pub struct Mark {
    records: usize,
    versions: usize,
    items: usize,
    models: usize,
}

impl Ledger {
    /// Creates the tables. The ledger exists for other connections once the next write is committed.
    pub fn create(&mut self, engine: &mut dyn Engine) -> Result<()> {
        tables::create(engine)?;
        self.meta.start(engine);
        Ok(())
    }

    pub fn mark(&self) -> Mark {
        let Self { records, versions, items, meta, .. } = self;
        Mark { records: records.mark(), versions: versions.mark(), items: items.mark(), models: meta.mark() }
    }

    /// Takes back every edit to migrations, versions, models and the shelf since `mark`. The log and the journal stay.
    pub fn revert(&mut self, mark: Mark) {
        self.records.revert(mark.records);
        self.versions.revert(mark.versions);
        self.items.revert(mark.items);
        self.meta.revert(mark.models);
    }

    /// Takes the objects' versions and ids through an effect.
    pub fn advance(&mut self, effect: &Effect) {
        self.versions.advance(effect);
        self.meta.follow_identities(effect);
    }

    /// Records a migration as the last one applied, with the versions at which it leaves its objects.
    pub fn record_applied(&mut self, engine: &mut dyn Engine, migration: &Migration, effect: &Effect) -> Result<()> {
        self.advance(effect);
        self.records.activate(engine, migration, effect)
    }

    /// Records an active migration as undone, with the versions that its objects had before it.
    pub fn record_undone(&mut self, engine: &mut dyn Engine, name: &str) -> Result<()> {
        let back = self.records.stored(engine, name)?.1.reversed();
        self.advance(&back);
        self.records.deactivate(engine, name)
    }

    /// Removes a migration's record, and its seeds from the shelf. The user's rows stay there.
    pub fn forget(&mut self, engine: &mut dyn Engine, name: &str) -> Result<()> {
        for item in self.items.iter().filter(|item| item.migration == name).cloned().collect::<Vec<_>>() {
            self.items.remove(item.id);
            if item.kind != ItemKind::Seeds && item.count > 0 {
                self.items.put(Item { due: RestoreOn::Never, ..item });
            }
        }
        self.records.remove(engine, name)
    }

    /// Puts a new item on the shelf, and returns its number. The rows are written at once.
    pub fn shelve(&mut self, engine: &mut dyn Engine, item: Item, rows: &Spool<2>) -> Result<i64> {
        let id = self.blobs.store_rows(engine, rows)?;
        self.items.put(Item { id, size: rows.size(), shelved_at: crate::clock::now(), ..item });
        Ok(id)
    }

    /// Makes shelf items of the tables that a journal has copied, and returns their numbers.
    pub fn shelve_journal(&mut self, engine: &mut dyn Engine, journal: &StepJournal) -> Result<Vec<i64>> {
        let shelve = |table: &SavedTable| {
            let rows = read_rows(engine, table.blob, table.size)?.filter_map(|[row]| Some([row, Vec::new()]))?;
            let item = Item {
                migration: journal.migration.clone(),
                columns: table.columns.clone(),
                due: RestoreOn::Never,
                table: table.key.clone(),
                count: rows.len(),
                ..Item::default()
            };
            self.shelve(engine, item, &rows)
        };
        journal.tables.iter().filter(|table| table.size.entries > 0).map(shelve).collect()
    }

    /// Closes at once the log's rows that killed runs left open.
    pub fn close_killed_runs(&self, engine: &mut dyn Engine) -> Result<()> {
        let will_resume = self.journal.has_progress() || self.journal.checkpoint()?.is_some();
        log::close_unfinished(engine, if will_resume { Outcome::Interrupted } else { Outcome::BackedOut })
    }

    /// Writes the edits in the open transaction, and commits it.
    pub fn commit(&mut self, engine: &mut dyn Engine) -> Result<()> {
        let batch = self.writes(engine)?;
        self.update_companion(engine)?;
        engine.commit_with(batch)?;
        self.committed();
        Ok(())
    }

    /// Commits as [`Ledger::commit`] does, and deletes the blobs that nothing uses. No edit can be reverted afterwards.
    pub fn final_commit(&mut self, engine: &mut dyn Engine) -> Result<()> {
        let batch = self.writes(engine)?;
        engine.write_all(&batch)?;
        self.update_companion(engine)?;
        self.sweep(engine)?;
        engine.commit()?;
        self.committed();
        Ok(())
    }

    /// Writes the journal in the open transaction, and commits it. The other edits stay in memory.
    pub fn commit_journal(&mut self, engine: &mut dyn Engine) -> Result<()> {
        engine.commit_with(self.journal.writes(engine))?;
        self.journal.committed();
        Ok(())
    }

    /// Deletes the blobs that neither the shelf, the journal nor a record uses.
    pub fn sweep(&mut self, engine: &mut dyn Engine) -> Result<()> {
        let signs = [
            self.blobs.take_written(),
            self.items.take_removed(),
            self.journal.take_closed(),
            self.records.take_spilled(),
        ];
        if !signs.contains(&true) {
            return Ok(());
        }
        let mut used: BTreeSet<i64> = self.items.iter().map(|item| item.id).collect();
        used.extend(self.journal.step()?.iter().flat_map(|journal| &journal.tables).map(|table| table.blob));
        blobs::delete_except(engine, &used)
    }

    /// Makes the rows of `companion` for these versions say what is active.
    pub fn mirror(
        &mut self,
        engine: &mut dyn Engine,
        companion: &Companion,
        versions: &BTreeSet<String>,
    ) -> Result<()> {
        mirror::write(engine, &mut self.records, companion, versions)
    }

    /// Mirrors only the edited records, since the companion's other rows may tell of work that the tool did itself.
    fn update_companion(&mut self, engine: &mut dyn Engine) -> Result<()> {
        let Some(companion) = self.companion.clone() else { return Ok(()) };
        let versions = self.records.edited_names().filter_map(|name| companion.tool.format().version(name)).collect();
        self.mirror(engine, &companion, &versions)
    }

    fn writes(&mut self, engine: &mut dyn Engine) -> Result<Batch> {
        let mut batch = self.records.writes(engine, &mut self.blobs)?;
        if !batch.is_empty() {
            self.meta.set_revision(self.records.mark());
        }
        batch.extend(self.versions.writes(engine)?.into_iter().chain(self.items.writes(engine)?));
        batch.extend(self.log.writes(engine));
        // The three share a table, and so one statement.
        let entries = self.meta.entries().into_iter().chain([self.journal.entries()]);
        batch.extend(tables::meta_writes(engine, &entries.collect::<Vec<_>>()));
        Ok(batch)
    }

    fn committed(&mut self) {
        self.meta.committed();
        self.journal.committed();
        self.records.committed();
        self.versions.committed();
        self.items.committed();
        self.log.committed();
        self.commits += 1;
    }
}
