//! Learns on a scratch database what migrations did that another tool ran, so that they can be undone.

use std::collections::{BTreeSet, HashMap};

use super::candidate::Candidate;
use crate::database::Database;
use crate::engine::Engine;
use crate::execute::ParsedMigration;
use crate::ledger::{Ledger, Version};
use crate::migration::Migration;
use crate::schema::{Catalog, Effect, Key, Kind, Object};
use crate::scratch::Scratch;
use crate::sql::Hint;
use crate::{Error, ErrorKind, Result, status};

/// The edits that make the ledger say what a [`Candidate`] does.
#[derive(Default)]
pub(super) struct Account {
    /// The last active migrations, in order, which are taken off the record.
    undone: Vec<String>,
    /// The objects that no migration made, and that the replay needed.
    found: Catalog,
    /// What then goes on the record.
    done: Vec<(Migration, Effect)>,
}

impl Account {
    /// Makes its edits, in memory.
    pub fn record(&self, ledger: &mut Ledger, engine: &mut dyn Engine) -> Result<()> {
        self.undone.iter().rev().try_for_each(|name| ledger.record_undone(engine, name))?;
        self.found.objects.iter().for_each(|(key, object)| ledger.versions.set(key, 0, Some(object.clone())));
        self.done.iter().try_for_each(|(migration, effect)| ledger.record_applied(engine, migration, effect))
    }
}

/// What a replay starts from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Start {
    /// The recorded schema, as of the oldest migration that was reverted. It lacks the rows of earlier ones.
    Recorded,
    /// The beginning of the history.
    Beginning,
    /// The beginning of the history, with the objects of the database that no migration creates.
    Foundation,
}

/// The account of a candidate, and how many objects would have drifted by it. The ledger stays as it is.
pub(super) fn weigh(db: &mut Database, candidate: &Candidate, live: &Catalog) -> Result<(usize, Account)> {
    let account = account_for(db, candidate, live)?;
    let (ledger, engine) = db.load_ledger()?;
    let mark = ledger.mark();
    let drift = account.record(ledger, engine).and_then(|()| status::drift(db, live));
    db.load_ledger()?.0.revert(mark);
    Ok((drift?.len(), account))
}

fn account_for(db: &mut Database, candidate: &Candidate, live: &Catalog) -> Result<Account> {
    let active = db.records().active_names();
    let oldest = active.iter().position(|name| candidate.left.contains(name)).unwrap_or(active.len());
    // DDL alone gives a scratch database neither metadata nor the rows of constants tables.
    let recorded = db.recorded_schema()?;
    let is_plain = recorded.textually_changed_keys(&recorded.bare()).is_empty();
    let mut failure = None;
    for start in [Start::Recorded, Start::Beginning, Start::Foundation] {
        let undone = if start == Start::Recorded { &active[oldest..] } else { &active[..] };
        let (migrations, base) = (after(db, candidate, undone)?, versions_before(db, undone)?);
        if migrations.is_empty() {
            return Ok(Account { undone: undone.to_vec(), ..Account::default() });
        }
        let found = if start == Start::Foundation { foundation(db, &migrations, live)? } else { Catalog::default() };
        let is_pointless = match start {
            Start::Recorded => oldest == 0 || !is_plain,
            Start::Beginning => false,
            Start::Foundation => found.objects.is_empty(),
        };
        if is_pointless {
            continue;
        }
        let scratch = Scratch::beside(db)
            .map_err(|error| error.detail("instep needs one to learn how to undo what the other tool applied."))?;
        let mut more = home_of_companions(db, live);
        more.objects.extend(found.objects.values().cloned());
        match replay(scratch, &base, more, &migrations) {
            Ok((found, effects)) => {
                let (found, done) = (db.other_ledgers.strip(&found), migrations.into_iter().zip(effects).collect());
                return Ok(Account { undone: undone.to_vec(), found, done });
            }
            Err(error) if error.kind() == ErrorKind::Connection => return Err(error),
            Err(error) if start == Start::Foundation && failure.is_some() => drop(error),
            Err(error) => failure = Some(error),
        }
    }
    Err(unreplayable(&failure.unwrap_or_else(|| Error::input("there is nothing to replay")), candidate))
}

