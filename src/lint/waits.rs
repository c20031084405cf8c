//! Judges the locks that a migration takes, by what the scratch database showed of each statement.

use super::case::{Case, Measured};

use super::{Rule, rows, selection};
use crate::engine::cost::{self, Lock, Wait};
use crate::engine::driver;
use crate::schema::{Key, Kind};
use crate::sql::{self, Hint, Name, Statement, Subject, TokenSlice};
use crate::words::some_of;

/// A statement that works on a whole database is reported for this many tables.
const MOST_FOR_A_STATEMENT: usize = 3;

fn rule_of(wait: Wait) -> Rule {
    match wait {
        Wait::Index => Rule::BlockingIndex,
        Wait::Scan => Rule::BlockingValidation,
        Wait::Rewrite => Rule::TableRewrite,
        Wait::Lock => Rule::ExplicitLock,
        Wait::Removal => Rule::BlockingDrop,
    }
}

/// It comes after `objects::judge_schema`, so that what this migration creates counts as new.
pub(super) fn judge_waits(case: &mut Case) {
    for (file, statement) in case.statements {
        if let Some((what, advice)) = driver(case.dialect).costs.rewrite_by_statement(statement) {
            case.find_at(Rule::TableRewrite, (file, statement.line), what, advice);
        }
        if let Some((what, advice)) = unmeasured_lock(case, statement) {
            case.find_at(Rule::ExplicitLock, (file, statement.line), what, advice);
        }
    }
    let mut reported = Vec::new();
    for measured in &case.step.measured {
        judge_costs(case, measured);
        judge_held_locks(case, measured, &mut reported);
    }
}

/// A lock that a scratch database does not show, and how to do without it.
fn unmeasured_lock(case: &Case, statement: &Statement) -> Option<(String, &'static str)> {
    let tokens = statement.tokens(case.dialect);
    if tokens.starts("flush") && (tokens.has("read lock") || tokens.has("for export")) {
        return Some(("flushes tables under a read lock, and writes wait".to_owned(), "leave the statement out"));
    }
    if let [Hint::Create(Subject::View, name), ..] = &statement.hints[..] {
        let fills = tokens.starts("create materialized view") && !tokens.has("if not exists") && !tokens.has("no data");
        let view = case
            .known
            .matching(name)
            .find(|it| fills && it.key.kind == Kind::View && rows::is_made_anew(case, name))?;
        let advice = "create it under another name, and swap the names in a later migration";
        return Some((format!("fills {} again after taking it away, and its readers wait", view.key), advice));
    }
    let copies = driver(case.dialect).costs.copy_locks_source()
        && statement.hints.iter().any(|it| matches!(it, Hint::Insert(_)));
    if !copies && !tokens.has_outer("for update|share|no") && !tokens.has_outer("in share mode") {
        return None;
    }
    // A rebuild has a finding of its own.
    let sources = selection::sources(statement, &tokens).into_iter().filter(|name| !rows::is_made_anew(case, name));
    let table =
        sources.filter_map(|name| case.old(&name)).find(|it| it.holds_rows() && selection::is_bulk(&tokens, it))?;
    let advice = "work through the rows in batches by key, outside a migration";
    Some((format!("locks every row that it reads of {}, and writes to those wait", table.key), advice))
}

fn judge_costs(case: &mut Case, Measured { file, statement, measurement }: &Measured) {
    let is_here = |it: &&super::Finding| it.file == *file && it.line == statement.line;
    // The search for NULLs in a required column without a default ends at the first row.
    let fails_at_once = case.judgement.findings.iter().filter(is_here).any(|it| it.rule == Rule::RequiredColumn);
    let mut said: Vec<&String> = Vec::new();
    for cost in measurement.costs.iter().filter(|cost| !(fails_at_once && cost.wait == Wait::Scan)) {
        if said.len() < MOST_FOR_A_STATEMENT && !said.contains(&&cost.what) && case.old(&cost.table).is_some() {
            said.push(&cost.what);
            case.find_at(rule_of(cost.wait), (file, statement.line), cost.what.clone(), cost.advice);
        }
    }
}

/// Finds slow work under the locks of earlier statements. Each locked table is `reported` once.
fn judge_held_locks(case: &mut Case, Measured { file, statement, measurement }: &Measured, reported: &mut Vec<Key>) {
    let locked = |lock: &Lock| Some((case.old(&lock.table)?.key.clone(), lock.stops_reads));
    let mut held: Vec<(Key, bool)> = measurement.held.iter().filter_map(locked).collect();
    held.retain(|(key, _)| !reported.contains(key));
    held.dedup();
    if held.is_empty() {
        return;
    }
    let tokens = sql::code_tokens(&statement.sql, case.dialect);
    let old = |name: &Name| case.old(name);
    let mut queried = selection::sources(statement, &tokens).into_iter().filter_map(|name| old(&name));
    let queried = queried.find(|table| table.table.is_some() && selection::is_bulk(&tokens, table));
    let work = match measurement.scanned.iter().find_map(old).or(queried) {
        Some(table) => format!("goes through all of {}", table.key),
        None if selection::code(statement, case.dialect).has("pg_sleep|pg_sleep_for|pg_sleep_until (")
            && !tokens.starts("create") =>
        {
            "sleeps".to_owned()
        }
        None => return,
    };

    let tables = some_of(&held.iter().map(|(key, _)| key.to_string()).collect::<Vec<_>>());
    let who = cost::waiters(held.iter().any(|(_, stops_reads)| *stops_reads));
    let message = format!("{work} while an earlier statement has {tables} locked, and {who} wait");
    let advice = "move this statement to a migration of its own, so that the lock is released first";
    case.find_at(Rule::HeldLock, (file, statement.line), message, advice);
    reported.extend(held.into_iter().map(|(key, _)| key));
}
