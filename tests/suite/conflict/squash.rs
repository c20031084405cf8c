//! Conflicts with migrations that a squash has taken in.

use super::{PHONE, follow, forked, names, try_commit};
use crate::support::{Kind, Repo};

fn squash(repo: &Repo) {
    repo.instep(&["squash", "start"]).ok();
    repo.commit("Squash");
}

#[test]
fn a_published_squash_hides_no_conflict() {
    let repo = forked(Kind::Sqlite);
    repo.migration("2_phone", PHONE, "");
    repo.commit("Phone");
    repo.git(&["switch", "-q", "main"]);
    squash(&repo);
    repo.git(&["switch", "-q", "feature"]);
    let refused = repo.try_git(&["merge", "--no-edit", "main"]).exits(1).says("upstream  3_email");
    follow(&repo, &refused);
    assert_eq!(names(&repo), "3_start 4_phone ");
    repo.instep(&["check", "--strict"]).ok();
    repo.assert_in_step();
}

#[test]
fn a_published_squash_hides_no_drop_and_invents_no_conflict() {
    let repo = Repo::new(Kind::Sqlite);
    repo.write("instep.toml", "constants = ['kinds']");
    repo.migration("1_base", "CREATE TABLE kinds (id int PRIMARY KEY); CREATE TABLE pets (id int);", "");
    repo.commit("Base");
    repo.git(&["branch", "feature"]);
    repo.migration("2_drop", "DROP TABLE pets; INSERT INTO kinds VALUES (1);", "");
    repo.init();
    squash(&repo);
    repo.git(&["switch", "-q", "feature"]);
    repo.migration("3_kind", "INSERT INTO kinds VALUES (2);", "");
    try_commit(&repo).ok();
    repo.migration("4_view", "CREATE VIEW all_pets AS SELECT id FROM pets;", "");
    try_commit(&repo).exits(1).says("4_view uses pets, which 2_drop drops");
}

#[test]
fn a_squash_of_the_branch_hides_no_conflict() {
    let repo = forked(Kind::Sqlite);
    repo.migration("2_phone", PHONE, "");
    repo.commit("Phone");
    squash(&repo);
    repo.instep(&["check"]).exits(3).says("yours     2_phone").says("inside the squash 2_start");
    repo.try_git(&["merge", "--no-edit", "main"]).exits(1);
    repo.instep(&["resolve"]).exits(3);
    repo.git(&["merge", "--abort"]);
    repo.git(&["revert", "--no-edit", "HEAD"]);
    follow(&repo, &repo.instep(&["check"]).exits(3));
    assert_eq!(names(&repo), "1_users 3_email 4_phone ");
}
