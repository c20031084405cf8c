//! Which table or column became which. The catalogs decide; hints fill in what they cannot show.

use serde::{Deserialize, Serialize};

use super::trace::{Fate, Trace};
use super::{Catalog, Key, Kind, Metadata, Naming, Object, Rename, TableName};
use crate::sql::Hint;

/// How the names of one catalog lead to those of a later one. A name that it leaves out leads to itself.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RenameMap {
    /// What changed its name. Columns and labels give their owner's earlier key.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub renames: Vec<Rename>,
    /// Tables, or columns of them, whose name now belongs to a new one with none of their data.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub replaced: Vec<(Key, Option<String>)>,
}

impl RenameMap {
    /// Works out what statements with these hints did between two catalogs.
    pub fn find<'a>(before: &Catalog, after: &Catalog, hints: impl IntoIterator<Item = &'a Hint>) -> Self {
        let trace = Trace::of(before, hints);
        let mut lineage = Self::default();
        let mut keys = before.changed_keys(after);
        keys.extend(trace.origins().cloned());
        keys.sort();
        keys.dedup();
        for old in keys.iter().filter_map(|key| before.get(key)) {
            if matches!(old.key.kind, Kind::Table | Kind::Type | Kind::Sequence) {
                lineage.follow(old, before, after, &trace);
            }
        }
        lineage
    }

    fn follow(&mut self, old: &Object, before: &Catalog, after: &Catalog, trace: &Trace) {
        let same_id = |object: &&Object| old.id.is_some() && object.id == old.id && object.key.kind == old.key.kind;
        let by_id = after.get(&old.key).filter(same_id).or_else(|| after.iter().find(same_id));
        let (new, copied) = match (by_id, trace.fate(old, before, after)) {
            (Some(new), _) | (None, Fate::Stays(new)) => (new, false),
            (None, Fate::CopiedTo(new)) => (new, true),
            (None, Fate::Replaced) => return self.replaced.push((old.key.clone(), None)),
            (None, Fate::Gone) => return,
        };
        if new.key != old.key {
            if self.is_rename_target(&new.key) {
                return;
            }
            self.renames.push(Rename::Object { from: old.key.clone(), to: new.key.clone() });
        }
        self.renames.extend(trace.labels(old, new));
        let mut taken = Vec::new();
        for column in old.columns() {
            let same_id = new.columns().iter().find(|c| by_id.is_some() && c.id.is_some() && c.id == column.id);
            let successor = same_id.or_else(|| trace.column(old, &column.name, new, copied));
            match successor.map(|column| &column.name).filter(|name| !taken.contains(name)) {
                Some(name) => {
                    taken.push(name);
                    if *name != column.name {
                        let (table, from, to) = (old.key.clone(), column.name.clone(), name.clone());
                        self.renames.push(Rename::Column { table, from, to });
                    }
                }
                None if new.column(&column.name).is_some() => {
                    self.replaced.push((old.key.clone(), Some(column.name.clone())));
                }
                None => {}
            }
        }
    }

    /// Whether each new name is free in `before` and each old one in `after`, and no table changes its own name as well
    /// as a column's. Then a catalog shows which of the renames have been made.
    pub fn is_plain(&self, before: &Catalog, after: &Catalog) -> bool {
        let lacks = |catalog: &Catalog, table: &Key, name: &str| {
            catalog.get(table).is_some_and(|it| it.column_like(name).is_none())
        };
        self.replaced.is_empty()
            && self.renames.iter().all(|rename| match rename {
                Rename::Object { from, to } => before.get(to).is_none() && after.get(from).is_none(),
                Rename::Column { table, from, to } => lacks(before, table, to) && lacks(after, table, from),
                Rename::Label { .. } => false,
            })
    }

    fn is_rename_target(&self, key: &Key) -> bool {
        self.renames.iter().any(|rename| matches!(rename, Rename::Object { to, .. } if to == key))
    }

    /// The later key of an object, unless its name was taken over. The object may be gone all the same.
    pub fn key<'a>(&'a self, key: &'a Key) -> Option<&'a Key> {
        let renamed = self.renames.iter().find_map(|rename| match rename {
            Rename::Object { from, to } if from == key => Some(to),
            _ => None,
        });
        let replaced = || self.replaced.iter().any(|(table, column)| table == key && column.is_none());
        renamed.or_else(|| (!self.is_rename_target(key) && !replaced()).then_some(key))
    }

    /// The later name of a column of the table that had `key`, unless its name was taken over.
    pub fn column<'a>(&'a self, key: &Key, name: &'a str) -> Option<&'a str> {
        let mut taken = self.replaced.iter().any(|(table, column)| table == key && column.as_deref() == Some(name));
        for rename in &self.renames {
            match rename {
                Rename::Column { table, from, to } if table == key && from == name => return Some(to),
                Rename::Column { table, to, .. } if table == key && to == name => taken = true,
                _ => {}
            }
        }
        (!taken).then_some(name)
    }

    /// What became of an object in `after`.
    pub fn successor<'a>(&self, key: &Key, after: &'a Catalog) -> Option<&'a Object> {
        after.get(self.key(key)?)
    }

    /// The map from the later names to the earlier ones.
    pub fn reversed(&self) -> Self {
        let later = |key: &Key| self.key(key).unwrap_or(key).clone();
        let renames = self.renames.iter().cloned().map(|rename| match rename {
            Rename::Object { from, to } => Rename::Object { from: to, to: from },
            Rename::Column { table, from, to } => Rename::Column { table: later(&table), from: to, to: from },
            Rename::Label { key, from, to } => Rename::Label { key: later(&key), from: to, to: from },
        });
        let replaced = self.replaced.iter().map(|(table, column)| (later(table), column.clone()));
        Self { renames: renames.collect(), replaced: replaced.collect() }
    }

    /// An object with the later names of its columns. Its SQL stays as it is.
    pub fn renamed(&self, object: &Object) -> Object {
        let mut renamed = object.clone();
        for column in renamed.table.iter_mut().flat_map(|table| &mut table.columns) {
            column.name = self.column(&object.key, &column.name).unwrap_or_default().to_owned();
        }
        renamed.key = self.key(&object.key).unwrap_or(&object.key).clone();
        renamed
    }

    /// What is left to do of these renames, from `start` to `goal`, after `done` has led to `middle`.
    /// Also returns the tables and columns that should have survived `done` and did not.
    pub fn remainder(&self, done: &Self, [start, middle, goal]: [&Catalog; 3]) -> (Self, Vec<(Key, Option<String>)>) {
        let (mut rest, mut lost) = (Self::default(), Vec::new());
        let has_no_news = [self, done].iter().all(|it| it.renames.is_empty() && it.replaced.is_empty());
        // Without renames, only an object that `done` has changed can have lost something.
        let keys =
            if has_no_news { start.textually_changed_keys(middle) } else { start.objects.keys().cloned().collect() };
        let objects = keys.iter().filter_map(|key| start.get(key));
        for (old, wanted) in objects.filter_map(|old| Some((old, self.successor(&old.key, goal)?))) {
            let Some(now) = done.successor(&old.key, middle) else {
                lost.push((old.key.clone(), None));
                continue;
            };
            if now.key != wanted.key {
                rest.renames.push(Rename::Object { from: now.key.clone(), to: wanted.key.clone() });
            }
            for column in old.columns().iter().filter(|column| !column.generated) {
                let Some(to) = self.column(&old.key, &column.name).filter(|name| wanted.column(name).is_some()) else {
                    continue;
                };
                match done.column(&old.key, &column.name).filter(|name| now.column(name).is_some()) {
                    None => lost.push((old.key.clone(), Some(column.name.clone()))),
                    Some(from) if from != to => {
                        rest.renames.push(Rename::Column {
                            table: now.key.clone(),
                            from: from.to_owned(),
                            to: to.to_owned(),
                        });
                    }
                    Some(_) => {}
                }
            }
        }
        let is_open = |rename: &&Rename| matches!(rename, Rename::Label { .. }) && !done.renames.contains(rename);
        rest.renames.extend(self.renames.iter().filter(is_open).cloned());
        (rest, lost)
    }

    /// The tables that these hints drop, under whatever name, though a copy may take their place.
    pub fn rebuilt<'a>(before: &Catalog, hints: impl IntoIterator<Item = &'a Hint>) -> Vec<Key> {
        Trace::of(before, hints).dropped().cloned().collect()
    }

    /// The tables and columns that these hints certainly drop, with their data going nowhere.
    pub fn doomed<'a>(before: &Catalog, hints: impl IntoIterator<Item = &'a Hint>) -> Vec<(Key, Option<String>)> {
        Trace::of(before, hints).doomed(before)
    }

    /// Takes the metadata of `before` through the renames to `after`. What was dropped takes its own along,
    /// and ends the relationships that pointed at it.
    pub fn carry_metadata(&self, before: &Catalog, after: &mut Catalog, naming: &Naming) {
        let mut carried: Catalog = before.objects.values().filter(|object| object.is_nominal()).cloned().collect();
        for old in before.iter().filter(|object| !object.metadata.is_empty()) {
            let Some(new) = self.successor(&old.key, after) else { continue };
            let columns = old.metadata.columns.iter().filter_map(|(name, column)| {
                let mut column = column.clone();
                column.references = column.references.take().and_then(|mut to| {
                    let key = naming.key(&to.table);
                    if before.get(&key).is_some_and(|parent| parent.column(&to.column).is_some()) {
                        let parent = self.successor(&key, after)?;
                        to.column = parent.column(self.column(&key, &to.column)?)?.name.clone();
                        if parent.key != key {
                            to.table = TableName::of(&parent.key);
                        }
                    }
                    Some(to)
                });
                Some((self.column(&old.key, name)?.to_owned(), column)).filter(|(_, column)| !column.is_empty())
            });
            let metadata = Metadata { display: old.metadata.display.clone(), columns: columns.collect() };
            carried.insert(Object { metadata, ..new.clone() });
        }
        after.take_metadata(&carried);
    }
}
