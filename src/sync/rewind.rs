//! Backs out what no rollback can: an exposed step, and the steps that a failed run has committed.

use std::collections::{BTreeMap, BTreeSet};

use super::copies::{self, TableCopy};
use super::run::{Finished, Run};
use super::shelf::{ColumnMapping, Owner};
use crate::Result;
use crate::ledger::{Item, Outcome, RestoreOn, Writes};
use crate::rows::{Image, Spool, UNSET, project};
use crate::schema::{Key, Object, PartKind, RenameMap};

impl Run<'_> {
    /// Takes back the step that failed, and the finished ones after the first `kept`.
    /// If this fails too, the journal in the ledger marks the step that it was at as crashed.
    pub(super) fn back_out(&mut self, kept: usize) -> Result<()> {
        self.rollback()?;
        // Later commits must not count for the steps that this rollback took back.
        let committed = self.committed;
        if let Some(number) = self.step.log {
            self.ledger.log_end(number, Outcome::Failed);
        }
        self.ledger.revert(self.step.mark);
        if self.step.is_armed {
            if let Some((number, place)) = self.step.reached.take() {
                self.ledger.set_reached(number, &place);
            }
            self.write_journal()?;
            self.rewind(false)?;
        }
        for (number, Finished { mut step, changed }) in self.finished.split_off(kept).into_iter().enumerate().rev() {
            step.before = std::mem::take(&mut self.step.before);
            changed.into_iter().for_each(|(key, object)| step.before.set(&key, object));
            self.step = step;
            let is_displaced = |item: &&Item| item.due == RestoreOn::Never && item.checksum.is_empty();
            let displaced: Vec<Item> = self.ledger.items().filter(is_displaced).cloned().collect();
            self.ledger.revert(self.step.mark);
            self.ledger.keep_items(displaced);
            if let Some(number) = self.step.log {
                self.ledger.log_end(number, Outcome::BackedOut);
            }
            if kept + number < committed && self.step.log.is_some() {
                if !self.is_transactional() {
                    self.step.journal = self.step.journal.take().or_else(|| Some(self.blank_journal()));
                    self.ledger.set_reached(usize::MAX, "its back-out");
                    self.write_journal()?;
                }
                self.rewind(false)?;
            }
        }
        self.ledger.close_journal();
        self.conclude()
    }

    /// Puts schema, rows and counters back as they were when the step began. After a crash the developer may have
    /// written since, and `keep_displaced` shelves the rows that this overwrites.
    pub(super) fn rewind(&mut self, keep_displaced: bool) -> Result<()> {
        self.cover()?;
        self.live = self.engine.inspect()?;
        let (found, target) = (self.live.clone(), self.step.before.clone());
        let forward = self.step.lineage.take().unwrap_or_else(|| RenameMap::find(&target, &found, &self.step.ran));
        let back = forward.reversed();
        let displaced = if keep_displaced { self.copy_displaced(&back)? } else { BTreeMap::new() };
        let saved: BTreeSet<Key> = self.step.copies.keys().cloned().collect();
        let writes: BTreeMap<Key, Writes> =
            self.step.copies.iter().map(|(key, copy)| (key.clone(), copy.writes)).collect();
        self.step.opened.clear();

        let mut emptied = self.reshape(&target, &back, &saved)?;
        let keys: BTreeSet<Key> = saved.into_iter().chain(emptied.keys().cloned()).collect();
        let owner = Owner::named(&self.step.report.name);
        for table in keys.iter().filter_map(|key| target.get(key)) {
            let carried = emptied.remove(&table.key);
            let was_emptied = carried.is_some();
            let now = carried.map_or_else(|| copies::read(self.engine, table, None, u64::MAX), Ok)?;
            let base = self.step.copies.get(&table.key).filter(|_| writes.contains_key(&table.key));
            let base = base.map_or(&now, |copy| &copy.image);
            let mapping = ColumnMapping::new(table, base, table, &now, &RenameMap::default());
            let writes = writes.get(&table.key).copied().unwrap_or_default();
            let work =
                restore(&mapping.align(base, &now)?, &mapping, writes, &self.rewritten(table, &mapping, writes))?;
            let rejected = self.write_rows(table, &mapping, &work, was_emptied)?;
            if !keep_displaced {
                self.hold(&owner.item(RestoreOn::Never, &table.key), &mapping, rejected)?;
            }
        }
        self.converge(&target)?;
        for (key, counters) in &self.step.counters {
            if let Some(object) = target.get(key) {
                self.engine.raise_counters(object, counters)?;
            }
        }
        self.engine.settle(&target, &keys.into_iter().collect::<Vec<_>>())?;
        self.shelve_displaced(&owner, &found, &back, &displaced)
    }

    /// For each column, whether the step may have changed its values.
    fn rewritten(&self, table: &Object, mapping: &ColumnMapping, writes: Writes) -> Vec<bool> {
        let mut parts =
            self.step.copies.keys().filter_map(|key| self.step.before.get(key)).flat_map(|table| &table.parts);
        let is_plain = !writes.convert && !writes.drop && !parts.any(|part| part.kind == PartKind::Trigger);
        let assigned = self.step.assignments.get(&table.key.name.to_lowercase()).filter(|_| is_plain);
        // A cascade, or ON UPDATE CURRENT_TIMESTAMP, sets a column that no statement names.
        let follows = |name: &String| {
            table
                .parts
                .iter()
                .any(|part| part.columns.contains(name) && part.references.as_ref().is_some_and(|to| to.cascades))
                || table.column(name).is_some_and(|column| column.may_update_itself())
        };
        let is_set =
            |name: &String| assigned.is_none_or(|assigned| assigned.contains(&name.to_lowercase()) || follows(name));
        mapping.now.iter().map(|name| (writes.update || writes.convert || writes.drop) && is_set(name)).collect()
    }

    /// The rows of each table that the rewind may change or drop.
    fn copy_displaced(&mut self, back: &RenameMap) -> Result<BTreeMap<Key, Image>> {
        let mut images = BTreeMap::new();
        for table in self.live.tables().filter(|table| table.holds_rows()) {
            let is_safe = back.successor(&table.key, &self.step.before).is_some_and(|old| {
                let is_copied =
                    self.step.copies.get(&old.key).is_some_and(|copy: &TableCopy| copy.writes != Writes::NONE);
                !is_copied && old.same(table)
            });
            if !is_safe {
                images.insert(table.key.clone(), copies::read(self.engine, table, None, u64::MAX)?);
            }
        }
        Ok(images)
    }
}

/// Decides each row: as in the copy where the step may have changed it, and as it is now otherwise.
fn restore(pairs: &Spool<2>, mapping: &ColumnMapping, writes: Writes, rewritten: &[bool]) -> Result<Spool<3>> {
    // A row whose key was updated looks like one that is gone and one that is new.
    let may_be_rekeyed = mapping.identity().iter().any(|&place| rewritten[place])
        && pairs.iter().any(|pair| pair.is_ok_and(|[_, now]| now.is_empty()));
    pairs.filter_map(|[base, now]| {
        let want = match (base.is_empty(), now.is_empty()) {
            (true, _) if writes.insert || may_be_rekeyed => Vec::new(),
            (true, _) => now.clone(),
            (false, true) if writes.delete || writes.drop || may_be_rekeyed => project(&base, &mapping.sources),
            (false, true) => Vec::new(),
            (false, false) => {
                let cells = project(&base, &mapping.sources).into_iter().zip(&now).zip(rewritten);
                cells
                    .map(|((old, now), &set)| if old != UNSET && (set || *now == UNSET) { old } else { now.clone() })
                    .collect()
            }
        };
        Some([base, now, want])
    })
}
