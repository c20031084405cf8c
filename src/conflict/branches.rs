//! The migrations of a tree, together with those of the branches that it is going to meet.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::rc::Rc;

use super::origin::{Origin, OriginStore, is_text_of};
use super::tree::{Branch, Tree};
use super::{Options, Party, Subject};
use crate::git::{self, Repository, Source};
use crate::migration::{Migration, Role, Set, Stamp};
use crate::project::Project;
use crate::project::revision;
use crate::{Error, Result};

/// How free a migration is to move. In a conflict the freer one gives way.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Provenance {
    /// Upstream has it, or had it.
    Published,
    /// It is committed, and there is no upstream to tell whether it is published.
    Settled,
    /// Someone else pushed it to this branch.
    Pushed,
    /// The merge that is under way brings it.
    Incoming,
    /// It is this branch's, and the branch's remote counterpart has it too.
    Shared,
    /// It is this branch's alone.
    Own,
}

/// A migration of any of the branches.
pub(super) struct Entry {
    pub migration: Migration,
    pub provenance: Provenance,
    /// The branch that has it, when the tree under check does not.
    pub elsewhere: Option<Branch>,
    /// Its stamp in the same tree, if that is fresh.
    pub stamp: Option<Rc<Stamp>>,
    /// It has a stamp, which is unreadable or is of an earlier text.
    pub is_stale: bool,
    /// The squash that holds it, where it can be neither renamed nor stamped.
    pub squash: Option<Rc<Migration>>,
}

impl Entry {
    /// Whether it may be renamed.
    pub fn is_movable(&self) -> bool {
        self.provenance >= Provenance::Incoming
    }

    /// Whether it stands for other migrations, and so changes nothing that they did not.
    pub fn is_squash_or_baseline(&self) -> bool {
        !self.migration.replaces.is_empty() || self.migration.role == Role::Baseline
    }
}

/// The migrations of the tree under check, and those that merging upstream and the remote counterpart would bring.
pub(super) struct BranchMigrations<'a> {
    pub project: &'a Project,
    pub subject: &'a Subject,
    pub tree: Rc<Tree>,
    pub upstream: Option<Branch>,
    /// The commits that the subject is, or would have as parents. `HEAD` comes first.
    pub tips: Vec<String>,
    /// Where the subject and upstream parted.
    pub bases: Vec<Branch>,
    /// In the order in which they would run once all is merged.
    pub entries: Vec<Entry>,
    /// The squashes whose originals are among the entries in their place.
    pub expanded: Vec<String>,
    pub warnings: Vec<String>,
    origins: OriginStore,
    /// The remote branch that this one follows or is pushed to.
    counterpart: Option<Branch>,
    trees: HashMap<String, Rc<Tree>>,
}

impl<'a> BranchMigrations<'a> {
    pub fn gather(project: &'a Project, options: &'a Options) -> Result<Self> {
        let subject = &options.subject;
        let set = match source(subject) {
            None if project.has_directory() || project.repository().is_none() => project.read_set()?,
            None => Set::default(),
            Some(source) => revision::in_git(project, source)?.0,
        };
        let mut branches = Self {
            project,
            subject,
            warnings: set.warnings.clone(),
            tree: Tree::new(set),
            upstream: None,
            tips: Vec::new(),
            bases: Vec::new(),
            entries: Vec::new(),
            expanded: Vec::new(),
            origins: OriginStore::of(project),
            counterpart: None,
            trees: HashMap::new(),
        };
        let mut others = Vec::new();
        if let Some(repository) = project.repository() {
            branches.tips = match subject {
                Subject::Commit { id, .. } => vec![id.clone()],
                _ => repository.commit_id("HEAD")?.map(|_| "HEAD".to_owned()).into_iter().collect(),
            };
            branches.tips.extend(
                git::merge_heads(repository).into_iter().filter(|_| !matches!(subject, Subject::Commit { .. })),
            );
            branches.find_upstream(repository, options.against.as_deref())?;
            others = branches.unmerged(repository)?;
        } else if options.against.is_some() {
            project.require_repository()?;
        }
        if branches.tree.set.migrations.is_empty()
            && branches.upstream.as_ref().is_none_or(|it| it.tree.set.migrations.is_empty())
        {
            source(subject).map_or_else(|| project.read_set().map(drop), |_| Ok(()))?;
        }
        branches.add_entries(others)?;
        Ok(branches)
    }

