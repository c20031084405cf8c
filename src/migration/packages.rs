//! The names of packages, which are directories beside the main one. All form one set, in which their migrations are
//! called `package/NAME`, so that planning and running need not know of them.

use crate::{Error, Result};

/// What the main set is called where a package's name is expected.
pub const MAIN: &str = "main";

/// The package of a migration with this whole name, and its name within that.
pub fn split_name(name: &str) -> (&str, &str) {
    name.split_once('/').unwrap_or((MAIN, name))
}

/// The whole name of a package's migration.
pub fn join_name(package: &str, name: &str) -> String {
    if package == MAIN { name.to_owned() } else { format!("{package}/{name}") }
}

/// Refuses a name that could not be told from the main set, or be a folder of stamps.
pub fn check_package_name(name: &str) -> Result<()> {
    let is_plain = |c: char| c.is_alphanumeric() || matches!(c, '_' | '-' | '.');
    if name.eq_ignore_ascii_case(MAIN) {
        Err(Error::input(format!("a package cannot be called `{MAIN}`, which means the main set")))
    } else if name.starts_with(char::is_alphanumeric) && name.chars().all(is_plain) {
        Ok(())
    } else {
        Err(Error::input(format!("{name:?} cannot name a package")).hint("use letters, digits, `_`, `-` and `.`"))
    }
}
