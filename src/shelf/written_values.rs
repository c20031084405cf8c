//! Tells the values that a migration put in its new columns from those that the user wrote.
//!
//! After an edit only the user's come back, so that a corrected default or backfill takes effect. The same holds
//! once the rows have been written from which the migration computes them.

use std::collections::{BTreeMap, HashSet};

use super::items::shelve;
use super::keys::{Parents, TableKeys, referenced_columns};
use super::mapping::ColumnMapping;
use super::{Owner, Restore, StepRows};
use crate::Result;
use crate::engine::{Row, Value};
use crate::execute::RunContext;
use crate::ledger::{Item, ItemKind, RestoreOn};
use crate::rows::{Spool, UNSET, Writer, digest, join, key_bytes, pick, position};
use crate::schema::{Catalog, Key, Object};
use crate::sql::{self, Dialect};

/// Whether a value is the one that a constant default gives. No default gives NULL.
pub(super) fn is_default(value: &Value, default: Option<&String>, dialect: Dialect) -> bool {
    let text = default.map_or("NULL", |text| sql::without_cast(text));
    let tokens = sql::code_tokens(text, dialect);
    let constant = tokens.first().and_then(|token| token.string_value()).unwrap_or_else(|| text.to_lowercase());
    match value {
        Value::Null => text.eq_ignore_ascii_case("null"),
        Value::Int(number) => {
            number.to_string() == constant || matches!((number, &*constant), (0, "false") | (1, "true"))
        }
        Value::Real(number) => constant.parse() == Ok(*number),
        other => other
            .as_str()
            .is_some_and(|text| text == constant || matches!((text, &*constant), ("t", "true") | ("f", "false"))),
    }
}

/// Notes what the script that has just run wrote into the columns that it added.
pub fn note_written_values(cx: &mut RunContext, step: &mut StepRows, owner: &Owner) -> Result<()> {
    let (live, renames) = (cx.live.clone(), step.snapshots.renames());
    for (key, snapshot) in step.snapshots.tables().clone() {
        let (Some(old), Some(new)) = (step.snapshots.before.get(&key), renames.successor(&key, &live)) else {
            continue;
        };
        let is_kept = |name: &str| old.columns().iter().any(|column| renames.column(&key, &column.name) == Some(name));
        let may_fill =
            (snapshot.writes.update || snapshot.writes.drop) && !snapshot.image.rows.is_empty() && new.holds_rows();
        if !may_fill || new.columns().iter().all(|column| is_kept(&column.name)) {
            continue;
        }
        let now = step.snapshots.read_now(cx.engine, new)?;
        let mapping = ColumnMapping::new(old, &snapshot.image, new, &now, &renames);
        let added: Vec<usize> =
            (0..mapping.now.len()).filter(|&c| mapping.sources[c].is_none() && Some(c) != mapping.row_id).collect();
        let identity = mapping.identity();
        let rows = now.rows.filter_map(|[row]| {
            added.iter().any(|&c| !row[c].is_null()).then(|| [pick(&row, &added), pick(&row, &identity)])
        })?;
        let names = |places: &[usize]| places.iter().map(|&place| mapping.now[place].clone()).collect();
        let item = Item {
            kind: ItemKind::Fills,
            columns: names(&added),
            key: names(&identity),
            ..owner.item(RestoreOn::Apply, &new.key)
        };
        step.written_values.push((item, rows));
    }
    Ok(())
}

/// Shelves the noted values, once it is known which `keys` the rows that they refer to end up with.
pub(super) fn save_written_values(
    cx: &mut RunContext,
    step: &mut StepRows,
    target: &Catalog,
    keys: &BTreeMap<Key, TableKeys>,
) -> Result<()> {
    for (item, rows) in std::mem::take(&mut step.written_values) {
        let Some(table) = target.get(&item.table) else { continue };
        let rows = Parents::new(target, table, keys).follow_values(&rows, &item.columns)?;
        shelve(cx, step, item, &rows)?;
    }
    Ok(())
}

