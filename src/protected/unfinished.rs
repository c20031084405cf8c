//! A step that stopped outside a transaction: what it left, and whether the statement in flight took effect.

use std::collections::BTreeSet;

use sha2::{Digest, Sha256};

use crate::engine::{Debris, Engine};
use crate::execute::RunContext;
use crate::ledger::{Answer, Direction, InFlight, Journal, Position, StepJournal};
use crate::plan::Plan;
use crate::schema::{Catalog, Object};
use crate::sql::{self, Dialect, Hint, Statement, Subject, TokenSlice};
use crate::words::shell_operand;
use crate::{Error, ErrorKind, Result};

/// The names of the objects that statements change, in lower case.
pub(super) fn names(statements: &[Statement]) -> BTreeSet<String> {
    let names = statements.iter().flat_map(|statement| &statement.hints).flat_map(|hint| match hint {
        Hint::Create(_, name) | Hint::Alter(_, name) | Hint::Drop(_, name) => vec![name],
        Hint::Rename { from, to, .. } => vec![from, to],
        _ => Vec::new(),
    });
    names.map(|name| name.name.to_lowercase()).collect()
}

/// A digest of the definitions of the objects that have these names, or have a part with one.
pub(super) fn definitions(catalog: &Catalog, names: &[String]) -> String {
    let mut digest = Sha256::new();
    for name in names {
        let owns = |object: &&Object| object.parts.iter().any(|part| part.name.eq_ignore_ascii_case(name));
        let mut objects: Vec<&Object> = catalog.objects.called(name).filter(|it| !it.is_nominal()).collect();
        if objects.is_empty() {
            objects.extend(catalog.tables().filter(owns));
        }
        for object in objects {
            let mut parts: Vec<&str> = object.parts.iter().map(|part| part.definition()).collect();
            parts.sort_unstable();
            [name, object.definition()].into_iter().chain(parts).for_each(|text| digest.update(text));
        }
    }
    hex::encode(&digest.finalize()[..16])
}

/// What the catalog will say of statements that are cut short, if it has changed and if it has not.
pub(super) fn answers(statements: &[Statement], dialect: Dialect) -> [Answer; 2] {
    let [statement] = statements else { return [Answer::Unknown; 2] };
    let hints = || statement.hints.iter();
    let creates_table = hints().any(|hint| matches!(hint, Hint::Create(Subject::Table, _)));
    let is_definition =
        hints().any(|it| matches!(it, Hint::Create(..) | Hint::Alter(..) | Hint::Drop(..) | Hint::Rename { .. }));
    let words = statement.tokens(dialect);
    // The analysis does not know every kind of `ALTER TABLE`, but each is one change to one table.
    if !is_definition || hints().any(Hint::is_opaque) && !words.starts("ALTER TABLE") && !creates_table {
        return [Answer::Unknown; 2];
    }
    let renames = hints().filter(|hint| matches!(hint, Hint::Rename { .. } | Hint::RenameColumn { .. })).count();
    // These can take effect and leave each definition as it was.
    let may_leave_no_trace = renames > 1
        || hints().any(|hint| matches!(hint, Hint::DropColumn { .. })) && words.has("ADD")
        || words.has("EXCHANGE|TRUNCATE|IMPORT")
        || creates_table && words.has("REPLACE")
        || words.starts("CREATE|ALTER|DROP USER|ROLE|DATABASE|SCHEMA|SERVER|TABLESPACE|SUBSCRIPTION");
    [Answer::TookEffect, if may_leave_no_trace { Answer::Unknown } else { Answer::RunAgain }]
}

/// The debris that the statement in flight has left.
fn debris_of(engine: &mut dyn Engine, in_flight: &InFlight) -> Result<Vec<Debris>> {
    if in_flight.if_debris == Answer::Unknown {
        return Ok(Vec::new());
    }
    let mut debris = engine.debris()?;
    debris.retain(|it| {
        // `REINDEX` builds the new index under the old name with an ending.
        let is_named = it.names.iter().any(|own| in_flight.names.iter().any(|name| own.starts_with(name)));
        !in_flight.older_debris.contains(&it.what)
            && (is_named || it.names[0].contains("_ccnew") || it.names[0].contains("_ccold"))
    });
    Ok(debris)
}

/// Clears the debris of the statement in flight, and returns what that was.
pub(super) fn clear_debris(cx: &mut RunContext, in_flight: &InFlight) -> Result<Vec<String>> {
    let debris = debris_of(cx.engine, in_flight)?;
    for Debris { what, remedy, .. } in &debris {
        let statements = sql::split(remedy, cx.dialect())?;
        statements
            .iter()
            .try_for_each(|it| cx.engine.run(it))
            .map_err(|error| error.context(format!("cannot clear {what}")))?;
        cx.mover().reinspect(&statements)?;
    }
    Ok(debris.into_iter().map(|it| it.what).collect())
}

