//! Follows changed keys through the foreign keys.
//!
//! A second run numbers its rows anew: Berlin was city 1, and is city 2 now that Athens has come before it. Berlin gets
//! its 1 back and Athens a free number, and each `city_id` that the run wrote has to follow its city.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::mapping::converted_key_bytes;
use super::merge::Work;
use crate::Result;
use crate::engine::{Row, Value};
use crate::ledger::{Item, ItemKind};
use crate::rows::{Spool, UNSET, position};
use crate::schema::{Catalog, Key, Object};

/// What became of the values of a column that foreign keys refer to.
#[derive(Clone, Default)]
pub(super) struct KeyMap {
    /// By the value that the step's script gave.
    from_run: HashMap<Vec<u8>, Value>,
    /// By the value on the shelf. `None` where that row could not come back.
    from_shelf: HashMap<Vec<u8>, Option<Value>>,
    has_lost_rows: bool,
}

fn bytes(value: &Value) -> Vec<u8> {
    converted_key_bytes(std::slice::from_ref(value), &[0])
}

fn is_key(value: &Value) -> bool {
    !value.is_null() && *value != UNSET
}

impl KeyMap {
    /// Notes the value with which a row ends up, after it had one in the run and perhaps one on the shelf.
    pub fn note(&mut self, run: &Value, shelved: Option<&Value>, value: &Value) {
        if is_key(run) && is_key(value) && run != value {
            self.from_run.insert(bytes(run), value.clone());
        }
        if let Some(shelved) = shelved.filter(|shelved| is_key(shelved) && *shelved != value) {
            self.from_shelf.insert(bytes(shelved), Some(value.clone()));
        }
    }

    /// Notes that the shelved row with this value did not fit. Another row may have the value.
    pub fn note_held(&mut self, shelved: &Value) {
        self.from_shelf.extend(is_key(shelved).then(|| (bytes(shelved), None)));
    }

    /// Notes that the migration no longer makes the row that had this value. Another row may get the value at any time.
    pub fn note_lost(&mut self, shelved: &Value) {
        self.note_held(shelved);
        self.has_lost_rows = true;
    }

    pub fn changes_the_run(&self) -> bool {
        !self.from_run.is_empty()
    }
}

/// A foreign key of one column: that column, the parent, and the parent's column.
pub(super) fn parents<'a>(
    catalog: &'a Catalog,
    table: &'a Object,
) -> impl Iterator<Item = (&'a String, &'a Key, &'a String)> {
    let owners = catalog.family(&table.key).filter_map(|key| catalog.get(key));
    owners.flat_map(|owner| &owner.parts).filter_map(|part| {
        let to = part.references.as_ref()?;
        let theirs = if to.columns.is_empty() { catalog.get(&to.table)?.primary_key()? } else { &to.columns };
        match (part.columns.as_slice(), theirs) {
            ([own], [theirs]) => Some((own, &to.table, theirs)),
            _ => None,
        }
    })
}

/// The maps of one table, by column.
pub(super) type TableKeys = BTreeMap<String, KeyMap>;

/// The keys that the steps of a run have changed so far. The items of its later migrations still have the old ones.
#[derive(Default)]
pub struct MovedKeys(pub(super) BTreeMap<Key, TableKeys>);

impl MovedKeys {
    /// Adds what one step has found for a table, and returns all that is known of it.
    pub(super) fn add(&mut self, table: &Key, mut found: TableKeys) -> TableKeys {
        for (column, map) in &mut found {
            let known = self.0.entry(table.clone()).or_default().entry(column.clone()).or_default();
            known.from_shelf.extend(std::mem::take(&mut map.from_shelf));
            known.has_lost_rows |= map.has_lost_rows;
            (map.from_shelf, map.has_lost_rows) = (known.from_shelf.clone(), known.has_lost_rows);
        }
        found
    }
}

/// Empty maps for the columns of a table that foreign keys refer to.
pub(super) fn referenced_columns(catalog: &Catalog, table: &Key) -> TableKeys {
    let links = catalog.tables().flat_map(|child| parents(catalog, child));
    links.filter(|(_, parent, _)| *parent == table).map(|(.., column)| (column.clone(), KeyMap::default())).collect()
}

