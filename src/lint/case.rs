//! What the rules are given to judge one migration, and where they put their findings. Pure.

use std::collections::BTreeSet;

use super::{Finding, Rule};
use crate::engine::cost::Measurement;

use crate::engine::facts::FactReader;
use crate::migration::{Migration, Operation};
use crate::schema::{Catalog, Effect, Key, Kind, Naming, Object, Part, PartKind, Rename};
use crate::sql::{self, Dialect, Name, Statement, Token};

/// A statement of which the server had something to show.
#[derive(Clone)]
pub(super) struct Measured {
    pub file: String,
    pub statement: Statement,
    pub measurement: Measurement,
}

/// A migration that has run, with all that is known of what it did.
#[derive(Clone)]
pub(super) struct Step {
    pub migration: Migration,
    pub effect: Effect,
    /// The schema that it left.
    pub after: Catalog,
    /// The SQL of each of its typed operations, if it ran on a scratch database.
    pub planned: Vec<Vec<String>>,
    /// Empty unless its locks were measured.
    pub measured: Vec<Measured>,
}

impl Step {
    /// The steps of migrations that ran in this order and left the schema `end`.
    pub fn leading_to(mut end: Catalog, run: Vec<(Migration, Effect)>) -> Vec<Self> {
        let mut steps = Vec::new();
        for (migration, effect) in run.into_iter().rev() {
            let step = Self { migration, effect, after: end, planned: Vec::new(), measured: Vec::new() };
            end = step.before();
            steps.push(step);
        }
        steps.reverse();
        steps
    }

    /// The schema that it found.
    pub fn before(&self) -> Catalog {
        let mut before = self.after.clone();
        self.effect.transitions.iter().for_each(|it| before.set(&it.key, it.before.clone()));
        before
    }
}

/// What can be said against one migration.
#[derive(Default)]
pub(super) struct Judgement {
    pub findings: Vec<Finding>,
    /// What it does that is no finding, and cannot be proved harmless to older code either.
    pub doubts: Vec<String>,
    /// The table whose new columns it fills, if it does.
    pub fills: Option<String>,
}

impl Judgement {
    /// What it does that older code may not survive. An `allow` accepts a finding, and proves nothing.
    pub fn harm(&self) -> Option<String> {
        let finding = self.findings.iter().find(|finding| finding.rule.breaks_old_code());
        finding.map(|finding| &finding.message).or(self.doubts.first()).cloned()
    }
}

/// What the run has created so far. No running code knows of it, and it has no old rows.
#[derive(Default)]
pub(super) struct Fresh {
    pub objects: BTreeSet<Key>,
    pub columns: BTreeSet<(Key, String)>,
}

/// One migration that is being judged.
pub(super) struct Case<'a> {
    pub step: &'a Step,
    /// The migrations that follow it in the run.
    pub later: &'a [&'a Step],
    pub dialect: Dialect,
    pub facts: &'static dyn FactReader,
    pub naming: &'a Naming,
    /// The schema that it found, without what the run had created.
    pub known: &'a Catalog,
    /// The renames among its statements, each from the old name to the new.
    pub renames: Vec<(&'a Name, &'a Name)>,
    /// Its written statements, each with its file.
    pub statements: &'a [(&'a str, Statement)],
    pub fresh: &'a mut Fresh,
    pub judgement: Judgement,
}

