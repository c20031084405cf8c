//! Passes on what the server says about a migration's statements.

use std::fmt;

use serde::Serialize;

use super::{Event, SchemaMover, Settings, StepReport};
use crate::Result;
use crate::engine::{Engine, Notice};
use crate::sql::Statement;

/// A notice or warning of the server, with the statement that it is about.
#[derive(Debug, Clone, Serialize)]
pub struct StatementNotice {
    /// The statement's file.
    pub file: String,
    /// The line on which it starts.
    pub line: usize,
    /// What the server said.
    #[serde(flatten)]
    pub notice: Notice,
}

impl fmt::Display for StatementNotice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}: {}", self.file, self.line, self.notice.message)
    }
}

/// Adds the notices of the statement that has just run to its step. They are also told at once,
/// because a run that fails has no report.
pub fn pass_on(engine: &mut dyn Engine, settings: &Settings, step: &mut StepReport, file: &str, line: usize) {
    tell(engine, settings, &mut step.notices, file, line);
}

fn tell(engine: &mut dyn Engine, settings: &Settings, told: &mut Vec<StatementNotice>, file: &str, line: usize) {
    for notice in engine.take_notices() {
        let Some(notice) = notice.after(told.iter().map(|kept| &kept.notice)) else { continue };
        let notice = StatementNotice { file: file.to_owned(), line, notice };
        settings.tell(&Event::Notice(notice.clone()));
        told.push(notice);
    }
}

/// Runs the SQL that instep writes for an operation, and tells its notices under that operation's place.
#[derive(Default)]
pub(super) struct Teller {
    file: String,
    line: usize,
    told: Vec<StatementNotice>,
}

impl Teller {
    pub fn at(file: &str, line: usize) -> Self {
        Self { file: file.to_owned(), line, told: Vec::new() }
    }

    pub fn run(&mut self, db: &mut SchemaMover<'_>, statement: &Statement) -> Result<()> {
        let outcome = db.engine.run(statement);
        tell(db.engine, db.settings, &mut self.told, &self.file, self.line);
        outcome
    }
}
