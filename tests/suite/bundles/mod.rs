//! Update bundles, from a vendor's repository to a site without git.

mod refusals;

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::support::{Kind, Repo, Run};

/// A vendor's repository, and beside it a site that uses its database.
struct World {
    vendor: Repo,
    site: PathBuf,
    /// Where the vendor publishes.
    public: PathBuf,
}

impl World {
    /// The vendor has two packages and an application. The site is an empty folder.
    fn new(kind: Kind) -> Self {
        let vendor = Repo::new(kind);
        vendor.write("instep.toml", "[packages]\nbilling = 'plugins/billing'\nblog = 'plugins/blog'\n");
        vendor.migration("1_users", "CREATE TABLE users (id int PRIMARY KEY, nick varchar(20));", "");
        vendor.write("plugins/billing/1_init.sql", "CREATE TABLE invoices (id int PRIMARY KEY);");
        vendor.write("plugins/blog/1_init.sql", "CREATE TABLE posts (id int PRIMARY KEY);");
        vendor.script("app/run", "one");
        let (site, public) = (vendor.home.join("site"), vendor.home.join("public"));
        fs::create_dir_all(site.join("updates/pending")).unwrap();
        Self { vendor, site, public }
    }

    /// Publishes the vendor's tree as `name`, and returns its checksum.
    fn publish(&self, name: &str, more: &[&str]) -> String {
        let file = format!("../public/{name}");
        let args = ["bundle", &file, "--include", "app", "--index", "../public/index.json", "--json"];
        self.vendor.instep(&[&args, more].concat()).ok().json()["sha256"].as_str().unwrap().to_owned()
    }

    fn pending(&self, name: &str) -> PathBuf {
        self.site.join("updates/pending").join(name)
    }

    fn deliver(&self, name: &str) {
        fs::copy(self.public.join(name), self.pending(name)).unwrap();
    }

    fn command(&self, args: &[&str]) -> Command {
        let mut command = self.vendor.instep_command();
        command.current_dir(&self.site).env("DATABASE_URL", self.vendor.db.url()).args(args);
        command
    }

    fn instep(&self, args: &[&str]) -> Run {
        Run::of(&mut self.command(args))
    }

    /// The site's files and folders outside `updates/`.
    fn files(&self) -> BTreeMap<PathBuf, Option<Vec<u8>>> {
        let mut files = tree(&self.site);
        files.retain(|path, _| !path.starts_with("updates"));
        files
    }

    /// Serves the published files on loopback for as long as the tests run, and returns the address.
    fn serve(&self) -> String {
        let (listener, public) = (TcpListener::bind("127.0.0.1:0").unwrap(), self.public.clone());
        let address = format!("http://{}", listener.local_addr().unwrap());
        std::thread::spawn(move || {
            for mut stream in listener.incoming().map(Result::unwrap) {
                let head = BufReader::new(&stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty());
                let body = fs::read(public.join(&head.collect::<Vec<_>>()[0].split(' ').nth(1).unwrap()[1..]));
                let (status, body) = body.map_or(("404 Not Found", Vec::new()), |body| ("200 OK", body));
                write!(stream, "HTTP/1.1 {status}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n", body.len()).ok();
                stream.write_all(&body).ok();
            }
        });
        address
    }
}

fn tree(root: &Path) -> BTreeMap<PathBuf, Option<Vec<u8>>> {
    let (mut found, mut queue) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(folder) = queue.pop() {
        for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
            found.insert(entry.path().strip_prefix(root).unwrap().to_owned(), fs::read(entry.path()).ok());
            queue.extend(entry.file_type().unwrap().is_dir().then(|| entry.path()));
        }
    }
    found
}

on_every_engine!(a_site_takes_two_bundles_and_survives_a_third, a_killed_install_is_backed_out_by_the_next);

