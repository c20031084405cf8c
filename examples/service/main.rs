//! A small web service that owns its schema, and refuses to serve on a database that does not fit it.
//!
//!     DATABASE_URL=sqlite:notes.db cargo run --example service -- --deploy
//!
//! `/` answers 200 or 503, and `/admin` shows the startup check as JSON. Without `--deploy` it only checks.

use std::error::Error;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use instep::{Check, Connection, Instep, Model, Upgrader};

/// `notes` comes from migration files, and `tags` is versioned in code.
fn schema(url: &str) -> instep::Result<Instep> {
    const TAGS_1: &str = "CREATE TABLE tags (id integer NOT NULL PRIMARY KEY, name varchar(50) NOT NULL)";
    const TAGS_2: &str =
        "CREATE TABLE tags (id integer NOT NULL PRIMARY KEY, name varchar(50) NOT NULL, slug varchar(50))";
    Ok(Instep::new(url)?
        .migrations(instep::embed!("$CARGO_MANIFEST_DIR/examples/service/migrations"))
        .model(Model::new("tags", 2))
        .upgrader(Upgrader::new("tags", 0, 1, |db| db.execute(TAGS_1)))
        .upgrader(Upgrader::new("tags", 1, 2, add_slugs))
        // A new database takes this shortcut.
        .upgrader(Upgrader::new("tags", 0, 2, |db| db.execute(TAGS_2))))
}

fn add_slugs(db: &mut Connection<'_>) -> instep::Result<()> {
    db.execute("ALTER TABLE tags ADD slug varchar(50)")?;
    for row in db.query("SELECT id, name FROM tags", &[])? {
        let slug = row[1].as_str().unwrap_or_default().to_lowercase().replace(' ', "-");
        db.query("UPDATE tags SET slug = ? WHERE id = ?", &[slug.into(), row[0].clone()])?;
    }
    Ok(())
}

fn main() -> std::process::ExitCode {
    let Err(error) = run() else { return std::process::ExitCode::SUCCESS };
    eprintln!("error: {error}");
    std::process::ExitCode::FAILURE
}

fn run() -> Result<(), Box<dyn Error>> {
    let setting = |name, default: &str| std::env::var(name).unwrap_or_else(|_| default.to_owned());
    let instep = schema(&setting("DATABASE_URL", "sqlite:notes.db"))?;
    if std::env::args().any(|arg| arg == "--deploy") {
        instep.deploy()?.applied.iter().for_each(|name| println!("applied {name}"));
    }
    let check = instep.verify()?;
    println!("{check}");

    // While this guard lives, no deploy applies a migration that this build lacks.
    let name = format!("service-{}", std::process::id());
    let _node = check.is_ok().then(|| instep.register(&name, |error| eprintln!("{error}"))).transpose()?;

    let listener = TcpListener::bind(setting("LISTEN", "127.0.0.1:8080"))?;
    println!("listening on {}", listener.local_addr()?);
    for stream in listener.incoming() {
        if let Err(error) = answer(&stream?, &check) {
            eprintln!("{error}");
        }
    }
    Ok(())
}

fn answer(mut stream: &TcpStream, check: &Check) -> Result<(), Box<dyn Error>> {
    stream.set_read_timeout(Some(Duration::from_secs(5)))?;
    let head: Vec<String> =
        BufReader::new(stream).lines().map_while(Result::ok).take_while(|it| !it.is_empty()).collect();
    let (status, body) = match head.first().and_then(|request| request.split(' ').nth(1)) {
        Some("/admin") => ("200 OK", serde_json::to_string_pretty(check)?),
        _ if !check.is_ok() => ("503 Service Unavailable", "Down for maintenance. See /admin.".to_owned()),
        _ => ("200 OK", "Open for business.".to_owned()),
    };
    Ok(write!(stream, "HTTP/1.0 {status}\r\nContent-Length: {}\r\n\r\n{body}", body.len())?)
}
