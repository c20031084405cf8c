//! Directories and the sets that they must give.

use super::*;
use crate::Result;
use crate::sql::Dialect;

fn read(files: &[(&str, &str)]) -> Result<Set> {
    let files = files.iter().map(|(path, text)| SourceFile { path: (*path).into(), bytes: text.as_bytes().into() });
    Set::from_files(files.collect(), &Placeholders::from([("Who".into(), "me".into())]))
}

fn of_paths(paths: &str) -> Set {
    read(&paths.split_whitespace().map(|path| (path, "SELECT 1;")).collect::<Vec<_>>()).unwrap()
}

fn names<'a>(migrations: impl IntoIterator<Item = &'a Migration>) -> String {
    migrations.into_iter().map(|migration| migration.name.as_str()).collect::<Vec<_>>().join(" ")
}

fn scripts(operations: &[Operation]) -> Vec<(&str, usize, bool)> {
    operations.iter().filter_map(Operation::script).map(|it| (it.sql.trim(), it.first_line, it.transaction)).collect()
}

#[test]
fn each_layout_has_its_order_and_its_strays() {
    #[rustfmt::skip]
    let cases = [
        ("10_b.sql 2_b_up.sql 2_b_down.sql 2_a.SQL x.sql 99999999999999999999999_c.up.sql", "2_a 2_b 10_b 99999999999999999999999_c x", 0),
        ("V0002.B.up.sql V0001.A.up.sql V0001.A.down.sql 0157.up.sql", "V0001.A V0002.B 0157", 0),
        ("1_a.up.sql 1_typo.down.sql 2_a.up.sql 2_b.up.sql 2_c.down.sql", "1_a 2_a 2_b", 1),
        ("1_a.sql README.md .gitkeep atlas.sum 1_a.sql~ 1_a.sql.orig meta/0_snapshot.json", "1_a", 0),
        ("1_a.down.sql 2_b.go 3_c.sql.txt old/4_d.sql 5_e/down.sql", "", 5),
        ("2024-03-13_170000_x/up.sql 20180114171611_a/up.sql 2024-03-06-170000_b/up.sql data_x.sql", "20180114171611_a 2024-03-06-170000_b 2024-03-13_170000_x", 1),
        ("9_a/migration.sql 10_b.sql/migration.sql migration_lock.toml", "10_b.sql 9_a", 0),
        ("R__v.sql a/V1.10__c.sql V1_2__clean_up.sql U1.2__x.sql B1.10__s.sql afterMigrate.sql V3__J.java", "V1_2__clean_up V1.10__c B1.10__s R__v", 2),
    ];
    for (paths, expected, warnings) in cases {
        let set = of_paths(paths);
        assert_eq!((names(&set.migrations).as_str(), set.warnings.len()), (expected, warnings), "{:?}", set.warnings);
        for it in set.migrations {
            assert_eq!(Migration::from_files(&it.name, it.layout, it.files.clone(), &it.placeholders).unwrap(), it);
        }
    }
}

#[test]
fn sections_and_markers_are_read() {
    let json = "{\"operations\": [\n{\"op\": \"sql\", \"up\": \"A\", \"down\": \"B\"},\n{\"op\": \"sql\", \"up\": \"C\", \"down\": \"D\"}]}";
    #[rustfmt::skip]
    let cases: [(&[_], &[_], &[_]); 7] = [
        (&[("1.sql", "-- migrate:up transaction:false\nA\n-- migrate:down\nB")], &[("A", 2, false)], &[("B", 4, true)]),
        (&[("1.sql", "-- +goose NO TRANSACTION\n-- +goose Up\nA\n-- +goose Down\n-- none")], &[("A", 3, false)], &[]),
        (&[("1.up.sql", "-- no-transaction\n${x}"), ("1.down.sql", "/*!1 B*/")], &[("-- no-transaction\n${x}", 1, false)], &[("/*!1 B*/", 1, true)]),
        (&[("1/up.sql", "A"), ("1/metadata.toml", "run_in_transaction = false")], &[("A", 1, false)], &[]),
        (&[("V1__a.sql", "${who} $${1}$$"), ("V1__a.sql.conf", "executeInTransaction=false"), ("U1__a.sql", "B")], &[("me $${1}$$", 1, false)], &[("B", 1, true)]),
        (&[("1.json", json)], &[("A", 2, true), ("C", 3, true)], &[("D", 3, true), ("B", 2, true)]),
        (&[("1.sql", "")], &[("", 1, true)], &[]),
    ];
    for (files, up, down) in cases {
        let migration = read(files).unwrap().migrations.remove(0);
        assert_eq!((scripts(&migration.up), scripts(&migration.down)), (up.to_vec(), down.to_vec()));
    }
    let set = read(&[("1.sql", "-- +goose Up\n-- +goose StatementBegin\nA\n-- +goose StatementEnd\nB;")]).unwrap();
    let script = set.migrations[0].up[0].script().unwrap();
    assert_eq!(script.statements(Dialect::Sqlite).unwrap().iter().map(|it| it.line).collect::<Vec<_>>(), [3, 5]);
    let set = read(&[("1.sql", "-- instep: after 2"), ("2.sql", ""), ("3.sql", "")]).unwrap();
    assert_eq!(names(&set.migrations), "2 1 3");
}

