//! The commands that lead out of a conflict, from the state that the repository is in.

use std::path::{Path, PathBuf};

use super::branches::BranchMigrations;
use super::pairs::Pairs;
use super::{Advice, Conflict, Subject};
use crate::Result;
use crate::git;
use crate::migration::Stamp;
use crate::words::{shell_word, some_of};

/// A path from the top of the worktree, in a form that git takes for neither a pattern nor an option.
fn pathspec(path: &Path) -> String {
    let path = path.to_string_lossy();
    let is_plain = path.starts_with(|c: char| c.is_alphanumeric() || c == '.') && !path.contains(['*', '?', '[', '\\']);
    shell_word(&format!("{}{path}", if is_plain { ":/" } else { ":(top,literal)" }))
}

fn advice(text: impl Into<String>, steps: &[String]) -> Advice {
    Advice { text: text.into(), command: (!steps.is_empty()).then(|| steps.join(" && ")) }
}

/// An instep command that finds this project. A hook cannot tell which folder its user is in.
fn instep(branches: &BranchMigrations<'_>, command: &str) -> String {
    let root = &branches.project.root;
    let is_found = branches.project.repository().is_none_or(|repository| repository.worktree() == root)
        || std::env::current_dir().is_ok_and(|here| here.starts_with(root));
    if is_found {
        format!("instep {command}")
    } else {
        format!("(cd {} && instep {command})", shell_word(&root.to_string_lossy()))
    }
}

pub(super) fn restore(
    branches: &BranchMigrations<'_>,
    upstream: &str,
    files: &[PathBuf],
    copies: &[PathBuf],
) -> Advice {
    let from_top = |file: &PathBuf| pathspec(&branches.shown(file.clone()));
    let [files, copies] = [files, copies].map(|paths| paths.iter().map(from_top).collect::<Vec<_>>().join(" "));
    let text = "Databases have already run what is published. Put your change in a new migration (`instep new NAME`), \
                and then put the old one back:";
    // A migration that was only renamed would otherwise be there twice.
    let remove = (!copies.is_empty()).then(|| format!("git add -- {copies} && git rm -qf -- {copies}"));
    let restore = format!("git restore --source={} --staged --worktree -- {files}", shell_word(upstream));
    advice(text, &remove.into_iter().chain([restore]).collect::<Vec<_>>())
}

pub(super) fn stamp(branches: &BranchMigrations<'_>) -> Advice {
    let add = format!("git add {}", pathspec(&branches.shown(branches.project.root.join(Stamp::DIR))));
    advice("Write the stamps, and commit them:", &[instep(branches, "load"), instep(branches, "save"), add])
}

