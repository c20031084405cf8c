//! The catalog, read from the statements that `sqlite_master` stores.

mod canonical;
mod entry;
mod layout;
mod object;
mod table;
mod virtual_table;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use entry::{Entry, Parsed};
pub(super) use layout::{Clause, ColumnLayout, Layout};

use super::syntax::tokens;
use crate::Result;
use crate::schema::{Catalog, Object};
use crate::sql::{Ident, starts_with};

/// The keys of [`Object::facts`]. The ledger stores them.
pub(super) mod fact {
    /// The table has a row in `sqlite_sequence`.
    pub const AUTOINCREMENT: &str = "autoincrement";
    /// The module of a virtual table, in lower case.
    pub const MODULE: &str = "module";
    /// The table or view that a full-text index reads its text from.
    pub const CONTENT: &str = "content";
    /// Its text may hold a string in double quotes, which any `DROP COLUMN` would rewrite.
    pub const QUOTED_STRINGS: &str = "quoted_strings";
}

/// The table that a `CREATE TABLE` would make, without indexes or triggers.
pub(super) fn read_table(name: &str, sql: String) -> Object {
    let entry = Entry { kind: "table".to_owned(), name: name.to_owned(), owner: Ident::new(name), sql };
    table::parse(&entry, &tokens(&entry.sql))
}

/// The schema as it was last read, so that only what changed is parsed again.
#[derive(Default)]
pub(super) struct Cache {
    /// The `schema_version` that was read, while it can be trusted to name one schema.
    version: Option<i64>,
    /// While all that ran since then can only have added rows to `sqlite_master` or columns to
    /// tables, the names of those tables. The other rows need not be read again.
    widened: Option<Vec<Ident>>,
    /// The rows of `sqlite_master`, by rowid.
    entries: BTreeMap<i64, Entry>,
    /// The table or view of each of those rows, with its rowid. Some may be gone.
    owners: BTreeSet<(Ident, i64)>,
    /// The tables and views whose rows changed since they were parsed.
    stale: BTreeSet<Ident>,
    /// Each table and view, shadow tables included.
    parsed: BTreeMap<Ident, Parsed>,
    catalog: Catalog,
}

impl Cache {
    /// Has every row read again. After a rollback, the same version can come again for another schema.
    pub fn distrust_version(&mut self) {
        self.version = None;
        self.widened = None;
    }

    /// Takes note of a statement that ran.
    pub fn note(&mut self, sql: &str, failed: bool) {
        let only_adds = ["INSERT", "SELECT", "UPDATE", "DELETE", "CREATE", "SAVEPOINT", "RELEASE"];
        if failed || starts_with(sql, "ROLLBACK") {
            self.distrust_version();
        } else if !only_adds.iter().any(|word| starts_with(sql, word)) {
            self.widened = self.widened.take().and_then(|mut tables| {
                tables.push(widened_table(sql)?);
                Some(tables)
            });
        }
    }

    /// Takes note that the transaction ended, so that others may change the schema.
    pub fn note_commit(&mut self) {
        self.widened = None;
    }

    fn read(&mut self, db: &rusqlite::Connection) -> Result<()> {
        let Some(tables) = self.widened.take() else { return self.read_range(db, i64::MIN..=i64::MAX) };
        let rows = tables.iter().flat_map(|table| self.rows_of(table));
        let ids: Vec<i64> = rows.filter(|(_, entry)| entry.kind == "table").map(|(id, _)| *id).collect();
        ids.into_iter().try_for_each(|id| self.read_range(db, id..=id))?;
        self.read_range(db, self.entries.last_key_value().map_or(i64::MIN, |(last, _)| *last)..=i64::MAX)
    }

