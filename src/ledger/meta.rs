//! The ledger's settings, which are rows of its `meta` table. Only this file knows their names.

use std::collections::BTreeMap;

use super::Identity;
use super::tables::{FORMAT, damaged};
use super::tracked::Entries;
use crate::companion::{Companion, Entry};
use crate::engine::Engine;
use crate::schema::{Effect, Key, Object};
use crate::{Error, Result};

const FORMAT_VERSION: &str = "format";
const HOME_SCHEMA: &str = "home_schema";
const REVISION: &str = "revision";
const DEV_DATABASE: &str = "dev_database";
const DEV_WORKTREE: &str = "dev_worktree";
const PROTECTED_USE: &str = "protected_use";
const UNSAVED: &str = "unsaved";
const CONSTANTS: &str = "constants";
const COMPANION: &str = "companion";
const UNKNOWN_ENTRIES: &str = "companion_set_aside";
/// What the name of a model's row starts with. The table's name follows.
const MODEL: &str = "model ";
/// What the name of a row with a table's ids starts with. The table's name follows.
const IDENTITY: &str = "identity ";

/// What makes a database the dev database of a worktree.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DevMark<'a> {
    /// The identity of the database that was marked. A copy or a restored backup has another.
    pub database: &'a str,
    pub worktree: &'a str,
}

#[derive(Default)]
pub struct Meta {
    settings: Entries,
    /// The tables' ids, and the dumps of those that are versioned in code. Unlike the settings, they are reverted with a step.
    models: Entries,
}

impl Meta {
    pub(super) fn new(entries: Vec<(String, String)>) -> Result<Self> {
        let (models, settings): (Vec<_>, Vec<_>) =
            entries.into_iter().partition(|(name, _)| name.starts_with(MODEL) || name.starts_with(IDENTITY));
        let meta = Self { settings: settings.into_iter().collect(), models: models.into_iter().collect() };
        let Some(stored) = meta.settings.text(FORMAT_VERSION) else { return Ok(meta) };
        match stored.parse::<u32>() {
            Ok(FORMAT) => Ok(meta),
            Ok(newer) if newer > FORMAT => Err(Error::refused(format!(
                "the ledger has format {newer}, and this instep knows formats up to {FORMAT}"
            ))
            .hint("upgrade instep; nothing was changed")),
            _ => Err(damaged("format version", stored)),
        }
    }

    /// Whether the database has a ledger. The format is written last, so without it the creation was cut short.
    pub fn exists(&self) -> bool {
        self.settings.text(FORMAT_VERSION).is_some()
    }

    /// Gives a new ledger its first settings.
    pub(super) fn start(&mut self, engine: &dyn Engine) {
        self.settings.set_text(FORMAT_VERSION, Some(FORMAT.to_string()));
        // The engine reads this to tell which search path the ledger serves, until a migration has made a table there.
        let home = engine.history().home.clone().unwrap_or_else(|| crate::schema::DEFAULT_SCHEMA.to_owned());
        self.settings.set_text(HOME_SCHEMA, engine.ledger_schema().map(|_| home));
    }

    /// Gives the list of migrations a revision that it has not had. `edits` counts this process's edits to it.
    pub(super) fn set_revision(&mut self, edits: usize) {
        self.settings.set_text(REVISION, Some(format!("{} {edits}", crate::clock::now())));
    }

