//! What a protected database refuses: rewritten history, and drops of tables and columns that hold data.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::agenda::{Agenda, entry};
use super::plan::{Entry, pair};
use super::run::Run;
use super::{Database, LoadOptions};
use crate::execute::Program;
use crate::execute::risk;
use crate::ledger::{Due, Item, ItemKind, Record};
use crate::migration::{Migration, Operation, Role};
use crate::schema::{Catalog, Key, Lineage, Object, line_diff};
use crate::sql::{self, Hint, Name, Statement};
use crate::words::{count, some_of};
use crate::{Error, Result};

/// A table, or one column of it.
type Target = (Key, Option<String>);

fn up_text(migration: &Migration) -> String {
    migration.up.iter().map(Operation::text).collect::<Vec<_>>().join("\n")
}

impl Database {
    pub(super) fn protected(&self, what: &str) -> Error {
        Error::refused(format!("{} is protected, and {what}", self.url()))
            .detail("Nothing was changed. Only a database that `instep init` has marked is a dev database.")
    }

    /// Refuses a set in which an active migration is edited or, without `allow_undo`, missing.
    pub(super) fn refuse_rewriting_history(&mut self, wanted: &[&Migration], options: &LoadOptions) -> Result<()> {
        let active: Vec<Record> = self.ledger.active().into_iter().cloned().collect();
        let files: Vec<Entry> =
            wanted.iter().map(|it| Entry { name: &it.name, checksum: it.checksum.as_str() }).collect();
        let partners = pair(&active.iter().map(entry).collect::<Vec<_>>(), &files);
        let mut missing = Vec::new();
        for (record, partner) in active.iter().zip(partners) {
            if partner.is_some_and(|w| files[w].name == record.name) {
                continue;
            }
            match wanted.iter().find(|file| file.name == record.name) {
                Some(file) if file.role == Role::Repeatable || record.checksum.as_str().is_empty() => {}
                Some(file) => {
                    let diff = line_diff(&up_text(&self.stored(&record.name)?), &up_text(file));
                    let error =
                        self.protected(&format!("{} was edited after it was applied (- applied, + file)", file.name));
                    return Err(error.detail(diff).hint("restore the file, and put the change in a new migration"));
                }
                None => missing.push(record.name.as_str()),
            }
        }
        if missing.is_empty() || options.allow_undo {
            return Ok(());
        }
        let error = self.protected(&format!("has applied what the directory lacks: {}", some_of(&missing)));
        Err(error.hint("check out the code that has them, or undo them with `instep load --allow-undo`"))
    }
}

fn refusal(losses: impl IntoIterator<Item = (Target, u64)>) -> Result<()> {
    let lines = losses.into_iter().filter(|(_, rows)| *rows > 0).map(|((table, column), rows)| match column {
        None => format!("table {table}: {}", count(rows, "row")),
        Some(column) => format!("column {table}.{column}: {} with a value", count(rows, "row")),
    });
    let lines: Vec<String> = lines.collect();
    if lines.is_empty() {
        return Ok(());
    }
    Err(Error::refused("this run would drop data from a protected database")
        .detail(lines.join("\n"))
        .hint("if that is intended, take a backup and add --destructive-force"))
}

/// The tables and stored columns of `before` that have no successor in `after`.
fn dropped<'a>(before: impl Iterator<Item = &'a Object>, after: &Catalog, lineage: &Lineage) -> Vec<Target> {
    let mut dropped = Vec::new();
    for old in before.filter(|table| table.holds_rows()) {
        let Some(new) = lineage.successor(&old.key, after) else {
            dropped.push((old.key.clone(), None));
            continue;
        };
        let is_gone = |name: &str| lineage.column(&old.key, name).is_none_or(|name| new.column(name).is_none());
        let columns = old.columns().iter().filter(|column| !column.generated && is_gone(&column.name));
        dropped.extend(columns.map(|column| (old.key.clone(), Some(column.name.clone()))));
    }
    dropped
}

/// The data that the migrations to apply put at risk, as counted before them.
pub(super) struct Guard {
    start: Catalog,
    counts: BTreeMap<Target, u64>,
}

impl Guard {
    /// Counts, and refuses at once what the statements are certain to drop.
    pub fn new(run: &mut Run, apply: &[(Cow<Migration>, Program)]) -> Result<Self> {
        let statements = apply.iter().flat_map(|(_, program)| &program.statements);
        let (start, mut counts) = (run.live.clone(), BTreeMap::new());
        for (key, _) in risk::assess(statements, &start, run.dialect()).iter().filter(|(_, writes)| writes.drop) {
            if let Some(table) = start.get(key).filter(|table| table.holds_rows()) {
                counts.extend(run.count_values(table)?);
            }
        }
        let guard = Self { start, counts };
        guard.refuse(Lineage::doomed(&guard.start, apply.iter().flat_map(|(_, program)| program.hints())))?;
        Ok(guard)
    }

    /// Refuses what the migrations have in fact dropped, all of them taken together.
    pub fn check(&self, run: &mut Run, applied: &[(Cow<Migration>, Program)]) -> Result<()> {
        if self.counts.is_empty() {
            return Ok(());
        }
        let statements: Vec<&Statement> = applied.iter().flat_map(|(_, program)| &program.statements).collect();
        let lineage = Lineage::find(&self.start, &run.live, statements.iter().flat_map(|statement| &statement.hints));
        self.refuse(dropped(self.start.tables(), &run.live, &lineage))?;
        refusal(run.lost_in_rebuilds(&self.start, &self.counts, &lineage, &statements)?)
    }

