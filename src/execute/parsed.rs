//! A migration split into statements, and where each of them stands in its file.

use std::collections::{BTreeSet, HashSet};
use std::ops::Range;

use sha2::{Digest, Sha256};

use super::Settings;
use crate::engine::{Engine, Mode, typed};
use crate::migration::{Backfill, Migration, Operation, Typed};
use crate::schema::{Catalog, Edit, Effect};
use crate::sql::{self, Control, Dialect, Hint, Name, Statement, Subject};
use crate::{Error, ErrorKind, Result};

/// An active migration as the ledger holds it.
pub struct Applied {
    pub migration: Migration,
    pub effect: Effect,
    /// Its written down, which may be empty, or why that cannot be read.
    pub down: Result<ParsedMigration>,
    /// False once `repair` has found part of its work to be missing. The down, which is for all of it, is then of no use.
    pub is_whole: bool,
}

/// One direction of a migration, split into statements.
#[derive(Clone, Default)]
pub struct ParsedMigration {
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

impl ParsedMigration {
    pub const EMPTY: Self =
        Self { statements: Vec::new(), typed: Vec::new(), files: Vec::new(), has_backfill: false, autocommit: false };

    pub fn of(operations: &[Operation], dialect: Dialect, settings: &Settings) -> Result<Self> {
        let mut parsed = Self::default();
        for operation in operations {
            if let Operation::Typed(typed) = operation {
                parsed.add_typed(typed, dialect, settings);
            }
            if let Operation::Backfill(backfill) = operation {
                parsed.add_backfill(backfill, dialect, settings)?;
            }
            let Some(script) = operation.script() else { continue };
            parsed.statements.extend(script.statements(dialect)?);
            parsed.files.push((script.file.clone(), parsed.statements.len()));
            parsed.autocommit |= !script.transaction;
        }
        Ok(parsed)
    }

    fn add_typed(&mut self, operation: &Typed, dialect: Dialect, settings: &Settings) {
        let first = self.statements.len();
        self.statements.extend(typed::summary(
            typed::sql_writer(dialect),
            &settings.naming(dialect),
            &operation.edit,
            operation.line,
        ));
        self.typed.push((first..self.statements.len(), operation.clone()));
        self.files.push((operation.file.clone(), self.statements.len()));
    }

    /// Adds the one `UPDATE` that a backfill amounts to.
    fn add_backfill(&mut self, backfill: &Backfill, dialect: Dialect, settings: &Settings) -> Result<()> {
        backfill.check(dialect)?;
        let key = settings.naming(dialect).key_of(&backfill.table);
        let name = Name { schema: Some(key.schema).filter(|schema| !schema.is_empty()), name: key.name };
        let table: Vec<String> = name.schema.iter().chain([&name.name]).map(|part| dialect.quote(part)).collect();
        let closed =
            |sql: &String| if sql.contains("--") || sql.contains('#') { format!("{sql}\n") } else { sql.clone() };
        let set: Vec<String> =
            backfill.set.iter().map(|(it, sql)| format!("{} = {}", dialect.quote(it), closed(sql))).collect();
        let condition = backfill.condition.as_ref().map(|sql| format!(" WHERE {}", closed(sql))).unwrap_or_default();
        let sql = format!("/* backfill, in batches */ UPDATE {} SET {}{condition}", table.join("."), set.join(", "));
        let alters = backfill.mark.then(|| Hint::Alter(Subject::Table, name.clone()));
        let hints = alters.into_iter().chain([Hint::Update(name)]).collect();
        self.statements.push(Statement { sql, line: backfill.line, copy_data: None, control: None, hints });
        self.files.push((backfill.file.clone(), self.statements.len()));
        (self.has_backfill, self.autocommit) = (true, true);
        Ok(())
    }

    /// A digest of the chosen statements, which comments and spacing do not change.
    pub fn digest(&self, dialect: Dialect, chosen: impl Fn(&Statement) -> bool) -> String {
        let mut digest = Sha256::new();
        for statement in self.statements.iter().filter(|statement| chosen(statement)) {
            let words = sql::tokens(&statement.sql, dialect).filter(|token| !token.is_trivia()).map(|token| token.text);
            for word in words.chain(statement.copy_data.as_deref()) {
                digest.update(word);
                digest.update([0]);
            }
        }
        hex::encode(&digest.finalize()[..16])
    }

    /// The typed operations, in the groups that have to run together. Both ends of a foreign key may change
    /// their type, one right after the other, and the key is put back only after the second.
    pub fn typed_groups(&self) -> impl Iterator<Item = &[(Range<usize>, Typed)]> {
        self.typed.chunk_by(|(earlier, _), (later, next)| {
            earlier.end == later.start
                && matches!(&next.edit, Edit::ChangeColumn { from, to, .. } if from.name == to.name)
        })
    }

