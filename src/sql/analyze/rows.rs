//! Hints of the statements that read and write rows.

use std::collections::HashSet;

use super::{Analyzer, MAX_DEPTH, QUERY_STARTS, table_name};
use crate::sql::cursor::Cursor;
use crate::sql::{CopiedColumn, Hint, Ident, Name, Subject, TokenKind, keywords};

#[rustfmt::skip]
const MODIFIERS: &[&str] = &[
    "low_priority", "high_priority", "delayed", "quick", "ignore", "or ignore", "or abort", "or fail", "or rollback",
];

#[rustfmt::skip]
const AFTER_TABLES: &[&str] = &[
    "where", "group", "having", "order", "limit", "union", "intersect", "except", "returning", "on conflict",
    "on duplicate", "window", "with",
];

/// MySQL, where one statement can write several tables, joins no more than this.
const MAX_JOINED: usize = 61;

/// A table that a statement reads or writes, and what it calls it.
struct Source {
    table: Name,
    alias: Option<String>,
}

impl Source {
    fn is_called(&self, name: &str) -> bool {
        self.alias.as_ref().unwrap_or(&self.table.name).eq_ignore_ascii_case(name)
    }
}

pub(super) fn query(analyzer: &mut Analyzer, mut code: Cursor) -> Option<()> {
    if let Some(inner) = code.group() {
        analyzer.statement(inner);
    } else if code.eat("with") {
        with(analyzer, code)?;
    } else if code.at_any(&["insert", "replace"]) {
        insert(analyzer, code)?;
    } else if code.eat("update") {
        update(analyzer, code)?;
    } else if code.eat("delete") {
        delete(analyzer, code)?;
    } else if code.eat("merge") {
        code.eat("into");
        let table = table_name(&mut code)?;
        analyzer.hints.extend([Hint::Insert, Hint::Update, Hint::Delete].map(|hint| hint(table.clone())));
    } else if let Some(target) = code.after(&["into"]).filter(|_| !analyzer.procedural) {
        select_into(analyzer, code, target)?;
    }
    Some(())
}

fn with(analyzer: &mut Analyzer, mut code: Cursor) -> Option<()> {
    code.eat("recursive");
    let (start, mut names) = (analyzer.hints.len(), HashSet::new());
    while names.is_empty() || code.eat(",") {
        names.insert(Ident::new(&code.identifier()?));
        code = code.after(&["as"])?;
        code.eat_all(&["not", "materialized"]);
        analyzer.statement(code.group()?);
        if code.at_any(&["search", "cycle"]) {
            code = code.after(&["set", "restrict"])?;
            code.until(&[",", "select", "insert", "update", "delete"]);
        }
    }
    code.at_any(QUERY_STARTS).then(|| analyzer.statement(code))?;
    // What looked like a table to copy from may be one of these queries.
    let is_from_query = |hint: &mut Hint| match hint {
        Hint::Copy { from, .. } => from.schema.is_none() && names.contains(&Ident::new(&from.name)),
        _ => false,
    };
    analyzer.hints.extract_if(start.., is_from_query).for_each(drop);
    Some(())
}

fn select_into(analyzer: &mut Analyzer, query: Cursor, mut target: Cursor) -> Option<()> {
    target.eat_all(&["global", "local", "unlogged"]);
    if analyzer.syntax.user_variables || target.at_any(&["temp", "temporary", "pg_temp ."]) {
        analyzer.push(Hint::Session);
        return Some(());
    }
    target.eat("table");
    let table = target.name()?;
    analyzer.hints.extend([Hint::Create(Subject::Table, table.clone()), Hint::Insert(table.clone())]);
    copied_rows(analyzer, query, table, None, true);
    Some(())
}

/// Adds a hint about rows. Writing to the engine's own catalog can change anything.
fn writes(analyzer: &mut Analyzer, hint: fn(Name) -> Hint, table: &Name) {
    analyzer.push(hint(table.clone()));
    if (analyzer.syntax.is_catalog)(table) {
        analyzer.push(Hint::Unknown);
    }
}

fn skip_write_modifiers(analyzer: &Analyzer, code: &mut Cursor) {
    if analyzer.syntax.extended_writes || code.at("or") {
        code.eat_all(MODIFIERS);
    }
}

