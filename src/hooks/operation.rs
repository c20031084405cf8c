//! What a call of a hook says about the git command that made it.
//!
//! One command can run many hooks, and its state files outlive the last of them. Exactly one call
//! counts as the end of the command.

use std::path::Path;
use std::{env, fs};

use super::hook::Hook;
use crate::Result;
use crate::git::{self, ObjectId, Repository};

/// A git command, as seen from one of its hooks.
pub struct Operation<'a> {
    repository: &'a Repository,
    kind: Kind<'a>,
}

#[derive(Clone, Copy)]
enum Kind<'a> {
    Switch {
        from: &'a str,
    },
    /// `checkout -- FILE`, `restore` and `merge --squash`, which leave `HEAD` where it is.
    Files,
    Merge,
    Commit,
    Rebase,
    Patch,
    Reset,
}

impl<'a> Operation<'a> {
    /// The command behind a call of a hook. `None` for a call that never warrants a sync.
    pub fn of(repository: &'a Repository, hook: Hook, args: &'a [String]) -> Option<Self> {
        let args: Vec<&str> = args.iter().map(String::as_str).collect();
        let kind = match (hook, args.as_slice()) {
            (Hook::PostCheckout, [_, _, "0"]) if is_hiding_changes() => return None,
            (Hook::PostCheckout, [_, _, "0"]) | (Hook::PostMerge, ["1"]) => Kind::Files,
            (Hook::PostCheckout, [from, ..]) => Kind::Switch { from },
            (Hook::PostMerge, _) => Kind::Merge,
            (Hook::PostCommit, _) => Kind::Commit,
            // An amend has run post-commit already.
            (Hook::PostRewrite, ["rebase", ..]) => Kind::Rebase,
            (Hook::PostApplypatch, _) => Kind::Patch,
            (Hook::ReferenceTransaction, ["committed"]) => Kind::Reset,
            _ => return None,
        };
        Some(Self { repository, kind })
    }

    /// Whether it is a commit of what was on disk already, and not the last of a series of picks.
    pub fn is_single_commit(&self) -> bool {
        matches!(self.kind, Kind::Commit) && !self.has("sequencer")
    }

    /// Whether it has put commits on a new base, past the hooks that can refuse one.
    pub fn is_rebase_or_pick(&self) -> bool {
        match self.kind {
            Kind::Rebase | Kind::Patch => true,
            Kind::Commit => git::last_move(self.repository).is_ok_and(|line| git::is_pick(&line)),
            _ => false,
        }
    }

    /// Whether it may have changed `dir`, whose id at `HEAD` is `tree`.
    pub fn changed(&self, dir: &Path, tree: &ObjectId) -> Result<bool> {
        let before = match self.kind {
            Kind::Files => return git::has_staged(self.repository, dir),
            Kind::Switch { from } => from,
            Kind::Merge | Kind::Rebase | Kind::Patch | Kind::Reset => "ORIG_HEAD",
            // The reflog knows what an amend replaced.
            Kind::Commit if self.repository.commit_id("HEAD@{1}").is_ok_and(|id| id.is_some()) => "HEAD@{1}",
            Kind::Commit => "HEAD^",
        };
        Ok(self.repository.tree_id(before, dir)?.as_ref() != Some(tree))
    }

    /// Whether this call ends the command, so that the worktree is not in a half-way state.
    pub fn is_complete(&self) -> Result<bool> {
        let under_way = self.has("rebase-merge") || self.has("rebase-apply");
        let picks = self.commands("sequencer/todo").len();
        let last = match self.kind {
            Kind::Rebase => true,
            Kind::Patch => {
                !self.has("rebase-apply/rebasing") && self.read("rebase-apply/next") == self.read("rebase-apply/last")
            }
            Kind::Switch { .. } if self.has("rebase-merge") => self.has_nothing_to_pick(),
            _ if under_way => false,
            Kind::Switch { .. } => !self.starts_apply_rebase()?,
            // The pick that has just been committed is still on the list.
            Kind::Commit => picks <= 1,
            Kind::Merge => true,
            Kind::Files => picks == 0 && !self.has("MERGE_HEAD"),
            // Every other command that moves the branch has a hook of its own.
            Kind::Reset => git::last_move(self.repository)?.starts_with("reset:"),
        };
        Ok(last && !git::has_unmerged(self.repository)?)
    }

    /// The stash that `--autostash` will apply once the hook has returned.
    pub fn autostash(&self) -> Result<Option<String>> {
        if matches!(self.kind, Kind::Merge) {
            return Ok(self.repository.commit_id("MERGE_AUTOSTASH")?.map(|id| id.to_string()));
        }
        Ok(self.read("rebase-merge/autostash").or_else(|| self.read("rebase-apply/autostash")))
    }

    /// A rebase that picks nothing ends with its first checkout: no post-rewrite follows.
    fn has_nothing_to_pick(&self) -> bool {
        let moves_nothing = ["noop", "drop", "d", "exec", "x", "label", "l", "update-ref", "u"];
        let todo = self.commands("rebase-merge/git-rebase-todo");
        !self.has("rebase-merge/stopped-sha") && todo.iter().all(|command| moves_nothing.contains(&command.as_str()))
    }

    /// `rebase --apply` checks out its base before it makes its state folder.
    fn starts_apply_rebase(&self) -> Result<bool> {
        Ok(git::last_move(self.repository)?.contains("(start): checkout") && git::has_commits_to_pick(self.repository)?)
    }

    /// The first word of each line of a list of things to do, comments aside.
    fn commands(&self, name: &str) -> Vec<String> {
        let list = self.read(name).unwrap_or_default();
        let words = list.lines().filter_map(|line| line.split_whitespace().next());
        words.filter(|word| word.starts_with(|c: char| c.is_ascii_lowercase())).map(str::to_owned).collect()
    }

    fn has(&self, name: &str) -> bool {
        self.repository.git_dir().join(name).exists()
    }

    fn read(&self, name: &str) -> Option<String> {
        let bytes = fs::read(self.repository.git_dir().join(name)).ok()?;
        Some(String::from_utf8_lossy(&bytes).trim().to_owned())
    }
}

/// Whether a hook manager is taking unstaged changes away for the length of a commit.
fn is_hiding_changes() -> bool {
    env::var_os("_PRE_COMMIT_SKIP_POST_CHECKOUT").is_some() || env::var_os("LEFTHOOK").is_some_and(|value| value == "0")
}
