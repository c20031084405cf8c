//! What one migration did to a schema: enough to undo it, and to number each object's versions.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Catalog, Key, Kind, Object, Part, PartKind, Rename, RenameMap};

/// One object before and after a migration. An object that does not exist is at version 0.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Transition {
    pub key: Key,
    pub from: u32,
    pub to: u32,
    pub before: Option<Arc<Object>>,
    pub after: Option<Arc<Object>>,
}

/// All that a migration changed.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Effect {
    /// The objects that it changed.
    pub transitions: Vec<Transition>,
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

    /// The tables that it changes, and those whose name passes to another with the same definition.
    pub fn tables(&self) -> BTreeSet<&Key> {
        let renamed = self.lineage.renames.iter().flat_map(|rename| match rename {
            Rename::Object { from, to } => vec![from, to],
            _ => Vec::new(),
        });
        self.transitions.iter().map(|it| &it.key).chain(renamed).filter(|key| key.kind == Kind::Table).collect()
    }

    /// The effect that undoes this one.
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

    /// Gives `target` the privileges of `live` that this effect does not change.
    fn keep_privileges(&self, live: &Catalog, target: &mut Catalog) {
        for transition in &self.transitions {
            let (Some(before), Some(after), Some(now)) =
                (&transition.before, &transition.after, live.get(&transition.key))
            else {
                continue;
            };
            let is_ours = |part: &Part| {
                let [old, new] =
                    [before, after].map(|side| side.parts.iter().find(|it| it.name == part.name).map(|it| &it.sql));
                !part.is_grant() || old != new
            };
            let has_place = |part: &&Part| {
                part.needs.iter().flat_map(|need| &need.columns).all(|name| after.column(name).is_some())
            };
            if !now.parts.iter().filter(|part| part.is_grant()).eq(before.parts.iter().filter(|part| part.is_grant())) {
                let theirs = now.parts.iter().filter(|part| !is_ours(part)).filter(has_place);
                let parts = after.parts.iter().filter(|part| is_ours(part)).chain(theirs).cloned().collect();
                target.insert(Object { parts, ..Object::clone(after) });
            }
        }
    }

    /// Gives `target` the partitions that `live` has gained and lost, except for those that this effect adds or drops.
    fn keep_partitions(&self, live: &Catalog, target: &mut Catalog) {
        for transition in &self.transitions {
            let (Some(before), Some(after)) = (&transition.before, target.objects.get(&transition.key).cloned()) else {
                continue;
            };
            let now = live.get(&transition.key);
            if let Some((old, now)) = before.partition_list().zip(now.and_then(Object::partition_list)) {
                target.insert(after.with_partition_list(|new| new.rebased(&old, &now)));
            } else if now.is_none() && before.partition_of().is_some() && after.partition_of().is_some() {
                target.set(&transition.key, None);
            }
        }
    }

    /// The partitions of `live` that this effect knows nothing of, and that could not stay as they are: it drops
    /// their parent or changes its columns. For one that is `unrecorded`, a change of keys or indexes counts too.
    pub fn stranded_partitions<'a>(&self, live: &'a Catalog, unrecorded: &BTreeSet<Key>) -> Vec<&'a Object> {
        let transition = |key: &Key| self.transitions.iter().find(|it| it.key == *key);
        let indexes = |table: &Object| -> Vec<String> {
            let is_inherited = |it: &&Part| it.is_key() || matches!(it.kind, PartKind::Index | PartKind::Check);
            table.parts.iter().filter(is_inherited).map(|part| part.definition().to_owned()).collect()
        };
        let is_stranded = |table: &&Object| {
            let Some(parent) = table.partition_of().and_then(transition) else { return false };
            let (before, after) = (parent.before.as_deref(), parent.after.as_deref());
            transition(&table.key).is_none()
                && (before.map(Object::column_types) != after.map(Object::column_types)
                    || unrecorded.contains(&table.key) && before.map(indexes) != after.map(indexes))
        };
        live.tables().filter(is_stranded).collect()
    }
}
