//! How large a file may be, and reading no more of it than that.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::{Error, Result};

/// The size in bytes of the largest file that a migration or a stamp may have.
pub const MAX_FILE_SIZE: u64 = 500_000_000;

/// The size in bytes of the largest `instep.toml` or `.env`.
pub const MAX_SETTINGS_SIZE: u64 = 10_000_000;

const SMALL: usize = 4096;

/// Refuses a file of `size` bytes, if that is more than `limit`.
pub fn check_size(name: &dyn Display, size: u64, limit: u64) -> Result<()> {
    if size <= limit {
        return Ok(());
    }
    let error = Error::input(format!("{name} is larger than the limit of {} MB", limit / 1_000_000));
    Err(if limit == MAX_FILE_SIZE { error.hint("split it into several migrations") } else { error })
}

/// The bytes of a file, or `None` if there is no such file. One that is too large is refused unread.
pub fn read_limited(path: &Path, limit: u64) -> Result<Option<Vec<u8>>> {
    use io::ErrorKind::{InvalidFilename, NotADirectory, NotFound};
    let file = match File::open(path) {
        Err(cause) if matches!(cause.kind(), NotFound | NotADirectory | InvalidFilename) => return Ok(None),
        file => file.map_err(|cause| Error::io("read", path, cause))?,
    };
    // Most files are small, and to ask for the size takes as long as to read one.
    let mut start = Vec::with_capacity(SMALL + 1);
    (&file).take(SMALL as u64).read_to_end(&mut start).map_err(|cause| Error::io("read", path, cause))?;
    if start.len() < SMALL {
        return Ok(Some(start.to_vec()));
    }
    let size = file.metadata().map_err(|cause| Error::io("read", path, cause))?.len();
    check_size(&path.display(), size, limit)?;
    read_stream(path, start.chain(file), size, limit).map(Some)
}

/// The bytes of something that may never end, and has about `expected` of them.
pub fn read_stream(name: &Path, stream: impl Read, expected: u64, limit: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(expected as usize + 1);
    stream.take(limit + 1).read_to_end(&mut bytes).map_err(|cause| Error::io("read", name, cause))?;
    check_size(&name.display(), bytes.len() as u64, limit).map(|()| bytes)
}
