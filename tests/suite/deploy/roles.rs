//! The roles that production has: no superuser, others' objects beside its own, and rights through `SET ROLE`.

use url::Url;

use super::{ADD_AGE, USERS};
use crate::support::{Db, Kind, Repo, Run};

/// A database with the roles `NAME_login`, `NAME_owner` and `NAME_other`, which go with it.
struct Site(Repo);

impl Site {
    /// `setup` has `{db}` for the database's name.
    fn new(kind: Kind, setup: &str) -> Option<Self> {
        let site = Self(kind.available().then(|| Repo::new(kind))?);
        site.sql(match kind {
            Kind::Postgres => "CREATE ROLE {db}_login LOGIN; CREATE ROLE {db}_owner; CREATE ROLE {db}_other LOGIN;",
            _ => "CREATE USER {db}_login@'127.0.0.1'; CREATE ROLE {db}_owner;",
        });
        site.sql(setup);
        Some(site)
    }

    fn sql(&self, sql: &str) -> String {
        self.0.db.sql(&self.named(sql))
    }

    fn named(&self, text: &str) -> String {
        text.replace("{db}", &self.0.db.name)
    }

    fn run_as(&self, role: &str, url: &str, args: &[&str]) -> Run {
        let mut url = Url::parse(url).unwrap();
        url.set_username(&self.named(role)).and_then(|()| url.set_password(None)).unwrap();
        self.0.instep(&[args, &["--database-url", url.as_str()]].concat())
    }

    fn run(&self, args: &[&str]) -> Run {
        self.run_as("{db}_login", self.0.db.url(), args)
    }

    /// Takes the login role through two deploys with backups and all the checks. Each migration starts with
    /// `preamble`. Returns a backup of the result.
    fn works(&self, url: &str, preamble: &str) -> String {
        let (repo, preamble) = (&self.0, self.named(preamble));
        let run = |args: &[&str]| self.run_as("{db}_login", url, args);
        repo.migration("1_users", &format!("{preamble} {USERS}"), "");
        run(&["deploy"]).ok().says("+ 1_users");
        self.sql("INSERT INTO users VALUES (1, 'ann');");
        repo.migration("2_age", &format!("{preamble} {ADD_AGE}"), "");
        let concurrently = repo.db.kind.pick(["", "CONCURRENTLY", ""]);
        repo.migration("3_index", &format!("{preamble} CREATE INDEX {concurrently} by_age ON users (age);"), "");
        run(&["verify"]).exits(3);
        run(&["deploy"]).ok().says("+ 3_index");
        run(&["verify"]).ok();
        run(&["status"]).ok().never_says("drift");
        repo.migration("4_drop", &format!("{preamble} DROP TABLE users;"), "");
        run(&["deploy", "--no-backup"]).exits(1).says("users");
        repo.remove("migrations/4_drop.up.sql");
        let file = run(&["backup", "--json"]).ok().json()["backup"].as_str().unwrap().to_owned();
        let copy = Db::new(repo.db.kind);
        repo.instep(&["restore", &file, "--database-url", copy.url()]).ok();
        assert_eq!(copy.sql("SELECT * FROM users;"), "1|ann|NULL");
        file
    }

    fn rehearses(&self, url: &str, sql: &str) {
        self.0.migration("5_slow", &self.named(&format!("{sql} CREATE INDEX by_name ON users (name);")), "");
        let plan =
            self.run_as("{db}_login", url, &["deploy", "--dry-run", "--json"]).ok().never_says("not known").json();
        assert!(plan["hazards"].to_string().contains("by_name"), "{plan}");
        self.0.remove("migrations/5_slow.up.sql");
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        let db = &self.0.db;
        db.on_server(&self.named(match db.kind {
            Kind::Postgres => "DROP DATABASE {db} WITH (FORCE); DROP ROLE {db}_login, {db}_owner, {db}_other;",
            _ => "DROP USER {db}_login@'127.0.0.1'; DROP ROLE {db}_owner;",
        }));
    }
}

/// The login role has no right of its own, short of making scratch databases.
const THROUGH_OWNER: &str = "ALTER ROLE {db}_login NOINHERIT CREATEDB; ALTER ROLE {db}_owner CREATEDB;
    GRANT {db}_owner TO {db}_login; ALTER DATABASE {db} OWNER TO {db}_owner;";

#[test]
fn an_owner_works_beside_an_administrators_and_other_roles_objects() {
    let setup =
        "ALTER ROLE {db}_login CREATEDB; ALTER DATABASE {db} OWNER TO {db}_login; CREATE EXTENSION pg_stat_statements;
        CREATE FUNCTION watch() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN END';
        CREATE EVENT TRIGGER watch ON ddl_command_end EXECUTE FUNCTION watch();
        CREATE SCHEMA theirs AUTHORIZATION {db}_other; CREATE TABLE public.private (id serial);
        SET ROLE {db}_other; CREATE TABLE theirs.schema_migrations (version varchar PRIMARY KEY);
        ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO PUBLIC;";
    let Some(site) = Site::new(Kind::Postgres, setup) else { return };
    let url = site.0.db.url();
    site.works(url, "");
    site.sql("CREATE TABLE theirs.later (id int); CREATE SCHEMA closed; CREATE EXTENSION pgstattuple;");
    site.run(&["verify"]).ok();
    site.run(&["backup"]).ok().says("the schema theirs").says("public.private");
    site.rehearses(url, "CREATE EXTENSION IF NOT EXISTS pg_stat_statements;");

    // A role that may read only the ledger still checks the tables, and gets no backup without them.
    site.sql(
        "GRANT USAGE ON SCHEMA _instep TO {db}_other; GRANT SELECT ON ALL TABLES IN SCHEMA _instep TO {db}_other;",
    );
    site.run_as("{db}_other", url, &["verify"]).ok();
    site.run_as("{db}_other", url, &["backup"]).exits(1).says("permission denied");
    site.sql("ALTER TABLE users ADD by_hand int;");
    site.run_as("{db}_other", url, &["verify"]).exits(4).says("by_hand");
}

