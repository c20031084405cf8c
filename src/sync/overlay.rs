//! Lays metadata and the rows of constants tables over what the engine reports, and keeps both right in a run.

use std::collections::BTreeSet;

use super::run::Run;
use super::script::Program;
use super::{Database, Settings};
use crate::Result;
use crate::config::Config;
use crate::engine::{Engine, Row, Value, typed};
use crate::ledger::Ledger;
use crate::schema::{
    Catalog, Cell, ConstantRow, Constants, Edit, Effect, Key, Kind, Lineage, Literal, Metadata, Naming, Object,
    SchemaDef,
};
use crate::sql::{Dialect, Statement};

impl Settings {
    /// How this project's table names map to those of an engine.
    pub fn naming(&self, dialect: Dialect) -> Naming {
        Naming {
            has_schemas: typed::grammar(dialect).has_schemas(),
            default_schema: self.config.default_schema.clone(),
        }
    }
}

impl Config {
    /// Whether `constants` names this table.
    pub fn is_constant(&self, key: &Key) -> bool {
        let is_named = |given: &String| {
            let named = |has_schemas| Naming { has_schemas, default_schema: self.default_schema.clone() }.key_of(given);
            [true, false].into_iter().any(|it| named(it).to_string().eq_ignore_ascii_case(&key.to_string()))
        };
        key.kind == Kind::Table && self.constants.iter().any(is_named)
    }
}

/// Reads the rows of each constants table into `live`.
fn read_constants(engine: &mut dyn Engine, config: &Config, live: &mut Catalog) -> Result<()> {
    let tables = live.tables().filter(|table| table.holds_rows() && config.is_constant(&table.key));
    for table in tables.cloned().collect::<Vec<Object>>() {
        let constants = Some(rows_of(engine, &table)?);
        if constants != table.constants {
            live.insert(Object { constants, ..table });
        }
    }
    Ok(())
}

fn rows_of(engine: &mut dyn Engine, table: &Object) -> Result<Constants> {
    let key = table.primary_key().unwrap_or_default();
    // A clock or a random default gives each database its own values, so those cannot be schema.
    let others =
        table.columns().iter().filter(|it| !it.generated && !typed::is_volatile(it) && !key.contains(&it.name));
    let others: BTreeSet<&String> = others.map(|column| &column.name).collect();
    let columns: Vec<String> = key.iter().chain(others).cloned().collect();
    let grammar = typed::grammar(engine.traits().dialect);
    let kinds = grammar.types(table, &columns);
    let mut rows = Vec::new();
    engine.scan(table, &columns, None, &mut |row| {
        let literals: Vec<Literal> = row.iter().zip(&kinds).map(|(value, kind)| typed::literal(value, kind)).collect();
        // Without its NULLs, a row reads the same after a column is added.
        let says = |at: &usize| {
            *at == 0
                || literals[*at] != Literal::Null
                || table.column(&columns[*at]).is_some_and(|it| it.default.is_some())
        };
        let shown: Vec<usize> = (0..literals.len()).filter(says).collect();
        let names: Vec<String> = shown.iter().map(|&at| columns[at].clone()).collect();
        let values = shown.iter().map(|&at| grammar.value(&literals[at], &kinds[at])).collect();
        let sql = grammar.insert(table, &names, &[values]);
        rows.push((literals, ConstantRow { sql, cells: row.into_iter().map(cell).collect() }));
        Ok(())
    })?;
    rows.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(Constants { columns, rows: rows.into_iter().map(|(_, row)| row).collect() })
}

fn cell(value: Value) -> Cell {
    match value {
        Value::Null => Cell::Null,
        Value::Int(number) => Cell::Int(number),
        Value::Text(text) => Cell::Text(text),
        Value::Real(number) => Cell::Real { bits: number.to_bits() },
        Value::Blob(bytes) => Cell::Bytes { bytes, is_text: false },
        Value::RawText(bytes) => Cell::Bytes { bytes, is_text: true },
    }
}

/// The values of a row of a constants table.
pub(crate) fn values(row: &ConstantRow) -> Row {
    let value = |cell: Cell| match cell {
        Cell::Null => Value::Null,
        Cell::Int(number) => Value::Int(number),
        Cell::Text(text) => Value::Text(text),
        Cell::Real { bits } => Value::Real(f64::from_bits(bits)),
        Cell::Bytes { bytes, is_text: false } => Value::Blob(bytes),
        Cell::Bytes { bytes, is_text: true } => Value::RawText(bytes),
    };
    row.cells.iter().cloned().map(value).collect()
}

/// Starts to record the rows of a table that has joined `constants`, as they are, and stops for one that has left.
fn enrol_constants(
    engine: &mut dyn Engine,
    ledger: &mut Ledger,
    config: &Config,
    live: &Catalog,
    keys: &[Key],
) -> Result<()> {
    let is_outdated = |it: &&crate::ledger::Version| {
        it.object.constants.is_some() != (it.object.holds_rows() && config.is_constant(&it.object.key))
    };
    let outdated: Vec<_> = keys.iter().filter_map(|key| ledger.version(key)).filter(is_outdated).cloned().collect();
    for version in &outdated {
        let table = &version.object;
        let constants = match live.get(&table.key) {
            _ if table.constants.is_some() => None,
            Some(now) if now.same(table) => Some(rows_of(engine, now)?),
            _ => continue,
        };
        ledger.set_version(&table.key, version.number, Some(Object { constants, ..(**table).clone() }.into()));
    }
    Ok(())
}

/// The ledger's note of the `constants` for which its versions were last brought up to date.
const ENROLLED: &str = "constants";

impl Database {
    /// The schema as it is now, with its metadata and the rows of its constants tables.
    pub fn inspect(&mut self) -> Result<Catalog> {
        let live = self.read_ahead.take().map_or_else(|| self.engine.inspect(), Ok)?;
        self.overlaid(live)
    }

