//! An undo on a protected database: the written down, and then DDL in place for whatever that leaves.
//!
//! There is no shelf, so rows that the migration changed come back only through its down.

use std::collections::BTreeSet;

use super::guard::rows::{self, Rows};
use super::guard::target::Target;
use super::guard::{effect, forecast, rebuild};
use super::step::{Kind, Step};
use crate::engine::TypeName;
use crate::execute::{Applied, DownFault, ParsedMigration, RunContext, StepReport, risk};
use crate::plan::RunPolicy;
use crate::schema::{Catalog, Column, Effect, RenameMap};
use crate::sql::{Dialect, Statement};
use crate::{Error, ErrorKind, Result};

const INSTEAD: &str = "write a down for it, or take its change back in a new migration";

/// What the undo of a migration with this effect is meant to drop, by the names before the undo.
fn intended(effect: &Effect) -> BTreeSet<Target> {
    let back = effect.reversed();
    let after: Catalog = back.transitions.iter().filter_map(|it| it.after.clone()).collect();
    effect::dropped(back.transitions.iter().filter_map(|it| it.before.as_deref()), &after, &back.lineage)
}

/// The written down, if there is one that is worth running.
pub(super) fn written_down<'a>(applied: &'a Applied, cx: &RunContext) -> Option<&'a ParsedMigration> {
    // The recorded effect undoes typed operations more exactly than their reverses can, apart from rows.
    let is_needed = |down: &ParsedMigration| !down.statements.is_empty() && (!down.is_all_typed() || writes_rows(down));
    applied
        .down
        .as_ref()
        .ok()
        .filter(|down| applied.is_whole && is_needed(down) && stray_drop(applied, down, cx).is_none())
}

pub(super) fn writes_rows(parsed: &ParsedMigration) -> bool {
    parsed.hints().any(risk::runs_code)
}

/// The first thing that a down says it drops, and that its migration did not add.
fn stray_drop(applied: &Applied, down: &ParsedMigration, cx: &RunContext) -> Option<Target> {
    let mut start = cx.live.clone();
    applied.effect.transitions.iter().for_each(|it| start.set(&it.key, it.after.clone()));
    let statements: Vec<&Statement> = down.statements.iter().collect();
    let rebuilds = rebuild::rebuilds(&start, &statements, cx.dialect());
    forecast::named(&start, &statements, &rebuilds, cx.dialect()).difference(&intended(&applied.effect)).next().cloned()
}

/// Says in the report what the undo will not do, and why its down is not used.
pub(super) fn annotate(report: &mut StepReport, step: &Step, applied: &Applied, cx: &RunContext) {
    if !step.parsed.statements.is_empty() {
        return;
    }
    match &applied.down {
        Err(error) => report.blame_down(DownFault::Fails(error.clone())),
        Ok(down) => stray_drop(applied, down, cx)
            .into_iter()
            .for_each(|target| report.blame_down(DownFault::Strays(format!("drops the {target}")))),
    }
    if ParsedMigration::of(&applied.migration.up, cx.dialect(), cx.settings).is_ok_and(|up| writes_rows(&up)) {
        report.notes.push("no down ran, so what it did to the rows of older tables stays".to_owned());
    }
}

/// Whether the derived undo can stand in for a down that failed like this.
pub(super) fn may_derive(down: &ParsedMigration, error: &Error) -> bool {
    error.kind() == ErrorKind::Sql && !writes_rows(down)
}

/// Refuses, before anything runs, the undos that DDL in place cannot make, or that would drop data.
pub(super) fn refuse_early(cx: &mut RunContext, steps: &[Step], policy: &RunPolicy) -> Result<()> {
    let mut losses = Vec::new();
    for step in steps {
        let Kind::Undo(Applied { migration, effect, .. }) = step.kind else { continue };
        let name = &migration.name;
        let mut counted = Vec::new();
        let is_derived = step.parsed.statements.is_empty();
        let rounded = if is_derived { rounded(effect, cx.dialect()) } else { Vec::new() };
        for target in intended(effect).into_iter().chain(rounded) {
            if is_there(&cx.live, &target) {
                counted.push((Rows::of(cx.engine, &target)?, target));
            }
        }
        counted.retain(|(rows, _)| *rows != Rows::NONE);
        let again = steps.iter().find(|other| other.is_apply() && other.migration.checksum == migration.checksum);
        if again.is_some_and(|again| !counted.is_empty() || writes_rows(again.parsed)) {
            let lines = rows::describe(counted.iter().map(|(rows, target)| (target, *rows)));
            let error = Error::refused(format!(
                "{name} is in the way, and cannot be undone and applied again without harm to its data"
            ));
            return Err(lines.into_iter().fold(error, Error::detail).hint("take the change back in a new migration"));
        }
        let is_replaced = |target: &Target| {
            let column = if let Target::Column(_, column) = target { Some(column) } else { None };
            effect
                .reversed()
                .lineage
                .replaced
                .iter()
                .any(|(key, it)| Some(key) == target.table() && it.as_ref() == column)
        };
        if let Some((_, target)) = counted.iter().find(|(_, target)| is_derived && is_replaced(target)) {
            return Err(Error::refused(format!(
                "{name} replaced the {target} with a new one, which no DDL in place takes back"
            ))
            .hint(INSTEAD));
        }
        let changes_constants = effect.transitions.iter().find(|it| {
            let rows = |object: &crate::schema::Object| object.constants.as_ref().map_or(0, |it| it.rows.len());
            let is_kept = |old: &crate::schema::Object| it.after.as_deref().map_or(0, rows) == rows(old);
            it.before.as_deref().is_some_and(|old| old.constants.is_some() && !is_kept(old))
        });
        if let Some(transition) = changes_constants.filter(|_| is_derived) {
            let table = &transition.key;
            return Err(Error::refused(format!(
                "{name} changed the rows of {table}, which no DDL in place takes back"
            ))
            .hint(INSTEAD));
        }
        losses.extend(counted.into_iter().filter(|_| policy.guards_data()));
    }
    rows::refuse(losses.iter().map(|(rows, target)| (target, *rows)))
}

