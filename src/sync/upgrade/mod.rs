//! Tables that are versioned in code: takes each to its model's version through upgrader functions.
//!
//! They share the ledger's versions and log with migrations, and have no migration records, which
//! is why a `load` never undoes them. One meta entry a table marks it and holds its dump at each version.

mod connection;
mod models;
mod route;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

pub use connection::Connection;
pub use models::{Model, Models, Upgrader};

use super::run::Run;
use super::script::Program;
use super::{Action, Database, Report, StepReport};
use crate::ledger::{Direction, Ledger, Outcome};
use crate::schema::{Catalog, Effect, Key, Lineage, Object, line_diff};
use crate::sql::Hint;
use crate::{Error, ErrorKind, Result};

/// A table's dump at each version that it has had in this database.
type Dumps = BTreeMap<u32, String>;

fn entry(table: &str) -> String {
    format!("model {table}")
}

fn recorded_dumps(ledger: &Ledger, table: &str) -> Dumps {
    ledger.meta(&entry(table)).and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default()
}

fn record_dump(ledger: &mut Ledger, table: &str, version: u32, object: &Object) {
    let mut dumps = recorded_dumps(ledger, table);
    dumps.insert(version, object.dump());
    ledger.set_meta(&entry(table), Some(serde_json::json!(dumps).to_string()));
}

fn is_model(ledger: &Ledger, key: &Key) -> bool {
    ledger.meta(&entry(&key.to_string())).is_some()
}

fn table_named<'a>(catalog: &'a Catalog, name: &str) -> Option<&'a Object> {
    catalog.tables().find(|table| table.key.to_string() == name)
}

/// Whether two dumps differ only in layout and comment lines, as one pasted into source code may.
fn same_dump(a: &str, b: &str) -> bool {
    let words = |dump: &str| {
        let lines = dump.lines().filter(|line| !line.trim_start().starts_with("--"));
        lines.flat_map(str::split_whitespace).collect::<Vec<_>>().join(" ").trim_end_matches(';').to_owned()
    };
    words(a) == words(b)
}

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

    /// Takes each model's table to its version, all or nothing.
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
            self.adopt_tables(&survey)?;
            self.run_upgraders(models, &steps, survey)?;
        }
        report.elapsed = started.elapsed();
        Ok(report)
    }

    fn route<'a>(&self, models: &'a Models, survey: &Survey) -> Result<Vec<&'a Upgrader>> {
        let recorded = |name: &str| table_named(&survey.live, name).map_or(0, |table| self.ledger.number(&table.key));
        route::route(models, &|name| survey.versions.get(name).copied().unwrap_or_else(|| recorded(name)))
            .map_err(|error| error.detail("No upgrader was run."))
    }

    fn survey(&mut self, models: &Models) -> Result<Survey> {
        models.check()?;
        if let Some(crash) = self.crash()? {
            return Err(crash.error());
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
        let entries = survey.versions.keys().map(|table| entry(table));
        let entries: Vec<_> = entries.map(|name| (self.ledger.meta(&name).map(str::to_owned), name)).collect();
        let mut run = Run::new(self.engine.as_mut(), &mut self.ledger, &self.settings, self.dev, survey.live);
        let outcome = steps.iter().try_for_each(|upgrader| {
            let step = run.upgrade(models, upgrader, &survey.of_migrations);
            step.map_err(|error| error.context(format!("upgrader {}", upgrader.name())))
        });
        let Err(error) = outcome.and_then(|()| run.conclude()) else { return Ok(()) };
        let is_exposed = run.step.is_armed || run.committed > 0;
        if let Err(second) = run.back_out(0) {
            return Err(super::load::stranded(error, &second, is_exposed));
        }
        entries.into_iter().for_each(|(value, name)| self.ledger.set_meta(&name, value));
        self.commit_ledger()?;
        Err(error.detail("The upgraders of this run were backed out."))
    }
}

impl Run<'_> {
    fn upgrade(&mut self, models: &Models, upgrader: &Upgrader, of_migrations: &BTreeSet<Key>) -> Result<()> {
        let name = &upgrader.table;
        self.start(&upgrader.name(), Direction::Up, false)?;
        self.call(upgrader)?;
        let lineage = Lineage::find(&self.step.before, &self.live, &self.step.ran);
        self.step.lineage = Some(lineage.clone());
        let table = table_named(&self.live, name).cloned().ok_or_else(|| {
            Error::refused(format!("it left no table named {name}")).hint("mind the letter case of the model's name")
        })?;
        self.compare_dump(models.get(name), upgrader.to, &table)?;

        let mut effect = Effect::between(&self.step.before, &self.live, lineage, |key| self.ledger.number(key));
        effect.transitions.retain(|transition| transition.key != table.key);
        for transition in &mut effect.transitions {
            let key = &transition.key;
            if is_model(self.ledger, key) {
                transition.to = transition.from;
            } else if of_migrations.contains(key) && transition.before.is_some() {
                return Err(Error::refused(format!("it changes {} {key}, which belongs to the migrations", key.kind))
                    .hint("make that change in a migration"));
            }
        }
        self.ledger.advance(&effect);
        record_dump(self.ledger, name, upgrader.to, &table);
        self.ledger.set_version(&table.key.clone(), upgrader.to, Some(table.into()));
        self.finish(Outcome::Done);
        Ok(())
    }

    /// Compares a table with the dump that its model gives for `version`, or else with the one recorded here.
    fn compare_dump(&self, model: Option<&Model>, version: u32, table: &Object) -> Result<()> {
        let (name, found) = (table.key.to_string(), table.dump());
        let given = model.and_then(|model| model.dumps(self.dialect()).find(|(of, _)| *of == version));
        let recorded = || recorded_dumps(self.ledger, &name).remove(&version);
        match given.map(|(_, dump)| dump.to_owned()).or_else(recorded) {
            Some(expected) if !same_dump(&expected, &found) => {
                Err(Error::refused(format!("{name} is not as expected at version {version} (- expected, + database)"))
                    .detail(line_diff(expected.trim(), &found))
                    .hint("mend the upgrader, or give the right dump with Model::dump"))
            }
            _ => Ok(()),
        }
    }

    /// Refuses a migration that changes a model's table. One that only reaches it by the way, as by
    /// renaming a table that it refers to, leaves its version as it is.
    pub(super) fn spare_models(&self, program: &Program, effect: &mut Effect) -> Result<()> {
        let ours = effect.transitions.iter_mut().filter(|it| it.before.is_some() && is_model(self.ledger, &it.key));
        for transition in ours {
            let key = &transition.key;
            let alters =
                |hint: &Hint| matches!(hint, Hint::Alter(_, name) if name.name.eq_ignore_ascii_case(&key.name));
            if transition.after.is_none() || program.hints().any(alters) {
                let migration = &self.step.report.name;
                return Err(Error::refused(format!(
                    "{migration} changes {key}, which the application versions in code"
                ))
                .hint("make that change in an upgrader"));
            }
            transition.to = transition.from;
        }
        Ok(())
    }
}
