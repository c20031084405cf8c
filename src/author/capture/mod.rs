//! Turning changes made by hand into a migration, or taking them back.

mod changes;
mod draft;
mod edits;
mod renames;
mod rows;
mod stages;

use self::changes::Changes;
use super::dump::listed;
use super::written::{self, Written, unproven};
use crate::database::Database;
use crate::execute::Report;
use crate::migration::draft::prefers_json;
use crate::migration::{Migration, Set};
use crate::project::Project;
use crate::schema::{Difference, Object};
use crate::words::some_of;
use crate::{Result, status, sync};

pub use renames::{Guess, Renames};

#[derive(Debug)]
pub struct Captured {
    pub migration: Written,
    pub changes: Vec<Difference>,
}

/// Writes the database's drift as a migration, and records that as applied. `None` if there is no drift.
pub fn capture(
    project: &Project,
    database: &mut Database,
    set: &Set,
    description: &str,
    renames: Renames,
) -> Result<Option<Captured>> {
    let name = written::next_name(database, set, description)?;
    let Some(changes) = Changes::find(database, renames)? else { return Ok(None) };
    let proved = |draft: Result<Migration>| draft.and_then(|it| changes.prove(&it, database).map(|()| it));
    let migration = stages::stages(&changes, database).and_then(|stages| {
        if prefers_json(set) {
            proved(draft::typed(&name, &stages, database))
                .or_else(|_| proved(draft::as_sql_operation(&name, &stages, database)))
        } else {
            proved(draft::in_layout(set, &name, &stages, database))
        }
    });
    let by_hand = "write it yourself with `instep new NAME`, and record it with `instep step --up --falsify`";
    let migration = migration.map_err(|error| unproven("the migration", error).hint(by_hand))?;

    let mut warnings = changes.warnings();
    let pending = status::status(database, set)?.pending();
    if !pending.is_empty() {
        warnings
            .push(format!("it was not tried after the pending {}; `instep check` compares them", some_of(&pending)));
    }
    let record = || sync::record_applied(database, &[(&migration, changes.effect.clone())]);
    let mut written = written::write(project, &migration, record)?;
    match super::stamp(project, database, &[&name]) {
        Ok(stamps) => written.files.extend(stamps),
        Err(error) => warnings.push(format!("it has no stamp until `instep save`: {}", error.message())),
    }
    written.warnings = warnings;
    Ok(Some(Captured { migration: written, changes: changes.list() }))
}

/// A warning that names the objects whose privileges or owner were changed by hand, which [`capture`] leaves out.
pub fn uncaptured(database: &mut Database) -> Result<Option<String>> {
    let (recorded, live) = (database.recorded_schema()?, database.inspect()?);
    let drifted = recorded.without_privileges().changed_keys(&live.without_privileges());
    let mut keys = recorded.changed_keys(&live);
    keys.retain(|key| !drifted.contains(key));
    let changed_hands = |old: &&Object| {
        live.get(&old.key).is_some_and(|new| new.facts.get(Object::OWNER) != old.facts.get(Object::OWNER))
    };
    keys.extend(recorded.iter().filter(changed_hands).map(|old| old.key.clone()));
    keys.sort();
    keys.dedup();
    Ok((!keys.is_empty()).then(|| {
        format!(
            "capture leaves out the changed privileges or owner of {}; write those with `instep new`",
            listed(&keys)
        )
    }))
}

/// Takes a dev database back to its recorded schema, and shelves the data that has no place there.
pub fn discard(database: &mut Database, renames: Renames) -> Result<Option<(Vec<Difference>, Report)>> {
    database.require_dev("its changes are not instep's to discard")?;
    let Some(changes) = Changes::find(database, renames)? else { return Ok(None) };
    Ok(Some((changes.list(), sync::discard(database, &changes.effect)?)))
}
