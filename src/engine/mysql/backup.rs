//! Backups as the SQL that `mariadb-dump` writes.

use url::Url;

use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::path::Path;
use std::process::Stdio;

use super::connection::{Connection, Settings, database_name, number};
use super::location::Address;
use super::program::Program;
use super::row::cell;

use super::text::quote;
use crate::engine::Options;
use crate::engine::backup_and_swap::{Backups, is_kept_name};
use crate::engine::tool::{self, Tool};
use crate::{Error, Result};

/// What is in a database, as the word and the name for `DROP`.
const OBJECTS: &str = "
    SELECT 'EVENT', event_name FROM information_schema.events WHERE event_schema = DATABASE();
    SELECT IF(table_type = 'VIEW', 'VIEW', 'TABLE'), table_name FROM information_schema.tables
    WHERE table_schema = DATABASE();
    SELECT routine_type, routine_name FROM information_schema.routines WHERE routine_schema = DATABASE()";

const DUMP: [&str; 2] = ["mariadb-dump", "mysqldump"];

impl Backups for Address {
    fn backup_name(&self) -> Result<(String, &'static str)> {
        Ok((database_name(&self.0)?, "sql"))
    }

    /// Fails unless the dump program is there, and new enough to know all that the server may hold.
    fn check_backup_tools(&self, options: &Options) -> Result<()> {
        let server = cell(&Connection::open(&self.0, None, options)?.row("SELECT VERSION()")?, 0);
        Program::find(DUMP, &server)?.refuse_if_older(&server)
    }

    fn backup(&self, options: &Options, file: &Path) -> Result<Vec<String>> {
        let url = &self.0;
        let database = database_name(url)?;
        let facts = open_for_programs(url, &database, options)?.row(
            "SELECT @@collation_database, EXISTS (SELECT 1 FROM information_schema.tables \
         WHERE table_schema = DATABASE() AND table_type = 'BASE TABLE' AND engine <> 'InnoDB'), VERSION()",
        )?;
        let program = Program::find(DUMP, &cell(&facts, 2))?;
        let mut dump = program.connected(url)?;
        // A restore must not set the server's list of transactions, and MariaDB has no such statistics.
        dump.args(
            program.is_mysql.then_some(["--set-gtid-purged=OFF", "--skip-column-statistics"]).into_iter().flatten(),
        );
        // Only InnoDB has snapshots. Other tables are consistent only while writers wait.
        dump.arg(if cell(&facts, 1) == "1" { "--lock-tables" } else { "--single-transaction" });
        // LOCK TABLES in the dump would refuse the rows of a table whose default uses a sequence.
        dump.args(["--skip-add-locks", "--routines", "--events", "--hex-blob", "--no-tablespaces", "--", &database]);
        let mut dump = Tool::start(&mut dump, Stdio::null(), Stdio::piped())?;
        let (output, target) = (dump.child.stdout.take(), tool::create(file)?);
        let written = output.map_or(Ok(()), |output| relay(output, target, &database, &cell(&facts, 0)));
        written.map_err(|cause| Error::io("write", file, cause))?;
        dump.finish().map(|()| Vec::new())
    }

    fn check_backup(&self, file: &Path) -> Result<()> {
        let (mut is_dump, mut is_whole) = (false, false);
        for line in BufReader::new(tool::open(file)?).split(b'\n') {
            let line = line.map_err(|cause| Error::io("read", file, cause))?;
            if line.starts_with(b"USE `") {
                return Err(Error::input("it switches to a database of its own choice with USE")
                    .hint("make the dump without --databases or --all-databases"));
            }
            is_dump |= line.starts_with(b"-- MariaDB dump") || line.starts_with(b"-- MySQL dump");
            is_whole = line.starts_with(b"-- Dump completed") || is_whole && line.trim_ascii().is_empty();
        }
        match (is_dump, is_whole) {
            (true, true) => Ok(()),
            (true, false) => Err(Error::input("it is cut short: the line that ends a dump is missing")),
            (false, _) => Err(Error::input("it is not a dump of mariadb-dump")),
        }
    }

