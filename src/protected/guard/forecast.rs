//! What statements may drop, judged against the catalog without running them. Pure.
//!
//! It says where to count rows first. It decides only where neither a rollback nor a rehearsal can.

use std::collections::{BTreeMap, BTreeSet};

use super::effect::{holders, partitions, types_over};
use super::rebuild::Rebuild;
use super::target::Target;
use crate::protected::workload::code_behind;
use crate::schema::{Catalog, Key, Kind, Object, RenameMap};
use crate::sql::{self, Dialect, Hint, Name, Statement, Subject, TokenSlice};

/// Whether a statement could drop data. One that only adds or writes cannot.
pub fn may_drop(statement: &Statement) -> bool {
    let alters = matches!(statement.hints.first(), Some(Hint::Alter(..)));
    let says = |word: &str| statement.sql.split(|c: char| !c.is_alphanumeric()).any(|it| it.eq_ignore_ascii_case(word));
    statement.hints.iter().any(|hint| match hint {
        Hint::Drop(subject, _) => matches!(subject, Subject::Table | Subject::Schema),
        Hint::Delete(_) => alters,
        Hint::Alter(Subject::Table, _) => says("REORGANIZE"),
        Hint::Convert { .. } => says("AS"),
        _ => matches!(hint, Hint::DropColumn { .. } | Hint::Cascade | Hint::Code | Hint::Unknown),
    })
}

/// Whether a statement that may drop data says what, as opposed to running code.
pub fn names_a_drop(statement: &Statement) -> bool {
    !statement.is_opaque() || statement.starts_with("ALTER")
}

/// What the words of `statements`, and of the routines that they call, say that they drop from `start`.
pub fn named(start: &Catalog, statements: &[&Statement], rebuilds: &[Rebuild], dialect: Dialect) -> BTreeSet<Target> {
    let (mut hints, mut found, mut defined) = (Vec::new(), BTreeSet::new(), BTreeMap::new());
    for statement in statements {
        let first = hints.len();
        hints.extend(statement.hints.iter().cloned());
        if let Some(Hint::Create(Subject::Routine, name)) = statement.hints.first() {
            defined.insert(name.name.to_lowercase(), statement.sql.clone());
        }
        if !may_drop(statement) {
            continue;
        }
        if statement.hints.iter().any(Hint::is_opaque) {
            let code = code_behind(statement, start, &defined, dialect);
            hints.extend(code.iter().flat_map(|text| sql::body_hints(text, dialect)));
        }
        found.extend(parts(start, statement, dialect));
        for hint in hints[first..].iter().filter(|_| hints[first..].contains(&Hint::Cascade)) {
            if let Hint::Drop(subject, name) = hint {
                found.extend(cascade(start, *subject, name, &hints));
            }
        }
    }
    for (key, column) in RenameMap::doomed(start, &hints) {
        let family = start.tables().filter(|table| table.holds_rows() && is_within(start, table, &key));
        let target = |table: &Object| match &column {
            Some(name) => Target::Column(table.key.clone(), name.clone()),
            None => Target::Table(table.key.clone()),
        };
        found.extend(family.map(target));
    }
    for rebuild in rebuilds.iter().filter(|rebuild| rebuild.at < statements.len()) {
        found.extend(rebuild.left_out().chain((!rebuild.is_copied()).then(|| rebuild.target())));
    }
    // A column that is dropped after an update of its table may have been carried over, or not.
    for hint in &hints {
        if let Hint::DropColumn { table, column } = hint
            && let Some(old) = start.table_called(table).filter(|old| old.holds_rows())
            && let Some(old_column) = old.column_like(column).filter(|it| !it.generated)
            && !is_carried_over(table, column, &hints)
        {
            found.insert(Target::Column(old.key.clone(), old_column.name.clone()));
        }
    }
    found
}

/// Whether a column's values are copied to another column, or another one takes its name after an update.
fn is_carried_over(table: &Name, column: &str, hints: &[Hint]) -> bool {
    let is_it = |name: &str| name.eq_ignore_ascii_case(column);
    let is_updated = hints.iter().any(|hint| matches!(hint, Hint::Update(name) if name.may_be(table)));
    hints.iter().any(|hint| match hint {
        Hint::Copy { from, to, columns } => {
            from.may_be(table) && to.may_be(table) && columns.iter().any(|it| is_it(&it.from))
        }
        Hint::RenameColumn { table: owner, to, .. } => is_updated && owner.may_be(table) && is_it(to),
        _ => false,
    })
}

/// Whether a table is `root`, or a partition or child of it.
pub fn is_within(catalog: &Catalog, table: &Object, root: &Key) -> bool {
    let mut parents = table.table.iter().flat_map(|it| &it.parents).filter_map(|key| catalog.get(key));
    table.key == *root || parents.any(|parent| is_within(catalog, parent, root))
}

