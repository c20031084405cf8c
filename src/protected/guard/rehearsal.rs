//! Learns what migrations drop, and whether they match their stamps, on an empty copy of the schema.

use std::borrow::Cow;
use std::collections::BTreeSet;

use super::Guard;
use super::effect;
use super::target::Target;
use crate::engine::{self, Engine};
use crate::execute::typed::Editor;
use crate::execute::{Backfiller, LockRetry, RunContext, SchemaMover, Settings};
use crate::protected::Check;
use crate::protected::instruction::{self, Instruction, has_effect};
use crate::protected::step::Step;
use crate::schema::Catalog;
use crate::sql::{self, Dialect, Hint, Statement, TokenSlice};
use crate::{Error, ErrorKind, Result};

/// What a rehearsal has shown.
#[derive(Default)]
pub struct Rehearsed {
    pub lost: BTreeSet<Target>,
    /// How many of the steps it has run.
    pub steps: usize,
    /// Why it could not run the next.
    pub obstacle: Option<Error>,
}

/// Runs the guard's steps on a scratch database. It fails only where `check` does.
pub fn rehearse(cx: &RunContext, guard: &Guard, check: Option<Check>) -> Result<Rehearsed> {
    let settings = Settings { notify: None, ..cx.settings.clone() };
    let mut rehearsed = Rehearsed::default();
    let (mut engine, start) = match copy_schema(cx, &settings, &guard.start) {
        Ok(scratch) => scratch,
        Err(error) => return Ok(Rehearsed { obstacle: Some(error), ..rehearsed }),
    };
    // Where the role could not create everything, a stamp may differ for that reason alone.
    let check = check.filter(|_| start.without_privileges().changed_keys(&guard.start.without_privileges()).is_empty());
    let (mut live, dialect) = (start.clone(), cx.dialect());
    for (step, &offset) in guard.steps.iter().zip(&guard.offsets) {
        let before = live.clone();
        let mut judge = |now: &Catalog, statements: usize| {
            let ran = &guard.statements[..offset + statements];
            rehearsed.lost.extend(effect::lost([&start, now], ran, &guard.rebuilds, dialect));
        };
        let mut scratch = SchemaMover { engine: engine.as_mut(), settings: &settings, live: &mut live };
        if let Err(error) = run(&mut scratch, step, &mut judge) {
            return Ok(Rehearsed { obstacle: Some(error), ..rehearsed });
        }
        if step.parsed.statements.iter().any(super::forecast::may_drop) {
            judge(&live, step.parsed.statements.len());
        }
        if let Some(check) = check {
            let outcome = check(step.migration, &before.changed_objects(&live), &live);
            outcome.map_err(|error| error.detail("That was in a rehearsal on a scratch database."))?;
        }
        rehearsed.steps += 1;
    }
    Ok(rehearsed)
}

fn copy_schema(cx: &RunContext, settings: &Settings, schema: &Catalog) -> Result<(Box<dyn Engine>, Catalog)> {
    let mut engine = engine::scratch_for(cx.url, &settings.engine_options(), Some(cx.engine.history()))?;
    let (mut live, schema) = (engine.inspect()?, engine.creatable(schema)?);
    let mut scratch = SchemaMover { engine: engine.as_mut(), settings, live: &mut live };
    scratch.converge(&schema)?;
    let rows = schema.tables().flat_map(|table| &table.constants).flat_map(|constants| constants.statements());
    let rows = rows.map(|sql| sql::split(sql, scratch.dialect())).collect::<Result<Vec<_>>>()?.concat();
    scratch.engine.start_script(&rows)?;
    rows.iter().try_for_each(|row| forgiving(scratch.engine.run(row)))?;
    scratch.engine.end_script()?;
    scratch.reread_constants()?;
    Ok((engine, live))
}

/// A write may fail here for lack of the rows that it refers to.
fn forgiving(outcome: Result<()>) -> Result<()> {
    outcome.or_else(|error| if error.kind() == ErrorKind::Data { Ok(()) } else { Err(error) })
}

/// A rehearsal has no transaction, so a `SET LOCAL` has to last for the script.
fn lasting(statement: &Statement, dialect: Dialect) -> Cow<'_, Statement> {
    let words = statement.tokens(dialect);
    match words.get(2).filter(|_| words.starts("SET LOCAL")) {
        Some(rest) => {
            Cow::Owned(Statement { sql: format!("SET {}", &statement.sql[rest.offset..]), ..statement.clone() })
        }
        None => Cow::Borrowed(statement),
    }
}

/// `judge` gets the schema after each statement that runs code, with the number of statements so far.
fn run(scratch: &mut SchemaMover, step: &Step, judge: &mut dyn FnMut(&Catalog, usize)) -> Result<()> {
    let (parsed, (list, _)) = (step.parsed, instruction::of(step));
    let constants = &scratch.settings.config.constants;
    // Only the rows of constants tables are part of the schema, and a query may sleep.
    let matters = |statement: &Statement| {
        let is_plain_write = |hint: &Hint| match hint {
            Hint::Insert(_) | Hint::Update(_) | Hint::Delete(_) | Hint::Copy { .. } => constants.is_empty(),
            _ => false,
        };
        (has_effect(statement) || statement.hints.contains(&Hint::Session))
            && !statement.hints.iter().all(is_plain_write)
    };
    for range in instruction::scripts(&list) {
        match list[range.start] {
            Instruction::Typed(group) => forgiving(Editor::new(scratch.reborrow(), None, false).run_all(group))?,
            Instruction::Backfill { backfill, .. } => {
                Backfiller::new(scratch.reborrow(), LockRetry::default()).add_mark(backfill)?;
            }
            Instruction::Sql(first) => {
                let (end, mut unread) = (first + range.len(), first);
                scratch.engine.start_script(&parsed.statements[first..end])?;
                for number in (first..end).filter(|&number| matters(&parsed.statements[number])) {
                    let statement = &parsed.statements[number];
                    let outcome = forgiving(scratch.engine.run(&lasting(statement, scratch.dialect())));
                    outcome.map_err(|error| parsed.locate(error, number, scratch.dialect()))?;
                    if has_effect(statement) && statement.hints.iter().any(Hint::is_opaque) {
                        scratch.reinspect(&parsed.statements[std::mem::replace(&mut unread, number + 1)..=number])?;
                        judge(scratch.live, number + 1);
                    }
                }
                forgiving(scratch.engine.check_script())?;
                scratch.engine.end_script()?;
                scratch.reinspect(&parsed.statements[unread..end])?;
            }
        }
    }
    scratch.reread_constants()
}
