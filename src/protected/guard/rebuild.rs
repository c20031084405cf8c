//! Follows the data of a table or column through statements that copy it elsewhere and then drop it. Pure.

use std::collections::{BTreeMap, BTreeSet};

use super::target::Target;
use crate::execute::parsed::only_adds_rows;
use crate::schema::{Catalog, Key, Kind, Object};
use crate::sql::{self, CopiedColumn, Dialect, Hint, Name, Statement, Subject, Token, TokenSlice};

/// The words by which a copy may leave rows out.
const FILTERS: &str = "WHERE|JOIN|LIMIT|DISTINCT|GROUP|IGNORE|CONFLICT|DUPLICATE";

/// The words by which a statement lets writes to other tables reach the tables that it names.
const LINKS: &str = "TRIGGER|RULE|FUNCTION|PROCEDURE|EVENT|VIEW|REFERENCES|PARTITION|INHERITS|INHERIT|VIRTUAL";

/// What a statement does to data that is going to be dropped.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Moment {
    /// It starts a copy, so later writes are missing from that.
    Read,
    /// It changes the data itself.
    Write,
    /// It takes the name by which the application knows the table.
    Rename,
    Drop,
}

/// Where the data of a table or column has been copied to.
#[derive(Debug, Clone, Default)]
pub struct Copies {
    /// The tables into which its rows were read, by their names by then.
    pub tables: Vec<Name>,
    /// The columns of its own table that were set from a column, by their names by then.
    pub columns: Vec<String>,
    /// The places of the statements that have read it.
    pub readers: Vec<usize>,
    /// Those statements may have left some rows out.
    pub is_filtered: bool,
    /// For each of those that read a column, SQL for the rows that it went through, if that can be had.
    pub conditions: Vec<Option<String>>,
    /// The columns that the one copy has as they stood. Empty means all, in order.
    pub plain: Option<Vec<CopiedColumn>>,
    /// A statement has deleted rows of a copy, so that fewer rows are no accident.
    pub is_pruned: bool,
}

impl Copies {
    fn forget_conditions_on(&mut self, column: &str, dialect: Dialect) {
        for condition in &mut self.conditions {
            condition.take_if(|sql| sql::code_tokens(sql, dialect).names(column));
        }
    }
}

/// A table or column on its way to a drop, as it stands at one statement.
#[derive(Debug, Clone)]
pub struct Rebuild {
    /// The place of the statement.
    pub at: usize,
    pub moment: Moment,
    /// The place of the drop.
    pub end: usize,
    /// The table that had the data at the start, or that the run created.
    pub origin: Key,
    /// The table's name by then.
    pub name: Name,
    /// The column's name at the start and by then, if only a column is dropped.
    pub column: Option<(String, String)>,
    pub copies: Copies,
    /// The drop is a statement of its own, and no part of code that may pass it over.
    pub is_certain: bool,
    /// The run created the table, and has moved no older rows into it.
    pub is_own: bool,
    /// The run has written to it.
    pub is_filled: bool,
    /// A write to another table may change it, through code or a foreign key.
    is_linked: bool,
    /// Its stored columns at the start.
    columns: Vec<String>,
    /// The columns that no statement has read, from their names by then to those at the start.
    unread: BTreeMap<String, String>,
}

impl Rebuild {
    fn of(table: &Object, column: Option<&str>) -> Self {
        let (key, stored) = (&table.key, table.columns().iter().filter(|it| !it.generated && column.is_none()));
        Self {
            at: 0,
            moment: Moment::Drop,
            end: 0,
            origin: key.clone(),
            name: name_of(key),
            column: column.map(|name| (name.to_owned(), name.to_owned())),
            copies: Copies::default(),
            is_certain: false,
            is_own: false,
            is_filled: false,
            is_linked: false,
            columns: stored.clone().map(|column| column.name.clone()).collect(),
            unread: stored.map(|column| (column.name.clone(), column.name.clone())).collect(),
        }
    }

    /// The place that had the data at the start.
    pub fn target(&self) -> Target {
        match &self.column {
            Some((name, _)) => Target::Column(self.origin.clone(), name.clone()),
            None => Target::Table(self.origin.clone()),
        }
    }

