//! What is refused before anything is written.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::Path;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use zip::write::SimpleFileOptions;

use super::{World, tree};
use crate::support::Kind;

type Entries = BTreeMap<String, Vec<u8>>;
type Edit = fn(&mut Entries, &mut Value);

/// Copies a bundle with an edit to its entries and its manifest. An entry whose name ends in `link` becomes one.
fn repack(from: &Path, to: &Path, edit: impl FnOnce(&mut Entries, &mut Value)) {
    let (mut source, mut entries) = (zip::ZipArchive::new(File::open(from).unwrap()).unwrap(), Entries::new());
    for number in 0..source.len() {
        let mut file = source.by_index(number).unwrap();
        let name = String::from_utf8(file.name_raw().to_vec()).unwrap();
        file.read_to_end(entries.entry(name).or_default()).unwrap();
    }
    let mut manifest = serde_json::from_slice(&entries["manifest.json"]).unwrap();
    edit(&mut entries, &mut manifest);
    entries.insert("manifest.json".into(), manifest.to_string().into());
    let mut zip = zip::ZipWriter::new(File::create(to).unwrap());
    for (name, bytes) in entries {
        if name.ends_with("link") {
            zip.add_symlink(name, String::from_utf8(bytes).unwrap(), SimpleFileOptions::default()).unwrap();
        } else {
            zip.start_file(name, SimpleFileOptions::default()).unwrap();
            zip.write_all(&bytes).unwrap();
        }
    }
    zip.finish().unwrap();
}

#[test]
fn a_bad_bundle_changes_nothing() {
    let world = World::new(Kind::Sqlite);
    world.publish("good.zip", &[]);
    world.deliver("good.zip");
    let outside = world.vendor.home.join("outside");
    fs::create_dir(&outside).unwrap();
    std::os::unix::fs::symlink(&outside, world.site.join("shared")).unwrap();
    let (good, bad) = (world.public.join("good.zip"), world.pending("bad.zip"));
    let refused = |expected: &str| {
        let before = tree(&world.site);
        world.instep(&["update", "install"]).exits(1).says("bad.zip").says(expected);
        assert!(tree(&world.site) == before && tree(&outside).is_empty() && !world.vendor.db.has_table("users"));
    };

    for (name, expected) in [
        ("files/../outside/x", "outside the site"),
        ("files/shared/x", "outside the site"),
        ("files/app/link", "is a link"),
        ("files/updates/installed.json", "folder of updates"),
        ("files/.git/hooks/pre-commit", "belongs to git"),
        ("files/app/run/x", "both a file and a folder"),
        ("packages/unlisted/1_a.sql", "does not list the package"),
    ] {
        repack(&good, &bad, |entries, manifest| {
            entries.insert(name.into(), b"..".into());
            manifest["files"][name] = json!({ "size": 2, "sha256": hex::encode(Sha256::digest("..")) });
        });
        refused(expected);
    }
    let edits: [(Edit, &str); 6] = [
        (|entries, _| drop(entries.insert("files/app/run".into(), b"two".into())), "wrong checksum"),
        (|entries, _| drop(entries.insert("files/app/run".into(), vec![0; 100_000])), "wrong checksum"),
        (|entries, _| drop(entries.insert("files/extra".into(), Vec::new())), "does not list"),
        (|entries, _| drop(entries.remove("files/app/run")), "lacks"),
        (|_, manifest| manifest["files"]["files/app/run"]["size"] = u64::MAX.into(), "limit of 2 GB"),
        (|_, manifest| manifest["format"] = 2.into(), "has format 2"),
    ];
    for (edit, expected) in edits {
        repack(&good, &bad, edit);
        refused(expected);
    }
    let bytes = fs::read(&good).unwrap();
    fs::write(&bad, &bytes[..bytes.len() / 2]).unwrap();
    refused("damaged");
    world.instep(&["update", "ls"]).ok().says("cannot be installed").says("+ 1_users");
}

#[test]
fn a_bad_download_is_not_kept() {
    let world = World::new(Kind::Sqlite);
    let (sum, server) = (world.publish("good.zip", &[]), world.serve());
    fs::write(world.public.join("page"), "<html>").unwrap();
    let before = tree(&world.site);
    for (url, sum, expected) in [
        (format!("{server}/good.zip"), "0".repeat(64), "wrong checksum"),
        (format!("{server}/page"), hex::encode(Sha256::digest("<html>")), "damaged"),
        (format!("{}/gone.zip", server.replace("//", "//me:secret@")), sum.clone(), "404"),
        ("good.zip".to_owned(), sum, "has to start with http"),
    ] {
        world.instep(&["update", "fetch", &url, "--sha256", &sum]).exits(1).says(expected).never_says("secret");
    }
    world.instep(&["update", "fetch", &format!("{server}/good.zip")]).exits(2);
    world.instep(&["update", "check", &format!("{server}/page")]).exits(1).says("not an index");
    assert_eq!(tree(&world.site), before);
}

#[test]
fn a_bundle_takes_nothing_private_or_foreign() {
    let vendor = World::new(Kind::Sqlite).vendor;
    [".env", "dev.db", "updates/backups/old"].iter().for_each(|name| vendor.write(name, ""));
    for _ in 0..2 {
        let packed = vendor.instep(&["bundle", "all.zip", "--include", ".", "--json"]).ok().json();
        assert_eq!(packed["files"], json!(["app/run", "migrations/.gitkeep"]));
    }
    vendor.instep(&["bundle", "x.zip", "--include", ".env"]).exits(1).says("secrets");
    vendor.instep(&["bundle", "x.zip", "--include", ".."]).exits(1).says("outside");
    vendor.instep(&["bundle", "app/run"]).exits(1).says("is not a bundle");
    std::os::unix::fs::symlink(&vendor.home, vendor.path("app/home")).unwrap();
    vendor.instep(&["bundle", "x.zip", "--include", "app"]).exits(1).says("leads outside the project");
    assert!(!vendor.path("x.zip").exists());
}
