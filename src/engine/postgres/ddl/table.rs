//! Alters a table in place, so that it keeps its rows.

use super::column::{self, default_action, name};
use super::{WAITING_ROWS, Writer, last_name};
use crate::engine::postgres::counter;
use crate::engine::postgres::fact::{self, Facts};
use crate::engine::postgres::quote::{literal, qualify, quote};
use crate::schema::{Catalog, Column, Key, Object, PartKind};

/// The tables that one inherits from. The parent of a partition is the business of a part.
fn parents(table: &Object) -> &[Key] {
    if table.has(fact::INHERITS) { table.parents() } else { &[] }
}

pub(super) fn alter_table(writer: &mut Writer, from: &Object, to: &Object) {
    let head = format!("ALTER TABLE {}", to.fact(fact::TARGET));
    for parent in parents(from).iter().filter(|parent| !parents(to).contains(parent)) {
        writer.push(format!("{head} NO INHERIT {}", qualify(parent)));
    }
    // A change to a parent that stays has reached this table already.
    let kept: Vec<&Key> = parents(from).iter().filter(|parent| parents(to).contains(parent)).collect();
    let (was, is) = (writer.from, writer.to);
    let comes_down = |catalog: &Catalog, column: &Column| {
        kept.iter().any(|parent| catalog.get(parent).is_some_and(|parent| parent.column(&column.name).is_some()))
    };
    let stays = |old: &Column| to.column(&old.name).filter(|new| !writer.rebuilt.replaces(from, to, old, new));
    let mut going: Vec<&Column> = from.columns().iter().filter(|old| stays(old).is_none()).collect();
    let staying: Vec<_> = from.columns().iter().filter_map(|old| Some((old, stays(old)?))).collect();
    let mut coming: Vec<&Column> =
        to.columns().iter().filter(|new| staying.iter().all(|(old, _)| old.name != new.name)).collect();

    for (old, _) in staying.iter().filter(|(old, new)| old.generated && !new.generated && !comes_down(was, old)) {
        writer.push(format!("{head} ALTER COLUMN {} DROP EXPRESSION", name(old)));
    }
    going.retain(|old| !(old.has(fact::INHERITED) && comes_down(was, old)));
    going.sort_by_key(|old| !old.generated);
    for old in going {
        writer.push(format!("{head} DROP COLUMN {}", name(old)));
    }
    for (old, new) in staying {
        alter_column(writer, to, old, new, comes_down(is, new));
    }
    // A generated column may use one that is listed after it.
    if let Some(last_plain) = coming.iter().rposition(|new| !new.generated) {
        coming[..=last_plain].sort_by_key(|new| new.generated);
    }
    for new in coming {
        if comes_down(is, new) {
            let bare = Column { default: Some(String::new()), not_null: false, ..new.clone() };
            alter_column(writer, to, &bare, new, true);
        } else {
            writer.push(format!("{head} ADD COLUMN {}", column::definition(new)));
        }
    }
    for parent in parents(to).iter().filter(|parent| !kept.contains(parent)) {
        writer.push(format!("{head} INHERIT {}", qualify(parent)));
    }
    if from.has(fact::UNLOGGED) != to.has(fact::UNLOGGED) {
        writer.push(format!("{head} SET {}", if to.has(fact::UNLOGGED) { "UNLOGGED" } else { "LOGGED" }));
    }
}

fn alter_column(writer: &mut Writer, table: &Object, old: &Column, new: &Column, inherited: bool) {
    let target = table.fact(fact::TARGET);
    let head = format!("ALTER TABLE {target} ALTER COLUMN {}", name(new));
    let only = format!("ALTER TABLE ONLY {target} ALTER COLUMN {}", name(new));
    let retyped = writer.rebuilt.retypes(old, new);
    if old.has(fact::IDENTITY) && !new.has(fact::IDENTITY) {
        writer.push(format!("{head} DROP IDENTITY"));
    }
    let [had, has] = [old, new].map(|column| column.fact(fact::IDENTITY_OPTIONS));
    writer.statements.extend(counter::confine(old.fact(fact::SEQUENCE), had, has));
    if retyped && !inherited {
        // This reaches the children too, whose own defaults would have to be cast.
        let mut heirs = writer.from.tables().filter(|it| parents(it).contains(&table.key));
        if old.default.is_some() || heirs.any(|it| it.column(&old.name).is_some_and(|it| it.default.is_some())) {
            writer.push(format!("{head} DROP DEFAULT"));
        }
        writer.push(format!("{head} TYPE {}{}", new.data_type, column::using(old, new, writer.from, writer.to)));
    }
    let is_stale = new.default.as_ref().is_some_and(|default| retyped || writer.rebuilt.is_in(default));
    if !new.generated && (old.default != new.default || is_stale) {
        writer.push(format!("{only} {}", default_action(new)));
    }
    alter_not_null(writer, table, old, new);
    match (old.has(fact::IDENTITY), new.has(fact::IDENTITY)) {
        (false, true) => writer.push(format!("{head} ADD {}", column::identity(new))),
        (true, true) => alter_identity(writer, &head, old, new),
        _ => {}
    }
    let renumbered = [fact::SEQUENCE, fact::IDENTITY].iter().any(|fact| old.fact(fact) != new.fact(fact));
    if new.auto_increment && renumbered && column::is_integer(new) {
        writer.push(counter::advance(new.fact(fact::SEQUENCE), None, Some((target, new))));
    }
}

