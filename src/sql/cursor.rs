//! Reading the code tokens of a statement: [`TokenSlice`] searches them, and [`Cursor`] walks through them.
//!
//! Both take *phrases*: words, symbols or numbers with spaces between them, in any letter case, such as `not null`.

use std::ops::Range;

use super::{Name, Token};

/// Searches in code tokens. In these phrases, `A|B` stands for either word.
pub(crate) trait TokenSlice<'a>: AsRef<[Token<'a>]> {
    /// Whether the tokens start with the phrase.
    fn starts(&self, phrase: &str) -> bool {
        self.reads(0, phrase)
    }

    /// Whether the phrase stands at the token `at`.
    fn reads(&self, at: usize, phrase: &str) -> bool {
        let mut tokens = self.as_ref().iter().skip(at);
        phrase.split(' ').all(|choices| tokens.next().is_some_and(|token| choices.split('|').any(|it| token.is(it))))
    }

    /// Where the phrase first stands, at any depth.
    fn find(&self, phrase: &str) -> Option<usize> {
        // Most tokens are ruled out by the first word, so the phrase is not taken apart for each.
        let first: Vec<&str> = phrase.split(' ').next().unwrap_or_default().split('|').collect();
        let tokens = self.as_ref();
        (0..tokens.len()).find(|&at| first.iter().any(|word| tokens[at].is(word)) && self.reads(at, phrase))
    }

    /// Whether the phrase stands anywhere, at any depth.
    fn has(&self, phrase: &str) -> bool {
        self.find(phrase).is_some()
    }

    /// Where the phrase first stands outside parentheses.
    fn find_outer(&self, phrase: &str) -> Option<usize> {
        let mut depth = 0;
        self.as_ref().iter().enumerate().position(|(at, token)| {
            depth += token.nesting();
            depth == 0 && self.reads(at, phrase)
        })
    }

    fn has_outer(&self, phrase: &str) -> bool {
        self.find_outer(phrase).is_some()
    }

    /// Whether one of the tokens is this identifier, in any letter case.
    fn names(&self, name: &str) -> bool {
        self.as_ref().iter().any(|token| token.is_name(name))
    }

    /// The pieces between the separators that stand outside parentheses. A separator is one token.
    fn split_outer(&self, separators: &[&str]) -> Vec<&[Token<'a>]> {
        let mut depth = 0;
        let pieces = self.as_ref().split(|token| {
            depth += token.nesting();
            depth == 0 && separators.iter().any(|it| token.is(it))
        });
        pieces.collect()
    }

    /// The items of a list with commas.
    fn items(&self) -> Vec<&[Token<'a>]> {
        self.split_outer(&[","]).into_iter().filter(|item| !item.is_empty()).collect()
    }

    /// The single tokens and the whole groups in parentheses, in order.
    fn terms<'t>(&'t self) -> impl Iterator<Item = &'t [Token<'a>]>
    where
        'a: 't,
    {
        let mut depth = 0;
        self.as_ref().split_inclusive(move |token| {
            depth = 0.max(depth + token.nesting());
            depth == 0
        })
    }

    /// What comes before, inside and after the first parentheses.
    fn around_group(&self) -> [&[Token<'a>]; 3] {
        let tokens = self.as_ref();
        let (head, rest) = tokens.split_at(self.find("(").unwrap_or(tokens.len()));
        let (group, tail) = rest.split_at(rest.terms().next().map_or(0, <[_]>::len));
        [head, group.get(1..group.len().saturating_sub(1)).unwrap_or_default(), tail]
    }

    /// The bytes from the first token to the end of the last.
    fn span(&self) -> Option<Range<usize>> {
        Some(self.as_ref().first()?.offset..self.as_ref().last()?.end())
    }
}

impl<'a> TokenSlice<'a> for [Token<'a>] {}

/// `text` with some of its ranges replaced. They must not overlap.
pub(crate) fn splice(text: &str, mut edits: Vec<(Range<usize>, String)>) -> String {
    edits.sort_by_key(|(range, _)| range.start);
    let (mut result, mut done) = (String::with_capacity(text.len()), 0);
    for (range, replacement) in edits {
        result.push_str(&text[done..range.start]);
        result.push_str(&replacement);
        done = range.end;
    }
    result + &text[done..]
}

/// The tokens that are still to be read. Copy it to look ahead.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Cursor<'a>(pub &'a [Token<'a>]);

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
        let found = phrase.split(' ').all(|part| ahead.take().is_some_and(|next| next.is(part)));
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

    /// Whether the phrase stands ahead, outside any group.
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
