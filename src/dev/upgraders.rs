//! Upgrader functions on a dev database. Their statements are not known in advance, so where no transaction
//! covers them, what each one puts at risk is copied just before it runs.

use std::collections::BTreeSet;

use super::run::Run;
use super::step::Step;
use crate::Result;
use crate::engine::{Engine, Mode};
use crate::execute::upgrade::{self};
use crate::execute::upgrade::{Host, Models, Upgrader};
use crate::execute::{ParsedMigration, RunContext, risk};
use crate::ledger::{Direction, Journal, Outcome, Writes};
use crate::schema::Key;
use crate::sql::{Hint, Statement};

/// Runs upgraders in order, all or none. `of_migrations` are the objects that they may not change.
pub fn upgrade(cx: RunContext, models: &Models, upgraders: &[&Upgrader], of_migrations: &BTreeSet<Key>) -> Result<()> {
    let mut run = Run::new(cx);
    let outcome = upgraders.iter().try_for_each(|upgrader| {
        let taken = run.take_step((&upgrader.name(), Direction::Up), Mode::Shared, |run, step| {
            upgrade::call(upgrader, &mut Journaling { run, step, parsed: ParsedMigration::default() })?;
            let hints = step.script.hints.clone();
            run.cx.mover().inspect(&hints)?;
            let renames = step.find_renames(&run.cx.live, &hints);
            upgrade::record(&mut run.cx, models, upgrader, step.before(), renames, of_migrations)
                .map(|()| Outcome::Done)
        });
        taken.map_err(|error| error.context(format!("upgrader {}", upgrader.name())))
    });
    let Err(error) = outcome.and_then(|()| run.final_commit()) else { return Ok(()) };
    Err(run.back_out(error)?.outcome("The upgraders of this run were backed out."))
}

struct Journaling<'s, 'a> {
    run: &'s mut Run<'a>,
    step: &'s mut Step,
    /// The statements so far, without those that only write more rows in the same way.
    parsed: ParsedMigration,
}

impl Host for Journaling<'_, '_> {
    fn engine(&mut self) -> &mut dyn Engine {
        self.run.cx.engine
    }

    fn succeeded(&mut self, statement: &Statement) {
        self.step.script.hints.extend(statement.hints.iter().cloned());
    }

    /// Puts in the journal all that is needed to take `statement` back.
    fn prepare(&mut self, statement: &Statement) -> Result<()> {
        let Self { run, step, parsed } = self;
        parsed.statements.push(statement.clone());
        if !step.needs_journal {
            return Ok(());
        }
        let mut at_risk = risk::assess(&parsed.statements, step.before(), run.cx.dialect());
        // After a rename, a later statement's snapshot could no longer be read by the old names.
        for hint in &statement.hints {
            if let Hint::Rename { from: table, .. } | Hint::RenameColumn { table, .. } = hint {
                for object in step.before().matching(table) {
                    at_risk.entry(object.key.clone()).or_insert(Writes::NONE);
                }
            }
        }
        step.rows.snapshots.take(&mut run.cx, &at_risk)?;
        run.prepare(step, parsed, None)?;
        let number = parsed.statements.len() - 1;
        let place = statement.sql.split_whitespace().take(12).collect::<Vec<_>>().join(" ");
        Journal::write_reached(run.cx.engine, number, &place)?;
        step.script.failed_at = Some((number, place));
        Ok(())
    }
}
