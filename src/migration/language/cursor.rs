//! Steps through tokens, and remembers what was tried, so that an error can say what was expected.

use crate::sql::{Dialect, Token, TokenKind, code_tokens, pasted_hint};
use crate::{Error, Result};

/// How much of a long line is shown on either side of the caret.
const AROUND: usize = 60;

pub(super) struct Cursor<'a> {
    text: &'a str,
    tokens: Vec<Token<'a>>,
    next: usize,
    /// What was looked for at the next token, and not found.
    tried: Vec<String>,
}

/// `error` with the line of `text` that holds the byte `at`, and a caret under that byte.
pub fn point_at(text: &str, at: usize, error: Error) -> Error {
    let (before, after) = text.split_at(text.floor_char_boundary(at));
    let number = before.matches('\n').count() + 1;
    let head: Vec<char> = before.rsplit('\n').next().unwrap_or_default().chars().collect();
    let cut = head.len().saturating_sub(AROUND);
    let shown = if cut > 0 { "..." } else { "" }.to_owned() + &String::from_iter(&head[cut..]).replace('\t', " ");
    let tail: String = after.lines().next().unwrap_or_default().chars().take(AROUND).collect();
    let lines = format!("{number:>4} | {shown}{tail}\n     | {}^", " ".repeat(shown.chars().count()));
    error.context(format!("line {number}, column {}", head.len() + 1)).detail(lines)
}

impl<'a> Cursor<'a> {
    /// Reads `plain`, which is `text` as it is meant, and shows `text` in errors.
    pub fn new(text: &'a str, plain: &'a str) -> Self {
        Self { text, tokens: code_tokens(plain, Dialect::Sqlite), next: 0, tried: Vec::new() }
    }

    pub fn peek(&self, ahead: usize) -> Option<Token<'a>> {
        self.tokens.get(self.next + ahead).copied()
    }

    /// The byte of the next token, or the one after the last.
    pub fn at(&self) -> usize {
        self.peek(0).map_or_else(|| self.tokens.last().map_or(0, Token::end), |token| token.offset)
    }

    /// Takes the next token if `read` makes something of it. `what` names that in an error.
    pub fn take<T>(&mut self, what: &str, read: impl FnOnce(Token<'a>) -> Option<T>) -> Option<T> {
        let found = self.peek(0).and_then(read);
        if found.is_some() {
            self.next += 1;
            self.tried.clear();
        } else if !what.is_empty() && !self.tried.iter().any(|tried| tried == what) {
            self.tried.push(what.to_owned());
        }
        found
    }

    /// Takes a keyword or symbol, if it is next.
    pub fn eat(&mut self, word: &str) -> bool {
        let what = if word.starts_with(char::is_alphabetic) { word.to_owned() } else { format!("`{word}`") };
        self.take(&what, |token| (token.is_word(word) || token.is_symbol(word)).then_some(())).is_some()
    }

    /// Takes keywords with spaces between them, if the first is next. The others then have to follow.
    pub fn phrase(&mut self, words: &str) -> Result<bool> {
        let (first, rest) = words.split_once(' ').unwrap_or((words, ""));
        if self.take(words, |token| token.is_word(first).then_some(())).is_none() {
            return Ok(false);
        }
        rest.split_whitespace().try_for_each(|word| self.expect(word)).map(|()| true)
    }

    pub fn expect(&mut self, word: &str) -> Result<()> {
        if self.eat(word) { Ok(()) } else { Err(self.unexpected()) }
    }

    pub fn require<T>(&mut self, what: &str, read: impl FnOnce(Token<'a>) -> Option<T>) -> Result<T> {
        self.take(what, read).ok_or_else(|| self.unexpected())
    }

    /// `(item, item, ...)`.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.expect("(")?;
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        self.expect(")").map(|()| items)
    }

    pub fn unexpected(&self) -> Error {
        let found = match self.peek(0) {
            None => "the end".to_owned(),
            Some(token) if token.kind == TokenKind::Unterminated => {
                "a quote or comment that is never closed".to_owned()
            }
            Some(token) => {
                format!("`{}`", token.text.lines().next().unwrap_or_default().chars().take(40).collect::<String>())
            }
        };
        let expected = match self.tried.split_last() {
            Some((last, rest)) if !rest.is_empty() => format!("{} or {last}", rest.join(", ")),
            _ => self.tried.concat(),
        };
        let error = self.error(self.at(), &format!("expected {expected}, and found {found}"));
        let word = self.peek(0).filter(|token| token.kind == TokenKind::Word);
        word.and_then(|word| pasted_hint(word.text)).into_iter().fold(error, Error::hint)
    }

    pub fn error(&self, at: usize, message: &str) -> Error {
        point_at(self.text, at, Error::input(message))
    }
}
