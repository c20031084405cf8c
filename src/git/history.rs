//! Where a branch stands among the others, and who wrote what. Nothing here fetches.

use std::path::Path;
use std::{env, fs};

use super::tree::{below, pathspec};
use super::{Repository, Source, command};
use crate::Result;
use crate::migration::SourceFile;

/// How far back a reflog is searched.
const REFLOG_DEPTH: &str = "--max-count=300";

/// Who last changed a file, and when.
#[derive(Debug, Clone, serde::Serialize)]
pub struct Authorship {
    pub author: String,
    /// Such as `2 days ago`.
    pub age: String,
}

/// The branch on which migrations count as published: `setting`, else the remote's default
/// branch, else local `main` or `master`. `None` if the repository does not have it.
pub fn upstream(repository: &Repository, setting: Option<&str>) -> Result<Option<String>> {
    let list = ["for-each-ref", "--format=%(refname) %(symref)", "refs/remotes/*/HEAD", "refs/remotes/*/main"];
    let list =
        command::text(repository.git(&list).args(["refs/remotes/*/master", "refs/heads/main", "refs/heads/master"]))?;
    let mut refs: Vec<(&str, &str)> = list.lines().filter_map(|line| line.split_once(' ')).collect();
    refs.sort_by_key(|(name, _)| (name.starts_with("refs/heads/"), !name.starts_with("refs/remotes/origin/")));
    let Some(setting) = setting else {
        return Ok(refs.first().map(|(name, target)| short(if target.is_empty() { name } else { target })));
    };
    for name in [setting.to_owned(), format!("origin/{setting}")] {
        if repository.commit_id(&name)?.is_some() {
            return Ok(Some(name));
        }
    }
    Ok(None)
}

/// The branch that is checked out, if one is.
pub fn branch(repository: &Repository) -> Result<Option<String>> {
    Ok(command::find(&mut repository.git(&["symbolic-ref", "--quiet", "HEAD"]))?.as_deref().map(short))
}

/// The remote branch that a local one follows or is pushed to, as last fetched.
pub fn counterpart(repository: &Repository, branch: &str) -> Result<Option<String>> {
    let format = "--format=%(push)%0a%(upstream)";
    let named = command::text(&mut repository.git(&["for-each-ref", format, &format!("refs/heads/{branch}")]))?;
    let same_name = format!("refs/remotes/origin/{branch}");
    let mut names: Vec<&str> = named.lines().chain([same_name.as_str()]).collect();
    names.retain(|name| name.starts_with("refs/remotes/"));
    names.sort_by_key(|name| !name.ends_with(&format!("/{branch}")));
    for name in names {
        if repository.commit_id(name)?.is_some() {
            return Ok(Some(short(name)));
        }
    }
    Ok(None)
}

/// The other parents of the merge that is under way.
pub fn merge_heads(repository: &Repository) -> Vec<String> {
    match fs::read_to_string(repository.git_dir().join("MERGE_HEAD")) {
        Ok(heads) => heads.lines().map(str::to_owned).collect(),
        // While pre-merge-commit runs, only the names of these variables tell.
        Err(_) => {
            let heads = env::vars_os().filter_map(|(name, _)| Some(name.to_str()?.strip_prefix("GITHEAD_")?.into()));
            heads.filter(|id: &String| repository.commit_id(id).is_ok_and(|id| id.is_some())).collect()
        }
    }
}

/// Whether a rebase or `am` has stopped half-way.
pub fn is_rebasing(repository: &Repository) -> bool {
    ["rebase-merge", "rebase-apply"].iter().any(|name| repository.git_dir().join(name).exists())
}

/// Where `HEAD` stood before the cherry-picks that moved it last, if any did.
pub fn before_picks(repository: &Repository) -> Option<String> {
    let log =
        command::text(&mut repository.git(&["log", "-g", REFLOG_DEPTH, "--no-show-signature", "--format=%h %gs"]));
    let log = log.ok()?;
    let (picks, line) = log.lines().enumerate().find(|(_, line)| !is_pick(line))?;
    line.split(' ').next().filter(|_| picks > 0).map(str::to_owned)
}

/// The best common ancestors of `revision` and a merge of `others`. A shallow clone may have none.
pub fn merge_bases(repository: &Repository, revision: &str, others: &[String]) -> Result<Vec<String>> {
    if others.is_empty() {
        return Ok(Vec::new());
    }
    let bases = command::find(repository.git(&["merge-base", "--all", "--end-of-options", revision]).args(others))?;
    Ok(bases.unwrap_or_default().lines().map(str::to_owned).collect())
}

