//! The ledgers of goose, golang-migrate, Flyway and Prisma, with the rows that their sources write.

use crate::support::{Kind, Repo};

const USERS: &str = "CREATE TABLE users (id integer PRIMARY KEY);\n";
const TAGS: &str = "CREATE TABLE tags (id integer PRIMARY KEY);\n";
const NOTES: &str = "CREATE TABLE notes (id integer PRIMARY KEY);\n";

fn init(repo: &Repo, tool: &str) {
    repo.instep(&["init", "--companion", tool, "--database-url", repo.db.url()]).ok();
}

fn rows(repo: &Repo, sql: &str) -> String {
    repo.db.sql(sql).replace('\n', " ")
}

fn goose_file(repo: &Repo, name: &str, up: &str) {
    repo.write(&format!("migrations/{name}.sql"), format!("-- +goose Up\n{up}"));
}

const FLYWAY_ROW: &str = "INSERT INTO flyway_schema_history \
    (installed_rank, version, description, type, script, checksum, installed_by, execution_time, success) VALUES";

on_every_engine!(
    a_migration_may_query_the_ledger_on_a_scratch_database,
    goose_rows_stay_in_order_of_version,
    golang_migrate_has_the_highest_version,
    flyway_rows_have_its_checksums,
    prisma_rows_have_its_checksums
);

fn a_migration_may_query_the_ledger_on_a_scratch_database(kind: Kind) {
    let repo = Repo::new(kind);
    goose_file(&repo, "00001_users", USERS);
    repo.commit("Users");
    init(&repo, "goose");
    goose_file(&repo, "00002_tags", &format!("{TAGS}DELETE FROM goose_db_version WHERE version_id = 99;"));
    repo.commit("Tags").says("+ 00002_tags").never_says("could not");
    repo.instep(&["diff", "HEAD~", "HEAD"]).ok().says("tags").never_says("goose_db_version");
    repo.instep(&["check", "--against", "HEAD~"]).ok();
    repo.instep(&["verify"]).ok();
}

fn goose_rows_stay_in_order_of_version(kind: Kind) {
    let repo = Repo::new(kind);
    goose_file(&repo, "00001_users", USERS);
    goose_file(&repo, "00004_tags", TAGS);
    init(&repo, "goose");
    repo.write("migrations/00003_fill.go", "package migrations");
    repo.db.sql("INSERT INTO goose_db_version (version_id, is_applied) VALUES (3, TRUE);");
    goose_file(&repo, "00002_notes", NOTES);
    repo.instep(&["load"]).ok().says("a step in Go").says("+ 00002_notes");
    assert_eq!(rows(&repo, "SELECT version_id FROM goose_db_version WHERE is_applied ORDER BY id;"), "0 1 2 3 4");

    repo.db.sql("DROP TABLE tags; INSERT INTO goose_db_version (version_id, is_applied) VALUES (4, FALSE);");
    repo.remove("migrations/00004_tags.sql");
    repo.instep(&["load"]).ok().says("already reverted by goose").never_says("a step in Go");
    repo.instep(&["verify"]).ok();
}

fn golang_migrate_has_the_highest_version(kind: Kind) {
    let repo = Repo::new(kind);
    repo.migration("000001_users", USERS, "");
    repo.commit("Users");
    repo.git(&["switch", "-qc", "side"]);
    repo.migration("000002_tags", TAGS, "");
    repo.migration("000003_notes", NOTES, "");
    repo.commit("More");
    repo.git(&["switch", "-q", "main"]);
    let ledger = "CREATE TABLE schema_migrations (version bigint NOT NULL PRIMARY KEY, dirty boolean NOT NULL);";
    repo.db.sql(&format!("{USERS}{TAGS}{NOTES}{ledger} INSERT INTO schema_migrations VALUES (3, TRUE);"));
    repo.instep(&["init", "--database-url", repo.db.url()]).exits(1).says("migrate force");

    repo.db.sql("UPDATE schema_migrations SET dirty = FALSE; INSERT INTO tags VALUES (1);");
    repo.init().says("shelved 1 row of tags").says("- 000003_notes");
    assert_eq!(rows(&repo, "SELECT version FROM schema_migrations WHERE NOT dirty;"), "1");
    repo.git(&["switch", "side"]).says("restored 1 row of tags");

    // A run that fails leaves the row as it was.
    repo.migration("000004_more", "CREATE TABLE more (id integer);", "");
    repo.migration("000005_bad", "CREATE TABLE users (id integer);", "");
    repo.instep(&["load"]).exits(1);
    assert_eq!(rows(&repo, "SELECT version FROM schema_migrations WHERE NOT dirty;"), "3");
}

