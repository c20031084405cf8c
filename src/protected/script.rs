//! Runs a whole migration inside the open transaction.

use super::guard::Watch;
use super::instruction::{self, Instruction};
use super::step::Step;
use crate::Result;
use crate::execute::parsed::savepoint_for;
use crate::execute::typed::Editor;
use crate::execute::{ParsedMigration, RunContext, StepReport, notices};

/// Runs the script of a step, and reads the schema again. The script's own transactions become savepoints.
pub(super) fn run(cx: &mut RunContext, step: &Step, watch: Option<Watch>, report: &mut StepReport) -> Result<()> {
    let (parsed, (list, _), dialect) = (step.parsed, instruction::of(step), cx.dialect());
    for range in instruction::scripts(&list) {
        let numbers = list[range.start].numbers().start..list[range.end - 1].numbers().end;
        if let Instruction::Typed(group) = list[range.start] {
            watch.iter().try_for_each(|watch| numbers.clone().try_for_each(|at| watch.before(cx, at, true)))?;
            Editor::new(cx.mover(), None, watch.is_some()).run_all(group)?;
            continue;
        }
        cx.engine.start_script(&parsed.statements[numbers.clone()])?;
        let (mut unread, mut is_open) = (numbers.start, false);
        for number in numbers.clone() {
            let statement = &parsed.statements[number];
            if let Some(watch) = watch {
                if watch.needs_schema(number) {
                    cx.mover().reinspect(&parsed.statements[std::mem::replace(&mut unread, number)..number])?;
                }
                watch.before(cx, number, true)?;
            }
            let outcome = match statement.control {
                None => cx.engine.run(statement),
                Some(control) => {
                    savepoint_for(control, &mut is_open).map_or(Ok(()), |sql| cx.engine.query(sql, &[]).map(drop))
                }
            };
            notices::pass_on(cx.engine, cx.settings, report, parsed.file(number), statement.line);
            outcome.map_err(|error| parsed.locate(error, number, dialect))?;
        }
        check(cx, parsed, numbers.end - 1, report)?;
        cx.engine.end_script()?;
        cx.mover().reinspect(&parsed.statements[unread..numbers.end])?;
    }
    cx.mover().reread_constants()
}

/// Runs the checks that a script has put off. `last` is the number of its last statement.
pub(super) fn check(cx: &mut RunContext, parsed: &ParsedMigration, last: usize, report: &mut StepReport) -> Result<()> {
    let checked = cx.engine.check_script();
    notices::pass_on(cx.engine, cx.settings, report, parsed.file(last), parsed.statements[last].line);
    checked.map_err(|error| error.context(parsed.file(last)))
}
