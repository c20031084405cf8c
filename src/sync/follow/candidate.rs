//! Which migrations the companion's rows stand for. Of several candidates, the one that leaves least drift is taken.

use std::collections::{BTreeSet, HashMap};

use super::diff::{LedgerDiff, by_version};
use crate::Result;
use crate::companion::{Entry, EntryState, Format};
use crate::database::Database;
use crate::migration::Migration;

/// How many commits are searched for a missing file, and for other texts of one that is there.
const COMMITS_FOR_MISSING: usize = 2000;
const COMMITS_FOR_VARIANTS: usize = 30;

/// How many of the newest migrations may have had another text, and how many such texts are tried.
const DOUBTED: usize = 3;

/// One account of what the companion did.
#[derive(Default, Clone)]
pub(super) struct Candidate {
    /// The active migrations that it reverted.
    pub left: Vec<String>,
    /// What it applied, in order.
    pub arrived: Vec<Migration>,
    /// The entries whose text is unknown, each with a note for the user.
    pub unread: Vec<(Entry, String)>,
}

impl Candidate {
    pub fn is_empty(&self) -> bool {
        self.left.is_empty() && self.arrived.is_empty()
    }

    fn equals(&self, other: &Self) -> bool {
        let texts = |candidate: &Self| candidate.arrived.iter().map(|it| it.checksum.clone()).collect::<Vec<_>>();
        self.left == other.left && texts(self) == texts(other)
    }
}

/// In the directory's order if it has them all, and otherwise in the tool's.
fn sort(format: &dyn Format, migrations: &mut [Migration], files: &[&Migration]) {
    let places: HashMap<&str, usize> = files.iter().map(|file| file.name.as_str()).zip(0..).collect();
    if migrations.iter().all(|migration| places.contains_key(migration.name.as_str())) {
        migrations.sort_by_key(|migration| places.get(migration.name.as_str()).copied());
    } else {
        let version = |migration: &Migration| format.version(&migration.name).unwrap_or_default();
        migrations.sort_by(|a, b| format.order(&version(a), &version(b)));
    }
}

/// The migrations behind the new entries, each from the first of `sources` that has it.
fn candidate_from(diff: &LedgerDiff, sources: &[Vec<&Migration>], files: &[&Migration]) -> Candidate {
    let format = diff.format();
    let mut candidate = Candidate { left: [diff.reverted(), &diff.redone].concat(), ..Candidate::default() };
    let indexes: Vec<_> = sources.iter().map(|source| by_version(format, source)).collect();
    // The versions below a single row are those of the commit that has the row's own.
    let top = diff.history.through.as_ref().and_then(|top| indexes.iter().find(|index| index.contains_key(top)));
    let implied = top.or(indexes.first()).into_iter().flatten().filter(|(version, _)| diff.newly_implies(version));
    candidate.arrived.extend(implied.map(|(_, migration)| (*migration).clone()));
    for entry in &diff.arrived {
        let mut texts = indexes.iter().filter_map(|index| index.get(&entry.version).copied());
        let accepted = texts.clone().find(|migration| format.accepts(entry, migration));
        match (accepted, texts.next()) {
            (Some(migration), _) if entry.state == EntryState::Applied => candidate.arrived.push(migration.clone()),
            (_, nearest) => {
                let is_redone = |name: &String| format.version(name).as_ref() == Some(&entry.version);
                let is_active = diff.redone.iter().any(is_redone);
                candidate.left.retain(|name| !is_redone(name));
                let nearest = nearest.filter(|_| entry.state == EntryState::Applied);
                candidate.arrived.extend(nearest.filter(|_| !is_active).cloned());
                candidate.unread.push((entry.clone(), why_unread(diff, entry, is_active || nearest.is_some())));
            }
        }
    }
    sort(format, &mut candidate.arrived, files);
    candidate
}

fn why_unread(diff: &LedgerDiff, entry: &Entry, has_file: bool) -> String {
    let tool = diff.companion.tool;
    match entry.state {
        EntryState::Program => {
            format!("a program that {tool} ran, which instep can neither run nor undo; its row stays")
        }
        _ if has_file => {
            format!(
                "{tool} ran a text that neither the directory nor git has; the file stands for it if the schema fits"
            )
        }
        _ => format!(
            "{tool} applied it, and neither the directory nor git has it as SQL. instep cannot undo it, \
             as with a step in Go; its row stays"
        ),
    }
}