fn insert(analyzer: &mut Analyzer, mut code: Cursor) -> Option<()> {
    let replaces = code.take()?.is_word("replace") || code.eat("or replace");
    skip_write_modifiers(analyzer, &mut code);
    code.eat("into");
    let table = code.name()?;
    if code.eat("as") || code.eat("partition") {
        code.step();
    }
    let columns = if code.at_any(&["( select", "( with", "( ("]) { None } else { code.group() };
    code.eat_any(&["overriding system value", "overriding user value"]);
    writes(analyzer, Hint::Insert, &table);
    copied_rows(analyzer, code, table.clone(), columns, false);
    if code.0.windows(2).any(|pair| Cursor(pair).at_any(&["do update", "key update"])) {
        writes(analyzer, Hint::Update, &table);
    }
    if replaces {
        writes(analyzer, Hint::Delete, &table);
    }
    Some(())
}

/// Adds the `Copy` of a `SELECT` whose first table gives columns as they stand.
///
/// Without `listed` columns, those of a new table are named by the query.
pub(super) fn copied_rows(
    analyzer: &mut Analyzer,
    mut query: Cursor,
    to: Name,
    listed: Option<Cursor>,
    is_new: bool,
) -> Option<()> {
    query = query.group().unwrap_or(query);
    if query.eat("table") {
        analyzer.push(Hint::Copy { from: table_name(&mut query)?, to, columns: Vec::new() });
        return Some(());
    }
    query.eat("select").then_some(())?;
    query.eat_any(&["all", "distinct"]);
    let items = query.until(&["from", "into", "union"]);
    // The `FROM` of `IS DISTINCT FROM` names no table.
    let mut from = query.after(&["from"]).filter(|_| !items.0.last().is_some_and(|it| it.is_word("distinct")))?;
    let from = from.until(AFTER_TABLES);
    let is_alone = from.after(&[",", "join"]).is_none();
    let source = sources(from, 0)?.into_iter().next().filter(|_| !from.at("(") && !from.skip(1).at("("))?;

    let is_star = match items.0 {
        [star] => star.text == "*",
        [table, _, star] => star.text == "*" && source.is_called(&table.name()?),
        _ => false,
    };
    let mut targets = listed.into_iter().flat_map(Cursor::list).map(|mut column| column.identifier());
    let mut columns = Vec::new();
    // After a `*` the places of the columns are not known.
    let placed = items.list().take_while(|item| item.0.last().is_none_or(|last| last.text != "*"));
    for (position, item) in placed.enumerate() {
        let target = targets.next().flatten();
        if let Some((from, alias)) = column_of(&source, is_alone, item) {
            let to = target.or_else(|| is_new.then(|| alias.unwrap_or_else(|| from.clone())));
            columns.push(CopiedColumn { from, to, position });
        }
    }
    (is_star || !columns.is_empty()).then(|| analyzer.push(Hint::Copy { from: source.table, to, columns }))
}

fn update(analyzer: &mut Analyzer, mut code: Cursor) -> Option<()> {
    let replaces = code.eat("or replace");
    skip_write_modifiers(analyzer, &mut code);
    let sources = sources(code.until(&["set"]), 0)?;
    ((1..=MAX_JOINED).contains(&sources.len()) && code.eat("set")).then_some(())?;
    let assignments: Vec<_> = code.until(&["from", "where", "order", "limit", "returning"]).list().collect();
    let owners: Vec<_> = assignments.iter().map(|assignment| { *assignment }.name().and_then(|it| it.schema)).collect();
    let is_named = |owner: &String| sources.iter().any(|source| source.is_called(owner));
    for source in &sources {
        // A column without a known table in front may be that of any.
        if !owners.iter().any(|owner| owner.as_ref().is_none_or(|it| source.is_called(it) || !is_named(it))) {
            continue;
        }
        writes(analyzer, Hint::Update, &source.table);
        if sources.len() == 1 && !code.at("from") {
            copied_columns(analyzer, source, &assignments);
        }
        if replaces {
            writes(analyzer, Hint::Delete, &source.table);
        }
    }
    Some(())
}

