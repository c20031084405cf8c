//! Connections as people have them. `scripts/test.sh` starts servers with TLS, sockets and passwords for these.

use std::io::{BufRead, BufReader, copy};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Stdio};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use url::Url;

use crate::support::{Db, Kind, Repo, Run, has_tool, skip};

const PASSWORD: &str = "p@ss:w/rd?#%41 é'\\";

/// The folder with the certificates and sockets of the servers.
pub(super) fn servers() -> Option<PathBuf> {
    let folder = std::env::var_os("INSTEP_TEST_SERVERS").map(PathBuf::from);
    if folder.is_none() {
        skip("it needs the servers that scripts/test.sh starts");
    }
    folder
}

pub(super) fn with_users(kind: Kind) -> Repo {
    let repo = Repo::new(kind);
    repo.migration("1_users", "CREATE TABLE users (id integer PRIMARY KEY);", "");
    repo.commit("Users");
    repo
}

/// A role with a password, which has one database and no other right.
struct Role<'a>(&'a Db);

impl<'a> Role<'a> {
    fn new(db: &'a Db) -> Self {
        let (name, password) = (&db.name, PASSWORD.replace('\'', "''"));
        db.sql(&match db.kind {
            Kind::Postgres => format!("CREATE ROLE {name} LOGIN PASSWORD '{password}'; ALTER DATABASE {name} OWNER TO {name};"),
            _ => {
                let password = password.replace('\\', r"\\");
                let create = |host| format!("CREATE USER {name}@'{host}' IDENTIFIED BY '{password}'; GRANT ALL ON {name}.* TO {name}@'{host}';");
                ["localhost", "127.0.0.1"].map(create).concat()
            }
        });
        Self(db)
    }

    fn url(&self, password: Option<&str>) -> String {
        let mut url = Url::parse(self.0.url()).unwrap();
        url.set_username(&self.0.name).unwrap();
        url.set_password(password.map(|text| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()).as_deref())
            .unwrap();
        url.into()
    }
}

impl Drop for Role<'_> {
    fn drop(&mut self) {
        let name = &self.0.name;
        let _ = self.0.try_sql(&match self.0.kind {
            Kind::Postgres => {
                format!("REASSIGN OWNED BY {name} TO CURRENT_USER; DROP OWNED BY {name}; DROP ROLE {name};")
            }
            _ => format!("DROP USER {name}@localhost, {name}@'127.0.0.1';"),
        });
    }
}

/// Runs a scenario on each engine that has a server.
pub(super) fn on_servers(scenario: fn(Kind)) {
    [Kind::Postgres, Kind::Mariadb].into_iter().filter(|kind| kind.available()).for_each(scenario);
}

#[test]
fn a_plain_role_with_an_awkward_password_and_no_right_to_create_databases() {
    on_servers(|kind| {
        let repo = with_users(kind);
        let role = Role::new(&repo.db);
        let url = role.url(Some(PASSWORD));
        let init = |more: &[&str]| repo.instep(&[&["init", "--database-url", &url], more].concat());
        init(&["--companion", "golang-migrate"]).ok().says("may not create databases").never_says("rd%3F");
        repo.migration("2_tags", "CREATE TABLE tags (id integer);", "");
        repo.commit("Tags").says("+ 2_tags");

        repo.migration("3_nothing", "SELECT 1;", "");
        repo.db.sql("UPDATE schema_migrations SET version = 3;");
        repo.instep(&["load"]).exits(1).says("--scratch-url");
        init(&["--scratch-url", "sqlite:x.db"]).exits(1).says("not of the same engine");
        init(&["--scratch-url", repo.db.url()]).ok().says("already applied").never_says("may not create");
        repo.instep(&["diff", "HEAD~", "HEAD"]).ok().says("tags");
    });
}

#[test]
fn an_empty_database_is_lent_as_the_scratch_one() {
    on_servers(|kind| {
        let repo = with_users(kind);
        let (role, lent) = (Role::new(&repo.db), repo.db.sibling("_lent"));
        let (name, url) = (&repo.db.name, role.url(Some(PASSWORD)));
        repo.db.sql(&match kind {
            Kind::Postgres => format!("CREATE DATABASE {name}_lent OWNER {name};"),
            _ => format!(
                "CREATE DATABASE {name}_lent; GRANT ALL ON {name}_lent.* TO {name}@localhost, {name}@'127.0.0.1';"
            ),
        });
        let init = |scratch: &str| repo.instep(&["init", "--database-url", &url, "--scratch-url", scratch]);
        let (scratch, empty) = (url.replace(&format!("/{name}?"), "/LENT?"), lent.dump());
        let scratch = if scratch == url { format!("{url}_lent") } else { scratch.replace("LENT", &lent.name) };
        init(&url).exits(1).says("the project's own");
        lent.sql("CREATE TABLE mine (id integer);");
        init(&scratch).exits(1).says("not empty");
        lent.sql("DROP TABLE mine;");
        init(&scratch).ok();

        repo.migration("2_tags", "CREATE TABLE tags (id integer); CREATE VIEW ids AS SELECT id FROM tags;", "");
        repo.commit("Tags").never_says("could not");
        // This is what a killed run leaves.
        lent.sql(&match kind {
            Kind::Postgres => {
                format!("SET ROLE {name}; CREATE SCHEMA _instep; CREATE TABLE _instep.lent (); CREATE TABLE users ();")
            }
            _ => "CREATE TABLE _instep_lent (id int); CREATE TABLE users (id int);".into(),
        });
        repo.instep(&["diff", "HEAD~", "HEAD"]).ok().says("tags");
        repo.instep(&["squash", "all"]).ok();
        assert_eq!(lent.dump(), empty);
    });
}

