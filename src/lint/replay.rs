//! Runs migrations a second time on a scratch database, statement by statement, to measure what each costs.
//!
//! The first run is an ordinary load. Its copies of tables and its shared transactions would blur the locks.

use super::case::{Measured, Step};
use crate::Result;
use crate::engine::cost::Meter;
use crate::migration::{Backfill, Operation};
use crate::scratch::Scratch;
use crate::sql::{self, Statement};

/// Runs the migration of `step` on `scratch`, which is as the migration found it.
pub(super) fn measure(scratch: &mut Scratch, meter: &mut dyn Meter, step: &Step) -> Result<Vec<Measured>> {
    let (operations, dialect) = (&step.migration.up, scratch.dialect());
    let (mut planned, mut measured) = (step.planned.iter(), Vec::new());
    // A migration with a backfill commits after each operation.
    let has_backfill = operations.iter().any(|operation| matches!(operation, Operation::Backfill(_)));
    for operations in operations.chunks(if has_backfill { 1 } else { operations.len().max(1) }) {
        let (mut files, mut statements) = (Vec::new(), Vec::new());
        for operation in operations {
            let file = match operation {
                Operation::Sql(script) => {
                    statements.extend(script.statements(dialect)?);
                    &script.file
                }
                Operation::Typed(typed) => {
                    for sql in planned.next().into_iter().flatten() {
                        let split = sql::split(sql, dialect)?.into_iter();
                        statements.extend(split.map(|statement| Statement { line: typed.line, ..statement }));
                    }
                    &typed.file
                }
                Operation::Backfill(backfill) => {
                    fill(scratch, backfill)?;
                    &backfill.file
                }
            };
            files.resize(statements.len(), file);
        }
        let in_transaction = operations.iter().filter_map(Operation::script).all(|script| script.transaction);
        let measurements = meter.run(scratch.engine.as_mut(), &statements, in_transaction)?;
        for ((file, statement), measurement) in files.into_iter().zip(statements).zip(measurements) {
            if !measurement.costs.is_empty() || !measurement.held.is_empty() {
                measured.push(Measured { file: file.clone(), statement, measurement });
            }
        }
    }
    Ok(measured)
}

/// Does the work of a backfill in one statement, since later statements may count on it.
fn fill(scratch: &mut Scratch, backfill: &Backfill) -> Result<()> {
    let key = scratch.settings.naming(scratch.dialect()).key_of(&backfill.table);
    let engine = scratch.engine.as_mut();
    let table = engine.qualify(&key);
    if backfill.mark {
        let sql = format!("ALTER TABLE {table} ADD COLUMN {} VARCHAR(255)", Backfill::MARK);
        if engine.inspect()?.get(&key).is_some_and(|table| table.column_like(Backfill::MARK).is_none()) {
            engine.query(&sql, &[])?;
        }
    }
    let set: Vec<String> = backfill.set.iter().map(|(name, sql)| format!("{} = {sql}\n", engine.quote(name))).collect();
    let condition = backfill.condition.as_ref().map(|sql| format!(" WHERE {sql}\n")).unwrap_or_default();
    let update =
        sql::split(&format!("UPDATE {table} SET {}{condition}", set.join(", ")), engine.capabilities().dialect)?;
    engine.start_script(&update)?;
    update.iter().try_for_each(|statement| engine.run(statement))?;
    engine.check_script()?;
    engine.end_script()
}
