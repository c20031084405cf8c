//! `update install`: takes a site's files and schema to each pending bundle, both or neither.
//!
//! The new files wait in a staging folder while the migrations run, so that for nearly all of an
//! install the old files are in place. A journal lets the next install finish or back out a killed one.

use std::collections::BTreeSet;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::archive::Bundle;
use super::manifest::Release;
use super::plan::{CURRENT, Move, Plan};
use super::{JOURNAL, PENDING, Site, UPDATES, disk, pending};
use crate::deploy::{self, DeployOptions, Deployment, RestoreOptions};
use crate::engine::Access;
use crate::git::resolve;
use crate::site::BACKUPS;
use crate::sync::{Database, Report, Settings, State};
use crate::words::some_of;
use crate::{Error, ErrorKind, Result};

const INSTALLED: &str = "updates/installed";

/// How to install.
#[derive(Debug, Clone, Copy, Default)]
pub struct InstallOptions {
    /// Back up all of the site's files, and not only those that change.
    pub backup_all: bool,
    /// Let the migrations drop tables and columns that hold data.
    pub destructive_force: bool,
}

/// A bundle that was installed. Paths start at the site's root.
#[derive(Debug, Clone, Serialize)]
pub struct Installed {
    /// The name that the zip had.
    pub bundle: String,
    /// Which one it is.
    #[serde(flatten)]
    pub release: Release,
    /// What was done to the database.
    #[serde(flatten)]
    pub report: Report,
    /// The files that are new or replaced.
    pub written: Vec<String>,
    /// The site's migration files and stamps that the bundle lacks.
    pub removed: Vec<String>,
    /// The backup of the database.
    pub database_backup: PathBuf,
    /// The folder with the old files.
    pub files_backup: PathBuf,
    /// Where the zip is now.
    pub archived: PathBuf,
}

