//! The run lock, a named lock that the server frees when its holder's connection ends.

use sha2::{Digest, Sha256};

use super::Mysql;
use super::connection::{Connection, cell};
use crate::Result;

impl Mysql {
    /// The literal that names one of this database's locks. A name has at most 64 characters.
    pub(super) fn lock_name(&self, which: &str) -> String {
        let name = if self.server.folds_names { self.database.to_lowercase() } else { self.database.clone() };
        format!("'instep {} {which}'", hex::encode(&Sha256::digest(name)[..12]))
    }

    /// Takes the run lock, or describes its holder.
    pub(super) fn take_lock(&mut self) -> Result<Option<String>> {
        if self.locked {
            return Ok(None);
        }
        self.close_script_conn();
        let (run, script_conn) = (self.lock_name("run"), self.lock_name("aside"));
        let row = self.conn.row(&format!("SELECT GET_LOCK({run}, 0), IS_FREE_LOCK({script_conn})"))?;
        if cell(&row, 0) != "1" || cell(&row, 1) != "1" {
            self.conn.execute(&format!("DO RELEASE_LOCK({run})"))?;
            return Ok(Some(self.describe_holder()?.unwrap_or_else(|| "a run that has just ended".to_owned())));
        }
        self.locked = true;
        // A session cannot show text to others, so the process id is spelled in locks, one a bit.
        let ones = (0..u32::BITS).filter(|bit| std::process::id() >> bit & 1 == 1);
        let locks: Vec<String> = ones.map(|bit| format!("GET_LOCK({}, 0)", self.lock_name(&bit.to_string()))).collect();
        self.conn.execute(&format!("DO {}", locks.join(", ")))?;
        Ok(None)
    }

    /// Keeps other runs out while `conn` lives. After a kill, the server may still be running its statement.
    pub(super) fn share_lock(&self, conn: &mut Connection) -> Result<()> {
        Ok(conn.execute(&format!("DO GET_LOCK({}, 5)", self.lock_name("aside")))?)
    }

    /// Describes whoever else holds the run lock.
    pub(super) fn describe_holder(&mut self) -> Result<Option<String>> {
        if self.locked {
            return Ok(None);
        }
        let used = |which: &str| format!("IS_USED_LOCK({})", self.lock_name(which));
        let bits: Vec<String> =
            (0..u32::BITS).map(|bit| format!("({} IS NOT NULL) << {bit}", used(&bit.to_string()))).collect();
        let id = format!("COALESCE({}, {})", used("run"), used("aside"));
        let who = format!("SELECT CONCAT(user, ' at ', host) FROM information_schema.processlist WHERE id = {id}");
        let row = self.conn.row(&format!("SELECT {id}, {}, ({who})", bits.join(" | ")))?;
        let [id, process, who] = [0, 1, 2].map(|at| cell(&row, at));
        let process = if process == "0" { "a process".to_owned() } else { format!("process {process}") };
        let who = if who.is_empty() { "another user" } else { &who };
        Ok((!id.is_empty()).then(|| format!("{process} of {who}, session {id}")))
    }
}
