//! Runs a migration's own SQL, with its own `BEGIN` and `COMMIT`, and says where it failed.

use std::collections::HashSet;
use std::ops::Range;

use super::Settings;
use super::edit::{Editor, Rehearsal};
use super::run::Run;
use crate::engine::{Engine, Mode, typed};
use crate::ledger::Ledger;
use crate::migration::{Operation, Typed};
use crate::schema::Catalog;
use crate::sql::{self, Control, Dialect, Hint, Statement};
use crate::{Error, ErrorKind, Result};

/// One direction of a migration, split into statements.
#[derive(Default)]
pub(super) struct Program {
    /// A typed operation is here as its gist: SQL that has its hints, and never runs.
    pub statements: Vec<Statement>,
    /// The typed operations, each with the numbers of the statements that are its gist.
    pub typed: Vec<(Range<usize>, Typed)>,
    /// The file of each script, with the number of the first statement after it.
    pub files: Vec<(String, usize)>,
    /// Whether one of its operations is a backfill, which is here as its gist too.
    pub has_backfill: bool,
    /// A marker, or the engine, has said that it cannot run in a transaction.
    pub autocommit: bool,
}

impl Program {
    pub fn of(operations: &[Operation], dialect: Dialect, settings: &Settings) -> Result<Self> {
        let mut program = Self::default();
        for operation in operations {
            if let Operation::Typed(typed) = operation {
                program.add_typed(typed, dialect, settings)?;
            }
            if let Operation::Backfill(backfill) = operation {
                program.add_backfill(backfill, dialect, settings)?;
            }
            let Some(script) = operation.script() else { continue };
            program.statements.extend(script.statements(dialect)?);
            program.files.push((script.file.clone(), program.statements.len()));
            program.autocommit |= !script.transaction;
        }
        Ok(program)
    }

    fn add_typed(&mut self, operation: &Typed, dialect: Dialect, settings: &Settings) -> Result<()> {
        let gist = typed::sketch(typed::grammar(dialect), &settings.naming(dialect), &operation.edit);
        let gist = sql::split(&gist, dialect).map_err(|error| error.context(&operation.file))?;
        let first = self.statements.len();
        self.statements.extend(gist.into_iter().map(|statement| Statement { line: operation.line, ..statement }));
        self.typed.push((first..self.statements.len(), operation.clone()));
        self.files.push((operation.file.clone(), self.statements.len()));
        Ok(())
    }

    /// Whether it has typed operations and nothing else.
    pub fn is_all_typed(&self) -> bool {
        !self.typed.is_empty() && self.typed.iter().map(|(gist, _)| gist.len()).sum::<usize>() == self.statements.len()
    }

    /// A statement as its author would know it.
    pub fn shown(&self, number: usize) -> String {
        match self.typed.iter().find(|(gist, _)| gist.contains(&number)) {
            Some((_, Typed { edit, .. })) => edit.statement("id").unwrap_or_else(|| edit.json().to_string()),
            None => self.statements.get(number).map(|statement| statement.sql.clone()).unwrap_or_default(),
        }
    }

    pub fn hints(&self) -> impl Iterator<Item = &Hint> {
        self.statements.iter().flat_map(|statement| &statement.hints)
    }

    /// The statements from which a repair learns what was renamed or rebuilt, each with its number.
    /// All the text of a seed would not fit the journal, so of the updates to a table one row stands for the rest.
    pub fn moves(&self, dialect: Dialect) -> Vec<(usize, String)> {
        use Hint::{Alter, Code, Delete, Insert, Session, Unknown, Update};
        let (mut moves, mut updated) = (Vec::new(), HashSet::new());
        for (number, Statement { sql, hints, .. }) in self.statements.iter().enumerate() {
            let mut is_news = false;
            for hint in hints {
                match hint {
                    Alter(..) | Session | Insert(_) | Delete(_) | Code | Unknown => {}
                    Update(table) => is_news |= updated.insert(table),
                    _ => (is_news, updated) = (true, HashSet::new()),
                }
            }
            if is_news {
                let first_row = sql::ValuesList::of(sql, dialect).and_then(|rows| rows.pieces(0).next());
                moves.push((number, first_row.unwrap_or_else(|| sql.clone())));
            }
        }
        moves
    }

    pub fn mode(&self, engine: &dyn Engine, catalog: &Catalog) -> Mode {
        if self.autocommit && !self.statements.is_empty() {
            Mode::Autocommit
        } else {
            engine.mode(&self.statements, catalog)
        }
    }

    fn file(&self, number: usize) -> &str {
        self.files.iter().find(|(_, end)| number < *end).or(self.files.last()).map_or("", |(file, _)| file)
    }

    /// The file, line and first words of a statement.
    pub fn place(&self, number: usize) -> String {
        let Some(statement) = self.statements.get(number) else { return String::new() };
        let words = shorten(&self.shown(number).split_whitespace().take(40).collect::<Vec<_>>().join(" "), 100);
        format!(
            "statement {} of {}, {}:{}: {words}",
            number + 1,
            self.statements.len(),
            self.file(number),
            statement.line
        )
    }

