//! Finds the rows and values that a written down fails to copy when it rebuilds a table.

use std::collections::BTreeMap;

use super::run::Run;
use crate::Result;
use crate::schema::{Catalog, Key, Object, RenameMap};
use crate::sql::{self, Hint, Name, Statement};

/// A table, or one column of it.
type Target = (Key, Option<String>);

impl Run<'_> {
    /// The number of rows of a table, and of values in each of its columns.
    pub(super) fn count_values(&mut self, table: &Object) -> Result<BTreeMap<Target, u64>> {
        let columns = table.columns().iter().filter(|column| !column.generated).map(|column| Some(column.name.clone()));
        let targets: Vec<Option<String>> = std::iter::once(None).chain(columns).collect();
        let counts = targets
            .iter()
            .map(|column| format!("count({})", column.as_ref().map_or("*".into(), |c| self.engine.quote(c))));
        let sql = format!("SELECT {} FROM {}", counts.collect::<Vec<_>>().join(", "), self.engine.qualify(&table.key));
        let counts = self.engine.query(&sql, &[])?.concat().into_iter().map(|count| count.as_int().unwrap_or(0) as u64);
        Ok(targets.into_iter().map(|column| (table.key.clone(), column)).zip(counts).collect())
    }

    /// The rows and values that statements failed to copy when they rebuilt tables, given the counts before.
    pub(super) fn lost_in_rebuilds(
        &mut self,
        start: &Catalog,
        counts: &BTreeMap<Target, u64>,
        lineage: &RenameMap,
        statements: &[&Statement],
    ) -> Result<Vec<(Target, u64)>> {
        let (live, dialect, mut losses) = (self.live.clone(), self.dialect(), Vec::new());
        let hints = || statements.iter().flat_map(|statement| &statement.hints);
        for key in RenameMap::rebuilt(start, hints()) {
            let Some(new) = lineage.successor(&key, &live) else { continue };
            let is_it = |name: &Name| name.name.eq_ignore_ascii_case(&key.name);
            // What a statement deletes or overwrites in so many words is no accident of the rebuild.
            let [deletes, updates] = [
                hints().any(|hint| matches!(hint, Hint::Delete(name) if is_it(name))),
                hints().any(|hint| matches!(hint, Hint::Update(name) if is_it(name))),
            ];
            let lists_columns = |hint: &Hint| matches!(hint, Hint::Copy { from, to, columns } if is_it(from) && from != to && !columns.is_empty());
            let copy = statements.iter().find(|statement| statement.hints.iter().any(lists_columns));
            let named = copy
                .map(|copy| sql::code_tokens(&copy.sql, dialect))
                .filter(|tokens| !tokens.iter().any(|token| token.is_symbol("*")));
            let is_left_out = |name: &str| {
                named.as_ref().is_some_and(|tokens| {
                    !tokens.iter().any(|it| it.identifier().is_some_and(|it| it.eq_ignore_ascii_case(name)))
                })
            };
            let now = self.count_values(new)?;
            for (target @ (_, column), &before) in counts.iter().filter(|((table, _), _)| *table == key) {
                let later = column.as_ref().map(|name| lineage.column(&key, name).unwrap_or_default().to_owned());
                let Some(&after) = now.get(&(new.key.clone(), later)) else { continue };
                match column {
                    None if after < before && !deletes => {
                        losses.push((target.clone(), before - after));
                        break;
                    }
                    Some(name) if !updates && (after == 0 && !deletes || is_left_out(name)) => {
                        losses.push((target.clone(), before))
                    }
                    _ => {}
                }
            }
        }
        losses.retain(|(_, rows)| *rows > 0);
        Ok(losses)
    }
}
