//! Lets something outside a run say how far it may go.

use super::Database;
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
    fn upcoming(&self, from: usize) -> Vec<&Migration> {
        self.apply.iter().skip(from).map(|(migration, _)| migration.as_ref()).collect()
    }

    /// Leaves out what may not run. Half of a run that also undoes could leave less than either end has, so that is all or nothing.
    pub(super) fn stop_at(&mut self, turnstile: Option<&dyn Turnstile>) -> Result<()> {
        let Some(turnstile) = turnstile.filter(|_| !self.apply.is_empty()) else { return Ok(()) };
        let allowed = turnstile.allowance(&self.upcoming(0))?;
        if allowed < self.apply.len() && !self.undo.is_empty() {
            *self = Self::default();
        }
        self.apply.truncate(allowed);
        Ok(())
    }

    /// Whether the migration at this place may run now.
    pub(super) fn admits(&self, number: usize, turnstile: Option<&dyn Turnstile>) -> Result<bool> {
        turnstile.map_or(Ok(true), |turnstile| turnstile.admit(&self.upcoming(number)))
    }
}

impl Database {
    /// The highest of its active migrations.
    pub fn version(&self) -> Option<&str> {
        let numbers = |name: &str| {
            let version = name.trim_start_matches(['V', 'B']).split(char::is_alphabetic).next().unwrap_or_default();
            version.split(|c: char| !c.is_ascii_digit()).filter_map(|digits| digits.parse().ok()).collect::<Vec<u128>>()
        };
        let names = self.ledger.active().into_iter().map(|record| record.name.as_str());
        names.max_by_key(|name| (numbers(name), *name))
    }

    /// A scratch database with this one's schema and none of its rows. An interrupted migration is left out.
    pub(crate) fn scratch_copy(&mut self) -> Result<Self> {
        self.ledger.read_rest(self.engine.as_mut())?;
        let mut schema = self.engine.inspect()?;
        if let Some(journal) = self.ledger.journal()? {
            schema = super::repair::schema_before(&journal, self.ledger.catalog(), &schema);
        }
        let mut scratch = Self::scratch(self.url(), &self.settings)?;
        scratch.bare_run(&schema)?;
        Ok(scratch)
    }
}
