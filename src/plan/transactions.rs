//! Where a run on a protected database commits.
//!
//! Migrations share one transaction until one of them cannot run in it, or until going on would hold
//! an earlier one's lock through slow work. `ADD COLUMN`, `CREATE TABLE`, a bulk `UPDATE` and
//! `CREATE INDEX CONCURRENTLY`, each in a file of its own, so make three batches: the first two files
//! together, then the update, and then the index outside any transaction.

use std::ops::Range;

use super::{Atomicity, RunPolicy};
use crate::database::Target;
use crate::engine::Mode;

/// What the planner knows of one step.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Work {
    pub mode: Mode,
    /// It takes a lock that keeps the application waiting until its transaction ends.
    pub holds_locks: bool,
    /// It goes through a large table, or writes many rows.
    pub is_slow: bool,
    /// The engine has refused to run it in the transaction of the steps before it.
    pub needs_new_transaction: bool,
}

/// Why a batch ends where it does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Boundary {
    /// The run ends.
    End,
    /// The last step of the batch, or the next one, cannot run in a transaction.
    NoTransaction,
    /// The next step can use what the batch has done only after a commit.
    NeedsCommit,
    /// The next step is slow, and the batch holds locks.
    SlowWork,
    /// Each migration is to commit by itself.
    EachMigration,
}

/// Steps that commit together, or one step whose statements commit one by one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Batch {
    pub steps: Range<usize>,
    pub is_transaction: bool,
    pub boundary: Boundary,
}

/// The batches of a run, in order.
pub fn plan(steps: &[Work], policy: &RunPolicy) -> Vec<Batch> {
    std::iter::successors(batch_at(steps, 0, policy), |last| batch_at(steps, last.steps.end, policy)).collect()
}

/// The batch that begins with the step `first`, if there is such a step.
pub fn batch_at(steps: &[Work], first: usize, policy: &RunPolicy) -> Option<Batch> {
    let is_transaction = steps.get(first)?.mode != Mode::Autocommit;
    let minds_locks = policy.target == Target::Protected && policy.atomicity != Atomicity::WholeRun;
    let mut holds_locks = false;
    for (end, pair) in (first + 1..).zip(steps[first..].windows(2)) {
        let (last, next) = (pair[0], pair[1]);
        holds_locks |= last.holds_locks;
        let boundary = if last.mode == Mode::Autocommit || next.mode == Mode::Autocommit {
            Boundary::NoTransaction
        } else if last.mode == Mode::CommitAfter || next.needs_new_transaction {
            Boundary::NeedsCommit
        } else if policy.atomicity == Atomicity::EachMigration {
            Boundary::EachMigration
        } else if minds_locks && holds_locks && next.is_slow {
            Boundary::SlowWork
        } else {
            continue;
        };
        return Some(Batch { steps: first..end, is_transaction, boundary });
    }
    Some(Batch { steps: first..steps.len(), is_transaction, boundary: Boundary::End })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each word is a step: `l` holds locks, `s` is slow, `x` runs outside a transaction, `c` has to commit,
    /// `n` needs a new transaction, and `-` is none of these. The result has each transaction in brackets.
    fn batches(steps: &str, target: Target, atomicity: Atomicity) -> String {
        let words: Vec<&str> = steps.split_whitespace().collect();
        let work = |word: &&str| Work {
            mode: match (word.contains('x'), word.contains('c')) {
                (true, _) => Mode::Autocommit,
                (_, true) => Mode::CommitAfter,
                _ => Mode::Shared,
            },
            holds_locks: word.contains('l'),
            is_slow: word.contains('s'),
            needs_new_transaction: word.contains('n'),
        };
        let policy = RunPolicy { atomicity, ..RunPolicy::new(target, &Default::default()) };
        let shown = plan(&words.iter().map(work).collect::<Vec<_>>(), &policy).into_iter().map(|batch| {
            let text = words[batch.steps].join(" ");
            format!("{} {:?}", if batch.is_transaction { format!("[{text}]") } else { text }, batch.boundary)
        });
        shown.collect::<Vec<_>>().join(", ")
    }

    #[test]
    fn a_run_commits_only_where_it_has_to() {
        use Atomicity::*;
        use Target::*;
        for (steps, target, atomicity, expected) in [
            ("", Protected, Automatic, ""),
            ("l l -", Protected, Automatic, "[l l -] End"),
            ("- s", Protected, Automatic, "[- s] End"),
            ("ls l l", Protected, Automatic, "[ls l l] End"),
            ("l s", Protected, Automatic, "[l] SlowWork, [s] End"),
            ("l - s s", Protected, Automatic, "[l -] SlowWork, [s s] End"),
            ("ls ls l", Protected, Automatic, "[ls] SlowWork, [ls l] End"),
            ("l x x l", Protected, Automatic, "[l] NoTransaction, x NoTransaction, x NoTransaction, [l] End"),
            ("- c - c", Protected, Automatic, "[- c] NeedsCommit, [- c] End"),
            ("n - n -", Protected, Automatic, "[n -] NeedsCommit, [n -] End"),
            ("l s", Protected, WholeRun, "[l s] End"),
            ("l x", Protected, WholeRun, "[l] NoTransaction, x End"),
            ("l s", Clone, Automatic, "[l s] End"),
            ("- - x", Protected, EachMigration, "[-] EachMigration, [-] NoTransaction, x End"),
        ] {
            assert_eq!(batches(steps, target, atomicity), expected, "{steps} on {target:?}, {atomicity:?}");
        }
    }
}
