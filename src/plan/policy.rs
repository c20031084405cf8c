//! What a run may do. It is made once, from the database and the options, and never changes.

use std::time::Duration;

use super::order::Strategy;
use crate::database::Target;
use crate::ledger::Direction;

/// What the user asks of a `load` or a `step`.
#[derive(Debug, Clone, Copy, Default)]
pub struct LoadOptions {
    /// Report the plan with its SQL, and change nothing.
    pub dry_run: bool,
    /// First go back to the longest prefix that database and directory share.
    pub common_prefix: bool,
    /// Refuse a run on a protected database unless one transaction covers it.
    pub atomic: bool,
    /// Commit each migration, so that those which succeeded before a failure are kept.
    pub no_atomic: bool,
    /// Let a protected database undo migrations.
    pub allow_undo: bool,
    /// Let a protected database drop tables and columns that hold data.
    pub destructive_force: bool,
    /// Record the migrations without running them.
    pub falsify: bool,
}

/// How much of a run has to succeed for any of it to stay.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Atomicity {
    /// As much as the target allows without keeping the application waiting.
    Automatic,
    /// All of it. A protected run that one transaction cannot cover is refused.
    WholeRun,
    /// Each migration commits by itself.
    EachMigration,
}

/// The rules of one run.
#[derive(Debug, Clone, Copy)]
pub struct RunPolicy {
    pub target: Target,
    pub atomicity: Atomicity,
    /// Which migrations it undoes to make way for others.
    pub strategy: Strategy,
    /// It only reports what it would do.
    pub is_dry_run: bool,
    /// It may undo migrations that the directory lacks.
    pub may_undo: bool,
    /// It may drop tables and columns that hold data.
    pub may_drop_data: bool,
    /// It records migrations without running them.
    pub records_only: bool,
    /// How long to go on trying after a lock timeout.
    pub retry_for: Duration,
}

impl RunPolicy {
    pub fn new(target: Target, options: &LoadOptions) -> Self {
        Self {
            target,
            atomicity: match options {
                LoadOptions { atomic: true, .. } => Atomicity::WholeRun,
                LoadOptions { no_atomic: true, .. } => Atomicity::EachMigration,
                _ => Atomicity::Automatic,
            },
            strategy: match options {
                LoadOptions { falsify: true, .. } => Strategy::Alone,
                LoadOptions { common_prefix: true, .. } => Strategy::CommonPrefix,
                _ if target.is_dev() => Strategy::Exact,
                _ => Strategy::Least,
            },
            is_dry_run: options.dry_run,
            may_undo: options.allow_undo || target.is_dev(),
            may_drop_data: options.destructive_force,
            records_only: options.falsify,
            retry_for: Duration::ZERO,
        }
    }

    /// The policy of a `step`. One that undoes moves only what stands on the undone migration.
    pub fn of_step(target: Target, options: &LoadOptions, direction: Direction) -> Self {
        let policy = Self::new(target, options);
        let is_undo = direction == Direction::Down && !options.falsify;
        Self { strategy: if is_undo { Strategy::Least } else { policy.strategy }, ..policy }
    }

    /// Whether the drop guard is on.
    pub fn guards_data(&self) -> bool {
        !self.target.is_dev() && !self.may_drop_data && !self.records_only
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_target_and_the_options_decide() {
        let none = LoadOptions::default();
        for (target, options, expected) in [
            (Target::Dev, none, (Strategy::Exact, true, false)),
            (Target::Scratch, LoadOptions { common_prefix: true, ..none }, (Strategy::CommonPrefix, true, false)),
            (Target::Protected, none, (Strategy::Least, false, true)),
            (Target::Protected, LoadOptions { allow_undo: true, ..none }, (Strategy::Least, true, true)),
            (Target::Protected, LoadOptions { falsify: true, ..none }, (Strategy::Alone, false, false)),
            (Target::Clone, LoadOptions { destructive_force: true, ..none }, (Strategy::Least, false, false)),
        ] {
            let policy = RunPolicy::new(target, &options);
            assert_eq!((policy.strategy, policy.may_undo, policy.guards_data()), expected, "{target:?} {options:?}");
        }
    }
}
