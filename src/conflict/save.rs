//! The stamps that `save` writes: those of the branch's own migrations.

use std::path::PathBuf;

use super::Options;
use super::branches::Provenance;
use super::checker::Checker;
use crate::Result;
use crate::author::{self, Action, files};
use crate::database::Database;
use crate::migration::{self, Stamp};
use crate::project::Project;

/// Stamps the directory's unpublished migrations, which `database` has run, renews stale stamps,
/// and deletes those that have no migration. Returns the files that changed.
pub fn save_stamps(project: &Project, database: &mut Database, options: &Options) -> Result<Vec<(PathBuf, Action)>> {
    if !project.has_directory() {
        return Ok(Vec::new());
    }
    let mut checker = Checker::open(project, options)?;
    let dir = project.root.join(Stamp::DIR);
    let mut present: Vec<String> = migration::read_files(&dir)?.into_iter().map(|file| file.path).collect();
    present.retain(|file| database.records().covers(migration::split_name(file).0));
    let (mut names, mut written) = (Vec::new(), Vec::new());
    for place in 0..checker.branches.entries.len() {
        let entry = &checker.branches.entries[place];
        let name = entry.migration.name.clone();
        if !database.records().covers(entry.migration.package())
            || entry.elsewhere.is_some()
            || entry.squash.is_some()
            || entry.provenance == Provenance::Published && !entry.is_stale
        {
            continue;
        }
        // The database ran it on top of whatever a merge or rebase has put first. To stamp that
        // would settle a conflict that nobody has looked at.
        let is_overtaken = checker.origins.get(&place).is_some_and(|origin| {
            checker.branches.entries[..place].iter().any(|it| it.elsewhere.is_none() && !origin.has(&it.migration))
        });
        if entry.stamp.is_none() && is_overtaken {
            let stamp = checker.replayed_stamp(place).map_err(|error| error.context(format!("cannot stamp {name}")))?;
            written.push(author::write_stamp(project, &name, &stamp)?);
        } else if entry.is_stale || entry.is_movable() || checker.origins.contains_key(&place) {
            names.push(name);
        }
    }
    written.extend(author::stamp(project, database, &names.iter().map(String::as_str).collect::<Vec<_>>())?);
    let action = |path: &PathBuf| {
        if present.iter().any(|file| dir.join(file) == *path) { Action::Replaced } else { Action::Created }
    };
    let mut changes: Vec<_> = written.into_iter().map(|path| (path.clone(), action(&path))).collect();
    for file in &present {
        if file.strip_suffix(".json").is_some_and(|name| checker.branches.tree.get(name).is_none()) {
            files::delete(&project.root, &files::place(&dir, file)?)?;
            changes.push((dir.join(file), Action::Deleted));
        }
    }
    Ok(changes)
}
