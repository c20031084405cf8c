//! What each step of a run asks of the database: its locks, and whether it is slow on tables of their present size.

use std::collections::{BTreeMap, BTreeSet};

use super::step::{Kind, Step};
use crate::engine::TableSize;
use crate::engine::workload::{Blocks, Workload};
use crate::execute::parsed::only_adds_rows;
use crate::execute::{LockReport, RunContext};
use crate::schema::{self, Catalog, Key, Object, Part, PartKind, Reference};
use crate::sql::{self, Dialect, Hint, Name, Statement, Subject, TokenSlice};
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
    /// The triggers that the run has defined, each with its table.
    triggers: Vec<(String, String)>,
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
            let mut work = Workload::of(statement, &code, &cx.live, dialect);
            self.add_side_effects(&mut work, statement, &code, &cx.live, dialect);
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
            work.locks.into_iter().for_each(|(name, blocks)| lock(&mut demand.locks, name, blocks));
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

    /// Adds the work that a statement sets off without naming it: triggers, foreign keys, and the search of a default partition.
    fn add_side_effects(
        &self,
        work: &mut Workload,
        statement: &Statement,
        code: &[&str],
        live: &Catalog,
        dialect: Dialect,
    ) {
        let mut waiting = statement.hints.clone();
        if statement.is_opaque() {
            waiting.extend(code.iter().flat_map(|text| sql::body_hints(text, dialect)));
        }
        let (set, mut seen) = (sql::assignments(std::slice::from_ref(statement), dialect), BTreeSet::new());
        while let Some(hint) = waiting.pop() {
            let (verb, name) = match &hint {
                Hint::Insert(name) => ("INSERT", name.name.to_lowercase()),
                Hint::Update(name) => ("UPDATE", name.name.to_lowercase()),
                Hint::Delete(name) => ("DELETE", name.name.to_lowercase()),
                _ => continue,
            };
            if !seen.insert((verb, name.clone())) {
                continue;
            }
            let is_it = |key: &Key| key.name.eq_ignore_ascii_case(&name);
            let tables = live.tables().filter(|table| live.family(&table.key).any(is_it));
            let triggers = tables.flat_map(|it| &it.parts).filter(|it| it.kind == PartKind::Trigger).map(|it| &it.sql);
            let added = self.triggers.iter().filter(|(table, _)| *table == name).map(|(_, sql)| sql);
            for sql in triggers.chain(added).filter(|sql| sql::code_tokens(sql, dialect).has(verb)) {
                let trigger =
                    Statement { sql: sql.clone(), line: 0, copy_data: None, control: None, hints: vec![Hint::Code] };
                let mut code = code_behind(&trigger, live, &self.defined, dialect);
                let reads_itself = code.iter().any(|text| sql::mentions(text, dialect).names.contains(&name));
                code.push(sql);
                waiting.extend(code.iter().flat_map(|text| sql::body_hints(text, dialect)));
                let more = Workload::of(&trigger, &code, live, dialect);
                work.scans.extend(more.scans.into_iter().filter(|it| reads_itself || *it != name));
                more.locks.into_iter().for_each(|(name, blocks)| lock(&mut work.locks, name, blocks));
                work.is_unknown |= more.is_unknown;
                work.is_unbounded |= more.is_unbounded;
            }
            let moves_key = |to: &Reference| {
                let primary = live.get(&to.table).and_then(Object::primary_key).filter(|_| to.columns.is_empty());
                let is_set = |column: &String| set.get(&name).is_none_or(|set| set.contains(&column.to_lowercase()));
                verb == "DELETE" || verb == "UPDATE" && primary.unwrap_or(&to.columns).iter().any(is_set)
            };
            for (child, key) in live.tables().flat_map(|table| table.parts.iter().map(move |part| (table, part))) {
                let Some(to) = key.references.as_ref().filter(|to| is_it(&to.table) && moves_key(to)) else { continue };
                let is_index = |it: &Part| it.references.is_none() && it.columns.starts_with(&key.columns);
                if to.cascades || !child.parts.iter().any(is_index) {
                    work.scans.insert(child.key.name.to_lowercase());
                }
                if to.cascades {
                    waiting.extend([Hint::Delete, Hint::Update].map(|write| write(Name::plain(&child.key.name))));
                }
            }
        }
        let words = if only_adds_rows(statement) { Vec::new() } else { statement.tokens(dialect) };
        if words.has("PARTITION OF") || words.has("ATTACH PARTITION") {
            let is_default = |table: &&Object| table.table.as_ref().is_some_and(|it| it.limits.starts_with("DEFAULT"));
            let defaults =
                live.tables().filter(is_default).filter(|it| it.parents().iter().any(|it| words.names(&it.name)));
            work.scans.extend(defaults.map(|table| table.key.name.to_lowercase()));
        }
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
                Hint::Alter(_, table)
                    if statement.starts_with("CREATE")
                        && statement.first_tokens(12, cx.dialect()).has("TRIGGER|RULE") =>
                {
                    self.triggers.push((table.name.to_lowercase(), statement.sql.clone()));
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

fn lock(locks: &mut BTreeMap<String, Blocks>, name: String, blocks: Blocks) {
    locks.entry(name).and_modify(|held| *held = blocks.max(*held)).or_insert(blocks);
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

/// The places of those statements of `steps` whose work a rollback leaves. `failed` is the file and line of the last one sent.
pub(super) fn beyond_rollback(steps: &[Step], failed: Option<(&str, usize)>, cx: &RunContext) -> Vec<String> {
    let (mut defined, mut places, dialect) = (BTreeMap::new(), Vec::new(), cx.dialect());
    let lasts = |text: &str| ["setval", "dblink"].iter().any(|name| text.to_lowercase().contains(name));
    for parsed in steps.iter().map(|step| step.parsed) {
        for (number, statement) in parsed.statements.iter().enumerate() {
            if failed.is_some_and(|(file, line)| parsed.file(number) == file && statement.line > line) {
                break;
            }
            if let [Hint::Create(Subject::Routine, name), ..] = &statement.hints[..] {
                defined.insert(name.name.to_lowercase(), statement.sql.clone());
            } else if statement.is_opaque()
                && code_behind(statement, &cx.live, &defined, dialect).into_iter().any(lasts)
                || lasts(&statement.sql) && (statement.is_opaque() || statement.tokens(dialect).has("setval ("))
            {
                places.push(parsed.place(number));
            }
        }
    }
    places
}
