//! Backups through SQLite's backup API, which copies pages under SQLite's own locks.

use std::path::Path;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::backup::{Backup, StepResult};
use rusqlite::{Connection, OpenFlags};

use super::location::DatabaseFile;
use super::session::open;
use crate::engine::backup_and_swap::Backups;
use crate::engine::sqlite::trace::traced;
use crate::engine::{Access, Options};
use crate::{Error, ErrorKind, Result};

impl Backups for DatabaseFile {
    fn backup_name(&self) -> Result<(String, &'static str)> {
        Ok((self.0.file_stem().unwrap_or_default().to_string_lossy().into_owned(), "db"))
    }

    fn backup(&self, options: &Options, file: &Path) -> Result<Vec<String>> {
        let source = open::open(&self.0, options, Access::Read)?;
        let mut target = Connection::open(file).and_then(traced)?;
        // A journal would be one more file with rows in it, and an unfinished backup is thrown away.
        target.execute_batch("PRAGMA journal_mode = OFF")?;
        finish(&Backup::new(&source.db, &mut target)?).map(|()| Vec::new())
    }

    fn check_backup(&self, file: &Path) -> Result<()> {
        let backup = open_unchanging(file)?;
        let verdict: String = backup.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
        let sql = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size";
        let size: i64 = backup.query_row(sql, [], |row| row.get(0))?;
        let length = file.metadata().map_err(|cause| Error::io("read", file, cause))?.len();
        if length == 0 || i64::try_from(length).is_ok_and(|length| length < size) {
            return Err(Error::input("it is cut short"));
        }
        if verdict == "ok" { Ok(()) } else { Err(Error::input("SQLite finds it damaged").detail(verdict)) }
    }

    /// Writes into the file that is there, so that open connections go on and see the backup's contents.
    fn restore(&self, options: &Options, file: &Path) -> Result<()> {
        let (backup, mut target) = (open_unchanging(file)?, open::open(&self.0, options, Access::Create)?);
        finish(&Backup::new(&backup, &mut target.db)?)
    }
}

/// Copies all the pages that are left, and commits.
pub(super) fn finish(backup: &Backup) -> Result<()> {
    match backup.step(-1)? {
        StepResult::Done => Ok(()),
        _ => Err(busy()),
    }
}

pub(super) fn busy() -> Error {
    Error::new(ErrorKind::Locked, "the database is locked: another program has a transaction open")
        .hint("finish that transaction or close the program, then try again")
}

/// Opens a file without making a log beside it. One that has a log already is read with it.
fn open_unchanging(file: &Path) -> Result<Connection> {
    let has_log = super::file::beside(file, "-wal").exists();
    let name = percent_encode(file.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC);
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
    Ok(Connection::open_with_flags(format!("file:{name}?immutable={}", u8::from(!has_log)), flags).and_then(traced)?)
}
