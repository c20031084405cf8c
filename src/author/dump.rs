//! The SQL that builds a schema and its rows from nothing, and the proof that a migration does.

use std::collections::{BTreeMap, BTreeSet};

use crate::database::Database;
use crate::engine::{Counters, Engine, Row, Value};
use crate::execute::constants;
use crate::migration::Migration;
use crate::schema::{Catalog, Constants, Key, Kind, Object};
use crate::scratch::Scratch;
use crate::sync::{differences, with_differences};
use crate::words::some_of;
use crate::{Error, Result};

/// About how many bytes of rows one `INSERT` carries.
const INSERT_SIZE: usize = 64 << 10;

/// What a database holds: its schema, and the rows and counters of chosen objects.
pub(super) struct Dump {
    pub schema: Catalog,
    surroundings: Vec<String>,
    contents: BTreeMap<Key, Contents>,
    /// Whether its statements name the owners of objects.
    pub keeps_owners: bool,
}

struct Contents {
    columns: Vec<String>,
    rows: Vec<Row>,
    counters: Counters,
}

impl Dump {
    /// Reads `schema`'s objects, with the contents of those that `is_filled` picks.
    pub fn read(database: &mut Database, schema: Catalog, is_filled: impl Fn(&Key) -> bool) -> Result<Self> {
        let mut contents = BTreeMap::new();
        let has_contents = |object: &&Object| matches!(object.key.kind, Kind::Table | Kind::Sequence);
        for object in schema.iter().filter(has_contents).filter(|object| is_filled(&object.key)) {
            contents.insert(object.key.clone(), Contents::read(database.engine.as_mut(), object)?);
        }
        Ok(Self { schema, surroundings: database.engine.surroundings()?, contents, keeps_owners: false })
    }

    /// A schema as the ledger has it, with the rows of its constants tables.
    pub fn recorded(schema: Catalog) -> Self {
        let contents = schema.iter().filter_map(|table| {
            let Constants { columns, rows, .. } = table.constants.as_ref()?;
            let rows = rows.iter().map(constants::values).collect();
            Some((table.key.clone(), Contents { columns: columns.clone(), rows, counters: Counters::new() }))
        });
        Self { contents: contents.collect(), surroundings: Vec::new(), schema, keeps_owners: false }
    }

    /// A warning for each kind of thing that `file`, made of its statements, lacks. `engine` is where it was read.
    pub fn omissions(&self, engine: &mut dyn Engine, file: &str) -> Result<Vec<String>> {
        let owned = self.schema.iter().filter(|it| !self.keeps_owners && it.facts.contains_key(Object::OWNER));
        let filled = self.contents.keys().filter_map(|key| self.schema.get(key));
        let kinds: [(&str, Vec<Key>); 3] = [
            ("the owner of", owned.map(|it| it.key.clone()).collect()),
            ("the definer of", engine.defined_by_others(&self.schema)?),
            (
                "the contentless full-text rows of",
                filled.filter(|it| engine.has_unreadable_rows(it)).map(|it| it.key.clone()).collect(),
            ),
        ];
        let found = kinds.iter().filter(|(_, keys)| !keys.is_empty());
        Ok(found.map(|(what, keys)| format!("{file} leaves out {what} {}", listed(keys))).collect())
    }

    pub fn rows(&self) -> u64 {
        self.contents.values().map(|contents| contents.rows.len() as u64).sum()
    }

    /// The statements that build it in a database that has only `start`.
    pub fn statements(&self, engine: &dyn Engine, start: &Catalog) -> Result<Vec<String>> {
        let schema = match self.keeps_owners {
            true => self.schema.bare().iter().map(|object| engine.portable(object).into()).collect(),
            false => portable(engine, &self.schema.bare()),
        };
        let mut statements = engine.ddl(&portable(engine, &start.bare()), &schema)?;
        let (mut writes, mut counters) = (Vec::new(), Vec::new());
        for (object, contents) in self.contents.iter().filter_map(|(key, it)| Some((schema.get(key)?, it))) {
            writes.extend(inserts(engine, object, &contents.columns, &contents.rows));
            for sql in engine.setting_counters(object, &contents.counters, contents.highest(object)) {
                // A serial column and its sequence have one counter between them.
                if !counters.contains(&sql) {
                    counters.push(sql);
                }
            }
        }
        if !writes.is_empty() {
            // Right after the tables, the rows meet no trigger or policy, and views are computed from them.
            let heads: BTreeSet<_> = schema.tables().map(|table| table.sql.lines().next()).collect();
            let last_table = statements.iter().rposition(|sql| heads.contains(&sql.lines().next()));
            let place = last_table.map_or(statements.len(), |last| last + 1);
            statements.splice(place..place, engine.writing_rows(writes));
        }
        Ok([self.surroundings.clone(), statements, counters].concat())
    }

    /// What it holds and instep cannot write, as far as `built` lacks it.
    pub fn lost_in(&self, built: &Catalog) -> Vec<String> {
        self.schema.uncovered.iter().filter(|what| !built.uncovered.contains(what)).cloned().collect()
    }

