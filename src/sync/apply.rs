//! Applies one migration: runs it, records its effect, and trades data with the shelf.

use super::run::Run;
use super::shelf::{Owner, Restock};
use crate::engine::Mode;
use crate::execute::risk::{self, Risk};
use crate::execute::{ParsedMigration, record};
use crate::ledger::{Direction, Item, ItemKind, Outcome, RestoreOn, State, Writes};
use crate::migration::Migration;
use crate::schema::{Catalog, Effect, Key, RenameMap};
use crate::{ErrorKind, Result};

impl Run<'_> {
    pub(super) fn apply(&mut self, migration: &Migration, parsed: &ParsedMigration) -> Result<()> {
        let exposed = parsed.mode(self.engine, &self.live) == Mode::Autocommit;
        self.start(&migration.name, Direction::Up, exposed)?;
        self.resume()?;
        self.drift_check().refuse_drift_under(parsed)?;
        let risk = risk::assess(&parsed.statements, &self.live, self.dialect());
        let due = self.due_on_apply(migration);
        let earlier = self.earlier_effect(migration, &due)?;
        self.take_copies(&risk)?;
        let back = earlier.as_ref().map(|effect| effect.lineage.reversed()).unwrap_or_default();
        let bases = due.iter().filter(|item| !item.whole).filter_map(|item| back.key(&item.table));
        self.take_copies(&bases.map(|key| (key.clone(), Writes::NONE)).collect())?;
        self.arm(parsed, [])?;
        self.lift_changed_seeds(&due)?;

        let (target, pending, derived) = self.run_or_redo(migration, parsed, earlier)?;
        let lineage = self.step.lineage.clone().unwrap_or_default();
        let effect = record::effect_of(migration, parsed, &self.drift_check(), &target, lineage)?;

        self.cover()?;
        let owner = Owner::new(migration, parsed, self.dialect());
        let restock = Restock { owner: &owner, due: RestoreOn::Apply, items: &due, derived, scripted: &Risk::new() };
        if !derived {
            self.note_fills(&owner)?;
        }
        let seeds = self.restock(&target, &pending, &restock)?;
        self.follow_renames(&effect.lineage);
        self.shelve_after_apply(&owner, seeds, parsed.hints().any(risk::runs_code))?;
        self.recorder().applied(migration, effect)?;
        self.finish(Outcome::Done);
        Ok(())
    }

    /// Records a migration as applied. What was done by hand to the objects that it names becomes its effect.
    pub(super) fn falsify_apply(&mut self, migration: &Migration, parsed: &ParsedMigration) -> Result<()> {
        self.start(&migration.name, Direction::Up, false)?;
        let by_hand = self.drift_check().drifted_under(parsed);
        self.recorder().applied_by_hand(migration, parsed, &by_hand)?;
        self.finish(Outcome::Falsified);
        Ok(())
    }

    /// What the migration did when it last ran here, if it would do the same again to the same objects.
    fn earlier_effect(&mut self, migration: &Migration, due: &[Item]) -> Result<Option<Effect>> {
        let name = due.first().map_or(&migration.name, |item| &item.migration);
        if self.ledger.record(name).is_none_or(|record| record.state != State::Inactive) {
            return Ok(None);
        }
        let (old, effect) = self.ledger.stored(self.engine, name)?;
        let dialect = self.dialect();
        let words = |migration: &Migration| {
            ParsedMigration::of(&migration.up, dialect, self.settings).map(|up| up.digest(dialect, |_| true))
        };
        let is_same = old.checksum == migration.checksum && old.is_filled_like(migration)
            || migration.up.iter().all(|it| it.edit().is_none()) && words(&old)? == words(migration)?;
        Ok((is_same && effect.starts_from(&self.live)).then_some(effect))
    }

    /// Runs the script. Where rows written since it last ran make it fail, its recorded effect stands in.
    /// Returns the schema to reach, the renames still to make, and whether the effect stood in.
    fn run_or_redo(
        &mut self,
        migration: &Migration,
        parsed: &ParsedMigration,
        earlier: Option<Effect>,
    ) -> Result<(Catalog, RenameMap, bool)> {
        let failure = match &earlier {
            Some(_) => self.attempt(|run| run.run_up(migration, parsed))?,
            None => self.run_up(migration, parsed).map(|()| None)?,
        };
        match (failure, earlier) {
            (Some(error), Some(effect)) if error.kind() == ErrorKind::Data || self.has_values_for(&effect) => {
                let target = effect.applied_to(&self.live);
                self.take_copies_for(&effect, &target)?;
                self.write_journal()?;
                self.step.lineage = Some(effect.lineage.clone());
                let cause = error.message();
                self.step
                    .report
                    .notes
                    .push(format!("repeated from its record, since today's rows fail its SQL ({cause})"));
                Ok((target, effect.lineage, true))
            }
            (Some(error), _) => Err(error),
            (None, _) => {
                self.step.lineage = Some(RenameMap::find(&self.step.before, &self.live, parsed.hints()));
                Ok((self.live.clone(), RenameMap::default(), false))
            }
        }
    }

    /// Whether the shelf has values for a column that `effect` adds. SQLite refuses to add a required
    /// column to a table with rows, and does not call that a fault of the data.
    fn has_values_for(&self, effect: &Effect) -> bool {
        let changes = |key: &Key| effect.transitions.iter().any(|transition| transition.key == *key);
        let is_ours = |item: &&Item| item.migration == self.step.report.name && item.due == RestoreOn::Apply;
        self.ledger.items().filter(is_ours).any(|item| item.kind == ItemKind::Values && changes(&item.table))
    }
}
