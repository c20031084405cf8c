//! The tokens of a statement without the rows of an `INSERT` that tell nothing new. A seed file has millions.

use std::collections::HashSet;

use super::{Dialect, Token, TokenKind, tokens};

/// The tokens of `sql` that the grammar sees. A long `INSERT` keeps its first row, and those that call a further function.
pub fn gist(sql: &str, dialect: Dialect) -> Vec<Token<'_>> {
    let code = tokens(sql, dialect).filter(|token| !token.is_trivia());
    if sql.len() < 1 << 20 {
        return code.collect();
    }
    let mut gist = Gist::default();
    code.for_each(|token| gist.push(token));
    gist.tokens
}

#[derive(Default)]
pub(super) struct Gist<'a> {
    pub tokens: Vec<Token<'a>>,
    /// How many are open.
    pub parentheses: usize,
    /// The token that opened the outermost parentheses.
    group: usize,
    /// The words that its further rows have had before a parenthesis.
    calls: HashSet<&'a str>,
}

impl<'a> Gist<'a> {
    pub fn push(&mut self, token: Token<'a>) {
        self.tokens.push(token);
        if token.text == "(" {
            if self.parentheses == 0 {
                self.group = self.tokens.len() - 1;
            }
            self.parentheses += 1;
        } else if token.text == ")" && self.parentheses > 0 {
            self.parentheses -= 1;
            if self.parentheses == 0 {
                self.forget_row();
            }
        }
    }

    fn forget_row(&mut self) {
        let (before, row) = self.tokens.split_at(self.group);
        if let [first, .., close, comma] = before
            && (close.text, comma.text) == (")", ",")
            && first.is_any_word(&["insert", "replace"])
        {
            let is_name = |token: &Token| matches!(token.kind, TokenKind::Word | TokenKind::QuotedIdentifier);
            let called = row.windows(2).filter(|pair| is_name(&pair[0]) && pair[1].text == "(");
            if called.filter(|pair| self.calls.insert(pair[0].text)).count() == 0 {
                self.tokens.truncate(self.group - 1);
            }
        }
    }
}
