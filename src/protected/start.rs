//! Finds where an unfinished step goes on, and refuses one that cannot.

use super::instruction::{self, Cursor, Instruction};
use super::session;
use super::step::Step;
use crate::execute::{RunContext, record};
use crate::ledger::StepJournal;
use crate::migration::Checksum;
use crate::schema::{Catalog, RenameMap};
use crate::words::count;
use crate::{Error, Result};

/// Where a step starts: at its beginning, or where an earlier run stopped.
#[derive(Clone)]
pub(super) struct Start {
    /// The schema before the step's first instruction.
    pub before: Catalog,
    /// How many of its statements have run.
    pub statements: usize,
    pub cursor: Cursor,
    /// The journal of the earlier run.
    pub journal: Option<StepJournal>,
}

impl Start {
    pub fn fresh(live: &Catalog) -> Self {
        Self { before: live.clone(), statements: 0, cursor: Cursor::default(), journal: None }
    }

    /// Where `step` goes on, if the ledger says that it is unfinished. It gives `cx.live` the metadata so far.
    pub fn resumed(cx: &mut RunContext, step: &Step) -> Result<Option<Self>> {
        let Some(journal) = cx.ledger.journal.step()? else { return Ok(None) };
        let (parsed, (list, starts), dialect) = (step.parsed, instruction::of(step), cx.dialect());
        let (checkpoint, progress) =
            (cx.ledger.journal.checkpoint()?, cx.ledger.journal.progress()?.unwrap_or_default());
        // A backfill that an earlier release began has its progress and no checkpoint.
        let done =
            checkpoint.as_ref().map_or_else(|| *starts.get(progress.done).unwrap_or(&list.len()), |it| it.at.done);
        let mut cursor = Cursor::default().after(done.min(list.len()), &list, parsed, dialect);
        cursor.has_changes = true;
        let is_same = match &checkpoint {
            Some(checkpoint) => cursor.done == done && cursor.position(&list, parsed).digest == checkpoint.at.digest,
            None => Checksum::of_first(step.operations(), progress.done).as_str() == progress.done_checksum,
        };
        let is_on_table =
            matches!(list.get(done), Some(Instruction::Backfill { backfill, .. }) if backfill.table == progress.table);
        let name = &journal.migration;
        if !is_same || progress.has_written && !progress.table.is_empty() && !is_on_table {
            let ran = count(done as u64, "statement");
            return Err(Error::refused(format!(
                "{name} was changed in what has already run, so this run would not resume it"
            ))
            .detail(format!("An earlier run stopped after its first {ran}. Those have to stay as they were."))
            .hint(format!("restore them, and edit only what follows; or {}", journal.by_hand())));
        }
        let statements = list.get(done).map_or(parsed.statements.len(), |next| next.numbers().start);
        if let Some(script) = instruction::scripts(&list).into_iter().find(|script| script.contains(&done)) {
            let (first, end) = (list[script.start].numbers().start, list[script.end - 1].numbers().end);
            let (ran, rest) = (&parsed.statements[first..statements], &parsed.statements[statements..end]);
            if let Some(what) = session::missing(ran, rest, &cx.live, dialect) {
                return Err(Error::refused(format!("{name} cannot go on in a new session, which lacks {what}"))
                    .detail(format!("An earlier run stopped at {}", list[done].place(parsed)))
                    .hint(format!(
                        "set that up again in the file, just before that statement; or {}",
                        journal.by_hand()
                    )));
            }
        }
        let before = journal.schema_without_step(cx.ledger.versions.catalog(), &cx.live);
        let hints = parsed.statements[..statements].iter().flat_map(|statement| &statement.hints);
        let (lineage, naming) = (RenameMap::find(&before, &cx.live, hints), cx.settings.naming(dialect));
        lineage.carry_metadata(&before, &mut cx.live, &naming);
        let edits = list[..done].iter().flat_map(|it| if let Instruction::Typed(group) = it { *group } else { &[] });
        record::describe(&mut cx.live, edits.map(|(_, typed)| &typed.edit), &lineage, &naming);
        let stored = checkpoint.map_or(progress.metadata, |checkpoint| checkpoint.metadata);
        stored.into_iter().for_each(|(key, metadata)| cx.live.set_metadata(&key, metadata));
        Ok(Some(Self { before, statements, cursor, journal: Some(journal) }))
    }
}
