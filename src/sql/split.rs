//! Cuts a script into the statements that the engine's own client would send.

use std::ops::Range;

use super::cursor::Cursor;
use super::gist::Gist;
use super::lexer::{Lexer, nested_comment};
use super::{Control, Dialect, Hint, Statement, Token, TokenKind, analyze, block, client, is_false_space};
use crate::words::thousands;
use crate::{Error, Result};

/// The statements of a script. An error starts with the line, as in `line 3: ...`.
pub fn split(sql: &str, dialect: Dialect) -> Result<Vec<Statement>> {
    split_from(sql, dialect, 1)
}

/// Like [`split`], for a part of a file that starts on `first_line`.
pub fn split_from(sql: &str, dialect: Dialect, first_line: usize) -> Result<Vec<Statement>> {
    let mut splitter = Splitter {
        sql,
        dialect,
        lexer: Lexer::new(sql, dialect),
        keeps_comments: false,
        counted: (0, first_line),
        pending: Pending::default(),
        statements: Vec::new(),
    };
    while let Some(token) = splitter.next_token() {
        splitter.read(token).map_err(|error| error.context(format!("line {}", splitter.line_at(token.offset))))?;
    }
    splitter.finish();
    Ok(splitter.statements)
}

/// After this line, MySQL routines keep their comments, as under the client's `--comments`.
pub const KEEP_COMMENTS: &str = "-- instep: keep-comments";

/// How deep parentheses, blocks and comments may nest. Every engine's parser gives up sooner.
pub const MAX_NESTING: usize = 50_000;

/// How many tokens a statement may have, besides the rows of an `INSERT`.
const MAX_TOKENS: usize = 1_000_000;

/// The statement that is being read.
#[derive(Default)]
struct Pending<'a> {
    span: Option<Range<usize>>,
    code: Gist<'a>,
    /// The token after the last semicolon.
    piece: usize,
    blocks: usize,
}

impl<'a> Pending<'a> {
    fn push(&mut self, token: Token<'a>) {
        self.span.get_or_insert(token.offset..token.offset).end = token.end();
        if token.kind != TokenKind::VersionMark {
            self.code.push(token);
        }
    }

    /// Refuses a statement whose tokens would fill the memory. `last` may be the body of a routine or a block.
    fn check_length(&self, last: Token) -> Result<()> {
        let is_body = last.text.len() > MAX_TOKENS
            && self.code.tokens.first().is_some_and(|it| it.is_any_word(&["do", "create"]));
        let body = is_body.then(|| last.string_value()).flatten();
        let inner = body.map_or(0, |body| super::tokens(&body, last.dialect).filter(|it| !it.is_trivia()).count());
        if self.code.tokens.len() + inner <= MAX_TOKENS {
            return Ok(());
        }
        Err(Error::input(format!("the statement has more than the limit of {} tokens", thousands(MAX_TOKENS as u64)))
            .hint("split it, or put its values into a table with INSERT ... VALUES, whose rows do not count"))
    }
}

struct Splitter<'a> {
    sql: &'a str,
    dialect: Dialect,
    lexer: Lexer<'a>,
    /// A byte and its line, so that lines are counted once.
    counted: (usize, usize),
    /// [`KEEP_COMMENTS`] has been read.
    keeps_comments: bool,
    pending: Pending<'a>,
    statements: Vec<Statement>,
}

