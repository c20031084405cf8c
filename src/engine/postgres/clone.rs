//! Clone and swap: closes the database to connections, copies it as a template, and renames both at once.

use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::Postgres;
use super::connection::Connection;
use super::location::Address;
use super::quote::{literal, quote};
use super::scratch::Scratch;
use super::server::{STARTING_OR_STOPPING, Server, WRONG_PASSWORD};
use crate::engine::backup_and_swap::{
    CloneAndSwap, Recovery, Stage, Swap, Swapped, abandoned, clone_name, kept_name, still_swapping,
};
use crate::engine::{Access, Engine, Options};
use crate::{Error, Result};

const LONGEST_NAME: usize = 63;
/// The least time that other sessions get to end by themselves.
const GRACE: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(10);

impl CloneAndSwap for Address {
    fn swap(&self, options: &Options, mut original: Box<dyn Engine>, mut swap: Swap) -> Result<Swapped> {
        let ours = original.query("SELECT pg_catalog.pg_backend_pid()", &[])?;
        let ours = ours.first().and_then(|row| row.first()?.as_int()).unwrap_or_default();
        let mut admin = Admin::open(Server::new(&self.0, options)?)?;
        admin.refuse_replication()?;
        admin.lock(GRACE)?;
        let watchdog = admin.start_watchdog()?;
        let swapped = admin.replace(options, (original, ours), &mut swap);
        let swapped = swapped.map_err(|error| abandoned(error, admin.back_out()));
        drop(admin);
        let _ = watchdog.join();
        Ok(Swapped { kept: swapped?, warnings: Vec::new() })
    }

    /// A standby replays the renames without ending its sessions, and a session stays with its database's number.
    fn replica_warning(&self, engine: &mut dyn Engine) -> Result<Option<String>> {
        // A standby that is not connected just now still has its slot.
        let sql = "SELECT coalesce(nullif(application_name, ''), 'unnamed') FROM pg_catalog.pg_stat_replication r
            WHERE NOT EXISTS (SELECT FROM pg_catalog.pg_replication_slots WHERE active_pid = r.pid AND slot_type = 'logical')
        UNION SELECT slot_name FROM pg_catalog.pg_replication_slots WHERE slot_type = 'physical' AND NOT active
        ORDER BY 1";
        let rows = engine.query(sql, &[])?.concat();
        let names: Vec<&str> = rows.iter().filter_map(|name| name.as_str()).collect();
        Ok((!names.is_empty()).then(|| {
            format!(
                "sessions on the replicas ({}) stay in the old database after the swap, and read stale rows until they \
             reconnect; restart the pools that use them",
                crate::words::some_of(&names)
            )
        }))
    }

    /// The renames are one transaction, so a clone that still has its own name was never swapped in.
    fn recover(&self, options: &Options, wait: Duration) -> Result<Option<Recovery>> {
        let server = Server::new(&self.0, options)?;
        let exists =
            format!("SELECT 1 FROM pg_catalog.pg_database WHERE datname = {}", literal(&clone_name(server.home())));
        let ask = || {
            let Some((pool, mut session)) = options.pool.as_ref().and_then(|pool| Some((pool, pool.take()?))) else {
                return server.open(server.home())?.value(&exists);
            };
            session.value(&exists).inspect(|_| pool.put(session))
        };
        match ask() {
            Ok(None) => return Ok(None),
            // A swap closes and renames the database. These failures are about the server or the role instead.
            Err(error) if matches!(error.code(), None | Some(STARTING_OR_STOPPING | WRONG_PASSWORD)) => {
                return Ok(None);
            }
            _ => {}
        }
        // Whatever is wrong with the connection, the caller's own will report.
        let Ok(mut admin) = Admin::open(server) else { return Ok(None) };
        admin.lock(wait)?;
        if admin.conn.value(&exists)?.is_none() {
            return Ok(None);
        }
        admin.back_out().map(|()| Some(Recovery::BackedOut))
    }
}

/// A connection to another database, since none can close or rename its own.
struct Admin {
    server: Server,
    conn: Connection,
    home: String,
    clone: String,
}

impl Admin {
    fn open(server: Server) -> Result<Self> {
        let home = server.home().to_owned();
        let mut others = ["postgres", "template1"].into_iter().filter(|other| *other != home);
        let mut conn = others.find_map(|other| server.open(other).ok()).ok_or_else(|| {
            Error::refused("a clone needs a connection to the database postgres or template1, and both refuse it")
        })?;
        conn.execute(
            "SELECT set_config(name, '0', false) FROM pg_settings \
             WHERE name IN ('statement_timeout', 'lock_timeout', 'idle_session_timeout', 'transaction_timeout', \
             'client_connection_check_interval')",
        )?;
        Ok(Self { clone: clone_name(&home), home, server, conn })
    }

    /// The keys of the advisory lock that is held for as long as a clone is in use.
    fn lock_keys(&self) -> String {
        format!("1768846197, hashtext({})", literal(&self.home))
    }

    fn lock(&mut self, wait: Duration) -> Result<()> {
        let (sql, started) = (format!("SELECT pg_try_advisory_lock({})", self.lock_keys()), Instant::now());
        while !self.conn.is_true(&sql)? {
            if started.elapsed() >= wait {
                return Err(still_swapping());
            }
            std::thread::sleep(POLL * 5);
        }
        Ok(())
    }

    fn allow_connections(&self, allow: bool) -> String {
        format!("ALTER DATABASE {} ALLOW_CONNECTIONS {allow}", quote(&self.home))
    }

