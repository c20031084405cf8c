//! Reads which tables a query goes through, and whether it picks its rows by key. Pure.
//!
//! A scratch database has hardly any rows, so its plans say nothing of this.

use crate::schema::Object;
use crate::sql::{Dialect, Hint, Name, Statement, Token, TokenKind, TokenSlice, code_tokens};

/// What is inside the parentheses, if one pair holds all of `tokens`.
fn enclosed<'t, 'a>(tokens: &'t [Token<'a>]) -> Option<&'t [Token<'a>]> {
    let [open, inner @ .., _] = tokens else { return None };
    (open.is_symbol("(") && tokens.split_outer(&[")"]).first()?.len() + 1 == tokens.len()).then_some(inner)
}

/// The name that starts at the first token.
fn name(tokens: &[Token]) -> Option<Name> {
    match tokens {
        [only, rest @ ..] if only.is_word("only") => name(rest),
        [schema, dot, table, ..] if dot.is_symbol(".") => {
            Some(Name { schema: schema.identifier(), name: table.identifier()? })
        }
        _ => Some(Name { schema: None, name: tokens.first()?.identifier()? }),
    }
}

/// The tokens of a statement or, for a `DO` block in dollar quotes, of its body.
pub(super) fn code(statement: &Statement, dialect: Dialect) -> Vec<Token<'_>> {
    let tokens = code_tokens(&statement.sql, dialect);
    let body = tokens.iter().find(|token| token.kind == TokenKind::String).filter(|_| tokens[0].is_word("do"));
    let body = body.and_then(|body| {
        let quote = body.text.strip_prefix('$')?.find('$')? + 2;
        body.text.get(quote..body.text.len() - quote)
    });
    body.map_or(tokens, |body| code_tokens(body, dialect))
}

/// Each `UPDATE` or `DELETE` among `tokens` that names `table`, be it the whole statement, or in a `WITH` or a block.
pub(super) fn writes<'t, 'a>(tokens: &'t [Token<'a>], verb: &str, table: &Object) -> Vec<&'t [Token<'a>]> {
    let starts = (0..tokens.len())
        .filter(|&at| tokens[at].is_word(verb) && (at == 0 || tokens.reads(at - 1, "begin|then|else|loop|;|(|)")));
    let writes = starts.map(|at| {
        let mut depth = 0;
        let length = tokens[at..].iter().position(|token| {
            depth += token.nesting();
            depth < 0 || token.is_symbol(";")
        });
        &tokens[at..length.map_or(tokens.len(), |length| at + length)]
    });
    writes.filter(|write| write[..write.find("set|where").unwrap_or(write.len())].names(&table.key.name)).collect()
}

/// The tables that a query or write takes its rows from. A subquery that gives one value is left out.
pub(super) fn sources(statement: &Statement, tokens: &[Token]) -> Vec<Name> {
    let mut sources = Vec::new();
    if tokens.starts("update|delete|merge|with") {
        sources.extend(statement.hints.iter().filter_map(|hint| match hint {
            Hint::Update(name) | Hint::Delete(name) => Some(name.clone()),
            _ => None,
        }));
    }
    if tokens.starts("with") {
        sources.extend(tokens.split(|token| token.is_any_word(&["from", "join"])).skip(1).filter_map(name));
    } else if tokens.starts("insert|replace|select")
        || tokens.starts("create") && statement.hints.iter().any(|it| matches!(it, Hint::Insert(_)))
    {
        let after_from = tokens.split_outer(&["from"]).into_iter().skip(1);
        sources.extend(after_from.filter_map(name));
    }
    sources
}

/// Whether a statement may work on any number of rows of `table`, which is one of its [`sources`].
pub(super) fn is_bulk(tokens: &[Token], table: &Object) -> bool {
    let writes = [writes(tokens, "update", table), writes(tokens, "delete", table)].concat();
    if writes.is_empty() { !picks_by_key(tokens, table) } else { !writes.iter().all(|it| picks_by_key(it, table)) }
}

/// Whether a statement names each row of `table` that it works on, by the values of a unique key, or has `LIMIT 1`.
pub(super) fn picks_by_key(tokens: &[Token], table: &Object) -> bool {
    if matches!(tokens.split_outer(&["limit"])[..], [_, [limit]] if limit.text == "1") {
        return true;
    }
    let [head, condition, ..] = tokens.split_outer(&["where"])[..] else { return false };
    let condition = condition.split_outer(&["order", "limit", "returning", "on", "for"])[0];
    // The table's own name, and the word after it, which may be its alias.

    let from_table =
        head.iter().skip_while(|token| !token.is_name(&table.key.name)).filter(|token| !token.is_word("as"));
    let qualifiers: Vec<String> = from_table.take(2).filter_map(Token::identifier).collect();
    is_keyed(condition, table, &qualifiers)
}

