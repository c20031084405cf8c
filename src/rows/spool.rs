//! A list of rows that spills to a nameless temporary file, as LZ4 blocks behind their lengths.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::sync::{Arc, Mutex, PoisonError};

use serde::{Deserialize, Serialize};
use tempfile::SpooledTempFile;

use super::codec::{put_row, take_row};
use crate::engine::Row;
use crate::{Error, ErrorKind, Result};

const BLOCK: usize = 64 << 10;
const KEPT_IN_MEMORY: usize = 64 << 10;

fn disk_error(cause: io::Error) -> Error {
    Error::io("use a temporary file in", &std::env::temp_dir(), cause).hint("free some space there, or set TMPDIR")
}

fn damaged() -> Error {
    Error::new(ErrorKind::Io, "rows stored in the ledger are damaged and cannot be read")
}

/// How much a spool holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Size {
    pub entries: u64,
    pub values: u64,
    /// Before compression.
    pub bytes: u64,
}

/// A finished list whose entries have `N` rows each. An empty row stands for none.
#[derive(Clone, Default)]
pub(crate) struct Spool<const N: usize> {
    file: Option<Arc<Mutex<SpooledTempFile>>>,
    size: Size,
}

impl<const N: usize> Spool<N> {
    /// Rebuilds a spool from the pieces that [`Spool::export`] gave.
    pub fn import(size: Size, mut next: impl FnMut() -> Result<Option<Vec<u8>>>) -> Result<Self> {
        let mut file = SpooledTempFile::new(KEPT_IN_MEMORY);
        while let Some(piece) = next()? {
            file.write_all(&piece).map_err(disk_error)?;
        }
        Ok(Self { file: Some(Arc::new(Mutex::new(file))), size })
    }

    /// Gives its stored form to `sink`, in pieces of at most `limit` bytes.
    pub fn export(&self, limit: usize, mut sink: impl FnMut(Vec<u8>) -> Result<()>) -> Result<()> {
        let mut offset = 0;
        loop {
            let piece = self.read(&mut offset, limit)?;
            if piece.is_empty() {
                return Ok(());
            }
            sink(piece)?;
        }
    }

    fn read(&self, offset: &mut u64, limit: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(limit.min(BLOCK));
        if let Some(file) = &self.file {
            let mut file = file.lock().unwrap_or_else(PoisonError::into_inner);
            file.seek(SeekFrom::Start(*offset)).map_err(disk_error)?;
            *offset += Read::by_ref(&mut *file).take(limit as u64).read_to_end(&mut bytes).map_err(disk_error)? as u64;
        }
        Ok(bytes)
    }

    pub fn size(&self) -> Size {
        self.size
    }

    pub fn len(&self) -> u64 {
        self.size.entries
    }

    pub fn is_empty(&self) -> bool {
        self.size.entries == 0
    }

    pub fn iter(&self) -> impl Iterator<Item = Result<[Row; N]>> {
        let (mut offset, mut block, mut used) = (0, Vec::new(), 0);
        (0..self.size.entries).map(move |_| {
            if used == block.len() {
                let length: [u8; 4] = self.read(&mut offset, 4)?.try_into().map_err(|_| damaged())?;
                let packed = self.read(&mut offset, u32::from_le_bytes(length) as usize)?;
                block = lz4_flex::decompress_size_prepended(&packed).map_err(|_| damaged())?;
                used = 0;
            }
            let mut rest = &block[used..];
            let mut entry: [Row; N] = std::array::from_fn(|_| Row::new());
            for row in &mut entry {
                *row = take_row(&mut rest).ok_or_else(damaged)?;
            }
            used = block.len() - rest.len();
            Ok(entry)
        })
    }

    /// A new spool of what `change` makes of each entry, without those that it drops.
    pub fn filter_map<const M: usize>(&self, mut change: impl FnMut([Row; N]) -> Option<[Row; M]>) -> Result<Spool<M>> {
        let mut out = Writer::default();
        for entry in self.iter() {
            if let Some(entry) = change(entry?) {
                out.push(&entry)?;
            }
        }
        out.finish()
    }
}

/// A spool in the making.
#[derive(Default)]
pub(crate) struct Writer<const N: usize> {
    file: Option<SpooledTempFile>,
    block: Vec<u8>,
    size: Size,
}

impl<const N: usize> Writer<N> {
    pub fn push(&mut self, entry: &[Row; N]) -> Result<()> {
        let start = self.block.len();
        for row in entry {
            put_row(&mut self.block, row);
            self.size.values += row.len() as u64;
        }
        self.size.entries += 1;
        self.size.bytes += (self.block.len() - start) as u64;
        if self.block.len() >= BLOCK { self.flush() } else { Ok(()) }
    }

    pub fn size(&self) -> Size {
        self.size
    }

    fn flush(&mut self) -> Result<()> {
        if self.block.is_empty() {
            return Ok(());
        }
        u32::try_from(self.block.len()).map_err(|_| Error::refused("a row of more than 4 GB cannot be set aside"))?;
        let packed = lz4_flex::compress_prepend_size(&self.block);
        self.block.clear();
        let file = self.file.get_or_insert_with(|| SpooledTempFile::new(KEPT_IN_MEMORY));
        file.write_all(&(packed.len() as u32).to_le_bytes()).and_then(|()| file.write_all(&packed)).map_err(disk_error)
    }

    pub fn finish(mut self) -> Result<Spool<N>> {
        self.flush()?;
        Ok(Spool { file: self.file.map(|file| Arc::new(Mutex::new(file))), size: self.size })
    }
}
