//! Finds the columns that a migration takes from a view. An effect has only a view's text, so the
//! scratch database is asked before and after each migration that may define one.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Rule;
use super::case::Case;
use crate::Result;
use crate::engine::views;
use crate::execute::StepReport;
use crate::migration::{Migration, Operation};
use crate::schema::{Column, Effect, Key, Kind, Object, Table};
use crate::scratch::Scratch;

/// Runs `base` and then `new`, and returns the effect of each of `new`. There, a view that it names has its columns.
/// It also returns the reports of the steps that it took.
pub(super) fn effects(
    scratch: &mut Scratch,
    base: &[&Migration],
    new: &[&Migration],
) -> Result<(Vec<Effect>, Vec<StepReport>)> {
    let all = [base, new].concat();
    let (mut seen, mut reports) = (BTreeMap::new(), Vec::new());
    for (turn, migration) in new.iter().enumerate() {
        let text: String = migration.up.iter().filter_map(Operation::script).map(|it| it.sql.to_lowercase()).collect();
        if text.contains("view") {
            let mut after = |end: usize| {
                reports.extend(scratch.replay(&all[..end])?.steps);
                named_in(scratch, &text)
            };
            seen.insert(turn, [after(base.len() + turn)?, after(base.len() + turn + 1)?]);
        }
    }
    reports.extend(scratch.replay(&all)?.steps);
    let effect = |(turn, migration): (usize, &&Migration)| {
        let (mut effect, [before, after]) = (scratch.effect(&migration.name)?, seen.remove(&turn).unwrap_or_default());
        for transition in &mut effect.transitions {
            for (side, columns) in [(&mut transition.before, &before), (&mut transition.after, &after)] {
                if let Some((view, table)) = side.as_mut().zip(columns.get(&transition.key)) {
                    Arc::make_mut(view).table = Some(table.clone());
                }
            }
        }
        Ok(effect)
    };
    Ok((new.iter().enumerate().map(effect).collect::<Result<_>>()?, reports))
}

/// The columns of each view whose name is in a text in lower case.
fn named_in(scratch: &mut Scratch, text: &str) -> Result<BTreeMap<Key, Table>> {
    let engine = scratch.engine.as_mut();
    let named = views::list(engine)?.into_iter().filter(|key| text.contains(&key.name.to_lowercase()));
    let described = named.map(|key| {
        let columns = views::columns(engine, &key)?.into_iter().map(|name| Column { name, ..Column::default() });
        Ok((key, Table { columns: columns.collect(), stores_no_rows: true, ..Table::default() }))
    });
    described.collect()
}

/// Judges a view by what answers to its name afterwards, where the columns of both are known.
pub(super) fn judge_view(case: &mut Case, old: &Object, new: &Object) {
    if old.key.kind != Kind::View || new.columns().is_empty() {
        return;
    }
    for Column { name, .. } in old.columns() {
        if new.column_like(name).is_none() && !case.fresh.columns.contains(&(old.key.clone(), name.clone())) {
            let advice = "stop using the column in one release, and take it from the view in the next";
            case.find(
                Rule::DropColumn,
                &[&old.key.name],
                format!("takes the column {name} from the view {}", old.key),
                advice,
            );
        }
    }
    let added = new.columns().iter().filter(|it| !old.columns().is_empty() && old.column_like(&it.name).is_none());
    case.fresh.columns.extend(added.map(|column| (new.key.clone(), column.name.clone())));
}
