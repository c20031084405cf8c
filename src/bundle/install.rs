//! `update install`: takes a site's files and schema to each pending bundle, both or neither.
//!
//! The new files wait in a staging folder while the migrations run, so that for nearly all of an
//! install the old files are in place.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

use super::archive::Bundle;
use super::files;
use super::journal::{InstallJournal, Installed, Stage, active, file_name};
use super::plan::Plan;
use super::site::{Site, UPDATES};
use crate::clock::free_timestamp;
use crate::deploy::{self, DeployOptions, Deployment};
use crate::execute::{Report, Settings};
use crate::site::{BACKUPS, JOURNAL, PENDING, pending};
use crate::words::some_of;
use crate::{Error, ErrorKind, Result, partial};

const INSTALLED: &str = "updates/installed";

#[derive(Debug, Clone, Copy, Default)]
pub struct InstallOptions {
    /// Back up all of the site's files, and not only those that change.
    pub backup_all: bool,
    /// Let the migrations drop tables and columns that hold data.
    pub destructive_force: bool,
    /// Go on past drift in objects that no pending migration touches.
    pub allow_drift: bool,
}

/// Something that an install has done.
#[derive(Debug)]
pub enum Progress<'a> {
    Installed(&'a Installed),
    /// The killed install of the bundle with this name was backed out.
    BackedOut {
        /// The name of its zip.
        bundle: &'a str,
        note: Option<&'a str>,
    },
}

/// Installs the pending bundles in version order, and stops at the first that fails. If any of them
/// is damaged, unsafe or older than the site, none is installed.
pub fn install(site: &Site<'_>, options: &InstallOptions, on_progress: &mut dyn FnMut(Progress<'_>)) -> Result<()> {
    let mut lock = None;
    if site.root().join(JOURNAL).exists() {
        lock = Some(take_lock(site)?);
        recover(site, on_progress)?;
    }
    while let Some(mut bundle) = with_current_config(site, next_bundle)? {
        if lock.is_none() {
            lock = Some(take_lock(site)?);
            recover(site, on_progress)?;
            if !bundle.path.exists() {
                continue;
            }
        }
        let installed = with_current_config(site, |site| install_one(site, &mut bundle, options));
        on_progress(Progress::Installed(&installed.map_err(|error| error.context(file_name(&bundle.path)))?));
    }
    Ok(())
}

/// Does `work` on the site as it is now, since an install may change its settings.
fn with_current_config<T>(site: &Site<'_>, work: impl FnOnce(&Site<'_>) -> Result<T>) -> Result<T> {
    work(&Site { project: &site.project.reread()?, url: site.url.clone(), settings: site.settings.clone() })
}

/// Checks every pending bundle, and returns the first in order.
fn next_bundle(site: &Site<'_>) -> Result<Option<Bundle>> {
    let checked = pending(site.root())?.into_iter().map(|path| {
        Bundle::open(&path).and_then(|mut bundle| Plan::of(site, &mut bundle).map(|_| bundle)).map_err(|error| {
            let (name, has_hint) = (file_name(&path), error.next_step().is_some());
            let error = error.context(&name).nothing_changed();
            if has_hint { error } else { error.hint(format!("remove {PENDING}/{name}, or replace it")) }
        })
    });
    Ok(checked.collect::<Result<Vec<_>>>()?.into_iter().min_by(|a, b| a.release().order(b.release())))
}

