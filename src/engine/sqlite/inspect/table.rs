//! An ordinary table: its columns, and its constraints as inline parts.

use super::canonical::{self, Scope};
use super::entry::{Entry, mark_quoted_strings, need};
use super::fact;
use super::layout::{Clause, ColumnLayout, Layout};
use crate::schema::{Column, Dependency, Key, Kind, Object, Part, PartKind, Reference, Table};
use crate::sql::{Token, TokenSlice};

/// Reads a `CREATE TABLE` statement.
pub fn parse(entry: &Entry, words: &[Token]) -> Object {
    let layout = Layout::of(words);
    let scope = Scope::new(&entry.name, layout.columns.iter().map(|column| column.name.as_str()).collect());
    let mut object = Object {
        key: Key::new(Kind::Table, &entry.name),
        sql: entry.sql.clone(),
        canonical: Some(canonical::table(&scope, &layout)),
        ..Object::default()
    };
    let of_columns = layout.columns.iter().flat_map(|column| column.clauses.iter().map(move |c| (c, Some(column))));
    for (clause, column) in of_columns.chain(layout.constraints.iter().map(|clause| (clause, None))) {
        if let Some(part) = constraint(&scope, clause, column) {
            add_part(&mut object, part);
        }
        if !clause.is("REFERENCES") && scope.has_quoted_string(clause.body.around_group()[1]) {
            mark_quoted_strings(&mut object);
        }
    }
    if words.has("AUTOINCREMENT") {
        object.facts.insert(fact::AUTOINCREMENT.to_owned(), String::new());
    }
    let key = object.parts.iter().find(|part| part.kind == PartKind::PrimaryKey);
    object.table = Some(table(&scope, &layout, key.map_or(&[], |key| &key.columns)));
    object
}

fn table(scope: &Scope, layout: &Layout, key: &[String]) -> Table {
    let (strict, has_row_id) = (layout.options.has_outer("STRICT"), !layout.options.has_outer("WITHOUT"));
    let column = |layout: &ColumnLayout| {
        let in_key = key.contains(&layout.name);
        let auto_increment = has_row_id && in_key && key.len() == 1 && can_be_row_id(layout);
        let collation = layout.clause("COLLATE").map(|clause| format!(" {}", canonical::unnamed(scope, clause)));
        Column {
            name: layout.name.clone(),
            data_type: canonical::data_type(layout.data_type) + &collation.unwrap_or_default(),
            not_null: layout.not_null() || auto_increment || in_key && (strict || !has_row_id),
            default: layout.clause("DEFAULT").map(|clause| canonical::default_value(scope, clause)),
            generated: layout.generator().is_some(),
            auto_increment,
            ..Column::default()
        }
    };
    let columns: Vec<Column> = layout.columns.iter().map(column).collect();
    let hidden = has_row_id && !columns.iter().any(|column| column.auto_increment);
    Table {
        row_id: free_row_id(scope).filter(|_| hidden).map(str::to_owned),
        limits: canonical::options(layout.options),
        columns,
        ..Table::default()
    }
}

/// The first name for the row id that no column has taken.
pub fn free_row_id(scope: &Scope) -> Option<&'static str> {
    ["rowid", "_rowid_", "oid"].into_iter().find(|name| scope.column(name).is_none())
}

/// `INTEGER PRIMARY KEY DESC` is no row id, by a quirk that SQLite keeps.
fn can_be_row_id(column: &ColumnLayout) -> bool {
    canonical::data_type(column.data_type) == "INTEGER"
        && !column.clause("PRIMARY").is_some_and(|key| key.body.has_outer("DESC"))
}

fn constraint(scope: &Scope, clause: &Clause, column: Option<&ColumnLayout>) -> Option<Part> {
    let (kind, suffix) = match clause.body.first()?.text.to_ascii_uppercase().as_str() {
        "PRIMARY" => (PartKind::PrimaryKey, "pkey"),
        "UNIQUE" => (PartKind::Unique, "key"),
        "CHECK" => (PartKind::Check, "check"),
        "FOREIGN" | "REFERENCES" => (PartKind::ForeignKey, "fkey"),
        _ => return None,
    };
    let inside = clause.body.around_group()[1];
    let columns = match column {
        _ if kind == PartKind::Check => scope.columns_in(inside),
        Some(column) => vec![column.name.clone()],
        None => scope.key_columns(inside),
    };
    Some(Part {
        kind,
        name: clause.name.clone().unwrap_or_else(|| format!("{}_{}_{suffix}", scope.table, columns.join("_"))),
        sql: canonical::clause(scope, clause),
        inline: true,
        needs: vec![Dependency { columns: columns.clone(), ..need(scope.table) }],
        columns,
        references: reference(clause.body),
        ..Part::default()
    })
}

fn reference(clause: &[Token]) -> Option<Reference> {
    let at = clause.find("REFERENCES")?;
    let (parent, rest) = clause.get(at + 1..)?.split_first()?;
    Some(Reference {
        table: Key::new(Kind::Table, parent.name()?),
        columns: rest.around_group()[1].items().iter().filter_map(|item| item.first()?.name()).collect(),
        cascades: rest.has_outer("CASCADE") || rest.has_outer("SET"),
        // Any connection may have had foreign keys off.
        proven: false,
    })
}

/// Adds a part under a name of its own, since SQLite lets constraints share one.
fn add_part(object: &mut Object, mut part: Part) {
    let base = part.name.clone();
    for number in 1.. {
        if !object.parts.iter().any(|other| other.kind == part.kind && other.name == part.name) {
            break;
        }
        part.name = format!("{base}{number}");
    }
    object.parts.push(part);
}
