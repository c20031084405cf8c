//! Cuts one `INSERT` of many rows into several.

use super::{Dialect, Token, tokens};

/// An `INSERT` or `REPLACE` whose rows are written out.
pub struct ValuesList<'a> {
    sql: &'a str,
    /// The byte at which the first row starts.
    start: usize,
    /// The bytes at which each row starts and ends.
    rows: Vec<(usize, usize)>,
}

impl<'a> ValuesList<'a> {
    /// Reads `sql`, if it is such a statement. One with a subquery is not, since that may read the earlier rows.
    pub fn of(sql: &'a str, dialect: Dialect) -> Option<Self> {
        let mut code = tokens(sql, dialect).filter(|token| !token.is_trivia());
        code.next().filter(|verb| verb.is_any_word(&["insert", "replace"]) && verb.offset == 0)?;
        let (mut rows, mut depth, mut open) = (Vec::new(), 0_usize, None);
        let (mut before, mut is_past): (Option<Token>, _) = (None, false);
        for token in code {
            let leads = |lead: Token| match rows.is_empty() {
                true => lead.is_any_word(&["values", "value"]),
                false => lead.is_symbol(","),
            };
            match token.text {
                _ if token.is_word("select") => return None,
                "(" if depth == 0 && !is_past && before.is_some_and(leads) => (depth, open) = (1, Some(token.offset)),
                "(" => depth += 1,
                ")" => {
                    depth = depth.checked_sub(1)?;
                    rows.extend(open.take_if(|_| depth == 0).map(|start| (start, token.end())));
                }
                text => is_past |= depth == 0 && text != "," && !rows.is_empty(),
            }
            before = Some(token);
        }
        Some(Self { sql, start: rows.first()?.0, rows })
    }

    /// Statements that together insert the same rows. Each has at most `most` bytes, or else a single row.
    pub fn pieces(&self, most: usize) -> impl Iterator<Item = String> {
        let (head, tail) = (&self.sql[..self.start], &self.sql[self.rows.last().map_or(0, |row| row.1)..]);
        let room = most.saturating_sub(head.len() + tail.len());
        let mut rest = self.rows.as_slice();
        std::iter::from_fn(move || {
            let start = rest.first()?.0;
            let taken = rest.split_off(..rest.partition_point(|row| row.1 - start <= room).max(1))?;
            Some([head, &self.sql[start..taken.last()?.1], tail].concat())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_piece_keeps_the_head_and_the_tail() {
        let (head, tail) = ("INSERT INTO t (a, value) VALUES ", " ON DUPLICATE KEY UPDATE a = VALUES(a), b = (1)");
        let sql = format!("{head}(1, '),('), /* (, */ (f(2), 3),(4, 5),(6, 7){tail}");
        let list = ValuesList::of(&sql, Dialect::Mysql).unwrap();
        let expected = ["(1, '),(')", "(f(2), 3)", "(4, 5),(6, 7)"].map(|rows| format!("{head}{rows}{tail}"));
        assert_eq!(list.pieces(head.len() + tail.len() + 13).collect::<Vec<_>>(), expected);
        assert_eq!(list.pieces(0).count(), 4);
        for sql in ["INSERT INTO t SET a = (1)", "INSERT INTO t VALUES (1), ((SELECT max(a) FROM t))", "VALUES (1)"] {
            assert!(ValuesList::of(sql, Dialect::Mysql).is_none(), "{sql}");
        }
    }
}