    fn locate(&self, mut error: Error, number: usize, dialect: Dialect) -> Error {
        const AROUND: usize = 3;
        let statement = &self.statements[number];
        if error.kind() == ErrorKind::Sql
            && let Some(hint) = sql::pasted_hint_in_code(&statement.sql, dialect)
        {
            error = error.hint(hint);
        }
        let failing =
            error.offset().map_or(0, |offset| statement.sql.bytes().take(offset).filter(|&b| b == b'\n').count());
        let lines = statement.sql.lines().enumerate().skip(failing.saturating_sub(AROUND)).take(2 * AROUND + 1);
        let lines = lines.map(|(n, line)| format!("{:>4} | {}", statement.line + n, shorten(line, 160)));
        error.at(self.file(number), statement.line + failing).detail(lines.collect::<Vec<_>>().join("\n"))
    }
}

pub(super) fn shorten(text: &str, most: usize) -> String {
    text.char_indices().nth(most).map_or_else(|| text.to_owned(), |(end, _)| format!("{} ...", &text[..end]))
}

fn only_adds_rows(statement: &Statement) -> bool {
    !statement.hints.is_empty() && statement.hints.iter().all(|hint| matches!(hint, Hint::Insert(_)))
}

impl Run<'_> {
    /// Runs it in the open transaction, or bare if the step is exposed, and reads the schema again.
    pub(super) fn run_program(&mut self, program: &Program) -> Result<()> {
        self.perform(program, None)
    }

    /// Runs each stretch of SQL as a script of its own, and the typed operations between them.
    pub(super) fn perform(&mut self, program: &Program, mut rehearsal: Option<&mut Rehearsal>) -> Result<()> {
        let mut next = 0;
        for operations in program.typed.chunk_by(|(a, _), (b, _)| a.end == b.start) {
            let (Some((first, _)), Some((last, _))) = (operations.first(), operations.last()) else { continue };
            self.run_script(program, next..first.start, rehearsal.as_deref_mut())?;
            Editor::new(self, rehearsal.as_deref_mut()).run_all(program, operations)?;
            next = last.end;
        }
        self.run_script(program, next..program.statements.len(), rehearsal)?;
        self.reread_constants()
    }

    /// Tells the ledger how far a step has come that no transaction covers.
    pub(super) fn note_progress(&mut self, program: &Program, number: usize) {
        if self.step.is_armed && number > 0 {
            // Under the script's LOCK TABLES or SET ROLE this fails, which only leaves the note less exact.
            let _ = Ledger::report_reached(self.engine, number, &program.place(number));
        }
    }

    pub(super) fn run_script(
        &mut self,
        program: &Program,
        numbers: Range<usize>,
        rehearsal: Option<&mut Rehearsal>,
    ) -> Result<()> {
        let statements = &program.statements[numbers.clone()];
        if statements.is_empty() {
            return Ok(());
        }
        if let Some(rehearsal) = rehearsal {
            rehearsal.sql.extend(statements.iter().map(|statement| statement.sql.clone()));
        }
        self.engine.start_script(statements)?;
        self.step.in_script = true;
        let mut own_transaction = false;
        for (number, statement) in numbers.clone().zip(statements) {
            let is_more_seed = number % 1000 != 0 && only_adds_rows(statement);
            if !own_transaction && !is_more_seed {
                self.note_progress(program, number);
            }
            self.run_statement(statement, &mut own_transaction).map_err(|error| {
                self.step.reached = Some((number, program.place(number)));
                program.locate(error, number, self.dialect())
            })?;
            // The million INSERTs of a seed file all say the same.
            if !(only_adds_rows(statement) && number > numbers.start && self.step.ran.ends_with(&statement.hints)) {
                self.step.ran.extend(statement.hints.iter().cloned());
            }
        }
        let in_file = |error: Error| error.context(program.file(program.statements.len()));
        if own_transaction && self.step.exposed {
            self.engine.commit().map_err(in_file)?;
        }
        self.engine.check_script().map_err(in_file)?;
        self.engine.end_script()?;
        self.step.in_script = false;
        self.reinspect(statements)
    }

    /// Inside the run's transaction, the script's own one becomes a savepoint.
    fn run_statement(&mut self, statement: &Statement, own_transaction: &mut bool) -> Result<()> {
        let Some(control) = statement.control else {
            return self.run_patiently(statement, *own_transaction).map_err(|error| match error.kind() {
                // The run would start again without a transaction, and it has none.
                ErrorKind::NeedsAutocommit if self.step.exposed => error.with_kind(ErrorKind::Sql),
                _ => error,
            });
        };
        let was_open = std::mem::replace(own_transaction, control == Control::Begin);
        let savepoint = match control {
            _ if self.step.exposed => return self.engine.run(statement),
            Control::Begin if !was_open => "SAVEPOINT instep_script",
            Control::Commit if was_open => "RELEASE SAVEPOINT instep_script",
            Control::Rollback if was_open => "ROLLBACK TO SAVEPOINT instep_script",
            _ => return Ok(()),
        };
        self.engine.query(savepoint, &[]).map(drop)
    }
}
