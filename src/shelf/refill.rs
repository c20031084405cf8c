//! Works out the rows that one table should have, from those that a step has left and the items that are due.

use std::collections::{BTreeMap, HashSet};

use super::digests::Bearing;
use super::keys::{Numbers, Parents, TableKeys, parents, referenced_columns};
use super::mapping::ColumnMapping;
use super::merge::{self, Cell, Merged, Work};
use super::met::UsersRows;
use super::seeds::{self, Repeat};
use super::statements::{DataStatement, is_automatic};
use super::wanted::{Restore, Returns, Seeds};
use super::written_values::{is_default, users_values};
use super::{StepRows, edited_seeds};
use crate::Result;
use crate::engine::{Row, Value};
use crate::execute::RunContext;
use crate::ledger::{Item, ItemKind, RestoreOn};
use crate::rows::{Image, Spool, UNSET, digest, position, positions, project, sources};
use crate::schema::{Catalog, Key, Object};

/// What is known while the tables of a step are refilled, parents first.
pub(super) struct Refill<'a> {
    pub step: &'a StepRows,
    pub target: &'a Catalog,
    pub wanted: &'a Restore<'a>,
    pub seeds: &'a Seeds,
    pub keys: &'a BTreeMap<Key, TableKeys>,
}

/// What one table should hold, and what that means for its items. Nothing has been written.
#[derive(Default)]
pub(super) struct TablePlan<'i> {
    pub mapping: ColumnMapping,
    pub work: Work,
    /// In an apply, the rows that count as the migration's own.
    pub seeds: Option<Spool<1>>,
    /// In an undo, how many of those go.
    pub removed_seeds: u64,
    /// The items that found a place, each with the number of rows that it reached.
    pub merged: Vec<(&'i Item, u64)>,
    pub placeless: Vec<&'i Item>,
    /// What is left over of the merged items.
    pub left: Vec<(Item, Spool<2>)>,
    pub keys: TableKeys,
    pub users_rows: UsersRows,
}

/// One table on its way through [`Refill::plan`].
struct Table<'a> {
    object: &'a Object,
    /// Its key before the step.
    old: Option<Key>,
    parents: Parents<'a>,
    /// The statements of the written down that ran.
    down: Vec<DataStatement<'a>>,
    bearing: Bearing,
    /// In an apply, the rows on which the writes since the last undo bear.
    inputs: Bearing,
}

impl Table<'_> {
    fn is_outdated(&self, row: &Row, columns: &[String]) -> bool {
        self.inputs.is_unlinked || self.inputs.reaches(row, columns)
    }
}

