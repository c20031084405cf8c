//! What a statement asks of a database that is in use: the locks that it takes, and the tables that it goes through.
//!
//! This is read from the tokens before anything runs, to choose where a run commits. It errs towards more work.

use std::collections::{BTreeMap, BTreeSet};

pub use super::cost::Blocks;
use super::{TypeName, driver};

use crate::schema::{Catalog, Object};
use crate::sql::{self, Cursor, Dialect, Hint, Name, Statement, Subject, Token, TokenKind, TokenSlice};

/// The work of one statement. Names are in lower case, without their schemas.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Workload {
    /// The locks that it keeps until its transaction ends.
    pub locks: BTreeMap<String, Blocks>,
    /// The names among which are the tables whose every row it may read or write.
    pub scans: BTreeSet<String>,
    /// It runs SQL that cannot be read in advance, so it may lock and scan any table.
    pub is_unknown: bool,
    /// It may take long however small the tables are: it sleeps, or makes up rows.
    pub is_unbounded: bool,
}

const UNBOUNDED: [&str; 6] = ["pg_sleep", "pg_sleep_for", "pg_sleep_until", "sleep", "generate_series", "recursive"];

/// The functions of which a new column's default is worked out once, and not for each row.
const STABLE: [&str; 4] = ["now", "current_timestamp", "transaction_timestamp", "statement_timestamp"];

impl Workload {
    /// `code` is the text of the routines and views that the statement reaches.
    pub fn of(statement: &Statement, code: &[&str], catalog: &Catalog, dialect: Dialect) -> Self {
        let words = statement.tokens(dialect);
        let mentions = sql::mentions(&statement.sql, dialect);
        let mut work = Self::default();
        let mut hints = statement.hints.clone();
        for hint in &statement.hints {
            work.lock_for(hint, &words, catalog, dialect);
        }
        mentions.referenced.iter().for_each(|name| work.lock(name, Blocks::Writes));
        if words.starts("LOCK") || words.starts("REINDEX") && !words.has("CONCURRENTLY") {
            mentions.names.iter().for_each(|name| work.lock(name, Blocks::ReadsAndWrites));
        }
        if !hints.iter().any(Hint::is_opaque) && is_quick(statement, &words, catalog, dialect) {
            return work;
        }
        work.scans = mentions.names;
        work.scans.extend(mentions.referenced);
        for text in code {
            work.scans.extend(sql::mentions(text, dialect).names);
            hints.extend(sql::body_hints(text, dialect));
        }
        for hint in &hints[statement.hints.len()..] {
            work.lock_for(hint, &[], catalog, dialect);
        }
        // A foreign key looks through the other table for each row that goes.
        for hint in &hints {
            if let Hint::Delete(parent) = hint {
                work.scans.extend(children(parent, catalog).map(|child| child.key.name.to_lowercase()));
            }
        }
        let owners = catalog.tables().filter(|table| table.parts.iter().any(|it| words.names(&it.name)));
        work.scans.extend(owners.filter(|_| words.starts("REINDEX")).map(|table| table.key.name.to_lowercase()));
        work.is_unknown = hints.contains(&Hint::Unknown) || words.starts("ALTER DOMAIN");
        let makes_up_rows = |name: &String| UNBOUNDED.contains(&name.as_str()) || name.starts_with("seq_1_to_");
        work.is_unbounded = work.scans.iter().any(makes_up_rows) || words.has("WITH RECURSIVE");
        work
    }

    fn lock(&mut self, name: &str, blocks: Blocks) {
        let held = self.locks.entry(name.to_lowercase()).or_insert(blocks);
        *held = blocks.max(*held);
    }

    fn lock_for(&mut self, hint: &Hint, words: &[Token], catalog: &Catalog, dialect: Dialect) {
        let Some(ddl) = driver(dialect).costs.ddl_lock(words) else { return };
        let has_one_writer = driver(dialect).capabilities.has_one_writer;
        let rows = if words.starts("TRUNCATE") || has_one_writer { ddl } else { Blocks::Rows };
        match hint {
            Hint::Alter(Subject::Part, part) | Hint::Drop(Subject::Part, part) => {
                let owners = catalog.tables().filter(|table| table.parts.iter().any(|it| it.name == part.name));
                owners.for_each(|table| self.lock(&table.key.name, ddl));
            }
            Hint::Drop(Subject::Table, name) => {
                // Its foreign keys have triggers on the tables that they point at.
                let keys = catalog.matching(name).flat_map(Object::references);
                keys.for_each(|to| self.lock(&to.table.name, ddl));
                self.lock(&name.name, ddl);
            }
            Hint::Alter(Subject::Table | Subject::View | Subject::Sequence, name)
            | Hint::Create(Subject::View, name)
            | Hint::Drop(Subject::View, name)
            | Hint::Rename { from: name, .. } => self.lock(&name.name, ddl),
            Hint::Update(name) | Hint::Delete(name) => self.lock(&name.name, rows),
            Hint::Insert(name) if words.has("SELECT") || has_one_writer => self.lock(&name.name, rows),
            _ => {}
        }
    }
}

