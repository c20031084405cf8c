//! Other tools' ledgers where they meet a squash or a genesis.

use crate::Result;
use crate::migration::Migration;
use crate::sync::Database;

impl Database {
    /// Stops ignoring the ledgers that list nothing and that nobody follows, so that a genesis has those tables too.
    #[cfg(feature = "cli")]
    pub(crate) fn track_idle_companions(&mut self) -> Result<()> {
        let is_in_use = self.companion().is_some() || self.other_ledgers.asked.is_some();
        for companion in self.other_ledgers.found.iter().filter(|_| !is_in_use) {
            if companion.read(self.engine.as_mut())?.entries.is_empty() {
                // The user's own patterns come first, and stay.
                let ignore = &mut self.settings.config.ignore;
                if let Some(place) = ignore.iter().rposition(|name| *name == companion.table.to_string()) {
                    ignore.remove(place);
                }
            }
        }
        Ok(())
    }

    /// `files`, with a squash that is not active taken apart if another tool's ledger lists its originals.
    pub(super) fn as_companions_know<'a>(&mut self, files: Vec<&'a Migration>) -> Result<Vec<&'a Migration>> {
        let mut known = Vec::new();
        for file in files {
            if file.replaced.migrations.is_empty()
                || self.ledger.is_active(&file.name)
                || !self.lists_originals(file)?
            {
                known.push(file);
            } else {
                known.extend(self.as_companions_know(file.replaced.migrations.iter().collect())?);
            }
        }
        Ok(known)
    }

    /// The last original does not count, since the squash has its version.
    fn lists_originals(&mut self, squash: &Migration) -> Result<bool> {
        for companion in &self.other_ledgers.found {
            let (format, history) = (companion.tool.format(), companion.read(self.engine.as_mut())?);
            let own = format.version(&squash.name);
            let mut versions = squash.replaces.iter().filter_map(|name| format.version(name));
            if versions.any(|version| Some(&version) != own.as_ref() && history.get(&version).is_some()) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
