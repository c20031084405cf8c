//! A dry run: the steps of an agenda with their SQL.

use super::agenda::Agenda;
use super::run::Run;
use super::script::Program;
use super::{Action, Database, StepReport};
use crate::Result;
use crate::schema::{Catalog, Lineage};

fn sql(program: &Program) -> Vec<String> {
    program.statements.iter().map(|statement| statement.sql.clone()).collect()
}

impl Database {
    pub(super) fn preview(&mut self, agenda: &Agenda, live: &Catalog) -> Result<Vec<StepReport>> {
        let (mut steps, mut catalog) = (Vec::new(), live.clone());
        for applied in &agenda.undo {
            let back = applied.effect.reversed();
            let target = back.applied_to(&catalog);
            let mut step = StepReport::new(&applied.migration.name, Action::Undo);
            step.sql = applied.down.as_ref().map(sql).unwrap_or_default();
            if step.sql.is_empty() {
                step.notes.push("it has no down, so the undo is derived".to_owned());
                step.sql = self.derived_sql(&catalog, &target, &back.lineage)?;
            }
            steps.push(step);
            catalog = target;
        }
        for (migration, program) in &agenda.apply {
            steps.push(StepReport { sql: sql(program), ..StepReport::new(&migration.name, Action::Apply) });
        }
        steps.extend(agenda.restate.iter().map(|(name, migration)| StepReport::restated(name, &migration.name)));
        Ok(steps)
    }

    /// The DDL from one schema to another. What a rename does to other definitions is asked of a scratch database.
    fn derived_sql(&mut self, from: &Catalog, to: &Catalog, lineage: &Lineage) -> Result<Vec<String>> {
        if lineage.renames.is_empty() {
            return self.engine.ddl(from, to);
        }
        let mut scratch = Self::scratch(self.url(), &self.settings)?;
        let mut run =
            Run::new(scratch.engine.as_mut(), &mut scratch.ledger, &scratch.settings, true, Catalog::default());
        run.converge(from)?;
        let mut sql = run.rename(to, lineage)?;
        sql.extend(self.engine.ddl(&run.live, to)?);
        Ok(sql)
    }
}
