//! A virtual table: its columns, whether it stores rows, and the shadow tables that it owns.

use std::collections::BTreeMap;

use super::canonical::{self, Scope};
use super::entry::{Entry, Parsed, need};
use super::fact;
use super::table::free_row_id;
use crate::schema::{Column, Key, Kind, Object, Part, PartKind, Table};
use crate::sql::{Ident, Token, TokenSlice};

/// Built-in modules that only show what is stored elsewhere.
const WINDOWS: [&str; 4] = ["dbstat", "fts3tokenize", "fts4aux", "fts5vocab"];

/// Reads a `CREATE VIRTUAL TABLE` statement. It never loads the module, which may be missing.
pub fn parse(entry: &Entry, words: &[Token]) -> Parsed {
    let [head, inside, _] = words.around_group();
    let module = head.last().and_then(Token::name).unwrap_or_default().to_ascii_lowercase();
    let arguments = inside.items();

    let object = Object {
        key: Key::new(Kind::Table, &entry.name),
        sql: entry.sql.clone(),
        canonical: Some(canonical::virtual_table(&entry.name, &module, &arguments)),
        table: Some(Table { stores_no_rows: true, ..Table::default() }),
        facts: BTreeMap::from([(fact::MODULE.to_owned(), module.clone())]),
        ..Object::default()
    };
    let mut parsed = Parsed { object, ..Parsed::default() };
    let suffixes = match module.as_str() {
        "fts3" | "fts4" | "fts5" => full_text(&mut parsed.object, &module, &arguments),
        "rtree" | "rtree_i32" => {
            let names = arguments.iter().filter_map(|argument| argument.iter().find_map(Token::name));
            store_rows(&mut parsed.object, names.collect());
            vec!["node", "parent", "rowid"]
        }
        known if WINDOWS.contains(&known) => Vec::new(),
        _ => {
            parsed.uncovered = Some(format!("the rows of virtual table {}, whose module is {module}", entry.name));
            Vec::new()
        }
    };
    parsed.shadows = suffixes.iter().map(|suffix| Ident::new(&format!("{}_{suffix}", entry.name))).collect();
    parsed
}

/// Fills in a full-text table, and returns the suffixes of its shadow tables.
fn full_text(object: &mut Object, module: &str, arguments: &[&[Token]]) -> Vec<&'static str> {
    let mut options = BTreeMap::new();
    let mut names = Vec::new();
    for argument in arguments {
        match argument {
            [option, equals, value @ ..] if equals.is_symbol("=") => {
                let value = value.first().map(|value| value.name().unwrap_or_else(|| value.text.to_owned()));
                options.insert(option.text.to_ascii_lowercase(), value.unwrap_or_default());
            }
            [option, _, ..] if option.is_word("tokenize") && module != "fts5" => {}
            _ => names.extend(argument.first().and_then(Token::name)),
        }
    }
    if names.is_empty() {
        names.push("content".to_owned());
    }
    let mut suffixes = match module {
        "fts5" => vec!["config", "data", "docsize", "idx"],
        _ => vec!["docsize", "segdir", "segments", "stat"],
    };
    let Some(content) = options.get("content") else {
        let row_id = free_row_id(&Scope::new("", names.iter().map(String::as_str).collect())).unwrap_or("rowid");
        let language = options.get("languageid").cloned();
        store_rows(object, std::iter::once(row_id.to_owned()).chain(names).chain(language).collect());
        suffixes.push("content");
        return suffixes;
    };
    object.table =
        Some(Table { columns: names.into_iter().map(column).collect(), stores_no_rows: true, ..Table::default() });
    if !content.is_empty() {
        object.needs.push(need(content));
        object.facts.insert(fact::CONTENT.to_owned(), content.clone());
    } else if options.get("contentless_unindexed").is_some_and(|value| value == "1") {
        suffixes.push("content");
    }
    suffixes
}

fn column(name: String) -> Column {
    Column { name, ..Column::default() }
}

/// Makes it a table that holds rows, numbered by its first column.
fn store_rows(object: &mut Object, names: Vec<String>) {
    let mut columns: Vec<Column> = names.into_iter().map(column).collect();
    if let Some(id) = columns.first_mut() {
        *id = Column { data_type: "INTEGER".to_owned(), not_null: true, auto_increment: true, ..id.clone() };
        object.parts.push(Part {
            kind: PartKind::PrimaryKey,
            name: format!("{}_pkey", object.key.name),
            sql: "PRIMARY KEY".to_owned(),
            inline: true,
            columns: vec![id.name.clone()],
            ..Part::default()
        });
    }
    object.table = Some(Table { columns, ..Table::default() });
}
