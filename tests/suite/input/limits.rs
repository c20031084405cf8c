//! Past a limit comes a clear refusal, and below it no text takes long or fills the stack.

use std::fs::File;

use instep::internals::config::Config;
use instep::internals::migration::{MAX_FILE_SIZE, Placeholders, Set, SourceFile, language};
use instep::internals::sql::Dialect::{Mysql, Postgres, Sqlite};
use instep::internals::sql::{Hint, MAX_NESTING, split};

use crate::support::{Kind, Repo, Run, read_set};

fn read(path: &str, text: &str) -> instep::Result<Set> {
    Set::from_files(vec![SourceFile { path: path.into(), bytes: text.into() }], &Placeholders::new())
}

#[test]
fn nesting_has_limits() {
    for (dialect, start, open, close, what) in [
        (Sqlite, "SELECT ", "(", ")", "parentheses"),
        (Postgres, "SELECT 1 ", "/* ", "*/ ", "comments"),
        (Mysql, "CREATE PROCEDURE p() ", "BEGIN ", "DO 1; END ", "blocks"),
    ] {
        let nested = |depth: usize| split(&format!("\n{start}{}{}", open.repeat(depth), close.repeat(depth)), dialect);
        assert_eq!(nested(MAX_NESTING / 10).unwrap().len(), 1);
        let refusal = format!("line 2: {what} are nested deeper than the limit of 50,000");
        assert_eq!(nested(MAX_NESTING + 1).unwrap_err().message(), refusal);
    }
    let deep = "[".repeat(100_000);
    let error = read("1.json", &format!("{{\"operations\": [{{\"op\": {deep}")).unwrap_err();
    assert!(error.message().contains("nested deeper than the limit of 127"), "{error}");
    assert!(Config::parse(format!("ignore = {deep}").as_bytes()).unwrap_err().message().contains("recursion depth"));
    assert!(language::parse(&format!("CREATE TABLE t {}", "(".repeat(100_000))).is_err());
}

#[test]
fn a_statement_has_a_limit_that_rows_do_not_count_towards() {
    let list = "1,".repeat(500_000);
    for sql in [format!("SELECT 1 IN ({list} 1)"), format!("DO $$ BEGIN PERFORM 1 IN ({list} 1, 1); END $$")] {
        let error = split(&sql, Postgres).unwrap_err();
        assert_eq!(error.message(), "line 1: the statement has more than the limit of 1,000,000 tokens");
    }
    let seed = format!("INSERT INTO t VALUES {} (1, own()), (2, now())", "(1, now()),".repeat(150_000));
    let statement = split(&seed, Postgres).unwrap().remove(0);
    assert!(statement.hints.contains(&Hint::Code) && statement.tokens(Postgres).len() < 40);
}

/// Each of these once took time or memory that grew with the square of its length, or overflowed the stack.
#[test]
fn long_repeats_are_read_in_one_pass() {
    const TIMES: usize = 30_000;
    let last_hint = |sql: String, dialect| split(&sql, dialect).unwrap().pop().unwrap().hints.pop();
    assert_eq!(last_hint(format!("DO $$ {} $$", "# a b begin ".repeat(TIMES)), Postgres), Some(Hint::Unknown));
    let (tables, columns) = ("t, ".repeat(TIMES), "x.a = 1, ".repeat(TIMES));
    assert_eq!(last_hint(format!("UPDATE {tables} t SET {columns} a = 1"), Mysql), Some(Hint::Unknown));
    assert_eq!(last_hint(format!("DELETE {tables} t FROM {tables} t"), Mysql), Some(Hint::Unknown));
    assert_eq!(split(&format!("DELIMITER $\n{}", "commit$".repeat(TIMES)), Mysql).unwrap().len(), TIMES);
    assert_eq!(split(&format!("SELECT {}", "1$".repeat(4 * TIMES)), Postgres).unwrap().len(), 1);
    assert!(split(&format!("DELIMITER {}", "a".repeat(TIMES)), Mysql).unwrap_err().message().contains("255 bytes"));

    let comments = format!("{}{}", "[".repeat(4 * TIMES), "]".repeat(4 * TIMES));
    assert!(read("1.json", &format!("{{\"comments\": {comments}, \"operations\": []}}")).is_ok());
}

#[test]
fn a_huge_file_is_refused_unread() {
    let repo = Repo::new(Kind::Sqlite);
    repo.migration("1_a", "CREATE TABLE a (id integer);", "");
    repo.write(".instep/stamps/1_a.json", "");
    repo.write(".env", "DATABASE_URL=sqlite:site.db");
    // No machine could hold these, and they take no room on the disk.
    for (name, limit) in [
        (".instep/stamps/1_a.json", "500 MB"),
        ("migrations/2_b.sql", "500 MB"),
        (".env", "10 MB"),
        ("instep.toml", "10 MB"),
    ] {
        File::create(repo.path(name)).unwrap().set_len(1 << 40).unwrap();
        repo.instep(&["deploy"]).exits(1).says(&format!("{name} is larger than the limit of {limit}"));
        repo.remove(name);
    }
}

/// The object says how large it is, and then stops short. So only a reader that goes by the size can say what is wrong.
#[test]
fn a_huge_file_in_git_is_refused_unread() {
    for (hash, id) in [("sha1", "ab".repeat(20)), ("sha256", "ab".repeat(32))] {
        let repo = Repo::with(crate::support::Db::new(Kind::Sqlite), &[&format!("--object-format={hash}")]);
        repo.migration("1_a", "CREATE TABLE a (id integer);", "");
        repo.commit("One");
        let start = format!("blob {}\0{}", MAX_FILE_SIZE + 1, "-".repeat(200));
        let length = u16::try_from(start.len()).unwrap();
        let stored = [&[0x78, 0x01, 0][..], &length.to_le_bytes(), &(!length).to_le_bytes(), start.as_bytes()].concat();
        repo.write(&format!(".git/objects/ab/{}", &id[2..]), stored);
        let check_with = |name: &str| -> Run {
            repo.git(&[
                "update-index",
                "--add",
                "--info-only",
                "--cacheinfo",
                &format!("100644,{id},migrations/{name}"),
            ]);
            repo.instep(&["check", "--staged"])
        };
        check_with("rows.csv").ok();
        check_with("2_b.sql").exits(1).says("2_b.sql is larger than the limit of 500 MB");
    }
}

#[test]
fn folders_have_a_depth_and_links_do_not_multiply() {
    let folder = tempfile::tempdir().unwrap();
    let read = |name: &str| read_set(&folder.path().join(name));
    std::fs::create_dir_all(folder.path().join("a/".repeat(34))).unwrap();
    assert!(read("a/a").is_ok());
    assert!(read("a").unwrap_err().message().contains("more than 32 folders deep"));

    // Each folder has two links to the next, which makes a billion ways to the last.
    for level in 0..=30 {
        std::fs::create_dir(folder.path().join(level.to_string())).unwrap();
    }
    for (level, name) in (0..30).flat_map(|level| [(level, "x"), (level, "y")]) {
        std::os::unix::fs::symlink(format!("../{}", level + 1), folder.path().join(format!("{level}/{name}"))).unwrap();
    }
    assert!(read("25").is_ok());
    assert!(read("0").unwrap_err().message().contains("links lead to"));
}
