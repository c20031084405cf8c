//! Opens a project's database by the rules of its pin.

use super::Project;
use crate::database::{Database, DatabaseHead, mark};
use crate::engine::{Access, DatabaseUrl};
use crate::execute::Settings;
use crate::{Error, ErrorKind, Result, sync};

/// Connects and takes the run lock. [`ready_to_write`] then reads the ledger.
pub fn lock(project: &Project, settings: &Settings) -> Result<DatabaseHead> {
    let url = project.url_to_write()?;
    let access = if project.is_pinned(&url) || url.file().is_some() { Access::Create } else { Access::Write };
    DatabaseHead::open(&url, settings, access)
}

/// Reads the ledger of a database that [`lock`] opened. The pinned one is marked dev again if it was recreated empty.
pub fn ready_to_write(project: &Project, head: DatabaseHead) -> Result<Database> {
    let mut database = head.read()?;
    let is_pinned = project.is_pinned(database.url());
    mark::refuse_if_another_worktrees(&mut database)?;
    if is_pinned || database.is_dev() {
        project.forget_sync();
    }
    if is_pinned {
        mark::mark_dev_if_empty(&mut database)?;
    }
    Ok(database)
}

/// Opens the pinned database at `url`, if it is still this worktree's dev database.
pub fn open_pinned(project: &Project, url: &DatabaseUrl, settings: &Settings) -> Result<Database> {
    let not_ours = |why: &str| Error::refused(why).hint("to have hooks sync it, run `instep init --dev`");
    if !project.is_pinned(url) {
        return Err(not_ours("it has become a link to another file"));
    }
    project.restore_environment();
    let mut database = Database::open(url, settings, Access::Create)?;
    if !database.is_dev() && !mark::mark_dev_if_empty(&mut database)? {
        return Err(not_ours("it is not marked as this worktree's dev database"));
    }
    Ok(database)
}

/// Starts this worktree's database at `url` as a copy of `origin`'s, unless it exists. Returns a line on what was done.
pub fn copy_from(origin: &Project, url: &DatabaseUrl, [theirs, ours]: [&Settings; 2]) -> Result<Option<String>> {
    let Some(from) = origin.pinned_url()?.filter(|from| from != url && from.dialect() == url.dialect()) else {
        return Ok(None);
    };
    let mut source = match Database::open(&from, theirs, Access::Write) {
        Err(error) if error.kind() == ErrorKind::NoDatabase => return Ok(None),
        source => source?,
    };
    let is_copied = source.is_dev()
        && sync::copy_to(&mut source, url, ours).map_err(|error| {
            let again = format!("run `{}`, and then `instep init`", url.drop_command());
            error.context(format!("cannot copy {from}")).hint(again)
        })?;
    Ok(is_copied.then(|| format!("copied {from} with its rows to {url}")))
}
