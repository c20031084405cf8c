//! A dry run: the steps of a plan with their SQL.

use crate::database::Database;
use crate::execute::typed::Rehearsal;
use crate::execute::{Action, ParsedMigration, StepReport, risk};
use crate::plan::Plan;
use crate::schema::{Catalog, RenameMap};
use crate::scratch::Scratch;
use crate::{Result, dev};

fn sql(parsed: &ParsedMigration) -> Vec<String> {
    parsed.statements.iter().map(|statement| statement.sql.clone()).collect()
}

/// The steps that `plan` would take from the schema `live`.
pub(super) fn preview(db: &mut Database, plan: &Plan, live: &Catalog) -> Result<Vec<StepReport>> {
    let (mut steps, mut catalog) = (Vec::new(), live.clone());
    for applied in &plan.undo {
        let back = applied.effect.reversed();
        let target = back.applied_to(&catalog);
        let mut step = StepReport::new(&applied.migration.name, Action::Undo);
        step.sql = applied.down.as_ref().ok().filter(|down| down.typed.is_empty()).map(sql).unwrap_or_default();
        if step.sql.is_empty() {
            let has_no_down = applied.migration.down.is_empty();
            step.notes.extend(has_no_down.then(|| "it has no down, so the undo is derived".to_owned()));
            let writes_rows = |down: &ParsedMigration| down.hints().any(risk::runs_code);
            let has_rows = applied.down.as_ref().is_ok_and(writes_rows);
            step.notes.extend(has_rows.then(|| "its changes to rows are taken back too".to_owned()));
            step.sql = derived_sql(db, &catalog, &target, &back.lineage)?;
        }
        steps.push(step);
        catalog = target;
    }
    for (migration, parsed) in &plan.apply {
        steps.push(StepReport { sql: sql(parsed), ..StepReport::new(&migration.name, Action::Apply) });
    }
    let migrations: Vec<&ParsedMigration> = plan.apply.iter().map(|(_, parsed)| parsed).collect();
    let first = steps.len() - migrations.len();
    rehearse(db, &mut steps[first..], &migrations, [&catalog, live]);
    steps.extend(plan.restate.iter().map(|(name, migration)| StepReport::restated(name, &migration.name)));
    Ok(steps)
}

/// The DDL from one schema to another. What a rename does to other definitions is asked of a scratch database.
fn derived_sql(db: &mut Database, from: &Catalog, to: &Catalog, renames: &RenameMap) -> Result<Vec<String>> {
    if renames.renames.is_empty() {
        return db.engine.ddl(from, to);
    }
    let mut scratch = Scratch::beside(db)?.with_schema(from, |_| 0)?;
    let mut cx = scratch.inspected_context()?;
    let mut sql = cx.mover().rename(to, renames)?;
    sql.extend(db.engine.ddl(&cx.live, to)?);
    Ok(sql)
}

/// Plans the typed operations of `migrations` by running them, and what comes between them, on a scratch database
/// with the schema `start`. Fills in the SQL of their steps. `live` is the real schema.
fn rehearse(
    db: &mut Database,
    steps: &mut [StepReport],
    migrations: &[&ParsedMigration],
    [start, live]: [&Catalog; 2],
) {
    let Some(last) = migrations.iter().rposition(|parsed| !parsed.typed.is_empty()) else { return };
    let mut done = 0;
    let outcome = Scratch::beside(db).and_then(|scratch| {
        let mut scratch = scratch.with_schema(start, |_| 0)?;
        let mut cx = scratch.inspected_context()?;
        for (step, parsed) in steps.iter_mut().zip(&migrations[..=last]) {
            let mut rehearsal = Rehearsal { engine: db.engine.as_mut(), live, sql: Vec::new() };
            dev::rehearse(&mut cx, parsed, &mut rehearsal)?;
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
