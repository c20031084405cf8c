//! The rows that an `ALTER TABLE` removes while every table and column stays.

use super::copies::ask;
use super::rows::Rows;
use super::target::Target;
use crate::Result;
use crate::engine::Engine;
use crate::schema::Object;
use crate::sql::{self, Statement, Token, TokenSlice};

/// Refuses a statement that would remove rows of `table`, which it alters.
pub fn refuse_removals(engine: &mut dyn Engine, table: &Object, statement: &Statement) -> Result<()> {
    let (words, target) = (statement.tokens(engine.capabilities().dialect), Target::Table(table.key.clone()));
    let text = |tokens: &[Token]| tokens.span().map_or("", |span| &statement.sql[span]);
    let name = engine.qualify(&table.key);
    let query = if words.starts("ALTER IGNORE") || words.starts("ALTER ONLINE IGNORE") {
        // For anything but one new key on whole columns, the server alone knows which rows it would leave out.
        let [head, key, tail] = words.around_group();
        let is_one_key = head.has("UNIQUE") && !head.has(",") && tail.is_empty() && !key.has("(|ASC|DESC");
        let filled: Vec<String> = key.items().iter().map(|column| format!("{} IS NOT NULL", text(column))).collect();
        is_one_key.then(|| {
            format!("SELECT count(*) - count(DISTINCT {}) FROM {name} WHERE {}", text(key), filled.join(" AND "))
        })
    } else if let Some(at) =
        words.find("REORGANIZE PARTITION").filter(|_| words.has("VALUES IN") && !words.has("DEFAULT"))
    {
        let [old, new, _] = words[at + 2..].around_group();
        let (old, new) = (text(&old[..old.len().saturating_sub(1)]), new.items());
        let lists: Vec<&str> =
            new.iter().map(|it| it.find("IN").map_or("", |at| text(it[at..].around_group()[1]))).collect();
        let limits = table.table.as_ref().map_or("", |it| &it.limits);
        let tokens = sql::code_tokens(limits, engine.capabilities().dialect);
        tokens.find("BY LIST").and_then(|at| tokens[at..].around_group()[1].span()).map(|span| {
            let key = &limits[span];
            let null = if words.has("NULL") && !key.contains(',') {
                format!(" AND ({key}) IS NOT NULL")
            } else {
                String::new()
            };
            format!(
                "SELECT count(*) FROM {name} PARTITION ({old}) WHERE (({key}) IN ({})) IS NOT TRUE{null}",
                lists.join(", ")
            )
        })
    } else if words.has("ENGINE BLACKHOLE") || words.has("ENGINE = BLACKHOLE") || words.has("DISCARD TABLESPACE") {
        return super::rows::refuse([(&target, Rows::of(engine, &target)?)]);
    } else if words.has("DROP SYSTEM VERSIONING") && engine.hides_rows(&table.key)? {
        None
    } else {
        return Ok(());
    };
    let rows = match query.map(|sql| ask(engine, &sql)).transpose()?.and_then(|mut numbers| numbers.pop()) {
        Some(rows) => Rows::Counted(rows.unsigned_abs()),
        None if Rows::of(engine, &target)? == Rows::NONE => Rows::NONE,
        None => Rows::Hidden,
    };
    super::rows::refuse([(&target, rows)])
}
