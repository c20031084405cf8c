//! The session's settings: those that psql would give a script, and fixed ones for instep's own work.
//!
//! A rollback takes a `SET` back, so nothing here remembers what is in force.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::Duration;

use super::role::Role;
use super::server::Server;

use super::connection::{Connection, SessionState};
use super::quote::{literal, quote};
use crate::Result;
use crate::engine::{Access, Options};

/// What instep is about to do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Inspect,
    Define,
    MoveRows,
}

/// Makes the text of a value or of an expression the same for every role and server.
const TEXT_FORMS: [(&str, &str); 9] = [
    ("datestyle", "ISO, MDY"),
    ("intervalstyle", "postgres"),
    ("extra_float_digits", "3"),
    ("bytea_output", "hex"),
    ("standard_conforming_strings", "on"),
    ("array_nulls", "on"),
    ("xmloption", "content"),
    ("lc_monetary", "C"),
    ("statement_timeout", "0"),
];

const CATALOG_PATH: &str = "pg_catalog, pg_temp";

/// The catalogs grow under a prepared plan while their statistics stand still, so every plan uses indexes.
const INSPECT: [(&str, &str); 7] = [
    ("search_path", CATALOG_PATH),
    ("timezone", "UTC"),
    ("quote_all_identifiers", "off"),
    ("jit", "off"),
    ("enable_seqscan", "off"),
    ("enable_bitmapscan", "off"),
    ("plan_cache_mode", "force_generic_plan"),
];

/// With `row_security` off, a policy that would hide rows is an error.
const MOVE_ROWS: [(&str, &str); 2] = [("timezone", "UTC"), ("row_security", "off")];

const DEFINE: [(&str, &str); 3] =
    [("check_function_bodies", "off"), ("default_tablespace", ""), ("default_table_access_method", "heap")];

/// What sqlx sends when it connects, over the settings of the server, the database and the role.
const OVERRIDDEN: [(&str, &str); 2] = [("timezone", "PGTZ"), ("datestyle", "PGDATESTYLE")];

/// Stored settings that instep needs as they are, or that name an object which a database may lack.
const LEFT_ALONE: [&str; 5] =
    ["client_encoding", "application_name", "default_text_search_config", "default_tablespace", "temp_tablespaces"];

#[derive(Clone, Default)]
pub(super) struct Settings {
    /// The server's own values of what sqlx overrides.
    of_server: BTreeMap<String, String>,
    /// What the options ask for.
    own: BTreeMap<String, String>,
    session_sql: String,
    /// The statements that take a new session to where a script starts.
    set_up: String,
    /// The search path and the time zone there.
    search_path: String,
    time_zone: String,
    /// A script has changed the stored settings of the database or the role.
    pub stale: bool,
    pub is_read_only: bool,
}

/// The statements before and after a reading of the catalogs, which share its round trips.
#[derive(Default)]
pub(super) struct Frame {
    opening: &'static str,
    closing: Option<String>,
    is_open: bool,
}

impl Frame {
    /// What has to come before the next query. Each statement ends with the only `;` that it has.
    pub fn open(&mut self) -> &'static str {
        if std::mem::replace(&mut self.is_open, true) { "" } else { self.opening }
    }

    /// What may come after a query that is likely to be the last.
    pub fn close(&mut self) -> &str {
        self.is_open = self.closing.is_none();
        self.closing.as_deref().unwrap_or_default()
    }
}

