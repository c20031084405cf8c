//! A throwaway database, on which migrations are tried out. Every command that needs one gets it here.

use std::ops::{Deref, DerefMut};

use crate::database::{Database, Target, prerequisites};
use crate::engine::DatabaseUrl;
use crate::execute::{Report, RunContext, Settings};
use crate::migration::{Migration, Set};
use crate::plan::{self, LoadOptions, RunPolicy};
use crate::schema::{Catalog, Key, RenameMap};
use crate::shelf::{self, StepRows};
use crate::{Result, dev};

/// A database beside the user's own, which is dropped with this value. It can be read like any [`Database`].
pub struct Scratch(Database);

impl Scratch {
    /// An empty one on the server of `url`.
    pub fn empty(url: &DatabaseUrl, settings: &Settings) -> Result<Self> {
        Database::create_scratch(url, settings, None).map(Self)
    }

    /// An empty one on the server of `db`, with its settings and its history.
    pub fn beside(db: &Database) -> Result<Self> {
        Database::create_scratch(db.url(), &db.settings, Some(db.engine.history())).map(Self)
    }

    /// One with the schema of `db`, and no rows but those of constants tables. An unfinished migration is left out.
    pub fn like(db: &mut Database) -> Result<Self> {
        let (recorded, live) = (db.recorded_schema()?, db.inspect()?);
        let schema = match db.ledger.journal().step()? {
            Some(step) if step.resumable => step.schema_without_step(recorded, &live),
            Some(step) => step.schema_to_restore(recorded, &live),
            None => live,
        };
        Self::beside(db)?.with_schema(&schema, |_| 0)
    }

    /// Gives an empty one `schema`, as far as its role may create that, and a ledger with each object at its `version`.
    pub fn with_schema(mut self, schema: &Catalog, version: impl Fn(&Key) -> u32) -> Result<Self> {
        let (schema, empty) = (self.engine.creatable(schema)?, self.engine.inspect()?);
        let built = self.run_context(empty)?.atomically(|cx| {
            cx.mover().approach(&schema)?;
            fill_constants(cx, &schema).map(|()| cx.live.clone())
        })?;
        self.create_ledger(&Catalog::default())?;
        let (built, (ledger, _)) = (built.objects, self.load_ledger()?);
        built.iter().for_each(|(key, object)| ledger.versions.set(key, version(key), Some(object.clone())));
        self.commit_ledger().map(|()| self)
    }

    /// Makes its active migrations just these, which are in order: it undoes the others, and applies the missing.
    pub fn replay(&mut self, migrations: &[&Migration]) -> Result<Report> {
        self.replay_with(migrations, &LoadOptions::default())
    }

    /// As [`Scratch::replay`], but a failure keeps the migrations that succeeded before it.
    pub fn replay_each(&mut self, migrations: &[&Migration]) -> Result<Report> {
        self.replay_with(migrations, &LoadOptions { no_atomic: true, ..LoadOptions::default() })
    }

    fn replay_with(&mut self, migrations: &[&Migration], options: &LoadOptions) -> Result<Report> {
        self.provide_for(migrations)?;
        prerequisites::enrol_constants(self)?;
        let policy = RunPolicy::new(Target::Scratch, options);
        let (mut plan, mut report) = (plan::for_files(self, migrations, &policy)?, Report::default());
        if !plan.is_empty() {
            let live = self.inspect()?;
            if !self.has_ledger() {
                self.create_ledger(&live)?;
            }
            dev::run(self, &mut plan, live, &policy, None, &mut report)?;
        }
        Ok(report)
    }

    /// Replays the migrations that a new database would get from `set`.
    pub fn replay_set(&mut self, set: &Set) -> Result<Report> {
        self.replay(&set.effective(&|_| false))
    }

    /// Creates what another tool would have made before it ran these migrations.
    pub fn provide_for(&mut self, migrations: &[&Migration]) -> Result<()> {
        prerequisites::provide_schema(self, migrations)?;
        prerequisites::provide_other_ledgers(self, migrations)
    }

    /// Takes it to `target` by derived DDL: the renames first, and the rows of constants tables last.
    /// Returns the DDL, and the schema with the rows that the DDL alone left.
    pub fn move_to(&mut self, target: &Catalog, renames: &RenameMap) -> Result<(Vec<String>, Catalog)> {
        let mut cx = self.inspected_context()?;
        let mut sql = cx.mover().rename(target, renames)?;
        sql.extend(cx.engine.ddl(&cx.live.bare(), &target.bare())?);
        cx.mover().converge(target)?;
        let reached = cx.live.clone();
        cx.atomically(|cx| fill_constants(cx, target)).map(|()| (sql, reached))
    }
}

fn fill_constants(cx: &mut RunContext, schema: &Catalog) -> Result<()> {
    let mut rows = StepRows::new("", cx.live.clone());
    shelf::restore_constants(cx, &mut rows, schema, &schema.objects.keys().collect::<Vec<_>>())
}

impl Deref for Scratch {
    type Target = Database;

    fn deref(&self) -> &Database {
        &self.0
    }
}

impl DerefMut for Scratch {
    fn deref_mut(&mut self) -> &mut Database {
        &mut self.0
    }
}
