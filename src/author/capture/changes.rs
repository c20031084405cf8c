//! The changes made by hand: from the ledger's schema to the database's.

use super::renames::{self, Renames};
use super::rows::with_parents;
use crate::author::dump::portable;
use crate::database::Database;
use crate::migration::Migration;
use crate::schema::{Catalog, Difference, Effect, Key, Object};
use crate::scratch::Scratch;
use crate::sync::{self, differences, with_differences};
use crate::words::some_of;
use crate::{Error, Result};

/// A database's drift.
pub(super) struct Changes {
    recorded: Catalog,
    live: Catalog,
    /// The change from the recorded schema to the live one.
    pub effect: Effect,
    /// The recorded schema, as a scratch database can hold it.
    pub start: Catalog,
    /// The live schema, as a scratch database can hold it.
    pub goal: Catalog,
}

impl Changes {
    /// `None` if the database is as its ledger says.
    pub fn find(database: &mut Database, renames: Renames) -> Result<Option<Self>> {
        if !database.has_ledger() {
            return Err(Error::refused(format!("{} has no ledger to compare it with", database.url()))
                .hint("record all that it holds with `instep bootstrap`"));
        }
        let (recorded, mut live) = sync::recorded_and_drifted(database)?;
        if recorded.changed_keys(&live).is_empty() {
            return Ok(None);
        }
        let lineage = renames::settle(database, [&recorded, &live], renames)?;
        lineage.carry_metadata(&recorded, &mut live, &database.settings.naming(database.dialect()));
        let versions = &database.load_ledger()?.0.versions;
        let effect = Effect::between(&recorded, &live, lineage, |key| versions.number(key));
        let changed: Vec<Key> = effect.transitions.iter().map(|it| it.key.clone()).collect();
        let constants = changed.iter().filter(|key| database.settings.config.is_constant(key));
        let families = [&recorded, &live].into_iter().flat_map(|it| with_parents(it, constants.clone()));
        let with_rows: Vec<Key> = families.map(|table| table.key.clone()).collect();
        let [start, goal] = [&recorded, &live].map(|schema| {
            // Rows that play no part may point at tables that a scratch database leaves empty.
            let mut schema = portable(database.engine.as_ref(), schema);
            let idle = schema.tables().filter(|it| it.constants.is_some() && !with_rows.contains(&it.key));
            for table in idle.cloned().collect::<Vec<_>>() {
                schema.insert(Object { constants: None, ..table });
            }
            schema
        });
        Ok(Some(Self { recorded, live, effect, start, goal }))
    }

    /// Each object before and after.
    pub fn list(&self) -> Vec<Difference> {
        Difference::between(&self.recorded, &self.live)
    }

    /// Runs the migration up and down on the recorded schema.
    pub fn prove(&self, migration: &Migration, database: &Database) -> Result<()> {
        let mut scratch = scratch_with(&self.start, database)?;
        scratch.replay(&[migration])?;
        let differences = differences(&self.goal, &scratch.inspect()?);
        if !differences.is_empty() {
            let error = Error::refused("it does not make the same changes (- this database, + the migration's result)");
            return Err(with_differences(error, &differences));
        }
        scratch.replay(&[]).map(drop)
    }

    /// What the migration will do to the rows of other databases.
    pub fn warnings(&self) -> Vec<String> {
        let (lineage, mut dropped, mut required) = (&self.effect.lineage, Vec::new(), Vec::new());
        for old in self.recorded.tables().filter(|table| table.holds_rows()) {
            let Some(new) = lineage.successor(&old.key, &self.live) else {
                dropped.push(old.key.to_string());
                continue;
            };
            let was = lineage.renamed(old);
            let gone = was.columns().iter().filter(|it| !it.generated && new.column(&it.name).is_none());
            dropped.extend(gone.map(|column| format!("{}.{}", old.key, column.name)));
            let unfilled = new.columns().iter().filter(|it| it.not_null && !it.generated && !it.auto_increment);
            let unfilled = unfilled.filter(|it| was.column(&it.name).map_or(it.default.is_none(), |old| !old.not_null));
            // The migration writes the rows of a constants table itself.
            let filled = old.constants.as_ref().and(new.constants.as_ref());
            let unfilled = unfilled.filter(|it| filled.is_none_or(|rows| !rows.columns.contains(&it.name)));
            required.extend(unfilled.map(|column| format!("{}.{}", new.key, column.name)));
        }
        let dropped = (!dropped.is_empty()).then(|| format!("it drops {}, with the data", some_of(&dropped)));
        let required = (!required.is_empty())
            .then(|| format!("it needs a value of {} in every row, and fills in none", some_of(&required)));
        dropped.into_iter().chain(required).collect()
    }
}

/// A scratch database with this schema.
pub(super) fn scratch_with(schema: &Catalog, database: &Database) -> Result<Scratch> {
    Scratch::beside(database)?.with_schema(schema, |_| 0)
}
