//! Reads the costs of one statement from its relations before and after it. Pure.

use std::collections::{BTreeMap, BTreeSet};

use super::relations::{Relation, Relations};
use super::stand_in;
use crate::engine::cost::{Cost, Lock, Measurement, NEW_COLUMN, PLAIN_COLUMN, QUIET_HOUR, Wait, waiters};
use crate::schema::without_public;
use crate::sql::{Dialect, Hint, Name, Statement, Subject, Token, TokenSlice};

/// One statement that has run.
pub struct Change<'a> {
    pub statement: &'a Statement,
    /// Every relation before it.
    pub before: &'a Relations,
    /// The relations that its transaction had touched before it.
    pub held: &'a Relations,
    /// The counts of scans before it.
    pub scans: &'a BTreeMap<u64, u64>,
    /// The relations that its transaction has touched now.
    pub after: &'a Relations,
}

/// The locks among `touched` that hold up the application. A partition goes by the name of its locked root.
pub fn locks(touched: &Relations, known: &Relations) -> Vec<Lock> {
    let is_own = |(id, relation): &(&u64, &Relation)| {
        let is_covered = relation.owner != **id && touched.get(&relation.owner).is_some_and(Relation::is_blocked);
        relation.is_blocked() && !relation.is_index() && !is_covered && known.contains_key(id)
    };
    touched.iter().filter(is_own).map(|(_, it)| Lock { table: it.name.clone(), stops_reads: it.stops_reads }).collect()
}

fn shown(name: &Name) -> String {
    without_public(&format!("{}.{}", name.schema.as_deref().unwrap_or("public"), name.name)).to_owned()
}

/// A table that was there before the statement.
struct Table<'a> {
    id: u64,
    was: &'a Relation,
    is: &'a Relation,
    /// The table itself or, where the statement went through its root, that root.
    root: &'a Relation,
}

impl Table<'_> {
    /// The name by which to tell whether it has rows in production.
    fn judged(&self) -> Name {
        if self.is.name.name.starts_with(stand_in::PREFIX) { &self.root.name } else { &self.is.name }.clone()
    }

    fn cost(&self, wait: Wait, what: String, advice: &'static str) -> Cost {
        Cost { wait, table: self.judged(), what, advice }
    }

    fn name(&self) -> String {
        shown(&self.root.name)
    }

    fn waiters(&self) -> &'static str {
        if self.is.is_materialized_view() { "reads" } else { waiters(self.is.stops_reads || self.root.stops_reads) }
    }
}

impl<'a> Change<'a> {
    pub fn read(&self) -> Measurement {
        let words = self.statement.tokens(Dialect::Postgres);
        let tables: Vec<Table> = self.after.iter().filter_map(|(id, is)| self.table(*id, is)).collect();
        let mut measurement = Measurement::default();
        let mut spoken_of = Vec::new();
        let checks_own_table = tables.iter().any(|table| self.alters(table) && self.scans_of(table) > 0);
        for table in &tables {
            let mut costs = self.locks_outright(table, &words);
            if table.is.has_rows() && !self.empties(table, &words) {
                // A foreign key is checked against its parent too. That is said once, of the table that gets the key.
                let is_bystander = checks_own_table && !self.alters(table);
                if self.scans_of(table) > 0 && !is_bystander || table.is.file != table.was.file {
                    measurement.scanned.push(table.judged());
                }
                costs.extend(self.works_on(table, &words, is_bystander));
            }
            if !costs.is_empty() {
                spoken_of.push(&table.root.name);
            }
            measurement.costs.extend(costs);
        }
        measurement.held = locks(self.held, self.before);
        measurement.held.retain(|lock| !spoken_of.contains(&&lock.table));
        measurement
    }

    fn table(&self, id: u64, is: &'a Relation) -> Option<Table<'a>> {
        let was = self.before.get(&id).filter(|_| !is.is_index())?;
        let is_stand_in = is.name.name.starts_with(stand_in::PREFIX);
        let root = self.after.get(&was.owner).filter(|root| root.is_blocked() || is_stand_in);
        Some(Table { id, was, is, root: root.unwrap_or(is) })
    }

    fn alters(&self, table: &Table) -> bool {
        self.statement.hints.iter().any(|hint| {
            matches!(hint, Hint::Alter(Subject::Table, name) if name.may_be(&table.is.name) || name.may_be(&table.root.name))
        })
    }

    /// `TRUNCATE` gives a table new files too, and takes no time.
    fn empties(&self, table: &Table, words: &[Token]) -> bool {
        let deletes = |hint: &Hint| matches!(hint, Hint::Delete(name) if name.may_be(&table.root.name));
        words.starts("TRUNCATE")
            || table.is.file != table.was.file && !self.alters(table) && self.statement.hints.iter().any(deletes)
    }

    /// How often the statement scanned a table or one of its indexes.
    fn scans_of(&self, table: &Table) -> u64 {
        let own = self.after.iter().filter(|(id, it)| **id == table.id || it.is_index() && it.owner == table.id);
        own.map(|(id, it)| it.scans.saturating_sub(self.scans.get(id).copied().unwrap_or(0))).sum()
    }

    /// The indexes of a table that the statement built. One that is only defined anew keeps its file.
    fn built_on(&self, table: &Table) -> Vec<&'a Relation> {
        let indexes = |relations: &'a Relations| relations.values().filter(|it| it.is_index() && it.owner == table.id);
        let files: BTreeSet<u64> = indexes(self.before).map(|index| index.file).chain([0]).collect();
        indexes(self.after).filter(|index| !files.contains(&index.file)).collect()
    }

