//! Making the directory match the database.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

use super::dump::Dump;
use super::files;
use crate::database::Database;
use crate::ledger::Version;
use crate::leftover::Leftover;
use crate::migration::{self, Migration, Role, Set, SourceFile};
use crate::project::Project;
use crate::schema::Catalog;
use crate::{Error, ErrorKind, Result, git, status};

/// A schema file that starts with this holds nobody's work.
const SCHEMA_HEADER: &str = "-- Written by `instep save`, which replaces any edit.\n\n";

/// What [`save`] did to a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// It was missing.
    Created,
    /// It had other contents.
    Replaced,
    /// It belongs to no active migration.
    Deleted,
}

#[derive(Debug)]
pub struct FileChange {
    /// Its absolute path.
    pub path: PathBuf,
    pub action: Action,
    bytes: Vec<u8>,
    is_generated: bool,
}

impl FileChange {
    fn write(path: PathBuf, bytes: Vec<u8>) -> Self {
        let action = if path.exists() { Action::Replaced } else { Action::Created };
        Self { path, action, bytes, is_generated: false }
    }

    fn delete(path: PathBuf) -> Self {
        Self { path, action: Action::Deleted, bytes: Vec::new(), is_generated: false }
    }
}

/// Writes the active migrations to the directory, and deletes the others. Without `force` it
/// changes nothing if that would lose contents which git does not hold.
pub fn save(project: &Project, database: &mut Database, force: bool) -> Result<Vec<FileChange>> {
    let (active, directories) = (active(project, database)?, project.directories());
    let mut changes = Vec::new();
    for (package, on_disk) in directories.read(migration::read_files)? {
        if database.records().covers(&package) {
            let own: Vec<Migration> = active.iter().filter(|it| it.package() == package).cloned().collect();
            changes.extend(plan(project, &package, &on_disk, &own)?);
        }
    }
    changes.extend(schema_file(project, database)?);
    if !force {
        refuse_loss(project, &changes)?;
    }
    let _note = Leftover::HalfDone.note();
    // Deletions come first: where case does not count, an old name and a new one can be one file.
    for change in &changes {
        match change.action {
            Action::Deleted => {
                files::delete(directories.holding(&change.path).unwrap_or(&project.dir), &change.path)?;
            }
            Action::Created | Action::Replaced => files::write(&change.path, &change.bytes)?,
        }
    }
    let covered = directories.0.iter().filter(|(package, _)| database.records().covers(package));
    covered.for_each(|(_, dir)| remove_emptied_folders(dir));
    Ok(changes)
}

/// A kill can come between a migration's last file and its folder, and other tools trip over an empty one.
fn remove_emptied_folders(dir: &Path) {
    for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
        let is_numbered = entry.file_name().to_string_lossy().starts_with(|c: char| c.is_ascii_digit());
        if is_numbered && entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            // It fails for a folder with anything in it.
            let _ = fs::remove_dir(entry.path());
        }
    }
}

fn active(project: &Project, database: &mut Database) -> Result<Vec<Migration>> {
    if !database.has_ledger() {
        return Err(Error::refused("instep has never loaded this database, so there is nothing to save")
            .hint("check which database is meant; --database-url names another"));
    }
    if let Some(crashed) = database.ledger.journal().step()? {
        let message = format!("{} stopped half-way, so no directory matches the database", crashed.migration);
        let resumes = crashed.resumable || database.ledger.journal().progress()?.is_some();
        return Err(Error::new(ErrorKind::Crashed, message).hint(if resumes {
            "finish it with `instep load`"
        } else {
            "run `instep repair`"
        }));
    }
    let mut set = project.read_set().unwrap_or_default();
    set.migrations.retain(|migration| database.records().covers(migration.package()));
    status::active_as_in(database, &set)
}

