//! Tables that are versioned in code: takes each to its model's version through upgrader functions.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use crate::database::{self, Database};
use crate::execute::upgrade;
use crate::execute::upgrade::{Model, Models, Upgrader, same_dump, table_named};
use crate::execute::{Action, Report, StepReport};
use crate::schema::{Catalog, Key, Object};
use crate::sql::Dialect;
use crate::{Error, ErrorKind, Result, dev, protected, status};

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

/// Refuses models whose tables cannot reach their versions. Returns whether there is anything to do.
/// Migrations may yet run first, so an order that waits for one of their tables counts as met.
pub fn check_models(db: &mut Database, models: &Models) -> Result<bool> {
    if models.models.is_empty() {
        return models.check().map(|()| false);
    }
    let survey = survey(db, models)?;
    let mut models = models.clone();
    for upgrader in &mut models.upgraders {
        upgrader.after.retain(|(table, _)| survey.versions.contains_key(table));
    }
    Ok(!route(db, &models, &survey)?.is_empty() || !survey.adopted.is_empty())
}

/// Takes each model's table to its version.
pub fn upgrade(db: &mut Database, models: &Models) -> Result<Report> {
    let started = Instant::now();
    let survey = survey(db, models)?;
    let steps = route(db, models, &survey)?;
    let adopted = survey.adopted.iter().map(|table| StepReport {
        notes: vec![format!("was there already, and is recorded at version {}", survey.versions[table])],
        ..StepReport::new(table, Action::Correct)
    });
    let planned = steps.iter().map(|upgrader| StepReport::new(&upgrader.name(), Action::Apply));
    let mut report = Report { steps: adopted.chain(planned).collect(), ..Report::default() };
    if !report.is_empty() {
        database::refuse_crash(db)?;
        adopt_tables(db, &survey)?;
        let (is_dev, mut cx) = (db.is_dev(), db.run_context(survey.live)?);
        match is_dev {
            true => dev::upgrade(cx, models, &steps, &survey.of_migrations)?,
            false => protected::upgrade::run(&mut cx, models, &steps, &survey.of_migrations)?,
        }
    }
    report.elapsed = started.elapsed();
    Ok(report)
}

fn route<'a>(db: &mut Database, models: &'a Models, survey: &Survey) -> Result<Vec<&'a Upgrader>> {
    let versions = &db.load_ledger()?.0.versions;
    let recorded = |name: &str| table_named(&survey.live, name).map_or(0, |table| versions.number(&table.key));
    upgrade::route(models, &|name| survey.versions.get(name).copied().unwrap_or_else(|| recorded(name)))
        .map_err(|error| error.detail("No upgrader was run."))
}

fn survey(db: &mut Database, models: &Models) -> Result<Survey> {
    models.check()?;
    if let Some(crash) = database::crash(db)?.filter(|crash| !crash.resumable) {
        return Err(crash.error());
    }
    protected::unfinished::refuse_upgrader(db.ledger.journal())?;
    let live = db.inspect()?;
    let drift = status::drift(db, &live)?;
    let history = db.history()?.into_iter().filter(|(name, _)| db.records().is_active(name));
    let of_migrations: BTreeSet<Key> = history.flat_map(|(_, it)| it.transitions).map(|it| it.key).collect();
    let (mut versions, mut adopted) = (BTreeMap::new(), Vec::new());
    let (dialect, (ledger, _)) = (db.dialect(), db.load_ledger()?);
    for model in &models.models {
        let name = &model.table;
        let version = match table_named(&live, name) {
            None => 0,
            Some(table) if !ledger.meta.is_model(&table.key) && of_migrations.contains(&table.key) => {
                return Err(Error::refused(format!("{name} belongs to the migrations, so it cannot be a model"))
                    .hint("change it in a migration, and remove its model and upgraders"));
            }
            Some(table) if ledger.versions.number(&table.key) == 0 || !ledger.meta.is_model(&table.key) => {
                adopted.push(name.clone());
                recognize(model, table, dialect)?
            }
            Some(table) => match drift.iter().find(|drift| drift.difference.key == table.key) {
                None => ledger.versions.number(&table.key),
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
fn recognize(model: &Model, table: &Object, dialect: Dialect) -> Result<u32> {
    let (name, dump) = (&model.table, table.dump());
    // An upgrader that changes only rows leaves the dump as it was, and may not have run.
    let matching = model.dumps(dialect).filter(|(_, known)| same_dump(known, &dump));
    model.assumed.or(matching.map(|(version, _)| version).min()).filter(|version| *version > 0).ok_or_else(|| {
        Error::refused(format!("{name} is there already, and instep does not know its version"))
            .detail(dump.as_str())
            .hint("say which version that is with Model::assume, or give its dump with Model::dump")
    })
}

fn adopt_tables(db: &mut Database, survey: &Survey) -> Result<()> {
    if db.has_ledger() {
        db.load_ledger().and_then(|(ledger, engine)| ledger.close_killed_runs(engine))?;
    } else {
        db.create_ledger(&survey.live)?;
    }
    for table in survey.adopted.iter().filter_map(|name| table_named(&survey.live, name)) {
        upgrade::record_version(db.load_ledger()?.0, table.clone(), survey.versions[&table.key.to_string()]);
    }
    db.commit_ledger()
}