    /// The costs that lie in a lock alone.
    fn locks_outright(&self, table: &Table, words: &[Token]) -> Vec<Cost> {
        let (name, who, mut costs) = (table.name(), table.waiters(), Vec::new());
        if words.starts("LOCK") && words.names(&table.is.name.name) && table.is.is_blocked() {
            let what = format!("locks {name} until the migration commits, and {who} wait");
            costs.push(table.cost(Wait::Lock, what, QUIET_HOUR));
        }
        for hint in self.statement.hints.iter().filter(|_| table.is.stops_reads) {
            let Hint::Drop(Subject::Part, index) = hint else { continue };
            if self.before.values().any(|it| it.is_index() && it.owner == table.id && index.may_be(&it.name)) {
                let what =
                    format!("locks {name} to drop the index {}, and {who} wait behind any long query", index.name);
                // The index of a partitioned table cannot be dropped concurrently.
                let advice = if table.is.has_rows() {
                    "use DROP INDEX CONCURRENTLY, in a migration of its own"
                } else {
                    QUIET_HOUR
                };
                costs.push(table.cost(Wait::Removal, what, advice));
            }
        }
        if table.was.owner != table.id && table.is.owner == table.id && table.root.stops_reads {
            let what =
                format!("locks {name} to detach {}, and {who} wait behind any long query", shown(&table.is.name));
            let advice = "use DETACH PARTITION ... CONCURRENTLY, in a migration of its own";
            costs.push(Cost { wait: Wait::Removal, table: table.root.name.clone(), what, advice });
        }
        costs
    }

    /// The costs that grow with a table's rows.
    fn works_on(&self, table: &Table, words: &[Token], is_bystander: bool) -> Vec<Cost> {
        let (name, who) = (table.name(), table.waiters());
        if table.is.file != table.was.file {
            return vec![match words.starts("REFRESH") {
                true => table.cost(Wait::Lock, format!("refreshes {name}, and {who} wait"), "add CONCURRENTLY"),
                false => table.cost(
                    Wait::Rewrite,
                    format!("rewrites {name}, and {who} wait"),
                    self.instead_of_rewrite(words),
                ),
            }];
        }
        let built = self.built_on(table);
        let mut costs = Vec::new();
        if !built.is_empty() && (table.is.is_blocked() || words.starts("REINDEX|ALTER")) {
            let what = match built.as_slice() {
                [index] if table.root.name == table.is.name => format!("the index {}", index.name.name),
                [_] => "an index".to_owned(),
                _ => format!("{} indexes", built.len()),
            };
            let advice = self.instead_of_index(table, words);
            costs.push(table.cost(Wait::Index, format!("builds {what} on {name}, and {who} wait"), advice));
        }
        let held = self.held.get(&table.id).map_or((false, false), |it| (it.stops_writes, it.stops_reads));
        let is_own_lock = self.alters(table) || held != (table.is.stops_writes, table.is.stops_reads);
        // Each index that is built takes one scan, and that of an exclusion constraint takes two.
        let for_indexes = built.len() as u64 * if words.has("EXCLUDE") { 2 } else { 1 };
        if self.scans_of(table) > for_indexes && table.is.is_blocked() && is_own_lock && !is_bystander {
            let what = format!("checks every row of {name}, and {who} wait");
            costs.push(table.cost(Wait::Scan, what, self.instead_of_scan(words)));
        }
        costs
    }

    fn converts(&self) -> bool {
        self.statement.hints.iter().any(|hint| matches!(hint, Hint::Convert { .. }))
    }

    fn instead_of_rewrite(&self, words: &[Token]) -> &'static str {
        match () {
            () if self.converts() => NEW_COLUMN,
            () if words.has("ADD") => PLAIN_COLUMN,
            () if words.starts("VACUUM|CLUSTER") => "use pg_repack, or do it while the application is stopped or quiet",
            () => QUIET_HOUR,
        }
    }

    fn instead_of_index(&self, table: &Table, words: &[Token]) -> &'static str {
        match () {
            () if words.starts("REINDEX") => "add CONCURRENTLY",
            () if self.converts() => "drop the column's indexes first, and create them again CONCURRENTLY",
            () if words.has("EXCLUDE") || words.has("SET TABLESPACE") => QUIET_HOUR,
            () if words.has("ATTACH PARTITION") => "first give the table its parent's indexes CONCURRENTLY",
            () if table.root.name != table.is.name => {
                "create the index ON ONLY the table and CONCURRENTLY on each partition, and attach those to it"
            }
            () if words.starts("ALTER") => {
                "use CREATE UNIQUE INDEX CONCURRENTLY, and then ADD CONSTRAINT ... USING INDEX"
            }
            () => "use CREATE INDEX CONCURRENTLY, in a migration of its own",
        }
    }

    fn instead_of_scan(&self, words: &[Token]) -> &'static str {
        match () {
            () if words.has("ATTACH PARTITION") || words.has("PARTITION OF") => {
                "first add and validate a CHECK that proves the bounds, on the table and on any default partition"
            }
            () if words.starts("ALTER DOMAIN") => {
                "add a CHECK ... NOT VALID to each table instead, and validate it later"
            }
            () if words.has("VALIDATE CONSTRAINT") => "move VALIDATE CONSTRAINT to a migration of its own",
            () if words.has("SET NOT NULL") || words.has("USING INDEX") => {
                "first add CHECK (column IS NOT NULL) NOT VALID, and validate it in a migration of its own"
            }
            () if self.converts() => {
                "drop the column's checks first, add them again NOT VALID, and validate them later"
            }
            () => "add the constraint NOT VALID, and VALIDATE CONSTRAINT in a migration of its own",
        }
    }
}
