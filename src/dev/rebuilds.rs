//! Finds the rows and values that a written down fails to copy when it rebuilds a table.

use std::collections::BTreeMap;

use crate::Result;
use crate::execute::RunContext;
use crate::schema::{Catalog, Key, Object, RenameMap};
use crate::sql::{self, Hint, Name, Statement};

/// A table, or one column of it.
type Place = (Key, Option<String>);

/// The number of rows of a table, and of values in each of its columns.
pub(super) fn count_values(cx: &mut RunContext, table: &Object) -> Result<BTreeMap<Place, u64>> {
    let columns = table.columns().iter().filter(|column| !column.generated).map(|column| Some(column.name.clone()));
    let places: Vec<Option<String>> = std::iter::once(None).chain(columns).collect();
    let counts =
        places.iter().map(|column| format!("count({})", column.as_ref().map_or("*".into(), |c| cx.engine.quote(c))));
    let sql = format!("SELECT {} FROM {}", counts.collect::<Vec<_>>().join(", "), cx.engine.qualify(&table.key));
    let counts = cx.engine.query(&sql, &[])?.concat().into_iter().map(|count| count.as_int().unwrap_or(0) as u64);
    Ok(places.into_iter().map(|column| (table.key.clone(), column)).zip(counts).collect())
}

/// The rows and values that statements failed to copy when they rebuilt tables, given the counts before.
pub(super) fn lost_in_rebuilds(
    cx: &mut RunContext,
    start: &Catalog,
    counts: &BTreeMap<Place, u64>,
    renames: &RenameMap,
    statements: &[&Statement],
) -> Result<Vec<(Place, u64)>> {
    let (live, dialect, mut losses) = (cx.live.clone(), cx.dialect(), Vec::new());
    let hints = || statements.iter().flat_map(|statement| &statement.hints);
    for key in RenameMap::rebuilt(start, hints()) {
        let Some(new) = renames.successor(&key, &live) else { continue };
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
        let now = count_values(cx, new)?;
        for (place @ (_, column), &before) in counts.iter().filter(|((table, _), _)| *table == key) {
            let later = column.as_ref().map(|name| renames.column(&key, name).unwrap_or_default().to_owned());
            let Some(&after) = now.get(&(new.key.clone(), later)) else { continue };
            match column {
                None if after < before && !deletes => {
                    losses.push((place.clone(), before - after));
                    break;
                }
                Some(name) if !updates && (after == 0 && !deletes || is_left_out(name)) => {
                    losses.push((place.clone(), before))
                }
                _ => {}
            }
        }
    }
    losses.retain(|(_, rows)| *rows > 0);
    Ok(losses)
}
