//! Makes a plan from the ledger and the migrations that are wanted. All its SQL is read and split before anything runs.

use std::borrow::Cow;
use std::collections::HashSet;

use super::footprint::Footprint;
use super::order::{self, Entry, Place};
use super::{Plan, RunPolicy, refusals};
use crate::Result;
use crate::database::Database;
use crate::error::Reason;
use crate::execute::{Applied, ParsedMigration};
use crate::ledger::Record;
use crate::migration::{Migration, Role};
use crate::schema::{Effect, Object};
use crate::words::some_of;

/// More stored migrations than this are read in one query.
const READ_SINGLY: usize = 20;

/// A migration that the database should end up with.
pub enum Wanted<'a> {
    File(&'a Migration),
    /// As the ledger has it.
    Stored(Record),
}

impl<'a> Wanted<'a> {
    pub fn entry(&self) -> Entry<'_> {
        match self {
            Self::File(migration) => (*migration).into(),
            Self::Stored(record) => record.into(),
        }
    }

    fn file(&self) -> Option<&'a Migration> {
        if let Self::File(file) = self { Some(file) } else { None }
    }

    fn migration(&self, db: &mut Database) -> Result<Cow<'a, Migration>> {
        self.file().map_or_else(|| db.stored(self.entry().name).map(Cow::Owned), |file| Ok(Cow::Borrowed(file)))
    }
}

/// The plan of a load that makes the database match `files`, which are in order.
pub fn for_files<'a>(db: &mut Database, files: &[&'a Migration], policy: &RunPolicy) -> Result<Plan<'a>> {
    if !policy.target.is_dev() {
        refusals::refuse_rewritten_history(db, files, policy)?;
    }
    let plan = for_wanted(db, &files.iter().copied().map(Wanted::File).collect::<Vec<_>>(), policy)?;
    if !policy.may_undo && !plan.undo.is_empty() {
        let names: Vec<&str> = plan.undo.iter().map(|applied| applied.migration.name.as_str()).collect();
        let error = db.protected_error(&format!("this would undo {}", some_of(&names)));
        return Err(error.with_reason(Reason::WouldUndo).hint("to do that, add --allow-undo"));
    }
    Ok(plan)
}

/// The plan that takes the database from its active migrations to `wanted`, which are in order.
pub fn for_wanted<'a>(db: &mut Database, wanted: &[Wanted<'a>], policy: &RunPolicy) -> Result<Plan<'a>> {
    let files = || wanted.iter().filter_map(Wanted::file);
    let mut active: Vec<Record> = db.records().active().into_iter().cloned().collect();
    // A protected database runs a changed repeatable migration on top of the old one.
    for file in files().filter(|file| !policy.target.is_dev() && file.role == Role::Repeatable) {
        active.retain(|record| record.name != file.name || record.ran(file));
    }
    let refilled = with_other_placeholders(db, files())?;
    active.iter_mut().filter(|record| refilled.contains(&record.name)).for_each(|record| record.checksum = None);

    let (ours, theirs): (Vec<_>, Vec<_>) =
        (active.iter().map(Entry::from).collect(), wanted.iter().map(Wanted::entry).collect());
    let order = order::plan(&ours, &theirs, policy.strategy, &mut |place| match place {
        Place::Active(a) => {
            db.stored_with_effect(ours[a].name).and_then(|(it, effect)| footprint(db, &it, Some(&effect)))
        }
        Place::Wanted(w) => wanted[w].migration(db).and_then(|it| footprint(db, &it, None)),
    })?;

    let mut plan = Plan::default();
    for a in order.undo {
        let (migration, effect) = db.stored_with_effect(&active[a].name)?;
        let down = ParsedMigration::of(&migration.down, db.dialect(), &db.settings);
        plan.undo.push(Applied {
            migration,
            effect,
            down,
            is_whole: db.records().get(&active[a].name).is_some_and(|it| it.checksum.is_some()),
        });
    }
    for w in order.apply {
        let migration = wanted[w].migration(db)?;
        let parsed = ParsedMigration::of(&migration.up, db.dialect(), &db.settings)?;
        plan.apply.push((migration, parsed));
    }
    for (record, file) in order.keep.into_iter().filter_map(|(a, w)| Some((&active[a], wanted[w].file()?))) {
        if file.source_checksum != record.source_checksum || file.name != record.name {
            plan.restate.push((record.name.clone(), Cow::Borrowed(file)));
        }
    }
    refusals::refuse_early_arrivals(db, &plan)?;
    refusals::guard_genesis(db, &plan, policy)?;
    Ok(plan)
}

fn footprint(db: &mut Database, migration: &Migration, effect: Option<&Effect>) -> Result<Footprint> {
    let dialect = db.dialect();
    let up = ParsedMigration::of(&migration.up, dialect, &db.settings)?;
    let recorded: Vec<&Object> = db.load_ledger()?.0.versions.iter().map(|version| version.object.as_ref()).collect();
    Ok(Footprint::of(&up.statements, effect, &recorded, dialect))
}

/// The names of the `files` that ran on a dev database with other values in their placeholders.
/// On a protected one a value may rightly differ from one deploy to the next, and the checksum alone counts.
pub fn with_other_placeholders<'a>(
    db: &mut Database,
    files: impl Iterator<Item = &'a Migration>,
) -> Result<HashSet<String>> {
    let has_some =
        |file: &&Migration| db.is_dev() && !file.placeholders.is_empty() && db.records().is_active(&file.name);
    let (files, mut names): (Vec<_>, _) = (files.filter(has_some).collect(), HashSet::new());
    if files.len() > READ_SINGLY {
        db.ledger.records_mut().read_bodies(db.engine.as_mut())?;
    }
    for file in files {
        if !db.stored(&file.name)?.is_filled_like(file) {
            names.insert(file.name.clone());
        }
    }
    Ok(names)
}
