//! Hints of `ALTER` and `RENAME TABLE`.

use super::define::object_name;
use super::{Analyzer, define, table_name};
use crate::sql::block::skip_modifiers;
use crate::sql::cursor::Cursor;
use crate::sql::{Hint, Name, Subject};

/// The starts of the parts of `ALTER TABLE` that leave every value as it is.
#[rustfmt::skip]
const KEEPS_VALUES: &[&str] = &[
    "add", "set", "reset", "enable", "disable", "force", "no force", "validate", "owner", "cluster", "replica", "of",
    "not of", "options", "alter constraint", "alter check", "rename constraint", "engine", "auto_increment", "comment",
    "default", "character set", "charset", "collate", "algorithm", "lock", "row_format", "order by", "partition by",
    "remove partitioning", "reorganize partition", "coalesce partition", "rebuild partition", "analyze partition",
    "optimize partition", "check partition", "with", "without", "drop constraint", "drop check", "drop foreign key",
    "drop primary key",
];

/// More such parts, in the extended `ALTER TABLE`. In other dialects `key` and `index` can be columns.
#[rustfmt::skip]
const EXTENDED_KEEPS_VALUES: &[&str] =
    &["drop index", "drop key", "drop period for", "rename index", "rename key", "alter index", "alter key"];

const EXTENDED_REMOVES_ROWS: &[&str] =
    &["drop partition", "truncate partition", "drop system versioning", "discard", "import", "repair partition"];

pub(super) fn alter(analyzer: &mut Analyzer, mut code: Cursor) -> Option<()> {
    let ignore = code.at_any(&["ignore", "online ignore"]);
    skip_modifiers(&mut code);
    let subject = define::subject(analyzer, &mut code)?;
    if code.at("all in") {
        return None;
    }
    if subject == Subject::Table {
        return alter_table(analyzer, code, ignore);
    }
    let name = object_name(subject, &mut code)?;
    code.group();
    if subject == Subject::Part && code.eat("on") {
        analyzer.push(Hint::Alter(Subject::Table, code.name()?));
        return Some(());
    }
    analyzer.push(Hint::Alter(subject, name.clone()));
    if code.eat("rename value") {
        let from = code.take()?.string_value()?;
        analyzer.push(Hint::RenameLabel { of: name, from, to: code.after(&["to"])?.take()?.string_value()? });
    } else if let Some(to) = new_name(analyzer, &name, code) {
        analyzer.push(Hint::Rename { subject, from: name, to });
    } else if subject == Subject::View && code.eat("rename") {
        rename_column(analyzer, &name, code)?;
    } else if subject == Subject::Type && (code.has("drop attribute") || code.has("alter attribute")) {
        // This changes the values in every column of the type.
        return None;
    } else {
        define::owning_table(analyzer, subject, code);
    }
    Some(())
}

/// The name that `RENAME TO` or `SET SCHEMA` gives.
fn new_name(analyzer: &Analyzer, old: &Name, mut code: Cursor) -> Option<Name> {
    if code.eat("set schema") {
        return Some(Name { schema: Some(code.identifier()?), name: old.name.clone() });
    }
    if !analyzer.syntax.extended_alter_table {
        return code.eat("rename to").then(|| Some(Name { schema: old.schema.clone(), name: code.identifier()? }))?;
    }
    let renames = code.eat("rename") && !code.at_any(&["column", "index", "key"]);
    code.eat_any(&["to", "as", "="]);
    code.name().filter(|_| renames)
}

fn alter_table(analyzer: &mut Analyzer, mut code: Cursor, ignore: bool) -> Option<()> {
    let table = table_name(&mut code)?;
    analyzer.push(Hint::Alter(Subject::Table, table.clone()));
    if ignore {
        analyzer.push(Hint::Delete(table.clone()));
    }
    skip_wait(&mut code);
    // The rename comes last, so that every other hint can use the old name.
    let mut renamed = None;
    for part in code.list() {
        match new_name(analyzer, &table, part) {
            Some(to) => renamed = Some(to),
            None if alter_part(analyzer, &table, part).is_none() => analyzer.push(Hint::Unknown),
            None => {}
        }
    }
    analyzer.hints.extend(renamed.map(|to| Hint::Rename { subject: Subject::Table, from: table, to }));
    Some(())
}

