//! The drop guard: refuses a run that would drop tables, columns, partitions or attributes which hold data.
//!
//! It judges what a migration does to the catalog. In a transaction it looks afterwards, and the
//! refusal is a rollback. Where no rollback covers a step, it looks at a rehearsal on a scratch
//! database first, and without one it judges the statements against the catalog. A place that was
//! empty is looked at once more, just before the statement that drops it.

pub(super) mod effect;
pub(super) mod forecast;
pub(super) mod rebuild;
mod rehearsal;
pub(super) mod rows;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use self::effect::Target;
use self::rebuild::Rebuild;
use self::rows::Rows;
use super::Check;
use super::step::Step;
use crate::engine::{Row, Value, typed};
use crate::execute::RunContext;
use crate::schema::{Catalog, RenameMap};
use crate::sql::{self, Hint, Name, Statement};
use crate::{Error, ErrorKind, Result};

/// A table of more rows than this is not searched for a column's values again under a lock.
const FEW_ROWS: u64 = 50_000;

/// Refuses to take the database to `target` by DDL, if that would drop data.
pub fn refuse_drops(cx: &mut RunContext, target: &Catalog, renames: &RenameMap) -> Result<()> {
    let dropped = effect::dropped(cx.live.tables(), target, renames);
    let counted = dropped.iter().map(|target| Ok((target, Rows::of(cx.engine, target)?)));
    rows::refuse(counted.collect::<Result<Vec<_>>>()?)
}

/// Watches over the data that was there before the migrations which a run applies.
pub(super) struct Guard<'a> {
    start: Catalog,
    steps: Vec<Step<'a>>,
    /// The statements of all the steps, and the place among them of each step's first.
    statements: Vec<&'a Statement>,
    offsets: Vec<usize>,
    rebuilds: Vec<Rebuild>,
    counted: BTreeMap<Target, Rows>,
}

/// What is known of the steps before they run.
pub(super) struct Outlook<'a> {
    /// How many statements have run already.
    pub done: usize,
    /// For each step, whether a rollback can take it back.
    pub covered: Vec<bool>,
    /// The comparison with the stamps, if a step that is not covered has one.
    pub check: Option<Check<'a>>,
    /// Whether drops are refused.
    pub is_on: bool,
}