impl Settings {
    /// Works out where a script starts on a new session, and takes the session there.
    pub fn init(
        &mut self,
        conn: &mut Connection,
        server: &Server,
        role: &Role,
        access: Access,
        options: &Options,
    ) -> Result<()> {
        self.is_read_only = access == Access::Read;
        let own = [
            (
                "lock_timeout",
                options.lock_timeout.map(|limit| limit.as_millis().clamp(1, i32::MAX as u128).to_string()),
            ),
            ("search_path", server.search_path()),
            ("role", role.name().map(str::to_owned)),
            ("default_transaction_read_only", self.is_read_only.then(|| "on".to_owned())),
            // The process of a killed run gives up the run lock even in the middle of a statement.
            ("client_connection_check_interval", can_watch_client(conn).then(|| "1000".to_owned())),
        ];
        self.own = own.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))).collect();
        self.session_sql = options.session_sql.clone().unwrap_or_default();
        self.of_server = server_settings(conn)?;
        self.load(conn, server)
    }

    /// Takes the settings that another connection to the same URL has worked out.
    pub fn adopt(&mut self, conn: &mut Connection, access: Access, other: &Settings, options: &Options) -> Result<()> {
        let session_sql = options.session_sql.clone().unwrap_or_default();
        *self = Settings { session_sql, is_read_only: access == Access::Read, ..other.clone() };
        self.restart_session(conn)
    }

    /// A concurrent index build queues nobody while it waits, and a timeout would leave an invalid index.
    pub fn without_lock_timeout(&self, conn: &mut Connection, sql: &str) -> Result<()> {
        if !self.own.contains_key("lock_timeout") {
            return conn.execute(sql);
        }
        let limit = conn.value("SHOW lock_timeout; SET lock_timeout = 0")?.unwrap_or_default();
        let ran = conn.execute(sql);
        ran.and(conn.execute(&format!("SET lock_timeout = {}", literal(&limit))))
    }

    /// Works out where a script starts, and takes the session there.
    fn load(&mut self, conn: &mut Connection, server: &Server) -> Result<()> {
        let mut settings = self.of_server.clone();
        // A scratch database takes the settings of the real one, under its own.
        let stored = format!(
            "SELECT lower(split_part(item, '=', 1)) AS name, substr(item, strpos(item, '=') + 1) AS setting
             FROM pg_catalog.pg_db_role_setting s LEFT JOIN pg_catalog.pg_database d ON d.oid = s.setdatabase,
                 unnest(s.setconfig) item
             WHERE (s.setdatabase = 0 OR d.datname IN (current_database(), {}))
                 AND (s.setrole = 0 OR pg_get_userbyid(s.setrole) = session_user)
                 AND coalesce(
                     (SELECT context = 'user' FROM pg_catalog.pg_settings WHERE lower(name) = lower(split_part(item, '=', 1))),
                     split_part(item, '=', 1) LIKE '%.%')
             ORDER BY s.setrole <> 0, s.setdatabase <> 0, d.datname = current_database()",
            literal(server.home())
        );
        // Most servers have none, and to plan that query takes longer than to connect.
        if conn.value("SELECT 1 FROM pg_catalog.pg_db_role_setting LIMIT 1")?.is_some() {
            let rows = conn.rows(&stored)?;
            settings.extend(rows.iter().map(|row| (row.text("name").into(), row.text("setting").into())));
        }
        for word in server.startup_options().split_whitespace() {
            let Some((name, value)) = word.trim_start_matches("-c").trim_start_matches('-').split_once('=') else {
                continue;
            };
            let name = name.to_lowercase().replace('-', "_");
            match OVERRIDDEN.iter().any(|(overridden, _)| *overridden == name) {
                true => settings.insert(name, value.to_owned()),
                false => settings.remove(&name),
            };
        }
        settings.extend(OVERRIDDEN.iter().filter_map(|(name, from)| Some(((*name).into(), std::env::var(from).ok()?))));
        settings.retain(|name, _| !LEFT_ALONE.contains(&name.as_str()));
        settings.extend(self.own.clone());
        self.set_up = assign(settings.iter().map(|(name, value)| (name.as_str(), value.as_str())));
        self.restart_session(conn)?;
        let now = conn.rows(
            "SELECT current_setting('search_path') AS path, current_setting('timezone') AS zone, \
             current_setting('lock_timeout') AS timeout, pg_catalog.pg_backend_pid() AS process",
        )?;
        if let Some(now) = now.first() {
            (self.search_path, self.time_zone) = (now.text("path").into(), now.text("zone").into());
            conn.blocker_watch.waiter = conn.blocker_watch.is_wanted.then(|| now.number("process"));
            conn.blocker_watch.expect(duration(now.text("timeout")));
        }
        Ok(())
    }

    /// Takes the session to where a script starts. An open transaction and the run lock stay.
    pub fn reset_session(&mut self, conn: &mut Connection, server: &Server) -> Result<()> {
        if self.stale { self.load(conn, server) } else { self.restart_session(conn) }
    }

    fn restart_sql(&self) -> String {
        let reset = "SET SESSION AUTHORIZATION DEFAULT; RESET ROLE; RESET ALL; CLOSE ALL; DISCARD SEQUENCES";
        let temporary = if self.is_read_only { "" } else { "DISCARD TEMP" };
        format!("{reset}; {temporary}; {}", self.set_up)
    }

    fn restart_session(&self, conn: &mut Connection) -> Result<()> {
        conn.defer(String::new());
        conn.execute(&self.restart_sql())?;
        self.run_session_sql(conn)
    }

    pub fn run_session_sql(&self, conn: &mut Connection) -> Result<()> {
        if self.session_sql.is_empty() {
            return Ok(());
        }
        conn.execute(&self.session_sql).map_err(|error| error.context("session_sql"))
    }

    /// Shows `text` to other sessions as the name of this one.
    pub fn name_session(&mut self, conn: &mut Connection, text: &str) -> Result<()> {
        let sql = assign([("application_name", text)].into_iter());
        self.own.insert("application_name".to_owned(), text.to_owned());
        self.set_up += &sql;
        conn.execute(&sql)
    }

    /// Does `work` under fixed settings, and then puts back those that were in force.
    pub fn with<T>(
        &self,
        conn: &mut Connection,
        purpose: Purpose,
        work: impl FnOnce(&mut Connection) -> Result<T>,
    ) -> Result<T> {
        // The bodies of functions that defaults, checks and indexes call count on the usual path.
        let path = ("search_path", self.search_path.as_str());
        let particular = match purpose {
            Purpose::Inspect => INSPECT.to_vec(),
            Purpose::MoveRows => [&MOVE_ROWS[..], &[path]].concat(),
            // To change a column's type back, use the zone in which a script changed it.
            Purpose::Define => [&DEFINE[..], &[path, ("timezone", &self.time_zone)]].concat(),
        };
        let wanted: Vec<(&str, &str)> = TEXT_FORMS.into_iter().chain(particular).collect();
        let reads: String = wanted.iter().map(|(name, _)| format!("SHOW {name}; ")).collect();
        let were = conn.rows(&(reads + &assign(wanted.iter().copied())))?;
        let restore = assign(wanted.iter().zip(&were).map(|((name, _), was)| (*name, was.at(0).unwrap_or_default())));
        let result = conn.as_self(work);
        put_back(conn, restore, result)
    }

    /// Like [`Settings::with`], for reading the catalogs. `work` has to send all its SQL in the frame that it is given.
    pub fn inspecting<T>(
        &self,
        conn: &mut Connection,
        in_script: bool,
        work: impl FnOnce(&mut Connection, &mut Frame) -> Result<T>,
    ) -> Result<T> {
        static SETTINGS: LazyLock<String> = LazyLock::new(|| assign(TEXT_FORMS.into_iter().chain(INSPECT)));
        if in_script || !self.session_sql.is_empty() {
            return self.with(conn, Purpose::Inspect, |conn| work(conn, &mut Frame::default()));
        }
        // After a script, the reset for the next one goes out with the last query.
        let closing = (conn.state == Some(SessionState::AfterScript)).then(|| self.restart_sql());
        let mut frame = Frame { opening: &SETTINGS, closing, is_open: false };
        let result = work(conn, &mut frame);
        if result.is_ok() && !frame.is_open {
            conn.state = Some(SessionState::AfterReset);
            return result;
        }
        // Between scripts, the settings to go back to are known without asking.
        put_back(conn, format!("RESET ALL; {}", self.set_up), result)
    }
}

