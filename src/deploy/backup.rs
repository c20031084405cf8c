//! `backup` and `restore`. A backup is one file, whose name ends with the start of its SHA-256.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use chrono::{TimeDelta, Utc};
use sha2::{Digest, Sha256};
use tempfile::NamedTempFile;

use super::recover;
use crate::engine::whole::{self, TIMESTAMP};
use crate::engine::{self, Access, DatabaseUrl, Engine};
use crate::sync::{Settings, lock};
use crate::words::some_of;
use crate::{Error, ErrorKind, Result};

const PARTIAL: &str = ".partial-";
const SUM_DIGITS: usize = 8;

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

/// Backs the database up, with its ledger, into a new file in `folder` that only its owner can read.
pub fn backup(url: &DatabaseUrl, settings: &Settings, folder: &Path) -> Result<PathBuf> {
    let mut engine = engine::connect(url, &settings.engine_options(), Access::Write)?;
    // No snapshot is safe from DDL on every engine, and half a run is not worth keeping.
    lock(engine.as_mut(), url, settings)?;
    engine.has_ledger()?;
    take(url, settings, folder)
}

/// Takes a backup for a caller that holds the run lock. The file gets its name only once it is whole.
pub(super) fn take(url: &DatabaseUrl, settings: &Settings, folder: &Path) -> Result<PathBuf> {
    let (name, extension) = whole::backup_name(url)?;
    let name: String = name.chars().take(60).map(|c| if c.is_alphanumeric() || c == '-' { c } else { '_' }).collect();
    let partial = start_file(folder).map_err(|cause| Error::io("create a backup in", folder, cause))?;
    let written = whole::backup(url, &settings.engine_options(), partial.path());
    written
        .and_then(|()| whole::check_backup(url, partial.path()))
        .map_err(|error| error.context("the backup failed"))?;
    let sum = checksum(partial.path())?;
    let (mut time, taken) = (Utc::now(), entries(folder));
    while taken.iter().any(|other| other.starts_with(&format!("{name}_{}", time.format(TIMESTAMP)))) {
        time += TimeDelta::seconds(1);
    }
    let file = folder.join(format!("{name}_{}_{sum}.{extension}", time.format(TIMESTAMP)));
    let kept = partial.as_file().sync_all().and_then(|()| partial.persist(&file).map_err(|failure| failure.error));
    kept.map_err(|cause| Error::io("write", &file, cause))?;
    // Not every system can sync a folder, and the file itself is on disk.
    let _ = File::open(folder).and_then(|folder| folder.sync_all());
    Ok(file)
}

fn entries(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect()
}

/// A new private file, locked while it is written. Those that killed runs left are removed.
fn start_file(folder: &Path) -> io::Result<NamedTempFile> {
    if !folder.is_dir() {
        folder.parent().map_or(Ok(()), fs::create_dir_all)?;
        let mut builder = fs::DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        builder.recursive(true).create(folder)?;
    }
    for stale in entries(folder).iter().filter(|name| name.starts_with(PARTIAL)).map(|name| folder.join(name)) {
        if File::open(&stale).is_ok_and(|file| file.try_lock().is_ok()) {
            let _ = fs::remove_file(stale);
        }
    }
    let file = tempfile::Builder::new().prefix(PARTIAL).tempfile_in(folder)?;
    // Elsewhere the lock would keep the engine's own tool from writing.
    #[cfg(target_os = "linux")]
    let _ = file.as_file().try_lock();
    Ok(file)
}

fn checksum(file: &Path) -> Result<String> {
    let failed = |cause| Error::io("read", file, cause);
    let (mut reader, mut hasher, mut buffer) = (File::open(file).map_err(failed)?, Sha256::new(), vec![0; 1 << 16]);
    loop {
        match reader.read(&mut buffer).map_err(failed)? {
            0 => return Ok(hex::encode(&hasher.finalize()[..SUM_DIGITS / 2])),
            length => hasher.update(&buffer[..length]),
        }
    }
}

/// The checksum in a file's name, unless the file was renamed or made by other means.
fn named_checksum(file: &Path) -> Option<&str> {
    let mut parts = file.file_stem()?.to_str()?.rsplit('_');
    let (sum, time) = (parts.next()?, parts.next()?);
    let is_time = time.len() == 14 && time.bytes().all(|digit| digit.is_ascii_digit());
    (is_time && sum.len() == SUM_DIGITS && sum.bytes().all(|digit| digit.is_ascii_hexdigit())).then_some(sum)
}

