//! Works out the hints of a statement from its tokens.
//!
//! A reader gives `None` for what it does not understand, and that becomes [`Hint::Unknown`].

mod alter;
mod body;
mod define;
mod rows;

pub use body::body_hints;

use super::cursor::Cursor;
use super::dialect::Syntax;
use super::{Dialect, Hint, Name, Subject, TokenKind, keywords};

/// How deep statements may stand in one another before the rest counts as unknown.
const MAX_DEPTH: usize = 32;

const QUERY_STARTS: &[&str] =
    &["select", "with", "insert", "update", "delete", "replace", "merge", "values", "table", "("];

#[rustfmt::skip]
const INERT: &[&str] = &[
    "savepoint", "release", "rollback", "commit", "start transaction", "show", "describe", "desc", "vacuum", "reindex",
    "checkpoint", "notify", "optimize", "check", "checksum", "flush", "signal", "resignal", "fetch", "move", "close",
];

const SESSION: &[&str] = &[
    "pragma",
    "use",
    "reset",
    "discard",
    "deallocate",
    "drop prepare",
    "attach",
    "detach",
    "listen",
    "unlisten",
    "unlock",
];

pub(super) fn hints(code: Cursor, dialect: Dialect) -> Vec<Hint> {
    let mut analyzer = Analyzer::new(dialect);
    analyzer.statement(code);
    analyzer.hints
}

struct Analyzer {
    dialect: Dialect,
    syntax: &'static Syntax,
    hints: Vec<Hint>,
    /// Which of the hints that are given only once it has.
    said: [bool; 3],
    depth: usize,
    /// Inside procedural code, where `INTO` and `SET` name variables.
    procedural: bool,
}

impl Analyzer {
    fn new(dialect: Dialect) -> Self {
        Self { dialect, syntax: dialect.syntax(), hints: Vec::new(), said: [false; 3], depth: 0, procedural: false }
    }

    fn push(&mut self, hint: Hint) {
        let once = [Hint::Code, Hint::Session, Hint::Unknown].iter().position(|once| *once == hint);
        if !once.is_some_and(|once| std::mem::replace(&mut self.said[once], true)) {
            self.hints.push(hint);
        }
    }

    fn statement(&mut self, code: Cursor) {
        self.nested(|analyzer| analyzer.dispatch(code));
    }

    /// Reads something that stands inside what is being read.
    fn nested(&mut self, read: impl FnOnce(&mut Self) -> Option<()>) {
        self.depth += 1;
        if self.depth > MAX_DEPTH || read(self).is_none() {
            self.push(Hint::Unknown);
        }
        self.depth -= 1;
    }

    fn dispatch(&mut self, mut code: Cursor) -> Option<()> {
        if super::block::is_anonymous(code, self.dialect) {
            self.push(Hint::Code);
            body::read_block(self, code);
        } else if code.at_any(QUERY_STARTS) {
            rows::query(self, code)?;
            self.calls(code);
        } else if code.at_any(SESSION) {
            self.push(Hint::Session);
        } else if !code.at_any(INERT) {
            let verb = code.take().filter(|verb| verb.kind == TokenKind::Word)?;
            self.command(&verb.text.to_ascii_lowercase(), code)?;
        }
        Some(())
    }

    fn command(&mut self, verb: &str, mut rest: Cursor) -> Option<()> {
        match verb {
            "create" => define::create(self, rest)?,
            "alter" => alter::alter(self, rest)?,
            "drop" => define::drop_objects(self, rest)?,
            "rename" => alter::rename_tables(self, rest)?,
            "comment" | "security" => define::comment(self, rest.after(&["on"])?)?,
            "grant" | "revoke" => define::grant(self, rest)?,
            "truncate" => rows::truncate(self, rest)?,
            // A repair removes the rows that it cannot read.
            "repair" => rows::truncate(self, rest.after(&["table"])?)?,
            "copy" => rows::copy(self, rest)?,
            "load" if rest.at_any(&["data", "xml"]) => rows::load_data(self, rest)?,
            "refresh" if rest.eat("materialized view") => {
                rest.eat("concurrently");
                self.push(Hint::Alter(Subject::View, rest.name()?));
            }
            "cluster" => {
                rest.eat("verbose");
                rest.group();
                self.hints.extend(rest.after(&["on"]).unwrap_or(rest).name().map(|it| Hint::Alter(Subject::Table, it)));
            }
            "set" if rest.eat("statement") => self.statement(rest.after(&["for"])?),
            "set" => {
                self.push(Hint::Session);
                self.calls(rest);
            }
            "lock" if self.syntax.transaction_locks => {}
            "lock" | "load" | "declare" => self.push(Hint::Session),
            "prepare" => [Hint::Session, Hint::Unknown].into_iter().for_each(|hint| self.push(hint)),
            "call" => self.push(Hint::Code),
            "do" => body::run_block(self, rest)?,
            "explain" | "analyze" | "analyse" => self.explain(verb, rest),
            _ => return None,
        }
        Some(())
    }

    /// With `ANALYZE`, the statement that is explained also runs.
    fn explain(&mut self, verb: &str, mut rest: Cursor) {
        let options =
            rest.until(&["select", "with", "insert", "update", "delete", "replace", "merge", "create", "execute"]);
        let runs = verb != "explain" || options.0.iter().any(|token| token.is_any_word(&["analyze", "analyse"]));
        if runs && !rest.is_empty() && !options.has("table") {
            self.statement(rest);
        }
    }

    /// Notes the functions that `code` calls, other than the built-in ones that change nothing.
    fn calls(&mut self, code: Cursor) {
        if !self.syntax.user_functions {
            return;
        }
        for (at, pair) in code.0.windows(2).enumerate() {
            if pair[1].text == ":=" && self.syntax.user_variables && !self.procedural {
                self.push(Hint::Session);
            }
            let Some(name) = (pair[1].text == "(").then(|| pair[0].identifier()).flatten() else { continue };
            let (before, qualified) = match &code.0[..at] {
                [before @ .., schema, dot] if dot.text == "." => (before, !schema.is_word("pg_catalog")),
                before => (before, false),
            };
            // These come before a table, an alias or a type.
            const NOT_CALLS: &[&str] =
                &["into", "insert", "ignore", "as", "with", "recursive", "table", "exists", "references", "::", ")"];
            let is_call = !Cursor(&before[before.len().saturating_sub(1)..]).at_any(NOT_CALLS);
            match name.to_ascii_lowercase().as_str() {
                "set_config" | "get_lock" | "pg_advisory_lock" => self.push(Hint::Session),
                name if keywords::runs_sql_text(name) => self.push(Hint::Unknown),
                name if is_call && (qualified || !keywords::is_builtin(name)) => self.push(Hint::Code),
                _ => {}
            }
        }
    }

    fn cascade(&mut self, code: Cursor) {
        if code.0.last().is_some_and(|last| last.is_word("cascade")) {
            self.push(Hint::Cascade);
        }
    }
}

/// Reads the name of a table, with PostgreSQL's `ONLY` before it or `*` after it.
fn table_name(code: &mut Cursor) -> Option<Name> {
    let only = code.0.first()?.dialect.syntax().inheritance && code.eat("only");
    let name = if only && code.at("(") { code.group()?.name() } else { code.name() };
    code.eat_any(&["*", ". *"]);
    name
}
