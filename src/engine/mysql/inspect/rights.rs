//! What a role cannot list. The server leaves such objects out without a word.

use wildmatch::WildMatchPattern;

use crate::engine::mysql::text::lex;
use crate::schema::Catalog;
use crate::sql::TokenSlice;

/// The entries for `Catalog::uncovered`, given the lines of `SHOW GRANTS`.
pub fn hidden(grants: &[String], database: &str) -> Vec<String> {
    let on = |database: &str| grants.iter().flat_map(|grant| privileges(grant, database)).collect::<Vec<_>>();
    let holds = |held: &[String], any: &[&str]| {
        held.iter().any(|name| name == "ALL PRIVILEGES" || any.contains(&name.as_str()))
    };
    let (here, system) = (on(database), on("mysql"));
    let routines = ["EXECUTE", "ALTER ROUTINE", "CREATE ROUTINE", "SHOW CREATE ROUTINE", "SHOW_ROUTINE"];
    let visible = [
        ("events", holds(&here, &["EVENT"])),
        ("routines", holds(&here, &routines) || holds(&system, &["SELECT"])),
        ("triggers", holds(&here, &["TRIGGER"])),
    ];
    visible.iter().filter(|(_, visible)| !visible).map(|(what, _)| format!("{}{what}", Catalog::HIDDEN)).collect()
}

/// What one `GRANT` gives on the whole of `database`.
fn privileges(grant: &str, database: &str) -> Vec<String> {
    let tokens = lex(grant);
    let Some(on) = tokens.find("ON").filter(|&on| on > 0) else { return Vec::new() };
    let [scope, _, table, ..] = &tokens[on + 1..] else { return Vec::new() };
    let matches = |pattern: String| WildMatchPattern::<'%', '_'>::new(&pattern.replace('\\', "")).matches(database);
    if !table.is_symbol("*") || !scope.name().is_none_or(matches) {
        return Vec::new();
    }
    grant[tokens[0].end()..tokens[on].offset].split(',').map(|name| name.trim().to_owned()).collect()
}
