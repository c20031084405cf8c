//! Copying a ledger to another database of the same engine.

use super::Ledger;
use super::tables::{self, BLOBS, LOG, META, MIGRATIONS, SHELF, VERSIONS};
use crate::Result;
use crate::engine::Engine;

impl Ledger {
    /// Writes the ledger of `from` to a database that has none. The caller commits.
    pub fn copy(from: &mut dyn Engine, to: &mut dyn Engine) -> Result<()> {
        tables::create(to)?;
        // The shelf may be large, so it goes a piece at a time.
        for key in BLOBS.select(from, "id, piece", "", &[])? {
            BLOBS.replace(to, std::iter::empty(), BLOBS.select(from, "*", "WHERE id = ? AND piece = ?", &key)?)?;
        }
        // A ledger counts as there once it has its settings, so those come last.
        for table in [MIGRATIONS, VERSIONS, LOG, SHELF, META] {
            table.replace(to, std::iter::empty(), table.select(from, "*", "", &[])?)?;
        }
        Ok(())
    }
}
