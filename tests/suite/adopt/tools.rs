//! instep beside the real sqlx-cli, dbmate and Diesel CLI.

use crate::support::{Db, Kind, Repo, Run, has_tool};

#[derive(Clone, Copy)]
enum Tool {
    Sqlx,
    Dbmate,
    Diesel,
}

struct Pair {
    repo: Repo,
    tool: Tool,
}

impl Pair {
    fn new(tool: Tool, kind: Kind) -> Option<Self> {
        has_tool(Self::program(tool)).then(|| Self { repo: Repo::new(kind), tool })
    }

    fn program(tool: Tool) -> &'static str {
        ["sqlx", "dbmate", "diesel"][tool as usize]
    }

    fn name(&self) -> &'static str {
        Self::program(self.tool)
    }

    fn write(&self, name: &str, up: &str, down: &str) {
        match self.tool {
            Tool::Sqlx => self.repo.migration(name, up, down),
            Tool::Dbmate => self
                .repo
                .write(&format!("migrations/{name}.sql"), format!("-- migrate:up\n{up}\n-- migrate:down\n{down}\n")),
            Tool::Diesel => {
                self.repo.write(&format!("migrations/{name}/up.sql"), up);
                self.repo.write(&format!("migrations/{name}/down.sql"), down);
            }
        }
    }

    fn table(&self, name: &str, table: &str) {
        self.write(name, &format!("CREATE TABLE {table} (id integer PRIMARY KEY);"), &format!("DROP TABLE {table};"));
    }

    /// Runs the tool's own command to go up or down.
    #[track_caller]
    fn migrate(&self, db: &Db, up: bool) -> Run {
        let args: &[&str] = match self.tool {
            Tool::Sqlx => &["migrate", if up { "run" } else { "revert" }],
            Tool::Dbmate => &["--no-dump-schema", "-d", "migrations", if up { "migrate" } else { "rollback" }],
            Tool::Diesel => &["migration", if up { "run" } else { "revert" }, "--migration-dir", "migrations"],
        };
        // Only sqlx knows that option.
        let url = db.url().replace("?ssl-mode=disabled", "");
        Run::of(self.repo.command(self.name()).args(args).env("DATABASE_URL", url))
    }

    fn up(&self) {
        self.migrate(&self.repo.db, true).ok();
    }

    fn down(&self) {
        self.migrate(&self.repo.db, false).ok();
    }

    /// Asserts that the tool's ledger has just these versions, and that the tool finds nothing to do or to object to.
    #[track_caller]
    fn assert_agrees(&self, versions: &str) {
        let table = ["_sqlx_migrations", "schema_migrations", "__diesel_schema_migrations"][self.tool as usize];
        let listed = self.repo.db.sql(&format!("SELECT version FROM {table} ORDER BY 1;"));
        assert_eq!(listed.replace('\n', " "), versions);
        self.migrate(&self.repo.db, true).ok().silent();
    }
}

fn live_side_by_side(tool: Tool, kind: Kind) {
    let Some(pair) = Pair::new(tool, kind) else { return };
    let (repo, db, name) = (&pair.repo, &pair.repo.db, pair.name());
    pair.write(
        "1_users",
        "CREATE TABLE users (id integer PRIMARY KEY);\nINSERT INTO users VALUES (1);",
        "DROP TABLE users;",
    );
    pair.write("2_names", "ALTER TABLE users ADD name varchar(9);", "ALTER TABLE users DROP COLUMN name;");
    repo.commit("Users");
    pair.up();
    db.sql("INSERT INTO users VALUES (2, 'Ann');");
    repo.init().says(&format!("2_names   already applied by {name}")).never_says("+ ").never_says("drift");
    repo.instep(&["verify"]).ok();
    repo.git(&["status", "--porcelain"]).silent();

    // An adopted migration can be undone, and its values come back.
    repo.git(&["switch", "-qc", "side"]);
    repo.git(&["rm", "-rq", "migrations/2_names*"]);
    pair.table("3_reviews", "reviews");
    repo.commit("Reviews in place of names").says("shelved 1 value of users.name");
    pair.assert_agrees("1 3");

    // The tool reverts one, and then applies one whose file leaves with the checkout.
    pair.down();
    repo.instep(&["status"]).ok().says(&format!("{name} has reverted 3_reviews"));
    repo.instep(&["load"]).ok().says(&format!("already reverted by {name}")).says("+ 3_reviews");
    pair.table("4_tags", "tags");
    pair.up();
    db.sql("INSERT INTO tags VALUES (7);");
    repo.git(&["add", "-A"]);
    Run::of(repo.command("git").env("INSTEP_SKIP", "1").args(["commit", "-qm", "Tags"])).ok();
    repo.git(&["switch", "main"]).says("= 4_tags").says("shelved 1 row of tags");
    pair.assert_agrees("1 2");
    assert_eq!(db.sql("SELECT id, name FROM users ORDER BY 1;"), "1|NULL\n2|Ann");

    // It redoes one with another text.
    repo.git(&["switch", "side"]).says("restored 1 row of tags");
    pair.down();
    pair.write("4_tags", "CREATE TABLE tags (id integer PRIMARY KEY, n integer);", "DROP TABLE tags;");
    pair.up();
    repo.instep(&["load"]).ok().says("already applied").never_says("+ ");
    repo.instep(&["verify"]).ok();

    // A ledger that instep creates is the one that the tool would.
    let fresh = Db::new(kind);
    repo.instep(&["init", "--companion", name, "--database-url", fresh.url()]).ok();
    pair.migrate(&fresh, true).ok().silent();
    let squeezed = |db: &Db| db.dump().to_lowercase().replace([' ', '\n', '"'], "");
    assert_eq!(squeezed(&fresh), squeezed(db));
}

