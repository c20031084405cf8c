//! Passes on what the server says about a migration's statements.

use std::fmt;

use serde::Serialize;

use super::{Event, Settings, StepReport};
use crate::engine::{Engine, Notice};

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
    for notice in engine.take_notices() {
        let Some(notice) = notice.after(step.notices.iter().map(|kept| &kept.notice)) else { continue };
        let notice = StatementNotice { file: file.to_owned(), line, notice };
        settings.tell(&Event::Notice(notice.clone()));
        step.notices.push(notice);
    }
}