fn check(url: &DatabaseUrl, file: &Path) -> Result<()> {
    if !file.is_file() {
        return Err(Error::input("there is no such file"));
    }
    whole::check_backup(url, file)?;
    match named_checksum(file) {
        Some(sum) if checksum(file)? != sum => {
            Err(Error::input("it is damaged: its checksum is not the one in its name"))
        }
        _ => Ok(()),
    }
}

/// Makes the database what `source` holds: a backup, or by its name a database that a swap kept.
///
/// A missing database is created. The source is checked before anything is touched.
pub fn restore(url: &DatabaseUrl, source: &Path, settings: &Settings, options: &RestoreOptions) -> Result<Restored> {
    let unusable = |error: Error| {
        error.context(format_args!("cannot restore {}", source.display())).detail("Nothing was changed.")
    };
    let dumped = dump_kept(url, source, settings, options).map_err(unusable)?;
    let file = dumped.as_ref().map_or(source, NamedTempFile::path);
    check(url, file).map_err(unusable)?;
    if url.file().is_some_and(|own| own.canonicalize().ok() == file.canonicalize().ok()) {
        return Err(unusable(Error::input("it is the database itself")));
    }
    let mut restored = Restored { warnings: recover(url, settings)?, replaced: None };
    let (mut engine, aside) = connect_or_set_aside(url, settings, options)?;
    lock(engine.as_mut(), url, settings)?;
    let names: Vec<String> = engine.inspect()?.tables().map(|table| table.key.to_string()).collect();
    if !names.is_empty() && !options.destructive_force {
        return Err(Error::refused(format!("{url} has tables, which a restore would replace: {}", some_of(&names)))
            .detail("Nothing was changed.")
            .hint("if that is intended, add --destructive-force; `instep backup` keeps what is there now"));
    }
    let rolls_back = engine.traits().transactional_ddl;
    let folder = options.backup_dir.as_deref().filter(|_| !rolls_back && !names.is_empty());
    let safety = folder.map(|folder| take(url, settings, folder)).transpose();
    let safety = safety
        .map_err(|error| error.detail("Nothing was changed.").hint("--no-backup restores without this safety copy"))?;
    let write = |file: &Path| whole::restore(url, &settings.engine_options(), file);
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
) -> Result<Option<NamedTempFile>> {
    let kept = source.to_str().filter(|_| !source.exists()).and_then(|name| whole::kept_database(url, name));
    let Some(kept) = kept else { return Ok(None) };
    let folder = options.backup_dir.clone().unwrap_or_else(std::env::temp_dir);
    let file = start_file(&folder).map_err(|cause| Error::io("create a file in", &folder, cause))?;
    whole::backup(&kept, &settings.engine_options(), file.path())?;
    Ok(Some(file))
}

/// Connects. A file that is too damaged to open is renamed, and its new name is returned.
fn connect_or_set_aside(
    url: &DatabaseUrl,
    settings: &Settings,
    options: &RestoreOptions,
) -> Result<(Box<dyn Engine>, Option<PathBuf>)> {
    let connect = || engine::connect(url, &settings.engine_options(), Access::Create);
    let opened = connect().and_then(|mut engine| engine.has_ledger().map(|_| engine));
    let is_damage = |error: &Error| error.kind() == ErrorKind::Input || error.message().contains("malformed");
    match (opened, url.file().filter(|file| file.is_file())) {
        (Err(error), Some(_)) if is_damage(&error) && !options.destructive_force => {
            Err(error.hint("to set that file aside and restore in its place, add --destructive-force"))
        }
        (Err(error), Some(file)) if is_damage(&error) => {
            let aside = format!("{}.damaged-{}", file.display(), Utc::now().format(TIMESTAMP));
            for suffix in ["-wal", "-shm", "-journal", ""] {
                let part = PathBuf::from(format!("{}{suffix}", file.display()));
                if part.exists() {
                    fs::rename(&part, format!("{aside}{suffix}")).map_err(|cause| Error::io("rename", &part, cause))?;
                }
            }
            Ok((connect()?, Some(aside.into())))
        }
        (opened, _) => Ok((opened?, None)),
    }
}
