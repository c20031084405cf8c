//! Tables: their columns, their parents and their `CREATE TABLE`.

use super::dependency::Named;
use super::draft::{Draft, Rows, sources};

use super::{grant, part, respell};
use crate::engine::postgres::connection::Record;
use crate::engine::postgres::ddl::column;
use crate::engine::postgres::fact::{self, ATTACHMENT, EVERY_COLUMN, Facts};
use crate::engine::postgres::quote::quote;
use crate::schema::{Column, Dependency, Key, PartKind, Table};

pub(super) fn fill(draft: &mut Draft, row: &Record, rows: &Rows<'_>) {
    let is_partition = row.get("bound").is_some();
    let mut columns: Vec<Column> = rows.columns.iter().map(|column| read_column(draft, column, is_partition)).collect();
    let parents: Vec<Key> = row.json::<Vec<Named>>("parents").iter().filter_map(Named::table).collect();
    for constraint in rows.constraints.iter().filter(|row| is_partition || !row.flag("inherited_only")) {
        part::add_constraint(draft, constraint);
    }
    match parents.first() {
        Some(parent) if is_partition => add_attachment(draft, row, rows, parent),
        _ => draft.object.set(fact::INHERITS, row.text("parent_names")),
    }
    add_switches(draft, row);
    let partition_by = row.get("partition_key").map(|key| format!(" PARTITION BY {key}")).unwrap_or_default();
    let method = row.get("method").map(|method| format!(" USING {method}")).unwrap_or_default();
    draft.object.set(fact::FRAME, &format!("{partition_by}{method}"));
    if row.flag("unlogged") {
        draft.object.set(fact::UNLOGGED, "yes");
    }

    let mut sorted: Vec<&Column> = columns.iter().collect();
    sorted.sort_by_key(|column| &column.name);
    let canonical = respell::canonical(&create(draft, &sorted));
    for (column, row) in columns.iter_mut().zip(rows.columns) {
        row.get("unproven_not_null").into_iter().for_each(|name| add_unproven_not_null(draft, column, name));
    }
    let sql = create(draft, &columns.iter().collect::<Vec<_>>());
    draft.object.canonical = (canonical != sql).then_some(canonical);
    draft.object.sql = sql;
    let limits = format!("{}{partition_by}", row.text("bound"));
    draft.object.table =
        Some(Table { columns, parents, stores_no_rows: !partition_by.is_empty(), row_id: None, limits });
}

fn read_column(draft: &mut Draft, row: &Record, is_partition: bool) -> Column {
    let (name, expression) = (row.text("name"), row.get("expression").map(respell::exact));
    let collate = row.get("collation").map(|collation| format!(" COLLATE {collation}")).unwrap_or_default();
    let mut column = Column {
        name: name.to_owned(),
        data_type: format!("{}{collate}", row.text("type")),
        not_null: row.flag("not_null"),
        generated: !row.text("generated").is_empty(),
        id: Some(row.number("id").into()),
        ..Column::default()
    };
    draft.sources.extend(sources(row));
    column.set(fact::COLLATE, &collate);
    if row.text("quoted") != name {
        column.set(fact::QUOTED, row.text("quoted"));
    }
    if !row.flag("local") && !is_partition {
        column.set(fact::INHERITED, "yes");
        column.set(fact::PARENT_NOT_NULL, if row.flag("parent_not_null") { "yes" } else { "" });
    } else {
        column.set(fact::NOT_NULL_NAME, row.text("not_null_name"));
    }
    if column.generated {
        let storage = if row.text("generated") == "s" { "STORED" } else { "VIRTUAL" };
        column.set(fact::GENERATED, &format!("({}) {storage}", expression.unwrap_or_default()));
    } else {
        column.default = expression;
    }
    if let [sequence, options, acl, own_type] = row.json::<Vec<String>>("sequence").as_slice() {
        column.set(fact::IDENTITY, if row.text("identity") == "a" { "ALWAYS" } else { "BY DEFAULT" });
        column.set(fact::IDENTITY_OPTIONS, options);
        column.set(fact::SEQUENCE, sequence);
        grant::on_identity(draft, name, sequence, acl);
        // `LIKE ... INCLUDING IDENTITY` makes a sequence of another type than its column.
        if !own_type.is_empty() {
            let (head, need) = (format!("ALTER SEQUENCE {sequence} AS"), draft.need_column(name));
            draft
                .add_switch(PartKind::Setting, &format!("sequence type of {name}"), &head, own_type, row.text("type"))
                .needs
                .push(need);
        }
    } else if let Some(sequence) = column.default.as_deref().and_then(serial_sequence) {
        column.set(fact::SEQUENCE, &sequence);
    }
    column.auto_increment = column.has(fact::SEQUENCE);
    column
}