/// How to settle a statement that was in flight.
#[derive(Debug, Clone, Copy, Default)]
pub struct Settling {
    /// Only find out, and write nothing.
    pub dry_run: bool,
    /// The user's word on whether it took effect, for where the catalog cannot say.
    pub took_effect: Option<bool>,
}

/// Finds out whether the statement that was in flight at a kill took effect, and records that. The caller
/// holds the run lock, which the killed run's session kept until its statement ended. Returns notes for the user.
///
/// A step that turns out to have changed nothing is pending again.
pub fn settle(cx: &mut RunContext, how: Settling) -> Result<Vec<String>> {
    let (Some(journal), Some(mut checkpoint)) = (cx.ledger.journal.step()?, cx.ledger.journal.checkpoint()?) else {
        return Ok(Vec::new());
    };
    let mut notes = Vec::new();
    if let Some(in_flight) = checkpoint.in_flight.take() {
        let debris = debris_of(cx.engine, &in_flight)?;
        let answer = match definitions(&cx.live, &in_flight.names) == in_flight.definitions {
            _ if !debris.is_empty() => in_flight.if_debris,
            true => in_flight.if_unchanged,
            false => in_flight.if_changed,
        };
        let took_effect = match (answer, how.took_effect) {
            (Answer::Unknown, None) => return Err(in_doubt(&journal, &checkpoint.at)),
            (Answer::Unknown, Some(word)) => word,
            _ => answer == Answer::TookEffect,
        };
        let verdict = if took_effect { "took effect" } else { "is still to be run" };
        notes.push(format!("a run was cut short at {}, which {verdict}", checkpoint.at.place));
        notes.extend(
            debris
                .iter()
                .map(|it| format!("{} that it left {} cleared", it.what, if how.dry_run { "would be" } else { "is" })),
        );
        // A dry run leaves the debris, which only the journal keeps from counting as drift.
        checkpoint.at.has_changes |= how.dry_run && !debris.is_empty();
        if !how.dry_run {
            clear_debris(cx, &in_flight)?;
        }
        if took_effect {
            checkpoint.at = in_flight.after;
        }
    } else if checkpoint.at.has_changes || cx.ledger.journal.has_progress() {
        return Ok(notes);
    }
    cx.ledger.journal.set_checkpoint(&checkpoint)?;
    if !checkpoint.at.has_changes && !cx.ledger.journal.has_progress() {
        cx.ledger.journal.close();
    }
    if !how.dry_run {
        cx.save_ledger()?;
    }
    Ok(notes)
}

fn in_doubt(journal: &StepJournal, at: &Position) -> Error {
    let message =
        format!("{} was cut short, and the catalog cannot say whether one statement took effect", journal.migration);
    Error::new(ErrorKind::Crashed, message)
        .detail(format!("It is {}", at.place))
        .detail("The statements before it have run.")
        .hint("look at the data, and then run `instep repair --took-effect` or `instep repair --no-effect`")
}

/// Fails if the unfinished step is an upgrader function, which cannot go on from where it stopped.
pub fn refuse_upgrader(journal: &Journal) -> Result<()> {
    let checkpoint = journal.checkpoint()?.filter(|checkpoint| checkpoint.upgrader.is_some());
    let (Some(journal), Some(checkpoint)) = (journal.step()?, checkpoint) else { return Ok(()) };
    let message =
        format!("the upgrader {} stopped half-way, and a function cannot go on from there", journal.migration);
    Err(Error::new(ErrorKind::Crashed, message)
        .detail(format!("It reached {}", checkpoint.at.place))
        .hint(journal.by_hand()))
}

/// Has the plan start with the step that is unfinished, and refuses one that lacks it.
pub fn put_first(journal: &Journal, plan: &mut Plan) -> Result<()> {
    refuse_upgrader(journal)?;
    let Some(journal) = journal.step()? else { return Ok(()) };
    let name = &journal.migration;
    let is_first = match journal.direction {
        Direction::Down => plan.undo.first().is_some_and(|applied| applied.migration.name == *name),
        Direction::Up => {
            let turn = plan.apply.iter().position(|(migration, _)| migration.name == *name);
            turn.filter(|_| plan.undo.is_empty()).inspect(|&turn| plan.apply[..=turn].rotate_right(1)).is_some()
        }
    };
    if is_first {
        return Ok(());
    }
    let (doing, command) = match journal.direction {
        Direction::Up => ("applied", "bring its file back and run this again".to_owned()),
        Direction::Down => ("undone", format!("go on with `instep step --down {}`", shell_operand(name))),
    };
    Err(Error::new(
        ErrorKind::Crashed,
        format!("{name} stopped while it was being {doing}, and this run would not resume it"),
    )
    .hint(format!("{command}; or {}", journal.by_hand())))
}
