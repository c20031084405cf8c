//! The commands that write migrations from a database: `bootstrap`, `squash` and `capture`.

mod bootstrap;
mod capture;
mod omissions;
mod squash;

use std::fs;

use crate::support::{Db, Kind, Repo};

/// A primary key that numbers itself.
fn serial(kind: Kind) -> &'static str {
    match kind {
        Kind::Sqlite => "integer PRIMARY KEY AUTOINCREMENT",
        Kind::Postgres => "integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY",
        Kind::Mariadb => "integer AUTO_INCREMENT PRIMARY KEY",
    }
}

/// A trigger that adds two rows to `audit` for each new row of `roles`.
fn audit_trigger(kind: Kind) -> String {
    let body = "BEGIN INSERT INTO audit VALUES ('a'); INSERT INTO audit VALUES ('b');";
    let head = "CREATE TRIGGER noted AFTER INSERT ON roles FOR EACH ROW";
    match kind {
        Kind::Sqlite => format!("{head} {body} END;"),
        Kind::Postgres => format!(
            "CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ {body} RETURN NEW; END $$;
             {head} EXECUTE FUNCTION note();"
        ),
        Kind::Mariadb => format!("\nDELIMITER //\n{head} {body} END //\nDELIMITER ;\n"),
    }
}

/// The names of the files in `migrations/`, in order.
fn files(repo: &Repo) -> Vec<String> {
    let entries = fs::read_dir(repo.path("migrations")).unwrap();
    let mut names: Vec<String> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.retain(|name| name != ".gitkeep");
    names.sort();
    names
}

/// The text of the one file in `migrations/` whose name has this ending.
#[track_caller]
fn file(repo: &Repo, ending: &str) -> String {
    let name = files(repo).into_iter().find(|name| name.ends_with(ending)).expect(ending);
    repo.read(&format!("migrations/{name}"))
}

/// Runs instep on a database other than the repository's.
#[must_use]
fn on(repo: &Repo, db: &Db, args: &[&str]) -> crate::support::Run {
    repo.instep(&[args, &["--database-url", db.url()]].concat())
}

/// Each table's name and version.
fn versions(repo: &Repo, db: &Db) -> String {
    let schema = on(repo, db, &["schema", "--json"]).ok().json();
    schema["tables"].as_array().unwrap().iter().map(|it| format!("{}={} ", it["name"], it["version"])).collect()
}
