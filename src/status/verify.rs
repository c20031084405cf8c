//! The check that an application runs at startup.

use serde::Serialize;

use super::{Drift, Interrupted, backfill, drift_in_view, listing};
use crate::Result;
use crate::database::{self, Crash, Database};
use crate::migration::Set;
use crate::schema::{Kind, without_public};

/// A table that is not at the version that the code expects.
#[derive(Debug, Clone, Serialize)]
pub struct Mismatch {
    /// The table.
    pub table: String,
    /// The version that the code expects.
    pub expected: u32,
    /// The version in the database.
    pub found: u32,
}

/// What [`verify`] found.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Verification {
    /// What the code has and the database lacks.
    pub pending: Vec<String>,
    /// What the database has and the code lacks.
    pub unknown: Vec<String>,
    /// What was edited after it was applied.
    pub edited: Vec<String>,
    /// The tables at other versions than expected.
    pub mismatches: Vec<Mismatch>,
    /// The migration that stopped half-way, if one did.
    pub crash: Option<Crash>,
    /// The backfill that has begun and not ended. Its migration is pending.
    pub backfill: Option<Interrupted>,
    /// The objects that were changed with no migration.
    pub drift: Vec<Drift>,
    /// What the check could not see.
    pub unchecked: Vec<String>,
}

impl Verification {
    /// Whether code and database are at the same version.
    pub fn is_current(&self) -> bool {
        self.pending.is_empty() && self.unknown.is_empty() && self.edited.is_empty() && self.mismatches.is_empty()
    }

    /// Whether the database is what its ledger says.
    pub fn is_sound(&self) -> bool {
        self.crash.is_none() && self.drift.is_empty()
    }
}

/// Checks the database against the code's migrations, if it has any, and its expected table versions.
pub fn verify(db: &mut Database, set: Option<&Set>, expected: &[(String, u32)]) -> Result<Verification> {
    let mut found = Verification { crash: database::crash(db)?, backfill: backfill(db)?, ..Verification::default() };
    let mut is_moving = false;
    if let Some(set) = set {
        let status = listing::status(db, set)?;
        (found.pending, found.unknown, found.edited) = (status.pending(), status.unknown(), status.edited());
        is_moving = status.running.is_some() && db.ledger.journal().is_open();
    }
    for (table, expected) in expected {
        let name = without_public(table);
        let at_home = db.engine.history().home.as_ref().map(|home| format!("{home}.{name}"));
        let is_named = |key: String| key == name || Some(key) == at_home;
        let named = db.load_ledger()?.0.versions.iter().filter(|version| is_named(version.object.key.to_string()));
        let number =
            named.max_by_key(|version| version.object.key.kind == Kind::Table).map_or(0, |version| version.number);
        if number != *expected {
            found.mismatches.push(Mismatch { table: table.clone(), expected: *expected, found: number });
        }
    }
    // Half a migration is no drift, and neither is a database that instep has never seen.
    if db.has_ledger() && found.crash.is_none() && !is_moving {
        let live = db.inspect()?;
        found.drift = drift_in_view(db, &live)?;
        found.unchecked = live.uncovered;
    }
    Ok(found)
}