    /// Its objects whose definition or contents are different in `database`.
    pub fn changed_in(&self, database: &mut Database) -> Result<Vec<String>> {
        let schema = database.inspect()?;
        let now = Self::read(database, schema, |key| self.contents.contains_key(key))?;
        let is_kept = |key: &Key| {
            Object::both_same(self.schema.get(key), now.schema.get(key))
                && self.contents.get(key).is_none_or(|old| now.contents.get(key).is_some_and(|new| new.same(old)))
        };
        Ok(self.schema.iter().filter(|it| !is_kept(&it.key)).map(|it| format!("{} {}", it.key.kind, it.key)).collect())
    }

    /// Runs `migrations` on an empty scratch database, and fails unless that then holds the same.
    pub fn prove(&self, migrations: &[&Migration], mut scratch: Scratch) -> Result<Scratch> {
        scratch.replay(migrations)?;
        let schema = scratch.tracked_schema()?;
        let differences = differences(&self.schema, &schema);
        if !differences.is_empty() {
            let error = Error::refused("it does not build the same schema (- wanted, + built)");
            return Err(with_differences(error, &differences));
        }
        let built = Self::read(&mut scratch, schema, |key| self.contents.contains_key(key))?;
        if !self.surroundings.iter().all(|sql| built.surroundings.contains(sql)) {
            return Err(Error::refused(format!("it does not bring about: {}", self.surroundings.join("; "))));
        }
        let differs = |(key, ours): &(&Key, &Contents)| built.contents.get(key).is_none_or(|it| !it.same(ours));
        let unequal: Vec<String> = self.contents.iter().filter(differs).map(|(key, _)| key.to_string()).collect();
        if !unequal.is_empty() {
            return Err(Error::refused(format!(
                "it does not give the same rows and counters to {}",
                some_of(&unequal)
            )));
        }
        Ok(scratch)
    }
}

/// `schema` without what ties it to one server.
pub(super) fn portable(engine: &dyn Engine, schema: &Catalog) -> Catalog {
    let objects = schema.iter().map(|object| {
        let mut object = engine.portable(object);
        object.facts.remove(Object::OWNER);
        object.into()
    });
    objects.collect()
}

/// The first few of these objects, for a message.
pub(super) fn listed(keys: &[Key]) -> String {
    some_of(&keys.iter().map(|key| format!("{} {key}", key.kind)).collect::<Vec<_>>())
}

impl Contents {
    fn read(engine: &mut dyn Engine, object: &Object) -> Result<Self> {
        let (mut columns, mut rows) = (object.stored_columns(), Vec::new());
        if object.holds_rows() {
            engine.scan(object, &columns, None, &mut |row| {
                rows.push(row);
                Ok(())
            })?;
        }
        // Hidden row numbers are worth writing only where the engine would not give the same ones.
        let has_row_id = object.table.as_ref().is_some_and(|table| table.row_id.is_some());
        if has_row_id && rows.iter().zip(1..).all(|(row, number)| row.last() == Some(&Value::Int(number))) {
            columns.pop();
            rows.iter_mut().for_each(|row| row.truncate(columns.len()));
        }
        Ok(Self { columns, rows, counters: engine.counters(object)? })
    }

    fn same(&self, other: &Self) -> bool {
        let sorted = |contents: &Self| {
            let named = |row: &Row| format!("{:?}", contents.columns.iter().zip(row).collect::<BTreeMap<_, _>>());
            let mut rows: Vec<String> = contents.rows.iter().map(named).collect();
            rows.sort_unstable();
            rows
        };
        self.counters == other.counters && sorted(self) == sorted(other)
    }

    /// The largest value in the table's auto-increment column.
    fn highest(&self, table: &Object) -> Option<i64> {
        let place =
            self.columns.iter().position(|name| table.column(name).is_some_and(|column| column.auto_increment))?;
        self.rows.iter().filter_map(|row| row.get(place)?.as_int()).max()
    }
}

/// The statements that add rows to a table.
pub(super) fn inserts(engine: &dyn Engine, table: &Object, names: &[String], rows: &[Row]) -> Vec<String> {
    let name = engine.qualify(&table.key);
    if names.is_empty() {
        return vec![format!("INSERT INTO {name} DEFAULT VALUES"); rows.len()];
    }
    let columns = names.iter().map(|column| engine.quote(column)).collect::<Vec<_>>().join(", ");
    let head = format!("INSERT INTO {name} ({columns}){} VALUES", engine.overriding(table));
    let mut inserts: Vec<String> = Vec::new();
    for row in rows {
        let values = names.iter().zip(row).map(|(column, value)| engine.constant(table, column, value));
        let values = values.collect::<Vec<_>>().join(", ");
        match inserts.last_mut().filter(|insert| insert.len() + values.len() < INSERT_SIZE) {
            Some(insert) => insert.extend([",\n  (", &values, ")"]),
            None => inserts.push(format!("{head}\n  ({values})")),
        }
    }
    inserts
}