    fn refuse(&self, targets: Vec<Target>) -> Result<()> {
        refusal(targets.into_iter().filter_map(|target| Some((target.clone(), *self.counts.get(&target)?))))
    }
}

impl Run<'_> {
    /// The number of rows of a table, and of values in each of its columns.
    pub(super) fn count_values(&mut self, table: &Object) -> Result<BTreeMap<Target, u64>> {
        let columns = table.columns().iter().filter(|column| !column.generated).map(|column| Some(column.name.clone()));
        let targets: Vec<Option<String>> = std::iter::once(None).chain(columns).collect();
        let counts = targets
            .iter()
            .map(|column| format!("count({})", column.as_ref().map_or("*".into(), |c| self.engine.quote(c))));
        let sql = format!("SELECT {} FROM {}", counts.collect::<Vec<_>>().join(", "), self.engine.qualify(&table.key));
        let counts = self.engine.query(&sql, &[])?.concat().into_iter().map(|count| count.as_int().unwrap_or(0) as u64);
        Ok(targets.into_iter().map(|column| (table.key.clone(), column)).zip(counts).collect())
    }

    /// The rows and values that statements failed to copy when they rebuilt tables, given the counts before.
    pub(super) fn lost_in_rebuilds(
        &mut self,
        start: &Catalog,
        counts: &BTreeMap<Target, u64>,
        lineage: &Lineage,
        statements: &[&Statement],
    ) -> Result<Vec<(Target, u64)>> {
        let (live, dialect, mut losses) = (self.live.clone(), self.dialect(), Vec::new());
        let hints = || statements.iter().flat_map(|statement| &statement.hints);
        for key in Lineage::rebuilt(start, hints()) {
            let Some(new) = lineage.successor(&key, &live) else { continue };
            let is_it = |name: &Name| name.name.eq_ignore_ascii_case(&key.name);
            // What a statement deletes or overwrites in so many words is no accident of the rebuild.
            let [deletes, updates] = [
                hints().any(|hint| matches!(hint, Hint::Delete(name) if is_it(name))),
                hints().any(|hint| matches!(hint, Hint::Update(name) if is_it(name))),
            ];
            let lists_columns = |hint: &Hint| matches!(hint, Hint::Copy { from, to, columns } if is_it(from) && from != to && !columns.is_empty());
            let copy = statements.iter().find(|statement| statement.hints.iter().any(lists_columns));
            let named = copy
                .map(|copy| sql::code_tokens(&copy.sql, dialect))
                .filter(|tokens| !tokens.iter().any(|token| token.is_symbol("*")));
            let is_left_out = |name: &str| {
                named.as_ref().is_some_and(|tokens| {
                    !tokens.iter().any(|it| it.identifier().is_some_and(|it| it.eq_ignore_ascii_case(name)))
                })
            };
            let now = self.count_values(new)?;
            for (target @ (_, column), &before) in counts.iter().filter(|((table, _), _)| *table == key) {
                let later = column.as_ref().map(|name| lineage.column(&key, name).unwrap_or_default().to_owned());
                let Some(&after) = now.get(&(new.key.clone(), later)) else { continue };
                match column {
                    None if after < before && !deletes => {
                        losses.push((target.clone(), before - after));
                        break;
                    }
                    Some(name) if !updates && (after == 0 && !deletes || is_left_out(name)) => {
                        losses.push((target.clone(), before))
                    }
                    _ => {}
                }
            }
        }
        losses.retain(|(_, rows)| *rows > 0);
        Ok(losses)
    }

    /// Refuses, before anything runs, to undo for good a migration whose tables or columns hold data.
    pub(super) fn refuse_losses_by_undo(&mut self, agenda: &Agenda) -> Result<()> {
        let (start, mut catalog, mut losses) = (self.live.clone(), self.live.clone(), BTreeMap::new());
        for applied in &agenda.undo {
            let back = applied.effect.reversed();
            catalog = back.applied_to(&catalog);
            if agenda.apply.iter().any(|(migration, _)| migration.checksum == applied.migration.checksum) {
                continue;
            }
            for target in
                dropped(back.transitions.iter().filter_map(|it| it.before.as_deref()), &catalog, &back.lineage)
            {
                if let Some(table) = start.get(&target.0) {
                    losses.extend(self.count_values(table)?.remove_entry(&target));
                }
            }
        }
        refusal(losses)
    }

    /// A protected database has a shelf only during a run, for the migrations that it undoes and applies again.
    /// Rows that merely did not fit an older schema stay on it, since nobody asked to drop them.
    pub(super) fn clear_shelf(&mut self, older: &[i64], is_guarded: bool) -> Result<()> {
        let left: Vec<Item> = self.ledger.items().filter(|item| !older.contains(&item.id)).cloned().collect();
        let losses = left.iter().filter(|_| is_guarded).filter_map(|item| match item.kind {
            ItemKind::Rows if item.whole => Some(((item.table.clone(), None), item.count)),
            ItemKind::Values => Some(((item.table.clone(), Some(item.columns.join(", "))), item.count)),
            _ => None,
        });
        refusal(losses)?;
        for item in left {
            self.ledger.remove_item(item.id);
            if item.kind == ItemKind::Rows && !item.whole {
                self.ledger.keep_items([Item { due: Due::Never, ..item }]);
            }
        }
        let is_kept = |table: &str| self.ledger.items().any(|item| item.table.to_string() == table);
        for report in self.finished.iter_mut().map(|finished| &mut finished.step.report) {
            report.data.retain(|tally| tally.columns.is_empty() && is_kept(&tally.table));
        }
        Ok(())
    }
}