/// A values item without what the migration's last run wrote, in the columns that this run has filled differently.
/// `outdated` has the digests of the keys of the rows whose inputs have been written.
pub(super) fn users_values(
    cx: &mut RunContext,
    table: &Object,
    item: &Item,
    wanted: &Restore,
    outdated: &HashSet<i64>,
) -> Result<Spool<2>> {
    let (rows, same_sql) = (item.rows(cx.engine)?, wanted.is_same_sql(item));
    let is_edited = |name: &String| {
        let differs =
            table.column(name).is_some_and(|column| !same_sql || column.default.as_ref() != item.defaults.get(name));
        differs && item.checksum != wanted.owner.checksum
    };
    let is_recomputed = |name: &String| wanted.have_inputs_changed() && !wanted.is_volatile(&cx.live, table, name);
    // Where no foreign key leads to the rows that the migration inserts, those keep the keys of this run.
    let is_unlinked = |it: &&Item| it.kind == ItemKind::Seeds && referenced_columns(&cx.live, &it.table).is_empty();
    let has_new_keys = |name: &String| {
        let mut writers = wanted.owner.statements.iter().filter(|it| it.row_write.is_some() && it.may_set(table, name));
        writers.any(|data| {
            wanted.items.iter().filter(is_unlinked).any(|it| it.table != table.key && data.names(&it.table.name))
        })
    };
    let edited: Vec<bool> = item.columns.iter().map(is_edited).collect();
    let differing: Vec<bool> =
        item.columns.iter().zip(&edited).map(|(name, &edited)| edited || is_recomputed(name)).collect();
    let in_every_row: Vec<bool> =
        item.columns.iter().zip(&edited).map(|(name, &edited)| edited || has_new_keys(name)).collect();
    if item.due != RestoreOn::Apply || item.held || !differing.contains(&true) {
        return Ok(rows);
    }
    let fills = wanted.items.iter().find(|it| {
        it.kind == ItemKind::Fills && !it.keyed_by_other_side && (&it.table, &it.key) == (&item.table, &item.key)
    });
    let filled = fills.map_or(Ok(Spool::default()), |fills| fills.rows(cx.engine))?;
    let places: Vec<Option<usize>> = item.columns.iter().map(|name| position(&fills?.columns, name)).collect();
    let (all, dialect, mut out): (Vec<usize>, _, _) = ((0..item.key.len()).collect(), cx.dialect(), Writer::default());
    let key = |[_, key]: &[Row; 2]| Some(key_bytes(key, &all));
    join(&rows, &filled, &key, &key, &mut |entry, fill| {
        let Some([mut values, key]) = entry else { return Ok(()) };
        for (c, value) in values
            .iter_mut()
            .enumerate()
            .filter(|(c, _)| differing[*c] && (in_every_row[*c] || outdated.contains(&digest(&key, &all))))
        {
            let own = fill.as_ref().zip(places[c]).map(|([fill, _], place)| &fill[place]);
            if own.map_or_else(
                || {
                    !edited[c] && value.is_null()
                        || edited[c] && is_default(value, item.defaults.get(&item.columns[c]), dialect)
                },
                |own| own == value,
            ) {
                *value = UNSET;
            }
        }
        out.push(&[values, key])
    })?;
    out.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_value_that_a_default_gives_is_that_default() {
        for (value, default, expected) in [
            (Value::Int(1), Some("true"), true),
            (Value::Int(7), Some("true"), false),
            (Value::Int(0), Some("FALSE"), true),
            (Value::Int(7), Some("7"), true),
            (Value::Text("new".into()), Some("'new'"), true),
            (Value::Null, None, true),
            (Value::Null, Some("0"), false),
        ] {
            assert_eq!(
                is_default(&value, default.map(str::to_owned).as_ref(), Dialect::Sqlite),
                expected,
                "{value:?} {default:?}"
            );
        }
    }
}
