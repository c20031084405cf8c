//! A piece of SQL text, and what it says once its quotes are off.

use super::Dialect;
use super::dialect::Escapes;

/// What a [`Token`] is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TokenKind {
    /// A keyword or a bare name.
    Word,
    /// A name in quotes, backticks or brackets.
    QuotedIdentifier,
    /// A string with its prefix and quotes, dollar quotes too.
    String,
    /// A number without its sign.
    Number,
    /// A punctuation mark, or a common operator such as `::` or `<=`.
    Symbol,
    /// A comment. A line comment stops before its line end.
    Comment,
    /// The `/*!50003` or `*/` around text that MySQL runs. That text comes as ordinary tokens.
    VersionMark,
    Space,
    /// A quote or comment that is never closed, with the rest of the text.
    Unterminated,
}

/// A piece of SQL text. The tokens of a text, joined, are that text.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Token<'a> {
    pub kind: TokenKind,
    /// Its text as written.
    pub text: &'a str,
    /// The byte at which it starts.
    pub offset: usize,
    pub(super) dialect: Dialect,
    /// Whether a backslash in it starts an escape.
    pub(super) escapes: bool,
}

impl Token<'_> {
    /// The byte after it.
    pub fn end(&self) -> usize {
        self.offset + self.text.len()
    }

    /// Whether it is this bare word, in any letter case.
    pub fn is_word(&self, word: &str) -> bool {
        self.kind == TokenKind::Word && self.text.eq_ignore_ascii_case(word)
    }

    /// Whether it is one of these bare words.
    pub fn is_any_word(&self, words: &[&str]) -> bool {
        words.iter().any(|word| self.is_word(word))
    }

    /// Whether it is this symbol.
    pub fn is_symbol(&self, symbol: &str) -> bool {
        self.kind == TokenKind::Symbol && self.text == symbol
    }

    /// Whether it is this bare word, symbol or number.
    pub fn is(&self, text: &str) -> bool {
        matches!(self.kind, TokenKind::Word | TokenKind::Symbol | TokenKind::Number)
            && self.text.eq_ignore_ascii_case(text)
    }

    /// Whether it is the operator that casts a value to the type after it.
    pub fn is_cast(&self) -> bool {
        self.is_symbol("::")
    }

    /// Whether it means nothing to the grammar: white space, a comment or a version mark.
    pub fn is_trivia(&self) -> bool {
        matches!(self.kind, TokenKind::Space | TokenKind::Comment | TokenKind::VersionMark)
    }

    /// The name that a word or quoted identifier gives. PostgreSQL folds a bare one to lower case.
    pub fn identifier(&self) -> Option<String> {
        match self.kind {
            TokenKind::Word if self.dialect.syntax().folds_bare_names => Some(self.text.to_ascii_lowercase()),
            TokenKind::Word => Some(self.text.to_owned()),
            TokenKind::QuotedIdentifier => self.unquoted(),
            _ => None,
        }
    }

    /// Whether it is this identifier, in any letter case.
    pub fn is_name(&self, name: &str) -> bool {
        self.identifier().is_some_and(|own| own.eq_ignore_ascii_case(name))
    }

    /// The bytes that it takes up.
    pub fn span(&self) -> std::ops::Range<usize> {
        self.offset..self.end()
    }

    /// Like [`identifier`](Self::identifier), for a place where only a name can stand. There SQLite
    /// takes a string as a name, and so does MySQL under `ANSI_QUOTES`.
    pub fn name(&self) -> Option<String> {
        self.identifier().or_else(|| self.string_value().filter(|_| self.dialect.syntax().strings_as_names))
    }

    /// The value of a string. That of `X'..'` or `B'..'` is its digits.
    pub fn string_value(&self) -> Option<String> {
        (self.kind == TokenKind::String).then(|| self.unquoted()).flatten()
    }

    fn unquoted(&self) -> Option<String> {
        let (prefix, quoted) = self.text.split_at(self.text.find(['\'', '"', '`', '[', '$'])?);
        let quote = quoted.chars().next()?;
        let width = if quote == '$' { quoted[1..].find('$')? + 2 } else { 1 };
        let inner = quoted.get(width..quoted.len().checked_sub(width)?)?;
        if matches!(quote, '$' | '[') {
            return Some(inner.to_owned());
        }
        let mut value = String::with_capacity(inner.len());
        let mut rest = inner;
        while let Some(c) = take_char(&mut rest) {
            match c {
                '\\' if prefix.ends_with('&') => value.extend(unicode_escape(&mut rest)),
                '\\' if self.escapes => match self.dialect.syntax().escapes {
                    Some(Escapes::Single) => single_escape(&mut rest, &mut value),
                    Some(Escapes::Numeric) => value.extend(numeric_escape(&mut rest)),
                    None => value.push(c),
                },
                c if c == quote => value.extend(take_char(&mut rest)),
                c => value.push(c),
            }
        }
        Some(value)
    }

    /// What it adds to the depth of brackets: 1, -1 or 0.
    pub fn nesting(&self) -> i32 {
        i32::from(self.is_symbol("(")) - i32::from(self.is_symbol(")"))
    }
}

fn take_char(rest: &mut &str) -> Option<char> {
    let c = rest.chars().next()?;
    *rest = &rest[c.len_utf8()..];
    Some(c)
}

/// The character whose code is the next digits, at most `most` of them.
fn take_code(rest: &mut &str, radix: u32, most: usize) -> Option<char> {
    let (digits, after) = rest.split_at(rest.chars().take(most).take_while(|c| c.is_digit(radix)).count());
    *rest = after;
    char::from_u32(u32::from_str_radix(digits, radix).ok()?)
}

fn unicode_escape(rest: &mut &str) -> Option<char> {
    take_code(rest, 16, 4).or_else(|| match take_char(rest)? {
        '+' => take_code(rest, 16, 6),
        c => Some(c),
    })
}

fn numeric_escape(rest: &mut &str) -> Option<char> {
    take_code(rest, 8, 3).or_else(|| match take_char(rest)? {
        'x' => take_code(rest, 16, 2).or(Some('x')),
        'u' => take_code(rest, 16, 4),
        'U' => take_code(rest, 16, 8),
        'f' => Some('\x0c'),
        c => Some(common_escape(c)),
    })
}

fn single_escape(rest: &mut &str, value: &mut String) {
    match take_char(rest) {
        Some('0') => value.push('\0'),
        Some('Z') => value.push('\x1a'),
        Some(c @ ('%' | '_')) => value.extend(['\\', c]),
        c => value.extend(c.map(common_escape)),
    }
}

fn common_escape(c: char) -> char {
    match c {
        'n' => '\n',
        'r' => '\r',
        't' => '\t',
        'b' => '\x08',
        c => c,
    }
}