    /// Whether a statement has put its data elsewhere.
    pub fn is_copied(&self) -> bool {
        if self.column.is_some() { !self.copies.readers.is_empty() } else { !self.copies.tables.is_empty() }
    }

    /// Whether the application still knows it by its name. If not, it may be writing to a copy.
    pub fn is_in_use(&self) -> bool {
        self.name.may_be(&name_of(&self.origin)) && self.column.as_ref().is_none_or(|(then, now)| then == now)
    }

    /// The columns whose values were not copied.
    pub fn left_out(&self) -> impl Iterator<Item = Target> {
        self.unread.values().filter(|_| self.is_copied()).map(|it| Target::Column(self.origin.clone(), it.clone()))
    }

    /// Whether a column, by its name by then, is one of those.
    pub fn leaves_out(&self, column: &str) -> bool {
        self.unread.contains_key(column)
    }

    /// The one query that picks the rows to be copied, if it would give the same rows before the first of `statements`.
    pub fn picking_query<'s>(&self, statements: &[&'s Statement], dialect: Dialect) -> Option<&'s str> {
        let Copies { tables, readers, is_filtered: true, is_pruned: false, .. } = &self.copies else { return None };
        let ([reader], [copy], true) = (&readers[..], &tables[..], self.is_certain) else { return None };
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
        let mut fillers = statements[..self.at].iter().filter(|it| it.hints.contains(&Hint::Insert(copy.clone())));
        let is_only_copy = fillers.nth(1).is_none();
        (is_only_copy && !others.any(bears_on_it) && !statement.hints.iter().any(Hint::is_opaque)).then_some(query)
    }

    /// Notes what a statement copies of the data.
    fn read_by(&mut self, at: usize, statement: &Statement, dialect: Dialect) {
        let written = statement.hints.iter().find_map(|hint| match hint {
            Hint::Insert(table) | Hint::Update(table) if !table.may_be(&self.name) => Some(table.clone()),
            _ => None,
        });
        let updates_itself = self.column.is_some()
            && statement.hints.iter().any(|hint| matches!(hint, Hint::Update(table) if table.may_be(&self.name)));
        let is_temporary = statement.hints.first() == Some(&Hint::Session);
        if written.is_none() && !is_temporary && !updates_itself || !self.is_named_in(statement, dialect) {
            return;
        }
        let words = statement.tokens(dialect);
        let temporary = || {
            let at = (words.find("TEMP|TEMPORARY")? + 1..).find(|&at| !words.reads(at, "TABLE|IF|NOT|EXISTS"))?;
            Some(Name::plain(words.get(at)?.name()?))
        };
        let copy = written.or_else(temporary);
        // In code, the statement that reads the table may be any of those in its body.
        let is_code = statement.is_opaque() && words.starts("DO|CALL|BEGIN");
        let reads_all = is_code || words.has("SELECT|DISTINCT|ALL|.|, *") || !words.has("SELECT|UPDATE");
        let query = &words[words.find("SELECT").filter(|_| !words.starts("UPDATE|WITH")).unwrap_or(0)..];
        if let Some((_, column)) = self.column.clone() {
            let is_read =
                if is_code { mentions(statement, &column, dialect) } else { reads_all || query.names(&column) };
            if is_read && (updates_itself || copy.is_some()) {
                self.read_column(at, &column, (!is_code).then_some(statement), updates_itself, dialect);
            }
            return;
        }
        let Some(copy) = copy else { return };
        let is_filtered = words.has(FILTERS) || words.has("REPLACE INTO");
        // The first whole copy is the one that counts, whatever has read some of its columns before.
        if !self.unread.is_empty() && !is_filtered && (reads_all || self.columns.iter().all(|it| query.names(it))) {
            self.copies = Copies::default();
        }
        self.unread.retain(|name, _| !reads_all && !query.names(name));
        let plain = statement.hints.iter().find_map(|hint| match hint {
            Hint::Copy { from, columns, .. } if from.may_be(&self.name) => Some(columns.clone()),
            _ => None,
        });
        let copies = &mut self.copies;
        copies.plain = plain.filter(|it| copies.readers.is_empty() || copies.plain.as_ref() == Some(it));
        copies.readers.push(at);
        copies.is_filtered |= is_filtered;
        if !words.starts("UPDATE") && !copies.tables.contains(&copy) {
            copies.tables.push(copy);
        }
    }

    /// Notes a statement that reads `column` and writes. It is `None` for code, which is taken to copy every row.
    fn read_column(
        &mut self,
        at: usize,
        column: &str,
        statement: Option<&Statement>,
        in_place: bool,
        dialect: Dialect,
    ) {
        let words = statement.map(|it| it.tokens(dialect)).unwrap_or_default();
        let set = assignments(if in_place { &words } else { &[] });
        let mut others: Vec<_> = set.iter().filter(|(name, _)| !name.eq_ignore_ascii_case(column)).collect();
        if others.is_empty() && !set.is_empty() {
            return;
        }
        if others.iter().any(|(_, value)| value.names(column)) {
            others.retain(|(_, value)| value.names(column));
        }
        let targets: Vec<String> = others.iter().map(|(name, _)| name.clone()).collect();
        let is_plain =
            matches!(others[..], [(_, [value] | [_, Token { text: ".", .. }, value])] if value.is_name(column));
        let (copies, is_filtered) = (&mut self.copies, words.has_outer("WHERE|JOIN|LIMIT|IGNORE"));
        if !is_filtered && !copies.columns.is_empty() && copies.columns.iter().all(|it| targets.contains(it)) {
            *copies = Copies::default();
        }
        let is_first = copies.readers.is_empty();
        copies.plain = (is_plain && (is_first || copies.plain.is_some())).then(Vec::new);
        copies.is_filtered = is_filtered && (is_first || copies.is_filtered);
        // What the condition says of the columns that are set holds no longer.
        let is_lasting = |part: &&[Token]| !set.iter().any(|(name, _)| part.names(name));
        let condition = words.find_outer("WHERE").map(|at| &words[at + 1..]).filter(|condition| {
            let needs_more = words.has("JOIN|LIMIT|IGNORE")
                || condition.has("SELECT|.|@|GROUP|ORDER|RETURNING|ON|CASE")
                || in_place && words.has_outer("FROM|AS");
            !needs_more
                && statement.is_some_and(|it| !it.is_opaque())
                && (is_lasting(condition) || !is_plain && !condition.has("BETWEEN"))
        });
        copies.conditions.push(condition.zip(statement).map(|(condition, statement)| {
            let parts = if condition.has_outer("OR") { vec![condition] } else { condition.split_outer(&["AND"]) };
            let parts = parts.into_iter().filter(is_lasting).filter_map(|part| part.span());
            parts.map(|span| &statement.sql[span]).chain(["1 = 1"]).collect::<Vec<_>>().join(" AND ")
        }));
        copies.readers.push(at);
        copies.columns.retain(|it| !targets.contains(it));
        copies.columns.extend(targets);
    }

    fn is_named_in(&self, statement: &Statement, dialect: Dialect) -> bool {
        mentions(statement, &self.name.name, dialect)
    }

    /// Whether a statement changes the data, or the columns by which it is read.
    fn is_written_by(&self, statement: &Statement, dialect: Dialect) -> bool {
        let is_set = |(_, column): &(String, String)| {
            let set = sql::assignments(std::slice::from_ref(statement), dialect);
            set.is_empty() || set.values().any(|names| names.contains(&column.to_lowercase()))
        };
        statement.hints.iter().any(|hint| match hint {
            Hint::Update(table) => {
                self.is_linked || table.may_be(&self.name) && self.column.as_ref().is_none_or(is_set)
            }
            Hint::Insert(table) | Hint::Delete(table) => self.is_linked || table.may_be(&self.name),
            Hint::Convert { table, .. } | Hint::RenameColumn { table, .. } | Hint::DropColumn { table, .. } => {
                table.may_be(&self.name)
            }
            Hint::Code => self.is_linked,
            Hint::Unknown => self.is_own || self.is_named_in(statement, dialect),
            _ => false,
        })
    }

    /// Follows the names and the copies through one hint of a statement that has not read the data.
    fn follow_copies(&mut self, hint: &Hint, statement: &Statement, dialect: Dialect) {
        let copies = &mut self.copies;
        let is_copy = |table: &Name| copies.tables.iter().any(|copy| copy.may_be(table));
        match hint {
            Hint::Delete(table) if is_copy(table) && statement.tokens(dialect).has("WHERE|LIMIT|REPLACE|MERGE") => {
                copies.is_pruned = true;
            }
            Hint::Delete(table) | Hint::Drop(Subject::Table, table) if is_copy(table) => {
                copies.tables.retain(|copy| !copy.may_be(table));
                if copies.tables.is_empty() {
                    *copies = Copies::default();
                }
            }
            Hint::Update(table) if is_copy(table) => copies.plain = None,
            Hint::Update(table) if table.may_be(&self.name) => {
                let words = statement.tokens(dialect);
                for (name, _) in assignments(&words) {
                    copies.plain.take_if(|_| copies.columns.contains(&name));
                    copies.forget_conditions_on(&name, dialect);
                }
            }
            Hint::RenameColumn { table, from: name, .. } | Hint::DropColumn { table, column: name }
                if table.may_be(&self.name) && self.column.is_some() =>
            {
                copies.forget_conditions_on(name, dialect);
            }
            Hint::RenameColumn { table, .. } | Hint::DropColumn { table, .. }
                if is_copy(table) || table.may_be(&self.name) =>
            {
                copies.plain = None;
            }
            _ => {}
        }
    }

    /// Follows a rename, and returns whether `hint` drops the data.
    fn follow_names(&mut self, hint: &Hint) -> bool {
        match hint {
            Hint::Rename { subject: Subject::Table, from, to } => {
                let names = self.copies.tables.iter_mut().chain([&mut self.name]);
                names.filter(|name| name.may_be(from)).for_each(|name| *name = to.clone());
            }
            Hint::RenameColumn { table, from, to } if table.may_be(&self.name) => {
                let original = self.unread.remove(from);
                self.unread.extend(original.map(|original| (to.clone(), original)));
                let names = self.copies.columns.iter_mut().chain(self.column.iter_mut().map(|(_, now)| now));
                names.filter(|name| name.eq_ignore_ascii_case(from)).for_each(|name| name.clone_from(to));
            }
            Hint::DropColumn { table, column } if table.may_be(&self.name) => {
                return self.column.as_ref().is_some_and(|(_, now)| now.eq_ignore_ascii_case(column));
            }
            // Its column goes on in the table that takes its place.
            Hint::Drop(Subject::Table, name) if name.may_be(&self.name) && self.column.is_some() => {
                (self.name, self.copies) = (name_of(&self.origin), Copies::default());
            }
            Hint::Drop(Subject::Table, name) => return name.may_be(&self.name),
            _ => {}
        }
        false
    }

    /// The moments on its way from the statement `first` to each drop.
    fn trail(mut self, start: &Catalog, statements: &[&Statement], first: usize, dialect: Dialect) -> Vec<Self> {
        let (mut found, mut waiting) = (Vec::new(), Vec::new());
        for (at, statement) in statements.iter().enumerate().skip(first) {
            let is_copied = !self.copies.readers.is_empty();
            if !self.is_own {
                self.read_by(at, statement, dialect);
            } else if start.table_called(&self.name).is_some() {
                break;
            } else if !only_adds_rows(statement) && self.is_named_in(statement, dialect) {
                let words = statement.tokens(dialect);
                // A query of it would return the rows of another table too.
                if words.has("ATTACH|INHERIT") {
                    break;
                }
                self.is_own = !moves_rows(statement, dialect);
                self.is_linked |= words.has(LINKS);
            }
            let is_renamed = |hint: &Hint| matches!(hint, Hint::Rename { from, .. } if from.may_be(&self.name));
            let moment = match () {
                () if self.copies.readers == [at] => Some(Moment::Read),
                () if (is_copied || self.is_own) && self.is_written_by(statement, dialect) => Some(Moment::Write),
                () => (is_copied && statement.hints.iter().any(is_renamed)).then_some(Moment::Rename),
            };
            waiting.extend(moment.map(|moment| Self { at, moment, ..self.clone() }));
            self.is_filled |= moment == Some(Moment::Write);
            for hint in &statement.hints {
                if self.copies.readers.last().is_some_and(|&reader| reader < at) {
                    self.follow_copies(hint, statement, dialect);
                }
                if !self.follow_names(hint) {
                    continue;
                }
                waiting.retain(|it| it.at < at);
                waiting.push(Self { at, moment: Moment::Drop, is_certain: !statement.is_opaque(), ..self.clone() });
                found.extend(waiting.drain(..).map(|it| Self { end: at, ..it }));
                // From here on, the data is in the last copy.
                let Copies { mut tables, mut columns, .. } = std::mem::take(&mut self.copies);
                match (&mut self.column, tables.pop()) {
                    (Some((_, now)), _) => *now = columns.pop().unwrap_or_default(),
                    (None, Some(copy)) => (self.name, self.unread) = (copy, BTreeMap::new()),
                    (None, None) => return found,
                }
            }
        }
        // It stays, but a write that its copy lacks is lost to the application all the same.
        if self.is_replaced() {
            let end = waiting.iter().rfind(|it| it.is_in_use()).map_or(0, |it| it.at);
            found.extend(waiting.into_iter().filter(|it| it.at <= end).map(|it| Self { end, ..it }));
        }
        found
    }

    /// Whether a copy has taken its name.
    pub fn is_replaced(&self) -> bool {
        match &self.column {
            Some((name, _)) => self.copies.columns.contains(name),
            None => self.copies.tables.iter().any(|copy| copy.may_be(&name_of(&self.origin))),
        }
    }
}

