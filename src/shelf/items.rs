//! Whose an item is, when it is due, and how it gets onto the shelf.

use std::collections::BTreeMap;

use super::StepRows;
use super::statements::DataStatement;
use crate::execute::risk::runs_code;
use crate::execute::{Movement, ParsedMigration, RunContext, Tally};
use crate::ledger::{Item, ItemKind, Ledger, RestoreOn};
use crate::migration::Migration;
use crate::rows::Spool;
use crate::schema::{Catalog, Key, Object};
use crate::sql::{self, Dialect, Hint, Statement};
use crate::{Error, Result};

/// The migration that shelf items belong to.
pub struct Owner<'a> {
    pub(super) name: String,
    pub(super) checksum: String,
    pub(super) up: Option<(&'a ParsedMigration, Dialect)>,
    pub(super) statements: Vec<DataStatement<'a>>,
}

impl<'a> Owner<'a> {
    pub fn new(migration: &Migration, up: &'a ParsedMigration, dialect: Dialect) -> Self {
        Self {
            name: migration.name.clone(),
            checksum: migration.checksum.to_string(),
            up: Some((up, dialect)),
            statements: DataStatement::all(up, dialect),
        }
    }

    /// The owner of rows that belong to no text of the migration.
    pub(super) fn named(name: &str) -> Self {
        Self { name: name.to_owned(), checksum: String::new(), up: None, statements: Vec::new() }
    }

    /// A new item of this owner's.
    pub(super) fn item(&self, due: RestoreOn, table: &Key) -> Item {
        Item {
            migration: self.name.clone(),
            checksum: self.checksum.clone(),
            due,
            table: table.clone(),
            ..Item::default()
        }
    }

    /// Whether the migration updates the key of a table, so that its rows seem to be deleted and inserted.
    pub(super) fn sets_key_of(&self, table: &Object) -> bool {
        let mut writes = self.statements.iter().filter_map(|it| it.row_write_of(table));
        writes.any(|write| table.keys().next().is_none_or(|key| key.iter().any(|name| write.sets(name))))
    }

    /// The tables from whose rows the migration makes rows that refer to them.
    pub fn sources_of_inserts<'c>(&self, catalog: &'c Catalog) -> impl Iterator<Item = &'c Object> {
        self.statements.iter().flat_map(move |data| {
            let is_parent = move |table: &&Object| {
                data.tables(catalog)
                    .any(|child| data.inserts_into(child) && child.references().any(|to| to.table == table.key))
            };
            data.tables(catalog).filter(is_parent)
        })
    }

    /// A digest of the statements that write a table's rows. An edit that keeps it changes nothing about them.
    pub(super) fn writer(&self, table: &Key) -> String {
        let Some((up, dialect)) = self.up else { return String::new() };
        let name = table.name.to_lowercase();
        let writes =
            |statement: &Statement| statement.hints.iter().any(|h| runs_code(h) || matches!(h, Hint::Convert { .. }));
        let names_it =
            |statement: &Statement| writes(statement) && sql::mentions(&statement.sql, dialect).names.contains(&name);
        if up.statements.iter().any(names_it) { up.digest(dialect, names_it) } else { up.digest(dialect, writes) }
    }
}

/// The items that come back when a migration is applied: those of its name, or of its checksum under a name that
/// is gone. `wanted` has the checksums of all that the run applies, by name.
pub fn due_on_apply(ledger: &Ledger, migration: &Migration, wanted: &BTreeMap<&str, &str>) -> Vec<Item> {
    let waiting = || ledger.items.iter().filter(|item| item.due == RestoreOn::Apply);
    let by_checksum = waiting().filter(|item| {
        item.checksum == migration.checksum.as_str()
            && !ledger.records.is_active(&item.migration)
            && !wanted.contains_key(item.migration.as_str())
    });
    let former = by_checksum.last().map(|item| &item.migration);
    // A renumbering can pass a name on to another migration.
    let is_renumbered = |item: &Item| {
        wanted.get(item.migration.as_str()).is_some_and(|checksum| *checksum != item.checksum)
            && wanted.values().any(|checksum| *checksum == item.checksum)
    };
    let is_due = |item: &&Item| match is_renumbered(item) {
        true => item.checksum == migration.checksum.as_str(),
        false => item.migration == migration.name || Some(&item.migration) == former,
    };
    waiting().filter(is_due).cloned().collect()
}

/// The items that come back when the migration `name` is undone.
pub fn due_on_undo(ledger: &Ledger, name: &str) -> Vec<Item> {
    ledger.items.iter().filter(|item| item.due == RestoreOn::Undo && item.migration == name).cloned().collect()
}

/// Puts an item on the shelf, unless it says nothing.
pub(super) fn shelve(cx: &mut RunContext, step: &mut StepRows, item: Item, rows: &Spool<2>) -> Result<()> {
    let says_something = match item.kind {
        ItemKind::Counters => !item.counters.is_empty() || item.identity.is_some(),
        // That a table which the migration reads was empty is worth knowing.
        ItemKind::Fills if item.keyed_by_other_side => !item.columns.is_empty(),
        _ => !rows.is_empty(),
    };
    if !says_something {
        return Ok(());
    }
    let limit = cx.settings.config.shelf_limit;
    let total = cx.ledger.items.iter().map(Item::bytes).sum::<u64>() + rows.size().bytes;
    if total > limit && !rows.is_empty() && item.due != RestoreOn::Never {
        let [total, limit] = [total, limit].map(crate::words::bytes);
        let table = &item.table;
        return Err(Error::refused(format!(
            "shelving the rows of {table} would take the shelf to {total}, past shelf_limit ({limit})"
        ))
        .hint("raise shelf_limit in instep.toml, or make room with `instep shelf drop`"));
    }
    match item.kind {
        // A migration that updates rows is meant to, so the report does not mention it.
        ItemKind::Changes if item.due == RestoreOn::Undo => {}
        ItemKind::Changes => step.tallies.add(Movement::Overwritten, &item, item.count),
        _ => step.tallies.add(if item.held { Movement::Held } else { Movement::Shelved }, &item, item.count),
    }
    step.shelved.push(cx.ledger.shelve(cx.engine, item, rows)?);
    Ok(())
}

/// How much data a step has moved, for its report.
#[derive(Default)]
pub(super) struct Tallies(Vec<Tally>);

impl Tallies {
    /// Notes that `rows` of an item's kind moved.
    pub fn add(&mut self, movement: Movement, item: &Item, rows: u64) {
        let columns = if item.kind == ItemKind::Values { item.columns.clone() } else { Vec::new() };
        let table = item.table.to_string();
        match self.0.iter_mut().find(|it| (it.movement, &it.table, &it.columns) == (movement, &table, &columns)) {
            Some(tally) => tally.rows += rows,
            None if rows > 0 => self.0.push(Tally { movement, table, columns, rows }),
            None => {}
        }
    }

    /// Takes off what was restored to a table the `rows` and `values` that did not fit after all.
    pub fn subtract_restored(&mut self, table: &Key, rows: u64, values: u64) {
        for tally in self.0.iter_mut().filter(|it| it.movement == Movement::Restored && it.table == table.to_string()) {
            tally.rows = tally.rows.saturating_sub(if tally.columns.is_empty() { rows } else { values });
        }
        self.0.retain(|tally| tally.rows > 0);
    }

    pub fn take(&mut self) -> Vec<Tally> {
        std::mem::take(&mut self.0)
    }
}
