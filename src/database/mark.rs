//! The dev mark, which makes a database the one that a worktree's hooks may change. Every other database is protected.

use std::path::Path;

use super::{Database, Target};
use crate::ledger::{DevMark, NodeRegistry};
use crate::schema::Catalog;
use crate::words::some_of;
use crate::{Error, ErrorKind, Result};

/// The worktree whose dev database this is, whoever asks. A copy or a restored backup of it has none.
pub fn marked_worktree(db: &mut Database) -> Result<Option<String>> {
    let Some(mark) = db.ledger.meta().dev_mark() else { return Ok(None) };
    Ok((mark.database == db.engine.identity()?).then(|| mark.worktree.to_owned()))
}

/// Whether the database has no ledger, and either no table or only empty ones that another tool has just made.
pub fn is_empty(db: &mut Database) -> Result<bool> {
    if db.has_ledger() {
        return Ok(false);
    }
    let found = db.engine.inspect()?;
    Ok(found.tables().next().is_none() || was_reset(db, &found)?)
}

/// Whether another tool has built the database afresh, so that it has that tool's ledger and no other row.
fn was_reset(db: &mut Database, found: &Catalog) -> Result<bool> {
    for table in db.other_ledgers.strip(found).tables().take_while(|_| !db.other_ledgers.found().is_empty()) {
        if db.engine.has_rows(&table.key)? {
            return Ok(false);
        }
    }
    Ok(!db.other_ledgers.found().is_empty())
}

/// Marks the database as dev if it [is empty](is_empty), as the pinned one is after it was dropped and created again.
/// Returns whether it was empty.
pub fn mark_dev_if_empty(db: &mut Database) -> Result<bool> {
    if !is_empty(db)? {
        return Ok(false);
    }
    db.stating_outcome(refuse_if_claimed)?;
    // The next load adopts what another tool has made.
    let found = if db.other_ledgers.found().is_empty() { db.inspect()? } else { Catalog::default() };
    db.create_ledger(&found)?;
    write_mark(db).map(|()| true)
}

/// Marks the database as this worktree's dev database. `force` overrides the signs that it is someone else's.
pub fn mark_dev(db: &mut Database, force: bool) -> Result<()> {
    if db.is_dev() {
        return Ok(());
    }
    db.stating_outcome(|db| {
        // No copies were taken for such a step, so a dev database could not back it out.
        if let Some(step) = db.ledger.journal().step()?.filter(|step| step.resumable) {
            return Err(Error::new(ErrorKind::Crashed, format!("{} is unfinished in {}", step.migration, db.url))
                .hint(format!("finish it with `instep load` first; or {}", step.by_hand())));
        }
        if !force {
            refuse_if_claimed(db)?;
        }
        if !db.has_ledger() {
            let found = db.inspect()?;
            refuse_unknown_tables(db, &found)?;
            db.create_ledger(&found)?;
        }
        write_mark(db)
    })
}

fn write_mark(db: &mut Database) -> Result<()> {
    let identity = db.engine.identity()?;
    db.ledger.meta_mut().set_dev_mark(Some(DevMark { database: &identity, worktree: &db.settings.worktree }));
    db.commit_ledger()?;
    db.target = Target::Dev;
    Ok(())
}

/// Makes the database protected from the ledger's next commit on. Returns whether it had a dev mark.
pub fn mark_deployed(db: &mut Database) -> bool {
    let meta = db.ledger.meta_mut();
    let was_marked = meta.dev_mark().is_some();
    meta.note_deploy();
    meta.set_dev_mark(None);
    if db.target == Target::Dev {
        db.target = Target::Protected;
    }
    was_marked
}

fn refuse_if_claimed(db: &mut Database) -> Result<()> {
    let node = NodeRegistry::read(&db.url, &db.settings.engine)?.pop().map(|it| format!("the node {}", it.name));
    if let Some(what) = db.ledger.meta().protected_use().or(node.as_deref()) {
        return Err(Error::refused(format!("{} has been used as a protected database ({what})", db.url))
            .detail("It may be production behind a tunnel.")
            .hint("if it is yours to develop on: instep init --dev"));
    }
    refuse_if_another_worktrees(db)
}

/// Refuses the dev database of another worktree, for as long as that worktree exists.
pub fn refuse_if_another_worktrees(db: &mut Database) -> Result<()> {
    let owner = if db.is_dev() { None } else { marked_worktree(db)? };
    match owner.filter(|owner| Path::new(owner).exists()) {
        Some(owner) => Err(Error::refused(format!("{} is the dev database of another worktree ({owner})", db.url))
            .hint(
                "give this worktree its own, as {worktree} in the URL does, or take this one over: instep init --dev",
            )),
        None => Ok(()),
    }
}

fn refuse_unknown_tables(db: &Database, found: &Catalog) -> Result<()> {
    let tables = found.tables().filter(|table| !db.settings.ignores(&table.key, None));
    let names: Vec<String> = tables.map(|table| table.key.to_string()).collect();
    if names.is_empty() {
        return Ok(());
    }
    let error = Error::refused(format!("{} already has tables, and no instep ledger: {}", db.url, some_of(&names)))
        .detail("instep cannot tell which migrations made them.")
        .hint("record them as the first migration with `instep bootstrap`; or give init an empty database with --database-url, or list foreign tables under `ignore` in instep.toml");
    Err(db.other_ledgers.found().iter().fold(error, |error, companion| {
        error
            .detail(format!("{companion} lists no migration of this directory."))
            .hint("name that tool's directory with --migration-dir, or record the tables with `instep bootstrap`")
    }))
}
