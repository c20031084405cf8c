//! The names that a migration touches, from which follows whether its place in the order matters.

use std::collections::BTreeSet;

use crate::schema::{Effect, Object};
use crate::sql::{self, Dialect, Hint, Statement, Subject};

/// Names in lower case, without their schemas.
#[derive(Debug, Clone, Default)]
pub struct Footprint {
    /// The objects whose definition or rows it changes.
    pub writes: BTreeSet<String>,
    /// Everything that it names.
    pub reads: BTreeSet<String>,
    /// The objects that it creates, drops or renames.
    pub creates_or_drops: BTreeSet<String>,
    /// The tables that it only points foreign keys at.
    pub references: BTreeSet<String>,
}

impl Footprint {
    /// From what it did, when it has run, and otherwise from what its statements seem to do.
    pub fn of(statements: &[Statement], effect: Option<&Effect>, recorded: &[&Object], dialect: Dialect) -> Self {
        let mut print = Self::default();
        for statement in statements {
            let mentions = sql::mentions(&statement.sql, dialect);
            for hint in &statement.hints {
                match hint {
                    Hint::Insert(name) | Hint::Update(name) | Hint::Delete(name) => print.write(&name.name),
                    Hint::Code | Hint::Unknown => print.writes.extend(mentions.names.iter().cloned()),
                    _ if effect.is_some() => {}
                    Hint::Alter(Subject::Part, name) | Hint::Drop(Subject::Part, name) => {
                        let owners = recorded.iter().filter(|object| object.parts.iter().any(|p| p.name == name.name));
                        owners.for_each(|owner| print.write(&owner.key.name));
                    }
                    Hint::Alter(_, name) => print.write(&name.name),
                    Hint::Create(_, name) | Hint::Drop(_, name) => print.create_or_drop(&name.name),
                    Hint::Rename { from, to, .. } => {
                        [from, to].iter().for_each(|name| print.create_or_drop(&name.name))
                    }
                    _ => {}
                }
            }
            print.reads.extend(mentions.names);
            print.references.extend(mentions.referenced);
        }
        for transition in effect.iter().flat_map(|effect| &effect.transitions) {
            match (&transition.before, &transition.after) {
                (Some(_), Some(_)) => print.write(&transition.key.name),
                _ => print.create_or_drop(&transition.key.name),
            }
        }
        print
    }

    fn write(&mut self, name: &str) {
        self.writes.insert(name.to_lowercase());
    }

    fn create_or_drop(&mut self, name: &str) {
        self.write(name);
        self.creates_or_drops.insert(name.to_lowercase());
    }

    /// Whether the result may depend on which of the two runs first.
    pub fn meets(&self, other: &Self) -> bool {
        let affects = |a: &Self, b: &Self| {
            !a.writes.is_disjoint(&b.writes)
                || !a.writes.is_disjoint(&b.reads)
                || !a.creates_or_drops.is_disjoint(&b.references)
        };
        affects(self, other) || affects(other, self)
    }
}
