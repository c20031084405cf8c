//! One table or view with its indexes and triggers.

use std::collections::BTreeSet;

use super::canonical::{self, Scope};
use super::entry::{Entry, Parsed, mark_quoted_strings, need};
use super::{table, virtual_table};
use crate::engine::sqlite::syntax::{is_reserved, quote, tokens};
use crate::schema::{Dependency, Key, Kind, Object, Part, PartKind};
use crate::sql::{Ident, Token, TokenSlice};

/// Reads the entries that have one owner.
pub fn parse(entries: &[&Entry]) -> Option<Parsed> {
    let main = entries.iter().find(|entry| entry.kind == "table" || entry.kind == "view")?;
    let words = tokens(&main.sql);
    let mut parsed = match words.get(1) {
        Some(word) if word.is_word("VIEW") => Parsed { object: view(main, &words), ..Parsed::default() },
        Some(word) if word.is_word("VIRTUAL") => virtual_table::parse(main, &words),
        _ => Parsed { object: table::parse(main, &words), ..Parsed::default() },
    };
    let object = &mut parsed.object;
    for entry in entries {
        let part = match entry.kind.as_str() {
            "index" => index(entry, object),
            "trigger" => trigger(entry, object),
            _ => continue,
        };
        object.parts.push(part);
    }
    let needs = object.all_needs().map(|need| &need.key);
    let parents = object.references().map(|reference| &reference.table);
    parsed.mentions = needs.chain(parents).map(|key| Ident::new(&key.name)).collect();
    Some(parsed)
}

fn view(entry: &Entry, words: &[Token]) -> Object {
    let body = words.get(3..).unwrap_or_default();
    let mut object = Object {
        key: Key::new(Kind::View, &entry.name),
        sql: entry.sql.clone(),
        canonical: Some(canonical::program("VIEW", &entry.name, body)),
        needs: named_in(body),
        ..Object::default()
    };
    if body.iter().any(canonical::is_double_quoted) {
        mark_quoted_strings(&mut object);
    }
    object
}

fn trigger(entry: &Entry, owner: &mut Object) -> Part {
    let words = tokens(&entry.sql);
    let body = words.get(3..).unwrap_or_default();
    if body.iter().any(canonical::is_double_quoted) {
        mark_quoted_strings(owner);
    }
    Part {
        canonical: Some(canonical::program("TRIGGER", &entry.name, body)),
        needs: named_in(body),
        ..separate(entry, PartKind::Trigger, "TRIGGER")
    }
}

fn index(entry: &Entry, table: &mut Object) -> Part {
    let words = tokens(&entry.sql);
    let [head, keys, filter] = words.around_group();
    let unique = head.has_outer("UNIQUE");
    let body = words.get(head.len()..).unwrap_or_default();
    let scope = Scope::of(table);
    let part = Part {
        canonical: Some(canonical::index(&entry.name, unique, &scope, keys, filter)),
        columns: if filter.is_empty() { scope.key_columns(keys) } else { Vec::new() },
        needs: vec![Dependency { columns: scope.columns_in(body), ..need(&table.key.name) }],
        ..separate(entry, if unique { PartKind::Unique } else { PartKind::Index }, "INDEX")
    };
    if scope.has_quoted_string(body) {
        mark_quoted_strings(table);
    }
    part
}

fn separate(entry: &Entry, kind: PartKind, keyword: &str) -> Part {
    let drop = format!("DROP {keyword} {}", quote(&entry.name));
    Part { kind, name: entry.name.clone(), sql: entry.sql.clone(), drop, ..Part::default() }
}

/// The names that stand where a table can: too many rather than too few.
fn named_in(words: &[Token]) -> Vec<Dependency> {
    let opens = ["FROM", "JOIN", "INTO", "UPDATE", "IN", "ON", "ABORT", "FAIL", "IGNORE", "REPLACE", "ROLLBACK"];
    // For each open parenthesis, whether a FROM clause is going on inside it.
    let mut in_from = vec![false];
    let mut names = BTreeSet::new();
    for pair in words.windows(2) {
        let [before, word] = pair else { continue };
        let listing = in_from.last() == Some(&true);
        if before.is_symbol("(") {
            in_from.push(listing);
        } else if before.is_symbol(")") {
            in_from.pop();
        } else if let Some(state) = in_from.last_mut() {
            let ends = before.is_symbol(";") || before.is_any_word(&["SELECT", "WHERE", "GROUP", "ORDER", "VALUES"]);
            *state = before.is_word("FROM") || *state && !ends;
        }
        let in_list = listing && (before.is_symbol(",") || before.is_symbol("("));
        if (in_list || before.is_any_word(&opens) || before.is_symbol(".") && listing) && !is_reserved(word) {
            names.extend(word.name().map(|name| Ident::new(&name)));
        }
    }
    names.iter().map(|name| need(name)).collect()
}
