//! Finding the migrations directory of a project that has yet to name it.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::Project;
use crate::config::Config;
use crate::git;
use crate::migration::Layout;
use crate::{Error, Result};

/// Folders whose migrations are someone else's, or a test's.
const FOREIGN: [&str; 9] =
    ["node_modules", "vendor", "third_party", "target", "testdata", "fixtures", "test", "tests", "examples"];

/// Folder names that say which engine their migrations are for, each with the URL scheme that it stands for.
#[rustfmt::skip]
const ENGINES: [(&str, &str); 14] = [
    ("sqlite", "sqlite"), ("sqlite3", "sqlite"), ("postgres", "postgres"), ("postgresql", "postgres"),
    ("pg", "postgres"), ("psql", "postgres"), ("mysql", "mysql"), ("mariadb", "mysql"), ("clickhouse", ""),
    ("mssql", ""), ("sqlserver", ""), ("oracle", ""), ("h2", ""), ("cockroach", ""),
];

/// How deep to look where git cannot list the files.
const DEPTH: usize = 8;

/// Settles the directory for `init`, run in `cwd`. Returns whether it was found by a search.
///
/// A directory under `cwd` makes that folder a project of its own, as each service of a monorepo is.
pub fn settle_dir(project: &mut Project, cwd: &Path) -> Result<bool> {
    let is_set_up = project.pin.is_some() || project.config.dir.is_some();
    let may_split = cwd != project.root && !project.root.join(Config::FILE).is_file();
    if project.dir_is_given {
        if may_split && project.dir != cwd && project.dir.starts_with(cwd) && !is_pinned_dir(project) {
            move_to(project, cwd)?;
        }
        return Ok(false);
    }
    let is_at_home = project.dir.starts_with(cwd) || cwd.starts_with(&project.dir);
    if is_set_up && (is_at_home || !may_split) {
        return Ok(false);
    }
    let mut found = if may_split && !is_at_home { candidates(project, cwd)? } else { Vec::new() };
    if !found.is_empty() {
        move_to(project, cwd)?;
    } else if !is_set_up {
        found = candidates(project, &project.root)?;
        // A `migrations` that is there has the first claim, unless it only holds other directories.
        if project.dir.is_dir()
            && (found.contains(&project.dir) || !found.iter().any(|dir| dir.starts_with(&project.dir)))
        {
            return Ok(false);
        }
    }
    let Some(dir) = only_one(project, found, cwd)? else { return Ok(false) };
    (project.dir, project.dir_is_given) = (dir, true);
    Ok(true)
}

fn is_pinned_dir(project: &Project) -> bool {
    project.pin.as_ref().and_then(|pin| pin.dir.as_ref()).is_some_and(|dir| project.root.join(dir) == project.dir)
}

fn move_to(project: &mut Project, root: &Path) -> Result<()> {
    let moved = Project::at(root, project.repository.clone())?;
    let (dir, given, given_scratch_url) = (project.dir.clone(), project.given.take(), project.given_scratch_url.take());
    *project =
        Project { dir, given, given_scratch_url, wait: project.wait, dir_is_given: project.dir_is_given, ..moved };
    Ok(())
}

fn only_one(project: &Project, found: Vec<PathBuf>, cwd: &Path) -> Result<Option<PathBuf>> {
    if found.len() < 2 {
        return Ok(found.into_iter().next());
    }
    let url = project.url()?.reveal();
    let suits = |dir: &&PathBuf| {
        let folders = dir.strip_prefix(&project.root).unwrap_or(dir).to_string_lossy().to_lowercase();
        let named = folders.split(['/', '-', '_']).filter_map(engine_of).next_back();
        named.is_none_or(|scheme| !scheme.is_empty() && url.starts_with(scheme))
    };
    let suited: Vec<&PathBuf> = found.iter().filter(suits).collect();
    if let [dir] = suited[..] {
        return Ok(Some(dir.clone()));
    }
    let listed = if suited.is_empty() { found.iter().collect() } else { suited };
    let lines = listed.iter().map(|dir| dir.strip_prefix(cwd).unwrap_or(dir).display().to_string());
    Err(lines
        .fold(Error::input("several folders hold migrations"), Error::detail)
        .hint("name one: instep init --migration-dir DIR"))
}

