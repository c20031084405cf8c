//! The changes to the rows of constants tables, as SQL or as typed operations.

use std::collections::BTreeSet;

use crate::engine::{Counters, Engine, Row, Value, typed};
use crate::execute::constants;
use crate::schema::{Catalog, Edit, Key, Literal, Object, TableName};

/// What happens to one table's rows. Each row has `columns`, of which the first `key` identify it.
struct TableChange<'a> {
    table: &'a Object,
    columns: &'a [String],
    key: usize,
    removed: Vec<Row>,
    /// The old and the new form of each changed row.
    changed: Vec<(Row, Row)>,
    added: Vec<Row>,
    /// The largest value of its auto-increment column.
    highest: Option<i64>,
}

/// The changes between two schemas that differ only in their rows, parents first.
pub(super) struct RowChanges<'a>(Vec<TableChange<'a>>);

/// The tables that `keys` name, and all that those point at, parents first.
pub(super) fn with_parents<'a>(schema: &'a Catalog, keys: impl IntoIterator<Item = &'a Key>) -> Vec<&'a Object> {
    fn visit<'a>(schema: &'a Catalog, key: &'a Key, seen: &mut BTreeSet<&'a Key>, order: &mut Vec<&'a Object>) {
        let Some(table) = schema.get(key).filter(|_| seen.insert(key)) else { return };
        for parent in table.parts.iter().filter_map(|part| part.references.as_ref()) {
            visit(schema, &parent.table, seen, order);
        }
        order.push(table);
    }
    let (mut seen, mut order) = (BTreeSet::new(), Vec::new());
    keys.into_iter().for_each(|key| visit(schema, key, &mut seen, &mut order));
    order
}

impl<'a> RowChanges<'a> {
    pub fn between(from: &Catalog, to: &'a Catalog) -> Self {
        let tables = with_parents(to, to.objects.keys()).into_iter();
        Self(tables.filter_map(|table| TableChange::between(from.get(&table.key)?, table)).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The statements that make the changes.
    pub fn statements(&self, engine: &dyn Engine) -> Vec<String> {
        if self.is_empty() {
            return Vec::new();
        }
        let deletes = self.0.iter().rev().flat_map(|change| change.deletes(engine));
        engine.writing_rows(deletes.chain(self.0.iter().flat_map(|change| change.writes(engine))).collect())
    }

    /// The typed operations that make the changes, if every table has a primary key.
    pub fn edits(&self, engine: &dyn Engine) -> Option<Vec<Edit>> {
        let (mut deletes, mut upserts) = (Vec::new(), Vec::new());
        for change in &self.0 {
            change.table.primary_key()?;
            let kinds = typed::sql_writer(engine.capabilities().dialect).types(change.table, change.columns);
            let literals = |row: &Row| -> Vec<Literal> {
                row.iter().zip(&kinds).map(|(it, kind)| typed::literal(it, kind)).collect()
            };
            let (table, columns) = (TableName::of(&change.table.key), change.columns.to_vec());
            if !change.removed.is_empty() {
                let rows = change.removed.iter().map(literals).collect();
                deletes.insert(
                    0,
                    Edit::DeleteRows { table: table.clone(), columns: columns.clone(), rows, ids: Vec::new() },
                );
            }
            let rows: Vec<_> = change.changed.iter().map(|(_, new)| new).chain(&change.added).map(literals).collect();
            if !rows.is_empty() {
                let previous = change.changed.iter().map(|(old, _)| literals(old)).collect();
                upserts.push(Edit::UpsertRows { table, columns, rows, previous });
            }
        }
        Some([deletes, upserts].concat())
    }
}

impl<'a> TableChange<'a> {
    fn between(from: &Object, table: &'a Object) -> Option<Self> {
        let (old, new) = from.constants.as_ref().zip(table.constants.as_ref())?;
        if old.statements().eq(new.statements()) || old.columns != new.columns {
            return None;
        }
        let key = table.primary_key().map_or(0, <[String]>::len);
        let [mut removed, rows] = [old, new].map(|it| it.rows.iter().map(constants::values).collect::<Vec<Row>>());
        let counted = new.columns.iter().position(|name| table.column(name).is_some_and(|it| it.auto_increment));
        let highest = counted.and_then(|place| rows.iter().filter_map(|row| row.get(place)?.as_int()).max());
        let (mut changed, mut added) = (Vec::new(), Vec::new());
        for row in rows {
            // With no key to tell rows apart, all go and all come back.
            match removed
                .iter()
                .position(|old| key > 0 && old.get(..key) == row.get(..key))
                .map(|at| removed.remove(at))
            {
                Some(old) if old == row => {}
                Some(old) => changed.push((old, row)),
                None => added.push(row),
            }
        }
        Some(Self { table, columns: &new.columns, key, removed, changed, added, highest })
    }

    fn assignment(&self, engine: &dyn Engine, column: &str, value: &Value) -> String {
        format!("{} = {}", engine.quote(column), engine.constant(self.table, column, value))
    }

    fn filter(&self, engine: &dyn Engine, row: &Row) -> String {
        let tests =
            self.columns.iter().zip(row).take(self.key).map(|(name, value)| self.assignment(engine, name, value));
        tests.collect::<Vec<_>>().join(" AND ")
    }

    fn deletes(&self, engine: &dyn Engine) -> Vec<String> {
        let delete = format!("DELETE FROM {}", engine.qualify(&self.table.key));
        if self.key == 0 {
            return self.removed.first().map(|_| delete).into_iter().collect();
        }
        self.removed.iter().rev().map(|row| format!("{delete} WHERE {}", self.filter(engine, row))).collect()
    }

    fn writes(&self, engine: &dyn Engine) -> Vec<String> {
        let updates = self.changed.iter().map(|(old, new)| {
            let cells = self.columns.iter().zip(old).zip(new).filter(|((_, old), new)| old != new);
            let cells: Vec<String> = cells.map(|((name, _), value)| self.assignment(engine, name, value)).collect();
            format!(
                "UPDATE {} SET {} WHERE {}",
                engine.qualify(&self.table.key),
                cells.join(", "),
                self.filter(engine, new)
            )
        });
        let mut statements: Vec<String> = updates.collect();
        statements.extend(crate::author::dump::inserts(engine, self.table, self.columns, &self.added));
        let counted =
            self.table.columns().iter().find(|column| column.auto_increment).filter(|_| !self.added.is_empty());
        if let Some((column, highest)) = counted.zip(self.highest.filter(|highest| *highest > 0)) {
            let next = Counters::from([(column.name.clone(), highest.saturating_add(1))]);
            statements.extend(engine.setting_counters(self.table, &next, Some(highest)));
        }
        statements
    }
}
