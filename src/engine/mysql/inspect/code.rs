//! Views, routines, events and triggers, from their `SHOW CREATE`.

use std::collections::BTreeMap;

use crate::engine::Value;
use crate::engine::mysql::ddl::split_definer;
use crate::engine::mysql::fact;
use crate::engine::mysql::row::cell;
use crate::engine::mysql::text::{lex, quote, unqualified};
use crate::schema::{Key, Kind, Object, Part, PartKind};
use crate::sql::{TokenSlice, splice};

/// The names of a database: the one on the server, and the one that migrations use.
#[derive(Clone, Copy)]
pub struct Names<'a> {
    pub actual: &'a str,
    pub own: &'a str,
}

/// A statement without its definer or its database's name, and the facts that bring them back.
struct Code {
    sql: String,
    facts: BTreeMap<String, String>,
}

impl Code {
    /// Reads the row of a `SHOW CREATE`. `layout` names its columns after the first, with the statement as `sql`.
    fn read(row: &[Value], layout: &[&str], names: Names) -> Option<Self> {
        let mut facts: BTreeMap<_, _> =
            layout.iter().zip(1..).map(|(name, at)| (name.to_string(), cell(row, at))).collect();
        facts.remove("sql");
        let bytes = row.get(layout.iter().position(|&name| name == "sql")? + 1)?.as_bytes()?;
        // It comes in the character set in which it was sent, and only UTF-8 can be sent again.
        let text = std::str::from_utf8(bytes).map(str::to_owned).unwrap_or_else(|_| {
            let charset = facts.insert("character_set_client".to_owned(), "utf8mb4".to_owned()).unwrap_or_default();
            let encoding = encoding_rs::Encoding::for_label(charset.as_bytes()).unwrap_or(encoding_rs::WINDOWS_1252);
            encoding.decode(bytes).0.into_owned()
        });
        let (written, definer) = split_definer(&text.replace(names.actual, names.own));
        facts.extend(definer.map(|definer| (fact::DEFINER.to_owned(), definer)));
        let sql = unqualified(&written, names.own);
        // The server writes a view's text itself, and keeps the others as they were typed.
        if sql != written && facts.contains_key("sql_mode") {
            facts.extend([(fact::WRITTEN.to_owned(), written), (fact::DATABASE.to_owned(), names.own.to_owned())]);
        }
        Some(Self { sql, facts })
    }
}

const STORED: [&str; 4] = ["sql_mode", "sql", "character_set_client", "collation_connection"];

/// An object whose definition the role may not read.
pub fn hidden(key: Key) -> Object {
    let facts = BTreeMap::from([(Object::HIDDEN.to_owned(), "definition".to_owned())]);
    Object {
        sql: format!("-- this role may not read the {} {}", key.kind, quote(&key.name)),
        key,
        facts,
        ..Object::default()
    }
}

/// A view, routine or event.
pub fn object(key: Key, row: &[Value], names: Names) -> Object {
    let layout: &[&str] = match key.kind {
        Kind::View => &STORED[1..],
        Kind::Event => &["sql_mode", "time_zone", "sql", "character_set_client", "collation_connection"],
        _ => &STORED,
    };
    let Some(Code { sql, facts }) = Code::read(row, layout, names) else { return hidden(key) };
    let canonical = (key.kind == Kind::Event).then(|| without_start(&sql)).flatten();
    Object { key, sql, canonical, facts, ..Object::default() }
}

/// An event with no `STARTS` gets the time of its creation, and nothing tells that from a chosen one.
fn without_start(sql: &str) -> Option<String> {
    let tokens = lex(sql);
    let at = tokens[..tokens.find("ON COMPLETION")?].find("STARTS")?;
    Some(splice(sql, vec![(tokens.get(at.checked_sub(1)?)?.end()..tokens.get(at + 1)?.end(), String::new())]))
}

/// A trigger on `table`, which comes after the parts that the table has. `fires` is like `AFTER DELETE`.
pub fn trigger(table: &Object, name: &str, fires: &str, row: &[Value], names: Names) -> Option<Part> {
    let Code { sql, mut facts } = Code::read(row, &STORED, names)?;
    facts.insert(fact::FIRES.to_owned(), fires.to_owned());
    let tokens = lex(&sql);
    let body = sql[tokens.get(tokens.find("FOR EACH ROW")? + 2)?.end()..].trim();
    let previous = table.parts.iter().rfind(|part| part.facts.get(fact::FIRES).is_some_and(|other| other == fires));
    let order = previous.map(|part| format!(" FOLLOWS {}", quote(&part.name))).unwrap_or_default();
    let canonical =
        format!("CREATE TRIGGER {} {fires} ON {} FOR EACH ROW{order} {body}", quote(name), quote(&table.key.name));
    Some(Part {
        kind: PartKind::Trigger,
        name: name.to_owned(),
        canonical: (canonical != sql).then_some(canonical),
        drop: format!("DROP TRIGGER {}", quote(name)),
        sql,
        facts,
        ..Part::default()
    })
}
