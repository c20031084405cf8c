//! The canonical text of a statement, whatever its spacing, comments, quotes and letter case.
//!
//! It depends on nothing outside the object, so the names of other objects are put in lower case.

use super::layout::{Clause, ColumnLayout, Layout};
use crate::engine::sqlite::syntax::{is_keyword, is_reserved, literal, spell};
use crate::schema::Object;
use crate::sql::{Token, TokenKind, TokenSlice};

/// The table whose columns an expression names.
pub struct Scope<'a> {
    pub table: &'a str,
    columns: Vec<&'a str>,
}

impl<'a> Scope<'a> {
    pub fn new(table: &'a str, columns: Vec<&'a str>) -> Self {
        Self { table, columns }
    }

    pub fn of(table: &'a Object) -> Self {
        Self::new(&table.key.name, table.columns().iter().map(|column| column.name.as_str()).collect())
    }

    /// A column's name as it was declared.
    pub fn column(&self, name: &str) -> Option<&'a str> {
        self.columns.iter().copied().find(|column| column.eq_ignore_ascii_case(name))
    }

    /// The columns that an expression names, in the table's order.
    pub fn columns_in(&self, words: &[Token]) -> Vec<String> {
        let names: Vec<String> = words.iter().filter(|word| !is_reserved(word)).filter_map(Token::identifier).collect();
        let named = self.columns.iter().filter(|column| names.iter().any(|name| name.eq_ignore_ascii_case(column)));
        named.map(|column| (*column).to_owned()).collect()
    }

    /// The columns in the list of a key or index. Empty when it has an expression.
    pub fn key_columns(&self, list: &[Token]) -> Vec<String> {
        let columns = list.items().into_iter().map(|item| Some(self.key_column(item)?.to_owned()));
        columns.collect::<Option<_>>().unwrap_or_default()
    }

    fn key_column(&self, item: &[Token]) -> Option<&'a str> {
        let plain = match item.get(1..)? {
            [collate, _, order @ ..] if collate.is_word("COLLATE") => order,
            order => order,
        };
        let ordered = plain.iter().all(|word| word.is_any_word(&["ASC", "DESC", "AUTOINCREMENT"]));
        self.column(&item.first()?.name()?).filter(|_| ordered)
    }

    /// Whether an expression has something in double quotes that is no column.
    pub fn has_quoted_string(&self, words: &[Token]) -> bool {
        words.iter().filter(|word| is_double_quoted(word)).filter_map(Token::name).any(|n| self.column(&n).is_none())
    }
}

pub fn is_double_quoted(word: &Token) -> bool {
    word.kind == TokenKind::QuotedIdentifier && word.text.starts_with('"')
}

/// A `CREATE TABLE` statement, one column or constraint a line.
pub fn table(scope: &Scope, layout: &Layout) -> String {
    let columns = layout.columns.iter().map(|layout| column(scope, layout));
    let lines: Vec<String> = columns.chain(layout.constraints.iter().map(|item| clause(scope, item))).collect();
    let text = format!("CREATE TABLE {} (\n  {}\n)", spell(scope.table), lines.join(",\n  "));
    spaced([text, options(layout.options)])
}

/// What follows a table's column list.
pub fn options(words: &[Token]) -> String {
    let options = [("STRICT", "STRICT"), ("WITHOUT", "WITHOUT ROWID")];
    options.iter().filter(|(word, _)| words.has_outer(word)).map(|(_, text)| *text).collect::<Vec<_>>().join(", ")
}

fn column(scope: &Scope, layout: &ColumnLayout) -> String {
    let clauses = layout.clauses.iter().map(|item| clause(scope, item));
    spaced([spell(&layout.name), data_type(layout.data_type)].into_iter().chain(clauses))
}

/// A column's declared type.
pub fn data_type(words: &[Token]) -> String {
    let mut text = String::new();
    for word in words {
        if word.kind != TokenKind::Symbol && text.ends_with(|c| !"(,+-".contains(c)) {
            text.push(' ');
        }
        text += &word.name().map_or_else(|| word.text.to_owned(), |name| spell(&name.to_ascii_uppercase()));
    }
    text
}

/// A constraint of a column or table.
pub fn clause(scope: &Scope, clause: &Clause) -> String {
    let name = clause.name.as_ref().map(|name| format!("CONSTRAINT {}", spell(name)));
    spaced([name.unwrap_or_default(), unnamed(scope, clause)])
}

