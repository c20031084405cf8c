//! Mends the expressions that the server prints one way and, given that text, prints another.
//!
//! `x IN ('a', 'b')` on a varchar has its cast outside the array, which the parser moves inside.
//! `x BETWEEN 1 AND 2 AND y` has one `AND` inside another, which the parser flattens.

use std::ops::Range;

use crate::sql::{Dialect, Token, TokenKind, splice, tokens};

const VARCHAR: &str = "::character varying";
const UNNAMED: &str = " AS \"?column?\"";

/// A spelling from which the server builds the very same expression.
pub(super) fn exact(sql: &str) -> String {
    Speller::run(sql, true)
}

/// The spelling that a dump and restore settles on.
pub(super) fn canonical(sql: &str) -> String {
    Speller::run(sql, false)
}

/// The exact spelling, and the canonical one where it differs.
pub(super) fn both(sql: &str) -> (String, Option<String>) {
    let (exact, canonical) = (exact(sql), canonical(sql));
    let canonical = (canonical != exact).then_some(canonical);
    (exact, canonical)
}

/// Names the constants in a view's select lists that have no name. Otherwise each would take that
/// of the type to which the server prints it cast.
pub(super) fn name_constants(query: &str) -> String {
    let tokens: Vec<Token<'_>> = tokens(query, Dialect::Postgres).collect();
    let starts_item = |token: &Token<'_>| token.kind == TokenKind::Space && token.text.contains('\n');
    let mut edits = Vec::new();
    for at in 2..tokens.len() {
        let [before, space, value, cast, rest @ ..] = &tokens[at - 2..] else { break };
        let is_item = before.is_word("SELECT") || before.is_symbol(",") && starts_item(space);
        if !is_item || !(value.kind == TokenKind::String || value.is_word("NULL")) || !cast.is_cast() {
            continue;
        }
        let in_type = |token: &&Token<'_>| match token.kind {
            TokenKind::Word => token.text == token.text.to_lowercase(),
            TokenKind::Space => !starts_item(token),
            _ => token.kind == TokenKind::QuotedIdentifier || [".", "[", "]"].contains(&token.text),
        };
        let (of_type, after) = rest.split_at(rest.iter().take_while(in_type).count());
        let ends_item =
            after.first().is_none_or(|next| starts_item(next) || next.is_symbol(",") || next.is_symbol(")"));
        edits.extend(of_type.last().filter(|_| ends_item).map(|last| (last.end()..last.end(), UNNAMED.to_owned())));
    }
    splice(query, edits)
}

struct Speller<'a> {
    tokens: Vec<Token<'a>>,
    /// For each token, the one that closes it, or itself.
    ends: Vec<usize>,
    exact: bool,
}

impl<'a> Speller<'a> {
    fn run(sql: &'a str, exact: bool) -> String {
        if !["(ARRAY[", ") AND ", ") OR "].iter().any(|sign| sql.contains(sign)) {
            return sql.to_owned();
        }
        let tokens: Vec<Token<'a>> = tokens(sql, Dialect::Postgres).collect();
        let mut ends: Vec<usize> = (0..tokens.len()).collect();
        let mut open = Vec::new();
        for (at, token) in tokens.iter().enumerate() {
            match token.text {
                "(" | "[" => open.push(at),
                ")" | "]" => open.pop().into_iter().for_each(|start| ends[start] = at),
                _ => {}
            }
        }
        let all = 0..tokens.len();
        Self { tokens, ends, exact }.spell(all)
    }

    fn text(&self, at: usize) -> &str {
        self.tokens.get(at).map_or("", |token| token.text)
    }

    fn reads(&self, at: usize, texts: &[&str]) -> bool {
        texts.iter().enumerate().all(|(ahead, text)| self.text(at + ahead) == *text)
    }

    /// The tokens of `range` that are in no brackets within it.
    fn outermost(&self, range: Range<usize>) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(range.start), |at| Some(self.ends.get(*at)? + 1))
            .take_while(move |at| *at < range.end)
    }

    fn spell(&self, range: Range<usize>) -> String {
        let mut spelled = String::new();
        let mut at = range.start;
        while at < range.end {
            if let Some((text, next)) = self.array_cast(at).or_else(|| self.nested_condition(at)) {
                spelled += &text;
                at = next;
            } else {
                spelled += self.text(at);
                at += 1;
            }
        }
        spelled
    }

    /// Respells `(ARRAY['a'::character varying])::text[]`, and says where it ends.
    fn array_cast(&self, at: usize) -> Option<(String, usize)> {
        if !self.reads(at, &["(", "ARRAY", "["]) {
            return None;
        }
        let close = self.ends[at + 2];
        // Text that is exact already has a cast to the array's own type first.
        let is_exact = self.reads(close + 1, &[")", "::", "character", " ", "varying", "[", "]"]);
        let cast = close + if is_exact { 8 } else { 2 };
        let to = self.text(cast + 1);
        if self.ends[at] != close + 1 || !self.reads(cast, &["::", to, "[", "]"]) {
            return None;
        }
        let commas: Vec<usize> = self.outermost(at + 3..close).filter(|at| self.text(*at) == ",").collect();
        let starts = std::iter::once(at + 3).chain(commas.iter().map(|comma| comma + 2));
        let items: Vec<String> = starts.zip(commas.iter().chain([&close])).map(|(a, b)| self.spell(a..*b)).collect();
        if !items.iter().all(|item| item.ends_with(VARCHAR)) {
            return None;
        }
        let text = if self.exact {
            format!("(ARRAY[{}]){VARCHAR}[]::{to}[]", items.join(", "))
        } else {
            format!("ARRAY[{}]", items.iter().map(|item| format!("({item})::{to}")).collect::<Vec<_>>().join(", "))
        };
        Some((text, cast + 4))
    }

    /// Respells the `(a AND b)` that starts `((a AND b) AND c)`, and says where it ends.
    fn nested_condition(&self, at: usize) -> Option<(String, usize)> {
        if self.text(at) != "(" || self.text(at.checked_sub(1)?) != "(" {
            return None;
        }
        let close = self.ends[at];
        let after = close + if self.reads(close + 1, &["::", "boolean"]) { 3 } else { 1 };
        let operator = ["AND", "OR"].into_iter().find(|operator| self.reads(after, &[" ", operator, " "]))?;
        self.outermost(at + 1..close).find(|inner| self.text(*inner) == operator)?;
        let inner = self.spell(at + 1..close);
        Some((if self.exact { format!("({inner})::boolean") } else { inner }, after))
    }
}