#[test]
fn a_protected_database_gets_its_scratch_one_without_init() {
    on_servers(|kind| {
        let repo = with_users(kind);
        let role = Role::new(&repo.db);
        let url = role.url(Some(PASSWORD));
        let run = |args: &[&str]| repo.instep(&[args, &["--database-url", &url]].concat());
        run(&["deploy", "--no-backup"]).ok();
        repo.migration("2_drop", "DROP TABLE users;", "");
        run(&["lint"]).exits(1).says("--scratch-url").never_says("init");
        run(&["deploy", "--dry-run", "--no-backup"]).ok().never_says("drop-table").never_says("init");

        // This role has an empty database, and may not enter the protected one.
        let lent = Db::new(kind);
        let lender = Role::new(&lent);
        if kind == Kind::Postgres {
            repo.db.sql(&format!("REVOKE CONNECT ON DATABASE {} FROM PUBLIC;", repo.db.name));
        }
        let (scratch, empty) = (lender.url(Some(PASSWORD)), lent.dump());
        run(&["lint", "--scratch-url", &scratch]).exits(3).says("drop-table").never_says("rd%3F");
        run(&["deploy", "--dry-run", "--no-backup", "--scratch-url", &scratch]).ok().says("drop-table");
        let mut check = repo.instep_command();
        Run::of(check.env("INSTEP_SCRATCH_URL", &scratch).args(["lint", "--database-url", &url])).exits(3);
        repo.git(&["switch", "-qc", "work"]);
        run(&["check"]).exits(1).says("--scratch-url");
        run(&["check", "--scratch-url", &scratch]).ok();

        for (flags, is_tried) in [(&[][..], false), (&["--scratch-url", &scratch], true)] {
            run(&["bootstrap", "--forget"]).ok();
            repo.remove("migrations");
            let said = run(&[&["bootstrap"], flags].concat()).ok();
            assert_eq!(said.stderr.contains("--scratch-url"), !is_tried, "{said}");
        }
        assert_eq!(lent.dump(), empty);
    });
}

#[test]
fn the_schema_of_a_prisma_url_is_created() {
    if !Kind::Postgres.available() {
        return;
    }
    for companion in [&[][..], &["--companion", "prisma"]] {
        let repo = Repo::new(Kind::Postgres);
        let mut url = Url::parse(repo.db.url()).unwrap();
        url.query_pairs_mut().append_pair("schema", "app");
        repo.write("migrations/1_users/migration.sql", "CREATE TABLE users (id integer);");
        repo.commit("Users");
        repo.instep(&[&["init", "--database-url", url.as_str()], companion].concat()).ok();
        repo.write("migrations/2_tags/migration.sql", "CREATE TABLE tags (id integer);");
        repo.commit("Tags").never_says("could not");
        assert_eq!(repo.db.sql("SELECT count(*) FROM app.users, app.tags;"), "0");
        repo.instep(&["diff", "HEAD~", "HEAD"]).ok().says("tags");
        repo.instep(&["verify"]).ok();
    }
}

#[test]
fn passwords_from_pgpass_and_the_environment() {
    if servers().is_none() {
        return;
    }
    let repo = with_users(Kind::Postgres);
    let role = Role::new(&repo.db);
    let wrong = repo.instep(&["status", "--wait", "--database-url", &role.url(Some("wrong"))]);
    wrong.exits(1).says("password authentication failed").never_says("waiting");
    let url = role.url(None);
    Run::of(repo.instep_command().env("PGPASSWORD", PASSWORD).args(["status", "--database-url", &url])).ok();

    let escaped = PASSWORD.replace('\\', r"\\").replace(':', r"\:");
    repo.write("../.pgpass", format!("# Mine\nelsewhere:*:*:*:no\n127.0.0.1:*:*:{}:{escaped}\n", repo.db.name));
    Run::of(repo.command("chmod").args(["600", "../.pgpass"])).ok();
    repo.instep(&["init", "--database-url", &url]).ok();
    repo.migration("2_tags", "CREATE TABLE tags (id integer);", "");
    repo.commit("Tags").says("+ 2_tags");
}

