//! How the files on disk stand to what git holds.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use git2::{FileMode, TreeWalkMode, TreeWalkResult};
use sha1::{Digest, Sha1};

use super::tree::{Entries, below, pathspec};
use super::{ObjectId, Repository, Source, command};
use crate::Result;
use crate::migration::{SourceFile, has_known_ending};

/// Whether a directory on disk and in the index is just as `HEAD` has it, ignored files aside.
pub fn is_clean(repository: &Repository, dir: &Path) -> Result<bool> {
    let name = repository.name(dir)?;
    // git's own status, because libgit2 knows neither its filters nor sparse checkouts, and is slower.
    let args = ["status", "--porcelain", "--untracked-files=normal", "--no-renames", "--", pathspec(&name)];
    Ok(command::text(&mut repository.git(&args))?.is_empty())
}

/// Whether a tree holds these files byte for byte, and no other that can be a migration's.
/// That is quicker to see than [`is_clean`], and says no wherever git changes line ends.
pub fn tree_matches<'a>(repository: &Repository, tree: &ObjectId, files: impl Iterator<Item = &'a SourceFile>) -> bool {
    let mut files: HashMap<&str, &[u8]> = files.map(|file| (file.path.as_str(), &*file.bytes)).collect();
    let blob_id =
        |bytes: &[u8]| Sha1::new_with_prefix(format!("blob {}\0", bytes.len())).chain_update(bytes).finalize();
    let mut agrees = true;
    let walked = repository.with_library(|library| {
        library.find_tree(tree.0.parse()?)?.walk(TreeWalkMode::PreOrder, |folder, entry| {
            let path = [folder, str::from_utf8(entry.name_bytes()).unwrap_or("/")].concat();
            agrees &= match files.remove(path.as_str()) {
                Some(bytes) => entry.id().as_bytes() == blob_id(bytes).as_slice(),
                None if entry.filemode() == i32::from(FileMode::Blob) => {
                    !path.contains('/') && !has_known_ending(&path)
                }
                None => entry.filemode() == i32::from(FileMode::Tree),
            };
            TreeWalkResult::Ok
        })
    });
    walked.is_some() && agrees && files.is_empty()
}

/// Whether git would notice a change to any of these files of a directory. It does not
/// for one that is ignored, or marked with `--assume-unchanged` or `--skip-worktree`.
pub fn notices_changes_to<'a>(
    repository: &Repository,
    dir: &Path,
    mut files: impl Iterator<Item = &'a SourceFile>,
) -> Result<bool> {
    let name = repository.name(dir)?;
    let listed = command::records(&mut repository.git(&["ls-files", "-vz", "--", pathspec(&name)]))?;
    let watched: Option<BTreeSet<&str>> = listed.iter().map(|it| below(it.strip_prefix("H ")?, &name)).collect();
    Ok(watched.is_some_and(|watched| files.all(|file| watched.contains(file.path.as_str()))))
}

/// Whether the index differs from `HEAD` under a directory.
pub fn has_staged(repository: &Repository, dir: &Path) -> Result<bool> {
    let name = repository.name(dir)?;
    Ok(repository.entries(Source::Index, &name)? != head_entries(repository, &name)?)
}

/// Whether a conflict is still open anywhere in the index.
pub fn has_unmerged(repository: &Repository) -> Result<bool> {
    match repository.with_library(|_| Ok(git2::Index::open(&repository.index_file())?.has_conflicts())) {
        Some(unmerged) => Ok(unmerged),
        None => Ok(!command::text(&mut repository.git(&["ls-files", "--unmerged"]))?.is_empty()),
    }
}

pub fn is_tracked(repository: &Repository, path: &Path) -> Result<bool> {
    let Some(name) = repository.relative(path).filter(|name| !name.starts_with(".git/")) else { return Ok(false) };
    Ok(!repository.entries(Source::Index, &name)?.is_empty())
}

/// The paths from `dir` of the files under it, tracked or not, that git does not ignore.
pub fn unignored_files(repository: &Repository, dir: &Path) -> Result<Vec<String>> {
    let name = repository.name(dir)?;
    let files =
        command::records(&mut repository.git(&["ls-files", "-zco", "--exclude-standard", "--", pathspec(&name)]))?;
    Ok(files.iter().filter_map(|file| below(file, &name)).map(str::to_owned).collect())
}

