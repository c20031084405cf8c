//! Alters one table's columns, keys, checks, options and partitions.

use crate::Result;
use crate::engine::mysql::definition::{Definition, Item};
use crate::engine::mysql::fact;
use crate::engine::mysql::text::quote;
use crate::schema::{Key, Object, PartKind};
use crate::sql::TokenSlice;

/// The change of one table, foreign keys and triggers aside.
pub struct Alteration<'a> {
    pub key: &'a Key,
    pub statements: Vec<String>,
    /// What has to come before any table's statements.
    pub opening: Option<String>,
    /// The columns that are redefined or dropped, or that lead a key that is.
    disturbed_columns: Vec<String>,
    /// The keys that are left as they are.
    pub kept_keys: Vec<String>,
    /// Whether it moves to another engine or other partitions.
    moved: bool,
}

impl<'a> Alteration<'a> {
    /// Plans the change. Nearly all of it is one `ALTER TABLE`, because an auto-increment column
    /// may never be without a key. `is_claimed` says whether another table needs the name of a check.
    pub fn plan(from: &'a Object, to: &'a Object, is_claimed: impl Fn(&str) -> bool) -> Result<Self> {
        let (mut old, new) = (Definition::parse(&from.sql)?, Definition::parse(&to.sql)?);
        let repartitioned = old.partitions != new.partitions;
        let moved = repartitioned || old.option("ENGINE") != new.option("ENGINE");
        let alter = format!("ALTER TABLE {}", quote(&to.key.name));
        let claimed = old.checks.extract_if(.., |check| is_claimed(&check.name));
        let claimed: Vec<String> = claimed.map(|check| format!("DROP CONSTRAINT {}", quote(&check.name))).collect();
        let opening = (!claimed.is_empty()).then(|| format!("{alter} {}", claimed.join(", ")));
        let mut plan = Self {
            key: &to.key,
            statements: Vec::new(),
            opening,
            disturbed_columns: Vec::new(),
            kept_keys: Vec::new(),
            moved,
        };
        let mut clauses = Vec::new();
        let renewed = plan.columns((from, &old), (to, &new), &mut clauses);
        plan.keys((from, &old), (to, &new), &renewed, &mut clauses);
        replace(&old.periods, &new.periods, &renewed, "PERIOD FOR", &mut clauses);
        replace(&old.checks, &new.checks, &renewed, "CONSTRAINT", &mut clauses);
        clauses.extend(options(&old, &new));
        match (old.versioned, new.versioned) {
            (false, true) => clauses.push("ADD SYSTEM VERSIONING".to_owned()),
            (true, false) => clauses.push("DROP SYSTEM VERSIONING".to_owned()),
            _ => {}
        }
        if repartitioned && !old.partitions.is_empty() && (new.partitions.is_empty() || !clauses.is_empty()) {
            plan.statements.push(format!("{alter} REMOVE PARTITIONING"));
        }
        if !clauses.is_empty() {
            let history = if old.versioned { "SET STATEMENT system_versioning_alter_history = KEEP FOR " } else { "" };
            plan.statements.push(format!("{history}{alter}\n  {}", clauses.join(",\n  ")));
        }
        if repartitioned && !new.partitions.is_empty() {
            plan.statements.push(format!("{alter} {}", new.partitions));
        }
        Ok(plan)
    }

    /// Whether a foreign key on or to these columns has to be out of the way.
    pub fn disturbs(&self, columns: &[String]) -> bool {
        self.moved || columns.iter().any(|column| self.disturbed_columns.iter().any(|other| same_name(column, other)))
    }

    /// Adds the clauses for columns, and gives those that are dropped.
    fn columns(&mut self, (from, old): Side, (to, new): Side, clauses: &mut Vec<String>) -> Vec<String> {
        // Nothing can be altered into or out of a virtual column.
        let is_virtual = |column: &Item| column.tokens.has_outer("VIRTUAL");
        let stays = |old: &Item| named(&new.columns, &old.name).is_some_and(|new| is_virtual(old) == is_virtual(new));
        let (mut waiting, dropped): (Vec<&Item>, Vec<&Item>) = old.columns.iter().partition(|column| stays(column));
        let dropped: Vec<String> = dropped.iter().map(|column| column.name.clone()).collect();
        clauses.extend(dropped.iter().map(|name| format!("DROP COLUMN {}", quote(name))));
        self.disturbed_columns.extend(dropped.iter().cloned());
        let data_type = |table: &Object, name: &str| table.column(name).map(|column| column.data_type.clone());
        let mut place = "FIRST".to_owned();
        for column in &new.columns {
            match waiting.iter().position(|old| same_name(&old.name, &column.name)) {
                None => clauses.push(format!("ADD COLUMN {} {place}", column.text)),
                Some(at) => {
                    let old = waiting.remove(at);
                    if at > 0 || old.text != column.text || data_type(from, &old.name) != data_type(to, &column.name) {
                        clauses.push(format!("CHANGE COLUMN {} {} {place}", quote(&old.name), column.text));
                        self.disturbed_columns.push(old.name.clone());
                    }
                }
            }
            place = format!("AFTER {}", quote(&column.name));
        }
        dropped
    }