/// The commits at which a ref has stood lately.
pub fn former_tips(repository: &Repository, name: &str) -> Vec<String> {
    let log = command::text(&mut repository.git(&["rev-list", "--walk-reflogs", REFLOG_DEPTH, name, "--"]));
    log.unwrap_or_default().lines().map(str::to_owned).collect()
}

/// The commits that change a file, with their times, oldest first. It searches every branch,
/// `tips` and where `HEAD` has been, and stops at `published`.
pub fn changes_to(
    repository: &Repository,
    file: &Path,
    tips: &[String],
    published: Option<&str>,
) -> Result<Vec<(u64, String)>> {
    let name = repository.name(file)?;
    let revisions =
        tips.iter().cloned().chain(former_tips(repository, "HEAD")).chain(published.map(|it| format!("^{it}")));
    let input: String = revisions.map(|revision| revision + "\n").collect();
    let search = ["rev-list", "--timestamp", "--topo-order", "--reverse", "--simplify-merges", "--ignore-missing"];
    let mut search = repository.git(&search);
    let found = command::bytes(search.args(["--branches", "--remotes", "--stdin", "--", &name]), input.as_bytes())?;
    let commit = |line: &str| line.split_once(' ').and_then(|(time, id)| Some((time.parse().ok()?, id.to_owned())));
    Ok(String::from_utf8_lossy(&found).lines().filter_map(commit).collect())
}

/// Who last changed a file in the history of these revisions.
pub fn authorship(repository: &Repository, revisions: &[String], file: &Path) -> Option<Authorship> {
    let mut log = repository.git(&["log", "-1", "--no-show-signature", "--format=%aN%n%ar", "--end-of-options"]);
    let text = command::text(log.args(revisions).args(["--", &repository.relative(file)?])).ok()?;
    text.split_once('\n').map(|(author, age)| Authorship { author: author.to_owned(), age: age.to_owned() })
}

/// The `wanted` files of a directory in each commit that added or changed one, newest first, for at
/// most `limit` commits. Every branch counts, and so do stashes and whatever the reflog remembers.
pub fn earlier_files(
    repository: &Repository,
    dir: &Path,
    wanted: &dyn Fn(&str) -> bool,
    limit: usize,
) -> Result<Vec<Vec<SourceFile>>> {
    let Some(name) = repository.relative(dir) else { return Ok(Vec::new()) };
    let is_wanted = |path: &str| below(path, &name).is_some_and(wanted);
    let mut log =
        repository.git(&["log", "--all", "--reflog", "--full-history", "--root", "--no-show-signature", "-z"]);
    log.args([
        "--format=%x01%H",
        "--name-only",
        "--no-renames",
        "--no-follow",
        "--diff-filter=AM",
        "--",
        pathspec(&name),
    ]);
    let log = command::text(&mut log)?;
    let commits = log.split('\x01').filter_map(|record| {
        let (commit, paths) = record.split_once('\0')?;
        paths.trim_start_matches('\n').split('\0').any(is_wanted).then_some(commit)
    });
    let files_of = |commit| {
        let mut entries = repository.entries(Source::Revision(commit), &name)?;
        entries.retain(|path, _| is_wanted(path));
        repository.files_of(&entries, &name)
    };
    commits.take(limit).map(files_of).collect()
}

/// What the reflog says about the latest move of `HEAD`.
pub fn last_move(repository: &Repository) -> Result<String> {
    let newest = |library: &git2::Repository| {
        let log = library.reflog("HEAD")?;
        Ok(log.get(0).and_then(|entry| Some(String::from_utf8_lossy(entry.message_bytes()?).into_owned())))
    };
    match repository.with_library(newest) {
        Some(message) => Ok(message.unwrap_or_default()),
        None => command::text(&mut repository.git(&["log", "-g", "-1", "--no-show-signature", "--format=%gs"])),
    }
}

/// Whether `ORIG_HEAD` has commits that a rebase onto `HEAD` would pick.
pub fn has_commits_to_pick(repository: &Repository) -> Result<bool> {
    let picks = ["rev-list", "-1", "--cherry-pick", "--right-only", "--no-merges", "HEAD...ORIG_HEAD", "--"];
    Ok(!command::text(&mut repository.git(&picks))?.is_empty())
}

fn short(name: &str) -> String {
    name.strip_prefix("refs/heads/").or_else(|| name.strip_prefix("refs/remotes/")).unwrap_or(name).to_owned()
}

/// Whether a line of the reflog records a cherry-pick.
pub fn is_pick(line: &str) -> bool {
    line.split(':').next().is_some_and(|action| action.contains("cherry-pick"))
}
