//! The ledgers that other migration tools keep in a database.

use crate::Result;
use crate::companion::{Choice, Companion};
use crate::config::Config;
use crate::engine::{Engine, Value};
use crate::ledger::LedgerHead;
use crate::schema::{Catalog, Key, Kind};

#[derive(Default)]
pub struct OtherLedgers {
    /// The one that the settings ask for.
    asked: Option<Choice>,
    found: Vec<Companion>,
}

impl OtherLedgers {
    /// Finds them, and tells `ledger` which one its last run kept true. Most databases take one query.
    pub(super) fn find(engine: &mut dyn Engine, ledger: &mut LedgerHead, config: &Config) -> Result<Self> {
        let asked: Option<Choice> = config.companion.as_deref().map(str::parse).transpose()?;
        let rows = engine.query(&engine.list_tables(), &[])?;
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let mut tables = rows.iter().map(|row| Key { schema: text(&row[0]), ..Key::new(Kind::Table, text(&row[1])) });
        let followed = ledger.meta().companion().filter(|followed| {
            asked.as_ref().is_none_or(|asked| asked.means(followed)) && tables.clone().any(|key| key == followed.table)
        });
        let may_be_another = |key: Key| {
            followed.as_ref().is_none_or(|followed| followed.table != key)
                && (!ledger.meta().exists() || Companion::may_be_called(&key.name, asked.as_ref()))
        };
        let mut found = Vec::from_iter(followed.clone());
        if tables.any(may_be_another) {
            found = Companion::all_in(&engine.inspect()?, asked.as_ref());
            let versions = &ledger.load(engine)?.versions;
            // A table that a migration made is the project's own, unless the user says otherwise.
            let is_chosen = |it: &Companion| followed.as_ref() == Some(it) || asked.iter().any(|asked| asked.means(it));
            found.retain(|it| versions.number(&it.table) == 0 || is_chosen(it));
        }
        ledger.set_companion(followed);
        Ok(Self { asked, found })
    }

    pub fn asked(&self) -> Option<&Choice> {
        self.asked.as_ref()
    }

    pub fn found(&self) -> &[Companion] {
        &self.found
    }

    /// Adds one that instep has created itself.
    pub(super) fn add(&mut self, companion: Companion) {
        self.found.push(companion);
    }

    /// Whether none is there or asked for.
    pub fn are_absent(&self) -> bool {
        self.asked.is_none() && self.found.is_empty()
    }

    pub fn tables(&self) -> Vec<Key> {
        self.found.iter().map(|companion| companion.table.clone()).collect()
    }

    /// `catalog` without their tables and sequences.
    pub fn strip(&self, catalog: &Catalog) -> Catalog {
        let is_theirs = |object| self.found.iter().any(|companion| companion.owns(object));
        catalog.objects.values().filter(|object| !is_theirs(object)).cloned().collect()
    }
}