fn flyway_rows_have_its_checksums(kind: Kind) {
    let repo = Repo::new(kind);
    repo.write("migrations/2024/V1_1__add_users.sql", format!("\u{feff}{}", USERS.replace('\n', "\r\n")));
    repo.write("migrations/R__user_ids.sql", "CREATE VIEW ids AS\nSELECT id FROM users;\n");
    init(&repo, "flyway");
    let all = "SELECT version, description, type, script, checksum FROM flyway_schema_history WHERE success \
            ORDER BY installed_rank;";
    assert_eq!(
        rows(&repo, all),
        "1.1|add users|SQL|2024/V1_1__add_users.sql|-1203868596 NULL|user ids|SQL|R__user_ids.sql|-1455577819"
    );

    repo.write("migrations/V3__tags.sql", TAGS);
    let theirs = "(3, '2', 'fill', 'JDBC', 'db.migration.V2__fill', NULL, 'app', 5, TRUE), \
            (4, '3', 'tags', 'SQL', 'V3__tags.sql', -497531396, 'app', 5, TRUE)";
    repo.db.sql(&format!("{TAGS}{FLYWAY_ROW} {theirs};"));
    repo.instep(&["load"]).ok().says("V3__tags   already applied by flyway").says("a program that flyway ran");
    repo.remove("migrations/V3__tags.sql");
    repo.instep(&["load"]).ok().says("- V3__tags");
    assert_eq!(rows(&repo, "SELECT description FROM flyway_schema_history ORDER BY 1;"), "add users fill user ids");
}

fn prisma_rows_have_its_checksums(kind: Kind) {
    let repo = Repo::new(kind);
    repo.write("migrations/0_init/migration.sql", USERS);
    init(&repo, "prisma");
    let applied = "SELECT migration_name, checksum, length(id) FROM _prisma_migrations \
            WHERE finished_at IS NOT NULL AND rolled_back_at IS NULL;";
    assert_eq!(rows(&repo, applied), "0_init|f9635202e60ee516278eba8361adb920f176ad3184d2a34adefe1ff6cada2909|36");

    repo.write("migrations/1_tags/migration.sql", TAGS.replace('\n', "\r\n"));
    repo.db.sql("INSERT INTO _prisma_migrations (id, checksum, migration_name) VALUES ('a', 'd4f6ba125c964dc3e2bdf4cd2dc0d19fa579f6642635652e07a1904fb8291805', '1_tags');");
    repo.instep(&["load"]).exits(1).says("prisma migrate resolve");
    repo.db.sql(&format!("{TAGS}UPDATE _prisma_migrations SET finished_at = CURRENT_TIMESTAMP;"));
    repo.instep(&["load", "--dry-run"]).ok().says("already applied by prisma");
    repo.instep(&["load"]).ok().says("already applied by prisma").never_says("neither");
    repo.instep(&["verify"]).ok();
}

#[test]
fn a_baselined_history_under_another_name_is_adopted_with_its_drift() {
    let repo = Repo::new(Kind::Sqlite);
    repo.write("migrations/V1__users.sql", USERS);
    repo.write("migrations/V2__index.sql", "CREATE INDEX older_id ON older (id);");
    repo.write("src/main/java/db/migration/V3__Fill.java", "");
    repo.db.sql(&format!(
        "{USERS}CREATE TABLE older (id integer); ALTER TABLE users ADD extra text;
         CREATE TABLE schema_version (installed_rank, version, description, type, script, checksum, installed_by,
             installed_on DEFAULT 0, execution_time, success);
         INSERT INTO schema_version VALUES (1, '1', '<< Flyway Baseline >>', 'BASELINE', '', NULL, 'app', 0, 0, 1);"
    ));
    repo.write("instep.toml", "ignore = ['older']");
    let run = repo.init().says("V1__users   already applied").says("+ V2__index").says("programs: V3__Fill.java");
    run.says("drift: table users").never_says("table schema_version");
    assert_eq!(rows(&repo, "SELECT version, type FROM schema_version ORDER BY 1;"), "1|BASELINE 2|SQL");
}

#[test]
fn a_history_that_builds_on_older_tables_is_adopted() {
    let repo = Repo::new(Kind::Sqlite);
    let up = "CREATE VIEW names AS SELECT name FROM older; INSERT INTO older VALUES ('a');";
    repo.migration("1_names", up, "");
    repo.db.sql(&format!("CREATE TABLE older (name text); {up} CREATE TABLE schema_migrations (version, dirty);"));
    repo.db.sql("INSERT INTO schema_migrations VALUES (1, 0);");
    repo.init().says("already applied").never_says("drift");
    assert_eq!(rows(&repo, "SELECT name FROM older;"), "a");
}

