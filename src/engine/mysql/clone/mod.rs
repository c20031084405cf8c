//! Clone and swap. MariaDB cannot rename a database, so the tables change places.
//!
//! One connection, the fence, locks every table from the copy until it has renamed them away.
//! From then on no write can reach them, so none is acknowledged and then lost.

mod exchange;
mod fill;

use std::time::Duration;

use url::Url;

use self::exchange::Journal;
use super::backup::refuse_other_definers;
use super::connection::{Connection, number};
use super::guard::Sandbox;
use super::location::Address;
use super::text::{quote, string};
use super::{Mysql, fact};
use crate::engine::backup_and_swap::{
    CloneAndSwap, Recovery, Stage, Swap, Swapped, abandoned, clone_name, kept_name, still_swapping,
};
use crate::engine::mysql::connection::database_name;
use crate::engine::mysql::row::cell;
use crate::engine::{Access, Engine, Options, Schema};
use crate::schema::Catalog;
use crate::{Error, ErrorKind, Result};

const LONGEST_NAME: usize = 64;
/// How long a step of the swap itself waits for a lock. Giving up there costs more than waiting.
const SWAP_WAIT: Duration = Duration::from_secs(60);
/// The named locks of the two connections. After a kill they last until the server ends their statements.
const SESSIONS: [&str; 2] = ["swap", "fence"];

impl CloneAndSwap for Address {
    fn swap(&self, options: &Options, _original: Box<dyn Engine>, mut swap: Swap) -> Result<Swapped> {
        let url = &self.0;
        let mut home = open_for_swap(url, &database_name(url)?, options)?;
        hold(&mut home, SESSIONS[0], SWAP_WAIT)?;
        let before = home.inspect()?;
        refuse_what_cannot_move(&mut home, &before)?;
        let mut databases = home.conn.first_cells("SHOW DATABASES")?;
        let kept = kept_name(&home.database, LONGEST_NAME, |name| Ok(databases.iter().any(|other| other == name)))?;
        databases.push(kept.clone());
        if let Err(error) = replace(&mut home, before, kept, databases, options, &mut swap) {
            return match exchange::settle_swap(&mut home) {
                Ok(Some(Recovery::Completed(swapped))) => Ok(swapped),
                settled => Err(abandoned(error, settled.map(drop))),
            };
        }
        (swap.reached)(Stage::Swapped);
        let unfinished = |error: Error| {
            error
                .detail("The tables are swapped, and the views, routines or triggers may not be.")
                .hint("run `instep repair`")
        };
        exchange::complete(&mut home).map_err(unfinished)
    }

    /// The fence holds on the primary alone, and a replica applies the steps of the swap one by one.
    fn replica_warning(&self, engine: &mut dyn Engine) -> Result<Option<String>> {
        let status = engine.query("SHOW GLOBAL STATUS LIKE 'Slaves_connected'", &[])?.concat();
        let has_replicas = status.get(1).and_then(|count| count.as_str()).is_some_and(|count| count != "0");
        let warning = "sessions on the replicas are not kept out: they find tables missing while a replica applies the swap, \
        and replicas lag while they copy the rows";
        Ok(has_replicas.then(|| warning.to_owned()))
    }

    fn recover(&self, options: &Options, wait: Duration) -> Result<Option<Recovery>> {
        let url = &self.0;
        // Whatever is wrong with the connection, the caller's own will report.
        let Ok(mut home) = open_for_swap(url, &database_name(url)?, options) else { return Ok(None) };
        if !has_clone(&mut home)? && exchange::journal_table(&mut home.conn)?.is_none() {
            return Ok(None);
        }
        SESSIONS.iter().try_for_each(|session| hold(&mut home, session, wait))?;
        exchange::settle_swap(&mut home)
    }
}

fn open_for_swap(url: &Url, database: &str, options: &Options) -> Result<Mysql> {
    let options = Options { lock_timeout: Some(SWAP_WAIT), ..options.clone() };
    Mysql::over(Connection::open(url, Some(database), &options)?, url, database.to_owned(), &options, Access::Write)
}

/// Keeps every command from taking a database whose tables are on the move for one that has none.
pub(super) fn refuse_mid_swap(db: &mut Mysql) -> Result<()> {
    if exchange::journal_table(&mut db.conn)?.is_none() {
        return Ok(());
    }
    Err(Error::new(ErrorKind::Crashed, "the database is in the middle of a `deploy --clone`")
        .hint("if that is no longer running, `instep repair` completes it or backs it out"))
}

