//! Tells a real difference between two dumps from the way in which two servers spell one definition.

use super::{Dialect, Token, TokenKind, code_tokens};

const INTEGERS: [&str; 6] = ["tinyint", "smallint", "mediumint", "int", "bigint", "year"];
const SYNONYMS: [(&str, &str); 4] =
    [("utf8", "utf8mb3"), ("now", "current_timestamp"), ("procedure", "function"), ("curdate", "current_date")];

/// Whether two dumps define the same object. What a server or its administrator adds by default does not
/// count: grants, and on MariaDB the collation and the table's character set.
pub fn same_definition(a: &str, b: &str, dialect: Dialect) -> bool {
    a == b || outline(a, dialect) == outline(b, dialect)
}

/// The words of each statement. A column's place counts, except where no migration can choose it.
fn outline(dump: &str, dialect: Dialect) -> Vec<Vec<Vec<String>>> {
    let tokens = code_tokens(dump, dialect);
    let is_grant = |statement: &&[Token]| statement.first().is_none_or(|it| it.is_any_word(&["GRANT", "REVOKE"]));
    let statements = tokens.split(|token| token.is_symbol(";")).filter(|statement| !is_grant(statement));
    let outline = statements.map(|statement| {
        let is_table = statement.iter().take(3).any(|token| token.is_word("TABLE")) && statement[0].is_word("CREATE");
        let mut depth = 0;
        let clauses = statement.split(|token| {
            let was = depth;
            depth += token.nesting();
            is_table && (was + depth == 1 || depth == 1 && token.is_symbol(","))
        });
        let mut clauses: Vec<Vec<String>> = clauses.map(|clause| words(clause, dialect)).collect();
        if !dialect.syntax().column_order_counts {
            clauses.sort();
        }
        clauses
    });
    outline.collect()
}

fn words(mut rest: &[Token], dialect: Dialect) -> Vec<String> {
    let mut words: Vec<String> = Vec::new();
    while let Some(token) = rest.first() {
        let last = words.last().map_or("", String::as_str);
        let noise = if dialect.syntax().dumps_server_defaults { server_defaults(last, rest) } else { 0 };
        if noise == 0 {
            words.extend(word(token, last, dialect));
        }
        rest = rest.get(noise.max(1)..).unwrap_or_default();
    }
    words
}

fn word(token: &Token, last: &str, dialect: Dialect) -> Option<String> {
    let text = match token.kind {
        // Servers differ in how many brackets they put around an expression.
        TokenKind::Symbol if dialect.syntax().reprints_expressions && matches!(token.text, "(" | ")") => return None,
        TokenKind::Word => token.text.to_lowercase(),
        TokenKind::QuotedIdentifier if dialect.syntax().folds_bare_names => return token.identifier(),
        TokenKind::QuotedIdentifier => return token.identifier().map(|name| name.to_lowercase()),
        TokenKind::String => {
            let value = token.string_value().unwrap_or_else(|| token.text.to_owned());
            let is_number = dialect.syntax().dumps_server_defaults && last == "default" && value.parse::<f64>().is_ok();
            return Some(if is_number { value } else { format!("'{value}'") });
        }
        _ => token.text.to_owned(),
    };
    Some(SYNONYMS.iter().find(|(old, _)| *old == text).map_or(text, |(_, new)| (*new).to_owned()))
}

/// How many tokens at the start of `rest` say only what depends on the server's version or defaults.
fn server_defaults(last: &str, rest: &[Token]) -> usize {
    let is = |at: usize, text: &str| rest.get(at).is_some_and(|token| token.text.eq_ignore_ascii_case(text));
    match () {
        () if INTEGERS.contains(&last) && is(0, "(") && is(2, ")") => 3,
        () if is(0, "DEFAULT") && is(1, "NULL") => 2,
        () if is(0, "DEFAULT") && is(1, "CHARSET") => 4,
        () if is(0, "COLLATE") => 2 + usize::from(is(1, "=")),
        () if is(0, "CHARACTER") && is(1, "SET") => 3,
        () if is(0, "ON") && is(2, "RESTRICT") => 3,
        () if is(0, "ON") && is(2, "NO") && is(3, "ACTION") => 4,
        () if rest[0].text.starts_with("_utf8") && rest.get(1).is_some_and(|it| it.kind == TokenKind::String) => 1,
        () => 0,
    }
}

/// A constant as a server prints it, without the cast that may follow it.
pub fn without_cast(constant: &str) -> &str {
    constant.split("::").next().unwrap_or(constant)
}

/// Whether two views are the same but for columns at the end of an alias, as in `FROM f() f(id, added)`. PostgreSQL
/// lists there the columns that a function's row type had when the view was created.
pub fn same_view<'a>(mut a: &'a str, mut b: &'a str) -> bool {
    while a != b {
        let common = a.chars().zip(b.chars()).take_while(|(a, b)| a == b).map(|(c, _)| c.len_utf8()).sum();
        let in_alias = a[..common].rsplit_once('(').is_some_and(|(before, list)| {
            // The server writes keywords such as `IN` with a space before their list.
            let (call, alias) = before.rsplit_once(' ').unwrap_or_default();
            call.ends_with(')') && !alias.is_empty() && !list.contains(')')
        });
        let (short, long) = if a[common..].starts_with(')') { (a, b) } else { (b, a) };
        let is_longer = in_alias && short[common..].starts_with(')') && long[common..].starts_with(", ");
        let Some(end) = long[common..].find(')').filter(|_| is_longer) else { return false };
        (a, b) = (&short[common..], &long[common + end..]);
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_of_a_server_agree_and_real_changes_do_not() {
        let old = "CREATE TABLE `t` (\n `id` int(11) NOT NULL DEFAULT 0,\n `at` timestamp DEFAULT current_timestamp(),\n \
                   `s` varchar(9) CHARACTER SET utf8 DEFAULT 'a'\n) ENGINE=InnoDB DEFAULT CHARSET=latin1;";
        let new = "CREATE TABLE `t` (`id` int NOT NULL DEFAULT '0', `at` timestamp DEFAULT CURRENT_TIMESTAMP, \
                   `s` varchar(9) DEFAULT 'a') ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_uca1400_ai_ci;";
        assert!(same_definition(old, new, Dialect::Mysql));
        for (from, to) in [("varchar(9)", "varchar(8)"), ("'a'", "'A'"), (" NOT NULL", ""), ("InnoDB", "MyISAM")] {
            assert!(!same_definition(old, &new.replace(from, to), Dialect::Mysql), "{from}");
        }
        let table = "CREATE TABLE t (a integer, b text, CONSTRAINT c CHECK ((a > 0)));";
        let granted = "CREATE TABLE t (b text, a integer, CONSTRAINT c CHECK (a > 0));\nGRANT SELECT ON t TO app;";
        assert!(same_definition(table, granted, Dialect::Postgres));
        assert!(!same_definition(table, &granted.replace("> 0", "> 1"), Dialect::Postgres));
        assert!(!same_definition("CREATE TABLE t (a, b);", "CREATE TABLE t (b, a);", Dialect::Sqlite));
    }
}