fn is_there(live: &Catalog, target: &Target) -> bool {
    let table = target.table().and_then(|key| live.get(key));
    table.is_some_and(|table| !matches!(target, Target::Column(_, name) if table.column(name).is_none()))
}

/// The columns whose values the earlier type would take without complaint and not give back, as by rounding.
fn rounded(effect: &Effect, dialect: Dialect) -> Vec<Target> {
    let rounds = |now: &Column, then: &Column| {
        let [now, then] = [now, then].map(|column| TypeName::parse(&column.data_type, dialect));
        now != then && now.may_round() && !then.holds(&now)
    };
    let (back, mut found) = (effect.lineage.reversed(), Vec::new());
    for now in effect.transitions.iter().filter_map(|it| it.after.as_deref()).filter(|it| it.holds_rows()) {
        let then = effect
            .transitions
            .iter()
            .find(|it| Some(&it.key) == back.key(&now.key))
            .and_then(|it| it.before.as_deref());
        for column in now.columns().iter().filter(|column| !column.generated) {
            if then
                .and_then(|then| then.column(back.column(&now.key, &column.name)?))
                .is_some_and(|old| rounds(column, old))
            {
                found.push(Target::Column(now.key.clone(), column.name.clone()));
            }
        }
    }
    found
}

/// Refuses a down that has in fact dropped more than its migration added.
pub(super) fn refuse_stray_drops(
    cx: &RunContext,
    applied: &Applied,
    down: &ParsedMigration,
    before: &Catalog,
) -> Result<()> {
    let statements: Vec<&Statement> = down.statements.iter().collect();
    let rebuilds = rebuild::rebuilds(before, &statements, cx.dialect());
    let lost = effect::lost([before, &cx.live], &statements, &rebuilds, cx.dialect());
    let Some(target) = lost.difference(&intended(&applied.effect)).next().cloned() else { return Ok(()) };
    let name = &applied.migration.name;
    Err(Error::refused(format!("the down of {name} drops the {target}, which {name} did not add"))
        .hint("mend the down"))
}

/// Takes the schema from wherever `down` has left it to what it was before the migration.
/// `before` is the schema at the start of the undo.
pub(super) fn derive(
    cx: &mut RunContext,
    applied: &Applied,
    down: &ParsedMigration,
    before: &Catalog,
    policy: &RunPolicy,
) -> Result<()> {
    let back = applied.effect.reversed();
    let (target, done) = (back.applied_to(before), RenameMap::find(before, &cx.live, down.hints()));
    let mut pending = back.lineage.clone();
    pending.renames.retain(|rename| !done.renames.contains(rename));
    cx.mover().rename(&target, &pending)?;
    let meant = intended(&applied.effect).into_iter().map(|target| match target {
        Target::Column(key, column) => Target::Column(back.lineage.key(&key).unwrap_or(&key).clone(), column),
        other => other,
    });
    let meant: BTreeSet<Target> = meant.collect();
    let mut losses = Vec::new();
    for target in effect::dropped(cx.live.tables(), &target, &RenameMap::default()) {
        if policy.guards_data() || !meant.contains(&target) {
            target.table().map_or(Ok(()), |table| cx.engine.lock_table(&cx.engine.qualify(table)))?;
            losses.push((Rows::of(cx.engine, &target)?, target));
        }
    }
    if let Some((_, target)) = losses.iter().find(|(rows, target)| *rows != Rows::NONE && !meant.contains(target)) {
        let name = &applied.migration.name;
        return Err(
            Error::refused(format!("to undo {name} would drop the {target}, which {name} did not add")).hint(INSTEAD)
        );
    }
    rows::refuse(losses.iter().map(|(rows, target)| (target, *rows)))?;
    cx.mover().converge(&target).map_err(|error| match error.kind() {
        ErrorKind::Data => error
            .context(format!("today's rows do not fit the schema before {}", applied.migration.name))
            .hint("mend those rows first"),
        _ => error,
    })
}
