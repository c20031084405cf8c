//! The steps of a run, with the migrations that they need read and split.

use std::borrow::Cow;
use std::collections::HashSet;

use super::full_name;
use super::squashes::Route;
use crate::Result;
use crate::execute::{Applied, ParsedMigration};
use crate::ledger::Direction;
use crate::migration::Migration;

/// Decides how many of the migrations that a run applies may run.
pub trait MigrationGate {
    /// How many of these may run as things stand. It writes nothing.
    fn allowance(&self, upcoming: &[&Migration]) -> Result<usize>;

    /// Returns whether the first of these may run now. If so, no node that lacks it can register until it has run.
    fn admit(&self, upcoming: &[&Migration]) -> Result<bool>;
}

/// What a run will do, in this order.
#[derive(Default)]
pub struct Plan<'a> {
    pub undo: Vec<Applied>,
    pub apply: Vec<(Cow<'a, Migration>, ParsedMigration)>,
    /// Active migrations, by name, that only need their stored files replaced.
    pub restate: Vec<(String, Cow<'a, Migration>)>,
}

impl Plan<'_> {
    pub fn is_empty(&self) -> bool {
        self.undo.is_empty() && self.apply.is_empty() && self.restate.is_empty()
    }

    /// Leaves out the first steps, which have been taken.
    pub fn skip(&mut self, steps: usize) {
        let undone = steps.min(self.undo.len());
        self.undo.drain(..undone);
        self.apply.drain(..(steps - undone).min(self.apply.len()));
    }

    /// Marks a script that the engine refused to run in a transaction. Returns false if it was marked already.
    pub fn take_out_of_transaction(&mut self, name: &str, direction: Direction) -> bool {
        let parsed = match direction {
            Direction::Up => self.apply.iter_mut().find(|(migration, _)| migration.name == name).map(|(_, up)| up),
            Direction::Down => {
                self.undo.iter_mut().find(|it| it.migration.name == name).and_then(|it| it.down.as_mut().ok())
            }
        };
        parsed.is_some_and(|parsed| !std::mem::replace(&mut parsed.autocommit, true))
    }

    /// The migrations that it applies.
    pub fn upcoming(&self) -> Vec<&Migration> {
        self.apply.iter().map(|(migration, _)| migration.as_ref()).collect()
    }

    /// Leaves out the migrations that come after the one which `last` names.
    pub fn stop_after(&mut self, route: &Route, last: &str) -> Result<()> {
        let (files, parts) = (route.files(), route.parts(full_name(last, &route.names())?));
        let end = files.iter().rposition(|file| parts.contains(&file.name)).map_or(0, |at| at + 1);
        let later: HashSet<&str> = files[end..].iter().map(|file| file.name.as_str()).collect();
        self.apply.retain(|(migration, _)| !later.contains(migration.name.as_str()));
        Ok(())
    }

    /// Leaves out what the gate does not let through. Half of a run that also undoes could leave less than either end
    /// has, so that is all or nothing.
    pub fn stop_at_gate(&mut self, gate: Option<&dyn MigrationGate>) -> Result<()> {
        let Some(gate) = gate.filter(|_| !self.apply.is_empty()) else { return Ok(()) };
        let allowed = gate.allowance(&self.upcoming())?;
        if allowed < self.apply.len() && !self.undo.is_empty() {
            *self = Self::default();
        }
        self.apply.truncate(allowed);
        Ok(())
    }
}
