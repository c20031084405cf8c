//! Where a branch stands among the others, and who wrote what. Nothing here fetches.

use std::path::{Path, PathBuf};
use std::{env, fs};

use super::{Repository, command};
use crate::Result;

/// How far back a reflog is searched.
const REFLOG_DEPTH: &str = "--max-count=300";

/// Who last changed a file, and when.
#[derive(Debug, Clone, serde::Serialize)]
pub struct Authorship {
    /// The author's name.
    pub author: String,
    /// Such as `2 days ago`.
    pub age: String,
}

impl Repository {
    /// The branch on which migrations count as published: `setting`, else the remote's default
    /// branch, else local `main` or `master`. `None` if the repository does not have it.
    pub fn upstream(&self, setting: Option<&str>) -> Result<Option<String>> {
        let list = ["for-each-ref", "--format=%(refname) %(symref)", "refs/remotes/*/HEAD", "refs/remotes/*/main"];
        let list =
            command::text(self.git(&list).args(["refs/remotes/*/master", "refs/heads/main", "refs/heads/master"]))?;
        let mut refs: Vec<(&str, &str)> = list.lines().filter_map(|line| line.split_once(' ')).collect();
        refs.sort_by_key(|(name, _)| (name.starts_with("refs/heads/"), !name.starts_with("refs/remotes/origin/")));
        let Some(setting) = setting else {
            return Ok(refs.first().map(|(name, target)| short(if target.is_empty() { name } else { target })));
        };
        for name in [setting.to_owned(), format!("origin/{setting}")] {
            if self.commit_id(&name)?.is_some() {
                return Ok(Some(name));
            }
        }
        Ok(None)
    }

    /// The branch that is checked out, if one is.
    pub fn branch(&self) -> Result<Option<String>> {
        Ok(command::find(&mut self.git(&["symbolic-ref", "--quiet", "HEAD"]))?.as_deref().map(short))
    }

    /// The remote branch that a local one follows or is pushed to, as last fetched.
    pub fn counterpart(&self, branch: &str) -> Result<Option<String>> {
        let format = "--format=%(push)%0a%(upstream)";
        let named = command::text(&mut self.git(&["for-each-ref", format, &format!("refs/heads/{branch}")]))?;
        let same_name = format!("refs/remotes/origin/{branch}");
        let mut names: Vec<&str> = named.lines().chain([same_name.as_str()]).collect();
        names.retain(|name| name.starts_with("refs/remotes/"));
        names.sort_by_key(|name| !name.ends_with(&format!("/{branch}")));
        for name in names {
            if self.commit_id(name)?.is_some() {
                return Ok(Some(short(name)));
            }
        }
        Ok(None)
    }

    /// The other parents of the merge that is under way.
    pub fn merge_heads(&self) -> Vec<String> {
        match fs::read_to_string(self.git_dir.join("MERGE_HEAD")) {
            Ok(heads) => heads.lines().map(str::to_owned).collect(),
            // While pre-merge-commit runs, only the names of these variables tell.
            Err(_) => {
                let heads =
                    env::vars_os().filter_map(|(name, _)| Some(name.to_str()?.strip_prefix("GITHEAD_")?.into()));
                heads.filter(|id: &String| self.commit_id(id).is_ok_and(|id| id.is_some())).collect()
            }
        }
    }

    /// Whether a rebase or `am` has stopped half-way.
    pub fn is_rebasing(&self) -> bool {
        ["rebase-merge", "rebase-apply"].iter().any(|name| self.git_dir.join(name).exists())
    }

    /// Whether `git add -N` has marked a file, which keeps git from stashing.
    pub fn has_intended_adds(&self) -> Result<bool> {
        // In a hook the index may be a temporary one, in which the file is added.
        let mut added = self.git(&["diff-files", "--name-only", "--diff-filter=A"]);
        Ok(!command::text(added.env_remove("GIT_INDEX_FILE"))?.is_empty())
    }

