//! Creates a view that names a missing table or column.
//!
//! One migration may drop a column and the next mend the view over it. Undoing the second has to
//! bring the broken view back, which the server refuses. So what it lacks is created for a moment.

use super::connection::{Connection, number};
use super::text::{lex, quote};
use crate::sql::{Token, TokenSlice};
use crate::{Error, Result};

const NO_COLUMN: u16 = 1054;
const NO_TABLE: u16 = 1146;

/// Whether `sql` creates a view, and failed for want of a table or a column.
pub fn is_broken_view(sql: &str, failure: &Error) -> bool {
    matches!(number(failure), Some(NO_COLUMN | NO_TABLE)) && sql.starts_with("CREATE") && {
        let tokens = lex(sql);
        tokens.find("VIEW").is_some_and(|at| at < 16)
    }
}

/// Runs `sql`, which has ended in `failure`, with stand-ins for all that it lacks.
pub fn create(conn: &mut Connection, sql: &str, failure: Error) -> Result<()> {
    let tokens = lex(sql);
    let (mut outcome, mut returns) = (Err(failure), Vec::new());
    while let Some((lend, take_back)) = outcome.as_ref().err().and_then(|failure| stand_in(&tokens, failure)) {
        if conn.execute(&lend).is_err() {
            break;
        }
        returns.push(take_back);
        outcome = conn.execute(sql);
    }
    returns.iter().rev().try_for_each(|take_back| conn.execute(take_back))?;
    outcome
}

/// The statements that create and remove what the server says is missing.
fn stand_in(tokens: &[Token], failure: &Error) -> Option<(String, String)> {
    let (owner, name) = failure.message().split('\'').nth(1)?.rsplit_once('.')?;
    if number(failure) == Some(NO_TABLE) {
        // A table of another database is not ours to make.
        let table = quote(name);
        let ours = !tokens.windows(3).any(|path| path[0].text == quote(owner) && path[2].text == table);
        return ours.then(|| (format!("CREATE TABLE {table} (_instep_lent int)"), format!("DROP TABLE {table}")));
    }
    let alias = quote(owner);
    let aliased = tokens.windows(3).find(|path| path[1].text.starts_with('`') && path[2].text == alias);
    if number(failure) != Some(NO_COLUMN) || aliased.is_some_and(|path| path[0].is_symbol(".")) {
        return None;
    }
    let (table, column) = (aliased.map_or(alias.as_str(), |path| path[1].text), quote(name));
    Some((format!("ALTER TABLE {table} ADD {column} text"), format!("ALTER TABLE {table} DROP {column}")))
}
