//! Typed operations on MariaDB and MySQL.

use super::definition::Definition;
use super::text::{escaped, lex, quote, string};
use crate::Result;
use crate::engine::Engine;
use crate::engine::typed::{ForeignKey, Redefinition, Site, SqlWriter};
use crate::schema::{Column, ColumnDef, IndexColumn, Key, Literal, Object, Part, TableDef, Type};
use crate::sql::{Dialect, TokenSlice};

pub(super) struct Writer;

const WRITER: &dyn SqlWriter = &Writer;

/// How much of a TEXT or BLOB column an index covers when it does not say.
const PREFIX: u32 = 255;

impl SqlWriter for Writer {
    fn dialect(&self) -> Dialect {
        Dialect::Mysql
    }

    fn name(&self, name: &str) -> String {
        quote(name)
    }

    fn text(&self, text: &str) -> String {
        if text.is_empty() { "''".to_owned() } else { string(text) }
    }

    fn stored(&self, column: &ColumnDef) -> Type {
        if column.kind == Type::Uuid { Type::Char(36) } else { column.kind.clone() }
    }

    fn read_type(&self, table: &Object, column: &Column) -> (Type, bool) {
        let whole = column.type_without_charset();
        let (name, unsigned) = whole.strip_suffix(" unsigned").map_or((whole, false), |name| (name, true));
        // MariaDB's JSON is text with a check.
        let check = format!("column {}", column.name);
        let is_json = table.parts.iter().any(|part| part.name == check && part.sql.starts_with("CHECK (json_valid("));
        let known = Type::split(name).and_then(|(name, sizes)| match (name, sizes.as_slice()) {
            ("longtext", _) if is_json => Some(Type::Json),
            ("tinyint", [1]) if !unsigned => Some(Type::Boolean),
            ("int", _) => Some(Type::Integer),
            ("tinyint" | "smallint" | "mediumint" | "bigint", _) => Type::new(name, &[]).ok(),
            ("datetime", []) => Some(Type::Timestamp),
            ("timestamp" | "uuid", _) => None,
            _ => Type::new(name, &sizes).ok(),
        });
        known.map_or_else(|| (Type::Native(whole.to_owned()), false), |kind| (kind, unsigned))
    }

    fn indexed(&self, part: &Part) -> Vec<IndexColumn> {
        let tokens = lex(&part.sql);
        let list = tokens.iter().skip_while(|token| !token.is_symbol("(")).skip(1).copied().collect::<Vec<_>>();
        let columns = list.split(|token| token.is_symbol(",")).map(|item| {
            let prefix = item.get(1).filter(|open| open.is_symbol("(")).and_then(|_| item.get(2)?.text.parse().ok());
            Some(IndexColumn { name: item.first()?.identifier()?, prefix })
        });
        let is_plain = !part.sql.starts_with("FULLTEXT") && !part.sql.starts_with("SPATIAL");
        columns.collect::<Option<_>>().filter(|_| is_plain).unwrap_or_default()
    }

    fn create_table(
        &self,
        engine: &mut dyn Engine,
        key: &Key,
        table: &TableDef,
        _links: &[ForeignKey],
    ) -> Result<String> {
        let primary = table.primary_key();
        let is_auto_increment =
            |column: &ColumnDef| column.primary_key && primary.len() == 1 && column.kind.is_integer();
        let columns =
            table.columns.iter().map(|column| definition(column, &type_name(column), is_auto_increment(column)));
        let keyed: Vec<String> = table.columns.iter().filter(|column| column.primary_key).map(key_column).collect();
        let key_line = (!keyed.is_empty()).then(|| format!("PRIMARY KEY ({})", keyed.join(", ")));
        let lines: Vec<String> = columns.chain(key_line).collect();
        // Text has to hold what it does on the other engines. A database's own collation of utf8mb4 is kept.
        let usual = engine.query("SELECT CAST(@@character_set_database AS CHAR)", &[])?.concat();
        let charset =
            if usual.iter().any(|it| it.as_str() == Some("utf8mb4")) { "" } else { " DEFAULT CHARSET=utf8mb4" };
        Ok(format!("CREATE TABLE {} (\n  {}\n){charset}", quote(&key.name), lines.join(",\n  ")))
    }

    fn add_column(&self, site: Site, column: &ColumnDef) -> Result<Vec<String>> {
        let definition = definition(column, &type_name(column), column.primary_key && column.kind.is_integer());
        let key =
            if column.primary_key { format!(", ADD PRIMARY KEY ({})", key_column(column)) } else { String::new() };
        Ok(vec![format!("ALTER TABLE {} ADD COLUMN {definition}{key}", quote(&site.table.key.name))])
    }

