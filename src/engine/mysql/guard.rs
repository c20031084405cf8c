//! Keeps a script away from files and other databases under a hook, and inside its database on a scratch one.

use std::ops::Range;

use super::connection::Connection;
use super::row::cell;
use super::text::{escaped, lex, qualifiers, string};
use crate::engine::outside_own_database;
use crate::sql::{Dialect, Hint, Token, TokenKind, TokenSlice, body_hints, gist, splice, split};
use crate::{Error, Result};

/// How the statements that act on the whole server start.
const SERVER_WIDE: &str = "GRANT,REVOKE,KILL,SHUTDOWN,FLUSH,RESET,PURGE,INSTALL,UNINSTALL,BINLOG,BACKUP,CLONE,RESTART,\
    CHANGE MASTER,CHANGE REPLICATION,START SLAVE,START REPLICA,START ALL,STOP,SET PASSWORD,SET DEFAULT ROLE,\
    RENAME USER,ALTER INSTANCE,LOCK INSTANCE";
/// What `CREATE`, `ALTER` and `DROP` can name that belongs to no database.
const SERVER_OBJECTS: [&str; 8] = ["USER", "ROLE", "SERVER", "TABLESPACE", "LOGFILE", "RESOURCE", "DATABASE", "SCHEMA"];
/// What `ALTER DATABASE` goes on with when it names none.
const DATABASE_OPTIONS: [&str; 6] = ["DEFAULT", "CHARACTER", "CHARSET", "CHAR", "COLLATE", "COMMENT"];
/// The words after which a statement can start inside a body.
const BODY_STARTS: [&str; 9] = ["BEGIN", "ATOMIC", "THEN", "ELSE", "DO", "LOOP", "REPEAT", "ROW", "FOR"];

type Edits = Vec<(Range<usize>, String)>;

/// What to send for `sql`, or `None` to skip it. `conn` is the session in which it will run.
/// With `home`, it may write to that database alone.
pub fn vet(
    sql: &str,
    conn: &mut Connection,
    sandbox: Option<&mut Sandbox>,
    confined: bool,
    home: Option<&str>,
) -> Result<Option<String>> {
    let tokens = gist(sql, Dialect::Mysql);
    if let Some(source) = dynamic_source(sql, &tokens) {
        let row = conn.row(&format!("SELECT CONVERT(({}) USING utf8mb4)", &sql[source.clone()]))?;
        let inner = cell(&row, 0);
        // The server says what is wrong with a NULL, or with dynamic SQL in dynamic SQL.
        if !inner.is_empty() && dynamic_source(&inner, &lex(&inner)).is_none() {
            let inner = vet(&inner, conn, sandbox, confined, home)?.unwrap_or_else(|| "DO 0".to_owned());
            let variable = format!("SET @instep_sql = {}; ", string(&inner));
            return Ok(Some(variable + &splice(sql, vec![(source, "@instep_sql".to_owned())])));
        }
    }
    if confined {
        refuse_files(&tokens)?;
    }
    match sandbox {
        Some(sandbox) => sandbox.contain(sql, &tokens),
        None => match home.and_then(|home| other_database(sql, &tokens, home)) {
            Some(other) => Err(outside_own_database(&format!("the database {other}"))),
            None => Ok(Some(sql.to_owned())),
        },
    }
}

/// A database besides `home` that a statement enters or writes to, or that the code which it defines would.
fn other_database(sql: &str, tokens: &[Token], home: &str) -> Option<String> {
    let is_other = |name: &String| !name.eq_ignore_ascii_case(home);
    let mut entered = (0..tokens.len()).filter(|&at| may_start_statement(tokens, at)).filter_map(|at| {
        let phrases = ["USE", "DROP DATABASE|SCHEMA IF EXISTS", "DROP|ALTER|REPLACE DATABASE|SCHEMA"];
        let rest = &tokens[at + if tokens.reads(at, "CREATE OR") { 2 } else { 0 }..];
        let name = rest.get(phrases.iter().find(|phrase| rest.starts(phrase))?.split(' ').count())?;
        name.name().filter(|_| !name.is_any_word(&["INDEX", "KEY"]) && !name.is_any_word(&DATABASE_OPTIONS))
    });
    if let Some(other) = entered.find(is_other) {
        return Some(other);
    }
    let qualifiers = qualifiers(tokens);
    let mut named = qualifiers.iter().filter_map(|&at| Some((at, tokens[at].name().filter(is_other)?))).peekable();
    named.peek()?;
    if let Some((_, other)) = named.find(|(at, _)| tokens[..*at].last().is_some_and(|it| it.is_word("CALL"))) {
        return Some(other);
    }
    let hints = split(sql, Dialect::Mysql).unwrap_or_default().into_iter().flat_map(|statement| statement.hints);
    let mut changed = hints.chain(body_hints(sql, Dialect::Mysql)).flat_map(|hint| match hint {
        Hint::Create(_, name) | Hint::Alter(_, name) | Hint::Drop(_, name) => vec![name],
        Hint::Insert(name) | Hint::Update(name) | Hint::Delete(name) => vec![name],
        Hint::Rename { from, to, .. } => vec![from, to],
        _ => Vec::new(),
    });
    changed.find_map(|name| name.schema.filter(is_other))
}

