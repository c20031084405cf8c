//! Fills the clone, inside the server, while the fence keeps everyone out of the original.

use std::sync::Arc;

use crate::engine::backup_and_swap::{Stage, Swap};
use crate::engine::mysql::Mysql;
use crate::engine::mysql::connection::Settings;
use crate::engine::mysql::row::cell;
use crate::engine::mysql::text::{quote, quote_all, string};
use crate::engine::{Rows, Schema};
use crate::schema::{Catalog, Difference, Kind, Object, PartKind};
use crate::{Error, Result};

/// Rows are copied as they are, also those that today's settings would refuse.
const LENIENT: &str = "SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO,ALLOW_INVALID_DATES', check_constraint_checks = 0, \
                       max_statement_time = 0";

/// Makes `clone` a copy of the database of `fence`, and leaves `fence` with a lock on each of `tables`.
pub fn copy(fence: &mut Mysql, clone: &mut Mysql, schema: &Catalog, tables: &[String], swap: &mut Swap) -> Result<()> {
    let (home, target) = (quote(&fence.database), quote(&clone.database));
    // Triggers come after the rows, which must not set them off.
    let stores = schema.iter().filter(|object| matches!(object.key.kind, Kind::Table | Kind::Sequence));
    let bare: Catalog = stores.map(|object| Arc::new(without_triggers(object))).collect();
    clone.apply(&clone.ddl(&Catalog::default(), &bare)?)?;
    // The fence would have to lock the clone's sequences too, if a default named them.
    let defaults = |clause: fn(&str) -> String| {
        schema.iter().filter_map(|it| alter_sequence_defaults(it, &quote(&it.key.name), clause)).collect::<Vec<_>>()
    };
    clone.apply(&defaults(|_| "DROP DEFAULT".to_owned()))?;
    for table in tables.iter().filter(|table| table.starts_with("_instep_")).map(|table| quote(table)) {
        clone.conn.execute(&format!("CREATE TABLE {table} LIKE {home}.{table}"))?;
    }

    let sequences = || schema.iter().filter(|object| object.key.kind == Kind::Sequence);
    let both = tables.iter().flat_map(|table| [quote(table), format!("{target}.{}", quote(table))]);
    let locked: Vec<String> = both.chain(sequences().map(|it| quote(&it.key.name))).collect();
    fence.conn.switch(Settings::Exact).execute(LENIENT)?;
    while let Err(failure) = fence.conn.execute(&format!("LOCK TABLES {} WRITE", locked.join(" WRITE, "))) {
        if !(swap.retry)(&failure) {
            return Err(failure);
        }
    }
    (swap.reached)(Stage::Blocked);

    let counters: Vec<_> = schema.iter().map(|it| Ok((it, fence.counters(it)?))).collect::<Result<_>>()?;
    for table in tables {
        copy_rows(fence, table, &target).map_err(|error| error.context(format_args!("cannot copy {table}")))?;
    }
    // UNLOCK TABLES would free the originals too. A rename frees just its own table.
    let mut back = Vec::new();
    for (number, table) in tables.iter().enumerate() {
        let (table, full) = (format!("{target}.{}", quote(table)), format!("{target}._instep_full_{number}"));
        fence.conn.execute(&format!("ALTER TABLE {table} RENAME TO {full}"))?;
        back.push(format!("{full} TO {table}"));
    }
    clone.conn.execute(&format!("RENAME TABLE {}", back.join(", ")))?;
    clone.apply(&defaults(set_default))?;
    counters.iter().try_for_each(|(object, counters)| clone.raise_counters(object, counters))?;
    clone.apply(&clone.ddl(&bare, schema)?)?;
    match Difference::between(schema, &clone.inspect()?).first() {
        None => Ok(()),
        Some(it) => Err(Error::refused(format!("the {} {} cannot be cloned exactly", it.key.kind, it.key))
            .detail(it.to_string())
            .hint("deploy without --clone")),
    }
}

fn copy_rows(fence: &mut Mysql, table: &str, target: &str) -> Result<()> {
    let columns = fence.conn.rows(&format!(
        "SELECT column_name FROM information_schema.columns \
         WHERE table_schema = DATABASE() AND table_name = {} AND is_generated = 'NEVER'",
        string(table)
    ))?;
    let (table, columns) = (quote(table), quote_all(&columns.iter().map(|row| cell(row, 0)).collect::<Vec<_>>()));
    fence.conn.execute(&format!("INSERT INTO {target}.{table} ({columns}) SELECT {columns} FROM {table}"))
}

/// The statement that gives `clause` to each column whose default uses a sequence, in a table that is now at `place`.
pub fn alter_sequence_defaults(table: &Object, place: &str, clause: fn(&str) -> String) -> Option<String> {
    let defaults = table.columns().iter().filter_map(|column| Some((&column.name, column.default.as_ref()?)));
    let defaults = defaults.filter(|(_, default)| !default.starts_with('\'') && default.contains("val(`"));
    let clauses: Vec<String> = defaults.map(|(name, it)| format!("ALTER {} {}", quote(name), clause(it))).collect();
    (!clauses.is_empty()).then(|| format!("ALTER TABLE {place} {}", clauses.join(", ")))
}

pub fn set_default(expression: &str) -> String {
    format!("SET DEFAULT ({expression})")
}

fn without_triggers(object: &Object) -> Object {
    let parts = object.parts.iter().filter(|part| part.kind != PartKind::Trigger).cloned().collect();
    Object { parts, ..object.clone() }
}
