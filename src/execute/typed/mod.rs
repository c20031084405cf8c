//! Plans typed operations against the live schema, and runs them.
//!
//! An operation goes in stages, and the schema is read again after each, so that every statement is
//! planned from what the database says. Nothing is changed before the operation's checks have passed.

mod column;
mod link;
mod rows;
mod table;
mod workspace;

#[cfg(feature = "cli")]
pub(crate) use rows::find_rows;
pub use workspace::Rehearsal;
#[cfg(feature = "cli")]
pub(crate) use workspace::missing;

use self::link::SuspendedKeys;
use self::workspace::Workspace;
use super::SchemaMover;
use crate::Result;
use crate::migration::Typed;
use crate::schema::Edit;

/// Runs typed operations that follow each other.
pub struct Editor<'a, 'h> {
    workspace: Workspace<'a, 'h>,
    /// A row may be overwritten or deleted only if the migration has a true copy of it.
    is_guarded: bool,
    suspended: SuspendedKeys,
    turn: usize,
    started: usize,
    /// The SQL that each operation came to.
    pub planned: Vec<Vec<String>>,
}

impl<'a, 'h> Editor<'a, 'h> {
    pub fn new(db: SchemaMover<'a>, rehearsal: Option<&'a mut Rehearsal<'h>>, is_guarded: bool) -> Self {
        let (workspace, suspended) = (Workspace::new(db, rehearsal), SuspendedKeys::default());
        Self { workspace, is_guarded, suspended, turn: 0, started: 0, planned: Vec::new() }
    }

    /// Runs one of [`ParsedMigration::typed_groups`](super::ParsedMigration::typed_groups).
    pub fn run_all(&mut self, operations: &[(std::ops::Range<usize>, Typed)]) -> Result<()> {
        for (turn, (_, typed)) in operations.iter().enumerate() {
            self.turn = turn;
            self.workspace.begin(&typed.file, typed.line);
            let mut outcome = self.one(typed);
            if outcome.is_ok() && turn + 1 == operations.len() {
                outcome = self.suspended.restore(&mut self.workspace);
            }
            let sql = self.workspace.end();
            if sql.is_some() {
                self.started = turn + 1;
            }
            self.planned.push(sql.unwrap_or_default());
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
        let ws = &mut self.workspace;
        let mode = rows::Mode { is_guarded: self.is_guarded, is_reverse: typed.is_reverse };
        match &typed.edit {
            Edit::CreateSchema(schema) => table::create_schema(ws, schema),
            Edit::DropSchema(schema) => table::drop_schema(ws, schema),
            Edit::CreateTable(table) => table::create_table(ws, table),
            Edit::DropTable(table) => table::drop_table(ws, table),
            Edit::RenameTable { table, to } => table::rename_table(ws, table, to),
            Edit::AddColumn { table, column } => column::add_column(ws, &ws.key(table)?, column),
            Edit::DropColumn { table, column } => column::drop_column(ws, &ws.key(table)?, column),
            Edit::ChangeColumn { table, from, to } => {
                column::change_column(ws, &mut self.suspended, &ws.key(table)?, from, to)
            }
            Edit::AddIndex { table, index } => table::add_index(ws, &ws.key(table)?, index),
            Edit::DropIndex { table, index } => table::drop_index(ws, &ws.key(table)?, index),
            Edit::AddRelationship { table, column, references } => {
                link::relate(ws, &ws.key(table)?, column, None, Some(references))
            }
            Edit::DropRelationship { table, column, references } => {
                link::relate(ws, &ws.key(table)?, column, Some(references), None)
            }
            Edit::SetMetadata { table, from, to } => link::replace_metadata(ws, &ws.key(table)?, from, to),
            Edit::UpsertRows { table, columns, rows, previous } => {
                return rows::upsert(ws, &ws.key(table)?, columns, rows, previous, mode);
            }
            Edit::DeleteRows { table, columns, rows, ids } => {
                return rows::delete(ws, &ws.key(table)?, columns, rows, ids, mode);
            }
        }?;
        let table = if let Edit::RenameTable { to, .. } = &typed.edit { Some(to) } else { typed.edit.table() };
        table.map_or(Ok(()), |table| link::settle_links(ws, &ws.naming.key(table)))
    }
}
