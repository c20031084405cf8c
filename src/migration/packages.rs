//! Packages: sets beside the main one. They join it as one set, in which their migrations are
//! called `package/NAME`, so that planning and running need not know of them.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::group::group;
use super::{Migration, Operation, Placeholders, Set, SourceFile, order};
use crate::words::nearest;
use crate::{Error, Result};

/// What the main set is called where a package's name is expected.
pub const MAIN: &str = "main";

/// The package of a migration with this whole name, and its name within that.
pub fn split_name(name: &str) -> (&str, &str) {
    name.split_once('/').unwrap_or((MAIN, name))
}

/// The whole name of a package's migration.
pub fn join_name(package: &str, name: &str) -> String {
    if package == MAIN { name.to_owned() } else { format!("{package}/{name}") }
}

/// Refuses a name that could not be told from the main set, or be a folder of stamps.
pub fn check_package_name(name: &str) -> Result<()> {
    let is_plain = |c: char| c.is_alphanumeric() || matches!(c, '_' | '-' | '.');
    if name.eq_ignore_ascii_case(MAIN) {
        Err(Error::input(format!("a package cannot be called `{MAIN}`, which means the main set")))
    } else if name.starts_with(char::is_alphanumeric) && name.chars().all(is_plain) {
        Ok(())
    } else {
        Err(Error::input(format!("{name:?} cannot name a package")).hint("use letters, digits, `_`, `-` and `.`"))
    }
}

/// Whether a directory with these files holds a migration, readable or not. A package without one counts as missing.
pub fn holds_migrations(files: Vec<SourceFile>) -> bool {
    !group(files).is_ok_and(|grouped| grouped.groups.is_empty())
}

impl Migration {
    /// Its package, or [`MAIN`].
    pub fn package(&self) -> &str {
        split_name(&self.name).0
    }

    /// Its name within its package.
    pub fn own_name(&self) -> &str {
        split_name(&self.name).1
    }

    /// Gives whole names to a migration that was read from a package's directory, and to those that it names.
    #[must_use]
    pub fn in_package(mut self, package: &str) -> Self {
        for name in std::iter::once(&mut self.name).chain(&mut self.after).chain(&mut self.replaces) {
            let (package, own) = name.split_once('/').unwrap_or((package, name));
            *name = join_name(package, own);
        }
        if package != MAIN && !self.replaced.migrations.is_empty() {
            let originals = &mut Arc::make_mut(&mut self.replaced).migrations;
            *originals = std::mem::take(originals).into_iter().map(|it| it.in_package(package)).collect();
        }
        for operation in self.up.iter_mut().chain(&mut self.down) {
            let file = match operation {
                Operation::Sql(script) => &mut script.file,
                Operation::Typed(typed) => &mut typed.file,
                Operation::Backfill(backfill) => &mut backfill.file,
            };
            *file = join_name(package, file);
        }
        self
    }
}

impl Set {
    /// Reads the files of the main directory and of each package, by name, as one set.
    pub fn from_packages(mut files: BTreeMap<String, Vec<SourceFile>>, placeholders: &Placeholders) -> Result<Self> {
        let main = files.remove_entry(MAIN);
        let (mut sets, mut warnings) = (Vec::new(), Vec::new());
        for (package, files) in main.into_iter().chain(files) {
            let place = (package != MAIN).then(|| format!("package {package}"));
            let set =
                Self::from_files(files, placeholders).map_err(|error| place.iter().fold(error, Error::context))?;
            let prefix = place.map(|place| place + ": ").unwrap_or_default();
            warnings.extend(set.warnings.iter().map(|warning| format!("{prefix}{warning}")));
            sets.push(set.migrations.into_iter().map(|migration| migration.in_package(&package)).collect());
        }
        Ok(Self { warnings, ..Self::join(sets)? })
    }

    /// These migrations, of distinct whole names, in running order.
    pub fn of(migrations: Vec<Migration>) -> Result<Self> {
        let mut sets: BTreeMap<(bool, String), Vec<Migration>> = BTreeMap::new();
        for migration in migrations {
            sets.entry((migration.package() != MAIN, migration.package().to_owned())).or_default().push(migration);
        }
        Self::join(sets.into_values().map(order::sort).collect::<Result<_>>()?)
    }

    /// Puts sets one after the other, except that a migration waits for those that its `after` names,
    /// and the rest of its set waits with it.
    fn join(mut queues: Vec<Vec<Migration>>) -> Result<Self> {
        let mut joined = Self::default();
        queues.iter_mut().for_each(|queue| queue.reverse());
        let waits = foreign_waits(&queues.iter().flatten().collect::<Vec<_>>())?;
        let mut placed = BTreeSet::new();
        loop {
            let is_ready = |it: &mut Migration| waits.get(&it.name).into_iter().flatten().all(|it| placed.contains(it));
            let Some(next) = queues.iter_mut().find_map(|queue| queue.pop_if(is_ready)) else { break };
            placed.insert(next.name.clone());
            joined.migrations.push(next);
        }
        let stuck = queues.iter().filter_map(|queue| queue.last());
        let stuck: Vec<String> = stuck.map(|it| format!("{} comes after {}", it.name, it.after.join(", "))).collect();
        if stuck.is_empty() {
            return Ok(joined);
        }
        Err(Error::input("the `after` settings of these packages form a cycle")
            .detail(stuck.join("\n"))
            .hint("remove one of them; a package's later migrations wait for its earlier ones"))
    }

    /// The packages that have migrations in it, [`MAIN`] among them.
    pub fn packages(&self) -> BTreeSet<String> {
        self.migrations.iter().map(|migration| migration.package().to_owned()).collect()
    }

    /// The package that a new migration joins.
    pub fn home(&self) -> &str {
        self.home.as_deref().unwrap_or(MAIN)
    }

    /// The migrations of that package under their own names, whose habits a new one follows.
    pub(super) fn at_home(&self) -> Cow<'_, Self> {
        if self.home() == MAIN && self.migrations.iter().all(|migration| migration.package() == MAIN) {
            return Cow::Borrowed(self);
        }
        let own = self.migrations.iter().filter(|migration| migration.package() == self.home());
        let migrations = own.map(|it| Migration { name: it.own_name().to_owned(), ..it.clone() }).collect();
        Cow::Owned(Self { migrations, ..Self::default() })
    }

    /// Only the migrations of one package.
    #[must_use]
    pub fn only(mut self, package: &str) -> Self {
        self.migrations.retain(|migration| migration.package() == package);
        self
    }
}

/// For each migration, those in other packages that it waits for. One that names a missing package
/// waits for nothing here: the database has to have it by the time it runs.
fn foreign_waits(all: &[&Migration]) -> Result<HashMap<String, Vec<String>>> {
    let mut waits: HashMap<String, Vec<String>> = HashMap::new();
    for migration in all {
        for name in migration.after.iter().filter(|name| split_name(name).0 != migration.package()) {
            let theirs = || all.iter().filter(|other| other.package() == split_name(name).0);
            if let Some(other) = theirs().find(|other| other.name == *name || other.replaces.contains(name)) {
                waits.entry(migration.name.clone()).or_default().push(other.name.clone());
            } else if theirs().next().is_some() {
                let (package, own) = split_name(name);
                let message =
                    format!("{} comes after `{package}/{own}`, and there is no such migration", migration.name);
                let near = nearest(own, theirs().map(|other| other.own_name()));
                let hint = |error: Error, near| error.hint(format!("did you mean `{package}/{near}`?"));
                return Err(near.into_iter().fold(Error::input(message), hint));
            }
        }
    }
    Ok(waits)
}