/// The column of a `NOT NULL ... NOT VALID` may hold NULLs. The dump shows it as `NOT NULL`, so the part is inline.
fn add_unproven_not_null(draft: &mut Draft, column: &mut Column, name: &str) {
    column.not_null = false;
    column.facts.remove(fact::NOT_NULL_NAME);
    let (head, need) = (format!("ALTER TABLE {}", draft.target()), draft.need_column(&column.name));
    let add = format!("ADD CONSTRAINT {name} NOT NULL {} NOT VALID", column::name(column));
    let part = draft.add_switch(PartKind::Check, name, &head, &add, &format!("DROP CONSTRAINT {name}"));
    (part.inline, part.needs) = (true, vec![need]);
}

fn serial_sequence(default: &str) -> Option<String> {
    let name = default.strip_prefix("nextval('")?.strip_suffix("'::regclass)")?;
    (!name.contains("'::regclass")).then(|| name.replace("''", "'"))
}

fn create(draft: &Draft, columns: &[&Column]) -> String {
    let (table, target) = (&draft.object, draft.target());
    let (inherited, own): (Vec<&Column>, Vec<&Column>) = columns.iter().partition(|c| c.has(fact::INHERITED));
    let lines: Vec<String> = own.into_iter().map(|own| format!("\n    {}", column::definition(own))).collect();
    let unlogged = if table.has(fact::UNLOGGED) { "UNLOGGED " } else { "" };
    let mut sql = format!("CREATE {unlogged}TABLE {target} ({}\n)", lines.join(","));
    if table.has(fact::INHERITS) {
        sql += &format!(" INHERITS ({})", table.fact(fact::INHERITS));
    }
    sql += table.fact(fact::FRAME);
    // A child's dump has to change with the columns that it inherits, and it can override some of what they say.
    for column in inherited {
        let head = format!("ALTER TABLE ONLY {target} ALTER COLUMN {}", column::name(column));
        let null = if column.not_null { " NOT NULL" } else { "" };
        sql += &format!("\n/* inherits {}{null} */", format!("{} {}", column.name, column.data_type).replace('*', "_"));
        if column.not_null != column.has(fact::PARENT_NOT_NULL) {
            sql += &format!(";\n{head} {} NOT NULL", if column.not_null { "SET" } else { "DROP" });
        }
        if !column.generated {
            sql += &format!(";\n{head} {}", column::default_action(column));
        }
    }
    sql
}

/// A partition is a table of its own and a part that attaches it. So a family changes by coming
/// apart, and the part needs all that the two tables have to agree on.
fn add_attachment(draft: &mut Draft, row: &Record, rows: &Rows<'_>, parent: &Key) {
    let (head, target) = (format!("ALTER TABLE {}", row.text("parent_names")), draft.target());
    let mut needs = vec![draft.need_column(EVERY_COLUMN)];
    needs.push(Dependency { key: parent.clone(), ..draft.need_column(EVERY_COLUMN) });
    let mut shared = Vec::new();
    for part in rows.constraints.iter().chain(rows.indexes) {
        let Some(inherited) = part.get("inherits") else { continue };
        needs.extend([
            draft.need_part(part.text("name")),
            Dependency { key: parent.clone(), ..draft.need_part(inherited) },
        ]);
        shared.push(part.text("name"));
    }
    shared.sort_unstable();
    shared.dedup();
    let mut detach = format!("{head} DETACH PARTITION {target}");
    for key in row.json::<Vec<String>>("inherited_foreign_keys") {
        detach += &format!(";\nALTER TABLE {target} DROP CONSTRAINT IF EXISTS {}", quote(&key));
    }
    let attach = format!("{head} ATTACH PARTITION {target} {}", row.text("bound"));
    let part = draft.add(PartKind::Setting, ATTACHMENT, &attach, detach);
    part.canonical = (!shared.is_empty()).then(|| format!("{attach} /* with {} */", shared.join(", ")));
    part.needs = needs;
}

fn add_switches(draft: &mut Draft, row: &Record) {
    let head = format!("ALTER TABLE {}", draft.target());
    for (flag, name, set, reset) in [
        ("row_security", "row level security", "ENABLE", "DISABLE"),
        ("forced", "forced security", "FORCE", "NO FORCE"),
    ] {
        if row.flag(flag) {
            let [set, reset] = [set, reset].map(|verb| format!("{verb} ROW LEVEL SECURITY"));
            draft.add_switch(PartKind::Policy, name, &head, &set, &reset);
        }
    }
    match row.text("replica_identity") {
        "f" => part::add_replica_identity(draft, "FULL"),
        "n" => part::add_replica_identity(draft, "NOTHING"),
        _ => {}
    }
    if let Some(of) = row.get("of_type") {
        let need = draft.need_column(EVERY_COLUMN);
        draft.next_part_needs(draft.address);
        draft.add_switch(PartKind::Setting, "row type", &head, &format!("OF {of}"), "NOT OF").needs.push(need);
    }
}
