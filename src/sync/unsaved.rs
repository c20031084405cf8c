//! Migrations that `alter --no-save` left in the ledger alone. A sync counts them as part of the directory.

use super::Database;
use crate::migration::{Migration, split_name};
use crate::words::shell_operand;
use crate::{Error, Result};

/// The ledger's list of their names, one a line.
const UNSAVED: &str = "unsaved";

impl Database {
    /// The active migrations that have never had a file, in order of application.
    pub fn unsaved(&self) -> Vec<String> {
        self.unsaved_anywhere().into_iter().filter(|name| self.ledger.covers(split_name(name).0)).collect()
    }

    /// The same with those of the packages that are being left alone.
    fn unsaved_anywhere(&self) -> Vec<String> {
        let Some(names) = self.ledger.meta(UNSAVED) else { return Vec::new() };
        let active = self.ledger.everything_applied().into_iter();
        active.filter(|name| names.lines().any(|line| line == name)).collect()
    }

    /// Adds to the list with the ledger's next write. A name counts only while it is active.
    pub fn note_unsaved(&mut self, name: &str) {
        let names: Vec<String> = self.unsaved_anywhere().into_iter().chain([name.to_owned()]).collect();
        self.ledger.set_meta(UNSAVED, Some(names.join("\n")));
    }

    /// Takes the migrations that now have a file off the list.
    pub fn note_saved(&mut self, is_saved: impl Fn(&str) -> bool) -> Result<()> {
        let mut rest = self.unsaved_anywhere();
        rest.retain(|name| !self.ledger.covers(split_name(name).0) || !is_saved(name));
        let rest = Some(rest.join("\n")).filter(|names| !names.is_empty());
        if self.ledger.meta(UNSAVED) == rest.as_deref() {
            return Ok(());
        }
        self.ledger.set_meta(UNSAVED, rest);
        self.commit_ledger()
    }

    /// The unsaved migrations that a sync to `wanted` has to keep, after those.
    pub(super) fn unsaved_beside(&mut self, wanted: &[&Migration], dry_run: bool) -> Result<Vec<Migration>> {
        let mut kept = Vec::new();
        for name in self.unsaved() {
            let stored = self.stored(&name)?;
            let mut copies = wanted.iter().filter(|file| file.checksum == stored.checksum);
            if copies.any(|file| file.name == name || !self.ledger.is_active(&file.name)) {
                continue;
            }
            if wanted.iter().any(|file| file.name == name) {
                return Err(Error::refused(format!(
                    "the directory has another migration named {name} than the unsaved one"
                ))
                .hint(format!(
                    "rename the file, or give the unsaved one up with `instep step --down {}`",
                    shell_operand(&name)
                )));
            }
            kept.push(stored);
        }
        if !dry_run {
            self.note_saved(|name| kept.iter().all(|migration| migration.name != name))?;
        }
        Ok(kept)
    }
}

/// Adds the way out to the failure of a sync that had to keep these.
pub(super) fn explain(error: Error, kept: &[Migration]) -> Error {
    match kept.iter().find(|migration| error.migration() == Some(&migration.name)) {
        Some(Migration { name, .. }) => error
            .detail(format!("{name} is not saved, so a sync keeps it, and it does not fit these migrations."))
            .hint(format!(
                "go back and run `instep save`, or give it up with `instep step --down {}`",
                shell_operand(name)
            )),
        None => error,
    }
}
