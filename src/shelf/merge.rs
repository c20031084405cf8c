//! Decides from shelved changes, values and rows what each row of a table should be. No database.

use super::mapping::ColumnMapping;
use super::met::UsersRows;
use super::wanted::{Restore, Returns};
use crate::Result;
use crate::engine::{Row, Value};
use crate::ledger::{Item, RestoreOn};
use crate::rows::{Spool, UNSET, Writer, join, key_bytes, pick, position, positions, project, sources};

/// A row before the step, the row that the table has now, and the row that it should have.
pub(super) type Entry = [Row; 3];
pub(super) type Work = Spool<3>;

/// What one item did to a table's work.
pub(super) struct Merged {
    pub work: Work,
    /// How many rows it reached.
    pub count: u64,
    /// Its entries that found no place, as a new item.
    pub left: Option<(Item, Spool<2>)>,
}

/// Joins a table's work with an item's entries, whose second rows have the item's key at `in_item`.
/// Returns false, having done nothing, if the table lacks that key.
fn meet(
    item: &Item,
    (rows, in_item): (&Spool<2>, &[usize]),
    (work, mapping): (&Work, &ColumnMapping),
    sink: &mut dyn FnMut(Option<Entry>, Option<[Row; 2]>) -> Result<()>,
) -> Result<bool> {
    if item.keyed_by_other_side {
        let Some(in_base) = positions(&mapping.base, &item.key) else { return Ok(false) };
        let key = |[base, ..]: &Entry| (!base.is_empty()).then(|| key_bytes(base, &in_base));
        return join(work, rows, &key, &|[_, row]| Some(key_bytes(row, in_item)), sink).map(|()| true);
    }
    let Some(in_now) = positions(&mapping.now, &item.key) else { return Ok(false) };
    let in_base: Option<Vec<usize>> = in_now.iter().map(|&place| mapping.sources[place]).collect();
    let pass = |work: &Work, rows: &Spool<2>, length: usize, sink: &mut dyn FnMut(_, _) -> Result<()>| {
        let key = |[base, now, want]: &Entry| match (base.is_empty(), now.is_empty()) {
            // Of rows that are all alike, one that is about to go as the migration's own is not meant.
            (false, false) if want.is_empty() && mapping.key.is_empty() => None,
            (false, _) => Some(key_bytes(base, &in_base.as_ref()?[..length])),
            // A row that is on its way back from the shelf itself.
            (true, true) if item.held => Some(key_bytes(want, &in_now[..length])),
            (true, _) => None,
        };
        join(work, rows, &key, &|[_, row]| Some(key_bytes(row, &in_item[..length])), sink)
    };
    if item.telling == 0 {
        return pass(work, rows, in_item.len(), sink).map(|()| true);
    }
    // A row without a key that was edited meanwhile is still known by the columns that tell rows apart.
    let (mut lone_entries, mut lone_rows) = (Writer::default(), Writer::default());
    pass(work, rows, in_item.len(), &mut |entry, row| match (entry, row) {
        (Some(entry), None) => lone_entries.push(&entry),
        (None, Some(row)) => lone_rows.push(&row),
        (entry, row) => sink(entry, row),
    })?;
    pass(&lone_entries.finish()?, &lone_rows.finish()?, item.telling.min(in_item.len()), sink).map(|()| true)
}

/// Puts back each value that a step changed, unless the user has changed it since. `None` if the key is gone.
/// In an apply, `returns` speaks for each of the item's columns, `is_outdated` tells the rows whose inputs have been
/// written, and `users_rows` learns of the user's rows.
pub(super) fn changes(
    item: &Item,
    rows: &Spool<2>,
    mapping: &ColumnMapping,
    work: &Work,
    (returns, is_outdated): (&[Returns], impl Fn(&Row) -> bool),
    wanted: &Restore,
    users_rows: &mut UsersRows,
) -> Result<Option<Merged>> {
    let (derived, same_sql) = (wanted.derived, wanted.is_same_sql(item));
    let in_now = positions(&mapping.now, &item.key).unwrap_or_default();
    let Some(in_item) = positions(&item.columns, &item.key) else { return Ok(None) };
    // For each column of the item that is still there: its place in the item, now, and in the base.
    let columns = item.columns.iter().enumerate().filter_map(|(i, name)| {
        let n = position(&mapping.now, name)?;
        Some((i, n, mapping.sources[n]?, item.retyped.contains(name)))
    });
    let columns: Vec<_> = columns.collect();
    let layout = sources(&item.columns, &mapping.now);
    let (mut out, mut count) = (Writer::default(), 0);
    let met = meet(item, (rows, &in_item), (work, mapping), &mut |entry, change| {
        let Some([base, now, mut want]) = entry else { return Ok(()) };
        if let Some([old, left]) = change.filter(|_| !base.is_empty()) {
            let is_untouched = columns.iter().all(|&(i, _, b, _)| base[b] == left[i]);
            let wanted = want.clone();
            if old.is_empty() {
                want.retain(|_| !(derived && is_untouched));
            } else if now.is_empty() {
                if item.due == RestoreOn::Apply && same_sql && is_untouched && (item.by_user || !is_outdated(&base)) {
                    want = project(&old, &layout);
                }
            } else if !want.is_empty() {
                for &(i, n, b, retyped) in columns.iter().filter(|&&(i, _, b, _)| base[b] == left[i]) {
                    // A written down that set the value, or an edited migration, has the last word.
                    let is_ours = match returns[i] {
                        _ if item.due != RestoreOn::Apply => want[n] == base[b],
                        Returns::Current => !is_outdated(&base),
                        Returns::Users => old[i] == left[i],
                        returns => returns == Returns::All,
                    };
                    if is_ours || retyped && old[i] != left[i] {
                        want[n] = old[i].clone();
                    }
                }
            }
            count += u64::from(want != wanted);
            if item.by_user && !old.is_empty() && !want.is_empty() {
                users_rows.key.clone_from(&item.key);
                users_rows.insert(&want, &in_now);
            }
        }
        out.push(&[base, now, want])
    })?;
    Ok(met.then_some(Merged { work: out.finish()?, count, left: None }))
}

