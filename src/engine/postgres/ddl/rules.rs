//! What PostgreSQL changes in place, and what has to make way for that.

use std::collections::BTreeMap;

use super::column;
use crate::engine::postgres::fact::{self, EVERY_COLUMN, Facts};
use crate::schema::{Catalog, Change, Column, Dependency, Key, Object, Rules, changes};

/// The objects that are dropped and created again, each with its name as expressions spell it.
#[derive(Default)]
pub(super) struct Rebuilt<'a>(BTreeMap<&'a Key, &'a str>);

/// The changes between two catalogs. A rebuilt type changes the columns that use it, which may
/// call for more to be rebuilt, so this goes round until nothing is added.
pub(super) fn plan<'a>(from: &'a Catalog, to: &'a Catalog) -> (Vec<Change<'a>>, Rebuilt<'a>) {
    let mut rebuilt = Rebuilt::default();
    loop {
        let (changes, known) = (changes(from, to, &rebuilt), rebuilt.0.len());
        for change in &changes {
            if let Change::Drop(object) = change
                && to.get(&object.key).is_some()
            {
                rebuilt.0.insert(&object.key, object.fact(fact::TARGET).split('(').next().unwrap_or_default());
            }
        }
        if rebuilt.0.len() == known {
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

    /// Whether a table cannot be altered at all, because the way in which it is partitioned changes.
    pub fn recreates(&self, from: &Object, to: &Object) -> bool {
        let frame = from.fact(fact::FRAME);
        let is_key = |old: &&Column| frame.split(['(', ')', ',', ' ']).any(|word| word == column::name(old));
        frame != to.fact(fact::FRAME) || from.columns().iter().filter(is_key).any(|old| self.unsettles(from, to, old))
    }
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
