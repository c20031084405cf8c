//! The journal of an install, by which one that failed or was killed is backed out or completed.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::manifest::Release;
use super::plan::Move;
use super::site::{CURRENT, Site};
use super::{disk, files};
use crate::database::Database;
use crate::deploy::{self, RestoreOptions};
use crate::execute::Report;
use crate::site::{BACKUPS, JOURNAL};
use crate::{Error, ErrorKind, Result, partial, status};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Stage {
    Deploying,
    BackingOut,
    /// Whatever its ledger says, the database may be half restored.
    Restoring,
}

/// What it takes to finish an install or back it out. Paths start at the site's root.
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

impl InstallJournal {
    pub fn write(&self, site: &Site<'_>) -> Result<()> {
        partial::write_json(&site.root().join(JOURNAL), self, partial::PLAIN)
    }

    /// Records an install whose files and schema are in place.
    pub fn finish(&self, site: &Site<'_>, report: Report) -> Result<Installed> {
        let zip = site.root().join(&self.zip);
        let recorded = partial::write_json(&site.root().join(CURRENT), &self.release, partial::PLAIN)
            .and_then(|()| if zip.exists() { disk::rename(&zip, &site.root().join(&self.archived)) } else { Ok(()) })
            .and_then(|()| disk::remove(&site.root().join(JOURNAL)))
            .and_then(|()| files::clear_staging(site));
        recorded.map_err(|error| {
            error.detail("The new files and schema are in place.").hint("mend that, and run `instep update install`")
        })?;
        let paths = |written| self.moves.iter().filter(move |it| it.entry.is_some() == written);
        Ok(Installed {
            bundle: file_name(&zip),
            release: self.release.clone(),
            report,
            written: paths(true).map(|it| it.path.clone()).collect(),
            removed: paths(false).map(|it| it.path.clone()).collect(),
            database_backup: self.database_backup.clone(),
            files_backup: self.files_backup.clone(),
            archived: self.archived.clone(),
        })
    }

    /// Puts the old files and the old schema back. Returns a note if that took the backup of the database.
    pub fn back_out(&mut self, site: &Site<'_>) -> Result<Option<String>> {
        if self.stage == Stage::Deploying {
            self.stage = Stage::BackingOut;
            self.write(site)?;
        }
        files::put_back(site, &self.moves, &site.root().join(&self.files_backup), &self.new_folders)?;
        let backups = site.root().join(BACKUPS);
        let mut note = None;
        if self.stage == Stage::BackingOut && !self.is_as_before(site)? {
            // The application may have written since the first backup, and a restore takes that back.
            let later = deploy::backup(&site.url, &site.settings_for_all_packages(), &backups)?;
            note = Some(format!(
                "What it held until then, with any writes since that backup, is in {}.",
                site.relative(&later)?
            ));
            self.stage = Stage::Restoring;
            self.write(site)?;
        }
        if self.stage == Stage::Restoring {
            let options = RestoreOptions { destructive_force: true, backup_dir: None };
            deploy::restore(
                &site.url,
                &site.root().join(&self.database_backup),
                &site.settings_for_all_packages(),
                &options,
            )?;
            let restored = format!("The database was restored from {}.", self.database_backup.display());
            note = Some([restored].into_iter().chain(note).collect::<Vec<_>>().join(" "));
        }
        disk::remove(&site.root().join(JOURNAL))?;
        files::clear_staging(site).map(|()| note)
    }

    /// Whether the database is where the install found it, with no migration half done.
    fn is_as_before(&self, site: &Site<'_>) -> Result<bool> {
        let mut database = site.open_database()?;
        let verdict = status::verify(&mut database, None, &[])?;
        Ok(active(&database) == self.before && verdict.backfill.is_none() && verdict.crash.is_none())
    }

    /// The error of an install that could not be backed out: `error` stopped it, and `second` the back-out.
    pub fn back_out_failed(&self, error: Error, second: &Error) -> Error {
        let (database, files) = (self.database_backup.display(), self.files_backup.display());
        error
            .with_kind(ErrorKind::Crashed)
            .detail(format!("It could not be backed out: {}", second.message()))
            .detail(format!("The old database is in {database}, and the old files are in {files}."))
            .hint("mend the cause, and `instep update install` puts them back")
    }
}

/// A bundle that was installed. Paths start at the site's root.
#[derive(Debug, Clone, Serialize)]
pub struct Installed {
    /// The name that the zip had.
    pub bundle: String,
    #[serde(flatten)]
    pub release: Release,
    #[serde(flatten)]
    pub report: Report,
    /// The files that are new or replaced.
    pub written: Vec<String>,
    /// The site's migration files and stamps that the bundle lacks.
    pub removed: Vec<String>,
    pub database_backup: PathBuf,
    /// The folder with the old files.
    pub files_backup: PathBuf,
    /// Where the zip is now.
    pub archived: PathBuf,
}

pub(super) fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

pub(super) fn active(database: &Database) -> BTreeSet<(String, String)> {
    let records = database.records().active().into_iter();
    records
        .map(|record| (record.name.clone(), record.checksum.as_ref().map(ToString::to_string).unwrap_or_default()))
        .collect()
}
