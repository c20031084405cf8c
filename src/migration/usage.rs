//! Which objects and columns some SQL uses, judged by its words. Comments and strings use nothing.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{Migration, Operation};
use crate::schema::{Key, Kind};
use crate::sql::{self, Dialect, Token, TokenKind};

/// The words that the name of a table or view follows.
#[rustfmt::skip]
const BEFORE_TABLE: &[&str] = &[
    "table", "tables", "view", "from", "join", "into", "update", "on", "only", "exists", "truncate", "using", "like",
    "of", "setof", "copy", "inherits", "column", "by",
];

/// The words that end a list of tables.
const AFTER_TABLES: &[&str] = &["select", "set", "where", "by", "add", "alter", "drop", "having", "returning"];

/// The names in some statements.
#[derive(Debug, Default)]
pub struct Usage {
    statements: Vec<Words>,
}

/// The names in one statement, in lower case.
#[derive(Debug, Default)]
struct Words {
    all: BTreeSet<String>,
    /// The names that stand where a table does, each with the word after it, which may be its alias.
    tables: Vec<(String, String)>,
    /// The names that may be columns, each with the name in front of its dot.
    columns: BTreeSet<(Option<String>, String)>,
    /// The table after each `REFERENCES`, with its columns.
    references: Vec<(String, Vec<String>)>,
    /// The names of routines: those with a bracket after them, or after `CALL`, `FUNCTION` or `PROCEDURE`.
    calls: BTreeSet<String>,
    /// The table whose rows `NEW` and `OLD` are.
    triggered: Option<String>,
    /// They come from a typed operation, so only `all` is filled, and any name may be a table or a column.
    is_vague: bool,
}

impl Usage {
    /// The names in a migration's up.
    pub fn of(migration: &Migration, dialect: Dialect) -> Self {
        let mut usage = Self::default();
        for operation in &migration.up {
            match operation {
                Operation::Sql(script) => usage.statements.extend(Self::of_sql(&script.sql, dialect).statements),
                Operation::Backfill(backfill) => {
                    let set: Vec<String> =
                        backfill.set.iter().map(|(column, sql)| format!("{column} = {sql}\n")).collect();
                    let condition = backfill.condition.as_deref().unwrap_or_default();
                    let update = format!("UPDATE {} SET {} WHERE {condition}", backfill.table, set.join(", "));
                    usage.statements.push(Words::of(&update, dialect));
                }
                Operation::Typed(typed) => {
                    let mut words = Words { is_vague: true, ..Words::default() };
                    words.read_json(&serde_json::to_value(&typed.edit).unwrap_or_default());
                    usage.statements.push(words);
                }
            }
        }
        usage
    }

    /// The names in a script or a dump.
    pub fn of_sql(text: &str, dialect: Dialect) -> Self {
        let statements = sql::split(text, dialect).map(|all| all.into_iter().map(|it| it.sql).collect());
        let statements: Vec<String> = statements.unwrap_or_else(|_| vec![text.to_owned()]);
        Self { statements: statements.iter().map(|statement| Words::of(statement, dialect)).collect() }
    }

    /// Whether the name occurs at all.
    pub fn has(&self, name: &str) -> bool {
        let name = name.to_lowercase();
        self.statements.iter().any(|words| words.all.contains(&name))
    }

    /// Whether it names the object in a place where one of its kind can stand.
    pub fn uses(&self, key: &Key) -> bool {
        let name = key.name.to_lowercase();
        self.statements.iter().any(|words| match key.kind {
            _ if words.is_vague => words.all.contains(&name),
            Kind::Table | Kind::View => words.reads(&name) || words.references.iter().any(|(table, _)| *table == name),
            Kind::Routine => words.calls.contains(&name),
            _ => words.all.contains(&name),
        })
    }

    /// Whether it names this column of that table or view.
    pub fn uses_column(&self, table: &Key, column: &str) -> bool {
        let (table, column) = (table.name.to_lowercase(), column.to_lowercase());
        self.statements.iter().any(|words| words.has_column(&table, &column))
    }
}

impl Words {
    fn of(statement: &str, dialect: Dialect) -> Self {
        let mentions = sql::mentions(statement, dialect);
        let mut words = Self { all: mentions.names, ..Self::default() };
        words.read(statement, dialect, true);
        words
    }

    fn reads(&self, table: &str) -> bool {
        self.tables.iter().any(|(name, _)| name == table)
    }

    fn has_column(&self, table: &str, column: &str) -> bool {
        if self.is_vague {
            return self.all.contains(table) && self.all.contains(column);
        }
        let means_table = |owner: &String| {
            self.tables.iter().any(|(name, alias)| name == table && (owner == name || owner == alias))
                || matches!(owner.as_str(), "new" | "old") && self.triggered.as_deref() == Some(table)
        };
        let is_it = |(owner, name): &(Option<String>, String)| name == column && owner.as_ref().is_none_or(means_table);
        self.references.iter().any(|(name, columns)| name == table && columns.iter().any(|it| it == column))
            || self.reads(table) && self.columns.iter().any(is_it)
    }

