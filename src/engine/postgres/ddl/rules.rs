//! What PostgreSQL changes in place, and what has to make way for that.

use std::collections::{BTreeMap, BTreeSet};

use super::column;
use crate::engine::postgres::fact::{self, EVERY_COLUMN, Facts};
use crate::schema::{Catalog, Change, Column, Dependency, Key, Object, PartKind, Rules, changes};

/// The objects that are dropped and created again, each with its name as expressions spell it, and the
/// tables that are.
#[derive(Default)]
pub(super) struct Rebuilt<'a>(BTreeMap<&'a Key, &'a str>, BTreeSet<&'a Key>);

/// The changes between two catalogs. A rebuilt type changes the columns that use it, which may
/// call for more to be rebuilt, so this goes round until nothing is added.
pub(super) fn plan<'a>(from: &'a Catalog, to: &'a Catalog) -> (Vec<Change<'a>>, Rebuilt<'a>) {
    let mut rebuilt = Rebuilt::default();
    loop {
        let (changes, known) = (changes(from, to, &rebuilt), rebuilt.0.len() + rebuilt.1.len());
        for change in &changes {
            if let Change::Drop(object) = change
                && to.get(&object.key).is_some()
            {
                rebuilt.0.insert(&object.key, object.fact(fact::TARGET).split('(').next().unwrap_or_default());
            } else if let Change::Alter { from, to } = *change
                && from.table.is_some()
                && rebuilt.recreates(from, to)
            {
                rebuilt.1.insert(&from.key);
            }
        }
        if rebuilt.0.len() + rebuilt.1.len() == known {
            return (changes, rebuilt);
        }
    }
}

impl Rebuilt<'_> {
    /// Whether some SQL seems to use a rebuilt object.
    pub fn is_in(&self, sql: &str) -> bool {
        self.0.values().any(|name| !name.is_empty() && sql.contains(name))
    }

    pub fn retypes(&self, old: &Column, new: &Column) -> bool {
        old.data_type != new.data_type
            || old.user_type.as_ref().is_some_and(|key| self.0.contains_key(key))
            || self.is_in(old.fact(fact::COLLATE))
    }

    /// Whether a column that both tables have must be dropped and added: its values are computed
    /// anew, or it is in the way of a change to a column that it is computed from.
    pub fn replaces(&self, from: &Object, to: &Object, old: &Column, new: &Column) -> bool {
        let expression = old.fact(fact::GENERATED);
        let changes = |base: &Column| to.column(&base.name).is_none_or(|kept| self.retypes(base, kept));
        new.generated
            && (expression != new.fact(fact::GENERATED)
                || self.retypes(old, new)
                || self.is_in(expression)
                || from.columns().iter().any(|base| expression.contains(column::name(base)) && changes(base)))
    }

    fn unsettles(&self, from: &Object, to: &Object, old: &Column) -> bool {
        to.column(&old.name).is_none_or(|new| self.retypes(old, new) || self.replaces(from, to, old, new))
    }

    /// Whether a table cannot be altered at all, because the way in which it is partitioned or inherits changes.
    pub fn recreates(&self, from: &Object, to: &Object) -> bool {
        let frame = from.fact(fact::FRAME);
        let is_key = |old: &&Column| frame.split(['(', ')', ',', ' ']).any(|word| word == column::name(old));
        frame != to.fact(fact::FRAME)
            || from.columns().iter().filter(is_key).any(|old| self.unsettles(from, to, old))
            || from.has(fact::INHERITS) && from.parents().iter().any(|parent| self.1.contains(parent))
            || inherits_otherwise(from, to)
    }
}

/// Whether `INHERIT` and `NO INHERIT` cannot take a table to `to`. They make a column or a check the table's own for
/// good, put a new parent last, and need its checks to be there.
fn inherits_otherwise(from: &Object, to: &Object) -> bool {
    if !from.has(fact::INHERITS) && !to.has(fact::INHERITS) {
        return false;
    }
    let kept: Vec<Key> = from.parents().iter().filter(|it| to.parents().contains(it)).cloned().collect();
    let (loses, gains) = (kept.len() < from.parents().len(), kept.len() < to.parents().len());
    let changes_hands = |new: &Column| match from.column(&new.name) {
        Some(old) if old.has(fact::INHERITED) => new.has(fact::INHERITED) == kept.is_empty(),
        Some(_) => new.has(fact::INHERITED),
        None => new.has(fact::INHERITED) && gains,
    };
    let checks = |table: &Object| -> Vec<String> {
        table.parts.iter().filter(|part| part.kind == PartKind::Check).map(|part| part.name.clone()).collect()
    };
    to.columns().iter().any(changes_hands)
        || !to.parents().starts_with(&kept)
        || (loses || gains) && checks(from) != checks(to)
}

impl Rules for Rebuilt<'_> {
    fn alterable(&self, from: &Object, to: &Object) -> bool {
        // A view can gain columns at its end.
        let (had, has) = (from.fact(fact::FRAME), to.fact(fact::FRAME));
        !had.is_empty() && (had == has || from.fact(fact::WORD) == "VIEW" && has.starts_with(had))
    }

    fn disturbs(&self, from: &Object, to: &Object, need: &Dependency) -> bool {
        let is_disturbed = |name: &String| match from.column(name) {
            _ if name == EVERY_COLUMN => true,
            Some(old) => self.unsettles(from, to, old),
            None => false,
        };
        from.table.is_some() && (self.recreates(from, to) || need.columns.iter().any(is_disturbed))
    }
}