fn children<'a>(parent: &'a Name, catalog: &'a Catalog) -> impl Iterator<Item = &'a Object> {
    catalog.tables().filter(|table| {
        let mut references = table.references();
        references.any(|to| to.table.name.eq_ignore_ascii_case(&parent.name))
    })
}

/// Whether a statement that runs no code takes the same short time whatever its tables hold.
fn is_quick(statement: &Statement, words: &[Token], catalog: &Catalog, dialect: Dialect) -> bool {
    let table = statement.hints.iter().find_map(|hint| match hint {
        Hint::Alter(Subject::Table, name) | Hint::Update(name) | Hint::Delete(name) => catalog.table_called(name),
        _ => None,
    });
    if words.starts("ALTER TABLE") {
        actions(words).iter().all(|action| is_quick_action(action, table, catalog, dialect))
    } else if words.starts("ALTER DOMAIN") {
        words.has("NOT VALID") || !words.has("ADD|VALIDATE") && !words.has("SET NOT NULL")
    } else if words.starts("CREATE") {
        let fills = statement.hints.iter().any(|hint| matches!(hint, Hint::Insert(_)));
        let head = &words[..words.len().min(4)];
        !(fills || head.has("INDEX|MATERIALIZED") || head.has("TABLE") && words.has("SELECT"))
    } else if words.starts("UPDATE|DELETE") {
        !words.has("SELECT|JOIN|USING|OR") && table.is_some_and(|table| finds_rows_by_key(words, table))
    } else if words.starts("INSERT|REPLACE") {
        !words.has("SELECT|TABLE")
    } else {
        statement.control.is_some()
            || words.starts("ALTER|DROP|COMMENT|GRANT|REVOKE|RENAME|TRUNCATE|LOCK|UNLOCK|PRAGMA|USE|COPY|SAVEPOINT")
            || words.starts("SET") && !words.has("SELECT")
    }
}

