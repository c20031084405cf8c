//! How far a run has come, and what it has therefore left in the database when it fails.

use super::step::Step;
use super::workload::beyond_rollback;
use crate::Error;
use crate::execute::{RunContext, StepReport};

#[derive(Default)]
pub(super) struct Tally {
    /// The steps that are committed. The next to take is the one after them.
    pub committed: Vec<StepReport>,
    /// How many steps have been begun.
    pub begun: usize,
    /// What stays of the step that failed.
    pub unfinished: Option<String>,
    /// A commit was sent and not answered.
    pub is_in_doubt: bool,
}

impl Tally {
    /// Adds to an error what stays of the run's `steps`.
    pub fn explain(&self, error: Error, steps: &[Step], cx: &RunContext) -> Error {
        let kept: Vec<&str> = self.committed.iter().map(|step| step.name.as_str()).collect();
        let failed = error.place().map(|place| (place.file.as_str(), place.line));
        let lasting = beyond_rollback(&steps[kept.len()..self.begun.max(kept.len())], failed, cx);
        let is_changed = self.unfinished.is_some() || self.is_in_doubt || !lasting.is_empty();
        let error = if kept.is_empty() && is_changed { error } else { error.keeping(&kept) };
        let error = lasting.iter().fold(error, |error, place| {
            error.detail(format!(
                "No rollback resets a sequence or reaches another database, so check what stays of {place}"
            ))
        });
        let error = match &self.unfinished {
            Some(what_stays) => error.outcome(what_stays),
            None if self.is_in_doubt => {
                error.outcome("The last commit was not answered, so `instep status` has to tell whether it arrived.")
            }
            None if !lasting.is_empty() => error.outcome("The rest of its work was rolled back."),
            None if kept.is_empty() => return error,
            None => error.detail(format!(
                "Nothing stays of {}, or of what follows it.",
                steps.get(kept.len()).map_or("the rest", Step::name)
            )),
        };
        match (error.next_step(), &self.unfinished) {
            (None, Some(_)) => {
                error.hint("mend the cause or the statement that failed, and run this again: it goes on from there")
            }
            _ => error,
        }
    }
}