/// The candidate for which `weigh` counts the fewest drifted objects, with what else `weigh` has learnt of it.
/// The plain meaning of the entries is tried first.
pub(super) fn likeliest<T>(
    db: &mut Database,
    diff: &LedgerDiff,
    files: &[&Migration],
    weigh: impl Fn(&mut Database, &Candidate) -> Result<(usize, T)>,
) -> Result<(Candidate, T)> {
    let inactive = inactive_for(db, diff)?;
    let mut sources = vec![files.to_vec(), inactive.iter().collect()];
    let mut first = candidate_from(diff, &sources, files);
    let missing = first.unread.iter().filter(|(entry, _)| entry.state == EntryState::Applied);
    let archived = search(db, diff, &missing.map(|(entry, _)| entry.version.clone()).collect(), COMMITS_FOR_MISSING)?;
    if !archived.is_empty() {
        sources.extend(archived.iter().map(|commit| commit.iter().collect()));
        first = candidate_from(diff, &sources, files);
    }
    let mut best = weigh(db, &first).map(|(drift, account)| (drift, account, first.clone()));
    let is_settled = |best: &Result<(usize, _, _)>| best.as_ref().is_ok_and(|(drift, ..)| *drift == 0);
    if !is_settled(&best) {
        for candidate in other_candidates(db, diff, &first, &sources, files)? {
            let Ok((drift, account)) = weigh(db, &candidate) else { continue };
            if best.as_ref().ok().is_none_or(|(least, ..)| drift < *least) {
                best = Ok((drift, account, candidate));
            }
            if is_settled(&best) {
                break;
            }
        }
    }
    best.map(|(_, account, candidate)| (candidate, account))
}

fn other_candidates(
    db: &Database,
    diff: &LedgerDiff,
    first: &Candidate,
    sources: &[Vec<&Migration>],
    files: &[&Migration],
) -> Result<Vec<Candidate>> {
    let format = diff.format();
    // A row was deleted by hand, or a down did nothing: the migration is applied all the same.
    let mut kept = first.clone();
    kept.left.retain(|name| !diff.left.contains(name));
    let mut redone = first.clone();
    redone.left.extend(diff.edited.iter().map(|file| file.name.clone()));
    redone.arrived.extend(diff.edited.iter().cloned());
    sort(format, &mut redone.arrived, files);
    // The text that is lost was another migration with the same version, so the file is still to be applied.
    let mut unrelated = first.clone();
    let is_unread = |version: String| first.unread.iter().any(|(entry, _)| entry.version == version);
    unrelated.arrived.retain(|migration| !format.version(&migration.name).is_some_and(is_unread));
    let mut candidates = vec![kept, redone, unrelated];
    // Without checksums, a version may stand for another branch's file, or for an earlier text.
    let doubted = first.arrived.iter().rev().take(DOUBTED).filter(|it| format.checksum(it).is_none());
    let variants =
        search(db, diff, &doubted.filter_map(|it| format.version(&it.name)).collect(), COMMITS_FOR_VARIANTS)?;
    let preferred = sources.get(1).cloned().into_iter().chain(variants.iter().map(|commit| commit.iter().collect()));
    candidates.extend(preferred.map(|source| candidate_from(diff, &[&[source], sources].concat(), files)));
    let mut distinct: Vec<Candidate> = Vec::new();
    for candidate in candidates {
        if distinct.len() < DOUBTED + 3 && !distinct.iter().chain([first]).any(|other| other.equals(&candidate)) {
            distinct.push(candidate);
        }
    }
    Ok(distinct)
}

/// The stored copies of undone migrations that the new entries may stand for.
fn inactive_for(db: &mut Database, diff: &LedgerDiff) -> Result<Vec<Migration>> {
    let is_meant =
        |version: String| diff.arrived.iter().any(|it| it.version == version) || diff.newly_implies(&version);
    let names = db.records().list().into_iter().map(|record| record.name.clone());
    let names: Vec<String> = names
        .filter(|name| !db.records().is_active(name) && diff.format().version(name).is_some_and(is_meant))
        .collect();
    db.all_stored(&names)
}

/// What commits have under these versions, and under those that a single row implies.
fn search(
    db: &Database,
    diff: &LedgerDiff,
    versions: &BTreeSet<String>,
    commits: usize,
) -> Result<Vec<Vec<Migration>>> {
    let Some(archive) = db.settings.archive.as_ref().filter(|_| !versions.is_empty()) else {
        return Ok(Vec::new());
    };
    let format = diff.format();
    let is_wanted = |path: &str| {
        let name = if format.facts().layout.has_folders() { path.split('/').next() } else { path.rsplit('/').next() };
        let version = format.version(name.unwrap_or_default().trim_end_matches(".conf").trim_end_matches(".sql"));
        version.is_some_and(|it| versions.contains(&it) || format.keeps_one_row() && diff.newly_implies(&it))
    };
    archive(&is_wanted, commits)
}
