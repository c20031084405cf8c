//! Learns on a scratch database what migrations did that another tool ran, so that they can be undone.

use std::collections::BTreeSet;

use super::reading::Candidate;
use crate::execute::ParsedMigration;
use crate::ledger::{Item, RestoreOn, Version};
use crate::migration::Migration;
use crate::schema::{Catalog, Effect, Key, Kind, Object};
use crate::sql::Hint;
use crate::sync::{Database, LoadOptions};
use crate::{Error, ErrorKind, Result};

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

/// What a replay starts from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Start {
    /// The recorded schema, as of the oldest migration that was reverted. It lacks the rows of earlier ones.
    Recorded,
    /// The beginning of the history.
    Beginning,
    /// The same, with the objects of the database that no migration creates.
    Foundation,
}

impl Database {
    /// The account of a reading, and how many objects would have drifted by it. The ledger stays as it is.
    pub(super) fn weigh(&mut self, reading: &Candidate, live: &Catalog) -> Result<(usize, Account)> {
        let account = self.account_for(reading, live)?;
        let mark = self.ledger.mark();
        let drift = self.enter(&account).and_then(|()| self.drift(live));
        self.ledger.revert(mark);
        Ok((drift?.len(), account))
    }

    /// Makes an account's edits, in memory.
    pub(super) fn enter(&mut self, account: &Account) -> Result<()> {
        self.take_back(&account.undone)?;
        for (key, object) in account.found.objects.iter() {
            self.ledger.set_version(key, 0, Some(object.clone()));
        }
        for (migration, effect) in &account.done {
            self.ledger.advance(effect);
            self.ledger.activate(self.engine.as_mut(), migration, effect)?;
        }
        Ok(())
    }

    /// Records the last active migrations as undone.
    pub(super) fn take_back(&mut self, names: &[String]) -> Result<()> {
        for name in names.iter().rev() {
            let effect = self.effect(name)?;
            self.ledger.advance(&effect.reversed());
            self.ledger.deactivate(self.engine.as_mut(), name)?;
        }
        Ok(())
    }

    /// What waited on the shelf for the undo of these migrations stays there, since that undo is past.
    pub(super) fn strand_items_of(&mut self, names: &[String]) {
        self.ledger.edit_items(|item| {
            (item.due == RestoreOn::Undo && names.contains(&item.migration))
                .then(|| Item { due: RestoreOn::Never, ..item.clone() })
        });
    }

    fn account_for(&mut self, reading: &Candidate, live: &Catalog) -> Result<Account> {
        let active = self.ledger.active_names();
        let oldest = active.iter().position(|name| reading.left.contains(name)).unwrap_or(active.len());
        // DDL alone gives a scratch database neither metadata nor the rows of constants tables.
        let recorded = self.ledger.catalog();
        let is_plain = recorded.textually_changed_keys(&recorded.bare()).is_empty();
        let mut failure = None;
        for start in [Start::Recorded, Start::Beginning, Start::Foundation] {
            let undone = if start == Start::Recorded { &active[oldest..] } else { &active[..] };
            let (migrations, base) = (self.after(reading, undone)?, self.versions_before(undone)?);
            if migrations.is_empty() {
                return Ok(Account { undone: undone.to_vec(), ..Account::default() });
            }
            let found =
                if start == Start::Foundation { self.foundation(&migrations, live)? } else { Catalog::default() };
            let is_pointless = match start {
                Start::Recorded => oldest == 0 || !is_plain,
                Start::Beginning => false,
                Start::Foundation => found.objects.is_empty(),
            };
            if is_pointless {
                continue;
            }
            let mut scratch = Database::scratch(self.url(), &self.settings)
                .map_err(|error| error.detail("instep needs one to learn how to undo what the other tool applied."))?;
            let built = scratch.lay_out(
                &base,
                self.home_of_companions(live)
                    .objects
                    .values()
                    .cloned()
                    .chain(found.objects.values().cloned())
                    .collect(),
            );
            match built.and_then(|found| Ok((found, scratch.effects_of(&migrations)?))) {
                Ok((found, effects)) => {
                    let (found, done) =
                        (self.without_companions(&found), migrations.into_iter().zip(effects).collect());
                    return Ok(Account { undone: undone.to_vec(), found, done });
                }
                Err(error) if error.kind() == ErrorKind::Connection => return Err(error),
                Err(error) if start == Start::Foundation && failure.is_some() => drop(error),
                Err(error) => failure = Some(error),
            }
        }
        Err(unreplayable(&failure.unwrap_or_else(|| Error::input("there is nothing to replay")), reading))
    }

