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
    if analyzer.definition(Cursor(&code_tokens(create_statement, dialect))).is_none() {
        analyzer.push(Hint::Unknown);
    }
    analyzer.hints
}

impl Analyzer {
    fn definition(&mut self, mut code: Cursor) -> Option<()> {
        if let Some(body) = block::inline_body(code, self.dialect) {
            self.block(body);
            return Some(());
        }
        code.eat("create").then_some(())?;
        block::skip_modifiers(&mut code);
        if code.eat_any(&["view", "materialized view"]) {
            self.calls(code.after(&["as"])?);
        } else if self.syntax.bodies != Bodies::Quoted {
            return None;
        } else if code.at_any(&["trigger", "event trigger", "aggregate"]) {
            self.push(Hint::Code);
        } else if code.eat("rule") {
            let mut actions = code.after(&["do"])?;
            actions.eat_all(&["also", "instead", "nothing"]);
            self.block(actions.group().unwrap_or(actions));
        } else if let Some(expression) = code.after(&["return"]) {
            self.calls(expression);
        } else {
            self.literal_body(code, code.after(&["as"])?.take()?)?;
        }
        Some(())
    }

    /// Reads what follows `DO`.
    pub(super) fn run_block(&mut self, code: Cursor) -> Option<()> {
        if self.syntax.user_variables {
            self.calls(code);
            return Some(());
        }
        self.push(Hint::Code);
        self.literal_body(code, code.skip(if code.at("language") { 2 } else { 0 }).take()?)
    }

    fn literal_body(&mut self, statement: Cursor, body: &Token) -> Option<()> {
        if let Some(mut rest) = statement.after(&["language"]) {
            let language = rest.take()?.text.trim_matches(['\'', '"']).to_ascii_lowercase();
            matches!(language.as_str(), "sql" | "plpgsql").then_some(())?;
        }
        let text = body.string_value()?;
        self.block(Cursor(&code_tokens(&text, self.dialect)));
        Some(())
    }

    pub(super) fn block(&mut self, body: Cursor) {
        let outer = std::mem::replace(&mut self.procedural, true);
        // Whether this is PL/pgSQL's list of variables, which runs from `DECLARE` to `BEGIN`.
        let mut declaring = false;
        for piece in body.0.split(|token| token.is_symbol(";")).map(Cursor) {
            let step = block::step(piece, self.dialect);
            self.calls(Cursor(&piece.0[..piece.0.len() - step.statement.0.len()]));
            step.queries.into_iter().for_each(|query| self.embedded(query));
            declaring = (declaring && step.depth == 0)
                || (step.statement.at("declare") && self.syntax.bodies == Bodies::Quoted);
            self.procedural_statement(step.statement, declaring);
        }
        self.procedural = outer;
    }

    fn procedural_statement(&mut self, code: Cursor, declaring: bool) {
        let mut target = code;
        let assigns =
            target.name().is_some() && target.at_any(&[":=", "=", "["]) && !code.at_any(&["select", "update"]);
        let sets_variable = self.syntax.user_variables && code.at("set") && !code.at("set statement");
        if code.is_empty() || code.at("#") && code.0.len() <= 3 {
            return;
        }
        if code.at("#") {
            // A compiler option, such as `#variable_conflict use_column`, has no semicolon.
            let rest = code.skip(code.0.chunks(3).take_while(|option| option[0].text == "#").count() * 3);
            self.nested(|analyzer| {
                analyzer.block(rest);
                Some(())
            });
        } else if declaring || assigns || sets_variable || code.at_any(PROCEDURAL) {
            self.embedded(code.after(&["for", "query"]).unwrap_or(Cursor(&[])));
            self.calls(code);
        } else {
            self.statement(code);
        }
    }

    /// Reads what a loop, a cursor or `RETURN QUERY` runs over, which may also be a range or an array.
    fn embedded(&mut self, query: Cursor) {
        let writes = query.at_any(QUERY_STARTS) && !query.at("(");
        if writes || query.at("execute") || query.at_any(&["( with", "( insert", "( update", "( delete"]) {
            self.statement(query);
        }
    }
}
