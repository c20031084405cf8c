//! The shelf: what a step takes from the rows is set aside, and the opposite step brings it back.
//!
//! Both halves compare copies of a table. After a step, `residue` shelves the difference between
//! the rows before and after. In the opposite step, `merge` decides from the shelved items what
//! each row should be, `write` makes it so, and `links` removes what is left without a parent.

mod browse;
mod fills;
mod lift;
mod links;
mod mapping;
mod merge;
mod residue;
mod restock;
mod seeds;
mod write;

pub(super) use links::Links;
pub(super) use mapping::ColumnMapping;
pub(super) use restock::Restock;

use super::run::Run;
use super::{Movement, Tally};
use crate::execute::ParsedMigration;
use crate::execute::risk::runs_code;
use crate::ledger::{Item, ItemKind, RestoreOn};
use crate::migration::Migration;
use crate::rows::Spool;
use crate::schema::{Key, RenameMap};
use crate::sql::{self, Dialect, Hint, Statement};
use crate::{Error, Result};

/// The migration that shelf items belong to.
pub(super) struct Owner<'a> {
    name: String,
    checksum: String,
    up: Option<(&'a ParsedMigration, Dialect)>,
}

impl<'a> Owner<'a> {
    pub fn new(migration: &Migration, up: &'a ParsedMigration, dialect: Dialect) -> Self {
        Self { name: migration.name.clone(), checksum: migration.checksum.to_string(), up: Some((up, dialect)) }
    }

    pub fn named(name: &str) -> Self {
        Self { name: name.to_owned(), checksum: String::new(), up: None }
    }

    pub fn item(&self, due: RestoreOn, table: &Key) -> Item {
        Item {
            migration: self.name.clone(),
            checksum: self.checksum.clone(),
            due,
            table: table.clone(),
            ..Item::default()
        }
    }

    /// A digest of the statements that write a table's rows. An edit that keeps it changes nothing about them.
    fn writer(&self, table: &Key) -> String {
        let Some((up, dialect)) = self.up else { return String::new() };
        let name = table.name.to_lowercase();
        let writes =
            |statement: &Statement| statement.hints.iter().any(|h| runs_code(h) || matches!(h, Hint::Convert { .. }));
        let names_it =
            |statement: &Statement| writes(statement) && sql::mentions(&statement.sql, dialect).names.contains(&name);
        if up.statements.iter().any(names_it) { up.digest(dialect, names_it) } else { up.digest(dialect, writes) }
    }
}

impl Run<'_> {
    /// The items that come back with a migration: those of its name, or of its checksum under a name that is gone.
    pub(super) fn due_on_apply(&self, migration: &Migration) -> Vec<Item> {
        let waiting = || self.ledger.items().filter(|item| item.due == RestoreOn::Apply);
        let by_checksum = waiting().filter(|item| {
            item.checksum == migration.checksum.as_str()
                && !self.ledger.is_active(&item.migration)
                && !self.wanted.contains_key(&item.migration)
        });
        let former = by_checksum.last().map(|item| &item.migration);
        // A renumbering can pass a name on to another migration.
        let is_renumbered = |item: &Item| {
            self.wanted.get(&item.migration).is_some_and(|checksum| *checksum != item.checksum)
                && self.wanted.values().any(|checksum| *checksum == item.checksum)
        };
        let is_due = |item: &&Item| match is_renumbered(item) {
            true => item.checksum == migration.checksum.as_str(),
            false => item.migration == migration.name || Some(&item.migration) == former,
        };
        waiting().filter(is_due).cloned().collect()
    }

    /// Keeps other migrations' items pointing at a table or column that this step renamed.
    pub(super) fn follow_renames(&mut self, lineage: &RenameMap) {
        if lineage.renames.is_empty() {
            return;
        }
        let (name, before) = (&self.step.report.name, &self.step.before);
        self.ledger.edit_items(|item| {
            let follows = item.due == RestoreOn::Apply
                && !item.whole
                && item.migration != *name
                && before.get(&item.table).is_some();
            let table = lineage.key(&item.table).filter(|_| follows)?.clone();
            let later = |names: &[String]| {
                names.iter().map(|c| lineage.column(&item.table, c).unwrap_or(c).to_owned()).collect()
            };
            Some(Item { table, columns: later(&item.columns), key: later(&item.key), ..item.clone() })
                .filter(|new| new != item)
        });
    }

    /// Puts an item on the shelf, unless it is empty.
    fn shelve(&mut self, item: Item, rows: &Spool<2>) -> Result<()> {
        if rows.is_empty() && item.counters.is_empty() {
            return Ok(());
        }
        let limit = self.settings.config.shelf_limit;
        let total = self.ledger.items().map(Item::bytes).sum::<u64>() + rows.size().bytes;
        if total > limit && !rows.is_empty() && item.due != RestoreOn::Never {
            let [total, limit] = [total, limit].map(crate::words::bytes);
            let table = &item.table;
            return Err(Error::refused(format!(
                "shelving the rows of {table} would take the shelf to {total}, past shelf_limit ({limit})"
            ))
            .hint("raise shelf_limit in instep.toml, or make room with `instep shelf drop`"));
        }
        match item.kind {
            // To change rows is what such a migration is for.
            ItemKind::Changes if item.due == RestoreOn::Undo => {}
            ItemKind::Changes => self.tally(Movement::Overwritten, &item, item.count),
            _ => self.tally(if item.held { Movement::Held } else { Movement::Shelved }, &item, item.count),
        }
        self.ledger.shelve(self.engine, item, rows)
    }

    /// Adds to the step's report that `rows` of an item's kind moved.
    fn tally(&mut self, movement: Movement, item: &Item, rows: u64) {
        let columns = if item.kind == ItemKind::Values { item.columns.clone() } else { Vec::new() };
        let table = item.table.to_string();
        let data = &mut self.step.report.data;
        match data
            .iter_mut()
            .find(|tally| (tally.movement, &tally.table, &tally.columns) == (movement, &table, &columns))
        {
            Some(tally) => tally.rows += rows,
            None if rows > 0 => data.push(Tally { movement, table, columns, rows }),
            None => {}
        }
    }
}
