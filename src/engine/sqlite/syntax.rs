//! SQLite's keywords, and names and strings as SQL text.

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
    Dialect::Sqlite.quote(name)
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
