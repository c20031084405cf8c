//! Putting instep's hooks in place, and taking them away again.
//!
//! A hook that is there already moves to a folder beside the hooks folder, with links to its
//! neighbours. It keeps its name and its depth there, because hooks often find their work by `$0`.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::folder::{HooksFolder, SIGNATURE, exists, is_ours, legacy, read};
use super::hook::Hook;
use super::manager::{Manager, addition, delegate, is_called_by_manager, manager, undelegate};
use crate::git::{self, resolve};
use crate::partial::{PRIVATE, Partial};
use crate::words::short_path;
use crate::{Error, Result};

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

/// What is in a hook's place.
pub fn state(folder: &HooksFolder<'_>, hook: Hook) -> Result<HookState> {
    let path = folder.script(hook);
    let text = read(&path);
    Ok(if !is_executable(&path) && (!exists(&path) || text.starts_with(SIGNATURE)) {
        HookState::Missing
    } else if text.starts_with(SIGNATURE) {
        if is_executable(&folder.previous(hook)) { HookState::Chained } else { HookState::Installed }
    } else if text.contains(&format!("instep hook {hook}")) || is_called_by_manager(folder, hook) {
        HookState::Called
    } else if git::is_tracked(folder.repository, &path)? {
        HookState::Tracked
    } else {
        HookState::Other
    })
}

/// Installs the hooks, or brings them up to date. It fails, with the lines to add, where git tracks some of them.
pub fn install(folder: &HooksFolder<'_>, all: bool, global: bool, warn: &dyn Fn(String)) -> Result<()> {
    refuse_global(folder, global, "install")?;
    let binary = std::env::current_exe().map_err(|cause| Error::io("find", Path::new("the instep binary"), cause))?;
    write_scripts(folder, &binary, all)?;
    let mut error = Error::refused("git tracks some of the hooks, so instep left those as they are")
        .hint("add each line to its file, above any `exit` or `exec`");
    for hook in Hook::ALL {
        let state = state(folder, hook)?;
        if state == HookState::Tracked && (all || !hook.is_optional()) {
            error = error.detail(format!("{}:  {}", short_path(&folder.script(hook)), hook.call()));
        }
        // A hook that had to be chained in front of a manager's works until the manager writes that again.
        if let Some((manager, file, lines)) = addition(folder, hook).filter(|_| state.is_active()) {
            let (file, lines) = (short_path(&file), lines.trim_end().replace('\n', "\n  "));
            warn(format!(
                "{hook} reaches instep until {manager} is installed again. To make that last, add to {file}:\n  {lines}"
            ));
        }
    }
    if error.details().is_empty() { Ok(()) } else { Err(error) }
}

fn refuse_global(folder: &HooksFolder<'_>, asked: bool, action: &str) -> Result<()> {
    if asked || !folder.is_global()? {
        return Ok(());
    }
    let folder = folder.path.display();
    Err(Error::refused(format!("core.hooksPath is {folder} for all of your repositories, so instep left it alone"))
        .hint(format!("to change that folder, run `instep hooks {action} --global`")))
}

/// Writes the scripts, which run `binary`. The optional ones come with `all`, and then stay.
fn write_scripts(folder: &HooksFolder<'_>, binary: &Path, all: bool) -> Result<()> {
    if folder.path.exists() && !folder.path.is_dir() {
        return Err(Error::refused(format!("git runs no hooks here: {} is not a folder", folder.path.display()))
            .hint("run `git config --unset core.hooksPath`, then `instep hooks install`"));
    }
    fs::create_dir_all(&folder.path).map_err(|cause| Error::io("create", &folder.path, cause))?;
    let binary = outside_worktree(folder, binary)?;
    let write = |hook: Hook, path: &Path, displaced: &str| {
        fs::create_dir_all(path.parent().unwrap_or(path))
            .and_then(|()| write_program(path, hook.script(&binary.to_string_lossy(), displaced).as_bytes()))
            .map_err(|cause| Error::io("write", path, cause))
    };
    let is_wanted = |hook: &Hook| all || !hook.is_optional() || state(folder, *hook).is_ok_and(HookState::is_active);
    let wanted: Vec<Hook> = Hook::ALL.into_iter().filter(is_wanted).collect();
    delegate(folder, &wanted, |hook, path| write(hook, path, NOWHERE))?;
    for hook in wanted {
        drop_outdated(folder, hook)?;
        let Some(path) = make_room(folder, hook)? else { continue };
        write(hook, &path, &folder.displaced.file_name().unwrap_or_default().to_string_lossy())?;
        git::exclude(folder.repository, &path, &[""])?;
    }
    // With no hook left in it, the folder goes.
    let linked = if Hook::ALL.iter().any(|hook| exists(&folder.previous(*hook))) {
        folder.link_neighbours()
    } else {
        folder.unlink_neighbours()
    };
    linked.map_err(|cause| Error::io("write to", &folder.displaced, cause))
}

