//! Writes the rows that a table should have, and finds out which of them it cannot hold.

use super::StepRows;
use super::items::shelve;
use super::mapping::ColumnMapping;
use super::merge::{Entry, Work};
use crate::engine::{Counters, Engine, Row, Value};
use crate::execute::RunContext;
use crate::ledger::{Item, ItemKind, RestoreOn};
use crate::rows::{Spool, UNSET, Writer, pick, positions};
use crate::schema::{Catalog, Object};
use crate::{ErrorKind, Result};

const BATCH_ROWS: usize = 4000;
const BATCH_BYTES: usize = 2 << 20;

/// What a table could not hold.
#[derive(Default)]
pub(super) struct RejectedRows {
    /// Entries whose row is not in the table.
    pub rows: Work,
    /// Entries whose row is in the table as it was, without the values that it should have.
    pub values: Work,
}

/// Inserts rows in batches, and halves a batch that fails until the rows at fault stand alone.
struct Loader<'a> {
    engine: &'a mut dyn Engine,
    table: &'a Object,
    columns: &'a [String],
    /// For each column: whether it needs a value, and the labels that it is limited to.
    demands: Vec<(bool, &'a [String])>,
}

impl<'a> Loader<'a> {
    fn new(engine: &'a mut dyn Engine, catalog: &'a Catalog, table: &'a Object, columns: &'a [String]) -> Self {
        let demands = columns.iter().map(|name| {
            let Some(column) = table.column(name) else { return (false, [].as_slice()) };
            let of_type = column.user_type.as_ref().and_then(|key| catalog.get(key)).filter(|_| !column.is_array());
            (column.not_null && !column.auto_increment, of_type.map_or([].as_slice(), |of_type| &of_type.labels))
        });
        Self { demands: demands.collect(), engine, table, columns }
    }

    /// Spares the engine the rows that it is sure to refuse, since it takes many statements to find one.
    fn may_fit(&self, row: &Row) -> bool {
        row.iter().zip(&self.demands).zip(self.columns).all(|((value, (required, labels)), name)| match value {
            Value::Null => !required,
            _ if *value == UNSET => !required || self.table.column(name).is_some_and(|column| column.default.is_some()),
            _ => labels.is_empty() || value.as_str().is_none_or(|text| labels.iter().any(|label| label == text)),
        })
    }

    /// Inserts row `side` of each chosen entry. Returns the entries that did not fit.
    fn load(&mut self, work: &Work, side: usize, chosen: impl Fn(&Entry) -> bool) -> Result<Work> {
        let (mut rejected, mut bytes) = (Writer::default(), 0);
        let (mut entries, mut rows, mut given): (Vec<Entry>, Vec<Row>, Vec<usize>) = Default::default();
        for entry in work.iter() {
            let entry = entry?;
            if !chosen(&entry) {
                continue;
            }
            let row = &entry[side];
            if !self.may_fit(row) {
                rejected.push(&entry)?;
                continue;
            }
            let places = (0..row.len()).filter(|&place| row[place] != UNSET);
            if rows.len() >= BATCH_ROWS || bytes >= BATCH_BYTES || !places.clone().eq(given.iter().copied()) {
                self.insert(&given, &std::mem::take(&mut rows), &std::mem::take(&mut entries), &mut rejected)?;
                (given, bytes) = (places.collect(), 0);
            }
            bytes += entry.iter().flatten().map(|value| 32 + value.as_bytes().map_or(0, <[u8]>::len)).sum::<usize>();
            rows.push(pick(row, &given));
            entries.push(entry);
        }
        self.insert(&given, &rows, &entries, &mut rejected)?;
        rejected.finish()
    }

