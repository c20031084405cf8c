//! A dry run: the steps of a plan with their SQL.

use super::run::Run;
use super::{Action, Database, StepReport};
use crate::Result;
use crate::execute::ParsedMigration;
use crate::execute::Plan;
use crate::execute::typed::Rehearsal;
use crate::protected::unfinished;
use crate::schema::{Catalog, RenameMap};

fn sql(parsed: &ParsedMigration) -> Vec<String> {
    parsed.statements.iter().map(|statement| statement.sql.clone()).collect()
}

impl Database {
    pub(super) fn preview(&mut self, plan: &Plan, live: &Catalog) -> Result<Vec<StepReport>> {
        let (mut steps, mut catalog) = (Vec::new(), live.clone());
        for applied in &plan.undo {
            let back = applied.effect.reversed();
            let target = back.applied_to(&catalog);
            let mut step = StepReport::new(&applied.migration.name, Action::Undo);
            step.sql = applied.down.as_ref().ok().filter(|down| down.typed.is_empty()).map(sql).unwrap_or_default();
            if step.sql.is_empty() {
                let has_no_down = applied.migration.down.is_empty();
                step.notes.extend(has_no_down.then(|| "it has no down, so the undo is derived".to_owned()));
                let writes_rows = |down: &ParsedMigration| down.hints().any(crate::execute::risk::runs_code);
                let has_rows = applied.down.as_ref().is_ok_and(writes_rows);
                step.notes.extend(has_rows.then(|| "its changes to rows are taken back too".to_owned()));
                step.sql = self.derived_sql(&catalog, &target, &back.lineage)?;
            }
            steps.push(step);
            catalog = target;
        }
        for (migration, parsed) in &plan.apply {
            steps.push(StepReport { sql: sql(parsed), ..StepReport::new(&migration.name, Action::Apply) });
        }
        let migrations: Vec<&ParsedMigration> = plan.apply.iter().map(|(_, parsed)| parsed).collect();
        let first = steps.len() - migrations.len();
        self.rehearse(&mut steps[first..], &migrations, [&catalog, live]);
        steps.extend(plan.restate.iter().map(|(name, migration)| StepReport::restated(name, &migration.name)));
        Ok(steps)
    }

    /// The DDL from one schema to another. What a rename does to other definitions is asked of a scratch database.
    fn derived_sql(&mut self, from: &Catalog, to: &Catalog, lineage: &RenameMap) -> Result<Vec<String>> {
        if lineage.renames.is_empty() {
            return self.engine.ddl(from, to);
        }
        let mut scratch = Self::scratch(self.url(), &self.settings)?;
        let mut run = scratch.bare_run(from)?;
        let mut sql = run.mover().rename(to, lineage)?;
        sql.extend(self.engine.ddl(&run.live, to)?);
        Ok(sql)
    }

    /// Plans the typed operations of `migrations` by running them, and what comes between them, on a scratch database
    /// with the schema `start`. Fills in the SQL of their steps. `live` is the real schema.
    fn rehearse(&mut self, steps: &mut [StepReport], migrations: &[&ParsedMigration], [start, live]: [&Catalog; 2]) {
        let Some(last) = migrations.iter().rposition(|parsed| !parsed.typed.is_empty()) else { return };
        let mut done = 0;
        let outcome = Self::scratch(self.url(), &self.settings).and_then(|mut scratch| {
            let mut run = scratch.bare_run(start)?;
            for (step, parsed) in steps.iter_mut().zip(&migrations[..=last]) {
                let mut rehearsal = Rehearsal { engine: self.engine.as_mut(), live, sql: Vec::new() };
                run.perform(parsed, Some(&mut rehearsal))?;
                step.sql = rehearsal.sql;
                done += 1;
            }
            Ok(())
        });
        let Err(error) = outcome else { return };
        let mut cause = format!("on a scratch database, {}", error.message());
        for (step, parsed) in steps.iter_mut().zip(migrations).skip(done).filter(|(_, it)| !it.typed.is_empty()) {
            step.notes.push(format!("its statements could not be planned, so these are its operations: {cause}"));
            step.sql = (0..parsed.statements.len()).map(|number| parsed.shown(number)).collect();
            step.sql.dedup();
            "see above".clone_into(&mut cause);
        }
    }

    /// A scratch database with this one's schema and none of its rows. An interrupted migration is left out.
    pub(crate) fn scratch_copy(&mut self) -> Result<Self> {
        self.ledger.read_rest(self.engine.as_mut())?;
        let mut schema = self.engine.inspect()?;
        if let Some(journal) = self.ledger.journal()? {
            let before = if journal.resumable { unfinished::schema_before } else { super::repair::schema_before };
            schema = before(&journal, self.ledger.catalog(), &schema);
        }
        let mut scratch = Self::scratch(self.url(), &self.settings)?;
        let schema = scratch.engine.creatable(&schema)?;
        scratch.bare_run(&schema)?;
        Ok(scratch)
    }

    /// A run on this scratch database, outside any transaction and ledger, that starts from `schema`.
    pub(super) fn bare_run(&mut self, schema: &Catalog) -> Result<Run<'_>> {
        let live = self.engine.inspect()?;
        let mut run = Run::new(self.engine.as_mut(), &mut self.ledger, &self.settings, live);
        run.converge(schema)?;
        run.step.exposed = true;
        Ok(run)
    }
}
