//! Judges what a migration does to rows, which leaves no trace in the schema.

use super::Rule;
use super::judge::Case;
use super::table::rule_of;
use crate::engine::cost;
use crate::migration::Operation;
use crate::schema::Edit;
use crate::sql::{self, Hint, Name, Statement, Subject, Token};

/// The tokens outside any parentheses.
fn top_level<'a>(tokens: &[Token<'a>]) -> Vec<Token<'a>> {
    let mut depth = 0;
    let outer = tokens.iter().filter(|token| {
        depth += token.nesting();
        depth == 0
    });
    outer.copied().collect()
}

/// The columns that a plain `UPDATE` sets. `None` where that is not clear.
fn assigned(outer: &[Token]) -> Option<Vec<String>> {
    let list = &outer[outer.iter().position(|token| token.is_word("set"))? + 1..];
    let list = list.split(|token| token.is_any_word(&["where", "from"])).next()?;
    let column = |assignment: &[Token]| assignment.split(|token| token.is_symbol("=")).next()?.last()?.identifier();
    list.split(|token| token.is_symbol(",")).map(column).collect()
}

/// Whether its `WHERE` picks rows by value, and so probably few.
fn is_selective(outer: &[Token]) -> bool {
    let condition: Vec<&Token> = outer.iter().skip_while(|token| !token.is_word("where")).collect();
    let is_constant = |token: &Token| matches!(token.kind, sql::TokenKind::String | sql::TokenKind::Number);
    condition.windows(2).any(|pair| pair[0].is_symbol("=") && is_constant(pair[1]) || pair[0].is_word("in"))
}

impl Case<'_> {
    /// It comes after [`Case::judge_schema`], so that what this migration creates counts as new.
    pub(super) fn judge_rows(&mut self) {
        let mut made_here: Vec<&Name> = Vec::new();
        for (file, statement) in self.statements {
            for hint in &statement.hints {
                match hint {
                    Hint::Create(Subject::Table, name) if self.is_made_anew(name) => made_here.push(name),
                    Hint::Insert(name) | Hint::Update(name) | Hint::Delete(name)
                        if self.is_old(&name.name) && !made_here.iter().any(|made| made.may_be(name)) =>
                    {
                        self.judge_write(hint, &name.name, file, statement);
                    }
                    Hint::Code | Hint::Unknown => {
                        self.doubt(format!("runs code that lint cannot read ({file}:{})", statement.line))
                    }
                    _ => {}
                }
            }
            if let Some(cost) = cost::of_statement(statement, self.dialect) {
                let names = sql::mentions(&statement.sql, self.dialect).names;
                let tables: Vec<&String> = names.iter().filter(|name| self.lasting.contains(*name)).collect();
                if tables.is_empty() || tables.iter().any(|name| self.is_old(name)) {
                    self.find_at(rule_of(cost.wait), (file, statement.line), cost.what, cost.advice);
                }
            }
        }
        self.migration.up.iter().for_each(|operation| self.judge_operation(operation));
    }

    fn judge_operation(&mut self, operation: &Operation) {
        match operation {
            Operation::Backfill(backfill) => {
                let (schema, name) = backfill.table.split_once('.').unwrap_or(("", &backfill.table));
                if let Some(table) = self.old_table(schema, name) {
                    self.judge_update(&table, Some(backfill.set.iter().map(|(column, _)| column.clone()).collect()));
                }
            }
            Operation::Typed(typed) => {
                let named =
                    typed.edit.table().and_then(|it| self.old_table(it.schema.as_deref().unwrap_or(""), &it.name));
                match (&typed.edit, named) {
                    (Edit::DeleteRows { .. }, Some(table)) => self.judge_delete(&table, (&typed.file, typed.line)),
                    (Edit::UpsertRows { .. }, Some(table)) => self.doubt(format!("changes rows of {table}")),
                    _ => {}
                }
            }
            Operation::Sql(_) => {}
        }
    }

    /// The engine's name for the table of an operation, unless the run has created it.
    /// An engine without schemas has the schema in front of the name.
    fn old_table(&self, schema: &str, name: &str) -> Option<String> {
        let ending = format!("_{}", name.to_lowercase());
        let by_default = self.lasting.iter().find(|it| it.ends_with(&ending)).cloned();
        let names = [format!("{schema}_{name}"), name.to_owned()].into_iter().chain(by_default);
        names.into_iter().find(|it| self.lasting.contains(&it.to_lowercase())).filter(|it| self.is_old(it))
    }

    fn judge_delete(&mut self, table: &str, place: (&str, usize)) {
        let advice = "copy the rows to another table first, and delete many in batches outside a migration";
        self.find_at(Rule::DeleteRows, place, format!("deletes rows of {table}, whose data is lost"), advice);
    }

    /// Whether the migration drops the table too, as a rebuild does. `IF NOT EXISTS` alone makes nothing.
    fn is_made_anew(&self, name: &Name) -> bool {
        let mut hints = self.statements.iter().flat_map(|(_, statement)| &statement.hints);
        hints.any(|hint| matches!(hint, Hint::Drop(_, gone) | Hint::Rename { from: gone, .. } if gone.may_be(name)))
    }

    fn is_old(&self, table: &str) -> bool {
        self.lasting.contains(&table.to_lowercase())
            && !self.fresh.objects.iter().any(|key| key.name.eq_ignore_ascii_case(table))
    }

    fn judge_write(&mut self, hint: &Hint, table: &str, file: &str, statement: &Statement) {
        let place = (file, statement.line);
        match hint {
            Hint::Delete(_) => self.judge_delete(table, place),
            Hint::Update(_) => {
                let outer = top_level(&sql::code_tokens(&statement.sql, self.dialect));
                let is_plain = outer.first().is_some_and(|token| token.is_word("update"));
                if is_plain && !is_selective(&outer) {
                    let message = format!("updates {table} in one transaction, which locks each row until it ends");
                    self.find_at(Rule::UnbatchedUpdate, place, message, "use a backfill, which works in short batches");
                }
                self.judge_update(table, assigned(&outer).filter(|_| is_plain));
            }
            _ => self.doubt(format!("adds rows to {table}")),
        }
    }

    fn judge_update(&mut self, table: &str, columns: Option<Vec<String>>) {
        let is_fresh = |column: &String| {
            let mut fresh = self.fresh.columns.iter();
            fresh.any(|(key, name)| key.name.eq_ignore_ascii_case(table) && name.eq_ignore_ascii_case(column))
        };
        if columns.is_some_and(|columns| columns.iter().all(is_fresh)) {
            self.judgement.fills = Some(table.to_owned());
        } else {
            self.doubt(format!("changes rows of {table}"));
        }
    }
}
