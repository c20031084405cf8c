//! What a bundle would do to a site's files, and whether it may. Nothing here writes.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::archive::Bundle;
use super::entry::Entry;
use super::manifest::Content;
use super::site::Site;
use crate::config::Config;
use crate::migration::{Set, SourceFile, Stamp};
use crate::{Error, Result};

/// One file of the site that changes.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Move {
    /// From the site's root, with links followed.
    pub path: String,
    /// The entry that goes there. Without one the file is removed.
    pub entry: Option<(String, Content)>,
    /// Whether there is a file now.
    pub existed: bool,
}

/// A bundle as it would be on this site.
pub(super) struct Plan {
    pub config: Config,
    pub set: Set,
    pub stamps: Vec<SourceFile>,
    pub moves: Vec<Move>,
}

impl Plan {
    /// Refuses a bundle that is older than the site, or that would write where it may not.
    pub fn of(site: &Site<'_>, bundle: &mut Bundle) -> Result<Self> {
        site.refuse_older(bundle.release())?;
        let sources = bundle.sources()?;
        let config = sources.config.unwrap_or_else(|| site.project.config.clone());
        let directories = site.project.directories_under(&config);
        let set = Set::from_packages(sources.migrations, &config.placeholders)?;

        let mut targets: BTreeMap<PathBuf, (String, Content)> = BTreeMap::new();
        for (name, content) in &bundle.manifest.files {
            let path = match Entry::parse(name)? {
                Entry::Migration { package, path } => {
                    let unknown = || Error::input(format!("its {} does not list the package {package}", Config::FILE));
                    directories.0.get(package).ok_or_else(unknown)?.join(path)
                }
                Entry::Stamp(path) => site.root().join(Stamp::DIR).join(path),
                Entry::File(path) => site.root().join(path),
            };
            let twin = targets.insert(site.target(&path)?, (name.clone(), content.clone()));
            if let Some((twin, _)) = twin.filter(|(_, theirs)| theirs != content) {
                return Err(Error::refused(format!("{twin:?} and {name:?} would be the same file on this site")));
            }
        }
        if let Some(clash) =
            targets.keys().flat_map(|path| path.ancestors().skip(1)).find(|it| targets.contains_key(*it))
        {
            return Err(Error::refused(format!("it has both a file and a folder at {}", clash.display())));
        }

        // The site's directories have to end up as the bundle's, or `verify` would find migrations pending.
        let mut ours = site.own_set()?;
        let shipped = set.packages();
        ours.migrations.retain(|migration| shipped.contains(migration.package()));
        let mut moves = Vec::new();
        for (name, path) in site.own_sources(&ours)? {
            let path = site.target(&path)?;
            if name != Entry::File(Config::FILE).name() && !targets.contains_key(&path) {
                moves.push(Move { path: site.relative(&path)?, entry: None, existed: true });
            }
        }
        for (path, (name, content)) in targets.into_iter().filter(|(path, (_, content))| !has_content(path, content)) {
            moves.push(Move { path: site.relative(&path)?, entry: Some((name, content)), existed: path.exists() });
        }
        Ok(Self { config, set, stamps: sources.stamps, moves })
    }
}

/// Whether the file at `path` has this content.
pub(super) fn has_content(path: &Path, content: &Content) -> bool {
    let found = File::open(path).and_then(|file| Content::copy(file, &mut io::sink(), content.size));
    found.is_ok_and(|found| found == *content)
}