fn candidates(project: &Project, under: &Path) -> Result<Vec<PathBuf>> {
    let files = files_under(project, under)?;
    let folders: BTreeSet<String> = files.iter().filter_map(|file| folder_of(file)).collect();
    Ok(folders.iter().map(|folder| under.join(folder)).collect())
}

/// Flyway migrations that are classes. They live among the code, where no reader of the directory sees them.
pub fn program_steps(project: &Project) -> Result<Vec<String>> {
    let is_class = |name: &str| [".java", ".kt", ".scala", ".groovy"].iter().any(|ending| name.ends_with(ending));
    let files = files_under(project, &project.root)?
        .into_iter()
        .filter(|file| !project.root.join(file).starts_with(&project.dir));
    let names = files.filter_map(|file| Some(file.rsplit_once('/')?.1.to_owned()));
    Ok(names.filter(|name| is_class(name) && is_flyway(name)).collect())
}

/// The paths from `top` of the files that git does not ignore.
fn files_under(project: &Project, top: &Path) -> Result<Vec<String>> {
    let mut files = Vec::new();
    match project.repository() {
        Some(repository) => files = git::unignored_files(repository, top)?,
        None => walk(top, "", &mut files),
    }
    files.retain(|file| !file.split('/').any(|folder| FOREIGN.contains(&folder)));
    Ok(files)
}

fn walk(folder: &Path, prefix: &str, files: &mut Vec<String>) {
    for entry in std::fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        if !entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            files.push(format!("{prefix}{name}"));
        } else if prefix.matches('/').count() < DEPTH && !name.starts_with('.') && !FOREIGN.contains(&name.as_str()) {
            walk(&entry.path(), &format!("{prefix}{name}/"), files);
        }
    }
}

fn engine_of(folder: &str) -> Option<&'static str> {
    ENGINES.iter().find(|(name, _)| *name == folder).map(|(_, scheme)| *scheme)
}

fn is_numbered(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_digit())
}

fn is_flyway(name: &str) -> bool {
    name.strip_prefix(['V', 'B']).is_some_and(is_numbered) && name.contains("__")
}

/// The migrations directory that a file would belong to.
fn folder_of(path: &str) -> Option<String> {
    let mut folders: Vec<&str> = path.split('/').collect();
    let name = folders.pop()?;
    let is_usual = |folder: &&str| folder.to_lowercase().contains("migrat");
    if is_flyway(name) && name.ends_with(".sql") {
        // Flyway reads subfolders as one set, unless they are one for each engine.
        let top = folders.iter().rposition(|folder| is_usual(folder) || engine_of(folder).is_some());
        folders.truncate(top.map_or(folders.len(), |top| top + 1));
    } else {
        if Layout::of_folder_with(name).is_some() {
            folders.pop()?;
        } else if !is_numbered(name)
            || !(name.ends_with(".sql") || name.ends_with(".json") && folders.ends_with(&["migrations"]))
        {
            return None;
        }
        // sqlc's users keep goose files in `sql/schema`.
        if !folders.iter().any(is_usual) && !folders.ends_with(&["schema"]) {
            return None;
        }
    }
    Some(folders.join("/")).filter(|folder| !folder.is_empty())
}

#[cfg(test)]
mod tests {
    use super::folder_of;

    #[test]
    fn a_file_leads_to_its_directory() {
        for (path, folder) in [
            ("db/migrations/1_a.sql", Some("db/migrations")),
            ("prisma/migrations/20240101_a/migration.sql", Some("prisma/migrations")),
            ("migrations/mysql/2018-01-14-171611_a/up.sql", Some("migrations/mysql")),
            ("src/main/resources/db/migration/2024/V1_2__a.sql", Some("src/main/resources/db/migration")),
            ("src/main/resources/db/migration/h2/V1__a.sql", Some("src/main/resources/db/migration/h2")),
            ("sql/schema/001_a.sql", Some("sql/schema")),
            ("db/seeds/1_a.sql", None),
            ("app/migrations/0001_initial.py", None),
            ("V1__a.sql", None),
        ] {
            assert_eq!(folder_of(path).as_deref(), folder, "{path}");
        }
    }
}