fn take_lock(site: &Site<'_>) -> Result<File> {
    let path = site.root().join(UPDATES).join(".lock");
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
fn settings_for(site: &Site<'_>, plan: &Plan) -> Settings {
    Settings { config: plan.config.clone(), packages: Some(plan.set.packages()), ..site.settings_for_all_packages() }
}

pub(super) fn deploy_plan(site: &Site<'_>, plan: &Plan, options: &InstallOptions, dry_run: bool) -> Result<Deployment> {
    let stamps = deploy::stamps_in(&plan.stamps, &plan.set)?;
    let options = DeployOptions {
        dry_run,
        backup_dir: None,
        destructive_force: options.destructive_force,
        allow_drift: options.allow_drift,
        ..DeployOptions::default()
    };
    deploy::deploy(&site.url, &plan.set, &stamps, &settings_for(site, plan), &options)
}

fn install_one(site: &Site<'_>, bundle: &mut Bundle, options: &InstallOptions) -> Result<Installed> {
    let plan = Plan::of(site, bundle)?;
    let preview = deploy_plan(site, &plan, options, true).and_then(refuse_if_held)?;
    if preview.is_empty() && plan.moves.is_empty() && site.current()?.as_ref() == Some(bundle.release()) {
        return Err(Error::refused(format!("version {} is installed already", bundle.release().version))
            .hint(format!("remove {PENDING}/{}", file_name(&bundle.path))));
    }
    site.hide_from_git();
    site.project.forget_sync();
    let prepared = prepare(site, bundle, &plan, &preview, options);
    let mut journal = prepared.inspect_err(|_| drop(files::clear_staging(site))).map_err(unchanged)?;
    let deployed = deploy_plan(site, &plan, options, false).and_then(refuse_if_held);
    match deployed.and_then(|report| files::put_in_place(site, &plan.moves).map(|()| report)) {
        Ok(report) => journal.finish(site, report),
        Err(error) => Err(match journal.back_out(site) {
            Ok(note) => backed_out(error, note, &journal),
            Err(second) => journal.back_out_failed(error, &second),
        }),
    }
}

/// Unpacks, backs up, and writes the journal. The site is not changed yet.
fn prepare(
    site: &Site<'_>,
    bundle: &mut Bundle,
    plan: &Plan,
    preview: &Report,
    options: &InstallOptions,
) -> Result<InstallJournal> {
    files::stage(site, bundle, &plan.moves)?;
    let before = active(&site.open_database()?);
    let backups = site.root().join(BACKUPS);
    let database_backup = deploy::backup(&site.url, &settings_for(site, plan), &backups)?;
    let [files_backup, archived] = free_names(site, &bundle.path)?;
    files::back_up_files(site, &plan.moves, &site.root().join(&files_backup), options.backup_all)?;
    let applying = preview.steps.iter().filter_map(|step| plan.set.get(&step.name));
    let journal = InstallJournal {
        stage: Stage::Deploying,
        zip: Path::new(PENDING).join(bundle.path.file_name().unwrap_or_default()),
        release: bundle.release().clone(),
        database: site.database_name(),
        before,
        applying: applying.map(|migration| (migration.name.clone(), migration.checksum.to_string())).collect(),
        database_backup: Path::new(BACKUPS).join(file_name(&database_backup)),
        files_backup,
        moves: plan.moves.clone(),
        new_folders: files::new_folders(site, &plan.moves),
        archived,
    };
    journal.write(site).map(|()| journal)
}

/// The folder for the old files and the place for the zip, under a timestamp that neither has had.
fn free_names(site: &Site<'_>, zip: &Path) -> Result<[PathBuf; 2]> {
    let stem: String = zip.file_stem().unwrap_or_default().to_string_lossy().chars().take(55).collect();
    let names = |time: &str| [format!("{BACKUPS}/{stem}_{time}_files"), format!("{INSTALLED}/{stem}_{time}.zip")];
    let time = free_timestamp(|time| Ok(names(time).iter().any(|name| site.root().join(name).exists())))?;
    Ok(names(&time).map(PathBuf::from))
}

/// Finishes a killed install whose migrations have all run, and backs out any other.
fn recover(site: &Site<'_>, on_progress: &mut dyn FnMut(Progress<'_>)) -> Result<()> {
    let Some(mut journal) = partial::read_json::<InstallJournal>(&site.root().join(JOURNAL))? else { return Ok(()) };
    let bundle = file_name(&journal.zip);
    if journal.database != site.database_name() {
        return Err(Error::refused(format!("the install of {bundle} was cut short on {}", journal.database))
            .hint("run `instep update install` with that database"));
    }
    if journal.stage == Stage::Deploying
        && journal.applying.is_subset(&active(&site.open_database()?))
        && files::put_in_place(site, &journal.moves).is_ok()
    {
        let warnings = vec![format!("the install of {bundle} had been cut short, and is completed")];
        on_progress(Progress::Installed(&journal.finish(site, Report { warnings, ..Report::default() })?));
        return Ok(());
    }
    let cut_short = Error::new(ErrorKind::Crashed, format!("the install of {bundle} was cut short"));
    let note = journal.back_out(site).map_err(|second| journal.back_out_failed(cut_short, &second))?;
    on_progress(Progress::BackedOut { bundle: &bundle, note: note.as_deref() });
    Ok(())
}

/// The report of a deploy, or an error if a node holds a migration back, since a bundle is installed whole.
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