#[test]
fn tls_and_sockets() {
    on_servers(|kind| {
        let Some(folder) = servers() else { return };
        let repo = with_users(kind);
        let (folder, name) = (folder.display(), &repo.db.name);
        let port = Url::parse(repo.db.url()).unwrap().port().unwrap();
        let (server, verify, required, sockets) = match kind {
            Kind::Postgres => (
                format!("postgres://postgres@localhost:{port}/{name}"),
                "sslmode=verify-full&sslrootcert",
                "sslmode=require",
                [
                    format!("postgres://postgres@/{name}?host={folder}/postgres&port={port}"),
                    format!("postgres://postgres@{}%2Fpostgres:{port}/{name}", folder.to_string().replace('/', "%2F")),
                ],
            ),
            _ => (
                format!("mysql://root@localhost:{port}/{name}"),
                "ssl-mode=verify_identity&ssl-ca",
                "ssl-mode=required",
                [
                    format!("mysql://root@localhost/{name}?socket={folder}/mariadb/socket"),
                    format!("mysql://root@unix({folder}/mariadb/socket)/{name}"),
                ],
            ),
        };
        let status = |url: &str| repo.instep(&["status", "--database-url", url]);
        status(&format!("{server}?{verify}={folder}/stranger.crt")).exits(1).says("root certificate");
        status(&format!("{server}?{required}")).ok();
        repo.instep(&["init", "--database-url", &format!("{server}?{verify}={folder}/ca.crt")]).ok();
        repo.instep(&["diff", "HEAD~", "HEAD"]).ok().says("users");
        for url in sockets {
            repo.instep(&["init", "--database-url", &url]).ok();
        }
    });
}

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

fn at_port(db: &Db, port: u16) -> String {
    let mut url = Url::parse(db.url()).unwrap();
    url.set_host(Some("127.0.0.1")).unwrap();
    url.set_port(Some(port)).unwrap();
    url.into()
}

#[test]
fn a_server_that_is_still_starting() {
    on_servers(|kind| {
        let (repo, port) = (with_users(kind), free_port());
        let url = at_port(&repo.db, port);
        repo.instep(&["load", "--database-url", &url]).exits(1).says("--wait");
        for args in [&["backup"][..], &["restore", "any"], &["node", "beat", "--name", "web"]] {
            repo.instep(&[args, &["--wait", "1", "--database-url", &url]].concat()).exits(1).says("given 1 s to start");
        }
        let mut command = repo.instep_command();
        command.args(["--wait", "load", "--database-url", &url]).stdout(Stdio::null()).stderr(Stdio::piped());
        let mut load = command.spawn().unwrap();
        let said = BufReader::new(load.stderr.take().unwrap()).lines().next().unwrap().unwrap();
        assert_eq!(said, "instep: waiting for the server");

        // As a container's port does, this one hangs up at first, and then leads to the server.
        let (listener, real) = (TcpListener::bind(("127.0.0.1", port)).unwrap(), Url::parse(repo.db.url()).unwrap());
        std::thread::spawn(move || {
            for client in listener.incoming().flatten().skip(1) {
                let server = TcpStream::connect((real.host_str().unwrap(), real.port().unwrap())).unwrap();
                for (mut from, mut to) in [(client.try_clone().unwrap(), server.try_clone().unwrap()), (server, client)]
                {
                    to.set_nodelay(true).unwrap();
                    std::thread::spawn(move || copy(&mut from, &mut to).and(to.shutdown(Shutdown::Write)));
                }
            }
        });
        assert!(load.wait().unwrap().success() && repo.db.has_table("users"));
    });
}

/// A process that ends with this value.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and(self.0.wait());
    }
}

#[test]
fn pgbouncer_works_by_session_and_is_refused_by_transaction() {
    if !Kind::Postgres.available() || !has_tool("pgbouncer") {
        return;
    }
    let (repo, port) = (with_users(Kind::Postgres), free_port());
    let real = Url::parse(repo.db.url()).unwrap();
    let (host, user, name) = (real.host_str().unwrap(), real.username(), &repo.db.name);
    let target = format!("host={host} port={} user={user} dbname={name}", real.port().unwrap());
    // It refuses to run as root.
    let is_root = Run::of(repo.command("id").arg("-u")).stdout.trim() == "0";
    let config =
        tempfile::Builder::new().permissions(std::os::unix::fs::PermissionsExt::from_mode(0o644)).tempfile().unwrap();
    let text = format!(
        "[databases]\nsession = {target} pool_mode=session\nshared = {target} pool_mode=transaction\n\
         [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n{}",
        if is_root { "user = nobody\n" } else { "" }
    );
    std::fs::write(config.path(), text).unwrap();
    let _pooler = Running(repo.command("pgbouncer").arg("-q").arg(config.path()).spawn().unwrap());
    let through = |pool: &str, command: &str| {
        repo.instep(&[command, "--wait", "20", "--database-url", &at_port(&repo.db, port).replace(name, pool)])
    };
    let locks = "SELECT count(*) FROM pg_locks l JOIN pg_database d ON d.oid = l.database \
        WHERE locktype = 'advisory' AND datname = current_database();";

    through("shared", "load").exits(1).says("transaction mode");
    assert_eq!(repo.db.sql(locks), "0");
    through("session", "load").ok().says("+ 1_users");
    through("shared", "verify").ok();
    through("session", "load").ok();
}