    /// Adds the clauses for keys. A new key goes last among its class, so those that must follow
    /// it are dropped and added again.
    fn keys(&mut self, (from, old): Side, (to, new): Side, dropped: &[String], clauses: &mut Vec<String>) {
        let class = |key: &Item| (key.key_kind(), key.text.starts_with("FULLTEXT"));
        let same_blocks = old.option("KEY_BLOCK_SIZE") == new.option("KEY_BLOCK_SIZE");
        let mut added: Vec<&Item> = Vec::new();
        let mut kept: Vec<usize> = Vec::new();
        for key in &new.keys {
            let after = kept.iter().copied().filter(|&at| class(&old.keys[at]) == class(key)).max();
            let at = old.keys.iter().position(|old| old.text == key.text).filter(|&at| {
                same_blocks
                    && after.is_none_or(|after| at > after)
                    && !added.iter().any(|other| class(other) == class(key))
                    && !uses(key, dropped)
                    && (is_implicit(to, &key.name) || !is_implicit(from, &key.name))
            });
            match at {
                Some(at) => kept.push(at),
                None => added.push(key),
            }
        }
        for (at, key) in old.keys.iter().enumerate() {
            if kept.contains(&at) {
                self.kept_keys.push(key.name.clone());
                continue;
            }
            self.disturbed_columns.extend(key.names(0).into_iter().next());
            let primary = key.key_kind() == PartKind::PrimaryKey;
            clauses.push(if primary {
                "DROP PRIMARY KEY".to_owned()
            } else {
                format!("DROP KEY {}", quote(&key.name))
            });
        }
        clauses.extend(added.iter().map(|key| format!("ADD {}", key.text)));
        // In place, MySQL builds only one full-text index at a time.
        if added.iter().filter(|key| class(key).1).count() > 1 {
            clauses.push("ALGORITHM=COPY".to_owned());
        }
        // The server takes a mere change of order for no change at all.
        if added.iter().any(|key| old.keys.iter().any(|old| old.text == key.text)) {
            clauses.push("FORCE".to_owned());
        }
    }
}

type Side<'a, 'b> = (&'a Object, &'a Definition<'b>);

/// Whether the server made this index of the table for a foreign key.
pub fn is_implicit(table: &Object, name: &str) -> bool {
    known_implicit(table, name) == Some(true)
}

/// As [`is_implicit`], and `None` where that was not found out.
pub fn known_implicit(table: &Object, name: &str) -> Option<bool> {
    table.parts.iter().filter(|part| part.name == name).find_map(|part| Some(part.facts.get(fact::IMPLICIT)? == "yes"))
}

pub(super) fn same_name(a: &str, b: &str) -> bool {
    a.chars().flat_map(char::to_lowercase).eq(b.chars().flat_map(char::to_lowercase))
}

fn named<'a, 'b>(items: &'a [Item<'b>], name: &str) -> Option<&'a Item<'b>> {
    items.iter().find(|item| same_name(&item.name, name))
}

fn uses(item: &Item, columns: &[String]) -> bool {
    item.names(0).iter().any(|name| columns.iter().any(|column| same_name(name, column)))
}

/// Adds the clauses that turn one list of checks or periods into another, in its order.
fn replace(old: &[Item], new: &[Item], dropped: &[String], noun: &str, clauses: &mut Vec<String>) {
    let mut rest = old.iter();
    let kept = new.iter().take_while(|item| !uses(item, dropped) && rest.any(|old| old.text == item.text)).count();
    let (kept, added) = new.split_at(kept);
    let gone = old.iter().filter(|item| named(kept, &item.name).is_none() && item.name != "SYSTEM_TIME");
    clauses.extend(gone.map(|item| format!("DROP {noun} {}", quote(&item.name))));
    clauses.extend(added.iter().map(|item| format!("ADD {}", item.text)));
}

/// The clause that sets the options that differ, and resets those that go.
fn options(old: &Definition, new: &Definition) -> Option<String> {
    let collates = ["CHARSET", "COLLATE"];
    let recollated = collates.iter().any(|name| old.option(name) != new.option(name));
    let set = new
        .options
        .iter()
        .filter(|option| !old.options.contains(option) || (recollated && collates.contains(&option.0.as_str())));
    let gone = old.options.iter().filter(|(name, _)| new.option(name).is_none() && name != "COLLATE");
    let reset = gone.map(|(name, _)| {
        let default = match name.as_str() {
            "COMMENT" | "CONNECTION" | "COMPRESSION" => "''",
            "KEY_BLOCK_SIZE" | "MAX_ROWS" | "MIN_ROWS" | "AVG_ROW_LENGTH" | "CHECKSUM" | "DELAY_KEY_WRITE" => "0",
            "INSERT_METHOD" => "NO",
            "UNION" => "()",
            "TABLESPACE" => "innodb_file_per_table",
            _ => "DEFAULT",
        };
        format!("{name}={default}")
    });
    let all: Vec<String> = reset.chain(set.map(|(_, text)| (*text).to_owned())).collect();
    (!all.is_empty()).then(|| all.join(" "))
}
