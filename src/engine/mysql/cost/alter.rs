//! A statement that alters a table, and the same statement with a demand for how the server is to run it.

use std::ops::Range;

use crate::sql::{Dialect, Hint, Name, Statement, Subject, Token, TokenSlice, splice};

/// `ALTER TABLE`, `CREATE INDEX` or `DROP INDEX`.
pub struct Alter<'a> {
    pub table: &'a Name,
    pub words: Vec<Token<'a>>,
    statement: &'a Statement,
    /// The number of the token that is its verb.
    verb: usize,
}

impl<'a> Alter<'a> {
    pub fn of(statement: &'a Statement) -> Option<Self> {
        let Some(Hint::Alter(Subject::Table, table)) = statement.hints.first() else { return None };
        let words = statement.tokens(Dialect::Mysql);
        let verb = if words.starts("SET STATEMENT") { words.find("FOR")? + 1 } else { 0 };
        let modifiers = ["ONLINE", "IGNORE", "OR", "REPLACE", "UNIQUE", "FULLTEXT", "SPATIAL", "VECTOR"];
        let noun = words.iter().skip(verb + 1).find(|token| !token.is_any_word(&modifiers))?;
        let is_alter = words.reads(verb, "ALTER") && noun.is_word("TABLE")
            || words.reads(verb, "CREATE|DROP") && noun.is_word("INDEX");
        is_alter.then_some(Self { table, words, statement, verb })
    }

    /// Whether it has its own clause `name` with one of these values, given as `A|B`.
    pub fn demands(&self, name: &str, values: &str) -> bool {
        self.value_at(name, values).is_some()
    }

    fn value_at(&self, name: &str, values: &str) -> Option<usize> {
        let with_sign = self.words.find(&format!("{name} = {values}")).map(|at| at + 2);
        with_sign.or_else(|| self.words.find(&format!("{name} {values}")).map(|at| at + 1))
    }

    /// The statement with these clauses in place of its own. The server refuses it, and changes
    /// nothing, if it cannot keep to them.
    pub fn with(&self, algorithm: &str, lock: &str) -> Option<Statement> {
        let (tokens, sql) = (&self.words, &self.statement.sql);
        let clauses = [
            ("ALGORITHM", "DEFAULT|INSTANT|NOCOPY|INPLACE|COPY", algorithm),
            ("LOCK", "DEFAULT|NONE|SHARED|EXCLUSIVE", lock),
        ];
        let (mut edits, mut added): (Vec<(Range<usize>, String)>, Vec<String>) = (Vec::new(), Vec::new());
        for (name, values, value) in clauses {
            match self.value_at(name, values).filter(|_| !self.words.reads(self.verb, "DROP")) {
                Some(at) => edits.push((tokens[at].span(), value.to_owned())),
                None if value != "DEFAULT" => added.push(format!("{name} = {value}")),
                None => {}
            }
        }
        if self.words.reads(self.verb, "DROP") {
            // MariaDB takes no such clauses after `DROP INDEX`.
            let on = self.words.find("ON")?;
            let table = &sql[tokens.get(on + 1)?.offset..tokens.get(self.after_name(on + 1) - 1)?.end()];
            let drop = &sql[tokens[self.verb].offset..tokens[on].offset];
            added.push(drop.to_owned());
            return Some(Statement {
                sql: format!("ALTER TABLE {table} {}", added.join(", ")),
                ..self.statement.clone()
            });
        } else if self.words.reads(self.verb, "CREATE") {
            let end = tokens.last()?.end();
            edits.push((end..end, format!(" {}", added.join(" "))));
        } else if !added.is_empty() {
            let mut at = self.words.find("TABLE")? + 1;
            at = self.after_name(if self.words.reads(at, "IF EXISTS") { at + 2 } else { at });
            at += if self.words.reads(at, "WAIT") { 2 } else { usize::from(self.words.reads(at, "NOWAIT")) };
            let has_comma = at < tokens.len() && !self.words.reads(at, "PARTITION|REMOVE");
            let end = tokens.get(at - 1)?.end();
            edits.push((end..end, format!(" {}{} ", added.join(", "), if has_comma { "," } else { "" })));
        }
        Some(Statement { sql: splice(sql, edits), ..self.statement.clone() })
    }

    /// The number of the token after the name that starts at the token `at`.
    fn after_name(&self, at: usize) -> usize {
        if self.words.reads(at + 1, ".") { at + 3 } else { at + 1 }
    }
}
