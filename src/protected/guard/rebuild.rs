//! Follows a table's rows through statements that copy them elsewhere and then drop it. Pure.

use std::collections::BTreeMap;

use super::effect::Target;
use crate::schema::{Catalog, Key};
use crate::sql::{self, Dialect, Hint, Name, Statement, Subject, TokenSlice};

/// A `DROP TABLE` of the table that holds the rows which `origin` had at the start.
#[derive(Debug, Clone)]
pub struct Rebuild {
    /// The place of the statement.
    pub at: usize,
    pub origin: Key,
    /// The table's name by then.
    pub name: Name,
    /// The tables into which its rows were read, by their names by then.
    pub copies: Vec<Name>,
    /// The drop is a statement of its own, and no part of code that may pass it over.
    pub is_certain: bool,
    /// A statement that read the rows may have left some out.
    pub is_filtered: bool,
    /// The places of the statements that have read its rows.
    readers: Vec<usize>,
    /// A statement has deleted rows of a copy, so that fewer rows are no accident.
    pub is_pruned: bool,
    /// The columns that no statement has read, from their names by then to those at the start.
    unread: BTreeMap<String, String>,
}

impl Rebuild {
    /// The columns whose values were not copied.
    pub fn left_out(&self) -> impl Iterator<Item = Target> {
        self.unread
            .values()
            .filter(|_| !self.copies.is_empty())
            .map(|it| Target::Column(self.origin.clone(), it.clone()))
    }

    /// The one query that picks the rows to be copied, if it would give the same rows before the first of `statements`.
    pub fn picking_query<'s>(&self, statements: &[&'s Statement], dialect: Dialect) -> Option<&'s str> {
        let ([reader], true) = (&self.readers[..], self.is_filtered && self.is_certain && !self.is_pruned) else {
            return None;
        };
        let (statement, words) = (statements[*reader], statements[*reader].tokens(dialect));
        let query = &statement.sql[words[words.find("SELECT").filter(|_| words.starts("INSERT|CREATE"))?].offset..];
        let names = sql::mentions(query, dialect).names;
        let bears_on_it = |hint: &Hint| match hint {
            Hint::Insert(name) | Hint::Update(name) | Hint::Delete(name) | Hint::Alter(_, name) => {
                names.contains(&name.name.to_lowercase())
            }
            _ => matches!(hint, Hint::Session | Hint::Rename { .. }) || hint.is_opaque(),
        };
        let mut others =
            statements[..self.at].iter().enumerate().filter(|(at, _)| at != reader).flat_map(|(_, it)| &it.hints);
        let is_only_copy = self.copies.len() == 1
            && !statements[..self.at]
                .iter()
                .enumerate()
                .any(|(at, it)| at != *reader && it.hints.contains(&Hint::Insert(self.copies[0].clone())));
        (is_only_copy && !others.any(bears_on_it) && !statement.hints.iter().any(Hint::is_opaque)).then_some(query)
    }

    fn read_by(&mut self, at: usize, statement: &Statement, dialect: Dialect) {
        let written = statement.hints.iter().find_map(|hint| match hint {
            Hint::Insert(table) | Hint::Update(table) if !table.may_be(&self.name) => Some(table.clone()),
            _ => None,
        });
        let is_temporary = statement.hints.first() == Some(&Hint::Session);
        if written.is_none() && !is_temporary
            || !sql::mentions(&statement.sql, dialect).names.contains(&self.name.name.to_lowercase())
        {
            return;
        }
        let words = statement.tokens(dialect);
        let temporary = || {
            let at = (words.find("TEMP|TEMPORARY")? + 1..).find(|&at| !words.reads(at, "TABLE|IF|NOT|EXISTS"))?;
            Some(Name { schema: None, name: words.get(at)?.name()? })
        };
        let Some(copy) = written.or_else(temporary) else { return };
        // In code, the statement that reads the table may be any of those in its body.
        let is_opaque = statement.hints.iter().any(Hint::is_opaque) && words.starts("DO|CALL|BEGIN");
        let reads_all = is_opaque || words.has("SELECT|DISTINCT|ALL|.|, *") || !words.has("SELECT|UPDATE");
        let query = &words[words.find("SELECT").filter(|_| !words.starts("UPDATE|WITH")).unwrap_or(0)..];
        self.unread.retain(|name, _| !reads_all && !query.names(name));
        self.readers.push(at);
        self.is_filtered |= words.has("WHERE|JOIN|LIMIT|DISTINCT|GROUP|IGNORE");
        if !words.starts("UPDATE") && !self.copies.contains(&copy) {
            self.copies.push(copy);
        }
    }
}

/// Each drop by `statements` of a table that holds rows from `start`, in order.
pub fn rebuilds(start: &Catalog, statements: &[&Statement], dialect: Dialect) -> Vec<Rebuild> {
    let moved = statements.iter().flat_map(|statement| &statement.hints).filter_map(|hint| match hint {
        Hint::Drop(Subject::Table, name) | Hint::Rename { subject: Subject::Table, from: name, .. } => {
            start.table_called(name)
        }
        _ => None,
    });
    let tables: BTreeMap<&Key, _> = moved.filter(|table| table.holds_rows()).map(|table| (&table.key, table)).collect();
    let mut found = Vec::new();
    for (key, table) in tables {
        let stored = table.columns().iter().filter(|column| !column.generated);
        let mut home = Rebuild {
            at: 0,
            origin: key.clone(),
            name: Name { schema: Some(key.schema.clone()).filter(|it| !it.is_empty()), name: key.name.clone() },
            copies: Vec::new(),
            is_certain: false,
            is_filtered: false,
            readers: Vec::new(),
            is_pruned: false,
            unread: stored.map(|column| (column.name.clone(), column.name.clone())).collect(),
        };
        'statements: for (at, statement) in statements.iter().enumerate() {
            home.read_by(at, statement, dialect);
            for hint in &statement.hints {
                match hint {
                    Hint::Rename { subject: Subject::Table, from, to } => {
                        let names = home.copies.iter_mut().chain([&mut home.name]);
                        names.filter(|name| name.may_be(from)).for_each(|name| *name = to.clone());
                    }
                    Hint::RenameColumn { table, from, to } if table.may_be(&home.name) => {
                        let original = home.unread.remove(from);
                        home.unread.extend(original.map(|original| (to.clone(), original)));
                    }
                    Hint::Delete(table) => home.is_pruned |= home.copies.iter().any(|copy| copy.may_be(table)),
                    Hint::Drop(Subject::Table, name) if name.may_be(&home.name) => {
                        let is_certain = !statement.hints.iter().any(Hint::is_opaque);
                        found.push(Rebuild { at, is_certain, name: name.clone(), ..home.clone() });
                        // From here on, the rows are in the last copy.
                        let Some(copy) = home.copies.pop() else { break 'statements };
                        home = Rebuild {
                            name: copy,
                            copies: Vec::new(),
                            is_filtered: false,
                            readers: Vec::new(),
                            unread: BTreeMap::new(),
                            ..home
                        };
                    }
                    Hint::Drop(Subject::Table, name) => home.copies.retain(|copy| !copy.may_be(name)),
                    _ => {}
                }
            }
        }
    }
    found
}
