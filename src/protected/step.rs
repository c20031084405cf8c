//! One step of a run: it undoes, applies or restates a migration.

use crate::engine::Mode;
use crate::execute::{Action, Applied, ParsedMigration, RunContext, StepReport};
use crate::ledger::Direction;
use crate::migration::{Migration, Operation};
use crate::plan::RunPolicy;

#[derive(Clone, Copy)]
pub(super) enum Kind<'a> {
    Undo(&'a Applied),
    Apply,
    /// The stored files of the active migration with this name are replaced.
    Restate(&'a str),
}

#[derive(Clone, Copy)]
pub(super) struct Step<'a> {
    pub kind: Kind<'a>,
    pub migration: &'a Migration,
    /// What runs: its up, its written down, or nothing.
    pub parsed: &'a ParsedMigration,
}

static NOTHING: ParsedMigration = ParsedMigration::EMPTY;

impl<'a> Step<'a> {
    /// Without a `down`, all of the undo is derived.
    pub fn undo(applied: &'a Applied, down: Option<&'a ParsedMigration>) -> Self {
        Self { kind: Kind::Undo(applied), migration: &applied.migration, parsed: down.unwrap_or(&NOTHING) }
    }

    pub fn apply(migration: &'a Migration, parsed: &'a ParsedMigration) -> Self {
        Self { kind: Kind::Apply, migration, parsed }
    }

    pub fn restate(old_name: &'a str, migration: &'a Migration) -> Self {
        Self { kind: Kind::Restate(old_name), migration, parsed: &NOTHING }
    }

    pub fn name(&self) -> &'a str {
        &self.migration.name
    }

    pub fn is_apply(&self) -> bool {
        matches!(self.kind, Kind::Apply)
    }

    pub fn direction(&self) -> Direction {
        if matches!(self.kind, Kind::Undo(_)) { Direction::Down } else { Direction::Up }
    }

    /// The operations that its script is made of.
    pub fn operations(&self) -> &'a [Operation] {
        if self.is_apply() { &self.migration.up } else { &self.migration.down }
    }

    pub fn report(&self) -> StepReport {
        match self.kind {
            Kind::Undo(_) => StepReport::new(self.name(), Action::Undo),
            Kind::Apply => StepReport::new(self.name(), Action::Apply),
            Kind::Restate(old) => StepReport::restated(old, self.name()),
        }
    }

    /// How it has to be run against the schema as it is now.
    pub fn mode(&self, cx: &RunContext, policy: &RunPolicy) -> Mode {
        // An undo and a typed operation may take DDL that is not among the statements.
        let takes_ddl = matches!(self.kind, Kind::Undo(_)) || !self.parsed.typed.is_empty();
        if policy.records_only {
            Mode::Shared
        } else if takes_ddl && !cx.has_transactional_ddl() {
            Mode::Autocommit
        } else if self.parsed.statements.is_empty() {
            Mode::Shared
        } else {
            self.parsed.mode(cx.engine, &cx.live)
        }
    }
}