fn name_of(key: &Key) -> Name {
    Name { schema: Some(key.schema.clone()).filter(|it| !it.is_empty()), name: key.name.clone() }
}

/// Whether a statement, or a body in it, has this name.
pub fn mentions(statement: &Statement, name: &str, dialect: Dialect) -> bool {
    let name = name.to_lowercase();
    let has_it = |token: &Token| {
        token.is_name(&name) || token.text.starts_with('$') && token.text.to_lowercase().contains(&name)
    };
    statement.sql.to_lowercase().contains(name.split(['"', '`']).next().unwrap_or_default())
        && (sql::mentions(&statement.sql, dialect).names.contains(&name)
            || statement.tokens(dialect).iter().any(has_it))
}

/// Whether a statement moves rows between a table and a partition.
pub fn moves_rows(statement: &Statement, dialect: Dialect) -> bool {
    statement.starts_with("ALTER")
        && statement.sql.to_lowercase().contains("partition")
        && statement.tokens(dialect).has("EXCHANGE|CONVERT PARTITION|TABLE")
}

/// The columns that an `UPDATE` sets, each with its new value.
fn assignments<'a>(words: &'a [Token<'a>]) -> Vec<(String, &'a [Token<'a>])> {
    let list = words.find_outer("SET").map_or(&[][..], |at| &words[at + 1..]);
    let items = list[..list.find_outer("FROM|WHERE|ORDER|LIMIT|RETURNING").unwrap_or(list.len())].items();
    let split = |item: &'a [Token<'a>]| {
        let at = item.find_outer("=")?;
        Some((item[..at].last()?.name()?, &item[at + 1..]))
    };
    items.into_iter().filter_map(split).collect()
}