/// The parts of an `ALTER TABLE` between its commas, each from its verb on.
fn actions<'a>(words: &'a [Token<'a>]) -> Vec<&'a [Token<'a>]> {
    let mut rest = Cursor(words).skip(2);
    rest.eat_all(&["if exists", "only"]);
    rest.name();
    rest.0.split_outer(&[","])
}

fn is_quick_action(action: &[Token], table: Option<&Object>, catalog: &Catalog, dialect: Dialect) -> bool {
    let (starts, has) = (|text| action.starts(text), |text| action.has(text));
    if starts("ADD") {
        let after_default = action.find("DEFAULT").map_or(&[][..], |at| &action[at + 1..]);
        let is_call = |pair: &[Token]| pair[0].identifier().is_some() && pair[1].is_symbol("(");
        let is_volatile = after_default.windows(2).any(|pair| is_call(pair) && !pair[0].is_any_word(&STABLE));
        let is_domain = |token: &Token| {
            let mut types = token.identifier().into_iter().flat_map(|name| catalog.objects.called(&name));
            types.any(|it| driver(dialect).facts.of_object(it).is_domain)
        };
        let checks_rows = has("CHECK|UNIQUE|PRIMARY|FOREIGN|EXCLUDE|INDEX|KEY|PARTITION")
            || has("REFERENCES") && has("DEFAULT")
            || has("GENERATED|STORED|SERIAL|BIGSERIAL|SMALLSERIAL|AUTO_INCREMENT");
        return has("NOT VALID") || has("USING INDEX") || !(checks_rows || is_volatile || action.iter().any(is_domain));
    }
    if let Some(at) = action.find("TYPE").filter(|&at| starts("ALTER") && at > 1 && !has("DEFAULT")) {
        let name = action[if starts("ALTER COLUMN") { 2 } else { 1 }].identifier().unwrap_or_default();
        let new = action[at + 1..].iter().map(|token| token.text).collect::<Vec<_>>().join(" ");
        let is_text = |name: &TypeName| ["text", "varchar", "character varying"].contains(&name.base.as_str());
        return table.and_then(|table| table.column(&name)).is_some_and(|old| {
            let [old, new] = [&old.data_type, &new].map(|it| TypeName::parse(it, dialect));
            is_text(&old) && is_text(&new) && new.holds(&old) && new.collation == old.collation
        });
    }
    if starts("ALTER") {
        return !has("SET NOT NULL") && !has("SET EXPRESSION");
    }
    starts("DROP") && !driver(dialect).costs.drop_column_rewrites()
        || starts("RENAME|ENABLE|DISABLE|OWNER|NO|REPLICA|DETACH|COMMENT")
        || starts("SET SCHEMA|(")
        || starts("FORCE ROW")
}

/// Whether the `WHERE` of a statement gives constants for all the columns of one of the table's keys.
fn finds_rows_by_key(words: &[Token], table: &Object) -> bool {
    let condition = words.find("WHERE").map_or(&[][..], |at| &words[at..]);
    let is_constant = |token: &Token| matches!(token.kind, TokenKind::Number | TokenKind::String);
    let is_given = |column: &String| {
        (1..condition.len().saturating_sub(2)).any(|at| {
            condition[at].is_name(column)
                && !condition[at - 1].is_word("NOT")
                && (condition[at + 1].is_symbol("=") && is_constant(&condition[at + 2])
                    || condition[at + 1..].starts("IN ("))
        })
    };
    let mut keys = table.parts.iter().filter(|part| part.is_key() && !part.columns.is_empty());
    keys.any(|key| key.columns.iter().all(is_given))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schema::{Column, Key, Kind, Part, PartKind, Table};

    fn of(sql: &str) -> Workload {
        let column = |name: &str, kind: &str| Column { name: name.into(), data_type: kind.into(), ..Column::default() };
        let table =
            Table { columns: vec![column("id", "integer"), column("s", "character varying(9)")], ..Table::default() };
        let key =
            Part { kind: PartKind::PrimaryKey, name: "t_key".into(), columns: vec!["id".into()], ..Part::default() };
        let mut catalog = Catalog::default();
        catalog.insert(Object {
            key: Key::new(Kind::Table, "t"),
            table: Some(table),
            parts: vec![key],
            ..Object::default()
        });
        Workload::of(&sql::split(sql, Dialect::Postgres).unwrap()[0], &[], &catalog, Dialect::Postgres)
    }

    #[test]
    fn a_statement_locks_and_scans() {
        use Blocks::*;
        for (sql, lock, scans) in [
            ("ALTER TABLE t ADD c int NOT NULL DEFAULT 0", Some(ReadsAndWrites), false),
            ("ALTER TABLE IF EXISTS ONLY public.t ADD c numeric(9, 2), DROP s", Some(ReadsAndWrites), false),
            ("ALTER TABLE t ADD c timestamptz DEFAULT now()", Some(ReadsAndWrites), false),
            ("ALTER TABLE t ADD c uuid DEFAULT gen_random_uuid()", Some(ReadsAndWrites), true),
            ("ALTER TABLE t ADD c int, ADD CHECK (id > 0)", Some(ReadsAndWrites), true),
            ("ALTER TABLE t ADD CHECK (id > 0) NOT VALID", Some(ReadsAndWrites), false),
            ("ALTER TABLE t VALIDATE CONSTRAINT c", None, true),
            ("ALTER TABLE t ALTER s TYPE varchar(60)", Some(ReadsAndWrites), false),
            ("ALTER TABLE t ALTER COLUMN s SET DATA TYPE varchar(6)", Some(ReadsAndWrites), true),
            ("ALTER TABLE t ALTER s TYPE text USING upper(s)", Some(ReadsAndWrites), true),
            ("ALTER TABLE t ALTER s SET NOT NULL", Some(ReadsAndWrites), true),
            ("CREATE INDEX ON t (s)", Some(Writes), true),
            ("CREATE INDEX CONCURRENTLY ON t (s)", None, true),
            ("CREATE TABLE u (t_id int REFERENCES t)", Some(Writes), false),
            ("CREATE TABLE u AS SELECT * FROM t", None, true),
            ("CREATE VIEW v AS SELECT * FROM t", None, false),
            ("DROP INDEX t_key", Some(ReadsAndWrites), false),
            ("COMMENT ON TABLE t IS 'x'", None, false),
            ("INSERT INTO t VALUES (1, 'a')", None, false),
            ("UPDATE t SET s = 'a' WHERE id = 1", Some(Rows), false),
            ("UPDATE t SET s = 'a' WHERE id > 1", Some(Rows), true),
            ("DELETE FROM t WHERE id IN (1, 2) OR s = 'a'", Some(Rows), true),
            ("DO $$ BEGIN UPDATE t SET s = 'a'; END $$", Some(Rows), true),
            ("SELECT count(*) FROM t", None, true),
        ] {
            let work = of(sql);
            assert_eq!((work.locks.get("t").copied(), work.scans.contains("t")), (lock, scans), "{sql}");
        }
        assert!(of("SELECT pg_sleep(1)").is_unbounded && of("DO $$ BEGIN EXECUTE 'x' || 'y'; END $$").is_unknown);
    }
}
