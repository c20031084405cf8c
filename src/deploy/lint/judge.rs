//! Goes through the migrations of one run, and keeps track of what is new in it. Pure.

use std::collections::BTreeSet;

use super::{Finding, Rule, rule};
use crate::migration::{Migration, Operation};
use crate::schema::{Effect, Key};
use crate::sql::{self, Dialect, Statement};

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
    pub migration: &'a Migration,
    pub effect: &'a Effect,
    /// The migrations that follow it in the run.
    pub later: &'a [(&'a Migration, &'a Effect)],
    pub dialect: Dialect,
    /// The names, in lower case, of the tables and views that outlive a script.
    pub lasting: &'a BTreeSet<String>,
    /// Its written statements, each with its file.
    pub statements: &'a [(&'a str, Statement)],
    pub fresh: &'a mut Fresh,
    pub judgement: Judgement,
}

/// Judges each migration of a run by its effect.
pub(super) fn judge(run: &[(&Migration, &Effect)], lasting: &BTreeSet<String>, dialect: Dialect) -> Vec<Judgement> {
    let mut fresh = Fresh::default();
    let judgements = run.iter().enumerate().map(|(turn, &(migration, effect))| {
        // It has run, so it can be split.
        let statements = migration.up.iter().filter_map(Operation::script).flat_map(|script| {
            script
                .statements(dialect)
                .unwrap_or_default()
                .into_iter()
                .map(|statement| (script.file.as_str(), statement))
        });
        let (statements, later, judgement) = (&statements.collect::<Vec<_>>(), &run[turn + 1..], Judgement::default());
        let mut case = Case { migration, effect, later, dialect, lasting, statements, fresh: &mut fresh, judgement };
        if !migration.replaces.is_empty() || migration.genesis {
            case.doubt("stands for earlier migrations, whose changes cannot be told apart".to_owned());
        }
        case.judge_schema();
        case.judge_rows();
        let mut judgement = case.judgement;
        let allowed = rule::allowed(migration).0;
        judgement.findings.iter_mut().for_each(|finding| finding.allowed = allowed.contains(&finding.rule));
        judgement.findings.sort_by_key(|finding| finding.line);
        judgement
    });
    judgements.collect()
}

impl Case<'_> {
    /// Adds a finding, at the operation that names the most of `names`.
    pub fn find(&mut self, rule: Rule, names: &[&str], message: String, advice: &str) {
        let score = |text: &str| {
            let tokens = sql::code_tokens(text, self.dialect);
            let is_named =
                |name: &str| tokens.iter().any(|it| it.name().is_some_and(|it| it.eq_ignore_ascii_case(name)));
            let acts = |verb: &str| rule.to_string().starts_with(verb) && tokens.iter().any(|it| it.is_word(verb));
            2 * names.iter().filter(|name| is_named(name)).count() + usize::from(acts("drop") || acts("rename"))
        };
        let written = self.statements.iter().map(|(file, statement)| (score(&statement.sql), *file, statement.line));
        let typed = self.migration.up.iter().filter_map(|operation| match operation {
            Operation::Typed(typed) => Some((score(&operation.text()), typed.file.as_str(), typed.line)),
            _ => None,
        });
        let place = written.chain(typed).rev().max_by_key(|(score, ..)| *score);
        let (file, line) = place.map_or((self.migration.name.as_str(), 1), |(_, file, line)| (file, line));
        self.find_at(rule, (file, line), message, advice);
    }

    pub fn find_at(&mut self, rule: Rule, (file, line): (&str, usize), message: String, advice: &str) {
        let (migration, file, advice) = (self.migration.name.clone(), file.to_owned(), advice.to_owned());
        self.judgement.findings.push(Finding { migration, rule, file, line, message, advice, allowed: false });
    }

    pub fn doubt(&mut self, what: String) {
        self.judgement.doubts.push(what);
    }
}
