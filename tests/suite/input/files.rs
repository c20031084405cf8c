//! SQL, JSON, settings and stamps, saved in the ways of people and of Windows.

use std::fs::File;

use instep::internals::migration::{Migration, Placeholders, Set, SourceFile};

use crate::support::{Kind, Repo, Run};

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

fn latin1(text: &str) -> Vec<u8> {
    text.chars().map(|c| u8::try_from(c).unwrap()).collect()
}

/// The forms of a text that all say the same. Its letters with accents have to stand in comments.
fn forms(text: &str) -> Vec<Vec<u8>> {
    let windows = text.replace('\n', "\r\n");
    vec![
        format!("\u{feff}{windows}").into(),
        utf16(&format!("\u{feff}{windows}"), u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
        text.replace('\n', "\r").into(),
        format!("{windows}\x1a").into(),
        text.replace('\n', " \t\n").into(),
        latin1(&windows),
    ]
}

fn read(files: &[(&str, &[u8])]) -> instep::Result<Set> {
    let files = files.iter().map(|(path, bytes)| SourceFile { path: (*path).into(), bytes: bytes.to_vec() });
    Set::from_files(files.collect(), &Placeholders::new())
}

#[test]
fn every_form_of_a_migration_is_the_same_migration() {
    let gist = |migration: &Migration| {
        let transactions: Vec<bool> = migration.up.iter().map(|it| it.script().unwrap().transaction).collect();
        (migration.checksum.clone(), migration.down.len(), transactions)
    };
    let directories: [&[(&str, &str)]; 6] = [
        &[("1_a.UP.SQL", "-- créé\n-- INSTEP:  No  Transaction\nA;\n"), ("1_a.Down.Sql ", "B; /* à voir */\n")],
        &[("1_a.sql", "--MIGRATE:UP\u{a0}Transaction:False\nA; -- créé\n  --  migrate:down\nB;\n")],
        &[("1_a.sql", "-- +GOOSE no transaction\n-- +goose\tUP\nA;\n--+goose down\nB;\n")],
        &[("1_a/UP.SQL", "A;\n"), ("1_a/Down.sql", "B;\n"), ("1_a/Metadata.TOML", "# é\nrun_in_transaction=False\n")],
        &[("V1__a.SQL", "A;\n"), ("U1__a.Sql", "B;\n"), ("V1__a.SQL.CONF", "executeInTransaction = FALSE\n")],
        &[(
            "1_a.JSON",
            "{\"operations\":\n[{\"op\": \"sql\", \"up\": \"A\", \"down\": \"B\", \"transaction\": false}]}\n",
        )],
    ];
    for files in directories {
        let plain = read(&files.iter().map(|(path, text)| (*path, text.as_bytes())).collect::<Vec<_>>()).unwrap();
        let expected = (plain.migrations[0].checksum.clone(), 1, vec![false]);
        let saved: Vec<_> = files.iter().map(|(path, text)| (*path, forms(text))).collect();
        for form in 0..saved[0].1.len() {
            let set = read(&saved.iter().map(|(path, forms)| (*path, &forms[form][..])).collect::<Vec<_>>()).unwrap();
            let found: Vec<_> = set.migrations.iter().map(gist).collect();
            assert_eq!((found, set.warnings), (vec![expected.clone()], Vec::new()), "form {form} of {files:?}");
        }
    }
}

#[test]
fn what_could_mean_two_things_is_named() {
    for (path, bytes, message) in [
        ("1.sql", &b"-- \xe9\nSELECT '\xe9';"[..], "byte 0xE9 is not UTF-8"),
        // In GBK, the second pair is a letter too.
        ("1.sql", b"-- \xd6\xd0\nSELECT '\xc2\xa9';", "byte 0xD6 is not UTF-8"),
        ("1.sql", b"SELECT '\n-- \xe9\n';", "line 2: byte 0xE9 is not UTF-8"),
        ("1.json", "{\n\u{a0}\"operations\": []}".as_bytes(), "a non-breaking space (U+00A0)"),
        ("1.json", "{\u{201c}operations\u{201d}: []}".as_bytes(), "a curly quote (U+201C)"),
    ] {
        let error = read(&[(path, bytes)]).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
    let mixed = read(&[("1.sql", b"A;\n-- a note\rB;\n")]).unwrap();
    assert!(mixed.warnings[0].starts_with("1.sql: line 2: a comment may run on"), "{:?}", mixed.warnings);
}

#[test]
fn every_form_of_the_settings_the_stamps_and_standard_input_is_read() {
    let repo = Repo::new(Kind::Sqlite);
    repo.write("db/1_a.sql", "CREATE TABLE a (id integer);");
    repo.instep(&["load", "--migration-dir", "db", "--database-url", "sqlite:shop.db"]).ok();
    repo.instep(&["save", "--migration-dir", "db", "--database-url", "sqlite:shop.db"]).ok();
    repo.commit("Stamps");
    let stamp = repo.read(".instep/stamps/1_a.json");
    let [settings, variables] = ["# réglages\ndir = 'db'\n", "OWNER=René\nDATABASE_URL=sqlite:shop.db\n"].map(forms);
    for ((settings, variables), stamp) in settings.iter().zip(&variables).zip(forms(&stamp)) {
        repo.write("instep.toml", settings);
        repo.write(".env", variables);
        repo.write(".instep/stamps/1_a.json", stamp);
        repo.instep(&["deploy", "--no-backup"]).ok().says("shop.db").says("nothing to deploy").never_says("warning");
    }

    let pasted = "CREATE\u{a0}TABLE b (\r\n\u{a0}\u{a0}id PKEY,\u{200b} note VARCHAR(9) DEFAULT 'a\u{a0}b');\r\n";
    repo.write("typed", utf16(&format!("\u{feff}{pasted}"), u16::to_le_bytes));
    let mut alter = repo.instep_command();
    assert!(
        alter.args(["alter", "b"]).stdin(File::open(repo.path("typed")).unwrap()).output().unwrap().status.success()
    );
    repo.instep(&["schema", "b"]).ok().says(" id INTEGER").says("'a\u{a0}b'");
    Run::with_input(repo.instep_command().args(["alter", "c"]), "CREATE TABLE c (a TEXT DEFAULT \u{2018}a\u{2019})")
        .exits(1)
        .says("a curly quote");

    repo.write("instep.toml", "dir\u{a0}= 'db'");
    repo.instep(&["ls"]).exits(1).says("instep.toml: line 1").says("a non-breaking space");
    repo.write("instep.toml", latin1("dir = '#é'"));
    repo.instep(&["ls"]).exits(1).says("byte 0xE9 is not UTF-8");
}

on_every_engine!(pasted_characters_are_skipped_between_statements_and_named_inside_one);

fn pasted_characters_are_skipped_between_statements_and_named_inside_one(kind: Kind) {
    let repo = Repo::new(kind);
    let joined =
        "\u{a0} CREATE TABLE a (id integer);\r\n\u{feff}-- créé\r\nCREATE TABLE b (id integer);\u{a0}\r\n\x1a\r\n";
    repo.write("migrations/1_a.sql", joined);
    repo.write("migrations/2_c.sql", latin1("CREATE TABLE c ( -- créé\n id integer);"));
    repo.init();
    assert!(["a", "b", "c"].iter().all(|table| repo.db.has_table(table)));
    repo.migration("3_d", "CREATE TABLE\u{a0}d (id integer);", "");
    repo.instep(&["load"]).exits(1).says("3_d.up.sql:1").says("a non-breaking space (U+00A0)");
}