    /// Those of `undone` that stay, and the new migrations. One that was redone keeps its place.
    fn after(&mut self, reading: &Candidate, undone: &[String]) -> Result<Vec<Migration>> {
        let (mut migrations, mut new) = (Vec::new(), reading.arrived.clone());
        for name in undone {
            match new.iter().position(|migration| migration.name == *name) {
                Some(place) => migrations.push(new.remove(place)),
                None if reading.left.contains(name) => {}
                None => migrations.push(self.stored(name)?),
            }
        }
        migrations.extend(new);
        Ok(migrations)
    }

    fn versions_before(&mut self, undone: &[String]) -> Result<Vec<Version>> {
        let mark = self.ledger.mark();
        let versions = self.take_back(undone).and_then(|()| self.versions());
        self.ledger.revert(mark);
        versions
    }

    /// Other tools' ledgers with the schemas that they are in, all of which a tool makes before it runs anything.
    fn home_of_companions(&self, live: &Catalog) -> Catalog {
        let is_home = |object: &Object| {
            self.other_ledgers.found.iter().any(|companion| {
                companion.owns(object) || object.key.kind == Kind::Schema && object.key.name == companion.table.schema
            })
        };
        live.objects.values().filter(|object| is_home(object)).cloned().collect()
    }

    /// The objects that none of these migrations creates, and that need none which they do.
    fn foundation(&self, migrations: &[Migration], live: &Catalog) -> Result<Catalog> {
        let mut created = BTreeSet::new();
        for migration in migrations {
            for hint in ParsedMigration::of(&migration.up, self.dialect(), &self.settings)?.hints() {
                if let Hint::Create(_, name) | Hint::Rename { to: name, .. } = hint {
                    created.insert(name.name.to_lowercase());
                }
            }
        }
        let mut found = self.without_companions(live);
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

    /// Gives an empty scratch database these objects at these versions. Returns those of `more` that it added.
    fn lay_out(&mut self, versions: &[Version], mut more: Catalog) -> Result<Catalog> {
        let empty = self.engine.inspect()?;
        let mut target = empty.clone();
        versions.iter().for_each(|version| target.insert(version.object.clone()));
        more.objects.retain(|key, _| target.get(key).is_none());
        target.objects.extend(more.objects.values().cloned());
        let ddl = self.engine.ddl(&empty, &target)?;
        self.engine.apply(&ddl)?;
        let built = self.engine.inspect()?;
        self.create_ledger(&built)?;
        for Version { number, object } in versions {
            self.ledger.set_version(&object.key, *number, built.objects.get(&object.key).cloned());
        }
        self.commit_ledger()?;
        Ok(more)
    }

    fn effects_of(&mut self, migrations: &[Migration]) -> Result<Vec<Effect>> {
        // Nothing here is worth backing out.
        let options =
            LoadOptions { no_atomic: !self.engine.capabilities().transactional_ddl, ..LoadOptions::default() };
        self.load_exactly(&migrations.iter().collect::<Vec<_>>(), &options)?;
        migrations.iter().map(|migration| self.effect(&migration.name)).collect()
    }
}

fn unreplayable(cause: &Error, reading: &Candidate) -> Error {
    let error =
        Error::refused("what the other tool applied fails on a scratch database, so instep cannot learn to undo it")
            .detail(cause.message());
    let error = cause.excerpts().fold(error, Error::excerpt);
    let notes = reading.unread.iter().map(|(entry, note)| format!("It may depend on {}: {note}.", entry.title()));
    notes.take(3).fold(error, Error::detail).detail("Nothing was changed.").hint(
        "the SQL migrations have to build the schema from nothing; a setting that they need goes in `session_sql`",
    )
}
