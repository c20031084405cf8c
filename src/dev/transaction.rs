//! The transaction of a run, which its steps share for as long as they can.

use crate::Result;
use crate::engine::Engine;
use crate::execute::RunContext;
use crate::ledger::Ledger;

#[derive(Default)]
pub(super) struct Transaction {
    is_open: bool,
}

impl Transaction {
    /// Opens it, unless it is open.
    pub fn begin(&mut self, cx: &mut RunContext) -> Result<()> {
        if !self.is_open {
            cx.engine.begin()?;
            self.is_open = true;
        }
        Ok(())
    }

    /// Commits it with the ledger's edits. `how` is [`Ledger::commit`] or [`Ledger::final_commit`].
    pub fn commit(&mut self, cx: &mut RunContext, how: fn(&mut Ledger, &mut dyn Engine) -> Result<()>) -> Result<()> {
        self.begin(cx)?;
        how(cx.ledger, cx.engine)?;
        self.is_open = false;
        Ok(())
    }

    pub fn rollback(&mut self, cx: &mut RunContext) -> Result<()> {
        self.is_open = false;
        cx.abort()
    }
}
