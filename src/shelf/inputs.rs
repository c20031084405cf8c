//! Whether the rows that a migration reads have been written since its branch was left.

use std::collections::BTreeMap;

use super::Owner;
use super::statements::redefines;
use crate::Result;
use crate::execute::RunContext;
use crate::ledger::Item;
use crate::rows::digest;
use crate::schema::Object;

/// A digest of the tables from which the migration computes values, in the schema without it. It is empty if there
/// are none. A statement that computes a row from that row alone needs none, since its item has the row.
pub(super) fn fingerprint(cx: &mut RunContext, owner: &Owner) -> Result<String> {
    let mut tables = BTreeMap::new();
    for data in &owner.statements {
        let is_row_local = |table: &Object| {
            data.row_write_of(table).is_some_and(|write| {
                let sets_key = table.keys().next().is_some_and(|key| key.iter().any(|name| write.sets(name)));
                write.is_row_local() && !sets_key && owner.up.is_some_and(|(up, _)| !redefines(up, table))
            })
        };
        let is_read = |table: &&Object| {
            let is_target_of_other =
                data.row_write.as_ref().is_some_and(|it| it.is_row_local()) && data.row_write_of(table).is_none();
            !is_row_local(table) && !is_target_of_other
        };
        tables.extend(data.tables(&cx.live).filter(is_read).map(|table| (&table.key, table)));
    }
    let mut sums = Vec::new();
    for table in tables.into_values() {
        let mut columns: Vec<String> =
            table.columns().iter().filter(|it| !it.generated).map(|it| it.name.clone()).collect();
        let is_key = |name: &String| table.keys().next().is_none_or(|key| key.contains(name));
        columns.retain(|name| {
            is_key(name) || owner.statements.iter().any(|it| it.may_use(name)) || owner.sets_key_of(table)
        });
        columns.sort();
        let (all, mut sum): (Vec<usize>, i64) = ((0..columns.len()).collect(), 0);
        cx.engine.scan(table, &columns, None, &mut |row| {
            sum = sum.wrapping_add(digest(&row, &all));
            Ok(())
        })?;
        sums.push(format!("{sum:x}"));
    }
    Ok(sums.join(" "))
}

/// Whether a run now would read other rows than those that were there when the `due` items were shelved.
pub fn inputs_have_changed(cx: &mut RunContext, owner: &Owner, due: &[Item]) -> Result<bool> {
    let Some(left) = due.iter().rfind(|item| !item.held && !item.inputs.is_empty()) else { return Ok(false) };
    Ok(left.inputs != fingerprint(cx, owner)?)
}