    fn insert(&mut self, given: &[usize], rows: &[Row], entries: &[Entry], rejected: &mut Writer<3>) -> Result<()> {
        if rows.is_empty() || given.is_empty() {
            return entries.iter().try_for_each(|entry| rejected.push(entry));
        }
        let columns: Vec<String> = given.iter().map(|&place| self.columns[place].clone()).collect();
        match self.engine.insert(self.table, &columns, rows) {
            Err(error) if error.kind() == ErrorKind::Data && rows.len() == 1 => rejected.push(&entries[0]),
            Err(error) if error.kind() == ErrorKind::Data => {
                // Of two rows that compete the first wins, and PostgreSQL reads them in no lasting order.
                let key = self.table.primary_key().and_then(|key| positions(&columns, key)).unwrap_or_default();
                let number = |value: &Value| value.as_int().or_else(|| value.as_str()?.parse().ok());
                let mut both: Vec<(Row, Entry)> = rows.iter().cloned().zip(entries.iter().cloned()).collect();
                both.sort_by_cached_key(|(row, _)| key.iter().map(|&place| number(&row[place])).collect::<Vec<_>>());
                let (rows, entries): (Vec<Row>, Vec<Entry>) = both.into_iter().unzip();
                let half = rows.len() / 2;
                self.insert(given, &rows[..half], &entries[..half], rejected)?;
                self.insert(given, &rows[half..], &entries[half..], rejected)
            }
            outcome => outcome,
        }
    }
}

/// Makes an unguarded table hold the wanted rows. Where two compete, the one that was there wins.
/// `emptied` says that the rows which the work calls present have been taken out.
pub(super) fn write_rows(
    cx: &mut RunContext,
    table: &Object,
    mapping: &ColumnMapping,
    work: &Work,
    emptied: bool,
) -> Result<RejectedRows> {
    let cleared = emptied || remove_outdated(cx, table, mapping, work)?;
    let counted = |row: &Row| {
        let mut cells = row.iter().zip(&mapping.now);
        cells.any(|(value, name)| *value == UNSET && table.column(name).is_some_and(|column| column.auto_increment))
    };
    let mut loader = Loader::new(cx.engine, &cx.live, table, &mapping.now);
    let is_unchanged = |[_, now, want]: &Entry| !now.is_empty() && mapping.same(now, want);
    let is_changed = |entry @ [_, now, want]: &Entry| !now.is_empty() && !want.is_empty() && !is_unchanged(entry);
    let awaits_number =
        |[base, now, want]: &Entry| base.is_empty() && !now.is_empty() && counted(want) && !counted(now);

    let mut lost = Vec::new();
    if cleared && !emptied {
        lost.push(loader.load(work, 2, is_unchanged)?);
    }
    let refused =
        loader.load(work, 2, |entry| (emptied && is_unchanged(entry) || is_changed(entry)) && !awaits_number(entry))?;
    lost.push(refused.filter_map(|entry| is_unchanged(&entry).then_some(entry))?);
    let homeless = loader.load(&refused, 1, is_changed)?;
    lost.push(loader.load(work, 2, |[_, now, want]| now.is_empty() && !want.is_empty())?);
    loader.engine.raise_counters(table, &Counters::new())?;
    lost.push(loader.load(work, 2, awaits_number)?);

    let mut values = Writer::default();
    let key = |[base, now, _]: &Entry| {
        Some([base, now].map(|row| crate::rows::key_bytes(row, &(0..row.len()).collect::<Vec<_>>())).concat())
    };
    crate::rows::join(&refused, &homeless, &key, &key, &mut |entry, homeless| match entry {
        Some(entry) if homeless.is_none() && is_changed(&entry) && !entry[0].is_empty() => values.push(&entry),
        _ => Ok(()),
    })?;
    let mut rows = Writer::default();
    lost.iter().chain([&homeless]).flat_map(Spool::iter).try_for_each(|entry| rows.push(&entry?))?;
    Ok(RejectedRows { rows: rows.finish()?, values: values.finish()? })
}

