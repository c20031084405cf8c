//! `init` finds the migrations, and the database that another tool names.

use crate::support::{Kind, Repo, Run};

const USERS: &str = "CREATE TABLE users (id integer);";

fn bare() -> Repo {
    let repo = Repo::new(Kind::Sqlite);
    repo.remove("migrations");
    repo
}

#[test]
fn the_directory_for_the_engine_is_found_and_remembered() {
    let repo = bare();
    repo.write("db/migrations/sqlite/1_users.sql", USERS);
    repo.write("db/migrations/postgres/1_users.sql", "not for SQLite");
    repo.write("node_modules/other/migrations/1_other.sql", "not ours");
    repo.commit("Users");
    repo.init().says("found the migrations in db/migrations/sqlite").says("+ 1_users");
    repo.git(&["status", "--porcelain"]).silent();
    repo.write("db/migrations/sqlite/2_tags.sql", "CREATE TABLE tags (id integer);");
    repo.commit("Tags").says("+ 2_tags");
}

#[test]
fn several_are_listed_and_each_service_is_a_project() {
    let repo = bare();
    repo.write("web/prisma/migrations/0_init/migration.sql", USERS);
    repo.write("web/.env", "DATABASE_URL=\"file:./web.db\"\n");
    repo.write("api/src/main/resources/db/migration/V1__users.sql", USERS);
    repo.commit("Services");
    repo.instep(&["init"]).exits(1).says("  api/src/main/resources/db/migration\n  web/prisma/migrations\n");
    assert!(!repo.path("migrations").exists() && !repo.path("dev.db").exists());

    for service in ["api", "web"] {
        Run::of(repo.instep_command().current_dir(repo.path(service)).arg("init")).ok();
    }
    repo.write("web/prisma/migrations/1_tags/migration.sql", "CREATE TABLE tags (id integer);");
    repo.write("api/src/main/resources/db/migration/V2__tags.sql", "CREATE TABLE tags (id integer);");
    repo.commit("Tags").says("api/dev.db\n  + V2__tags").says("web/prisma/web.db\n  + 1_tags");
}
