//! Goes through the migrations of one run, and applies the rules to each. Pure.

use super::case::{Case, Fresh, Judgement, Step};
use super::{access, objects, rows, rule, waits};
use crate::engine::driver;
use crate::migration::Operation;
use crate::schema::Naming;
use crate::sql::{Dialect, Hint};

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
        objects::judge_schema(&mut case);
        rows::judge_rows(&mut case);
        access::judge_revocations(&mut case);
        waits::judge_waits(&mut case);
        let mut judgement = case.judgement;
        let allowed = rule::allowed(migration).0;
        judgement.findings.iter_mut().for_each(|finding| finding.allowed = allowed.contains(&finding.rule));
        judgement.findings.sort_by_key(|finding| finding.line);
        judgement
    });
    judgements.collect()
}