    fn redefine(&self, site: Site, change: &Redefinition) -> Result<Vec<String>> {
        let &Redefinition { column, from, to, auto_increment } = change;
        let table = Definition::parse(&site.table.sql)?;
        let Some(item) = table.columns.iter().find(|item| item.name == column.name) else { return Ok(Vec::new()) };
        // MODIFY forgets whatever it is not told again.
        let kept = |words: &str, stops: &[&str]| {
            item.tokens.find_outer(words).map(|at| format!(" {}", item.clause(at, stops)))
        };
        let mut kind = if change.retypes() { type_name(to) } else { column.type_without_charset().to_owned() };
        if to.kind.is_text() && from.kind.is_text() || !change.retypes() && to.kind != Type::Json {
            let stops = ["NOT", "NULL", "DEFAULT", "COMMENT", "CHECK", "INVISIBLE"];
            kind.extend(kept("CHARACTER SET", &stops).or_else(|| kept("COLLATE", &stops)));
        } else if to.kind == Type::Json {
            kind = type_name(to);
        }
        let mut sql = format!(
            "ALTER TABLE {} MODIFY COLUMN {}",
            quote(&site.table.key.name),
            definition(to, &kind, auto_increment)
        );
        sql.extend(kept("ON UPDATE", &["COMMENT", "CHECK", "INVISIBLE"]).filter(|_| !change.retypes()));
        sql.extend(kept("INVISIBLE", &["DEFAULT", "ON", "COMMENT", "CHECK", "AUTO_INCREMENT"]));
        sql.extend(kept("COMMENT", &["CHECK"]));
        sql.extend(kept("CHECK", &[]).filter(|_| from.kind != Type::Json));
        match (from.primary_key, to.primary_key) {
            (true, false) => sql += ", DROP PRIMARY KEY",
            (false, true) => sql += &format!(", ADD PRIMARY KEY ({})", key_column(to)),
            _ => {}
        }
        Ok(vec![sql])
    }

    fn index_column(&self, table: &Object, column: &IndexColumn, unique: bool) -> String {
        let kind = table.column(&column.name).map_or(Type::Integer, |it| self.read_type(table, it).0);
        let prefix = match kind {
            Type::Char(size) | Type::VarChar(size) | Type::Binary(size) | Type::VarBinary(size) => {
                column.prefix.filter(|prefix| *prefix < size)
            }
            _ if is_long(&kind) => column.prefix.or((!unique).then_some(PREFIX)),
            _ => None,
        };
        quote(&column.name) + &prefix.map(|prefix| format!("({prefix})")).unwrap_or_default()
    }

    fn drop_part(&self, site: Site, part: &Part) -> Result<Vec<String>> {
        let drop_key = || format!("ALTER TABLE {} DROP KEY {}", quote(&site.table.key.name), quote(&part.name));
        Ok(vec![if part.inline { drop_key() } else { part.drop.clone() }])
    }

    fn allow_zero(&self) -> Option<&'static str> {
        Some("SET SESSION sql_mode = CONCAT(@@sql_mode, ',NO_AUTO_VALUE_ON_ZERO')")
    }
}

/// Whether it is of the TEXT or BLOB family, which the server keeps outside the row.
fn is_long(kind: &Type) -> bool {
    let is_sized = matches!(kind, Type::Char(_) | Type::VarChar(_) | Type::Binary(_) | Type::VarBinary(_));
    (kind.is_text() || kind.is_bytes() || *kind == Type::Json) && !is_sized
}

fn key_column(column: &ColumnDef) -> String {
    quote(&column.name) + &if is_long(&column.kind) { format!("({PREFIX})") } else { String::new() }
}

fn type_name(column: &ColumnDef) -> String {
    let name = match Writer.stored(column) {
        // The server's TIMESTAMP ends in 2038, and shifts with the session's time zone.
        Type::Timestamp => "DATETIME".to_owned(),
        kind => kind.to_string(),
    };
    if column.unsigned { name + " UNSIGNED" } else { name }
}

fn definition(column: &ColumnDef, kind: &str, auto_increment: bool) -> String {
    let mut column = column.clone();
    // MySQL takes such a default only as an expression.
    if let Some(default) = column.default.as_ref().filter(|_| is_long(&column.kind)) {
        column.default = Some(Literal::Sql(match default {
            // MariaDB stores the expression as text, and cannot read back a quote that it was given in hex.
            Literal::Text(text) if !column.kind.is_bytes() => escaped(text),
            other => WRITER.value(other, &column.kind),
        }));
    }
    let counter = if auto_increment { " AUTO_INCREMENT" } else { "" };
    format!("{} {kind}{}{counter}", quote(&column.name), WRITER.constraints(&column))
}