impl<'a> Splitter<'a> {
    fn next_token(&mut self) -> Option<Token<'a>> {
        // No statement starts with a pasted space, the byte-order mark of a joined file, or Ctrl-Z.
        if self.pending.span.is_none() {
            let rest = self.sql[self.lexer.position..].trim_start_matches(is_false_space);
            self.lexer.position = self.sql.len() - rest.len();
            // The old delimiter does not cut the word that replaces it.
            self.lexer.delimiter.take_if(|_| client::starts_with_delimiter(rest));
        }
        self.lexer.next()
    }

    fn read(&mut self, token: Token<'a>) -> Result<()> {
        if self.ends_at_delimiter(token) {
            return Ok(());
        }
        match token.kind {
            TokenKind::Space => {}
            TokenKind::Comment if self.dialect.syntax().nested_comments && token.text.starts_with("/*") => {
                check_nesting("comments", nested_comment(token.text.as_bytes()).map_or(0, |(_, depth)| depth))?;
            }
            TokenKind::Comment => self.keeps_comments |= token.text.trim_end() == KEEP_COMMENTS,
            TokenKind::Unterminated => return Err(unterminated(token)),
            TokenKind::Symbol if token.text == ";" => self.semicolon(token)?,
            _ if self.client_command(token)? => {}
            _ => self.pending.push(token),
        }
        self.pending.check_length(token)?;
        check_nesting("parentheses", self.pending.code.parentheses)?;
        check_nesting("blocks", self.pending.blocks)
    }

    /// Ends the statement if the delimiter starts in `token`, as it does in `END$$`.
    fn ends_at_delimiter(&mut self, token: Token<'a>) -> bool {
        let Some(delimiter) = self.lexer.delimiter else { return false };
        let bare = matches!(token.kind, TokenKind::Word | TokenKind::Number | TokenKind::Symbol);
        let reach = if bare { token.text.len() } else { 1 };
        let rest = &self.sql.as_bytes()[token.offset..];
        let Some(at) = (0..reach).find(|at| rest[*at..].starts_with(delimiter.as_bytes())) else { return false };
        if at > 0 {
            self.pending.push(Token { text: &token.text[..at], ..token });
        }
        self.lexer.position = token.offset + at + delimiter.len();
        self.finish();
        true
    }

    fn semicolon(&mut self, token: Token<'a>) -> Result<()> {
        let (pending, client) = (&mut self.pending, &self.dialect.syntax().client);
        if client.semicolons_in_parentheses && pending.code.parentheses > 0 {
            pending.push(token);
            return Ok(());
        }
        pending.blocks =
            block::open_after(Cursor(&pending.code.tokens).skip(pending.piece), pending.blocks, self.dialect);
        if pending.blocks > 0 || self.lexer.in_version_mark {
            pending.push(token);
            pending.piece = pending.code.tokens.len();
            return Ok(());
        }
        let code = Cursor(&pending.code.tokens);
        let has_rows = client.copy_from_stdin && code.at("copy") && code.has("from stdin");
        self.finish();
        if has_rows { self.read_rows() } else { Ok(()) }
    }

    fn read_rows(&mut self) -> Result<()> {
        let rest_of_line = self.take_line(self.lexer.position);
        if !super::code_tokens(rest_of_line, self.dialect).is_empty() {
            return Err(Error::input("the rows of COPY ... FROM stdin must start on the next line"));
        }
        let (rows, length) = client::copy_rows(&self.sql[self.lexer.position..]);
        self.lexer.position += length;
        if let Some(copy) = self.statements.last_mut() {
            copy.copy_data = Some(rows.to_owned());
        }
        Ok(())
    }

    /// Deals with `token` and the rest of its line if they are meant for the client.
    fn client_command(&mut self, token: Token<'a>) -> Result<bool> {
        let client = &self.dialect.syntax().client;
        let rest = &self.sql[token.offset..];
        match rest.as_bytes() {
            [b'\\', b'N', ..] if client.backslash_null => return Ok(false),
            [b'\\', b'g' | b'G'] | [b'\\', b'g' | b'G', ..=b' ', ..] if client.backslash_commands => {
                self.lexer.position += 1;
                self.finish();
            }
            [b'\\', ..] if client.backslash_commands => self.skip_command(token)?,
            _ if self.pending.span.is_some() => return Ok(false),
            _ if client.commands.iter().any(|command| token.is(command)) => self.skip_command(token)?,
            _ if client.comment.is_some_and(|start| rest.starts_with(start)) => drop(self.take_line(token.offset)),
            _ if client.delimiter_command && token.is_word("delimiter") => {
                self.lexer.delimiter =
                    Some(client::delimiter(self.take_line(token.end()))?).filter(|text| *text != ";");
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn skip_command(&mut self, token: Token) -> Result<()> {
        client::skip_command(self.take_line(token.offset), self.dialect)
    }

    /// Moves to the next line, and gives the text from `start` to there.
    fn take_line(&mut self, start: usize) -> &'a str {
        let line = self.sql[start..].split_inclusive('\n').next().unwrap_or_default();
        self.lexer.position = start + line.len();
        line
    }

    fn line_at(&mut self, offset: usize) -> usize {
        let (from, line) = self.counted;
        let passed = self.sql.get(from..offset).unwrap_or_default();
        self.counted = (offset, line + passed.bytes().filter(|c| *c == b'\n').count());
        self.counted.1
    }

    fn finish(&mut self) {
        let Pending { span, code: Gist { tokens, .. }, piece, blocks } = std::mem::take(&mut self.pending);
        let Some(mut span) = span.filter(|_| !tokens.is_empty()) else { return };
        let code = Cursor(&tokens);
        let control = control(code);
        let mut hints = if control.is_some() { Vec::new() } else { analyze::hints(code, self.dialect) };
        // A block that never closes may have swallowed the statements after it.
        if blocks > 0 && block::open_after(code.skip(piece), blocks, self.dialect) > 0 {
            hints.push(Hint::Unknown);
        }
        // A seed file has a million statements, each with one hint and room for four.
        hints.shrink_to_fit();
        if let Some(escapes) = backslash_setting(code) {
            self.lexer.backslash_escapes = escapes;
        }
        let line = self.line_at(span.start);
        let syntax = self.dialect.syntax();
        if syntax.stores_space_after_index && tokens.iter().skip(1).take(2).any(|token| token.is_word("INDEX")) {
            let rest = &self.sql[span.end..];
            let is_stored = tokens[0].is_word("CREATE") && rest.trim_start().starts_with(';');
            span.end += if is_stored { rest.len() - rest.trim_start().len() } else { 0 };
        }
        let is_stripped =
            syntax.client.strips_comments && !self.keeps_comments && block::inline_body(code, self.dialect).is_some();
        let sql = if is_stripped {
            client::without_comments(&self.sql[span], self.dialect)
        } else {
            self.sql[span].to_owned()
        };
        self.statements.push(Statement { sql, line, copy_data: None, control, hints });
    }
}

fn check_nesting(what: &str, depth: usize) -> Result<()> {
    if depth <= MAX_NESTING {
        return Ok(());
    }
    Err(Error::input(format!("{what} are nested deeper than the limit of {}", thousands(MAX_NESTING as u64))))
}

fn unterminated(token: Token) -> Error {
    let what = if token.text.starts_with("/*") { "comment" } else { "quote" };
    let start: String = token.text.lines().next().unwrap_or_default().chars().take(40).collect();
    Error::input(format!("this {what} is never closed: {start}"))
}

fn control(code: Cursor) -> Option<Control> {
    if code.at_any(&["begin", "start transaction"]) && !code.at("begin not") {
        Some(Control::Begin)
    } else if code.skip(1).at("prepared") {
        None
    } else if code.at_any(&["commit", "end"]) {
        // A stray `END IF` is an error for the server to report.
        let known = ["work", "transaction", "and", "no", "release"];
        (code.0.len() == 1 || code.skip(1).at_any(&known)).then_some(Control::Commit)
    } else {
        (code.at_any(&["rollback", "abort"]) && !code.has("to")).then_some(Control::Rollback)
    }
}

/// Whether backslashes escape after this statement, if it is one that decides that.
fn backslash_setting(mut code: Cursor) -> Option<bool> {
    if !code.eat("set") || code.0.first()?.dialect.syntax().escapes.is_none() {
        return None;
    }
    code.eat_any(&["session", "local"]);
    if code.eat("standard_conforming_strings") {
        return Some(["off", "false", "0"].contains(&code.0.last()?.text.trim_matches('\'').to_lowercase().as_str()));
    }
    let mode = code.after(&["sql_mode =", ". sql_mode ="])?.until(&[","]);
    Some(!mode.0.iter().any(|token| token.text.to_lowercase().contains("no_backslash_escapes")) || mode.at("replace"))
}
