//! What has to change to take one catalog to another, dependents included.

use std::collections::{BTreeMap, BTreeSet};

use super::{Catalog, Change, Dependency, Key, Kind, Object, Part, order};

/// What an engine can change in place.
pub trait Rules {
    /// Whether `from` can become `to` without a drop. Never asked about a table.
    fn alterable(&self, from: &Object, to: &Object) -> bool;

    /// Whether whatever has this need of `from` must be out of the way while it becomes `to`.
    /// A part that lists no need of its own object is asked about with a need of no columns.
    fn disturbs(&self, from: &Object, to: &Object, need: &Dependency) -> bool;
}

/// The changes that take `from` to `to`, in an order in which they can run.
///
/// - `Create` is followed by a `CreatePart` for each part that is not inline, foreign keys last.
/// - `Drop` takes its parts along, but for those that need another object that changes.
/// - `Alter` comes when an object's own statement differs, and not for its separate parts.
/// - Whatever needs something that is dropped or disturbed is dropped and created again. A table
///   never is: it gets an `Alter`, even where both sides are the same, after what it needs is back.
pub fn changes<'a>(from: &'a Catalog, to: &'a Catalog, rules: &dyn Rules) -> Vec<Change<'a>> {
    let differing = from.changed_keys(to);
    if differing.is_empty() {
        return Vec::new();
    }
    let mut diff =
        Diff { from, to, rules, dropped: BTreeSet::new(), altered: BTreeMap::new(), dropped_parts: BTreeMap::new() };
    for old in differing.iter().filter_map(|key| from.get(key)) {
        diff.compare(old);
    }
    while diff.spread() {}
    order::sorted(diff.list(&differing))
}

struct Diff<'a, 'r> {
    from: &'a Catalog,
    to: &'a Catalog,
    rules: &'r dyn Rules,
    /// Objects that go, for good or to be created again.
    dropped: BTreeSet<&'a Key>,
    altered: BTreeMap<&'a Key, (&'a Object, &'a Object)>,
    /// Parts that go from objects that stay.
    dropped_parts: BTreeMap<&'a Key, Vec<&'a Part>>,
}