fn alter_part(analyzer: &mut Analyzer, table: &Name, mut part: Cursor) -> Option<()> {
    if analyzer.syntax.extended_alter_table && extended_part(analyzer, table, part)? {
        return Some(());
    }
    if part.at_any(KEEPS_VALUES) {
        if part.at("drop") {
            analyzer.cascade(part);
        }
    } else if part.eat("drop") {
        part.eat_all(&["column", "if exists"]);
        analyzer.push(Hint::DropColumn { table: table.clone(), column: part.identifier()? });
        analyzer.cascade(part);
    } else if part.eat("rename") {
        rename_column(analyzer, table, part)?;
    } else if part.eat("alter") {
        part.eat_all(&["column", "if exists"]);
        let column = part.identifier();
        if part.at_any(&["type", "set data type", "set expression"]) {
            analyzer.push(Hint::Convert { table: table.clone(), column });
        }
    } else if part.eat_any(&["attach partition", "detach partition", "inherit", "no inherit"]) {
        analyzer.push(Hint::Alter(Subject::Table, part.name()?));
    } else {
        return None;
    }
    Some(())
}

/// Reads a part of the extended `ALTER TABLE`, and says whether it was one.
fn extended_part(analyzer: &mut Analyzer, table: &Name, mut part: Cursor) -> Option<bool> {
    let table = || table.clone();
    // A partition clause or a table option can follow another part without a comma.
    if part.after(&["drop partition", "truncate partition", "blackhole"]).is_some()
        || part.at_any(EXTENDED_REMOVES_ROWS)
    {
        analyzer.push(Hint::Delete(table()));
        if part.at_any(EXTENDED_REMOVES_ROWS) {
            return Some(true);
        }
    }
    if part.has("convert to") {
        analyzer.push(Hint::Convert { table: table(), column: None });
    } else if part.at_any(&["modify", "change"]) {
        let renames = part.take()?.is_word("change");
        part.eat_all(&["column", "if exists"]);
        let from = part.identifier()?;
        analyzer.push(Hint::Convert { table: table(), column: Some(from.clone()) });
        let to = if renames { part.identifier()? } else { from.clone() };
        if to != from {
            analyzer.push(Hint::RenameColumn { table: table(), from, to });
        }
    } else if part.eat("exchange partition") {
        for name in [table(), part.after(&["with table"])?.name()?] {
            analyzer.hints.extend([Hint::Delete(name.clone()), Hint::Insert(name)]);
        }
    } else {
        // A lone name continues a list of partitions or of columns to order by.
        let is_option = part.skip(1).at("=") || part.0.len() == 1 && !part.at_any(&["drop", "rename"]);
        return Some(is_option || part.at_any(EXTENDED_KEEPS_VALUES));
    }
    Some(true)
}

fn rename_column(analyzer: &mut Analyzer, table: &Name, mut part: Cursor) -> Option<()> {
    part.eat_all(&["column", "if exists"]);
    let from = part.identifier()?;
    analyzer.push(Hint::RenameColumn { table: table.clone(), from, to: part.after(&["to"])?.identifier()? });
    Some(())
}

pub(super) fn rename_tables(analyzer: &mut Analyzer, mut code: Cursor) -> Option<()> {
    let subject = define::subject(analyzer, &mut code)?;
    for mut pair in code.list() {
        let from = pair.name()?;
        analyzer.push(Hint::Rename { subject, from, to: pair.after(&["to"])?.name()? });
    }
    Some(())
}

fn skip_wait(code: &mut Cursor) {
    if code.eat("wait") {
        code.take();
    }
    code.eat("nowait");
}
