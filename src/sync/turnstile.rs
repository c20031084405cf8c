//! Lets something outside a run say how far it may go.

use super::agenda::Agenda;
use crate::Result;
use crate::migration::Migration;

/// Stands before the migrations that a run applies.
pub(crate) trait Turnstile {
    /// How many of these may run as things stand. It writes nothing.
    fn allowance(&self, upcoming: &[&Migration]) -> Result<usize>;

    /// Whether the first of these may run now. After a yes, nothing can come between.
    fn admit(&self, upcoming: &[&Migration]) -> Result<bool>;
}

impl Agenda<'_> {
    /// The migrations that it applies.
    pub(super) fn upcoming(&self) -> Vec<&Migration> {
        self.apply.iter().map(|(migration, _)| migration.as_ref()).collect()
    }

    /// Leaves out what may not run. Half of a run that also undoes could leave less than either end
    /// has, so that is all or nothing.
    pub(super) fn stop_at(&mut self, turnstile: Option<&dyn Turnstile>) -> Result<()> {
        let Some(turnstile) = turnstile.filter(|_| !self.apply.is_empty()) else { return Ok(()) };
        let allowed = turnstile.allowance(&self.upcoming())?;
        if allowed < self.apply.len() && !self.undo.is_empty() {
            *self = Self::default();
        }
        self.apply.truncate(allowed);
        Ok(())
    }
}