fn hold(db: &mut Mysql, session: &str, wait: Duration) -> Result<()> {
    let row = db.conn.row(&format!("SELECT GET_LOCK({}, {})", db.lock.name(session), wait.as_secs()))?;
    if cell(&row, 0) == "1" { Ok(()) } else { Err(still_swapping()) }
}

/// The tables of a database, those of the ledger included.
fn tables_of(conn: &mut Connection, database: &str) -> Result<Vec<String>> {
    conn.first_cells(&format!(
        "SELECT table_name FROM information_schema.tables WHERE table_schema = {} AND table_type = 'BASE TABLE'",
        string(database)
    ))
}

fn collation_of(conn: &mut Connection, database: &str) -> Result<Option<String>> {
    let sql = "SELECT default_collation_name FROM information_schema.schemata WHERE schema_name =";
    Ok(conn.first_cells(&format!("{sql} {}", string(database)))?.pop())
}

fn has_clone(db: &mut Mysql) -> Result<bool> {
    Ok(collation_of(&mut db.conn, &clone_name(&db.database))?.is_some())
}

/// Creates an empty database with this one's defaults.
fn create_sibling(db: &mut Mysql, name: &str) -> Result<()> {
    let collation = cell(&db.conn.row("SELECT @@collation_database")?, 0);
    let created = db.conn.execute(&format!("CREATE DATABASE {} COLLATE {}", quote(name), quote(&collation)));
    created.map_err(|failure| match number(&failure) {
        Some(1044) => failure.hint(format!(
            r"have an administrator grant this role ALL on `\_instep\_%`.* and on `{}\_old\_%`.*",
            db.database
        )),
        _ => failure,
    })
}

fn refuse_what_cannot_move(db: &mut Mysql, catalog: &Catalog) -> Result<()> {
    let mut obstacles = catalog.uncovered.clone();
    if db.server.is_mysql {
        obstacles.push("MySQL keeps its lock on a table that is renamed, so this needs MariaDB".to_owned());
    }
    obstacles.extend(db.conn.first_cells(
        "SELECT CONCAT('the foreign key of ', constraint_schema, '.', table_name, ' would follow the old table') \
         FROM information_schema.referential_constraints \
         WHERE unique_constraint_schema = DATABASE() AND constraint_schema <> DATABASE()",
    )?);
    if obstacles.is_empty() {
        let facts = catalog.iter().flat_map(|it| it.parts.iter().map(|part| &part.facts).chain([&it.facts]));
        let definers = facts.filter_map(|facts| facts.get(fact::DEFINER)).filter(|it| **it != db.server.definer);
        return refuse_other_definers(&mut db.conn, definers.cloned().collect());
    }
    Err(Error::refused("a clone of this database would not carry everything over")
        .detail(obstacles.join("\n"))
        .hint("deploy without --clone"))
}

/// Clones the database, has the clone migrated, and goes as far as the one rename that puts the new tables in place.
fn replace(
    db: &mut Mysql,
    before: Catalog,
    kept: String,
    databases: Vec<String>,
    options: &Options,
    swap: &mut Swap,
) -> Result<()> {
    let (home, name) = (db.database.clone(), clone_name(&db.database));
    // A missing right should show before the application is made to wait.
    create_sibling(db, &kept)?;
    db.conn.execute(&format!("DROP DATABASE {}", quote(&kept)))?;
    create_sibling(db, &name)?;
    let mut clone = open_for_swap(&db.url, &name, options)?;
    clone.sandbox = Some(Sandbox::new(home.clone(), name.clone(), databases));
    let mut fence =
        Mysql::over(Connection::open(&db.url, Some(&home), options)?, &db.url, home.clone(), options, Access::Write)?;
    hold(&mut fence, SESSIONS[1], SWAP_WAIT)?;

    let old_tables = tables_of(&mut db.conn, &home)?;
    fill::copy(&mut fence, &mut clone, &before, &old_tables, swap)?;
    (swap.reached)(Stage::Copied);
    let mut clone = (swap.migrate)(Box::new(clone))?;
    (swap.reached)(Stage::Migrated);

    let after = clone.inspect()?;
    refuse_what_cannot_move(db, &after)?;
    let journal = Journal {
        kept,
        old_tables,
        new_tables: tables_of(&mut db.conn, &name)?,
        before: before.objects.values().cloned().collect(),
        after: after.objects.values().cloned().collect(),
        collation: collation_of(&mut db.conn, &name)?.unwrap_or_default(),
    };
    exchange::exchange(db, fence, clone.as_mut(), &journal, swap.reached)
}
