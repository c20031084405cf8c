//! `update ls`: what each pending bundle would do. Nothing is unpacked, and nothing is written.

use std::collections::BTreeSet;

use serde::Serialize;

use super::archive::Bundle;
use super::install::{InstallOptions, deploy_plan, refuse_if_held};
use super::journal::file_name;
use super::manifest::{Change, Release};
use super::plan::Plan;
use super::site::Site;
use crate::execute::Action;
use crate::lint::Finding;
use crate::site::pending;
use crate::{Error, Result};

#[derive(Debug, Default, Serialize)]
pub struct Preview {
    /// The name of its zip.
    pub bundle: String,
    /// Which one it is, unless it cannot be read.
    #[serde(flatten)]
    pub release: Option<Release>,
    /// The migrations that it will apply, after those of the bundles before it.
    pub migrations: Vec<Change>,
    /// What lint finds in them.
    pub hazards: Vec<Finding>,
    /// The files that it will add or replace.
    pub written: Vec<String>,
    /// The site's migration files and stamps that it lacks.
    pub removed: Vec<String>,
    /// What the user should know all the same.
    pub warnings: Vec<String>,
    /// Why an install would refuse it.
    pub problem: Option<Error>,
}

/// What the bundles so far will have done by the time of the next.
#[derive(Default)]
struct Earlier {
    migrations: BTreeSet<String>,
    files: BTreeSet<(String, Option<String>)>,
}

/// The pending bundles in the order of installation, after those that cannot be read.
pub fn preview(site: &Site<'_>) -> Result<Vec<Preview>> {
    let (mut previews, mut bundles) = (Vec::new(), Vec::new());
    for path in pending(site.root())? {
        match Bundle::open(&path) {
            Ok(bundle) => bundles.push(bundle),
            Err(error) => {
                previews.push(Preview { bundle: file_name(&path), problem: Some(error), ..Preview::default() })
            }
        }
    }
    bundles.sort_by(|a, b| a.release().order(b.release()));
    let mut earlier = Earlier::default();
    for mut bundle in bundles {
        let release = Some(bundle.release().clone());
        let mut preview = Preview { bundle: file_name(&bundle.path), release, ..Preview::default() };
        preview.problem = fill_preview(site, &mut bundle, &mut preview, &mut earlier).err();
        previews.push(preview);
    }
    Ok(previews)
}

fn fill_preview(site: &Site<'_>, bundle: &mut Bundle, preview: &mut Preview, earlier: &mut Earlier) -> Result<()> {
    let plan = Plan::of(site, bundle)?;
    for step in &plan.moves {
        if earlier.files.insert((step.path.clone(), step.entry.as_ref().map(|(_, it)| it.sha256.clone()))) {
            if step.entry.is_some() { &mut preview.written } else { &mut preview.removed }.push(step.path.clone());
        }
    }
    let mut deployment = deploy_plan(site, &plan, &InstallOptions::default(), true)?;
    let steps = deployment.report.steps.iter().filter(|step| step.action == Action::Apply);
    let names = steps.map(|step| &step.name).chain(deployment.held.iter().flat_map(|hold| &hold.migrations));
    let new = names.filter(|name| earlier.migrations.insert(name.to_string()));
    preview.migrations =
        new.filter_map(|name| plan.set.get(name)).map(|it| Change::of(it, site.url.dialect())).collect();
    // Only the vendor has accepted what a migration allows, so the site's admin hears of that too.
    preview.hazards = std::mem::take(&mut deployment.hazards);
    preview.hazards.retain(|hazard| preview.migrations.iter().any(|change| change.name == hazard.migration));
    preview.warnings = std::mem::take(&mut deployment.report.warnings);
    preview.warnings.extend(refuse_if_held(deployment).err().map(|held| format!("{}; stop it first", held.message())));
    Ok(())
}
