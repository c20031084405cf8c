//! A throwaway database, reached through its engine's own client.

use std::io::Write;
use std::path::Path;
use std::process::Command;

use instep::internals::engine::DatabaseUrl;
use percent_encoding::percent_decode_str;
use tempfile::TempDir;
use url::Url;

use super::{Run, dump};

/// An engine to test on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Sqlite,
    Postgres,
    Mariadb,
}

impl Kind {
    /// Whether there is a server to test on. A test returns early when there is none, which is a
    /// failure under `INSTEP_TEST_REQUIRE_ALL`.
    pub fn available(self) -> bool {
        let Some(variable) = self.variable() else { return true };
        if std::env::var_os(variable).is_some() {
            return true;
        }
        assert!(std::env::var_os("INSTEP_TEST_REQUIRE_ALL").is_none(), "{variable} is not set");
        // Written past the test harness, which hides what a passing test prints.
        let test = std::thread::current().name().unwrap_or_default().to_owned();
        let _ =
            writeln!(std::io::stderr(), "skipped {test}: {variable} is not set; scripts/test.sh starts the servers");
        false
    }

    /// Whether MySQL stands in for MariaDB in this run.
    pub fn is_mysql(self) -> bool {
        self == Self::Mariadb && std::env::var_os("INSTEP_TEST_MYSQL_BIN").is_some()
    }

    /// Whether `deploy --clone` works on it.
    pub fn can_swap(self) -> bool {
        !self.is_mysql()
    }

    /// The text with each `⟦MariaDB's words¦MySQL's words⟧` settled. The second part may be left out.
    pub fn flavour(self, text: &str) -> String {
        let mut pieces = text.split(['⟦', '⟧']);
        let mut settled = pieces.next().unwrap_or_default().to_owned();
        while let (Some(choice), Some(rest)) = (pieces.next(), pieces.next()) {
            let (mariadb, mysql) = choice.split_once('¦').unwrap_or((choice, ""));
            settled.extend([if self.is_mysql() { mysql } else { mariadb }, rest]);
        }
        settled
    }

    fn variable(self) -> Option<&'static str> {
        match self {
            Self::Sqlite => None,
            Self::Postgres => Some("INSTEP_TEST_POSTGRES_URL"),
            Self::Mariadb => Some("INSTEP_TEST_MARIADB_URL"),
        }
    }

    fn server(self) -> Url {
        let variable = self.variable().expect("SQLite has no server");
        std::env::var(variable).unwrap_or_else(|_| panic!("{variable} is not set")).parse().unwrap()
    }
}

/// A database with a name of its own, dropped with this value.
pub struct Db {
    pub kind: Kind,
    pub name: String,
    url: String,
    /// A database on its server that is always there.
    server: Option<Url>,
    folder: TempDir,
}

impl Db {
    /// An empty database.
    pub fn new(kind: Kind) -> Self {
        let db = Self::missing(kind);
        db.create();
        db
    }

    /// The name of a database that does not exist yet.
    pub fn missing(kind: Kind) -> Self {
        Self::named(kind, (kind != Kind::Sqlite).then(|| kind.server()))
    }

    /// An empty database on a server of the test's own.
    pub fn on(kind: Kind, server: &str) -> Self {
        let db = Self::named(kind, Some(server.parse().unwrap()));
        db.create();
        db
    }

    fn named(kind: Kind, server: Option<Url>) -> Self {
        let name = format!("suite_{:016x}", unique());
        let folder = tempfile::tempdir().unwrap();
        let url = match server.clone() {
            None => format!("sqlite://{}/{name}.db", folder.path().canonicalize().unwrap().display()),
            Some(mut url) => {
                url.set_path(&name);
                url.into()
            }
        };
        Self { kind, name, url, server, folder }
    }

    /// The name of a database that does not exist yet, which is this one's with an ending.
    pub fn sibling(&self, ending: &str) -> Self {
        let name = format!("{}{ending}", self.name);
        let (url, server) = (self.url.replace(&self.name, &name), self.server.clone());
        Self { kind: self.kind, url, server, name, folder: tempfile::tempdir().unwrap() }
    }

    /// A SQLite file that something else has made.
    pub fn at(file: &Path) -> Self {
        let mut db = Self::missing(Kind::Sqlite);
        db.url = format!("sqlite://{}", file.display());
        db
    }

    /// Its URL, as a user would type it.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Its URL with one more parameter.
    pub fn url_with(&self, name: &str, value: &str) -> String {
        let mut url = Url::parse(&self.url).unwrap();
        url.query_pairs_mut().append_pair(name, value);
        url.into()
    }

    /// Its URL, as the library takes it.
    pub fn database_url(&self) -> DatabaseUrl {
        DatabaseUrl::parse(&self.url, self.folder.path()).unwrap()
    }

    /// Runs SQL, and returns a line for each row with `|` between its columns. A null is `NULL`.
    #[track_caller]
    pub fn sql(&self, text: &str) -> String {
        match self.try_sql(text) {
            Ok(rows) => rows,
            Err(error) => panic!("{error}\n--- in\n{text}"),
        }
    }

