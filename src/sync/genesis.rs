//! A genesis: the record of a database that was there before any migration, and the rules that guard it.

use std::time::Instant;

use super::{Action, Database, ItemKind, LoadOptions, Report, StepReport};
use crate::execute::Plan;
use crate::migration::{Migration, Set};
use crate::schema::{Catalog, Difference, Key};
use crate::sql::{Hint, Subject};
use crate::words::{count, some_of};
use crate::{Error, Result};

/// How many differing objects a refusal shows in full.
const SHOWN: usize = 3;

impl Database {
    /// Records the genesis of `set` as applied, without running it, in a database that has tables
    /// and no active migration. One that matches a later migration gets all up to that one.
    /// Returns `None` where there is no genesis or nothing to adopt, and refuses a database that matches none.
    pub fn adopt_genesis(&mut self, set: &Set) -> Result<Option<Report>> {
        let (started, files) = (Instant::now(), set.effective(&|_| false));
        let Some(genesis) = files.first().filter(|first| first.genesis && self.ledger.active().is_empty()) else {
            return Ok(None);
        };
        let live = self.tracked_schema()?;
        if live.tables().next().is_none() {
            return Ok(None);
        }
        // After a squash, the database may be anywhere among the originals.
        let files: Vec<&Migration> =
            files.iter().flat_map(|file| file.route(&|name| name != file.name && !is_squash_in(file, name))).collect();
        let mut scratch = Self::scratch(self.url(), &self.settings)?;
        let mut closest: Option<Vec<Difference>> = None;
        for end in 1..=files.len() {
            scratch.load_exactly(&files[..end], &LoadOptions::default())?;
            let differences = differences(&scratch.tracked_schema()?, &live);
            if differences.is_empty() {
                let steps = self.adopt_from(&mut scratch, &files[..end], &live)?;
                return Ok(Some(Report { steps, elapsed: started.elapsed(), ..Report::default() }));
            }
            closest = closest.filter(|it| it.len() <= differences.len()).or(Some(differences));
        }
        let message = format!("{} does not match the genesis {} (- migrations, + database)", self.url(), genesis.name);
        Err(with_differences(Error::refused(message), &closest.unwrap_or_default())
            .detail("Nothing was changed.")
            .hint("make it match, list its own tables under `ignore` in instep.toml, or start from an empty database"))
    }

    fn adopt_from(&mut self, scratch: &mut Self, files: &[&Migration], live: &Catalog) -> Result<Vec<StepReport>> {
        let mut applied = files.iter().map(|&it| Ok((it, scratch.effect(&it.name)?))).collect::<Result<Vec<_>>>()?;
        // Each object's last definition is this database's own, with its definer and its spelling.
        let mut unseen = live.clone();
        for transition in applied.iter_mut().rev().flat_map(|(_, effect)| &mut effect.transitions) {
            transition.after = unseen.objects.remove(&transition.key).or(transition.after.take());
        }
        self.record_applied(&applied)?;
        Ok(files.iter().map(|file| StepReport::new(&file.name, Action::Adopt)).collect())
    }

    /// Removes the ledger, and leaves the user's tables as they are.
    pub fn forget(&mut self) -> Result<()> {
        if !self.ledger.exists() {
            return Err(Error::refused(format!("{} has no ledger, so there is nothing to forget", self.url())));
        }
        if let Some(crash) = self.crash()? {
            return Err(crash.error());
        }
        let shelf = self.shelf()?;
        if !shelf.is_empty() {
            let error = Error::refused("the shelf holds rows, which would go with the ledger");
            let lines = shelf.iter().map(|item| {
                format!(
                    "{}: {} of {}",
                    item.migration,
                    count(item.count, if item.kind == ItemKind::Values { "value" } else { "row" }),
                    item.table
                )
            });
            return Err(lines
                .fold(error, Error::detail)
                .detail("Nothing was changed.")
                .hint("bring them back by loading their branch, or discard them with `instep shelf drop`"));
        }
        self.ledger.destroy(self.engine.as_mut())?;
        self.dev = false;
        Ok(())
    }

