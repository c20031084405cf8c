//! Takes the live schema to a target by derived DDL, whatever rows it holds.
//!
//! A table that the target would narrow is emptied first, so that its DDL cannot fail on data.
//! The caller refills it, and the engine decides row by row what fits.

use std::collections::{BTreeMap, BTreeSet};

use super::copies;
use super::run::Run;
use crate::Result;
use crate::rows::{Image, project};
use crate::schema::{Catalog, Key, Kind, Object, Part, PartKind, RenameMap};

/// Whether rows of `from` may not fit `to`, or need values that they lack.
pub(super) fn narrows(from: &Object, to: &Object, before: &Catalog, after: &Catalog) -> bool {
    let narrows_column = |column: &crate::schema::Column| {
        from.column(&column.name).is_none_or(|old| {
            old.data_type != column.data_type
                || old.generated != column.generated
                || column.not_null && !old.not_null
                || column.user_type.as_ref().is_some_and(|key| type_differs(key, before, after))
        })
    };
    let limits_rows = |part: &&Part| matches!(part.kind, PartKind::PrimaryKey | PartKind::Unique | PartKind::Check);
    let is_new =
        |part: &Part| !from.parts.iter().any(|old| old.kind == part.kind && old.definition() == part.definition());
    let limits = |object: &Object| object.table.as_ref().map(|table| table.limits.clone());
    from.holds_rows()
        && (to.columns().iter().any(narrows_column)
            || to.parts.iter().filter(limits_rows).any(is_new)
            || limits(from) != limits(to)
            || !to.holds_rows())
}

fn type_differs(key: &Key, before: &Catalog, after: &Catalog) -> bool {
    let (Some(old), Some(new)) = (before.get(key), after.get(key)) else { return false };
    let mut inner = new.needs.iter().filter(|need| need.key.kind == Kind::Type && need.key != *key);
    key.kind == Kind::Type && (!old.same(new) || inner.any(|need| type_differs(&need.key, before, after)))
}

impl Run<'_> {
    /// Makes the schema equal `target`, with the triggers and foreign keys of the opened tables.
    pub(super) fn converge(&mut self, target: &Catalog) -> Result<()> {
        self.step.opened.clear();
        self.mover().converge(target)
    }

    /// `catalog` without what would fire or object when rows of the opened tables are written.
    fn unguarded(&self, catalog: &Catalog) -> Catalog {
        let opened = &self.step.opened;
        let keeps_links = self.engine.capabilities().suspends_foreign_keys;
        let is_guard = |object: &Object, part: &Part| match (&part.kind, &part.references) {
            _ if part.inline => false,
            (PartKind::Trigger | PartKind::Policy, _) => opened.contains(&object.key),
            (_, Some(to)) => !keeps_links && (opened.contains(&object.key) || opened.contains(&to.table)),
            _ => false,
        };
        let mut bare = catalog.clone();
        for object in catalog.iter().filter(|object| object.parts.iter().any(|part| is_guard(object, part))) {
            let (guards, mut parts): (Vec<Part>, Vec<Part>) =
                object.parts.iter().cloned().partition(|p| is_guard(object, p));
            let is_gone = |name: &String| guards.iter().any(|guard| guard.name == *name);
            parts.retain(|part| {
                !part.needs.iter().any(|need| need.key == object.key && need.part.as_ref().is_some_and(is_gone))
            });
            bare.insert(Object { parts, ..object.clone() });
        }
        bare
    }

    /// Readies tables for writing: copied, and without triggers or foreign keys until [`Run::converge`].
    pub(super) fn open(&mut self, keys: &BTreeSet<Key>, target: &Catalog) -> Result<()> {
        let new: Vec<&Key> = keys.iter().filter(|key| !self.step.opened.contains(key)).collect();
        for &key in &new {
            self.secure(key)?;
            self.survey_links(key)?;
        }
        for &key in &new {
            self.step.opened.extend(self.live.family(key).chain(target.family(key)).cloned().collect::<Vec<_>>());
        }
        if new.is_empty() {
            return Ok(());
        }
        let opened = self.unguarded(&self.live);
        self.mover().move_to(&opened)
    }

    /// Makes the renames of `lineage` and takes the schema to `target`, with `to_fill` left open.
    /// Returns the rows of each table that it emptied, laid out for the table as it is now.
    pub(super) fn reshape(
        &mut self,
        target: &Catalog,
        lineage: &RenameMap,
        to_fill: &BTreeSet<Key>,
    ) -> Result<BTreeMap<Key, Image>> {
        self.mover().rename(target, lineage)?;
        let replaced = lineage.reversed().replaced;
        let (mut emptied, mut to_open) = (BTreeMap::new(), to_fill.clone());
        let pairs: Vec<_> =
            target.tables().filter_map(|to| Some((self.live.objects.get(&to.key)?.clone(), to))).collect();
        for (from, to) in pairs {
            let is_replaced =
                |column: Option<&String>| replaced.iter().any(|(key, c)| *key == to.key && c.as_ref() == column);
            let is_renewed = from.holds_rows() && replaced.iter().any(|(key, _)| *key == to.key);
            if is_renewed || narrows(&from, to, &self.live, target) {
                let old = copies::read(self.engine, &from, None, u64::MAX)?;
                if old.rows.is_empty() {
                    continue;
                }
                let columns = to.stored_columns();
                let source =
                    |name: &String| crate::rows::position(&old.columns, name).filter(|_| !is_replaced(Some(name)));
                let places: Vec<Option<usize>> = columns.iter().map(source).collect();
                let is_kept = !is_replaced(None) && to.holds_rows();
                let rows = old.rows.filter_map(|[row]| is_kept.then(|| [project(&row, &places)]))?;
                emptied.insert(to.key.clone(), Image { columns, rows });
                to_open.insert(to.key.clone());
            } else if self.gains_link(&from, to) {
                to_open.insert(to.key.clone());
            }
        }
        // The rows of a partition that goes are shelved, so the engine must not carry them over too.
        let is_leaving_partition = |table: &&Object| {
            target.get(&table.key).is_none() && table.holds_rows() && self.live.family(&table.key).count() > 1
        };
        let leaving: Vec<Key> =
            self.live.tables().filter(is_leaving_partition).map(|table| table.key.clone()).collect();
        to_open.extend(leaving.iter().cloned());
        self.open(&to_open, target)?;
        for table in emptied.keys().chain(&leaving).filter_map(|key| self.live.get(key)) {
            self.engine.clear(table, None)?;
        }
        let opened = self.unguarded(target);
        self.mover().move_to(&opened)?;
        Ok(emptied)
    }
}
