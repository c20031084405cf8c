//! Applies one migration: runs it, records its effect, and trades data with the shelf.

use super::risk::{self, Risk};
use super::run::Run;
use super::script::Program;
use super::shelf::{Owner, Restock};
use crate::engine::Mode;
use crate::ledger::{Direction, Due, Item, ItemKind, Outcome, State, Writes};
use crate::migration::{Migration, Role};
use crate::schema::{Catalog, Effect, Key, Lineage};
use crate::sql::Hint;
use crate::{ErrorKind, Result};

impl Run<'_> {
    /// `copy` asks for copies of the rows at risk, without which only a rollback can take the step back.
    pub(super) fn apply(&mut self, migration: &Migration, program: &Program, copy: bool) -> Result<()> {
        let exposed = program.mode(self.engine, &self.live) == Mode::Autocommit;
        self.start(&migration.name, Direction::Up, exposed)?;
        self.resume()?;
        self.refuse_drift_under(program)?;
        let risk = risk::assess(&program.statements, &self.live, self.dialect());
        let due = self.due_on_apply(migration);
        let earlier = self.earlier_effect(migration, &due)?;
        if copy || !due.is_empty() {
            self.take_copies(&self.worth_copying(migration, program, &risk))?;
            let back = earlier.as_ref().map(|effect| effect.lineage.reversed()).unwrap_or_default();
            let bases = due.iter().filter(|item| !item.whole).filter_map(|item| back.key(&item.table));
            self.take_copies(&bases.map(|key| (key.clone(), Writes::NONE)).collect())?;
        }
        self.arm(program, [])?;
        self.lift_changed_seeds(&due)?;

        let (target, pending, derived) = self.run_or_redo(migration, program, earlier)?;
        let lineage = self.step.lineage.clone().unwrap_or_default();
        let mut effect = Effect::between(&self.step.before, &target, lineage, |key| self.ledger.number(key));
        super::squashes::keep_versions(&mut effect, migration);
        self.refuse_drift_in(&effect)?;
        self.spare_models(program, &mut effect)?;
        effect.rewrites = rewrites(&risk, &effect, program, &self.step.before);

        self.cover()?;
        let owner = Owner::new(migration, program, self.dialect());
        let restock = Restock { owner: &owner, due: Due::Apply, items: &due, derived, scripted: &Risk::new() };
        if self.dev && !derived {
            self.note_fills(&owner)?;
        }
        let seeds = self.restock(&target, &pending, &restock)?;
        self.follow_renames(&effect.lineage);
        if self.dev {
            self.shelve_after_apply(&owner, seeds, program.hints().any(risk::runs_code))?;
        }
        self.ledger.advance(&effect);
        self.enrol_constants(&effect)?;
        if migration.role == Role::Repeatable && self.ledger.is_active(&migration.name) {
            effect = self.ledger.stored(self.engine, &migration.name)?.1.then(effect);
        }
        self.ledger.activate(self.engine, migration, &effect)?;
        self.finish(Outcome::Done);
        Ok(())
    }

    /// Records a migration as applied. What was done by hand to the objects that it names becomes its effect.
    pub(super) fn falsify_apply(&mut self, migration: &Migration, program: &Program) -> Result<()> {
        self.start(&migration.name, Direction::Up, false)?;
        let recorded = self.ledger.catalog();
        let mut adopted = recorded.clone();
        for key in self.drifted_under(program) {
            adopted.set(&key, self.live.objects.get(&key).cloned());
        }
        let lineage = Lineage::find(&recorded, &adopted, program.hints());
        self.adopt_metadata(&mut adopted, &recorded, &lineage, program);
        let mut effect = Effect::between(&recorded, &adopted, lineage, |key| self.ledger.number(key));
        super::squashes::keep_versions(&mut effect, migration);
        self.ledger.advance(&effect);
        self.ledger.activate(self.engine, migration, &effect)?;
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
            Program::of(&migration.up, dialect, self.settings).map(|up| up.digest(dialect, |_| true))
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
        program: &Program,
        earlier: Option<Effect>,
    ) -> Result<(Catalog, Lineage, bool)> {
        let failure = match &earlier {
            Some(_) if self.dev => self.attempt(|run| run.run_up(migration, program))?,
            _ => self.run_up(migration, program).map(|()| None)?,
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
                self.step.lineage = Some(Lineage::find(&self.step.before, &self.live, program.hints()));
                Ok((self.live.clone(), Lineage::default(), false))
            }
        }
    }

    /// Whether the shelf has values for a column that `effect` adds. SQLite refuses to add a required
    /// column to a table with rows, and does not call that a fault of the data.
    fn has_values_for(&self, effect: &Effect) -> bool {
        let changes = |key: &Key| effect.transitions.iter().any(|transition| transition.key == *key);
        let is_ours = |item: &&Item| item.migration == self.step.report.name && item.due == Due::Apply;
        self.ledger.items().filter(is_ours).any(|item| item.kind == ItemKind::Values && changes(&item.table))
    }
}

/// The tables whose old rows would change again if the migration ran again.
fn rewrites(risk: &Risk, effect: &Effect, program: &Program, before: &Catalog) -> Vec<Key> {
    let rebuilds_with_sums = |key: &Key| {
        let plain = program.hints().find_map(|hint| match hint {
            Hint::Copy { from, columns, .. } if from.name.eq_ignore_ascii_case(&key.name) => Some(columns.len()),
            _ => None,
        });
        let refills = program.hints().any(|hint| matches!(hint, Hint::Insert(_)));
        refills
            && plain
                .is_none_or(|plain| plain != 0 && before.get(key).is_some_and(|table| plain < table.columns().len()))
    };
    let rewritten = risk.iter().filter(|(key, writes)| {
        let is_table = before.get(key).is_some_and(|table| table.holds_rows());
        is_table && (writes.update || writes.delete || writes.convert || writes.drop && rebuilds_with_sums(key))
    });
    rewritten.filter_map(|(key, _)| effect.lineage.key(key).cloned()).collect()
}
