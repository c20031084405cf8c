//! The journal of an install, by which one that failed or was killed is backed out or completed.

use std::collections::BTreeSet;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::install::{Installed, Progress, active, file_name};
use super::manifest::Release;
use super::plan::{CURRENT, Move};
use super::{JOURNAL, Site, disk};
use crate::deploy::{self, RestoreOptions};
use crate::site::BACKUPS;
use crate::sync::Report;
use crate::{Error, ErrorKind, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Stage {
    Deploying,
    BackingOut,
    /// Whatever its ledger says, the database may be half restored.
    Restoring,
}

/// All that is needed to finish an install or back it out. Paths start at the site's root.
#[derive(Serialize, Deserialize)]
pub(super) struct InstallJournal {
    pub stage: Stage,
    pub zip: PathBuf,
    pub release: Release,
    pub database: String,
    /// The active migrations at the start, each with its checksum.
    pub before: BTreeSet<(String, String)>,
    /// The migrations to apply, each with its checksum.
    pub applying: BTreeSet<(String, String)>,
    pub database_backup: PathBuf,
    pub files_backup: PathBuf,
    pub moves: Vec<Move>,
    pub new_folders: Vec<PathBuf>,
    pub archived: PathBuf,
}

impl Site<'_> {
    pub(super) fn write_journal(&self, journal: &InstallJournal) -> Result<()> {
        disk::write_json(&self.root().join(JOURNAL), journal)
    }

    /// Records an install whose files and schema are in place.
    pub(super) fn finish(&self, journal: &InstallJournal, report: Report) -> Result<Installed> {
        let zip = self.root().join(&journal.zip);
        let recorded = disk::write_json(&self.root().join(CURRENT), &journal.release)
            .and_then(|()| if zip.exists() { disk::rename(&zip, &self.root().join(&journal.archived)) } else { Ok(()) })
            .and_then(|()| disk::remove(&self.root().join(JOURNAL)))
            .and_then(|()| self.clear_staging());
        recorded.map_err(|error| {
            error.detail("The new files and schema are in place.").hint("mend that, and run `instep update install`")
        })?;
        let paths = |written| journal.moves.iter().filter(move |it| it.entry.is_some() == written);
        Ok(Installed {
            bundle: file_name(&zip),
            release: journal.release.clone(),
            report,
            written: paths(true).map(|it| it.path.clone()).collect(),
            removed: paths(false).map(|it| it.path.clone()).collect(),
            database_backup: journal.database_backup.clone(),
            files_backup: journal.files_backup.clone(),
            archived: journal.archived.clone(),
        })
    }

    /// Puts the old files and the old schema back. Returns a note if that took the backup of the database.
    pub(super) fn back_out(&self, journal: &mut InstallJournal) -> Result<Option<String>> {
        if journal.stage == Stage::Deploying {
            journal.stage = Stage::BackingOut;
            self.write_journal(journal)?;
        }
        self.put_back(&journal.moves, &self.root().join(&journal.files_backup), &journal.new_folders)?;
        let backups = self.root().join(BACKUPS);
        let mut note = None;
        if journal.stage == Stage::BackingOut && !self.is_as_before(journal)? {
            // The application may have written since the first backup, and a restore takes that back.
            let later = deploy::backup(&self.url, &self.settings_for_all_packages(), &backups)?;
            note = Some(format!(
                "What it held until then, with any writes since that backup, is in {}.",
                self.relative(&later)?
            ));
            journal.stage = Stage::Restoring;
            self.write_journal(journal)?;
        }
        if journal.stage == Stage::Restoring {
            let options = RestoreOptions { destructive_force: true, backup_dir: None };
            deploy::restore(
                &self.url,
                &self.root().join(&journal.database_backup),
                &self.settings_for_all_packages(),
                &options,
            )?;
            let restored = format!("The database was restored from {}.", journal.database_backup.display());
            note = Some([restored].into_iter().chain(note).collect::<Vec<_>>().join(" "));
        }
        disk::remove(&self.root().join(JOURNAL))?;
        self.clear_staging().map(|()| note)
    }

    /// Whether the database is where the install found it, with no migration half done.
    fn is_as_before(&self, journal: &InstallJournal) -> Result<bool> {
        let mut database = self.open_database()?;
        let verdict = database.verify(None, &[])?;
        Ok(active(&database) == journal.before && verdict.backfill.is_none() && verdict.crash.is_none())
    }

    /// Finishes a killed install whose migrations have all run, and backs out any other.
    pub(super) fn recover(&self, on_progress: &mut dyn FnMut(Progress<'_>)) -> Result<()> {
        let Some(mut journal) = disk::read_json::<InstallJournal>(&self.root().join(JOURNAL))? else { return Ok(()) };
        let bundle = file_name(&journal.zip);
        if journal.database != self.database_name() {
            return Err(Error::refused(format!("the install of {bundle} was cut short on {}", journal.database))
                .hint("run `instep update install` with that database"));
        }
        if journal.stage == Stage::Deploying
            && journal.applying.is_subset(&active(&self.open_database()?))
            && self.put_in_place(&journal.moves).is_ok()
        {
            let warnings = vec![format!("the install of {bundle} had been cut short, and is completed")];
            on_progress(Progress::Installed(&self.finish(&journal, Report { warnings, ..Report::default() })?));
            return Ok(());
        }
        let cut_short = Error::new(ErrorKind::Crashed, format!("the install of {bundle} was cut short"));
        let note = self.back_out(&mut journal).map_err(|second| back_out_failed(cut_short, &second, &journal))?;
        on_progress(Progress::BackedOut { bundle: &bundle, note: note.as_deref() });
        Ok(())
    }
}

/// The error of an install that could not be backed out.
pub(super) fn back_out_failed(error: Error, second: &Error, journal: &InstallJournal) -> Error {
    let (database, files) = (journal.database_backup.display(), journal.files_backup.display());
    error
        .with_kind(ErrorKind::Crashed)
        .detail(format!("It could not be backed out: {}", second.message()))
        .detail(format!("The old database is in {database}, and the old files are in {files}."))
        .hint("mend the cause, and `instep update install` puts them back")
}
