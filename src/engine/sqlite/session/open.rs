//! Opening a database with the settings of the `sqlite3` client.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::config::DbConfig;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use rusqlite::{Connection, OpenFlags, ffi};

use super::{Script, math, script};
use crate::engine::sqlite::Sqlite;
use crate::engine::sqlite::file::beside;
use crate::engine::sqlite::trace::traced;
use crate::engine::{Access, Options};
use crate::{Error, ErrorKind, Result};

/// SQLite's own setting is not to wait at all, which any reader would trip.
const DEFAULT_WAIT: Duration = Duration::from_secs(10);
const LONGEST_WAIT: Duration = Duration::from_secs(7 * 24 * 60 * 60);

pub(in crate::engine::sqlite) fn open(path: &Path, options: &Options, access: Access) -> Result<Sqlite> {
    prepare_place(path, access)?;
    let db = open_file(path, options, access).map_err(|cause| match Error::from(cause) {
        error if error.kind() == ErrorKind::Input => {
            Error::input(format!("{} is not a SQLite database, or is encrypted", path.display()))
                .hint("check the path in the database URL")
        }
        error => crate::engine::sqlite::blockers::name(error, Some(path))
            .context(format_args!("cannot open {}", path.display())),
    })?;
    let canonical = path.canonicalize().map_err(|cause| Error::io("find", path, cause))?;
    let mut engine = configure(db, Some(canonical), options, options.confined)?;
    match access {
        Access::Read => engine.execute("PRAGMA query_only = ON")?,
        Access::Write | Access::Create => script::choose_journal(&mut engine)?,
    }
    Ok(engine)
}

pub(in crate::engine::sqlite) fn anonymous(options: &Options) -> Result<Sqlite> {
    configure(Connection::open("").and_then(traced)?, None, options, true)
}

fn configure(mut db: Connection, path: Option<PathBuf>, options: &Options, confined: bool) -> Result<Sqlite> {
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_FKEY, false)?;
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_DQS_DDL, true)?;
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_DQS_DML, true)?;
    db.set_prepared_statement_cache_capacity(64);
    math::register(&db)?;
    crate::engine::sqlite::probe::register_hash(&db)?;
    if confined {
        db.authorizer(Some(confine))?;
    }
    let script = Script::new(options.session_sql.as_deref())?;
    Ok(Sqlite { db, path, script, schema: Default::default(), lock: None })
}

fn prepare_place(path: &Path, access: Access) -> Result<()> {
    match path.metadata() {
        Ok(found) if found.is_dir() => {
            Err(Error::input(format!("{} is a directory, not a SQLite database", path.display())))
        }
        Ok(_) => Ok(()),
        Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(Error::io("open", path, cause)),
        Err(_) if access == Access::Create => path.parent().map_or(Ok(()), |parent| {
            std::fs::create_dir_all(parent).map_err(|cause| Error::io("create", parent, cause))
        }),
        Err(_) => Err(Error::new(ErrorKind::NoDatabase, format!("the database {} does not exist", path.display()))),
    }
}

fn open_file(path: &Path, options: &Options, access: Access) -> rusqlite::Result<Connection> {
    let has_log = beside(path, "-wal").exists();
    let flags = match access {
        Access::Create => OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE,
        // A reader must not fold another program's log into the file when it closes.
        Access::Read if has_log => OpenFlags::SQLITE_OPEN_READ_ONLY,
        // A read-only handle would leave its own -wal and -shm files behind, and could not get past
        // the journal of a killed writer. `query_only` keeps a reader from writing.
        Access::Read | Access::Write => OpenFlags::SQLITE_OPEN_READ_WRITE,
    };
    let open = |path: &Path, flags| -> rusqlite::Result<Connection> {
        let db = Connection::open_with_flags(path, flags | OpenFlags::SQLITE_OPEN_NO_MUTEX).and_then(traced)?;
        db.busy_timeout(options.lock_timeout.unwrap_or(DEFAULT_WAIT).min(LONGEST_WAIT))?;
        db.execute_batch("PRAGMA schema_version")?;
        Ok(db)
    };
    match open(path, flags) {
        // A WAL database in a directory that cannot be written. With no log, nobody is writing it.
        Err(rusqlite::Error::SqliteFailure(cause, _))
            if access == Access::Read
                && !has_log
                && matches!(cause.extended_code.get(), ffi::SQLITE_READONLY_DIRECTORY | ffi::SQLITE_CANTOPEN) =>
        {
            let name = percent_encode(path.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC);
            let uri = format!("file:{name}?immutable=1");
            open(Path::new(&uri), OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI)
        }
        result => result,
    }
}

/// Denies what names a file. `VACUUM` attaches its target, which has a name only with `INTO`.
fn confine(context: AuthContext<'_>) -> Authorization {
    match context.action {
        AuthAction::Attach { filename: "" | ":memory:" } => Authorization::Allow,
        AuthAction::Attach { .. } | AuthAction::Unknown { code: ffi::SQLITE_ATTACH, .. } => Authorization::Deny,
        AuthAction::Pragma { pragma_name, .. } if pragma_name.eq_ignore_ascii_case("temp_store_directory") => {
            Authorization::Ignore
        }
        _ => Authorization::Allow,
    }
}
