//! Migrations that `alter --no-save` left in the ledger alone. A sync counts them as part of the directory.

use crate::database::Database;
use crate::migration::{Migration, split_name};
use crate::words::shell_operand;
use crate::{Error, Result};

/// The active migrations that have never had a file, in order of application.
pub fn names(db: &Database) -> Vec<String> {
    of_all_packages(db).into_iter().filter(|name| db.records().covers(split_name(name).0)).collect()
}

/// The unsaved migrations, with those of the packages that are being left alone.
fn of_all_packages(db: &Database) -> Vec<String> {
    let names = db.ledger.meta().unsaved();
    let active = if names.is_empty() { Vec::new() } else { db.records().everything_applied() };
    active.into_iter().filter(|name| names.contains(&name.as_str())).collect()
}

/// Adds to the list with the ledger's next write. A name counts only while it is active.
pub fn add(db: &mut Database, name: &str) {
    let names: Vec<String> = of_all_packages(db).into_iter().chain([name.to_owned()]).collect();
    db.ledger.meta_mut().set_unsaved(&names);
}

/// Takes the migrations that now have a file off the list.
pub fn remove_saved(db: &mut Database, is_saved: impl Fn(&str) -> bool) -> Result<()> {
    let mut rest = of_all_packages(db);
    rest.retain(|name| !db.records().covers(split_name(name).0) || !is_saved(name));
    if db.ledger.meta().unsaved() == rest {
        return Ok(());
    }
    db.ledger.meta_mut().set_unsaved(&rest);
    db.commit_ledger()
}

/// The unsaved migrations that a sync to `wanted` has to keep. They come after `wanted`.
pub(super) fn to_keep(db: &mut Database, wanted: &[&Migration], dry_run: bool) -> Result<Vec<Migration>> {
    let mut kept = Vec::new();
    for name in names(db) {
        let stored = db.stored(&name)?;
        let mut copies = wanted.iter().filter(|file| file.checksum == stored.checksum);
        if copies.any(|file| file.name == name || !db.records().is_active(&file.name)) {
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
        remove_saved(db, |name| kept.iter().all(|migration| migration.name != name))?;
    }
    Ok(kept)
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
