//! Hints of `CREATE`, `DROP`, `COMMENT` and `GRANT`.

use super::{Analyzer, rows, table_name};
use crate::sql::block::skip_modifiers;
use crate::sql::cursor::Cursor;
use crate::sql::{Hint, Name, Subject};

#[rustfmt::skip]
const SUBJECTS: &[(Subject, &[&str])] = &[
    (Subject::Table, &["table", "tables", "foreign table"]),
    (Subject::View, &["view", "materialized view"]),
    (Subject::Routine, &["function", "procedure", "routine", "aggregate function", "aggregate"]),
    (Subject::Type, &["type", "domain"]),
    (Subject::Sequence, &["sequence"]),
    (Subject::Schema, &["schema"]),
    (Subject::Part, &["index", "trigger", "policy", "rule"]),
    (Subject::Other, &[
        "extension", "event trigger", "event", "collation", "cast", "operator class", "operator family", "operator",
        "statistics", "text search configuration", "text search dictionary", "text search parser",
        "text search template", "role", "user mapping", "user", "group", "database", "tablespace", "publication",
        "subscription", "server", "foreign data wrapper", "foreign server", "language", "conversion",
        "default conversion", "access method", "transform", "default privileges", "system", "large object",
    ]),
];

/// Reads the kind of object, and any `IF EXISTS` after it.
pub(super) fn subject(analyzer: &Analyzer, code: &mut Cursor) -> Option<Subject> {
    let subject = if analyzer.syntax.databases_are_schemas && code.eat("database") {
        Subject::Schema
    } else {
        SUBJECTS.iter().find(|(_, phrases)| code.eat_any(phrases))?.0
    };
    code.eat_all(&["concurrently", "if exists", "if not exists"]);
    Some(subject)
}

pub(super) fn create(analyzer: &mut Analyzer, mut code: Cursor) -> Option<()> {
    let start = code;
    skip_modifiers(&mut code);
    let modifiers = Cursor(&start.0[..start.0.len() - code.0.len()]);
    let subject = subject(analyzer, &mut code)?;
    let temporary = modifiers.has("temp") || modifiers.has("temporary") || is_temporary(analyzer, code);
    let replaces = modifiers.has("or replace");
    match subject {
        Subject::Table => create_table(analyzer, code, temporary, replaces)?,
        _ if temporary => analyzer.push(Hint::Session),
        Subject::Part => create_part(analyzer, start.has("rule"), code)?,
        // A schema can be created with objects in it.
        Subject::Schema if code.has("create") || code.has("grant") => return None,
        Subject::Schema => {
            code.eat("authorization");
            let name = code.name()?;
            if replaces {
                analyzer.hints.extend([Hint::Drop(subject, name.clone()), Hint::Cascade]);
            }
            analyzer.push(Hint::Create(subject, name));
        }
        _ => {
            analyzer.push(Hint::Create(subject, object_name(subject, &mut code)?));
            owning_table(analyzer, subject, code);
        }
    }
    Some(())
}

/// Whether the name that comes next is in the schema of temporary objects.
fn is_temporary(analyzer: &Analyzer, code: Cursor) -> bool {
    analyzer.syntax.temp_schema.is_some_and(|schema| code.at(schema))
}

/// The table that a sequence or a statistics object is tied to.
pub(super) fn owning_table(analyzer: &mut Analyzer, subject: Subject, code: Cursor) {
    let table = match subject {
        Subject::Sequence => code.after(&["owned by"]).and_then(table_of_column),
        Subject::Other if analyzer.syntax.statistics_objects => code.after(&["from"]).and_then(|mut it| it.name()),
        _ => None,
    };
    analyzer.hints.extend(table.map(|table| Hint::Alter(Subject::Table, table)));
}

fn create_part(analyzer: &mut Analyzer, is_rule: bool, code: Cursor) -> Option<()> {
    let mut target = code.after(&[if is_rule { "to" } else { "on" }])?;
    let mut table = table_name(&mut target)?;
    // SQLite puts the schema in front of the index or trigger.
    table.schema = table.schema.or_else(|| { code }.name()?.schema);
    let subject = if { code }.until(&["on"]).has("instead of") { Subject::View } else { Subject::Table };
    analyzer.push(Hint::Alter(subject, table));
    Some(())
}

