//! Tells the values that a migration put in its new columns from those that the user wrote.
//!
//! After an edit only the user's come back, so that a corrected default or backfill takes effect. The same holds
//! once the rows have been written from which the migration computes them.

use super::items::shelve;
use super::keys::TableKeys;
use super::mapping::ColumnMapping;
use super::{Owner, Restore, StepRows};
use crate::Result;
use crate::engine::{Row, Value};
use crate::execute::RunContext;
use crate::ledger::{Item, ItemKind, RestoreOn};
use crate::rows::{Spool, UNSET, Writer, join, key_bytes, pick, position};
use crate::schema::Object;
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
pub fn save_migration_written_values(cx: &mut RunContext, step: &mut StepRows, owner: &Owner) -> Result<()> {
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
        shelve(
            cx,
            step,
            Item {
                kind: ItemKind::Fills,
                columns: names(&added),
                key: names(&identity),
                ..owner.item(RestoreOn::Apply, &new.key)
            },
            &rows,
        )?;
    }
    Ok(())
}

/// A values item without what the migration's last run wrote, in the columns that this run has filled differently.
/// `referenced` has the table's columns that foreign keys refer to.
pub(super) fn users_values(
    cx: &mut RunContext,
    table: &Object,
    item: &Item,
    wanted: &Restore,
    referenced: &TableKeys,
) -> Result<Spool<2>> {
    let (rows, same_sql) = (item.rows(cx.engine)?, wanted.is_same_sql(item));
    let is_edited = |name: &String| {
        let differs =
            table.column(name).is_some_and(|column| !same_sql || column.default.as_ref() != item.defaults.get(name));
        differs && item.checksum != wanted.owner.checksum
    };
    // A made-up value stays, unless the run has copied the new one to where no foreign key leads.
    let is_recomputed = |name: &String| {
        let is_copied = || {
            wanted
                .owner
                .statements
                .iter()
                .any(|it| it.names(name) && it.row_write_of(table).is_none() && it.row_write.is_some())
        };
        wanted.inputs_changed
            && (!wanted.is_volatile(&cx.live, table, name) || !referenced.contains_key(name) && is_copied())
    };
    let edited: Vec<bool> = item.columns.iter().map(is_edited).collect();
    let differing: Vec<bool> =
        item.columns.iter().zip(&edited).map(|(name, &edited)| edited || is_recomputed(name)).collect();
    if item.due != RestoreOn::Apply || item.held || !differing.contains(&true) {
        return Ok(rows);
    }
    let fills =
        wanted.items.iter().find(|it| it.kind == ItemKind::Fills && (&it.table, &it.key) == (&item.table, &item.key));
    let filled = fills.map_or(Ok(Spool::default()), |fills| fills.rows(cx.engine))?;
    let places: Vec<Option<usize>> = item.columns.iter().map(|name| position(&fills?.columns, name)).collect();
    let (all, dialect, mut out): (Vec<usize>, _, _) = ((0..item.key.len()).collect(), cx.dialect(), Writer::default());
    let key = |[_, key]: &[Row; 2]| Some(key_bytes(key, &all));
    join(&rows, &filled, &key, &key, &mut |entry, fill| {
        let Some([mut values, key]) = entry else { return Ok(()) };
        for (c, value) in values.iter_mut().enumerate().filter(|(c, _)| differing[*c]) {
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
