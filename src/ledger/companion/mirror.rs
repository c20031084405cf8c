//! Repeats each change to instep's list of migrations in the companion's ledger, in the same transaction.

use std::collections::{BTreeMap, BTreeSet};

use super::format::Table;
use super::{Companion, EntryState, Format};
use crate::Result;
use crate::engine::Engine;
use crate::ledger::Ledger;
use crate::migration::Migration;

impl Ledger {
    /// Mirrors the records that are about to be written. The other rows may hold news, so they stay.
    pub(in crate::ledger) fn write_companion(&mut self, engine: &mut dyn Engine) -> Result<()> {
        let Some(companion) = self.companion.clone() else { return Ok(()) };
        let names = self.records.outdated().chain(self.records.edited().map(|(name, _)| name));
        let versions = names.filter_map(|name| companion.tool.format().version(name)).collect();
        self.mirror(engine, &companion, &versions)
    }

    /// Makes the companion's rows for these versions say what is active.
    pub fn mirror(
        &mut self,
        engine: &mut dyn Engine,
        companion: &Companion,
        versions: &BTreeSet<String>,
    ) -> Result<()> {
        if versions.is_empty() {
            return Ok(());
        }
        let (format, history) = (companion.tool.format(), companion.read(engine)?);
        let mut wanted = self.active_by_version(engine, format, versions)?;
        let mut outdated = Vec::new();
        for entry in history.entries.iter().filter(|entry| format.keeps_one_row() || versions.contains(&entry.version))
        {
            let is_true = wanted.get(&entry.version).is_some_and(|migration| {
                entry.status == EntryState::Applied
                    && format.accepts(entry, migration)
                    && entry.label == format.label(migration)
            });
            if is_true { drop(wanted.remove(&entry.version)) } else { outdated.push(entry) }
        }
        let mut wanted: Vec<_> = wanted.into_iter().collect();
        wanted.retain(|(version, _)| format.keeps_one_row() || !history.implies(version));
        wanted.sort_by(|(a, _), (b, _)| format.order(a, b));
        let table = &mut Table::new(engine, &companion.table);
        let removed = outdated.iter().try_for_each(|entry| format.remove(table, entry));
        let written =
            removed.and_then(|()| wanted.iter().try_for_each(|(version, it)| format.insert(table, version, it)));
        written.map_err(|error| error.context(format!("cannot write {companion}")))
    }

    /// The active migrations that should have rows: those of `versions`, or the highest where there is one row.
    fn active_by_version(
        &mut self,
        engine: &mut dyn Engine,
        format: &dyn Format,
        versions: &BTreeSet<String>,
    ) -> Result<BTreeMap<String, Migration>> {
        let active = self.active().into_iter().filter_map(|it| Some((format.version(&it.name)?, it.name.clone())));
        let mut active: Vec<_> =
            active.filter(|(version, _)| format.keeps_one_row() || versions.contains(version)).collect();
        active.sort_by(|(a, _), (b, _)| format.order(b, a));
        let mut found = BTreeMap::new();
        for (version, name) in active {
            let migration = self.stored(engine, &name)?.0;
            if format.reads(&migration) {
                found.entry(version).or_insert(migration);
                if format.keeps_one_row() {
                    break;
                }
            }
        }
        Ok(found)
    }
}