fn create_table(analyzer: &mut Analyzer, mut code: Cursor, temporary: bool, replaces: bool) -> Option<()> {
    let name = code.name()?;
    let columns = if code.at_any(&["( select", "( with"]) { None } else { code.group() };
    let options = code.until(&["as", "select", "( select", "( with"]);
    code.eat("as");
    if temporary {
        analyzer.push(Hint::Session);
    } else {
        if replaces {
            analyzer.push(Hint::Drop(Subject::Table, name.clone()));
        }
        analyzer.push(Hint::Create(Subject::Table, name.clone()));
        let parents = options.after(&["partition of"]).map(|mut rest| rest.until(&["for", "default", "("]));
        for mut parent in parents.or_else(|| options.after(&["inherits"])?.group()).unwrap_or(Cursor(&[])).list() {
            analyzer.push(Hint::Alter(Subject::Table, parent.name()?));
        }
        if !code.is_empty() && !code.has("with no data") {
            analyzer.push(Hint::Insert(name.clone()));
            let listed = columns.filter(|_| !analyzer.syntax.create_select_by_name);
            rows::copied_rows(analyzer, code, name, listed, true);
        }
    }
    if !code.is_empty() {
        analyzer.statement(code);
    }
    Some(())
}

pub(super) fn drop_objects(analyzer: &mut Analyzer, mut code: Cursor) -> Option<()> {
    let temporary = code.eat("temporary");
    code.eat_any(&["procedural", "online", "offline"]);
    let subject = subject(analyzer, &mut code)?;
    if temporary {
        analyzer.push(Hint::Session);
    } else if let (Subject::Part, Some(mut table)) = (subject, code.after(&["on"])) {
        analyzer.push(Hint::Alter(Subject::Table, table.name()?));
    } else {
        code.list().next()?;
        for mut item in code.list() {
            analyzer.push(Hint::Drop(subject, object_name(subject, &mut item)?));
        }
    }
    match subject {
        Subject::Schema if analyzer.syntax.databases_are_schemas => analyzer.push(Hint::Cascade),
        _ => analyzer.cascade(code),
    }
    Some(())
}

/// Reads what follows `COMMENT ON`.
pub(super) fn comment(analyzer: &mut Analyzer, mut code: Cursor) -> Option<()> {
    let hint = if code.eat("column") {
        Hint::Alter(Subject::Table, table_of_column(code)?)
    } else if let Some(mut owner) = code.after(&["on"]) {
        let subject = if owner.eat("domain") { Subject::Type } else { Subject::Table };
        Hint::Alter(subject, owner.name()?)
    } else {
        let subject = subject(analyzer, &mut code)?;
        Hint::Alter(subject, object_name(subject, &mut code)?)
    };
    analyzer.push(hint);
    Some(())
}

pub(super) fn grant(analyzer: &mut Analyzer, code: Cursor) -> Option<()> {
    let Some(mut objects) = code.after(&["on"]) else {
        analyzer.push(Hint::Alter(Subject::Other, code.after(&["to", "from"])?.name()?));
        return Some(());
    };
    // `ALL TABLES IN SCHEMA` does not say which.
    if objects.at("all") {
        return None;
    }
    let mut objects = objects.until(&["to", "from"]);
    if objects.0.last()?.text == "*" {
        analyzer.push(Hint::Alter(Subject::Other, Name::plain("*")));
        return Some(());
    }
    let has_kind = objects.0.len() > 1 && !objects.skip(1).at_any(&[",", "."]);
    let subject = if has_kind { subject(analyzer, &mut objects)? } else { Subject::Table };
    for mut object in objects.list() {
        analyzer.push(Hint::Alter(subject, object_name(subject, &mut object)?));
    }
    Some(())
}

/// Reads an object's name. Casts and operators have none that is a word.
pub(super) fn object_name(subject: Subject, code: &mut Cursor) -> Option<Name> {
    let first = code.0.first()?;
    code.name().or_else(|| (subject == Subject::Other).then(|| Name::plain(first.text)))
}

/// The table in `table.column` or `schema.table.column`.
fn table_of_column(mut code: Cursor) -> Option<Name> {
    let start = code.0;
    code.name()?.schema?;
    Cursor(&start[..start.len() - code.0.len() - 2]).name()
}
