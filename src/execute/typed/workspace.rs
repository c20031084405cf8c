//! The database as a typed operation sees it: it looks names up, sends statements, and reads the schema again.

use crate::engine::Engine;
use crate::engine::typed::{self, Site, SqlWriter};
use crate::execute::SchemaMover;
use crate::execute::notices::Teller;
use crate::execute::parsed::shorten;
use crate::schema::{Catalog, Column, Key, Metadata, Naming, Object, Rename, RenameMap, TableName};
use crate::sql::{self, Statement};
use crate::{Error, Result};

/// What a dry run has instead of rows of its own.
pub struct Rehearsal<'a> {
    /// The real database, and its schema.
    pub engine: &'a mut dyn Engine,
    pub live: &'a Catalog,
    /// The statements so far.
    pub sql: Vec<String>,
}

/// The database that the operations change, with its live schema.
pub(super) struct Workspace<'a, 'h> {
    pub db: SchemaMover<'a>,
    pub rehearsal: Option<&'a mut Rehearsal<'h>>,
    pub grammar: &'static dyn SqlWriter,
    pub naming: Naming,
    teller: Teller,
    /// The SQL of the operation at hand, once that has passed its checks.
    started: Option<Vec<String>>,
}

impl<'a, 'h> Workspace<'a, 'h> {
    pub fn new(db: SchemaMover<'a>, rehearsal: Option<&'a mut Rehearsal<'h>>) -> Self {
        let (grammar, naming) = (typed::sql_writer(db.dialect()), db.settings.naming(db.dialect()));
        Self { db, rehearsal, grammar, naming, teller: Teller::default(), started: None }
    }

    /// Begins the operation that is written at this place.
    pub fn begin(&mut self, file: &str, line: usize) {
        self.teller = Teller::at(file, line);
    }

    /// Ends the operation at hand. Returns its SQL, unless it has stopped before it could change anything.
    pub fn end(&mut self) -> Option<Vec<String>> {
        self.started.take()
    }

    /// The key of a table that has to exist.
    pub fn key(&self, name: &TableName) -> Result<Key> {
        Ok(self.table(&self.naming.key(name))?.key.clone())
    }

    pub fn table(&self, key: &Key) -> Result<&Object> {
        self.db.live.get(key).ok_or_else(|| {
            let names: Vec<String> = self.db.live.tables().map(|table| table.key.to_string()).collect();
            missing(&format!("there is no table named {key}"), &key.to_string(), names.iter())
        })
    }

    pub fn column(&self, key: &Key, name: &str) -> Result<&Column> {
        let table = self.table(key)?;
        let names = table.columns().iter().map(|column| &column.name);
        table.column(name).ok_or_else(|| missing(&format!("{key} has no column named {name}"), name, names))
    }

    pub fn site(&self, key: &Key) -> Result<Site<'_>> {
        Ok(Site { engine: self.db.engine, catalog: self.db.live, table: self.table(key)? })
    }

    pub fn edit_metadata(&mut self, key: &Key, change: impl FnOnce(&mut Metadata)) -> Result<()> {
        let mut metadata = self.table(key)?.metadata.clone();
        change(&mut metadata);
        self.db.live.set_metadata(key, metadata);
        Ok(())
    }

    /// Runs statements that rename nothing.
    pub fn define(&mut self, sql: Vec<String>) -> Result<()> {
        self.define_with(sql, &RenameMap::default())
    }

    pub fn rename(&mut self, rename: Rename) -> Result<()> {
        let sql = self.db.engine.rename_ddl(self.db.live, &rename)?;
        self.define_with(sql, &RenameMap { renames: vec![rename], ..RenameMap::default() })
    }

    fn define_with(&mut self, sql: Vec<String>, lineage: &RenameMap) -> Result<()> {
        if sql.is_empty() {
            return Ok(());
        }
        let statements = self.start(&sql)?;
        if self.grammar.rebuilds() {
            self.db.engine.apply(&sql)?;
        } else {
            self.send(&statements)?;
        }
        let mut after = self.db.engine.reinspect(self.db.live, &statements)?;
        lineage.carry_metadata(self.db.live, &mut after, &self.naming);
        *self.db.live = after;
        Ok(())
    }

    /// Runs statements that write rows. They meet the triggers and checks that a script's would.
    pub fn write(&mut self, sql: Vec<String>) -> Result<()> {
        let statements = self.start(&sql)?;
        if self.rehearsal.is_some() || sql.is_empty() { Ok(()) } else { self.send(&statements) }
    }

    /// From here on, a back-out has to reckon with what the operation does.
    fn start(&mut self, sql: &[String]) -> Result<Vec<Statement>> {
        self.started.get_or_insert_default().extend_from_slice(sql);
        if let Some(rehearsal) = &mut self.rehearsal {
            rehearsal.sql.extend_from_slice(sql);
        }
        let split = sql.iter().map(|statement| sql::split(statement, self.db.dialect()));
        Ok(split.collect::<Result<Vec<_>>>()?.concat())
    }

    fn send(&mut self, statements: &[Statement]) -> Result<()> {
        self.db.engine.start_script(statements)?;
        for statement in statements {
            let shown = || format!("in: {}", shorten(&statement.sql, 400));
            self.teller.run(&mut self.db, statement).map_err(|error| error.detail(shown()))?;
        }
        self.db.engine.check_script()?;
        self.db.engine.end_script()
    }

    /// How many rows of a table meet a condition.
    pub fn count(&mut self, key: &Key, condition: &str) -> Result<u64> {
        let sql = format!("SELECT count(*) FROM {} AS child WHERE {condition}", self.grammar.table(key));
        Ok(self.db.engine.query(&sql, &[])?.concat().first().and_then(|count| count.as_int()).unwrap_or(0) as u64)
    }

    /// Moves a table's counters past the values that it holds.
    pub fn raise_counters(&mut self, key: &Key) -> Result<()> {
        let table = self.table(key)?.clone();
        self.db.engine.raise_counters(&table, &Default::default())
    }
}

/// The error for a name that is not among `known`.
pub(crate) fn missing<'a>(message: &str, name: &str, known: impl Iterator<Item = &'a String>) -> Error {
    Error::refused(message).suggest(name, known.map(String::as_str))
}

/// The refusal of an operation whose record is out of date.
pub(super) fn differs(what: &str, recorded: &str, found: &str) -> Error {
    Error::refused(format!("{what} differs from its record, so this could not be reversed (- record, + database)"))
        .excerpt(crate::schema::line_diff(recorded, found))
        .hint("if the database is right, write the migration again, or correct the record in its file")
}
