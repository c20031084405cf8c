//! Runs a whole migration inside the open transaction.

use super::Protected;
use super::guard::Watch;
use super::instruction::{self, Instruction};
use super::step::Step;
use crate::Result;
use crate::execute::parsed::savepoint_for;
use crate::execute::typed::Editor;
use crate::execute::{ParsedMigration, StepReport, notices};

/// Runs the script of a step, and reads the schema again. The script's own transactions become savepoints.
pub(super) fn run(db: &mut Protected, step: &Step, watch: Option<Watch>, report: &mut StepReport) -> Result<()> {
    let (parsed, (list, _), dialect) = (step.parsed, instruction::of(step), db.dialect());
    for range in instruction::scripts(&list) {
        let numbers = list[range.start].numbers().start..list[range.end - 1].numbers().end;
        if let Instruction::Typed(group) = list[range.start] {
            watch.iter().try_for_each(|watch| numbers.clone().try_for_each(|at| watch.before(db, at, true)))?;
            Editor::new(db.mover(), None, watch.is_some()).run_all(group)?;
            continue;
        }
        db.engine.start_script(&parsed.statements[numbers.clone()])?;
        let (mut unread, mut is_open) = (numbers.start, false);
        for number in numbers.clone() {
            let statement = &parsed.statements[number];
            if let Some(watch) = watch {
                if watch.needs_schema(number) {
                    db.mover().reinspect(&parsed.statements[std::mem::replace(&mut unread, number)..number])?;
                }
                watch.before(db, number, true)?;
            }
            let outcome = match statement.control {
                None => db.engine.run(statement),
                Some(control) => {
                    savepoint_for(control, &mut is_open).map_or(Ok(()), |sql| db.engine.query(sql, &[]).map(drop))
                }
            };
            notices::pass_on(db.engine, db.settings, report, parsed.file(number), statement.line);
            outcome.map_err(|error| parsed.locate(error, number, dialect))?;
        }
        check(db, parsed, numbers.end - 1, report)?;
        db.engine.end_script()?;
        db.mover().reinspect(&parsed.statements[unread..numbers.end])?;
    }
    db.mover().reread_constants()
}

/// Runs the checks that a script has put off. `last` is the number of its last statement.
pub(super) fn check(db: &mut Protected, parsed: &ParsedMigration, last: usize, report: &mut StepReport) -> Result<()> {
    let checked = db.engine.check_script();
    notices::pass_on(db.engine, db.settings, report, parsed.file(last), parsed.statements[last].line);
    checked.map_err(|error| error.context(parsed.file(last)))
}
