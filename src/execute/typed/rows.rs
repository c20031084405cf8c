//! Operations on rows.

use std::collections::{BTreeMap, BTreeSet};

use super::workspace::Workspace;
use crate::engine::Engine;
use crate::engine::typed::{self, SqlWriter, alike, fingerprint};
use crate::schema::{Key, Literal, Object, Type};
use crate::{Error, Result};

/// How many rows one statement names.
const BATCH: usize = 200;

type Row = Vec<Literal>;

/// Some columns of a table, among them those that identify a row.
struct Frame<'a> {
    grammar: &'static dyn SqlWriter,
    table: &'a Object,
    columns: &'a [String],
    kinds: Vec<Type>,
    /// The places of the identifying columns.
    key: Vec<usize>,
}

impl<'a> Frame<'a> {
    fn new(grammar: &'static dyn SqlWriter, table: &'a Object, columns: &'a [String], key: &[String]) -> Option<Self> {
        let key = key.iter().map(|name| columns.iter().position(|column| column == name)).collect::<Option<_>>()?;
        Some(Self { grammar, table, columns, kinds: grammar.types(table, columns), key })
    }

    /// With the table's first key that `columns` cover.
    fn keyed(grammar: &'static dyn SqlWriter, table: &'a Object, columns: &'a [String]) -> Result<Self> {
        table.keys().find_map(|key| Self::new(grammar, table, columns, key)).ok_or_else(|| no_key(table))
    }

    fn identity(&self, row: &Row) -> Vec<Option<Vec<u8>>> {
        self.key.iter().map(|&at| fingerprint(&row[at], &self.kinds[at])).collect()
    }

    /// Whether two rows agree, apart from the clocks and random values that no two databases share.
    fn same(&self, a: &Row, b: &Row) -> bool {
        let is_free = |at: usize| {
            self.table.column(&self.columns[at]).is_some_and(typed::is_volatile) || matches!(a[at], Literal::Sql(_))
        };
        (0..self.columns.len()).all(|at| is_free(at) || alike(&a[at], &b[at], &self.kinds[at]))
    }

    fn value(&self, row: &Row, at: usize) -> String {
        self.grammar.value(&row[at], &self.kinds[at])
    }

    fn equation(&self, row: &Row, at: usize) -> String {
        format!("{} = {}", self.grammar.name(&self.columns[at]), self.value(row, at))
    }

