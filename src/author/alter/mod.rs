//! Writing a migration in the `alter` language, and applying it.

mod model;
mod resolve;
mod rows;
mod table;
#[cfg(test)]
mod tests;

use self::model::Model;
use super::written::{self, Written};
use crate::database::Database;
use crate::engine::typed::sql_writer;
use crate::execute::Report;
use crate::execute::typed::find_rows;
use crate::ledger::Direction;
use crate::migration::language::{LocatedCommand, parse, point_at};
use crate::migration::{Document, Entry, Migration, Operation, Set};
use crate::plan::LoadOptions;
use crate::project::Project;
use crate::schema::{Edit, Key};
use crate::words::some_of;
use crate::{Error, Result, status, sync};

/// Statements of the `alter` language that have been read without a fault.
pub struct Alteration<'a> {
    text: &'a str,
    commands: Vec<LocatedCommand>,
}

#[derive(Debug)]
pub struct Altered {
    /// The migration, which has no files unless it was saved.
    pub migration: Written,
    pub report: Report,
}

impl<'a> Alteration<'a> {
    /// Reads the statements. It needs no database.
    pub fn parse(text: &'a str) -> Result<Self> {
        Ok(Self { text, commands: parse(text)? })
    }

    /// Applies the statements as one new migration. With `save` it gets its file, and otherwise it lives in the ledger.
    pub fn apply(
        self,
        project: &Project,
        database: &mut Database,
        set: &Set,
        description: &str,
        (save, options): (bool, &LoadOptions),
    ) -> Result<Altered> {
        let name = written::next_name(database, set, description.trim_end_matches(".json"))?;
        let pending = status::status(database, set)?.pending();
        let (places, edits): (Vec<usize>, Vec<Edit>) = self
            .resolve(database)
            .map_err(|error| match pending.as_slice() {
                [_, ..] if error.next_step().is_none() => {
                    error.hint(format!("`instep load` applies the pending {}", some_of(&pending)))
                }
                _ => error,
            })?
            .into_iter()
            .unzip();
        let operations = edits.into_iter().map(Entry::Edit).collect();
        let comments = self.text.split_whitespace().collect::<Vec<_>>().join(" ");
        let comments = if comments.len() <= 500 { comments } else { String::new() };
        let migration = Document { comments, operations, ..Document::default() }.migration(&name)?;

        let mut with_it = set.clone();
        with_it.migrations.push(migration.clone());
        // It counts as unsaved until its file is there, so that a kill in between loses nothing.
        sync::unsaved::add(database, &name);
        let report = sync::step(database, &with_it, Direction::Up, Some(&name), options);
        let report = report.map_err(|error| self.blame(&migration, &places, error))?;
        let mut written = Written { name, ..Written::default() };
        if save {
            let kept = "it is applied, and the ledger keeps it; `instep save` writes its file";
            written = written::write(project, &migration, || Ok(())).map_err(|error| error.hint(kept))?;
            sync::unsaved::remove_saved(database, |name| name == migration.name)?;
            if let Err(error) = super::stamp(project, database, &[&migration.name]) {
                written.warnings.push(format!("it has no stamp: {}", error.message()));
            }
        }
        if !pending.is_empty() {
            written.warnings.push(format!("it was applied before the pending {}, and sorts after", some_of(&pending)));
        }
        Ok(Altered { migration: written, report })
    }

    /// The operations, each with the byte at which its statement starts.
    fn resolve(&self, database: &mut Database) -> Result<Vec<(usize, Edit)>> {
        let mut history = Model { naming: database.settings.naming(database.dialect()), ..Model::default() };
        let active = database.records().active().into_iter();
        for name in active.map(|record| record.name.clone()).collect::<Vec<_>>() {
            database.stored(&name)?.up.iter().filter_map(Operation::edit).for_each(|edit| history.apply(edit));
        }
        let live = database.inspect()?;
        let mut model = Model::of(&live, sql_writer(database.dialect()), history);
        let mut lookup = |table: &Key, columns: &[String], key: usize, like: &[_]| match live.get(table) {
            Some(table) => find_rows(database.engine.as_mut(), table, columns, &columns[..key], like),
            None => Ok(Vec::new()),
        };
        let mut edits = Vec::new();
        for LocatedCommand { at, command } in &self.commands {
            let resolved = resolve::resolve(&mut model, command.clone(), &mut lookup)
                .map_err(|error| point_at(self.text, *at, error))?;
            edits.extend(resolved.into_iter().map(|edit| (*at, edit)));
        }
        Ok(edits)
    }

    /// Points an operation's failure at its statement, since its file does not exist.
    fn blame(&self, migration: &Migration, places: &[usize], error: Error) -> Error {
        let found = migration.up.iter().zip(places).find_map(|(operation, at)| {
            let Operation::Typed(typed) = operation else { return None };
            let place = error.place().filter(|place| place.file == typed.file && place.line == typed.line)?;
            Some((&place.cause, *at))
        });
        let Some((cause, at)) = found else { return error };
        let pointed = point_at(self.text, at, Error::new(error.kind(), cause));
        let pointed = error.details().iter().fold(pointed, Error::detail);
        error.next_step().into_iter().fold(pointed, Error::hint)
    }
}