/// How a cell stands to a shelved value for it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cell {
    Free,
    /// A written down has computed it from the user's writes, so the shelved value is out of date.
    Newer,
    /// It has a value of its own, so the shelved one waits.
    Taken,
}

/// Gives rows back the values of columns that had gone. `None` if the key or all of the columns are gone.
/// `cell` judges a column of a row, given the row as it was before the step.
pub(super) fn values(
    item: &Item,
    rows: &Spool<2>,
    mapping: &ColumnMapping,
    work: &Work,
    cell: &dyn Fn(&Row, usize) -> Cell,
) -> Result<Option<Merged>> {
    let targets = sources(&mapping.now, &item.columns);
    if targets.iter().all(Option::is_none) {
        return Ok(None);
    }
    let whole_key: Vec<usize> = (0..item.key.len()).collect();
    let (mut out, mut left, mut count) = (Writer::default(), Writer::default(), 0);
    let met = meet(item, (rows, &whole_key), (work, mapping), &mut |mut entry, shelved| {
        if let Some([mut values, key]) = shelved {
            if let Some([base, now, want]) = entry.as_mut().filter(|[.., want]| !want.is_empty()) {
                let mut gave = false;
                for (value, place) in
                    values.iter_mut().zip(&targets).filter_map(|(value, place)| Some((value, (*place)?)))
                {
                    // A value that did not fit before must not replace one that was written since.
                    let is_free = !item.held
                        || !is_data(&want[place])
                        || want[place] == *value
                        || now.get(place) == Some(&want[place]);
                    let cell = if want[place] == *value { Cell::Free } else { cell(base, place) };
                    if !item.held && cell == Cell::Newer {
                        *value = UNSET;
                    } else if *value != UNSET && is_free && cell != Cell::Taken {
                        gave |= !value.is_null();
                        want[place] = std::mem::replace(value, UNSET);
                    }
                }
                count += u64::from(gave);
            }
            if values.iter().any(is_data) {
                left.push(&[values, key])?;
            }
        }
        entry.map_or(Ok(()), |entry| out.push(&entry))
    })?;
    Ok(met.then_some(Merged { work: out.finish()?, count, left: Some((item.clone(), left.finish()?)) }))
}

fn is_data(value: &Value) -> bool {
    !value.is_null() && *value != UNSET
}

/// Adds rows that had gone. `None` if the table has none of their columns.
/// Their values in columns that the table now lacks are left over.
pub(super) fn rows(item: &Item, rows: &Spool<2>, mapping: &ColumnMapping, work: &Work) -> Result<Option<Merged>> {
    let layout = sources(&item.columns, &mapping.now);
    if (0..layout.len()).all(|place| layout[place].is_none() || Some(place) == mapping.row_id) {
        return Ok(None);
    }
    let is_lost =
        |place: &usize| !layout.contains(&Some(*place)) && Some(&item.columns[*place]) != item.row_id.as_ref();
    let (lost, kept): (Vec<usize>, Vec<usize>) = (0..item.columns.len()).partition(is_lost);
    let key = positions(&item.columns, &item.key)
        .filter(|key| !key.is_empty() && key.iter().all(|c| kept.contains(c)))
        .unwrap_or(kept);
    let (mut out, mut left) = (Writer::default(), Writer::default());
    work.iter().try_for_each(|entry| out.push(&entry?))?;
    for entry in rows.iter() {
        let [row, _] = entry?;
        if lost.iter().any(|&place| is_data(&row[place])) {
            left.push(&[pick(&row, &lost), pick(&row, &key)])?;
        }
        out.push(&[Row::new(), Row::new(), project(&row, &layout)])?;
    }
    let names = |places: &[usize]| places.iter().map(|&place| item.columns[place].clone()).collect();
    let values =
        Item { kind: crate::ledger::ItemKind::Values, columns: names(&lost), key: names(&key), ..item.clone() };
    Ok(Some(Merged { work: out.finish()?, count: rows.len(), left: Some((values, left.finish()?)) }))
}