    fn find_upstream(&mut self, repository: &Repository, against: Option<&str>) -> Result<()> {
        let setting = self.project.config.upstream.as_deref();
        let name = git::upstream(repository, against.or(setting))?;
        match (&name, against, setting) {
            (None, Some(against), _) => {
                return Err(Error::input(format!("git knows no commit {against}")).hint("fetch it first"));
            }
            (None, _, Some(setting)) => {
                self.warnings
                    .push(format!("the upstream branch {setting} is not here, so nothing counts as published"));
            }
            _ => {}
        }
        let bases = match (&name, self.tips.split_first()) {
            (Some(name), _) => git::merge_bases(repository, name, &self.tips)?,
            (None, Some((head, []))) => vec![head.clone()],
            (None, Some((head, others))) => git::merge_bases(repository, head, others)?,
            (None, None) => Vec::new(),
        };
        self.upstream = name.map(|name| self.branch(name)).transpose()?;
        self.bases = bases.into_iter().map(|base| self.branch(base)).collect::<Result<_>>()?;
        Ok(())
    }

    /// The tree of a revision. Most revisions share theirs with another, and it is read once.
    pub fn branch(&mut self, name: String) -> Result<Branch> {
        let id = revision::tree_at(self.project, &name)?;
        if let Some(tree) = self.trees.get(&id) {
            return Ok(Branch { name, tree: Rc::clone(tree) });
        }
        let tree = Tree::new(revision::at_revision(self.project, &name)?.0);
        self.trees.insert(id, Rc::clone(&tree));
        Ok(Branch { name, tree })
    }

    /// The migrations that merging upstream, and then the branch's remote counterpart, would bring.
    fn unmerged(&mut self, repository: &Repository) -> Result<Vec<(Migration, Provenance, Branch)>> {
        let mut unmerged = Vec::new();
        let mut sources: Vec<_> =
            self.upstream.iter().map(|it| (it.clone(), Provenance::Published, Vec::new())).collect();
        let branch = match self.subject {
            Subject::Commit { branch, .. } => branch.clone(),
            _ => git::branch(repository)?,
        };
        if let Some(branch) = branch
            && let Some(remote) = git::counterpart(repository, &branch)?
            && self.upstream.as_ref().is_none_or(|upstream| upstream.name != remote)
        {
            // What this branch once had is its own work, since amended, renamed or dropped.
            let former = [self.tips.clone(), git::former_tips(repository, &format!("refs/heads/{branch}"))].concat();
            let seen = git::merge_bases(repository, &remote, &former)?.into_iter().map(|base| self.branch(base));
            let seen = seen.collect::<Result<Vec<_>>>()?;
            let remote = self.branch(remote)?;
            self.counterpart = Some(remote.clone());
            sources.push((remote, Provenance::Pushed, seen));
        }
        let mut names = HashSet::new();
        for (branch, provenance, seen) in sources {
            let known = || self.bases.iter().chain(&seen).map(|it| &it.tree).chain([&self.tree]);
            let new = branch.tree.set.migrations.iter().filter(|it| known().all(|tree| tree.get(&it.name).is_none()));
            unmerged.extend(
                new.filter(|it| names.insert(it.name.clone())).map(|it| (it.clone(), provenance, branch.clone())),
            );
        }
        Ok(unmerged)
    }