/// How to bring the other side here, if it is not, and then put ours after it.
pub(super) fn reorder(
    branches: &mut BranchMigrations<'_>,
    pairs: &Pairs,
    conflicts: &[Conflict],
) -> Result<Vec<Advice>> {
    if let Some(squash) = pairs.keys().find_map(|(yours, _)| branches.entries[*yours].squash.as_ref()) {
        let text = format!(
            "Yours is inside the squash {}, which runs before all others. Take the squash back (`git revert` its \
             commit), and squash again once the conflict is resolved. To see how to resolve it, then run:",
            squash.name
        );
        return Ok(vec![advice(text, &[instep(branches, "check")])]);
    }
    let Some((before, after)) = merge_steps(branches, pairs)? else {
        let text = "Finish the rebase first, with `git commit --no-verify` and `git rebase --continue`. Then:";
        return Ok(vec![advice(text, &[instep(branches, "check")])]);
    };
    let finish = [vec![instep(branches, "resolve")], after].concat();
    let clashing = conflicts.iter().filter(|it| it.compatible == Some(false));
    let (published, own): (Vec<&Conflict>, Vec<&Conflict>) = clashing.partition(|it| it.yours.published);
    if !published.is_empty() {
        let text = "They clash, and both are published. Mend the schema with a new migration, or the second file if no \
                    database can run it. Then delete the second one's stamp:";
        let stamp = |it: &&Conflict| branches.shown(Stamp::path(&branches.project.root, &it.yours.name));
        let files: Vec<String> = published.iter().map(|it| pathspec(&stamp(it))).collect();
        return Ok(vec![advice(text, &[format!("git rm {}", files.join(" "))])]);
    }
    if own.is_empty() {
        let goal = if conflicts.iter().all(|it| it.yours.published) {
            "To record their order:"
        } else {
            "To put yours second:"
        };
        let verdict = match conflicts.iter().all(|it| it.compatible.is_some()) {
            true => "They are compatible.",
            false => "With no scratch database, instep cannot tell whether they are compatible.",
        };
        return Ok(vec![advice(format!("{verdict} {goal}"), &[before, finish].concat())]);
    }
    let files: Vec<String> = own.iter().map(|it| it.yours.file.display().to_string()).collect();
    let mut theirs: Vec<&str> = own.iter().flat_map(|it| &it.theirs).map(|party| party.name.as_str()).collect();
    theirs.sort_unstable();
    theirs.dedup();
    let edit = format!("{} to build on {}, and run:", files.join(" and "), some_of(&theirs));
    Ok(match before.is_empty() {
        true => vec![advice(format!("They clash. Edit {edit}"), &finish)],
        false => vec![
            advice("They clash. First bring the other side here:", &before),
            advice(format!("Then edit {edit}"), &finish),
        ],
    })
}

/// The commands before `resolve` and after it. `None` in the middle of a rebase that lacks the other side.
fn merge_steps(branches: &mut BranchMigrations<'_>, pairs: &Pairs) -> Result<Option<(Vec<String>, Vec<String>)>> {
    let Some(repository) = branches.project.repository() else { return Ok(Some(Default::default())) };
    let absent = pairs.keys().filter_map(|(_, theirs)| branches.entries[*theirs].elsewhere.as_ref());
    let mut to_merge: Vec<String> = absent.map(|branch| shell_word(&branch.name)).collect();
    to_merge.sort();
    to_merge.dedup();
    let mut before = Vec::new();
    if let Subject::Commit { branch: Some(branch), .. } = branches.subject
        && git::branch(repository)?.as_ref() != Some(branch)
    {
        before.push(format!("git switch {}", shell_word(branch)));
    }
    let is_merging = branches.tips.len() > 1;
    let conclude = vec!["git commit --no-edit".to_owned()];
    if to_merge.is_empty() {
        return Ok(Some((before, if is_merging { conclude } else { Vec::new() })));
    }
    if git::is_rebasing(repository) {
        return Ok(None);
    }
    let head = branches.parents()?.into_iter().next();
    let is_committed = |yours: &usize| {
        head.as_ref().is_some_and(|head| head.tree.get(&branches.entries[*yours].migration.name).is_some())
    };
    // The hook would refuse to merge what is committed, until `resolve` has run.
    let would_be_refused = is_merging || pairs.keys().any(|(yours, _)| is_committed(yours));
    let merge =
        |branch: &String| format!("git merge {}{branch}", if would_be_refused { "--no-verify --no-edit " } else { "" });
    if is_merging {
        before.push("git commit --no-verify --no-edit".to_owned());
        before.extend(to_merge.iter().map(merge));
    } else if !git::is_clean(repository, repository.worktree())? {
        let stash = if git::has_intended_adds(repository)? { "git add -u && git stash -u" } else { "git stash -u" };
        before.insert(0, stash.to_owned());
        before.extend(to_merge.iter().map(merge));
        before.push("git stash pop".to_owned());
    } else if let Some((last, others)) = to_merge.split_last() {
        before.extend(others.iter().map(merge));
        before.push(format!("git merge --no-commit --no-ff {last}"));
        return Ok(Some((before, conclude)));
    }
    Ok(Some((before, Vec::new())))
}
