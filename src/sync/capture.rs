//! Changes made by hand: recording them as a migration, trying that out, and taking them back.

use super::run::Run;
use super::{Action, Database, Direction, LoadOptions, Outcome, Report, Version};
use crate::Result;
use crate::execute::drift::is_ignored;
use crate::migration::{Layout, Migration, Placeholders, Set, SourceFile};
use crate::schema::{Catalog, Effect, Object, RenameMap};

/// The name under which discarded changes are undone, and their rows shelved.
const DISCARDED: &str = "changes made by hand";

impl Database {
    /// The schema as it is now, without what the configuration ignores.
    pub(crate) fn tracked_schema(&mut self) -> Result<Catalog> {
        let mut live = self.inspect()?;
        live.objects.retain(|key, object| !is_ignored(&self.settings.config, key, Some(object)));
        Ok(live)
    }

    /// The schema as the ledger has it, and the same with its drift. A crash is no drift.
    pub(crate) fn recorded_and_drifted(&mut self) -> Result<(Catalog, Catalog)> {
        if let Some(crash) = self.crash()? {
            return Err(crash.error());
        }
        let live = self.inspect()?;
        self.recall_constants(&live)?;
        let drift = self.drift_with_partitions(&live)?;
        let recorded = self.ledger.catalog();
        let mut drifted = Catalog { uncovered: live.uncovered.clone(), ..recorded.clone() };
        for key in drift.iter().map(|drift| &drift.difference.key) {
            drifted.set(key, live.objects.get(key).cloned());
        }
        Ok((recorded, drifted))
    }

    /// Records migrations as applied, all or none, without running them. It starts the ledger if need be.
    pub(crate) fn record_applied(&mut self, applied: &[(&Migration, Effect)]) -> Result<()> {
        let live = self.inspect()?;
        self.ledger.read_rest(self.engine.as_mut())?;
        if !self.ledger.exists() {
            self.create_ledger(&live)?;
        }
        for (migration, effect) in applied {
            let entry = self.ledger.log_start(self.engine.as_mut(), &migration.name, Direction::Up)?;
            self.ledger.log_end(entry, Outcome::Falsified);
            self.ledger.advance(effect);
            self.ledger.activate(self.engine.as_mut(), migration, effect)?;
        }
        self.commit_ledger()
    }

    /// Gives a table that has just joined `constants` the rows that the migrations give it, where they alone made it.
    fn recall_constants(&mut self, live: &Catalog) -> Result<()> {
        let is_new = |it: &&Version| {
            it.object.constants.is_none() && live.get(&it.object.key).is_some_and(|it| it.constants.is_some())
        };
        let joined: Vec<Version> = self.ledger.versions().filter(is_new).filter(|it| it.number > 0).cloned().collect();
        if joined.is_empty() {
            return Ok(());
        }
        let names = self.ledger.active_names();
        let active = names.iter().map(|name| self.stored(name)).collect::<Result<Vec<_>>>()?;
        let mut scratch = Self::scratch(self.url(), &self.settings)?;
        scratch.load_exactly(&active.iter().collect::<Vec<_>>(), &LoadOptions::default())?;
        let built = scratch.inspect()?;
        for Version { number, object } in joined {
            if let Some(table) = built.get(&object.key).filter(|table| table.same(&object)) {
                let with_rows = Object { constants: table.constants.clone(), ..(*object).clone() };
                self.ledger.set_version(&object.key, number, Some(with_rows.into()));
            }
        }
        Ok(())
    }

    /// Gives an empty scratch database this schema, and a ledger that says so.
    pub(crate) fn start_from(&mut self, schema: &Catalog) -> Result<()> {
        self.move_by_ddl(schema, &RenameMap::default())?;
        let mut live = self.inspect()?;
        live.take_metadata(schema);
        self.create_ledger(&live)?;
        self.commit_ledger()
    }

    /// Takes a scratch database to `target`, renames first, and the rows of constants tables last.
    /// Returns the DDL, and the schema with the rows that the DDL alone left.
    pub(crate) fn move_by_ddl(&mut self, target: &Catalog, lineage: &RenameMap) -> Result<(Vec<String>, Catalog)> {
        let start = self.inspect()?;
        let mut run = Run::new(self.engine.as_mut(), &mut self.ledger, &self.settings, start);
        let mut sql = run.mover().rename(target, lineage)?;
        sql.extend(run.engine.ddl(&run.live.bare(), &target.bare())?);
        run.converge(target)?;
        let reached = run.live.clone();
        run.step.before = reached.clone();
        run.cover()?;
        run.restore_constants(target, &target.objects.keys().collect::<Vec<_>>())?;
        if run.is_transactional() {
            run.engine.commit()?;
        }
        Ok((sql, reached))
    }

    /// Undoes the drift that `effect` describes, as if a migration had made it. Its data is shelved.
    pub(crate) fn discard(&mut self, effect: &Effect) -> Result<Report> {
        let file = SourceFile { path: format!("{DISCARDED}.sql"), bytes: "-- instep capture --discard\n".into() };
        let migration = Migration::from_files(DISCARDED, Layout::Sql, vec![file], &Placeholders::new())?;
        self.record_applied(&[(&migration, effect.clone())])?;
        let outcome = self.step(&Set::default(), Direction::Down, Some(DISCARDED), &LoadOptions::default());
        // After a crash the record stays, so that the next sync finishes the job.
        if self.ledger.journal()?.is_none() {
            if outcome.is_err() {
                self.ledger.advance(&effect.reversed());
            }
            self.forget_with_seeds(DISCARDED)?;
            self.commit_ledger()?;
        }
        let mut report = outcome?;
        report.steps.retain(|step| step.action == Action::Undo);
        Ok(report)
    }

    /// Refuses what only a dev database allows.
    pub(crate) fn require_dev(&self, what: &str) -> Result<()> {
        if self.dev { Ok(()) } else { Err(self.protected(what)) }
    }
}
