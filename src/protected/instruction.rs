//! A migration as a list of instructions, which is what a checkpoint counts, and the runs of statements that commit together. Pure.

use std::ops::Range;

use sha2::{Digest as _, Sha256};

use super::step::Step;
use crate::execute::ParsedMigration;
use crate::execute::parsed::only_adds_rows;
use crate::ledger::Position;
use crate::migration::{Backfill, Operation, Typed};
use crate::sql::{self, Control, Dialect, Hint, Statement};

/// A run of `INSERT`s of at least this length shares transactions, each with at most this many.
const SEED: Range<usize> = 50..1000;

#[derive(Clone, Copy)]
pub(super) enum Instruction<'a> {
    /// The statement of SQL with this number.
    Sql(usize),
    /// Typed operations that have to run together.
    Typed(&'a [(Range<usize>, Typed)]),
    /// A backfill, with its place among the operations and the number of its statement.
    Backfill { backfill: &'a Backfill, operation: usize, number: usize },
}

impl Instruction<'_> {
    /// The numbers of its statements.
    pub fn numbers(&self) -> Range<usize> {
        match *self {
            Self::Sql(number) | Self::Backfill { number, .. } => number..number + 1,
            Self::Typed(group) => group[0].0.start..group[group.len() - 1].0.end,
        }
    }

    /// Its file, line and first words.
    pub fn place(&self, parsed: &ParsedMigration) -> String {
        match self {
            Self::Typed([(gist, typed), ..]) if gist.is_empty() => format!("{}:{}", typed.file, typed.line),
            _ => parsed.place(self.numbers().start),
        }
    }
}

/// The instructions of a step, and for each of its operations how many of them come before it.
pub(super) fn of<'a>(step: &Step<'a>) -> (Vec<Instruction<'a>>, Vec<usize>) {
    let (mut list, mut starts) = (Vec::new(), Vec::new());
    let (mut groups, mut grouped) = (step.parsed.typed_groups(), 0);
    for (at, (operation, numbers)) in step.operations().iter().zip(step.parsed.operations()).enumerate() {
        starts.push(list.len());
        match operation {
            Operation::Typed(_) if grouped > 0 => grouped -= 1,
            Operation::Typed(_) => {
                list.extend(groups.next().inspect(|it| grouped = it.len() - 1).map(Instruction::Typed))
            }
            Operation::Backfill(backfill) if step.is_apply() => {
                list.push(Instruction::Backfill { backfill, operation: at, number: numbers.start });
            }
            _ => list.extend(numbers.map(Instruction::Sql)),
        }
    }
    (list, starts)
}

/// The instructions by their places in the list. Statements that follow each other are one script, and so one entry.
pub(super) fn scripts(list: &[Instruction]) -> Vec<Range<usize>> {
    let chunks = list.chunk_by(|a, b| matches!((a, b), (Instruction::Sql(_), Instruction::Sql(_))));
    let ranges = chunks.scan(0, |start, chunk| Some(std::mem::replace(start, *start + chunk.len())..*start));
    ranges.collect()
}

/// Whether a statement may change the database, and not only its session.
pub(super) fn has_effect(statement: &Statement) -> bool {
    let prepares = statement.sql.get(..7).is_some_and(|verb| verb.eq_ignore_ascii_case("PREPARE"));
    !prepares && statement.hints.iter().any(|hint| *hint != Hint::Session)
}

/// A place in the list, with the digest of all before it.
#[derive(Clone, Default)]
pub(super) struct Cursor {
    pub done: usize,
    pub has_changes: bool,
    digest: Sha256,
}