    /// The condition that finds these rows.
    fn filter<'r>(&self, rows: impl IntoIterator<Item = &'r Row>) -> String {
        if let [at] = self.key[..] {
            let values: Vec<String> = rows.into_iter().map(|row| self.value(row, at)).collect();
            return format!("{} IN ({})", self.grammar.name(&self.columns[at]), values.join(", "));
        }
        let one = |row| self.key.iter().map(|&at| self.equation(row, at)).collect::<Vec<_>>().join(" AND ");
        rows.into_iter().map(one).collect::<Vec<_>>().join(" OR ")
    }

    /// The rows of the table that have the keys of these.
    fn find(&self, engine: &mut dyn Engine, rows: &[Row]) -> Result<Vec<Row>> {
        let mut found = Vec::new();
        for batch in rows.chunks(BATCH) {
            engine.scan(self.table, self.columns, Some(&self.filter(batch)), &mut |row| {
                found.push(row.iter().zip(&self.kinds).map(|(value, kind)| typed::literal(value, kind)).collect());
                Ok(())
            })?;
        }
        Ok(found)
    }

    fn deletes(&self, rows: &[&Row]) -> Vec<String> {
        let table = self.grammar.table(&self.table.key);
        rows.chunks(BATCH)
            .map(|batch| format!("DELETE FROM {table} WHERE {}", self.filter(batch.iter().copied())))
            .collect()
    }

    fn update(&self, row: &Row) -> Option<String> {
        let others = (0..self.columns.len()).filter(|at| !self.key.contains(at));
        let set = others.map(|at| self.equation(row, at)).collect::<Vec<_>>().join(", ");
        (!set.is_empty())
            .then(|| format!("UPDATE {} SET {set} WHERE {}", self.grammar.table(&self.table.key), self.filter([row])))
    }

    fn insert(&self, rows: &[&Row]) -> String {
        let values = rows.iter().map(|row| (0..self.columns.len()).map(|at| self.value(row, at)).collect());
        self.grammar.insert(self.table, self.columns, &values.collect::<Vec<_>>())
    }

    /// Refuses a date in another form than `YYYY-MM-DD`, which each engine reads in its own way.
    fn refuse_unclear_dates(&self, rows: &[Row]) -> Result<()> {
        let is_clear = |text: &str| {
            let form: String = text.chars().take(10).map(|c| if c.is_ascii_digit() { '0' } else { c }).collect();
            form == "0000-00-00" || text.trim_start_matches('-') == "infinity"
        };
        let mut cells = rows.iter().flat_map(|row| row.iter().zip(&self.kinds).zip(self.columns));
        cells.try_for_each(|cell| match cell {
            ((Literal::Text(text), Type::Date | Type::Timestamp), column) if !is_clear(text) => {
                Err(Error::input(format!("{text:?} in {}.{column} is no date of the form YYYY-MM-DD", self.table.key)))
            }
            _ => Ok(()),
        })
    }

    /// Refuses to overwrite or delete a row of which the migration has no true copy.
    fn refuse_unrecorded(&self, found: &[Row], known: &[&Row]) -> Result<()> {
        let mut copies: BTreeMap<_, Vec<&Row>> = BTreeMap::new();
        known.iter().for_each(|row| copies.entry(self.identity(row)).or_default().push(row));
        let is_known = |row: &&Row| copies.get(&self.identity(row)).into_iter().flatten().any(|it| self.same(it, row));
        let Some(row) = found.iter().find(|row| !is_known(row)) else { return Ok(()) };
        let key: Vec<String> = self.key.iter().map(|&at| format!("{} {}", self.columns[at], row[at])).collect();
        let which = format!("the row of {} with {}", self.table.key, key.join(" and "));
        Err(Error::refused(format!("{which} differs from its record, so this could not be reversed"))
            .detail("A protected database has no shelf to keep it on.")
            .hint("if it may be lost, take a backup and add --destructive-force"))
    }
}

fn no_key(table: &Object) -> Error {
    Error::refused(match table.primary_key() {
        Some(key) => format!("the rows need a value for the primary key of {} ({})", table.key, key.join(", ")),
        None => format!("{} has no primary key to find its rows by", table.key),
    })
}

/// `columns` of the rows of a table whose `key` is that of one of `rows`, which have the same columns.
pub(crate) fn find_rows(
    engine: &mut dyn Engine,
    table: &Object,
    columns: &[String],
    key: &[String],
    rows: &[Row],
) -> Result<Vec<Row>> {
    let frame = Frame::new(typed::sql_writer(engine.capabilities().dialect), table, columns, key);
    frame.map_or(Ok(Vec::new()), |frame| frame.find(engine, rows))
}

/// How an operation on rows is run.
#[derive(Clone, Copy)]
pub(super) struct Mode {
    /// A row may be overwritten or deleted only if the migration has a true copy of it.
    pub is_guarded: bool,
    /// The operation takes another one back.
    pub is_reverse: bool,
}

impl Mode {
    /// Whether only the migration's own record could bring a row back. The ledger has those of constants tables.
    fn needs_record(self, ws: &Workspace, key: &Key) -> bool {
        self.is_guarded && !self.is_reverse && !ws.db.settings.config.is_constant(key)
    }
}

