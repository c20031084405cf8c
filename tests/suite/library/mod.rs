//! The library as an application uses it.

mod models;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Stdio};

use instep::{ErrorKind, Files, Instep, ProblemKind};

use crate::support::{Kind, Repo, Run};

fn app(repo: &Repo) -> Instep {
    Instep::new(repo.db.url()).unwrap().site(&repo.root).backup(false)
}

fn with_files(repo: &Repo) -> Instep {
    app(repo).migrations(Files::read(repo.path("migrations")).unwrap())
}

fn problems(instep: &Instep) -> Vec<(ProblemKind, String)> {
    instep.verify().unwrap().problems().iter().map(|problem| (problem.kind, problem.name.clone())).collect()
}

on_every_engine!(an_async_application_verifies_deploys_and_registers);

fn an_async_application_verifies_deploys_and_registers(kind: Kind) {
    let repo = Repo::new(kind);
    repo.migration("1_users", "CREATE TABLE users (id int PRIMARY KEY);", "");
    let old = with_files(&repo);
    repo.migration("2_age", "ALTER TABLE users ADD age int NOT NULL DEFAULT 0;", "");
    let new = with_files(&repo).backup(true);
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        assert_eq!(problems(&old), [(ProblemKind::Behind, "1_users".to_owned())]);
        assert_eq!(old.deploy().unwrap().applied, ["1_users"]);
        let node = old.register("old", |_| {}).unwrap();
        assert_eq!(new.deploy().unwrap().held_back, ["2_age"]);
        assert!(!new.verify().unwrap().is_ok() && new.clone().rolling(true).verify().unwrap().is_ok());
        drop(node);
        let deployed = new.deploy().unwrap();
        assert!(deployed.applied == ["2_age"] && deployed.backup.unwrap().starts_with(repo.path("updates/backups")));
        assert_eq!(problems(&old), [(ProblemKind::Ahead, "2_age".to_owned())]);
        assert_eq!(old.deploy().unwrap_err().kind(), ErrorKind::Refused);
    });
    repo.write("updates/pending/next.zip", "");
    assert_eq!(problems(&new), [(ProblemKind::Update, "next.zip".to_owned())]);
    repo.db.sql("ALTER TABLE users ADD stray int;");
    let check = new.ignore_updates(true).verify().unwrap();
    assert!(check.problems().len() == 1 && check.to_string().contains("stray"), "{check}");
}

#[test]
fn a_developers_run_leaves_the_database_to_the_hooks() {
    let repo = Repo::new(Kind::Sqlite);
    repo.init();
    repo.git(&["switch", "-qc", "feature"]);
    repo.migration("1_users", "CREATE TABLE users (id int);", "");
    assert_eq!(with_files(&repo).deploy().unwrap().applied, ["1_users"]);
    repo.commit("Add users");
    repo.git(&["switch", "-q", "main"]).says("- 1_users");
}

/// The example service, which is stopped when this is dropped.
struct Service(Child, String);

impl Service {
    fn start(repo: &Repo, args: &[&str]) -> Self {
        let program = Path::new(env!("CARGO_BIN_EXE_instep")).with_file_name("examples").join("service");
        let mut command = repo.command(program);
        command.args(args).env("DATABASE_URL", repo.db.url()).env("LISTEN", "127.0.0.1:0").stdout(Stdio::piped());
        let child = command.spawn().expect("`cargo test` builds the example, as does `cargo build --examples`");
        let mut service = Self(child, String::new());
        let mut lines = BufReader::new(service.0.stdout.take().unwrap()).lines().map(Result::unwrap);
        service.1 = lines.find_map(|line| line.strip_prefix("listening on ").map(str::to_owned)).unwrap();
        service
    }

    fn get(&self, path: &str) -> String {
        let (mut stream, mut answer) = (TcpStream::connect(&self.1).unwrap(), String::new());
        write!(stream, "GET {path} HTTP/1.0\r\n\r\n").and_then(|()| stream.read_to_string(&mut answer)).unwrap();
        answer
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

#[test]
fn the_example_service_serves_only_on_its_schema() {
    let repo = Repo::new(Kind::Sqlite);
    let service = Service::start(&repo, &[]);
    assert!(service.get("/").contains("503"));
    assert!(service.get("/admin").contains("tags is at version 0, and the code expects 2"));
    let service = Service::start(&repo, &["--deploy"]);
    assert!(service.get("/").contains("200 OK") && repo.db.has_column("tags", "slug") && repo.db.has_table("notes"));
    repo.instep(&["node", "ls", "--database-url", repo.db.url()]).ok().says(&format!("service-{}", service.0.id()));
}

/// Runs the manual's own code, in each language that this machine has.
#[test]
fn the_documented_startup_checks_work() {
    let repo = Repo::new(Kind::Sqlite);
    let folder = Path::new(env!("CARGO_BIN_EXE_instep")).parent().unwrap();
    let path = format!("{}:{}", folder.display(), std::env::var("PATH").unwrap());
    for (language, program, file) in [("python", "python3", "start.py"), ("js", "node", "start.mjs")] {
        if repo.command(program).arg("--version").output().is_err() {
            continue;
        }
        let code = include_str!("../../../docs/library.md").split(&format!("```{language}\n")).nth(1).unwrap();
        repo.write(file, code.split("```").next().unwrap());
        repo.migration(&format!("1_{language}"), "SELECT 1;", "");
        let start = || Run::of(repo.command(program).arg(file).env("PATH", &path));
        start().exits(1).says(&format!("1_{language}"));
        repo.instep(&["load"]).ok();
        start().ok();
    }
}