#[test]
fn what_cannot_be_adopted_is_left_as_it_is() {
    let repo = Repo::new(Kind::Sqlite);
    let refused = |more: &[&str]| repo.instep(&[&["init", "--database-url", repo.db.url()], more].concat());
    repo.migration("1_users", "ALTER TABLE gone ADD id integer;", "");
    repo.db
        .sql(&format!("{USERS}CREATE TABLE schema_migrations (version); INSERT INTO schema_migrations VALUES ('9');"));
    refused(&[]).exits(1).says("already has tables");
    refused(&["--companion", "sqlx"]).exits(1).says("already has tables");
    refused(&["--companion", "flyaway"]).exits(2).says("did you mean `flyway`");

    repo.db.sql("ALTER TABLE schema_migrations ADD dirty; UPDATE schema_migrations SET version = 1, dirty = 0;");
    refused(&[]).exits(1).says("fails on a scratch database").says("1_users.up.sql:1");
    assert_eq!(
        rows(&repo, "SELECT name FROM sqlite_master WHERE type = 'table' ORDER BY 1;"),
        "schema_migrations users"
    );
}

#[test]
fn the_setting_keeps_the_ledger_of_a_protected_database_too() {
    let repo = Repo::new(Kind::Sqlite);
    repo.migration("1_add_users", USERS, "");
    repo.write("instep.toml", "companion = 'diesel'");
    repo.instep(&["load", "--database-url", repo.db.url()]).exits(1).says("diesel would read none");
    repo.write("instep.toml", "companion = 'sqlx:applied'");
    repo.instep(&["load", "--database-url", repo.db.url()]).ok();
    assert_eq!(rows(&repo, "SELECT version, description, length(checksum) FROM applied;"), "1|add users|48");
    repo.instep(&["verify", "--database-url", repo.db.url()]).ok();
}

#[test]
fn a_file_with_the_version_of_a_lost_one_is_applied() {
    let repo = Repo::new(Kind::Sqlite);
    repo.write("migrations/V1__users.sql", USERS);
    init(&repo, "flyway");
    repo.db.sql(&format!("{FLYWAY_ROW} (2, '2', 'lost', 'SQL', 'V2__lost.sql', 1, 'app', 5, TRUE);"));
    repo.write("migrations/V2__tags.sql", TAGS);
    repo.instep(&["load"]).ok().says("+ V2__tags");
    assert_eq!(rows(&repo, "SELECT description FROM flyway_schema_history ORDER BY 1;"), "tags users");
}

#[test]
fn a_deploy_takes_over_from_the_other_tool() {
    let repo = Repo::new(Kind::Sqlite);
    repo.migration("1_users", USERS, "");
    repo.migration("2_tags", TAGS, "");
    repo.db.sql(&format!(
        "{USERS}CREATE TABLE schema_migrations (version, dirty); INSERT INTO schema_migrations VALUES (1, 0);"
    ));
    let deploy = |flag| repo.instep(&["deploy", flag, "--database-url", repo.db.url()]).ok();
    deploy("--dry-run").says("1_users   already applied");
    assert!(!repo.db.has_table("_instep_meta"));
    deploy("--clone").says("1_users   already applied").says("+ 2_tags").never_says("+ 1_users");
    assert_eq!(rows(&repo, "SELECT version FROM schema_migrations;"), "2");
}

#[test]
fn a_first_search_path_is_no_tenant_on_the_scratch_database() {
    if !Kind::Postgres.available() {
        return;
    }
    let up = format!("{USERS}CREATE TABLE public.p (id integer);\n");
    let adopt = |repo: Repo, more: &str| {
        repo.db.sql(&format!("CREATE SCHEMA app; SET search_path = app; {up} {more}"));
        repo.instep(&["init", "--database-url", &repo.db.url_with("search_path", "app")]).ok().never_says("+ ");
        assert_eq!(repo.db.sql("SELECT name FROM _instep.migrations;"), "1_users");
        repo.instep(&["verify"]).ok();
    };
    let repo = Repo::new(Kind::Postgres);
    repo.write("migrations/1_users.sql", format!("-- migrate:up\n{up}\n-- migrate:down\n"));
    adopt(
        repo,
        "CREATE TABLE schema_migrations (version varchar PRIMARY KEY); INSERT INTO schema_migrations VALUES ('1');",
    );
    for schema in ["", "CREATE SCHEMA app;\n"] {
        let repo = Repo::new(Kind::Postgres);
        repo.write("migrations/1_users.sql", format!("-- instep: genesis\n{schema}{up}"));
        adopt(repo, "");
    }
}
