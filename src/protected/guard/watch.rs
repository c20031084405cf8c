//! The guard beside the statements of one step: it judges each against the database as it is just then.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::copies::{self, Digests, Source};
use super::rebuild::{self, Moment, Rebuild, mentions, moves_rows};
use super::rows::{self, Rows};
use super::target::Target;
use super::{Guard, alter, forecast};
use crate::execute::RunContext;
use crate::execute::parsed::only_adds_rows;
use crate::schema::{Catalog, Key, RenameMap};
use crate::sql::{Hint, Name, Statement, Subject, TokenSlice};
use crate::{ErrorKind, Result};

/// A table of more rows than this is not searched for an empty column's values again under a lock.
const FEW_ROWS: u64 = 50_000;

/// Looks at the rows just before a statement of one step copies or drops them. Statements go by their numbers in the step.
#[derive(Clone, Copy)]
pub(in crate::protected) struct Watch<'g> {
    guard: &'g Guard<'g>,
    offset: usize,
    /// The place in the run of the first statement that the open transaction may not cover.
    covered: usize,
}

impl<'g> Watch<'g> {
    pub(super) fn new(guard: &'g Guard<'g>, offset: usize) -> Self {
        Self { guard, offset, covered: 0 }
    }

    /// The same, in a transaction that lasts until just before the statement `end`.
    pub fn covering(self, end: usize) -> Self {
        Self { covered: self.offset + end, ..self }
    }

    /// The digests that a later run would need to go on.
    pub fn digests(&self) -> Digests {
        let mut digests = self.guard.digests.borrow().clone();
        digests.retain(|_, (_, digest)| digest != copies::LOCKED);
        digests
    }

    /// Goes back to earlier [`Watch::digests`].
    pub fn restore(&self, digests: Digests) {
        self.guard.digests.replace(digests);
    }

    fn warn(&self, warning: String) {
        self.guard.warnings.borrow_mut().insert(warning);
    }

