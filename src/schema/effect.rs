//! What one migration did to a schema: enough to undo it, and to number each object's versions.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Catalog, Key, Object, RenameMap};

/// One object before and after a migration. An object that does not exist is at version 0.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Transition {
    /// The object.
    pub key: Key,
    /// Its version before.
    pub from: u32,
    /// Its version after.
    pub to: u32,
    /// Its definition before.
    pub before: Option<Arc<Object>>,
    /// Its definition after.
    pub after: Option<Arc<Object>>,
}

/// All that a migration changed.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Effect {
    /// The objects that it changed.
    pub transitions: Vec<Transition>,
    /// Its renames.
    pub lineage: RenameMap,
    /// The tables whose existing rows it may update or delete, by their later keys.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub rewrites: Vec<Key>,
}

impl Effect {
    /// The effect that leads from one catalog to the other, given each object's version in the first.
    pub fn between(before: &Catalog, after: &Catalog, lineage: RenameMap, version: impl Fn(&Key) -> u32) -> Self {
        let back = lineage.reversed();
        let mut keys = before.textually_changed_keys(after);
        keys.extend(lineage.replaced.iter().map(|(table, _)| table.clone()));
        keys.sort();
        keys.dedup();
        let transitions = keys.into_iter().map(|key| {
            let (before, after) = (before.objects.get(&key).cloned(), after.objects.get(&key).cloned());
            let to = match (&before, &after) {
                (_, None) => 0,
                (Some(old), Some(new)) if old.same(new) && back.key(&key) == Some(&key) => version(&key),
                _ => version(back.key(&key).unwrap_or(&key)) + 1,
            };
            Transition { from: version(&key), to, before, after, key }
        });
        Self { transitions: transitions.collect(), lineage, rewrites: Vec::new() }
    }

    /// The same effect the other way round.
    pub fn reversed(&self) -> Self {
        let transitions = self.transitions.iter().cloned();
        let transitions =
            transitions.map(|t| Transition { key: t.key, from: t.to, to: t.from, before: t.after, after: t.before });
        Self { transitions: transitions.collect(), lineage: self.lineage.reversed(), rewrites: Vec::new() }
    }

    /// This effect and then `later`, as one. Only the renames of `later` are kept.
    pub fn then(mut self, mut later: Self) -> Self {
        for transition in &mut later.transitions {
            if let Some(place) = self.transitions.iter().position(|earlier| earlier.key == transition.key) {
                let earlier = self.transitions.remove(place);
                (transition.from, transition.before) = (earlier.from, earlier.before);
            }
        }
        later.transitions.extend(self.transitions);
        later
    }

    /// Whether each object that it changes is, in `catalog`, as it found it.
    pub fn starts_from(&self, catalog: &Catalog) -> bool {
        self.transitions.iter().all(|it| Object::both_same(it.before.as_deref(), catalog.get(&it.key)))
    }

    /// `catalog` with each changed object as this effect leaves it.
    pub fn applied_to(&self, catalog: &Catalog) -> Catalog {
        let mut target = catalog.clone();
        for transition in &self.transitions {
            target.set(&transition.key, transition.after.clone());
        }
        self.keep_privileges(catalog, &mut target);
        self.keep_partitions(catalog, &mut target);
        target
    }
}
