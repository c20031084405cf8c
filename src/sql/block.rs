//! Compound statements: where a body starts, and whether a semicolon stands inside one.

use super::Dialect;
use super::cursor::Cursor;
use super::dialect::Bodies;

/// The words that can start the body of a MySQL routine or handler.
#[rustfmt::skip]
const BODY_STARTS: &[&str] = &[
    "begin", "if", "case", "loop", "while", "repeat", "for", "return", "select", "insert", "update", "delete",
    "replace", "set", "call", "do", "with", "create", "alter", "drop", "truncate", "rename", "signal", "resignal",
    "execute", "prepare", "get", "leave", "iterate", "rollback", "commit", "start", "close", "open", "fetch", "show",
    "grant", "revoke", "analyze", "optimize", "flush",
];

/// Passes what may stand between `CREATE` or `ALTER` and the kind of object.
pub(super) fn skip_modifiers(cursor: &mut Cursor) {
    #[rustfmt::skip]
    const PLAIN: &[&str] = &[
        "or replace", "temp", "temporary", "global", "local", "unlogged", "unique", "fulltext", "spatial", "vector",
        "virtual", "recursive", "constraint", "online", "offline", "ignore", "trusted", "procedural",
        "sql security definer", "sql security invoker",
    ];
    loop {
        cursor.eat_all(PLAIN);
        if cursor.eat("algorithm =") {
            cursor.take();
        } else if cursor.eat("definer =") {
            cursor.take();
            cursor.until(&["sql", "view", "trigger", "procedure", "function", "event", "aggregate", "package"]);
        } else {
            return;
        }
    }
}

/// The body of a MySQL routine, trigger or event, or of a SQLite trigger, or a `BEGIN ATOMIC` one.
pub(super) fn inline_body(mut cursor: Cursor, dialect: Dialect) -> Option<Cursor> {
    if !cursor.eat_any(&["create", "alter"]) {
        return None;
    }
    skip_modifiers(&mut cursor);
    match dialect.syntax().bodies {
        Bodies::TriggersOnly if cursor.eat("trigger") => loop {
            cursor.until(&["begin"]);
            if cursor.skip(1).at_any(&["select", "insert", "update", "delete", "replace", "with", "values"]) {
                return Some(cursor);
            }
            cursor.take()?;
        },
        Bodies::Quoted if cursor.eat_any(&["function", "procedure"]) => {
            cursor.until(&["begin atomic"]);
            (!cursor.is_empty()).then_some(cursor)
        }
        Bodies::Compound if cursor.eat("event") => cursor.after(&["do"]),
        Bodies::Compound if cursor.eat("trigger") => cursor.after(&["for each row"]).map(seek_body),
        Bodies::Compound if cursor.eat_any(&["function", "procedure", "aggregate function"]) => {
            cursor.until(&["("]);
            cursor.group().map(|_| seek_body(cursor))
        }
        _ => None,
    }
}

/// Passes a routine's characteristics, or a handler's conditions.
fn seek_body(mut cursor: Cursor) -> Cursor {
    loop {
        cursor.eat_all(&["character set", "char set", "returns set"]);
        if cursor.is_empty() || cursor.at_any(BODY_STARTS) {
            return cursor;
        }
        cursor.step();
    }
}

/// The text between two semicolons of a body.
pub(super) struct Step<'a> {
    /// The blocks that it opens, less those that it closes.
    pub depth: isize,
    /// The plain statement that is left when the control flow is taken off.
    pub statement: Cursor<'a>,
    /// The queries that its loops run over.
    pub queries: Vec<Cursor<'a>>,
}

/// Takes the control flow of SQL/PSM or PL/pgSQL off the front of `cursor`.
pub(super) fn step(mut cursor: Cursor, dialect: Dialect) -> Step {
    let (mut depth, mut queries) = (0, Vec::new());
    loop {
        if cursor.skip(1).at(":") {
            cursor = cursor.skip(2);
        } else if cursor.eat("<<") {
            cursor = cursor.skip(3);
        } else if cursor.eat_any(&["begin not atomic", "begin atomic", "begin", "loop", "repeat"]) {
            depth += 1;
        } else if cursor.eat_any(&["if", "case"]) {
            depth += 1;
            cursor = cursor.after(&["then"]).unwrap_or(Cursor(&[]));
        } else if cursor.eat_any(&["elseif", "elsif", "when", "exception when"]) {
            cursor = cursor.after(&["then"]).unwrap_or(Cursor(&[]));
        } else if cursor.eat_any(&["while", "for", "foreach"]) {
            depth += 1;
            let head = cursor.until(&[if dialect.syntax().bodies == Bodies::Compound { "do" } else { "loop" }]);
            queries.extend(head.after(&["in"]));
            cursor.take();
        } else if cursor.eat_any(&["end", "until"]) {
            return Step { depth: depth - 1, statement: Cursor(&[]), queries };
        } else if cursor.at("declare") && cursor.skip(2).at("handler for") {
            cursor = seek_body(cursor.skip(4));
        } else if cursor.at("declare begin") {
            cursor.take();
        } else if !cursor.eat("else") {
            return Step { depth, statement: cursor, queries };
        }
    }
}

/// Whether a statement is a compound one that runs at once.
pub(super) fn is_anonymous(cursor: Cursor, dialect: Dialect) -> bool {
    dialect.syntax().bodies == Bodies::Compound
        && (cursor.at_any(&["begin not atomic", "if", "case", "loop", "while", "repeat", "for"])
            || cursor.skip(1).at(":"))
}

/// How many blocks are open after `piece`, the text up to a semicolon, when `open` were before it.
pub(super) fn open_after(piece: Cursor, open: usize, dialect: Dialect) -> usize {
    let body = if open > 0 || is_anonymous(piece, dialect) { Some(piece) } else { inline_body(piece, dialect) };
    body.map_or(0, |body| open.saturating_add_signed(step(body, dialect).depth))
}