/// The tables of `start` that `pick` finds in the hints of `statements`.
fn tables<'a>(start: &'a Catalog, statements: &[&Statement], pick: fn(&Hint) -> Option<&Name>) -> Vec<&'a Object> {
    let names = statements.iter().flat_map(|statement| &statement.hints).filter_map(|hint| match hint {
        Hint::Rename { subject: Subject::Table, from, .. } => Some(from),
        _ => pick(hint),
    });
    let keys: BTreeSet<&Key> = names.filter_map(|name| Some(&start.table_called(name)?.key)).collect();
    keys.into_iter().filter_map(|key| start.get(key)).collect()
}

fn owner_of_column(hint: &Hint) -> Option<&Name> {
    if let Hint::DropColumn { table, .. } | Hint::RenameColumn { table, .. } = hint { Some(table) } else { None }
}

fn table_trails(start: &Catalog, statements: &[&Statement], dialect: Dialect) -> Vec<Rebuild> {
    let dropped =
        tables(start, statements, |hint| if let Hint::Drop(Subject::Table, it) = hint { Some(it) } else { None });
    let trail = |table| Rebuild::of(table, None).trail(start, statements, 0, dialect);
    dropped.into_iter().filter(|table| table.holds_rows()).flat_map(trail).collect()
}

/// Each drop by `statements` of a table that holds rows from `start`, in order.
pub fn rebuilds(start: &Catalog, statements: &[&Statement], dialect: Dialect) -> Vec<Rebuild> {
    table_trails(start, statements, dialect).into_iter().filter(|it| it.moment == Moment::Drop).collect()
}