    /// As [`Db::sql`], with what the client said about the first statement that failed.
    pub fn try_sql(&self, text: &str) -> Result<String, String> {
        let run = Run::with_input(&mut self.client(), text);
        let rows = run.stdout.trim_end_matches('\n');
        match (run.code, self.kind) {
            (0, Kind::Mariadb) => Ok(rows.replace('\t', "|")),
            (0, _) => Ok(rows.to_owned()),
            _ => Err(run.stderr),
        }
    }

    /// Whether a table or view of this name, written as in SQL, exists.
    pub fn has_table(&self, table: &str) -> bool {
        self.has_column(table, "*")
    }

    /// Whether a table has a column. Both are written as in SQL.
    pub fn has_column(&self, table: &str, column: &str) -> bool {
        self.try_sql(&format!("SELECT {column} FROM {table} WHERE 1 = 0;")).is_ok()
    }

    /// Whether the database itself exists.
    pub fn exists(&self) -> bool {
        if self.kind == Kind::Sqlite { self.file().exists() } else { self.try_sql("SELECT 1;").is_ok() }
    }

    /// Drops the database and creates it again, empty.
    pub fn recreate(&self) {
        self.remove();
        self.create();
    }

    /// The schema by the engine's own tool, without instep's tables, counters or the database's name.
    pub fn dump(&self) -> String {
        match self.kind {
            Kind::Sqlite => dump::sqlite(&self.sql(
                "SELECT sql || char(10) || ';' FROM sqlite_master WHERE sql IS NOT NULL \
                 AND name NOT GLOB 'sqlite_*' AND tbl_name NOT GLOB '_instep*' ORDER BY type, name;",
            )),
            Kind::Postgres => {
                dump::postgres(&Run::of(Command::new("pg_dump").args(["-sO", "-N_instep", &self.url])).ok().stdout)
            }
            Kind::Mariadb => {
                let own = self.sql(r"SHOW TABLES LIKE '\_instep%';");
                let mut command = mariadb("mariadb-dump", self.server());
                command.args(own.lines().map(|table| format!("--ignore-table={}.{table}", self.name)));
                command.args(self.kind.is_mysql().then_some("--set-gtid-purged=OFF"));
                command.args(["-dRE", "--compact", "--skip-lock-tables", &self.name]);
                dump::mariadb(&Run::of(&mut command).ok().stdout, &self.name)
            }
        }
    }

    /// The engine's own client, connected to this database and reading SQL from standard input.
    pub fn client(&self) -> Command {
        match self.kind {
            Kind::Sqlite => {
                let mut command = Command::new("sqlite3");
                command.args(["-batch", "-init", "/dev/null", "-bail", "-nullvalue", "NULL", "-cmd", ".timeout 10000"]);
                command.arg(self.file());
                command
            }
            Kind::Postgres => psql(&self.url),
            Kind::Mariadb => {
                let mut command = mariadb("mariadb", self.server());
                command.args(["--skip-column-names", "--raw", "--unbuffered", &self.name]);
                command
            }
        }
    }

    fn server(&self) -> &Url {
        self.server.as_ref().expect("SQLite has no server")
    }

    fn file(&self) -> &Path {
        Path::new(self.url.trim_start_matches("sqlite://"))
    }

    fn create(&self) {
        if self.kind == Kind::Sqlite {
            std::fs::write(self.file(), "").unwrap();
        } else {
            self.on_server(&format!("CREATE DATABASE {};", self.name)).ok();
        }
    }

    /// Runs while a test panics too, so it asserts nothing.
    fn remove(&self) {
        match self.kind {
            Kind::Sqlite => {
                for suffix in ["", "-wal", "-shm", "-journal"] {
                    std::fs::remove_file(format!("{}{suffix}", self.file().display())).ok();
                }
            }
            Kind::Postgres => drop(self.on_server(&format!("DROP DATABASE IF EXISTS {} WITH (FORCE);", self.name))),
            Kind::Mariadb => {
                self.on_server(&format!("SET lock_wait_timeout = 5; DROP DATABASE IF EXISTS {};", self.name));
            }
        }
    }

    /// Runs SQL on its server, outside the database.
    pub fn on_server(&self, sql: &str) -> Run {
        let mut client =
            if self.kind == Kind::Postgres { psql(self.server().as_str()) } else { mariadb("mariadb", self.server()) };
        Run::with_input(&mut client, sql)
    }
}

impl Drop for Db {
    fn drop(&mut self) {
        self.remove();
    }
}

/// A number that differs between calls and processes, even in a test that has seeded fastrand.
fn unique() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one(std::process::id())
}

fn psql(url: &str) -> Command {
    let mut command = Command::new("psql");
    command.args(["-XAtq", "-vON_ERROR_STOP=1", "-Pnull=NULL", url]).env("PGCLIENTENCODING", "UTF8");
    command
}

fn mariadb(program: &str, server: &Url) -> Command {
    let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let mysql = program.replace("mariadb", "mysql").replace('-', "");
    let mut command = Command::new(if Kind::Mariadb.is_mysql() { &mysql } else { program });
    command.args(["--no-defaults", "--protocol=tcp", "--default-character-set=utf8mb4"]);
    command.arg(format!("--host={}", server.host_str().unwrap()));
    command.arg(format!("--port={}", server.port().unwrap_or(3306)));
    command.arg(format!("--user={}", decode(server.username())));
    command.envs(server.password().map(|password| ("MYSQL_PWD", decode(password))));
    command
}