/// Something that an install has done.
#[derive(Debug)]
pub enum Progress<'a> {
    /// A bundle is installed.
    Installed(&'a Installed),
    /// The killed install of the bundle with this name was backed out.
    BackedOut {
        /// The name of its zip.
        bundle: &'a str,
        /// What else there is to know.
        note: Option<&'a str>,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Stage {
    Deploying,
    BackingOut,
    /// Whatever its ledger says, the database may be half restored.
    Restoring,
}

/// All that is needed to finish an install or back it out. Paths start at the site's root.
#[derive(Serialize, Deserialize)]
struct Journal {
    stage: Stage,
    zip: PathBuf,
    release: Release,
    database: String,
    /// The active migrations at the start, each with its checksum.
    before: BTreeSet<(String, String)>,
    /// The migrations to apply, each with its checksum.
    applying: BTreeSet<(String, String)>,
    database_backup: PathBuf,
    files_backup: PathBuf,
    moves: Vec<Move>,
    new_folders: Vec<PathBuf>,
    archived: PathBuf,
}

pub(super) fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

fn active(database: &Database) -> BTreeSet<(String, String)> {
    let records = database.records().into_iter().filter(|record| record.state == State::Active);
    records.map(|record| (record.name.clone(), record.checksum.to_string())).collect()
}

impl Site<'_> {
    /// Installs the pending bundles in version order, and stops at the first that fails. If any of them
    /// is damaged, unsafe or older than the site, none is installed.
    pub fn install(&self, options: &InstallOptions, tell: &mut dyn FnMut(Progress<'_>)) -> Result<()> {
        let mut lock = None;
        if self.root().join(JOURNAL).exists() {
            lock = Some(self.lock()?);
            self.recover(tell)?;
        }
        while let Some(mut bundle) = self.afresh(|site| site.next_bundle())? {
            if lock.is_none() {
                lock = Some(self.lock()?);
                self.recover(tell)?;
                if !bundle.path.exists() {
                    continue;
                }
            }
            let installed = self.afresh(|site| site.install_one(&mut bundle, options));
            tell(Progress::Installed(&installed.map_err(|error| error.context(file_name(&bundle.path)))?));
        }
        Ok(())
    }

    /// Does `work` on the site as it is now, since an install may change its settings.
    fn afresh<T>(&self, work: impl FnOnce(&Site<'_>) -> Result<T>) -> Result<T> {
        work(&Site { project: &self.project.reread()?, url: self.url.clone(), settings: self.settings.clone() })
    }

    /// Checks every pending bundle, and returns the first in order.
    fn next_bundle(&self) -> Result<Option<Bundle>> {
        let checked = pending(self.root())?.into_iter().map(|path| {
            let check = || {
                let mut bundle = Bundle::open(&path)?;
                self.refuse_older(bundle.release())?;
                self.plan(&mut bundle).map(|_| bundle)
            };
            check().map_err(|error: Error| {
                let (name, has_hint) = (file_name(&path), error.next_step().is_some());
                let error = error.context(&name).detail("Nothing was changed.");
                if has_hint { error } else { error.hint(format!("remove {PENDING}/{name}, or replace it")) }
            })
        });
        Ok(checked.collect::<Result<Vec<_>>>()?.into_iter().min_by(|a, b| a.release().order(b.release())))
    }

    fn lock(&self) -> Result<File> {
        let path = self.root().join(UPDATES).join(".lock");
        let file = File::create(&path).map_err(|cause| Error::io("write", &path, cause))?;
        match file.try_lock() {
            Ok(()) => Ok(file),
            Err(TryLockError::Error(cause)) => Err(Error::io("lock", &path, cause)),
            Err(TryLockError::WouldBlock) => {
                Err(Error::new(ErrorKind::Locked, "another install is under way on this site").hint("let it finish"))
            }
        }
    }

    /// The settings under which a bundle's migrations run. Packages that it lacks are left alone.
    fn settings_for(&self, plan: &Plan) -> Settings {
        Settings { config: plan.config.clone(), packages: Some(plan.set.packages()), ..self.whole_settings() }
    }

    fn whole_settings(&self) -> Settings {
        Settings { worktree: String::new(), packages: None, ..self.settings.clone() }
    }

    fn open_database(&self) -> Result<Database> {
        let access = if self.url.file().is_some() { Access::Create } else { Access::Write };
        Database::open(&self.url, &self.whole_settings(), access)
    }

    /// What tells the database from others, and holds no password.
    fn database_name(&self) -> String {
        let file = self.url.file().map(resolve);
        file.map_or_else(
            || self.url.to_string(),
            |it| it.strip_prefix(self.root()).unwrap_or(&it).display().to_string(),
        )
    }

    pub(super) fn deploy(&self, plan: &Plan, options: &InstallOptions, dry_run: bool) -> Result<Deployment> {
        let stamps = deploy::stamps_in(&plan.stamps, &plan.set)?;
        let options = DeployOptions {
            dry_run,
            backup_dir: None,
            destructive_force: options.destructive_force,
            ..DeployOptions::default()
        };
        deploy::deploy(&self.url, &plan.set, &stamps, &self.settings_for(plan), &options)
    }

    fn install_one(&self, bundle: &mut Bundle, options: &InstallOptions) -> Result<Installed> {
        let plan = self.plan(bundle)?;
        let preview = self.deploy(&plan, options, true).and_then(whole)?;
        if preview.is_empty() && plan.moves.is_empty() && self.current()?.as_ref() == Some(bundle.release()) {
            return Err(Error::refused(format!("version {} is installed already", bundle.release().version))
                .hint(format!("remove {PENDING}/{}", file_name(&bundle.path))));
        }
        self.hide_from_git();
        self.project.forget_sync();
        let prepared = self.prepare(bundle, &plan, &preview, options);
        let mut journal = prepared.inspect_err(|_| drop(self.clear_staging())).map_err(unchanged)?;
        let deployed = self.deploy(&plan, options, false).and_then(whole);
        match deployed.and_then(|report| self.put_in_place(&plan.moves).map(|()| report)) {
            Ok(report) => self.conclude(&journal, report),
            Err(error) => Err(match self.back_out(&mut journal) {
                Ok(note) => settled(error, note, &journal),
                Err(second) => stranded(error, &second, &journal),
            }),
        }
    }

    /// Unpacks, backs up, and writes the journal. The site is not changed yet.
    fn prepare(&self, bundle: &mut Bundle, plan: &Plan, preview: &Report, options: &InstallOptions) -> Result<Journal> {
        self.stage(bundle, &plan.moves)?;
        let before = active(&self.open_database()?);
        let backups = self.root().join(BACKUPS);
        let database_backup = deploy::backup(&self.url, &self.settings_for(plan), &backups)?;
        let [files_backup, archived] = self.free_names(&bundle.path);
        self.back_up_files(&plan.moves, &self.root().join(&files_backup), options.backup_all)?;
        let applying = preview.steps.iter().filter_map(|step| plan.set.get(&step.name));
        let journal = Journal {
            stage: Stage::Deploying,
            zip: Path::new(PENDING).join(bundle.path.file_name().unwrap_or_default()),
            release: bundle.release().clone(),
            database: self.database_name(),
            before,
            applying: applying.map(|migration| (migration.name.clone(), migration.checksum.to_string())).collect(),
            database_backup: Path::new(BACKUPS).join(file_name(&database_backup)),
            files_backup,
            moves: plan.moves.clone(),
            new_folders: self.new_folders(&plan.moves),
            archived,
        };
        self.note(&journal).map(|()| journal)
    }

    /// The folder for the old files and the place for the zip, under a timestamp that neither has had.
    fn free_names(&self, zip: &Path) -> [PathBuf; 2] {
        let stem: String = zip.file_stem().unwrap_or_default().to_string_lossy().chars().take(55).collect();
        let mut time = chrono::Utc::now();
        loop {
            let name = format!("{stem}_{}", time.format("%Y%m%d%H%M%S"));
            let names = [format!("{}/{name}_files", BACKUPS), format!("{INSTALLED}/{name}.zip")];
            if names.iter().all(|name| !self.root().join(name).exists()) {
                return names.map(PathBuf::from);
            }
            time += chrono::TimeDelta::seconds(1);
        }
    }

    fn note(&self, journal: &Journal) -> Result<()> {
        disk::write_json(&self.root().join(JOURNAL), journal)
    }

    /// Records an install whose files and schema are in place.
    fn conclude(&self, journal: &Journal, report: Report) -> Result<Installed> {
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
    fn back_out(&self, journal: &mut Journal) -> Result<Option<String>> {
        if journal.stage == Stage::Deploying {
            journal.stage = Stage::BackingOut;
            self.note(journal)?;
        }
        self.put_back(&journal.moves, &self.root().join(&journal.files_backup), &journal.new_folders)?;
        let backups = self.root().join(BACKUPS);
        let mut note = None;
        if journal.stage == Stage::BackingOut && !self.is_as_before(journal)? {
            // The application may have written since the first backup, and a restore takes that back.
            let later = deploy::backup(&self.url, &self.whole_settings(), &backups)?;
            note = Some(format!("What it held until then is in {}.", self.relative(&later)?));
            journal.stage = Stage::Restoring;
            self.note(journal)?;
        }
        if journal.stage == Stage::Restoring {
            let options = RestoreOptions { destructive_force: true, backup_dir: None };
            deploy::restore(&self.url, &self.root().join(&journal.database_backup), &self.whole_settings(), &options)?;
            let restored = format!("The database was restored from {}.", journal.database_backup.display());
            note = Some([restored].into_iter().chain(note).collect::<Vec<_>>().join(" "));
        }
        disk::remove(&self.root().join(JOURNAL))?;
        self.clear_staging().map(|()| note)
    }

    /// Whether the database is where the install found it, once any crashed migration is backed out.
    fn is_as_before(&self, journal: &Journal) -> Result<bool> {
        let mut database = self.open_database()?;
        let verdict = database.verify(None, &[])?;
        Ok(active(&database) == journal.before
            && verdict.backfill.is_none()
            && (verdict.crash.is_none() || database.repair().is_ok()))
    }

    /// Finishes a killed install whose migrations have all run, and backs out any other.
    fn recover(&self, tell: &mut dyn FnMut(Progress<'_>)) -> Result<()> {
        let Some(mut journal) = disk::read_json::<Journal>(&self.root().join(JOURNAL))? else { return Ok(()) };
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
            tell(Progress::Installed(&self.conclude(&journal, Report { warnings, ..Report::default() })?));
            return Ok(());
        }
        let cut_short = Error::new(ErrorKind::Crashed, format!("the install of {bundle} was cut short"));
        let note = self.back_out(&mut journal).map_err(|second| stranded(cut_short, &second, &journal))?;
        tell(Progress::BackedOut { bundle: &bundle, note: note.as_deref() });
        Ok(())
    }
}

/// The report of a deploy that no node holds back. Half a bundle is of no use.
pub(super) fn whole(deployment: Deployment) -> Result<Report> {
    let Some(hold) = &deployment.held else { return Ok(deployment.report) };
    let nodes: Vec<&str> = hold.nodes.iter().map(|node| node.name.as_str()).collect();
    Err(Error::refused(format!("running code ({}) holds back {}", some_of(&nodes), some_of(&hold.migrations)))
        .hint("stop the application, install, and start it again"))
}

fn unchanged(error: Error) -> Error {
    error.detail("The site's files and database were not changed.")
}

/// The error of an install that was backed out.
fn settled(error: Error, note: Option<String>, journal: &Journal) -> Error {
    let way_on = format!("replace {}, or remove it", journal.zip.display());
    let error = match note {
        None => error,
        // The deploy's own words on the state of the database no longer hold.
        Some(note) => Error::new(ErrorKind::Refused, error.message()).detail(note),
    };
    let error = error.detail("The site has its old files and its old schema, and the bundle is still pending.");
    if error.next_step().is_some() { error } else { error.hint(way_on) }
}

/// The error of an install that could not be backed out.
fn stranded(error: Error, second: &Error, journal: &Journal) -> Error {
    let (database, files) = (journal.database_backup.display(), journal.files_backup.display());
    error
        .with_kind(ErrorKind::Crashed)
        .detail(format!("It could not be backed out: {}", second.message()))
        .detail(format!("The old database is in {database}, and the old files are in {files}."))
        .hint("mend the cause, and `instep update install` puts them back")
}
