//! The run lock, a named lock that the server frees when its holder's connection ends.

use sha2::{Digest, Sha256};

use super::connection::Connection;
use super::row::cell;
use super::server::Server;
use crate::Result;

/// The lock that the connection for scripts holds. Other releases look for it under this name.
pub const SCRIPT_CONNECTION: &str = "aside";

pub struct RunLock {
    /// What stands for the database in the names of its locks.
    digest: String,
    is_held: bool,
}

impl RunLock {
    pub fn new(database: &str, server: &Server) -> Self {
        let name = if server.folds_names { database.to_lowercase() } else { database.to_owned() };
        Self { digest: hex::encode(&Sha256::digest(name)[..12]), is_held: false }
    }

    /// Whether this connection holds it.
    pub fn is_held(&self) -> bool {
        self.is_held
    }

    /// The literal that names one of this database's locks. A name has at most 64 characters.
    pub fn name(&self, which: &str) -> String {
        format!("'instep {} {which}'", self.digest)
    }

    /// Takes the run lock, or describes its holder.
    pub fn take(&mut self, conn: &mut Connection) -> Result<Option<String>> {
        let (run, script_conn) = (self.name("run"), self.name(SCRIPT_CONNECTION));
        let row = conn.row(&format!("SELECT GET_LOCK({run}, 0), IS_FREE_LOCK({script_conn})"))?;
        if cell(&row, 0) != "1" || cell(&row, 1) != "1" {
            conn.execute(&format!("DO RELEASE_LOCK({run})"))?;
            return Ok(Some(self.holder(conn)?.unwrap_or_else(|| "a run that has just ended".to_owned())));
        }
        self.is_held = true;
        // A session cannot show text to others, so the process id is spelled in locks, one a bit.
        let ones = (0..u32::BITS).filter(|bit| std::process::id() >> bit & 1 == 1);
        let locks: Vec<String> = ones.map(|bit| format!("GET_LOCK({}, 0)", self.name(&bit.to_string()))).collect();
        conn.execute(&format!("DO {}", locks.join(", ")))?;
        Ok(None)
    }

    /// Keeps other runs out while `conn` lives. After a kill, the server may still be running its statement.
    pub fn share(&self, conn: &mut Connection) -> Result<()> {
        conn.execute(&format!("DO GET_LOCK({}, 5)", self.name(SCRIPT_CONNECTION)))
    }

    /// Describes whoever else holds the run lock.
    pub fn holder(&self, conn: &mut Connection) -> Result<Option<String>> {
        if self.is_held {
            return Ok(None);
        }
        let used = |which: &str| format!("IS_USED_LOCK({})", self.name(which));
        let bits: Vec<String> =
            (0..u32::BITS).map(|bit| format!("({} IS NOT NULL) << {bit}", used(&bit.to_string()))).collect();
        let id = format!("COALESCE({}, {})", used("run"), used(SCRIPT_CONNECTION));
        let who = format!("SELECT CONCAT(user, ' at ', host) FROM information_schema.processlist WHERE id = {id}");
        let row = conn.row(&format!("SELECT {id}, {}, ({who})", bits.join(" | ")))?;
        let [id, process, who] = [0, 1, 2].map(|at| cell(&row, at));
        let process = if process == "0" { "a process".to_owned() } else { format!("process {process}") };
        let who = if who.is_empty() { "another user" } else { &who };
        Ok((!id.is_empty()).then(|| format!("{process} of {who}, session {id}")))
    }
}