    /// Leaves a statement with the server that opens the database again as soon as this session ends,
    /// so that a killed deploy does not keep the application out.
    fn start_watchdog(&mut self) -> Result<JoinHandle<()>> {
        let mut other = Self::open(self.server.clone())?;
        let pid = other.conn.value("SELECT pg_backend_pid()")?.unwrap_or_default();
        let body =
            format!("BEGIN PERFORM pg_advisory_xact_lock({}); {}; END", self.lock_keys(), self.allow_connections(true));
        let watchdog = std::thread::spawn(move || drop(other.conn.execute(&format!("DO {}", literal(&body)))));
        let waits = format!("SELECT 1 FROM pg_locks WHERE pid = {pid} AND NOT granted");
        while !watchdog.is_finished() && self.conn.value(&waits)?.is_none() {
            std::thread::sleep(POLL);
        }
        Ok(watchdog)
    }

    /// Logical replication follows a database by its number, so it would stay with the old one.
    fn refuse_replication(&mut self) -> Result<()> {
        let home = literal(&self.home);
        let found = self.conn.value(&format!(
            "SELECT 'the replication slot ' || slot_name FROM pg_replication_slots WHERE database = {home} UNION ALL
             SELECT 'the subscription ' || subname FROM pg_subscription JOIN pg_database d ON d.oid = subdbid
             WHERE datname = {home}"
        ))?;
        found.map_or(Ok(()), |what| {
            Err(Error::refused(format!("{what} would not follow the database to its clone"))
                .hint("deploy without --clone"))
        })
    }

    fn replace(
        &mut self,
        options: &Options,
        (original, ours): (Box<dyn Engine>, i64),
        swap: &mut Swap,
    ) -> Result<String> {
        let (home, clone) = (quote(&self.home), quote(&self.clone));
        let rights = |error: Error| error.hint("a clone needs a role that owns the database and has CREATEDB");
        self.conn.execute(&self.allow_connections(false)).map_err(rights)?;
        self.see_sessions_out(ours, swap.disconnect, options.lock_timeout.unwrap_or(GRACE).max(GRACE))?;
        // The run lock goes with this connection. Nobody can come in to take it.
        drop(original);
        (swap.reached)(Stage::Blocked);
        let created = self.conn.execute(&format!("CREATE DATABASE {clone} TEMPLATE {home}"));
        created.map_err(|error| if error.code() == Some("42501") { rights(error) } else { error })?;
        self.carry_over()?;
        (swap.reached)(Stage::Copied);

        let scratch = Scratch { server: self.server.clone(), name: self.clone.clone(), lease: None, _note: None };
        let conn = self.server.open(&self.clone)?;
        let mut engine = Postgres::new(conn, self.server.clone(), options, Access::Write, Some(scratch));
        engine.start(options, false)?;
        drop((swap.migrate)(Box::new(engine))?);
        (swap.reached)(Stage::Migrated);

        let kept = kept_name(&self.home, LONGEST_NAME, |name| {
            Ok(self.conn.value(&format!("SELECT 1 FROM pg_database WHERE datname = {}", literal(name)))?.is_some())
        })?;
        self.conn.execute(&format!("BEGIN; ALTER DATABASE {home} RENAME TO {}", quote(&kept)))?;
        (swap.reached)(Stage::Moved);
        self.conn.execute(&format!(
            "ALTER DATABASE {clone} RENAME TO {home}; ALTER DATABASE {} ALLOW_CONNECTIONS true; COMMIT",
            quote(&kept)
        ))?;
        (swap.reached)(Stage::Swapped);
        Ok(kept)
    }

    /// Waits for the other sessions to end, and refuses with a list of those that do not.
    fn see_sessions_out(&mut self, ours: i64, disconnect: bool, wait: Duration) -> Result<()> {
        let others = format!(
            "FROM pg_stat_activity WHERE datname = {} AND pid <> {ours} AND usesysid IS NOT NULL",
            literal(&self.home)
        );
        let list = format!(
            "SELECT format('session %s (%s), %s', pid,
                 concat_ws(', ', usename, nullif(application_name, ''), host(client_addr)), coalesce(state, 'connected')
             ) AS text {others} ORDER BY pid"
        );
        let started = Instant::now();
        loop {
            if disconnect {
                self.conn.execute(&format!("SELECT pg_terminate_backend(pid) {others}"))?;
            }
            let sessions = self.conn.rows(&list)?;
            if sessions.is_empty() {
                return Ok(());
            }
            if started.elapsed() >= wait {
                let error = Error::refused("PostgreSQL cannot clone a database that has other sessions");
                let error = sessions.iter().fold(error, |error, session| error.detail(session.text("text")));
                return Err(error.hint("stop the application, or end its sessions with --disconnect"));
            }
            std::thread::sleep(POLL);
        }
    }

    /// Gives the clone what belongs to the database and not to its contents, none of which a template passes on.
    fn carry_over(&mut self) -> Result<()> {
        let names = format!("WITH names (home, clone) AS (VALUES ({}, {}))", literal(&self.home), literal(&self.clone));
        for row in self.conn.rows(&format!("{names} {}", include_str!("carry_over.sql")))? {
            let sql = row.text("statement");
            self.conn
                .execute(sql)
                .map_err(|error| error.context("cannot set the clone up").detail(format!("in: {sql}")))?;
        }
        Ok(())
    }

    fn back_out(&mut self) -> Result<()> {
        self.conn.execute("ROLLBACK")?;
        let is_closed =
            format!("SELECT 1 FROM pg_database WHERE datname = {} AND NOT datallowconn", literal(&self.home));
        if self.conn.value(&is_closed)?.is_some() {
            self.conn.execute(&self.allow_connections(true))?;
        }
        self.conn.execute(&format!("DROP DATABASE IF EXISTS {} WITH (FORCE)", quote(&self.clone)))
    }
}
