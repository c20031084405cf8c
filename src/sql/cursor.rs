//! A reading position in the code tokens of a statement.

use super::{Name, Token};

/// The tokens that are still to be read. Copy it to look ahead.
#[derive(Debug, Clone, Copy)]
pub(super) struct Cursor<'a>(pub &'a [Token<'a>]);

impl<'a> Cursor<'a> {
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    pub fn skip(self, count: usize) -> Self {
        Self(self.0.get(count..).unwrap_or_default())
    }

    pub fn take(&mut self) -> Option<&'a Token<'a>> {
        let (first, rest) = self.0.split_first()?;
        self.0 = rest;
        Some(first)
    }

    /// Whether these words and symbols, written with spaces between them, come next.
    pub fn at(mut self, phrase: &str) -> bool {
        self.eat(phrase)
    }

    pub fn at_any(mut self, phrases: &[&str]) -> bool {
        self.eat_any(phrases)
    }

    /// Passes the phrase if it comes next.
    pub fn eat(&mut self, phrase: &str) -> bool {
        // Most phrases differ in their first letter, and this is the hottest test of a split.
        let initial = |text: &str| text.as_bytes().first().map(u8::to_ascii_lowercase);
        if self.0.first().is_none_or(|next| initial(next.text) != initial(phrase)) {
            return false;
        }
        let mut ahead = *self;
        let found =
            phrase.split(' ').all(|part| ahead.take().is_some_and(|next| next.is_word(part) || next.is_symbol(part)));
        if found {
            *self = ahead;
        }
        found
    }

    pub fn eat_any(&mut self, phrases: &[&str]) -> bool {
        phrases.iter().any(|phrase| self.eat(phrase))
    }

    /// Passes any run of these phrases.
    pub fn eat_all(&mut self, phrases: &[&str]) {
        while self.eat_any(phrases) {}
    }

    /// Passes one token, or a whole group in parentheses, brackets or `CASE ... END`.
    pub fn step(&mut self) {
        let (mut groups, mut cases) = (0_usize, 0_usize);
        while let Some(token) = self.take() {
            match token.text {
                "(" | "[" => groups += 1,
                ")" | "]" => groups = groups.saturating_sub(1),
                "." if groups == 0 && cases > 0 => drop(self.take()),
                _ if groups == 0 && token.is_word("case") => cases += 1,
                _ if groups == 0 && token.is_word("end") => cases = cases.saturating_sub(1),
                _ => {}
            }
            if groups == 0 && cases == 0 {
                break;
            }
        }
    }

    /// Moves to the first of the phrases outside any group, or to the end, and gives what it passed.
    pub fn until(&mut self, phrases: &[&str]) -> Self {
        let start = self.0;
        while !self.is_empty() && !self.at_any(phrases) {
            // A word after a dot is a name, whatever it spells.
            if self.eat(".") {
                self.take();
            } else {
                self.step();
            }
        }
        Self(&start[..start.len() - self.0.len()])
    }

    /// What follows the first of the phrases outside any group.
    pub fn after(mut self, phrases: &[&str]) -> Option<Self> {
        self.until(phrases);
        self.eat_any(phrases).then_some(self)
    }

    /// Whether the phrase stands outside any group.
    pub fn has(self, phrase: &str) -> bool {
        self.after(&[phrase]).is_some()
    }

    /// Passes the parentheses that come next, and gives what is between them.
    pub fn group(&mut self) -> Option<Self> {
        let start = self.0;
        self.at("(").then(|| {
            self.step();
            Self(start.get(1..start.len() - self.0.len() - 1).unwrap_or_default())
        })
    }

    /// The parts between the separators that stand outside any group.
    pub fn parts(mut self, separators: &[&str]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            (!self.is_empty()).then(|| {
                let part = self.until(separators);
                self.eat_any(separators);
                part
            })
        })
    }

    /// The parts between commas.
    pub fn list(self) -> impl Iterator<Item = Self> {
        self.parts(&[","])
    }

    pub fn identifier(&mut self) -> Option<String> {
        self.take()?.name()
    }

    /// Reads a name with dots in it, and keeps its last two parts.
    pub fn name(&mut self) -> Option<Name> {
        let mut name = Name { schema: None, name: self.identifier()? };
        while !self.at(". *") && self.eat(".") {
            name = Name { schema: Some(name.name), name: self.identifier()? };
        }
        Some(name)
    }
}
