//! Starting a history from a database that exists.

use super::dump::Dump;
use super::written::{self, Written, unproven};
use crate::database::Database;
use crate::execute::Report;
use crate::migration::{Migration, Placeholders, Set, draft};
use crate::project::Project;
use crate::schema::{Catalog, Effect, Key, RenameMap};
use crate::scratch::Scratch;
use crate::words::some_of;
use crate::{Error, Result, sync};

#[derive(Debug)]
pub enum Bootstrapped {
    /// It wrote a genesis, and recorded it.
    Written {
        genesis: Written,
        tables: u64,
        /// How many views, routines and other objects.
        others: u64,
        /// How many rows of constants tables.
        rows: u64,
    },
    /// The directory has a genesis already, which the database matches.
    Adopted(Report),
}

/// Writes a genesis of all that the database holds, and records it as applied. None of the user's objects changes.
pub fn bootstrap(project: &Project, database: &mut Database, set: &Set) -> Result<Bootstrapped> {
    refuse_if_tracked(database)?;
    if database.tracked_schema()?.objects.is_empty() {
        return Err(Error::refused(format!("{} is empty, so there is nothing to record", database.url()))
            .hint("name the database that has the tables with --database-url"));
    }
    if let Some(report) = sync::adopt_genesis(database, set)? {
        return Ok(Bootstrapped::Adopted(report));
    }
    sync::track_idle_ledgers(database)?;
    let schema = database.tracked_schema()?;
    if let Some(hidden) = schema.hidden().next() {
        return Err(Error::refused(format!(
            "this role may not read the database's {hidden}, so a genesis would lack them"
        ))
        .hint("use a role with all privileges on the database"));
    }
    let mut warnings = Vec::new();
    let constants: Vec<Key> =
        schema.tables().map(|it| it.key.clone()).filter(|key| project.config.is_constant(key)).collect();
    if constants.len() < project.config.constants.len() {
        warnings.push("`constants` in instep.toml names a table that the database lacks".to_owned());
    }
    let dump = Dump::read(database, schema, |key| constants.contains(key))?;
    warnings.extend(dump.omissions(database.engine.as_mut(), "the genesis")?);
    let genesis =
        draft_genesis(set, &database.engine.script(&dump.statements(database.engine.as_ref(), &Catalog::default())?))?;
    // A production role often may not create databases, and reading is all that it was asked to do.
    let built = match Scratch::beside(database) {
        Ok(scratch) => prove(&dump, &genesis, set, scratch)?,
        Err(error) => {
            let cure = error.next_step().map(|hint| format!("; {hint}")).unwrap_or_default();
            warnings.push(format!("the genesis was not tried out: {}{cure}", error.message()));
            Catalog::default()
        }
    };
    let lost = dump.lost_in(&built).into_iter();
    warnings.extend(lost.map(|what| format!("instep does not track {what}, so the genesis may lack it")));
    let record = || {
        sync::record_applied(
            database,
            &[(&genesis, Effect::between(&Catalog::default(), &dump.schema, RenameMap::default(), |_| 0))],
        )
    };
    let genesis = Written { warnings, ..written::write(project, &genesis, record)? };
    let tables = dump.schema.tables().count() as u64;
    let others = dump.schema.objects.len() as u64 - tables;
    Ok(Bootstrapped::Written { genesis, tables, others, rows: dump.rows() })
}

fn refuse_if_tracked(database: &Database) -> Result<()> {
    let active = database.records().active_names();
    if active.is_empty() {
        return Ok(());
    }
    Err(Error::refused(format!("{} has run migrations already: {}", database.url(), some_of(&active)))
        .detail("A database runs only one genesis, before all others.")
        .nothing_changed()
        .hint("record changes made by hand with `instep capture NAME`, or start over with `instep bootstrap --forget`"))
}

fn draft_genesis(set: &Set, script: &str) -> Result<Migration> {
    let up = format!("-- The database as `instep bootstrap` found it.\n-- instep: genesis\n\n{script}");
    let mut genesis = draft::new(set, "genesis", chrono::Utc::now(), &up, "")?;
    // It has no down on purpose, and only Diesel insists on the file.
    genesis.files.retain(|file| !file.bytes.is_empty() || genesis.layout.has_folders());
    Migration::from_files(&genesis.name, genesis.layout, genesis.files, &Placeholders::new())
}

/// Returns the schema that the genesis builds.
fn prove(dump: &Dump, genesis: &Migration, set: &Set, scratch: Scratch) -> Result<Catalog> {
    let mut scratch = dump.prove(&[genesis], scratch).map_err(|error| unproven("the genesis", error))?;
    let built = scratch.inspect()?;
    let all: Vec<&Migration> = std::iter::once(genesis).chain(set.effective(&|_| false)).collect();
    scratch.replay(&all).map(|_| built).map_err(|error| {
        Error::refused("the directory has migrations that cannot follow a genesis of this database")
            .detail(error.message())
            .nothing_changed()
            .hint("if another tool ran them, `instep load` adopts its ledger; otherwise move them away first")
    })
}
