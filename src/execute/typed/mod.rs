//! Plans typed operations against the live schema, and runs them.
//!
//! An operation goes in stages, and the schema is read again after each, so that every statement is
//! planned from what the database says. Nothing is changed before the operation's checks have passed.

mod column;
mod link;
mod rows;
mod table;

#[cfg(feature = "cli")]
pub(crate) use rows::find_rows;

use super::SchemaMover;
use super::notices::Teller;
use crate::engine::Engine;
use crate::engine::typed::{self, Site, SqlWriter};
use crate::migration::Typed;
use crate::schema::{Catalog, Column, Edit, Key, Metadata, Naming, Object, Rename, RenameMap, TableName};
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

/// Runs typed operations that follow each other.
pub struct Editor<'a, 'h> {
    db: SchemaMover<'a>,
    rehearsal: Option<&'a mut Rehearsal<'h>>,
    /// A row may be overwritten or deleted only if the migration has a true copy of it.
    is_guarded: bool,
    grammar: &'static dyn SqlWriter,
    naming: Naming,
    /// The statements that put back the foreign keys which were in the way of a change of type.
    suspended: Vec<String>,
    teller: Teller,
    turn: usize,
    started: usize,
    /// The SQL that each operation came to.
    pub planned: Vec<Vec<String>>,
}

impl<'a, 'h> Editor<'a, 'h> {
    pub fn new(db: SchemaMover<'a>, rehearsal: Option<&'a mut Rehearsal<'h>>, is_guarded: bool) -> Self {
        let (grammar, naming) = (typed::sql_writer(db.dialect()), db.settings.naming(db.dialect()));
        Self {
            db,
            rehearsal,
            is_guarded,
            grammar,
            naming,
            suspended: Vec::new(),
            teller: Teller::default(),
            turn: 0,
            started: 0,
            planned: Vec::new(),
        }
    }

    /// Runs one of [`ParsedMigration::typed_groups`](super::ParsedMigration::typed_groups).
    pub fn run_all(&mut self, operations: &[(std::ops::Range<usize>, Typed)]) -> Result<()> {
        for (turn, (_, typed)) in operations.iter().enumerate() {
            (self.turn, self.teller) = (turn, Teller::at(&typed.file, typed.line));
            self.planned.push(Vec::new());
            let is_last = turn + 1 == operations.len();
            let outcome = self.one(typed).and_then(|()| if is_last { self.restore_suspended() } else { Ok(()) });
            outcome.map_err(|error| error.at(&typed.file, typed.line))?;
        }
        Ok(())
    }

    /// The place among the operations of the last one that it began.
    pub fn turn(&self) -> usize {
        self.turn
    }

    /// How many of the operations have passed their checks, and so may have changed something.
    pub fn started(&self) -> usize {
        self.started
    }

    fn one(&mut self, typed: &Typed) -> Result<()> {
        match &typed.edit {
            Edit::CreateSchema(schema) => self.create_schema(schema),
            Edit::DropSchema(schema) => self.drop_schema(schema),
            Edit::CreateTable(table) => self.create_table(table),
            Edit::DropTable(table) => self.drop_table(table),
            Edit::RenameTable { table, to } => self.rename_table(table, to),
            Edit::AddColumn { table, column } => self.add_column(&self.key(table)?, column),
            Edit::DropColumn { table, column } => self.drop_column(&self.key(table)?, column),
            Edit::ChangeColumn { table, from, to } => self.change_column(&self.key(table)?, from, to),
            Edit::AddIndex { table, index } => self.add_index(&self.key(table)?, index),
            Edit::DropIndex { table, index } => self.drop_index(&self.key(table)?, index),
            Edit::AddRelationship { table, column, references } => {
                self.relate(&self.key(table)?, column, None, Some(references))
            }
            Edit::DropRelationship { table, column, references } => {
                self.relate(&self.key(table)?, column, Some(references), None)
            }
            Edit::SetMetadata { table, from, to } => self.replace_metadata(&self.key(table)?, from, to),
            Edit::UpsertRows { table, columns, rows, previous } => {
                return self.upsert(&self.key(table)?, columns, rows, previous, typed.is_reverse);
            }
            Edit::DeleteRows { table, columns, rows, ids } => {
                return self.delete(&self.key(table)?, columns, rows, ids, typed.is_reverse);
            }
        }?;
        let table = if let Edit::RenameTable { to, .. } = &typed.edit { Some(to) } else { typed.edit.table() };
        table.map_or(Ok(()), |table| self.settle_links(&self.naming.key(table)))
    }

