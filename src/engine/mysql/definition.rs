//! The text of `SHOW CREATE TABLE`, taken apart.

use super::text::lex;
use crate::schema::PartKind;
use crate::sql::{Dialect, Token, TokenKind, TokenSlice, tokens};
use crate::{Error, ErrorKind, Result};

/// A table's definition. Each piece is the server's own text.
#[derive(Default)]
pub struct Definition<'a> {
    /// Up to and with the opening parenthesis.
    pub head: &'a str,
    pub columns: Vec<Item<'a>>,
    /// In the order in which the server keeps them.
    pub keys: Vec<Item<'a>>,
    pub periods: Vec<Item<'a>>,
    pub foreign_keys: Vec<Item<'a>>,
    pub checks: Vec<Item<'a>>,
    /// Each option's name and its whole text, without `AUTO_INCREMENT`.
    pub options: Vec<(String, &'a str)>,
    pub auto_increment: Option<&'a str>,
    pub versioned: bool,
    pub partitions: &'a str,
}

/// A column, key or constraint.
pub struct Item<'a> {
    pub name: String,
    pub text: &'a str,
    pub tokens: Vec<Token<'a>>,
}

impl<'a> Definition<'a> {
    /// Reads a `CREATE TABLE` as the server prints it.
    pub fn parse(sql: &'a str) -> Result<Self> {
        let unreadable = || Error::new(ErrorKind::Sql, "cannot read the definition of a table").detail(sql);
        let all = lex(sql);
        let open = all.find("(").ok_or_else(unreadable)?;
        let mut definition = Self { head: &sql[..all[open].end()], ..Self::default() };
        let (mut first, mut depth) = (open + 1, 0);
        for (at, token) in all.iter().enumerate().skip(open) {
            depth += token.nesting();
            if depth == 0 || (depth == 1 && token.is_symbol(",")) {
                definition.add(sql[all[first - 1].end()..token.offset].trim(), &all[first..at]);
                first = at + 1;
            }
            if depth == 0 {
                definition.read_options(&sql[token.end()..]);
                return Ok(definition);
            }
        }
        Err(unreadable())
    }

    fn add(&mut self, text: &'a str, tokens: &[Token<'a>]) {
        let Some(first) = tokens.first() else { return };
        let quoted =
            tokens.iter().take_while(|token| !token.is_symbol("(")).find(|token| token.kind != TokenKind::Word);
        let unnamed = if first.is_word("PERIOD") { "SYSTEM_TIME" } else { "PRIMARY" };
        let name = quoted.and_then(Token::identifier).unwrap_or_else(|| unnamed.to_owned());
        let list = match first {
            _ if first.kind == TokenKind::QuotedIdentifier => &mut self.columns,
            _ if first.is_word("PERIOD") => &mut self.periods,
            _ if !first.is_word("CONSTRAINT") => &mut self.keys,
            _ if tokens.reads(2, "FOREIGN") => &mut self.foreign_keys,
            _ => &mut self.checks,
        };
        list.push(Item { name, text, tokens: tokens.to_vec() });
    }

    fn read_options(&mut self, tail: &'a str) {
        let all = lex(tail);
        let partition = all.find("PARTITION BY").unwrap_or(all.len());
        let end =
            all.get(partition).map_or(tail.len(), |token| tail[..token.offset].rfind('\n').unwrap_or(token.offset));
        self.partitions = tail[end..].trim();
        self.versioned = all[..partition].has("WITH SYSTEM VERSIONING");
        let options: Vec<Token> = tokens(&tail[..end], Dialect::Mysql).collect();
        for option in options.split(|token| token.is_trivia()) {
            let ([name, equals, ..], Some(last)) = (option, option.last()) else { continue };
            let text = &tail[name.offset..last.end()];
            if name.is_word("AUTO_INCREMENT") {
                self.auto_increment = Some(&tail[equals.end()..last.end()]);
            } else if equals.is_symbol("=") {
                self.options.push((name.text.to_owned(), text));
            }
        }
    }

    /// The value of a table option.
    pub fn option(&self, name: &str) -> Option<&'a str> {
        let (_, text) = self.options.iter().find(|(option, _)| option == name)?;
        Some(text.split_once('=')?.1)
    }

    /// The statement without foreign keys or counter. `sorted` puts keys and checks in order of name.
    pub fn statement(&self, sorted: bool) -> String {
        let [mut keys, mut checks] = [&self.keys, &self.checks].map(|items| items.iter().collect::<Vec<_>>());
        if sorted {
            keys.sort_by_key(|key| (key.key_kind(), &key.name));
            checks.sort_by_key(|check| &check.name);
        }
        let items = self.columns.iter().chain(&self.periods).chain(keys).chain(checks);
        let mut sql = format!("{}\n  {}\n)", self.head, items.map(|item| item.text).collect::<Vec<_>>().join(",\n  "));
        for (name, text) in &self.options {
            sql.extend([if name == "CHARSET" { " DEFAULT " } else { " " }, text]);
        }
        if self.versioned {
            sql += " WITH SYSTEM VERSIONING";
        }
        if !self.partitions.is_empty() {
            sql.extend(["\n", self.partitions]);
        }
        sql
    }
}

impl<'a> Item<'a> {
    /// The text from token `from` up to the next of `stops` outside parentheses.
    pub fn clause(&self, from: usize, stops: &[&str]) -> &'a str {
        let mut depth = 0;
        let rest = self.tokens.get(from..).unwrap_or_default();
        let inside = rest.iter().enumerate().take_while(|(at, token)| {
            depth += token.nesting();
            *at == 0 || depth > 0 || !token.is_any_word(stops)
        });
        let (Some(first), Some((_, last))) = (rest.first(), inside.last()) else { return "" };
        let base = self.tokens[0].offset;
        self.text.get(first.offset - base..last.end() - base).unwrap_or_default()
    }

    /// The names in the first parentheses from token `from` on.
    pub fn names(&self, from: usize) -> Vec<String> {
        self.group(from)
            .iter()
            .filter(|token| token.kind == TokenKind::QuotedIdentifier)
            .filter_map(Token::identifier)
            .collect()
    }

    /// The tokens in the first parentheses from token `from` on.
    pub fn group(&self, from: usize) -> &[Token<'a>] {
        self.tokens.get(from..).unwrap_or_default().around_group()[1]
    }

    /// What a key is.
    pub fn key_kind(&self) -> PartKind {
        match self.text.split(' ').next() {
            Some("PRIMARY") => PartKind::PrimaryKey,
            Some("UNIQUE") => PartKind::Unique,
            _ => PartKind::Index,
        }
    }
}
