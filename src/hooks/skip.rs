//! When a sync of the pinned database can be skipped: by a hook, from git's trees, and by `load`, from the files' times.

use super::operation::Operation;
use crate::deploy::{self, Hold};
use crate::execute::{Report, Settings};
use crate::git::{self, Repository};
use crate::migration::Set;
use crate::plan::LoadOptions;
use crate::project::{Project, database};
use crate::{Error, Result, cache, parallel};

/// Whether the hook for `operation` has to sync the project. Most calls say no after reading a few git objects
/// and one small file.
pub(super) fn is_due(project: &Project, repository: &Repository, operation: &Operation<'_>) -> Result<bool> {
    let is_synced = operation.is_single_commit() || was_synced(project)?;
    let (mut dirs, mut has_changed) = (project.directories().0, false);
    dirs.retain(|_, dir| dir.is_dir());
    for dir in dirs.values() {
        has_changed |= match repository.tree_id("HEAD", dir)? {
            Some(tree) => !is_synced || operation.changed(dir, &tree)?,
            // A tree without the directory, such as an orphan branch's, is no order to undo everything.
            None => git::is_tracked(repository, dir)?,
        };
    }
    let is_whole = || dirs.values().try_fold(true, |all, dir| Ok::<_, Error>(all && !git::is_sparse(repository, dir)?));
    Ok(has_changed && operation.is_complete()? && is_whole()?)
}

/// The tree ids at `HEAD` of the migration directories, and the placeholders that fill their files, as one line.
fn head_tree(project: &Project) -> Result<String> {
    let (ids, values) =
        (project.directories().ids(project.require_repository()?, "HEAD")?, &project.config.placeholders);
    Ok(if ids.is_empty() || values.is_empty() { ids } else { format!("{ids} {values:?}") })
}

/// [`head_tree`], if `set`, which has just been read from disk, is that of `HEAD`.
pub fn clean_tree(project: &Project, set: &Set) -> Result<Option<String>> {
    let Some(repository) = project.repository() else { return Ok(None) };
    for (package, dir) in &project.directories().0 {
        let files = || set.migrations.iter().filter(|it| it.package() == package).flat_map(|it| &it.files);
        let is_clean = match repository.tree_id("HEAD", dir)? {
            Some(tree) => {
                git::tree_matches(repository, &tree, files())
                    || git::is_clean(repository, dir)? && git::notices_changes_to(repository, dir, files())?
            }
            None => !dir.exists(),
        };
        if !is_clean {
            return Ok(None);
        }
    }
    Ok(Some(head_tree(project)?).filter(|tree| !tree.is_empty()))
}

/// Whether the last sync of the pinned database succeeded, and was of the migrations that `HEAD` has.
fn was_synced(project: &Project) -> Result<bool> {
    Ok(cache::read(&project.cache_file(cache::SYNCED)) == Some(head_tree(project)?.into_bytes()))
}

/// Lets hooks skip the database for as long as git stays on `tree`, which is what [`clean_tree`] returned.
pub fn remember_sync(project: &Project, tree: Option<String>) {
    tree.inspect(|tree| cache::write(&project.cache_file(cache::SYNCED), tree.as_bytes()));
}

/// `load` on the pinned database. It opens no migration if the files, the settings and the ledger are as they were
/// at the last load that had nothing to do. `accept` is given the migrations if they are read.
pub fn load_unless_idle(
    project: &Project,
    settings: &Settings,
    options: &LoadOptions,
    accept: impl Fn(Set) -> Result<Set>,
) -> Result<(Report, Option<Hold>)> {
    let (source, cache_file) = (project.source()?, project.cache_file(cache::IDLE));
    let last = cache::read(&cache_file).unwrap_or_default();
    let read_if_changed = || {
        let files = source.fingerprint();
        let is_unchanged = files.as_ref().is_some_and(|files| last.starts_with(files.as_bytes()));
        (files, (!is_unchanged).then(|| source.read_cached()))
    };
    let ((files, set), head) = parallel::join(read_if_changed, || database::lock(project, settings));
    let (set, mut head) = (set.map(|set| accept(set?)).transpose()?, head?);
    let inputs = files.zip(head.fingerprint(options)?).map(|(files, ledger)| format!("{files} {ledger}").into_bytes());
    if inputs.as_ref() == Some(&last) {
        return Ok((Report::default(), None));
    }
    let set = set.map_or_else(|| accept(source.read()?), Ok)?;
    let (report, held) = deploy::load_gated(&mut database::ready_to_write(project, head)?, &set, options)?;
    let was_idle = held.is_none() && report.steps.is_empty() && report.warnings.is_empty() && set.warnings.is_empty();
    if let Some(inputs) = inputs.filter(|_| was_idle && !set.migrations.is_empty()) {
        cache::write(&cache_file, &inputs);
    }
    Ok((report, held))
}
