//! What the tests stand on: real databases, real repositories, and the engines' own tools as judges.

/// Makes one test for each engine from each `fn name(kind: Kind)`: `name::sqlite`, `name::postgres`
/// and `name::mariadb`. A function that is left out of the list is dead code, which fails the build in CI.
macro_rules! on_every_engine {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            use $crate::support::Kind;

            #[test]
            fn sqlite() {
                super::$name(Kind::Sqlite);
            }

            #[test]
            fn postgres() {
                if Kind::Postgres.available() {
                    super::$name(Kind::Postgres);
                }
            }

            #[test]
            fn mariadb() {
                if Kind::Mariadb.available() {
                    super::$name(Kind::Mariadb);
                }
            }
        }
    )+};
}

mod application;
mod branches;
mod db;
mod dump;
pub mod hints;
mod relay;
mod repo;
mod run;
#[cfg(target_os = "linux")]
mod server;
mod tool;

use std::path::Path;

use instep::internals::migration::{Placeholders, Set, read_files};

pub use application::{BANK, fill_bank, with_application};
pub use db::{Db, Kind};
pub use relay::Relay;
pub use repo::Repo;
pub use run::Run;
#[cfg(target_os = "linux")]
pub use server::{Server, has_state, signal, wait_until};
pub use tool::{has_tool, skip};

/// The migrations of a directory, with no placeholders.
pub fn read_set(dir: &Path) -> instep::Result<Set> {
    Set::from_files(read_files(dir)?, &Placeholders::new())
}

/// The seeds that `INSTEP_TEST_SEEDS=FROM..TO` names, or else the `usual` ones.
pub fn seeds(usual: std::ops::Range<u64>) -> std::ops::Range<u64> {
    std::env::var("INSTEP_TEST_SEEDS").map_or(usual, |range| {
        let (from, to) = range.split_once("..").unwrap();
        from.parse().unwrap()..to.parse().unwrap()
    })
}
