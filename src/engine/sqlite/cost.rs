//! What changes cost on SQLite. It has no meter, so a migration is judged by its result.

use crate::engine::cost::{Alteration, Blocks, CostModel, QUIET_HOUR};
use crate::sql::{Statement, Token};

pub(super) struct Costs;

impl CostModel for Costs {
    fn ddl_lock(&self, _: &[Token]) -> Option<Blocks> {
        Some(Blocks::Writes)
    }

    fn drop_column_rewrites(&self) -> bool {
        true
    }

    fn rewrite_by_alteration(&self, change: &Alteration) -> Option<(String, &'static str)> {
        let table = &change.after.key;
        // No ALTER TABLE can change a type or a default.
        let is_rebuilt =
            change.kept.iter().any(|(old, new)| old.data_type != new.data_type || old.default != new.default);
        let what = match change.dropped.first() {
            _ if change.is_replaced() || is_rebuilt => {
                format!("rebuilds {table}, and every writer of the database waits")
            }
            Some(_) => format!("rewrites {table} to drop a column, and every writer of the database waits"),
            None => return None,
        };
        Some((what, "leave the table as it is and add a column, or do it at a quiet hour"))
    }

    fn rewrite_by_statement(&self, statement: &Statement) -> Option<(String, &'static str)> {
        let is_vacuum = statement.hints.is_empty() && statement.starts_with("VACUUM");
        is_vacuum.then(|| ("rewrites the whole database, and every writer waits".to_owned(), QUIET_HOUR))
    }
}
