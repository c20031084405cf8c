//! Decides which files of a directory make up which migration, and which are skipped.

use std::collections::BTreeMap;

use super::file::{DOWN_SUFFIXES, SourceFile, UP_SUFFIXES, archive_owner, extension, is_clutter, stem, without_suffix};
use super::layouts::{Found, Group, Layout, Part, layout_with_sections};
use super::version::Version;
use crate::Result;

pub(super) fn group(mut files: Vec<SourceFile>) -> Result<Found> {
    files.retain(|file| !file.path.split('/').any(is_clutter));
    files.sort_by(|a, b| a.path.cmp(&b.path));
    let mut found = Found::default();
    let mut files = take_folders(&mut found, files);
    let archives: Vec<_> = files.extract_if(.., |file| archive_owner(file.name()).is_some()).collect();
    Layout::all().for_each(|layout| layout.claim(&mut files, &mut found));
    let mut by_name: BTreeMap<String, Vec<SourceFile>> = BTreeMap::new();
    for file in files {
        if extension(&file.path) == "sql" && !file.path.contains('/') {
            let stem = stem(&file.path);
            let name = without_suffix(stem, UP_SUFFIXES).or_else(|| without_suffix(stem, DOWN_SUFFIXES));
            by_name.entry(name.unwrap_or(stem).to_owned()).or_default().push(file);
        } else {
            pass_over(&mut found, &file);
        }
    }
    pair_by_version(&mut by_name);
    by_name.into_iter().try_for_each(|(name, files)| add_loose(&mut found, &name, files))?;
    drop_strays(&mut found);
    for file in archives {
        match found.groups.iter_mut().find(|group| archive_owner(file.name()) == Some(&group.name)) {
            Some(squash) => squash.files.push(file),
            None => found.skip(&file, "the squash that it belongs to is missing"),
        }
    }
    found.warnings.sort();
    Ok(found)
}

/// Whether a directory with these files holds a migration, readable or not. A package without one counts as missing.
pub fn holds_migrations(files: Vec<SourceFile>) -> bool {
    !group(files).is_ok_and(|found| found.groups.is_empty())
}

/// Adds the migrations that are folders, and returns the other files.
fn take_folders(found: &mut Found, files: Vec<SourceFile>) -> Vec<SourceFile> {
    let (mut folders, mut rest) = (BTreeMap::<String, Vec<SourceFile>>::new(), Vec::new());
    for file in files {
        match file.path.split_once('/') {
            Some((folder, name)) if !name.contains('/') => folders.entry(folder.into()).or_default().push(file),
            _ => rest.push(file),
        }
    }
    for (name, files) in folders {
        let has_up = |layout: &Layout| layout.has_folders() && layout.find(Part::Up, &files).next().is_some();
        let Some(layout) = Layout::all().find(has_up) else {
            rest.extend(files);
            continue;
        };
        for file in layout.find(Part::Other, &files).filter(|file| extension(file.name()) == "sql") {
            found.skip(file, "only a folder's up.sql or migration.sql, and its down.sql, are run");
        }
        found.add(&name, layout, files);
    }
    rest
}

/// Adds the SQL files at the top of the directory that share `name`.
fn add_loose(found: &mut Found, name: &str, files: Vec<SourceFile>) -> Result<()> {
    if let [file] = files.as_slice()
        && !file.name().to_ascii_lowercase().ends_with(".down.sql")
        && let Some(layout) = layout_with_sections(&file.text()?)
    {
        // Here the `_up` of `clean_up` is part of the name.
        let stem = stem(file.name()).to_owned();
        found.add(without_suffix(&stem, &[".up"]).unwrap_or(&stem), layout, files);
    } else if files.iter().any(|file| Layout::Sql.part(file.name()) == Part::Up) {
        found.add(name, Layout::Sql, files);
    } else {
        for file in &files {
            found.skip(file, &format!("its name makes it the down of {name}, which has no up"));
        }
    }
    Ok(())
}

/// Leaves out a file that is no migration, with a warning if it looks like one.
fn pass_over(found: &mut Found, file: &SourceFile) {
    let numbered = Version::of(file.name()).is_some() || file.name().starts_with("R__");
    let reason = match &*extension(file.name()) {
        "sql" if file.name().eq_ignore_ascii_case("down.sql") => "its folder has no up.sql",
        "sql" => "it is in a subfolder, and is not up.sql, migration.sql or a Flyway file",
        "json" if !file.path.contains('/') && file.text().is_ok_and(|text| text.contains("\"operations\"")) => {
            "its name does not start with a version"
        }
        "json" | "md" => return,
        _ if file.path.contains('/') && !file.name().contains("__") && !file.name().contains(".sql") => return,
        _ if !numbered => return,
        "go" | "java" | "kt" | "scala" | "py" | "rb" | "js" | "ts" | "rs" | "sh" | "php" => {
            "instep does not run migrations that are programs, so rewrite it in SQL if it changes the schema"
        }
        _ => "its name does not end in .sql or .json",
    };
    found.skip(file, reason);
}

/// Beside another tool's migrations, skips the SQL files that have no version, as that tool does.
fn drop_strays(found: &mut Found) {
    if found.groups.iter().all(|group| matches!(group.layout, Layout::Sql | Layout::Json)) {
        return;
    }
    let is_stray = |group: &mut Group| group.layout == Layout::Sql && Version::of(&group.name).is_none();
    let strays: Vec<_> = found.groups.extract_if(.., is_stray).flat_map(|group| group.files).collect();
    for file in strays {
        found.skip(&file, "its name does not start with a version");
    }
}

/// golang-migrate pairs by version, so a down's name can differ from its up's where no third file has that version.
fn pair_by_version(by_name: &mut BTreeMap<String, Vec<SourceFile>>) {
    let has =
        |name: &str, suffix| matches!(&by_name[name][..], [file] if without_suffix(&file.path, &[suffix]).is_some());
    let mut by_version: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for (version, name) in by_name.keys().filter_map(|name| Some((Version::of(name)?, name))) {
        by_version.entry(version.text).or_default().push(name);
    }
    let pairs = by_version.into_values().filter_map(|names| {
        let [a, b] = names[..] else { return None };
        let pair = [(a, b), (b, a)].into_iter().find(|(up, down)| has(up, ".up.sql") && has(down, ".down.sql"))?;
        Some((pair.0.to_owned(), pair.1.to_owned()))
    });
    for (up, down) in pairs.collect::<Vec<_>>() {
        let down = by_name.remove(&down).unwrap_or_default();
        by_name.entry(up).or_default().extend(down);
    }
}
