//! Partitions, which jobs create and drop at run time with no migration. That is never drift.
//!
//! On PostgreSQL a partition is a table of its own. On MariaDB it is an entry in its table's definition.

use std::collections::BTreeSet;

use super::{Catalog, Effect, Key, Kind, Object, Part, PartKind};
use crate::sql::PartitionList;

impl Object {
    /// The table that it is a partition of.
    fn partition_of(&self) -> Option<&Key> {
        let table = self.table.as_ref()?;
        table.parents.first().filter(|_| table.limits.starts_with("FOR VALUES") || table.limits.starts_with("DEFAULT"))
    }

    /// Whether it is a partition for a range or a list of values. Without a partition for a hash, or
    /// without the default one, the table refuses current rows, so no job retires those.
    fn is_retirable(&self) -> bool {
        let bounds = self.table.as_ref().map_or("", |table| &table.limits);
        bounds.starts_with("FOR VALUES") && !bounds.starts_with("FOR VALUES WITH")
    }

    /// The name and type of each column, and whether it is required. A partition has to agree with its parent on these.
    fn column_types(&self) -> BTreeSet<(&str, &str, bool)> {
        self.columns().iter().map(|column| (&*column.name, &*column.data_type, column.not_null)).collect()
    }

    /// The same table with `edit` applied to each text that holds its list of partitions.
    fn with_partition_list(&self, edit: impl Fn(&PartitionList) -> String) -> Self {
        let mut object = self.clone();
        let limits = object.table.iter_mut().map(|table| &mut table.limits);
        for text in std::iter::once(&mut object.sql).chain(&mut object.canonical).chain(limits) {
            if let Some(edited) = PartitionList::of(text).map(|list| edit(&list)) {
                *text = edited;
            }
        }
        object
    }

    fn partition_list(&self) -> Option<PartitionList<'_>> {
        PartitionList::of(&self.table.as_ref()?.limits)
    }
}

impl Catalog {
    /// This recorded schema with the partitions that `live` has gained and lost.
    pub fn with_partitions_of(&self, live: &Self) -> Self {
        let mut expected = self.clone();
        for key in self.changed_keys(live).iter().filter(|key| key.kind == Kind::Table) {
            let (recorded, found) = (self.get(key), live.get(key));
            if let Some((recorded, list)) = recorded.zip(found.and_then(Object::partition_list)) {
                expected.insert(recorded.with_partition_list(|own| own.replaced_by(&list)));
            } else if self.is_maintained(key, live) {
                expected.set(key, live.objects.get(key).cloned());
            }
        }
        expected
    }

    /// Whether a job may have taken the partition `key` from what this schema records to what `live` has.
    fn is_maintained(&self, key: &Key, live: &Self) -> bool {
        let (recorded, found) = (self.get(key), live.get(key));
        let Some(recorded) = recorded else {
            let mut ancestors = live.family(key).skip(1);
            return found.is_some_and(|it| it.partition_of().is_some()) && ancestors.any(|it| self.get(it).is_some());
        };
        let Some(parent) = recorded.partition_of() else { return false };
        match found {
            None if live.get(parent).is_none() => self.is_maintained(parent, live),
            None => recorded.is_retirable(),
            Some(detached) if detached.partition_of().is_none() => recorded.is_retirable(),
            // A partition takes its columns and indexes from its parent. If the parent is as recorded and
            // the partition's bounds or share of the parent are not, it was dropped and created again.
            Some(found) => {
                let attachment = |table: &Object| {
                    let mut parts = table.parts.iter().filter(|part| part.kind == PartKind::Setting);
                    parts
                        .find(|it| it.needs.iter().any(|need| need.key == *parent))
                        .map(|it| it.definition().to_owned())
                };
                found.partition_of() == Some(parent)
                    && Object::both_same(self.get(parent), live.get(parent))
                    && (recorded.column_types() != found.column_types() || attachment(recorded) != attachment(found))
            }
        }
    }
}

impl Effect {
    /// Gives `target` the partitions that `live` has gained and lost, except for those that this effect adds or drops.
    pub(super) fn keep_partitions(&self, live: &Catalog, target: &mut Catalog) {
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