    fn add_entries(&mut self, others: Vec<(Migration, Provenance, Branch)>) -> Result<()> {
        let mut migrations = self.tree.set.migrations.clone();
        let mut places = HashMap::new();
        for (migration, provenance, branch) in others {
            places.insert(migration.name.clone(), (provenance, branch));
            migrations.push(migration);
        }
        let replaced: HashSet<String> = migrations.iter().flat_map(|it| it.replaces.clone()).collect();
        migrations.retain(|it| !replaced.contains(&it.name) || it.replaces.contains(&it.name));
        let names: HashSet<String> = migrations.iter().map(|it| it.name.clone()).collect();
        migrations.iter_mut().for_each(|it| it.after.retain(|name| names.contains(name)));
        let merged = Set::of(migrations)?;
        let runs: HashSet<String> = merged.effective(&|_| false).iter().map(|it| it.name.clone()).collect();

        let parents = if self.tips.len() > 1 { self.parents()? } else { Vec::new() };
        let mut files: HashMap<Option<String>, HashMap<String, Vec<u8>>> = HashMap::new();
        for migration in merged.migrations.into_iter().filter(|it| runs.contains(&it.name)) {
            let (provenance, elsewhere) = match places.remove(&migration.name) {
                Some((provenance, branch)) => (provenance, Some(branch)),
                None => (self.provenance(&migration, &parents), None),
            };
            let revision = elsewhere.as_ref().map(|branch| branch.name.clone());
            if !files.contains_key(&revision) {
                let source = revision.as_deref().map(Source::Revision).or(source(self.subject));
                files.insert(revision.clone(), self.stamp_files(source)?);
            }
            let bytes = files.get(&revision).and_then(|files| files.get(&Stamp::file(&migration.name)));
            let read = bytes.map(|bytes| Stamp::parse(&migration.name, bytes));
            self.warnings.extend(read.iter().filter_map(|it| Some(it.as_ref().err()?.message().to_owned())));
            let stamp = read.and_then(Result::ok).filter(|stamp| stamp.is_fresh(&migration)).map(Rc::new);
            let is_stale = bytes.is_some() && stamp.is_none();
            self.entries.push(Entry { migration, provenance, elsewhere, stamp, is_stale, squash: None });
        }
        Ok(())
    }

    /// Whether an entry is one of those that the check is about.
    pub fn is_new(&self, place: usize) -> bool {
        let entry = &self.entries[place];
        let is_recent =
            entry.is_movable() || entry.provenance == Provenance::Settled && self.origins.has(&entry.migration);
        is_recent && !entry.is_squash_or_baseline()
    }

    /// The trees of the tips.
    pub fn parents(&mut self) -> Result<Vec<Branch>> {
        self.tips.clone().into_iter().map(|tip| self.branch(tip)).collect()
    }

    fn provenance(&self, migration: &Migration, parents: &[Branch]) -> Provenance {
        let is_in = |branch: &Branch| branch.tree.has(migration);
        match parents.split_first() {
            _ if self.upstream.is_none() && self.bases.iter().any(is_in) => Provenance::Settled,
            _ if self.upstream.iter().chain(&self.bases).any(is_in) => Provenance::Published,
            Some((head, others)) if !is_in(head) && others.iter().any(is_in) => Provenance::Incoming,
            _ if self.counterpart.iter().any(is_in) => Provenance::Shared,
            _ => Provenance::Own,
        }
    }

    fn stamp_files(&self, source: Option<Source<'_>>) -> Result<HashMap<String, Vec<u8>>> {
        let dir = self.project.root.join(Stamp::DIR);
        let files = match source {
            Some(source) => self.project.require_repository()?.files(source, &dir)?,
            None => crate::migration::read_files(&dir)?,
        };
        Ok(files.into_iter().map(|file| (file.path, file.bytes)).collect())
    }

    /// The absolute path of a migration's up file.
    pub fn file(&self, migration: &Migration) -> PathBuf {
        self.project.dir_for(migration).join(migration.up_file().map_or(migration.own_name(), |file| &file.path))
    }