    /// Brings some of `entries` up to date, comparing in place because nearly every row is as it was.
    fn read_range(&mut self, db: &rusqlite::Connection, ids: RangeInclusive<i64>) -> Result<()> {
        let mut statement = db.prepare_cached(
            "SELECT rowid, sql, type, name, tbl_name FROM main.sqlite_master \
             WHERE rowid BETWEEN ? AND ? AND sql NOTNULL ORDER BY rowid",
        )?;
        let mut rows = statement.query([ids.start(), ids.end()])?;
        let mut known = self.entries.range(ids).peekable();
        let (mut gone, mut new) = (Vec::new(), Vec::new());
        while let Some(row) = rows.next()? {
            let id: i64 = row.get(0)?;
            gone.extend(std::iter::from_fn(|| known.next_if(|(old, _)| **old < id)).map(|(old, _)| *old));
            let bytes = |at: usize| row.get_ref(at).map(|value| value.as_bytes().unwrap_or_default());
            let sql = bytes(1)?;
            if known.next_if(|(old, entry)| **old == id && entry.sql.as_bytes() == sql).is_none() {
                let text = |at| bytes(at).map(|bytes| String::from_utf8_lossy(bytes).into_owned());
                let owner = Ident::new(&text(4)?);
                new.push((id, Entry { sql: text(1)?, kind: text(2)?, name: text(3)?, owner }));
            }
        }
        gone.extend(known.map(|(old, _)| *old));
        self.stale.extend(gone.iter().filter_map(|id| self.entries.remove(id)).map(|entry| entry.owner));
        self.stale.extend(new.iter().map(|(_, entry)| entry.owner.clone()));
        self.owners.extend(new.iter().map(|(id, entry)| (entry.owner.clone(), *id)));
        self.entries.extend(new);
        Ok(())
    }

    /// The rows of a table or view, in order.
    fn rows_of<'a>(&'a self, owner: &'a Ident) -> impl Iterator<Item = (&'a i64, &'a Entry)> {
        let ids = self.owners.range((owner.to_owned(), i64::MIN)..=(owner.to_owned(), i64::MAX));
        ids.filter_map(|(_, id)| self.entries.get_key_value(id)).filter(move |(_, entry)| entry.owner == *owner)
    }

    /// Parses the stale objects, and links them and all that mention them.
    fn update(&mut self) {
        let mut stale = std::mem::take(&mut self.stale);
        stale.retain(|name| !name.starts_with("sqlite_") && !name.starts_with("_instep_"));
        let mut affected = BTreeSet::new();
        for name in &stale {
            if let Some(old) = self.parsed.remove(name) {
                self.catalog.objects.remove(&old.object.key);
                affected.extend(old.shadows);
            }
            let entries: Vec<&Entry> = self.rows_of(name).map(|(_, entry)| entry).collect();
            if let Some(new) = object::parse(&entries) {
                affected.extend(new.shadows.iter().cloned());
                self.parsed.insert(name.clone(), new);
            }
        }
        let users = self.parsed.iter().filter(|(_, parsed)| !parsed.mentions.is_disjoint(&stale));
        affected.extend(users.map(|(user, _)| user.clone()));
        affected.extend(stale);
        for name in &affected {
            let Some(parsed) = self.parsed.get(name) else { continue };
            if self.is_shadow(name) {
                self.catalog.objects.remove(&parsed.object.key);
                continue;
            }
            let object = parsed.linked(&|name| self.visible(name));
            if self.catalog.get(&object.key) != Some(&object) {
                self.catalog.insert(object);
            }
        }
        self.catalog.uncovered = self.parsed.values().filter_map(|parsed| parsed.uncovered.clone()).collect();
    }

    fn is_shadow(&self, name: &Ident) -> bool {
        let owner = name.rsplit_once('_').and_then(|(owner, _)| self.parsed.get(&Ident::new(owner)));
        owner.is_some_and(|owner| owner.shadows.contains(name))
    }

    fn visible(&self, name: &str) -> Option<&Object> {
        let name = Ident::new(name);
        self.parsed.get(&name).filter(|_| !self.is_shadow(&name)).map(|parsed| &parsed.object)
    }

    /// Makes the cache hold the database's schema, and returns it.
    pub fn refresh(&mut self, db: &rusqlite::Connection) -> Result<&Catalog> {
        let version = db.prepare_cached("PRAGMA main.schema_version")?.query_row([], |row| row.get(0))?;
        if self.version != Some(version) {
            self.read(db)?;
            self.update();
            self.version = Some(version);
        }
        self.widened = (!db.is_autocommit()).then(Vec::new);
        Ok(&self.catalog)
    }
}

/// The table of an `ALTER TABLE ... ADD COLUMN`.
fn widened_table(sql: &str) -> Option<Ident> {
    match starts_with(sql, "ALTER").then(|| tokens(sql))?.as_slice() {
        [_, _, table, verb, ..] if verb.is_word("ADD") => Some(Ident::new(&table.name()?)),
        _ => None,
    }
}