/// The expression whose value a `PREPARE` or an `EXECUTE IMMEDIATE` runs.
fn dynamic_source(sql: &str, tokens: &[Token]) -> Option<Range<usize>> {
    let skip = [("PREPARE", 3), ("EXECUTE IMMEDIATE", 2)].iter().find(|(phrase, _)| tokens.starts(phrase))?.1;
    let rest = tokens.get(skip..).filter(|_| !tokens.has(";"))?;
    rest.split_outer(&["USING"])[0].span().filter(|range| range.end <= sql.len())
}

fn runs_strings(tokens: &[Token]) -> bool {
    tokens.has("PREPARE") || tokens.has("EXECUTE IMMEDIATE")
}

fn refuse_files(tokens: &[Token]) -> Result<()> {
    let phrases = ["INTO OUTFILE", "INTO DUMPFILE", "LOAD DATA", "LOAD XML", "LOAD_FILE", "SONAME"];
    let suspect = |at: &usize| tokens[*at].is_any_word(&["INTO", "LOAD", "LOAD_FILE", "SONAME"]);
    let mut places = (0..tokens.len()).filter(suspect);
    let found = places.find_map(|at| phrases.into_iter().find(|phrase| tokens[at..].starts(phrase)));
    let quoted_call = |pair: &[Token]| pair[1].is_symbol("(") && pair[0].is_name("LOAD_FILE");
    if let Some(phrase) = found.or_else(|| tokens.windows(2).any(quoted_call).then_some("LOAD_FILE")) {
        return Err(Error::refused(format!("{phrase} reaches the server's files, which a hook may not do"))
            .hint("read the migration, and then run `instep load`"));
    }
    let strings = tokens.iter().filter_map(Token::string_value);
    if runs_strings(tokens) { strings.into_iter().try_for_each(|text| refuse_files(&lex(&text))) } else { Ok(()) }
}

/// A scratch database and the real one that it stands in for.
pub struct Sandbox {
    /// The name that migrations use.
    pub real: String,
    scratch: String,
    /// The databases that must not be reached.
    others: Vec<String>,
    /// Whether a routine that runs strings has been seen. Its arguments may then be names.
    dynamic: bool,
}

impl Sandbox {
    /// `databases` are all that the server shows.
    pub fn new(real: String, scratch: String, mut databases: Vec<String>) -> Self {
        let open = [real.as_str(), "information_schema", "performance_schema"];
        databases.retain(|name| !open.iter().any(|open| open.eq_ignore_ascii_case(name)));
        Self { real, scratch, others: databases, dynamic: false }
    }

    fn is_real(&self, token: &Token) -> bool {
        token.name().is_some_and(|name| name.eq_ignore_ascii_case(&self.real))
    }

    fn contain(&mut self, sql: &str, tokens: &[Token]) -> Result<Option<String>> {
        let single = !tokens.has(";");
        if single && self.is_server_wide(tokens) {
            // What the rest of the script does there is refused.
            let created = tokens
                .find("DATABASE")
                .or_else(|| tokens.find("SCHEMA"))
                .and_then(|at| tokens[at + 1..].iter().find(|token| !token.is_any_word(&["IF", "NOT", "EXISTS"])));
            self.others.extend(created.filter(|name| !self.is_real(name)).and_then(Token::name));
            return Ok(None);
        }
        let runs = runs_strings(tokens);
        self.dynamic |= runs;
        let passes_names = self.dynamic && (runs || tokens.has("CALL") || tokens.starts("SET"));
        let asks_catalog =
            tokens.iter().any(|token| token.text.trim_matches('`').eq_ignore_ascii_case("information_schema"));
        let mut edits = self.redirect(tokens)?;
        for (at, token) in tokens.iter().enumerate().filter(|(_, token)| token.kind == TokenKind::String) {
            if tokens.reads(at + 1, ".") {
                continue;
            }
            if (passes_names || asks_catalog) && self.is_real(token) {
                edits.push(self.renamed(token));
            } else if passes_names {
                edits.extend(self.redirect_string(token)?);
            }
        }
        Ok(Some(splice(sql, edits)))
    }