    /// A path from the top of the worktree.
    pub fn shown(&self, path: PathBuf) -> PathBuf {
        let top = self.project.repository().map_or(self.project.root.as_path(), Repository::worktree);
        path.strip_prefix(top).map_or_else(|_| path.clone(), Into::into)
    }

    /// A migration as the report names it. One of another side also has its branch and author.
    pub fn party(
        &self,
        migration: &Migration,
        provenance: Provenance,
        branch: Option<&Branch>,
        side: &'static str,
    ) -> Party {
        let published = provenance == Provenance::Published;
        let branch = branch.or(self.upstream.as_ref().filter(|_| published)).map(|branch| branch.name.clone());
        let revisions = branch.clone().map_or_else(|| self.tips.clone(), |name| vec![name]);
        let repository = self.project.repository().filter(|_| side != "yours");
        let authorship =
            repository.and_then(|repository| git::authorship(repository, &revisions, &self.file(migration)));
        let (name, file) = (migration.name.clone(), self.shown(self.file(migration)));
        Party { name, side, file, published, branch: branch.filter(|_| side != "yours"), authorship }
    }

    /// A sort key. Of two entries in conflict, the one with the greater key gives way.
    pub fn rank(&self, place: usize) -> (bool, Provenance, usize) {
        let entry = &self.entries[place];
        (entry.migration.role == Role::Repeatable, entry.provenance.max(Provenance::Settled), place)
    }

    /// What a new database runs of a tree, with the originals of each squash that was expanded.
    pub fn sequence<'t>(&self, tree: &'t Tree) -> Vec<&'t Migration> {
        let mut sequence = tree.set.effective(&|_| false);
        while let Some(place) = sequence.iter().position(|it| self.expanded.contains(&it.name)) {
            let squash = sequence[place];
            sequence.splice(place..=place, &squash.replaced.migrations);
        }
        sequence
    }

    /// The origin of a migration of the tree under check that is not published.
    pub fn origin(&mut self, place: usize) -> Result<Origin> {
        let migration = self.entries[place].migration.clone();
        let origin = self.origins.clone().get_or_insert(&migration, || self.search_origin(&migration))?;
        Ok(origin.follow_renames(&self.tree))
    }

    /// The origin by git's history: the tree of the oldest commit that has the migration's present text.
    fn search_origin(&mut self, migration: &Migration) -> Result<Origin> {
        let project = self.project;
        let Some(repository) = project.repository().filter(|it| it.relative(&project.dir).is_some()) else {
            return Ok(Origin::among(&self.tree.set.migrations, migration, false));
        };
        let file = self.file(migration);
        let published = self.upstream.as_ref().map(|upstream| upstream.name.as_str());
        let (mut found, mut is_edit) = (Vec::new(), false);
        for (time, commit) in git::changes_to(repository, &file, &self.tips, published)? {
            match repository.file(Source::Revision(&commit), &file)? {
                Some(bytes) if is_text_of(migration, &bytes) => found.push((time, commit)),
                Some(_) => is_edit = true,
                None => {}
            }
        }
        // Of two commits in one second, the rewritten one has more migrations under it.
        let first = found.iter().map(|(time, _)| *time).min();
        let oldest = found.into_iter().filter(|(time, _)| Some(*time) == first);
        let trees = oldest.filter_map(|(_, commit)| self.branch(commit).ok()).map(|branch| branch.tree);
        let tree = trees.min_by_key(|tree| tree.set.migrations.len());
        Ok(Origin::among(&tree.as_ref().unwrap_or(&self.tree).set.migrations, migration, is_edit))
    }
}

/// Where git has the subject. `None` for the files on disk.
fn source(subject: &Subject) -> Option<Source<'_>> {
    match subject {
        Subject::Worktree => None,
        Subject::Index => Some(Source::Index),
        Subject::Commit { id, .. } => Some(Source::Revision(id)),
    }
}
