//! Constraints, indexes, triggers, rules, policies and storage settings.

use super::dependency;
use super::draft::{Draft, address, sources};
use crate::engine::postgres::connection::Record;
use crate::engine::postgres::fact::{self, Facts};
use crate::engine::postgres::quote::{literal, quote};
use crate::schema::{Kind, Part, PartKind, Reference};

/// Adds the part that a row describes.
pub(super) fn add<'d>(draft: &'d mut Draft, row: &Record) -> &'d mut Part {
    if let Some(target) = row.get("target") {
        sources(row).chain([address(row)]).for_each(|source| draft.next_part_needs(source));
        draft.commentable.push((address(row), target.to_owned(), row.text("name").to_owned()));
    }
    let state = match row.text("enabled") {
        "D" => Some("DISABLE"),
        "R" => Some("ENABLE REPLICA"),
        "A" => Some("ENABLE ALWAYS"),
        _ => None,
    };
    let switch = state.map(|state| format!(";\nALTER TABLE {} {state} {}", draft.target(), row.text("switch")));
    let sql = row.text("sql").to_owned() + &switch.unwrap_or_default();
    let drop = row.get("drop").map_or_else(|| format!("DROP {}", row.text("target")), str::to_owned);
    let numbers: Vec<u32> = row.json("columns");
    let columns = numbers.iter().filter_map(|number| Some(draft.columns.get(number)?.0.clone())).collect();
    let part = draft.add(row.word("kind"), row.text("name"), &sql, drop);
    part.columns = columns;
    part
}

pub(super) fn add_constraint(draft: &mut Draft, row: &Record) {
    let part = add(draft, row);
    part.references = dependency::key(Kind::Table, &row.json::<Vec<String>>("parent")).map(|table| Reference {
        table,
        columns: row.json("parent_columns"),
        cascades: row.flag("cascades"),
        proven: row.flag("proven"),
    });
    // The period of a temporal foreign key is covered by its parents' periods, and need not equal one.
    if let Some(reference) = part.references.as_mut().filter(|_| part.sql.contains(", PERIOD ")) {
        reference.columns.pop();
        part.columns.pop();
    }
}

pub(super) fn add_index(draft: &mut Draft, row: &Record) {
    let name = row.text("name");
    let first_setting;
    if let Some(constraint) = row.get("backs") {
        first_setting = draft.object.parts.len();
        draft.commentable.push((address(row), row.text("target").to_owned(), name.to_owned()));
        // Of the constraints, only an exclusion spells out its index's options.
        if constraint != "x" {
            let head = format!("ALTER {}", row.text("target"));
            add_options(draft, &format!("options of {name}"), &head, &row.json::<Vec<String>>("options"));
        }
    } else {
        let part = add(draft, row);
        if row.flag("invalid") {
            part.canonical = Some(format!("{} /* invalid */", part.definition()));
        }
        first_setting = draft.object.parts.len();
    }
    let is_partial = row.flag("invalid") && draft.object.table.is_some() && !draft.object.holds_rows();
    for part in draft.object.parts.iter_mut().filter(|part| part.name == name && part.kind <= PartKind::Index) {
        part.set(fact::PARTIAL, if is_partial { "yes" } else { "" });
        part.set(fact::PARTIAL_PARENT, if row.flag("parent_is_invalid") { row.text("inherits") } else { "" });
    }
    let head = format!("ALTER TABLE {}", draft.target());
    if row.flag("clustered") {
        let set = format!("CLUSTER ON {}", quote(name));
        draft.add_switch(PartKind::Setting, "cluster index", &head, &set, "SET WITHOUT CLUSTER");
    }
    if row.flag("replica_identity") {
        add_replica_identity(draft, &format!("USING INDEX {}", quote(name)));
    }
    let need = draft.need_part(name);
    draft.object.parts.iter_mut().skip(first_setting).for_each(|part| part.needs.push(need.clone()));
}

pub(super) fn add_replica_identity(draft: &mut Draft, identity: &str) {
    let head = format!("ALTER TABLE {} REPLICA IDENTITY", draft.target());
    draft.add_switch(PartKind::Setting, "replica identity", &head, identity, "DEFAULT");
}

/// Spells options of the form `name=value` as a list for `WITH` or `SET`.
pub(super) fn option_list(options: &[String]) -> String {
    let pairs = options.iter().filter_map(|option| option.split_once('='));
    pairs.map(|(name, value)| format!("{name} = {}", literal(value))).collect::<Vec<_>>().join(", ")
}

/// Adds a part that sets options, if there are any.
pub(super) fn add_options(draft: &mut Draft, name: &str, head: &str, options: &[String]) {
    if options.is_empty() {
        return;
    }
    let names: Vec<&str> = options.iter().filter_map(|option| option.split('=').next()).collect();
    let (set, reset) = (format!("SET ({})", option_list(options)), format!("RESET ({})", names.join(", ")));
    let mut sorted = options.to_vec();
    sorted.sort();
    let canonical = (sorted != options).then(|| format!("{head} SET ({})", option_list(&sorted)));
    draft.add_switch(PartKind::Setting, name, head, &set, &reset).canonical = canonical;
}

/// Adds the storage settings of a column.
pub(super) fn add_column_settings(draft: &mut Draft, row: &Record) {
    let storage = |letter| match letter {
        "p" => "PLAIN",
        "e" => "EXTERNAL",
        "m" => "MAIN",
        _ => "EXTENDED",
    };
    let own_storage = row.get("type_storage").filter(|usual| *usual != row.text("storage"));
    let compression = [("p", "pglz"), ("l", "lz4")].into_iter().find(|(letter, _)| *letter == row.text("compression"));
    let settings = [
        own_storage.map(|usual| ("STORAGE", storage(row.text("storage")), storage(usual))),
        compression.map(|(_, method)| ("COMPRESSION", method, "DEFAULT")),
        row.get("statistics").map(|target| ("STATISTICS", target, "-1")),
    ];
    if settings.iter().all(Option::is_none) && row.get("options").is_none() {
        return;
    }
    let (column, first) = (row.text("name"), draft.object.parts.len());
    let head = format!("ALTER TABLE ONLY {} ALTER COLUMN {}", draft.target(), row.text("quoted"));
    for (what, set, reset) in settings.into_iter().flatten() {
        let name = format!("{} of {column}", what.to_lowercase());
        draft.add_switch(PartKind::Setting, &name, &format!("{head} SET {what}"), set, reset);
    }
    add_options(draft, &format!("options of column {column}"), &head, &row.json::<Vec<String>>("options"));
    let need = draft.need_column(column);
    draft.object.parts.iter_mut().skip(first).for_each(|part| part.needs.push(need.clone()));
}
