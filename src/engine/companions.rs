//! The statements that create another migration tool's ledger.

use super::Engine;

const SHARED: &str = include_str!("companions.sql");

/// The name and text of each section of a file.
fn sections(file: &str) -> impl Iterator<Item = (&str, &str)> {
    file.split("\n\n-- ").skip(1).filter_map(|section| section.split_once('\n')).map(|(name, text)| (name, text.trim()))
}

/// The statements that make `table` the ledger of the tool of this name.
pub(crate) fn statements(engine: &dyn Engine, tool: &str, table: &str) -> Vec<String> {
    let all = || sections(engine.capabilities().companion_tables).chain(sections(SHARED));
    let script = all().find(|(name, _)| *name == tool).map_or("", |(_, text)| text);
    let script = all()
        .filter(|(name, _)| name.starts_with('{'))
        .fold(script.to_owned(), |sql, (mark, text)| sql.replace(mark, text));
    // The names go in last, since they may hold a semicolon.
    let named = |sql: &str| {
        ["_pk", "_s_idx", ""].iter().fold(sql.trim().to_owned(), |sql, ending| {
            sql.replace(&format!("{{table{ending}}}"), &engine.quote(&format!("{table}{ending}")))
        })
    };
    script.split_terminator(';').map(named).collect()
}
