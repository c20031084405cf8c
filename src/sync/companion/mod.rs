//! Living beside another migration tool: finds its ledger, and takes note of what it did by itself.

mod authored;
mod ground;
mod news;
mod reading;
mod replay;

use std::collections::BTreeSet;
use std::time::Instant;

pub use self::news::LedgerDiff;
use self::reading::Candidate;
use super::{Action, Database, LoadOptions, Report, StepReport};
use crate::ledger::{Choice, Companion, EntryState};
use crate::migration::{MAIN, Migration, Set};
use crate::schema::{Catalog, Key, Kind};
use crate::words::{count, shell_operand};
use crate::{Error, Result};

/// The ledger's note of the companion that it keeps true.
const FOLLOWED: &str = "companion";

/// More migrations than this are reported as a number.
const MOST_LISTED: usize = 8;

/// What a connection knows about other tools.
#[derive(Default)]
pub(super) struct OtherLedgers {
    /// The one that the settings ask for.
    asked: Option<Choice>,
    /// Their ledgers in this database.
    found: Vec<Companion>,
    /// None of those lists a migration of this directory.
    are_strangers: bool,
    /// What has been noticed, and is yet to be reported.
    noticed: Report,
    /// No other tool runs here, so their ledgers are only there to be queried.
    is_scratch: bool,
}

impl OtherLedgers {
    /// Whether no other tool's ledger is there or asked for.
    pub fn are_absent(&self) -> bool {
        self.asked.is_none() && self.found.is_empty()
    }

    pub fn of_scratch() -> Self {
        Self { is_scratch: true, ..Self::default() }
    }
}

impl Database {
    /// The other tool's ledger that is kept true.
    pub fn companion(&self) -> Option<&Companion> {
        self.ledger.companion.as_ref()
    }

    /// Finds other tools' ledgers, which then count as ignored tables. Most databases take one query.
    pub(super) fn find_companions(&mut self) -> Result<()> {
        let asked: Option<Choice> = self.settings.config.companion.as_deref().map(str::parse).transpose()?;
        let rows = self.engine.query(&self.engine.list_tables(), &[])?;
        let text = |value: &crate::engine::Value| value.as_str().unwrap_or_default().to_owned();
        let mut tables = rows.iter().map(|row| Key { schema: text(&row[0]), ..Key::new(Kind::Table, text(&row[1])) });
        let followed = self.followed().filter(|followed| asked.as_ref().is_none_or(|asked| asked.means(followed)));
        self.ledger.companion = followed.filter(|followed| tables.clone().any(|key| key == followed.table));
        let is_suspect = |key: Key| {
            self.companion().is_none_or(|followed| followed.table != key)
                && (!self.ledger.exists() || Companion::may_be_called(&key.name, asked.as_ref()))
        };
        let mut found = Vec::from_iter(self.companion().cloned());
        if tables.any(is_suspect) {
            found = Companion::all_in(&self.engine.inspect()?, asked.as_ref());
            self.ledger.read_rest(self.engine.as_mut())?;
            // A table that a migration made is the project's own, unless the user says otherwise.
            let is_chosen = |it: &Companion| self.companion() == Some(it) || asked.iter().any(|asked| asked.means(it));
            found.retain(|it| self.ledger.number(&it.table) == 0 || is_chosen(it));
        }
        self.settings.config.ignore.extend(found.iter().map(|companion| companion.table.to_string()));
        (self.other_ledgers.asked, self.other_ledgers.found) = (asked, found);
        Ok(())
    }

    fn followed(&self) -> Option<Companion> {
        serde_json::from_str(self.ledger.meta(FOLLOWED)?).ok()
    }

    /// `catalog` without other tools' ledgers.
    pub(crate) fn without_companions(&self, catalog: &Catalog) -> Catalog {
        let is_theirs = |object| self.other_ledgers.found.iter().any(|companion| companion.owns(object));
        catalog.objects.values().filter(|object| !is_theirs(object)).cloned().collect()
    }

    /// Adds to a refusal why the other tools' ledgers that are there were of no help.
    pub(super) fn explain_strangers(&self, error: Error) -> Error {
        let reason = |companion| format!("{companion} lists no migration of this directory.");
        let hint = "name that tool's directory with --migration-dir, or record the tables with `instep bootstrap`";
        self.other_ledgers.found.iter().map(reason).fold(error, |error, reason| error.detail(reason).hint(hint))
    }

