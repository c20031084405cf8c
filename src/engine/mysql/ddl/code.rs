//! Creates views, routines, events and triggers in the session in which they were first created.

use std::collections::BTreeMap;

use crate::engine::mysql::fact;
use crate::engine::mysql::server::Server;
use crate::schema::{Object, Part, PartKind};
use crate::sql::{Dialect, Token, TokenSlice, splice, tokens};

/// The words that follow the place of a `DEFINER` clause.
const AFTER_DEFINER: [&str; 7] = ["SQL", "VIEW", "TRIGGER", "PROCEDURE", "FUNCTION", "AGGREGATE", "EVENT"];

/// Where statements will run.
pub struct Place<'a> {
    /// The database's name.
    pub database: &'a str,
    pub server: &'a Server,
}

impl Place<'_> {
    /// The statements that create code, and then put the session back.
    pub fn create(&self, sql: &str, facts: &BTreeMap<String, String>, replace: bool) -> Vec<String> {
        let here = facts.get(fact::DATABASE).is_some_and(|database| database == self.database);
        let sql = facts.get(fact::WRITTEN).filter(|_| here).map_or(sql, String::as_str);
        let mut edits = Vec::new();
        if replace && sql.starts_with("CREATE") {
            edits.push((0.."CREATE".len(), "CREATE OR REPLACE".to_owned()));
        }
        let definer = facts.get(fact::DEFINER).filter(|&definer| definer != self.server.definer.as_str());
        if let (Some(definer), Some(next)) = (definer, header(sql).last()) {
            edits.push((next.offset..next.offset, format!("{definer} ")));
        }
        let settings: Vec<_> = fact::SESSION.iter().filter_map(|&name| Some((name, facts.get(name)?))).collect();
        let set = settings
            .iter()
            .map(|(name, value)| format!("@instep_{name} = @@{name}, {name} = '{}'", value.replace(['\'', '\\'], "")));
        let reset = settings.iter().map(|(name, _)| format!("{name} = @instep_{name}"));
        let statement =
            |assignments: Vec<String>| (!assignments.is_empty()).then(|| format!("SET {}", assignments.join(", ")));
        [statement(set.collect()), Some(splice(sql, edits)), statement(reset.collect())].into_iter().flatten().collect()
    }

    /// What drops and what creates a table's triggers. A new trigger fires last, so those that
    /// follow a changed one are created again.
    pub fn triggers(&self, old: Option<&Object>, new: &Object) -> (Vec<String>, Vec<String>) {
        let (mut drops, mut creates) = (Vec::new(), Vec::new());
        let all =
            old.into_iter().chain([new]).flat_map(|table| &table.parts).filter(|part| part.kind == PartKind::Trigger);
        let mut moments: Vec<Option<&String>> = all.map(|part| part.facts.get(fact::FIRES)).collect();
        moments.sort();
        moments.dedup();
        for moment in moments {
            let (old, new) = (old.map(|old| firing(old, moment)).unwrap_or_default(), firing(new, moment));
            let kept = old.iter().zip(&new).take_while(|(old, new)| old.sql == new.sql).count();
            drops.extend(old[kept..].iter().map(|part| part.drop.clone()));
            creates.extend(new[kept..].iter().flat_map(|part| self.create(&part.sql, &part.facts, false)));
        }
        (drops, creates)
    }
}

fn firing<'a>(table: &'a Object, moment: Option<&String>) -> Vec<&'a Part> {
    table.parts.iter().filter(|part| part.kind == PartKind::Trigger && part.facts.get(fact::FIRES) == moment).collect()
}

/// The tokens of a `CREATE` up to and with the word after the place of its definer.
fn header(sql: &str) -> Vec<Token<'_>> {
    let mut header: Vec<Token> = tokens(sql, Dialect::Mysql).filter(|token| !token.is_trivia()).take(16).collect();
    let next = header.iter().position(|token| token.is_any_word(&AFTER_DEFINER)).filter(|_| header.starts("CREATE"));
    header.truncate(next.map_or(0, |at| at + 1));
    header
}

/// A statement without its `DEFINER` clause, and that clause.
pub fn split_definer(sql: &str) -> (String, Option<String>) {
    let header = header(sql);
    let (Some(first), Some(next)) = (header.iter().find(|token| token.is_word("DEFINER")), header.last()) else {
        return (sql.to_owned(), None);
    };
    let clause = first.offset..next.offset;
    (splice(sql, vec![(clause.clone(), String::new())]), Some(sql[clause].trim_end().to_owned()))
}
