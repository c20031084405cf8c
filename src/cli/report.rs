//! Prints what a run did.

use super::Context;
use super::output::{self, DIM, GREEN, RED, YELLOW, paint};
use crate::Result;
use crate::engine::DatabaseUrl;
use crate::engine::workload::Blocks;
use crate::execute::{Action, LockReport, Movement, Report, StepReport, Tally};
use crate::words::{bytes, count};

pub const IN_STEP: &str = "in step";

/// Prints a run that left the database in step with the directory.
pub fn print(ctx: &Context, url: &DatabaseUrl, report: &Report) -> Result<()> {
    print_ending(ctx, url, report, IN_STEP)
}

/// Prints a run, and `ending` as its last line.
pub fn print_ending(ctx: &Context, url: &DatabaseUrl, report: &Report, ending: &str) -> Result<()> {
    if ctx.json {
        report.warnings.iter().for_each(output::warn);
        return output::json(&to_json(url, report));
    }
    print_text(url, report, ending);
    Ok(())
}

pub fn print_text(url: &DatabaseUrl, report: &Report, ending: &str) {
    report.warnings.iter().for_each(output::warn);
    output::heading(url);
    let width = report.steps.iter().filter(|step| !step.data.is_empty()).map(|step| step.name.chars().count()).max();
    let mut batches = report.transactions.iter().peekable();
    for step in &report.steps {
        if let Some(batch) = batches.peek().filter(|batch| batch.migrations.first() == Some(&step.name)) {
            say!(
                "{}",
                if batch.atomic { "in one transaction:" } else { "with no transaction, a statement at a time:" }
            );
        }
        print_step(step, width.unwrap_or(0));
        if let Some(reason) =
            batches.next_if(|it| it.migrations.last() == Some(&step.name)).and_then(|it| it.reason.as_ref())
        {
            say!("commit, since {reason}");
        }
    }
    if !report.dry_run {
        say!("{ending} {}", paint(DIM, format!("({} ms)", report.elapsed.as_millis())));
    } else if report.is_empty() {
        say!("dry run: nothing to do");
    } else {
        say!("dry run: nothing was changed");
    }
}

/// A report as the JSON of a command.
pub fn to_json(url: &DatabaseUrl, report: &Report) -> serde_json::Value {
    let warnings = [url.warnings(), report.warnings.clone()].concat();
    serde_json::json!({
        "database": url.to_string(),
        "dry_run": report.dry_run,
        "steps": report.steps,
        "transactions": report.transactions,
        "warnings": warnings,
        "elapsed_ms": report.elapsed.as_millis() as u64,
    })
}

fn print_step(step: &StepReport, width: usize) {
    let (sign, remark) = match &step.action {
        Action::Apply => (paint(GREEN, '+'), None),
        Action::Undo => (paint(RED, '-'), None),
        Action::Rename { from } => (paint(YELLOW, '='), Some(format!("renamed from {from}"))),
        Action::Refresh => (paint(YELLOW, '='), Some("stored copy updated".to_owned())),
        Action::Merge { from } => {
            (paint(YELLOW, '='), Some(format!("recorded in place of {}", count(*from as u64, "migration"))))
        }
        Action::Split { into } => {
            (paint(YELLOW, '='), Some(format!("recorded as the {} that it replaces", count(*into as u64, "migration"))))
        }
        Action::Adopt => (paint(YELLOW, '='), Some("already there, and recorded".to_owned())),
        Action::AppliedBy { tool } => (paint(YELLOW, '='), Some(format!("already applied by {tool}"))),
        Action::RevertedBy { tool } => (paint(YELLOW, '='), Some(format!("already reverted by {tool}"))),
        Action::Repair => (paint(YELLOW, '!'), Some("crashed, and is backed out".to_owned())),
        Action::Correct => (paint(YELLOW, '!'), step.notes.is_empty().then(|| "no longer marked crashed".to_owned())),
    };
    let mut remarks = remark.into_iter().chain(step.data.iter().map(describe));
    match remarks.next() {
        Some(first) => say!("  {sign} {:width$}   {first}", step.name),
        None => say!("  {sign} {}", step.name),
    }
    let indent = width.max(step.name.chars().count()) + 7;
    remarks.for_each(|remark| say!("{:indent$}{remark}", ""));
    step.notes.iter().for_each(|note| say!("      {}", paint(YELLOW, note)));
    step.locks.iter().for_each(|lock| say!("      {}", describe_lock(lock)));
    for statement in &step.sql {
        format!("{statement};").lines().for_each(|line| say!("      {}", paint(DIM, line)));
    }
}

/// `users (about 1,204 rows, 96 kB): locked against writes, and every row is read`.
fn describe_lock(lock: &LockReport) -> String {
    let size = lock.rows.map(|rows| format!("about {}", count(rows, "row"))).into_iter().chain(lock.bytes.map(bytes));
    let size = Some(size.collect::<Vec<_>>().join(", ")).filter(|it| !it.is_empty());
    let blocks = lock.blocks.map(|blocks| match blocks {
        Blocks::Rows => "locks the rows that it changes",
        Blocks::Writes => "locks it against writes",
        Blocks::ReadsAndWrites => "locks it against reads and writes",
    });
    let work: Vec<&str> = blocks.into_iter().chain(lock.scans.then_some("may go through every row")).collect();
    format!("{} ({}): {}", lock.table, size.as_deref().unwrap_or("size unknown"), work.join(", and "))
}

/// `1,204 rows of reviews`, or `3 values of users.phone`.
pub fn amount(table: &str, columns: &[String], rows: u64) -> String {
    match columns {
        [] => format!("{} of {table}", count(rows, "row")),
        [column] => format!("{} of {table}.{column}", count(rows, "value")),
        _ => format!("{table} ({}) of {}", columns.join(", "), count(rows, "row")),
    }
}

/// `restored 2 rows of reviews`.
pub fn describe(tally: &Tally) -> String {
    let what = amount(&tally.table, &tally.columns, tally.rows);
    match tally.movement {
        Movement::Shelved => format!("shelved {what}"),
        Movement::Overwritten => format!("shelved the overwritten values of {what}"),
        Movement::Restored => format!("restored {what}"),
        Movement::Reverted => format!("took back its changes to {what}"),
        Movement::Held => paint(YELLOW, format!("kept on the shelf {what}, for lack of a place that fits")).to_string(),
    }
}
