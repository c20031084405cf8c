//! Where the columns and constraints of a `CREATE TABLE` statement are.

use crate::sql::{Token, TokenSlice};

const TABLE_CONSTRAINTS: [&str; 5] = ["CONSTRAINT", "PRIMARY", "UNIQUE", "CHECK", "FOREIGN"];

/// The tokens of a `CREATE TABLE` statement, by role.
pub struct Layout<'t, 'a> {
    pub columns: Vec<ColumnLayout<'t, 'a>>,
    pub constraints: Vec<Clause<'t, 'a>>,
    /// What follows the closing parenthesis.
    pub options: &'t [Token<'a>],
    /// The byte at which `ADD COLUMN` puts a column: the comma or parenthesis after the last one.
    pub columns_end: usize,
}

/// One column definition.
pub struct ColumnLayout<'t, 'a> {
    pub name: String,
    pub data_type: &'t [Token<'a>],
    pub clauses: Vec<Clause<'t, 'a>>,
    /// The bytes that it takes up in the statement.
    pub span: std::ops::Range<usize>,
}

/// One constraint of a column or table.
pub struct Clause<'t, 'a> {
    /// The name after `CONSTRAINT`.
    pub name: Option<String>,
    pub body: &'t [Token<'a>],
}

impl Clause<'_, '_> {
    /// Whether it starts with this keyword.
    pub fn is(&self, keyword: &str) -> bool {
        self.body.starts(keyword)
    }
}

impl<'t, 'a> Layout<'t, 'a> {
    pub fn of(statement: &'t [Token<'a>]) -> Self {
        let [_, inside, options] = statement.around_group();
        let mut items = inside.items();
        let is_constraint = |item: &&[Token]| item.first().is_some_and(|word| word.is_any_word(&TABLE_CONSTRAINTS));
        let constraints = items.split_off(items.iter().position(is_constraint).unwrap_or(items.len()));
        let columns: Vec<_> = items.into_iter().filter_map(ColumnLayout::of).collect();
        let last = columns.last().map_or(0, |column| column.span.end);
        Self {
            columns,
            // The commas between a table's constraints are optional.
            constraints: constraints.into_iter().flat_map(|item| clauses(item, false).1).collect(),
            options,
            columns_end: statement.iter().find(|token| token.offset >= last).map_or(last, |token| token.offset),
        }
    }
}

impl<'t, 'a> ColumnLayout<'t, 'a> {
    fn of(item: &'t [Token<'a>]) -> Option<Self> {
        let (name, rest) = item.split_first()?;
        let (data_type, clauses) = clauses(rest, true);
        Some(Self { name: name.name()?, data_type, clauses, span: name.offset..item.last()?.end() })
    }

    /// Its first clause that starts with this keyword.
    pub fn clause(&self, keyword: &str) -> Option<&Clause<'t, 'a>> {
        self.clauses.iter().find(|clause| clause.is(keyword))
    }

    /// Whether it has `NOT NULL`.
    pub fn not_null(&self) -> bool {
        self.clause("NOT").is_some()
    }

    /// The clause that computes it.
    pub fn generator(&self) -> Option<&Clause<'t, 'a>> {
        self.clause("GENERATED").or(self.clause("AS"))
    }
}

/// Splits tokens into what comes before the first clause, and the clauses.
fn clauses<'t, 'a>(tokens: &'t [Token<'a>], of_column: bool) -> (&'t [Token<'a>], Vec<Clause<'t, 'a>>) {
    let mut starts: Vec<usize> = Vec::new();
    let mut at = 0;
    for term in tokens.terms() {
        let named = starts.last().is_some_and(|start| *start + 2 >= at && tokens[*start].is_word("CONSTRAINT"));
        if !named && starts_clause(tokens, at, of_column) {
            starts.push(at);
        }
        at += term.len();
    }
    starts.push(tokens.len());
    let clauses = starts.windows(2).map(|bounds| match &tokens[bounds[0]..bounds[1]] {
        [keyword, name, body @ ..] if keyword.is_word("CONSTRAINT") => Clause { name: name.name(), body },
        body => Clause { name: None, body },
    });
    (&tokens[..starts[0]], clauses.collect())
}

fn starts_clause(tokens: &[Token], at: usize, of_column: bool) -> bool {
    let is = |at: usize, words: &[&str]| tokens.get(at).is_some_and(|token| token.is_any_word(words));
    let before = at.wrapping_sub(1);
    is(at, &TABLE_CONSTRAINTS)
        || of_column
            && (is(at, &["COLLATE", "REFERENCES"])
                || is(at, &["DEFAULT"]) && !is(before, &["SET"])
                || is(at, &["NULL"]) && !is(before, &["NOT", "SET", "DEFAULT"])
                || is(at, &["NOT"]) && is(at + 1, &["NULL"])
                || is(at, &["GENERATED"]) && is(at + 1, &["ALWAYS"])
                || is(at, &["AS"]) && !is(before, &["ALWAYS"]))
}