impl<'a> Case<'a> {
    /// The table, view or sequence that a statement means by `name`, if it was there before the run.
    /// Call it after `objects::judge_schema`, which notes what this migration has replaced.
    pub fn old(&self, name: &Name) -> Option<&'a Object> {
        let schema = Key::schema_of(name);
        let named = |catalog: &'a Catalog| {
            let is_relation = |it: &&Object| matches!(it.key.kind, Kind::Table | Kind::View | Kind::Sequence);
            let named = catalog.objects.called(&name.name).filter(is_relation);
            // Without a schema it may be in any, and on an engine without schemas the database stands in front.
            let fits = |it: &&Object| it.key.schema == schema || name.schema.is_none() || !self.naming.has_schemas;
            named.filter(fits).min_by_key(|it| (it.key.schema != schema, it.key.name != name.name))
        };
        let is_old = |it: &&Object| !self.fresh.objects.contains(&it.key);
        let by_rename = || {
            let (from, _) = self.renames.iter().find(|(_, to)| to.may_be(name))?;
            self.known.table_called(from).filter(is_old)
        };
        match (named(self.known), named(&self.step.after)) {
            (Some(old), Some(new)) if new.key.schema == schema && old.key.schema != schema => by_rename(),
            (old, _) => old.filter(is_old).or_else(by_rename),
        }
    }

    /// An object as the run leaves it, unless the run drops it.
    pub fn at_end<'b>(&self, object: &'b Object) -> &'b Object
    where
        'a: 'b,
    {
        self.later.last().and_then(|step| step.after.get(&object.key)).unwrap_or(object)
    }

    /// Adds a finding, at the operation that names the most of `names`.
    pub fn find(&mut self, rule: Rule, names: &[&str], message: String, advice: &str) {
        let score = |text: &str| {
            let tokens = sql::code_tokens(text, self.dialect);
            let is_named =
                |name: &str| tokens.iter().any(|it| it.name().is_some_and(|it| it.eq_ignore_ascii_case(name)));
            let acts = |verb: &str| rule.to_string().starts_with(verb) && tokens.iter().any(|it| it.is_word(verb));
            let named = names.iter().filter(|name| is_named(name)).count();
            // For a finding about a drop, the verb weighs more than one name.
            2 * named + if named > 0 && (acts("drop") || acts("rename")) { 3 } else { 0 }
        };
        let written = self.statements.iter().map(|(file, statement)| (score(&statement.sql), *file, statement.line));
        let typed = self.step.migration.up.iter().filter_map(|operation| match operation {
            Operation::Typed(typed) => Some((score(&operation.text()), typed.file.as_str(), typed.line)),
            _ => None,
        });
        let place = written.chain(typed).rev().max_by_key(|(score, ..)| *score);
        let (file, line) = place.map_or((self.step.migration.name.as_str(), 1), |(_, file, line)| (file, line));
        self.find_at(rule, (file, line), message, advice);
    }

    pub fn find_at(&mut self, rule: Rule, (file, line): (&str, usize), message: String, advice: &str) {
        // A block that does the same thing twice is told so once.
        if self.judgement.findings.last().is_some_and(|it| it.line == line && it.file == file && it.message == message)
        {
            return;
        }
        let (migration, file, advice) = (self.step.migration.name.clone(), file.to_owned(), advice.to_owned());
        self.judgement.findings.push(Finding { migration, rule, file, line, message, advice, allowed: false });
    }

    pub fn doubt(&mut self, what: String) {
        self.judgement.doubts.push(what);
    }

    /// Whether a part does what an earlier one did, whatever has been renamed.
    pub fn is_same_part(&self, table: &Object, old: &Part, new: &Part) -> bool {
        let lineage = &self.step.effect.lineage;
        if old.kind != new.kind {
            return false;
        }
        if !new.columns.is_empty() && new.kind != PartKind::Check {
            let columns = old.columns.iter().map(|name| lineage.column(&table.key, name));
            let parent = old.references.as_ref().and_then(|it| lineage.key(&it.table));
            return columns.eq(new.columns.iter().map(|name| Some(name.as_str())))
                && parent == new.references.as_ref().map(|it| &it.table);
        }
        let later = |word: String| {
            let renamed = lineage.renames.iter().find_map(|rename| match rename {
                Rename::Object { from, to } if from.name.eq_ignore_ascii_case(&word) => Some(&to.name),
                Rename::Column { from, to, .. } if from.eq_ignore_ascii_case(&word) => Some(to),
                _ => None,
            });
            renamed.map_or(word, |name| name.to_lowercase())
        };
        let (old, new) = (self.normalized_words(old), self.normalized_words(new));
        old == new || old.into_iter().map(later).eq(new)
    }

    /// The words of a part's definition, without its name, its casts, and whether it has been validated.
    pub fn normalized_words(&self, part: &Part) -> Vec<String> {
        let tokens = sql::code_tokens(self.facts.of_part(part).rule, self.dialect);
        let start = tokens.iter().position(|token| token.is_any_word(&["check", "exclude", "on"])).unwrap_or(0);
        let word = |token: &Token| token.identifier().map_or_else(|| token.text.to_owned(), |name| name.to_lowercase());
        let is_cast = |at: usize| tokens[at].is_cast() || at > 0 && tokens[at - 1].is_cast();
        (start..tokens.len())
            .filter(|&at| !is_cast(at) && !"()".contains(tokens[at].text))
            .map(|at| word(&tokens[at]))
            .collect()
    }
}
