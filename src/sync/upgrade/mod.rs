//! Tables that are versioned in code: takes each to its model's version through upgrader functions.

mod journaling;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use self::journaling::Journaling;
use super::run::Run;
use super::{Action, Database, Model, Models, Report, StepReport, Upgrader};
use crate::execute::ParsedMigration;
use crate::execute::upgrade::{self, entry, is_model, record_dump, same_dump, table_named};
use crate::ledger::{Direction, Outcome};
use crate::schema::{Catalog, Effect, Key, Object, RenameMap};
use crate::{Error, ErrorKind, Result, protected};

/// Where the models' tables stand.
struct Survey {
    live: Catalog,
    /// The version of each model's table.
    versions: BTreeMap<String, u32>,
    /// The models' tables that are there, and that the ledger has no version for.
    adopted: Vec<String>,
    /// The objects that active migrations have changed.
    of_migrations: BTreeSet<Key>,
}

impl Database {
    /// Refuses models whose tables cannot reach their versions. Returns whether there is anything to do.
    /// Migrations may yet run first, so an order that waits for one of their tables counts as met.
    pub fn check_models(&mut self, models: &Models) -> Result<bool> {
        if models.models.is_empty() {
            return models.check().map(|()| false);
        }
        let survey = self.survey(models)?;
        let mut models = models.clone();
        for upgrader in &mut models.upgraders {
            upgrader.after.retain(|(table, _)| survey.versions.contains_key(table));
        }
        Ok(!self.route(&models, &survey)?.is_empty() || !survey.adopted.is_empty())
    }

    /// Takes each model's table to its version.
    pub fn upgrade(&mut self, models: &Models) -> Result<Report> {
        let started = Instant::now();
        let survey = self.survey(models)?;
        let steps = self.route(models, &survey)?;
        let adopted = survey.adopted.iter().map(|table| StepReport {
            notes: vec![format!("was there already, and is recorded at version {}", survey.versions[table])],
            ..StepReport::new(table, Action::Correct)
        });
        let planned = steps.iter().map(|upgrader| StepReport::new(&upgrader.name(), Action::Apply));
        let mut report = Report { steps: adopted.chain(planned).collect(), ..Report::default() };
        if !report.is_empty() {
            self.crash()?.map_or(Ok(()), |crash| Err(crash.error()))?;
            self.adopt_tables(&survey)?;
            self.run_upgraders(models, &steps, survey)?;
        }
        report.elapsed = started.elapsed();
        Ok(report)
    }