fn a_site_takes_two_bundles_and_survives_a_third(kind: Kind) {
    let world = World::new(kind);
    let (vendor, db, server) = (&world.vendor, &world.vendor.db, world.serve());
    world.publish("first.zip", &[]);
    world.deliver("first.zip");
    world.instep(&["update", "install"]).ok().says("+ blog/1_init").says("installed version 1_users");
    assert!(std::os::unix::fs::MetadataExt::mode(&world.site.join("app/run").metadata().unwrap()) & 0o100 != 0);
    db.sql("INSERT INTO users VALUES (1, 'ada'); INSERT INTO invoices VALUES (7);");

    vendor.migration("2_handle", "ALTER TABLE users RENAME COLUMN nick TO handle;", "");
    vendor.write("plugins/billing/2_total.sql", "ALTER TABLE invoices ADD total int;");
    vendor.write("app/run", "two");
    vendor.write("NEWS", "Handles, and totals.");
    let sum = world.publish("second.zip", &["--notes", "NEWS"]);
    let newer = world.instep(&["update", "check", &format!("{server}/index.json"), "--json"]).ok().json();
    assert_eq!((newer.as_array().unwrap().len(), newer[0]["sha256"].as_str()), (1, Some(sum.as_str())));
    let before = world.files();
    world.instep(&["update", "fetch", newer[0]["url"].as_str().unwrap(), "--sha256", &sum]).ok();
    let listed = world.instep(&["update", "ls"]).ok().says("Handles, and totals.").says("+ billing/2_total");
    listed.says("rename-column:").never_says("1_users");
    world.instep(&["verify"]).exits(3).says("an update is pending: second.zip");
    world.instep(&["verify", "--ignore-updates"]).ok();
    assert_eq!(world.files(), before);

    let installed = world.instep(&["update", "install", "--json"]).ok().json()["installed"][0].clone();
    let path = |field: &str| world.site.join(installed[field].as_str().unwrap());
    assert_eq!(tree(&path("files_backup")).into_values().flatten().collect::<Vec<_>>(), [b"one"]);
    assert!(path("database_backup").is_file() && path("archived").is_file());
    assert_eq!(fs::read(world.site.join("app/run")).unwrap(), b"two");
    world.instep(&["verify"]).ok();

    let (files, schema) = (world.files(), db.dump());
    vendor.migration("3_shout", "UPDATE users SET handle = 'ADA'; ALTER TABLE users ADD age int;", "");
    vendor.write("plugins/blog/2_broken.sql", "ALTER TABLE posts ADD title int; ALTER TABLE nothing ADD x int;");
    vendor.write("app/run", "three");
    vendor.write("app/new/file", "three");
    world.publish("third.zip", &[]);
    world.deliver("third.zip");
    world.instep(&["update", "install"]).exits(1).says("blog/2_broken.sql:1").says("old files and its old schema");
    assert_eq!((world.files(), db.dump()), (files, schema));
    assert_eq!(db.sql("SELECT handle FROM users;"), "ada");
    world.instep(&["verify", "--ignore-updates"]).ok();
}

fn a_killed_install_is_backed_out_by_the_next(kind: Kind) {
    let world = World::new(kind);
    let (vendor, db) = (&world.vendor, &world.vendor.db);
    world.publish("first.zip", &[]);
    world.deliver("first.zip");
    world.instep(&["update", "install"]).ok();
    db.sql("INSERT INTO users VALUES (1, 'ada');");
    let (files, schema) = (world.files(), db.dump());

    // The marker commits the first migration on every engine. The second never ends on a table with a row.
    let shout = "-- instep: no-transaction\nALTER TABLE users ADD age int; UPDATE users SET nick = 'ADA';";
    vendor.migration("2_shout", shout, "");
    let stall = match kind {
        Kind::Sqlite => {
            "WITH RECURSIVE n(i) AS (SELECT id FROM users UNION ALL SELECT i FROM n) SELECT count(*) FROM n;"
        }
        Kind::Postgres => "SELECT pg_sleep(2) FROM users;",
        Kind::Mariadb => "SELECT SLEEP(2) FROM users;",
    };
    vendor.migration("3_stall", &format!("-- instep: no-transaction\nCREATE TABLE stalled (id int); {stall}"), "");
    vendor.write("app/run", "two");
    world.publish("second.zip", &[]);
    world.deliver("second.zip");
    let mut install = world.command(&["update", "install"]).stdout(Stdio::null()).spawn().unwrap();
    while !db.has_table("stalled") {
        assert!(install.try_wait().unwrap().is_none(), "it ended before the kill");
        std::thread::sleep(std::time::Duration::from_millis(30));
    }
    install.kill().and_then(|()| install.wait()).unwrap();
    assert_eq!(world.files(), files);
    let verified = world.instep(&["verify", "--ignore-updates"]).says("an install is under way, or was killed");
    assert_ne!(verified.code, 0);

    fs::remove_file(world.pending("second.zip")).unwrap();
    world.instep(&["update", "install"]).ok().says("is backed out").says("The database was restored");
    assert_eq!((world.files(), db.dump()), (files, schema));
    assert_eq!(db.sql("SELECT nick FROM users;"), "ada");
    world.instep(&["verify"]).ok();
}

