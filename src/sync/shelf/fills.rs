//! Tells the values that a migration put in its new columns from those that the user wrote.
//!
//! After an edit only the user's come back, so that a corrected default or backfill takes effect.

use super::{ColumnMapping, Owner, Restock};
use crate::Result;
use crate::engine::{Row, Value};
use crate::ledger::{Item, ItemKind, Ledger, RestoreOn};
use crate::rows::{Spool, UNSET, Writer, join, key_bytes, pick, position};
use crate::schema::Object;
use crate::sql::{self, Dialect};
use crate::sync::copies;
use crate::sync::run::Run;

/// Whether a value is the one that a constant default gives. No default gives NULL.
fn is_default(value: &Value, default: Option<&String>, dialect: Dialect) -> bool {
    let text = default.map_or("NULL", |text| sql::without_cast(text));
    let tokens = sql::code_tokens(text, dialect);
    let constant = tokens.first().and_then(|token| token.string_value()).unwrap_or_else(|| text.to_lowercase());
    match value {
        Value::Null => text.eq_ignore_ascii_case("null"),
        Value::Int(number) => {
            [number.to_string().as_str(), if *number == 0 { "false" } else { "true" }].contains(&&*constant)
        }
        Value::Real(number) => constant.parse() == Ok(*number),
        other => other
            .as_str()
            .is_some_and(|text| text == constant || matches!((text, &*constant), ("t", "true") | ("f", "false"))),
    }
}

impl Run<'_> {
    /// Notes what the script that has just run wrote into the columns that it added.
    pub(in crate::sync) fn note_fills(&mut self, owner: &Owner) -> Result<()> {
        let (live, lineage) = (self.live.clone(), self.step.lineage.clone().unwrap_or_default());
        for (key, copy) in self.step.copies.clone() {
            let (Some(old), Some(new)) = (self.step.before.get(&key), lineage.successor(&key, &live)) else { continue };
            let is_kept =
                |name: &str| old.columns().iter().any(|column| lineage.column(&key, &column.name) == Some(name));
            let may_fill = (copy.writes.update || copy.writes.drop) && !copy.image.rows.is_empty() && new.holds_rows();
            if !may_fill || new.columns().iter().all(|column| is_kept(&column.name)) {
                continue;
            }
            let now = copies::read(self.engine, new, None, u64::MAX)?;
            let mapping = ColumnMapping::new(old, &copy.image, new, &now, &lineage);
            let added: Vec<usize> =
                (0..mapping.now.len()).filter(|&c| mapping.sources[c].is_none() && Some(c) != mapping.row_id).collect();
            let identity = mapping.identity();
            let rows = now.rows.filter_map(|[row]| {
                added.iter().any(|&c| !row[c].is_null()).then(|| [pick(&row, &added), pick(&row, &identity)])
            })?;
            let names = |places: &[usize]| places.iter().map(|&place| mapping.now[place].clone()).collect();
            self.shelve(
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

    /// A values item without what the migration's earlier form wrote, in the columns that an edit fills differently.
    pub(super) fn users_values(&mut self, table: &Object, item: &Item, restock: &Restock) -> Result<Spool<2>> {
        let rows = Ledger::item_rows(self.engine, item)?;
        let same_sql = restock.is_same_sql(item);
        let differs = |name: &String| {
            table.column(name).is_some_and(|column| !same_sql || column.default.as_ref() != item.defaults.get(name))
        };
        let differing: Vec<bool> = item.columns.iter().map(differs).collect();
        if item.due != RestoreOn::Apply
            || item.held
            || item.checksum == restock.owner.checksum
            || !differing.contains(&true)
        {
            return Ok(rows);
        }
        let fills = restock
            .items
            .iter()
            .find(|it| it.kind == ItemKind::Fills && (&it.table, &it.key) == (&item.table, &item.key));
        let filled = fills.map_or(Ok(Spool::default()), |fills| Ledger::item_rows(self.engine, fills))?;
        let places: Vec<Option<usize>> = item.columns.iter().map(|name| position(&fills?.columns, name)).collect();
        let (all, dialect, mut out): (Vec<usize>, _, _) =
            ((0..item.key.len()).collect(), self.dialect(), Writer::default());
        let key = |[_, key]: &[Row; 2]| Some(key_bytes(key, &all));
        join(&rows, &filled, &key, &key, &mut |entry, fill| {
            let Some([mut values, key]) = entry else { return Ok(()) };
            for (c, value) in values.iter_mut().enumerate().filter(|(c, _)| differing[*c]) {
                let own = fill.as_ref().zip(places[c]).map(|([fill, _], place)| &fill[place]);
                if own
                    .map_or_else(|| is_default(value, item.defaults.get(&item.columns[c]), dialect), |own| own == value)
                {
                    *value = UNSET;
                }
            }
            out.push(&[values, key])
        })?;
        out.finish()
    }
}
