//! Looks for phrases among tokens. A phrase is words, numbers or symbols with spaces between, and `A|B` is either.

use crate::sql::{Dialect, Statement, Token, TokenKind, code_tokens};

/// Whether the tokens start with the phrase.
pub fn starts(tokens: &[Token], phrase: &str) -> bool {
    let is = |token: &Token, choices: &str| {
        let is_number = |text: &str| token.kind == TokenKind::Number && token.text == text;
        choices.split('|').any(|it| token.is_word(it) || token.is_symbol(it) || is_number(it))
    };
    phrase.split(' ').enumerate().all(|(at, choices)| tokens.get(at).is_some_and(|token| is(token, choices)))
}

/// Where the phrase first stands.
pub fn find(tokens: &[Token], phrase: &str) -> Option<usize> {
    // Most tokens are ruled out by the first word, so the phrase is not taken apart for each.
    let first: Vec<&str> = phrase.split(' ').next().unwrap_or_default().split('|').collect();
    let may_start = |token: &Token| first.iter().any(|word| word.eq_ignore_ascii_case(token.text));
    (0..tokens.len()).find(|&at| may_start(&tokens[at]) && starts(&tokens[at..], phrase))
}

/// The tokens of one statement.
pub struct Words<'a>(pub Vec<Token<'a>>);

impl<'a> Words<'a> {
    pub fn of(statement: &'a Statement, dialect: Dialect) -> Self {
        Self(code_tokens(&statement.sql, dialect))
    }

    /// Whether the phrase stands at the token `at`.
    pub fn reads(&self, at: usize, phrase: &str) -> bool {
        starts(self.0.get(at..).unwrap_or_default(), phrase)
    }

    pub fn starts(&self, phrase: &str) -> bool {
        starts(&self.0, phrase)
    }

    pub fn find(&self, phrase: &str) -> Option<usize> {
        find(&self.0, phrase)
    }

    pub fn has(&self, phrase: &str) -> bool {
        self.find(phrase).is_some()
    }

    /// Whether it has this identifier, in any letter case.
    pub fn names(&self, name: &str) -> bool {
        self.0.iter().any(|token| token.identifier().is_some_and(|it| it.eq_ignore_ascii_case(name)))
    }
}
