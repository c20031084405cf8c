//! Judges migrations by what they really do: what breaks running code, loses data or holds long locks.

mod access;
mod case;
mod judge;
mod objects;
mod rehearsal;
mod replay;
mod rows;
mod rule;
mod selection;
mod table;
mod views;
mod waits;

use serde::Serialize;

use self::case::Step;
use crate::Result;
use crate::database::Database;
use crate::engine::DatabaseUrl;
use crate::execute::{DownFault, Settings};
use crate::ledger::NodeCode;
use crate::migration::Migration;
use crate::schema::Effect;
use crate::scratch::Scratch;

pub use rehearsal::Rehearsal;
pub use rule::Rule;

/// Something that a migration does and that may hurt in production.
#[derive(Debug, Clone, Serialize)]
pub struct Finding {
    pub migration: String,
    /// The kind of harm.
    pub rule: Rule,
    /// Its file, relative to the migration directory.
    pub file: String,
    /// The line of the statement or operation, from 1.
    pub line: usize,
    /// What the migration does, starting with a verb.
    pub message: String,
    /// The safe way to do it.
    pub advice: String,
    /// The migration accepts it with `instep: allow`.
    pub allowed: bool,
}

/// What [`lint`] found.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Lint {
    /// The migrations that were judged.
    pub migrations: Vec<String>,
    /// The findings that stand.
    pub findings: Vec<Finding>,
    /// The findings that their migrations accept.
    pub allowed: Vec<Finding>,
    /// What the user should know all the same.
    pub warnings: Vec<String>,
}

/// How the migrations to judge reach production.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Runs {
    /// In one run, so that a table that the first creates is new to the last.
    Together,
    /// Each in a run of its own.
    Apart,
}

/// Runs `base` and then `new` on a scratch database beside `url`, and judges `new` and its written downs.
pub fn lint(
    url: &DatabaseUrl,
    settings: &Settings,
    base: &[&Migration],
    new: &[&Migration],
    runs: Runs,
) -> Result<Lint> {
    let mut lint = Lint { migrations: new.iter().map(|it| it.name.clone()).collect(), ..Lint::default() };
    if new.is_empty() {
        return Ok(lint);
    }
    let mut scratch = Scratch::empty(url, settings)?;
    let rehearsal = Rehearsal::on(&mut scratch, base, new)?;
    let mut findings = Vec::new();
    if let Some(first) = new.iter().position(|migration| !migration.down.is_empty()) {
        match scratch.replay(&[base, &new[..first]].concat()) {
            Ok(undone) => findings.extend(undone.steps.iter().filter_map(|step| {
                bad_down(new.iter().find(|migration| migration.name == step.name)?, step.down_fault.as_ref()?)
            })),
            Err(error) => lint.warnings.push(format!("the downs could not be checked: {}", error.message())),
        }
    }
    // A role that was lent its scratch database has only one.
    drop(scratch);
    findings.splice(0..0, rehearsal.measured(runs, || rehearsal::loaded(url, settings, base, new))?.findings(runs));
    findings.sort_by_key(|finding| lint.migrations.iter().position(|name| *name == finding.migration));
    (lint.allowed, lint.findings) = findings.into_iter().partition(|finding| finding.allowed);
    lint.warnings.extend(new.iter().flat_map(|migration| rule::allowed(migration).1));
    Ok(lint)
}

fn bad_down(migration: &Migration, fault: &DownFault) -> Option<Finding> {
    // The reverse of a typed operation is instep's own, and nothing for its author to mend.
    let script = migration.down.iter().find_map(|operation| operation.script())?;
    let (line, what) = match fault {
        DownFault::Strays(what) => (script.first_line, what.clone()),
        DownFault::Fails(error) => match error.place().filter(|place| place.file == script.file) {
            Some(place) => (place.line, format!("fails: {}", place.cause)),
            None => (script.first_line, format!("fails: {}", error.message())),
        },
    };
    Some(Finding {
        migration: migration.name.clone(),
        rule: Rule::BadDown,
        file: script.file.clone(),
        line,
        message: format!("has a down that {what}"),
        advice: "mend the down, or delete it and let instep derive the undo".to_owned(),
        allowed: rule::allowed(migration).0.contains(&Rule::BadDown),
    })
}

/// The active migrations that `code` lacks, each with what it does that the code may not survive.
/// They are judged by the effects that the ledger recorded, so that it takes no scratch database.
pub(crate) fn ahead_of(database: &mut Database, code: &NodeCode) -> Result<Vec<(String, Option<String>)>> {
    let active = database.records().active().into_iter().map(|record| record.name.clone());
    let mut ahead: Vec<(Migration, Effect)> = Vec::new();
    for name in active.filter(|name| !code.knows(name)).collect::<Vec<_>>() {
        ahead.push(database.stored_with_effect(&name)?);
    }
    ahead.retain(|(migration, _)| !code.has(migration));
    if ahead.is_empty() {
        return Ok(Vec::new());
    }
    let steps = Step::leading_to(database.recorded_schema()?, ahead);
    let dialect = database.dialect();
    let judgements = judge::judge(&steps.iter().collect::<Vec<_>>(), dialect, &database.settings.naming(dialect));
    Ok(steps.iter().zip(judgements).map(|(step, it)| (step.migration.name.clone(), it.harm())).collect())
}