/// Those of `undone` that stay, and the new migrations. One that was redone keeps its place.
fn after(db: &mut Database, candidate: &Candidate, undone: &[String]) -> Result<Vec<Migration>> {
    let (mut migrations, mut new) = (Vec::new(), candidate.arrived.clone());
    for name in undone {
        match new.iter().position(|migration| migration.name == *name) {
            Some(place) => migrations.push(new.remove(place)),
            None if candidate.left.contains(name) => {}
            None => migrations.push(db.stored(name)?),
        }
    }
    migrations.extend(new);
    Ok(migrations)
}

/// The versions as they were before the last active migrations, `undone`.
fn versions_before(db: &mut Database, undone: &[String]) -> Result<Vec<Version>> {
    let (ledger, engine) = db.load_ledger()?;
    let mark = ledger.mark();
    let taken_back = undone.iter().rev().try_for_each(|name| ledger.record_undone(engine, name));
    let versions = ledger.versions.iter().cloned().collect();
    ledger.revert(mark);
    taken_back.map(|()| versions)
}

/// Other tools' ledgers with the schemas that they are in, all of which a tool makes before it runs anything.
fn home_of_companions(db: &Database, live: &Catalog) -> Catalog {
    let is_home = |object: &Object| {
        db.other_ledgers.found().iter().any(|companion| {
            companion.owns(object) || object.key.kind == Kind::Schema && object.key.name == companion.table.schema
        })
    };
    live.objects.values().filter(|object| is_home(object)).cloned().collect()
}

/// The objects that none of these migrations creates, and that need none which they do.
fn foundation(db: &Database, migrations: &[Migration], live: &Catalog) -> Result<Catalog> {
    let mut created = BTreeSet::new();
    for migration in migrations {
        for hint in ParsedMigration::of(&migration.up, db.dialect(), &db.settings)?.hints() {
            if let Hint::Create(_, name) | Hint::Rename { to: name, .. } = hint {
                created.insert(name.name.to_lowercase());
            }
        }
    }
    let mut found = db.other_ledgers.strip(live);
    found.objects.retain(|key, _| !created.contains(&key.name.to_lowercase()));
    loop {
        let is_loose = |object: &&Object| {
            object.all_needs().any(|need| live.get(&need.key).is_some() && found.get(&need.key).is_none())
        };
        let Some(key): Option<Key> = found.iter().find(is_loose).map(|object| object.key.clone()) else {
            return Ok(found);
        };
        found.set(&key, None);
    }
}

/// Gives an empty scratch database the objects of `base` at their versions and those of `more`, and runs `migrations`.
/// Returns the objects of `more` that `base` lacks, and the migrations' effects.
fn replay(
    mut scratch: Scratch,
    base: &[Version],
    mut more: Catalog,
    migrations: &[Migration],
) -> Result<(Catalog, Vec<Effect>)> {
    let numbers: HashMap<&Key, u32> = base.iter().map(|version| (&version.object.key, version.number)).collect();
    more.objects.retain(|key, _| !numbers.contains_key(key));
    // A scratch database may come with one of them, such as the schema on the search path. No migration made that either.
    let mut schema = more.clone();
    schema.objects.extend(scratch.engine.inspect()?.objects.values().cloned());
    base.iter().for_each(|version| schema.insert(version.object.clone()));
    let mut scratch = scratch.with_schema(&schema, |key| numbers.get(key).copied().unwrap_or(0))?;
    let all: Vec<&Migration> = migrations.iter().collect();
    // Where no rollback takes a failure back, nothing here is worth a back-out.
    if scratch.engine.capabilities().transactional_ddl { scratch.replay(&all) } else { scratch.replay_each(&all) }?;
    Ok((more, migrations.iter().map(|migration| scratch.effect(&migration.name)).collect::<Result<_>>()?))
}

fn unreplayable(cause: &Error, candidate: &Candidate) -> Error {
    let error =
        Error::refused("what the other tool applied fails on a scratch database, so instep cannot learn to undo it")
            .detail(cause.message());
    let error = cause.excerpts().fold(error, Error::excerpt);
    let notes = candidate.unread.iter().map(|(entry, note)| format!("It may depend on {}: {note}.", entry.title()));
    notes.take(3).fold(error, Error::detail).hint(
        "the SQL migrations have to build the schema from nothing; a setting that they need goes in `session_sql`",
    )
}
