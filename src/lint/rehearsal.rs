//! Finds out what migrations do by running them on a scratch database.

use std::collections::HashMap;

use super::case::Step;
use super::judge::judge;
use super::{Finding, Runs, replay, views};
use crate::database::Database;
use crate::engine::{DatabaseUrl, driver};
use crate::execute::Settings;
use crate::migration::Migration;
use crate::schema::Naming;
use crate::scratch::Scratch;
use crate::sql::Dialect;
use crate::{ErrorKind, Result};

/// Migrations with what each did to a scratch database.
#[derive(Clone)]
pub struct Rehearsal {
    /// Applied migrations that some node lacks. What they created is unknown to it too.
    earlier: Vec<Step>,
    steps: Vec<Step>,
    dialect: Dialect,
    naming: Naming,
}

impl Rehearsal {
    /// Rehearses `pending` on an empty copy of the schema of `database`, which it only reads.
    pub fn of(database: &mut Database, pending: &[&Migration]) -> Result<Self> {
        Self::starting_from(database, pending).map(|(rehearsal, _)| rehearsal)
    }

    /// The same, and measures the locks that they take. That takes a second scratch database.
    pub fn with_locks(database: &mut Database, pending: &[&Migration]) -> Result<Self> {
        let (rehearsal, applied) = Self::starting_from(database, pending)?;
        rehearsal.measured(Runs::Together, || match &applied {
            None => Scratch::like(database),
            Some(applied) => loaded(database.url(), &database.settings, &applied.iter().collect::<Vec<_>>(), pending),
        })
    }

    /// Also returns the applied migrations, if a copy of the schema would not do and they had to run first.
    fn starting_from(database: &mut Database, pending: &[&Migration]) -> Result<(Self, Option<Vec<Migration>>)> {
        match Scratch::like(database).and_then(|mut scratch| Self::on(&mut scratch, &[], pending)) {
            // They may need rows that earlier migrations inserted.
            Err(error) if matches!(error.kind(), ErrorKind::Data | ErrorKind::Sql) => {
                let mut names = database.records().everything_applied();
                names.retain(|name| pending.iter().all(|new| new.name != *name));
                let applied = database.all_stored(&names)?;
                let mut scratch = Scratch::beside(database)?;
                let rehearsal =
                    Self::on(&mut scratch, &applied.iter().collect::<Vec<_>>(), pending).map_err(|_| error)?;
                Ok((rehearsal, Some(applied)))
            }
            rehearsed => Ok((rehearsed?, None)),
        }
    }

    pub(super) fn on(scratch: &mut Scratch, base: &[&Migration], new: &[&Migration]) -> Result<Self> {
        let (effects, reports) = views::effects(scratch, base, new)?;
        let end = scratch.recorded_schema()?;
        let mut steps = Step::leading_to(end, new.iter().copied().cloned().zip(effects).collect());
        let mut planned: HashMap<_, _> = reports.into_iter().map(|report| (report.name, report.planned)).collect();
        steps.iter_mut().for_each(|step| step.planned = planned.remove(&step.migration.name).unwrap_or_default());
        let dialect = scratch.dialect();
        Ok(Self { earlier: Vec::new(), steps, dialect, naming: scratch.settings.naming(dialect) })
    }

    /// Measures the locks of each migration. `start` gives a scratch database that is as the first one found it.
    pub(super) fn measured(mut self, runs: Runs, start: impl FnOnce() -> Result<Scratch>) -> Result<Self> {
        let has_old_tables =
            runs == Runs::Apart || self.steps.first().is_some_and(|it| it.before().tables().next().is_some());
        let Some(mut meter) = driver(self.dialect).costs.meter().filter(|_| has_old_tables) else { return Ok(self) };
        let mut scratch = start()?;
        for step in &mut self.steps {
            step.measured = replay::measure(&mut scratch, meter.as_mut(), step)
                .map_err(|error| error.context(format!("cannot measure the locks of {}", step.migration.name)))?;
        }
        Ok(self)
    }

    /// Takes account of the migrations of `database` that are `lacked` by a node.
    pub(crate) fn after(mut self, database: &mut Database, lacked: &dyn Fn(&str) -> bool) -> Result<Self> {
        let names = database.records().active_names().into_iter().filter(|name| lacked(name));
        let stored = names.map(|name| database.stored_with_effect(&name));
        let start = self.steps.first().map(Step::before).unwrap_or_default();
        self.earlier = Step::leading_to(start, stored.collect::<Result<_>>()?);
        Ok(self)
    }

    /// All that there is to say against the migrations, their downs aside.
    pub fn findings(&self, runs: Runs) -> Vec<Finding> {
        let steps: Vec<&Step> = self.steps.iter().collect();
        let size = if runs == Runs::Apart { 1 } else { steps.len().max(1) };
        steps.chunks(size).flat_map(|run| judge(run, self.dialect, &self.naming)).flat_map(|it| it.findings).collect()
    }

    /// Why the migration `name` cannot run beside code that lacks it, and has those that `has` says.
    pub(crate) fn objection(&self, name: &str, has: &dyn Fn(&Migration) -> bool) -> Option<String> {
        let lacked: Vec<&Step> = self.earlier.iter().chain(&self.steps).filter(|step| !has(&step.migration)).collect();
        let judged = lacked.iter().rposition(|step| step.migration.name == name);
        let Some(judgement) = judged.and_then(|turn| judge(&lacked[..=turn], self.dialect, &self.naming).pop()) else {
            return Some("was not rehearsed".to_owned());
        };
        let too_soon = |table| format!("fills columns of {table} that older code would go on leaving empty");
        judgement.harm().or(judgement.fills.map(too_soon))
    }
}

/// A scratch database beside `url` on which `base` has run, and `new` is about to.
pub(super) fn loaded(
    url: &DatabaseUrl,
    settings: &Settings,
    base: &[&Migration],
    new: &[&Migration],
) -> Result<Scratch> {
    let (mut scratch, all) = (Scratch::empty(url, settings)?, [base, new].concat());
    scratch.provide_for(&all)?;
    scratch.replay(base)?;
    Ok(scratch)
}