    pub fn dev_mark(&self) -> Option<DevMark<'_>> {
        Some(DevMark { database: self.settings.text(DEV_DATABASE)?, worktree: self.settings.text(DEV_WORKTREE)? })
    }

    pub fn set_dev_mark(&mut self, mark: Option<DevMark>) {
        self.settings.set_text(DEV_DATABASE, mark.map(|mark| mark.database.to_owned()));
        self.settings.set_text(DEV_WORKTREE, mark.map(|mark| mark.worktree.to_owned()));
        if mark.is_some() {
            self.settings.set_text(PROTECTED_USE, None);
        }
    }

    /// The first use of the database as a protected one, such as `a deploy on 2026-01-31`.
    pub fn protected_use(&self) -> Option<&str> {
        self.settings.text(PROTECTED_USE)
    }

    /// Notes a `load` on a protected database, unless an earlier use is noted.
    pub fn note_protected_load(&mut self) {
        if self.protected_use().is_none() {
            self.note_use("a load");
        }
    }

    /// Notes a deploy, unless an earlier one is noted.
    pub fn note_deploy(&mut self) {
        if !self.protected_use().is_some_and(|what| what.starts_with("a deploy")) {
            self.note_use("a deploy");
        }
    }

    fn note_use(&mut self, what: &str) {
        self.settings.set_text(PROTECTED_USE, Some(format!("{what} on {}", chrono::Utc::now().format("%Y-%m-%d"))));
    }

    /// The migrations that `alter --no-save` has applied without writing a file. A name counts only while it is active.
    pub fn unsaved(&self) -> Vec<&str> {
        self.list(UNSAVED)
    }

    pub fn set_unsaved(&mut self, names: &[String]) {
        self.set_list(UNSAVED, names);
    }

    /// The `constants` setting for which the versions were last brought up to date.
    pub fn constants(&self) -> Vec<&str> {
        self.list(CONSTANTS)
    }

    pub fn set_constants(&mut self, tables: &[String]) {
        self.set_list(CONSTANTS, tables);
    }

    /// The other tool's ledger that the last run kept true.
    pub fn companion(&self) -> Option<Companion> {
        serde_json::from_str(self.settings.text(COMPANION)?).ok()
    }

    pub fn set_companion(&mut self, companion: Option<&Companion>) {
        self.settings.set_text(COMPANION, companion.and_then(|it| serde_json::to_string(it).ok()));
    }

    /// Whether an earlier run has searched in vain for the migration behind an entry of the companion's ledger.
    pub fn is_unknown_entry(&self, entry: &Entry) -> bool {
        self.list(UNKNOWN_ENTRIES).contains(&entry_line(entry).as_str())
    }

    pub fn add_unknown_entries<'a>(&mut self, entries: impl Iterator<Item = &'a Entry>) {
        let known = self.list(UNKNOWN_ENTRIES).into_iter().map(str::to_owned);
        let all: Vec<String> = known.chain(entries.map(entry_line)).collect();
        self.set_list(UNKNOWN_ENTRIES, &all);
    }

    /// Whether upgraders version this table, and not migrations.
    pub fn is_model(&self, table: &Key) -> bool {
        self.models.text(&format!("{MODEL}{table}")).is_some()
    }

    /// A model's dump at each version that it has had in this database.
    pub fn model_dumps(&self, table: &Key) -> BTreeMap<u32, String> {
        self.models
            .text(&format!("{MODEL}{table}"))
            .and_then(|json| serde_json::from_str(json).ok())
            .unwrap_or_default()
    }

    pub fn add_model_dump(&mut self, table: &Object, version: u32) {
        let mut dumps = self.model_dumps(&table.key);
        dumps.insert(version, table.dump());
        self.models.set_text(&format!("{MODEL}{}", table.key), Some(serde_json::json!(dumps).to_string()));
    }

    /// A table's ids, if it has been given any.
    pub fn identity(&self, table: &Key) -> Option<Identity> {
        serde_json::from_str::<(Key, Identity)>(self.models.text(&format!("{IDENTITY}{table}"))?).ok().map(|it| it.1)
    }

    /// The table with this id, which is most likely the one that is still called `likely`.
    pub fn find_identity(&self, id: u64, likely: &Key) -> Option<(Key, Identity)> {
        let rows = self.models.iter().filter(|(name, _)| name.starts_with(IDENTITY));
        let all = rows.filter_map(|(_, json)| serde_json::from_str::<(Key, Identity)>(json).ok());
        self.identity(likely).map(|it| (likely.clone(), it)).into_iter().chain(all).find(|(_, it)| it.table == id)
    }

    pub fn set_identity(&mut self, table: &Key, identity: Option<&Identity>) {
        let json = identity.map(|identity| serde_json::json!((table, identity)).to_string());
        self.models.set_text(&format!("{IDENTITY}{table}"), json);
    }

    /// Takes the ids through the renames of an effect, and forgets those of what it drops.
    pub(super) fn follow_identities(&mut self, effect: &Effect) {
        let (tables, transition) = (effect.tables(), |key: &Key| effect.transitions.iter().find(|it| it.key == *key));
        let known: Vec<(&Key, Identity)> = tables.iter().filter_map(|&key| Some((key, self.identity(key)?))).collect();
        known.iter().for_each(|(key, _)| self.set_identity(key, None));
        for (key, identity) in known.iter().filter(|(key, _)| transition(key).is_none_or(|it| it.before.is_some())) {
            let Some(later) = effect.lineage.key(key) else { continue };
            let renamed = match transition(later) {
                Some(it) => it.after.as_ref().map(|new| identity.renamed(key, &effect.lineage, new)),
                None => Some(identity.clone()),
            };
            self.set_identity(later, renamed.as_ref());
        }
    }

    fn list(&self, name: &str) -> Vec<&str> {
        self.settings.text(name).unwrap_or_default().lines().collect()
    }

    fn set_list(&mut self, name: &str, lines: &[String]) {
        self.settings.set_text(name, Some(lines.join("\n")).filter(|text| !text.is_empty()));
    }

    pub(super) fn entries(&self) -> [&Entries; 2] {
        [&self.settings, &self.models]
    }

    pub(super) fn mark(&self) -> usize {
        self.models.mark()
    }

    pub(super) fn revert(&mut self, mark: usize) {
        self.models.revert(mark);
    }

    pub(super) fn committed(&mut self) {
        self.settings.committed();
        self.models.committed();
    }
}

fn entry_line(entry: &Entry) -> String {
    format!("{} {}", entry.version, entry.checksum.as_deref().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schema::Kind;

    #[test]
    fn a_revert_takes_back_the_dumps_of_models_and_keeps_the_settings() {
        let (mut meta, table) = (Meta::default(), Object { key: Key::new(Kind::Table, "visits"), ..Object::default() });
        let mark = meta.mark();
        meta.add_model_dump(&table, 1);
        meta.note_deploy();
        assert!(meta.is_model(&table.key));
        meta.revert(mark);
        assert!(!meta.is_model(&table.key));
        assert!(meta.protected_use().is_some_and(|what| what.starts_with("a deploy on ")));
    }
}
