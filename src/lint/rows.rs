//! Judges what a migration does to rows, which leaves no trace in the schema.

use super::case::Case;
use super::{Rule, selection};
use crate::migration::Operation;
use crate::schema::{Edit, Key, Object, Part};
use crate::sql::{Hint, Name, Statement, Subject, Token, TokenSlice};

/// The columns that a plain `UPDATE` sets. `None` where that is not clear.
fn assigned(outer: &[Token]) -> Option<Vec<String>> {
    let list = &outer[outer.find("set")? + 1..];
    let list = list.split(|token| token.is_any_word(&["where", "from"])).next()?;
    let column = |assignment: &[Token]| assignment.split(|token| token.is_symbol("=")).next()?.last()?.identifier();
    list.split(|token| token.is_symbol(",")).map(column).collect()
}

/// It comes after `objects::judge_schema`, so that what this migration creates counts as new.
pub(super) fn judge_rows(case: &mut Case) {
    let mut made_here: Vec<&Name> = Vec::new();
    for (file, statement) in case.statements {
        for hint in &statement.hints {
            match hint {
                Hint::Create(Subject::Table, name) if is_made_anew(case, name) => made_here.push(name),
                Hint::Insert(name) | Hint::Update(name) | Hint::Delete(name) => {
                    if let Some(table) = case.old(name).filter(|_| !made_here.iter().any(|made| made.may_be(name))) {
                        judge_write(case, hint, table, file, statement);
                    }
                }
                Hint::Code | Hint::Unknown => {
                    case.doubt(format!("runs code that lint cannot read ({file}:{})", statement.line))
                }
                _ => {}
            }
        }
    }
    case.step.migration.up.iter().for_each(|operation| judge_operation(case, operation));
}

fn judge_operation(case: &mut Case, operation: &Operation) {
    match operation {
        Operation::Backfill(backfill) => {
            if let Some(table) = old_table(case, case.naming.key_of(&backfill.table)) {
                judge_update(case, &table.key, Some(backfill.set.iter().map(|(column, _)| column.clone()).collect()));
            }
        }
        // These list the rows that they change, and record what the rows held.
        Operation::Typed(typed) if matches!(typed.edit, Edit::DeleteRows { .. } | Edit::UpsertRows { .. }) => {
            if let Some(table) = typed.edit.table().and_then(|name| old_table(case, case.naming.key(name))) {
                case.doubt(format!("changes rows of {}", table.key));
            }
        }
        Operation::Typed(_) | Operation::Sql(_) => {}
    }
}

fn old_table<'a>(case: &Case<'a>, key: Key) -> Option<&'a Object> {
    case.old(&Name { schema: Some(key.schema), name: key.name })
}

/// Whether the migration drops the table too, as a rebuild does. `IF NOT EXISTS` alone makes nothing.
pub(super) fn is_made_anew(case: &Case, name: &Name) -> bool {
    let mut hints = case.statements.iter().flat_map(|(_, statement)| &statement.hints);
    hints.any(|hint| matches!(hint, Hint::Drop(_, gone) | Hint::Rename { from: gone, .. } if gone.may_be(name)))
}

fn judge_write(case: &mut Case, hint: &Hint, table: &Object, file: &str, statement: &Statement) {
    let (key, place) = (&table.key, (file, statement.line));
    if matches!(hint, Hint::Insert(_)) {
        return case.doubt(format!("adds rows to {key}"));
    }
    let tokens = selection::code(statement, case.dialect);
    // Each group in parentheses counts as its closing one.
    let outer: Vec<Token> = tokens.terms().filter_map(|term| term.last().copied()).collect();

    // A `MERGE` has the hints of all that it might do.
    if outer.has("merge") && !outer.has(if matches!(hint, Hint::Update(_)) { "then update" } else { "then delete" }) {
        return;
    }
    if matches!(hint, Hint::Update(_)) {
        let is_upsert = outer.has("merge") || outer.has("do|key update");
        let is_bulk = is_upsert && !tokens.has("values (") && tokens.has("from|using")
            || selection::writes(&tokens, "update", table).iter().any(|it| !selection::picks_by_key(it, table));
        // A block that commits as it goes makes its own batches.
        if is_bulk && !outer.has("commit") {
            let message = format!("updates {key} in one transaction, which locks each row until it ends");
            case.find_at(Rule::UnbatchedUpdate, place, message, "use a backfill, which works in short batches");
        }
        return judge_update(case, key, assigned(&outer).filter(|_| outer.starts("update")));
    }
    let deletes = selection::writes(&tokens, "delete", table);
    let names_its_rows = match deletes.as_slice() {
        [] => outer.starts("replace|insert") && outer.has("values"),
        deletes => !outer.has("truncate") && deletes.iter().all(|it| selection::picks_by_key(it, table)),
    };
    let message = match child_of(case, key) {
        _ if !names_its_rows => format!("deletes rows of {key}, whose data is lost"),
        Some(child) => format!("deletes rows of {key} and, through a cascade, any number of rows of {child}"),
        None => return case.doubt(format!("deletes rows of {key}")),
    };
    let advice = "copy the rows to another table first, and delete many in batches outside a migration";
    case.find_at(Rule::DeleteRows, place, message, advice);
}

/// An old table whose rows are deleted with those of `parent`.
fn child_of<'a>(case: &Case<'a>, parent: &Key) -> Option<&'a Key> {
    let follows = |part: &Part| {
        part.references.as_ref().is_some_and(|it| it.cascades && it.table == *parent)
            && part.definition().to_uppercase().contains("ON DELETE CASCADE")
    };
    let children = case.step.after.tables().filter(|table| table.parts.iter().any(follows));
    children.map(|table| &table.key).find(|key| !case.fresh.objects.contains(key))
}

fn judge_update(case: &mut Case, table: &Key, columns: Option<Vec<String>>) {
    let is_fresh = |column: &String| {
        let mut fresh = case.fresh.columns.iter();
        fresh.any(|(key, name)| key == table && name.eq_ignore_ascii_case(column))
    };
    if columns.is_some_and(|columns| columns.iter().all(is_fresh)) {
        case.judgement.fills = Some(table.to_string());
    } else {
        case.doubt(format!("changes rows of {table}"));
    }
}
