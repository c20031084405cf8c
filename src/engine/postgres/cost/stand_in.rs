//! A partitioned table whose partitions a job creates has none on a scratch database, so nothing is
//! rewritten or scanned there. While a script is measured, such a table gets a partition that stands in for them.

use crate::Result;
use crate::engine::Engine;
use crate::sql::{Dialect, Hint, Statement, Token, TokenSlice};

/// What the name of a stand-in starts with.
pub const PREFIX: &str = "_instep_stand_in_";

const CREATE: &str = "
    SELECT c.relname::text, format('CREATE TABLE %s.%I PARTITION OF %s %s', c.relnamespace::regnamespace,
        ?::text || c.oid, c.oid::regclass,
        CASE p.partstrat WHEN 'h' THEN 'FOR VALUES WITH (MODULUS 1, REMAINDER 0)' ELSE 'DEFAULT' END)
    FROM pg_catalog.pg_partitioned_table p JOIN pg_catalog.pg_class c ON c.oid = p.partrelid
    WHERE NOT EXISTS (SELECT FROM pg_catalog.pg_inherits WHERE inhparent = c.oid)";

const DROP: &str = "
    SELECT format('ALTER TABLE %s DETACH PARTITION %s; DROP TABLE %2$s', inhparent::regclass, inhrelid::regclass)
    FROM pg_catalog.pg_inherits JOIN pg_catalog.pg_class c ON c.oid = inhrelid
    WHERE c.relkind = 'r' AND starts_with(c.relname, ?)";

/// Gives a stand-in to each such table that the statements name. Returns whether there was one.
pub fn create(engine: &mut dyn Engine, statements: &[&Statement]) -> Result<bool> {
    let words: Vec<Vec<Token>> = statements.iter().map(|statement| statement.tokens(Dialect::Postgres)).collect();
    // A stand-in would be in the way of a script that manages partitions, as any code may.
    let runs_code = statements.iter().flat_map(|statement| &statement.hints).any(Hint::is_opaque);
    if runs_code || words.iter().any(|words| words.has("ATTACH|DETACH PARTITION") || words.has("PARTITION OF")) {
        return Ok(false);
    }
    let mut rows = engine.query(CREATE, &[PREFIX.into()])?;
    rows.retain(|row| {
        let about_it: Vec<&Vec<Token>> = words.iter().filter(|words| words.names(&row[0].text())).collect();
        // `ALTER TABLE ONLY` refuses much on a table that has partitions.
        !about_it.is_empty() && !about_it.iter().any(|words| words.has("TABLE ONLY"))
    });
    rows.iter().try_for_each(|row| engine.query(&row[1].text(), &[]).map(drop))?;
    Ok(!rows.is_empty())
}

/// Drops every stand-in.
pub fn remove(engine: &mut dyn Engine) -> Result<()> {
    engine.query(DROP, &[PREFIX.into()])?.iter().try_for_each(|row| engine.query(&row[0].text(), &[]).map(drop))
}