#[test]
fn bad_files_are_named_with_the_cause() {
    #[rustfmt::skip]
    let cases: [(&[_], _); 9] = [
        (&[("1.sql", ""), ("1.up.sql", "")], "1.sql and 1.up.sql are both"),
        (&[("1.sql", "-- instep: after x")], "1 comes after `x`, and there is no such"),
        (&[("1.sql", "-- instep: after 2"), ("2.sql", "-- instep: after 1")], "form a cycle"),
        (&[("1.sql", "A;\n<<<<<<< a\n=======\n>>>>>>> b")], "1.sql: line 2: there is a git conflict marker"),
        (&[("1.sql", "SELECT 1;\nSELECT '\0'")], "1.sql: line 2: there is a NUL"),
        (&[("1.sql", "A;\n-- migrate:down\nB")], "1.sql: line 2: the file does not start with its up"),
        (&[("V1__a.sql", "\n${x}")], "V1__a.sql: line 2: the placeholder ${x} has no value"),
        (&[("1.json", "{\"operations\": [\n{\"op\": \"sql\", \"up\": 1}]}")], "1.json: line 2: operations[0].up: invalid type"),
        (&[("1.json", "{}")], "1.json: line 1: missing field `operations`"),
    ];
    for (files, message) in cases {
        let error = read(files).unwrap_err();
        assert!(error.message().contains(message), "{error}");
    }
    assert!(decode("a", b"\n'caf\xe9'").unwrap_err().message().starts_with("a: line 2: byte 0xE9 is not UTF-8"));
}

