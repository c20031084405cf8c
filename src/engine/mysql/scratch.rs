//! Throwaway databases. Each is guarded by a lock of its own name, which tells the live from the stale.

use std::hash::{BuildHasher, RandomState};

use url::Url;

use super::Mysql;
use super::connection::{Connection, database_name, number};
use super::guard::Sandbox;
use super::lock::RunLock;
use super::row::cell;
use super::text::{quote, string};
use crate::engine::{Access, Engine, Options, borrowed_scratch};
use crate::leftover::Leftover;
use crate::{Error, Result};

const PREFIX: &str = "_instep_scratch_";

/// A new, empty database that stands in for the one of `url`, and is dropped with the engine.
pub fn scratch(url: &Url, options: &Options) -> Result<Box<dyn Engine>> {
    let real = database_name(url)?;
    let name = format!("{PREFIX}{:016x}", RandomState::new().hash_one(std::process::id()));
    let mut conn = Connection::open(url, None, options)?;
    let databases: Vec<String> = conn.first_cells("SHOW DATABASES")?;
    for stale in databases.iter().filter(|name| is_scratch(name)) {
        sweep(&mut conn, stale)?;
    }
    let defaults = conn.row(&format!(
        "DO GET_LOCK('{name}', 0); SELECT default_collation_name FROM information_schema.schemata WHERE schema_name = {}",
        string(&real)
    ))?;
    let collation =
        if defaults.is_empty() { String::new() } else { format!(" COLLATE {}", quote(&cell(&defaults, 0))) };
    let mut engine = Mysql::over(conn, url, name.clone(), options, Access::Write)?;
    engine.sandbox = Some(Sandbox::new(real.clone(), name.clone(), databases.clone()));
    engine.note = Some(Leftover::Scratch { url: url.to_string(), name: name.clone() }.note());
    let created = engine.conn.execute(&format!("CREATE DATABASE {name}{collation}; USE {name}"));
    let is_denied = created.as_ref().is_err_and(|failure| number(failure) == Some(1044));
    if let Some(borrowed) = borrowed_scratch::url(options).filter(|_| is_denied) {
        borrow_database(&mut engine, real, database_name(borrowed)?, databases, &collation)?;
        return Ok(Box::new(engine));
    }
    created.map_err(|failure| match number(&failure) {
        Some(1044 | 1227 | 1290) => Error::refused("this role may not create the scratch database that is needed")
            .detail(failure.message())
            .hint(r"GRANT ALL ON `\_instep\_scratch\_%`.* to the role, or name an empty database that it has with --scratch-url URL"),
        _ => failure.context("cannot create a scratch database"),
    })?;
    Ok(Box::new(engine))
}

/// Drops the scratch database of a process that has ended, whatever the server is still doing for it.
pub fn discard(url: &Url, options: &Options, name: &str) -> Result<()> {
    let (mut conn, lock) = (Connection::open(url, None, options)?, string(name));
    let sessions =
        format!("SELECT id FROM information_schema.processlist WHERE db = {lock} OR id = IS_USED_LOCK({lock})");
    for session in conn.rows(&sessions)? {
        // It may have ended since.
        let _ = conn.execute(&format!("KILL {}", cell(&session, 0)));
    }
    let wait = options.connect_timeout.as_secs();
    conn.execute(&format!("DO GET_LOCK({lock}, {wait}); DROP DATABASE IF EXISTS {}", quote(name)))
}

fn is_scratch(name: &str) -> bool {
    name.strip_prefix(PREFIX).is_some_and(|id| id.len() == 16 && id.bytes().all(|digit| digit.is_ascii_hexdigit()))
}

/// Drops a scratch database unless its process is alive.
fn sweep(conn: &mut Connection, name: &str) -> Result<()> {
    if cell(&conn.row(&format!("SELECT GET_LOCK('{name}', 0)"))?, 0) == "1" {
        conn.execute("SET @instep_wait = @@lock_wait_timeout, lock_wait_timeout = 1")?;
        // One that is busy or another role's is left for a later run.
        let _ = conn.execute(&format!("DROP DATABASE IF EXISTS {name}"));
        conn.execute(&format!("SET lock_wait_timeout = @instep_wait; DO RELEASE_LOCK('{name}')"))?;
    }
    Ok(())
}

/// Has the borrowed database `name` stand in for `real`. The right to a database outlives it, so it is made anew.
fn borrow_database(db: &mut Mysql, real: String, name: String, mut others: Vec<String>, collation: &str) -> Result<()> {
    // Until the database is known to be ours, nothing may drop it.
    db.sandbox = None;
    if name.eq_ignore_ascii_case(&real) {
        return Err(borrowed_scratch::unfit(&name, "it is the project's own"));
    }
    (db.database, db.lock) = (name.clone(), RunLock::new(&name, &db.server));
    let (lock, wait) = (db.lock.name("lent"), db.options.connect_timeout.as_secs());
    if cell(&db.conn.row(&format!("SELECT GET_LOCK({lock}, {wait})"))?, 0) != "1" {
        return Err(borrowed_scratch::busy(&name));
    }
    let (text, quoted) = (string(&name), quote(&name));
    let objects = db.conn.rows(&format!(
        "SELECT table_name FROM information_schema.tables WHERE table_schema = {text}
         UNION ALL SELECT '' FROM information_schema.routines WHERE routine_schema = {text}
         UNION ALL SELECT '' FROM information_schema.events WHERE event_schema = {text}"
    ))?;
    if !objects.is_empty() && !objects.iter().any(|row| cell(row, 0) == "_instep_lent") {
        return Err(borrowed_scratch::unfit(&name, "it is not empty"));
    }
    let renew = format!(
        "CREATE DATABASE IF NOT EXISTS {quoted}; DROP DATABASE {quoted}; CREATE DATABASE {quoted}{collation};
         USE {quoted}; CREATE TABLE _instep_lent (id INT PRIMARY KEY)"
    );
    db.conn.execute(&renew).map_err(|failure| borrowed_scratch::unfit(&name, failure.message()))?;
    others.retain(|other| *other != name);
    db.sandbox = Some(Sandbox::new(real, name, others));
    Ok(())
}

impl Drop for Mysql {
    /// The server would free the locks by itself, but only some time after the next run has asked.
    fn drop(&mut self) {
        self.close_script_conn();
        if self.is_scratch() {
            let name = quote(&self.database);
            let give_back =
                if is_scratch(&self.database) { String::new() } else { format!("; CREATE DATABASE {name}") };
            let _ = self.conn.execute(&format!("ROLLBACK; DROP DATABASE IF EXISTS {name}{give_back}"));
        } else if self.lock.is_held() {
            let _ = self.conn.execute(&format!("ROLLBACK; DO RELEASE_LOCK({})", self.lock.name("run")));
        }
    }
}
