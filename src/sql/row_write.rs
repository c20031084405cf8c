//! An `UPDATE` or `DELETE` of one table, taken apart.

use super::{Cursor, Dialect, Name, Statement, Token, TokenKind, TokenSlice};

/// The words of a condition that depend on nothing but the row.
const PURE_WORDS: &[&str] = &["and", "or", "not", "in", "is", "null", "between", "true", "false"];
const PURE_FUNCTIONS: &[&str] = &["lower", "upper", "length", "trim", "coalesce", "abs"];
const PURE_SYMBOLS: &[&str] = &["(", ")", ",", "=", "<>", "!=", "<", "<=", ">", ">=", "+", "-", "*", "%"];

pub struct RowWrite<'a> {
    pub table: Name,
    /// What an `UPDATE` sets: each column in lower case, with its expression. A `DELETE` has none.
    pub assignments: Vec<(String, Vec<Token<'a>>)>,
    /// The tokens after `WHERE`.
    pub condition: Vec<Token<'a>>,
    sql: &'a str,
    /// The text by which the statement refers to its table.
    qualifier: &'a str,
    /// The byte after its condition, or where one would stand.
    end: usize,
    reads_other_rows: bool,
}

impl<'a> RowWrite<'a> {
    /// `None` for any other statement, and for one that writes several tables or sets a list of columns.
    pub fn of(statement: &'a Statement, dialect: Dialect) -> Option<Self> {
        if !statement.starts_with("update") && !statement.starts_with("delete") {
            return None;
        }
        let tokens = statement.tokens(dialect);
        let mut cursor = Cursor(&tokens);
        let own = |part: Cursor| {
            let first = part.0.first().map_or(0, |first| tokens.partition_point(|it| it.offset < first.offset));
            tokens[first..first + part.0.len()].to_vec()
        };
        let is_update = cursor.eat("update");
        if !is_update && !cursor.eat("delete from") {
            return None;
        }
        cursor.eat("only");
        let head = cursor.until(&["set", "using", "where", "returning", "order by", "limit"]);
        let mut target = head;
        let table = target.name()?;
        target.eat("as");
        if target.0.len() > 1 || is_update && !cursor.eat("set") {
            return None;
        }
        let qualifier = &statement.sql[head.0.last()?.span()];
        let (mut assignments, mut reads_other_rows) = (Vec::new(), tokens.has("select"));
        for mut assignment in cursor.until(&["from", "using", "where", "returning", "order by", "limit"]).list() {
            let column = assignment.name().filter(|_| assignment.eat("="))?.name.to_lowercase();
            assignments.push((column, own(assignment)));
        }
        reads_other_rows |= !cursor.until(&["where", "returning", "order by", "limit"]).is_empty();
        let ends = ["returning", "order by", "limit"];
        let condition = if cursor.eat("where") { own(cursor.until(&ends)) } else { Vec::new() };
        reads_other_rows |= cursor.has("limit");
        let end = tokens[tokens.len() - cursor.0.len() - 1].end();
        Some(Self { table, assignments, condition, sql: &statement.sql, qualifier, end, reads_other_rows })
    }

    pub fn sets(&self, column: &str) -> bool {
        self.assignments.iter().any(|(name, _)| *name == column.to_lowercase())
    }

    /// Whether it sets a column to something that depends on the rows.
    pub fn computes(&self, column: &str) -> bool {
        let is_name = |token: &Token| token.identifier().is_some() && !token.is_any_word(PURE_WORDS);
        let depends = |expression: &[Token]| !self.condition.is_empty() || expression.iter().any(is_name);
        self.assignments.iter().any(|(name, expression)| name.eq_ignore_ascii_case(column) && depends(expression))
    }

    /// Whether what it does to a row depends on no other row.
    pub fn is_row_local(&self) -> bool {
        !self.reads_other_rows
    }

    /// Its condition, if that picks the same rows in any session. `is_plain` tells the columns that it may compare.
    pub fn filter(&self, is_plain: impl Fn(&str) -> bool) -> Option<&'a str> {
        let is_pure = |(at, token): (usize, &Token)| match token.kind {
            TokenKind::Number => true,
            TokenKind::String => token.text.starts_with('\'') && !token.text.contains('\\'),
            TokenKind::Symbol => PURE_SYMBOLS.contains(&token.text),
            _ if token.is_any_word(PURE_WORDS) => true,
            _ if self.condition.reads(at + 1, "(") => token.is_any_word(PURE_FUNCTIONS),
            _ => token.identifier().is_some_and(|name| is_plain(&name)),
        };
        let span = self.condition.span().filter(|_| self.condition.iter().enumerate().all(is_pure))?;
        Some(&self.sql[span])
    }

    /// The statement, made to pass over the rows whose `key` is one of `rows`. Both are given as SQL.
    pub fn excluding(&self, key: &[String], rows: &[Vec<String>]) -> String {
        let key: Vec<String> = key.iter().map(|column| format!("{}.{column}", self.qualifier)).collect();
        let rows: Vec<String> = rows.iter().map(|row| format!("({})", row.join(", "))).collect();
        let others = format!("({}) NOT IN ({})", key.join(", "), rows.join(", "));
        let (head, tail) = self.sql.split_at(self.end);
        match self.condition.span() {
            Some(span) => format!("{}({}) AND {others}{tail}", &head[..span.start], &head[span]),
            None => format!("{head} WHERE {others}{tail}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn statement(sql: &str) -> Statement {
        crate::sql::split(sql, Dialect::Postgres).unwrap().remove(0)
    }

    #[test]
    fn only_a_condition_on_the_row_itself_is_a_filter() {
        for (sql, filter) in [
            ("UPDATE t SET a = 1 WHERE id = 5 OR lower(a) IN ('x')", Some("id = 5 OR lower(a) IN ('x')")),
            ("DELETE FROM t WHERE a IS NULL RETURNING id", Some("a IS NULL")),
            ("UPDATE t SET a = 1", None),
            ("UPDATE t SET a = 1 WHERE a < random()", None),
            ("UPDATE t SET a = 1 WHERE a = current_user", None),
            ("DELETE FROM t WHERE id IN (SELECT id FROM u)", None),
            ("UPDATE t SET a = 1 FROM u WHERE t.id = u.id", None),
        ] {
            let statement = statement(sql);
            let write = RowWrite::of(&statement, Dialect::Postgres).unwrap();
            assert_eq!(write.filter(|name| ["id", "a"].contains(&name)), filter, "{sql}");
        }
    }

    #[test]
    fn rows_are_excluded_whatever_the_condition() {
        for (sql, expected) in [
            ("UPDATE s.t SET a = 1", "UPDATE s.t SET a = 1 WHERE (t.id) NOT IN ((7))"),
            (
                "DELETE FROM t x WHERE a OR b RETURNING a",
                "DELETE FROM t x WHERE (a OR b) AND (x.id) NOT IN ((7)) RETURNING a",
            ),
        ] {
            let statement = statement(sql);
            let write = RowWrite::of(&statement, Dialect::Postgres).unwrap();
            assert_eq!(write.excluding(&["id".into()], &[vec!["7".into()]]), expected);
        }
    }
}
