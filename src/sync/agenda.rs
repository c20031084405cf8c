//! A plan with the migrations that it needs, read and split before anything runs.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};

use super::squashes::Route;
use super::{Database, Direction, LoadOptions};
use crate::execute::Applied;
use crate::execute::ParsedMigration;
use crate::execute::Plan;
use crate::ledger::Record;
use crate::migration::{Migration, Role, split_name};
use crate::plan::footprint::Footprint;
use crate::plan::order::{self, Entry, Place, Strategy};
use crate::words::nearest;
use crate::{Error, Result};

/// More stored migrations than this are read in one query.
const ASKED_SINGLY: usize = 20;

/// A migration that the database should end up with.
pub(super) enum Wanted<'a> {
    File(&'a Migration),
    /// As the ledger has it.
    Stored(Record),
}

impl Wanted<'_> {
    fn entry(&self) -> Entry<'_> {
        match self {
            Self::File(migration) => Entry { name: &migration.name, checksum: migration.checksum.as_str() },
            Self::Stored(record) => entry(record),
        }
    }
}

pub(super) fn entry(record: &Record) -> Entry<'_> {
    Entry { name: &record.name, checksum: record.checksum.as_str() }
}

impl Database {
    pub(super) fn plan<'a>(&mut self, wanted: &[Wanted<'a>], strategy: Strategy) -> Result<Plan<'a>> {
        let dialect = self.dialect();
        let mut active: Vec<Record> = self.ledger.active().into_iter().cloned().collect();
        if !self.dev {
            // A protected database runs a changed repeatable migration on top of the old one.
            for migration in wanted.iter().filter_map(|it| if let Wanted::File(file) = it { Some(file) } else { None })
            {
                if migration.role == Role::Repeatable {
                    active.retain(|record| record.name != migration.name || record.checksum == migration.checksum);
                }
            }
        }
        let files = wanted.iter().filter_map(|it| if let Wanted::File(file) = it { Some(*file) } else { None });
        let refilled = self.with_other_placeholders(files)?;
        for record in active.iter_mut().filter(|record| refilled.contains(&record.name)) {
            // No file has that checksum, so it is undone and applied again.
            record.checksum = String::new().into();
        }
        let (ours, theirs): (Vec<_>, Vec<_>) =
            (active.iter().map(entry).collect(), wanted.iter().map(Wanted::entry).collect());
        let order = order::plan(&ours, &theirs, strategy, &mut |place| {
            let (migration, effect) = match place {
                Place::Active(a) => {
                    self.ledger.stored(self.engine.as_mut(), ours[a].name).map(|(m, e)| (Cow::Owned(m), Some(e)))?
                }
                Place::Wanted(w) => (self.resolve(&wanted[w])?, None),
            };
            self.ledger.read_rest(self.engine.as_mut())?;
            let objects = self.ledger.versions().map(|version| version.object.as_ref()).collect::<Vec<_>>();
            Ok(Footprint::of(
                &ParsedMigration::of(&migration.up, dialect, &self.settings)?.statements,
                effect.as_ref(),
                &objects,
                dialect,
            ))
        })?;

        let mut plan = Plan::default();
        for &a in &order.undo {
            let (migration, effect) = self.ledger.stored(self.engine.as_mut(), &active[a].name)?;
            plan.undo.push(Applied {
                down: ParsedMigration::of(&migration.down, dialect, &self.settings),
                migration,
                effect,
            });
        }
        for &w in &order.apply {
            let migration = self.resolve(&wanted[w])?;
            let parsed = ParsedMigration::of(&migration.up, dialect, &self.settings)?;
            plan.apply.push((migration, parsed));
        }
        for &(a, w) in &order.keep {
            if let Wanted::File(file) = wanted[w]
                && (file.source_checksum != active[a].source_checksum || file.name != active[a].name)
            {
                plan.restate.push((active[a].name.clone(), Cow::Borrowed(file)));
            }
        }
        self.refuse_early_arrivals(&plan)?;
        self.guard_genesis(&plan, strategy == Strategy::Alone)?;
        Ok(plan)
    }

    /// The names of those of these that ran on a dev database with other values in their placeholders.
    /// Elsewhere a value may rightly differ from one deploy to the next, and the checksum alone counts.
    pub(super) fn with_other_placeholders<'a>(
        &mut self,
        files: impl Iterator<Item = &'a Migration>,
    ) -> Result<HashSet<String>> {
        let has_some =
            |file: &&Migration| self.dev && !file.placeholders.is_empty() && self.ledger.is_active(&file.name);
        let (files, mut names): (Vec<_>, _) = (files.filter(has_some).collect(), HashSet::new());
        if files.len() > ASKED_SINGLY {
            self.ledger.read_bodies(self.engine.as_mut())?;
        }
        for file in files {
            if !self.stored(&file.name)?.is_filled_like(file) {
                names.insert(file.name.clone());
            }
        }
        Ok(names)
    }

    fn resolve<'a>(&mut self, wanted: &Wanted<'a>) -> Result<Cow<'a, Migration>> {
        match wanted {
            Wanted::File(migration) => Ok(Cow::Borrowed(migration)),
            Wanted::Stored(record) => self.stored(&record.name).map(Cow::Owned),
        }
    }

    /// The active set with one migration more or less. A squash is one, however many records it has.
    pub(super) fn wanted_after_step<'a>(
        &mut self,
        route: &'a Route,
        direction: Direction,
        name: Option<&str>,
        options: &LoadOptions,
    ) -> Result<Vec<Wanted<'a>>> {
        let (files, active) = (route.files(), self.ledger.active());
        let squashes = route.merges.iter().map(|swap| &swap.squash);
        let known = files.iter().copied().chain(squashes).map(|it| &it.name).chain(active.iter().map(|it| &it.name));
        let known: Vec<&str> = known.map(String::as_str).collect();
        let name = match (name, direction) {
            (Some(name), _) => full_name(name, &known)?,
            (None, Direction::Up) => {
                let pending = files.iter().find(|file| !self.ledger.is_active(&file.name));
                route.whole(&pending.ok_or_else(|| Error::refused("there is no pending migration to apply"))?.name)
            }
            (None, Direction::Down) => {
                route.whole(&active.last().ok_or_else(|| Error::refused("there is no migration to undo"))?.name)
            }
        };
        let mut chosen = route.parts(name);
        chosen.retain(|name| self.ledger.is_active(name) == (direction == Direction::Down));
        if chosen.is_empty() {
            let state = if direction == Direction::Up { "already applied" } else { "not applied" };
            return Err(Error::refused(format!("{name} is {state}")).hint("`instep ls` shows each migration's state"));
        }
        match direction {
            Direction::Up => Ok(self.wanted_with(&files, &chosen)),
            Direction::Down => self.wanted_without(&files, chosen, options),
        }
    }

    fn wanted_with<'a>(&self, files: &[&'a Migration], chosen: &[String]) -> Vec<Wanted<'a>> {
        let turns: HashMap<&str, usize> = files.iter().map(|file| file.name.as_str()).zip(0..).collect();
        let mut wanted: Vec<Wanted> = self.ledger.active().into_iter().cloned().map(Wanted::Stored).collect();
        for (turn, file) in files.iter().enumerate().filter(|(_, file)| chosen.contains(&file.name)) {
            let place = wanted.iter().position(|it| turns.get(it.entry().name) > Some(&turn));
            wanted.insert(place.unwrap_or(wanted.len()), Wanted::File(file));
        }
        wanted
    }

    fn wanted_without<'a>(
        &mut self,
        files: &[&Migration],
        mut chosen: Vec<String>,
        options: &LoadOptions,
    ) -> Result<Vec<Wanted<'a>>> {
        for name in chosen.clone() {
            let (stored, effect) = self.ledger.stored(self.engine.as_mut(), &name)?;
            let ran = self.ledger.record(&name).map(|record| record.checksum.clone());
            // A down that was mended after the migration ran is the one to use.
            if let Some(file) = files.iter().find(|file| file.name == name && Some(&file.checksum) == ran.as_ref()) {
                self.ledger.restate(self.engine.as_mut(), &name, file, &effect)?;
            }
            if let Some(swap) = self.as_it_ran(stored)? {
                let parts = self.remembered(&swap)?;
                self.split(&swap, parts, options)?;
                chosen.extend(swap.parts.into_iter().map(|part| part.name));
            }
        }
        let kept = self.ledger.active().into_iter().filter(|record| !chosen.contains(&record.name));
        Ok(kept.cloned().map(Wanted::Stored).collect())
    }
}

