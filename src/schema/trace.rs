//! Follows tables and columns through the hints of a script: renames, drops and copies.

use super::{Catalog, Column, Key, Kind, Object, Rename};
use crate::sql::{CopiedColumn, Hint, Name, Subject};

/// What became of a table.
pub(super) enum Fate<'a> {
    /// It is this one, or was refilled under this name.
    Stays(&'a Object),
    /// It was copied into this one, and dropped.
    CopiedTo(&'a Object),
    /// It was dropped, and an unrelated one took its name.
    Replaced,
    Gone,
}

/// A table that the script names, whether it was there before or not.
#[derive(Default)]
struct Slot {
    origin: Option<Key>,
    /// Its name now. `None` once it is dropped.
    name: Option<Name>,
    /// The original columns that were renamed, or dropped (`None`).
    moved: Vec<(String, Option<String>)>,
    /// Original columns and the columns of the same table that they were copied to.
    twins: Vec<(String, String)>,
    /// The original table whose rows it was given, with the columns under their original names.
    source: Option<(Key, Vec<CopiedColumn>)>,
    inserted: bool,
    updated: bool,
}

impl Slot {
    fn is_called(&self, name: &Name) -> bool {
        self.name.as_ref().is_some_and(|own| own.may_be(name))
    }

    fn original(&self, current: &str) -> Option<String> {
        let is = |name: &str| name.eq_ignore_ascii_case(current);
        match self.moved.iter().find(|(_, now)| now.as_deref().is_some_and(is)) {
            Some((original, _)) => Some(original.clone()),
            None => (!self.moved.iter().any(|(original, _)| is(original))).then(|| current.to_owned()),
        }
    }

    fn move_column(&mut self, from: &str, to: Option<&String>) {
        if let Some(original) = self.original(from) {
            self.moved.retain(|(name, _)| *name != original);
            self.moved.push((original, to.cloned()));
        }
        let copies = self.source.iter_mut().flat_map(|(_, columns)| columns).filter_map(|column| column.to.as_mut());
        for name in self.twins.iter_mut().map(|(_, twin)| twin).chain(copies) {
            if name.eq_ignore_ascii_case(from) {
                *name = to.cloned().unwrap_or_default();
            }
        }
    }

    /// `Some(None)` when the column was dropped.
    fn moved_to(&self, column: &str) -> Option<Option<&str>> {
        self.moved.iter().find(|(original, _)| original.eq_ignore_ascii_case(column)).map(|(_, now)| now.as_deref())
    }

    fn twin(&self, column: &str) -> Option<&str> {
        self.twins.iter().find(|(original, _)| original.eq_ignore_ascii_case(column)).map(|(_, twin)| twin.as_str())
    }
}

/// The state of the named tables at the end of a script.
#[derive(Default)]
pub(super) struct Trace {
    slots: Vec<Slot>,
    labels: Vec<(String, String)>,
}

fn name_of(key: &Key) -> Name {
    Name { schema: Some(key.schema.clone()).filter(|schema| !schema.is_empty()), name: key.name.clone() }
}

impl Trace {
    pub fn of<'a>(before: &Catalog, hints: impl IntoIterator<Item = &'a Hint>) -> Self {
        let mut trace = Self::default();
        for hint in hints {
            match hint {
                Hint::Create(Subject::Table, name) => drop(trace.slot(before, name)),
                Hint::Drop(Subject::Table, name) => trace.slot(before, name).name = None,
                Hint::Rename { subject: Subject::Table, from, to } => trace.slot(before, from).name = Some(to.clone()),
                Hint::RenameColumn { table, from, to } => trace.slot(before, table).move_column(from, Some(to)),
                Hint::DropColumn { table, column } => trace.slot(before, table).move_column(column, None),
                Hint::Insert(table) => trace.slot(before, table).inserted = true,
                Hint::Update(table) => trace.slot(before, table).updated = true,
                Hint::Copy { from, to, columns } => trace.copy(before, from, to, columns),
                Hint::RenameLabel { from, to, .. } => trace.labels.push((from.clone(), to.clone())),
                _ => {}
            }
        }
        trace
    }

    fn slot(&mut self, before: &Catalog, name: &Name) -> &mut Slot {
        let place = self.slots.iter().position(|slot| slot.is_called(name)).unwrap_or_else(|| {
            let origin =
                before.table_called(name).map(|table| table.key.clone()).filter(|key| self.of_origin(key).is_none());
            self.slots.push(Slot { origin, name: Some(name.clone()), ..Slot::default() });
            self.slots.len() - 1
        });
        &mut self.slots[place]
    }

    fn copy(&mut self, before: &Catalog, from: &Name, to: &Name, columns: &[CopiedColumn]) {
        let source = self.slot(before, from);
        let Some(origin) = source.origin.clone() else { return };
        let columns =
            columns.iter().filter_map(|c| Some(CopiedColumn { from: source.original(&c.from)?, ..c.clone() }));
        let columns: Vec<CopiedColumn> = columns.collect();
        let target = self.slot(before, to);
        if target.origin.as_ref() == Some(&origin) {
            target.twins.extend(columns.into_iter().filter_map(|column| Some((column.from, column.to?))));
        } else if target.origin.is_none() {
            target.source.get_or_insert((origin, columns));
        }
    }

    fn of_origin(&self, key: &Key) -> Option<&Slot> {
        self.slots.iter().find(|slot| slot.origin.as_ref() == Some(key))
    }

    /// The tables of the earlier catalog that the script names.
    pub fn origins(&self) -> impl Iterator<Item = &Key> {
        self.slots.iter().filter_map(|slot| slot.origin.as_ref())
    }

    pub fn dropped(&self) -> impl Iterator<Item = &Key> {
        self.slots.iter().filter(|slot| slot.name.is_none()).filter_map(|slot| slot.origin.as_ref())
    }

    fn copies_of<'a>(&'a self, key: &'a Key) -> impl Iterator<Item = &'a Slot> {
        self.slots.iter().filter(move |slot| slot.source.as_ref().is_some_and(|(source, _)| source == key))
    }

    /// The new table that ends up under the name of `key`.
    fn namesake(&self, key: &Key) -> Option<&Slot> {
        let name = name_of(key);
        self.slots.iter().find(|slot| slot.origin.is_none() && slot.is_called(&name))
    }

    pub fn fate<'a>(&self, old: &Object, before: &Catalog, after: &'a Catalog) -> Fate<'a> {
        let same_name = after.get(&old.key);
        let unmoved = || same_name.map_or(Fate::Gone, Fate::Stays);
        let Some(slot) = self.of_origin(&old.key).filter(|_| old.key.kind == Kind::Table) else { return unmoved() };
        // A name that another old table still answers to cannot be where this one went.
        let is_free = |table: &&Object| {
            let held = |slot: &Slot| slot.is_called(&name_of(&table.key));
            table.key == old.key
                || before.get(&table.key).is_none()
                || self.of_origin(&table.key).is_some_and(|s| !held(s))
        };
        let landing = |slot: &Slot| after.table_called(slot.name.as_ref()?).filter(is_free);
        if slot.name.is_some() {
            return landing(slot).map_or_else(unmoved, Fate::Stays);
        }
        let copies: Vec<&Object> = self.copies_of(&old.key).filter_map(landing).collect();
        match (same_name, self.namesake(&old.key)) {
            (Some(new), _) if copies.iter().any(|copy| copy.key == new.key) => Fate::CopiedTo(new),
            (Some(_), Some(new))
                if !new.inserted || self.copies_of(&old.key).next().is_none() && new.source.is_some() =>
            {
                Fate::Replaced
            }
            (Some(new), _) => Fate::Stays(new),
            (None, _) => copies.first().map_or(Fate::Gone, |new| Fate::CopiedTo(new)),
        }
    }

    /// The column of `new` that holds what `name` held in `old`.
    pub fn column<'a>(&self, old: &Object, name: &str, new: &'a Object, copied: bool) -> Option<&'a Column> {
        let same_name = new.column_like(name);
        let Some(slot) = self.of_origin(&old.key) else { return same_name };
        let is_new = |column: &&Column| old.column_like(&column.name).is_none();
        if copied && same_name.is_none() {
            let copy = self.copies_of(&old.key).find(|copy| copy.is_called(&name_of(&new.key)))?;
            let (_, columns) = copy.source.as_ref()?;
            let stored = || new.columns().iter().filter(|column| !column.generated);
            if columns.is_empty() {
                return stored().nth(old.columns().iter().position(|column| column.name == name)?).filter(is_new);
            }
            let targets = columns.iter().filter(|column| column.from.eq_ignore_ascii_case(name));
            return targets
                .filter_map(|c| c.to.as_ref().map_or_else(|| stored().nth(c.position), |to| new.column_like(to)))
                .find(is_new);
        }
        match slot.moved_to(name).filter(|_| !copied) {
            None => same_name,
            Some(Some(renamed)) => new.column_like(renamed).or(same_name),
            Some(None) => {
                let twin = slot.twin(name).and_then(|twin| new.column_like(twin)).filter(is_new);
                same_name.filter(|_| slot.updated).or(twin)
            }
        }
    }

    /// The labels of an enum that kept their place and changed their name.
    pub fn labels(&self, old: &Object, new: &Object) -> Vec<Rename> {
        let renamed = old.labels.iter().filter_map(|label| {
            let last = self.labels.iter().fold(label, |name, (from, to)| if from == name { to } else { name });
            (last != label && new.labels.contains(last) && old.labels != new.labels).then(|| Rename::Label {
                key: old.key.clone(),
                from: label.clone(),
                to: last.clone(),
            })
        });
        renamed.collect()
    }

    pub fn doomed(&self, before: &Catalog) -> Vec<(Key, Option<String>)> {
        let mut doomed = Vec::new();
        for (slot, table) in self.slots.iter().filter_map(|slot| Some((slot, before.get(slot.origin.as_ref()?)?))) {
            let key = &table.key;
            if slot.name.is_none() {
                if self.copies_of(key).next().is_none() && self.namesake(key).is_none_or(|new| !new.inserted) {
                    doomed.push((key.clone(), None));
                }
            } else if !slot.updated {
                let dropped = table.columns().iter().filter(|column| slot.moved_to(&column.name) == Some(None));
                doomed.extend(dropped.map(|column| (key.clone(), Some(column.name.clone()))));
            }
        }
        doomed
    }
}
