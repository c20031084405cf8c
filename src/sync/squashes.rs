//! Crossing a squash: the ledger's records change form, and the schema does not.
//!
//! A database that has any of a squash's originals goes on with the originals, and then has their
//! records *merged* into one. A database whose squash the directory lacks has its record *split*.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use super::{Action, Database, Listed, LoadOptions, Report, State, StepReport};
use crate::ledger::{Due, Item, ItemKind, Ledger};
use crate::migration::{Migration, Replaced, Set};
use crate::schema::{Effect, Key};
use crate::words::some_of;
use crate::{Error, Result};

/// A squash, and the migrations that stand for it.
pub(super) struct Swap {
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
pub(super) struct Route<'a> {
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
    fn keep_whole(&mut self, swap: &Swap, order_matters: bool) -> bool {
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

/// A squash that runs leaves each object at the version that its originals would.
pub(super) fn keep_versions(effect: &mut Effect, migration: &Migration) {
    for transition in effect.transitions.iter_mut().filter(|it| it.after.is_some()) {
        transition.to = migration.replaced.versions.get(&transition.key).copied().unwrap_or(transition.to);
    }
}

fn as_one(effects: impl IntoIterator<Item = Effect>) -> Effect {
    let mut transitions = effects.into_iter().fold(Effect::default(), Effect::then).transitions;
    transitions.retain(|it| it.before.is_some() || it.after.is_some());
    transitions.sort_by(|a, b| a.key.cmp(&b.key));
    Effect { transitions, ..Effect::default() }
}

impl Database {
    /// Does `work` on a ledger and a route that agree in form, and leaves the ledger in the
    /// directory's. Unless the work is `stepwise`, a split that it does not need is spared its replay.
    pub(super) fn across_squashes(
        &mut self,
        files: &[&Migration],
        options: &LoadOptions,
        stepwise: bool,
        work: impl FnOnce(&mut Self, &Route) -> Result<Report>,
    ) -> Result<Report> {
        let started = Instant::now();
        let mut route = self.squash_route(files)?;
        if !route.splits.is_empty() || stepwise {
            self.ledger.read_rest(self.engine.as_mut())?;
        }
        let (mark, mut steps) = (self.ledger.mark(), Vec::new());
        for swap in std::mem::take(&mut route.splits) {
            let remembered = self.remembered(&swap)?;
            if remembered.is_some() || stepwise || !route.keep_whole(&swap, self.dev) {
                self.split(&swap, remembered, options)?;
                steps.push(StepReport::new(&swap.squash.name, Action::Split { into: swap.parts.len() }));
            }
        }
        let outcome = work(self, &route);
        if options.dry_run {
            self.ledger.revert(mark);
        }
        let mut report = outcome?;
        let mut is_edited = !steps.is_empty();
        report.steps.splice(..0, steps);
        for swap in &route.merges {
            if options.dry_run && !stepwise || !options.dry_run && self.merge(swap)? {
                report.steps.retain(|step| step.action != Action::Refresh || !swap.has(&step.name));
                report.steps.push(StepReport::new(&swap.squash.name, Action::Merge { from: swap.parts.len() }));
                is_edited = true;
            }
        }
        if !options.dry_run && (self.forget_bypassed(files, &report)? || is_edited) {
            self.commit_ledger()?;
        }
        report.elapsed = started.elapsed();
        Ok(report)
    }

    pub(super) fn squash_route<'a>(&mut self, files: &[&'a Migration]) -> Result<Route<'a>> {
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
                self.ledger.items().filter(|item| item.due == Due::Apply && !names.contains(&*item.migration));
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
    pub(super) fn as_it_ran(&mut self, squash: Migration) -> Result<Option<Swap>> {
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

    /// What each part did, if they ran here and add up to what the squash's record says.
    pub(super) fn remembered(&mut self, swap: &Swap) -> Result<Option<Vec<(Migration, Effect)>>> {
        let mut parts = Vec::new();
        for part in &swap.parts {
            let record = self.ledger.record(&part.name);
            if !record.is_some_and(|record| record.state == State::Inactive && record.checksum == part.checksum) {
                return Ok(None);
            }
            parts.push(self.ledger.stored(self.engine.as_mut(), &part.name)?);
        }
        let sum = as_one(parts.iter().map(|(_, effect)| effect.clone()));
        Ok((sum.transitions == self.effect(&swap.squash.name)?.transitions).then_some(parts))
    }

    /// Puts the parts' records in the place of the squash's. Nothing is committed.
    pub(super) fn split(
        &mut self,
        swap: &Swap,
        remembered: Option<Vec<(Migration, Effect)>>,
        options: &LoadOptions,
    ) -> Result<()> {
        let name = &swap.squash.name;
        self.ledger.read_rest(self.engine.as_mut())?;
        let parts = match remembered {
            Some(parts) => parts,
            None => self.replay(swap, options).map_err(|error| error.context(format!("cannot take {name} apart")))?,
        };
        self.ledger.insert_before(self.engine.as_mut(), name, &parts)?;
        self.ledger.deactivate(self.engine.as_mut(), name)?;
        self.forget_with_seeds(name)
    }

    /// Learns on a scratch database what each part does, and which rows are its own.
    fn replay(&mut self, swap: &Swap, options: &LoadOptions) -> Result<Vec<(Migration, Effect)>> {
        let names = self.ledger.everything_applied().into_iter();
        let earlier: Vec<String> = names.take_while(|name| *name != swap.squash.name).collect();
        let earlier = earlier.iter().map(|name| self.stored(name)).collect::<Result<Vec<_>>>()?;
        let mut scratch = Self::scratch(self.url(), &self.settings)?;
        scratch.load_exactly(&earlier.iter().chain(&swap.parts).collect::<Vec<_>>(), &LoadOptions::default())?;
        let is_news = |item: &&Item| swap.has(&item.migration) && self.ledger.record(&item.migration).is_none();
        let items: Vec<Item> = scratch.ledger.items().filter(is_news).cloned().collect();
        for item in items.into_iter().filter(|_| self.dev && !options.dry_run) {
            let rows = Ledger::item_rows(scratch.engine.as_mut(), &item)?;
            self.ledger.shelve(self.engine.as_mut(), item, &rows)?;
        }
        swap.parts.iter().map(|part| Ok((part.clone(), scratch.effect(&part.name)?))).collect()
    }

    /// Puts the squash's record in the place of its parts', which stay for the way back. That waits
    /// while a part is missing, or a migration that ran between them shares an object with a later one.
    fn merge(&mut self, swap: &Swap) -> Result<bool> {
        let active = self.ledger.active_names();
        let Some(first) = active.iter().find(|name| swap.has(name)) else { return Ok(false) };
        if !swap.parts.iter().all(|part| active.contains(&part.name)) {
            return Ok(false);
        }
        let (mut effects, mut foreign) = (Vec::new(), HashSet::<Key>::new());
        for name in active.iter().skip_while(|name| *name != first) {
            if effects.len() == swap.parts.len() {
                break;
            }
            let effect = self.effect(name)?;
            let mut keys = effect.transitions.iter().map(|it| it.key.clone());
            if !swap.has(name) {
                foreign.extend(keys);
            } else if keys.any(|key| foreign.contains(&key)) {
                return Ok(false);
            } else {
                effects.push(effect);
            }
        }
        self.ledger.insert_before(self.engine.as_mut(), first, &[(swap.squash.clone(), as_one(effects))])?;
        swap.parts.iter().try_for_each(|part| self.ledger.deactivate(self.engine.as_mut(), &part.name))?;
        Ok(true)
    }

    /// Once a squash has run itself, what its originals once did here no longer holds.
    fn forget_bypassed(&mut self, files: &[&Migration], report: &Report) -> Result<bool> {
        let has_run = |name: &str| report.steps.iter().any(|step| step.action == Action::Apply && step.name == name);
        let squashes = files.iter().filter(|file| !file.replaces.is_empty() && has_run(&file.name));
        let is_stale = |name: &&String| self.ledger.record(name).is_some_and(|it| it.state == State::Inactive);
        let stale: Vec<&String> = squashes.flat_map(|squash| &squash.replaces).filter(is_stale).collect();
        stale.iter().try_for_each(|name| self.forget_with_seeds(name))?;
        Ok(!stale.is_empty())
    }

    /// Forgets a migration. What it holds of the user's rows stays on the shelf.
    pub(super) fn forget_with_seeds(&mut self, name: &str) -> Result<()> {
        let items: Vec<Item> = self.ledger.items().filter(|item| item.migration == name).cloned().collect();
        for item in items {
            self.ledger.remove_item(item.id);
            if item.kind != ItemKind::Seeds && item.count > 0 {
                self.ledger.keep_items([Item { due: Due::Never, ..item }]);
            }
        }
        self.ledger.forget(self.engine.as_mut(), name)
    }

    /// The active migrations, with each squash whole or in its parts as `set` has it.
    pub fn active_as_in(&mut self, set: &Set) -> Result<Vec<Migration>> {
        let names = self.ledger.active_names();
        let mut active = names.iter().map(|name| self.stored(name)).collect::<Result<Vec<_>>>()?;
        let route = self.squash_route(&set.effective(&|name| self.ledger.is_active(name)))?;
        for swap in route.splits.iter().filter(|swap| route.wanted.iter().any(|it| swap.has(&it.name))) {
            let Some(place) = active.iter().position(|it| it.name == swap.squash.name) else { continue };
            active.splice(place..=place, swap.parts.iter().cloned());
        }
        for swap in &route.merges {
            let is_there =
                |part: &Migration| active.iter().any(|it| it.name == part.name && it.checksum == part.checksum);
            if swap.parts.iter().all(is_there) {
                active.retain(|it| !swap.has(&it.name));
                active.insert(0, swap.squash.clone());
            }
        }
        Ok(active)
    }

    /// Corrects a listing of `files` and the ledger for the records that `load` would only swap.
    pub(super) fn list_across_squashes(&mut self, files: &[&Migration], listing: &mut Vec<Listed>) -> Result<()> {
        // Where there is no route, `load` says why.
        let route = self.squash_route(files).unwrap_or_default();
        for swap in route.splits.iter().filter(|swap| route.wanted.iter().any(|it| swap.has(&it.name))) {
            let applied_at = self.ledger.record(&swap.squash.name).map(|record| record.applied_at.clone());
            listing.retain(|it| it.in_directory || it.name != swap.squash.name && !swap.has(&it.name));
            for part in &swap.parts {
                let file = files.iter().find(|file| file.name == part.name);
                let listed = Listed {
                    name: part.name.clone(),
                    state: State::Active,
                    in_directory: file.is_some(),
                    edited: file.is_some_and(|file| file.checksum != part.checksum),
                    applied_at: applied_at.clone(),
                };
                match listing.iter_mut().find(|it| it.name == part.name) {
                    Some(it) => *it = listed,
                    None => listing.push(listed),
                }
            }
        }
        for swap in &route.merges {
            let active = listing.iter().filter(|it| it.state == State::Active && swap.has(&it.name));
            let times: Vec<Option<String>> = active.map(|it| it.applied_at.clone()).collect();
            let is_edited = |part: &Migration| {
                self.ledger
                    .record(&part.name)
                    .is_some_and(|it| it.state == State::Active && it.checksum != part.checksum)
            };
            let squash = listing.iter_mut().find(|it| it.name == swap.squash.name);
            if let Some(squash) = squash.filter(|_| times.len() == swap.parts.len()) {
                (squash.state, squash.edited) = (State::Active, swap.parts.iter().any(is_edited));
                squash.applied_at = times.into_iter().max().flatten();
            }
        }
        let replaced: HashSet<&String> = files.iter().flat_map(|file| &file.replaces).collect();
        listing.retain(|it| it.in_directory || it.state == State::Crashed || !replaced.contains(&it.name));
        Ok(())
    }
}
