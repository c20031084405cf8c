//! Drift: objects that differ from their recorded versions because they were changed with no migration.

use std::fmt;

use serde::Serialize;

use super::Database;
use crate::Result;
use crate::execute::drift::is_ignored;
use crate::protected::unfinished::is_its_work;
use crate::schema::{Catalog, Difference, Effect, Key, Kind, Object};

/// An object that is not what the ledger says.
#[derive(Debug, Clone, Serialize)]
pub struct Drift {
    /// From its recorded dump to the one that it has.
    #[serde(flatten)]
    pub difference: Difference,
    /// Its recorded version.
    pub version: u32,
    /// Another of its versions whose dump it has.
    pub matches_version: Option<u32>,
}

impl fmt::Display for Drift {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Difference { key, before, after } = &self.difference;
        write!(f, "{} {key} ", key.kind)?;
        match (before, after, self.matches_version) {
            (None, ..) => write!(f, "was created with no migration"),
            (_, None, _) => {
                write!(f, "was dropped with no migration: it is at version 0, and the ledger says {}", self.version)
            }
            (.., Some(other)) => write!(f, "matches its version {other}, and the ledger says version {}", self.version),
            _ => write!(f, "was changed with no migration since version {}", self.version),
        }
    }
}

/// `recorded` without what this role cannot see in `live`.
fn visible(recorded: &Catalog, live: &Catalog) -> Catalog {
    let hides = |what: &str| live.hidden().any(|hidden| hidden == what);
    let mut visible = recorded.clone();
    for object in recorded.iter() {
        let is_trigger = |part: &crate::schema::Part| part.kind == crate::schema::PartKind::Trigger;
        if let Some(veiled) = live.objects.get(&object.key).filter(|live| live.facts.contains_key(Object::HIDDEN)) {
            visible.insert(veiled.clone());
        } else if object.key.kind == Kind::Routine && hides("routines")
            || object.key.kind == Kind::Event && hides("events")
        {
            visible.set(&object.key, live.objects.get(&object.key).cloned());
        } else if hides("triggers") && object.parts.iter().any(is_trigger) {
            let seen = live.get(&object.key).into_iter().flat_map(|live| &live.parts).filter(|part| is_trigger(part));
            let parts = object.parts.iter().filter(|part| !is_trigger(part)).chain(seen).cloned().collect();
            visible.insert(Object { parts, ..object.clone() });
        }
    }
    visible
}

impl Database {
    /// The objects of `live` that differ from the ledger, without the ignored ones and the partitions
    /// that were created or dropped at run time.
    pub fn drift(&mut self, live: &Catalog) -> Result<Vec<Drift>> {
        self.differences(live, |recorded, live| recorded.with_partitions_of(live))
    }

    /// The drift with those partitions, for a developer who made them by hand.
    pub(super) fn drift_with_partitions(&mut self, live: &Catalog) -> Result<Vec<Drift>> {
        self.differences(live, |recorded, _| recorded)
    }

    fn differences(&mut self, live: &Catalog, expect: fn(Catalog, &Catalog) -> Catalog) -> Result<Vec<Drift>> {
        self.ledger.read_rest(self.engine.as_mut())?;
        let live = &live.without_privileges();
        let recorded = expect(visible(&self.ledger.catalog().without_privileges(), live), live);
        let mut differences = Difference::between(&recorded, live);
        differences.retain(|Difference { key, .. }| {
            !is_ignored(&self.settings.config, key, live.get(key).or(recorded.get(key)))
        });
        let history = self.engine.history();
        let is_expected = |key: &Key| history.is_provided(key) || !self.dev && history.is_in_new_tenant(key, &recorded);
        differences.retain(|it| it.before.is_some() || !is_expected(&it.key));
        let history = if differences.is_empty() { Vec::new() } else { self.history()? };
        let drift = differences.into_iter().map(|difference| {
            let transitions =
                history.iter().flat_map(|(_, effect)| &effect.transitions).filter(|it| it.key == difference.key);
            let mut same = transitions.filter(|it| it.after.as_ref().map(|after| after.dump()) == difference.after);
            let matches_version = if difference.after.is_none() { Some(0) } else { same.next_back().map(|it| it.to) };
            Drift { version: self.ledger.number(&difference.key), matches_version, difference }
        });
        let mut drift: Vec<Drift> = drift.collect();
        // What a migration has done that is to be resumed is no drift.
        if let Some(journal) = self.ledger.journal()?.filter(|it| it.resumable || self.ledger.has_progress()) {
            drift.retain(|Drift { difference: Difference { key, .. }, .. }| {
                let mut objects = [recorded.get(key), live.get(key)].into_iter().flatten();
                journal.drift.iter().any(|(older, _)| older == key) || !objects.any(|it| is_its_work(&journal, it))
            });
        }
        Ok(drift)
    }

    /// What each migration in the ledger did, by name: the inactive ones, and then the active ones in order.
    pub fn history(&mut self) -> Result<Vec<(String, Effect)>> {
        self.ledger.effects(self.engine.as_mut())
    }
}
