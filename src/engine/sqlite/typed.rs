//! Typed operations on SQLite: each edits the text of a table, and `ddl` finds the way there.

use std::ops::Range;

use super::inspect::{Clause, ColumnLayout, Layout, read_table};
use super::syntax::{literal, spell, tokens};
use crate::engine::Engine;
use crate::engine::typed::{ForeignKey, Redefinition, Site, SqlWriter, UNSIGNED, unsigned_check};
use crate::schema::{Column, ColumnDef, Key, Object, Part, PartKind, TableDef, Type};
use crate::sql::{Dialect, TokenSlice, splice};
use crate::{Error, Result};

pub(super) struct Writer;

const WRITER: &dyn SqlWriter = &Writer;

/// Only `INTEGER PRIMARY KEY` auto-increments, so such a key has its own type in the name of its constraint.
const KEY: &str = "_key";

impl SqlWriter for Writer {
    fn dialect(&self) -> Dialect {
        Dialect::Sqlite
    }

    fn rebuilds(&self) -> bool {
        true
    }

    fn name(&self, name: &str) -> String {
        spell(name)
    }

    fn text(&self, text: &str) -> String {
        if text.contains('\0') { format!("CAST(X'{}' AS TEXT)", hex::encode(text)) } else { literal(text) }
    }

    fn stored(&self, column: &ColumnDef) -> Type {
        // Under their own names these would have numeric affinity, which rewrites text that looks like a number.
        if matches!(column.kind, Type::Json | Type::Uuid) { Type::Text } else { column.kind.clone() }
    }

    fn read_type(&self, table: &Object, column: &Column) -> (Type, bool) {
        let key = table.parts.iter().find(|part| part.kind == PartKind::PrimaryKey && column.auto_increment);
        let of_key = key.and_then(|key| Type::new(key.name.strip_suffix(KEY)?, &[]).ok()).filter(Type::is_integer);
        let declared = column.data_type.split(" COLLATE ").next().unwrap_or_default();
        let known = Type::split(declared).and_then(|(name, sizes)| match name {
            "INT" => Some(Type::Integer),
            "REAL" => Some(Type::Double),
            _ => Type::new(name, &sizes).ok(),
        });
        let kind = of_key.or(known).unwrap_or_else(|| Type::Native(declared.to_owned()));
        (kind, unsigned_check(table, &column.name).is_some())
    }

    fn create_table(
        &self,
        _engine: &mut dyn Engine,
        key: &Key,
        table: &TableDef,
        foreign_keys: &[ForeignKey],
    ) -> Result<String> {
        let primary = table.primary_key();
        let columns = table.columns.iter().map(|column| {
            let foreign_key = foreign_keys
                .iter()
                .find(|foreign_key| foreign_key.column == column.name)
                .map(references)
                .unwrap_or_default();
            definition(column, primary.len() == 1, false) + &foreign_key
        });
        let composite = (primary.len() > 1).then(|| format!("PRIMARY KEY ({})", WRITER.names(&primary)));
        let lines: Vec<String> = columns.chain(composite).collect();
        Ok(format!("CREATE TABLE {} (\n  {}\n)", spell(&key.name), lines.join(",\n  ")))
    }

    fn add_column(&self, site: Site, column: &ColumnDef) -> Result<Vec<String>> {
        edit(site, |layout| {
            let end = layout.columns_end;
            vec![(end..end, format!(", {}", definition(column, true, is_strict(layout))))]
        })
    }

    fn drop_column(&self, site: Site, name: &str) -> Result<Vec<String>> {
        edit(site, |layout| {
            let Some(at) = layout.columns.iter().position(|column| column.name == name) else { return Vec::new() };
            let own = layout.columns[at].span.start;
            // The same cut as `DROP COLUMN` makes, so that no rebuild is needed where it would do.
            let span = match layout.columns.get(at + 1) {
                Some(next) => own..next.span.start,
                None => comma_before(site, own)..layout.columns_end,
            };
            let names_it = |clause: &&Clause| clause.body.around_group()[1].names(name);
            let constraints = layout.constraints.iter().filter(names_it).map(|clause| constraint_span(site, clause));
            constraints.chain([span]).map(|span| (span, String::new())).collect()
        })
    }