/// The maps that concern the foreign keys of one table, each with the name of its column there.
pub(super) struct Parents<'a>(Vec<(&'a String, &'a KeyMap)>);

impl<'a> Parents<'a> {
    pub fn new(catalog: &'a Catalog, table: &'a Object, maps: &'a BTreeMap<Key, TableKeys>) -> Self {
        let links =
            parents(catalog, table).filter_map(|(own, parent, theirs)| Some((own, maps.get(parent)?.get(theirs)?)));
        Self(links.filter(|(_, map)| map.changes_the_run() || !map.from_shelf.is_empty()).collect())
    }

    fn among(&self, columns: &[String]) -> Vec<(usize, &'a KeyMap)> {
        self.0.iter().filter_map(|(name, map)| Some((position(columns, name)?, *map))).collect()
    }

    /// Whether a parent may be gone for good, so that what refers to it must not come back by itself.
    pub fn may_be_lost(&self) -> bool {
        self.0.iter().any(|(_, map)| map.has_lost_rows)
    }

    /// Entries of values that the script wrote, with the keys that their parents have now.
    pub fn follow_values(&self, rows: &Spool<2>, columns: &[String]) -> Result<Spool<2>> {
        let links = self.among(columns);
        rows.filter_map(|[mut values, key]| {
            for &(place, map) in &links {
                values[place] = map.from_run.get(&bytes(&values[place])).unwrap_or(&values[place]).clone();
            }
            Some([values, key])
        })
    }

    /// Wants each row that is in the table to refer to the parents that it refers to now.
    pub fn follow_run(&self, work: Work, columns: &[String]) -> Result<Work> {
        let links = self.among(columns);
        if links.is_empty() {
            return Ok(work);
        }
        work.filter_map(|[base, now, mut want]| {
            for &(place, map) in links.iter().filter(|_| !now.is_empty()) {
                if let Some((cell, value)) = want.get_mut(place).zip(map.from_run.get(&bytes(&now[place]))) {
                    *cell = value.clone();
                }
            }
            Some([base, now, want])
        })
    }

    /// An item's entries with the keys that their parents have now, and apart from them those whose parent is held.
    pub fn follow_shelf(&self, item: &Item, rows: Spool<2>) -> Result<(Spool<2>, Spool<2>)> {
        let links = self.among(&item.columns);
        if links.is_empty() {
            return Ok((rows, Spool::default()));
        }
        let sides = if item.kind == ItemKind::Seeds { 2 } else { 1 };
        let translated = |mut entry: [Row; 2]| {
            let mut is_held = false;
            for row in entry.iter_mut().take(sides).filter(|row| !row.is_empty()) {
                for &(place, map) in &links {
                    match map.from_shelf.get(&bytes(&row[place])) {
                        Some(Some(value)) => row[place] = value.clone(),
                        Some(None) => is_held = matches!(item.kind, ItemKind::Rows | ItemKind::Values),
                        None => {}
                    }
                }
            }
            (entry, is_held)
        };
        let side =
            |held: bool| rows.filter_map(|entry| Some(translated(entry)).filter(|it| it.1 == held).map(|it| it.0));
        Ok((side(false)?, side(true)?))
    }
}

/// Gives out the numbers of an auto-increment column while rows of two runs come together.
pub(super) struct Numbers {
    pub place: usize,
    /// The numbers of the rows that were in the table before the step, and stay.
    pub staying: HashSet<i64>,
    /// The numbers that rows get back from the shelf.
    pub reserved: HashSet<i64>,
    pub next: i64,
}

impl Numbers {
    /// `value`, or a new number if a row from the shelf has that one.
    pub fn free(&mut self, value: &Value) -> Value {
        if value.as_int().is_none_or(|number| !self.reserved.contains(&number)) {
            return value.clone();
        }
        while self.reserved.contains(&self.next) || self.staying.contains(&self.next) {
            self.next += 1;
        }
        self.next += 1;
        // The same form as the engine gives, so that the row is known again.
        if matches!(value, Value::Int(_)) {
            Value::Int(self.next - 1)
        } else {
            Value::Text((self.next - 1).to_string())
        }
    }
}
