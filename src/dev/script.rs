//! Runs a migration's own SQL, with its own `BEGIN` and `COMMIT`, and says where it failed.

use std::ops::Range;

use super::step::Step;
use crate::execute::parsed::{only_adds_rows, savepoint_for};
use crate::execute::typed::{Editor, Rehearsal};
use crate::execute::{Action, ParsedMigration, RunContext, StepReport, notices};
use crate::ledger::{Direction, Journal};
use crate::migration::Typed;
use crate::sql::Statement;
use crate::{Error, ErrorKind, Result};

/// Runs a migration on a scratch database for a dry run, outside any transaction and ledger.
pub fn rehearse(cx: &mut RunContext, parsed: &ParsedMigration, rehearsal: &mut Rehearsal) -> Result<()> {
    let mut step = Step { needs_journal: true, ..Step::new(cx, StepReport::new("", Action::Apply), Direction::Up) };
    run(cx, &mut step, parsed, Some(rehearsal))
}

/// Runs a migration, and reads the schema again. Each stretch of SQL is a script of its own, with typed operations between them.
pub(super) fn run(
    cx: &mut RunContext,
    step: &mut Step,
    parsed: &ParsedMigration,
    mut rehearsal: Option<&mut Rehearsal>,
) -> Result<()> {
    let mut next = 0;
    for operations in parsed.typed_groups() {
        let (Some((first, _)), Some((last, _))) = (operations.first(), operations.last()) else { continue };
        run_sql(cx, step, parsed, next..first.start, rehearsal.as_deref_mut())?;
        run_typed(cx, step, parsed, operations, rehearsal.as_deref_mut())?;
        next = last.end;
    }
    run_sql(cx, step, parsed, next..parsed.statements.len(), rehearsal)?;
    cx.mover().reread_constants()
}

/// Runs one of [`ParsedMigration::typed_groups`].
pub(super) fn run_typed(
    cx: &mut RunContext,
    step: &mut Step,
    parsed: &ParsedMigration,
    operations: &[(Range<usize>, Typed)],
    rehearsal: Option<&mut Rehearsal>,
) -> Result<()> {
    let last_of = |turn: usize| operations[turn].0.end.saturating_sub(1);
    note_reached(cx, step, parsed, last_of(operations.len() - 1));
    let mut editor = Editor::new(cx.mover(), rehearsal, false);
    let outcome = editor.run_all(operations);
    step.report.planned.append(&mut editor.planned);
    let gists = operations[..editor.started()].iter().flat_map(|(gist, _)| &parsed.statements[gist.clone()]);
    step.script.hints.extend(gists.flat_map(|statement| statement.hints.clone()));
    let number = last_of(editor.turn());
    outcome.inspect_err(|_| step.script.failed_at = Some((number, parsed.place(number))))
}

/// Tells the ledger how far a step has come that no transaction covers.
pub(super) fn note_reached(cx: &mut RunContext, step: &Step, parsed: &ParsedMigration, number: usize) {
    if step.journal.is_some() && number > 0 {
        // Under the script's LOCK TABLES or SET ROLE this fails, which only leaves the note less exact.
        let _ = Journal::write_reached(cx.engine, number, &parsed.place(number));
    }
}

/// Runs the statements with these numbers as one script.
pub(super) fn run_sql(
    cx: &mut RunContext,
    step: &mut Step,
    parsed: &ParsedMigration,
    numbers: Range<usize>,
    rehearsal: Option<&mut Rehearsal>,
) -> Result<()> {
    let statements = &parsed.statements[numbers.clone()];
    if statements.is_empty() {
        return Ok(());
    }
    if let Some(rehearsal) = rehearsal {
        rehearsal.sql.extend(statements.iter().map(|statement| statement.sql.clone()));
    }
    cx.engine.start_script(statements)?;
    let mut own_transaction = false;
    for (number, statement) in numbers.clone().zip(statements) {
        let is_more_seed = number % 1000 != 0 && only_adds_rows(statement);
        if !own_transaction && !is_more_seed {
            note_reached(cx, step, parsed, number);
        }
        let ran = run_statement(cx, step, statement, &mut own_transaction);
        notices::pass_on(cx.engine, cx.settings, &mut step.report, parsed.file(number), statement.line);
        ran.map_err(|error| {
            step.script.failed_at = Some((number, parsed.place(number)));
            parsed.locate(error, number, cx.dialect())
        })?;
        // The million INSERTs of a seed file all say the same.
        if !(only_adds_rows(statement) && number > numbers.start && step.script.hints.ends_with(&statement.hints)) {
            step.script.hints.extend(statement.hints.iter().cloned());
        }
    }
    let in_file = |error: Error| error.context(parsed.file(parsed.statements.len()));
    if own_transaction && step.needs_journal {
        cx.engine.commit().map_err(in_file)?;
    }
    let (checked, last) = (cx.engine.check_script(), numbers.end - 1);
    notices::pass_on(cx.engine, cx.settings, &mut step.report, parsed.file(last), parsed.statements[last].line);
    checked.map_err(in_file)?;
    cx.engine.end_script()?;
    cx.mover().reinspect(statements)
}

/// Inside the run's transaction, a transaction of the script's own becomes a savepoint.
fn run_statement(cx: &mut RunContext, step: &Step, statement: &Statement, own_transaction: &mut bool) -> Result<()> {
    let Some(control) = statement.control else {
        return cx.engine.run(statement).map_err(|error| match error.kind() {
            // The run would start again without a transaction, and it has none.
            ErrorKind::NeedsAutocommit if step.needs_journal => error.with_kind(ErrorKind::Sql),
            _ => error,
        });
    };
    match savepoint_for(control, own_transaction) {
        _ if step.needs_journal => cx.engine.run(statement),
        Some(sql) => cx.engine.query(sql, &[]).map(drop),
        None => Ok(()),
    }
}