    fn redefine(&self, site: Site, change: &Redefinition) -> Result<Vec<String>> {
        let Redefinition { from, to, .. } = change;
        edit(site, |layout| {
            let Some(column) = find(layout, &to.name) else { return Vec::new() };
            let rekeys = from.primary_key != to.primary_key || change.retypes() && column.clause("PRIMARY").is_some();
            let is_replaced = |clause: &&Clause| {
                ["NOT", "NULL", "DEFAULT"].iter().any(|word| clause.is(word))
                    || clause.name.as_ref().is_some_and(|name| name.contains(UNSIGNED))
                    || rekeys && clause.is("PRIMARY")
            };
            let kept = column.clauses.iter().filter(|clause| !is_replaced(clause));
            let kept: String = kept.map(|clause| format!(" {}", &site.table.sql[clause_span(site, clause)])).collect();
            let kind = match column.data_type.span() {
                Some(written) if !rekeys && from.kind == to.kind => site.table.sql[written].to_owned(),
                _ => type_name(to, change.auto_increment, is_strict(layout)),
            };
            let key = if rekeys && to.primary_key { primary_key(to, change.auto_increment) } else { String::new() };
            let text = format!("{} {kind}{key}{}{}{kept}", spell(&to.name), WRITER.constraints(to), unsigned(to));
            let old_key = layout.constraints.iter().filter(|clause| rekeys && clause.is("PRIMARY"));
            let old_key = old_key.map(|clause| (constraint_span(site, clause), String::new()));
            old_key.chain([(column.span.clone(), text)]).collect()
        })
    }

    fn not_a_number(&self, column: &str) -> Option<String> {
        Some(format!("typeof({}) IN ('text', 'blob')", spell(column)))
    }

    fn drop_part(&self, site: Site, part: &Part) -> Result<Vec<String>> {
        if !part.inline {
            return Ok(vec![part.drop.clone()]);
        }
        edit(site, |layout| {
            let is_it = |clause: &&Clause| {
                let words: &[&str] =
                    if part.kind == PartKind::Unique { &["UNIQUE"] } else { &["REFERENCES", "FOREIGN"] };
                words.iter().any(|word| clause.is(word)) && clause.name.as_ref().is_none_or(|name| *name == part.name)
            };
            let has_its_columns = |clause: &&Clause| {
                let listed = clause.body.around_group()[1].items();
                listed.len() == part.columns.len()
                    && listed
                        .iter()
                        .zip(&part.columns)
                        .all(|(item, name)| item.first().is_some_and(|it| it.is_name(name)))
            };
            let own = layout.columns.iter().filter(|it| part.columns == [it.name.as_str()]).flat_map(|it| &it.clauses);
            let own = own.filter(is_it).map(|clause| with_space_before(site, clause_span(site, clause)));
            let shared = layout.constraints.iter().filter(is_it).filter(has_its_columns);
            own.chain(shared.map(|it| constraint_span(site, it))).take(1).map(|span| (span, String::new())).collect()
        })
    }

    fn add_foreign_key(&self, site: Site, foreign_key: &ForeignKey) -> Result<Vec<String>> {
        edit(site, |layout| {
            let end = find(layout, &foreign_key.column).map(|column| column.span.end);
            end.map(|end| (end..end, references(foreign_key))).into_iter().collect()
        })
    }
}

fn is_strict(layout: &Layout) -> bool {
    layout.options.has_outer("STRICT")
}

