//! `restore`: replaces all that a database holds with a backup, or with the database that a swap kept.

use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::backup::{check, start_file, take, unwritable};
use super::recover;
use crate::database::lock;
use crate::engine::file::{is_damage, rename_damaged};
use crate::engine::{self, Access, DatabaseUrl, Engine, Schemas};
use crate::execute::Settings;
use crate::leftover::Note;
use crate::words::some_of;
use crate::{Error, ErrorKind, Result};

/// How to restore.
#[derive(Debug, Clone, Default)]
pub struct RestoreOptions {
    /// Replace what the database holds.
    pub destructive_force: bool,
    /// Where to back the database up first, on an engine that cannot roll a restore back. `None` does without.
    pub backup_dir: Option<PathBuf>,
}

/// What a restore did besides restoring.
#[derive(Debug, Clone, Default, serde::Serialize)]
#[non_exhaustive]
pub struct Restored {
    /// The file that has what the database held before, where one was needed.
    pub replaced: Option<PathBuf>,
    /// What the user should know all the same.
    pub warnings: Vec<String>,
}

/// Makes the database what `source` holds: a backup, or by its name a database that a swap kept.
///
/// A missing database is created. The source is checked before anything is touched.
pub fn restore(url: &DatabaseUrl, source: &Path, settings: &Settings, options: &RestoreOptions) -> Result<Restored> {
    let unusable = |error: Error| error.context(format_args!("cannot restore {}", source.display())).nothing_changed();
    let dumped = dump_kept(url, source, settings, options).map_err(unusable)?;
    let file = dumped.as_ref().map_or(source, |(file, _)| file.path());
    check(url, file).map_err(unusable)?;
    if url.file().is_some_and(|own| own.canonicalize().ok() == file.canonicalize().ok()) {
        return Err(unusable(Error::input("it is the database itself")));
    }
    let mut restored = Restored { warnings: recover(url, settings)?, replaced: None };
    let (mut engine, aside) = connect_or_set_aside(url, settings, options)?;
    lock(engine.as_mut(), url, settings)?;
    let mut names: Vec<String> = engine.inspect()?.tables().map(|table| table.key.to_string()).collect();
    if let Schemas::AllBut(tenants) = &engine.history().schemas {
        names.extend(tenants.iter().map(|name| format!("{name}.*")));
    }
    if !names.is_empty() && !options.destructive_force {
        return Err(Error::refused(format!("{url} has tables, which a restore would replace: {}", some_of(&names)))
            .nothing_changed()
            .hint("if that is intended, add --destructive-force; `instep backup` keeps what is there now"));
    }
    let rolls_back = engine.capabilities().transactional_ddl;
    let folder = options.backup_dir.as_deref().filter(|_| !rolls_back && !names.is_empty());
    let safety = folder.map(|folder| take(url, settings, folder)).transpose();
    let safety = safety.map_err(|error| {
        let cure = error.next_step().map(|hint| format!("{hint}; ")).unwrap_or_default();
        error.nothing_changed().hint(format!("{cure}--no-backup restores without this safety copy"))
    })?;
    let write = |file: &Path| url.restore(&settings.engine_options(), file);
    if let Err(error) = write(file) {
        let has_begun = error.kind() != ErrorKind::Refused;
        return Err(error.context("the restore failed").detail(match &safety {
            _ if !has_begun => "Nothing was changed.".to_owned(),
            Some(safety) if write(safety).is_err() => format!("What the database held is in {}.", safety.display()),
            None if !rolls_back => "The database holds part of the backup.".to_owned(),
            _ => "The database is as it was.".to_owned(),
        }));
    }
    restored.replaced = safety.or(aside);
    Ok(restored)
}

/// A temporary backup of the kept database that `source` names, if it names one.
fn dump_kept(
    url: &DatabaseUrl,
    source: &Path,
    settings: &Settings,
    options: &RestoreOptions,
) -> Result<Option<(NamedTempFile, Option<Note>)>> {
    let kept = source.to_str().filter(|_| !source.exists()).and_then(|name| url.kept_database(name));
    let Some(kept) = kept else { return Ok(None) };
    let folder = options.backup_dir.clone().unwrap_or_else(std::env::temp_dir);
    let (file, note) = start_file(&folder).map_err(|cause| unwritable(&folder, cause))?;
    kept.backup(&settings.engine_options(), file.path())?;
    Ok(Some((file, note)))
}

/// Connects. A file that is too damaged to open is renamed, and its new name is returned.
fn connect_or_set_aside(
    url: &DatabaseUrl,
    settings: &Settings,
    options: &RestoreOptions,
) -> Result<(Box<dyn Engine>, Option<PathBuf>)> {
    let connect = || engine::connect(url, &settings.engine_options(), Access::Create);
    let opened = connect().and_then(|mut engine| engine.has_ledger().map(|_| engine));

    match (opened, url.file().filter(|file| file.is_file())) {
        (Err(error), Some(_)) if is_damage(&error) && !options.destructive_force => {
            Err(error.hint("to set that file aside and restore in its place, add --destructive-force"))
        }
        (Err(error), Some(file)) if is_damage(&error) => {
            let aside = rename_damaged(file)?;
            Ok((connect()?, Some(aside)))
        }
        (opened, _) => Ok((opened?, None)),
    }
}
