//! Runs a migration's own SQL, with its own `BEGIN` and `COMMIT`, and says where it failed.

use std::ops::Range;

use super::run::Run;
use crate::execute::notices;
use crate::execute::parsed::{only_adds_rows, savepoint_for};
use crate::execute::typed::{Editor, Rehearsal};
use crate::execute::{ParsedMigration, SchemaMover};
use crate::ledger::Ledger;
use crate::migration::Typed;
use crate::sql::Statement;
use crate::{Error, ErrorKind, Result};

impl Run<'_> {
    /// Runs it in the open transaction, or bare if the step is exposed, and reads the schema again.
    pub(super) fn run_program(&mut self, parsed: &ParsedMigration) -> Result<()> {
        self.perform(parsed, None)
    }

    /// Runs each stretch of SQL as a script of its own, and the typed operations between them.
    pub(super) fn perform(&mut self, parsed: &ParsedMigration, mut rehearsal: Option<&mut Rehearsal>) -> Result<()> {
        let mut next = 0;
        for operations in parsed.typed_groups() {
            let (Some((first, _)), Some((last, _))) = (operations.first(), operations.last()) else { continue };
            self.run_script(parsed, next..first.start, rehearsal.as_deref_mut())?;
            self.run_typed(parsed, operations, rehearsal.as_deref_mut())?;
            next = last.end;
        }
        self.run_script(parsed, next..parsed.statements.len(), rehearsal)?;
        self.mover().reread_constants()
    }

    /// Runs one of [`ParsedMigration::typed_groups`].
    pub(super) fn run_typed(
        &mut self,
        parsed: &ParsedMigration,
        operations: &[(Range<usize>, Typed)],
        rehearsal: Option<&mut Rehearsal>,
    ) -> Result<()> {
        let last_of = |turn: usize| operations[turn].0.end.saturating_sub(1);
        self.note_progress(parsed, last_of(operations.len() - 1));
        let mover = SchemaMover { engine: self.engine, settings: self.settings, live: &mut self.live };
        let mut editor = Editor::new(mover, rehearsal, false);
        let outcome = editor.run_all(operations);
        self.step.report.planned.append(&mut editor.planned);
        let gists = operations[..editor.started()].iter().flat_map(|(gist, _)| &parsed.statements[gist.clone()]);
        self.step.ran.extend(gists.flat_map(|statement| statement.hints.clone()));
        let number = last_of(editor.turn());
        outcome.inspect_err(|_| self.step.reached = Some((number, parsed.place(number))))
    }

    /// Tells the ledger how far a step has come that no transaction covers.
    pub(super) fn note_progress(&mut self, parsed: &ParsedMigration, number: usize) {
        if self.step.is_armed && number > 0 {
            // Under the script's LOCK TABLES or SET ROLE this fails, which only leaves the note less exact.
            let _ = Ledger::report_reached(self.engine, number, &parsed.place(number));
        }
    }

    pub(super) fn run_script(
        &mut self,
        parsed: &ParsedMigration,
        numbers: Range<usize>,
        rehearsal: Option<&mut Rehearsal>,
    ) -> Result<()> {
        let statements = &parsed.statements[numbers.clone()];
        if statements.is_empty() {
            return Ok(());
        }
        if let Some(rehearsal) = rehearsal {
            rehearsal.sql.extend(statements.iter().map(|statement| statement.sql.clone()));
        }
        self.engine.start_script(statements)?;
        let mut own_transaction = false;
        for (number, statement) in numbers.clone().zip(statements) {
            let is_more_seed = number % 1000 != 0 && only_adds_rows(statement);
            if !own_transaction && !is_more_seed {
                self.note_progress(parsed, number);
            }
            let ran = self.run_statement(statement, &mut own_transaction);
            notices::pass_on(self.engine, self.settings, &mut self.step.report, parsed.file(number), statement.line);
            ran.map_err(|error| {
                self.step.reached = Some((number, parsed.place(number)));
                parsed.locate(error, number, self.dialect())
            })?;
            // The million INSERTs of a seed file all say the same.
            if !(only_adds_rows(statement) && number > numbers.start && self.step.ran.ends_with(&statement.hints)) {
                self.step.ran.extend(statement.hints.iter().cloned());
            }
        }
        let in_file = |error: Error| error.context(parsed.file(parsed.statements.len()));
        if own_transaction && self.step.exposed {
            self.engine.commit().map_err(in_file)?;
        }
        let (checked, last) = (self.engine.check_script(), numbers.end - 1);
        notices::pass_on(
            self.engine,
            self.settings,
            &mut self.step.report,
            parsed.file(last),
            parsed.statements[last].line,
        );
        checked.map_err(in_file)?;
        self.engine.end_script()?;
        self.mover().reinspect(statements)
    }

    /// Inside the run's transaction, the script's own one becomes a savepoint.
    fn run_statement(&mut self, statement: &Statement, own_transaction: &mut bool) -> Result<()> {
        let Some(control) = statement.control else {
            return self.engine.run(statement).map_err(|error| match error.kind() {
                // The run would start again without a transaction, and it has none.
                ErrorKind::NeedsAutocommit if self.step.exposed => error.with_kind(ErrorKind::Sql),
                _ => error,
            });
        };
        match savepoint_for(control, own_transaction) {
            _ if self.step.exposed => self.engine.run(statement),
            Some(sql) => self.engine.query(sql, &[]).map(drop),
            None => Ok(()),
        }
    }
}