/// Whether a sparse checkout keeps some of a directory's files off the disk.
pub fn is_sparse(repository: &Repository, dir: &Path) -> Result<bool> {
    if !repository.git_dir().join("info/sparse-checkout").exists() {
        return Ok(false);
    }
    let files = command::records(&mut repository.git(&["ls-files", "-tz", "--", pathspec(&repository.name(dir)?)]))?;
    Ok(files.iter().filter_map(|file| file.strip_prefix("S ")).any(|file| !repository.worktree().join(file).exists()))
}

/// Those of these files whose contents are in neither the index nor `HEAD`, under any name.
pub fn unrestorable(repository: &Repository, paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    if paths.is_empty() {
        return Ok(Vec::new());
    }
    let held = repository.entries(Source::Index, "")?.into_values().chain(head_entries(repository, "")?.into_values());
    let held: BTreeSet<String> = held.map(|entry| entry.id.0).collect();
    let mut lost = Vec::new();
    for paths in paths.chunks(200) {
        // Which of the two git stored depends on the line-end settings at the time.
        let filtered = command::text(repository.git(&["hash-object", "--"]).args(paths))?;
        let raw = command::text(repository.git(&["hash-object", "--no-filters", "--"]).args(paths))?;
        let files = paths.iter().zip(filtered.lines().zip(raw.lines()));
        lost.extend(files.filter(|(_, (a, b))| !held.contains(*a) && !held.contains(*b)).map(|(path, _)| path.clone()));
    }
    Ok(lost)
}

/// Whether a commit that some ref leads to has these bytes at `path`, line ends aside.
pub fn ever_held(repository: &Repository, path: &Path, bytes: &[u8]) -> Result<bool> {
    let name = repository.name(path)?;
    let id = command::bytes(&mut repository.git(&["hash-object", "--stdin", "--path", &name]), bytes)?;
    let wanted = format!("--find-object={}", String::from_utf8_lossy(&id).trim());
    let search =
        ["log", "--exclude=refs/stash", "--all", "-1", "--format=%H", "--no-patch", &wanted, "--", pathspec(&name)];
    Ok(!command::text(&mut repository.git(&search))?.is_empty())
}

/// Changes the `files` of a directory as applying `stash` will. Returns false, and changes
/// nothing, where that takes a merge of some file's lines.
pub fn unstash(repository: &Repository, stash: &str, dir: &Path, files: &mut Vec<SourceFile>) -> Result<bool> {
    let name = repository.name(dir)?;
    let base = repository.entries(Source::Revision(&format!("{stash}^")), &name)?;
    let mut stashed = repository.entries(Source::Revision(stash), &name)?;
    let head = head_entries(repository, &name)?;
    let changed: BTreeSet<String> =
        base.keys().chain(stashed.keys()).filter(|path| base.get(*path) != stashed.get(*path)).cloned().collect();
    if changed.iter().any(|path| head.get(path) != base.get(path) && head.get(path) != stashed.get(path)) {
        return Ok(false);
    }
    files.retain(|file| !changed.iter().any(|path| below(path, &name) == Some(&file.path)));
    stashed.retain(|path, _| changed.contains(path));
    files.extend(repository.files_of(&stashed, &name)?);
    Ok(true)
}

/// What `HEAD` holds, which is nothing before the first commit.
fn head_entries(repository: &Repository, name: &str) -> Result<Entries> {
    match repository.commit_id("HEAD")? {
        Some(head) => repository.entries(Source::Revision(&head.0), name),
        None => Ok(Entries::new()),
    }
}

/// Whether `git add -N` has marked a file, which keeps git from stashing.
pub fn has_intended_adds(repository: &Repository) -> Result<bool> {
    // In a hook the index may be a temporary one, in which the file is added.
    let mut added = repository.git(&["diff-files", "--name-only", "--diff-filter=A"]);
    Ok(!command::text(added.env_remove("GIT_INDEX_FILE"))?.is_empty())
}

/// Makes the index hold these files as they are on disk, or not hold them. Ignored ones are left out.
pub fn stage(repository: &Repository, files: &[PathBuf]) -> Result<()> {
    let mut names = files.iter().map(|file| repository.name(file)).collect::<Result<Vec<_>>>()?;
    let mut ignored = repository.git(&["ls-files", "-z", "--others", "--ignored", "--exclude-standard", "--"]);
    let ignored = command::records(ignored.args(&names))?;
    names.retain(|name| !ignored.contains(name));
    let input: String = names.into_iter().map(|name| name + "\0").collect();
    command::bytes(&mut repository.git(&["update-index", "--add", "--remove", "-z", "--stdin"]), input.as_bytes())
        .map(drop)
}
