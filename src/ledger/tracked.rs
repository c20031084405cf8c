//! A map that remembers which entries the database lacks, and how to take each edit back.

use std::borrow::Borrow;
use std::collections::BTreeMap;

pub(super) struct Tracked<K, V> {
    entries: BTreeMap<K, V>,
    /// The keys edited since the last write, and whether the database has a row for each.
    unwritten: BTreeMap<K, bool>,
    history: Vec<(K, Option<V>)>,
}

impl<K, V> Default for Tracked<K, V> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), unwritten: BTreeMap::new(), history: Vec::new() }
    }
}

impl<K: Ord, V> FromIterator<(K, V)> for Tracked<K, V> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        Self { entries: entries.into_iter().collect(), ..Self::default() }
    }
}

impl<K: Ord + Clone, V> Tracked<K, V> {
    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.entries.get(key)
    }

    /// An entry, for adding to it what the database already has. That does not count as an edit.
    pub fn cached(&mut self, key: &K) -> Option<&mut V> {
        self.entries.get_mut(key)
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.entries.values()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.entries.iter()
    }

    fn put(&mut self, key: K, value: Option<V>) -> Option<V> {
        let old = match value {
            Some(value) => self.entries.insert(key.clone(), value),
            None => self.entries.remove(&key),
        };
        self.unwritten.entry(key).or_insert(old.is_some());
        old
    }

    pub fn set(&mut self, key: K, value: Option<V>) {
        let old = self.put(key.clone(), value);
        self.history.push((key, old));
    }

    pub fn mark(&self) -> usize {
        self.history.len()
    }

    pub fn revert(&mut self, mark: usize) {
        for (key, old) in self.history.split_off(mark.min(self.history.len())).into_iter().rev() {
            self.put(key, old);
        }
    }

    /// The keys whose rows in the database no longer hold.
    pub fn outdated(&self) -> impl Iterator<Item = &K> {
        self.unwritten.iter().filter(|(_, stored)| **stored).map(|(key, _)| key)
    }

    /// The entries that the database lacks.
    pub fn edited(&self) -> impl Iterator<Item = (&K, &V)> {
        self.unwritten.keys().filter_map(|key| self.entries.get_key_value(key))
    }

    pub fn committed(&mut self) {
        self.unwritten.clear();
    }
}

/// Rows of the `meta` table, by name.
pub(super) type Entries = Tracked<String, String>;

impl Tracked<String, String> {
    pub fn text(&self, name: &str) -> Option<&str> {
        self.get(name).map(String::as_str)
    }

    /// Sets a value, unless the entry has it already.
    pub fn set_text(&mut self, name: &str, value: Option<String>) {
        if self.text(name) != value.as_deref() {
            self.set(name.to_owned(), value);
        }
    }
}
