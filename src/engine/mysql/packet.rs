//! Statements that are longer than the server's `max_allowed_packet`, at which it would hang up.

use super::Mysql;
use super::warnings::Fetch;
use crate::sql::{Dialect, ValuesList};
use crate::words::bytes;
use crate::{Error, ErrorKind, Result};

/// A packet has a byte for the command, and must stay below the limit.
const OVERHEAD: usize = 2;

/// The size of the pieces. The server holds all of a statement's rows in memory, at many times their length.
const PIECE: usize = 1 << 20;

/// Sends a statement of a script. An `INSERT` that is too long goes as several.
pub(super) fn send_in_packets(db: &mut Mysql, sql: &str, fetch: Fetch) -> Result<()> {
    let most = db.server.max_packet.saturating_sub(OVERHEAD);
    if sql.len() <= most {
        return db.send(sql, fetch);
    }
    let rows = ValuesList::of(sql, Dialect::Mysql).ok_or_else(|| too_long("the statement", sql, most))?;
    for (number, piece) in rows.pieces(PIECE.min(most / 2)).enumerate() {
        if piece.len() > most {
            return Err(too_long("a row of the statement", &piece, most));
        }
        // The place of an error is that in its piece. And a statement that meets a lock may be tried again,
        // which would repeat the pieces that have run.
        db.send(&piece, fetch).map_err(|error| match error.kind() {
            ErrorKind::Locked if number > 0 => error.with_kind(ErrorKind::Sql).at_offset(0),
            _ if number > 0 => error.at_offset(0),
            _ => error,
        })?;
    }
    Ok(())
}

fn too_long(what: &str, sql: &str, most: usize) -> Error {
    let [length, most] = [sql.len(), most].map(|size| bytes(size as u64));
    Error::new(ErrorKind::Sql, format!("{what} has {length}, and the server's max_allowed_packet is {most}"))
        .hint("split the statement, or raise that setting")
}
