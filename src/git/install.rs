//! Putting instep's hooks in place, and taking them away again.
//!
//! A hook that is there already moves to a folder beside the hooks folder, with links to its
//! neighbours. It keeps its name and its depth there, because hooks often find their work by `$0`.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use super::{Hook, Manager, Repository, command, resolve};
use crate::partial::{PRIVATE, Partial};
use crate::{Error, Result};

/// How each of instep's scripts starts.
const SIGNATURE: &str = "#!/bin/sh\n# Written by instep.";

/// In place of the folder of displaced hooks, for a script that displaces none. No branch can have it.
const NOWHERE: &str = ".git/none";

/// What is in a hook's place.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum HookState {
    /// instep's script.
    Installed,
    /// instep's script, which first runs the hook that was there.
    Chained,
    /// Another script, which calls instep.
    Called,
    /// Another script, which does not.
    Other,
    /// Another script, which git tracks, so that instep leaves it alone.
    Tracked,
    /// Nothing that git would run.
    Missing,
}

impl HookState {
    /// Whether git's call reaches instep.
    pub fn is_active(self) -> bool {
        matches!(self, Self::Installed | Self::Chained | Self::Called)
    }
}

/// The folder from which git runs a repository's hooks.
pub struct Hooks<'a> {
    pub(super) repository: &'a Repository,
    pub(super) folder: PathBuf,
    pub(super) displaced: PathBuf,
}

impl Repository {
    /// The hooks folder, wherever `core.hooksPath` puts it.
    pub fn hooks(&self) -> Result<Hooks<'_>> {
        let folder = resolve(&self.worktree.join(command::text(&mut self.git(&["rev-parse", "--git-path", "hooks"]))?));
        Ok(Hooks { repository: self, displaced: folder.with_added_extension("before-instep"), folder })
    }
}

