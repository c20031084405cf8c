//! Bytes of any length, stored in pieces that fit every server's packets.

use std::collections::BTreeSet;

use super::Ledger;
use super::tables::{BLOBS, MIGRATIONS};
use crate::Result;
use crate::engine::{Engine, Row, Value};
use crate::rows::{Size, Spool};

pub(super) const PIECE: usize = 512 << 10;

pub(super) fn put_piece(engine: &mut dyn Engine, id: i64, piece: i64, data: Vec<u8>) -> Result<()> {
    BLOBS.replace(engine, std::iter::empty(), vec![vec![id.into(), piece.into(), Value::Blob(data)]])
}

pub(super) fn get_piece(engine: &mut dyn Engine, id: i64, piece: i64) -> Result<Option<Vec<u8>>> {
    let rows = BLOBS.select(engine, "data", "WHERE id = ? AND piece = ?", &[id.into(), piece.into()])?;
    Ok(rows.first().and_then(|row| row.first()?.as_bytes()).map(<[u8]>::to_vec))
}

impl Ledger {
    /// A number that no blob or shelf item has.
    pub(super) fn new_id(&mut self, engine: &mut dyn Engine) -> Result<i64> {
        let last = match self.last_blob {
            Some(last) => last,
            None => BLOBS.last(engine)?.max(super::tables::SHELF.last(engine)?),
        };
        self.loose_blobs = true;
        Ok(*self.last_blob.insert(last + 1))
    }

    /// Writes rows to the database at once, and returns the number by which to read them.
    pub fn store_rows<const N: usize>(&mut self, engine: &mut dyn Engine, rows: &Spool<N>) -> Result<i64> {
        let (id, mut piece) = (self.new_id(engine)?, 0);
        rows.export(PIECE, |data| {
            piece += 1;
            put_piece(engine, id, piece, data)
        })?;
        Ok(id)
    }

    /// Reads what [`Ledger::store_rows`] wrote.
    pub fn stored_rows<const N: usize>(engine: &mut dyn Engine, id: i64, size: Size) -> Result<Spool<N>> {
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
    pub(super) fn delete_blobs_except(&mut self, engine: &mut dyn Engine, used: &BTreeSet<i64>) -> Result<()> {
        let numbers = |rows: Vec<Row>| rows.iter().filter_map(|row| row[0].as_int()).collect::<BTreeSet<i64>>();
        let mut loose = &numbers(BLOBS.select(engine, "DISTINCT id", "", &[])?) - used;
        // This reads the whole history, which most runs are spared.
        if !loose.is_empty() {
            loose = &loose - &numbers(MIGRATIONS.select(engine, "spill", "WHERE spill <> 0", &[])?);
        }
        BLOBS.replace(engine, loose.into_iter().map(Value::Int), Vec::new())
    }
}