fn not_null_name(table: &Object, column: &Column) -> String {
    match column.fact(fact::NOT_NULL_NAME) {
        "" => quote(&format!("{}_{}_not_null", table.key.name, column.name)),
        name => name.to_owned(),
    }
}

fn alter_not_null(writer: &mut Writer, table: &Object, old: &Column, new: &Column) {
    let (head, column) = (format!("ALTER TABLE {}", table.fact(fact::TARGET)), name(new));
    let [had, has] = [old, new].map(|column| not_null_name(table, column));
    let action = match (old.not_null, new.not_null) {
        (false, true) if new.has(fact::PARENT_NOT_NULL) => return,
        (false, true) if new.has(fact::NOT_NULL_NAME) => format!("ADD CONSTRAINT {has} NOT NULL {column}"),
        (false, true) => format!("ALTER COLUMN {column} SET NOT NULL"),
        (true, false) => format!("ALTER COLUMN {column} DROP NOT NULL"),
        (true, true) if had != has && !old.has(fact::INHERITED) && !new.has(fact::INHERITED) => {
            format!("RENAME CONSTRAINT {had} TO {has}")
        }
        _ => return,
    };
    writer.push(format!("{head} {action}"));
}

fn alter_identity(writer: &mut Writer, head: &str, old: &Column, new: &Column) {
    let [had, has] = [old, new].map(|column| last_name(column.fact(fact::SEQUENCE)));
    if had != has {
        writer.push(format!("ALTER SEQUENCE {} RENAME TO {has}", old.fact(fact::SEQUENCE)));
    }
    if [fact::IDENTITY, fact::IDENTITY_OPTIONS].iter().any(|fact| old.fact(fact) != new.fact(fact)) {
        let options = new.fact(fact::IDENTITY_OPTIONS).replace(", ", " SET ");
        writer.push(format!("{head} SET GENERATED {} SET {options}", new.fact(fact::IDENTITY)));
    }
}

/// Drops a table and creates it again. Its rows wait in a temporary table, but for those in
/// partitions that stay.
pub(super) fn recreate_table(writer: &mut Writer, from: &Object, to: &Object) {
    let (target, holder) = (to.fact(fact::TARGET), format!("{WAITING_ROWS}{}", writer.refills.len()));
    let kept = to.columns().iter().filter(|new| !new.generated).filter_map(|new| Some((from.column(&new.name)?, new)));
    let (mut names, mut texts, mut values) = (Vec::new(), Vec::new(), Vec::new());
    for (old, new) in kept {
        names.push(name(new));
        texts.push(format!("{0}::text AS {0}", name(old)));
        let is_text = column::bare_type(new).starts_with("character") && !new.data_type.contains('[');
        values.push(if is_text { name(new).to_owned() } else { format!("{}::{}", name(new), column::bare_type(new)) });
    }
    let staying = writer.from.tables().filter(|table| table.key != from.key && writer.to.get(&table.key).is_some());
    let staying = staying.filter(|table| !table.parents().is_empty());
    let filter: String =
        staying.map(|table| format!(" AND tableoid <> {}::regclass", literal(&qualify(&table.key)))).collect();
    if from.parts.iter().any(|part| part.kind == PartKind::Policy) {
        writer.first.push(format!("ALTER TABLE {target} NO FORCE ROW LEVEL SECURITY"));
    }
    writer.first.push(format!("CREATE TABLE {holder} AS SELECT {} FROM {target} WHERE true{filter}", texts.join(", ")));
    // Its children are created again after it.
    for child in writer.from.tables().filter(|it| parents(it).contains(&from.key) && writer.to.get(&it.key).is_some()) {
        if !writer.recreated.contains(&child.key) {
            writer.push(format!("ALTER TABLE {} NO INHERIT {target}", qualify(&child.key)));
        }
    }
    writer.recreated.push(from.key.clone());
    writer.push(format!("DROP TABLE {target}"));
    // PostgreSQL 18 would number the name of a `NOT NULL` that a child still has. Earlier versions ignore the name.
    let mut named = to.clone();
    for plain in to.columns().iter().filter(|it| it.not_null && !it.has(fact::NOT_NULL_NAME)) {
        let mut column = plain.clone();
        column.set(fact::NOT_NULL_NAME, &not_null_name(to, plain));
        let [plain, column] = [plain, &column].map(|it| format!("\n    {}", column::definition(it)));
        named.sql = named.sql.replacen(&plain, &column, 1);
    }
    writer.create(&named);
    let list =
        if names.is_empty() { String::new() } else { format!(" ({}) OVERRIDING SYSTEM VALUE", names.join(", ")) };
    let mut refill = vec![format!("INSERT INTO {target}{list} SELECT {} FROM {holder}", values.join(", "))];
    refill.extend(counter::raise(to, &Default::default()));
    refill.push(format!("DROP TABLE {holder}"));
    writer.refills.extend(refill);
}