/// The partitions and attributes that a statement drops by name, and the columns that it turns into generated ones.
fn parts(start: &Catalog, statement: &Statement, dialect: Dialect) -> Vec<Target> {
    let (words, mut found) = (statement.tokens(dialect), Vec::new());
    let Some(Hint::Alter(_, name)) = statement.hints.first() else { return found };
    for object in start.matching(name) {
        let listed = words.find("DROP PARTITION").map_or(&[][..], |at| &words[at + 2..]);
        let dropped = partitions(object).into_iter().filter(|name| listed.names(name));
        found.extend(dropped.map(|name| Target::Partition(object.key.clone(), name)));
        for action in words.items().into_iter().filter(|action| action.has_outer("AS (")) {
            let named = action.find("MODIFY|CHANGE").map_or(&[][..], |at| &action[at + 1..]);
            let name = named.iter().find(|it| !it.is_any_word(&["COLUMN", "IF", "EXISTS"])).and_then(|it| it.name());
            let column = name.and_then(|name| object.column_like(&name)).filter(|it| !it.generated);
            found.extend(column.map(|it| Target::Column(object.key.clone(), it.name.clone())));
        }
        for at in (0..words.len()).filter(|&at| words.reads(at, "DROP ATTRIBUTE")) {
            let attribute = words.get(at + if words.reads(at + 2, "IF EXISTS") { 4 } else { 2 });
            found.extend(attribute.and_then(|it| it.name()).iter().flat_map(|it| holders(start, &object.key, it)));
        }
    }
    found
}

/// The data that goes with an object which is dropped with its dependents.
fn cascade(start: &Catalog, subject: Subject, name: &Name, earlier: &[Hint]) -> Vec<Target> {
    let schema = Key::stored_schema(&name.name);
    let is_moved_in = |object: &Object| {
        let last_move = earlier.iter().rev().find_map(|hint| match hint {
            Hint::Rename { from, to, .. } if from.name == object.key.name && from.schema != to.schema => {
                to.schema.as_ref()
            }
            _ => None,
        });
        last_move.map(|to| *to == name.name)
    };
    let former = |hint: &Hint, old: &str| matches!(hint, Hint::Rename { from, to, .. } if to.name == name.name && from.name == old);
    let roots = start.iter().filter(|object| match subject {
        Subject::Schema => {
            let home = object.key.schema_name();
            object.key.kind != Kind::Schema
                && is_moved_in(object)
                    .unwrap_or(object.key.schema == schema || earlier.iter().any(|it| former(it, home)))
        }
        _ => {
            start.matching(name).any(|it| it.key == object.key) || earlier.iter().any(|it| former(it, &object.key.name))
        }
    });
    let mut found = Vec::new();
    for root in roots {
        let types = types_over(start, &root.key);
        for table in start.tables().filter(|table| table.holds_rows()) {
            // A plain `DROP TABLE` is followed through its rebuild, if it has one.
            if is_within(start, table, &root.key) && (subject != Subject::Table || table.key != root.key) {
                found.push(Target::Table(table.key.clone()));
                continue;
            }
            let needs_root = |column: &str| {
                let is_of_extension = matches!(root.key.kind, Kind::Extension | Kind::Other);
                let mut needs = table.needs.iter().filter(|need| need.key == root.key);
                is_of_extension
                    && needs.any(|need| need.columns.is_empty() || need.columns.iter().any(|it| it == column))
            };
            let columns = table.columns().iter().filter(|column| {
                !column.generated
                    && (column.user_type.as_ref().is_some_and(|it| types.contains(it)) || needs_root(&column.name))
            });
            found.extend(columns.map(|column| Target::Column(table.key.clone(), column.name.clone())));
        }
    }
    found
}

/// The databases that statements drop, on an engine whose `DROP SCHEMA` means that.
pub fn databases<'a>(statements: &'a [&Statement]) -> impl Iterator<Item = Target> + 'a {
    statements.iter().flat_map(|statement| &statement.hints).filter_map(|hint| match hint {
        Hint::Drop(Subject::Schema, name) => Some(Target::Database(name.name.clone())),
        _ => None,
    })
}

/// The first of a migration's statements whose SQL is built at run time, if the words do not rule out that it drops data.
pub fn unreadable<'a>(
    start: &Catalog,
    statements: &'a [Statement],
    dialect: Dialect,
) -> Option<(usize, &'a Statement)> {
    let none = BTreeMap::new();
    let code = |statement: &Statement| match statement.hints.iter().any(Hint::is_opaque) {
        true => code_behind(statement, start, &none, dialect),
        false => Vec::new(),
    };
    let executes = |text: &str| text.to_lowercase().contains("execute");
    let defines_dynamic =
        statements.iter().any(|it| matches!(it.hints.first(), Some(Hint::Create(..))) && executes(&it.sql));
    let is_dynamic = |statement: &Statement| {
        statement.hints.iter().any(Hint::is_opaque)
            && (executes(&statement.sql) || defines_dynamic || code(statement).into_iter().any(executes))
    };
    let found = statements.iter().enumerate().find(|(_, statement)| is_dynamic(statement))?;
    let mut feeding = statements.iter().filter(|it| {
        it.hints
            .iter()
            .any(|hint| matches!(hint, Hint::Session | Hint::Create(Subject::Routine, _)) || hint.is_opaque())
    });
    let is_doubtful = |text: &str| {
        let text = text.to_lowercase().replace("drop prepare", "");
        ["drop", "replace table", "concat", "||", "format(", "into @"].iter().any(|it| text.contains(it))
    };
    let reads_table = |statement: &Statement| {
        let names = sql::mentions(&statement.sql, dialect).names;
        start.tables().any(|table| names.contains(&table.key.name.to_lowercase()))
    };
    feeding.any(|it| is_doubtful(&it.sql) || code(it).into_iter().any(is_doubtful) || reads_table(it)).then_some(found)
}
