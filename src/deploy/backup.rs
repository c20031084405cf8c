//! `backup`. A backup is one file, whose name ends with the start of its SHA-256.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};
use tempfile::NamedTempFile;

use crate::clock::{free_timestamp, is_timestamp};
use crate::database::lock;
use crate::engine::{self, Access, DatabaseUrl};
use crate::execute::{Event, Settings};
use crate::leftover::{Leftover, Note, is_at};
use crate::{Error, Result};

const PARTIAL: &str = ".partial-";
const SUM_DIGITS: usize = 8;

/// Backs the database up, with its ledger, into a new file in `folder` that only its owner can read.
pub fn backup(url: &DatabaseUrl, settings: &Settings, folder: &Path) -> Result<PathBuf> {
    // An install and the library call this, and have no flag for another folder.
    check_backup_folder(folder).map_err(|error| error.hint("let this user write to that folder"))?;
    let mut engine = engine::connect(url, &settings.engine_options(), Access::Write)?;
    // No snapshot is safe from DDL on every engine, and half a run is not worth keeping.
    lock(engine.as_mut(), url, settings)?;
    engine.has_ledger()?;
    take(url, settings, folder)
}

/// Takes a backup for a caller that holds the run lock. The file gets its name only once it is whole.
pub(super) fn take(url: &DatabaseUrl, settings: &Settings, folder: &Path) -> Result<PathBuf> {
    let (name, extension) = url.backup_name()?;
    let name: String = name.chars().take(60).map(|c| if c.is_alphanumeric() || c == '-' { c } else { '_' }).collect();
    let (partial, _note) = start_file(folder).map_err(|cause| unwritable(folder, cause))?;
    let written = url.backup(&settings.engine_options(), partial.path());
    let left_out = written
        .and_then(|left_out| url.check_backup(partial.path()).map(|()| left_out))
        .map_err(|error| error.context("the backup failed"))?;
    if !left_out.is_empty() {
        settings.tell(&Event::BackupIncomplete { left_out });
    }
    let sum = checksum(partial.path())?;
    let taken = entries(folder);
    let time = free_timestamp(|time| Ok(taken.iter().any(|other| other.starts_with(&format!("{name}_{time}")))))?;
    let file = folder.join(format!("{name}_{time}_{sum}.{extension}"));
    let kept = partial.as_file().sync_all().and_then(|()| partial.persist(&file).map_err(|failure| failure.error));
    kept.map_err(|cause| Error::io("write", &file, cause))?;
    // Not every system can sync a folder, and the file itself is on disk.
    let _ = File::open(folder).and_then(|folder| folder.sync_all());
    Ok(file)
}

/// Warnings of what stands in the way of a backup into `folder`. It leaves nothing behind.
pub(super) fn obstacles(url: &DatabaseUrl, settings: &Settings, folder: &Path) -> Vec<String> {
    let failures = [url.check_backup_tools(&settings.engine_options()), check_backup_folder(folder)].map(Result::err);
    let warning = |error: Error| {
        let advice = error.next_step().map(|hint| format!("; {hint}")).unwrap_or_default();
        format!("the backup may fail: {}{advice}", error.message())
    };
    failures.into_iter().flatten().map(warning).collect()
}

/// Fails unless a backup can be created in `folder`, which may not exist yet. It leaves nothing behind.
pub fn check_backup_folder(folder: &Path) -> Result<()> {
    let nearest = folder.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."));
    tempfile::tempfile_in(nearest).map(drop).map_err(|cause| unwritable(folder, cause))
}

pub(super) fn unwritable(folder: &Path, cause: io::Error) -> Error {
    Error::io("create a backup in", folder, cause).hint("name a folder that can be written with --backup-dir")
}

fn entries(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect()
}

/// A new private file, locked while it is written. Those that killed runs left are removed.
pub(super) fn start_file(folder: &Path) -> io::Result<(NamedTempFile, Option<Note>)> {
    if !folder.is_dir() {
        folder.parent().map_or(Ok(()), fs::create_dir_all)?;
        let mut builder = fs::DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        builder.recursive(true).create(folder)?;
    }
    for stale in entries(folder).iter().filter(|name| name.starts_with(PARTIAL)).map(|name| folder.join(name)) {
        if let Some(_held) = File::open(&stale).ok().filter(|file| file.try_lock().is_ok()) {
            let _ = fs::remove_file(stale);
        }
    }
    loop {
        let (file, note) = new_file(folder)?;
        // Another run in this folder may have taken the file for stale before it was locked.
        if is_at(file.as_file(), file.path())? {
            return Ok((file, note));
        }
    }
}

fn new_file(folder: &Path) -> io::Result<(NamedTempFile, Option<Note>)> {
    let mut note = None;
    let file = tempfile::Builder::new().prefix(PARTIAL).make_in(folder, |path| {
        note = Some(Leftover::File(path.to_owned()).note());
        let mut options = File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        options.read(true).write(true).create_new(true).open(path)
    })?;
    // Elsewhere the lock would keep the engine's own tool from writing.
    #[cfg(target_os = "linux")]
    let _ = file.as_file().lock();
    Ok((file, note))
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
    (is_timestamp(time) && sum.len() == SUM_DIGITS && sum.bytes().all(|digit| digit.is_ascii_hexdigit())).then_some(sum)
}

pub(super) fn check(url: &DatabaseUrl, file: &Path) -> Result<()> {
    if !file.is_file() {
        return Err(Error::input("there is no such file"));
    }
    url.check_backup(file)?;
    match named_checksum(file) {
        Some(sum) if checksum(file)? != sum => {
            Err(Error::input("it is damaged: its checksum is not the one in its name"))
        }
        _ => Ok(()),
    }
}
