//! What a protected database refuses of a set: history that was rewritten.

use super::agenda::entry;
use super::{Database, LoadOptions};
use crate::ledger::Record;
use crate::migration::{Migration, Operation, Role};
use crate::plan::order::{Entry, pair};
use crate::schema::line_diff;
use crate::words::some_of;
use crate::{Error, Result};

fn up_text(migration: &Migration) -> String {
    migration.up.iter().map(Operation::text).collect::<Vec<_>>().join("\n")
}

impl Database {
    pub(super) fn protected(&self, what: &str) -> Error {
        Error::refused(format!("{} is protected, and {what}", self.url()))
            .detail("Nothing was changed. Every database is protected, apart from a developer's own.")
    }

    /// Refuses a set in which an active migration is edited or, without `allow_undo`, missing.
    pub(super) fn refuse_rewriting_history(&mut self, wanted: &[&Migration], options: &LoadOptions) -> Result<()> {
        let active: Vec<Record> = self.ledger.active().into_iter().cloned().collect();
        let files: Vec<Entry> =
            wanted.iter().map(|it| Entry { name: &it.name, checksum: it.checksum.as_str() }).collect();
        let partners = pair(&active.iter().map(entry).collect::<Vec<_>>(), &files);
        let mut missing = Vec::new();
        for (record, partner) in active.iter().zip(partners) {
            if partner.is_some_and(|w| files[w].name == record.name) {
                continue;
            }
            match wanted.iter().find(|file| file.name == record.name) {
                Some(file) if file.role == Role::Repeatable || record.checksum.as_str().is_empty() => {}
                Some(file) => {
                    let diff = line_diff(&up_text(&self.stored(&record.name)?), &up_text(file));
                    let error =
                        self.protected(&format!("{} was edited after it was applied (- applied, + file)", file.name));
                    return Err(error.detail(diff).hint("restore the file, and put the change in a new migration"));
                }
                None => missing.push(record.name.as_str()),
            }
        }
        if missing.is_empty() || options.allow_undo {
            return Ok(());
        }
        let error = self.protected(&format!("has applied what the directory lacks: {}", some_of(&missing)));
        Err(error
            .with_reason(crate::error::Reason::WouldUndo)
            .hint("check out the code that has them, or undo them with `instep load --allow-undo`"))
    }
}
