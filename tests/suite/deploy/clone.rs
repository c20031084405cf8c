//! `deploy --clone`: what carries over, writers that run through it, and kills at each stage.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use instep::internals::deploy::{DeployOptions, Stamps, deploy};
use instep::internals::engine::DatabaseUrl;
use instep::internals::sync::{Event, Settings};
use sha2::{Digest, Sha256};

use super::{Session, on};
use crate::support::{Db, Kind, Repo, Run, read_set};

const CLONE: &[&str] = &["deploy", "--clone", "--no-backup"];
const NOTE: &str = "ALTER TABLE orders ADD COLUMN note varchar(9); DROP VIEW latest; \
                    CREATE VIEW latest AS SELECT max(n) AS n, count(note) AS notes FROM orders;";

/// Orders with a counter, and a trigger that copies each to an audit table with a foreign key.
fn schema(kind: Kind) -> String {
    let (id, trigger) = match kind {
        Kind::Sqlite => ("integer PRIMARY KEY AUTOINCREMENT", "BEGIN INSERT INTO audit (n) VALUES (NEW.n); END"),
        Kind::Postgres => ("serial PRIMARY KEY", "EXECUTE FUNCTION record()"),
        Kind::Mariadb => ("integer PRIMARY KEY AUTO_INCREMENT", "INSERT INTO audit (n) VALUES (NEW.n)"),
    };
    let (routine, ticket) = match kind {
        Kind::Sqlite => ("", "0"),
        Kind::Postgres => (
            "CREATE FUNCTION record() RETURNS trigger LANGUAGE plpgsql AS \
             'BEGIN INSERT INTO audit (n) VALUES (NEW.n); RETURN NULL; END';",
            "0",
        ),
        Kind::Mariadb => (
            "CREATE SEQUENCE tickets NOCACHE; CREATE FUNCTION one() RETURNS int RETURN 1; \
             CREATE EVENT tidy ON SCHEDULE EVERY 1 DAY STARTS '2037-01-01' DO DELETE FROM audit;",
            "nextval(tickets)",
        ),
    };
    format!(
        "{routine} CREATE TABLE orders (id {id}, n integer NOT NULL UNIQUE, twice integer GENERATED ALWAYS AS (n * 2) STORED);
         CREATE TABLE audit (n integer, ticket integer DEFAULT {ticket}, CONSTRAINT of_order FOREIGN KEY (n) REFERENCES orders (n));
         CREATE TRIGGER audited AFTER INSERT ON orders FOR EACH ROW {trigger};
         CREATE VIEW latest AS SELECT max(n) AS n FROM orders;"
    )
}

/// A deployed shop with a migration pending. The databases that its swaps keep go with it.
struct Shop(Repo);

impl Shop {
    fn new(kind: Kind) -> Self {
        let repo = Repo::new(kind);
        repo.migration("1_orders", &schema(kind), "");
        on(&repo, &["deploy", "--no-backup"]).ok();
        repo.migration("2_note", NOTE, "");
        Self(repo)
    }

    /// The clone and the kept databases that exist.
    fn siblings(&self) -> Vec<String> {
        let Db { kind, name, .. } = &self.0.db;
        let clone = format!("_instep_clone_{}", hex::encode(&Sha256::digest(name)[..8]));
        let all = match kind {
            Kind::Sqlite => {
                let files = self.0.db.database_url().file().unwrap().parent().unwrap().read_dir().unwrap();
                files.map(|file| file.unwrap().file_name().into_string().unwrap() + "\n").collect()
            }
            Kind::Postgres => self.0.db.try_sql("SELECT datname FROM pg_database;").unwrap_or_default(),
            Kind::Mariadb => self.0.db.try_sql("SHOW DATABASES;").unwrap_or_default(),
        };
        let is_ours = |it: &&str| {
            it.starts_with(&format!("{name}_old_"))
                || it.contains("-instep-clone")
                || it.contains("-instep-old")
                || *it == clone
        };
        all.lines().filter(is_ours).map(str::to_owned).collect()
    }