impl Cursor {
    /// The place `count` instructions further on.
    pub fn after(&self, count: usize, list: &[Instruction], parsed: &ParsedMigration, dialect: Dialect) -> Self {
        let mut next = Self { done: self.done + count, ..self.clone() };
        for instruction in &list[self.done..next.done] {
            if let Instruction::Typed(group) = instruction {
                group.iter().for_each(|(_, typed)| next.digest.update(typed.edit.json().to_string()));
                next.has_changes = true;
            } else {
                let statement = &parsed.statements[instruction.numbers().start];
                let words = sql::tokens(&statement.sql, dialect).filter(|token| !token.is_trivia()).map(|it| it.text);
                for word in words.chain(statement.copy_data.as_deref()) {
                    next.digest.update(word);
                    next.digest.update([0]);
                }
                next.has_changes |= has_effect(statement);
            }
            next.digest.update([1]);
        }
        next
    }

    /// The same place as the ledger keeps it.
    pub fn position(&self, list: &[Instruction], parsed: &ParsedMigration) -> Position {
        Position {
            done: self.done,
            digest: hex::encode(&self.digest.clone().finalize()[..16]),
            has_changes: self.has_changes,
            place: list.get(self.done).map(|next| next.place(parsed)).unwrap_or_default(),
        }
    }
}

/// Statements that commit together in a script that no transaction covers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Unit {
    /// This many statements, each of which the engine's own client would commit by itself.
    Plain(usize),
    /// A transaction of the script's own, of this many statements. It may lack its `BEGIN` or its `COMMIT`.
    Own(usize),
}

impl Unit {
    /// The unit that starts the non-empty list `rest`. `is_manual` says that autocommit is off.
    pub fn first_of(rest: &[Statement], is_manual: bool, transactional_ddl: bool) -> Self {
        let commits_implicitly = |statement: &Statement| {
            let is_ddl =
                |hint: &Hint| matches!(hint, Hint::Create(..) | Hint::Alter(..) | Hint::Drop(..) | Hint::Rename { .. });
            let verb = statement.sql.split_whitespace().next().unwrap_or_default();
            !transactional_ddl
                && (statement.hints.first().is_some_and(is_ddl)
                    || statement.control == Some(Control::Begin)
                    || ["LOCK", "UNLOCK", "TRUNCATE"].iter().any(|word| word.eq_ignore_ascii_case(verb)))
        };
        let first = &rest[0];
        if first.control == Some(Control::Begin) || is_manual && has_effect(first) && !commits_implicitly(first) {
            let is_end = |it: &Statement| matches!(it.control, Some(Control::Commit | Control::Rollback));
            return match rest.iter().skip(1).position(|it| is_end(it) || commits_implicitly(it)) {
                Some(at) => Self::Own(at + 1 + usize::from(is_end(&rest[at + 1]))),
                None => Self::Own(rest.len()),
            };
        }
        let inserts = rest.iter().take(SEED.end).take_while(|it| only_adds_rows(it) && it.copy_data.is_none()).count();
        Self::Plain(if inserts < SEED.start { 1 } else { inserts })
    }

    pub fn len(self) -> usize {
        match self {
            Self::Plain(count) | Self::Own(count) => count,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_unit_ends_where_the_client_would_commit() {
        use Unit::*;
        let (write, seed) = ("UPDATE t SET a = 1;", "INSERT INTO t VALUES (1);");
        for (sql, dialect, is_manual, expected) in [
            (format!("{write} {write}"), Dialect::Postgres, false, Plain(1)),
            (seed.repeat(3), Dialect::Mysql, false, Plain(1)),
            (seed.repeat(60) + write, Dialect::Mysql, false, Plain(60)),
            (format!("BEGIN; {write} DROP TABLE u; COMMIT; {write}"), Dialect::Postgres, false, Own(4)),
            (format!("BEGIN; {write} DROP TABLE u; COMMIT;"), Dialect::Mysql, false, Own(2)),
            (format!("BEGIN; {write}"), Dialect::Sqlite, false, Own(2)),
            (format!("{write} {write} ROLLBACK; {write}"), Dialect::Mysql, true, Own(3)),
            (format!("DROP TABLE u; {write}"), Dialect::Mysql, true, Plain(1)),
        ] {
            let statements = sql::split(&sql, dialect).unwrap();
            assert_eq!(Unit::first_of(&statements, is_manual, dialect != Dialect::Mysql), expected, "{sql}");
        }
    }
}
