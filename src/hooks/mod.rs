//! git's hooks: installing them, and what instep does when git runs one.
//!
//! After `git switch`, the script from `hooks/sync.sh` runs `instep hook post-checkout`, which is [`run`].
//! [`operation`] works out which git command is ending, [`skip`] whether the migrations can have changed,
//! and [`sync`] then loads them into each pinned database. Before a commit or a push, [`check`] looks for conflicts.

mod check;
mod folder;
mod frontend;
mod hook;
mod install;
mod manager;
mod operation;
pub mod skip;
mod sync;

use std::rc::Rc;

pub use folder::HooksFolder;
pub use frontend::Frontend;
pub use hook::Hook;
pub use install::{HookState, install, state, uninstall};
pub use manager::manager;

use crate::git::Repository;
use crate::project::current_dir;

/// Does instep's part of a hook. Returns false if git has to stop. No fault stops git.
pub fn run(hook: Hook, args: &[String], frontend: &dyn Frontend) -> bool {
    let Some(repository) = current_dir().and_then(|cwd| Repository::discover(&cwd)).transpose() else { return true };
    if hook.can_abort() {
        let found = repository.and_then(|repository| check::all_projects(&Rc::new(repository), hook, frontend));
        return !check::or_let_through(found, frontend);
    }
    let synced = repository.and_then(|repository| sync::all_projects(&Rc::new(repository), hook, args, frontend));
    synced.unwrap_or_else(|error| frontend.not_in_step(None, &error));
    true
}
