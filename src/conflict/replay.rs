//! What a sequence of migrations does, from the cache as far as that goes and then from a scratch database.
//!
//! An effect is cached under the checksums of all that ran up to it, so the cached effects of a
//! prefix add up to its schema. A few more migrations then need only the objects that they can reach.

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;
use std::rc::Rc;

use super::Options;
use crate::migration::{Migration, Stamp, Usage};
use crate::project::Project;
use crate::schema::{Catalog, Effect, Key, Kind, Object};
use crate::scratch::Scratch;
use crate::sql::{Dialect, Hint};
use crate::{Error, ErrorKind, Result, cache};

/// Up to this many migrations run as quickly as their schema is built.
const SHORT_HISTORY: usize = 5;

/// The effects of a sequence, as far as it ran.
#[derive(Default)]
pub(super) struct Replay {
    pub effects: Vec<Rc<Effect>>,
    /// Why the next migration did not run.
    pub failure: Option<Error>,
}

/// A schema with its versions.
#[derive(Default)]
pub(super) struct Schema {
    pub catalog: Catalog,
    numbers: HashMap<Key, u32>,
}

impl Schema {
    pub fn after(effects: &[Rc<Effect>]) -> Self {
        let mut schema = Self::default();
        for transition in effects.iter().flat_map(|effect| &effect.transitions) {
            schema.catalog.set(&transition.key, transition.after.clone());
            schema.numbers.insert(transition.key.clone(), transition.to);
        }
        schema
    }

    fn number(&self, key: &Key) -> u32 {
        self.numbers.get(key).copied().unwrap_or(0)
    }
}

impl Replay {
    /// The stamp of the migration at `place`, or why the sequence did not get past it.
    pub fn stamp(&self, place: usize, migration: &Migration, dialect: Dialect) -> Result<Stamp> {
        let Some(effect) = self.effects.get(place) else {
            return Err(self.failure.clone().unwrap_or_else(|| Error::input("it was not run")));
        };
        let before = Schema::after(&self.effects[..place]);
        Ok(Stamp::new(migration, effect, dialect, &before.catalog, |key| before.number(key)))
    }
}

pub(super) struct Replayer<'a> {
    options: &'a Options,
    /// The folder of [`cache::EFFECTS`], which all worktrees share. There is none outside a repository.
    folder: Option<PathBuf>,
    known: HashMap<String, Result<Rc<Effect>>>,
    /// Why no scratch database is to be had, so that the server is waited for only once.
    unavailable: Option<Error>,
}

impl<'a> Replayer<'a> {
    pub fn new(project: &Project, options: &'a Options) -> Self {
        let folder = project.repository().map(|repository| repository.common_dir().join("instep").join(cache::EFFECTS));
        Self { options, folder, known: HashMap::new(), unavailable: None }
    }

    pub fn dialect(&self) -> Dialect {
        self.options.url.dialect()
    }

    /// Fails only when it needs a scratch database and gets none.
    pub fn run(&mut self, sequence: &[&Migration]) -> Result<Replay> {
        let keys = self.keys(sequence);
        let mut replay = Replay::default();
        for found in keys.iter().map_while(|key| self.cached_effect(key)) {
            match found {
                Ok(effect) => replay.effects.push(effect),
                Err(failure) => return Ok(Replay { failure: Some(failure), ..replay }),
            }
        }
        let cached = replay.effects.len();
        if cached == sequence.len() {
            return Ok(replay);
        }
        let resumed = match cached > SHORT_HISTORY {
            true => self.resume(&Schema::after(&replay.effects), &sequence[cached..])?,
            false => None,
        };
        let Some(rest) = resumed else { return self.run_whole(sequence) };
        self.keep(&keys[cached..], &rest);
        replay.effects.extend(rest.effects);
        Ok(Replay { failure: rest.failure, ..replay })
    }

    /// Runs every migration, so that each meets the rows that those before it wrote.
    pub fn run_whole(&mut self, sequence: &[&Migration]) -> Result<Replay> {
        let replay = load(self.scratch()?, sequence)?;
        self.keep(&self.keys(sequence), &replay);
        Ok(replay)
    }

    /// Runs `rest` on as little of `base` as will do. `None` when only the whole history can tell.
    fn resume(&mut self, base: &Schema, rest: &[&Migration]) -> Result<Option<Replay>> {
        let reachable = reachable(&base.catalog, rest, self.dialect());
        let is_whole = reachable.objects.len() == base.catalog.objects.len();
        for (catalog, is_last) in [(&reachable, is_whole), (&base.catalog, true)] {
            let mut scratch = self.scratch()?.with_schema(catalog, |key| base.number(key)).ok();
            if let Some(scratch) =
                scratch.take_if(|it| it.inspect().is_ok_and(|built| built.changed_keys(catalog).is_empty()))
            {
                let replay = load(scratch, rest)?;
                match &replay.failure {
                    Some(failure) if failure.kind() == ErrorKind::Data => break,
                    Some(failure) if !is_last && !is_certain(failure, &reachable, &base.catalog) => {}
                    _ => return Ok(Some(replay)),
                }
            } else if is_last {
                break;
            }
        }
        Ok(None)
    }