impl Hooks<'_> {
    /// Where it is.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Whether a setting from outside this repository has other repositories use it too.
    pub fn is_global(&self) -> Result<bool> {
        if self.folder.starts_with(&self.repository.worktree) || self.folder.starts_with(&self.repository.common_dir) {
            return Ok(false);
        }
        let setting = command::find(&mut self.repository.git(&["config", "--show-scope", "--get", "core.hooksPath"]))?;
        Ok(setting.is_some_and(|setting| setting.starts_with("global") || setting.starts_with("system")))
    }

    /// What is in a hook's place.
    pub fn state(&self, hook: Hook) -> Result<HookState> {
        let path = self.folder.join(hook.name());
        let text = read(&path);
        Ok(if !is_executable(&path) && (!exists(&path) || text.starts_with(SIGNATURE)) {
            HookState::Missing
        } else if text.starts_with(SIGNATURE) {
            if is_executable(&self.displaced.join(hook.name())) { HookState::Chained } else { HookState::Installed }
        } else if text.contains(&format!("instep hook {hook}")) || self.is_called_by_manager(hook) {
            HookState::Called
        } else if self.repository.is_tracked(&path)? {
            HookState::Tracked
        } else {
            HookState::Other
        })
    }

    /// Installs the hooks, or brings them up to date, so that they run `binary`. The optional ones
    /// come with `all`, and then stay.
    pub fn install(&self, binary: &Path, all: bool) -> Result<()> {
        if self.folder.exists() && !self.folder.is_dir() {
            return Err(Error::refused(format!("git runs no hooks here: {} is not a folder", self.folder.display()))
                .hint("run `git config --unset core.hooksPath`, then `instep hooks install`"));
        }
        fs::create_dir_all(&self.folder).map_err(|cause| Error::io("create", &self.folder, cause))?;
        let binary = self.outside_worktree(binary)?;
        let write = |hook: Hook, path: &Path, displaced: &str| {
            fs::create_dir_all(path.parent().unwrap_or(path))
                .and_then(|()| write_program(path, hook.script(&binary.to_string_lossy(), displaced).as_bytes()))
                .map_err(|cause| Error::io("write", path, cause))
        };
        let is_wanted = |hook: &Hook| all || !hook.is_optional() || self.state(*hook).is_ok_and(HookState::is_active);
        let wanted: Vec<Hook> = Hook::ALL.into_iter().filter(is_wanted).collect();
        self.delegate(&wanted, |hook, path| write(hook, path, NOWHERE))?;
        for hook in wanted {
            self.drop_outdated(hook)?;
            let Some(path) = self.make_room(hook)? else { continue };
            write(hook, &path, &self.displaced.file_name().unwrap_or_default().to_string_lossy())?;
            self.repository.exclude(&path, &[""])?;
        }
        // With no hook left in it, the folder goes.
        let linked = if Hook::ALL.iter().any(|hook| exists(&self.displaced.join(hook.name()))) {
            self.link_neighbours()
        } else {
            self.unlink_neighbours()
        };
        linked.map_err(|cause| Error::io("write to", &self.displaced, cause))
    }

    /// Frees the place for instep's script, and returns it. `None` where there is to be no script.
    fn make_room(&self, hook: Hook) -> Result<Option<PathBuf>> {
        let (mut path, state) = (self.folder.join(hook.name()), self.state(hook)?);
        if state == HookState::Chained && self.is_called_by_manager(hook) {
            // The manager now calls instep itself, so it gets its place back.
            fs::rename(self.displaced.join(hook.name()), &path).map_err(|cause| Error::io("replace", &path, cause))?;
            return Ok(None);
        }
        if !is_ours(&path) && self.manager(hook) == Some(Manager::PreCommit) {
            path = legacy(&path);
        }
        if state == HookState::Called && !is_ours(&path) || self.repository.is_tracked(&path)? {
            return Ok(None);
        }
        if exists(&path) && !is_ours(&path) {
            self.repository.exclude(&self.displaced, &["/"])?;
            self.displace(hook, &path).map_err(|cause| Error::io("move", &path, cause))?;
        }
        Ok(Some(path))
    }

    /// Removes instep's hooks and puts back those that they displaced. Returns the ones removed.
    pub fn uninstall(&self) -> Result<Vec<Hook>> {
        let mut removed = self.undelegate()?;
        removed.extend(self.remove_scripts()?);
        // `core.hooksPath` may have come after them, as it does with husky, and may go again.
        let folder = resolve(&self.repository.common_dir.join("hooks"));
        let displaced = folder.with_added_extension("before-instep");
        removed.extend(Hooks { repository: self.repository, folder, displaced }.remove_scripts()?);
        Ok(Hook::ALL.into_iter().filter(|hook| removed.contains(hook)).collect())
    }

    fn remove_scripts(&self) -> Result<Vec<Hook>> {
        let mut removed = Vec::new();
        for hook in Hook::ALL {
            self.drop_outdated(hook)?;
            let (path, previous) = (self.folder.join(hook.name()), self.displaced.join(hook.name()));
            let Some(ours) = [legacy(&path), path].into_iter().rfind(|path| is_ours(path)) else { continue };
            let outcome = if exists(&previous) { fs::rename(&previous, &ours) } else { fs::remove_file(&ours) };
            outcome.map_err(|cause| Error::io("remove", &ours, cause))?;
            self.repository.unexclude(&self.folder.join(hook.name()))?;
            removed.push(hook);
        }
        self.unlink_neighbours().map_err(|cause| Error::io("clear", &self.displaced, cause))?;
        Ok(removed)
    }

    /// A branch can replace any file in the worktree, so hooks run a copy of a binary that is there.
    fn outside_worktree(&self, binary: &Path) -> Result<PathBuf> {
        let Repository { worktree, common_dir, .. } = self.repository;
        let binary = resolve(binary);
        let main_worktree = common_dir.parent().filter(|_| common_dir.ends_with(".git")).unwrap_or(worktree);
        if !binary.starts_with(worktree) && !binary.starts_with(main_worktree) || binary.starts_with(common_dir) {
            return Ok(binary);
        }
        let copy = common_dir.join("instep/instep");
        fs::create_dir_all(common_dir.join("instep"))
            .and_then(|()| write_program(&copy, &fs::read(&binary)?))
            .map_err(|cause| Error::io("copy", &binary, cause))?;
        Ok(copy)
    }

    fn displace(&self, hook: Hook, path: &Path) -> io::Result<()> {
        let place = self.displaced.join(hook.name());
        fs::create_dir_all(&self.displaced)?;
        // Another tool has written over instep's script. The hook from before that is kept, unused.
        if exists(&place) && read(&place) != read(path) {
            let mut names = (1..).map(|number| place.with_added_extension(format!("old{number}")));
            fs::rename(&place, names.find(|name| !exists(name)).unwrap_or_default())?;
        }
        fs::rename(path, place)
    }

    fn link_neighbours(&self) -> io::Result<()> {
        if !self.displaced.is_dir() {
            return Ok(());
        }
        for entry in fs::read_dir(&self.folder)? {
            let name = entry?.file_name();
            let link = self.displaced.join(&name);
            let text = name.to_string_lossy();
            let needless = Hook::named(&text).is_some() || text == ".gitignore" || text.ends_with(".sample");
            if !needless && !exists(&link) && !is_ours(&self.folder.join(&name)) {
                symlink(self.link_target(&link), link)?;
            }
        }
        Ok(())
    }

    fn unlink_neighbours(&self) -> io::Result<()> {
        if !self.displaced.is_dir() {
            return Ok(());
        }
        for entry in fs::read_dir(&self.displaced)? {
            let link = entry?.path();
            if fs::read_link(&link).is_ok_and(|target| target == self.link_target(&link)) {
                fs::remove_file(link)?;
            }
        }
        match fs::remove_dir(&self.displaced) {
            Err(cause) if cause.kind() == io::ErrorKind::DirectoryNotEmpty => Ok(()),
            outcome => outcome,
        }
    }

    fn link_target(&self, link: &Path) -> PathBuf {
        Path::new("..").join(self.folder.file_name().unwrap_or_default()).join(link.file_name().unwrap_or_default())
    }

    /// Removes a displaced hook that its manager has since written again, over instep's script.
    fn drop_outdated(&self, hook: Hook) -> Result<()> {
        let previous = self.displaced.join(hook.name());
        let [old, new] = [&previous, &self.folder.join(hook.name())].map(|path| Manager::of(&read(path)));
        if old.is_none() || old != new {
            return Ok(());
        }
        fs::remove_file(&previous).map_err(|cause| Error::io("remove", &previous, cause))
    }
}

/// Where the pre-commit framework moves the hook that it finds, and goes on running it.
pub(super) fn legacy(path: &Path) -> PathBuf {
    path.with_added_extension("legacy")
}

pub(super) fn read(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

pub(super) fn is_ours(path: &Path) -> bool {
    read(path).starts_with(SIGNATURE)
}

/// True of a broken symbolic link too, whose target may be on another branch.
pub(super) fn exists(path: &Path) -> bool {
    path.symlink_metadata().is_ok()
}

fn is_executable(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.permissions().mode() & 0o111 != 0)
}

/// Replaces the file in one step, since a shell may be reading it.
fn write_program(path: &Path, contents: &[u8]) -> io::Result<()> {
    let mut partial = Partial::create(path.parent().unwrap_or(path), PRIVATE)?;
    partial.file.write_all(contents)?;
    partial.file.set_permissions(fs::Permissions::from_mode(0o755))?;
    partial.persist(path)
}
