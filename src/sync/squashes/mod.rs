//! Crossing a squash: the ledger's records change form, and the schema does not.
//!
//! A database that has any of a squash's originals goes on with the originals, and then has their
//! records *merged* into one. A database whose squash the directory lacks has its record *split*.

mod listing;
mod route;

use std::collections::HashSet;
use std::time::Instant;

pub(super) use self::route::{Route, Swap};
use super::{Action, Database, LoadOptions, Report, State, StepReport};
use crate::Result;
use crate::ledger::{Item, ItemKind, Ledger, RestoreOn};
use crate::migration::Migration;
use crate::schema::{Effect, Key};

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
                self.ledger.keep_items([Item { due: RestoreOn::Never, ..item }]);
            }
        }
        self.ledger.forget(self.engine.as_mut(), name)
    }
}
