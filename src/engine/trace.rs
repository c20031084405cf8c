//! A `tracing` event for each statement that is sent to an engine.
//!
//! A password can stand in any string: in `CREATE USER`, in a function's body, in a seed row, or in the copy of a
//! migration that the ledger keeps. So an event shows no string and no comment at all.

use std::time::{Duration, Instant};

use tracing::Level;

use crate::sql::{Dialect, TokenKind, tokens};

/// The target of the events.
pub const TARGET: &str = "instep::sql";

/// How many bytes of one statement are shown.
const LONGEST: usize = 1000;

/// Whether a subscriber wants the events.
pub(super) fn is_on() -> bool {
    tracing::enabled!(target: TARGET, Level::DEBUG)
}

/// Emits the event for statements that have ended.
pub(super) fn record(sql: &str, dialect: Dialect, elapsed: Duration) {
    tracing::debug!(target: TARGET, ms = elapsed.as_micros() as f64 / 1000.0, sql = %masked(sql, dialect));
}

/// Records statements when it is dropped, with the time since it was started.
pub(super) struct Timer<'a> {
    sql: &'a str,
    dialect: Dialect,
    started: Instant,
}

impl<'a> Timer<'a> {
    /// Returns `None` when tracing is off.
    pub fn start(sql: &'a str, dialect: Dialect) -> Option<Self> {
        is_on().then(|| Self { sql, dialect, started: Instant::now() })
    }
}

impl Drop for Timer<'_> {
    fn drop(&mut self) {
        record(self.sql, self.dialect, self.started.elapsed());
    }
}

/// The statements on one line, without comments, and with `?` in the place of each string.
fn masked(sql: &str, dialect: Dialect) -> String {
    let (mut line, mut start) = (String::new(), 0);
    let (mut is_about_account, mut follows_password) = (false, false);
    for token in tokens(sql, dialect) {
        let is_full = line.len() - start > LONGEST;
        let is_hex = token.kind == TokenKind::Number && token.text.contains(['x', 'X']);
        let is_string = is_hex || matches!(token.kind, TokenKind::String | TokenKind::Unterminated);
        match token.text {
            ";" => {
                line += if is_full { " ...;" } else { ";" };
                (start, is_about_account) = (line.len(), false);
            }
            // Where such a string ends depends on a setting of the session, so nothing after it is safe to show.
            text if is_string && (text.contains("\\'") || text.contains("\\\"")) => return line + "? ...",
            _ if is_full => {}
            _ if token.is_trivia() => line.extend((!line.is_empty() && !line.ends_with(' ')).then_some(' ')),
            // The server rejects a password that lacks its quotes, but only after it has been sent.
            _ if is_string || follows_password && token.kind != TokenKind::Symbol => line.push('?'),
            text => line.extend(text.chars().map(|c| if c.is_control() { ' ' } else { c })),
        }
        if !token.is_trivia() && token.kind != TokenKind::Symbol {
            is_about_account |= token.is_any_word(&["USER", "ROLE", "IDENTIFIED", "SERVER", "MASTER"]);
            follows_password = is_about_account && token.is_any_word(&["PASSWORD", "MASTER_PASSWORD", "BY"]);
        }
    }
    line.trim_end().to_owned() + if line.len() - start > LONGEST { " ..." } else { "" }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sql::Dialect::{Mysql, Postgres, Sqlite};

    #[test]
    fn no_password_is_shown() {
        for (dialect, sql, shown) in [
            (Postgres, "CREATE USER a\n  PASSWORD 'pw' -- pw", "CREATE USER a PASSWORD ?"),
            (
                Postgres,
                "ALTER ROLE a PASSWORD \"pw\"; SELECT password, 1",
                "ALTER ROLE a PASSWORD ?; SELECT password, 1",
            ),
            (Postgres, "DO $x$ BEGIN CREATE USER a PASSWORD 'pw'; END $x$", "DO ?"),
            (Postgres, "SELECT dblink_connect(E'password=pw'), 'pw", "SELECT dblink_connect(?), ?"),
            (Mysql, "/*!50003 CREATE USER a IDENTIFIED BY \"pw\" */", "CREATE USER a IDENTIFIED BY ?"),
            (Mysql, "INSERT INTO t VALUES (1, X'7077', 0x7077) # pw", "INSERT INTO t VALUES (1, ?, ?)"),
            (Mysql, r"CALL add_user('a\', 'pw')", "CALL add_user(? ..."),
            (Sqlite, "CREATE TABLE t (password text DEFAULT 'pw')", "CREATE TABLE t (password text DEFAULT ?)"),
        ] {
            assert_eq!(masked(sql, dialect), shown);
        }
    }

    #[test]
    fn a_long_statement_is_cut_and_the_next_is_shown() {
        let shown = masked(&format!("SELECT 1{}; COMMIT", ", 1".repeat(LONGEST)), Sqlite);
        assert!(shown.len() < LONGEST + 20 && shown.ends_with(" ...; COMMIT"), "{shown}");
    }
}