    fn order(&self, n: usize) -> bool {
        self.0.db.try_sql(&format!("INSERT INTO orders (n) VALUES ({n});")).is_ok()
    }

    #[track_caller]
    fn assert_has(&self, acknowledged: &[usize]) {
        let wanted: Vec<String> = acknowledged.iter().map(usize::to_string).collect();
        let found = self.0.db.sql("SELECT n FROM orders JOIN audit USING (n) ORDER BY n;");
        assert_eq!(found, wanted.join("\n"));
    }
}

impl Drop for Shop {
    fn drop(&mut self) {
        for name in self.siblings().iter().filter(|_| self.0.db.kind != Kind::Sqlite) {
            let _ = self.0.db.try_sql(&format!("DROP DATABASE {name};"));
        }
    }
}

on_every_engine!(
    everything_carries_over_and_there_is_a_way_back,
    a_writer_loses_no_acknowledged_write,
    the_next_run_settles_a_kill_at_any_stage
);

fn everything_carries_over_and_there_is_a_way_back(kind: Kind) {
    if !kind.can_swap() {
        return;
    }
    let shop = Shop::new(kind);
    let (repo, db) = (&shop.0, &shop.0.db);
    assert!(shop.order(1) && shop.order(2));
    db.sql("DELETE FROM audit WHERE n = 2; DELETE FROM orders WHERE n = 2;");
    let own = "SELECT datdba, datacl, datconnlimit, shobj_description(d.oid, 'pg_database'), setrole, setconfig \
                   FROM pg_database d JOIN pg_db_role_setting ON setdatabase = d.oid \
                   WHERE datname = current_database() ORDER BY setrole;";
    let settings = (kind == Kind::Postgres).then(|| {
        db.sql(&format!(
            "ALTER DATABASE {0} OWNER TO pg_monitor; ALTER DATABASE {0} CONNECTION LIMIT 40;
             ALTER DATABASE {0} SET search_path = \"$user\", public, \"a b\"; ALTER DATABASE {0} SET app.x = 'it''s';
             ALTER ROLE CURRENT_USER IN DATABASE {0} SET work_mem = '5MB'; COMMENT ON DATABASE {0} IS 'shop';
             REVOKE TEMP ON DATABASE {0} FROM PUBLIC; GRANT CREATE ON DATABASE {0} TO pg_signal_backend; {own}",
            db.name
        ))
    });
    let before = db.dump();

    repo.migration("3_fails", "DELETE FROM audit; SELECT nothing FROM orders;", "");
    on(repo, CLONE).exits(1).says("untouched");
    assert_eq!((db.dump(), shop.siblings()), (before.clone(), Vec::new()));
    repo.remove("migrations/3_fails.up.sql");

    let kept = on(repo, &[CLONE, &["--json"]].concat()).ok().never_says("lacks").json()["kept"].clone();
    assert_eq!(shop.siblings().len(), 1);
    repo.assert_in_step();
    on(repo, &["verify"]).ok();
    assert!(shop.order(3));
    shop.assert_has(&[1, 3]);
    assert_eq!(db.sql("SELECT id, twice FROM orders WHERE n = 3;"), "3|6");
    assert_eq!(db.sql("SELECT ticket FROM audit WHERE n = 3;"), if kind == Kind::Mariadb { "3" } else { "0" });
    assert_eq!(settings.as_ref().map(|_| db.sql(own)), settings);

    on(repo, &["restore", kept.as_str().unwrap(), "--destructive-force", "--no-backup"]).ok();
    assert_eq!(db.dump(), before);
    shop.assert_has(&[1]);
    on(repo, &["verify"]).exits(3).says("2_note");
}