/// A dry run asks the real database, where that has the table already.
fn existing(ws: &mut Workspace, frame: &Frame, rows: &[Row]) -> Result<Vec<Row>> {
    let Some(rehearsal) = &mut ws.rehearsal else { return frame.find(ws.db.engine, rows) };
    let key: Vec<String> = frame.key.iter().map(|&at| frame.columns[at].clone()).collect();
    let real = rehearsal.live.get(&frame.table.key).filter(|real| key.iter().all(|name| real.column(name).is_some()));
    let Some(real) = real else { return Ok(Vec::new()) };
    let keys: Vec<Row> = rows.iter().map(|row| frame.key.iter().map(|&at| row[at].clone()).collect()).collect();
    let widen = |found: Row| {
        let mut row = vec![Literal::Null; frame.columns.len()];
        frame.key.iter().zip(found).for_each(|(&at, value)| row[at] = value);
        row
    };
    Ok(find_rows(rehearsal.engine, real, &key, &key, &keys)?.into_iter().map(widen).collect())
}

/// In reverse, `previous` are the rows that the operation wrote, and those that it replaced none of go.
pub(super) fn upsert(
    ws: &mut Workspace,
    key: &Key,
    columns: &[String],
    rows: &[Row],
    previous: &[Row],
    mode: Mode,
) -> Result<()> {
    columns.iter().try_for_each(|name| ws.column(key, name).map(drop))?;
    let table = ws.table(key)?.clone();
    let frame = Frame::keyed(ws.grammar, &table, columns)?;
    if rows.iter().any(|row| frame.key.iter().any(|&at| row[at] == Literal::Null)) {
        return Err(no_key(&table));
    }
    if !mode.is_reverse {
        frame.refuse_unclear_dates(rows)?;
    }
    let found = existing(ws, &frame, rows)?;
    if mode.needs_record(ws, key) {
        frame.refuse_unrecorded(&found, &previous.iter().chain(rows).collect::<Vec<_>>())?;
    }
    let [existing, wanted] =
        [&found, rows].map(|rows| rows.iter().map(|row| frame.identity(row)).collect::<BTreeSet<_>>());
    let (old, new): (Vec<&Row>, Vec<&Row>) = rows.iter().partition(|row| existing.contains(&frame.identity(row)));
    let gone: Vec<&Row> =
        previous.iter().filter(|row| mode.is_reverse && !wanted.contains(&frame.identity(row))).collect();
    let counted = columns.iter().position(|name| table.column(name).is_some_and(|column| column.auto_increment));
    let has_zero = counted.is_some_and(|at| new.iter().any(|row| row[at] == Literal::Int(0)));

    let mut sql: Vec<String> = ws.grammar.allow_zero().filter(|_| has_zero).map(str::to_owned).into_iter().collect();
    sql.extend(frame.deletes(&gone));
    sql.extend(old.iter().filter_map(|row| frame.update(row)));
    sql.extend(new.chunks(BATCH).map(|batch| frame.insert(batch)));
    ws.write(sql)?;
    if counted.is_some() { ws.raise_counters(key) } else { Ok(()) }
}

pub(super) fn delete(
    ws: &mut Workspace,
    key: &Key,
    columns: &[String],
    rows: &[Row],
    ids: &[Literal],
    mode: Mode,
) -> Result<()> {
    columns.iter().try_for_each(|name| ws.column(key, name).map(drop))?;
    let table = ws.table(key)?.clone();
    let id = table.primary_key().unwrap_or_default();
    let ids: Vec<Row> = ids.iter().map(|id| vec![id.clone()]).collect();
    let mut sql = Vec::new();
    for (columns, rows, record) in
        [(columns, rows, rows), (id, &ids[..], &[][..])].into_iter().filter(|it| !it.1.is_empty())
    {
        if rows.iter().any(|row| row.len() != columns.len()) {
            return Err(Error::refused(format!("{key} has no primary key of one column to find its rows by")));
        }
        let frame = Frame::keyed(ws.grammar, &table, columns)?;
        if mode.needs_record(ws, key) {
            frame.refuse_unrecorded(&existing(ws, &frame, rows)?, &record.iter().collect::<Vec<_>>())?;
        }
        sql.extend(frame.deletes(&rows.iter().collect::<Vec<_>>()));
    }
    ws.write(sql)
}