    /// The numbers of the statements of each operation.
    pub fn operations(&self) -> impl Iterator<Item = Range<usize>> {
        let ends = || self.files.iter().map(|(_, end)| *end);
        [0].into_iter().chain(ends()).zip(ends()).map(|(start, end)| start..end)
    }

    /// Whether it has typed operations and nothing else.
    pub fn is_all_typed(&self) -> bool {
        !self.typed.is_empty() && self.typed.iter().map(|(gist, _)| gist.len()).sum::<usize>() == self.statements.len()
    }

    /// A statement as its author would know it.
    pub fn shown(&self, number: usize) -> String {
        match self.typed.iter().find(|(gist, _)| gist.contains(&number)) {
            Some((_, Typed { edit, .. })) => {
                crate::migration::language::print(edit, "id").unwrap_or_else(|| edit.json().to_string())
            }
            None => self.statements.get(number).map(|statement| statement.sql.clone()).unwrap_or_default(),
        }
    }

    pub fn hints(&self) -> impl Iterator<Item = &Hint> {
        self.statements.iter().flat_map(|statement| &statement.hints)
    }

    /// Its hints, without the updates that cannot have filled a column which takes the name of a dropped one.
    /// A column that such an update has filled counts as the dropped one, converted.
    pub fn hints_of_renames(&self, dialect: Dialect) -> Vec<&Hint> {
        let is_dropped = |of: &Name, name: &str| {
            self.hints().any(|it| matches!(it, Hint::DropColumn { table, column } if table.may_be(of) && column.eq_ignore_ascii_case(name)))
        };
        let heirs = self.hints().flat_map(|hint| match hint {
            Hint::DropColumn { column, .. } => vec![column],
            Hint::RenameColumn { table, from, to } if is_dropped(table, to) || is_dropped(table, from) => {
                vec![from, to]
            }
            _ => Vec::new(),
        });
        let heirs: Vec<&String> = heirs.collect();
        let is_kept = |statement: &Statement| {
            heirs.is_empty()
                || sql::RowWrite::of(statement, dialect).is_none_or(|write| heirs.iter().any(|it| write.sets(it)))
        };
        let hints = self.statements.iter().flat_map(|it| it.hints.iter().map(move |hint| (it, hint)));
        hints
            .filter(|(statement, hint)| !matches!(hint, Hint::Update(_)) || is_kept(statement))
            .map(|it| it.1)
            .collect()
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

    /// The names of the objects that it may create or change, in lower case. `None` means any.
    pub fn scope(&self, dialect: Dialect) -> Option<BTreeSet<String>> {
        let statements = self.statements.iter().filter(|it| !it.hints.is_empty() && !only_adds_rows(it));
        let names = statements.flat_map(|statement| sql::mentions(&statement.sql, dialect).names);
        (!self.hints().any(Hint::is_opaque)).then(|| names.collect())
    }

    pub fn mode(&self, engine: &dyn Engine, catalog: &Catalog) -> Mode {
        if self.autocommit && !self.statements.is_empty() {
            Mode::Autocommit
        } else {
            engine.mode(&self.statements, catalog)
        }
    }

    /// The file that a statement is in.
    pub fn file(&self, number: usize) -> &str {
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

    /// Adds to the error of a statement its file and line, and the lines around it.
    pub fn locate(&self, mut error: Error, number: usize, dialect: Dialect) -> Error {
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
        error.at(self.file(number), statement.line + failing).excerpt(lines.collect::<Vec<_>>().join("\n"))
    }
}

pub fn shorten(text: &str, most: usize) -> String {
    text.char_indices().nth(most).map_or_else(|| text.to_owned(), |(end, _)| format!("{} ...", &text[..end]))
}

/// Whether a statement is one of the many `INSERT`s that a seed file may have.
pub fn only_adds_rows(statement: &Statement) -> bool {
    !statement.hints.is_empty() && statement.hints.iter().all(|hint| matches!(hint, Hint::Insert(_)))
}

/// What stands in for a script's own `BEGIN`, `COMMIT` or `ROLLBACK` inside the run's transaction.
/// `is_open` tracks whether the script has begun one.
pub fn savepoint_for(control: Control, is_open: &mut bool) -> Option<&'static str> {
    match (control, std::mem::replace(is_open, control == Control::Begin)) {
        (Control::Begin, false) => Some("SAVEPOINT instep_script"),
        (Control::Commit, true) => Some("RELEASE SAVEPOINT instep_script"),
        (Control::Rollback, true) => Some("ROLLBACK TO SAVEPOINT instep_script"),
        _ => None,
    }
}
