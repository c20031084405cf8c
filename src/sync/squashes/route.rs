//! The way across squashes: which migrations stand for a directory's files, and which records merge or split.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::Arc;

use crate::ledger::RestoreOn;
use crate::migration::{Migration, Replaced};
use crate::sync::Database;
use crate::words::some_of;
use crate::{Error, Result};

/// A squash, and the migrations that stand for it.
pub(in crate::sync) struct Swap {
    pub squash: Migration,
    pub parts: Vec<Migration>,
}

impl Swap {
    pub fn has(&self, name: &str) -> bool {
        self.parts.iter().any(|part| part.name == name)
    }
}

/// How to get from the ledger's form of the history to the directory's.
#[derive(Default)]
pub(in crate::sync) struct Route<'a> {
    /// The migrations to plan for.
    pub wanted: Vec<Cow<'a, Migration>>,
    /// The directory's squashes that are reached by their parts.
    pub merges: Vec<Swap>,
    /// The ledger's squashes that give way to their parts.
    pub splits: Vec<Swap>,
}

impl Route<'_> {
    pub fn files(&self) -> Vec<&Migration> {
        self.wanted.iter().map(Cow::as_ref).collect()
    }

    /// The name of the directory's migration that the one called `name` is, or is a part of.
    pub fn whole<'n>(&'n self, name: &'n str) -> &'n str {
        self.merges.iter().find(|swap| swap.has(name)).map_or(name, |swap| &swap.squash.name)
    }

    /// The names that stand for the directory's migration called `name`.
    pub fn parts(&self, name: &str) -> Vec<String> {
        let swap = self.merges.iter().find(|swap| swap.squash.name == name);
        swap.map_or_else(|| vec![name.to_owned()], |swap| swap.parts.iter().map(|part| part.name.clone()).collect())
    }

    /// Lets an active squash stand for its parts, if they are all wanted as they were.
    /// Where `order_matters`, nothing else may come before or between them.
    pub(super) fn keep_whole(&mut self, swap: &Swap, order_matters: bool) -> bool {
        let first = if order_matters { swap.parts.len() } else { usize::MAX };
        let is_wanted = |part: &Migration| {
            self.wanted.iter().take(first).any(|it| it.name == part.name && it.checksum == part.checksum)
        };
        if !swap.parts.iter().all(is_wanted) {
            return false;
        }
        self.wanted.retain(|it| !swap.has(&it.name));
        self.wanted.insert(0, Cow::Owned(swap.squash.clone()));
        // A merge of only some of its parts has to wait until it is split.
        self.merges.retain(|merge| swap.parts.iter().all(|part| merge.has(&part.name)));
        for merge in &mut self.merges {
            merge.parts.retain(|part| !swap.has(&part.name));
            merge.parts.insert(0, swap.squash.clone());
        }
        true
    }
}

impl Database {
    pub(in crate::sync) fn squash_route<'a>(&mut self, files: &[&'a Migration]) -> Result<Route<'a>> {
        let names: HashSet<&str> = files.iter().map(|file| file.name.as_str()).collect();
        let active = self.ledger.active_names();
        let mut strangers = Vec::new();
        for name in active.iter().filter(|name| !names.contains(name.as_str())) {
            strangers.extend(Some(self.stored(name)?).filter(|migration| !migration.replaces.is_empty()));
        }
        let mut had: HashSet<String> = active.into_iter().collect();
        let is_ahead = |file: &&Migration| !file.replaces.is_empty() && !had.contains(&file.name);
        if files.iter().any(is_ahead) {
            // Rows on the shelf come back only with the migration that they belong to.
            self.ledger.read_rest(self.engine.as_mut())?;
            let waiting =
                self.ledger.items().filter(|item| item.due == RestoreOn::Apply && !names.contains(&*item.migration));
            had.extend(waiting.map(|item| item.migration.clone()));
        }
        let mut route = Route::default();
        for &file in files {
            // An active squash counts as its parts, unless it replaces this very file.
            let has =
                |name: &str| had.contains(name) || strangers.iter().any(|it| it.replaces.iter().any(|old| old == name));
            if has(&file.name) || !file.replaces.iter().any(|name| has(name)) {
                route.wanted.push(Cow::Borrowed(file));
                continue;
            }
            let squash = self.with_originals(file, &[])?;
            let parts: Vec<Migration> = squash.route(&has).into_iter().cloned().collect();
            route.wanted.extend(parts.iter().cloned().map(Cow::Owned));
            route.merges.push(Swap { squash: file.clone(), parts });
        }
        for stranger in strangers {
            let wanted = route.files();
            let is_wanted = |name: &str| wanted.iter().any(|file| file.name == name);
            if is_wanted(&stranger.name) {
                continue;
            }
            let swap = if stranger.replaces.iter().any(|name| is_wanted(name)) {
                let parts = self.with_originals(&stranger, &wanted)?.route(&is_wanted).into_iter().cloned().collect();
                Some(Swap { squash: stranger, parts })
            } else {
                self.as_it_ran(stranger)?
            };
            route.splits.extend(swap);
        }
        Ok(route)
    }

    /// A squash with the originals that ran here in its place. A dev database undoes those and not
    /// the squash, because only they know which rows were seeds.
    pub(in crate::sync) fn as_it_ran(&mut self, squash: Migration) -> Result<Option<Swap>> {
        let parts = squash.route(&|name| name != squash.name && self.ledger.record(name).is_some());
        let swap = Swap { parts: parts.into_iter().cloned().collect(), squash };
        Ok((self.dev && self.remembered(&swap)?.is_some()).then_some(swap))
    }

    /// A squash whose originals are known, be it from `files` or the ledger where it does not carry them.
    fn with_originals<'a>(&mut self, squash: &'a Migration, files: &[&Migration]) -> Result<Cow<'a, Migration>> {
        if !squash.replaced.migrations.is_empty() {
            return Ok(Cow::Borrowed(squash));
        }
        let (mut migrations, mut missing) = (Vec::new(), Vec::new());
        for name in &squash.replaces {
            match files.iter().find(|file| file.name == *name) {
                Some(&file) => migrations.push(file.clone()),
                None if self.ledger.record(name).is_some() => migrations.push(self.stored(name)?),
                None => missing.push(name),
            }
        }
        if !missing.is_empty() {
            let message = format!("{} is part-way through {}, which has no copy of", self.url(), squash.name);
            return Err(Error::refused(format!("{message} {}", some_of(&missing)))
                .hint("restore its replaced.json from git, or put the migrations that it replaces back beside it"));
        }
        let replaced = Arc::new(Replaced { migrations, ..Replaced::default() });
        Ok(Cow::Owned(Migration { replaced, ..squash.clone() }))
    }
}
