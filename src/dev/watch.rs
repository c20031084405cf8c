//! Asks the engine what a script has changed, and runs it again where a table that had no snapshot is among that.

use super::run::Run;
use super::step::{ScriptTrace, Step};
use crate::Result;
use crate::execute::ParsedMigration;
use crate::execute::risk::{Risk, runs_code};
use crate::ledger::Writes;
use crate::schema::{Kind, Object, RenameMap};
use crate::sql::Hint;

/// Has `work` run `script`. Where no transaction covers it, the snapshots from its tokens have to do.
pub(super) fn run(
    run: &mut Run,
    step: &mut Step,
    script: &ParsedMigration,
    mut work: impl FnMut(&mut Run, &mut Step) -> Result<()>,
) -> Result<()> {
    // DDL can call a routine, as a default does.
    let has_routines = run.cx.live.objects.of_kind(Kind::Routine).next().is_some();
    let may_reach_further =
        |hint: &Hint| runs_code(hint) || *hint == Hint::Cascade || has_routines && matches!(hint, Hint::Alter(..));
    if step.needs_journal || !run.cx.engine.counts_writes() || !script.hints().any(may_reach_further) {
        return work(run, step);
    }
    loop {
        let (start, earlier) = (run.cx.live.clone(), run.cx.engine.write_counts()?);
        run.cx.engine.query("SAVEPOINT instep_watch", &[])?;
        work(run, step)?;
        let (counts, renames) = (run.cx.engine.write_counts()?, RenameMap::find(&start, &run.cx.live, script.hints()));
        let is_changed = |old: &&Object| {
            let Some(new) = renames.successor(&old.key, &run.cx.live) else { return true };
            let [then, now] = [&earlier, &counts].map(|counts| old.id.and_then(|id| counts.get(&id)));
            let survives = |name: &str| renames.column(&old.key, name).is_some_and(|name| new.column(name).is_some());
            // DDL may give a table a new file and keep its rows.
            then.zip(now)
                .is_some_and(|(then, now)| if then.file == now.file { then.rows != now.rows } else { old.same(new) })
                || old.columns().iter().any(|column| !column.generated && !survives(&column.name))
        };
        let unsecured = start.tables().filter(|table| table.holds_rows() && !step.rows.snapshots.covers(&table.key));
        let missed: Risk = unsecured.filter(is_changed).map(|table| (table.key.clone(), Writes::ALL)).collect();
        if missed.is_empty() {
            return run.cx.engine.query("RELEASE SAVEPOINT instep_watch", &[]).map(drop);
        }
        run.cx.engine.query("ROLLBACK TO SAVEPOINT instep_watch", &[])?;
        run.cx.engine.end_script()?;
        (run.cx.live, step.script) = (start, ScriptTrace::default());
        step.report.notices.clear();
        step.report.planned.clear();
        step.rows.snapshots.take(&mut run.cx, &missed)?;
        step.unforeseen.extend(missed.into_keys());
    }
}
