//! Tells from its size and times that a file has not changed, so that it need not be opened.

use std::collections::HashMap;
use std::fs::{DirEntry, Metadata};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use sha2::{Digest, Sha256};

use crate::Result;

/// No file system's clock is coarser than this.
const TICK: Duration = Duration::from_secs(2);

/// A larger file is not copied, since opening it is a small part of reading it.
const LARGEST_COPY: usize = 16_000;

/// With fewer misses than this, opening those files is quicker than writing the cache again.
const WORTH_SAVING: usize = 32;

/// A hash of a file's path, and its inode, size and two times, which change with its contents.
pub type Signature = [u8; 40];

/// Copies of small files, kept in one cache file: each copy's signature, its length in two bytes and its bytes,
/// and at the end a digest of all those.
pub struct FileCache {
    copies: HashMap<Signature, Vec<u8>>,
    /// What the cache file is to hold next, less the digest.
    next: Vec<u8>,
    /// How many of the files in `next` had to be opened.
    misses: usize,
}

impl FileCache {
    pub fn open(file: &Path) -> Self {
        let stored = super::read(file).unwrap_or_default();
        let (body, digest) = stored.split_at(stored.len().saturating_sub(Sha256::output_size()));
        let mut rest = if digest == Sha256::digest(body).as_slice() { body } else { &[] };
        let copy = || {
            let (signature, length) = (rest.split_off(..size_of::<Signature>())?, rest.split_off(..2)?);
            let bytes = rest.split_off(..u16::from_le_bytes(length.try_into().ok()?).into())?;
            Some((signature.try_into().ok()?, bytes.to_vec()))
        };
        Self { copies: std::iter::from_fn(copy).collect(), next: Vec::with_capacity(stored.len()), misses: 0 }
    }

    /// The copy with this signature, or else what `read` returns. Take the signature first, so that an edit
    /// in between leaves the file with another one.
    pub fn get(&mut self, signature: Option<Signature>, read: impl FnOnce() -> Result<Vec<u8>>) -> Result<Vec<u8>> {
        let copy = signature.and_then(|signature| self.copies.remove(&signature));
        let is_miss = copy.is_none();
        let bytes = copy.map_or_else(read, Ok)?;
        if let Some(signature) = signature.filter(|_| bytes.len() <= LARGEST_COPY) {
            let length = (bytes.len() as u16).to_le_bytes();
            [&signature[..], &length, &bytes].iter().for_each(|part| self.next.extend_from_slice(part));
            self.misses += usize::from(is_miss);
        }
        Ok(bytes)
    }

    /// Keeps the files that were asked for.
    pub fn save(mut self, file: &Path) {
        if self.misses >= WORTH_SAVING {
            self.next.extend(Sha256::digest(&self.next));
            super::write(file, &self.next);
        }
    }
}

/// The signature of `entry`, which is at `path` under `dir`. `None` if the file is so new at `now` that a second
/// edit could leave its times as they are.
pub fn signature(dir: &Path, path: &str, entry: &DirEntry, now: SystemTime) -> Option<Signature> {
    let target = |own: Metadata| if own.is_symlink() { entry.path().metadata() } else { Ok(own) };
    let [inode, size, modified, changed] = numbers(&entry.metadata().and_then(target).ok()?, now.checked_sub(TICK)?)?;
    // Some file systems make their inode numbers up.
    let place = BuildHasherDefault::<DefaultHasher>::new().hash_one((dir.as_os_str(), path));
    [place, inode, size, modified, changed].map(u64::to_le_bytes).as_flattened().try_into().ok()
}

/// A program can set the time of modification, and not that of the last change.
fn numbers(file: &Metadata, settled: SystemTime) -> Option<[u64; 4]> {
    let changed = Duration::new(file.ctime().try_into().ok()?, file.ctime_nsec().try_into().ok()?);
    let is_settled = SystemTime::UNIX_EPOCH.checked_add(changed)? < settled && file.modified().ok()? < settled;
    let modified = file.mtime().wrapping_mul(1_000_000_000).wrapping_add(file.mtime_nsec());
    is_settled.then(|| [file.ino(), file.len(), modified as u64, changed.as_nanos() as u64])
}
