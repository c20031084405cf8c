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

use super::run::Run;
use super::script::Program;
use crate::engine::Engine;
use crate::engine::typed::{self, Grammar, Site};
use crate::migration::Typed;
use crate::schema::{Catalog, Column, Edit, Key, Lineage, Metadata, Naming, Object, Rename, TableName};
use crate::sql::{self, Statement};
use crate::{Error, Result};

/// What a dry run has instead of rows of its own.
pub(super) struct Rehearsal<'a> {
    /// The real database, and its schema.
    pub engine: &'a mut dyn Engine,
    pub live: &'a Catalog,
    /// The statements so far.
    pub sql: Vec<String>,
}

/// Runs typed operations that follow each other.
pub(super) struct Editor<'r, 'a, 'h> {
    run: &'r mut Run<'a>,
    rehearsal: Option<&'r mut Rehearsal<'h>>,
    grammar: &'static dyn Grammar,
    naming: Naming,
    /// The statements that put back the foreign keys which were in the way of a change of type.
    suspended: Vec<String>,
    /// The hints of the current operation, until its first statement runs.
    unstarted: Vec<sql::Hint>,
}

impl<'r, 'a, 'h> Editor<'r, 'a, 'h> {
    pub fn new(run: &'r mut Run<'a>, rehearsal: Option<&'r mut Rehearsal<'h>>) -> Self {
        let (grammar, naming) = (typed::grammar(run.dialect()), run.settings.naming(run.dialect()));
        Self { run, rehearsal, grammar, naming, suspended: Vec::new(), unstarted: Vec::new() }
    }

    /// Runs these operations of a program, each with the numbers of the statements that are its gist.
    pub fn run_all(mut self, program: &Program, operations: &[(std::ops::Range<usize>, Typed)]) -> Result<()> {
        for (turn, (gist, typed)) in operations.iter().enumerate() {
            let number = gist.end.saturating_sub(1);
            self.run.note_progress(program, number);
            self.unstarted = program.statements[gist.clone()].iter().flat_map(|it| it.hints.clone()).collect();
            let next = operations.get(turn + 1).map(|(_, next)| &next.edit);
            // Both ends of a foreign key may change their type, one after the other.
            let goes_on = matches!(next, Some(Edit::ChangeColumn { from, to, .. }) if from.name == to.name);
            self.one(typed).and_then(|()| if goes_on { Ok(()) } else { self.restore_suspended() }).map_err(
                |error| {
                    self.run.step.reached = Some((number, program.place(number)));
                    error.at(&typed.file, typed.line)
                },
            )?;
        }
        Ok(())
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
        self.run.live.get(key).ok_or_else(|| {
            let names: Vec<String> = self.run.live.tables().map(|table| table.key.to_string()).collect();
            missing(&format!("there is no table named {key}"), &key.to_string(), names.iter())
        })
    }

    fn column(&self, key: &Key, name: &str) -> Result<&Column> {
        let table = self.table(key)?;
        let names = table.columns().iter().map(|column| &column.name);
        table.column(name).ok_or_else(|| missing(&format!("{key} has no column named {name}"), name, names))
    }

    fn site(&self, key: &Key) -> Result<Site<'_>> {
        Ok(Site { engine: self.run.engine, catalog: &self.run.live, table: self.table(key)? })
    }

    fn edit_metadata(&mut self, key: &Key, change: impl FnOnce(&mut Metadata)) -> Result<()> {
        let mut metadata = self.table(key)?.metadata.clone();
        change(&mut metadata);
        self.run.live.set_metadata(key, metadata);
        Ok(())
    }

    /// Runs statements that rename nothing.
    fn define(&mut self, sql: Vec<String>) -> Result<()> {
        self.define_with(sql, &Lineage::default())
    }

    fn rename(&mut self, rename: Rename) -> Result<()> {
        let sql = self.run.engine.rename_ddl(&self.run.live, &rename)?;
        self.define_with(sql, &Lineage { renames: vec![rename], ..Lineage::default() })
    }

    fn define_with(&mut self, sql: Vec<String>, lineage: &Lineage) -> Result<()> {
        if sql.is_empty() {
            return Ok(());
        }
        let statements = self.start(&sql)?;
        if self.grammar.rebuilds() {
            self.run.engine.apply(&sql)?;
        } else {
            self.send(&statements)?;
        }
        let mut after = self.run.engine.reinspect(&self.run.live, &statements)?;
        after.carry_metadata(&self.run.live, lineage, &self.naming);
        self.run.live = after;
        Ok(())
    }

    /// Runs statements that write rows. They meet the triggers and checks that a script's would.
    fn write(&mut self, sql: Vec<String>) -> Result<()> {
        let statements = self.start(&sql)?;
        if self.rehearsal.is_some() || sql.is_empty() { Ok(()) } else { self.send(&statements) }
    }

    /// From here on, a back-out has to reckon with what the operation does.
    fn start(&mut self, sql: &[String]) -> Result<Vec<Statement>> {
        self.run.step.ran.append(&mut self.unstarted);
        if let Some(rehearsal) = &mut self.rehearsal {
            rehearsal.sql.extend_from_slice(sql);
        }
        let split = sql.iter().map(|statement| sql::split(statement, self.run.dialect()));
        Ok(split.collect::<Result<Vec<_>>>()?.concat())
    }

    fn send(&mut self, statements: &[Statement]) -> Result<()> {
        self.run.engine.start_script(statements)?;
        self.run.step.in_script = true;
        for statement in statements {
            let shown = || format!("in: {}", super::script::shorten(&statement.sql, 400));
            self.run.engine.run(statement).map_err(|error| error.detail(shown()))?;
        }
        self.run.engine.check_script()?;
        self.run.leave_script()
    }

    /// How many rows of a table meet a condition.
    fn count(&mut self, key: &Key, condition: &str) -> Result<u64> {
        let sql = format!("SELECT count(*) FROM {} AS child WHERE {condition}", self.grammar.table(key));
        Ok(self.run.engine.query(&sql, &[])?.concat().first().and_then(|count| count.as_int()).unwrap_or(0) as u64)
    }
}

/// The error for a name that is not among `known`.
pub(crate) fn missing<'a>(message: &str, name: &str, known: impl Iterator<Item = &'a String>) -> Error {
    Error::refused(message).suggest(name, known.map(String::as_str))
}

/// The refusal of an operation whose record is out of date.
fn differs(what: &str, recorded: &str, found: &str) -> Error {
    Error::refused(format!("{what} differs from its record, so this could not be reversed (- record, + database)"))
        .detail(crate::schema::line_diff(recorded, found))
        .hint("if the database is right, write the migration again, or correct the record in its file")
}
