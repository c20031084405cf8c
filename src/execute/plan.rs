//! The steps of a run, with the migrations that they need read and split.

use std::borrow::Cow;

use super::{Applied, ParsedMigration};
use crate::Result;
use crate::ledger::Direction;
use crate::migration::Migration;

/// Stands before the migrations that a run applies.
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

    /// Marks a script that the engine refused to run in a transaction. Returns whether that is news.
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

    /// Leaves out what may not run. Half of a run that also undoes could leave less than either end
    /// has, so that is all or nothing.
    pub fn stop_at(&mut self, gate: Option<&dyn MigrationGate>) -> Result<()> {
        let Some(gate) = gate.filter(|_| !self.apply.is_empty()) else { return Ok(()) };
        let allowed = gate.allowance(&self.upcoming())?;
        if allowed < self.apply.len() && !self.undo.is_empty() {
            *self = Self::default();
        }
        self.apply.truncate(allowed);
        Ok(())
    }
}