fn copied_columns(analyzer: &mut Analyzer, source: &Source, assignments: &[Cursor]) {
    let copied = |(position, assignment): (usize, &Cursor)| {
        let mut rest = *assignment;
        let to = rest.name().filter(|_| rest.eat("="))?.name;
        let (from, _) = column_of(source, true, rest).filter(|(from, alias)| alias.is_none() && *from != to)?;
        Some(CopiedColumn { from, to: Some(to), position })
    };
    let columns: Vec<_> = assignments.iter().enumerate().filter_map(copied).collect();
    if !columns.is_empty() {
        analyzer.push(Hint::Copy { from: source.table.clone(), to: source.table.clone(), columns });
    }
}

fn delete(analyzer: &mut Analyzer, mut code: Cursor) -> Option<()> {
    skip_write_modifiers(analyzer, &mut code);
    code.eat("history from");
    let separator = if code.eat("from") { "using" } else { "from" };
    let targets = code.until(&[separator, "where", "order", "limit", "returning"]);
    let joined = analyzer.syntax.extended_writes && code.eat(separator);
    let sources = if joined { sources(code.until(AFTER_TABLES), 0)? } else { Vec::new() };
    targets.list().next().filter(|_| sources.len() <= MAX_JOINED)?;
    for mut target in targets.list() {
        let target = table_name(&mut target)?;
        let mut meant = sources.iter().filter(|source| source.is_called(&target.name)).peekable();
        if meant.peek().is_none() {
            writes(analyzer, Hint::Delete, &target);
        }
        meant.for_each(|source| writes(analyzer, Hint::Delete, &source.table));
    }
    Some(())
}

pub(super) fn truncate(analyzer: &mut Analyzer, mut code: Cursor) -> Option<()> {
    code.eat("table");
    for mut table in code.list() {
        analyzer.push(Hint::Delete(table_name(&mut table)?));
    }
    analyzer.cascade(code);
    Some(())
}

pub(super) fn copy(analyzer: &mut Analyzer, mut code: Cursor) -> Option<()> {
    if let Some(query) = code.group() {
        analyzer.statement(query);
    } else if code.has("from") {
        code.eat("binary");
        writes(analyzer, Hint::Insert, &code.name()?);
    }
    Some(())
}

pub(super) fn load_data(analyzer: &mut Analyzer, code: Cursor) -> Option<()> {
    let table = code.after(&["into table"])?.name()?;
    writes(analyzer, Hint::Insert, &table);
    if code.has("replace into") {
        writes(analyzer, Hint::Delete, &table);
    }
    Some(())
}

/// The tables in a list of joins, without those of subqueries.
fn sources(code: Cursor, depth: usize) -> Option<Vec<Source>> {
    let mut found = Vec::new();
    // `USE INDEX FOR JOIN (i)` gives one table too many, which does no harm.
    for mut part in code.parts(&[",", "join", "straight_join"]) {
        part.eat("lateral");
        match part.group() {
            Some(inner) if inner.at_any(&["select", "with", "values"]) => {}
            Some(_) if depth > MAX_DEPTH => return None,
            Some(inner) => found.extend(sources(inner, depth + 1)?),
            None => {
                let table = table_name(&mut part)?;
                if part.eat("partition") {
                    part.group();
                }
                found.push(Source { table, alias: alias(&mut part) });
            }
        }
    }
    Some(found)
}

fn alias(code: &mut Cursor) -> Option<String> {
    let is_alias = code.eat("as") || !code.0.first().is_some_and(keywords::is_reserved);
    is_alias.then(|| code.identifier())?
}

/// The column of `source` that `item` is, as it stands, and its alias.
fn column_of(source: &Source, is_alone: bool, mut item: Cursor) -> Option<(String, Option<String>)> {
    let first = item.0.first()?;
    if first.kind == TokenKind::String || keywords::is_reserved(first) {
        return None;
    }
    let column = item.name()?;
    // A string after a word makes a typed literal, as in `DATE '2020-01-01'`.
    if item.0.first().is_some_and(|next| !matches!(next.kind, TokenKind::Word | TokenKind::QuotedIdentifier)) {
        return None;
    }
    let alias = alias(&mut item);
    let is_its_own = column.schema.map_or(is_alone, |owner| source.is_called(&owner));
    (item.is_empty() && is_its_own).then_some((column.name, alias))
}