    fn route<'a>(&self, models: &'a Models, survey: &Survey) -> Result<Vec<&'a Upgrader>> {
        let recorded = |name: &str| table_named(&survey.live, name).map_or(0, |table| self.ledger.number(&table.key));
        upgrade::route(models, &|name| survey.versions.get(name).copied().unwrap_or_else(|| recorded(name)))
            .map_err(|error| error.detail("No upgrader was run."))
    }

    fn survey(&mut self, models: &Models) -> Result<Survey> {
        models.check()?;
        if let Some(crash) = self.crash()?.filter(|crash| !crash.resumable) {
            return Err(crash.error());
        }
        if let (Some(journal), Some(checkpoint)) = (self.ledger.journal()?, self.ledger.checkpoint()?) {
            protected::unfinished::refuse_upgrader(&journal, &checkpoint)?;
        }
        self.ledger.read_rest(self.engine.as_mut())?;
        let live = self.inspect()?;
        let drift = self.drift(&live)?;
        let history = self.history()?.into_iter().filter(|(name, _)| self.ledger.is_active(name));
        let of_migrations: BTreeSet<Key> = history.flat_map(|(_, it)| it.transitions).map(|it| it.key).collect();
        let (mut versions, mut adopted) = (BTreeMap::new(), Vec::new());
        for model in &models.models {
            let name = &model.table;
            let version = match table_named(&live, name) {
                None => 0,
                Some(table) if !is_model(&self.ledger, &table.key) && of_migrations.contains(&table.key) => {
                    return Err(Error::refused(format!("{name} belongs to the migrations, so it cannot be a model"))
                        .hint("change it in a migration, and remove its model and upgraders"));
                }
                Some(table) if self.ledger.number(&table.key) == 0 || !is_model(&self.ledger, &table.key) => {
                    adopted.push(name.clone());
                    self.recognize(model, table)?
                }
                Some(table) => match drift.iter().find(|drift| drift.difference.key == table.key) {
                    None => self.ledger.number(&table.key),
                    Some(drift) => {
                        return Err(Error::new(ErrorKind::Drift, format!("{drift} (- ledger, + database)"))
                            .detail(drift.difference.to_string())
                            .hint("take the change back, and make it in an upgrader"));
                    }
                },
            };
            versions.insert(name.clone(), version);
        }
        Ok(Survey { live, versions, adopted, of_migrations })
    }

    /// The version of a table that no upgrader made.
    fn recognize(&self, model: &Model, table: &Object) -> Result<u32> {
        let (name, dump) = (&model.table, table.dump());
        // An upgrader that changes only rows leaves the dump as it was, and may not have run.
        let matching = model.dumps(self.dialect()).filter(|(_, known)| same_dump(known, &dump));
        model.assumed.or(matching.map(|(version, _)| version).min()).filter(|version| *version > 0).ok_or_else(|| {
            Error::refused(format!("{name} is there already, and instep does not know its version"))
                .detail(dump.as_str())
                .hint("say which version that is with Model::assume, or give its dump with Model::dump")
        })
    }

    fn adopt_tables(&mut self, survey: &Survey) -> Result<()> {
        if self.ledger.exists() {
            self.ledger.log_backed_out(self.engine.as_mut())?;
        } else {
            self.create_ledger(&survey.live)?;
        }
        for table in survey.adopted.iter().filter_map(|name| table_named(&survey.live, name)) {
            let name = table.key.to_string();
            self.ledger.set_version(&table.key, survey.versions[&name], Some(table.clone().into()));
            record_dump(&mut self.ledger, &name, survey.versions[&name], table);
        }
        self.commit_ledger()
    }

    fn run_upgraders(&mut self, models: &Models, steps: &[&Upgrader], survey: Survey) -> Result<()> {
        if !self.dev {
            return protected::upgrade::run(&mut self.as_protected(survey.live), models, steps, &survey.of_migrations);
        }
        let entries = survey.versions.keys().map(|table| entry(table));
        let entries: Vec<_> = entries.map(|name| (self.ledger.meta(&name).map(str::to_owned), name)).collect();
        let mut run = Run::new(self.engine.as_mut(), &mut self.ledger, &self.settings, survey.live);
        let outcome = steps.iter().try_for_each(|upgrader| {
            let step = run.upgrade(models, upgrader, &survey.of_migrations);
            step.map_err(|error| error.context(format!("upgrader {}", upgrader.name())))
        });
        let Err(error) = outcome.and_then(|()| run.conclude()) else { return Ok(()) };
        let is_exposed = run.step.is_armed || run.committed > 0;
        if let Err(second) = run.back_out(0) {
            return Err(super::dev::stranded(error, &second, is_exposed));
        }
        entries.into_iter().for_each(|(value, name)| self.ledger.set_meta(&name, value));
        self.commit_ledger()?;
        Err(error.detail("The upgraders of this run were backed out."))
    }
}

impl Run<'_> {
    fn upgrade(&mut self, models: &Models, upgrader: &Upgrader, of_migrations: &BTreeSet<Key>) -> Result<()> {
        self.start(&upgrader.name(), Direction::Up, false)?;
        let mut host = Journaling { run: self, parsed: ParsedMigration::default() };
        upgrade::call(upgrader, &mut host)?;
        self.live = self.engine.inspect()?;
        let lineage = RenameMap::find(&self.step.before, &self.live, &self.step.ran);
        self.step.lineage = Some(lineage.clone());
        let effect = Effect::between(&self.step.before, &self.live, lineage, |key| self.ledger.number(key));
        upgrade::record(&mut self.recorder(), models, upgrader, effect, of_migrations)?;
        self.finish(Outcome::Done);
        Ok(())
    }
}
