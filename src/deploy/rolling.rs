//! The startup check of code that runs beside older or newer code.

use serde::Serialize;

use super::gate::Hold;
use crate::Result;
use crate::database::Database;
use crate::ledger::{NodeCode, NodeRegistry};
use crate::lint;
use crate::migration::Set;
use crate::status::Verification;

/// How much of a [`Verification`] a rolling deploy explains.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Rolling {
    /// Code and database differ in nothing else.
    pub accepted: bool,
    /// The older nodes that keep the pending migrations from running.
    pub held: Option<Hold>,
    /// The backfill that the pending migrations are queued behind, while a run works on it.
    pub backfilling: Option<String>,
    /// The migrations that the code lacks, and that cannot harm it.
    pub harmless: Vec<String>,
    /// Those that may, each with the reason.
    pub harmful: Vec<(String, String)>,
}

/// Judges what [`crate::status::verify`] found for `set` as a node in a rolling deploy would. It never writes.
pub fn verify_rolling(database: &mut Database, set: &Set, verdict: &Verification) -> Result<Rolling> {
    let mut rolling = Rolling::default();
    let pending: Vec<_> = verdict.pending.iter().filter_map(|name| set.get(name)).collect();
    if !pending.is_empty() {
        let hold = Hold::of(&pending, &NodeRegistry::read(database.url(), &database.settings.engine)?, None);
        // What every node has should have run by now.
        rolling.held = hold.filter(|hold| hold.migrations.len() == pending.len());
        let backfill = verdict.backfill.as_ref().filter(|backfill| backfill.running);
        rolling.backfilling = backfill.map(|it| it.migration.clone()).filter(|name| verdict.pending.contains(name));
    }
    for (name, harm) in lint::ahead_of(database, &NodeCode::of(set))? {
        match harm {
            Some(harm) => rolling.harmful.push((name, harm)),
            None => rolling.harmless.push(name),
        }
    }
    let may_lag = rolling.held.is_some() || rolling.backfilling.is_some();
    let may_lead = !rolling.harmless.is_empty();
    rolling.accepted = (pending.is_empty() || may_lag)
        && rolling.harmful.is_empty()
        && verdict.edited.is_empty()
        && verdict.mismatches.iter().all(|it| if it.found < it.expected { may_lag } else { may_lead });
    Ok(rolling)
}