impl<'a> Diff<'a, '_> {
    /// Notes how one object itself differs.
    fn compare(&mut self, old: &'a Object) {
        let Some(new) = self.to.get(&old.key) else {
            self.dropped.insert(&old.key);
            return;
        };
        if old.definition() != new.definition() {
            if old.key.kind == Kind::Table || self.rules.alterable(old, new) {
                self.altered.insert(&old.key, (old, new));
            } else {
                self.dropped.insert(&old.key);
            }
        }
        for part in old.separate_parts().filter(|part| !new.separate_parts().any(|other| part.same(other))) {
            self.dropped_parts.entry(&old.key).or_default().push(part);
        }
    }

    /// Takes in the direct dependents of what has been noted. Returns whether it found any.
    fn spread(&mut self) -> bool {
        let mut found = false;
        for old in self.from.iter() {
            let Some(new) = self.to.get(&old.key).filter(|_| !self.dropped.contains(&old.key)) else { continue };
            // An `Alter` can move an object out of a schema that goes.
            let moves_out = |need: &Dependency| need.key.kind == Kind::Schema && self.altered.contains_key(&old.key);
            if old.own_needs().any(|need| need.key != old.key && self.broken(need) && !moves_out(need)) {
                found |= match old.key.kind {
                    Kind::Table => self.altered.insert(&old.key, (old, new)).is_none(),
                    _ => self.dropped.insert(&old.key),
                };
            }
            for part in old.separate_parts() {
                if self.part_broken(old, part) && !self.drops_part(&old.key, part) {
                    self.dropped_parts.entry(&old.key).or_default().push(part);
                    found = true;
                }
            }
        }
        found
    }

    fn broken(&self, need: &Dependency) -> bool {
        let loses = |name: &String| {
            self.dropped_parts.get(&need.key).is_some_and(|parts| parts.iter().any(|part| part.name == *name))
        };
        self.dropped.contains(&need.key)
            || need.part.as_ref().is_some_and(loses)
            || self.altered.get(&need.key).is_some_and(|(old, new)| self.rules.disturbs(old, new, need))
    }

    fn part_broken(&self, owner: &Object, part: &Part) -> bool {
        part.needs.iter().any(|need| self.broken(need))
            || self.altered.contains_key(&owner.key)
                && part.needs.iter().all(|need| need.key != owner.key)
                && self.broken(&Dependency::of(owner.key.clone()))
    }

    fn drops_part(&self, key: &Key, part: &Part) -> bool {
        self.dropped_parts.get(key).is_some_and(|parts| parts.iter().any(|other| other.same(part)))
    }

    fn touches(&self, key: &Key) -> bool {
        self.dropped.contains(key) || self.altered.contains_key(key) || self.dropped_parts.contains_key(key)
    }

    /// Every change, with each object's parts in the order in which to drop or create them.
    fn list(&self, differing: &[Key]) -> Vec<Change<'a>> {
        let keys: BTreeSet<&Key> = (differing.iter())
            .chain(self.dropped.iter().chain(self.altered.keys()).chain(self.dropped_parts.keys()).copied())
            .collect();
        let mut list = Vec::new();
        for key in keys {
            match (self.from.get(key), self.to.get(key)) {
                (Some(old), Some(new)) if !self.dropped.contains(key) => self.list_kept(old, new, &mut list),
                (old, new) => {
                    if let Some(old) = old {
                        let ties = |part: &&Part| part.needs.iter().any(|n| n.key != *key && self.touches(&n.key));
                        list.extend(old.separate_parts().rev().filter(ties).map(|part| Change::DropPart(old, part)));
                        list.push(Change::Drop(old));
                    }
                    if let Some(new) = new {
                        list.push(Change::Create(new));
                        list.extend(new.separate_parts().map(|part| Change::CreatePart(new, part)));
                    }
                }
            }
        }
        list
    }

    fn list_kept(&self, old: &'a Object, new: &'a Object, list: &mut Vec<Change<'a>>) {
        let goes = |part: &&Part| self.drops_part(&old.key, part);
        list.extend(old.separate_parts().rev().filter(goes).map(|part| Change::DropPart(old, part)));
        if self.altered.contains_key(&old.key) {
            list.push(Change::Alter { from: old, to: new });
        }
        let comes = |part: &&Part| goes(part) || !old.separate_parts().any(|other| other.same(part));
        list.extend(new.separate_parts().filter(comes).map(|part| Change::CreatePart(new, part)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schema::PartKind;

    /// Only tables can be altered, and that disturbs those who use a column called `changed`.
    struct Strict;

    impl Rules for Strict {
        fn alterable(&self, _: &Object, _: &Object) -> bool {
            false
        }

        fn disturbs(&self, _: &Object, _: &Object, need: &Dependency) -> bool {
            need.columns.iter().any(|column| column == "changed")
        }
    }

    fn object(kind: Kind, name: &str, sql: &str, needs: &[Dependency]) -> Object {
        Object { key: Key::new(kind, name), sql: sql.into(), needs: needs.to_vec(), ..Object::default() }
    }

    fn need(kind: Kind, name: &str, column: &str) -> Dependency {
        Dependency { columns: vec![column.into()], ..Dependency::of(Key::new(kind, name)) }
    }

    fn steps(from: &[Object], to: &[Object]) -> String {
        let [from, to] = [from, to].map(|objects| {
            let mut catalog = Catalog::default();
            objects.iter().for_each(|object| catalog.insert(object.clone()));
            catalog
        });
        let words = changes(&from, &to, &Strict).into_iter().map(|change| match change {
            Change::Create(object) => format!("+{}", object.key),
            Change::Alter { to, .. } => format!("~{}", to.key),
            Change::Drop(object) => format!("-{}", object.key),
            Change::CreatePart(_, part) => format!("+{}", part.name),
            Change::DropPart(_, part) => format!("-{}", part.name),
        });
        words.collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn cyclic_foreign_keys_come_last_and_go_first() {
        let tables = [("a", "b"), ("b", "a")].map(|(name, parent)| {
            let needs = vec![need(Kind::Table, parent, "id")];
            let part = Part { kind: PartKind::ForeignKey, name: format!("{name}_fk"), needs, ..Part::default() };
            Object { parts: vec![part], ..object(Kind::Table, name, "", &[]) }
        });
        assert_eq!(steps(&[], &tables), "+a +b +a_fk +b_fk");
        assert_eq!(steps(&tables, &[]), "-a_fk -b_fk -a -b");
    }

    #[test]
    fn only_disturbed_views_are_rebuilt() {
        let schema = |sql| {
            [
                object(Kind::Table, "t", sql, &[]),
                object(Kind::View, "inner", "", &[need(Kind::Table, "t", "changed")]),
                object(Kind::View, "a_outer", "", &[need(Kind::View, "inner", "x")]),
                object(Kind::View, "calm", "", &[need(Kind::Table, "t", "id")]),
            ]
        };
        assert_eq!(steps(&schema("1"), &schema("2")), "-a_outer -inner ~t +inner +a_outer");
    }

    #[test]
    fn a_table_outlives_the_types_that_it_uses() {
        let schema = |name, sql| {
            [object(Kind::Type, name, sql, &[]), object(Kind::Table, "t", name, &[need(Kind::Type, name, "")])]
        };
        assert_eq!(steps(&schema("old", ""), &schema("new", "")), "+new ~t -old");
        assert_eq!(steps(&schema("mood", "1"), &schema("mood", "2")), "-mood +mood ~t");
    }
}