/// A constraint without its name.
pub fn unnamed(scope: &Scope, clause: &Clause) -> String {
    if clause.is("DEFAULT") {
        return format!("DEFAULT {}", default_value(scope, clause));
    }
    let is_key = clause.is("PRIMARY") || clause.is("UNIQUE") || clause.is("FOREIGN");
    let (mut names_next, mut at_parent) = (false, false);
    spaced(clause.body.terms().map(|term| match term {
        [_, inside @ .., _] if at_parent => {
            let names = inside.items().into_iter().filter_map(|item| item.first().map(folded));
            format!("({})", names.collect::<Vec<_>>().join(", "))
        }
        [_, inside @ .., _] if is_key => key_list(scope, inside),
        [name] if std::mem::take(&mut names_next) => folded(name),
        [word] => {
            names_next = word.is_any_word(&["REFERENCES", "COLLATE"]);
            at_parent |= word.is_word("REFERENCES");
            word.text.to_ascii_uppercase()
        }
        group => expression(Some(scope), group),
    }))
}

/// The value of a `DEFAULT` clause. A name there is a string.
pub fn default_value(scope: &Scope, clause: &Clause) -> String {
    let constants = ["NULL", "TRUE", "FALSE", "CURRENT_DATE", "CURRENT_TIME", "CURRENT_TIMESTAMP"];
    match clause.body.get(1..).unwrap_or_default() {
        [word] if !word.is_any_word(&constants) && word.identifier().is_some() => {
            literal(&word.identifier().unwrap_or_default())
        }
        words => expression(Some(scope), words),
    }
}

fn key_list(scope: &Scope, list: &[Token]) -> String {
    let keys = list.items().into_iter().map(|item| match scope.key_column(item) {
        Some(column) => spaced([spell(column), expression(None, item.get(1..).unwrap_or_default())]),
        None => expression(Some(scope), item),
    });
    format!("({})", keys.collect::<Vec<_>>().join(", "))
}

/// A `CREATE INDEX` statement.
pub fn index(name: &str, unique: bool, scope: &Scope, keys: &[Token], filter: &[Token]) -> String {
    let head = format!("CREATE {}INDEX {} ON {}", if unique { "UNIQUE " } else { "" }, spell(name), spell(scope.table));
    spaced([head, key_list(scope, keys), expression(Some(scope), filter)])
}

/// A `CREATE VIRTUAL TABLE` statement. The module reads its arguments, so only their spacing changes.
pub fn virtual_table(name: &str, module: &str, arguments: &[&[Token]]) -> String {
    let head = format!("CREATE VIRTUAL TABLE {} USING {}", spell(name), spell(module));
    let argument = |words: &&[Token]| {
        let mut text = String::new();
        let mut before: Option<&Token> = None;
        for word in *words {
            if before.is_some_and(|b| b.end() < word.offset && !b.is_symbol("=") && !word.is_symbol("=")) {
                text.push(' ');
            }
            text += word.text;
            before = Some(word);
        }
        text
    };
    match arguments {
        [] => head,
        _ => format!("{head} (\n  {}\n)", arguments.iter().map(argument).collect::<Vec<_>>().join(",\n  ")),
    }
}

/// A `CREATE VIEW` or `CREATE TRIGGER` statement, one clause a line.
pub fn program(keyword: &str, name: &str, body: &[Token]) -> String {
    format!("CREATE {keyword} {} {}", spell(name), expression(None, body))
}

fn spaced(pieces: impl IntoIterator<Item = String>) -> String {
    pieces.into_iter().filter(|piece| !piece.is_empty()).collect::<Vec<_>>().join(" ")
}

fn folded(word: &Token) -> String {
    word.name().map_or_else(|| word.text.to_owned(), |name| spell(&name.to_ascii_lowercase()))
}

/// What a token is to its neighbours.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    Keyword,
    /// A name, a value or a closing parenthesis.
    Operand,
    Operator,
    /// No space follows it: an opening parenthesis, a dot or a sign.
    Prefix,
}

