//! Keeps a hook's statements from files, programs and other databases, and a scratch database's from the rest of the server.

use std::borrow::Cow;

use super::Postgres;
use super::quote::quote;
use crate::sql::{Dialect, Hint, Statement, Subject, Token, TokenKind, TokenSlice, gist};
use crate::{Error, ErrorKind, Result};

const FILE_FUNCTIONS: [&str; 8] = [
    "lo_import",
    "lo_export",
    "pg_read_file",
    "pg_read_binary_file",
    "pg_ls_dir",
    "pg_file_write",
    "pg_file_rename",
    "pg_file_unlink",
];

const REMOTE_FUNCTIONS: [&str; 4] = ["dblink", "dblink_exec", "dblink_connect", "dblink_connect_u"];

/// How many rows this transaction has written to the catalogs that all databases share.
const SHARED_WRITES: &str = "
    SELECT sum(pg_stat_get_xact_tuples_inserted(c) + pg_stat_get_xact_tuples_updated(c) + pg_stat_get_xact_tuples_deleted(c))
    FROM unnest('{pg_authid, pg_auth_members, pg_database, pg_tablespace}'::regclass[]) c";

/// The stored settings of all but this database.
const OTHER_SETTINGS: &str = "
    SELECT array_agg(s ORDER BY setdatabase, setrole) FROM pg_catalog.pg_db_role_setting s
    WHERE setdatabase <> (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database())";

/// Whether `test` holds for the tokens of `sql`, or for those of a body or of SQL in a string in it.
fn anywhere(sql: &str, in_strings: bool, test: &dyn Fn(&[Token<'_>]) -> bool) -> bool {
    let tokens: Vec<Token<'_>> = gist(sql, Dialect::Postgres);
    tokens.split(|token| token.is_symbol(";")).any(test)
        || in_strings && tokens.iter().filter_map(Token::string_value).any(|body| anywhere(&body, true, test))
}

fn calls(tokens: &[Token<'_>], functions: &[&str]) -> bool {
    let is_listed = |token: &Token<'_>| token.identifier().is_some_and(|name| functions.contains(&name.as_str()));
    tokens.windows(2).any(|pair| pair[1].is_symbol("(") && is_listed(&pair[0]))
}

fn reaches_files(tokens: &[Token<'_>]) -> bool {
    let copy = &tokens[tokens.find("COPY").unwrap_or(tokens.len())..];
    let end = copy.find_outer("FROM|TO").and_then(|at| copy.get(at + 1));
    end.is_some_and(|end| end.is_word("PROGRAM") || end.kind == TokenKind::String || end.is_symbol("%"))
        || calls(tokens, &FILE_FUNCTIONS)
}

/// Whether a statement changes only what all of the server's databases share, or links to another.
fn is_server_wide(words: &[Token]) -> bool {
    let is_grant = words.starts("GRANT|REVOKE");
    words.starts("CREATE|ALTER|DROP DATABASE|TABLESPACE|ROLE|USER|GROUP|SYSTEM|SUBSCRIPTION")
        || words.starts("REASSIGN|DROP OWNED")
        || (is_grant || words.starts("COMMENT|SECURITY"))
            && words.find("ON DATABASE|TABLESPACE|ROLE|PARAMETER").is_some_and(|at| !words.reads(at + 2, "TO|FROM"))
        || is_grant && !words.has("ON")
}

/// The text to run for a statement, or `None` to pass over it.
pub(super) fn admit<'s>(db: &Postgres, statement: &'s Statement, words: &[Token]) -> Result<Option<Cow<'s, str>>> {
    let sql = statement.sql.as_str();
    let has_body = words.starts("DO") || words.starts("CREATE") && words.has("FUNCTION|PROCEDURE");
    if db.confined && anywhere(sql, has_body, &reaches_files) {
        return Err(Error::refused("a hook does not run a statement that reaches a file or a program")
            .hint("read the migration, and then run `instep load`"));
    }
    let Some(scratch) = &db.scratch else {
        let is_other = |name: &Token| name.identifier().is_some_and(|name| name != db.server.home());
        let links = || sql.contains("dblink") && anywhere(sql, has_body, &|tokens| calls(tokens, &REMOTE_FUNCTIONS));
        let leaves =
            words.starts("DROP DATABASE") || words.starts("ALTER DATABASE") && words.get(2).is_some_and(is_other);
        if db.confined && (leaves || !words.starts("CREATE") && links()) {
            return Err(crate::engine::outside_own_database("another database"));
        }
        return Ok(Some(sql.into()));
    };
    if !words.starts("CREATE") && sql.contains("dblink") && anywhere(sql, has_body, &|t| calls(t, &REMOTE_FUNCTIONS)) {
        return Err(Error::refused("a scratch database does not run dblink, which reaches another database"));
    }
    let is_setting = words.starts("ALTER DATABASE") && words.reads(3, "SET|RESET") && !words.has("TABLESPACE");
    if let Some(name) = words.get(2).filter(|_| is_setting) {
        let is_home = name.identifier().is_some_and(|name| name == db.server.home());
        return Ok(is_home.then(|| [&sql[..name.offset], &quote(&scratch.name), &sql[name.end()..]].concat().into()));
    }
    let exports = words.starts("COPY") && !statement.hints.iter().any(|hint| matches!(hint, Hint::Insert(_)));
    Ok((!exports && !is_server_wide(words)).then_some(sql.into()))
}

/// What is passed over on a clone would be missing once the clone is the database.
pub(super) fn pass_over(db: &Postgres) -> Result<()> {
    let is_clone = db.scratch.as_ref().is_some_and(|scratch| scratch.is_clone());
    if is_clone { Err(crate::engine::backup_and_swap::outside_clone()) } else { Ok(()) }
}

/// Runs code on a scratch database, and takes it back if it changed roles or other databases.
pub(super) fn run_contained(db: &mut Postgres, sql: &str, hints: &[Hint]) -> Result<()> {
    let state = format!("SELECT concat(({SHARED_WRITES}), ' ', ({OTHER_SETTINGS}))");
    let ran = db.conn.atomically(|conn| {
        let before = conn.value(&state)?;
        conn.execute(sql)?;
        if conn.value(&state)? == before {
            return Ok(());
        }
        Err(Error::refused("a scratch database does not run code that changes roles or databases")
            .hint("put that change in a statement of its own"))
    });
    let lowered = sql.to_lowercase();
    let defines = |hint: &Hint| match hint {
        Hint::Create(subject, _) | Hint::Alter(subject, _) | Hint::Drop(subject, _) => *subject != Subject::Other,
        _ => false,
    };
    // Code that does nothing else is passed over, as the same statements are outside code.
    let defines = hints.iter().any(defines) || lowered.contains(" extension ");
    match ran {
        Err(error) if error.kind() == ErrorKind::Refused && !defines => pass_over(db),
        // Code that commits cannot be taken back, so its words have to do.
        Err(error) if error.kind() == ErrorKind::NeedsAutocommit && !db.conn.in_transaction => {
            let shared = [" role ", " user ", " database "].iter().any(|word| lowered.contains(word));
            if shared { Err(error.with_kind(ErrorKind::Refused)) } else { db.conn.execute(sql) }
        }
        ran => ran,
    }
}