impl<'a> Guard<'a> {
    pub fn new(start: &Catalog, steps: &[Step<'a>], cx: &RunContext) -> Self {
        let (mut statements, mut offsets) = (Vec::new(), Vec::new());
        for step in steps {
            offsets.push(statements.len());
            statements.extend(&step.parsed.statements);
        }
        let rebuilds = rebuild::rebuilds(start, &statements, cx.dialect());
        Self { start: start.clone(), steps: steps.to_vec(), statements, offsets, rebuilds, counted: BTreeMap::new() }
    }

    /// How many statements come before a step.
    pub fn offset(&self, step: usize) -> usize {
        self.offsets.get(step).copied().unwrap_or(self.statements.len())
    }

    /// Refuses what can be known to be wrong before the steps run. No transaction may be open.
    pub fn foresee(&mut self, cx: &mut RunContext, outlook: &Outlook) -> Result<()> {
        if self.start.tables().next().is_none() {
            return Ok(());
        }
        let dialect = cx.dialect();
        let is_risky =
            |at: &usize| !outlook.covered[*at] && self.steps[*at].parsed.statements.iter().any(forecast::may_drop);
        let risky: Vec<usize> = (0..self.steps.len()).filter(|at| outlook.is_on && is_risky(at)).collect();
        let mut named = BTreeSet::new();
        if outlook.is_on && self.statements.iter().any(|statement| forecast::may_drop(statement)) {
            named = forecast::named(&self.start, &self.statements, &self.rebuilds, dialect);
            self.count(cx, &named, outlook.done)?;
            self.refuse_unseen(cx, outlook.done)?;
            for &at in risky.iter().filter(|_| outlook.done == 0) {
                self.refuse_partial_copies(cx, self.offset(at)..self.offset(at + 1))?;
            }
        }
        // A refusal that is likely is better found without locking anything.
        let is_likely = named.iter().any(|target| self.counted[target] != Rows::NONE);
        if risky.is_empty() && !is_likely && outlook.check.is_none() {
            return Ok(());
        }
        let rehearsed = rehearsal::rehearse(cx, self, outlook.check)?;
        if !outlook.is_on {
            return Ok(());
        }
        let mut lost = rehearsed.lost;
        for &at in &risky {
            let (parsed, end) = (self.steps[at].parsed, self.offset(at + 1));
            // On an empty database, code may take another path than it will on the real one.
            if at >= rehearsed.steps || parsed.hints().any(Hint::is_opaque) {
                let [earlier, all] = [self.offset(at), end]
                    .map(|end| forecast::named(&self.start, &self.statements[..end], &self.rebuilds, dialect));
                lost.extend(all.difference(&earlier).cloned());
            }
        }
        self.count(cx, &lost, outlook.done)?;
        self.refuse(&lost)?;
        let Some(obstacle) = rehearsed.obstacle else { return Ok(()) };
        for parsed in risky.iter().filter(|&&at| at >= rehearsed.steps).map(|&at| self.steps[at].parsed) {
            if let Some((number, _)) = forecast::unreadable(&self.start, &parsed.statements, dialect) {
                return Err(Error::refused("instep cannot tell whether this run would drop data from a protected database")
                    .detail(format!("This builds its SQL at run time: {}", parsed.place(number)))
                    .detail(format!("It could not be rehearsed on a scratch database: {}", obstacle.message()))
                    .hint("give a role that may create databases with --scratch-url, or take a backup and add --destructive-force"));
            }
        }
        Ok(())
    }

    /// Refuses what no rehearsal shows: a copy that row security would cut short, and the drop of a whole database.
    fn refuse_unseen(&mut self, cx: &mut RunContext, done: usize) -> Result<()> {
        let mut unseen = BTreeSet::new();
        for rebuild in self.rebuilds.iter().filter(|it| it.at >= done && !it.copies.is_empty() && it.is_certain) {
            if cx.engine.hides_rows(&rebuild.origin)? {
                unseen.insert(Target::Table(rebuild.origin.clone()));
            }
        }
        if !typed::sql_writer(cx.dialect()).has_schemas() {
            unseen.extend(forecast::databases(&self.statements[done..]));
        }
        self.count(cx, &unseen, done)?;
        self.refuse(&unseen)
    }

    /// Refuses the rebuilds among these statements whose query leaves rows behind. An empty scratch database does not show that.
    fn refuse_partial_copies(&self, cx: &mut RunContext, places: Range<usize>) -> Result<()> {
        for rebuild in self.rebuilds.iter().filter(|rebuild| places.contains(&rebuild.at)) {
            let Some(query) = rebuild.picking_query(&self.statements, cx.dialect()) else { continue };
            let table = cx.engine.qualify(&rebuild.origin);
            match cx.engine.query(
                &format!("SELECT (SELECT count(*) FROM {table}) - (SELECT count(*) FROM ({query}\n) picked)"),
                &[],
            ) {
                // It cannot stand alone. The rows are counted again before the drop.
                Err(error) if matches!(error.kind(), ErrorKind::Sql | ErrorKind::Data) => cx.engine.rollback()?,
                rows => rows::refuse([(&Target::Table(rebuild.origin.clone()), Rows::Counted(surplus(&rows?)))])?,
            }
        }
        Ok(())
    }

    /// What the steps up to `step` have dropped, now that it has taken the schema from `before` to `after`.
    pub fn lost(&self, step: usize, [before, after]: [&Catalog; 2], dialect: sql::Dialect) -> BTreeSet<Target> {
        let has_shrunk = |key| {
            let lacks = |name: &str| after.get(key).is_none_or(|new| new.column(name).is_none());
            before.get(key).is_some_and(|old| old.columns().iter().any(|column| lacks(&column.name)))
        };
        let is_suspect = self.steps[step].parsed.statements.iter().any(forecast::may_drop);
        if self.start.tables().next().is_none() || !is_suspect && !before.changed_keys(after).iter().any(has_shrunk) {
            return BTreeSet::new();
        }
        effect::lost([&self.start, after], &self.statements[..self.offset(step + 1)], &self.rebuilds, dialect)
    }

    /// Those of these places whose rows have not been counted.
    pub fn uncounted(&self, targets: &BTreeSet<Target>) -> BTreeSet<Target> {
        targets.iter().filter(|target| !self.counted.contains_key(target)).cloned().collect()
    }

    /// Counts the rows of those places that have not been counted. `done` statements have run.
    pub fn count(&mut self, cx: &mut RunContext, targets: &BTreeSet<Target>, done: usize) -> Result<()> {
        for (target, now) in self.present(cx, self.uncounted(targets).iter(), done) {
            let rows = now.map_or(Ok(Rows::NONE), |now| Rows::of(cx.engine, &now))?;
            self.counted.insert(target, rows);
        }
        Ok(())
    }

    /// Fails if any of these places holds data, or has not been counted.
    pub fn refuse(&self, targets: &BTreeSet<Target>) -> Result<()> {
        let is_implied = |target: &Target| match target.table() {
            Some(table) => !matches!(target, Target::Table(_)) && targets.contains(&Target::Table(table.clone())),
            None => false,
        };
        let targets = targets.iter().filter(|target| !is_implied(target));
        rows::refuse(targets.map(|target| (target, self.counted.get(target).copied().unwrap_or(Rows::Hidden))))
    }

    /// Each place with its present names, after `done` statements, unless it is gone.
    fn present<'t>(
        &self,
        cx: &RunContext,
        targets: impl Iterator<Item = &'t Target>,
        done: usize,
    ) -> Vec<(Target, Option<Target>)> {
        let live = &cx.live;
        let lineage = RenameMap::find(&self.start, live, self.statements[..done].iter().flat_map(|it| &it.hints));
        let locate = |target: &Target| {
            let Some(key) = target.table() else { return Some(target.clone()) };
            let table = lineage.successor(key, live)?;
            let column = |name: &str| Some(table.column(lineage.column(key, name)?)?.name.clone());
            Some(match target {
                Target::Column(_, name) => Target::Column(table.key.clone(), column(name)?),
                Target::Attribute(_, name, inner) => {
                    let name = column(name)?;
                    let owner = live.get(table.column(&name)?.user_type.as_ref()?)?;
                    Target::Attribute(table.key.clone(), name, effect::attributes(owner, cx.dialect()).take(inner)?)
                }
                Target::Partition(_, name) => {
                    Target::Partition(table.key.clone(), effect::partitions(table).take(name)?)
                }
                _ => Target::Table(table.key.clone()),
            })
        };
        targets.map(|target| (target.clone(), locate(target))).collect()
    }

