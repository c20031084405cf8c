//! The startup check's findings, in a form that an application can show.

use std::fmt;

use serde::Serialize;

use crate::site::Waiting;
use crate::status::{Mismatch, Verification};

/// What [`Instep::verify`](crate::Instep::verify) found. It displays as text, and serializes for an admin page.
#[derive(Debug, Clone, Serialize)]
#[must_use = "a mismatch is no error; ask `is_ok`"]
pub struct Check {
    ok: bool,
    problems: Vec<Problem>,
    notes: Vec<String>,
}

/// One reason not to serve.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// What kind it is.
    pub kind: ProblemKind,
    /// The migration, table or bundle.
    pub name: String,
    /// One line for a person.
    pub message: String,
    /// For drift, the diff from the recorded dump to the one in the database.
    pub diff: Option<String>,
}

/// The kinds of [`Problem`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ProblemKind {
    /// The database lacks a migration, or a table is below its model's version. A deploy mends that.
    Behind,
    /// The database has a migration that the code lacks, or a table is above its model's version.
    Ahead,
    /// A migration was edited after it was applied.
    Edited,
    /// An object was changed with no migration.
    Drift,
    /// A migration or upgrader stopped half-way. [`Instep::repair`](crate::Instep::repair) backs it out.
    Crashed,
    /// An update bundle is pending, or half installed.
    Update,
}

impl Problem {
    fn new(kind: ProblemKind, name: &str, message: String) -> Self {
        Self { kind, name: name.to_owned(), message, diff: None }
    }
}

impl Check {
    /// Where a rolling deploy excuses the difference in versions, that is a note and no problem.
    pub(super) fn new(verdict: &Verification, is_excused: bool) -> Self {
        let mut check = Self { ok: true, problems: Vec::new(), notes: Vec::new() };
        for (names, kind, what) in [
            (&verdict.pending, ProblemKind::Behind, "is pending"),
            (&verdict.unknown, ProblemKind::Ahead, "is applied, and the code lacks it"),
            (&verdict.edited, ProblemKind::Edited, "was edited after it was applied"),
        ] {
            names.iter().for_each(|name| check.add(Problem::new(kind, name, format!("{name} {what}")), is_excused));
        }
        for Mismatch { table, expected, found } in &verdict.mismatches {
            let kind = if found < expected { ProblemKind::Behind } else { ProblemKind::Ahead };
            let message = format!("{table} is at version {found}, and the code expects {expected}");
            check.add(Problem::new(kind, table, message), is_excused);
        }
        if let Some(crash) = &verdict.crash {
            check.add(Problem::new(ProblemKind::Crashed, &crash.migration, crash.error().message().to_owned()), false);
        }
        for drift in &verdict.drift {
            let problem = Problem::new(ProblemKind::Drift, &drift.difference.key.to_string(), drift.to_string());
            check.add(Problem { diff: Some(drift.difference.to_string()), ..problem }, false);
        }
        check.add_notes(verdict.unchecked.iter().map(|what| format!("not checked: {what}")));
        check
    }

    fn add(&mut self, problem: Problem, is_excused: bool) {
        self.ok &= is_excused;
        if is_excused { self.notes.push(problem.message) } else { self.problems.push(problem) }
    }

    pub(super) fn add_updates(&mut self, waiting: &Waiting, are_ignored: bool) {
        if waiting.unfinished {
            self.add(Problem::new(ProblemKind::Update, "", Waiting::UNFINISHED.to_owned()), false);
        }
        for name in &waiting.pending {
            self.add(Problem::new(ProblemKind::Update, name, format!("the update {name} is pending")), are_ignored);
        }
    }

    pub(super) fn add_notes(&mut self, notes: impl Iterator<Item = String>) {
        self.notes.extend(notes);
    }

    /// Whether the application may serve.
    pub fn is_ok(&self) -> bool {
        self.ok
    }

    /// Why it may not.
    pub fn problems(&self) -> &[Problem] {
        &self.problems
    }

    /// What is worth knowing and stops nothing, such as a missing package or an ignored update.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.ok { "the database fits this code" } else { "the database does not fit this code" })?;
        for problem in &self.problems {
            write!(f, "\n  {}", problem.message)?;
            problem.diff.iter().flat_map(|diff| diff.lines()).try_for_each(|line| write!(f, "\n    {line}"))?;
        }
        self.notes.iter().try_for_each(|note| write!(f, "\n  note: {note}"))
    }
}
