//! Hints of the statements in a routine, trigger, rule or anonymous block.

use super::{Analyzer, QUERY_STARTS};
use crate::sql::cursor::Cursor;
use crate::sql::dialect::Bodies;
use crate::sql::{Dialect, Hint, Token, block, code_tokens};

/// Procedural statements that write nothing, except through the functions that they call.
#[rustfmt::skip]
const PROCEDURAL: &[&str] = &[
    "declare", "return", "raise", "perform", "assert", "null", "exit", "continue", "leave", "iterate", "open", "get",
];

/// What the body of a trigger, rule, routine or event does when it runs.
///
/// [`Hint::Code`] means that it calls routines, whose bodies count too. A PostgreSQL trigger gives only that.
pub fn body_hints(create_statement: &str, dialect: Dialect) -> Vec<Hint> {
    let mut analyzer = Analyzer::new(dialect);
    if definition(&mut analyzer, Cursor(&code_tokens(create_statement, dialect))).is_none() {
        analyzer.push(Hint::Unknown);
    }
    analyzer.hints
}

fn definition(analyzer: &mut Analyzer, mut code: Cursor) -> Option<()> {
    if let Some(body) = block::inline_body(code, analyzer.dialect) {
        read_block(analyzer, body);
        return Some(());
    }
    code.eat("create").then_some(())?;
    block::skip_modifiers(&mut code);
    if code.eat_any(&["view", "materialized view"]) {
        analyzer.calls(code.after(&["as"])?);
    } else if analyzer.syntax.bodies != Bodies::Quoted {
        return None;
    } else if code.at_any(&["trigger", "event trigger", "aggregate"]) {
        analyzer.push(Hint::Code);
    } else if code.eat("rule") {
        let mut actions = code.after(&["do"])?;
        actions.eat_all(&["also", "instead", "nothing"]);
        read_block(analyzer, actions.group().unwrap_or(actions));
    } else if let Some(expression) = code.after(&["return"]) {
        analyzer.calls(expression);
    } else {
        literal_body(analyzer, code, code.after(&["as"])?.take()?)?;
    }
    Some(())
}

/// Reads what follows `DO`.
pub(super) fn run_block(analyzer: &mut Analyzer, code: Cursor) -> Option<()> {
    if analyzer.syntax.user_variables {
        analyzer.calls(code);
        return Some(());
    }
    analyzer.push(Hint::Code);
    literal_body(analyzer, code, code.skip(if code.at("language") { 2 } else { 0 }).take()?)
}

fn literal_body(analyzer: &mut Analyzer, statement: Cursor, body: &Token) -> Option<()> {
    if let Some(mut rest) = statement.after(&["language"]) {
        let language = rest.take()?.text.trim_matches(['\'', '"']).to_ascii_lowercase();
        matches!(language.as_str(), "sql" | "plpgsql").then_some(())?;
    }
    let text = body.string_value()?;
    read_block(analyzer, Cursor(&code_tokens(&text, analyzer.dialect)));
    Some(())
}

pub(super) fn read_block(analyzer: &mut Analyzer, body: Cursor) {
    let outer = std::mem::replace(&mut analyzer.procedural, true);
    // Whether this is PL/pgSQL's list of variables, which runs from `DECLARE` to `BEGIN`.
    let mut declaring = false;
    for piece in body.0.split(|token| token.is_symbol(";")).map(Cursor) {
        let step = block::step(piece, analyzer.dialect);
        analyzer.calls(Cursor(&piece.0[..piece.0.len() - step.statement.0.len()]));
        step.queries.into_iter().for_each(|query| embedded(analyzer, query));
        declaring = (declaring && step.depth == 0)
            || (step.statement.at("declare") && analyzer.syntax.bodies == Bodies::Quoted);
        procedural_statement(analyzer, step.statement, declaring);
    }
    analyzer.procedural = outer;
}

fn procedural_statement(analyzer: &mut Analyzer, code: Cursor, declaring: bool) {
    let mut target = code;
    let assigns = target.name().is_some() && target.at_any(&[":=", "=", "["]) && !code.at_any(&["select", "update"]);
    let sets_variable = analyzer.syntax.user_variables && code.at("set") && !code.at("set statement");
    if code.is_empty() || code.at("#") && code.0.len() <= 3 {
        return;
    }
    if code.at("#") {
        // A compiler option, such as `#variable_conflict use_column`, has no semicolon.
        let rest = code.skip(code.0.chunks(3).take_while(|option| option[0].text == "#").count() * 3);
        analyzer.nested(|analyzer| {
            read_block(analyzer, rest);
            Some(())
        });
    } else if declaring || assigns || sets_variable || code.at_any(PROCEDURAL) {
        embedded(analyzer, code.after(&["for", "query"]).unwrap_or(Cursor(&[])));
        analyzer.calls(code);
    } else {
        analyzer.statement(code);
    }
}

/// Reads what a loop, a cursor or `RETURN QUERY` runs over, which may also be a range or an array.
fn embedded(analyzer: &mut Analyzer, query: Cursor) {
    let writes = query.at_any(QUERY_STARTS) && !query.at("(");
    if writes || query.at("execute") || query.at_any(&["( with", "( insert", "( update", "( delete"]) {
        analyzer.statement(query);
    }
}
