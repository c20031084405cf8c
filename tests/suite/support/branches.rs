//! Short ways to set up branches of migrations, and to look at rows.

use super::{Db, Kind, Repo, Run};

impl Kind {
    /// The one of three things that belongs to this engine.
    pub fn pick<T>(self, [sqlite, postgres, mariadb]: [T; 3]) -> T {
        match self {
            Self::Sqlite => sqlite,
            Self::Postgres => postgres,
            Self::Mariadb => mariadb,
        }
    }

    /// SQL with `$id` spelled as this engine's auto-numbered primary key.
    pub fn spell(self, sql: &str) -> String {
        let id = ["INTEGER PRIMARY KEY AUTOINCREMENT", "serial PRIMARY KEY", "INT AUTO_INCREMENT PRIMARY KEY"];
        sql.replace("$id", self.pick(id))
    }
}

impl Repo {
    /// A repository whose `main` has one migration, `1_base`, loaded into a dev database.
    #[track_caller]
    pub fn based(kind: Kind, up: &str) -> Self {
        Self::based_on(Db::new(kind), up)
    }

    /// The same with a given database.
    #[track_caller]
    pub fn based_on(db: Db, up: &str) -> Self {
        let repo = Self::with(db, &[]);
        repo.migration("1_base", &repo.db.kind.spell(up), "");
        repo.commit("Base");
        repo.init();
        repo
    }

    /// Starts a branch from `main` with one migration, which the commit's hook applies.
    #[track_caller]
    pub fn branch(&self, branch: &str, name: &str, up: &str, down: &str) -> Run {
        self.git(&["switch", "-qc", branch, "main"]);
        self.add(name, up, down)
    }

    /// Commits a migration, which the hook applies.
    #[track_caller]
    pub fn add(&self, name: &str, up: &str, down: &str) -> Run {
        self.migration(name, &self.db.kind.spell(up), &self.db.kind.spell(down));
        self.commit(name).says("in step (")
    }

    /// Switches to a branch with other migrations, and asserts that the hook's sync succeeded.
    #[track_caller]
    pub fn switch(&self, branch: &str) -> Run {
        self.git(&["switch", "-q", branch]).says("in step (")
    }

    /// The state of each migration, as `name:state` in the order of `ls`.
    pub fn states(&self) -> String {
        let listed = self.instep(&["ls", "--json", "--database-url", self.db.url()]).ok().json();
        let text = |entry: &serde_json::Value, field: &str| entry[field].as_str().unwrap().to_owned();
        let states = listed.as_array().unwrap().iter().map(|entry| text(entry, "name") + ":" + &text(entry, "state"));
        states.collect::<Vec<_>>().join(" ")
    }
}

impl Db {
    /// The rows of `SELECT {what}`, sorted, with a space between them.
    #[track_caller]
    pub fn rows(&self, what: &str) -> String {
        let text = self.sql(&format!("SELECT {what};")).replace("NULL", "");
        let mut rows: Vec<&str> = text.lines().collect();
        rows.sort_unstable();
        rows.join(" ")
    }
}
