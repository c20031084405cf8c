//! Undoes one migration: by its written down where that is right, and by its recorded effect otherwise.

use std::collections::BTreeMap;

use super::DownFault;
use super::reshape::narrows;
use super::run::Run;
use super::shelf::{Owner, Restock};
use crate::engine::Mode;
use crate::execute::risk::{self, Risk};
use crate::execute::{Applied, ParsedMigration};
use crate::ledger::{Direction, Item, ItemKind, Outcome, RestoreOn, Writes};
use crate::schema::{Catalog, Difference, Effect, Key, RenameMap};
use crate::words::some_of;
use crate::{Error, ErrorKind, Result};

impl Run<'_> {
    pub(super) fn undo(&mut self, applied: &Applied) -> Result<()> {
        let Applied { migration, effect, down } = applied;
        let none = ParsedMigration::default();
        // A down is written for the whole migration, and `repair` empties the checksum when part of that is gone.
        let is_whole = self.ledger.record(&migration.name).is_some_and(|record| !record.checksum.as_str().is_empty());
        // The recorded effect and the shelf undo typed operations more exactly than their reverses can.
        let parsed = down.as_ref().ok().filter(|down| is_whole && !down.is_all_typed()).unwrap_or(&none);
        let exposed = !parsed.statements.is_empty() && parsed.mode(self.engine, &self.live) == Mode::Autocommit;
        self.start(&migration.name, Direction::Down, exposed)?;
        let back = effect.reversed();
        let target = back.applied_to(&self.live);
        self.drift_check().refuse_drift_before_undo(&back, &target)?;

        let is_due = |item: &&Item| item.due == RestoreOn::Undo && item.migration == migration.name;
        let due: Vec<Item> = self.ledger.items().filter(is_due).cloned().collect();
        let scripted = risk::assess(&parsed.statements, &self.live, self.dialect());
        let bases = due.iter().filter_map(|item| match item.kind {
            ItemKind::Seeds => Some(&item.table),
            _ => effect.lineage.key(&item.table),
        });
        let bases = bases.chain(&effect.rewrites);
        self.take_copies(&bases.map(|key| (key.clone(), Writes::ALL)).collect())?;
        self.take_copies(&scripted)?;
        self.take_copies_for(&back, &target)?;
        self.arm(parsed, back.transitions.iter().map(|transition| transition.key.name.to_lowercase()))?;

        let (pending, ran) = match down {
            Ok(_) if !parsed.statements.is_empty() => self.try_down(parsed, &back.lineage, &target)?,
            Ok(_) => (back.lineage.clone(), false),
            Err(error) => {
                self.blame_down(DownFault::Fails(error.clone()));
                (back.lineage.clone(), false)
            }
        };
        self.step.lineage = Some(back.lineage.clone());
        self.cover()?;
        let up = ParsedMigration::of(&migration.up, self.dialect(), self.settings)?;
        let owner = Owner::new(migration, &up, self.dialect());
        let scripted = if ran { scripted } else { Risk::new() };
        let restock = Restock { owner: &owner, due: RestoreOn::Undo, items: &due, derived: !ran, scripted: &scripted };
        let seeds = self.restock(&target, &pending, &restock)?;
        self.restore_constants(&target, &back.transitions.iter().map(|it| &it.key).collect::<Vec<_>>())?;
        self.follow_renames(&back.lineage);
        self.shelve_after_undo(&restock, seeds, &effect.rewrites)?;
        self.recorder().undone(&migration.name, &back)?;
        self.drifted.retain(|key| back.transitions.iter().all(|transition| transition.key != *key));
        self.finish(Outcome::Done);
        Ok(())
    }

    /// Records a migration as undone. The objects that it changed are expected to be as they were before it.
    pub(super) fn falsify_undo(&mut self, applied: &Applied) -> Result<()> {
        self.start(&applied.migration.name, Direction::Down, false)?;
        self.recorder().undone_by_hand(applied)?;
        self.finish(Outcome::Falsified);
        Ok(())
    }

    /// Copies the tables that lose something or are refilled when `effect` takes the schema to `target`.
    pub(super) fn take_copies_for(&mut self, effect: &Effect, target: &Catalog) -> Result<()> {
        let lineage = &effect.lineage;
        let changed: Vec<&Key> = effect.transitions.iter().map(|transition| &transition.key).collect();
        let mut risk = Risk::new();
        for old in self.live.iter() {
            let uses_changed_type = || old.columns().iter().any(|column| column.user_type.is_some());
            if !changed.contains(&&old.key) && !uses_changed_type() {
                continue;
            }
            let at_risk = lineage.successor(&old.key, target).is_none_or(|new| {
                let renamed = lineage.renamed(old);
                let survives =
                    |name: &str| lineage.column(&old.key, name).is_some_and(|name| new.column(name).is_some());
                // Without a transaction, nothing else tells how far the renames had come at a kill.
                let is_renamed_bare = !self.is_transactional() && renamed != *old;
                is_renamed_bare
                    || old.columns().iter().any(|column| !column.generated && !survives(&column.name))
                    || narrows(&renamed, new, &self.live, target)
            });
            if at_risk {
                risk.insert(old.key.clone(), Writes::ALL);
            }
        }
        self.take_copies(&risk)
    }

    /// Runs a written down and checks it. Returns the renames that are still to be made, and whether it stands.
    fn try_down(&mut self, down: &ParsedMigration, wanted: &RenameMap, target: &Catalog) -> Result<(RenameMap, bool)> {
        let (mut pending, mut loss) = (RenameMap::default(), None);
        let failure = self.attempt(|run| {
            (pending, loss) = run.run_down(down, wanted, target)?;
            loss.as_ref().map_or(Ok(()), |loss| Err(Error::refused(format!("it {loss}"))))
        })?;
        let outcome = if failure.is_some() { (wanted.clone(), false) } else { (pending, true) };
        let fault = match (failure, loss) {
            (_, Some(loss)) => Some(DownFault::Strays(loss)),
            (Some(error), _) if error.kind() == ErrorKind::Data => {
                let note = format!("its down fails on these rows ({}), so instep derived the undo", error.message());
                self.step.report.notes.push(note);
                None
            }
            (Some(error), _) => Some(DownFault::Fails(error)),
            (None, None) => unrestored(&Difference::between(&target.bare(), &self.live.bare())).map(DownFault::Strays),
        };
        fault.into_iter().for_each(|fault| self.blame_down(fault));
        Ok(outcome)
    }

    /// Runs a written down. Returns the renames that are still to be made, and the data that it should have kept.
    fn run_down(
        &mut self,
        down: &ParsedMigration,
        wanted: &RenameMap,
        target: &Catalog,
    ) -> Result<(RenameMap, Option<String>)> {
        let (before, mut counts) = (self.step.before.clone(), BTreeMap::new());
        for key in
            RenameMap::rebuilt(&before, down.hints()).iter().filter(|key| wanted.successor(key, target).is_some())
        {
            counts.extend(before.get(key).map(|table| self.count_values(table)).transpose()?.into_iter().flatten());
        }
        self.run_program(down)?;
        let done = RenameMap::find(&before, &self.live, down.hints());
        let (pending, mut lost) = wanted.remainder(&done, [&before, &self.live, target]);
        let mut uncopied =
            self.lost_in_rebuilds(&before, &counts, &done, &down.statements.iter().collect::<Vec<_>>())?;
        // A down may well leave behind the rows that the older table cannot hold, and they are shelved.
        uncopied.retain(|(target, rows)| counts.get(target) == Some(rows));
        lost.extend(uncopied.into_iter().map(|(target, _)| target));
        let had_rows = |key: &Key| self.step.copies.get(key).is_some_and(|copy| !copy.image.rows.is_empty());
        let loss = lost.iter().find(|(key, _)| had_rows(key)).map(|(table, column)| match column {
            Some(column) => format!("throws away the values of {table}.{column}"),
            None => format!("throws away the rows of {table}"),
        });
        Ok((pending, loss))
    }

    fn blame_down(&mut self, fault: DownFault) {
        self.step.report.notes.push(format!("its down is wrong ({fault}), so instep derived the undo"));
        self.step.report.down_fault = Some(fault);
    }
}

/// Names the objects that a down has left different, and the first line that differs.
fn unrestored(differences: &[Difference]) -> Option<String> {
    let shown = differences.first()?.to_string();
    let line = shown.lines().find_map(|line| {
        let verb = [("- ", "lacks"), ("+ ", "leaves")].into_iter().find(|(sign, _)| line.starts_with(sign))?.1;
        let text: String = line[2..].trim().trim_end_matches([',', ';', '(', ' ']).chars().take(70).collect();
        // A line that quotes its names in backticks gets other marks around it.
        let mark = if text.contains('`') { '"' } else { '`' };
        Some(format!(": it {verb} {mark}{text}{mark}"))
    });
    let objects: Vec<String> = differences.iter().map(|it| format!("{} {}", it.key.kind, it.key)).collect();
    Some(format!("does not restore {}{}", some_of(&objects), line.unwrap_or_default()))
}
