//! How the rows of a table before a step line up with its rows after.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

use crate::Result;
use crate::engine::{Row, Value};
use crate::rows::{Image, Spool, UNSET, Writer, join, key_bytes, position, positions};
use crate::schema::{Object, RenameMap};

/// The layout of the rows before a step (`base`) and after it (`now`).
#[derive(Debug, Clone, Default)]
pub(super) struct ColumnMapping {
    pub base: Vec<String>,
    pub now: Vec<String>,
    /// For each column of `now`, the column of `base` that it was.
    pub sources: Vec<Option<usize>>,
    /// The columns of `now` that identify a row on both sides. Empty for a table with no such key.
    pub key: Vec<usize>,
    /// Without a key: how many of the first shared columns happen to tell the rows apart. 0 if none do.
    pub telling: usize,
    /// The hidden row number in `now`, which travels with a row and is never compared.
    pub row_id: Option<usize>,
    pub base_row_id: Option<usize>,
    /// The columns of `base` whose type the step changed.
    pub retyped: Vec<String>,
    /// The condition that picks the rows, if they are not all of the table's.
    pub region: Option<String>,
}

const MOST_TELLING: usize = 3;
/// How many rows are looked at to decide that columns tell rows apart.
const SAMPLE: usize = 100_000;

fn are_distinct(image: &Image, places: &[usize]) -> bool {
    let (mut seen, hasher) = (HashSet::new(), RandomState::new());
    image
        .rows
        .iter()
        .take(SAMPLE)
        .all(|row| row.is_ok_and(|[row]| seen.insert(hasher.hash_one(key_bytes(&row, places)))))
}

fn row_id(table: &Object, columns: &[String]) -> Option<usize> {
    position(columns, table.table.as_ref()?.row_id.as_ref()?)
}

/// Like [`key_bytes`], but the same for a value in whichever type holds it: `7`, `'07'` and `7.00`.
pub(super) fn converted_key_bytes(row: &[Value], places: &[usize]) -> Vec<u8> {
    let plain = |value: &Value| {
        let text = match value {
            Value::Int(number) => number.to_string(),
            Value::Real(number) => number.to_string(),
            other => match other.as_str() {
                Some(text) => text.trim_matches([' ', '\0']).to_owned(),
                None => return other.clone(),
            },
        };
        let is_decimal = text.contains('.') && text.parse::<f64>().is_ok();
        let text = if is_decimal { text.trim_end_matches('0').trim_end_matches('.') } else { text.as_str() };
        Value::Text(text.parse::<i128>().map_or_else(|_| text.to_owned(), |number| number.to_string()))
    };
    places.iter().flat_map(|&place| key_bytes(&[plain(&row[place])], &[0])).collect()
}

impl ColumnMapping {
    pub fn new(old: &Object, base: &Image, new: &Object, now: &Image, renames: &RenameMap) -> Self {
        let later: Vec<Option<&str>> = base.columns.iter().map(|name| renames.column(&old.key, name)).collect();
        let sources: Vec<Option<usize>> =
            now.columns.iter().map(|name| later.iter().position(|l| *l == Some(name))).collect();
        let is_filled = {
            let first = now.rows.iter().next().and_then(Result::ok);
            move |place: &usize| first.as_ref().is_none_or(|[row]| row[*place] != UNSET)
        };
        let in_now =
            |names: &[String]| positions(&now.columns, names).filter(|key| key.iter().all(|&c| sources[c].is_some()));
        let old_keys = old.keys().filter_map(|names| {
            let names: Option<Vec<String>> =
                names.iter().map(|name| Some(renames.column(&old.key, name)?.to_owned())).collect();
            in_now(&names?)
        });
        let mut keys: Vec<Vec<usize>> = old_keys.chain(new.keys().filter_map(in_now)).collect();
        keys.retain(|key| key.iter().all(&is_filled));
        let on_both_sides = keys.iter().find(|key| keys.iter().filter(|other| other == key).count() > 1);
        let retyped = sources.iter().zip(&now.columns).filter_map(|(source, name)| {
            let was = old.column(&base.columns[(*source)?])?;
            (was.data_type != new.column(name)?.data_type).then(|| was.name.clone())
        });
        let mut mapping = Self {
            telling: 0,
            region: None,
            key: on_both_sides.or(keys.first()).cloned().unwrap_or_default(),
            row_id: row_id(new, &now.columns),
            base_row_id: row_id(old, &base.columns),
            retyped: retyped.collect(),
            base: base.columns.clone(),
            now: now.columns.clone(),
            sources,
        };
        if mapping.key.is_empty() {
            let shared = mapping.in_base(&mapping.shared());
            mapping.telling =
                (1..shared.len().min(MOST_TELLING + 1)).find(|&n| are_distinct(base, &shared[..n])).unwrap_or(0);
        }
        mapping
    }

    /// For a table that is not there after the step.
    pub fn gone(old: &Object, base: &Image) -> Self {
        Self { base: base.columns.clone(), base_row_id: row_id(old, &base.columns), ..Self::default() }
    }