/// Has a lock timeout, as it is set now, name the sessions that caused it.
pub(super) fn watch_for_blockers(conn: &mut Connection) -> Result<()> {
    // `SHOW` takes no snapshot, so a script may still go on to set its transaction's isolation level.
    let timeout = conn.value("SHOW lock_timeout")?.unwrap_or_default();
    conn.blocker_watch.expect(duration(&timeout));
    Ok(())
}

fn can_watch_client(conn: &mut Connection) -> bool {
    conn.version() >= 140_000 && conn.execute("SET client_connection_check_interval = 1000").is_ok()
}

/// Only a privileged role can read the server's files. The log's zone is as a rule the same.
fn server_settings(conn: &mut Connection) -> Result<BTreeMap<String, String>> {
    let mut sql = "SELECT 'timezone' AS name, current_setting('log_timezone') AS setting;".to_owned();
    let readable = "SELECT has_table_privilege('pg_catalog.pg_file_settings', 'SELECT') \
        AND has_function_privilege('pg_catalog.pg_show_all_file_settings()', 'EXECUTE')";
    if conn.is_true(readable)? {
        sql += "SELECT lower(name) AS name, setting FROM pg_catalog.pg_file_settings \
            WHERE lower(name) IN ('timezone', 'datestyle') AND error IS NULL ORDER BY seqno";
    }
    Ok(conn.rows(&sql)?.iter().map(|row| (row.text("name").into(), row.text("setting").into())).collect())
}

fn put_back<T>(conn: &mut Connection, restore: String, result: Result<T>) -> Result<T> {
    match result {
        // A reset may come first, which makes this needless.
        Ok(_) => conn.defer(restore),
        // In a failed transaction nothing can be set, and the rollback restores the settings.
        Err(_) => drop(conn.execute(&restore)),
    }
    result
}

/// A time as the server shows it, such as `200ms` or `1min`.
fn duration(shown: &str) -> Duration {
    let number = shown.trim_end_matches(char::is_alphabetic);
    let unit = match &shown[number.len()..] {
        "s" => 1000,
        "min" => 60_000,
        "h" => 3_600_000,
        "d" => 86_400_000,
        _ => 1,
    };
    Duration::from_millis(number.parse().unwrap_or(0) * unit)
}

/// `SET` takes a tenth of the time of `set_config`, and would read a list of names as one name.
fn assign<'a>(settings: impl Iterator<Item = (&'a str, &'a str)>) -> String {
    let statement = |(name, value): (&str, &str)| match name {
        "search_path" if value == CATALOG_PATH => format!("SET search_path = {CATALOG_PATH};"),
        _ if name.contains('.') || ["path", "libraries", "tablespaces"].iter().any(|end| name.ends_with(end)) => {
            format!("SELECT pg_catalog.set_config({}, {}, false);", literal(name), literal(value))
        }
        _ => format!("SET {} = {};", quote(name), literal(value)),
    };
    settings.map(statement).collect()
}