fn is_keyed(condition: &[Token], table: &Object, qualifiers: &[String]) -> bool {
    if let Some(inner) = enclosed(condition) {
        return is_keyed(inner, table, qualifiers);
    }
    let alternatives = condition.split_outer(&["or", "xor", "||"]);
    if alternatives.len() > 1 {
        return alternatives.iter().all(|it| is_keyed(it, table, qualifiers));
    }
    let terms = condition.split_outer(&["and"]);
    let fixed: Vec<String> = terms.iter().filter_map(|term| fixed_column(term, qualifiers)).collect();
    let is_fixed = |column: &String| fixed.iter().any(|name| name.eq_ignore_ascii_case(column));
    table.parts.iter().any(|key| key.is_key() && !key.columns.is_empty() && key.columns.iter().all(is_fixed))
        || terms.iter().filter_map(|term| enclosed(term)).any(|inner| is_keyed(inner, table, qualifiers))
}

/// The column of a term `column = constant` or `column IN (constants)`.
fn fixed_column(term: &[Token], qualifiers: &[String]) -> Option<String> {
    let term = enclosed(term).unwrap_or(term);
    let column = |tokens: &[Token]| match tokens {
        [column] => column.identifier(),
        [.., table, dot, column] if dot.is_symbol(".") && tokens.len() <= 5 && !tokens[0].is_word("not") => {
            column.identifier().filter(|_| table.identifier().is_some_and(|it| qualifiers.contains(&it)))
        }
        _ => None,
    };
    let [left, right] = term.split_outer(&["=", "in"])[..] else { return None };
    let is_equality = term[left.len()].is_symbol("=");
    match () {
        () if are_constants(right) => column(left),
        () if are_constants(left) && is_equality => column(right),
        () => None,
    }
}

/// Whether the tokens are only literals, with signs, casts and punctuation.
fn are_constants(tokens: &[Token]) -> bool {
    let is_constant = |(at, token): (usize, &Token)| match token.kind {
        TokenKind::Number | TokenKind::String => true,
        TokenKind::Symbol => token.is_cast() || ["(", ")", "[", "]", ",", "-"].contains(&token.text),
        _ => token.is_any_word(&["true", "false", "any", "array"]) || at > 0 && tokens[at - 1].is_cast(),
    };
    !tokens.is_empty() && tokens.iter().enumerate().all(is_constant)
}

#[cfg(test)]
mod tests {
    use super::picks_by_key;
    use crate::schema::{Key, Kind, Object, Part, PartKind};
    use crate::sql::{Dialect, code_tokens};

    #[test]
    fn only_constants_for_a_whole_key_pick_rows() {
        let key = |columns: &[&str]| Part {
            kind: PartKind::Unique,
            columns: columns.iter().map(|it| it.to_string()).collect(),
            ..Part::default()
        };
        let table = Object {
            key: Key::new(Kind::Table, "t"),
            parts: vec![key(&["id"]), key(&["a", "b"])],
            ..Object::default()
        };
        let picks =
            |rest: &str| picks_by_key(&code_tokens(&format!("DELETE FROM t {rest}"), Dialect::Postgres), &table);
        for rest in [
            "WHERE id = -1",
            "WHERE ('x'::uuid = \"id\") RETURNING *",
            "WHERE id IN (1, 2) AND c > 0",
            "WHERE id = ANY (ARRAY[1, 2])",
            "WHERE b = 1 AND (a = 'x') OR t.id = 2",
            "AS x USING u WHERE x.id = 1",
            "WHERE c > 0 AND (id = 1 OR id = 2)",
            "WHERE c > 0 LIMIT 1",
        ] {
            assert!(picks(rest), "{rest}");
        }
        for rest in [
            "",
            "WHERE",
            "WHERE a = 1",
            "WHERE id = 1 OR c = 2",
            "WHERE id = c",
            "WHERE id >= 1",
            "WHERE id NOT IN (1)",
            "WHERE NOT t.id = 1",
            "WHERE id IN (SELECT 1 FROM u WHERE id = 1 LIMIT 1)",
            "USING u WHERE u.id = 1",
        ] {
            assert!(!picks(rest), "{rest}");
        }
    }
}