fn plan(project: &Project, package: &str, on_disk: &[SourceFile], active: &[Migration]) -> Result<Vec<FileChange>> {
    let wanted: BTreeMap<&str, &SourceFile> =
        active.iter().flat_map(|migration| &migration.files).map(|file| (file.path.as_str(), file)).collect();
    let dir = project.dir_of(package)?;
    let placeholders = &project.config.placeholders;
    // A file that cannot be read as a migration is no obstacle when it is about to be replaced.
    let present = Set::from_files(on_disk.to_vec(), placeholders).or_else(|_| {
        let others = on_disk.iter().filter(|file| !wanted.contains_key(file.path.as_str()));
        Set::from_files(others.cloned().collect(), placeholders)
    })?;
    let present =
        Set { migrations: present.migrations.into_iter().map(|it| it.in_package(package)).collect(), ..present };

    let mut changes = Vec::new();
    for migration in would_be_loaded(&present, active) {
        let mut own: Vec<&SourceFile> = migration.files.iter().collect();
        // The up goes last: after a kill, the other files are known as a migration's only beside it.
        own.sort_by_key(|file| Some(*file) == migration.up_file());
        for file in own.into_iter().filter(|file| !wanted.contains_key(file.path.as_str())) {
            changes.push(FileChange::delete(files::place(&dir, &file.path)?));
        }
    }
    let on_disk: HashMap<&str, &SourceFile> = on_disk.iter().map(|file| (file.path.as_str(), file)).collect();
    for (path, file) in wanted.iter().filter(|(path, file)| on_disk.get(*path) != Some(file)) {
        changes.push(FileChange::write(files::place(&dir, path)?, file.bytes.clone()));
    }
    Ok(changes)
}

/// The migrations of the directory that a load would run if they were not active. Those under an
/// active Flyway baseline are not among them, nor is a baseline that came too late for this database.
fn would_be_loaded(present: &Set, active: &[Migration]) -> Vec<Migration> {
    let names: HashSet<&str> = active.iter().map(|migration| migration.name.as_str()).collect();
    let mut all = present.clone();
    let baselines = active.iter().filter(|it| it.role == Role::Baseline && present.get(&it.name).is_none());
    all.migrations.extend(baselines.cloned());
    let effective = all.effective(&|name| names.contains(name));
    if effective.iter().any(|it| it.role == Role::Baseline && !names.contains(it.name.as_str())) {
        return all.migrations;
    }
    effective.into_iter().cloned().collect()
}

fn schema_file(project: &Project, database: &mut Database) -> Result<Option<FileChange>> {
    let Some(name) = &project.config.schema_file else { return Ok(None) };
    let path = files::place(&project.root, &name.to_string_lossy())?;
    let text = format!("{SCHEMA_HEADER}{}\n", schema_script(database)?.trim());
    let old = fs::read(&path).unwrap_or_default();
    let is_generated = old.starts_with(SCHEMA_HEADER.trim_end().as_bytes());
    Ok((old != text.as_bytes()).then(|| FileChange { is_generated, ..FileChange::write(path, text.into_bytes()) }))
}

/// The recorded schema as a script for the engine's own client, with each object's version and metadata as comments.
fn schema_script(database: &mut Database) -> Result<String> {
    let versions = database.versions()?;
    let (dump, engine) =
        (Dump::recorded(versions.iter().map(|it| it.object.clone()).collect()), database.engine.as_ref());
    let mut text = format!("\n{}", engine.script(&dump.statements(engine, &Catalog::default())?));
    for version in &versions {
        let Version { object, .. } = version;
        let heading = version.to_string().lines().next().unwrap_or_default().to_owned();
        let start = object.sql.lines().next().and_then(|first| text.find(&format!("\n{first}")));
        text.insert_str(start.unwrap_or(text.len()), format!("\n{heading}\n{}", object.metadata.dump()).trim_end());
    }
    Ok(text)
}

fn refuse_loss(project: &Project, changes: &[FileChange]) -> Result<()> {
    let at_risk = changes.iter().filter(|change| change.action != Action::Created && !change.is_generated);
    let at_risk: Vec<PathBuf> = at_risk.map(|change| change.path.clone()).collect();
    let lost = match project.repository() {
        Some(repository) => git::unrestorable(repository, &at_risk)?,
        None => at_risk,
    };
    if lost.is_empty() {
        return Ok(());
    }
    let shown = |path: &Path| path.strip_prefix(&project.root).unwrap_or(path).display().to_string();
    let error =
        Error::refused("saving would overwrite or delete files that git could not restore; nothing was changed");
    Err(lost
        .iter()
        .fold(error, |error, path| error.detail(shown(path)))
        .hint("keep them with `git add`, apply them with `instep load`, or give them up with `instep save --force`"))
}
