//! The names that a text mentions, whatever it does with them.

use std::collections::BTreeSet;

use super::dialect::Bodies;
use super::{Dialect, Token, TokenKind, keywords, tokens};

/// How deep quoted bodies are followed into one another.
const MAX_DEPTH: usize = 8;

/// The words that the name of an object follows.
#[rustfmt::skip]
const BEFORE_NAME: &[&str] = &[
    "table", "tables", "from", "join", "into", "update", "on", "only", "exists", "view", "function", "procedure",
    "call", "type", "domain", "sequence", "schema", "truncate", "using", "to", "like", "of", "setof", "copy", "index",
    "trigger", "references",
];

/// Keywords that also follow those words, as in `ON CONFLICT` and `ON UPDATE CASCADE`.
const NEVER_NAMES: &[&str] = &["conflict", "duplicate", "cascade", "restrict", "no", "concurrently", "of"];

/// The functions whose first argument names an object.
const TAKE_NAMES: &[&str] =
    &["nextval", "currval", "setval", "pg_get_serial_sequence", "to_regclass", "to_regtype", "create_hypertable"];

/// The names in a text, in lower case. Each part of `schema.table.column` is a name.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Mentions {
    /// The names outside comments and ordinary strings, the bodies of routines included.
    pub names: BTreeSet<String>,
    /// The names that only follow `REFERENCES`.
    pub referenced: BTreeSet<String>,
}

/// The names that `sql` mentions. Keywords count only where the name of an object stands.
pub fn mentions(sql: &str, dialect: Dialect) -> Mentions {
    let mut found = Mentions::default();
    found.read(sql, dialect, 0);
    found.referenced.retain(|name| !found.names.contains(name));
    found
}

/// A token with its neighbours, the nearest first.
struct Window<'a> {
    before: [Option<Token<'a>>; 2],
    token: Token<'a>,
    after: [Option<Token<'a>>; 2],
}

impl Window<'_> {
    fn follows(&self, texts: &[&str]) -> bool {
        is_one_of(self.before[0], texts)
    }

    fn precedes(&self, texts: &[&str]) -> bool {
        is_one_of(self.after[0], texts)
    }

    /// Whether it is a PostgreSQL string that holds code or the name of an object.
    fn holds_names(&self) -> bool {
        self.token.text.starts_with('$')
            || self.follows(&["as", "do"])
            || self.follows(&["("]) && is_one_of(self.before[1], TAKE_NAMES)
            || self.precedes(&["::", "as"])
                && is_one_of(self.after[1], &["regclass", "regtype", "regproc", "regprocedure"])
    }

    fn name(&self, in_list: bool) -> Option<String> {
        let is_placed = self.follows(BEFORE_NAME) || self.follows(&[".", "::"]) || in_list && self.follows(&[","]);
        if self.token.kind == TokenKind::String {
            // Where double quotes make strings, a string here is far more often a value.
            let syntax = self.token.dialect.syntax();
            let is_name =
                syntax.strings_as_names && !syntax.double_quoted_strings && is_placed && !self.follows(&["like", ","]);
            return is_name.then(|| self.token.name())?.map(|name| name.to_lowercase());
        }
        let name = self.token.identifier()?.to_lowercase();
        let counts = if self.token.kind == TokenKind::QuotedIdentifier || self.follows(&["."]) {
            true
        } else if keywords::is_keyword(&name) {
            is_placed && !NEVER_NAMES.contains(&name.as_str())
        } else {
            !keywords::is_reserved(&self.token)
        };
        counts.then_some(name)
    }
}

impl Mentions {
    fn read(&mut self, sql: &str, dialect: Dialect, depth: usize) {
        let mut code = tokens(sql, dialect).filter(|token| !token.is_trivia());
        let (mut before, mut ahead) = ([None; 2], [code.next(), code.next()]);
        // For each open parenthesis, whether the text outside it was a list of tables.
        let (mut in_list, mut outer_lists) = (false, Vec::new());
        let mut is_referenced = false;
        while let Some(token) = ahead[0] {
            ahead = [ahead[1], code.next()];
            let window = Window { before, token, after: ahead };
            is_referenced =
                window.follows(&["references"]) || is_referenced && (token.text == "." || window.follows(&["."]));
            if let Some(name) = window.name(in_list) {
                if is_referenced { &mut self.referenced } else { &mut self.names }.insert(name);
            } else if dialect.syntax().bodies == Bodies::Quoted
                && token.kind == TokenKind::String
                && depth < MAX_DEPTH
                && window.holds_names()
            {
                let text = token.string_value().unwrap_or_default();
                // A lone name may spell a keyword.
                let lead = if text.contains(char::is_whitespace) { "" } else { "table " };
                self.read(&format!("{lead}{text}"), dialect, depth + 1);
            }
            match token.text {
                "(" => outer_lists.push(std::mem::take(&mut in_list)),
                ")" => in_list = outer_lists.pop().unwrap_or_default(),
                _ if token.is_any_word(&["from", "table", "tables", "view", "truncate", "update", "using"]) => {
                    in_list = true
                }
                _ if is_one_of(Some(token), &[";", "select", "set", "where", "by", "add", "alter", "drop"]) => {
                    in_list = false
                }
                _ => {}
            }
            before = [Some(token), before[0]];
        }
    }
}

fn is_one_of(token: Option<Token>, texts: &[&str]) -> bool {
    token.is_some_and(|token| texts.iter().any(|text| token.is(text)))
}
