//! The session that the rest of a script needs, when it goes on in a new one. Pure.

use std::collections::{BTreeMap, BTreeSet};

use super::workload::code_behind;
use crate::schema::Catalog;
use crate::sql::{self, Dialect, Hint, Statement, Token, TokenSlice};

/// The functions that return what an earlier `INSERT` of the same session generated.
const LAST_KEY: [&str; 4] = ["last_insert_id", "last_insert_rowid", "lastval", "currval"];

/// The settings that a script has made, and that can be made again: plain `SET`s and their like.
pub(super) fn settings(ran: &[Statement], dialect: Dialect) -> impl Iterator<Item = &Statement> {
    ran.iter().filter(move |statement| statement.hints == [Hint::Session] && is_setting(&statement.tokens(dialect)))
}

fn is_setting(words: &[Token]) -> bool {
    // A mysqldump file keeps each setting in a variable, to put it back at its end.
    let is_plain = !words.has("SELECT|(") && !words.starts("SET LOCAL|TRANSACTION|CONSTRAINTS|GLOBAL|PERSIST|PASSWORD");
    words.starts("SET")
        && is_plain
        && variables(words).iter().all(|name| name.starts_with("old_") || name.starts_with("saved_"))
        || words.starts("SET SESSION|sql_mode") && variables(words).is_empty() && !words.has("SELECT")
        || words.starts("PRAGMA|USE|RESET|ATTACH|DETACH|LOAD")
        || words.starts("SELECT") && words.has("set_config") && !words.has("FROM")
}

/// The user variables that a statement names, in lower case.
fn variables(words: &[Token]) -> BTreeSet<String> {
    let is_sign = |at: usize| {
        words[at].text == "@"
            && (at == 0 || words[at - 1].end() < words[at].offset || !words[at - 1].text.ends_with('@'))
    };
    let signs = (0..words.len().saturating_sub(1)).filter(|&at| is_sign(at));
    signs.filter_map(|at| words[at + 1].name()).map(|name| name.to_lowercase()).collect()
}

/// Whether autocommit is off after these statements.
pub(super) fn is_manual(ran: &[Statement], dialect: Dialect) -> Option<bool> {
    ran.iter().rev().filter(|statement| statement.hints.contains(&Hint::Session)).find_map(|statement| {
        let words = statement.tokens(dialect);
        let value = words.get(words.find("autocommit =").filter(|_| words.starts("SET"))? + 2)?;
        Some(["0", "off", "false"].iter().any(|off| value.text.trim_matches('\'').eq_ignore_ascii_case(off)))
    })
}

/// The first thing that `ran` has left in its session, that `rest` needs, and that a new session would lack.
pub(super) fn missing(ran: &[Statement], rest: &[Statement], catalog: &Catalog, dialect: Dialect) -> Option<String> {
    let (mut names, mut vars, mut lock) = (Vec::new(), BTreeSet::new(), None);
    let leading = rest.iter().take_while(|it| it.hints.contains(&Hint::Session));
    let set_again: Vec<String> = leading.flat_map(|it| settings_in(&it.sql, dialect)).collect();
    let no_routines = BTreeMap::new();
    let may_set = |it: &&Statement| it.hints.iter().any(|hint| *hint == Hint::Session || hint.is_opaque());
    for statement in ran.iter().filter(may_set) {
        let words = statement.tokens(dialect);
        if statement.hints == [Hint::Session] && is_setting(&words) {
            continue;
        }
        let code =
            if statement.is_opaque() { code_behind(statement, catalog, &no_routines, dialect) } else { Vec::new() };
        let set = code.into_iter().chain([&*statement.sql]).flat_map(|sql| settings_in(sql, dialect));
        if let Some(name) = set.into_iter().find(|name| !rest.is_empty() && !set_again.contains(name)) {
            return Some(format!("the setting {name} of line {}", statement.line));
        }
        vars.extend(variables(&words));
        names.extend(defined(&words));
        if words.starts("LOCK") || words.has("get_lock|pg_advisory_lock") {
            lock = Some(statement.line);
        } else if words.starts("UNLOCK") {
            lock = None;
        }
    }
    if let Some(line) = lock.filter(|_| !rest.is_empty()) {
        return Some(format!("the lock that line {line} takes"));
    }
    let mut has_inserted =
        !ran.iter().flat_map(|it| &it.hints).any(|hint| matches!(hint, Hint::Insert(_)) || hint.is_opaque());
    for statement in rest {
        let words = statement.tokens(dialect);
        if words.starts("SET @") && words.reads(3, "=|:=") && !words[3..].has("@") {
            vars = &vars - &variables(&words);
        }
        if let Some(name) = variables(&words).intersection(&vars).next() {
            return Some(format!("the variable @{name}"));
        }
        if let Some(new) = defined(&words) {
            names.retain(|old| *old != new);
        }
        let mentions = sql::mentions(&statement.sql, dialect).names;
        if let Some((what, name)) = names.iter().find(|(_, name)| mentions.contains(name) || words.names(name)) {
            return Some(format!("the {what} {name}"));
        }
        if let Some(function) = LAST_KEY.iter().find(|function| !has_inserted && words.has(function)) {
            return Some(format!("the value of {function}()"));
        }
        has_inserted |= statement.hints.iter().any(|hint| matches!(hint, Hint::Insert(_)));
    }
    // A trigger or routine may read them too.
    let mut code = catalog.iter().flat_map(|object| object.parts.iter().map(|part| &part.sql).chain([&object.sql]));
    let read = |text: &String| vars.iter().find(|name| text.to_lowercase().contains(&format!("@{name}")));
    code.find_map(read).filter(|_| !rest.is_empty()).map(|name| format!("the variable @{name}"))
}

