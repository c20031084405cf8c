//! Takes the live schema to a target by derived DDL, whatever rows it holds.
//!
//! A table that the target would narrow is emptied first, so that its DDL cannot fail on data.
//! The caller refills it, and the engine decides row by row what fits.

use std::collections::{BTreeMap, BTreeSet};

use super::copies;
use super::run::Run;
use crate::rows::{Image, project};
use crate::schema::{Catalog, Difference, Key, Kind, Lineage, Object, Part, PartKind, Rename};
use crate::{Error, ErrorKind, Result, sql};

/// What a name starts with while it makes way for a rename.
pub(super) const ASIDE: &str = "instep_aside_";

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
    fn execute(&mut self, ddl: &[String]) -> Result<()> {
        if ddl.is_empty() {
            return Ok(());
        }
        self.engine.apply(ddl)?;
        let ran: Result<Vec<_>> = ddl.iter().map(|statement| sql::split(statement, self.dialect())).collect();
        self.live = match ran {
            Ok(ran) => self.engine.reinspect(&self.live, &ran.concat())?,
            Err(_) => self.engine.inspect()?,
        };
        Ok(())
    }

    fn move_to(&mut self, target: &Catalog) -> Result<()> {
        let (from, to) = (self.live.bare(), target.bare());
        if from.unequal(&to).is_empty() { Ok(()) } else { self.execute(&self.engine.ddl(&from, &to)?) }
    }

    /// Makes the schema equal `target`, with its triggers and foreign keys, and checks that it does.
    pub(super) fn converge(&mut self, target: &Catalog) -> Result<()> {
        self.step.opened.clear();
        // An engine may do more than it was asked, such as add an index for a foreign key.
        for _ in 0..2 {
            self.move_to(target)?;
        }
        let differences = Difference::between(&target.bare(), &self.live.bare());
        if differences.is_empty() {
            self.live.take_metadata(target);
            return self.reread_constants();
        }
        let error = Error::new(ErrorKind::Sql, "instep could not rebuild the schema exactly (- wanted, + reached)");
        Err(differences.iter().fold(error, |error, difference| error.detail(difference.to_string())))
    }

    /// `catalog` without what would fire or object when rows of the opened tables are written.
    fn unguarded(&self, catalog: &Catalog) -> Catalog {
        let opened = &self.step.opened;
        let keeps_links = self.engine.traits().suspends_foreign_keys;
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
        if new.is_empty() { Ok(()) } else { self.move_to(&self.unguarded(&self.live)) }
    }

    /// Makes the renames of `lineage` and takes the schema to `target`, with `to_fill` left open.
    /// Returns the rows of each table that it emptied, laid out for the table as it is now.
    pub(super) fn reshape(
        &mut self,
        target: &Catalog,
        lineage: &Lineage,
        to_fill: &BTreeSet<Key>,
    ) -> Result<BTreeMap<Key, Image>> {
        self.rename(target, lineage)?;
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
        self.move_to(&self.unguarded(target))?;
        Ok(emptied)
    }

    /// Makes the renames of `lineage` that are still to be made, and returns their SQL.
    pub(super) fn rename(&mut self, target: &Catalog, lineage: &Lineage) -> Result<Vec<String>> {
        let mut sql = Vec::new();
        let moves_schema = |rename: &Rename| matches!(rename, Rename::Object { from, to } if from.schema != to.schema);
        if lineage.renames.iter().any(moves_schema) {
            let mut roomy = self.live.clone();
            target
                .iter()
                .filter(|object| object.key.kind == Kind::Schema)
                .for_each(|schema| roomy.insert(schema.clone()));
            self.move_to(&roomy)?;
        }
        let later = |key: &Key| lineage.key(key).unwrap_or(key).clone();
        let mut renames: Vec<Rename> = lineage.renames.iter().map(|rename| rename.owned_by(later)).collect();
        // Tables first: they take their sequences along, and their columns go by the new key.
        renames.sort_by_key(|rename| match rename {
            Rename::Object { from, .. } => u8::from(from.kind != Kind::Table),
            _ => 2,
        });
        for turn in 0..renames.len() {
            let rename = renames[turn].clone();
            if !self.live.has_source_of(&rename) {
                continue;
            }
            let evasion = rename.evasion(format!("{ASIDE}{turn}"));
            let is_in_the_way = self.live.has_source_of(&evasion);
            if is_in_the_way {
                renames[turn + 1..].iter_mut().for_each(|waiting| waiting.follow(&evasion));
            }
            for rename in is_in_the_way.then_some(evasion).into_iter().chain([rename]) {
                let statements = self.engine.rename_ddl(&self.live, &rename)?;
                self.execute(&statements)?;
                sql.extend(statements);
            }
        }
        Ok(sql)
    }
}