impl Refill<'_> {
    /// `now` has the rows that the table has, or had before it was emptied.
    pub fn plan<'i>(
        &self,
        cx: &mut RunContext,
        object: &Object,
        now: &Image,
        items: &[&'i Item],
    ) -> Result<TablePlan<'i>> {
        let Self { step, target, wanted, .. } = *self;
        let (mapping, pairs, old) = step.snapshots.align(object, now)?;
        let down = wanted.down.map(|down| DataStatement::all(down, cx.dialect())).unwrap_or_default();
        let before = &step.snapshots.before;
        let bearing = Bearing::of(step, old.as_ref().and_then(|old| before.get(old)).unwrap_or(object), &down, before)?;
        let earlier = old.as_ref().and_then(|old| before.get(old));
        let inputs =
            wanted.inputs.map(|it| it.bearing(wanted.owner, before, object, earlier)).transpose()?.unwrap_or_default();
        let table = Table { object, old, parents: Parents::new(target, object, self.keys), down, bearing, inputs };
        let work =
            table.parents.follow_run(pairs.filter_map(|[base, now]| Some([base, now.clone(), now]))?, &mapping.now)?;
        let mut plan =
            TablePlan { mapping, work, keys: referenced_columns(target, &object.key), ..TablePlan::default() };
        if let Some(removed) = table.old.as_ref().and_then(|old| step.removed_seeds.get(old)) {
            plan.work = edited_seeds::put_back(removed, &plan.work, &plan.mapping)?;
        }
        let mut items = items.to_vec();
        items.sort_by_key(|item| (item.held && item.kind == ItemKind::Values, item.kind, item.held, item.id));
        if wanted.due == RestoreOn::Apply {
            self.recognise_seeds(cx, &table, &items, &mut plan)?;
        } else {
            self.take_back(&table, &mut plan)?;
        }
        for item in items.into_iter().filter(|item| item.kind != ItemKind::Seeds) {
            let Some(merged) = self.merge(cx, &table, item, &mut plan)? else {
                plan.placeless.push(item);
                continue;
            };
            plan.work = merged.work;
            plan.left.extend(merged.left);
            plan.merged.push((item, merged.count));
        }
        // The seeds have noted theirs. These are the rows that were there before, in a column that the step filled.
        for (name, map) in &mut plan.keys {
            let Some(place) = position(&plan.mapping.now, name) else { continue };
            for entry in plan.work.iter() {
                let [base, now, want] = entry?;
                if let Some((now, want)) = now.get(place).zip(want.get(place)).filter(|_| !base.is_empty()) {
                    map.note(now, None, want);
                }
            }
        }
        Ok(plan)
    }

    /// Whether the user wrote this row of the snapshot, or one that is linked to it. `None` if that is not known.
    fn is_affected(&self, table: &Table, mapping: &ColumnMapping, base: &Row) -> Option<bool> {
        let untouched = self.step.untouched.get(table.old.as_ref()?)?;
        Some(!untouched.contains(base) || table.bearing.reaches(base, &mapping.base))
    }

    /// In an undo: removes the migration's own rows, and takes back what its down did to rows that are not the user's affair.
    fn take_back(&self, table: &Table, plan: &mut TablePlan) -> Result<()> {
        let Some(old) = &table.old else { return Ok(()) };
        let (mapping, down_wrote) = (&plan.mapping, self.wanted.down_wrote(old));
        let is_exact = |base: &Row| !table.bearing.is_unlinked && self.is_affected(table, mapping, base) == Some(false);
        let seeded = self.seeds.get(old);
        if down_wrote && self.step.untouched.contains_key(old) {
            let is_seed = seeds::test(seeded, mapping)?;
            plan.work = plan.work.filter_map(|[base, now, mut want]| {
                if base.is_empty() || !is_exact(&base) {
                    return Some([base, now, want]);
                }
                if is_seed(&base) {
                    want.clear();
                } else if !want.is_empty() || !mapping.key.is_empty() {
                    let left = project(&base, &mapping.sources);
                    let is_kept = |place: usize| left[place] != UNSET && !mapping.is_retyped(place) || want.is_empty();
                    want = (0..left.len())
                        .map(|place| if is_kept(place) { &left } else { &want }[place].clone())
                        .collect();
                }
                Some([base, now, want])
            })?;
        } else if let Some(seeded) = seeded.filter(|_| !down_wrote) {
            (plan.work, plan.removed_seeds) = seeds::remove(seeded, &plan.work, mapping)?;
        }
        Ok(())
    }

    /// An item's entries, with both rows laid out as the table's are now.
    fn laid_out(&self, cx: &mut RunContext, table: &Table, item: &Item, mapping: &ColumnMapping) -> Result<Spool<2>> {
        let (layout, rows) =
            (sources(&item.columns, &mapping.now), table.parents.follow_shelf(item, item.rows(cx.engine)?)?.0);
        rows.filter_map(|entry| Some(entry.map(|row| if row.is_empty() { row } else { project(&row, &layout) })))
    }

    /// In an apply: matches the rows that the script has inserted with those of its last run.
    fn recognise_seeds(&self, cx: &mut RunContext, table: &Table, items: &[&Item], plan: &mut TablePlan) -> Result<()> {
        let (wanted, object) = (self.wanted, table.object);
        let item = items.iter().find(|item| item.kind == ItemKind::Seeds);
        let earlier = item.map_or(Ok(Spool::default()), |item| self.laid_out(cx, table, item, &plan.mapping))?;
        let same_sql = items.iter().filter(|item| !item.held).all(|item| wanted.is_same_sql(item));
        let is_repeat = wanted.derived || same_sql && !wanted.have_inputs_changed();
        let inserts: Vec<&DataStatement> =
            wanted.owner.statements.iter().filter(|it| it.inserts_into(object)).collect();
        // Constants come out the same whatever other rows there are.
        let is_repeat = is_repeat || same_sql && inserts.is_empty() && !wanted.owner.sets_key_of(object);
        let is_copied = wanted.owner.statements.iter().any(|it| it.names(&object.key.name) && !it.inserts_into(object));
        let keeps_keys = is_repeat || !plan.keys.is_empty() || !is_copied;
        // A later migration may refer to a key that none refers to yet.
        if let Some([key]) = object.primary_key() {
            plan.keys.entry(key.clone()).or_default();
        }
        let always_keeps = |name: &String| {
            let Some(column) = object.column(name) else { return is_repeat };
            let is_made_up = is_automatic(column)
                || column.holds_times_or_uuids() && inserts.iter().any(|it| it.is_volatile_for(name, self.target));
            let is_key = object.keys().any(|key| key.contains(name));
            is_repeat || is_made_up && if is_key { keeps_keys } else { same_sql }
        };
        let always_keeps: Vec<bool> = plan.mapping.now.iter().map(always_keeps).collect();
        let (columns, may_return) = (&plan.mapping.now, same_sql && keeps_keys);
        let keeps_old = |row: &Row, place: usize| always_keeps[place] || may_return && !table.is_outdated(row, columns);
        let returns = |row: &Row| is_repeat || may_return && !table.inputs.reaches(row, columns);

        // A row that is made from one parent row alone is not made for a parent that the user added on the branch.
        let mut read = inserts.iter().flat_map(|it| it.tables(self.target)).filter(|it| it.key != object.key);
        let source = read.next().filter(|first| same_sql && read.all(|other| other.key == first.key));
        let met = parents(self.target, object).find_map(|(own, parent, theirs)| {
            let rows = self.step.users_rows.get(parent).filter(|rows| rows.key == std::slice::from_ref(theirs))?;
            Some((rows, position(&plan.mapping.now, own)?)).filter(|_| source.is_some_and(|it| it.key == *parent))
        });
        let is_unwanted = |row: &Row| met.is_some_and(|(rows, place)| rows.contains(row, &[place]));
        let returning =
            items.iter().filter(|item| item.kind == ItemKind::Rows && wanted.is_same_sql(item) && keeps_keys);
        let numbers = self.numbers(cx, table, plan, &earlier, returning.copied())?;
        let repeat = Repeat {
            is_repeat,
            are_listed: inserts.is_empty() && !wanted.owner.sets_key_of(object),
            keeps_old: &keeps_old,
            returns: &returns,
            is_unwanted: &is_unwanted,
            numbers,
        };
        let found = seeds::recognise(object, &plan.mapping, &plan.work, earlier, repeat, &mut plan.keys)?;
        (plan.work, plan.seeds) = (found.work, Some(found.seeds));
        Ok(())
    }

    /// The state of the table's auto-increment column, if rows from the shelf and from the script may compete for it.
    fn numbers<'i>(
        &self,
        cx: &mut RunContext,
        table: &Table,
        plan: &TablePlan,
        earlier: &Spool<2>,
        returning: impl Iterator<Item = &'i Item>,
    ) -> Result<Option<Numbers>> {
        let is_counted = |name: &String| table.object.column(name).is_some_and(|column| column.auto_increment);
        let Some(place) = plan.mapping.now.iter().position(is_counted) else { return Ok(None) };
        let (mut staying, mut next, mut has_fresh) = (HashSet::new(), 1, false);
        let returning: Vec<&Item> = returning.collect();
        for entry in plan.work.iter().take_while(|_| !earlier.is_empty() || !returning.is_empty()) {
            let [base, _, want] = entry?;
            let Some(number) = want.get(place).and_then(|value| value.as_int()) else { continue };
            (next, has_fresh) = (next.max(number.saturating_add(1)), has_fresh || base.is_empty());
            staying.extend((!base.is_empty()).then_some(number));
        }
        if !has_fresh {
            return Ok(None);
        }
        let mut reserved = HashSet::new();
        for item in returning {
            for entry in self.laid_out(cx, table, item, &plan.mapping)?.iter() {
                reserved.extend(entry?[0][place].as_int());
            }
        }
        let counter = cx.engine.counters(table.object)?.remove(&plan.mapping.now[place]);
        Ok(Some(Numbers { place, staying, reserved, next: next.max(counter.unwrap_or(0)) }))
    }

    fn merge(&self, cx: &mut RunContext, table: &Table, item: &Item, plan: &mut TablePlan) -> Result<Option<Merged>> {
        let (wanted, object, mapping) = (self.wanted, table.object, &plan.mapping);
        let earlier_key = self.step.snapshots.renames().reversed().key(&object.key).cloned();
        let down_inserts = earlier_key.and_then(|old| wanted.scripted.get(&old)).is_some_and(|writes| writes.insert);
        let down_rewrites = table.down.iter().any(|it| it.inserts_into(object)) && table.old.is_none();
        if item.kind == ItemKind::Rows && (down_inserts || down_rewrites) && !item.held {
            // The down may have written these rows again. The shelf has them as they were.
            let earlier = self.laid_out(cx, table, item, mapping)?.filter_map(|[row, _]| Some([row.clone(), row]))?;
            let is_number = |place: usize| object.column(&mapping.now[place]).is_some_and(is_automatic);
            let keeps_old = |row: &Row, place| is_number(place) || !table.bearing.reaches(row, &mapping.now);
            let numbers = self.numbers(cx, table, plan, &earlier, std::iter::empty())?;
            let repeat = Repeat {
                is_repeat: true,
                are_listed: false,
                returns: &|_| true,
                keeps_old: &keeps_old,
                is_unwanted: &|_| false,
                numbers,
            };
            let found = seeds::recognise(object, mapping, &plan.work, earlier, repeat, &mut plan.keys)?;
            return Ok(Some(Merged { work: found.work, count: item.count, left: None }));
        }
        let rows = match item.kind {
            ItemKind::Values => {
                let (key, mut outdated) = (positions(&mapping.now, &item.key).unwrap_or_default(), HashSet::new());
                for entry in plan.work.iter().take_while(|_| wanted.have_inputs_changed()) {
                    let [base, now, _] = entry?;
                    if !base.is_empty() && !now.is_empty() && table.is_outdated(&base, &mapping.base) {
                        outdated.insert(digest(&now, &key));
                    }
                }
                users_values(cx, object, item, wanted, &outdated)?
            }
            _ => item.rows(cx.engine)?,
        };
        let (rows, orphaned) = table.parents.follow_shelf(item, rows)?;
        let merged = match item.kind {
            ItemKind::Changes => {
                let returns = |name: &String| wanted.returns(cx, object, item, name);
                let returns: Vec<Returns> = item.columns.iter().map(returns).collect();
                merge::changes(
                    item,
                    &rows,
                    mapping,
                    &plan.work,
                    (&returns, |base: &Row| table.is_outdated(base, &mapping.base)),
                    wanted,
                    &mut plan.users_rows,
                )?
            }
            ItemKind::Values => {
                let computes = |name: &String| {
                    let mut writes = table.down.iter().filter_map(|it| it.row_write_of(object));
                    writes.any(|write| write.computes(name))
                };
                let computed: Vec<bool> = mapping.now.iter().map(computes).collect();
                let (dialect, columns) =
                    (cx.dialect(), Vec::from_iter(mapping.now.iter().map(|name| object.column(name))));
                let is_own = |value: &Value, place: usize| {
                    !value.is_null()
                        && !columns[place].is_some_and(|it| is_default(value, it.default.as_ref(), dialect))
                };
                let cell = |base: &Row, place: usize| match mapping.sources[place].and_then(|source| base.get(source)) {
                    Some(value) if wanted.due == RestoreOn::Never && is_own(value, place) => Cell::Taken,
                    _ if computed[place]
                        && !base.is_empty()
                        && self.is_affected(table, mapping, base) == Some(true) =>
                    {
                        Cell::Newer
                    }
                    _ => Cell::Free,
                };
                merge::values(item, &rows, mapping, &plan.work, &cell)?
            }
            _ => merge::rows(item, &rows, mapping, &plan.work)?,
        };
        let due = if table.parents.may_be_lost() { RestoreOn::Never } else { item.due };
        plan.left.extend(merged.is_some().then(|| (Item { due, ..item.clone() }, orphaned)));
        Ok(merged)
    }
}