    fn read(&mut self, text: &str, dialect: Dialect, is_outermost: bool) {
        let tokens = sql::code_tokens(text, dialect);
        let name_at = |place: usize| Some(tokens.get(place)?.identifier()?.to_lowercase());
        let symbol_at = |place: usize, symbol| tokens.get(place).is_some_and(|token| token.is_symbol(symbol));
        let is_trigger = tokens.iter().take(12).any(|token| token.is_word("trigger"));
        let (mut place, mut in_list, mut outer_lists) = (0, false, Vec::new());
        while let Some(token) = tokens.get(place) {
            let before = place.checked_sub(1).and_then(|place| tokens.get(place));
            let follows = |words: &[&str]| before.is_some_and(|token| token.is_any_word(words));
            let mut path: Vec<String> = name_at(place).into_iter().collect();
            while !path.is_empty()
                && symbol_at(place + 1, ".")
                && let Some(name) = name_at(place + 2)
            {
                path.push(name);
                place += 2;
            }
            place += 1;
            self.all.extend(path.iter().cloned());
            let starts_item = before.is_some_and(|token| token.is_symbol(",") || token.is_symbol("("));
            match path.split_last() {
                Some((name, _)) if follows(&["references"]) => {
                    let list = tokens.iter().skip(place).take_while(|it| symbol_at(place, "(") && !it.is_symbol(")"));
                    let columns = list.filter_map(Token::identifier).map(|column| column.to_lowercase());
                    self.references.push((name.clone(), columns.collect()));
                }
                Some((name, owners)) => {
                    if follows(&["column", "by"]) {
                        self.tables.extend(owners.last().map(|owner| (owner.clone(), String::new())));
                    } else if follows(BEFORE_TABLE) || in_list && starts_item {
                        let skip = usize::from(tokens.get(place).is_some_and(|token| token.is_word("as")));
                        self.tables.push((name.clone(), name_at(place + skip).unwrap_or_default()));
                    }
                    if is_trigger && follows(&["on"]) {
                        self.triggered.get_or_insert_with(|| name.clone());
                    }
                    if symbol_at(place, "(") || follows(&["call", "function", "procedure"]) {
                        self.calls.insert(name.clone());
                    }
                    if !follows(&["as"]) {
                        self.columns.insert((owners.last().cloned(), name.clone()));
                    }
                }
                None if token.kind == TokenKind::String && is_outermost && is_body(token, follows(&["as", "do"])) => {
                    self.read(&token.string_value().unwrap_or_default(), dialect, false);
                }
                None => {}
            }
            if token.is_symbol("(") {
                outer_lists.push(in_list);
                in_list &= follows(&["from", "join", "inherits"]) || starts_item;
            } else if token.is_symbol(")") {
                in_list = outer_lists.pop().unwrap_or_default();
            } else if token.is_any_word(&["from", "table", "tables", "view", "truncate", "update", "inherits"]) {
                in_list = true;
            } else if token.is_symbol(";") || token.is_any_word(AFTER_TABLES) {
                in_list = false;
            }
        }
    }

    /// A typed operation spells `schema.table` where the engine may have `schema_table`.
    fn read_json(&mut self, value: &Value) {
        match value {
            Value::String(text) => {
                let parts: Vec<String> = text.split('.').map(str::to_lowercase).collect();
                self.all.extend(parts.windows(2).map(|pair| pair.join("_")));
                self.all.extend(parts);
            }
            Value::Array(items) => items.iter().for_each(|item| self.read_json(item)),
            Value::Object(fields) => {
                let is_data = |field: &str| matches!(field, "rows" | "previous" | "display" | "default");
                fields.iter().filter(|(field, _)| !is_data(field)).for_each(|(_, value)| self.read_json(value));
            }
            _ => {}
        }
    }
}

fn is_body(string: &Token, is_placed: bool) -> bool {
    is_placed && (string.text.starts_with('$') || string.text.contains(char::is_whitespace))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_column_is_used_only_through_its_own_table() {
        let users = Key::new(Kind::Table, "users");
        for (text, table, column) in [
            ("CREATE VIEW v AS SELECT name FROM users", true, true),
            ("CREATE VIEW v AS SELECT u.name FROM orders o, public.users AS u", true, true),
            ("CREATE VIEW v AS SELECT o.name, u.id AS name FROM (users u JOIN orders o ON true)", true, false),
            ("CREATE TABLE pets (name text, owner int REFERENCES users (id))", true, false),
            ("CREATE TABLE pets (owner text REFERENCES users (name))", true, true),
            ("CREATE TABLE pets (id int, users int, name text DEFAULT 'from users') -- from users", false, false),
            ("CREATE FUNCTION f() RETURNS text AS $$ SELECT name FROM users $$ LANGUAGE sql", true, true),
            ("SELECT id FROM users; SELECT name FROM pets", true, false),
        ] {
            let usage = Usage::of_sql(text, Dialect::Postgres);
            assert_eq!((usage.uses(&users), usage.uses_column(&users, "name")), (table, column), "{text}");
        }
    }
}