    /// Whether another tool has built it afresh, so that it has that tool's ledger and no other row.
    pub(super) fn was_reset(&mut self, found: &Catalog) -> Result<bool> {
        if self.other_ledgers.found.is_empty() || self.other_ledgers.are_strangers {
            return Ok(false);
        }
        for table in self.without_companions(found).tables() {
            if self.engine.has_rows(&table.key)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Records what another tool has applied to a database with no ledger, and runs none of it. The next load reports it.
    pub fn adopt(&mut self, set: &Set) -> Result<()> {
        if self.ledger.exists() {
            return Ok(());
        }
        self.other_ledgers.are_strangers = self.companion_news(set)?.is_none();
        if self.other_ledgers.are_strangers {
            Ok(())
        } else {
            self.follow_companion(&set.migrations, &LoadOptions::default())
        }
    }

    /// What another tool has done that the ledger has yet to take note of.
    pub fn companion_news(&mut self, set: &Set) -> Result<Option<LedgerDiff>> {
        if !self.ledger.covers(MAIN) {
            return Ok(None);
        }
        let files = self.as_companions_know(set.migrations.iter().filter(|file| file.package() == MAIN).collect())?;
        let Some(companion) = self.choose_companion(&files)? else { return Ok(None) };
        Ok(Some(self.compare_with(companion, &files)?).filter(LedgerDiff::tells_something))
    }

    /// Moves what has been noticed into a run's report.
    pub(super) fn report_noticed(&mut self, report: &mut Report) {
        report.steps.append(&mut self.other_ledgers.noticed.steps);
        report.warnings.append(&mut self.other_ledgers.noticed.warnings);
        report.elapsed += std::mem::take(&mut self.other_ledgers.noticed.elapsed);
    }

    /// Makes the two ledgers agree before a run is planned. A dry run does so in memory alone.
    pub(crate) fn follow_companion<'a>(
        &mut self,
        files: impl IntoIterator<Item = &'a Migration>,
        options: &LoadOptions,
    ) -> Result<()> {
        let files = self.as_companions_know(files.into_iter().filter(|file| file.package() == MAIN).collect())?;
        // While a migration is half done, the schema says nothing about who did what.
        if self.other_ledgers.is_scratch || self.ledger.journal()?.is_some() || !self.ledger.covers(MAIN) {
            return Ok(());
        }
        if !options.dry_run {
            self.create_companion(&files)?;
        }
        let Some(companion) = self.choose_companion(&files)? else {
            return if options.dry_run { Ok(()) } else { self.notice_wipe() };
        };
        let news = self.compare_with(companion.clone(), &files)?;
        if !news.needs_a_look() {
            return Ok(());
        }
        if let Some(entry) = news.arrived.iter().find(|entry| entry.status == EntryState::Failed) {
            let tool = companion.tool;
            return Err(Error::refused(format!("{} failed half-way under {tool}", entry.title()))
                .detail(format!("That is what {companion} says. Nothing was changed."))
                .hint(format!("{}; then try again", tool.format().facts().mend)));
        }
        self.ledger.read_rest(self.engine.as_mut())?;
        let (started, live) = (Instant::now(), self.inspect()?);
        let reading = self.take_likeliest_reading(&news, &files, &live)?;
        self.describe(&news, &reading, &live)?;
        self.other_ledgers.noticed.elapsed += started.elapsed();
        if options.dry_run { Ok(()) } else { self.commit_reading(&news, &reading, &live) }
    }

    /// The ledger that is about this directory: the followed one, the one asked for, or the one with most of its files.
    fn choose_companion(&mut self, files: &[&Migration]) -> Result<Option<Companion>> {
        if let Some(followed) = self.companion() {
            return Ok(Some(followed.clone()));
        }
        if let Some(asked) = &self.other_ledgers.asked {
            return Ok(self.other_ledgers.found.iter().find(|companion| asked.means(companion)).cloned());
        }
        let mut best = None;
        for companion in &self.other_ledgers.found {
            let (format, history) = (companion.tool.format(), companion.read(self.engine.as_mut())?);
            let readable = files.iter().filter(|file| format.reads(file));
            let versions: Vec<String> = readable.filter_map(|file| format.version(&file.name)).collect();
            let shared = versions.iter().filter(|it| history.get(it).is_some() || history.implies(it)).count();
            let fits = shared > 0 || history.entries.is_empty() && !versions.is_empty();
            if fits && best.is_none_or(|(most, _)| shared > most) {
                best = Some((shared, companion));
            }
        }
        Ok(best.map(|(_, companion)| companion.clone()))
    }

    fn create_companion(&mut self, files: &[&Migration]) -> Result<()> {
        let OtherLedgers { asked: Some(asked), found, .. } = &self.other_ledgers else { return Ok(()) };
        if found.iter().any(|companion| asked.means(companion)) {
            return Ok(());
        }
        let (asked, tool) = (asked.clone(), asked.tool);
        if let Some(file) = files.first().filter(|_| !files.iter().any(|file| tool.format().reads(file))) {
            return Err(Error::refused(format!("{tool} would read none of these migrations, such as {}", file.name))
                .detail("Nothing was changed.")
                .hint("check the companion and the migrations directory"));
        }
        self.provide_schema(files)?;
        asked.create(self.engine.as_mut())?;
        self.ledger.set_meta(FOLLOWED, None);
        self.find_companions()
    }

    /// The followed ledger is gone. If every table went with it, as after `flyway clean`, nothing is applied.
    fn notice_wipe(&mut self) -> Result<()> {
        let Some(companion) = self.followed().filter(|it| !self.other_ledgers.found.contains(it)) else {
            return Ok(());
        };
        if self.engine.inspect()?.tables().next().is_none() {
            self.ledger.read_rest(self.engine.as_mut())?;
            let active = self.ledger.active_names();
            self.take_back(&active)?;
            self.strand_items_of(&active);
            self.list(&active, &Action::RevertedBy { tool: companion.tool });
        }
        self.ledger.set_meta(FOLLOWED, None);
        self.commit_ledger()
    }

    fn describe(&mut self, news: &LedgerDiff, reading: &Candidate, live: &Catalog) -> Result<()> {
        let tool = news.companion.tool;
        let arrived: Vec<String> = reading.arrived.iter().map(|migration| migration.name.clone()).collect();
        self.list(&reading.left, &Action::RevertedBy { tool });
        self.list(&arrived, &Action::AppliedBy { tool });
        let drift = if reading.is_empty() { Vec::new() } else { self.drift(live)? };
        let Report { steps, warnings, .. } = &mut self.other_ledgers.noticed;
        for (entry, note) in &reading.unread {
            steps.push(StepReport { notes: vec![note.clone()], ..StepReport::new(&entry.title(), Action::Correct) });
        }
        let is_waiting = |item: &&super::Item| item.due == super::RestoreOn::Apply && arrived.contains(&item.migration);
        let waiting: BTreeSet<&String> = self.ledger.items().filter(is_waiting).map(|item| &item.migration).collect();
        warnings.extend(waiting.iter().map(|name| {
            format!(
                "the rows of {name} are still on the shelf; `instep step --down {}` and `instep load` bring them back",
                shell_operand(name)
            )
        }));
        warnings.extend(drift.iter().take(MOST_LISTED).map(|drift| format!("drift: {drift}")));
        if !drift.is_empty() {
            let objects = count(drift.len() as u64, "object");
            warnings.push(format!("the database differs from its migrations in {objects}; `instep verify` shows how"));
        }
        Ok(())
    }

    fn list(&mut self, names: &[String], action: &Action) {
        let number = [count(names.len() as u64, "migration")];
        let shown = if names.len() > MOST_LISTED { &number } else { names };
        self.other_ledgers.noticed.steps.extend(shown.iter().map(|name| StepReport::new(name, action.clone())));
    }

    /// Writes instep's ledger, and the rows that the companion's lacks, in one transaction.
    fn commit_reading(&mut self, news: &LedgerDiff, reading: &Candidate, live: &Catalog) -> Result<()> {
        let companion = &news.companion;
        if !self.ledger.exists() {
            // Beside adopted migrations, whatever else is there is drift.
            self.create_ledger(&if reading.is_empty() { live.clone() } else { Catalog::default() })?;
        }
        self.log_reading(reading)?;
        self.set_aside(reading);
        self.ledger.set_meta(FOLLOWED, serde_json::to_string(companion).ok());
        let unrecorded = news.left.iter().filter(|name| !reading.left.contains(name));
        let versions = unrecorded.filter_map(|name| companion.tool.format().version(name)).collect();
        // The rows that were just read are the source of these edits, so they are not written again.
        self.ledger.companion = None;
        self.commit_ledger_and(|ledger, engine| ledger.mirror(engine, companion, &versions))?;
        self.ledger.companion = Some(companion.clone());
        Ok(())
    }
}
