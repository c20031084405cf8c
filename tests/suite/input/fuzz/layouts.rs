//! The readers of directories, JSON operations, stamps and settings.

use instep::internals::config::Config;
use instep::internals::migration::{Document, Entry, Migration, Placeholders, Role, Set, SourceFile, Stamp, draft};

use super::Mutator;

/// Directories as one text: each file is its path, a `=`, its contents and a `¶`.
const DIRECTORIES: &[&str] = &[
    "1_a.up.sql=A;¶1_a.down.sql=B;¶02_b_up.sql=-- instep: after 1_a\nC;¶x.sql=-- no-transaction\n¶",
    "1_a.sql=-- migrate:up transaction:false\nA;\n-- migrate:down\nB;¶2_b.sql=-- +goose Up\nA\n-- +goose StatementEnd\n-- +goose Down\n¶",
    "V1.2__a.sql=${who};¶x/U1.2__a.sql=B¶V1.2__a.sql.conf=executeInTransaction=false¶R__r.sql=C¶B1__b.sql=D¶",
    "2024-03-13-170000_a/up.sql=A¶2024-03-13-170000_a/down.sql=B¶0_b/migration.sql=C¶0_b/metadata.toml=¶",
    "20260101000000_s.sql=-- instep: replaces 1_a\n-- instep: genesis\nA¶1_a.sql=A¶3_j.json={\"operations\": []}¶",
];
const PATH_WORDS: &str = "V|U|B|R__|1|9|0|2024|__|_|.|-|é|/|.sql|.SQL|_up|.down|/up.sql|.json|.conf|¶9.sql=|\n|\n-- migrate:up\n\
    |\n-- +goose Down\n|\n-- instep: after 1_a\n|\n-- +goose ENVSUB ON\n|${|}| |\u{a0}";

fn read(files: Vec<SourceFile>) -> instep::Result<Set> {
    Set::from_files(files, &Placeholders::from([("who".into(), "me".into())]))
}

/// The files of a directory. A path comes once, and has no empty part.
fn files(text: &str, save: fn(&str) -> Vec<u8>) -> Vec<SourceFile> {
    let files =
        text.split('¶').filter_map(|file| file.split_once('=')).filter(|(path, _)| !path.split('/').any(str::is_empty));
    let files: std::collections::BTreeMap<_, _> = files.collect();
    files.into_iter().map(|(path, text)| SourceFile { path: path.into(), bytes: save(text) }).collect()
}

#[test]
fn a_directory_gives_one_set_in_any_order_and_encoding() {
    let plain: fn(&str) -> Vec<u8> = |text| text.into();
    let windows: fn(&str) -> Vec<u8> =
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let gist = |set: &Set| {
        set.migrations.iter().map(|it| (it.name.clone(), it.checksum.clone(), it.down.clone())).collect::<Vec<_>>()
    };
    let mut mutator = Mutator::new(DIRECTORIES, PATH_WORDS);
    mutator.run(1500, |text| {
        let [set, other] =
            [files(text, plain), files(text, windows).into_iter().rev().collect()].map(|it| read(it).ok());
        assert_eq!(set.as_ref().map(gist), other.as_ref().map(gist));
        let Some(set) = set else { return false };
        for migration in &set.migrations {
            let Migration { name, layout, files, placeholders, .. } = migration.clone();
            let stored = Migration::from_files(&name, layout, files, &placeholders).unwrap();
            assert_eq!((&stored.up, &stored.down), (&migration.up, &migration.down), "as the ledger reads it back");
        }
        if let Ok(draft) = draft::new(&set, "new", chrono::DateTime::UNIX_EPOCH, "A;", "B;") {
            assert!(set.get(&draft.name).is_none() && draft.role == Role::Versioned, "{}", draft.name);
        }
        assert_no_file_is_lost(&set, &files(text, plain));
        true
    });
    mutator.pump(|text| drop(read(files(text, plain))));
}

/// Each SQL file is run, or named in a warning, or hidden.
fn assert_no_file_is_lost(set: &Set, files: &[SourceFile]) {
    let is_hidden = |path: &str| path.split('/').any(|name| name.starts_with(['.', '#', '~']));
    let has_squash = set.migrations.iter().any(|migration| !migration.replaces.is_empty());
    for file in files.iter().filter(|file| file.path.ends_with(".sql") && !is_hidden(&file.path) && !has_squash) {
        let owners = set.migrations.iter().filter(|migration| migration.files.contains(file)).count();
        assert!(owners == 1 || set.warnings.iter().any(|warning| warning.starts_with(&file.path)), "{}", file.path);
    }
}

const JSON_WORDS: &str =
    "{|}|[|]|,|:|\"|\\|\\u0000|\\ud800|null|true|0|-|9|1e999|99999999999999999999|é|.|(|\n|\"a\": 1,|[],|\u{a0}";

#[test]
fn operations_are_written_as_they_were_read() {
    let example: serde_json::Value =
        serde_json::from_str(include_str!("../../../../examples/operations.json")).unwrap();
    let alone = |operation| format!("{{\"operations\": [{operation}]}}");
    let samples: Vec<String> = example["operations"].as_array().unwrap().iter().map(alone).collect();
    let read = |text: &str| read(vec![SourceFile { path: "1_a.json".into(), bytes: text.into() }]);
    let mut mutator = Mutator::new(&samples.iter().map(String::as_str).collect::<Vec<_>>(), JSON_WORDS);
    mutator.run(4000, |text| {
        let set = read(text).inspect_err(|error| assert!(error.message().starts_with("1_a"), "{error}"));
        for edit in set.iter().flat_map(|set| &set.migrations[0].up).filter_map(|operation| operation.edit()) {
            let document = Document { operations: vec![Entry::Edit(edit.clone())], ..Document::default() };
            assert_eq!(document.migration("1_a").unwrap().up[0].edit(), Some(edit));
        }
        set.is_ok()
    });
    mutator.pump(|text| drop(read(text)));
}

#[test]
fn a_stamp_is_written_as_it_was_read() {
    let sample = include_str!("../../../fixtures/format-1/project/.instep/stamps/20260103000000_tidy.json");
    let mut mutator = Mutator::new(&[sample], JSON_WORDS);
    mutator.run(1500, |text| {
        let stamp = Stamp::parse("a", text.as_bytes()).inspect_err(|error| assert!(error.message().contains("a.json")));
        stamp.is_ok_and(|stamp| {
            assert_eq!(Stamp::parse("a", &stamp.to_bytes()).unwrap(), stamp);
            true
        })
    });
    mutator.pump(|text| drop(Stamp::parse("a", text.as_bytes())));
}

#[test]
fn no_settings_lead_out_of_the_project() {
    let sample = "dir = 'a/b'\nshelf_limit = '1.5 MB' # é\nignore = [\"t*\"]\n[placeholders]\na.b = 1\n[packages]\np = 'c/../d'\n";
    Mutator::new(&[sample], "/|../|..|\\|.|'|\"|[|]|=|#|\n|é|e9|\u{a0}").run(1500, |text| {
        let config = Config::parse(text.as_bytes());
        for path in config.iter().flat_map(|config| config.dir.iter().chain(config.packages.values())) {
            assert!(path.is_relative() && path.iter().all(|part| part != ".."), "{path:?}");
        }
        config.is_ok()
    });
}
