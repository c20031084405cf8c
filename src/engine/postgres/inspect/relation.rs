//! Sequences and views, and what they share with tables.

use super::draft::{Draft, Rows, sources};
use super::{grant, part, respell, table};
use crate::engine::postgres::connection::Record;
use crate::engine::postgres::fact::{self, Facts};
use crate::schema::{Kind, PartKind};

pub(super) fn draft(row: &Record, rows: &Rows<'_>) -> Draft {
    let (kind, word) = match row.text("relkind") {
        "S" => return sequence(row),
        "v" => (Kind::View, "VIEW"),
        "m" => (Kind::View, "MATERIALIZED VIEW"),
        _ => (Kind::Table, "TABLE"),
    };
    let mut draft = Draft::new(kind, word, row);
    grant::on_object(&mut draft, row);
    for column in rows.columns {
        draft.columns.insert(column.number("id"), (column.text("name").into(), column.text("quoted").into()));
        part::add_column_settings(&mut draft, column);
        grant::on_column(&mut draft, column);
    }
    match word {
        "VIEW" => view(&mut draft, row, rows.columns),
        "TABLE" => table::fill(&mut draft, row, rows),
        _ => materialized_view(&mut draft, row),
    }
    if word != "VIEW" {
        let mut options: Vec<String> = row.json("options");
        options.extend(row.json::<Vec<String>>("toast_options").iter().map(|option| format!("toast.{option}")));
        let head = format!("ALTER {word} {}", draft.target());
        part::add_options(&mut draft, "storage options", &head, &options);
    }
    for index in rows.indexes {
        part::add_index(&mut draft, index);
    }
    for attachment in rows.attachments {
        part::add(&mut draft, attachment);
    }
    draft
}

fn sequence(row: &Record) -> Draft {
    let mut draft = Draft::new(Kind::Sequence, "SEQUENCE", row);
    grant::on_object(&mut draft, row);
    let (target, options) = (draft.target(), row.text("sequence"));
    let head = format!("ALTER SEQUENCE {target}");
    draft.define(&format!("CREATE SEQUENCE {target} {options}"));
    draft.object.set(fact::FRAME, "sequence");
    draft.object.set(fact::ALTER, &format!("{head} {options}"));
    if let Some(column) = row.get("owned_by") {
        draft.next_part_needs(draft.address);
        draft.add_switch(PartKind::Setting, "owning column", &format!("{head} OWNED BY"), column, "NONE");
    }
    if row.flag("unlogged") {
        draft.add_switch(PartKind::Setting, "persistence", &head, "SET UNLOGGED", "SET LOGGED");
    }
    draft
}

fn query(row: &Record) -> String {
    respell::name_constants(row.text("query").trim_end_matches(';'))
}

fn view(draft: &mut Draft, row: &Record, columns: &[Record]) {
    let target = draft.target();
    let options = part::option_list(&row.json::<Vec<String>>("options"));
    let with = if options.is_empty() { options } else { format!(" WITH ({options})") };
    draft.define(&format!("CREATE VIEW {target}{with} AS\n{}", query(row)));
    let frame = columns.iter().map(|c| format!("{} {} {},", c.text("quoted"), c.text("type"), c.text("collation")));
    draft.object.set(fact::FRAME, &frame.collect::<String>());
    for column in columns {
        let Some(default) = column.get("expression") else { continue };
        let head = format!("ALTER VIEW {target} ALTER COLUMN {}", column.text("quoted"));
        let name = format!("default of {}", column.text("name"));
        sources(column).for_each(|source| draft.next_part_needs(source));
        draft.add_switch(PartKind::Setting, &name, &head, &format!("SET DEFAULT {default}"), "DROP DEFAULT");
    }
}

fn materialized_view(draft: &mut Draft, row: &Record) {
    draft.define(&format!("CREATE MATERIALIZED VIEW {} AS\n{}\n  WITH NO DATA", draft.target(), query(row)));
    if row.flag("populated") {
        draft.object.set(fact::POPULATED, "yes");
    }
}
