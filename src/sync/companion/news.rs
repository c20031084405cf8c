//! Where instep's ledger and the companion's disagree.

use std::collections::{BTreeSet, HashMap};

use super::reading::Candidate;
use crate::Result;
use crate::ledger::{Companion, Entry, EntryState, Format, History, Record};
use crate::migration::Migration;
use crate::sync::Database;

/// The ledger's note of the entries that instep has said it leaves alone.
const SET_ASIDE: &str = "companion_set_aside";

/// What a companion's ledger says, and instep's does not.
pub struct LedgerDiff {
    /// Whose ledger it is.
    pub companion: Companion,
    /// Until now it was not kept true, so what it lacks was never reverted.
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

    pub(super) fn tells_something(&self) -> bool {
        !self.arrived.is_empty() || !self.implied.is_empty() || !self.reverted().is_empty()
    }

    pub(super) fn needs_a_look(&self) -> bool {
        self.tells_something() || self.is_first_look || !self.edited.is_empty()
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

fn fingerprint(entry: &Entry) -> String {
    format!("{} {}", entry.version, entry.checksum.as_deref().unwrap_or_default())
}

impl Database {
    /// Compares the ledgers. It reads a stored migration only where the directory lacks that very one.
    pub(super) fn compare_with(&mut self, companion: Companion, files: &[&Migration]) -> Result<LedgerDiff> {
        let (format, history) = (companion.tool.format(), companion.read(self.engine.as_mut())?);
        let is_first_look = self.companion().is_none();
        let set_aside: BTreeSet<String> =
            self.ledger.meta(SET_ASIDE).unwrap_or_default().lines().map(Into::into).collect();
        let by_name: HashMap<&str, &Migration> = files.iter().map(|file| (file.name.as_str(), *file)).collect();
        let (mut left, mut redone, mut edited) = (Vec::new(), Vec::new(), Vec::new());
        let (mut seen, mut settled) = (BTreeSet::new(), BTreeSet::new());
        for record in self.ledger.active().into_iter().cloned().collect::<Vec<Record>>() {
            let Some(version) = format.version(&record.name) else { continue };
            let (file, stored) = (by_name.get(record.name.as_str()).copied(), &mut None);
            let migration = match file.filter(|file| file.source_checksum == record.source_checksum) {
                Some(file) => file,
                None => stored.insert(self.stored(&record.name)?),
            };
            if !format.reads(migration) {
                continue;
            }
            let is_repeat = !seen.insert(version.clone());
            match history.get(&version) {
                // The tool has tripped over what instep applied before there was a ledger to tell it.
                Some(entry) if entry.status == EntryState::Failed && is_first_look => left.push(record.name.clone()),
                Some(entry) if entry.status == EntryState::Failed || is_repeat => continue,
                Some(entry) if !format.accepts(entry, migration) && !set_aside.contains(&fingerprint(entry)) => {
                    redone.push(record.name);
                    continue;
                }
                None if !history.implies(&version) => left.push(record.name.clone()),
                _ => {}
            }
            let is_in_doubt = format.checksum(migration).is_none() && !left.contains(&record.name);
            edited.extend(file.filter(|file| is_in_doubt && file.checksum != record.checksum).cloned());
            settled.insert(version);
        }
        // The file of an entry that was set aside may have come since.
        let has_file = |entry: &Entry| {
            entry.status == EntryState::Applied && by_version(format, files).contains_key(&entry.version)
        };
        let is_new = |entry: &&Entry| {
            !settled.contains(&entry.version) && (!set_aside.contains(&fingerprint(entry)) || has_file(entry))
        };
        let arrived = history.entries.iter().filter(is_new).cloned().collect();
        let highest = seen.into_iter().max_by(|a, b| format.order(a, b));
        let mut news = LedgerDiff {
            companion,
            is_first_look,
            history,
            arrived,
            implied: Vec::new(),
            left,
            redone,
            edited,
            highest,
        };
        let is_implied = |file: &&&Migration| {
            is_first_look && format.reads(file) && format.version(&file.name).is_some_and(|it| news.newly_implies(&it))
        };
        news.implied = files.iter().filter(is_implied).map(|file| file.name.clone()).collect();
        Ok(news)
    }

    /// Remembers the entries that have been reported as unknown, so that they are looked for once.
    pub(super) fn set_aside(&mut self, reading: &Candidate) {
        let known = self.ledger.meta(SET_ASIDE).unwrap_or_default().lines().map(str::to_owned);
        let all: Vec<String> = known.chain(reading.unread.iter().map(|(entry, _)| fingerprint(entry))).collect();
        self.ledger.set_meta(SET_ASIDE, Some(all.join("\n")).filter(|text| !text.is_empty()));
    }
}