    fn scratch(&mut self) -> Result<Scratch> {
        if let Some(error) = &self.unavailable {
            return Err(error.clone());
        }
        Scratch::empty(&self.options.url, &self.options.settings)
            .inspect_err(|error| self.unavailable = Some(error.clone()))
    }

    fn keys(&self, sequence: &[&Migration]) -> Vec<String> {
        let config = &self.options.settings.config;
        let settings = (self.dialect(), &config.session_sql, &config.ignore, &config.constants, &config.default_schema);
        let mut key = format!("{settings:?}");
        let next = |migration: &&Migration| {
            key = cache::file_name(&[&key, migration.checksum.as_str(), &format!("{:?}", migration.placeholders)]);
            key.clone()
        };
        sequence.iter().map(next).collect()
    }

    fn cached_effect(&mut self, key: &str) -> Option<Result<Rc<Effect>>> {
        if !self.known.contains_key(key) {
            let json = cache::read(&self.folder.as_ref()?.join(key))?;
            self.known.insert(key.to_owned(), Ok(serde_json::from_slice(&json).ok()?));
        }
        self.known.get(key).cloned()
    }

    /// A failure is kept only for this check, since a change to the server may mend it.
    fn keep(&mut self, keys: &[String], replay: &Replay) {
        for (key, effect) in keys.iter().zip(&replay.effects) {
            if self.known.insert(key.clone(), Ok(Rc::clone(effect))).is_none()
                && let (Some(folder), Ok(json)) = (&self.folder, serde_json::to_vec(effect))
            {
                cache::write(&folder.join(key), &json);
            }
        }
        if let (Some(key), Some(failure)) = (keys.get(replay.effects.len()), &replay.failure) {
            self.known.insert(key.clone(), Err(failure.clone()));
        }
    }
}

fn load(mut scratch: Scratch, sequence: &[&Migration]) -> Result<Replay> {
    let failure = match scratch.replay_each(sequence) {
        Err(error) if matches!(error.kind(), ErrorKind::Connection | ErrorKind::Locked) => return Err(error),
        outcome => outcome.err(),
    };
    let active: BTreeSet<String> = scratch.records().active_names().into_iter().collect();
    let ran = sequence.iter().take_while(|migration| active.contains(&migration.name));
    let effects = ran.map(|migration| scratch.effect(&migration.name).map(Rc::new)).collect::<Result<_>>()?;
    Ok(Replay { effects, failure: failure.as_ref().map(bare) })
}

/// The failure with its statement or diff, and without what it says of the state of a database that is gone.
fn bare(failure: &Error) -> Error {
    failure.excerpts().fold(Error::new(failure.kind(), failure.message()), Error::excerpt)
}

/// Whether a failure would be the same with all of `whole` there: it names nothing that was left out.
fn is_certain(failure: &Error, reachable: &Catalog, whole: &Catalog) -> bool {
    let message = failure.message().to_lowercase();
    let words: BTreeSet<&str> = message.split(|c: char| !c.is_alphanumeric() && c != '_').collect();
    let is_named = |object: &Object| {
        let name = object.key.name.to_lowercase();
        words.contains(name.as_str()) || name.contains([' ', '-', '.', '$']) && message.contains(&name)
    };
    !whole.iter().any(|object| reachable.get(&object.key).is_none() && is_named(object))
}

/// The objects that the migrations name, those that depend on them, and all that these need.
fn reachable(base: &Catalog, migrations: &[&Migration], dialect: Dialect) -> Catalog {
    let is_open_ended = |migration: &&Migration| {
        let statements = migration.up.iter().filter_map(|it| it.script()?.statements(dialect).ok()).flatten();
        statements.flat_map(|it| it.hints).any(|hint| matches!(hint, Hint::Code | Hint::Unknown | Hint::Cascade))
    };
    if migrations.iter().any(is_open_ended) {
        return base.clone();
    }
    let usages: Vec<Usage> = migrations.iter().map(|migration| Usage::of(migration, dialect)).collect();
    let is_named = |name: &str| usages.iter().any(|usage| usage.has(name));
    let is_touched = |it: &&Object| is_named(&it.key.name) || it.parts.iter().any(|part| is_named(&part.name));
    let named: BTreeSet<&Key> = base.iter().filter(is_touched).map(|object| &object.key).collect();
    let is_wanted = |object: &&Object| {
        matches!(object.key.kind, Kind::Schema | Kind::Extension | Kind::Other)
            || named.contains(&object.key)
            || needs(object).any(|key| named.contains(key) && key.kind != Kind::Schema)
            || is_named(&object.key.schema) && usages.iter().any(|usage| usage.has("schema"))
    };
    let mut open: Vec<&Key> = base.iter().filter(is_wanted).map(|object| &object.key).collect();
    let mut reachable = Catalog::default();
    while let Some(key) = open.pop() {
        if let Some(object) = base.objects.get(key).filter(|_| reachable.get(key).is_none()) {
            reachable.insert(object.clone());
            open.extend(needs(object));
        }
    }
    reachable
}

fn needs(object: &Object) -> impl Iterator<Item = &Key> {
    let needs = object.all_needs().map(|need| &need.key);
    let parents = object.table.iter().flat_map(|table| &table.parents);
    needs.chain(parents).chain(object.parts.iter().filter_map(|part| Some(&part.references.as_ref()?.table)))
}