/// Every moment on the way to a drop by `statements`: of a table or column of `start`, or of a table that they bring.
pub fn moments(start: &Catalog, statements: &[&Statement], dialect: Dialect) -> Vec<Rebuild> {
    let mut found = table_trails(start, statements, dialect);
    let hints = || statements.iter().flat_map(|statement| &statement.hints);
    let (mut columns, mut gone) = (BTreeSet::new(), BTreeSet::new());
    for hint in hints() {
        match hint {
            Hint::DropColumn { column, .. } | Hint::RenameColumn { from: column, .. } => {
                columns.insert(column.to_lowercase())
            }
            Hint::Drop(Subject::Table, name) | Hint::Rename { from: name, .. } => gone.insert(name.name.to_lowercase()),
            _ => false,
        };
    }
    for table in tables(start, statements, owner_of_column) {
        for column in table.columns().iter().filter(|it| !it.generated && columns.contains(&it.name.to_lowercase())) {
            found.extend(Rebuild::of(table, Some(&column.name)).trail(start, statements, 0, dialect));
        }
    }
    for (at, statement) in statements.iter().enumerate() {
        for (name, is_own) in brought(statement, dialect) {
            // It may be there already, under `IF NOT EXISTS`.
            let is_there = |hint: &Hint| match hint {
                Hint::Create(_, it) | Hint::Rename { to: it, .. } if it.may_be(&name) => Some(true),
                Hint::Drop(_, it) | Hint::Rename { from: it, .. } if it.may_be(&name) => Some(false),
                _ => None,
            };
            let is_known = || statements[..at].iter().flat_map(|it| &it.hints).rev().find_map(is_there) == Some(true);
            if !gone.contains(&name.name.to_lowercase()) || start.table_called(&name).is_some() || is_known() {
                continue;
            }
            let key = Key { schema: name.schema.clone().unwrap_or_default(), ..Key::new(Kind::Table, &name.name) };
            let routines =
                statements[..at].iter().filter(|it| matches!(it.hints[..], [Hint::Create(Subject::Routine, _), ..]));
            let mut code = routines.map(|it| &it.sql).chain(start.objects.of_kind(Kind::Routine).map(|it| &it.sql));
            let is_linked = code.any(|sql| sql.contains(&name.name));
            // `CREATE OR REPLACE` drops another table, not this one.
            let replaces = matches!(statement.hints.first(), Some(Hint::Drop(..)));
            let table = Rebuild::of(&Object { key, ..Object::default() }, None);
            let table = Rebuild { is_own, is_linked, is_filled: replaces, ..table };
            found.extend(table.trail(start, statements, at + usize::from(replaces), dialect));
        }
    }
    found
}

/// The tables that a statement creates (`true`), or brings with their rows: from a partition, or from outside a tenant.
fn brought(statement: &Statement, dialect: Dialect) -> Vec<(Name, bool)> {
    let words = if moves_rows(statement, dialect) { statement.tokens(dialect) } else { Vec::new() };
    let converted = words.last().filter(|_| words.has("TO TABLE")).and_then(Token::name);
    let named = statement.hints.iter().filter_map(|hint| match hint {
        Hint::Create(Subject::Table, name) => Some((name.clone(), true)),
        Hint::Rename { subject: Subject::Table, from, to } if from.name == to.name && from.schema.is_some() => {
            Some((from.clone(), false))
        }
        _ => None,
    });
    named.chain(converted.map(|name| (Name::plain(name), false))).collect()
}
