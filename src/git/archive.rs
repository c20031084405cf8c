//! Finding files that have left the worktree in the commits that had them.

use std::path::Path;

use super::tree::{below, pathspec};
use super::{Repository, Source, command};
use crate::Result;
use crate::migration::SourceFile;

impl Repository {
    /// The `wanted` files of a directory in each commit that added or changed one, newest first, for at
    /// most `limit` commits. Every branch counts, and so do stashes and whatever the reflog remembers.
    pub fn earlier_files(
        &self,
        dir: &Path,
        wanted: &dyn Fn(&str) -> bool,
        limit: usize,
    ) -> Result<Vec<Vec<SourceFile>>> {
        let Some(name) = self.relative(dir) else { return Ok(Vec::new()) };
        let is_wanted = |path: &str| below(path, &name).is_some_and(wanted);
        let mut log = self.git(&["log", "--all", "--reflog", "--full-history", "--root", "--no-show-signature", "-z"]);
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
            let mut entries = self.entries(Source::Revision(commit), &name)?;
            entries.retain(|path, _| is_wanted(path));
            let files = entries.keys().zip(self.blobs(&entries)?);
            Ok(files
                .filter_map(|(path, bytes)| Some(SourceFile { path: below(path, &name)?.to_owned(), bytes }))
                .collect())
        };
        commits.take(limit).map(files_of).collect()
    }
}