/// The names of the session's settings that `sql` changes, itself or in a body or a string that it may run.
fn settings_in(sql: &str, dialect: Dialect) -> Vec<String> {
    let (words, mut found) = (sql::code_tokens(sql, dialect), Vec::new());
    for at in 0..words.len() {
        let rest = &words[at..];
        if rest.starts("set_config (") && !rest.around_group()[1].last().is_some_and(|it| it.is_word("true")) {
            found.extend(rest.get(2).map(|name| name.text.trim_matches('\'').to_lowercase()));
        } else if rest.starts("SET|RESET") && (at == 0 || words.reads(at - 1, ";|BEGIN|THEN|ELSE|LOOP")) {
            let name = rest[1..].iter().find(|it| !it.is_word("SESSION") && !it.text.starts_with(['@', '.']));
            let is_variable = |name: &Token| {
                words[..at]
                    .iter()
                    .enumerate()
                    .any(|(i, it)| it.is(name.text) && (i == 0 || !words.reads(i - 1, "SET|SESSION|@|@@")))
            };
            let is_own = rest.reads(1, "LOCAL|TRANSACTION|CONSTRAINTS|GLOBAL|NEW|STATEMENT")
                || rest.reads(1, "@") && !rest.reads(2, "@");
            found.extend(name.filter(|name| !is_own && !is_variable(name)).map(|name| name.text.to_lowercase()));
        } else if at > 0 && words.reads(at - 1, "DO|AS|EXECUTE|IMMEDIATE|plpgsql")
            || at > 1 && words.reads(at - 2, "format (")
        {
            found.extend(words[at].string_value().iter().flat_map(|body| settings_in(body, dialect)));
        }
    }
    found
}

/// The prepared statement, cursor or temporary object that a statement creates.
fn defined(words: &[Token]) -> Option<(&'static str, String)> {
    let is_temporary = words.find("TEMP|TEMPORARY|pg_temp").filter(|_| words.starts("CREATE|SELECT|DO"));
    let (what, after) = match is_temporary {
        Some(at) => ("temporary object", at + 1),
        None if words.starts("PREPARE") => ("prepared statement", 1),
        None if words.starts("DECLARE") => ("cursor", 1),
        None => return None,
    };
    let name = (after..words.len()).find(|&at| !words.reads(at, "TABLE|VIEW|SEQUENCE|TRIGGER|IF|NOT|EXISTS|."))?;
    Some((what, words[name].identifier()?.to_lowercase()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sql::Dialect::*;

    #[test]
    fn a_script_goes_on_only_with_the_session_that_it_needs() {
        let prepared = "SET @s = 'DO 1'; PREPARE p FROM @s;";
        for (dialect, ran, rest, repeated, lacking) in [
            (Postgres, "SET search_path = a; SET LOCAL work_mem = 64; DROP TABLE t;", "DROP TABLE u", 1, ""),
            (Postgres, "SELECT pg_catalog.set_config('search_path', '', false);", "DROP TABLE u", 1, ""),
            (Postgres, "CREATE TEMP TABLE w (n int);", "INSERT INTO t SELECT * FROM w", 0, "the temporary object w"),
            (Postgres, "CREATE TEMP TABLE w (n int);", "DROP TABLE u", 0, ""),
            (Postgres, "DO $$ BEGIN EXECUTE 'SET role a'; END $$;", "DROP TABLE u", 0, "the setting role of line 1"),
            (Postgres, "DO $$ BEGIN SET role a; END $$;", "SET role a; DROP TABLE u", 0, ""),
            (Postgres, "DO $$ BEGIN SET LOCAL role a; UPDATE t SET a = 1; END $$;", "DROP TABLE u", 0, ""),
            (Postgres, "SELECT set_config('a.b', n, false) FROM t;", "DROP TABLE u", 0, "the setting a.b of line 1"),
            (Mysql, "SET time_zone = (SELECT z FROM t);", "DROP TABLE u", 0, "the setting time_zone of line 1"),
            (
                Sqlite,
                "PRAGMA foreign_keys = ON; INSERT INTO t VALUES (1);",
                "SELECT last_insert_rowid()",
                1,
                "the value of last_insert_rowid()",
            ),
            (Mysql, "SET NAMES utf8mb4; SET @@session.sql_mode = '';", "DROP TABLE u", 2, ""),
            (Mysql, "SET @OLD_MODE = @@sql_mode, sql_mode = '';", "SET sql_mode = @OLD_MODE", 1, ""),
            (Mysql, "SET @n = 5;", "UPDATE t SET a = @N", 0, "the variable @n"),
            (Mysql, "SELECT max(a) INTO @n FROM t;", "SET @n = @n + 1", 0, "the variable @n"),
            (Mysql, prepared, "EXECUTE p", 0, "the prepared statement p"),
            (Mysql, prepared, &format!("{prepared} EXECUTE p"), 0, ""),
            (Mysql, "LOCK TABLES t WRITE;", "DELETE FROM t", 0, "the lock that line 1 takes"),
            (Mysql, "LOCK TABLES t WRITE; UNLOCK TABLES;", "DELETE FROM t", 0, ""),
            (Mysql, "INSERT INTO t VALUES ();", "INSERT INTO t VALUES (); SELECT LAST_INSERT_ID()", 0, ""),
        ] {
            let [before, after] = [ran, rest].map(|sql| sql::split(sql, dialect).unwrap());
            let found = missing(&before, &after, &Catalog::default(), dialect).unwrap_or_default();
            assert_eq!((settings(&before, dialect).count(), found.as_str()), (repeated, lacking), "{ran} {rest}");
        }
    }
}
