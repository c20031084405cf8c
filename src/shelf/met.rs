//! Each row meets each data statement once. A row that the user wrote while a statement was in effect has met it.
//!
//! Take `UPDATE orders SET total = total * 100`, and an order of 3000 that is entered afterwards. The undo leaves it
//! as it is, and shelves a note of it. When the statement runs again, it is made to pass over that order.

use std::collections::{BTreeMap, HashSet};

use super::identity::{Passage, resolve};
use super::mapping::{ColumnMapping, converted_key_bytes};
use super::{Owner, StepRows};
use crate::Result;
use crate::engine::{Row, driver};
use crate::execute::{ParsedMigration, RunContext};
use crate::ledger::{Item, ItemKind, Ledger, RestoreOn};
use crate::rows::{Spool, Writer, hash, join, key_bytes, position, positions};
use crate::schema::{Key, RenameMap};

/// The rows of a table that the user wrote while the migration was last applied.
#[derive(Default)]
pub(super) struct UsersRows {
    pub key: Vec<String>,
    digests: HashSet<i64>,
}

impl UsersRows {
    /// `key` has the places of the key in the row.
    pub fn insert(&mut self, row: &Row, key: &[usize]) {
        self.digests.insert(hash(&converted_key_bytes(row, key)));
    }

    pub fn contains(&self, row: &Row, key: &[usize]) -> bool {
        self.digests.contains(&hash(&converted_key_bytes(row, key)))
    }
}

/// The migration with each `UPDATE` and `DELETE` made to pass over the rows that have met it, if any have.
/// `due` has the items by the names that the tables have now.
pub fn sparing_met_rows(
    cx: &mut RunContext,
    step: &mut StepRows,
    owner: &Owner,
    due: &[Item],
) -> Result<Option<ParsedMigration>> {
    let (mut spared, paging) =
        (BTreeMap::<usize, (_, Vec<String>, Vec<Vec<String>>)>::new(), driver(cx.dialect()).pagination);
    for item in due.iter().filter(|item| item.by_user) {
        let (Some(table), Some(snapshot), Some((up, _))) =
            (cx.live.get(&item.table), step.snapshots.tables().get(&item.table), owner.up)
        else {
            continue;
        };
        let (image, rows) = (&snapshot.image, item.rows(cx.engine)?);
        let is_plain = |name: &String| {
            let is_touched =
                up.statements.iter().any(|it| it.hints.iter().any(|hint| hint.redefines_column(&table.key.name, name)));
            table.column(name).is_some_and(|it| !it.holds_times() && paging.key(it) == cx.engine.quote(name))
                && !is_touched
        };
        let has_key = table.primary_key() == Some(&item.key) && item.key.iter().all(is_plain);
        let keys = positions(&image.columns, &item.key).zip(positions(&item.columns, &item.key));
        let Some((in_image, in_item)) = keys.filter(|_| has_key) else { continue };
        for data in owner.statements.iter().filter(|data| item.statements.contains(&data.digest())) {
            let Some(write) = data.row_write_of(table) else { continue };
            let counts = |name: &&String| write.sets(name) || write.assignments.is_empty() && data.names(name);
            let cells = item.columns.iter().enumerate().filter(|(_, name)| counts(name));
            let cells: Vec<_> = cells.filter_map(|(own, name)| Some((own, position(&image.columns, name)?))).collect();
            if cells.len() < write.assignments.len() {
                continue;
            }
            let mut met = Vec::new();
            let (live_key, left_key) = (
                |[row]: &[Row; 1]| Some(key_bytes(row, &in_image)),
                |[_, left]: &[Row; 2]| Some(key_bytes(left, &in_item)),
            );
            join(&image.rows, &rows, &live_key, &left_key, &mut |row, entry| {
                if let Some(([row], [old, left])) = row.zip(entry)
                    && !old.is_empty()
                    && cells.iter().all(|&(own, live)| old[own] == left[own] && left[own] == row[live])
                    && in_image.iter().all(|&place| !row[place].is_null())
                {
                    met.push(in_image.iter().map(|&place| paging.literal(&row[place])).collect());
                }
                Ok(())
            })?;
            if !met.is_empty() {
                let key = item.key.iter().map(|name| cx.engine.quote(name)).collect();
                spared.entry(data.number).or_insert((write, key, Vec::new())).2.append(&mut met);
                // The undo will take back the newer statements only, and this item tells what is left in the rows then.
                if owner.statements.iter().any(|it| !item.statements.contains(&it.digest())) {
                    step.still_met.extend(cx.ledger.items.get(item.id).cloned());
                }
            }
        }
    }
    let Some((up, _)) = owner.up.filter(|_| !spared.is_empty()) else { return Ok(None) };
    let mut up = up.clone();
    for (number, (write, key, rows)) in spared {
        up.statements[number].sql = write.excluding(&key, &rows);
    }
    Ok(Some(up))
}

/// Puts back on the shelf the notes of rows that have met only some of an edited migration's statements.
pub(super) fn keep_partly_met(ledger: &mut Ledger, step: &mut StepRows, owner: &Owner) {
    for item in std::mem::take(&mut step.still_met) {
        ledger.items.put(Item { migration: owner.name.clone(), held: true, count: 0, ..item });
    }
}

/// Carries a step's changes to a table into the notes of other migrations, whose statements those rows have met all the same.
pub(super) fn follow_changes(
    cx: &mut RunContext,
    step: &StepRows,
    table: &Key,
    mapping: &ColumnMapping,
    pairs: &Spool<2>,
) -> Result<()> {
    let (before, none) = (&step.snapshots.before, RenameMap::default());
    let waiting = cx.ledger.items.iter().filter(|item| {
        item.by_user
            && item.kind == ItemKind::Changes
            && item.due == RestoreOn::Apply
            && item.migration != step.migration
    });
    let waiting = waiting.filter_map(|item| {
        Some((item.clone(), resolve(cx.ledger, item, Passage { before, renames: &none, after: before })?))
    });
    for (stored, item) in waiting.filter(|(_, item)| item.table == *table).collect::<Vec<_>>() {
        let Some((in_base, in_item)) = positions(&mapping.base, &item.key).zip(positions(&item.columns, &item.key))
        else {
            continue;
        };
        let cells = mapping.shared().into_iter().filter_map(|now| {
            let base = mapping.sources[now]?;
            Some((position(&item.columns, &mapping.base[base])?, base, now))
        });
        let (cells, mut out, mut is_changed): (Vec<_>, _, _) = (cells.collect(), Writer::default(), false);
        let pair_key =
            |[base, now]: &[Row; 2]| (!base.is_empty() && !now.is_empty()).then(|| key_bytes(base, &in_base));
        join(
            pairs,
            &item.rows(cx.engine)?,
            &pair_key,
            &|[_, left]| Some(key_bytes(left, &in_item)),
            &mut |pair, entry| {
                let Some([mut old, mut left]) = entry else { return Ok(()) };
                for [base, now] in pair.iter().filter(|_| !old.is_empty()).collect::<Vec<_>>() {
                    for &(own, b, n) in cells.iter().filter(|&&(_, b, n)| base[b] != now[n]) {
                        if old[own] == left[own] && left[own] == base[b] {
                            (old[own], left[own], is_changed) = (now[n].clone(), now[n].clone(), true);
                        }
                    }
                }
                out.push(&[old, left])
            },
        )?;
        if is_changed {
            cx.ledger.items.remove(stored.id);
            cx.ledger.shelve(cx.engine, stored, &out.finish()?)?;
        }
    }
    Ok(())
}
