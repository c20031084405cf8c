//! A table as an object, from its `SHOW CREATE TABLE`.

use crate::Result;
use crate::engine::mysql::definition::{Definition, Item};
use crate::engine::mysql::text::quote;
use crate::schema::{Column, Dependency, Key, Kind, Object, Part, PartKind, Reference, Table};
use crate::sql::TokenSlice;

/// The words that end a column's type, and then its default.
const ATTRIBUTES: [&str; 16] = [
    "CHARACTER",
    "COLLATE",
    "NOT",
    "NULL",
    "DEFAULT",
    "GENERATED",
    "AUTO_INCREMENT",
    "INVISIBLE",
    "COMMENT",
    "CHECK",
    "ON",
    "WITH",
    "WITHOUT",
    "COMPRESSED",
    "REF_SYSTEM_ID",
    "SRID",
];
const TEXT_TYPES: [&str; 8] = ["char", "varchar", "tinytext", "text", "mediumtext", "longtext", "enum", "set"];

/// The table that `exact` creates, without its triggers. `plain` is the same without needless words.
pub fn table(name: &str, exact: &str, plain: &str) -> Result<Object> {
    let definition = Definition::parse(plain)?;
    let key = Key::new(Kind::Table, name);
    let inline = |kind, item: &Item| Part {
        kind,
        name: item.name.clone(),
        sql: item.text.to_owned(),
        inline: true,
        ..Part::default()
    };
    let keys = definition.keys.iter().map(|item| Part { columns: key_columns(item), ..inline(item.key_kind(), item) });
    let checks = definition.checks.iter().map(|item| inline(PartKind::Check, item));
    let column_checks = definition.columns.iter().filter_map(|item| {
        let sql = item.clause(item.tokens.find_outer("CHECK")?, &[]).to_owned();
        Some(Part { name: format!("column {}", item.name), sql, ..inline(PartKind::Check, item) })
    });
    let foreign_keys = definition.foreign_keys.iter().map(|item| foreign_key(&key, item));
    let sql = if exact == plain { definition.statement(false) } else { Definition::parse(exact)?.statement(false) };
    let canonical = definition.statement(true);
    let table = Table {
        columns: definition.columns.iter().map(|item| column(item, &definition)).collect(),
        stores_no_rows: matches!(
            definition.option("ENGINE"),
            Some("MRG_MyISAM" | "MRG_MYISAM" | "FEDERATED" | "SPIDER" | "CONNECT" | "BLACKHOLE")
        ),
        limits: definition.partitions.to_owned(),
        ..Table::default()
    };
    Ok(Object {
        parts: keys.chain(checks).chain(column_checks).chain(foreign_keys).collect(),
        needs: definition.columns.iter().filter_map(sequence).collect(),
        canonical: (canonical != sql).then_some(canonical),
        table: Some(table),
        key,
        sql,
        ..Object::default()
    })
}

fn column(item: &Item, table: &Definition) -> Column {
    let after = |phrase: &str| {
        item.tokens.find_outer(phrase).map(|at| item.clause(at + phrase.split(' ').count(), &ATTRIBUTES))
    };
    let mut data_type = item.clause(1, &ATTRIBUTES).to_owned();
    // The table's default is spelled out, because the same line means another type under another default.
    if item.tokens.get(1).is_some_and(|token| token.is_any_word(&TEXT_TYPES)) {
        let own = after("CHARACTER SET");
        data_type.extend(own.or(table.option("CHARSET")).into_iter().flat_map(|name| [" CHARACTER SET ", name]));
        let collation = after("COLLATE").or(table.option("COLLATE").filter(|_| own.is_none()));
        data_type.extend(collation.into_iter().flat_map(|name| [" COLLATE ", name]));
    }
    Column {
        name: item.name.clone(),
        data_type,
        not_null: item.tokens.has_outer("NOT NULL"),
        default: after("DEFAULT").filter(|&default| default != "NULL").map(str::to_owned),
        generated: item.tokens.has_outer("GENERATED ALWAYS"),
        auto_increment: item.tokens.has_outer("AUTO_INCREMENT"),
        ..Column::default()
    }
}

/// None when it covers only the start of a column, or an expression.
fn key_columns(item: &Item) -> Vec<String> {
    let whole = item.key_kind() != PartKind::Index || !item.group(0).has("(");
    let computed = item.group(0).split(|token| token.is_symbol(",")).any(|part| part.starts("("));
    let temporal = item.group(0).has("OVERLAPS");
    if whole && !computed && !temporal { item.names(0) } else { Vec::new() }
}

fn sequence(item: &Item) -> Option<Dependency> {
    let call = item.tokens.windows(4).find(|call| call.starts("nextval") && call[3].is_symbol(")"))?;
    Some(Dependency::of(Key::new(Kind::Sequence, call[2].identifier()?)))
}

fn foreign_key(table: &Key, item: &Item) -> Part {
    let at = item.tokens.find_outer("REFERENCES").unwrap_or_default();
    let path = item.tokens.iter().skip(at + 1).take_while(|token| !token.is_symbol("("));
    let mut path: Vec<String> = path.filter_map(|token| token.identifier()).collect();
    let name = path.pop().unwrap_or_default();
    let parent = Key { schema: path.pop().unwrap_or_default(), ..Key::new(Kind::Table, name) };
    let (columns, parent_columns) = (item.names(0), item.names(at));
    let need = |key: &Key, columns: &[String]| Dependency { key: key.clone(), columns: columns.to_vec(), part: None };
    Part {
        kind: PartKind::ForeignKey,
        name: item.name.clone(),
        sql: format!("ALTER TABLE {} ADD {}", quote(&table.name), item.text),
        drop: format!("ALTER TABLE {} DROP FOREIGN KEY {}", quote(&table.name), quote(&item.name)),
        needs: vec![need(table, &columns), need(&parent, &parent_columns)],
        columns,
        // Any session can turn the checks off, so no foreign key is proven.
        references: Some(Reference {
            table: parent,
            columns: parent_columns,
            cascades: item.tokens.has_outer("CASCADE") || item.tokens.has_outer("SET"),
            proven: false,
        }),
        ..Part::default()
    }
}
