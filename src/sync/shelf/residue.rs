//! Shelves the difference between a table's rows before a step and after it.

use std::collections::BTreeMap;

use super::restock::{Restock, Seeds};
use super::{ColumnMapping, Owner, seeds};
use crate::Result;
use crate::engine::{Row, Value};
use crate::ledger::{Item, ItemKind, RestoreOn, Writes};
use crate::rows::{Image, Spool, Writer, pick};
use crate::schema::{Catalog, Key, Object, RenameMap};
use crate::sync::copies;
use crate::sync::run::Run;

fn names(columns: &[String], places: &[usize]) -> Vec<String> {
    places.iter().map(|&place| columns[place].clone()).collect()
}

impl Run<'_> {
    /// Pairs the rows that a table had with those that it has now. Returns what it has become, too.
    fn compare(
        &mut self,
        old: &Object,
        base: &Image,
        lineage: &RenameMap,
    ) -> Result<(ColumnMapping, Spool<2>, Option<Key>)> {
        let Some(new) = lineage.successor(&old.key, &self.live).filter(|new| new.holds_rows()) else {
            return Ok((ColumnMapping::gone(old, base), base.rows.filter_map(|[row]| Some([row, Row::new()]))?, None));
        };
        let now = copies::read(self.engine, new, None, u64::MAX)?;
        let mapping = ColumnMapping::new(old, base, new, &now, lineage);
        let pairs = mapping.align(base, &now)?;
        Ok((mapping, pairs, Some(new.key.clone())))
    }

    /// Keeps what a migration destroyed or changed, and notes the rows that it inserted, for its undo.
    /// `seeds` has those rows for the tables that also got rows back from the shelf.
    pub(in crate::sync) fn shelve_after_apply(&mut self, owner: &Owner, mut seeds: Seeds, inserts: bool) -> Result<()> {
        let (before, lineage) = (self.step.before.clone(), self.step.lineage.clone().unwrap_or_default());
        for (key, copy) in self.step.copies.clone().into_iter().filter(|(_, copy)| copy.writes != Writes::NONE) {
            let Some(old) = before.get(&key) else { continue };
            let (mapping, pairs, new) = self.compare(old, &copy.image, &lineage)?;
            let item =
                Item { whole: new.is_none(), broken_keys: copy.broken_keys, ..owner.item(RestoreOn::Undo, &key) };
            self.shelve_pairs(&item, old, &mapping, &pairs, false)?;
            let added_by_others = self.step.backfilled && !copy.writes.insert;
            if let Some(new) = new.filter(|new| !seeds.contains_key(new) && !added_by_others) {
                let rows = pairs.filter_map(|[base, now]| base.is_empty().then_some([now]))?;
                seeds.insert(new, Image { columns: mapping.now, rows });
            }
        }
        let back = lineage.reversed();
        for table in self.live.tables().take_while(|_| inserts).filter(|table| table.holds_rows()) {
            if back.successor(&table.key, &before).is_none() && !seeds.contains_key(&table.key) {
                seeds.insert(table.key.clone(), copies::read(self.engine, table, None, u64::MAX)?);
            }
        }
        for (key, Image { columns, rows }) in seeds {
            let item = Item { kind: ItemKind::Seeds, columns, ..owner.item(RestoreOn::Undo, &key) };
            self.shelve(item, &rows.filter_map(|[row]| Some([Row::new(), row]))?)?;
        }
        self.shelve_counters(owner, RestoreOn::Undo, &lineage)
    }

    /// Keeps what an undo destroyed or changed. `seeds` are the rows that the migration had inserted.
    pub(in crate::sync) fn shelve_after_undo(
        &mut self,
        restock: &Restock,
        mut seeds: Seeds,
        rewrites: &[Key],
    ) -> Result<()> {
        let (before, lineage) = (self.step.before.clone(), self.step.lineage.clone().unwrap_or_default());
        for (key, copy) in self.step.copies.clone() {
            let seeded = seeds.remove(&key);
            let Some(old) = before.get(&key).filter(|_| seeded.is_some() || !copy.image.rows.is_empty()) else {
                continue;
            };
            let (mapping, mut pairs, new) = self.compare(old, &copy.image, &lineage)?;
            let item = Item {
                whole: new.is_none(),
                broken_keys: copy.broken_keys,
                writer: restock.owner.writer(&key),
                ..restock.owner.item(RestoreOn::Apply, &key)
            };
            if let Some(seeded) = seeded {
                let (kept, rest) = seeds::separate(&seeded, &pairs, &mapping, restock.down_wrote(&key))?;
                self.shelve(Item { kind: ItemKind::Seeds, columns: mapping.base.clone(), ..item.clone() }, &kept)?;
                pairs = rest;
            }
            self.shelve_pairs(&item, old, &mapping, &pairs, rewrites.contains(&key))?;
        }
        self.shelve_counters(restock.owner, RestoreOn::Apply, &lineage)
    }

    /// Keeps the rows and values that a back-out removed or overwrote. They do not come back by themselves.
    pub(in crate::sync) fn shelve_displaced(
        &mut self,
        owner: &Owner,
        found: &Catalog,
        back: &RenameMap,
        images: &BTreeMap<Key, Image>,
    ) -> Result<()> {
        for (old, image) in images.iter().filter_map(|(key, image)| Some((found.get(key)?, image))) {
            if !image.rows.is_empty() {
                let (mapping, pairs, new) = self.compare(old, image, back)?;
                let item = Item { whole: new.is_none(), ..owner.item(RestoreOn::Never, &old.key) };
                self.shelve_pairs(&item, old, &mapping, &pairs, false)?;
            }
        }
        Ok(())
    }

    /// Splits pairs into rows that went, values of columns that went, and changes.
    /// With `pin`, unchanged rows count as changes, so that the opposite step leaves them alone.
    fn shelve_pairs(
        &mut self,
        item: &Item,
        old: &Object,
        mapping: &ColumnMapping,
        pairs: &Spool<2>,
        pin: bool,
    ) -> Result<()> {
        let (shared, identity) = (mapping.shared(), mapping.identity());
        let was_shared = mapping.in_base(&shared);
        let lost: Vec<usize> =
            (0..mapping.base.len()).filter(|c| !was_shared.contains(c) && Some(*c) != mapping.base_row_id).collect();
        let (mut rows, mut values, mut changes) = (Writer::default(), Writer::default(), Writer::default());
        let (mut valued, mut changed) = (0, 0);
        for pair in pairs.iter() {
            let [base, now] = pair?;
            if now.is_empty() {
                rows.push(&[base, now])?;
            } else if base.is_empty() {
                if item.due == RestoreOn::Apply && !shared.is_empty() {
                    changes.push(&[base, pick(&now, &shared)])?;
                }
            } else {
                let differs = was_shared.iter().zip(&shared).any(|(&b, &n)| base[b] != now[n]);
                if differs || pin {
                    // What the migration's own statements changed is nothing that the user would miss.
                    changed += u64::from(differs && !pin);
                    changes.push(&[pick(&base, &was_shared), pick(&now, &shared)])?;
                }
                if !lost.is_empty() {
                    let gone = pick(&base, &lost);
                    valued += u64::from(!gone.iter().all(Value::is_null));
                    values.push(&[gone, pick(&now, &identity)])?;
                }
            }
        }
        let key = names(&mapping.base, &mapping.in_base(&identity));
        let of = |kind, columns, count| Item {
            kind,
            columns,
            count,
            key: key.clone(),
            telling: mapping.telling,
            ..item.clone()
        };
        let changes_item = Item {
            retyped: mapping.retyped.clone(),
            ..of(ItemKind::Changes, names(&mapping.base, &was_shared), changed)
        };
        self.shelve(changes_item, &changes.finish()?)?;
        let lost = names(&mapping.base, &lost);
        // NULLs are worth keeping only where something else would take their place.
        let would_be_filled =
            pin || lost.iter().any(|name| old.column(name).is_some_and(|column| column.default.is_some()));
        if valued > 0 || would_be_filled && item.due != RestoreOn::Never {
            let defaults =
                lost.iter().filter_map(|name| Some((name.clone(), old.column(name)?.default.clone()?))).collect();
            self.shelve(Item { defaults, ..of(ItemKind::Values, lost, valued) }, &values.finish()?)?;
        }
        let rows = rows.finish()?;
        let key = old.keys().next().map(<[String]>::to_vec).unwrap_or_default();
        self.shelve(
            Item {
                key,
                telling: 0,
                row_id: mapping.base_row_id.map(|place| mapping.base[place].clone()),
                ..of(ItemKind::Rows, mapping.base.clone(), rows.len())
            },
            &rows,
        )
    }

    /// Keeps the counters of the tables, columns and sequences that went.
    fn shelve_counters(&mut self, owner: &Owner, due: RestoreOn, lineage: &RenameMap) -> Result<()> {
        for (key, mut counters) in self.step.counters.clone() {
            let new = lineage.successor(&key, &self.live);
            let still_counts = |name: &str| {
                let column = lineage.column(&key, name).and_then(|name| new?.column(name));
                column.is_some_and(|column| column.auto_increment) || name.is_empty() && new.is_some()
            };
            counters.retain(|name, _| !still_counts(name));
            let item = Item { kind: ItemKind::Counters, whole: new.is_none(), counters, ..owner.item(due, &key) };
            self.shelve(item, &Spool::default())?;
        }
        Ok(())
    }
}
