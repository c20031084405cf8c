//! What is asked of the server once, when a connection is made.

use super::connection::Connection;
use super::row::cell;
use super::text::quote;
use crate::Result;

pub struct Server {
    /// The `DEFINER` clause that this role's code gets.
    pub definer: String,
    /// The length of the longest statement that it takes.
    pub max_packet: usize,
    /// Whether table names ignore letter case.
    pub folds_names: bool,
    /// Whether it is MySQL, and not MariaDB.
    pub is_mysql: bool,
}

impl Server {
    /// Asks the server. In the same round trip, it makes a session that is not `writable` read-only.
    pub fn ask(conn: &mut Connection, writable: bool) -> Result<Self> {
        let row = conn.row(&format!(
            "{}SELECT CURRENT_USER(), @@max_allowed_packet, @@lower_case_table_names, @@explicit_defaults_for_timestamp, \
             VERSION()",
            if writable { "" } else { "SET SESSION TRANSACTION READ ONLY; " }
        ))?;
        conn.implicit_timestamps =
            cell(&row, 3) == "0" && conn.execute("SET explicit_defaults_for_timestamp = 0").is_ok();
        let account = cell(&row, 0);
        let (user, host) = account.rsplit_once('@').unwrap_or((&account, ""));
        Ok(Self {
            definer: format!("DEFINER={}@{}", quote(user), quote(host)),
            max_packet: cell(&row, 1).parse().unwrap_or(1 << 20),
            folds_names: cell(&row, 2) != "0",
            is_mysql: is_mysql(&cell(&row, 4)),
        })
    }
}

/// Whether the server or program that gives this as its version is MySQL, and not MariaDB.
pub fn is_mysql(version: &str) -> bool {
    !version.contains("MariaDB")
}
