//! What the tests stand on: real databases, real repositories, and the engines' own tools as judges.

/// Makes one test for each engine from each `fn name(kind: Kind)`: `name::sqlite`, `name::postgres`
/// and `name::mariadb`. It takes whole functions, or the names of functions defined beside it.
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
    ($($(#[$meta:meta])* fn $name:ident($kind:ident: $type:ty) $body:block)+) => {$(
        $(#[$meta])*
        fn $name($kind: $type) $body

        on_every_engine!($name);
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

pub use application::{BANK, fill_bank, with_application};
pub use db::{Db, Kind};
pub use relay::Relay;
pub use repo::Repo;
pub use run::Run;
#[cfg(target_os = "linux")]
pub use server::{Server, has_state, signal, wait_until};
pub use tool::{has_tool, skip};
