//! An upgrader on a dev database. Its statements are not known in advance, so where no transaction
//! covers them, what each one puts at risk is copied just before it runs.

use crate::Result;
use crate::engine::Engine;
use crate::execute::upgrade::Host;
use crate::execute::{ParsedMigration, risk};
use crate::ledger::{Ledger, Writes};
use crate::sql::{Hint, Statement};
use crate::sync::run::Run;

pub(super) struct Journaling<'a, 'r> {
    pub run: &'a mut Run<'r>,
    /// The statements so far, without those that only write more rows in the same way.
    pub parsed: ParsedMigration,
}

impl Host for Journaling<'_, '_> {
    fn engine(&mut self) -> &mut dyn Engine {
        self.run.engine
    }

    fn succeeded(&mut self, statement: &Statement) {
        self.run.step.ran.extend(statement.hints.iter().cloned());
    }

    /// Puts in the journal all that is needed to take `statement` back.
    fn prepare(&mut self, statement: &Statement) -> Result<()> {
        self.parsed.statements.push(statement.clone());
        let run = &mut *self.run;
        if !run.step.exposed {
            return Ok(());
        }
        let mut risk = risk::assess(&self.parsed.statements, &run.step.before, run.dialect());
        // After a rename, a later statement's copy could no longer be read by the old names.
        for hint in &statement.hints {
            if let Hint::Rename { from: table, .. } | Hint::RenameColumn { table, .. } = hint {
                for object in run.step.before.matching(table) {
                    risk.entry(object.key.clone()).or_insert(Writes::NONE);
                }
            }
        }
        run.take_copies(&risk)?;
        run.arm(&self.parsed, [])?;
        let number = self.parsed.statements.len() - 1;
        let place = statement.sql.split_whitespace().take(12).collect::<Vec<_>>().join(" ");
        Ledger::report_reached(run.engine, number, &place)?;
        run.step.reached = Some((number, place));
        Ok(())
    }
}