#[test]
fn terns_files_are_read_as_tern_reads_them() {
    let (below, no_transaction) = ("---- create above / drop below ----", "---- tern: disable-tx ----");
    let (both, outside) = (format!("A\n\n{below}\n\nB"), format!("{no_transaction}\nC"));
    let set = read(&[
        ("001_a.sql", &both),
        ("002_b.sql", &format!("{outside}\n{below}\nD\n{below}")),
        ("010_scale_down.sql", r#"'{{"{{"}}1}}'"#),
        ("shared/view.sql", "{{.prefix}}"),
        ("tern.conf", ""),
    ]);
    let Set { migrations, warnings, .. } = &set.unwrap();
    assert_eq!((names(migrations).as_str(), warnings.len()), ("001_a 002_b 010_scale_down", 1));
    let second_down = format!("D\n{below}");
    for (migration, (up, down)) in migrations.iter().zip([
        (("A", 1, true), vec![("B", 3, true)]),
        ((&outside, 1, false), vec![(&second_down, 3, true)]),
        (("'{{1}}'", 1, true), vec![]),
    ]) {
        assert_eq!(
            (migration.layout, scripts(&migration.up), scripts(&migration.down)),
            (Layout::Tern, vec![up], down)
        );
    }

    let error = read(&[("1_a.sql", &both), ("2_b.sql", "A\n{{ template \"shared/view.sql\" . }}")]).unwrap_err();
    assert_eq!(error.message(), "2_b.sql: line 2: instep does not run tern's templates");
    let plain = read(&[("1_a.sql", &format!("SELECT '{{{{1}}}}', '{below}'"))]).unwrap();
    assert_eq!(plain.migrations[0].layout, Layout::Sql);

    let set = read(&[("009_a.sql", &both)]).unwrap();
    let draft = draft::new(&set, "b", chrono::DateTime::UNIX_EPOCH, "'{{{1}}}'", "B").unwrap();
    assert_eq!((draft.files[0].path.as_str(), scripts(&draft.up)), ("010_b.sql", vec![("'{{{1}}}'", 1, true)]));
    assert_eq!(scripts(&draft.down), [("B", 3, true)]);
}

#[test]
fn encodings_give_the_same_text_and_checksum() {
    for text in ["SELECT 'é😀';\r\nA;\r\n", "\u{feff}SELECT 'é😀';\nA;\n"] {
        let wide = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
        for bytes in [text.into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
            assert_eq!(decode("a", &bytes).unwrap(), "SELECT 'é😀';\nA;\n");
        }
    }
    let checksum = |text| read(&[("1.sql", text)]).unwrap().migrations.remove(0).checksum;
    assert_eq!(checksum("A \r\nB\n\n"), checksum("-- migrate:up\nA\nB\n-- migrate:down\nC"));
    assert_ne!(checksum("A\nB"), checksum("AB"));
}

#[test]
fn a_baseline_is_only_for_a_database_that_started_from_it() {
    let set = of_paths("V1__a.sql B1__b.sql V2__c.sql B2__d.sql V3__e.sql R__f.sql");
    for (active, expected) in
        [("", "B2__d V3__e R__f"), ("V1__a", "V1__a V2__c V3__e R__f"), ("B1__b", "B1__b V2__c V3__e R__f")]
    {
        assert_eq!(names(set.effective(&|name| name == active)), expected);
    }
}

#[test]
fn a_draft_follows_its_directory_and_sorts_last() {
    let now = "2026-03-04T05:06:07Z".parse().unwrap();
    for (paths, expected) in [
        ("", "20260304050607_a_b.down.sql 20260304050607_a_b.up.sql"),
        ("0099_x.sql", "0100_a_b.sql"),
        ("9-x_up.sql 9-x_down.sql", "10-a_b_down.sql 10-a_b_up.sql"),
        ("20301231235959_x.sql", "20310101000000_a_b.sql"),
        ("2024-03-13_x.sql", "2026-03-04_a_b.sql"),
        ("1700000000_x.up.sql", "1772600767_a_b.up.sql"),
        ("v1/V1.9__x.sql R__y.sql", "v1/V1.10__a_b.sql"),
        ("B3__x.sql", "V4__a_b.sql"),
        ("2024-03-13-170000_x/up.sql", "2026-03-04-050607_a_b/down.sql 2026-03-04-050607_a_b/up.sql"),
        ("0_init/migration.sql", "20260304050607_a_b/migration.sql"),
        ("9_x/migration.sql", "z20260304050607_a_b/migration.sql"),
        ("init.sql", "z20260304050607_a_b.sql"),
    ] {
        let draft = draft::new(&of_paths(paths), " a/b ", now, "A;", "").unwrap();
        assert_eq!(draft.files.iter().map(|file| file.path.as_str()).collect::<Vec<_>>().join(" "), expected);
        let grown = of_paths(&format!("{paths} {expected}"));
        assert_eq!(grown.migrations.iter().rfind(|it| it.role == Role::Versioned).unwrap().name, draft.name);
    }
    let draft = draft::new(&read(&[("1_a.sql", "-- +goose Up")]).unwrap(), "scale down", now, "A;", "B;").unwrap();
    assert_eq!((draft.name.as_str(), draft.layout, draft.down.len()), ("2_scale-down", Layout::Goose, 1));
}

#[test]
#[cfg(unix)]
fn links_are_followed_but_not_in_circles() {
    let dir = tempfile::tempdir().unwrap();
    let read = |name| Set::from_files(super::read_files(&dir.path().join(name))?, &Placeholders::new());
    let link = |target, name| std::os::unix::fs::symlink(target, dir.path().join(name)).unwrap();
    std::fs::write(dir.path().join("text"), "A;").unwrap();
    link("text", "1_a.sql");
    link(".", "again");
    assert_eq!(scripts(&read("").unwrap().migrations[0].up), [("A;", 1, true)]);
    assert!(read("missing").unwrap().migrations.is_empty());
    link("nothing", "2_b.sql");
    assert!(read("").unwrap_err().message().contains("2_b.sql"));
}

#[test]
fn no_directory_makes_a_reader_panic() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut text = |pieces: &str, most| -> String {
        (0..random.usize(1..most)).filter_map(|_| random.choice(pieces.split('|').collect::<Vec<_>>())).collect()
    };
    for _ in 0..5000 {
        let files: Vec<_> = (0..2)
            .map(|_| {
                let path = text("V|U|B|R|1|9|0|2024|__|_|.|-|é|a|/", 6)
                    + &text(".sql|.sql|_up.sql|.down.sql|/up.sql|/migration.sql|.json|.sql.conf", 2);
                (path, text("-- migrate:up\n|-- +goose Down\n|-- instep: after|${|}|who|é|\r|\n|\"up\":|{", 3))
            })
            .collect();
        let Ok(set) = read(&files.iter().map(|(path, text)| (&**path, &**text)).collect::<Vec<_>>()) else { continue };
        let draft = draft::new(&set, "new", chrono::DateTime::UNIX_EPOCH, "A", "B").unwrap();
        assert!(set.get(&draft.name).is_none(), "{files:?}");
    }
}
