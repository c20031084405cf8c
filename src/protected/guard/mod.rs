//! The drop guard: refuses a run that would drop tables, columns, partitions or attributes which hold data.
//!
//! It judges what a migration does to the catalog. In a transaction it looks afterwards, and the
//! refusal is a rollback. Where no rollback covers a step, it looks at a rehearsal on a scratch
//! database first, and without one it judges the statements against the catalog. Beside the run, `watch`
//! looks at what each statement is about to drop, and `copies` at whether a copy of it is whole and fresh.

mod alter;
mod copies;
pub(super) mod effect;
pub(super) mod forecast;
pub(super) mod rebuild;
mod rehearsal;
pub(super) mod rows;
pub(super) mod target;
mod watch;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use self::copies::Digests;
use self::rebuild::{Moment, Rebuild};
use self::rows::Rows;
use self::target::Target;
pub(super) use self::watch::Watch;
use super::Check;
use super::step::Step;
use crate::engine::{Value, typed};
use crate::execute::RunContext;
use crate::schema::{Catalog, RenameMap};
use crate::sql::{self, Hint, Statement};
use crate::{Error, ErrorKind, Result};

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
    /// The drops of the tables of `start`.
    rebuilds: Vec<Rebuild>,
    /// What each statement, by its place, does to data that is going to be dropped.
    moments: BTreeMap<usize, Vec<Rebuild>>,
    counted: BTreeMap<Target, Rows>,
    /// The places that were not counted in advance, and were looked at just before their drop.
    seen_empty: RefCell<BTreeSet<Target>>,
    digests: RefCell<Digests>,
    /// What it could not rule out, or found too late.
    pub warnings: RefCell<BTreeSet<String>>,
    /// In a tenant, the columns that it shares with the others.
    shared: BTreeMap<i64, String>,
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
    pub fn new(start: &Catalog, steps: &[Step<'a>], cx: &mut RunContext) -> Result<Self> {
        let (mut statements, mut offsets, mut moments) = (Vec::new(), Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for step in steps {
            offsets.push(statements.len());
            statements.extend(&step.parsed.statements);
        }
        // No application writes among the seeds of a database that is being set up.
        let is_in_use = start.tables().next().is_some();
        for it in rebuild::moments(start, &statements, cx.dialect()) {
            if is_in_use || it.moment == Moment::Drop {
                moments.entry(it.at).or_default().push(it);
            }
        }
        let may_drop_shared =
            cx.engine.history().tenant().is_some() && statements.iter().any(|it| forecast::may_drop(it));
        Ok(Self {
            start: start.clone(),
            steps: steps.to_vec(),
            rebuilds: rebuild::rebuilds(start, &statements, cx.dialect()),
            statements,
            offsets,
            moments,
            counted: BTreeMap::new(),
            seen_empty: RefCell::default(),
            digests: RefCell::default(),
            warnings: RefCell::default(),
            shared: if may_drop_shared { cx.engine.shared_columns()? } else { BTreeMap::new() },
        })
    }

    fn drops(&self) -> impl Iterator<Item = &Rebuild> {
        self.moments.values().flatten().filter(|it| it.moment == Moment::Drop)
    }

    /// The columns that these statements drop unread, though another may take their name.
    fn unread_columns(&self, places: Range<usize>) -> impl Iterator<Item = Target> {
        let is_unread = move |it: &&Rebuild| places.contains(&it.at) && it.is_certain && !it.is_copied();
        let holds_rows =
            |it: &&Rebuild| it.column.is_some() && self.start.get(&it.origin).is_some_and(|it| it.holds_rows());
        self.drops().filter(is_unread).filter(holds_rows).map(Rebuild::target)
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
            named.extend(self.unread_columns(outlook.done..usize::MAX));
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
        lost.extend(self.unread_columns(outlook.done..usize::MAX));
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
        for rebuild in self.rebuilds.iter().filter(|it| it.at >= done && it.is_copied() && it.is_certain) {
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
                rows => copies::refuse_count(rebuild, rows?.concat().first().and_then(Value::as_int))?,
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
        self.lost_by(self.offset(step + 1), after, dialect)
    }

    /// What the first `done` statements have dropped, on their way to `after`.
    fn lost_by(&self, done: usize, after: &Catalog, dialect: sql::Dialect) -> BTreeSet<Target> {
        let mut lost = effect::lost([&self.start, after], &self.statements[..done], &self.rebuilds, dialect);
        lost.extend(self.unread_columns(0..done));
        lost
    }

    /// Those of these places that the guard has never looked at.
    pub fn unforeseen(&self, targets: &BTreeSet<Target>) -> BTreeSet<Target> {
        &self.uncounted(targets) - &self.seen_empty.borrow()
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
        Watch::new(self, self.offset(step))
    }
}