#[test]
fn rights_come_through_set_role() {
    for (setting, option, preamble) in [
        ("", "-c role={db}_owner", ""),
        ("ALTER ROLE {db}_login SET role = {db}_owner;", "", ""),
        ("ALTER ROLE {db}_login IN DATABASE {db} SET role = {db}_owner;", "", ""),
        ("", "", "SET ROLE {db}_owner;"),
    ] {
        let Some(site) = Site::new(Kind::Postgres, &format!("{THROUGH_OWNER} {setting}")) else { return };
        let db = &site.0.db;
        let url = if option.is_empty() { db.url().to_owned() } else { db.url_with("options", &site.named(option)) };
        let backup = site.works(&url, preamble);
        assert_eq!(site.sql("SELECT tableowner FROM pg_tables WHERE tablename = 'users';"), site.named("{db}_owner"));
        site.rehearses(&url, preamble);
        site.sql("DELETE FROM users;");
        site.run_as("{db}_login", &url, &["restore", &backup, "--destructive-force"]).ok();
        assert_eq!(site.sql("SELECT name FROM users;"), "ann");
    }
}

#[test]
fn a_migration_has_only_the_rights_that_psql_would_give_it() {
    let Some(site) = Site::new(Kind::Postgres, &format!("{THROUGH_OWNER} REVOKE CREATE ON SCHEMA public FROM PUBLIC;"))
    else {
        return;
    };
    site.0.migration("1_users", USERS, "");
    site.run(&["deploy", "--no-backup"]).exits(1).says("permission denied");
}

#[test]
fn the_ledger_and_the_tables_may_have_different_owners() {
    let setup =
        "ALTER ROLE {db}_login NOINHERIT CREATEDB; GRANT {db}_owner TO {db}_login; ALTER DATABASE {db} OWNER TO {db}_login;
        GRANT CREATE ON SCHEMA public TO {db}_owner;";
    let Some(site) = Site::new(Kind::Postgres, setup) else { return };
    site.works(site.0.db.url(), "SET ROLE {db}_owner;");
    site.rehearses(site.0.db.url(), "SET ROLE {db}_owner;");
}

#[test]
fn tenants_have_rights_on_their_own_schemas_only() {
    let setup = "CREATE SCHEMA AUTHORIZATION {db}_login; CREATE SCHEMA b AUTHORIZATION {db}_other;
        ALTER ROLE {db}_other SET search_path = b;";
    let Some(site) = Site::new(Kind::Postgres, setup) else { return };
    site.0.migration("1_users", USERS, "");
    for role in ["{db}_login", "{db}_other"] {
        site.run_as(role, site.0.db.url(), &["deploy"]).ok().says("+ 1_users");
        let backup = site.run_as(role, site.0.db.url(), &["backup", "--json"]).ok().never_says("warning").json();
        site.run_as(role, site.0.db.url(), &["restore", backup["backup"].as_str().unwrap(), "--destructive-force"])
            .ok();
        site.run_as(role, site.0.db.url(), &["verify"]).ok();
    }
    assert!(site.0.db.has_table(&site.named("{db}_login.users")) && site.0.db.has_table("b.users"));
}

#[test]
fn a_mariadb_user_has_rights_on_one_database_or_through_a_role() {
    let through_role = "GRANT ALL ON {db}.* TO {db}_owner; GRANT {db}_owner TO {db}_login@'127.0.0.1';";
    let default = Kind::Mariadb.flavour("SET DEFAULT ROLE {db}_owner ⟦FOR¦TO⟧ {db}_login@'127.0.0.1';");
    let code =
        "CREATE OR REPLACE VIEW one AS SELECT 1 AS n; DROP PROCEDURE IF EXISTS p; CREATE PROCEDURE p() SELECT 1;";
    for setup in ["GRANT ALL ON {db}.* TO {db}_login@'127.0.0.1';", &format!("{through_role} {default}")] {
        let Some(site) = Site::new(Kind::Mariadb, setup) else { return };
        site.works(site.0.db.url(), code);
        site.run(&["verify", "--schemas", &site.named("{db}*")]).ok().never_says("not checked");
    }
    let Some(site) = Site::new(Kind::Mariadb, through_role) else { return };
    site.0.migration("1_users", USERS, "");
    site.run(&["deploy"]).exits(1).says("SET DEFAULT ROLE");
    site.0.migration("2_age", &site.named(&format!("SET ROLE {{db}}_owner; {ADD_AGE}")), "");
    site.run(&["deploy", "--no-backup"]).ok().says("+ 2_age");
    site.run(&["verify"]).ok().never_says("not checked");
}
