//! `ADD COLUMN` and `DROP COLUMN`, where SQLite allows them and they leave exactly the wanted text.

use super::ignoring_broken_views;
use crate::engine::sqlite::inspect::{ColumnLayout, Layout, fact};
use crate::engine::sqlite::syntax::{quote, tokens};
use crate::schema::{Catalog, Kind, Object};
use crate::sql::TokenSlice;

/// The statements that turn one table into the other without a rebuild, if there are any.
pub fn in_place(from: &Object, to: &Object, catalog: &Catalog) -> Option<Vec<String>> {
    let added = || to.columns().iter().filter(|column| from.column(&column.name).is_none());
    let dropped: Vec<_> = from.columns().iter().filter(|column| to.column(&column.name).is_none()).collect();
    let recased = added().any(|new| dropped.iter().any(|old| old.name.eq_ignore_ascii_case(&new.name)));
    if recased || from.facts.contains_key(fact::MODULE) || to.facts.contains_key(fact::MODULE) {
        return None;
    }
    let table = quote(&to.key.name);
    let mut text = from.sql.clone();
    let mut statements = Vec::new();
    for column in dropped.iter().rev() {
        text = without_column(&text, &column.name)?;
        statements.push(format!("ALTER TABLE {table} DROP COLUMN {}", quote(&column.name)));
    }
    if !dropped.is_empty() {
        if catalog.iter().any(|object| object.facts.contains_key(fact::QUOTED_STRINGS)) {
            return None;
        }
        if catalog.iter().any(|object| object.key.kind == Kind::View || object.has_triggers()) {
            statements = ignoring_broken_views(statements);
        }
    }
    let words = tokens(&to.sql);
    let target = Layout::of(&words);
    for column in target.columns.iter().filter(|column| from.column(&column.name).is_none()) {
        let definition = to.sql.get(column.span.clone()).filter(|_| can_add(column))?;
        let end = Layout::of(&tokens(&text)).columns_end;
        text.insert_str(end, &format!(", {definition}"));
        statements.push(format!("ALTER TABLE {table} ADD COLUMN {definition}"));
    }
    (text == to.sql).then_some(statements)
}

/// The text that `DROP COLUMN` leaves.
fn without_column(sql: &str, name: &str) -> Option<String> {
    let words = tokens(sql);
    let layout = Layout::of(&words);
    let at = layout.columns.iter().position(|column| column.name == name)?;
    let column = layout.columns.get(at).filter(|column| !is_key(column))?;
    let before = sql.get(..column.span.start)?;
    Some(match layout.columns.get(at + 1) {
        Some(next) => format!("{before}{}", sql.get(next.span.start..)?),
        None => {
            // SQLite cuts at the nearest comma, even one in a comment.
            let comma = words.iter().rfind(|word| word.offset < column.span.start && word.is_symbol(","))?;
            before.rfind(',').filter(|nearest| *nearest == comma.offset)?;
            format!("{}{}", sql.get(..comma.offset)?, sql.get(layout.columns_end..)?)
        }
    })
}

fn is_key(column: &ColumnLayout) -> bool {
    column.clause("PRIMARY").is_some() || column.clause("UNIQUE").is_some()
}

fn can_add(column: &ColumnLayout) -> bool {
    let stored = column.generator().is_some_and(|clause| clause.body.has_outer("STORED"));
    let computed = column.clause("DEFAULT").is_some_and(|clause| {
        let clocks = ["CURRENT_DATE", "CURRENT_TIME", "CURRENT_TIMESTAMP"];
        clause.body.iter().any(|word| word.is_symbol("(") || word.is_any_word(&clocks))
    });
    !is_key(column) && !stored && !computed
}
