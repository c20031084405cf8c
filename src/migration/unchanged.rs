//! Tells from its size and times that a file has not changed, so that it need not be opened.

use std::collections::HashMap;
use std::fs::{self, DirEntry, Metadata};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::Path;
use std::time::{Duration, SystemTime};

use sha2::{Digest, Sha256};

use super::SourceFile;
use super::directory::{read_file, read_with, visit};
use crate::Result;

/// No file system's clock is coarser than this.
const TICK: Duration = Duration::from_secs(2);

/// To open a larger file is the lesser part of reading it.
const LARGEST_COPY: usize = 16_000;

/// To open fewer files takes less time than to write the copies again.
const WORTH_SAVING: usize = 32;

/// A hash of a file's path, and its inode, size and two times, which change with its contents.
type Marks = [u8; 40];

/// Adds to `digest` the marks of each file that would be read. `None` when that fails,
/// or when a file is so new that another edit could leave its times as they are.
pub fn stat(dir: &Path, digest: &mut impl Digest) -> Option<()> {
    let (now, mut is_sure) = (SystemTime::now(), true);
    let walked = visit(dir, &mut |path, entry, _| {
        let marks = marks_of(dir, &path, entry, now);
        is_sure &= marks.is_some();
        marks.into_iter().for_each(|marks| digest.update(marks));
        Ok(())
    });
    walked.ok().filter(|()| is_sure)
}

/// Copies of small files, kept in one. They only save time, so nothing that goes wrong with them is an error.
///
/// That file holds each copy's marks, its length in two bytes and its bytes, and then a digest of all those.
#[derive(Default)]
pub struct Copies {
    stored: Vec<u8>,
    /// What the file is to hold next, less the digest.
    current: Vec<u8>,
    /// How many of those had to be opened.
    new: usize,
}

impl Copies {
    /// Those in `file`.
    pub fn open(file: &Path) -> Self {
        let mut stored = fs::read(file).unwrap_or_default();
        let digest = stored.split_off(stored.len().saturating_sub(Sha256::output_size()));
        if digest != Sha256::digest(&stored).as_slice() {
            stored.clear();
        }
        Self { current: Vec::with_capacity(stored.len()), stored, new: 0 }
    }

    /// The files under `dir`, of which it opens only those that have no copy.
    pub fn read(&mut self, dir: &Path) -> Result<Vec<SourceFile>> {
        let (mut rest, now) = (self.stored.as_slice(), SystemTime::now());
        let next = || {
            let (marks, length) = (rest.split_off(..size_of::<Marks>())?, rest.split_off(..2)?);
            Some((marks, rest.split_off(..u16::from_le_bytes(length.try_into().ok()?).into())?))
        };
        let copies: HashMap<&[u8], &[u8]> = std::iter::from_fn(next).collect();
        read_with(dir, |path, entry| {
            // An edit after this leaves other marks, whichever bytes are then read.
            let marks = marks_of(dir, path, entry, now);
            let copy = marks.and_then(|marks| copies.get(marks.as_slice()));
            let bytes = copy.map_or_else(|| read_file(&entry.path()), |copy| Ok(copy.to_vec()))?;
            if let Some(marks) = marks.filter(|_| bytes.len() <= LARGEST_COPY) {
                let length = (bytes.len() as u16).to_le_bytes();
                [&marks[..], &length, &bytes].iter().for_each(|part| self.current.extend_from_slice(part));
                self.new += usize::from(copy.is_none());
            }
            Ok(bytes)
        })
    }

    /// Keeps the files that were read for the next time.
    pub fn save(mut self, file: &Path) {
        if self.new >= WORTH_SAVING {
            self.current.extend(Sha256::digest(&self.current));
            let _ = fs::write(file, self.current);
        }
    }
}

/// `None` for a file that was changed within a tick of `now`.
fn marks_of(dir: &Path, path: &str, entry: &DirEntry, now: SystemTime) -> Option<Marks> {
    let target = |own: Metadata| if own.is_symlink() { entry.path().metadata() } else { Ok(own) };
    let [inode, size, modified, changed] = numbers(&entry.metadata().and_then(target).ok()?, now.checked_sub(TICK)?)?;
    // Some file systems make their inode numbers up.
    let place = BuildHasherDefault::<DefaultHasher>::new().hash_one((dir.as_os_str(), path));
    [place, inode, size, modified, changed].map(u64::to_le_bytes).as_flattened().try_into().ok()
}

/// A program can set the time of modification, and not that of the last change.
#[cfg(unix)]
fn numbers(file: &Metadata, settled: SystemTime) -> Option<[u64; 4]> {
    use std::os::unix::fs::MetadataExt;
    let changed = Duration::new(file.ctime().try_into().ok()?, file.ctime_nsec().try_into().ok()?);
    let is_settled = SystemTime::UNIX_EPOCH.checked_add(changed)? < settled && file.modified().ok()? < settled;
    let modified = file.mtime().wrapping_mul(1_000_000_000).wrapping_add(file.mtime_nsec());
    is_settled.then(|| [file.ino(), file.len(), modified as u64, changed.as_nanos() as u64])
}

#[cfg(not(unix))]
fn numbers(_: &Metadata, _: SystemTime) -> Option<[u64; 4]> {
    None
}
