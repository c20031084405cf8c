//! Values between their portable form, an engine's rows, and SQL.

use crate::engine::Value;
use crate::schema::{Column, Literal, Type};
use crate::sql::{Dialect, Token, TokenKind, code_tokens};

pub(super) fn is_numeral(text: &str) -> bool {
    text.parse::<f64>().is_ok_and(f64::is_finite)
}

pub(super) fn truth(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "t" | "true" | "1" => Some(true),
        "f" | "false" | "0" => Some(false),
        _ => None,
    }
}

/// A value that an engine gave for a column of this type, in its portable form.
pub(crate) fn literal(value: &Value, kind: &Type) -> Literal {
    match value {
        Value::Null => Literal::Null,
        Value::Int(number @ (0 | 1)) if *kind == Type::Boolean => Literal::Bool(*number == 1),
        Value::Int(number) => Literal::Int(*number),
        Value::Real(number) => Literal::Text(format!("{number:?}")),
        Value::Text(text) => from_text(text, kind),
        Value::Blob(bytes) | Value::RawText(bytes) => Literal::Bytes(bytes.clone()),
    }
}

fn from_text(text: &str, kind: &Type) -> Literal {
    let typed = match kind {
        Type::Boolean => truth(text).map(Literal::Bool),
        _ if kind.is_number() => text.parse().ok().map(Literal::Int),
        _ if kind.is_bytes() => text.strip_prefix("\\x").and_then(|it| hex::decode(it).ok()).map(Literal::Bytes),
        _ => None,
    };
    typed.unwrap_or_else(|| Literal::Text(text.to_owned()))
}

/// A default as an engine prints it. `None` is NULL.
pub(super) fn parse(sql: &str, kind: &Type, dialect: Dialect) -> Option<Literal> {
    let tokens = code_tokens(sql, dialect);
    let is_cast =
        |token: &Token| matches!(token.kind, TokenKind::Word | TokenKind::Number) || [",", "::"].contains(&token.text);
    let plain: Vec<Token> = tokens.into_iter().filter(|token| !token.is_symbol("(") && !token.is_symbol(")")).collect();
    let cast = plain.iter().position(|token| token.is_cast()).filter(|&at| plain[at..].iter().all(is_cast));
    let number = |digits: String| digits.parse().map_or(Literal::Text(digits), Literal::Int);
    let value = match &plain[..cast.unwrap_or(plain.len())] {
        [word] if word.is_word("NULL") => return None,
        [word] if word.is_any_word(&["TRUE", "FALSE"]) => Literal::Bool(word.is_word("TRUE")),
        [word] if word.is_word("CURRENT_TIMESTAMP") => Literal::Sql("CURRENT_TIMESTAMP".to_owned()),
        [word] if word.is_any_word(&["CURRENT_DATE", "curdate"]) => Literal::Sql("CURRENT_DATE".to_owned()),
        [digits] if digits.kind == TokenKind::Number && is_numeral(digits.text) => number(digits.text.to_owned()),
        [minus, digits] if minus.is_symbol("-") && is_numeral(digits.text) => number(format!("-{}", digits.text)),
        [string] if string.kind == TokenKind::String && string.text.starts_with(['x', 'X']) => {
            Literal::Bytes(hex::decode(string.string_value()?).ok()?)
        }
        [string] if string.kind == TokenKind::String => from_text(&string.string_value()?, kind),
        _ => Literal::Sql(sql.to_owned()),
    };
    Some(match value {
        Literal::Int(number @ (0 | 1)) if *kind == Type::Boolean => Literal::Bool(number == 1),
        value => value,
    })
}

/// Whether two values are the same once a column of this type holds them, whichever engine spelled each.
pub(crate) fn alike(a: &Literal, b: &Literal, kind: &Type) -> bool {
    a == b || fingerprint(a, kind) == fingerprint(b, kind)
}

/// What values that are [`alike`] have in common. NULL has none.
pub(crate) fn fingerprint(value: &Literal, kind: &Type) -> Option<Vec<u8>> {
    let text = match value {
        Literal::Null => return None,
        Literal::Bytes(bytes) if matches!(kind, Type::Binary(_)) => String::from_utf8_lossy(bytes).into_owned(),
        Literal::Bytes(bytes) => return Some(bytes.clone()),
        Literal::Bool(truth) if kind.is_number() => u8::from(*truth).to_string(),
        Literal::Text(text) => text.clone(),
        other => other.to_string().to_lowercase(),
    };
    let without_zeros = |text: &str| {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').to_owned() } else { text.to_owned() }
    };
    let plain = match kind {
        Type::Boolean => truth(&text).map_or(text, |truth| truth.to_string()),
        Type::Double | Type::Decimal(..) => text.parse::<f64>().map_or(text, |number| number.to_string()),
        Type::Timestamp => {
            without_zeros(&text.replace('T', " ")).trim_end_matches(":00").trim_end_matches(" 00").to_owned()
        }
        Type::Json => serde_json::from_str::<serde_json::Value>(&text).map_or(text, |mut json| {
            json.sort_all_objects();
            json.to_string()
        }),
        Type::Uuid => text.to_lowercase(),
        Type::Char(_) => text.trim_end_matches(' ').to_owned(),
        Type::Binary(_) => text.trim_end_matches('\0').to_owned(),
        _ => text,
    };
    Some(plain.into_bytes())
}

/// Whether a column's default is a clock or a random value.
pub(crate) fn is_volatile(column: &Column) -> bool {
    let default = column.default.as_deref().unwrap_or_default().to_lowercase();
    let calls = ["current_", "localtime", "now(", "'now'", "timestamp(", "curdate(", "unixepoch(", "rand", "uuid"];
    !default.starts_with('\'') && calls.iter().any(|call| default.contains(call))
}
