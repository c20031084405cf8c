//! Judges what a migration does to rows, which leaves no trace in the schema.

use super::judge::Case;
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

impl<'a> Case<'a> {
    /// It comes after [`Case::judge_schema`], so that what this migration creates counts as new.
    pub(super) fn judge_rows(&mut self) {
        let mut made_here: Vec<&Name> = Vec::new();
        for (file, statement) in self.statements {
            for hint in &statement.hints {
                match hint {
                    Hint::Create(Subject::Table, name) if self.is_made_anew(name) => made_here.push(name),
                    Hint::Insert(name) | Hint::Update(name) | Hint::Delete(name) => {
                        if let Some(table) = self.old(name).filter(|_| !made_here.iter().any(|made| made.may_be(name)))
                        {
                            self.judge_write(hint, table, file, statement);
                        }
                    }
                    Hint::Code | Hint::Unknown => {
                        self.doubt(format!("runs code that lint cannot read ({file}:{})", statement.line))
                    }
                    _ => {}
                }
            }
        }
        self.step.migration.up.iter().for_each(|operation| self.judge_operation(operation));
    }

    fn judge_operation(&mut self, operation: &Operation) {
        match operation {
            Operation::Backfill(backfill) => {
                if let Some(table) = self.old_table(self.naming.key_of(&backfill.table)) {
                    self.judge_update(
                        &table.key,
                        Some(backfill.set.iter().map(|(column, _)| column.clone()).collect()),
                    );
                }
            }
            // These list the rows that they change, and record what the rows held.
            Operation::Typed(typed) if matches!(typed.edit, Edit::DeleteRows { .. } | Edit::UpsertRows { .. }) => {
                if let Some(table) = typed.edit.table().and_then(|name| self.old_table(self.naming.key(name))) {
                    self.doubt(format!("changes rows of {}", table.key));
                }
            }
            Operation::Typed(_) | Operation::Sql(_) => {}
        }
    }

    fn old_table(&self, key: Key) -> Option<&'a Object> {
        self.old(&Name { schema: Some(key.schema), name: key.name })
    }

    /// Whether the migration drops the table too, as a rebuild does. `IF NOT EXISTS` alone makes nothing.
    fn is_made_anew(&self, name: &Name) -> bool {
        let mut hints = self.statements.iter().flat_map(|(_, statement)| &statement.hints);
        hints.any(|hint| matches!(hint, Hint::Drop(_, gone) | Hint::Rename { from: gone, .. } if gone.may_be(name)))
    }

    fn judge_write(&mut self, hint: &Hint, table: &Object, file: &str, statement: &Statement) {
        let (key, place) = (&table.key, (file, statement.line));
        if matches!(hint, Hint::Insert(_)) {
            return self.doubt(format!("adds rows to {key}"));
        }
        let tokens = selection::code(statement, self.dialect);
        // Each group in parentheses counts as its closing one.
        let outer: Vec<Token> = tokens.terms().filter_map(|term| term.last().copied()).collect();

        if matches!(hint, Hint::Update(_)) {
            let is_bulk =
                selection::writes(&tokens, "update", table).iter().any(|it| !selection::picks_by_key(it, table));
            // A block that commits as it goes makes its own batches.
            if is_bulk && !outer.has("commit") {
                let message = format!("updates {key} in one transaction, which locks each row until it ends");
                self.find_at(Rule::UnbatchedUpdate, place, message, "use a backfill, which works in short batches");
            }
            return self.judge_update(key, assigned(&outer).filter(|_| outer.starts("update")));
        }
        let deletes = selection::writes(&tokens, "delete", table);
        let names_its_rows = match deletes.as_slice() {
            [] => outer.starts("replace|insert") && outer.has("values"),
            deletes => !outer.has("truncate") && deletes.iter().all(|it| selection::picks_by_key(it, table)),
        };
        let message = match self.child_of(key) {
            _ if !names_its_rows => format!("deletes rows of {key}, whose data is lost"),
            Some(child) => format!("deletes rows of {key} and, through a cascade, any number of rows of {child}"),
            None => return self.doubt(format!("deletes rows of {key}")),
        };
        let advice = "copy the rows to another table first, and delete many in batches outside a migration";
        self.find_at(Rule::DeleteRows, place, message, advice);
    }

    /// An old table whose rows are deleted with those of `parent`.
    fn child_of(&self, parent: &Key) -> Option<&'a Key> {
        let follows = |part: &Part| {
            part.references.as_ref().is_some_and(|it| it.cascades && it.table == *parent)
                && part.definition().to_uppercase().contains("ON DELETE CASCADE")
        };
        let children = self.step.after.tables().filter(|table| table.parts.iter().any(follows));
        children.map(|table| &table.key).find(|key| !self.fresh.objects.contains(key))
    }

    fn judge_update(&mut self, table: &Key, columns: Option<Vec<String>>) {
        let is_fresh = |column: &String| {
            let mut fresh = self.fresh.columns.iter();
            fresh.any(|(key, name)| key == table && name.eq_ignore_ascii_case(column))
        };
        if columns.is_some_and(|columns| columns.iter().all(is_fresh)) {
            self.judgement.fills = Some(table.to_string());
        } else {
            self.doubt(format!("changes rows of {table}"));
        }
    }
}
