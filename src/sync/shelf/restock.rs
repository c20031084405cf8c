//! Takes the schema to a target, and brings back the items that are due.

use std::collections::BTreeMap;

use super::merge::{self, Merged, Work};
use super::write::RejectedRows;
use super::{ColumnMapping, Owner, lift, seeds};
use crate::Result;
use crate::engine::Row;
use crate::execute::risk::Risk;
use crate::ledger::{Item, ItemKind, Ledger, RestoreOn};
use crate::rows::{Image, Spool, project, sources};
use crate::schema::{Catalog, Key, Object, RenameMap};
use crate::sync::run::Run;
use crate::sync::{Movement, copies};

/// The rows that a migration inserted, by the keys that their tables have while it is applied.
pub(in crate::sync) type Seeds = BTreeMap<Key, Image>;

/// The items that a step brings back.
pub(in crate::sync) struct Restock<'a> {
    pub owner: &'a Owner<'a>,
    pub due: RestoreOn,
    pub items: &'a [Item],
    /// No script ran.
    pub derived: bool,
    /// What a written down may have done to rows.
    pub scripted: &'a Risk,
}

impl Restock<'_> {
    /// Whether a written down took care of the rows of this table, by its key before the undo.
    pub(super) fn down_wrote(&self, table: &Key) -> bool {
        self.scripted.get(table).is_some_and(|writes| writes.touches_rows())
    }

    pub(super) fn is_same_sql(&self, item: &Item) -> bool {
        self.due == RestoreOn::Undo
            || self.derived
            || item.checksum == self.owner.checksum
            || item.writer == self.owner.writer(&item.table)
    }
}

