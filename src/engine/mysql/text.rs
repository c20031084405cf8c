//! Names and values as SQL text, and where a text names a database.

use crate::engine::Value;

use crate::sql::{Dialect, Token, TokenKind, code_tokens, splice};

/// The tokens that the grammar sees.
pub fn lex(sql: &str) -> Vec<Token<'_>> {
    code_tokens(sql, Dialect::Mysql)
}

/// Quotes an identifier.
pub fn quote(name: &str) -> String {
    Dialect::Mysql.quote(name)
}

/// Quotes identifiers and puts commas between them.
pub fn quote_all(names: &[String]) -> String {
    names.iter().map(|name| quote(name)).collect::<Vec<_>>().join(", ")
}

/// A literal that means this text under every `sql_mode`.
pub fn string(text: &str) -> String {
    if text.is_empty() || text.contains('\\') || text.contains('\0') {
        format!("_utf8mb4 X'{}'", hex::encode(text))
    } else {
        format!("'{}'", text.replace('\'', "''"))
    }
}

/// A string in quotes, for where the grammar takes nothing else. It needs backslash escapes to be on.
pub fn escaped(text: &str) -> String {
    format!("'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

/// A literal that means this value under every `sql_mode`.
pub fn literal(value: &Value) -> String {
    match value {
        Value::Null => "NULL".to_owned(),
        Value::Int(number) => number.to_string(),
        Value::Real(number) if number.is_finite() => format!("{number:e}"),
        Value::Real(number) => format!("'{number}'"),
        Value::Text(text) => string(text),
        Value::Blob(bytes) | Value::RawText(bytes) => format!("X'{}'", hex::encode(bytes)),
    }
}

/// Words after which a list of tables can stand.
const LIST_STARTS: [&str; 9] =
    ["FROM", "JOIN", "STRAIGHT_JOIN", "UPDATE", "TABLE", "TABLES", "USING", "VIEW", "SEQUENCE"];
const LIST_ENDS: [&str; 8] = ["SELECT", "SET", "WHERE", "GROUP", "ORDER", "HAVING", "VALUES", "KEY"];
/// Other words after which `a.b` is an object of a database, and not a column of a table.
const BEFORE_OBJECTS: &str = "INTO INSERT REPLACE IGNORE LOW_PRIORITY HIGH_PRIORITY DELAYED TRUNCATE REFERENCES \
                              TRIGGER EVENT PROCEDURE FUNCTION CALL EXISTS RENAME TO AS FOR HANDLER";

/// The indexes of the tokens that may be a database in front of a dot. In `shop.id`, `shop` is
/// taken for a table only where a column can stand and the text also has `shop` on its own.
pub fn qualifiers(tokens: &[Token]) -> Vec<usize> {
    let is = |at: usize, text: &str| tokens.get(at).is_some_and(|token| token.is(text));
    let stands_alone = |name: Option<String>| {
        tokens.iter().enumerate().any(|(at, token)| !is(at + 1, ".") && token.identifier() == name)
    };
    let (mut found, mut outer) = (Vec::new(), Vec::new());
    let (mut in_list, mut table_next) = (false, false);
    for (at, token) in tokens.iter().enumerate() {
        let before = at.wrapping_sub(1);
        if is(at + 1, ".") && !is(before, ".") && token.name().is_some() {
            let certain = table_next
                || is(at + 3, ".")
                || is(at + 3, "(")
                || BEFORE_OBJECTS.split(' ').any(|keyword| is(before, keyword))
                || (is(before, "ON") && (is(at + 3, "FOR") || is(1, "INDEX")))
                || (is(before, "LIKE") && in_list)
                || ["NEXTVAL", "LASTVAL", "SETVAL"].iter().any(|function| is(at.wrapping_sub(2), function));
            if certain || !stands_alone(token.name()) {
                found.push(at);
            }
        }
        match token.text {
            "(" => outer.push(std::mem::replace(&mut in_list, table_next)),
            ")" => in_list = outer.pop().unwrap_or(false),
            ";" => in_list = false,
            _ if token.is_any_word(&LIST_ENDS) => in_list = false,
            _ if token.is_any_word(&LIST_STARTS) => in_list = !is(before, "KEY"),
            _ => {}
        }
        table_next = in_list && (matches!(token.text, "(" | ",") || token.is_any_word(&LIST_STARTS));
    }
    found
}

/// `sql` without `database.` in front of any name.
pub fn unqualified(sql: &str, database: &str) -> String {
    if !sql.contains(&database.replace('`', "``")) {
        return sql.to_owned();
    }
    let tokens = lex(sql);
    let own = qualifiers(&tokens).into_iter().filter(|&at| tokens[at].name().as_deref() == Some(database));
    splice(sql, own.map(|at| (tokens[at].offset..tokens[at + 1].end(), String::new())).collect())
}

/// The text of `SHOW CREATE TABLE`. A binary default comes in it as raw bytes, and leaves as hex.
pub fn with_hex_literals(bytes: &[u8]) -> String {
    if let Ok(text) = std::str::from_utf8(bytes) {
        return text.to_owned();
    }
    let widened: String = bytes.iter().copied().map(char::from).collect();
    let narrow = |text: &str| text.chars().map(|c| c as u8).collect::<Vec<u8>>();
    let raw = |token: &Token| token.kind == TokenKind::String && std::str::from_utf8(&narrow(token.text)).is_err();
    let edits = lex(&widened).into_iter().filter(raw).map(|token| {
        let value = narrow(&token.string_value().unwrap_or_default());
        (token.span(), format!("X'{}'", hex::encode(value)))
    });
    String::from_utf8_lossy(&narrow(&splice(&widened, edits.collect()))).into_owned()
}

#[cfg(test)]
mod tests {
    use super::unqualified;

    #[test]
    fn a_table_named_like_its_database_keeps_its_name() {
        let sql = "SELECT shop.id, shop.shop.n, shop.f(1) FROM (shop.a, shop.shop) JOIN shop.b ON shop.id = b.id";
        let bare = "SELECT shop.id, shop.n, f(1) FROM (a, shop) JOIN b ON shop.id = b.id";
        assert_eq!(unqualified(sql, "shop"), bare);
    }
}