    /// The same for a schema that the engine has just given.
    pub(super) fn overlaid(&mut self, mut live: Catalog) -> Result<Catalog> {
        self.ledger.read_rest(self.engine.as_mut())?;
        live.take_metadata(&self.ledger.catalog());
        read_constants(self.engine.as_mut(), &self.settings.config, &mut live)?;
        Ok(live)
    }

    /// Brings the ledger in line with a changed `constants`. It costs nothing while that stays the same.
    pub(super) fn enrol_constants(&mut self) -> Result<()> {
        let names = Some(self.settings.config.constants.join("\n")).filter(|names| !names.is_empty());
        if self.ledger.meta(ENROLLED) == names.as_deref() {
            return Ok(());
        }
        self.ledger.set_meta(ENROLLED, names);
        if !self.ledger.exists() {
            return Ok(());
        }
        let live = self.inspect()?;
        let keys: Vec<Key> = self.ledger.versions().map(|version| version.object.key.clone()).collect();
        enrol_constants(self.engine.as_mut(), &mut self.ledger, &self.settings.config, &live, &keys)?;
        self.commit_ledger()
    }
}

impl Run<'_> {
    /// Reads the schema after a script, whose renames and drops the metadata follows.
    pub(super) fn reinspect(&mut self, ran: &[Statement]) -> Result<()> {
        let mut after = self.engine.reinspect(&self.live, ran)?;
        if self.live.has_metadata() {
            let hints = ran.iter().flat_map(|statement| &statement.hints);
            let lineage = Lineage::find(&self.live.bare(), &after.bare(), hints);
            after.carry_metadata(&self.live, &lineage, &self.settings.naming(self.dialect()));
        }
        self.live = after;
        Ok(())
    }

    /// Gives a migration that is recorded without running the metadata that it would have left.
    pub(super) fn adopt_metadata(
        &mut self,
        adopted: &mut Catalog,
        before: &Catalog,
        lineage: &Lineage,
        program: &Program,
    ) {
        let naming = self.settings.naming(self.dialect());
        let mut described = adopted.clone();
        described.carry_metadata(before, lineage, &naming);
        for (_, typed) in &program.typed {
            let key = typed.edit.table().map(|table| naming.key(table)).unwrap_or_default();
            let key = lineage.key(&key).unwrap_or(&key);
            let mut metadata = described.get(key).map(|table| table.metadata.clone()).unwrap_or_default();
            typed.edit.describe(&mut metadata);
            let relationships = metadata.columns.values_mut().filter_map(|column| column.references.as_mut());
            relationships.for_each(|to| to.table = naming.shortest(&to.table));
            described.set_metadata(key, metadata);
            if let Edit::CreateSchema(SchemaDef { schema, display }) = &typed.edit {
                let key = Key::new(Kind::Schema, schema);
                let schema = described.get(&key).cloned().unwrap_or(Object { key, ..Object::default() });
                described.insert(Object {
                    metadata: Metadata { display: display.clone(), ..Metadata::default() },
                    ..schema
                });
            }
        }
        adopted.take_metadata(&described);
        self.live.take_metadata(&described);
    }

    /// Reads the rows of the constants tables again.
    pub(super) fn reread_constants(&mut self) -> Result<()> {
        if self.settings.config.constants.is_empty() {
            return Ok(());
        }
        read_constants(self.engine, &self.settings.config, &mut self.live)
    }

    /// An effect that was recorded under other `constants` brings versions that lack rows, or have them in vain.
    pub(super) fn enrol_constants(&mut self, effect: &Effect) -> Result<()> {
        let keys: Vec<Key> = match self.settings.config.constants.is_empty() {
            true => effect.transitions.iter().map(|transition| transition.key.clone()).collect(),
            // A table that had drifted when it joined `constants` is enrolled once it is right again.
            false => self.ledger.versions().map(|version| version.object.key.clone()).collect(),
        };
        enrol_constants(self.engine, self.ledger, &self.settings.config, &self.live, &keys)
    }

    /// Gives constants tables the rows that `target` has, where neither a down nor the shelf has done so.
    pub(super) fn restore_constants(&mut self, target: &Catalog, changed: &[&Key]) -> Result<()> {
        self.reread_constants()?;
        // Opening one table may read the schema again, which comes without the rows of the others.
        let (mut written, found) = (Vec::new(), self.live.clone());
        for table in changed.iter().filter_map(|key| target.get(key)) {
            let now = found.get(&table.key).and_then(|live| live.constants.clone());
            let Some((now, wanted)) = now.zip(table.constants.as_ref()) else { continue };
            let lacking = |these: &Constants, those: &Constants| -> Vec<Row> {
                let known: BTreeSet<&str> = those.statements().collect();
                these.rows.iter().filter(|row| !known.contains(row.sql.as_str())).map(values).collect()
            };
            if now.statements().eq(wanted.statements()) {
                continue;
            }
            self.open(&[table.key.clone()].into(), target)?;
            if let Some(key) = table.primary_key() {
                let extra = lacking(&now, wanted).into_iter().map(|row| row.into_iter().take(key.len()).collect());
                self.engine.delete(table, key, &extra.collect::<Vec<Row>>())?;
                self.engine.insert(table, &wanted.columns, &lacking(wanted, &now))?;
            } else {
                self.engine.clear(table, None)?;
                self.engine.insert(table, &wanted.columns, &wanted.rows.iter().map(values).collect::<Vec<_>>())?;
            }
            written.push(table.key.clone());
        }
        if written.is_empty() {
            return Ok(());
        }
        self.converge(target)?;
        self.engine.settle(target, &written)
    }
}
