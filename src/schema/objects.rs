//! A catalog's objects, kept so that a step of a run costs what it changes and not what the schema holds.

use std::ops::Deref;
use std::sync::Arc;

use imbl::{OrdMap, OrdSet};

use super::{Key, Kind, Object};
use crate::sql::Ident;

/// Objects by key. A clone is free, and two clones are compared in the time of their differences.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Objects {
    by_key: OrdMap<Key, Arc<Object>>,
    /// Each key, after its name.
    by_name: OrdSet<Arc<(Ident, Key)>>,
    /// How many have metadata or exist in the ledger alone.
    described: usize,
}

impl Deref for Objects {
    type Target = OrdMap<Key, Arc<Object>>;

    fn deref(&self) -> &Self::Target {
        &self.by_key
    }
}

fn entry(key: &Key) -> (Ident, Key) {
    (Ident::new(&key.name), key.clone())
}

fn is_described(object: &Object) -> bool {
    !object.metadata.is_empty() || object.is_nominal()
}

/// The key that comes before all others of its kind.
fn first_of(kind: Kind) -> Key {
    Key::new(kind, "")
}

impl Objects {
    /// Adds or replaces an object.
    pub fn insert(&mut self, key: Key, object: Arc<Object>) {
        self.described += usize::from(is_described(&object));
        match self.by_key.insert(key.clone(), object) {
            Some(old) => self.described -= usize::from(is_described(&old)),
            None => drop(self.by_name.insert(entry(&key).into())),
        }
    }

    /// Takes an object out.
    pub fn remove(&mut self, key: &Key) -> Option<Arc<Object>> {
        let old = self.by_key.remove(key)?;
        self.by_name.remove(&Arc::new(entry(key)));
        self.described -= usize::from(is_described(&old));
        Some(old)
    }

    /// Takes out the objects that are not to be kept.
    pub fn retain(&mut self, mut keep: impl FnMut(&Key, &Object) -> bool) {
        for (key, _) in self.by_key.clone().iter().filter(|(key, object)| !keep(key, object)) {
            self.remove(key);
        }
    }

    /// Changes an object, if it is there.
    pub fn edit(&mut self, key: &Key, change: impl FnOnce(&mut Object)) {
        if let Some(mut object) = self.remove(key) {
            change(Arc::make_mut(&mut object));
            self.insert(key.clone(), object);
        }
    }

    /// The objects of one kind, in order.
    pub fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &Object> {
        self.by_key.range(first_of(kind)..).take_while(move |(key, _)| key.kind == kind).map(|(_, object)| &**object)
    }

    /// The objects of this name, whatever their schema and letter case, in order.
    pub fn called<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Object> + use<'a> {
        let first = Arc::new((Ident::new(name), first_of(Kind::Schema)));
        let entries = self.by_name.range(Arc::clone(&first)..).take_while(move |entry| entry.0 == first.0);
        entries.filter_map(|entry| Some(&**self.by_key.get(&entry.1)?))
    }

    pub(super) fn has_metadata(&self) -> bool {
        self.described > 0
    }
}

impl Extend<Arc<Object>> for Objects {
    fn extend<I: IntoIterator<Item = Arc<Object>>>(&mut self, objects: I) {
        objects.into_iter().for_each(|object| self.insert(object.key.clone(), object));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::schema::Catalog;

    #[test]
    fn agrees_with_a_plain_map_through_random_edits() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut catalog, mut plain) = (Catalog::default(), BTreeMap::<Key, Arc<Object>>::new());
        for _ in 0..200 {
            let (before, plain_before) = (catalog.clone(), plain.clone());
            let name = format!("{}{}", ["t", "T"][rng.usize(..2)], rng.u8(..100));
            for _ in 0..rng.usize(1..20) {
                let kind = [Kind::Schema, Kind::Table, Kind::View][rng.usize(..3)];
                let key = Key::new(kind, format!("{}{}", ["t", "T"][rng.usize(..2)], rng.u8(..100)));
                let sql = ["", "a", "b"][rng.usize(..3)].to_owned();
                let object = (rng.u8(..3) > 0).then(|| Arc::new(Object { key: key.clone(), sql, ..Object::default() }));
                catalog.set(&key, object.clone());
                drop(object.map_or(plain.remove(&key), |object| plain.insert(key, object)));
            }
            let mut changed: Vec<Key> = plain.keys().chain(plain_before.keys()).cloned().collect();
            changed.retain(|key| plain.get(key) != plain_before.get(key));
            changed.sort();
            changed.dedup();
            assert_eq!(before.textually_changed_keys(&catalog), changed);
            let all = || plain.values().map(Arc::as_ref);
            assert!(catalog.tables().eq(all().filter(|it| it.key.kind == Kind::Table)));
            assert!(catalog.objects.called(&name).eq(all().filter(|it| it.key.name.eq_ignore_ascii_case(&name))));
            assert_eq!(catalog.objects.described, all().filter(|it| it.is_nominal()).count());
        }
    }
}