/// An expression over a table's columns or, with no scope, the body of a view or trigger.
fn expression(scope: Option<&Scope>, words: &[Token]) -> String {
    let mut text = String::new();
    let mut last = Role::Prefix;
    // For each open parenthesis, whether it lists values.
    let mut groups: Vec<bool> = Vec::new();
    let mut before: Option<&Token> = None;
    for (at, word) in words.iter().enumerate() {
        let place = Place { before, after: words.get(at + 1), last, in_values: groups.last() == Some(&true) };
        let (role, piece) = render(scope, word, &place);
        if scope.is_none() && groups.is_empty() && role == Role::Keyword {
            text += place.line_break(word);
        }
        let is_call = word.is_symbol("(") && (last == Role::Operand || place.follows(&["CAST", "RAISE", "REPLACE"]));
        let tight = is_call || [",", ")", ".", ";"].iter().any(|symbol| word.is_symbol(symbol));
        // Two minus signs in a row would start a comment.
        if !tight && last != Role::Prefix && !text.ends_with([' ', '\n']) || text.ends_with('-') && piece == "-" {
            text.push(' ');
        }
        text += &piece;
        if word.is_symbol("(") {
            groups.push(place.follows(&["IN", "VALUES"]));
        } else if word.is_symbol(")") {
            groups.pop();
        }
        (before, last) = (Some(word), role);
    }
    text
}

/// What surrounds a token.
struct Place<'t, 'a> {
    before: Option<&'t Token<'a>>,
    after: Option<&'t Token<'a>>,
    last: Role,
    in_values: bool,
}

impl Place<'_, '_> {
    fn follows(&self, texts: &[&str]) -> bool {
        self.before.is_some_and(|word| texts.iter().any(|text| word.is(text)))
    }

    fn precedes(&self, symbol: &str) -> bool {
        self.after.is_some_and(|word| word.is_symbol(symbol))
    }

    /// Whether double quotes here more likely hold a string than a name, where no table can tell.
    fn expects_value(&self) -> bool {
        self.follows(&["=", "==", "<>", "!=", "||", "LIKE", "GLOB", "THEN", "ELSE"])
            || self.in_values && self.follows(&["(", ","])
    }

    fn line_break(&self, keyword: &Token) -> &'static str {
        let clauses = ["SELECT", "FROM", "WHERE", "GROUP", "HAVING", "ORDER", "LIMIT", "UNION", "EXCEPT", "INTERSECT"];
        let joins = ["JOIN", "LEFT", "RIGHT", "FULL", "INNER", "CROSS", "NATURAL"];
        if self.before.is_none() {
            ""
        } else if keyword.is_word("BEGIN") || keyword.is_word("END") && self.follows(&[";"]) {
            "\n"
        } else if self.follows(&[";", "BEGIN"])
            || keyword.is_any_word(&clauses) && !self.follows(&["DELETE", "DISTINCT"])
            || keyword.is_any_word(&joins) && self.last == Role::Operand
        {
            "\n  "
        } else {
            ""
        }
    }
}

fn render(scope: Option<&Scope>, word: &Token, place: &Place) -> (Role, String) {
    let Some(name) = word.identifier() else {
        let role = match word.text {
            "(" | "." | "~" => Role::Prefix,
            "+" | "-" if place.last != Role::Operand => Role::Prefix,
            text if word.kind == TokenKind::Symbol && text != ")" => Role::Operator,
            _ => Role::Operand,
        };
        return (role, word.text.to_owned());
    };
    let qualifies = place.precedes(".") || place.precedes("(") || place.follows(&["COLLATE"]);
    let can_be_column = !qualifies && !is_reserved(word) && (place.last != Role::Operand || !is_keyword(word));
    let text = match scope.map(|scope| scope.column(&name)) {
        Some(Some(column)) if can_be_column => spell(column),
        _ if is_keyword(word) && !place.follows(&["."]) && !place.precedes(".") => {
            let is_value = word.is_any_word(&["NULL", "TRUE", "FALSE", "END"]);
            return (if is_value { Role::Operand } else { Role::Keyword }, name.to_ascii_uppercase());
        }
        Some(None) if is_double_quoted(word) && !qualifies && !place.follows(&["."]) => literal(&name),
        None if is_double_quoted(word) && !qualifies && place.expects_value() => word.text.to_owned(),
        // An alias names a column of the view, so its letter case shows.
        None if place.follows(&["AS"]) => spell(&name),
        _ => folded(word),
    };
    (Role::Operand, text)
}
