//! Bytes of any length, stored in pieces that fit every server's packets.

use std::collections::BTreeSet;

use super::tables::{BLOBS, MIGRATIONS, SHELF};
use crate::Result;
use crate::engine::{Engine, Row, Value};
use crate::rows::{Size, Spool};

pub(super) const PIECE: usize = 512 << 10;

/// Gives out the numbers of new blobs. Blobs are written at once, and not with the ledger's other edits.
#[derive(Default)]
pub struct Blobs {
    last: Option<i64>,
    has_written: bool,
}

impl Blobs {
    /// A number that no blob or shelf item has.
    fn new_id(&mut self, engine: &mut dyn Engine) -> Result<i64> {
        let last = match self.last {
            Some(last) => last,
            None => BLOBS.last(engine)?.max(SHELF.last(engine)?),
        };
        self.has_written = true;
        Ok(*self.last.insert(last + 1))
    }

    /// Stores bytes, and returns the number that [`read_bytes`] takes.
    pub(super) fn store_bytes(&mut self, engine: &mut dyn Engine, bytes: &[u8]) -> Result<i64> {
        let id = self.new_id(engine)?;
        (1..).zip(bytes.chunks(PIECE)).try_for_each(|(piece, data)| put_piece(engine, id, piece, data.to_vec()))?;
        Ok(id)
    }

    /// Stores rows, and returns the number that [`read_rows`] takes.
    pub fn store_rows<const N: usize>(&mut self, engine: &mut dyn Engine, rows: &Spool<N>) -> Result<i64> {
        let (id, mut piece) = (self.new_id(engine)?, 0);
        rows.export(PIECE, |data| {
            piece += 1;
            put_piece(engine, id, piece, data)
        })?;
        Ok(id)
    }

    /// Whether a blob has been stored since the last call. A revert may have left it unused.
    pub(super) fn take_written(&mut self) -> bool {
        std::mem::take(&mut self.has_written)
    }
}

fn put_piece(engine: &mut dyn Engine, id: i64, piece: i64, data: Vec<u8>) -> Result<()> {
    BLOBS.replace(engine, std::iter::empty(), vec![vec![id.into(), piece.into(), Value::Blob(data)]])
}

fn get_piece(engine: &mut dyn Engine, id: i64, piece: i64) -> Result<Option<Vec<u8>>> {
    let rows = BLOBS.select(engine, "data", "WHERE id = ? AND piece = ?", &[id.into(), piece.into()])?;
    Ok(rows.first().and_then(|row| row.first()?.as_bytes()).map(<[u8]>::to_vec))
}

pub(super) fn read_bytes(engine: &mut dyn Engine, id: i64) -> Result<Vec<u8>> {
    let pieces = (1..).map_while(|piece| get_piece(engine, id, piece).transpose());
    Ok(pieces.collect::<Result<Vec<_>>>()?.concat())
}

/// Reads the rows that [`Blobs::store_rows`] stored under `id`.
pub fn read_rows<const N: usize>(engine: &mut dyn Engine, id: i64, size: Size) -> Result<Spool<N>> {
    if size.entries == 0 {
        return Ok(Spool::default());
    }
    let mut piece = 0;
    Spool::import(size, || {
        piece += 1;
        get_piece(engine, id, piece)
    })
}

/// Deletes the blobs that are neither `used` nor the body of a migration.
pub(super) fn delete_except(engine: &mut dyn Engine, used: &BTreeSet<i64>) -> Result<()> {
    let numbers = |rows: Vec<Row>| rows.iter().filter_map(|row| row[0].as_int()).collect::<BTreeSet<i64>>();
    let mut unused = &numbers(BLOBS.select(engine, "DISTINCT id", "", &[])?) - used;
    // This reads the whole history, which most runs are spared.
    if !unused.is_empty() {
        unused = &unused - &numbers(MIGRATIONS.select(engine, "spill", "WHERE spill <> 0", &[])?);
    }
    BLOBS.replace(engine, unused.into_iter().map(Value::Int), Vec::new())
}
