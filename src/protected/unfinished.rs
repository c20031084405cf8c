//! A step that stopped outside a transaction: what it left, and whether the statement in flight took effect.

use std::collections::BTreeSet;

use sha2::{Digest, Sha256};

use super::Protected;
use crate::engine::{Debris, Engine};
use crate::execute::{Plan, TEMP_NAME_PREFIX};
use crate::ledger::{Answer, Checkpoint, Direction, InFlight, Ledger, Position, StepJournal};
use crate::schema::{Catalog, Object};
use crate::sql::{self, Dialect, Hint, Statement, Subject, TokenSlice};
use crate::words::shell_operand;
use crate::{Error, ErrorKind, Result};

/// Whether an object may have been created or changed by the step that has this journal.
pub fn is_its_work(journal: &StepJournal, object: &Object) -> bool {
    let Some(scope) = &journal.scope else { return true };
    let is_named = |name: &str| scope.contains(&name.to_lowercase());
    // A table takes along its sequences, the keys that point at it, and the views that read it.
    let name = object.key.name.to_lowercase();

    is_named(&name)
        || name.starts_with(TEMP_NAME_PREFIX)
        || scope.iter().any(|table| object.key.is_named_as_sequence_of(table))
        || object.parts.iter().any(|part| is_named(&part.name))
        || object.all_needs().any(|need| is_named(&need.key.name))
}

/// The schema when the step with this journal began, with the changes since then that cannot be its work.
pub fn schema_before(journal: &StepJournal, recorded: Catalog, live: &Catalog) -> Catalog {
    let (mut then, mut before) = (recorded, live.clone());
    journal.drift.iter().for_each(|(key, object)| then.set(key, object.clone()));
    for key in then.changed_keys(live) {
        if [then.get(&key), live.get(&key)].into_iter().flatten().any(|object| is_its_work(journal, object)) {
            before.set(&key, then.objects.get(&key).cloned());
        }
    }
    before
}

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
pub(super) fn clear_debris(db: &mut Protected, in_flight: &InFlight) -> Result<Vec<String>> {
    let debris = debris_of(db.engine, in_flight)?;
    for Debris { what, remedy, .. } in &debris {
        let statements = sql::split(remedy, db.dialect())?;
        statements
            .iter()
            .try_for_each(|it| db.engine.run(it))
            .map_err(|error| error.context(format!("cannot clear {what}")))?;
        db.mover().reinspect(&statements)?;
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
pub fn settle(db: &mut Protected, how: Settling) -> Result<Vec<String>> {
    let (Some(journal), Some(mut checkpoint)) = (db.ledger.journal()?, db.ledger.checkpoint()?) else {
        return Ok(Vec::new());
    };
    let mut notes = Vec::new();
    if let Some(in_flight) = checkpoint.in_flight.take() {
        let debris = debris_of(db.engine, &in_flight)?;
        let answer = match definitions(&db.live, &in_flight.names) == in_flight.definitions {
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
            clear_debris(db, &in_flight)?;
        }
        if took_effect {
            checkpoint.at = in_flight.after;
        }
    } else if checkpoint.at.has_changes || db.ledger.has_progress() {
        return Ok(notes);
    }
    db.ledger.set_checkpoint(&checkpoint)?;
    if !checkpoint.at.has_changes && !db.ledger.has_progress() {
        db.ledger.close_journal();
    }
    if !how.dry_run {
        db.save_ledger()?;
    }
    Ok(notes)
}

fn in_doubt(journal: &StepJournal, at: &Position) -> Error {
    let message =
        format!("{} was cut short, and the catalog cannot say whether one statement took effect", journal.migration);
    Error::new(ErrorKind::Crashed, message)
        .detail(format!("It is {}", at.place))
        .detail("The statements before it have run. Nothing was changed now.")
        .hint("look at the data, and then run `instep repair --took-effect` or `instep repair --no-effect`")
}

/// The two commands that end an unfinished step by the user's word.
pub fn by_hand(journal: &StepJournal) -> String {
    let (on, back) = if journal.direction == Direction::Up { ("--up", "--down") } else { ("--down", "--up") };
    let name = shell_operand(&journal.migration);
    format!(
        "finish it by hand and run `instep step {on} --falsify {name}`, or take it back by hand and run `instep step {back} --falsify {name}`"
    )
}

/// The refusal to go on with an upgrader function that stopped half-way, if the ledger has one.
pub fn refuse_upgrader(journal: &StepJournal, checkpoint: &Checkpoint) -> Result<()> {
    if checkpoint.upgrader.is_none() {
        return Ok(());
    }
    let message =
        format!("the upgrader {} stopped half-way, and a function cannot go on from there", journal.migration);
    Err(Error::new(ErrorKind::Crashed, message)
        .detail(format!("It reached {}", checkpoint.at.place))
        .hint(by_hand(journal)))
}

/// Has the plan start with the step that is unfinished, and refuses one that lacks it.
pub fn put_first(ledger: &Ledger, plan: &mut Plan) -> Result<()> {
    let Some(journal) = ledger.journal()? else { return Ok(()) };
    ledger.checkpoint()?.iter().try_for_each(|checkpoint| refuse_upgrader(&journal, checkpoint))?;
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
    .detail("Nothing was changed.")
    .hint(format!("{command}; or {}", by_hand(&journal))))
}
