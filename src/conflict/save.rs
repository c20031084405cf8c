//! The stamps that `save` writes: those of the branch's own migrations.

use std::path::PathBuf;

use super::Options;
use super::scene::Standing;
use super::stamps::Inquiry;
use crate::Result;
use crate::author::{self, Action, files};
use crate::migration::{self, Stamp};
use crate::project::Project;
use crate::sync::Database;

/// Stamps the directory's unpublished migrations, which `database` has run, renews stale stamps,
/// and deletes those that have no migration. Returns the files that changed.
pub fn save_stamps(project: &Project, database: &mut Database, options: &Options) -> Result<Vec<(PathBuf, Action)>> {
    if !project.has_directory() {
        return Ok(Vec::new());
    }
    let mut inquiry = Inquiry::open(project, options)?;
    let dir = project.root.join(Stamp::DIR);
    let mut present: Vec<String> = migration::read_files(&dir)?.into_iter().map(|file| file.path).collect();
    present.retain(|file| database.ledger.covers(migration::split_name(file).0));
    let (mut names, mut written) = (Vec::new(), Vec::new());
    for place in 0..inquiry.scene.entries.len() {
        let entry = &inquiry.scene.entries[place];
        let name = entry.migration.name.clone();
        if !database.ledger.covers(entry.migration.package())
            || entry.elsewhere.is_some()
            || entry.squash.is_some()
            || entry.standing == Standing::Published && !entry.is_stale
        {
            continue;
        }
        // The database ran it on top of whatever a merge or rebase has put first. To stamp that
        // would settle a conflict that nobody has looked at.
        let is_overtaken = inquiry.origins.get(&place).is_some_and(|origin| {
            inquiry.scene.entries[..place].iter().any(|it| it.elsewhere.is_none() && !origin.has(&it.migration))
        });
        if entry.stamp.is_none() && is_overtaken {
            let stamp = inquiry.replayed_stamp(place).map_err(|error| error.context(format!("cannot stamp {name}")))?;
            written.push(author::write_stamp(project, &name, &stamp)?);
        } else if entry.is_stale || entry.is_free() || inquiry.origins.contains_key(&place) {
            names.push(name);
        }
    }
    written.extend(author::stamp(project, database, &names.iter().map(String::as_str).collect::<Vec<_>>())?);
    let action = |path: &PathBuf| {
        if present.iter().any(|file| dir.join(file) == *path) { Action::Replaced } else { Action::Created }
    };
    let mut changes: Vec<_> = written.into_iter().map(|path| (path.clone(), action(&path))).collect();
    for file in &present {
        if file.strip_suffix(".json").is_some_and(|name| inquiry.scene.tree.get(name).is_none()) {
            files::delete(&project.root, &files::place(&dir, file)?)?;
            changes.push((dir.join(file), Action::Deleted));
        }
    }
    Ok(changes)
}
