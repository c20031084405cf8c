//! What each step of a run asks of the database: its locks, and whether it is slow on tables of their present size.

use std::collections::{BTreeMap, BTreeSet};

use super::step::{Kind, Step};
use crate::engine::TableSize;
use crate::engine::workload::{Blocks, Workload};
use crate::execute::parsed::only_adds_rows;
use crate::execute::{LockReport, RunContext};
use crate::schema::{self, Catalog, Key};
use crate::sql::{self, Dialect, Hint, Statement, Subject};
use crate::{ErrorKind, Result};

/// To go through a table of this size, or to write this much, is slow work.
const MANY_ROWS: u64 = 10_000;
const MANY_BYTES: u64 = 1 << 20;

/// What one step asks. Names are in lower case.
#[derive(Default)]
pub(super) struct Demand {
    locks: BTreeMap<String, Blocks>,
    scans: BTreeSet<String>,
    pub holds_locks: bool,
    pub is_slow: bool,
}

/// Follows the tables through the steps of a run.
#[derive(Default)]
pub(super) struct Survey {
    /// The sizes that have been asked for. `None` where the role may not know.
    sizes: BTreeMap<Key, Option<TableSize>>,
    /// The names that the run has given to tables which the application uses.
    renamed: BTreeSet<String>,
    /// The names of the tables that the run has made large, or given to large ones.
    grown: BTreeSet<String>,
    /// The routines and views that the run has defined.
    defined: BTreeMap<String, String>,
}

impl Survey {
    /// What the next step of the run asks.
    pub fn demand(&mut self, cx: &mut RunContext, step: &Step) -> Result<Demand> {
        let (mut demand, mut seeds, dialect) = (Demand::default(), (0, 0), cx.dialect());
        for statement in &step.parsed.statements {
            if only_adds_rows(statement) {
                seeds =
                    (seeds.0 + 1, seeds.1 + statement.sql.len() + statement.copy_data.as_ref().map_or(0, String::len));
                if seeds.0 > 100 && !statement.sql.to_lowercase().contains("select") {
                    continue;
                }
            }
            let code = code_behind(statement, &cx.live, &self.defined, dialect);
            let work = Workload::of(statement, &code, &cx.live, dialect);
            let mut is_slow = work.is_unbounded;
            for name in &work.scans {
                is_slow = is_slow || self.is_large(cx, name)?;
            }
            if work.is_unknown {
                let names: Vec<String> = cx.live.tables().map(|table| table.key.name.to_lowercase()).collect();
                is_slow = names
                    .iter()
                    .try_fold(is_slow, |found, name| Result::<bool>::Ok(found || self.is_large(cx, name)?))?;
            }
            self.follow(cx, statement, is_slow)?;
            demand.is_slow |= is_slow;
            demand.holds_locks |= work.is_unknown;
            demand.scans.extend(work.scans);
            for (name, blocks) in work.locks {
                demand.locks.entry(name).and_modify(|held| *held = blocks.max(*held)).or_insert(blocks);
            }
        }
        demand.is_slow |= seeds.0 > MANY_ROWS / 5 || seeds.1 as u64 > MANY_BYTES;
        if let Kind::Undo(applied) = step.kind {
            for name in applied.effect.transitions.iter().map(|it| it.key.name.to_lowercase()) {
                demand.is_slow |= self.is_large(cx, &name)?;
                demand.locks.insert(name, Blocks::ReadsAndWrites);
            }
        }
        let is_in_use = |name: &String| cx.live.objects.called(name).next().is_some() || self.renamed.contains(name);
        demand.holds_locks |= demand.locks.keys().any(is_in_use);
        if cx.engine.capabilities().has_one_writer {
            // Slow work takes the one lock that there is, so only earlier slow work adds to the wait.
            demand.holds_locks = demand.is_slow;
        }
        Ok(demand)
    }

    /// The existing tables that a step locks or goes through, with their sizes.
    pub fn describe(&mut self, cx: &mut RunContext, demand: &Demand) -> Result<Vec<LockReport>> {
        let mut reports = Vec::new();
        for name in demand.locks.keys().chain(&demand.scans).collect::<BTreeSet<_>>() {
            for key in tables_called(&cx.live, name) {
                let size = self.size(cx, &key)?;
                reports.push(LockReport {
                    table: key.to_string(),
                    blocks: demand.locks.get(name).copied(),
                    scans: demand.scans.contains(name),
                    rows: size.map(|size| size.rows),
                    bytes: size.and_then(|size| size.bytes),
                });
            }
        }
        Ok(reports)
    }

    fn follow(&mut self, cx: &mut RunContext, statement: &Statement, is_slow: bool) -> Result<()> {
        for hint in &statement.hints {
            match hint {
                Hint::Insert(table) if is_slow => drop(self.grown.insert(table.name.to_lowercase())),
                Hint::Create(Subject::Routine | Subject::View, name) => {
                    self.defined.insert(name.name.to_lowercase(), statement.sql.clone());
                }
                Hint::Rename { from, to, .. } => {
                    if self.is_large(cx, &from.name.to_lowercase())? {
                        self.grown.insert(to.name.to_lowercase());
                    }
                    self.renamed.insert(to.name.to_lowercase());
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn is_large(&mut self, cx: &mut RunContext, name: &str) -> Result<bool> {
        let is_large = |size: TableSize| size.rows >= MANY_ROWS || size.bytes >= Some(MANY_BYTES);
        let mut found = self.grown.contains(name);
        for key in tables_called(&cx.live, name) {
            found = found || self.size(cx, &key)?.is_none_or(is_large);
        }
        Ok(found)
    }

    fn size(&mut self, cx: &mut RunContext, table: &Key) -> Result<Option<TableSize>> {
        if let Some(size) = self.sizes.get(table) {
            return Ok(*size);
        }
        let size = match cx.engine.table_size(table) {
            // The role may not look, or another session keeps the table locked.
            Err(error) if matches!(error.kind(), ErrorKind::Sql | ErrorKind::Locked) => {
                cx.engine.rollback().map(|()| None)?
            }
            size => Some(size?),
        };
        Ok(*self.sizes.entry(table.clone()).or_insert(size))
    }
}

fn tables_called(catalog: &Catalog, name: &str) -> Vec<Key> {
    catalog.objects.called(name).filter(|it| it.key.kind == schema::Kind::Table).map(|it| it.key.clone()).collect()
}

/// The text of the routines and views that a statement names, and of those that they name.
/// `defined` has the ones that are not in the catalog yet.
pub(super) fn code_behind<'a>(
    statement: &Statement,
    catalog: &'a Catalog,
    defined: &'a BTreeMap<String, String>,
    dialect: Dialect,
) -> Vec<&'a str> {
    let (mut code, mut seen) = (Vec::new(), BTreeSet::new());
    let mut waiting: Vec<String> = sql::mentions(&statement.sql, dialect).names.into_iter().collect();
    while let Some(name) = waiting.pop() {
        let is_code = |kind| matches!(kind, schema::Kind::Routine | schema::Kind::View);
        let known = catalog.objects.called(&name).filter(|it| is_code(it.key.kind)).map(|it| &it.sql);
        for text in known.chain(defined.get(&name)).filter(|text| seen.insert(text.as_str())) {
            waiting.extend(sql::mentions(text, dialect).names);
            code.push(text.as_str());
        }
    }
    code
}