/// The one known name that `given` is, is the file of, or starts or ends.
pub(crate) fn full_name<'a>(given: &str, known: &[&'a str]) -> Result<&'a str> {
    if let Some(name) = known.iter().find(|name| **name == given) {
        return Ok(name);
    }
    // `billing/3` is looked for in that package alone.
    let (package, rest) = split_name(given);
    let within: Vec<&str> = known.iter().copied().filter(|name| split_name(name).0 == package).collect();
    let (given, known) = if rest == given || within.is_empty() { (given, known) } else { (rest, within.as_slice()) };
    let file = given.trim_end_matches('/').rsplit('/').next().unwrap_or(given);
    let stem =
        [".up.sql", ".down.sql", ".sql", ".json"].iter().find_map(|ending| file.strip_suffix(ending)).unwrap_or(file);
    if let Some(name) = [given, file, stem].iter().find_map(|given| known.iter().find(|name| *name == given)) {
        return Ok(name);
    }
    let is_part = |name: &&str| {
        let name = split_name(name).1;
        let ends_at_word = |rest: &str| rest.starts_with(['_', '-', '.', ' ']);
        [file, stem].contains(&name)
            || name.strip_prefix(stem).is_some_and(ends_at_word)
            || name.split_once('_').is_some_and(|(_, rest)| rest.trim_start_matches('_') == stem)
    };
    let mut matches: Vec<&str> = known.iter().copied().filter(is_part).collect();
    matches.sort_unstable();
    matches.dedup();
    match matches.as_slice() {
        [name] => Ok(name),
        [] => Err(Error::input(format!("there is no migration named {given}")).hint(
            match nearest(stem, known.iter().copied()) {
                Some(near) => format!("did you mean {near}?"),
                None => "`instep ls` lists them".to_owned(),
            },
        )),
        many => {
            Err(Error::input(format!("{given} may mean {}", crate::words::some_of(many))).hint("give the whole name"))
        }
    }
}