    /// Where `HEAD` stood before the cherry-picks that moved it last, if any did.
    pub fn before_picks(&self) -> Option<String> {
        let log = command::text(&mut self.git(&["log", "-g", REFLOG_DEPTH, "--no-show-signature", "--format=%h %gs"]));
        let log = log.ok()?;
        let is_pick = |line: &str| line.split(':').next().is_some_and(|it| it.contains("cherry-pick"));
        let (picks, line) = log.lines().enumerate().find(|(_, line)| !is_pick(line))?;
        line.split(' ').next().filter(|_| picks > 0).map(str::to_owned)
    }

    /// The best common ancestors of `revision` and a merge of `others`. A shallow clone may have none.
    pub fn merge_bases(&self, revision: &str, others: &[String]) -> Result<Vec<String>> {
        if others.is_empty() {
            return Ok(Vec::new());
        }
        let bases = command::find(self.git(&["merge-base", "--all", "--end-of-options", revision]).args(others))?;
        Ok(bases.unwrap_or_default().lines().map(str::to_owned).collect())
    }

    /// The commits at which a ref has stood lately.
    pub fn former_tips(&self, name: &str) -> Vec<String> {
        let log = command::text(&mut self.git(&["rev-list", "--walk-reflogs", REFLOG_DEPTH, name, "--"]));
        log.unwrap_or_default().lines().map(str::to_owned).collect()
    }

    /// The commits that change a file, with their times, oldest first. It searches every branch,
    /// `tips` and where `HEAD` has been, and stops at `published`.
    pub fn changes_to(&self, file: &Path, tips: &[String], published: Option<&str>) -> Result<Vec<(u64, String)>> {
        let name = self.name(file)?;
        let revisions =
            tips.iter().cloned().chain(self.former_tips("HEAD")).chain(published.map(|it| format!("^{it}")));
        let input: String = revisions.map(|revision| revision + "\n").collect();
        let search = ["rev-list", "--timestamp", "--topo-order", "--reverse", "--simplify-merges", "--ignore-missing"];
        let mut search = self.git(&search);
        let found = command::bytes(search.args(["--branches", "--remotes", "--stdin", "--", &name]), input.as_bytes())?;
        let commit = |line: &str| line.split_once(' ').and_then(|(time, id)| Some((time.parse().ok()?, id.to_owned())));
        Ok(String::from_utf8_lossy(&found).lines().filter_map(commit).collect())
    }

    /// Who last changed a file in the history of these revisions.
    pub fn authorship(&self, revisions: &[String], file: &Path) -> Option<Authorship> {
        let mut log = self.git(&["log", "-1", "--no-show-signature", "--format=%aN%n%ar", "--end-of-options"]);
        let text = command::text(log.args(revisions).args(["--", &self.relative(file)?])).ok()?;
        text.split_once('\n').map(|(author, age)| Authorship { author: author.to_owned(), age: age.to_owned() })
    }

    /// Makes the index hold these files as they are on disk, or not hold them. Ignored ones are left out.
    pub fn stage(&self, files: &[PathBuf]) -> Result<()> {
        let mut names = files.iter().map(|file| self.name(file)).collect::<Result<Vec<_>>>()?;
        let mut ignored = self.git(&["ls-files", "-z", "--others", "--ignored", "--exclude-standard", "--"]);
        let ignored = command::records(ignored.args(&names))?;
        names.retain(|name| !ignored.contains(name));
        let input: String = names.into_iter().map(|name| name + "\0").collect();
        command::bytes(&mut self.git(&["update-index", "--add", "--remove", "-z", "--stdin"]), input.as_bytes())
            .map(drop)
    }
}

fn short(name: &str) -> String {
    name.strip_prefix("refs/heads/").or_else(|| name.strip_prefix("refs/remotes/")).unwrap_or(name).to_owned()
}