    fn moments(&self, number: usize) -> &'g [Rebuild] {
        self.guard.moments.get(&(self.offset + number)).map_or(&[], Vec::as_slice)
    }

    fn statement(&self, number: usize) -> &'g Statement {
        self.guard.statements[self.offset + number]
    }

    /// Whether a write at `number` and the one at `other` are in one run of `INSERT`s, which is looked at as a whole.
    fn is_one_write(&self, trail: &Rebuild, number: usize, other: usize) -> bool {
        let is_same = |it: &Rebuild| it.moment == Moment::Write && it.target() == trail.target();
        self.moments(other).iter().any(is_same) && [number, other].iter().all(|&it| only_adds_rows(self.statement(it)))
    }

    fn is_checked(&self, trail: &Rebuild, number: usize) -> bool {
        trail.moment != Moment::Write || number == 0 || !self.is_one_write(trail, number, number - 1)
    }

    fn is_digested(&self, trail: &Rebuild, number: usize) -> bool {
        trail.moment == Moment::Read || trail.moment == Moment::Write && !self.is_one_write(trail, number, number + 1)
    }

    /// Whether [`Watch::before`] needs the schema to be read up to this statement.
    pub fn needs_schema(&self, number: usize) -> bool {
        let statement = self.statement(number);
        let has_empty_places = || self.guard.counted.values().any(|rows| *rows == Rows::NONE);
        self.moments(number).iter().any(|it| self.is_checked(it, number))
            || forecast::may_drop(statement) && (forecast::names_a_drop(statement) || has_empty_places())
    }

    /// Whether [`Watch::after`] needs the schema to be read past this statement.
    pub fn needs_schema_after(&self, number: usize) -> bool {
        self.moments(number).iter().any(|it| self.is_digested(it, number))
    }

    /// Refuses the statement `number` if it would drop data. Returns whether that rests on rows which the application can change.
    pub fn before(&self, cx: &mut RunContext, number: usize) -> Result<bool> {
        let (statement, mut has_looked) = (self.statement(number), false);
        if forecast::may_drop(statement) && cx.engine.history().tenant().is_some() {
            rows::refuse_shared(&cx.engine.shared_drops(std::slice::from_ref(statement))?)?;
        }
        for trail in self.moments(number).iter().filter(|it| self.is_checked(it, number)) {
            has_looked |= self.look_at_copy(cx, trail)?;
        }
        if !forecast::may_drop(statement) || !self.needs_schema(number) {
            return Ok(has_looked);
        }
        let (guard, at) = (self.guard, self.offset + number);
        let lineage = RenameMap::find(&guard.start, &cx.live, guard.statements[..at].iter().flat_map(|it| &it.hints));
        if let Some(Hint::Alter(Subject::Table, name)) = statement.hints.first()
            && let Some(table) = cx.live.table_called(name)
            && self.origin(&Target::Table(table.key.clone()), &lineage, &cx.live).is_some()
        {
            alter::refuse_removals(cx.engine, table, statement)?;
        }
        let mut losses = Vec::new();
        for (now, origin) in self.at_stake(cx, number, &lineage) {
            let Some(table) = now.table() else { continue };
            let was_empty = origin.as_ref().is_none_or(|it| guard.counted.get(it) == Some(&Rows::NONE));
            let is_brought = |it: &Rebuild| origin.is_none() && it.name.name.eq_ignore_ascii_case(&table.name);
            let is_column = matches!(now, Target::Column(..) | Target::Attribute(..));
            if was_empty
                && !self.moments(number).iter().any(is_brought)
                && self.is_filled(cx, &now, origin.as_ref(), at)
            {
                let is_in_use = self.origin(&Target::Table(table.clone()), &lineage, &cx.live).is_some();
                if is_column && is_in_use && !cx.engine.keeps_writers_out(table)? {
                    self.warn(format!(
                        "this run filled the {now} and dropped it, with anything that the application wrote to it"
                    ));
                }
                continue;
            }
            if is_column && was_empty && cx.engine.table_size(table)?.rows > FEW_ROWS {
                if !mentions(statement, &table.name, cx.dialect()) {
                    continue;
                } else if cx.engine.keeps_writers_out(table)? {
                    let warning = |it| {
                        format!("the {it} was empty when the run began, and too large to search again under the lock")
                    };
                    guard.warnings.borrow_mut().extend(origin.map(warning));
                    continue;
                }
                let place = origin.as_ref().unwrap_or(&now);
                self.warn(format!(
                    "the {place} is too large to search under a lock, so any write of the last moment went with it"
                ));
            } else if mentions(statement, &table.name, cx.dialect()) {
                cx.engine.lock_table(&cx.engine.qualify(table))?;
                has_looked |= !is_column;
            }
            losses.push((Rows::of(cx.engine, &now)?, origin.unwrap_or(now)));
        }
        rows::refuse(losses.iter().map(|(rows, target)| (target, *rows))).map(|()| has_looked)
    }

    /// Takes the digest before a copy, or holds the data against it. Returns whether this is the last chance to.
    fn look_at_copy(&self, cx: &mut RunContext, trail: &Rebuild) -> Result<bool> {
        let is_drop = trail.moment == Moment::Drop;
        if is_drop && !trail.is_copied() && !trail.is_own {
            return Ok(false);
        }
        let statement = self.guard.statements[trail.at];
        let renames_column = statement.hints.iter().any(|it| matches!(it, Hint::RenameColumn { .. }));
        let is_last = is_drop || trail.moment == Moment::Rename || renames_column && trail.column.is_some();
        match cx.live.table_called(&trail.name) {
            Some(table) if trail.is_own && !table.holds_rows() => return Ok(false),
            Some(table) if is_last => cx.engine.lock_table(&cx.engine.qualify(&table.key))?,
            _ => {}
        }
        // Code that copies and drops leaves no time for a look in between, so only a lock protects it.
        if is_drop && trail.copies.readers.first() == Some(&trail.at) {
            let is_exposed = !cx.has_transactional_ddl()
                && cx.live.get(&trail.origin).is_some()
                && Rows::of(cx.engine, &trail.target())? != Rows::NONE;
            return copies::refuse_count(trail, (!is_exposed).then_some(0)).map(|()| false);
        }
        let (mut digests, label) = (self.guard.digests.borrow_mut(), trail.target().to_string());
        let counts = is_drop && trail.is_certain && !trail.is_own;
        let Some(mut source) = Source::of(cx, trail) else {
            let is_temporary = counts && trail.column.is_none();
            return if is_temporary { copies::refuse_fewer_rows(cx.engine, trail).map(|()| false) } else { Ok(false) };
        };
        if trail.moment == Moment::Read {
            digests.insert(label, source.digest(trail.end < self.covered)?);
            return Ok(false);
        }
        source.refuse_changes(digests.get(&label).filter(|_| trail.is_filled || !trail.is_own))?;
        if counts {
            source.refuse_gaps()?;
        }
        Ok(is_last && trail.moment != Moment::Rename && trail.is_in_use())
    }

    /// Notes what the statement `number` has left of the data that is going to be dropped.
    pub fn after(&self, cx: &mut RunContext, number: usize) -> Result<()> {
        for trail in self.moments(number).iter().filter(|it| self.is_digested(it, number)) {
            // The next digest takes in whatever the application wrote beside this statement.
            if trail.moment == Moment::Write
                && !trail.is_own
                && trail.is_in_use()
                && let Some(table) = cx.live.table_called(&trail.name)
                && !cx.engine.keeps_writers_out(&table.key)?
            {
                let target = trail.target();
                self.warn(format!("this run may change the {target} after copying it, so the copy lacks any write of the application at that moment"));
            }
            let Some(mut source) = Source::of(cx, trail).filter(|it| it.table.holds_rows() || !trail.is_own) else {
                continue;
            };
            let (mut digests, label) = (self.guard.digests.borrow_mut(), trail.target().to_string());
            let (columns, mut digest) = source.digest(trail.end < self.covered)?;
            // The copy may have seen a write that is taken back before the next look.
            if trail.moment == Moment::Read && digests.get(&label).is_none_or(|(_, then)| *then != digest) {
                digest.clear();
            }
            digests.insert(label, (columns, digest));
        }
        Ok(())
    }

    /// Where no lock can cover a rename, warns of a write that came between the last look and the swap that has just run.
    pub fn warn_of_missed_write(&self, cx: &mut RunContext, number: usize) -> Result<()> {
        let Some(trail) = self.swap(number) else { return Ok(()) };
        let hints = &self.statement(number).hints;
        let name = hints.iter().find_map(|hint| match hint {
            Hint::Rename { from, to, .. } if from.may_be(&trail.name) => Some(to),
            _ => None,
        });
        let (mut moved, digests) = (trail.clone(), self.guard.digests.borrow());
        moved.name = name.unwrap_or(&trail.name).clone();
        if let Some(mut source) = Source::of(cx, &moved)
            && !source.is_unchanged(digests.get(&trail.target().to_string()))?
        {
            let name = &moved.name.name;
            self.warn(format!("{name} was written to after it was copied, and its copy may lack that"));
        }
        Ok(())
    }

    /// The table that the statement `number` puts aside for its copy, and that no later statement drops.
    pub fn swap(&self, number: usize) -> Option<&'g Rebuild> {
        self.moments(number).iter().find(|it| it.moment == Moment::Rename && it.end == it.at && it.column.is_none())
    }

    /// [`Watch::before`] for the summary of a typed operation.
    pub fn before_all(&self, cx: &mut RunContext, mut numbers: Range<usize>) -> Result<()> {
        numbers.try_for_each(|number| self.before(cx, number).map(drop))
    }

    /// [`Watch::after`] for the summary of a typed operation.
    pub fn after_all(&self, cx: &mut RunContext, mut numbers: Range<usize>) -> Result<()> {
        numbers.try_for_each(|number| self.after(cx, number))
    }

    /// Whether [`Watch::refuse_effect`] has anything to say of this statement.
    pub fn judges_effect(&self, number: usize) -> bool {
        forecast::may_drop(self.statement(number)) && self.guard.start.tables().next().is_some()
    }

    /// Refuses a statement that has just run in a transaction of its own, if it dropped a place that nobody had counted.
    pub fn refuse_effect(&self, cx: &mut RunContext, number: usize) -> Result<()> {
        let (guard, end) = (self.guard, self.offset + number + 1);
        let mut lost = guard.unforeseen(&guard.lost_by(end, &cx.live, cx.dialect()));
        // Its data may be on the way through a temporary table.
        let copied = guard.drops().filter(|it| it.at < end && it.is_copied()).map(Rebuild::target);
        let copied: BTreeSet<Target> = copied.collect();
        lost.retain(|it| {
            !copied.contains(it) && it.table().is_none_or(|key| !copied.contains(&Target::Table(key.clone())))
        });
        guard.refuse(&lost)
    }

    /// Refuses a statement that has just run in a transaction, if it dropped data that all tenants share.
    pub fn refuse_shared_effect(&self, cx: &mut RunContext, number: usize) -> Result<()> {
        if self.guard.shared.is_empty() || !forecast::may_drop(self.statement(number)) {
            return Ok(());
        }
        let dropped = cx.engine.dropped_columns(&self.guard.shared)?;
        rows::refuse_shared(&dropped.iter().map(|name| format!("column {name}")).collect::<Vec<_>>())
    }

    /// On an engine whose DDL commits, locks the tables that a statement drops from, and their copies. Returns whether it did.
    pub fn lock_tables(&self, cx: &mut RunContext, number: usize) -> Result<bool> {
        let statement = self.statement(number);
        let written = statement.hints.iter().filter_map(|hint| match hint {
            Hint::Drop(Subject::Table, name)
            | Hint::DropColumn { table: name, .. }
            | Hint::RenameColumn { table: name, .. } => Some(name),
            _ => None,
        });
        let read = self.moments(number).iter().flat_map(|it| &it.copies.tables).map(|name| (name, "READ"));
        let locks: BTreeMap<&Name, &str> = read.chain(written.map(|name| (name, "WRITE"))).collect();
        // The server refuses these under table locks.
        let words = statement.tokens(cx.dialect());
        let can_lock = !(statement.is_opaque() || words.has("REFERENCES|CREATE") || words.has("RENAME TO"));
        let locks: Vec<String> =
            locks.iter().map(|(name, how)| format!("{} {how}", copies::quoted(cx.engine, name))).collect();
        match can_lock.then(|| cx.engine.query_in_script(&format!("LOCK TABLES {}", locks.join(", ")))) {
            Some(Ok(_)) => return Ok(true),
            Some(Err(error)) if error.kind() != ErrorKind::Sql => return Err(error),
            // The role lacks the right, or one of the tables does not exist.
            _ => {}
        }
        let warning = |it: &Rebuild| {
            format!("the {} could not be locked, so its copy lacks any write of the last moment", it.target())
        };
        self.guard.warnings.borrow_mut().extend(self.moments(number).iter().filter(|it| it.is_copied()).map(warning));
        Ok(false)
    }

    /// The places that a statement may drop and that have no copy, by their names now and at the start.
    fn at_stake(&self, cx: &RunContext, number: usize, lineage: &RenameMap) -> BTreeMap<Target, Option<Target>> {
        let (guard, statement, live, dialect) = (self.guard, self.statement(number), &cx.live, cx.dialect());
        let mut named = BTreeSet::new();
        // Code may pass over a drop. It is judged by its effect, or was by its words before the run.
        if forecast::names_a_drop(statement) {
            named = forecast::named(live, &[statement], &rebuild::rebuilds(live, &[statement], dialect), dialect);
        }
        let is_followed = |now: &Target| {
            self.moments(number).iter().filter(|it| it.moment == Moment::Drop && (it.is_copied() || it.is_own)).any(|it| {
                let is_column = |(_, name): &(String, String)| matches!(now, Target::Column(_, it) if it.eq_ignore_ascii_case(name));
                let tables = now.table().and_then(|key| live.get(key)).zip(live.table_called(&it.name));
                tables.is_some_and(|(table, root)| match &it.column {
                    Some(column) => is_column(column) && forecast::is_within(live, table, &root.key),
                    None => table.key == root.key,
                })
            })
        };
        named.retain(|now| !is_followed(now));
        let mut found: BTreeMap<_, _> =
            named.into_iter().map(|now| (self.origin(&now, lineage, live), now)).map(|(a, b)| (b, a)).collect();
        guard.seen_empty.borrow_mut().extend(found.values().flatten().cloned());
        // What a rehearsal has shown to go, or a rebuild leaves out, was empty then.
        let reaches_further = statement.is_opaque() || statement.hints.contains(&Hint::Cascade);
        let drops_tables = statement.hints.iter().any(|hint| matches!(hint, Hint::Drop(..)));
        let empty = guard.counted.iter().filter(|(_, rows)| **rows == Rows::NONE).map(|(target, _)| target);
        for (target, now) in guard.present(cx, empty, self.offset + number) {
            let is_named =
                |now: &Target| drops_tables && now.table().is_some_and(|it| mentions(statement, &it.name, dialect));
            found.extend(now.filter(|now| reaches_further || is_named(now)).map(|now| (now, Some(target))));
        }
        found
    }

    /// The names that a place had at the start, unless the run has made it.
    fn origin(&self, now: &Target, lineage: &RenameMap, live: &Catalog) -> Option<Target> {
        let is_it = |key: &Key| lineage.successor(key, live).is_some_and(|table| Some(&table.key) == now.table());
        let old = self.guard.start.tables().find(|old| is_it(&old.key))?;
        let column = |name: &str| {
            Some(old.columns().iter().find(|it| lineage.column(&old.key, &it.name) == Some(name))?.name.clone())
        };
        Some(match now {
            Target::Column(_, name) => Target::Column(old.key.clone(), column(name)?),
            Target::Attribute(_, name, inner) => Target::Attribute(old.key.clone(), column(name)?, inner.clone()),
            Target::Partition(_, name) => Target::Partition(old.key.clone(), name.clone()),
            _ => Target::Table(old.key.clone()),
        })
    }

    /// Whether the statements before `at` may themselves have put data in a place that was empty or new.
    fn is_filled(&self, cx: &RunContext, now: &Target, origin: Option<&Target>, at: usize) -> bool {
        let (earlier, dialect) = (&self.guard.statements[..at], cx.dialect());
        let Some(table) = now.table().and_then(|key| cx.live.get(key)) else { return false };
        let names: Vec<&Key> = cx.live.family(&table.key).chain(origin.and_then(Target::table)).collect();
        let is_it = |name: &Name| names.iter().any(|key| key.name.eq_ignore_ascii_case(&name.name));
        let column =
            if let Target::Column(_, name) | Target::Attribute(_, name, _) = now { table.column(name) } else { None };
        let is_new = origin.is_none();
        let is_new_table = is_new && self.guard.start.get(&table.key).is_none();
        let has_default = column
            .is_some_and(|it| it.not_null || it.auto_increment || it.default.as_ref().is_some_and(|it| it != "NULL"));
        let fills = |statement: &&Statement| {
            let is_set = || table.has_triggers() || column.is_none_or(|it| mentions(statement, &it.name, dialect));
            statement.hints.iter().any(|hint| match hint {
                // A trigger or a view may lead there.
                Hint::Insert(_) | Hint::Update(_) | Hint::Delete(_) if is_new_table => true,
                Hint::Insert(name) => is_it(name),
                Hint::Update(name) => is_it(name) && is_set(),
                Hint::Rename { to: name, .. }
                | Hint::RenameColumn { table: name, .. }
                | Hint::Convert { table: name, .. } => is_new && is_it(name),
                _ => is_new && hint.is_opaque(),
            })
        };
        let is_moved_in = column.is_none()
            && earlier
                .iter()
                .any(|it| moves_rows(it, dialect) && names.iter().any(|key| mentions(it, &key.name, dialect)));
        !is_moved_in && (is_new && has_default || earlier.iter().any(fills))
    }
}