    /// Treats a string as a piece of a statement.
    fn redirect_string(&self, token: &Token) -> Result<Option<(Range<usize>, String)>> {
        let text = token.string_value().unwrap_or_default();
        if self.others.contains(&text) {
            return Err(escapes(&format!("the database {text}")));
        }
        let edits = self.redirect(&lex(&text))?;
        Ok((!edits.is_empty()).then(|| (token.span(), escaped(&splice(&text, edits)))))
    }

    /// The edits that send all that names the real database to the scratch one.
    fn redirect(&self, tokens: &[Token]) -> Result<Edits> {
        let mut named = Vec::new();
        for at in (0..tokens.len()).filter(|&at| may_start_statement(tokens, at)) {
            let rest = &tokens[at..];
            if self.is_server_wide(rest) {
                let words: Vec<&str> = rest.iter().take(2).map(|token| token.text).collect();
                return Err(escapes(&format!("the whole server with {}", words.join(" "))));
            }
            if rest.starts("USE") && rest.get(1).is_some_and(|name| !name.is_any_word(&["INDEX", "KEY"])) {
                if !self.is_real(&rest[1]) && rest[1].name().as_ref() != Some(&self.scratch) {
                    return Err(escapes(&format!("the database {}", rest[1].text)));
                }
                named.push(at + 1);
            } else if rest.starts("ALTER DATABASE|SCHEMA") && rest.len() > 2 {
                named.push(at + 2);
            }
        }
        let mut edits = Edits::new();
        for token in named.into_iter().chain(qualifiers(tokens)).map(|at| &tokens[at]) {
            let other = |name: &String| self.others.iter().any(|other| other.eq_ignore_ascii_case(name));
            if self.is_real(token) {
                edits.push(self.renamed(token));
            } else if let Some(name) = token.name().filter(other) {
                return Err(escapes(&format!("the database {name}")));
            }
        }
        edits.dedup();
        Ok(edits)
    }

    /// The scratch name in the token's own quotes, so that stored text reads back as it was written.
    fn renamed(&self, token: &Token) -> (Range<usize>, String) {
        let quote = token.text.chars().last().filter(|_| token.kind != TokenKind::Word).map(String::from);
        (token.span(), format!("{0}{1}{0}", quote.unwrap_or_default(), self.scratch))
    }

    fn is_server_wide(&self, tokens: &[Token]) -> bool {
        let statement = tokens.split(|token| token.is_symbol(";")).next().unwrap_or_default();
        let Some((first, rest)) = statement.split_first() else { return false };
        if statement.starts("ALTER DATABASE|SCHEMA") {
            return rest.get(1).is_some_and(|next| !self.is_real(next) && !next.is_any_word(&DATABASE_OPTIONS));
        }
        if first.is_any_word(&["CREATE", "ALTER", "DROP"]) {
            let rest = if rest.starts("OR REPLACE") { &rest[2..] } else { rest };
            return rest.first().is_some_and(|what| what.is_any_word(&SERVER_OBJECTS))
                || rest.iter().take(8).any(|token| token.is_word("SONAME"));
        }
        SERVER_WIDE.split(',').any(|phrase| statement.starts(phrase))
            || (first.is_word("SET") && sets_global(statement))
    }
}

/// Whether a `SET` assigns to `GLOBAL x` or `@@global.x`. A column may be called `global` too.
fn sets_global(tokens: &[Token]) -> bool {
    let mut targets = tokens.split(|token| token.is_word("SET") || token.is_symbol(","));
    targets.any(|target| {
        let text: String = target.iter().take(4).map(|token| token.text.to_ascii_lowercase()).collect();
        let scoped = matches!(target, [scope, _, next, ..]
            if scope.is_any_word(&["GLOBAL", "PERSIST", "PERSIST_ONLY"]) && matches!(next.text, "=" | ":=" | "."));
        scoped || text.starts_with("@@global.") || text.starts_with("@@persist")
    })
}

/// Whether a statement may start at this token. A body of one statement follows its header with
/// no mark, so words that can be nothing else count anywhere.
fn may_start_statement(tokens: &[Token], at: usize) -> bool {
    let Some(before) = tokens[..at].last() else { return true };
    let token = &tokens[at];
    let in_table = || tokens.starts("ALTER") && !tokens.starts("ALTER EVENT");
    let followed = tokens
        .get(at + 1)
        .is_some_and(|next| next.kind == TokenKind::Word && !next.is_any_word(&["END", "WHEN", "ELSE"]));
    let reserved = token.is_any_word(&["GRANT", "REVOKE", "KILL", "SET", "CREATE", "ALTER", "DROP"]);
    let clause = before.is_symbol(".") || in_table() || tokens[at..].starts("SET PASSWORD");
    before.is_symbol(";") || (before.is_any_word(&BODY_STARTS) && followed) || (reserved && !clause)
}

fn escapes(what: &str) -> Error {
    Error::refused(format!("the statement reaches {what}, so it cannot run on a scratch database"))
}