fn find<'l, 't, 'a>(layout: &'l Layout<'t, 'a>, name: &str) -> Option<&'l ColumnLayout<'t, 'a>> {
    layout.columns.iter().find(|column| column.name == name)
}

fn type_name(column: &ColumnDef, auto_increment: bool, strict: bool) -> String {
    match Writer.stored(column) {
        _ if auto_increment => "INTEGER".to_owned(),
        Type::Native(name) => name,
        kind if !strict => kind.to_string(),
        kind if kind.is_integer() || kind == Type::Boolean => "INTEGER".to_owned(),
        kind if kind.is_number() => "REAL".to_owned(),
        kind => if kind.is_bytes() { "BLOB" } else { "TEXT" }.to_owned(),
    }
}

fn primary_key(column: &ColumnDef, auto_increment: bool) -> String {
    match &column.kind {
        _ if !auto_increment => " PRIMARY KEY".to_owned(),
        Type::Integer => " PRIMARY KEY AUTOINCREMENT".to_owned(),
        kind => format!(" CONSTRAINT {}{KEY} PRIMARY KEY AUTOINCREMENT", kind.to_string().to_lowercase()),
    }
}

fn unsigned(column: &ColumnDef) -> String {
    let (check, name) = (spell(&format!("{}{UNSIGNED}", column.name)), spell(&column.name));
    if column.unsigned { format!(" CONSTRAINT {check} CHECK ({name} >= 0)") } else { String::new() }
}

fn definition(column: &ColumnDef, is_whole_key: bool, strict: bool) -> String {
    let is_key = column.primary_key && is_whole_key;
    let auto_increment = is_key && column.kind.is_integer();
    let key = if is_key { primary_key(column, auto_increment) } else { String::new() };
    let kind = type_name(column, auto_increment, strict);
    format!("{} {kind}{key}{}{}", spell(&column.name), WRITER.constraints(column), unsigned(column))
}

fn references(foreign_key: &ForeignKey) -> String {
    let [name, parent, column] =
        [&foreign_key.name, &foreign_key.parent.name, &foreign_key.parent_column].map(|name| spell(name));
    format!(" CONSTRAINT {name} REFERENCES {parent} ({column})")
}

/// The bytes of a clause, with its `CONSTRAINT name`.
fn clause_span(site: Site, clause: &Clause) -> Range<usize> {
    let body = clause.body.span().unwrap_or_default();
    let words = tokens(&site.table.sql[..body.start]);
    let named = words.iter().rev().nth(1).filter(|_| clause.name.is_some());
    named.map_or(body.start, |keyword| keyword.offset)..body.end
}

fn with_space_before(site: Site, span: Range<usize>) -> Range<usize> {
    site.table.sql[..span.start].trim_end_matches(' ').len()..span.end
}

/// The byte of the comma just before `at`, or else `at`.
fn comma_before(site: Site, at: usize) -> usize {
    tokens(&site.table.sql[..at]).last().filter(|word| word.is_symbol(",")).map_or(at, |comma| comma.offset)
}

fn constraint_span(site: Site, clause: &Clause) -> Range<usize> {
    let span = clause_span(site, clause);
    comma_before(site, span.start)..span.end
}

/// The statements that give a table the text that these replacements leave, with its rows, indexes and triggers.
fn edit(site: Site, replacements: impl FnOnce(&Layout) -> Vec<(Range<usize>, String)>) -> Result<Vec<String>> {
    let old = site.table;
    let words = tokens(&old.sql);
    if words.get(1).is_some_and(|word| word.is_word("VIRTUAL")) {
        return Err(Error::refused(format!("{} is a virtual table, which SQLite cannot alter", old.key)));
    }
    let sql = splice(&old.sql, replacements(&Layout::of(&words)));
    let mut new = read_table(&old.key.name, sql);
    new.parts.extend(old.separate_parts().cloned());
    let mut target = site.catalog.clone();
    target.insert(new);
    site.engine.ddl(site.catalog, &target)
}