on_every_engine!(sqlx, dbmate, diesel);

fn sqlx(kind: Kind) {
    live_side_by_side(Tool::Sqlx, kind);
}

fn dbmate(kind: Kind) {
    live_side_by_side(Tool::Dbmate, kind);
}

fn diesel(kind: Kind) {
    live_side_by_side(Tool::Diesel, kind);
}

#[test]
fn a_ledger_that_appears_later_is_filled_and_a_rebuilt_database_is_adopted_again() {
    let Some(pair) = Pair::new(Tool::Dbmate, Kind::Sqlite) else { return };
    let (repo, db) = (&pair.repo, &pair.repo.db);
    pair.table("1_users", "users");
    repo.commit("Users");
    repo.init().says("instep init --companion dbmate");
    assert!(!db.has_table("schema_migrations"));
    assert_ne!(pair.migrate(db, true).code, 0);
    repo.instep(&["verify"]).ok();
    repo.instep(&["load"]).ok().never_says("reverted");
    pair.assert_agrees("1");

    db.recreate();
    pair.up();
    pair.table("2_tags", "tags");
    repo.commit("Tags").says("1_users   already applied").says("+ 2_tags");
    pair.assert_agrees("1 2");

    // With rows, it may be anyone's.
    db.recreate();
    pair.up();
    db.sql("INSERT INTO users VALUES (1);");
    repo.git(&["switch", "--detach", "HEAD~"]).says("not marked");
    assert!(db.has_table("tags"));
}

#[test]
fn the_schema_tells_which_branch_a_version_came_from() {
    let Some(pair) = Pair::new(Tool::Dbmate, Kind::Sqlite) else { return };
    let repo = &pair.repo;
    pair.table("1_users", "users");
    repo.commit("Users");
    repo.git(&["switch", "-qc", "side"]);
    pair.table("2_tags", "tags");
    repo.commit("Tags");
    pair.up();
    repo.git(&["switch", "-q", "main"]);
    pair.table("2_notes", "notes");
    repo.commit("Notes");
    repo.init().says("- 2_tags").says("+ 2_notes").never_says("drift");

    // A row that was deleted by hand is no revert.
    repo.db.sql("DELETE FROM schema_migrations WHERE version = '1';");
    repo.instep(&["load"]).ok().never_says("1_users");
    pair.assert_agrees("1 2");
}

#[test]
fn a_text_is_found_in_a_stash_or_waited_for() {
    let Some(pair) = Pair::new(Tool::Dbmate, Kind::Sqlite) else { return };
    let repo = &pair.repo;
    pair.table("1_users", "users");
    repo.commit("Users");
    pair.table("2_tags", "tags");
    pair.up();
    repo.git(&["stash", "-u"]);
    pair.write("3_seed", "INSERT INTO users SELECT count(*) FROM users;", "");
    pair.up();
    let seed = repo.read("migrations/3_seed.sql");
    repo.remove("migrations/3_seed.sql");
    repo.init().says("- 2_tags").says("neither the directory nor git has it");

    repo.write("migrations/3_seed.sql", seed);
    repo.instep(&["load"]).ok().says("3_seed   already applied");
    assert_eq!(repo.db.sql("SELECT count(*) FROM users;"), "1");
}

#[test]
fn a_ledger_in_another_schema() {
    if !Kind::Postgres.available() {
        return;
    }
    let Some(pair) = Pair::new(Tool::Dbmate, Kind::Postgres) else { return };
    let (repo, db) = (&pair.repo, &pair.repo.db);
    let url = format!("{}{}search_path=app", db.url(), if db.url().contains('?') { '&' } else { '?' });
    pair.table("1_users", "users");
    Run::of(repo.command("dbmate").args(["--no-dump-schema", "-d", "migrations", "-u", &url, "migrate"])).ok();
    pair.table("2_tags", "tags");
    repo.instep(&["init", "--database-url", &url]).ok().says("1_users   already applied").never_says("drift");
    assert_eq!(db.sql("SELECT count(*) FROM app.schema_migrations; SELECT count(*) FROM app.tags;"), "2\n0");
}
