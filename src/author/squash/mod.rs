//! Replacing the first migrations with one.

mod draft;
mod fold;
mod prerequisites;

use std::collections::BTreeMap;

use self::draft::Drafter;
use self::prerequisites::{Prerequisites, Scope};
use super::dump::Dump;
use super::files;
use super::written::{self, Written, unproven};
use crate::database::Database;
use crate::engine::DatabaseUrl;
use crate::execute::Settings;
use crate::migration::draft::squash_name;
use crate::migration::{Migration, Operation, Replaced, Role, Set};
use crate::plan::full_name;
use crate::project::Project;
use crate::schema::Key;
use crate::scratch::Scratch;
use crate::sql::is_beyond_the_schema;
use crate::sql::{Dialect, Statement};
use crate::words::{count, some_of};
use crate::{Error, Result};

#[derive(Debug)]
pub struct Squashed {
    pub squash: Written,
    /// The migrations whose files it took the place of.
    pub replaced: Vec<String>,
    /// How many seed rows it inserts.
    pub rows: u64,
}

/// Replaces the migrations up to and with `to`, or all, by one that is proved beside the database at `url`.
pub fn squash(
    project: &Project,
    set: &Set,
    (url, settings): (&DatabaseUrl, &Settings),
    description: &str,
    to: Option<&str>,
) -> Result<Squashed> {
    let originals = Set { migrations: run_up_to(set, to)?, ..Set::default() };
    let last = originals.migrations.last().filter(|_| originals.migrations.len() > 1).ok_or_else(|| {
        Error::refused(format!(
            "there is nothing to squash in {}",
            count(originals.migrations.len() as u64, "migration")
        ))
    })?;
    let name = squash_name(set, description, last)?;

    // What the configuration ignores is the squash's business too, where a migration made it.
    let mut settings = settings.clone();
    settings.config.ignore.clear();
    let (whole, package) = (project.read_set()?, project.home_package());
    let scratch = || Scratch::empty(url, &settings);
    let scope = Scope { whole: &whole, package, originals: &originals, scratch: &scratch };
    let (mut replay, prerequisites) = scope.replay()?;
    let schema = replay.inspect().map(|all| replay.other_ledgers.strip(&all))?;
    let mut dump = Dump::read(&mut replay, schema, |key| prerequisites.schema.get(key).is_none())?;
    // On a scratch database, only the migrations can have named them.
    dump.keeps_owners = true;
    let omissions = dump.omissions(replay.engine.as_mut(), "the squash")?;
    let replaced =
        Replaced { migrations: originals.migrations.clone(), versions: versions(&mut replay, &prerequisites)? };
    let outside = beyond_the_schema(&originals, url.dialect())?;
    let (engine, prelude) = (replay.engine.as_ref(), outside.as_slice());
    let mut drafts =
        Drafter { set, name: &name, replaced: &replaced, dump: &dump, prerequisites: &prerequisites, prelude, engine }
            .drafts()?;
    drafts.dedup();
    drop(replay);

    let mut outcome = Err(Error::refused("there is nothing to squash"));
    for draft in drafts {
        let squash = replaced.attach_to(draft)?;
        outcome = prove(&dump, &prerequisites, &squash.clone().in_package(package), scratch()?).map(|()| squash);
        if outcome.is_ok() {
            break;
        }
    }
    let squash = outcome
        .and_then(|squash| scope.prove(&squash).map(|()| squash))
        .map_err(|error| unproven("the squash", error))?;
    let dir = project.home()?;
    let old = originals.migrations.iter().flat_map(|it| &it.files).map(|file| files::place(&dir, &file.path));
    let old = old.collect::<Result<Vec<_>>>()?;
    // The squash comes first: beside it, the originals are passed over, so a kill leaves a set that loads.
    let mut written = written::write(project, &squash, || Ok(()))?;
    old.iter().try_for_each(|path| files::delete(&dir, path))?;
    for original in &originals.migrations {
        let stamp = files::place_stamp(&project.root, &project.name_at_home(&original.name))?;
        if stamp.is_file() {
            files::delete(&project.root, &stamp)?;
        }
    }
    written.warnings = [warnings(&originals, &outside), omissions].concat();
    let replaced = originals.migrations.into_iter().map(|migration| migration.name).collect();
    Ok(Squashed { squash: written, replaced, rows: dump.rows() })
}

/// The migrations to replace. Repeatable ones run after all others, and stay.
fn run_up_to(set: &Set, to: Option<&str>) -> Result<Vec<Migration>> {
    let mut run: Vec<Migration> = set.migrations.iter().filter(|it| it.role != Role::Repeatable).cloned().collect();
    if let Some(to) = to {
        let name = full_name(to, &set.migrations.iter().map(|it| it.name.as_str()).collect::<Vec<_>>())?;
        let last = run.iter().position(|it| it.name == name);
        let last = last.ok_or_else(|| Error::refused(format!("{name} is repeatable, so it cannot be squashed")))?;
        // A baseline of the same version comes right after it, and covers the same ground.
        let is_twin = |it: &Migration| it.role == Role::Baseline && it.version() == run[last].version();
        run.truncate(last + 1 + usize::from(run.get(last + 1).is_some_and(is_twin)));
    }
    Ok(run)
}

fn versions(database: &mut Database, prerequisites: &Prerequisites) -> Result<BTreeMap<Key, u32>> {
    let all = database.versions()?.into_iter().map(|version| (version.object.key.clone(), version.number));
    Ok(all.filter(|(key, _)| prerequisites.schema.get(key).is_none()).collect())
}

/// The statements that leave no trace in a schema: roles, and the settings of the database.
fn beyond_the_schema(originals: &Set, dialect: Dialect) -> Result<Vec<String>> {
    let is_beyond = |statement: &Statement| is_beyond_the_schema(statement, dialect);
    let mut found = Vec::new();
    for script in originals.effective(&|_| false).into_iter().flat_map(|it| &it.up).filter_map(Operation::script) {
        found.extend(script.statements(dialect)?.into_iter().filter(is_beyond).map(|statement| statement.sql));
    }
    Ok(found)
}

fn prove(dump: &Dump, prerequisites: &Prerequisites, squash: &Migration, scratch: Scratch) -> Result<()> {
    let mut scratch = dump.prove(&prerequisites.migrations.iter().chain([squash]).collect::<Vec<_>>(), scratch)?;
    let lost = dump.lost_in(&scratch.inspect()?);
    if !lost.is_empty() {
        return Err(Error::refused(format!("it lacks what instep cannot write: {}", some_of(&lost)))
            .hint("end the squash before the migration that makes that, with --to"));
    }
    if versions(&mut scratch, prerequisites)? != squash.replaced.versions {
        return Err(Error::refused("it does not reach the same table versions"));
    }
    Ok(())
}

fn warnings(originals: &Set, outside: &[String]) -> Vec<String> {
    let mut warnings = Vec::new();
    let placeholders: BTreeMap<_, _> = originals.migrations.iter().flat_map(|it| &it.placeholders).collect();
    if !placeholders.is_empty() {
        let names: Vec<&String> = placeholders.into_keys().collect();
        warnings.push(format!("the squash has today's values of these placeholders: {}", some_of(&names)));
    }
    if !outside.is_empty() {
        let statements = count(outside.len() as u64, "statement");
        warnings.push(format!("the squash starts with {statements} on roles or the database, copied and not proved"));
    }
    warnings
}
