//! Moves the names in a dump from one schema to another, so that a stamp holds in any tenant.

use super::quote::quote;
use crate::sql::{Dialect, Token, TokenSlice, code_tokens, splice};

/// The name that the tokens qualify with `schema`, if they start so.
fn qualified_by(tokens: &[Token<'_>], schema: &str) -> Option<String> {
    let [first, dot, name, ..] = tokens else { return None };
    name.identifier().filter(|_| dot.is_symbol(".") && first.identifier().is_some_and(|it| it == schema))
}

/// Whether `sql` has the name `schema.name`.
pub(crate) fn has_qualified(sql: &str, schema: &str, name: &str) -> bool {
    code_tokens(sql, Dialect::Postgres).windows(3).any(|it| qualified_by(it, schema).is_some_and(|it| it == name))
}

/// `dump` with the schema `to` in place of `from`, except before the names that `real` has in `from` too.
pub(crate) fn requalify(dump: &str, from: &str, to: &str, real: &str) -> String {
    let quoted = quote(to);
    // Only the server knows which names it quotes.
    let is_bare = code_tokens(real, Dialect::Postgres).windows(2).any(|it| it[0].text == to && it[1].is_symbol("."));
    let spelled = if is_bare { to } else { &quoted };
    let tokens = code_tokens(dump, Dialect::Postgres);
    let mut edits = Vec::new();
    for (at, token) in tokens.iter().enumerate() {
        let is_cast = tokens.reads(at + 1, "::") && tokens.get(at + 2).is_some_and(|it| it.text.starts_with("reg"));
        let replacement = match (qualified_by(&tokens[at..], from), token.string_value().filter(|_| is_cast)) {
            (Some(name), _) if !has_qualified(real, from, &name) => spelled.to_owned(),
            // A default names its sequence in a string.
            (_, Some(name)) if !real.contains(token.text) => {
                format!("'{}'", requalify(&name, from, to, real).replace('\'', "''"))
            }
            _ => continue,
        };
        edits.push((token.span(), replacement));
    }
    splice(dump, edits)
}

#[cfg(test)]
mod tests {
    use super::requalify;

    #[test]
    fn moves_the_names_that_are_not_shared() {
        let dump = |schema: &str, in_string: &str| {
            format!(
                "CREATE TABLE {schema}.t (id int DEFAULT nextval('{in_string}.t_id_seq'::regclass), m {schema}.mood, \
                 e public.citext DEFAULT 'public.t'::text)"
            )
        };
        for (name, spelled, in_string) in
            [("a", "a", "a"), ("user", "\"user\"", "\"user\""), ("o'\"k", "\"o'\"\"k\"", "\"o''\"\"k\"")]
        {
            let real = dump(spelled, in_string);
            assert_eq!(requalify(&dump("public", "public"), "public", name, &real), real);
        }
    }
}
