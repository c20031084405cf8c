//! Where instep's ledger and the companion's disagree.

use std::collections::{BTreeSet, HashMap};

use crate::Result;
use crate::companion::{Companion, Entry, EntryState, Format, History};
use crate::database::Database;
use crate::ledger::Record;
use crate::migration::Migration;

/// What a companion's ledger says, and instep's does not.
pub struct LedgerDiff {
    /// Whose ledger it is.
    pub companion: Companion,
    /// instep has not followed this ledger before, so a migration that it lacks was never recorded there, rather than reverted.
    is_first_look: bool,
    pub(super) history: History,
    /// Its entries that no active migration accounts for.
    pub(super) arrived: Vec<Entry>,
    /// The files that count as applied because of a later version or a baseline.
    implied: Vec<String>,
    /// The active migrations that it lacks.
    pub(super) left: Vec<String>,
    /// The active migrations of which it has applied another text.
    pub(super) redone: Vec<String>,
    /// The active migrations whose files were edited. Without checksums, only the schema tells if it ran those.
    pub(super) edited: Vec<Migration>,
    /// The highest version among the active migrations.
    highest: Option<String>,
}

impl LedgerDiff {
    /// What the tool has applied by itself.
    pub fn applied(&self) -> Vec<String> {
        self.implied.iter().cloned().chain(self.arrived.iter().map(Entry::title)).collect()
    }

    /// What the tool has reverted by itself.
    pub fn reverted(&self) -> &[String] {
        if self.is_first_look { &[] } else { &self.left }
    }

    pub(super) fn has_changes(&self) -> bool {
        !self.arrived.is_empty() || !self.implied.is_empty() || !self.reverted().is_empty()
    }

    pub(super) fn needs_a_look(&self) -> bool {
        self.has_changes() || self.is_first_look || !self.edited.is_empty()
    }

    pub(super) fn format(&self) -> &'static dyn Format {
        self.companion.tool.format()
    }

    /// Whether a version is applied by implication, and was not before.
    pub(super) fn newly_implies(&self, version: &str) -> bool {
        self.history.implies(version)
            && self.history.get(version).is_none()
            && !version.starts_with('B')
            && self.highest.as_ref().is_none_or(|highest| self.format().order(version, highest).is_gt())
    }
}

pub(super) fn by_version<'a>(format: &dyn Format, migrations: &[&'a Migration]) -> HashMap<String, &'a Migration> {
    let readable = migrations.iter().rev().filter(|migration| format.reads(migration));
    readable.filter_map(|&migration| Some((format.version(&migration.name)?, migration))).collect()
}

/// Compares the ledgers. It reads a stored migration only where the directory lacks that very one.
pub(super) fn compare(db: &mut Database, companion: Companion, files: &[&Migration]) -> Result<LedgerDiff> {
    let (format, history) = (companion.tool.format(), companion.read(db.engine.as_mut())?);
    let is_first_look = db.ledger.companion().is_none();
    let by_name: HashMap<&str, &Migration> = files.iter().map(|file| (file.name.as_str(), *file)).collect();
    let (mut left, mut redone, mut edited) = (Vec::new(), Vec::new(), Vec::new());
    let (mut seen, mut settled) = (BTreeSet::new(), BTreeSet::new());
    for record in db.records().active().into_iter().cloned().collect::<Vec<Record>>() {
        let Some(version) = format.version(&record.name) else { continue };
        let (file, stored) = (by_name.get(record.name.as_str()).copied(), &mut None);
        let migration = match file.filter(|file| file.source_checksum == record.source_checksum) {
            Some(file) => file,
            None => stored.insert(db.stored(&record.name)?),
        };
        if !format.reads(migration) {
            continue;
        }
        let is_repeat = !seen.insert(version.clone());
        match history.get(&version) {
            // The tool has failed on a migration that instep had applied before it followed this ledger.
            Some(entry) if entry.state == EntryState::Failed && is_first_look => left.push(record.name.clone()),
            Some(entry) if entry.state == EntryState::Failed || is_repeat => continue,
            Some(entry) if !format.accepts(entry, migration) && !db.ledger.meta().is_unknown_entry(entry) => {
                redone.push(record.name);
                continue;
            }
            None if !history.implies(&version) => left.push(record.name.clone()),
            _ => {}
        }
        let is_in_doubt = format.checksum(migration).is_none() && !left.contains(&record.name);
        edited.extend(file.filter(|file| is_in_doubt && !record.ran(file)).cloned());
        settled.insert(version);
    }
    // The file of an entry that was unknown may have come since.
    let has_file =
        |entry: &Entry| entry.state == EntryState::Applied && by_version(format, files).contains_key(&entry.version);
    let is_new = |entry: &&Entry| {
        !settled.contains(&entry.version) && (!db.ledger.meta().is_unknown_entry(entry) || has_file(entry))
    };
    let arrived = history.entries.iter().filter(is_new).cloned().collect();
    let highest = seen.into_iter().max_by(|a, b| format.order(a, b));
    let mut diff =
        LedgerDiff { companion, is_first_look, history, arrived, implied: Vec::new(), left, redone, edited, highest };
    let is_implied = |file: &&&Migration| {
        is_first_look && format.reads(file) && format.version(&file.name).is_some_and(|it| diff.newly_implies(&it))
    };
    diff.implied = files.iter().filter(is_implied).map(|file| file.name.clone()).collect();
    Ok(diff)
}
