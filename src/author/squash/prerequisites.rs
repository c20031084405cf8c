//! A squash among packages: what the others have built before it runs, and the proof that they still load.

use crate::author::dump::Dump;
use crate::migration::{Migration, Set};
use crate::schema::Catalog;
use crate::scratch::Scratch;
use crate::sync::{differences, with_differences};
use crate::words::some_of;
use crate::{Error, Result};

/// What other packages have to build before a squash runs. It is empty where its originals need no other package.
#[derive(Default)]
pub(super) struct Prerequisites {
    /// The other packages' migrations that run before it.
    pub migrations: Vec<Migration>,
    /// The schema that `migrations` build.
    pub schema: Catalog,
    /// The `after` settings of its originals that name another package.
    pub after: Vec<String>,
}

/// The migrations to squash, within the set of all packages.
pub(super) struct Scope<'a> {
    pub whole: &'a Set,
    pub package: &'a str,
    /// The migrations to squash, without the package in their names.
    pub originals: &'a Set,
    pub scratch: &'a dyn Fn() -> Result<Scratch>,
}

impl Scope<'_> {
    fn is_original(&self, migration: &Migration) -> bool {
        migration.package() == self.package && self.originals.get(migration.own_name()).is_some()
    }

    /// A scratch database that has run the originals: alone if they can, or else after the other packages.
    pub fn replay(&self) -> Result<(Scratch, Prerequisites)> {
        let mut alone = (self.scratch)()?;
        let Err(error) = alone.replay_set(self.originals) else { return Ok((alone, Prerequisites::default())) };
        drop(alone);
        let mut run = self.whole.effective(&|_| false);
        run.truncate(run.iter().rposition(|it| self.is_original(it)).map_or(0, |last| last + 1));
        let (ours, theirs): (Vec<&Migration>, Vec<&Migration>) = run.into_iter().partition(|it| self.is_original(it));
        if theirs.is_empty() {
            return Err(error.context("the migrations do not load"));
        }
        let mut replay = (self.scratch)()?;
        replay.replay(&theirs).map_err(|error| {
            error
                .context("the other packages do not load before the squash")
                .hint("end the squash before the first migration that waits for another package, with --to")
        })?;
        let schema = replay.inspect()?;
        let before = Dump::read(&mut replay, schema, |_| true)?;
        replay
            .replay(&[theirs.as_slice(), ours.as_slice()].concat())
            .map_err(|error| error.context("the migrations do not load"))?;
        // A squash would fix today's form of such a table, which its own package goes on changing.
        let changed = before.changed_in(&mut replay)?;
        if !changed.is_empty() {
            return Err(Error::refused(format!("a squash cannot change another package's {}", some_of(&changed)))
                .detail("No file was changed.")
                .hint("end the squash before the migration that changes its definition or rows, with --to"));
        }
        let waits = self.originals.migrations.iter().flat_map(|it| &it.after);
        let is_foreign = |name: &&String| name.split_once('/').is_some_and(|(package, _)| package != self.package);
        let mut after: Vec<String> = waits.filter(is_foreign).cloned().collect();
        after.sort();
        after.dedup();
        Ok((replay, Prerequisites { migrations: theirs.into_iter().cloned().collect(), schema: before.schema, after }))
    }

    /// Fails unless all packages together build the same schema with `squash` as without.
    pub fn prove(&self, squash: &Migration) -> Result<()> {
        if self.whole.packages().len() < 2 {
            return Ok(());
        }
        let build = |set: &Set| -> Result<Catalog> {
            let mut scratch = (self.scratch)()?;
            scratch.replay_set(set)?;
            scratch.tracked_schema()
        };
        let wanted = build(self.whole)?;
        let rest = self.whole.migrations.iter().filter(|it| !self.is_original(it)).cloned();
        let built =
            Set::of(rest.chain([squash.clone().in_package(self.package)]).collect()).and_then(|set| build(&set));
        let hint = "another package needs a state that it skips: end the squash earlier, with --to";
        let differences = differences(&wanted, &built.map_err(|error| error.hint(hint))?);
        if differences.is_empty() {
            return Ok(());
        }
        let error = Error::refused("the packages together do not build the same schema (- wanted, + built)");
        Err(with_differences(error, &differences).hint(hint))
    }
}
