//! Tables that are versioned in code: calls their upgrader functions, and records the result.
//!
//! They share the ledger's versions and log with migrations, and have no migration records, which
//! is why a `load` never undoes them. One meta entry a table marks it and holds its dump at each version.

mod connection;
mod models;
mod route;

use std::collections::BTreeSet;

use super::{ParsedMigration, RunContext};
use crate::ledger::{Ledger, Meta};
use crate::migration::Migration;
use crate::schema::{Catalog, Effect, Key, Object, RenameMap, line_diff};
use crate::sql::{Dialect, Hint, Subject};
use crate::{Error, Result};

pub use connection::{Connection, Host, call};
pub use models::{Model, Models, Upgrader};
pub use route::route;

pub fn table_named<'a>(catalog: &'a Catalog, name: &str) -> Option<&'a Object> {
    catalog.tables().find(|table| table.key.to_string() == name)
}

/// Whether two dumps differ only in layout and comment lines, as one pasted into source code may.
pub fn same_dump(a: &str, b: &str) -> bool {
    let words = |dump: &str| {
        let lines = dump.lines().filter(|line| !line.trim_start().starts_with("--"));
        lines.flat_map(str::split_whitespace).collect::<Vec<_>>().join(" ").trim_end_matches(';').to_owned()
    };
    words(a) == words(b)
}

/// Checks what an upgrader has made of the schema `before`, and records its table at the new version.
/// `of_migrations` are the objects that it may not change.
pub fn record(
    cx: &mut RunContext,
    models: &Models,
    upgrader: &Upgrader,
    before: &Catalog,
    renames: RenameMap,
    of_migrations: &BTreeSet<Key>,
) -> Result<()> {
    let name = &upgrader.table;
    let table = table_named(&cx.live, name).cloned().ok_or_else(|| {
        Error::refused(format!("it left no table named {name}")).hint("mind the letter case of the model's name")
    })?;
    compare_dump(&cx.ledger.meta, cx.dialect(), models.get(name), upgrader.to, &table)?;

    let ledger = &mut *cx.ledger;
    let mut effect = Effect::between(before, &cx.live, renames, |key| ledger.versions.number(key));
    effect.transitions.retain(|transition| transition.key != table.key);
    for transition in &mut effect.transitions {
        let key = &transition.key;
        if ledger.meta.is_model(key) {
            transition.to = transition.from;
        } else if of_migrations.contains(key) && transition.before.is_some() {
            return Err(Error::refused(format!("it changes {} {key}, which belongs to the migrations", key.kind))
                .hint("make that change in a migration"));
        }
    }
    ledger.versions.advance(&effect);
    record_version(ledger, table, upgrader.to);
    Ok(())
}

/// Records a model's table at a version.
pub fn record_version(ledger: &mut Ledger, table: Object, version: u32) {
    ledger.meta.add_model_dump(&table, version);
    ledger.versions.set(&table.key.clone(), version, Some(table.into()));
}

/// Compares a table with the dump that its model gives for `version`, or else with the one recorded here.
fn compare_dump(meta: &Meta, dialect: Dialect, model: Option<&Model>, version: u32, table: &Object) -> Result<()> {
    let (name, found) = (table.key.to_string(), table.dump());
    let given = model.and_then(|model| model.dumps(dialect).find(|(of, _)| *of == version));
    let recorded = || meta.model_dumps(&table.key).remove(&version);
    match given.map(|(_, dump)| dump.to_owned()).or_else(recorded) {
        Some(expected) if !same_dump(&expected, &found) => {
            Err(Error::refused(format!("{name} is not as expected at version {version} (- expected, + database)"))
                .excerpt(line_diff(expected.trim(), &found))
                .hint("mend the upgrader, or give the right dump with Model::dump"))
        }
        _ => Ok(()),
    }
}

/// Refuses a migration that says it alters or drops a model's table in `before`.
pub fn refuse_model_changes(meta: &Meta, migration: &str, parsed: &ParsedMigration, before: &Catalog) -> Result<()> {
    let named = parsed.hints().filter_map(|hint| match hint {
        Hint::Alter(Subject::Table, name) | Hint::Drop(Subject::Table, name) => before.table_called(name),
        _ => None,
    });
    named.filter(|table| meta.is_model(&table.key)).try_for_each(|table| Err(belongs_to_code(migration, &table.key)))
}

/// Refuses a migration that has changed a model's table. One that only reaches it by the way, as by
/// renaming a table that it refers to, leaves its version as it is.
pub fn spare_models(meta: &Meta, migration: &Migration, parsed: &ParsedMigration, effect: &mut Effect) -> Result<()> {
    for transition in effect.transitions.iter_mut().filter(|it| it.before.is_some() && meta.is_model(&it.key)) {
        let key = &transition.key;
        let alters = |hint: &Hint| matches!(hint, Hint::Alter(_, name) if name.name.eq_ignore_ascii_case(&key.name));
        if transition.after.is_none() || parsed.hints().any(alters) {
            return Err(belongs_to_code(&migration.name, key));
        }
        transition.to = transition.from;
    }
    Ok(())
}

fn belongs_to_code(migration: &str, table: &Key) -> Error {
    Error::refused(format!("{migration} changes {table}, which the application versions in code"))
        .hint("make that change in an upgrader")
}
