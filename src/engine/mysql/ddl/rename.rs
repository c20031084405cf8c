//! The statements that rename a table, an event or a column.

use super::table::same_name;
use crate::engine::mysql::definition::{Definition, Item};
use crate::engine::mysql::text::{lex, quote};
use crate::schema::{Catalog, Kind, Object, Rename};
use crate::sql::{TokenKind, splice};
use crate::{Error, Result};

/// The statements that make one rename.
pub fn rename(catalog: &Catalog, rename: &Rename, is_mysql: bool) -> Result<Vec<String>> {
    let statement = match rename {
        Rename::Object { from, to } if from.kind == Kind::Event => {
            format!("ALTER EVENT {} RENAME TO {}", quote(&from.name), quote(&to.name))
        }
        Rename::Object { from, .. } if from.kind == Kind::View => format!("DROP VIEW {}", quote(&from.name)),
        Rename::Object { from, to } => format!("RENAME TABLE {} TO {}", quote(&from.name), quote(&to.name)),
        Rename::Column { table, from, to } => {
            let mut clauses = vec![format!("RENAME COLUMN {} TO {}", quote(from), quote(to))];
            if let Some(table) = catalog.get(table).filter(|_| is_mysql) {
                clauses.extend(restated_expressions(table, from, to)?);
            }
            format!("ALTER TABLE {} {}", quote(&table.name), clauses.join(", "))
        }
        Rename::Label { key, .. } => {
            return Err(Error::input(format!("{key} is an enum type, which MariaDB does not have")));
        }
    };
    Ok(vec![statement])
}

/// MySQL renames a column only together with each expression that names it.
fn restated_expressions(table: &Object, from: &str, to: &str) -> Result<Vec<String>> {
    let table = Definition::parse(&table.sql)?;
    let mut clauses = Vec::new();
    for column in &table.columns {
        clauses.extend(renamed(column, 1, from, to).map(|text| format!("MODIFY COLUMN {text}")));
    }
    // A key's plain columns follow by themselves. Its expressions have parentheses of their own.
    for (items, depth, noun) in [(&table.keys, 2, "KEY"), (&table.checks, 1, "CHECK")] {
        for item in items.iter().filter(|item| renamed(item, depth, from, to).is_some()) {
            let text = renamed(item, 1, from, to).unwrap_or_default();
            clauses.push(format!("DROP {noun} {}, ADD {text}", quote(&item.name)));
        }
    }
    Ok(clauses)
}

/// The item's text with the new name, if it has the old one within that many parentheses.
fn renamed(item: &Item, within: i32, from: &str, to: &str) -> Option<String> {
    let mut depth = 0;
    let uses = lex(item.text).into_iter().filter(|token| {
        depth += token.nesting();
        depth >= within
            && token.kind == TokenKind::QuotedIdentifier
            && token.identifier().is_some_and(|name| same_name(&name, from))
    });
    let edits: Vec<_> = uses.map(|token| (token.span(), quote(to))).collect();
    (!edits.is_empty()).then(|| splice(item.text, edits))
}