    fn restore(&self, options: &Options, file: &Path) -> Result<()> {
        let url = &self.0;
        let database = database_name(url)?;
        let mut conn = open_for_programs(url, &database, options)?;
        let program = Program::find(["mariadb", "mysql"], &cell(&conn.row("SELECT VERSION()")?, 0))?;
        let client = |input: Stdio| {
            let mut client = program.connected(url)?;
            client.args(["--binary-mode", "--comments", &format!("--database={database}")]);
            Tool::start(&mut client, input, Stdio::null())?.finish()
        };
        // Nothing is dropped before the client is known to work.
        client(Stdio::null())?;
        refuse_other_definers(&mut conn, definers(file)?)?;
        for object in conn.switch(Settings::Exact).rows(OBJECTS)? {
            conn.execute(&format!("DROP {} IF EXISTS {}", cell(&object, 0), quote(&cell(&object, 1))))?;
        }
        client(tool::open(file)?.into())
    }
}

/// Writes a dump without its database's name, so that a restore under another name cannot reach the first.
fn relay(dump: impl io::Read, file: impl Write, database: &str, collation: &str) -> io::Result<()> {
    let (name, mut file) = (quote(database), BufWriter::new(file));
    writeln!(file, "ALTER DATABASE COLLATE {};", quote(collation))?;
    for line in BufReader::new(dump).split(b'\n') {
        let line = line?;
        let edited = std::str::from_utf8(&line).ok().and_then(|text| match text {
            _ if text.starts_with("ALTER DATABASE `") => Some(text.replacen(&format!("{name} "), "", 1)),
            _ if text.starts_with("  `") => Some(text.replace(&format!("val({name}."), "val(")),
            // A swap pauses the events of the database that it keeps.
            _ if text.starts_with("/*!50106 CREATE") && is_kept_name(database) => {
                Some(text.replacen(" DISABLE ON SLAVE ", " ENABLE ", 1))
            }
            _ => None,
        });
        file.write_all(edited.as_ref().map_or(&line, |text| text.as_bytes()))?;
        file.write_all(b"\n")?;
    }
    file.flush()
}

/// The `DEFINER` clauses of a dump.
fn definers(file: &Path) -> Result<BTreeSet<String>> {
    let mut found = BTreeSet::new();
    for line in BufReader::new(tool::open(file)?).split(b'\n') {
        let line = line.map_err(|cause| Error::io("read", file, cause))?;
        if line.starts_with(b"/*!") || line.starts_with(b"CREATE DEFINER=") {
            let text = String::from_utf8_lossy(&line);
            let clause = text.find("DEFINER=`").map(|at| text[at..].split_inclusive('`').take(4).collect::<String>());
            found.extend(clause.filter(|clause| clause.contains("`@`") && clause.ends_with('`')));
        }
    }
    Ok(found)
}

/// Refuses code that this role could drop, and then not create again for its definer.
pub(super) fn refuse_other_definers(conn: &mut Connection, definers: BTreeSet<String>) -> Result<()> {
    for definer in definers {
        match conn
            .execute(&format!("CREATE OR REPLACE {definer} VIEW _instep_probe AS SELECT 1; DROP VIEW _instep_probe"))
        {
            Err(failure) if number(&failure) == Some(1227) => {
                return Err(Error::refused(format!("this role may not create views and routines with {definer}"))
                    .hint("connect as that account, or as one with the SET USER privilege"));
            }
            other => other?,
        }
    }
    Ok(())
}

/// A connection to `database`, provided that the server's own programs can reach it too. They cannot switch roles.
fn open_for_programs(url: &Url, database: &str, options: &Options) -> Result<Connection> {
    let conn = Connection::open(url, Some(database), options)?;
    let Some(role) = conn.role.as_deref().map(quote) else { return Ok(conn) };
    Err(Error::refused(format!(
        "the user has its rights only after SET ROLE {role}, which the dump program cannot run"
    ))
    .hint(format!("as that user, run once: SET DEFAULT ROLE {role}")))
}