    /// The guard as it stands beside one step.
    pub fn watch(&self, step: usize) -> Watch<'_> {
        Watch { guard: Some(self), offset: self.offset(step) }
    }
}

/// Looks at the rows once more, just before a statement of one step drops them.
#[derive(Clone, Copy)]
pub(super) struct Watch<'g> {
    guard: Option<&'g Guard<'g>>,
    offset: usize,
}

impl Watch<'_> {
    /// For a written down, whose drops are counted by other means.
    pub const IDLE: Self = Self { guard: None, offset: 0 };

    /// Whether [`Watch::before`] needs the schema to be read up to this statement.
    pub fn needs_schema(&self, number: usize) -> bool {
        self.guard.is_some_and(|guard| {
            guard.counted.values().any(|rows| *rows == Rows::NONE)
                && forecast::may_drop(guard.statements[self.offset + number])
        })
    }

    /// Refuses the statement `number` if the application has written to a place that was empty, or has
    /// written rows that a copy lacks. `can_read` is false while the script has locked instep's own session out.
    pub fn before(&self, cx: &mut RunContext, number: usize, can_read: bool) -> Result<()> {
        let (Some(guard), at) = (self.guard, self.offset + number) else { return Ok(()) };
        for rebuild in
            guard.rebuilds.iter().filter(|it| it.at == at && it.is_certain && !it.copies.is_empty() && !it.is_pruned)
        {
            let missing = if can_read { uncopied(cx, rebuild)? } else { None };
            let unsure = if rebuild.is_filtered { Rows::Hidden } else { Rows::NONE };
            rows::refuse([(&Target::Table(rebuild.origin.clone()), missing.map_or(unsure, Rows::Counted))])?;
        }
        if !can_read || !self.needs_schema(number) {
            return Ok(());
        }
        let statement = guard.statements[at];
        let names = sql::mentions(&statement.sql, cx.dialect()).names;
        let reaches_further = statement.hints.iter().any(|hint| hint.is_opaque() || *hint == Hint::Cascade);
        let empty = guard.counted.iter().filter(|(_, rows)| **rows == Rows::NONE).map(|(target, _)| target);
        for (target, now) in guard.present(cx, empty, at) {
            let Some((now, table)) = now.as_ref().and_then(|now| Some((now, now.table()?))) else { continue };
            let is_it = |name: &Name| {
                [&target, now].iter().any(|it| it.table().is_some_and(|it| it.name.eq_ignore_ascii_case(&name.name)))
            };
            let mut hints = guard.statements[..at].iter().flat_map(|statement| &statement.hints);
            let is_filled_by_run =
                hints.any(|hint| matches!(hint, Hint::Insert(name) | Hint::Update(name) if is_it(name)));
            let is_named = names.contains(&table.name.to_lowercase());
            if is_filled_by_run || !is_named && !reaches_further {
                continue;
            }
            if matches!(now, Target::Table(_) | Target::Partition(..)) || cx.engine.table_size(table)?.rows <= FEW_ROWS
            {
                if is_named {
                    cx.engine.lock_table(&cx.engine.qualify(table))?;
                }
                rows::refuse([(&target, Rows::of(cx.engine, now)?)])?;
            }
        }
        Ok(())
    }
}

/// How many more rows a table has than its copies, unless one of those is in a session that instep cannot see.
fn uncopied(cx: &mut RunContext, rebuild: &Rebuild) -> Result<Option<u64>> {
    let quoted = |name: &Name| {
        name.schema.iter().chain([&name.name]).map(|it| cx.engine.quote(it)).collect::<Vec<_>>().join(".")
    };
    let counts = [&rebuild.name]
        .into_iter()
        .chain(&rebuild.copies)
        .map(|name| format!("(SELECT count(*) FROM {})", quoted(name)));
    let (sql, table) = (format!("SELECT {}", counts.collect::<Vec<_>>().join(" - ")), quoted(&rebuild.name));
    cx.engine.lock_table(&table)?;
    match cx.engine.query(&sql, &[]) {
        Err(error) if error.kind() == ErrorKind::Sql && !cx.has_transactional_ddl() => Ok(None),
        rows => Ok(Some(surplus(&rows?))),
    }
}

/// The difference of counts that a query has returned, or 0 if that is negative.
fn surplus(rows: &[Row]) -> u64 {
    rows.concat().first().and_then(Value::as_int).map_or(0, |more| more.max(0).unsigned_abs())
}