    /// Refuses to undo a genesis over data, or to run one where it does not belong.
    pub(super) fn guard_genesis(&mut self, plan: &Plan, is_falsified: bool) -> Result<()> {
        if !is_falsified && let Some(place) = plan.undo.iter().position(|applied| applied.migration.genesis) {
            self.refuse_undo_over_data(plan, place)?;
        }
        let mut arriving = plan.apply.iter().filter(|(migration, _)| migration.genesis);
        let Some((genesis, parsed)) = arriving.next() else { return Ok(()) };
        let mut other = arriving.next().map(|(migration, _)| migration.name.clone());
        for name in self.ledger.active_names() {
            if plan.undo.iter().all(|it| it.migration.name != name) && self.stored(&name)?.genesis {
                other = Some(name);
            }
        }
        if let Some(other) = other {
            return Err(Error::refused(format!(
                "a database runs only one genesis, and {other} and {} are two",
                genesis.name
            ))
            .detail("Nothing was changed.")
            .hint("keep one of them, and write what the other adds as an ordinary migration"));
        }
        let left = plan.undo.iter().fold(self.inspect()?, |live, it| it.effect.reversed().applied_to(&live));
        let created = parsed.hints().filter_map(|hint| match hint {
            Hint::Create(Subject::Table, name) => {
                let schema = Key::schema_of(name);
                left.table_called(name).filter(|table| table.key.schema == schema)
            }
            _ => None,
        });
        let common: Vec<String> = created.map(|table| table.key.to_string()).collect();
        if is_falsified || common.is_empty() {
            return Ok(());
        }
        let message = format!("the genesis {} creates tables that {} already has", genesis.name, self.url());
        Err(Error::refused(format!("{message}: {}", some_of(&common)))
            .detail("Nothing was changed.")
            .hint("if the database matches it, adopt it with `instep bootstrap`"))
    }

    fn refuse_undo_over_data(&mut self, plan: &Plan, place: usize) -> Result<()> {
        let (genesis, live) = (&plan.undo[place], self.inspect()?);
        let today = |key: &Key| {
            let mut later = plan.undo[..place].iter().rev();
            later.try_fold(key.clone(), |key, applied| applied.effect.lineage.key(&key).cloned())
        };
        let mut filled = Vec::new();
        for key in genesis.effect.transitions.iter().filter_map(|transition| today(&transition.key)) {
            let is_data =
                live.get(&key).is_some_and(|table| table.holds_rows()) && !self.settings.config.is_constant(&key);
            if is_data && self.engine.has_rows(&key)? {
                filled.push(key.to_string());
            }
        }
        if filled.is_empty() {
            return Ok(());
        }
        let name = &genesis.migration.name;
        let is_edited = plan.apply.iter().any(|(migration, _)| migration.name == *name);
        Err(Error::refused(format!("{name} is a genesis, and is never undone while there is data"))
            .detail(format!("These tables hold rows: {}. Nothing was changed.", some_of(&filled)))
            .hint(if is_edited {
                "restore its file, and put the change in a new migration"
            } else {
                "check out code that has it, or stop tracking the database with `instep bootstrap --forget`"
            }))
    }
}

fn is_squash_in(squash: &Migration, name: &str) -> bool {
    squash.replaced.migrations.iter().any(|it| !it.replaces.is_empty() && (it.name == name || is_squash_in(it, name)))
}

/// How two schemas differ in more than line ends, which a file does not keep.
pub(crate) fn differences(before: &Catalog, after: &Catalog) -> Vec<Difference> {
    let plain = |dump: &Option<String>| dump.as_ref().map(|dump| dump.replace("\r\n", "\n"));
    let mut differences = Difference::between(before, after);
    differences.retain(|it| plain(&it.before) != plain(&it.after));
    differences
}

/// `error` with the first few differences.
pub(crate) fn with_differences(error: Error, differences: &[Difference]) -> Error {
    let error = differences.iter().take(SHOWN).fold(error, |error, it| error.excerpt(it.to_string()));
    let more: Vec<String> = differences.iter().skip(SHOWN).map(|it| it.key.to_string()).collect();
    if more.is_empty() { error } else { error.detail(format!("These differ too: {}.", some_of(&more))) }
}

/// The effect of a migration that builds `schema` from nothing.
#[cfg(feature = "cli")]
pub(crate) fn from_nothing(schema: &Catalog) -> crate::schema::Effect {
    crate::schema::Effect::between(&Catalog::default(), schema, Default::default(), |_| 0)
}
