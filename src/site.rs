//! The folder `updates/` of a site: where things are in it, and what has yet to be installed. No zip is opened.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::{Error, Result};

/// Where backups go, from the site's root.
pub(crate) const BACKUPS: &str = "updates/backups";
/// Where bundles wait.
pub(crate) const PENDING: &str = "updates/pending";
/// The file that exists for as long as an install is unfinished.
pub(crate) const JOURNAL: &str = "updates/installing.json";

/// What stands between a site and being up to date.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Waiting {
    /// The names of the zips in `updates/pending/`.
    pub pending: Vec<String>,
    /// An install is under way or was killed, so files and schema may not belong together.
    pub unfinished: bool,
}

impl Waiting {
    /// What to say of an unfinished install.
    pub const UNFINISHED: &str =
        "an install is under way, or was killed: `instep update install` completes it or backs it out";

    /// Looks at the site at `root`.
    pub fn at(root: &Path) -> Result<Self> {
        let names =
            pending(root)?.into_iter().filter_map(|path| Some(path.file_name()?.to_string_lossy().into_owned()));
        Ok(Self { pending: names.collect(), unfinished: root.join(JOURNAL).exists() })
    }

    /// Whether the application has to wait. Nothing lets it start in the middle of an install.
    #[cfg(feature = "cli")]
    pub fn blocks(&self, ignore_updates: bool) -> bool {
        self.unfinished || !ignore_updates && !self.pending.is_empty()
    }
}

/// The zips in `updates/pending/`, by name. A hidden file is on its way there, or is some system's clutter.
pub(crate) fn pending(root: &Path) -> Result<Vec<PathBuf>> {
    let folder = root.join(PENDING);
    let entries = std::fs::read_dir(&folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> = match entries {
        Err(cause) if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Vec::new(),
        entries => entries.map_err(|cause| Error::io("read the directory", &folder, cause))?,
    };
    paths.retain(|path| {
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        name.ends_with(".zip") && !name.starts_with('.')
    });
    paths.sort();
    Ok(paths)
}
