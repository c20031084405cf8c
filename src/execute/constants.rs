//! The rows of constants tables, which count as part of the schema.

use std::collections::BTreeSet;

use super::RunContext;
use crate::Result;
use crate::config::Config;
use crate::engine::{Engine, Row, Value, typed};
use crate::ledger::Version;
use crate::schema::{Catalog, Cell, ConstantRow, Constants, Effect, Literal, Object};

/// Reads the rows of each constants table into `live`.
pub fn read(engine: &mut dyn Engine, config: &Config, live: &mut Catalog) -> Result<()> {
    let tables = live.tables().filter(|table| table.holds_rows() && config.is_constant(&table.key));
    for table in tables.cloned().collect::<Vec<Object>>() {
        let constants = Some(rows_of(engine, &table)?);
        if constants != table.constants {
            live.insert(Object { constants, ..table });
        }
    }
    Ok(())
}

fn rows_of(engine: &mut dyn Engine, table: &Object) -> Result<Constants> {
    let key = table.primary_key().unwrap_or_default();
    // A clock or a random default gives each database its own values, so those cannot be schema.
    let others =
        table.columns().iter().filter(|it| !it.generated && !typed::is_volatile(it) && !key.contains(&it.name));
    let others: BTreeSet<&String> = others.map(|column| &column.name).collect();
    let columns: Vec<String> = key.iter().chain(others).cloned().collect();
    let grammar = typed::sql_writer(engine.capabilities().dialect);
    let kinds = grammar.types(table, &columns);
    let mut rows = Vec::new();
    engine.scan(table, &columns, None, &mut |row| {
        let literals: Vec<Literal> = row.iter().zip(&kinds).map(|(value, kind)| typed::literal(value, kind)).collect();
        // Without its NULLs, a row reads the same after a column is added.
        let says = |at: &usize| {
            *at == 0
                || literals[*at] != Literal::Null
                || table.column(&columns[*at]).is_some_and(|it| it.default.is_some())
        };
        let shown: Vec<usize> = (0..literals.len()).filter(says).collect();
        let names: Vec<String> = shown.iter().map(|&at| columns[at].clone()).collect();
        let values = shown.iter().map(|&at| grammar.value(&literals[at], &kinds[at])).collect();
        let sql = grammar.insert(table, &names, &[values]);
        rows.push((literals, ConstantRow { sql, cells: row.into_iter().map(cell).collect() }));
        Ok(())
    })?;
    rows.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(Constants { columns, rows: rows.into_iter().map(|(_, row)| row).collect() })
}

fn cell(value: Value) -> Cell {
    match value {
        Value::Null => Cell::Null,
        Value::Int(number) => Cell::Int(number),
        Value::Text(text) => Cell::Text(text),
        Value::Real(number) => Cell::Real { bits: number.to_bits() },
        Value::Blob(bytes) => Cell::Bytes { bytes, is_text: false },
        Value::RawText(bytes) => Cell::Bytes { bytes, is_text: true },
    }
}

/// The values of a row of a constants table.
pub fn values(row: &ConstantRow) -> Row {
    let value = |cell: Cell| match cell {
        Cell::Null => Value::Null,
        Cell::Int(number) => Value::Int(number),
        Cell::Text(text) => Value::Text(text),
        Cell::Real { bits } => Value::Real(f64::from_bits(bits)),
        Cell::Bytes { bytes, is_text: false } => Value::Blob(bytes),
        Cell::Bytes { bytes, is_text: true } => Value::RawText(bytes),
    };
    row.cells.iter().cloned().map(value).collect()
}

/// Starts to record the rows of each table that has joined `constants`, as they are, and stops for each that has left.
/// While that setting is empty, `changed` can narrow the search to the objects of one step.
pub fn enrol(cx: &mut RunContext, changed: Option<&Effect>) -> Result<()> {
    let (config, versions) = (&cx.settings.config, &mut cx.ledger.versions);
    let mut outdated: Vec<Version> = match changed.filter(|_| config.constants.is_empty()) {
        Some(effect) => effect.transitions.iter().filter_map(|it| versions.get(&it.key)).cloned().collect(),
        // A table that had drifted when it joined `constants` is enrolled once it is right again.
        None => versions.iter().cloned().collect(),
    };
    outdated
        .retain(|it| it.object.constants.is_some() != (it.object.holds_rows() && config.is_constant(&it.object.key)));
    for Version { number, object: table } in outdated {
        let constants = match cx.live.get(&table.key) {
            _ if table.constants.is_some() => None,
            Some(now) if now.same(&table) => Some(rows_of(cx.engine, now)?),
            _ => continue,
        };
        versions.set(&table.key, number, Some(Object { constants, ..(*table).clone() }.into()));
    }
    Ok(())
}
