//! Puts items back on the user's word, by the names of their columns.

use std::collections::{BTreeMap, BTreeSet};

use super::identity::Passage;
use super::refill::Refill;
use super::restore::restore;
use super::wanted::Seeds;
use super::{Owner, Restore, StepRows};
use crate::execute::{Movement, RunContext};
use crate::ledger::{Item, ItemKind, Ledger, RestoreOn, Writes};
use crate::rows::{digest, positions};
use crate::schema::{Key, RenameMap};
use crate::{Error, Result};

/// The items as they are restored by hand, which is `into` a given table or else the one of their name.
/// Takes the snapshots of those tables.
pub fn aim(cx: &mut RunContext, step: &mut StepRows, items: &[Item], into: Option<&Key>) -> Result<Vec<Item>> {
    let aimed = items.iter().map(|item| {
        let key = into.unwrap_or(&item.table);
        let Some(table) = cx.live.get(key).filter(|table| table.holds_rows()) else {
            return Err(Error::input(format!("there is no table {key} for item {} of the shelf", item.id))
                .hint(format!("name the table with `instep shelf restore {} --into TABLE`", item.id)));
        };
        let name = |name: &String| {
            let name = super::identity::plain_name(name);
            table.column_like(name).map_or(name, |column| &column.name).to_owned()
        };
        let item =
            Item { table: key.clone(), due: RestoreOn::Never, identity: None, held: false, ..item.with_names(name) };
        let lacks_key = item.kind != ItemKind::Rows && !item.key.iter().all(|name| table.column(name).is_some());
        if lacks_key || item.columns.iter().all(|name| table.column(name).is_none()) {
            let (which, names) = if lacks_key { ("the key", &item.key) } else { ("the columns", &item.columns) };
            return Err(Error::input(format!(
                "{key} lacks {which} of item {} of the shelf: {}",
                item.id,
                names.join(", ")
            )));
        }
        Ok(item)
    });
    let aimed: Vec<Item> = aimed.collect::<Result<_>>()?;
    step.snapshots.take(cx, &aimed.iter().map(|item| (item.table.clone(), Writes::ALL)).collect())?;
    Ok(aimed)
}

fn owner_of(items: &[Item]) -> Owner<'static> {
    let mut owner = Owner::named(items.first().map_or("", |item| &item.migration));
    owner.checksum = items.first().map(|item| item.checksum.clone()).unwrap_or_default();
    owner
}

/// Writes the items that [`aim`] gave. What does not fit stays on the shelf, and comes back only by hand.
pub fn restore_by_hand(cx: &mut RunContext, step: &mut StepRows, items: &[Item]) -> Result<()> {
    let (owner, target) = (owner_of(items), cx.live.clone());
    let wanted = Restore { derived: false, ..Restore::derived(&owner, RestoreOn::Never, items) };
    restore(cx, step, &target, &RenameMap::default(), &wanted).map(drop)
}

/// Counts what [`restore_by_hand`] would do, as far as names and keys tell. Only the engine knows of other constraints.
pub fn preview_by_hand(cx: &mut RunContext, step: &mut StepRows, items: &[Item]) -> Result<()> {
    let (owner, target) = (owner_of(items), cx.live.clone());
    let wanted = Restore { derived: false, ..Restore::derived(&owner, RestoreOn::Never, items) };
    let keys: BTreeSet<&Key> = items.iter().map(|item| &item.table).collect();
    for table in keys.into_iter().filter_map(|key| target.get(key)) {
        let (own, now): (Vec<&Item>, _) =
            (items.iter().filter(|it| it.table == table.key).collect(), step.snapshots.read_now(cx.engine, table)?);
        let refill = Refill { step, target: &target, wanted: &wanted, seeds: &Seeds::new(), keys: &BTreeMap::new() };
        let plan = refill.plan(cx, table, &now, &own)?;
        plan.merged.iter().for_each(|(item, count)| step.tallies.add(Movement::Restored, item, *count));
        plan.left.iter().for_each(|(item, rows)| step.tallies.add(Movement::Held, item, rows.len()));
        let Some(key) = table.primary_key().and_then(|key| positions(&now.columns, key)) else { continue };
        let (mut seen, mut taken) = (std::collections::HashSet::new(), 0);
        for entry in plan.work.iter() {
            let [.., want] = entry?;
            taken += u64::from(
                key.iter().all(|&place| want.get(place).is_some_and(|it| *it != crate::rows::UNSET))
                    && !seen.insert(digest(&want, &key)),
            );
        }
        step.tallies.subtract_restored(&table.key, taken, 0);
        step.tallies.add(Movement::Held, &owner.item(RestoreOn::Never, &table.key), taken);
    }
    Ok(())
}

/// Notes of the waiting items that fit a table or column which a step has just created. `coming` has the migrations
/// that the run applies, whose items need no help.
pub fn arrivals(ledger: &Ledger, step: &StepRows, passage: Passage, coming: impl Fn(&Item) -> bool) -> Vec<String> {
    let fits = |item: &&Item| {
        let Some(table) = passage.after.get(&item.table) else { return false };
        let arrives = |name: &String| table.column(name).is_some() && passage.creates(&table.key, Some(name));
        match item.kind {
            ItemKind::Rows => item.whole && passage.creates(&table.key, None) && item.columns.iter().any(arrives),
            ItemKind::Values => {
                item.columns.iter().any(arrives) && item.key.iter().all(|it| table.column(it).is_some())
            }
            _ => false,
        }
    };
    let waiting = ledger.items.iter().filter(|item| {
        item.count > 0 && item.due != RestoreOn::Undo && !coming(item) && !step.shelved.contains(&item.id)
    });
    let note = |item: &Item| {
        let what = if item.kind == ItemKind::Rows { "rows" } else { "values" };
        format!(
            "the shelf has {what} of {} from {} that fit; `instep shelf restore {}` puts them back",
            item.table, item.migration, item.id
        )
    };
    waiting.filter(fits).map(note).collect()
}
