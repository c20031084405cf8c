//! `-v` and `INSTEP_LOG`, and the codes and sources of errors.

use std::error::Error;

use instep::internals::engine::{self, Access, Options};

use crate::support::{Db, Kind, Repo, Run};

on_every_engine!(statements_are_traced_without_passwords, an_error_has_the_engines_code);

fn statements_are_traced_without_passwords(kind: Kind) {
    let repo = Repo::new(kind);
    repo.init();
    let up = "CREATE TABLE logins (secret varchar(20)); INSERT INTO logins VALUES ('hunter2');";
    repo.migration("1_logins", up, "DROP TABLE logins;");
    let load = repo.instep(&["load", "-v", "--json"]).ok().says("sql=INSERT INTO logins VALUES (?)");
    load.says("instep::sql: ms=").never_says("hunter2").never_says(&hex::encode("hunter2")).json();
    repo.instep(&["status"]).never_says("instep::sql");
    repo.commit("logins");

    repo.git(&["switch", "-c", "tags"]);
    repo.migration("2_tags", "CREATE TABLE tags (id int);", "DROP TABLE tags;");
    repo.commit("tags");
    Run::of(repo.command("git").args(["switch", "-"]).env("INSTEP_LOG", "1")).ok().says("sql=DROP TABLE tags");

    // No engine takes this statement, so no role is left on the server.
    repo.migration("3_user", "CREATE USER ann PASSWORD 'hunter2' NO SUCH OPTION;", "");
    let failed = repo.instep(&["-v", "load"]).says("CREATE USER ann PASSWORD ? NO SUCH OPTION").output();
    assert!(!failed.lines().any(|line| line.starts_with("instep::sql") && line.contains("hunter2")), "{failed}");
}

fn an_error_has_the_engines_code(kind: Kind) {
    let db = Db::new(kind);
    let mut engine = engine::connect(&db.database_url(), &Options::default(), Access::Create).unwrap();
    let error = engine.query("SELECT * FROM absent", &[]).unwrap_err();
    let code = match kind {
        Kind::Sqlite => "1",
        Kind::Postgres => "42P01",
        _ => "1146",
    };
    assert_eq!(error.code(), Some(code));
    assert!(error.source().unwrap().to_string().contains("absent"));
    let json = serde_json::to_value(&error).unwrap();
    assert!(json.as_object().unwrap().keys().eq(["kind", "message", "details", "hint"]));
}