fn a_writer_loses_no_acknowledged_write(kind: Kind) {
    if !kind.can_swap() {
        return;
    }
    for journal in if kind == Kind::Sqlite { &["delete", "wal"][..] } else { &[""] } {
        let shop = Shop::new(kind);
        if kind == Kind::Sqlite {
            shop.0.db.sql(&format!("PRAGMA journal_mode = {journal};"));
        }
        // A connection that is open all the while has to see the new database too.
        let idle = (kind != Kind::Postgres).then(|| Session::after(&shop.0.db, "SELECT count(*) FROM orders;"));
        let done = AtomicBool::new(false);
        let (acknowledged, deploy) = std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                let during = (1..).take_while(|_| !done.load(SeqCst));
                during.chain([100_000]).filter(|n| shop.order(*n)).collect::<Vec<_>>()
            });
            let deploy = on(&shop.0, CLONE);
            done.store(true, SeqCst);
            (writer.join().unwrap(), deploy)
        });
        drop(idle);
        deploy.ok().says("_old_").says("to go back");
        assert_eq!(acknowledged.last(), Some(&100_000));
        shop.assert_has(&acknowledged);
        assert!(shop.0.db.has_column("orders", "note"));
    }
}

fn the_next_run_settles_a_kill_at_any_stage(kind: Kind) {
    if !kind.can_swap() {
        return;
    }
    if let Ok(stage) = std::env::var("SUITE_DIE_AT") {
        return deploy_and_die(stage.parse().unwrap());
    }
    let shop = Shop::new(kind);
    let (repo, before, mut acknowledged) = (&shop.0, shop.0.db.dump(), Vec::new());
    for stage in 0.. {
        let mut child = Command::new(std::env::current_exe().unwrap());
        child.args(["--exact", std::thread::current().name().unwrap()]).current_dir(&repo.root);
        Run::of(child.env("SUITE_DIE_AT", stage.to_string()).env("SUITE_URL", repo.db.url())).exits(-1);
        // The application goes on as well as it can, until someone notices.
        acknowledged.extend(Some(stage).filter(|n| shop.order(*n)));
        on(repo, &["repair"]).ok();
        shop.assert_has(&acknowledged);
        assert!(shop.siblings().iter().all(|name| name.contains("_old_")), "{:?}", shop.siblings());
        if repo.db.has_column("orders", "note") {
            assert!(stage >= 3 && acknowledged.len() >= 3, "{stage}: {acknowledged:?}");
            break;
        }
        assert_eq!(repo.db.dump(), before, "after stage {stage}");
    }
    on(repo, CLONE).ok().says("nothing to deploy");
    repo.assert_in_step();
}

/// The child process of the test above.
fn deploy_and_die(stage: usize) {
    let passed = AtomicUsize::new(0);
    let die = move |event: &Event| {
        if matches!(event, Event::Swapping(_)) && passed.fetch_add(1, SeqCst) == stage {
            Run::of(Command::new("sh").args(["-c", &format!("kill -9 {}", std::process::id())]));
        }
    };
    let url = DatabaseUrl::parse(&std::env::var("SUITE_URL").unwrap(), Path::new("/")).unwrap();
    let set = read_set(Path::new("migrations")).unwrap();
    let settings = Settings { notify: Some(Arc::new(die)), ..Settings::default() };
    let options = DeployOptions { clone: true, backup_dir: None, ..DeployOptions::default() };
    deploy(&url, &set, &Stamps::new(), &settings, &options).unwrap();
}

#[test]
fn postgres_lists_the_sessions_in_the_way_and_nothing_leaves_the_clone() {
    if !Kind::Postgres.available() {
        return;
    }
    let shop = Shop::new(Kind::Postgres);
    let session = Session::after(&shop.0.db, "SET application_name = 'web';");
    on(&shop.0, CLONE).exits(1).says("web").says("--disconnect");
    assert!(shop.order(1));
    shop.0.migration("3_role", &format!("CREATE ROLE {};", shop.0.db.name), "");
    on(&shop.0, &[CLONE, &["--disconnect"]].concat()).exits(1).says("cannot run on a clone");
    drop(session);
    assert_eq!(shop.siblings(), [""; 0]);
}
