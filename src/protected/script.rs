//! Runs a whole migration inside the open transaction.

use super::guard::Watch;
use super::instruction::{self, Instruction};
use super::step::Step;
use crate::Result;
use crate::execute::parsed::savepoint_for;
use crate::execute::typed::Editor;
use crate::execute::{ParsedMigration, RunContext, StepReport, notices};

/// Runs the script of a step, and reads the schema again. The script's own transactions become savepoints.
pub(super) fn run(
    cx: &mut RunContext,
    step: &Step,
    guards_data: bool,
    watch: Option<Watch>,
    report: &mut StepReport,
) -> Result<()> {
    let (parsed, (list, _), dialect) = (step.parsed, instruction::of(step), cx.dialect());
    let watch = watch.map(|it| it.covering(parsed.statements.len()));
    for range in instruction::scripts(&list) {
        let numbers = list[range.start].numbers().start..list[range.end - 1].numbers().end;
        if let Instruction::Typed(group) = list[range.start] {
            watch.iter().try_for_each(|watch| watch.before_all(cx, numbers.clone()))?;
            Editor::new(cx.mover(), None, guards_data).run_all(group)?;
            watch.iter().try_for_each(|watch| watch.after_all(cx, numbers.clone()))?;
            continue;
        }
        cx.engine.start_script(&parsed.statements[numbers.clone()])?;
        let (mut unread, mut is_open) = (numbers.start, false);
        let mut read_up_to = |cx: &mut RunContext, end: usize| match std::mem::replace(&mut unread, end) {
            first if first < end => cx.mover().reinspect(&parsed.statements[first..end]),
            _ => Ok(()),
        };
        for number in numbers.clone() {
            let statement = &parsed.statements[number];
            if let Some(watch) = watch {
                if watch.needs_schema(number) {
                    read_up_to(cx, number)?;
                }
                watch.before(cx, number).map_err(|error| error.detail(stopped_at(parsed, number)))?;
            }
            let outcome = match statement.control {
                None => cx.engine.run(statement),
                Some(control) => {
                    savepoint_for(control, &mut is_open).map_or(Ok(()), |sql| cx.engine.query(sql, &[]).map(drop))
                }
            };
            notices::pass_on(cx.engine, cx.settings, report, parsed.file(number), statement.line);
            outcome.map_err(|error| parsed.locate(error, number, dialect))?;
            if let Some(watch) = watch {
                watch.refuse_shared_effect(cx, number)?;
                if watch.needs_schema_after(number) {
                    read_up_to(cx, number + 1)?;
                    watch.after(cx, number)?;
                }
            }
        }
        check(cx, parsed, numbers.end - 1, report)?;
        cx.engine.end_script()?;
        cx.mover().reinspect(&parsed.statements[unread..numbers.end])?;
    }
    cx.mover().reread_constants()
}

/// Says at which statement the guard has stopped a script.
pub(super) fn stopped_at(parsed: &ParsedMigration, number: usize) -> String {
    format!("It stopped at {}", parsed.place(number))
}

/// Runs the checks that a script has put off. `last` is the number of its last statement.
pub(super) fn check(cx: &mut RunContext, parsed: &ParsedMigration, last: usize, report: &mut StepReport) -> Result<()> {
    let checked = cx.engine.check_script();
    notices::pass_on(cx.engine, cx.settings, report, parsed.file(last), parsed.statements[last].line);
    checked.map_err(|error| error.context(parsed.file(last)))
}
