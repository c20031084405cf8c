//! Writing a file whole or not at all.
//!
//! The bytes go to a file that is then renamed. That file has the same name in every run, so the next
//! write in the folder removes one that a kill has left. Its lock tells a live one from such a leftover.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::leftover::{Leftover, Note, is_at};
use crate::{Error, Result};

const NAME: &str = ".instep-partial";

/// The mode that a new file has before the umask.
pub(crate) const PLAIN: u32 = 0o666;
/// The mode of a file that only its owner may read.
pub(crate) const PRIVATE: u32 = 0o600;

/// A file that is removed when dropped, unless it has been given its real name.
pub(crate) struct Partial {
    pub file: File,
    path: PathBuf,
    _note: Note,
}

impl Partial {
    /// Starts a file in `folder`, which is created if need be. It waits for whoever else is writing one there.
    pub fn create(folder: &Path, mode: u32) -> io::Result<Self> {
        use std::os::unix::fs::OpenOptionsExt;
        let path = folder.join(NAME);
        let note = Leftover::File(path.clone()).note();
        fs::create_dir_all(folder)?;
        loop {
            match File::options().read(true).write(true).create_new(true).mode(mode).open(&path) {
                Ok(file) => {
                    // Not every file system has locks.
                    let _ = file.lock();
                    // Until it was locked, another process could take it for a leftover.
                    if is_at(&file, &path)? {
                        return Ok(Self { file, path, _note: note });
                    }
                }
                Err(cause) if cause.kind() == ErrorKind::AlreadyExists => {
                    if !remove_abandoned(&path)? {
                        std::thread::sleep(std::time::Duration::from_millis(2));
                    }
                }
                Err(cause) => return Err(cause),
            }
        }
    }

    /// Where it is for now.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Gives it its real name. A symbolic link of that name is replaced, never followed.
    pub fn persist(self, path: &Path) -> io::Result<()> {
        fs::rename(&self.path, path)
    }
}

impl Drop for Partial {
    fn drop(&mut self) {
        if is_at(&self.file, &self.path).unwrap_or(false) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Writes a whole file or none of it, and the folders above it.
pub(crate) fn write(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    let mut partial = Partial::create(path.parent().unwrap_or(path), mode)?;
    partial.file.write_all(bytes)?;
    partial.persist(path)
}

/// Makes the file `path` from what `fill` writes, and the folders above it. Once it returns, a power cut cannot undo it.
pub(crate) fn write_synced<T>(path: &Path, mode: u32, fill: impl FnOnce(&mut File) -> Result<T>) -> Result<T> {
    let failed = |cause| Error::io("write", path, cause);
    let folder = path.parent().unwrap_or(path);
    let mut partial = Partial::create(folder, mode).map_err(failed)?;
    let value = fill(&mut partial.file)?;
    partial.file.sync_all().and_then(|()| partial.persist(path)).map_err(failed)?;
    // Not every system can sync a folder.
    let _ = File::open(folder).and_then(|folder| folder.sync_all());
    Ok(value)
}

pub(crate) fn write_json(path: &Path, value: &impl Serialize, mode: u32) -> Result<()> {
    write_synced(path, mode, |file| {
        let text = serde_json::to_string_pretty(value).map_err(io::Error::from);
        text.and_then(|text| writeln!(file, "{text}")).map_err(|cause| Error::io("write", path, cause))
    })
}

/// The value in a JSON file, or `None` if there is no such file.
pub(crate) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    match fs::read(path) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
        bytes => bytes.and_then(|bytes| Ok(serde_json::from_slice(&bytes)?)).map_err(|it| Error::io("read", path, it)),
    }
}

/// Removes a temporary file, and returns false if a live process has it locked.
pub(crate) fn remove_abandoned(path: &Path) -> io::Result<bool> {
    // A branch can check out a link under any name.
    let removed = match path.is_symlink() {
        true => fs::remove_file(path).map(|()| true),
        false => File::open(path).and_then(|file| match file.try_lock() {
            Err(TryLockError::WouldBlock) => Ok(false),
            _ if is_at(&file, path)? => fs::remove_file(path).map(|()| true),
            _ => Ok(true),
        }),
    };
    removed.or_else(|cause| if cause.kind() == ErrorKind::NotFound { Ok(true) } else { Err(cause) })
}