    /// The key of a table that has to exist.
    fn key(&self, name: &TableName) -> Result<Key> {
        Ok(self.table(&self.naming.key(name))?.key.clone())
    }

    fn table(&self, key: &Key) -> Result<&Object> {
        self.db.live.get(key).ok_or_else(|| {
            let names: Vec<String> = self.db.live.tables().map(|table| table.key.to_string()).collect();
            missing(&format!("there is no table named {key}"), &key.to_string(), names.iter())
        })
    }

    fn column(&self, key: &Key, name: &str) -> Result<&Column> {
        let table = self.table(key)?;
        let names = table.columns().iter().map(|column| &column.name);
        table.column(name).ok_or_else(|| missing(&format!("{key} has no column named {name}"), name, names))
    }

    fn site(&self, key: &Key) -> Result<Site<'_>> {
        Ok(Site { engine: self.db.engine, catalog: self.db.live, table: self.table(key)? })
    }

    fn edit_metadata(&mut self, key: &Key, change: impl FnOnce(&mut Metadata)) -> Result<()> {
        let mut metadata = self.table(key)?.metadata.clone();
        change(&mut metadata);
        self.db.live.set_metadata(key, metadata);
        Ok(())
    }

    /// Runs statements that rename nothing.
    fn define(&mut self, sql: Vec<String>) -> Result<()> {
        self.define_with(sql, &RenameMap::default())
    }

    fn rename(&mut self, rename: Rename) -> Result<()> {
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
    fn write(&mut self, sql: Vec<String>) -> Result<()> {
        let statements = self.start(&sql)?;
        if self.rehearsal.is_some() || sql.is_empty() { Ok(()) } else { self.send(&statements) }
    }

    /// From here on, a back-out has to reckon with what the operation does.
    fn start(&mut self, sql: &[String]) -> Result<Vec<Statement>> {
        self.started = self.turn + 1;
        if let Some(planned) = self.planned.last_mut() {
            planned.extend_from_slice(sql);
        }
        if let Some(rehearsal) = &mut self.rehearsal {
            rehearsal.sql.extend_from_slice(sql);
        }
        let split = sql.iter().map(|statement| sql::split(statement, self.db.dialect()));
        Ok(split.collect::<Result<Vec<_>>>()?.concat())
    }

    fn send(&mut self, statements: &[Statement]) -> Result<()> {
        self.db.engine.start_script(statements)?;
        for statement in statements {
            let shown = || format!("in: {}", super::parsed::shorten(&statement.sql, 400));
            self.teller.run(&mut self.db, statement).map_err(|error| error.detail(shown()))?;
        }
        self.db.engine.check_script()?;
        self.db.engine.end_script()
    }

    /// How many rows of a table meet a condition.
    fn count(&mut self, key: &Key, condition: &str) -> Result<u64> {
        let sql = format!("SELECT count(*) FROM {} AS child WHERE {condition}", self.grammar.table(key));
        Ok(self.db.engine.query(&sql, &[])?.concat().first().and_then(|count| count.as_int()).unwrap_or(0) as u64)
    }
}

/// The error for a name that is not among `known`.
pub(crate) fn missing<'a>(message: &str, name: &str, known: impl Iterator<Item = &'a String>) -> Error {
    Error::refused(message).suggest(name, known.map(String::as_str))
}

/// The refusal of an operation whose record is out of date.
fn differs(what: &str, recorded: &str, found: &str) -> Error {
    Error::refused(format!("{what} differs from its record, so this could not be reversed (- record, + database)"))
        .excerpt(crate::schema::line_diff(recorded, found))
        .hint("if the database is right, write the migration again, or correct the record in its file")
}
