//! What a bundle would do to a site's files, and whether it may. Nothing here writes.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::archive::Bundle;
use super::entry::Entry;
use super::manifest::{Content, Release, compare_versions};
use super::pack::highest;
use super::{Site, disk};
use crate::config::Config;
use crate::git::resolve;
use crate::migration::{Set, SourceFile, Stamp, read_files};
use crate::{Error, Result};

/// The release that was installed last.
pub(super) const CURRENT: &str = "updates/installed.json";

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

impl Site<'_> {
    pub(super) fn plan(&self, bundle: &mut Bundle) -> Result<Plan> {
        let sources = bundle.sources()?;
        let config = sources.config.unwrap_or_else(|| self.project.config.clone());
        let directories = self.project.directories_under(&config);
        let set = Set::from_packages(sources.migrations, &config.placeholders)?;

        let mut targets: BTreeMap<PathBuf, (String, Content)> = BTreeMap::new();
        for (name, content) in &bundle.manifest.files {
            let path = match Entry::parse(name)? {
                Entry::Migration { package, path } => {
                    let unknown = || Error::input(format!("its {} does not list the package {package}", Config::FILE));
                    directories.0.get(package).ok_or_else(unknown)?.join(path)
                }
                Entry::Stamp(path) => self.root().join(Stamp::DIR).join(path),
                Entry::File(path) => self.root().join(path),
            };
            let twin = targets.insert(self.target(&path)?, (name.clone(), content.clone()));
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
        let mut ours = self.own_set()?;
        let shipped = set.packages();
        ours.migrations.retain(|migration| shipped.contains(migration.package()));
        let mut moves = Vec::new();
        for (name, path) in self.own_sources(&ours)? {
            let path = self.target(&path)?;
            if name != Entry::File(Config::FILE).name() && !targets.contains_key(&path) {
                moves.push(Move { path: self.relative(&path)?, entry: None, existed: true });
            }
        }
        for (path, (name, content)) in targets.into_iter().filter(|(path, (_, content))| !has_content(path, content)) {
            moves.push(Move { path: self.relative(&path)?, entry: Some((name, content)), existed: path.exists() });
        }
        Ok(Plan { config, set, stamps: sources.stamps, moves })
    }

    /// The migrations that the site has now. A new site has none.
    fn own_set(&self) -> Result<Set> {
        Set::from_packages(self.project.directories().read(read_files)?, &self.project.config.placeholders)
    }

    /// The real place of a file that an update writes or removes.
    pub(super) fn target(&self, path: &Path) -> Result<PathBuf> {
        let real = resolve(path);
        let existing = real.ancestors().find(|part| part.symlink_metadata().is_ok()).unwrap_or(&real);
        let why = match self.why_forbidden(&real) {
            Some(why) => why,
            None if existing.is_symlink() => "lies behind a broken link",
            None if existing == real && !real.is_file() => "is a folder on this site",
            None if existing != real && !existing.is_dir() => "needs a folder where this site has a file",
            None => return Ok(real),
        };
        let shown = path.strip_prefix(self.root()).unwrap_or(path).display();
        Err(Error::refused(format!("it would write {shown}, which {why}")))
    }

    /// The release that was installed last, if any was.
    pub(super) fn current(&self) -> Result<Option<Release>> {
        disk::read_json(&self.root().join(CURRENT))
    }

    /// Refuses a release from before the installed one or, on a site that has had none, before its migrations.
    pub(super) fn refuse_older(&self, release: &Release) -> Result<()> {
        let newer = match self.current()? {
            Some(current) if release.order(&current).is_ge() => None,
            Some(current) if current.version == release.version => Some("a later build of that version".to_owned()),
            Some(current) => Some(format!("version {}", current.version)),
            None => Some(highest(&self.own_set()?))
                .filter(|ours| !ours.is_empty() && compare_versions(&release.migration, ours).is_lt())
                .map(|ours| format!("the migration {ours}")),
        };
        let version = &release.version;
        newer.map_or(Ok(()), |it| {
            Err(Error::refused(format!("version {version} is older than the site, which has {it}")))
        })
    }

    /// Tells whether a release has something that the site lacks.
    pub(super) fn newer_than_site(&self) -> Result<impl Fn(&Release) -> bool> {
        let current = self.current()?;
        let ours = if current.is_none() { highest(&self.own_set()?) } else { String::new() };
        Ok(move |release: &Release| match &current {
            Some(current) => release.order(current).is_gt(),
            // A version of its own may stand for new files on the same migrations.
            None if release.migration == ours => release.version != ours,
            None => compare_versions(&release.migration, &ours).is_gt(),
        })
    }
}

/// Whether the file at `path` has this content.
pub(super) fn has_content(path: &Path, content: &Content) -> bool {
    let found = File::open(path).and_then(|file| Content::copy(file, &mut io::sink(), content.size));
    found.is_ok_and(|found| found == *content)
}
