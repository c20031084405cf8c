//! Turning changes made by hand into a migration, or taking them back.

use super::blueprint::portable;
use super::renames::{self, Ask};
use super::written::{self, Written, unproven};
use crate::migration::{Document, Entry, Migration, Set};
use crate::project::Project;
use crate::schema::{Catalog, Difference, Effect, Lineage};
use crate::sync::{Database, Direction, LoadOptions, Report, differences, with_differences};
use crate::words::some_of;
use crate::{Error, Result};

/// What the user says of renames.
pub struct Renames<'a> {
    /// Old and new names.
    pub given: &'a [(String, String)],
    /// Decides the other likely ones.
    pub ask: Ask<'a>,
}

/// What [`capture`] did.
#[derive(Debug)]
pub struct Captured {
    /// The migration.
    pub migration: Written,
    /// The changes that it holds.
    pub changes: Vec<Difference>,
}

/// The changes made by hand.
struct Changes {
    recorded: Catalog,
    live: Catalog,
    effect: Effect,
}

impl Changes {
    fn find(database: &mut Database, renames: Renames) -> Result<Option<Self>> {
        if !database.has_ledger() {
            return Err(Error::refused(format!("{} has no ledger to compare it with", database.url()))
                .hint("record all that it holds with `instep bootstrap`"));
        }
        let (recorded, live) = database.recorded_and_drifted()?;
        if recorded.differing(&live).is_empty() {
            return Ok(None);
        }
        let lineage = renames::settle(database, [&recorded, &live], renames.given, renames.ask)?;
        let effect = Effect::between(&recorded, &live, lineage, |key| database.ledger.number(key));
        Ok(Some(Self { recorded, live, effect }))
    }

    /// A scratch database with the recorded schema.
    fn stage(&self, database: &Database) -> Result<Database> {
        let mut scratch = Database::scratch(database.url(), &database.settings)?;
        scratch.start_from(&portable(database.engine.as_ref(), &self.recorded))?;
        Ok(scratch)
    }

    /// Runs the migration up and down on the recorded schema.
    fn prove(&self, migration: &Migration, mut scratch: Database) -> Result<()> {
        let options = LoadOptions::default();
        scratch.load_exactly(&[migration], &options)?;
        let differences = differences(&self.live, &scratch.inspect()?);
        if !differences.is_empty() {
            let error = Error::refused("it does not make the same changes (- this database, + the migration's result)");
            return Err(with_differences(error, &differences));
        }
        scratch.step(&Set::default(), Direction::Down, None, &options).map(drop)
    }

    /// What the migration will do to the rows of other databases.
    fn warnings(&self) -> Vec<String> {
        let (lineage, mut dropped, mut required) = (&self.effect.lineage, Vec::new(), Vec::new());
        for old in self.recorded.tables().filter(|table| table.holds_rows()) {
            let Some(new) = lineage.successor(&old.key, &self.live) else {
                dropped.push(old.key.to_string());
                continue;
            };
            let was = lineage.renamed(old);
            let gone = was.columns().iter().filter(|it| !it.generated && new.column(&it.name).is_none());
            dropped.extend(gone.map(|column| format!("{}.{}", old.key, column.name)));
            let needy = new.columns().iter().filter(|it| it.not_null && !it.generated && !it.counted);
            let needy = needy.filter(|it| was.column(&it.name).map_or(it.default.is_none(), |old| !old.not_null));
            required.extend(needy.map(|column| format!("{}.{}", new.key, column.name)));
        }
        let dropped = (!dropped.is_empty()).then(|| format!("it drops {}, with the data", some_of(&dropped)));
        let required = (!required.is_empty())
            .then(|| format!("it needs a value of {} in every row, and fills in none", some_of(&required)));
        dropped.into_iter().chain(required).collect()
    }
}

/// Writes the database's drift as a migration, and records that as applied. `None` if there is no drift.
pub fn capture(
    project: &Project,
    database: &mut Database,
    set: &Set,
    description: &str,
    renames: Renames,
) -> Result<Option<Captured>> {
    let name = next_name(database, set, description)?;
    let Some(changes) = Changes::find(database, renames)? else { return Ok(None) };
    let mut scratch = changes.stage(database)?;
    let migration = draft(set, &name, &changes, &mut scratch).map_err(|error| unproven("the migration", error))?;
    changes.prove(&migration, scratch).map_err(|error| unproven("the migration", error))?;

    let mut warnings = changes.warnings();
    let pending = database.standing(set)?.pending();
    if !pending.is_empty() {
        warnings
            .push(format!("it was not tried after the pending {}; `instep check` compares them", some_of(&pending)));
    }
    let record = || database.record_applied(&[(&migration, changes.effect.clone())]);
    let written = Written { warnings, ..written::write(project, &migration, record)? };
    Ok(Some(Captured { migration: written, changes: Difference::between(&changes.recorded, &changes.live) }))
}

/// Takes a dev database back to its recorded schema, and shelves the data that has no place there.
pub fn discard(database: &mut Database, renames: Renames) -> Result<Option<(Vec<Difference>, Report)>> {
    database.require_dev("its changes are not instep's to discard")?;
    let Some(changes) = Changes::find(database, renames)? else { return Ok(None) };
    Ok(Some((Difference::between(&changes.recorded, &changes.live), database.discard(&changes.effect)?)))
}

/// A name after those of the directory, and those that only the ledger has.
fn next_name(database: &mut Database, set: &Set, description: &str) -> Result<String> {
    let mut all = set.clone();
    for name in database.standing(set)?.unknown() {
        all.migrations.push(database.stored(&name)?);
    }
    all.next_name(description, chrono::Utc::now())
}

fn draft(set: &Set, name: &str, changes: &Changes, scratch: &mut Database) -> Result<Migration> {
    let lineage: &Lineage = &changes.effect.lineage;
    let target = portable(scratch.engine.as_ref(), &changes.live);
    let [up, down] = scratch.ddl_with_renames(&target, lineage)?.map(|sql| scratch.engine.script(&sql));
    if set.prefers_json() {
        return Document { operations: vec![Entry::Sql { up, down: Some(down) }], ..Document::default() }
            .migration(name);
    }
    set.draft_named(name, &up, &down)
}
