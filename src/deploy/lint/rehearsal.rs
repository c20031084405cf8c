//! Finds out what migrations do by running them on a scratch database.

use std::collections::BTreeSet;

use super::judge::judge;
use super::{Finding, Runs, views};
use crate::migration::Migration;
use crate::schema::Effect;
use crate::sql::Dialect;
use crate::sync::Database;
use crate::{ErrorKind, Result};

/// Migrations with what each did to a scratch database.
#[derive(Clone)]
pub struct Rehearsal {
    /// Applied migrations that some node lacks. What they created is unknown to it too.
    earlier: Vec<(Migration, Effect)>,
    steps: Vec<(Migration, Effect)>,
    lasting: BTreeSet<String>,
    dialect: Dialect,
}

impl Rehearsal {
    /// Rehearses `pending` on an empty copy of the schema of `database`, which it only reads.
    pub fn of(database: &mut Database, pending: &[&Migration]) -> Result<Self> {
        match database.scratch_copy().and_then(|mut scratch| Self::on(&mut scratch, &[], pending)) {
            // They may need rows that earlier migrations inserted.
            Err(error) if matches!(error.kind(), ErrorKind::Data | ErrorKind::Sql) => {
                let names = database.ledger.everything_applied();
                let applied = names.iter().map(|name| database.stored(name)).collect::<Result<Vec<_>>>()?;
                let applied: Vec<&Migration> =
                    applied.iter().filter(|it| pending.iter().all(|new| new.name != it.name)).collect();
                Self::on(&mut Database::scratch(database.url(), &database.settings)?, &applied, pending)
                    .map_err(|_| error)
            }
            rehearsed => rehearsed,
        }
    }

    pub(super) fn on(scratch: &mut Database, base: &[&Migration], new: &[&Migration]) -> Result<Self> {
        let steps: Vec<_> = new.iter().copied().cloned().zip(views::effects(scratch, base, new)?).collect();
        let changed = steps.iter().flat_map(|(_, effect)| &effect.transitions).map(|it| it.key.name.to_lowercase());
        let lasting =
            scratch.versions()?.into_iter().map(|it| it.object.key.name.to_lowercase()).chain(changed).collect();
        Ok(Self { earlier: Vec::new(), steps, lasting, dialect: scratch.dialect() })
    }

    /// Takes account of the migrations of `database` that are `lacked` by a node.
    pub(crate) fn after(mut self, database: &mut Database, lacked: &dyn Fn(&str) -> bool) -> Result<Self> {
        let names = database.ledger.active().into_iter().map(|record| record.name.clone());
        for name in names.filter(|name| lacked(name)).collect::<Vec<_>>() {
            self.earlier.push(database.ledger.stored(database.engine.as_mut(), &name)?);
        }
        Ok(self)
    }

    fn run(&self) -> impl Iterator<Item = (&Migration, &Effect)> {
        self.steps.iter().map(|(migration, effect)| (migration, effect))
    }

    /// All that there is to say against the migrations, their downs aside.
    pub fn findings(&self, runs: Runs) -> Vec<Finding> {
        let steps: Vec<_> = self.run().collect();
        let size = if runs == Runs::Apart { 1 } else { steps.len().max(1) };
        steps.chunks(size).flat_map(|run| judge(run, &self.lasting, self.dialect)).flat_map(|it| it.findings).collect()
    }

    /// Why the migration `name` cannot run beside code that lacks it, and has those that `has` says.
    pub(crate) fn objection(&self, name: &str, has: &dyn Fn(&Migration) -> bool) -> Option<String> {
        let earlier = self.earlier.iter().map(|(migration, effect)| (migration, effect));
        let lacked: Vec<_> = earlier.chain(self.run()).filter(|(migration, _)| !has(migration)).collect();
        let judged = lacked.iter().rposition(|(migration, _)| migration.name == name);
        let Some(judgement) = judged.and_then(|turn| judge(&lacked[..=turn], &self.lasting, self.dialect).pop()) else {
            return Some("was not rehearsed".to_owned());
        };
        let too_soon = |table| format!("fills columns of {table} that older code would go on leaving empty");
        judgement.harm().or(judgement.fills.map(too_soon))
    }
}
