//! What a hook needs from the command line, since nothing here prints.

use std::time::Duration;

use crate::Error;
use crate::conflict::Findings;
use crate::engine::DatabaseUrl;
use crate::execute::{Report, Settings};
use crate::project::Project;

/// git waits for the hook, so the hook does not wait long.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const LOCK_WAIT: Duration = Duration::from_secs(5);

/// Shows the user what a hook does.
pub trait Frontend {
    /// The project's settings, set to show the events of a run.
    fn settings(&self, project: &Project) -> Settings;
    fn note(&self, text: String);
    fn warn(&self, text: String);
    /// A sync has changed the database.
    fn synced(&self, url: &DatabaseUrl, report: &Report);
    /// A sync has failed, before or after the database was known.
    fn not_in_step(&self, url: Option<DatabaseUrl>, error: &Error);
    fn conflicts(&self, findings: &Findings);
    /// Something could not be checked for conflicts, and is let through.
    fn unchecked(&self, error: &Error);
}

/// The settings of a hook, which waits little and lets no statement reach a file or a program.
pub(super) fn hook_settings(project: &Project, frontend: &dyn Frontend) -> Settings {
    let mut settings = frontend.settings(project);
    settings.lock_wait = LOCK_WAIT;
    settings.engine.lock_timeout = Some(LOCK_WAIT);
    settings.engine.connect_timeout = CONNECT_TIMEOUT;
    settings.engine.confined = true;
    settings
}