#[test]
fn bundles_go_in_version_order_and_never_back() {
    let world = World::new(Kind::Sqlite);
    world.publish("old.zip", &["--version", "1.2"]);
    world.vendor.migration("2_age", "ALTER TABLE users ADD age int;", "");
    world.publish("b.zip", &["--version", "1.9"]);
    world.vendor.instep(&["squash", "all", "--database-url", world.vendor.db.url()]).ok();
    world.vendor.write("app/run", "ten");
    world.publish("a.zip", &["--version", "1.10"]);
    ["a.zip", "b.zip"].iter().for_each(|name| world.deliver(name));
    fs::write(world.site.join("upload.png"), "mine").unwrap();

    let installed = world.instep(&["update", "install", "--backup-all", "--json"]).ok().json()["installed"].clone();
    assert_eq!([&installed[0]["version"], &installed[1]["version"]], ["1.9", "1.10"]);
    let kept = world.site.join(installed[1]["files_backup"].as_str().unwrap());
    assert!(kept.join("upload.png").exists() && kept.join("migrations/2_age.up.sql").exists());
    assert!(!world.site.join("migrations/2_age.up.sql").exists());
    world.instep(&["verify"]).ok().never_says("warning");

    for (name, expected) in [("old.zip", "older than the site, which has version 1.10"), ("a.zip", "installed already")]
    {
        world.deliver(name);
        world.instep(&["update", "install"]).exits(1).says(expected);
        fs::remove_file(world.pending(name)).unwrap();
    }
}

#[test]
fn files_and_schema_stay_together_after_a_late_failure() {
    let world = World::new(Kind::Sqlite);
    let (vendor, db) = (&world.vendor, &world.vendor.db);
    world.publish("first.zip", &[]);
    world.deliver("first.zip");
    world.instep(&["update", "install"]).ok();
    let (files, schema) = (world.files(), db.dump());

    // The migration itself puts a file where the bundle needs a folder, after that was checked.
    let obstacle = world.site.join("app/z");
    vendor.migration("2_age", &format!("ALTER TABLE users ADD age int; VACUUM INTO '{}';", obstacle.display()), "");
    vendor.write("app/new/file", "two");
    vendor.write("app/run", "two");
    vendor.write("app/z/file", "two");
    world.publish("second.zip", &[]);
    world.deliver("second.zip");
    world.instep(&["update", "install"]).exits(1).says("needs a folder").says("The database was restored");
    fs::remove_file(obstacle).unwrap();
    assert_eq!((world.files(), db.dump()), (files, schema));

    // An install that stops after its migrations is completed, and keeps what was written since.
    vendor.migration("2_age", "ALTER TABLE users ADD age int;", "");
    world.publish("second.zip", &[]);
    world.deliver("second.zip");
    let archive = world.site.join("updates/installed");
    fs::remove_dir_all(&archive).and_then(|()| fs::write(&archive, "")).unwrap();
    world.instep(&["update", "install"]).exits(1).says("The new files and schema are in place");
    fs::remove_file(archive).unwrap();
    db.sql("INSERT INTO users (id, age) VALUES (1, 36);");
    world.instep(&["update", "install"]).ok().says("cut short, and is completed");
    assert_eq!(db.sql("SELECT age FROM users;"), "36");
    world.instep(&["verify"]).ok();
}
