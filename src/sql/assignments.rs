//! The columns that `UPDATE` statements set.

use std::collections::{BTreeMap, BTreeSet};

use super::{Dialect, Hint, Statement, tokens};

/// For each table that the statements update, the columns that they may set, in lower case.
/// It is empty where they also run code, which may set any.
pub fn assignments(statements: &[Statement], dialect: Dialect) -> BTreeMap<String, BTreeSet<String>> {
    let mut tables: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
    for (statement, hint) in
        statements.iter().flat_map(|statement| statement.hints.iter().map(move |hint| (statement, hint)))
    {
        let table = match hint {
            Hint::Code | Hint::Unknown | Hint::Rename { .. } | Hint::RenameColumn { .. } => return BTreeMap::new(),
            Hint::Update(table) => tables.entry(table.name.to_lowercase()).or_default(),
            _ => continue,
        };
        // Every name in a SET clause counts, up to its `=`. That covers `t.a`, `a[1]` and `(a, b)`.
        let (mut is_target, mut in_clause, mut depth) = (false, None, 0);
        for token in tokens(&statement.sql, dialect) {
            depth += token.nesting();
            if token.is_any_word(&["set", "update"]) {
                (is_target, in_clause) = (true, Some(depth));
            } else if token.text.starts_with('=') || token.is_symbol(":=") {
                is_target = false;
            } else if token.is_symbol(",") && in_clause == Some(depth) {
                is_target = true;
            } else if is_target {
                table.extend(token.identifier().map(|name| name.to_lowercase()));
            }
        }
    }
    tables
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_set_counts() {
        let sql = "UPDATE t SET a = coalesce(x, y), (b, \"C\") = (1, 2) WHERE id = 3";
        let found = assignments(&crate::sql::split(sql, Dialect::Postgres).unwrap(), Dialect::Postgres);
        assert_eq!(found["t"].iter().collect::<Vec<_>>(), ["a", "b", "c", "t"]);
    }
}