    /// For a table that was not there before the step.
    pub fn fresh(new: &Object, now: &Image) -> Self {
        Self {
            now: now.columns.clone(),
            sources: vec![None; now.columns.len()],
            row_id: row_id(new, &now.columns),
            ..Self::default()
        }
    }

    /// The columns of `now` that have a source and are compared.
    pub fn shared(&self) -> Vec<usize> {
        (0..self.now.len()).filter(|&c| self.sources[c].is_some() && Some(c) != self.row_id).collect()
    }

    /// The places in `base` of these columns of `now`.
    pub fn in_base(&self, places: &[usize]) -> Vec<usize> {
        places.iter().filter_map(|&place| self.sources[place]).collect()
    }

    /// The columns of `now` by which a row is found again: its key, or all that it shares.
    pub fn identity(&self) -> Vec<usize> {
        if self.key.is_empty() { self.shared() } else { self.key.clone() }
    }

    /// Whether the step changed the type of this column of `now`.
    pub fn is_retyped(&self, place: usize) -> bool {
        self.sources[place].is_some_and(|source| self.retyped.contains(&self.base[source]))
    }

    /// Whether two rows of `now` hold the same values.
    pub fn same(&self, a: &Row, b: &Row) -> bool {
        a.len() == b.len() && a.iter().zip(b).enumerate().all(|(c, (a, b))| a == b || Some(c) == self.row_id)
    }

    /// Pairs each row before with the row that it became. A row with no partner stands beside an empty one.
    pub fn align(&self, base: &Image, now: &Image) -> Result<Spool<2>> {
        let mut pairs = Writer::default();
        let mut identity = self.identity();
        if let Some([first]) = now.rows.iter().next().transpose()? {
            identity.retain(|&place| first[place] != UNSET);
        }
        let (mut gone, mut new) = (base.rows.clone(), now.rows.clone());
        if !identity.is_empty() {
            (gone, new) = self.pair_by(key_bytes, &identity, &gone, &new, &mut pairs)?;
            // A row whose key changed type is still that row.
            if identity.iter().any(|&place| self.is_retyped(place)) {
                (gone, new) = self.pair_by(converted_key_bytes, &identity, &gone, &new, &mut pairs)?;
            }
            if self.telling > 0 {
                (gone, new) = self.pair_by(key_bytes, &self.shared()[..self.telling], &gone, &new, &mut pairs)?;
            }
            // With no key, as many rows gone as new are taken for rows that were updated.
            if self.key.is_empty() && gone.len() == new.len() && !gone.is_empty() {
                (gone, new) =
                    self.pair_by(key_bytes, &self.unchanged_columns(&gone, &new)?, &gone, &new, &mut pairs)?;
            }
        }
        gone.iter().try_for_each(|row| pairs.push(&[row.map(|[row]| row)?, Row::new()]))?;
        new.iter().try_for_each(|row| pairs.push(&[Row::new(), row.map(|[row]| row)?]))?;
        pairs.finish()
    }

    fn pair_by(
        &self,
        key: fn(&[Value], &[usize]) -> Vec<u8>,
        places: &[usize],
        base: &Spool<1>,
        now: &Spool<1>,
        pairs: &mut Writer<2>,
    ) -> Result<(Spool<1>, Spool<1>)> {
        if base.is_empty() || now.is_empty() {
            return Ok((base.clone(), now.clone()));
        }
        let (in_base, mut gone, mut new) = (self.in_base(places), Writer::default(), Writer::default());
        let (base_key, now_key) =
            (|[row]: &[Row; 1]| Some(key(row, &in_base)), |[row]: &[Row; 1]| Some(key(row, places)));
        join(base, now, &base_key, &now_key, &mut |base, now| match (base, now) {
            (Some([base]), Some([now])) => pairs.push(&[base, now]),
            (Some(base), None) => gone.push(&base),
            (None, now) => now.map_or(Ok(()), |now| new.push(&now)),
        })?;
        Ok((gone.finish()?, new.finish()?))
    }

    /// The shared columns that hold the same values on both sides, in whatever order.
    fn unchanged_columns(&self, base: &Spool<1>, now: &Spool<1>) -> Result<Vec<usize>> {
        let (shared, hasher) = (self.shared(), RandomState::new());
        let sums = |rows: &Spool<1>, places: &[usize]| -> Result<Vec<u64>> {
            let mut sums = vec![0u64; places.len()];
            for row in rows.iter() {
                let [row] = row?;
                for (sum, &place) in sums.iter_mut().zip(places) {
                    *sum = sum.wrapping_add(hasher.hash_one(key_bytes(&row, &[place])));
                }
            }
            Ok(sums)
        };
        let (before, after) = (sums(base, &self.in_base(&shared))?, sums(now, &shared)?);
        Ok(shared.iter().enumerate().filter(|(n, _)| before[*n] == after[*n]).map(|(_, &place)| place).collect())
    }
}
