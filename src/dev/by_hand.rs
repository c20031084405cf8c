//! `shelf restore`: a step that runs no migration, and only brings items back.

use super::run::Run;
use super::step::Step;
use crate::database::{self, Database};
use crate::engine::Mode;
use crate::execute::{Action, ParsedMigration, StepReport, Tally};
use crate::ledger::{Direction, Item, Outcome};
use crate::schema::Key;
use crate::{Result, shelf};

/// What the log and a crash call the step.
const NAME: &str = "shelf restore";

/// Puts items back into the tables of their names, or `into` another. It is all or nothing.
pub fn restore_items(db: &mut Database, items: &[Item], into: Option<&Key>, is_dry_run: bool) -> Result<Vec<Tally>> {
    db.require_dev("`shelf restore`")?;
    database::refuse_crash(db)?;
    let live = db.inspect()?;
    let mut run = Run::new(db.run_context(live)?);
    if is_dry_run {
        let mut step = Step::new(&run.cx, StepReport::new(NAME, Action::Apply), Direction::Up);
        let items = shelf::aim(&mut run.cx, &mut step.rows, items, into)?;
        return shelf::preview_by_hand(&mut run.cx, &mut step.rows, &items).map(|()| step.rows.take_tallies());
    }
    let outcome = run.take_step((NAME, Direction::Up), Mode::Shared, |run, step| {
        let items = shelf::aim(&mut run.cx, &mut step.rows, items, into)?;
        run.prepare(step, &ParsedMigration::EMPTY, None)?;
        shelf::restore_by_hand(&mut run.cx, &mut step.rows, &items).map(|()| Outcome::Done)
    });
    match outcome.and_then(|()| run.final_commit()) {
        Ok(()) => Ok(run.into_reports().into_iter().flat_map(|report| report.data).collect()),
        Err(error) => Err(run.back_out(error)?.nothing_changed()),
    }
}
