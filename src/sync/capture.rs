//! Changes made by hand: recording them as a migration, trying that out, and taking them back.

use super::drift::is_ignored;
use super::run::Run;
use super::{Action, Database, Direction, LoadOptions, Outcome, Report};
use crate::Result;
use crate::migration::{Layout, Migration, Placeholders, Set, SourceFile};
use crate::schema::{Catalog, Effect, Key, Lineage};

/// The name under which discarded changes are undone, and their rows shelved.
const DISCARDED: &str = "changes made by hand";

impl Database {
    /// The schema as it is now, without what the configuration ignores.
    pub(crate) fn tracked_schema(&mut self) -> Result<Catalog> {
        let mut live = self.inspect()?;
        live.objects.retain(|key, object| !is_ignored(&self.settings.config, key, Some(object)));
        Ok(live)
    }

    pub(crate) fn is_constants(&self, table: &Key) -> bool {
        let name = table.to_string();
        self.settings.config.constants.iter().any(|it| it.strip_prefix("public.").unwrap_or(it) == name)
    }

    /// The schema as the ledger has it, and the same with its drift. A crash is no drift.
    pub(crate) fn recorded_and_drifted(&mut self) -> Result<(Catalog, Catalog)> {
        if let Some(crash) = self.crash()? {
            return Err(crash.error());
        }
        let live = self.inspect()?;
        let drift = self.drift(&live)?;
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

    /// Gives an empty scratch database this schema, and a ledger that says so.
    pub(crate) fn start_from(&mut self, schema: &Catalog) -> Result<()> {
        let mut run = Run::new(self.engine.as_mut(), &mut self.ledger, &self.settings, true, Catalog::default());
        run.converge(schema)?;
        self.create_ledger(schema)?;
        self.commit_ledger()
    }

    /// The DDL from this scratch database's schema to `target`, renames first. It is left as it was.
    pub(crate) fn ddl_with_renames(&mut self, target: &Catalog, lineage: &Lineage) -> Result<[Vec<String>; 2]> {
        let start = self.inspect()?;
        let mut run = Run::new(self.engine.as_mut(), &mut self.ledger, &self.settings, true, start.clone());
        let mut directions = [Vec::new(), Vec::new()];
        for (sql, (goal, lineage)) in
            directions.iter_mut().zip([(target, lineage.clone()), (&start, lineage.reversed())])
        {
            *sql = run.rename(goal, &lineage)?;
            sql.extend(run.engine.ddl(&run.live, goal)?);
            run.converge(goal)?;
        }
        Ok(directions)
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