/// Frees the place for instep's script, and returns it. `None` where there is to be no script.
fn make_room(folder: &HooksFolder<'_>, hook: Hook) -> Result<Option<PathBuf>> {
    let (mut path, state) = (folder.script(hook), state(folder, hook)?);
    if state == HookState::Chained && is_called_by_manager(folder, hook) {
        // The manager now calls instep itself, so it gets its place back.
        fs::rename(folder.previous(hook), &path).map_err(|cause| Error::io("replace", &path, cause))?;
        return Ok(None);
    }
    if !is_ours(&path) && manager(folder, hook) == Some(Manager::PreCommit) {
        path = legacy(&path);
    }
    if state == HookState::Called && !is_ours(&path) || git::is_tracked(folder.repository, &path)? {
        return Ok(None);
    }
    if exists(&path) && !is_ours(&path) {
        git::exclude(folder.repository, &folder.displaced, &["/"])?;
        folder.displace(hook, &path).map_err(|cause| Error::io("move", &path, cause))?;
    }
    Ok(Some(path))
}

/// Removes instep's hooks and puts back those that they displaced. Returns the ones removed.
pub fn uninstall(folder: &HooksFolder<'_>, global: bool) -> Result<Vec<Hook>> {
    refuse_global(folder, global, "uninstall")?;
    let mut removed = undelegate(folder)?;
    removed.extend(remove_scripts(folder)?);
    // `core.hooksPath` may have been set after the installation, as husky does, so git's default folder counts too.
    let default = resolve(&folder.repository.common_dir().join("hooks"));
    removed.extend(remove_scripts(&HooksFolder::at(folder.repository, default))?);
    Ok(Hook::ALL.into_iter().filter(|hook| removed.contains(hook)).collect())
}

fn remove_scripts(folder: &HooksFolder<'_>) -> Result<Vec<Hook>> {
    let mut removed = Vec::new();
    for hook in Hook::ALL {
        drop_outdated(folder, hook)?;
        let (path, previous) = (folder.script(hook), folder.previous(hook));
        let Some(ours) = [legacy(&path), path].into_iter().rfind(|path| is_ours(path)) else { continue };
        let outcome = if exists(&previous) { fs::rename(&previous, &ours) } else { fs::remove_file(&ours) };
        outcome.map_err(|cause| Error::io("remove", &ours, cause))?;
        git::unexclude(folder.repository, &folder.script(hook))?;
        removed.push(hook);
    }
    folder.unlink_neighbours().map_err(|cause| Error::io("clear", &folder.displaced, cause))?;
    Ok(removed)
}

/// A branch can replace any file in the worktree, so hooks run a copy of a binary that is there.
fn outside_worktree(folder: &HooksFolder<'_>, binary: &Path) -> Result<PathBuf> {
    let (worktree, common_dir) = (folder.repository.worktree(), folder.repository.common_dir());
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

/// Removes a displaced hook that its manager has since written again, over instep's script.
fn drop_outdated(folder: &HooksFolder<'_>, hook: Hook) -> Result<()> {
    let previous = folder.previous(hook);
    let [old, new] = [&previous, &folder.script(hook)].map(|path| Manager::of(&read(path)));
    if old.is_none() || old != new {
        return Ok(());
    }
    fs::remove_file(&previous).map_err(|cause| Error::io("remove", &previous, cause))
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