impl Run<'_> {
    /// Makes the renames in `pending`, reaches `target`, and merges the items into the rows.
    pub(in crate::sync) fn restock(
        &mut self,
        target: &Catalog,
        pending: &RenameMap,
        restock: &Restock,
    ) -> Result<Seeds> {
        let mut seeds = Seeds::new();
        if restock.items.is_empty()
            && pending.replaced.is_empty()
            && self.live.textually_changed_keys(target).is_empty()
        {
            return Ok(seeds);
        }
        let lineage = self.step.lineage.clone().unwrap_or_default();
        let mut due: BTreeMap<Key, Vec<&Item>> = BTreeMap::new();
        for item in restock.items {
            self.ledger.remove_item(item.id);
            let is_undone_seeds = item.kind == ItemKind::Seeds && item.due == RestoreOn::Undo;
            if is_undone_seeds {
                let rows = Ledger::item_rows(self.engine, item)?.filter_map(|[_, seed]| Some([seed]))?;
                seeds.insert(item.table.clone(), Image { columns: item.columns.clone(), rows });
            }
            let table = if is_undone_seeds { lineage.successor(&item.table, target) } else { target.get(&item.table) };
            match table.filter(|table| table.holds_rows()) {
                _ if matches!(item.kind, ItemKind::Counters | ItemKind::Fills) => {}
                Some(table) => due.entry(table.key.clone()).or_default().push(item),
                None if item.kind == ItemKind::Seeds => {}
                None => self.keep_whole(item, restock),
            }
        }

        for table in self.step.lifted.keys().filter_map(|key| lineage.successor(key, target)) {
            due.entry(table.key.clone()).or_default();
        }
        let mut emptied = self.reshape(target, pending, &due.keys().cloned().collect())?;
        for key in emptied.keys() {
            due.entry(key.clone()).or_default();
        }
        self.restore_counters(target, restock, &lineage)?;
        let mut refilled = BTreeMap::new();
        for (table, items) in due.iter().filter_map(|(key, items)| Some((target.get(key)?, items))) {
            let columns = self.refill(table, emptied.remove(&table.key), items, restock, &mut seeds)?;
            refilled.insert(table.key.clone(), columns);
        }
        let written = self.evict_orphans(target, refilled, restock)?;
        self.converge(target)?;
        self.engine.settle(target, &written)?;
        Ok(seeds)
    }

    /// Leaves an item on the shelf because there is no place for any of it.
    fn keep_whole(&mut self, item: &Item, restock: &Restock) {
        let Item { migration, checksum, .. } = restock.owner.item(restock.due, &item.table);
        if item.count > 0 {
            self.tally(Movement::Held, item, item.count);
            self.ledger.keep_items([Item { migration, checksum, held: true, ..item.clone() }]);
        }
    }

    fn restore_counters(&mut self, target: &Catalog, restock: &Restock, lineage: &RenameMap) -> Result<()> {
        for item in restock.items.iter().filter(|item| item.kind == ItemKind::Counters) {
            if let Some(object) = target.get(&item.table) {
                self.engine.raise_counters(object, &item.counters)?;
            }
        }
        // A rebuild by a written down starts the counter again.
        for (key, counters) in self.step.counters.iter().filter(|_| restock.due == RestoreOn::Undo) {
            if let Some(object) = lineage.successor(key, target) {
                let renamed =
                    counters.iter().filter_map(|(name, next)| Some((lineage.column(key, name)?.to_owned(), *next)));
                self.engine.raise_counters(object, &renamed.collect())?;
            }
        }
        Ok(())
    }

    /// Lines rows of a table up with the step's copy of it. Returns the key that it had then, too.
    pub(super) fn line_up(&self, table: &Object, now: &Image) -> Result<(ColumnMapping, Spool<2>, Option<Key>)> {
        let lineage = self.step.lineage.clone().unwrap_or_default();
        let old = lineage.reversed().successor(&table.key, &self.step.before);
        let Some((old, copy)) = old.and_then(|old| Some((old, self.step.copies.get(&old.key)?))) else {
            return Ok((ColumnMapping::fresh(table, now), now.rows.filter_map(|[row]| Some([Row::new(), row]))?, None));
        };
        let mapping = ColumnMapping::new(old, &copy.image, table, now, &lineage);
        let pairs = mapping.align(&copy.image, now)?;
        Ok((mapping, pairs, Some(old.key.clone())))
    }

    /// Merges items into one table. Returns the columns that got shelved values.
    fn refill(
        &mut self,
        table: &Object,
        carried: Option<Image>,
        items: &[&Item],
        restock: &Restock,
        seeds: &mut Seeds,
    ) -> Result<Vec<String>> {
        let emptied = carried.is_some();
        let now = carried.map_or_else(|| copies::read(self.engine, table, None, u64::MAX), Ok)?;
        let (mapping, pairs, old) = self.line_up(table, &now)?;
        let mut work = pairs.filter_map(|[base, now]| Some([base, now.clone(), now]))?;
        if let Some(lifted) = old.as_ref().and_then(|old| self.step.lifted.get(old)) {
            work = lift::put_back(lifted, &work, &mapping)?;
        }
        let down_wrote = old.as_ref().is_some_and(|old| restock.down_wrote(old));
        let mut items = items.to_vec();
        items.sort_by_key(|item| (item.held && item.kind == ItemKind::Values, item.kind, item.held, item.id));

        if restock.due == RestoreOn::Apply {
            let earlier = items.iter().find(|item| item.kind == ItemKind::Seeds);
            let rows = earlier.map_or(Ok(Spool::default()), |item| self.laid_out(item, &mapping))?;
            let same_sql = earlier.is_none_or(|item| restock.is_same_sql(item));
            let found = seeds::recognise(table, &mapping, &work, rows, &seeded(restock), same_sql)?;
            seeds.insert(table.key.clone(), Image { columns: mapping.now.clone(), rows: found.seeds });
            work = found.work;
        } else if let Some(seeded) = old.and_then(|old| seeds.get(&old)).filter(|_| !down_wrote) {
            let (rest, removed) = seeds::remove(seeded, &work, &mapping)?;
            self.tally(Movement::Reverted, &restock.owner.item(RestoreOn::Undo, &table.key), removed);
            work = rest;
        }

        let (mut valued, mut counts) = (Vec::new(), Vec::new());
        for &item in items.iter().filter(|item| item.kind != ItemKind::Seeds) {
            let Some(merged) = self.merge(table, item, &mapping, &work, restock)? else {
                self.keep_whole(item, restock);
                continue;
            };
            work = merged.work;
            self.excuse_links(&table.key, &item.broken_keys);
            if let Some((left, rows)) = merged.left {
                let Item { migration, checksum, .. } = restock.owner.item(restock.due, &table.key);
                self.shelve(Item { migration, checksum, held: true, whole: false, count: rows.len(), ..left }, &rows)?;
            }
            valued.extend(item.columns.iter().filter(|_| item.kind == ItemKind::Values).cloned());
            counts.push((item, merged.count));
        }
        let counted =
            mapping.now.iter().position(|name| table.column(name).is_some_and(|column| column.auto_increment));
        let repeats_inserts = items
            .iter()
            .any(|item| item.kind == ItemKind::Rows && item.due == RestoreOn::Apply && restock.is_same_sql(item));
        if let Some(counted) = counted.filter(|_| repeats_inserts && !now.rows.is_empty()) {
            work = merge::renumber(&work, counted)?;
        }

        let rejected = self.write_rows(table, &mapping, &work, emptied)?;
        for (item, count) in counts {
            match item.kind {
                ItemKind::Changes if item.due == RestoreOn::Undo => self.tally(Movement::Reverted, item, count),
                ItemKind::Changes => {}
                _ => self.tally(Movement::Restored, item, count),
            }
        }
        self.hold_returning(&restock.owner.item(restock.due, &table.key), &mapping, rejected)?;
        Ok(valued)
    }

    /// Holds what did not fit after all, and corrects the report.
    pub(super) fn hold_returning(
        &mut self,
        item: &Item,
        mapping: &ColumnMapping,
        rejected: RejectedRows,
    ) -> Result<()> {
        let rows = rejected.rows.filter_map(|entry| entry[0].is_empty().then_some(entry))?.len();
        let table = item.table.to_string();
        let restored = self
            .step
            .report
            .data
            .iter_mut()
            .filter(|tally| tally.movement == Movement::Restored && tally.table == table);
        for tally in restored {
            tally.rows = tally.rows.saturating_sub(if tally.columns.is_empty() { rows } else { rejected.values.len() });
        }
        self.step.report.data.retain(|tally| tally.rows > 0);
        self.hold(item, mapping, rejected)
    }

    /// The entries of an item, with both rows laid out as the table's are now.
    fn laid_out(&mut self, item: &Item, mapping: &ColumnMapping) -> Result<Spool<2>> {
        let layout = sources(&item.columns, &mapping.now);
        let rows = Ledger::item_rows(self.engine, item)?;
        rows.filter_map(|entry| Some(entry.map(|row| if row.is_empty() { row } else { project(&row, &layout) })))
    }

    fn merge(
        &mut self,
        table: &Object,
        item: &Item,
        mapping: &ColumnMapping,
        work: &Work,
        restock: &Restock,
    ) -> Result<Option<Merged>> {
        let lineage = self.step.lineage.clone().unwrap_or_default().reversed();
        let down_inserts =
            lineage.key(&table.key).and_then(|old| restock.scripted.get(old)).is_some_and(|writes| writes.insert);
        if item.kind == ItemKind::Values {
            return merge::values(item, &self.users_values(table, item, restock)?, mapping, work);
        }
        if item.kind == ItemKind::Rows && down_inserts {
            // The down may have written these rows again from memory. The shelf has them as they were.
            let earlier = self.laid_out(item, mapping)?.filter_map(|[row, _]| Some([row.clone(), row]))?;
            let found = seeds::recognise(table, mapping, work, earlier, &[], true)?;
            return Ok(Some(Merged { work: found.work, count: item.count, left: None }));
        }
        let rows = Ledger::item_rows(self.engine, item)?;
        match item.kind {
            ItemKind::Changes => merge::changes(item, &rows, mapping, work, restock.is_same_sql(item), restock.derived),
            _ => merge::rows(item, &rows, mapping, work),
        }
    }
}

/// The tables into which the migration inserts rows.
fn seeded<'a>(restock: &Restock<'a>) -> Vec<&'a Key> {
    restock.items.iter().filter(|item| item.kind == ItemKind::Seeds).map(|item| &item.table).collect()
}
