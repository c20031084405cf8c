//! `update install`: takes a site's files and schema to each pending bundle, both or neither.
//!
//! The new files wait in a staging folder while the migrations run, so that for nearly all of an
//! install the old files are in place.

use std::collections::BTreeSet;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::archive::Bundle;
use super::journal::{InstallJournal, Stage, back_out_failed};
use super::manifest::Release;
use super::plan::Plan;
use super::{JOURNAL, PENDING, Site, UPDATES, pending};
use crate::clock::free_timestamp;
use crate::deploy::{self, DeployOptions, Deployment};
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
    /// Go on past drift in objects that no pending migration touches.
    pub allow_drift: bool,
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

pub(super) fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

pub(super) fn active(database: &Database) -> BTreeSet<(String, String)> {
    let records = database.records().into_iter().filter(|record| record.state == State::Active);
    records.map(|record| (record.name.clone(), record.checksum.to_string())).collect()
}

impl Site<'_> {
    /// Installs the pending bundles in version order, and stops at the first that fails. If any of them
    /// is damaged, unsafe or older than the site, none is installed.
    pub fn install(&self, options: &InstallOptions, on_progress: &mut dyn FnMut(Progress<'_>)) -> Result<()> {
        let mut lock = None;
        if self.root().join(JOURNAL).exists() {
            lock = Some(self.lock()?);
            self.recover(on_progress)?;
        }
        while let Some(mut bundle) = self.with_current_config(|site| site.next_bundle())? {
            if lock.is_none() {
                lock = Some(self.lock()?);
                self.recover(on_progress)?;
                if !bundle.path.exists() {
                    continue;
                }
            }
            let installed = self.with_current_config(|site| site.install_one(&mut bundle, options));
            on_progress(Progress::Installed(&installed.map_err(|error| error.context(file_name(&bundle.path)))?));
        }
        Ok(())
    }

    /// Does `work` on the site as it is now, since an install may change its settings.
    fn with_current_config<T>(&self, work: impl FnOnce(&Site<'_>) -> Result<T>) -> Result<T> {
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
        Settings {
            config: plan.config.clone(),
            packages: Some(plan.set.packages()),
            ..self.settings_for_all_packages()
        }
    }

    pub(super) fn settings_for_all_packages(&self) -> Settings {
        Settings { worktree: String::new(), packages: None, ..self.settings.clone() }
    }

    pub(super) fn open_database(&self) -> Result<Database> {
        let access = if self.url.file().is_some() { Access::Create } else { Access::Write };
        Database::open(&self.url, &self.settings_for_all_packages(), access)
    }

    /// What tells the database from others, and holds no password.
    pub(super) fn database_name(&self) -> String {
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
            allow_drift: options.allow_drift,
            ..DeployOptions::default()
        };
        deploy::deploy(&self.url, &plan.set, &stamps, &self.settings_for(plan), &options)
    }

    fn install_one(&self, bundle: &mut Bundle, options: &InstallOptions) -> Result<Installed> {
        let plan = self.plan(bundle)?;
        let preview = self.deploy(&plan, options, true).and_then(refuse_if_held)?;
        if preview.is_empty() && plan.moves.is_empty() && self.current()?.as_ref() == Some(bundle.release()) {
            return Err(Error::refused(format!("version {} is installed already", bundle.release().version))
                .hint(format!("remove {PENDING}/{}", file_name(&bundle.path))));
        }
        self.hide_from_git();
        self.project.forget_sync();
        let prepared = self.prepare(bundle, &plan, &preview, options);
        let mut journal = prepared.inspect_err(|_| drop(self.clear_staging())).map_err(unchanged)?;
        let deployed = self.deploy(&plan, options, false).and_then(refuse_if_held);
        match deployed.and_then(|report| self.put_in_place(&plan.moves).map(|()| report)) {
            Ok(report) => self.finish(&journal, report),
            Err(error) => Err(match self.back_out(&mut journal) {
                Ok(note) => backed_out(error, note, &journal),
                Err(second) => back_out_failed(error, &second, &journal),
            }),
        }
    }

    /// Unpacks, backs up, and writes the journal. The site is not changed yet.
    fn prepare(
        &self,
        bundle: &mut Bundle,
        plan: &Plan,
        preview: &Report,
        options: &InstallOptions,
    ) -> Result<InstallJournal> {
        self.stage(bundle, &plan.moves)?;
        let before = active(&self.open_database()?);
        let backups = self.root().join(BACKUPS);
        let database_backup = deploy::backup(&self.url, &self.settings_for(plan), &backups)?;
        let [files_backup, archived] = self.free_names(&bundle.path)?;
        self.back_up_files(&plan.moves, &self.root().join(&files_backup), options.backup_all)?;
        let applying = preview.steps.iter().filter_map(|step| plan.set.get(&step.name));
        let journal = InstallJournal {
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
        self.write_journal(&journal).map(|()| journal)
    }

    /// The folder for the old files and the place for the zip, under a timestamp that neither has had.
    fn free_names(&self, zip: &Path) -> Result<[PathBuf; 2]> {
        let stem: String = zip.file_stem().unwrap_or_default().to_string_lossy().chars().take(55).collect();
        let names = |time: &str| [format!("{BACKUPS}/{stem}_{time}_files"), format!("{INSTALLED}/{stem}_{time}.zip")];
        let time = free_timestamp(|time| Ok(names(time).iter().any(|name| self.root().join(name).exists())))?;
        Ok(names(&time).map(PathBuf::from))
    }
}

/// The report of a deploy that no node holds back. Half a bundle is of no use.
pub(super) fn refuse_if_held(deployment: Deployment) -> Result<Report> {
    let Some(hold) = &deployment.held else { return Ok(deployment.report) };
    let nodes: Vec<&str> = hold.nodes.iter().map(|node| node.name.as_str()).collect();
    Err(Error::refused(format!("running code ({}) holds back {}", some_of(&nodes), some_of(&hold.migrations)))
        .hint("stop the application, install, and start it again"))
}

fn unchanged(error: Error) -> Error {
    error.detail("The site's files and database were not changed.")
}

/// The error of an install that was backed out.
fn backed_out(error: Error, note: Option<String>, journal: &InstallJournal) -> Error {
    let hint = format!("replace {}, or remove it", journal.zip.display());
    let error = match note {
        None => error,
        // The deploy's own words on the state of the database no longer hold.
        Some(note) => Error::new(ErrorKind::Refused, error.message()).detail(note),
    };
    let error = error.detail("The site has its old files and its old schema, and the bundle is still pending.");
    if error.next_step().is_some() { error } else { error.hint(hint) }
}
