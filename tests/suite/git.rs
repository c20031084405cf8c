//! The git wrapper gives the same answers through libgit2 and through the git command.

use std::os::unix::fs::symlink;

use instep::internals::git::{Repository, Source};

use crate::support::{Db, Kind, Repo};

fn shown(repository: &Repository, source: Source<'_>) -> Vec<String> {
    let files = repository.files(source, &repository.worktree().join("migrations")).unwrap();
    files.iter().map(|file| format!("{}={}", file.path, String::from_utf8_lossy(&file.bytes))).collect()
}

fn fill(repo: &Repo) {
    repo.remove("migrations/.gitkeep");
    repo.write("migrations/1 é*/up.sql", "one\n\0");
    repo.write("migrations/2.sql", "");
    repo.write("migrations.old/9.sql", "a neighbour");
    repo.write("shared.sql", "three");
    symlink("../shared.sql", repo.path("migrations/3.sql")).unwrap();
    repo.commit("Fill");
}

const FILLED: [&str; 3] = ["1 é*/up.sql=one\n\0", "2.sql=", "3.sql=three"];

#[test]
fn files_of_a_revision_and_of_the_index() {
    for format in ["--object-format=sha1", "--object-format=sha256"] {
        let repo = Repo::with(Db::new(Kind::Sqlite), &[format]);
        fill(&repo);
        repo.write("migrations/2.sql", "staged");
        repo.git(&["add", "-A"]);
        repo.write("migrations/2.sql", "on disk");
        repo.write("migrations/4.sql", "only intended");
        repo.git(&["add", "--intent-to-add", "migrations/4.sql"]);

        let repository = Repository::discover(&repo.path("migrations")).unwrap().unwrap();
        assert_eq!(shown(&repository, Source::Revision("main")), FILLED);
        assert_eq!(shown(&repository, Source::Index), [FILLED[0], "2.sql=staged", FILLED[2]]);
        let file = |revision| repository.file(Source::Revision(revision), &repo.path("shared.sql"));
        assert_eq!((file("HEAD").unwrap(), file("HEAD~").unwrap()), (Some(b"three".to_vec()), None));
        assert!(file("--nonsense").unwrap_err().message().contains("no revision called --nonsense"));

        let id = |revision, dir| repository.tree_id(revision, &repo.path(dir)).unwrap().map(|id| format!("{id}\n"));
        assert_eq!(id("HEAD", "migrations"), Some(repo.git(&["rev-parse", "HEAD:migrations"]).stdout));
        assert_eq!((id("HEAD", "missing/too"), id("HEAD~5", "migrations")), (None, None));
    }
}

#[test]
fn a_sparse_index_of_a_partial_clone() {
    let repo = Repo::new(Kind::Sqlite);
    fill(&repo);
    repo.git(&["config", "uploadpack.allowFilter", "true"]);
    repo.git(&[
        "clone",
        "-q",
        "--filter=blob:none",
        "--sparse",
        &format!("file://{}", repo.root.display()),
        "../clone",
    ]);
    repo.git(&["-C", "../clone", "sparse-checkout", "set", "--sparse-index", "migrations.old"]);
    let repository = Repository::discover(&repo.home.join("clone")).unwrap().unwrap();
    assert_eq!(shown(&repository, Source::Index), FILLED);
    assert_eq!(shown(&repository, Source::Revision("HEAD")), FILLED);
}
