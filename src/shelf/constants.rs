//! Gives constants tables the rows that a schema says they have.

use std::collections::BTreeSet;

use super::StepRows;
use super::reshape::{converge, unguard};
use crate::Result;
use crate::engine::Row;
use crate::execute::RunContext;
use crate::execute::constants::values;
use crate::schema::{Catalog, Constants, Key};

/// Gives the `changed` constants tables the rows that `target` has, where neither a down nor the shelf has done so.
pub fn restore_constants(cx: &mut RunContext, step: &mut StepRows, target: &Catalog, changed: &[&Key]) -> Result<()> {
    cx.mover().reread_constants()?;
    // To unguard one table may read the schema again, which comes without the rows of the others.
    let (mut written, found) = (Vec::new(), cx.live.clone());
    for table in changed.iter().filter_map(|key| target.get(key)) {
        let now = found.get(&table.key).and_then(|live| live.constants.clone());
        let Some((now, wanted)) = now.zip(table.constants.as_ref()) else { continue };
        let lacking = |these: &Constants, those: &Constants| -> Vec<Row> {
            let known: BTreeSet<&str> = those.statements().collect();
            these.rows.iter().filter(|row| !known.contains(row.sql.as_str())).map(values).collect()
        };
        if now.statements().eq(wanted.statements()) {
            continue;
        }
        unguard(cx, step, &[table.key.clone()].into(), target)?;
        if let Some(key) = table.primary_key() {
            let extra = lacking(&now, wanted).into_iter().map(|row| row.into_iter().take(key.len()).collect());
            cx.engine.delete(table, key, &extra.collect::<Vec<Row>>())?;
            cx.engine.insert(table, &wanted.columns, &lacking(wanted, &now))?;
        } else {
            cx.engine.clear(table, None)?;
            cx.engine.insert(table, &wanted.columns, &wanted.rows.iter().map(values).collect::<Vec<_>>())?;
        }
        written.push(table.key.clone());
    }
    if written.is_empty() {
        return Ok(());
    }
    converge(cx, step, target)?;
    cx.engine.settle(target, &written)
}
