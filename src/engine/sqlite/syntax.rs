//! SQLite's names and token lists: quoting, keywords, parentheses and commas.

use crate::sql::{self, Dialect, Token, TokenKind};

/// The words that SQLite never takes as a bare name, in order.
#[rustfmt::skip]
const RESERVED: &[&str] = &[
    "ADD", "ALL", "ALTER", "AND", "AS", "AUTOINCREMENT", "BETWEEN", "CASE", "CHECK", "COLLATE", "COMMIT", "CONSTRAINT",
    "CREATE", "DEFAULT", "DEFERRABLE", "DELETE", "DISTINCT", "DROP", "ELSE", "ESCAPE", "EXCEPT", "EXISTS", "FOREIGN",
    "FROM", "GROUP", "HAVING", "IN", "INDEX", "INSERT", "INTERSECT", "INTO", "IS", "ISNULL", "JOIN", "LIMIT", "NOT",
    "NOTHING", "NOTNULL", "NULL", "ON", "OR", "ORDER", "PRIMARY", "REFERENCES", "RETURNING", "SELECT", "SET", "TABLE",
    "THEN", "TO", "TRANSACTION", "UNION", "UNIQUE", "UPDATE", "USING", "VALUES", "WHEN", "WHERE",
];

/// Keywords that may also be bare names, in order. Those that often are, such as `key`, are left out.
#[rustfmt::skip]
const KEYWORDS: &[&str] = &[
    "ABORT", "AFTER", "ASC", "BEFORE", "BEGIN", "BY", "CAST", "CONFLICT", "CROSS", "CURRENT_DATE", "CURRENT_TIME",
    "CURRENT_TIMESTAMP", "DESC", "DO", "EACH", "END", "FAIL", "FALSE", "FOR", "FULL", "GLOB", "IF", "IGNORE", "INNER",
    "INSTEAD", "LEFT", "LIKE", "NATURAL", "OF", "OFFSET", "OUTER", "OVER", "PARTITION", "RAISE", "RECURSIVE", "REPLACE",
    "RIGHT", "ROLLBACK", "ROW", "TRIGGER", "TRUE", "VIEW", "WITH",
];

fn listed(words: &[&str], word: &str) -> bool {
    words.binary_search_by(|listed| listed.bytes().cmp(word.bytes().map(|byte| byte.to_ascii_uppercase()))).is_ok()
}

/// Whether the token is a word that cannot be a name.
pub fn is_reserved(token: &Token) -> bool {
    token.kind == TokenKind::Word && listed(RESERVED, token.text)
}

/// Whether the token is a word that is usually not a name.
pub fn is_keyword(token: &Token) -> bool {
    is_reserved(token) || token.kind == TokenKind::Word && listed(KEYWORDS, token.text)
}

/// A name in quotes.
pub fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// A name, in quotes only where it may need them.
pub fn spell(name: &str) -> String {
    let plain = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if plain && !listed(RESERVED, name) && !listed(KEYWORDS, name) { name.to_owned() } else { quote(name) }
}

/// Text as a string literal.
pub fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// The tokens of a statement, without white space and comments.
pub fn tokens(sql: &str) -> Vec<Token<'_>> {
    sql::code_tokens(sql, Dialect::Sqlite)
}

/// How many tokens the first term has: a whole group in parentheses, or else one.
fn term_length(tokens: &[Token]) -> usize {
    let mut depth = 0;
    let last = tokens.iter().position(|token| {
        depth += token.nesting();
        depth <= 0
    });
    last.map_or(tokens.len(), |last| last + 1)
}

/// The single tokens and whole groups in parentheses that make up a list of tokens.
pub fn terms<'t, 'a>(mut tokens: &'t [Token<'a>]) -> impl Iterator<Item = &'t [Token<'a>]> {
    std::iter::from_fn(move || {
        let (term, rest) = tokens.split_at(term_length(tokens));
        tokens = rest;
        (!term.is_empty()).then_some(term)
    })
}

/// What comes before, inside and after the first parentheses.
pub fn around_group<'t, 'a>(tokens: &'t [Token<'a>]) -> [&'t [Token<'a>]; 3] {
    let (head, rest) = tokens.split_at(tokens.iter().position(|token| token.is_symbol("(")).unwrap_or(tokens.len()));
    let (group, tail) = rest.split_at(term_length(rest));
    [head, group.get(1..group.len().saturating_sub(1)).unwrap_or_default(), tail]
}

/// Splits at the commas outside parentheses.
pub fn items<'t, 'a>(tokens: &'t [Token<'a>]) -> Vec<&'t [Token<'a>]> {
    let mut depth = 0;
    let items = tokens.split(|token| {
        depth += token.nesting();
        depth == 0 && token.is_symbol(",")
    });
    items.filter(|item| !item.is_empty()).collect()
}

/// Whether this word stands among the tokens, outside parentheses.
pub fn has_word(tokens: &[Token], word: &str) -> bool {
    terms(tokens).any(|term| matches!(term, [token] if token.is_word(word)))
}

/// Whether a statement starts with this keyword. Quick, however long the statement is.
pub fn starts_with(sql: &str, keyword: &str) -> bool {
    sql.trim_start().get(..keyword.len()).is_some_and(|start| start.eq_ignore_ascii_case(keyword))
}
