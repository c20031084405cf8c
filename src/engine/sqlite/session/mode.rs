//! Whether a script does in a transaction what it would do under the `sqlite3` client.

use crate::engine::Mode;
use crate::engine::sqlite::syntax::tokens;
use crate::schema::{Catalog, Kind, Object};
use crate::sql::{Control, Hint, Name, Statement, Subject, TokenSlice};

/// A `PRAGMA` statement, in lower case.
pub struct Pragma {
    pub name: String,
    value: Option<String>,
}

impl Pragma {
    fn of(statement: &Statement) -> Option<Self> {
        if !statement.starts_with("PRAGMA") {
            return None;
        }
        let tokens = tokens(&statement.sql);
        let at = if tokens.reads(2, ".") { 3 } else { 1 };
        let value = tokens.get(at + 2).map(|token| token.name().unwrap_or_else(|| token.text.to_owned()));
        let name = tokens.get(at)?.name()?.to_ascii_lowercase();
        Some(Self { name, value: value.map(|value| value.to_ascii_lowercase()) })
    }

    /// The pragma to which a statement gives a value.
    pub fn set_by(statement: &Statement) -> Option<Self> {
        Self::of(statement).filter(|pragma| pragma.value.is_some())
    }

    fn is_on(&self) -> bool {
        let value = self.value.as_deref().unwrap_or_default();
        matches!(value, "on" | "yes" | "true") || value.parse::<i64>().is_ok_and(|number| number != 0)
    }
}

/// How a script has to run, after the statements of `session_sql`.
pub fn choose(setup: &[Statement], script: &[Statement], catalog: &Catalog) -> Mode {
    let autocommit = setup.iter().any(|statement| statement.starts_with("ATTACH"))
        || script.iter().any(refuses_transaction)
        || may_cascade(setup, script, catalog);
    if autocommit { Mode::Autocommit } else { Mode::Shared }
}

pub fn refuses_transaction(statement: &Statement) -> bool {
    ["VACUUM", "ATTACH", "DETACH"].iter().any(|word| statement.starts_with(word))
        || Pragma::of(statement).is_some_and(|pragma| {
            pragma.name == "wal_checkpoint" || pragma.name == "journal_mode" && pragma.value.is_some()
        })
}

/// Whether the script changes rows of a parent table while it has foreign keys on.
fn may_cascade(setup: &[Statement], script: &[Statement], catalog: &Catalog) -> bool {
    let enforced = under_foreign_keys(setup.iter().chain(script));
    if enforced.is_empty() {
        return false;
    }
    let rebuilds = rebuilds_a_table(script);
    let adds_actions = script.iter().any(adds_action);
    let reaches_children = |name: &Name| adds_actions || is_cascading_parent(catalog, name);
    let sets_off_code = |name: &Name| catalog.matching(name).any(has_triggers);
    enforced.iter().flat_map(|statement| &statement.hints).any(|hint| match hint {
        Hint::Update(name) | Hint::Delete(name) => reaches_children(name) || sets_off_code(name),
        Hint::Insert(name) => sets_off_code(name),
        Hint::Drop(Subject::Table, name) => !rebuilds && reaches_children(name),
        Hint::Unknown => true,
        _ => false,
    })
}

/// The statements that the client would run with foreign keys on.
fn under_foreign_keys<'a>(statements: impl Iterator<Item = &'a Statement>) -> Vec<&'a Statement> {
    let (mut on, mut in_transaction) = (false, false);
    let enforced = statements.filter(|statement| {
        if let Some(control) = statement.control {
            in_transaction = control == Control::Begin;
        }
        match Pragma::set_by(statement) {
            Some(pragma) if pragma.name == "foreign_keys" && !in_transaction => on = pragma.is_on(),
            _ => return on,
        }
        false
    });
    enforced.collect()
}

/// Whether a statement defines a trigger, or a foreign key that acts on its rows.
fn adds_action(statement: &Statement) -> bool {
    (statement.starts_with("CREATE") || statement.starts_with("ALTER"))
        && tokens(&statement.sql).has("CASCADE|SET|TRIGGER")
}

fn is_cascading_parent(catalog: &Catalog, name: &Name) -> bool {
    let mut references = catalog.tables().flat_map(Object::references);
    references.any(|reference| reference.cascades && reference.table.name.eq_ignore_ascii_case(&name.name))
}

/// Whether the script takes a table away and then gives its name to another.
pub fn rebuilds_a_table(script: &[Statement]) -> bool {
    let mut gone: Vec<&Name> = Vec::new();
    script.iter().flat_map(|statement| &statement.hints).any(|hint| {
        let (leaves, arrives) = match hint {
            Hint::Drop(Subject::Table, name) => (Some(name), None),
            Hint::Create(Subject::Table, name) => (None, Some(name)),
            Hint::Rename { subject: Subject::Table, from, to } => (Some(from), Some(to)),
            _ => (None, None),
        };
        gone.extend(leaves);
        arrives.is_some_and(|new| gone.iter().any(|old| old.name.eq_ignore_ascii_case(&new.name)))
    })
}

/// Whether a write to this table or view can change others.
pub fn has_triggers(object: &Object) -> bool {
    object.key.kind == Kind::View || object.has_triggers()
}
