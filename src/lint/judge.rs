//! Goes through the migrations of one run, and keeps track of what is new in it. Pure.

use std::collections::BTreeSet;

use super::replay::Measured;
use super::{Finding, Rule, rule};
use crate::engine::driver;
use crate::engine::facts::FactReader;
use crate::migration::{Migration, Operation};
use crate::schema::{Catalog, Effect, Key, Kind, Naming, Object};
use crate::sql::{self, Dialect, Hint, Name, Statement};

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

/// One migration before its judge.
pub(super) struct Case<'a> {
    pub step: &'a Step,
    /// The migrations that follow it in the run.
    pub later: &'a [&'a Step],
    pub dialect: Dialect,
    pub facts: &'static dyn FactReader,
    pub naming: &'a Naming,
    /// The schema that it found, without what the run had created.
    known: &'a Catalog,
    /// The renames among its statements, each from the old name to the new.
    renames: Vec<(&'a Name, &'a Name)>,
    /// Its written statements, each with its file.
    pub statements: &'a [(&'a str, Statement)],
    pub fresh: &'a mut Fresh,
    pub judgement: Judgement,
}

/// Judges each migration of a run by its effect.
pub(super) fn judge(run: &[&Step], dialect: Dialect, naming: &Naming) -> Vec<Judgement> {
    let mut fresh = Fresh::default();
    let judgements = run.iter().enumerate().map(|(turn, &step)| {
        let migration = &step.migration;
        // It has run, so it can be split.
        let statements = migration.up.iter().filter_map(Operation::script).flat_map(|script| {
            script
                .statements(dialect)
                .unwrap_or_default()
                .into_iter()
                .map(|statement| (script.file.as_str(), statement))
        });
        let (statements, later, judgement) = (&statements.collect::<Vec<_>>(), &run[turn + 1..], Judgement::default());
        let hints = statements.iter().flat_map(|(_, statement)| &statement.hints);
        let renames =
            hints.filter_map(|it| if let Hint::Rename { from, to, .. } = it { Some((from, to)) } else { None });
        // `Case::old` asks `fresh` too, which forgets an object when a migration renames or drops it.
        let mut known = step.before();
        for transition in step.effect.transitions.iter().filter(|it| fresh.objects.contains(&it.key)) {
            known.set(&transition.key, None);
        }
        let (known, renames, fresh) = (&known, renames.collect(), &mut fresh);
        let facts = driver(dialect).facts;
        let mut case = Case { step, later, dialect, facts, naming, known, renames, statements, fresh, judgement };
        if !migration.replaces.is_empty() || migration.genesis {
            case.doubt("stands for earlier migrations, whose changes cannot be told apart".to_owned());
        }
        case.judge_schema();
        case.judge_rows();
        case.judge_revocations();
        case.judge_waits();
        let mut judgement = case.judgement;
        let allowed = rule::allowed(migration).0;
        judgement.findings.iter_mut().for_each(|finding| finding.allowed = allowed.contains(&finding.rule));
        judgement.findings.sort_by_key(|finding| finding.line);
        judgement
    });
    judgements.collect()
}

impl<'a> Case<'a> {
    /// The table, view or sequence that a statement means by `name`, if it was there before the run.
    /// Call it after [`Case::judge_schema`], which notes what this migration has replaced.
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
}
