//! The SQLite engine on its own, judged by the `sqlite3` client.

mod rows;
mod schema;
mod session;

use instep::Result;
use instep::internals::engine::{self, Access, Engine, Mode, Options};
use instep::internals::schema::{Catalog, Key, Kind as ObjectKind, Object};
use instep::internals::sql::{self, Dialect};

use crate::support::{Db, Kind};

/// A database that the client set up, and a connection to it.
fn database(setup: &str) -> (Db, Box<dyn Engine>) {
    let db = Db::new(Kind::Sqlite);
    db.sql(setup);
    let engine = open(&db, &Options::default());
    (db, engine)
}

fn open(db: &Db, options: &Options) -> Box<dyn Engine> {
    engine::connect(&db.database_url(), options, Access::Create).unwrap()
}

fn key(table: &str) -> Key {
    Key::new(ObjectKind::Table, table)
}

fn table(engine: &mut dyn Engine, name: &str) -> Object {
    engine.inspect().unwrap().get(&key(name)).unwrap().clone()
}

fn dump(catalog: &Catalog) -> String {
    catalog.iter().map(Object::dump).collect()
}

/// Runs a script as a sync does, and returns the mode that it needed.
fn migrate(engine: &mut dyn Engine, script: &str) -> Result<Mode> {
    let statements = sql::split(script, Dialect::Sqlite)?;
    let catalog = engine.inspect()?;
    let mode = engine.mode(&statements, &catalog);
    let shared = mode == Mode::Shared;
    if shared {
        engine.begin()?;
    }
    let result = engine.start_script(&statements).and_then(|()| {
        statements.iter().filter(|s| !shared || s.control.is_none()).try_for_each(|s| engine.run(s))?;
        engine.check_script()
    });
    if result.is_err() {
        engine.rollback()?;
    }
    engine.end_script()?;
    if shared && result.is_ok() {
        engine.commit()?;
    }
    result.map(|()| mode)
}
