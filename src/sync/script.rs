//! Runs a migration's own SQL, with its own `BEGIN` and `COMMIT`, and says where it failed.

use super::run::Run;
use crate::engine::{Engine, Mode};
use crate::ledger::Ledger;
use crate::migration::Operation;
use crate::schema::Catalog;
use crate::sql::{Control, Dialect, Hint, Statement};
use crate::{Error, ErrorKind, Result};

/// One direction of a migration, split into statements.
#[derive(Default)]
pub(super) struct Program {
    pub statements: Vec<Statement>,
    /// The file of each script, with the number of the first statement after it.
    files: Vec<(String, usize)>,
    /// A marker, or the engine, has said that it cannot run in a transaction.
    pub autocommit: bool,
}

impl Program {
    pub fn of(operations: &[Operation], dialect: Dialect) -> Result<Self> {
        let mut program = Self::default();
        for operation in operations {
            let script = operation.script().ok_or_else(|| Error::input("typed operations cannot run yet"))?;
            program.statements.extend(script.statements(dialect)?);
            program.files.push((script.file.clone(), program.statements.len()));
            program.autocommit |= !script.transaction;
        }
        Ok(program)
    }

    pub fn hints(&self) -> impl Iterator<Item = &Hint> {
        self.statements.iter().flat_map(|statement| &statement.hints)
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
        let words = shorten(&statement.sql.split_whitespace().take(40).collect::<Vec<_>>().join(" "), 100);
        format!(
            "statement {} of {}, {}:{}: {words}",
            number + 1,
            self.statements.len(),
            self.file(number),
            statement.line
        )
    }

    fn locate(&self, error: Error, number: usize) -> Error {
        const AROUND: usize = 3;
        let statement = &self.statements[number];
        let failing =
            error.offset().map_or(0, |offset| statement.sql.bytes().take(offset).filter(|&b| b == b'\n').count());
        let lines = statement.sql.lines().enumerate().skip(failing.saturating_sub(AROUND)).take(2 * AROUND + 1);
        let lines = lines.map(|(n, line)| format!("{:>4} | {}", statement.line + n, shorten(line, 160)));
        error
            .context(format!("{}:{}", self.file(number), statement.line + failing))
            .detail(lines.collect::<Vec<_>>().join("\n"))
    }
}

fn shorten(text: &str, most: usize) -> String {
    text.char_indices().nth(most).map_or_else(|| text.to_owned(), |(end, _)| format!("{} ...", &text[..end]))
}

fn only_adds_rows(statement: &Statement) -> bool {
    statement.hints.iter().all(|hint| matches!(hint, Hint::Insert(_)))
}

impl Run<'_> {
    /// Runs it in the open transaction, or bare if the step is exposed, and reads the schema again.
    pub(super) fn run_program(&mut self, program: &Program) -> Result<()> {
        if program.statements.is_empty() {
            return Ok(());
        }
        self.engine.start_script(&program.statements)?;
        self.step.in_script = true;
        let mut own_transaction = false;
        for (number, statement) in program.statements.iter().enumerate() {
            let is_more_seed = number % 1000 != 0 && only_adds_rows(statement);
            if self.step.exposed && number > 0 && !own_transaction && !is_more_seed {
                // Under the script's LOCK TABLES or SET ROLE this fails, which only leaves the note less exact.
                let _ = Ledger::report_reached(self.engine, number, &program.place(number));
            }
            self.run_statement(statement, &mut own_transaction).map_err(|error| {
                self.step.reached = Some((number, program.place(number)));
                program.locate(error, number)
            })?;
            self.step.ran.extend(statement.hints.iter().cloned());
        }
        let in_file = |error: Error| error.context(program.file(program.statements.len()));
        if own_transaction && self.step.exposed {
            self.engine.commit().map_err(in_file)?;
        }
        self.engine.check_script().map_err(in_file)?;
        self.engine.end_script()?;
        self.step.in_script = false;
        self.live = self.engine.reinspect(&self.live, &program.statements)?;
        Ok(())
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