/// Removes the rows that have to change or go. Returns whether it was simpler to remove all.
fn remove_outdated(cx: &mut RunContext, table: &Object, mapping: &ColumnMapping, work: &Work) -> Result<bool> {
    let outdated =
        work.filter_map(|[_, now, want]| (!now.is_empty() && !mapping.same(&now, &want)).then_some([now]))?;
    if outdated.is_empty() {
        return Ok(false);
    }
    let key = table.keys().next().and_then(|names| Some((names, positions(&mapping.now, names)?)));
    let has_null =
        |places: &[usize]| outdated.iter().any(|row| row.is_ok_and(|[row]| places.iter().any(|&c| row[c].is_null())));
    let Some((names, places)) = key.filter(|(_, places)| outdated.len() * 2 < work.len() && !has_null(places)) else {
        return cx.engine.clear(table, mapping.region.as_deref()).map(|()| true);
    };
    let mut keys = outdated.iter().map(|row| row.map(|[row]| pick(&row, &places))).peekable();
    while keys.peek().is_some() {
        cx.engine.delete(table, names, &keys.by_ref().take(BATCH_ROWS).collect::<Result<Vec<_>>>()?)?;
    }
    Ok(false)
}

/// Keeps on the shelf what did not fit. `item` says whose it is.
///
/// A row that was in the table before the step is shelved with the rest of what the step took,
/// so it is held only for the shelved data that it was about to get.
pub(super) fn hold(
    cx: &mut RunContext,
    step: &mut StepRows,
    item: &Item,
    mapping: &ColumnMapping,
    rejected: RejectedRows,
) -> Result<()> {
    let row_id = mapping.row_id.map(|place| mapping.now[place].clone());
    let held = Item { held: true, row_id, whole: false, ..item.clone() };
    let keeps_all = item.due == RestoreOn::Never;
    let (mut rows, mut values) = (Writer::default(), Writer::default());
    rejected.values.iter().try_for_each(|entry| values.push(&entry?))?;
    for entry in rejected.rows.iter() {
        match entry? {
            [base, now, want] if keeps_all || base.is_empty() || now.is_empty() => rows.push(&[want, Row::new()])?,
            entry if !mapping.same(&entry[1], &entry[2]) => values.push(&entry)?,
            _ => {}
        }
    }
    let (rows, values): (Spool<2>, Work) = (rows.finish()?, values.finish()?);
    let identity = mapping.identity();
    let key: Vec<String> = identity.iter().map(|&place| mapping.now[place].clone()).collect();
    shelve(
        cx,
        step,
        Item {
            kind: ItemKind::Rows,
            columns: mapping.now.clone(),
            key: key.clone(),
            count: rows.len(),
            ..held.clone()
        },
        &rows,
    )?;

    let mut differing = vec![false; mapping.now.len()];
    for entry in values.iter() {
        let [_, now, want] = entry?;
        (0..now.len()).filter(|&c| now[c] != want[c]).for_each(|c| differing[c] = true);
    }
    let places: Vec<usize> = (0..differing.len()).filter(|&c| differing[c] && Some(c) != mapping.row_id).collect();
    let in_base = mapping.in_base(&identity);
    let values = values.filter_map(|[base, now, want]| {
        let values = places.iter().map(|&c| if now[c] == want[c] { UNSET } else { want[c].clone() });
        Some([values.collect(), pick(&base, &in_base)])
    })?;
    let columns = places.iter().map(|&place| mapping.now[place].clone()).collect();
    shelve(
        cx,
        step,
        Item { kind: ItemKind::Values, columns, key, telling: mapping.telling, count: values.len(), ..held },
        &values,
    )
}

/// Holds what did not fit after all, and corrects the report.
pub(super) fn hold_returning(
    cx: &mut RunContext,
    step: &mut StepRows,
    item: &Item,
    mapping: &ColumnMapping,
    rejected: RejectedRows,
) -> Result<()> {
    let rows = rejected.rows.filter_map(|entry| entry[0].is_empty().then_some(entry))?.len();
    step.tallies.subtract_restored(&item.table, rows, rejected.values.len());
    hold(cx, step, item, mapping, rejected)
}
