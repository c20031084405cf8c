//! An identifier whose letter case does not count.

use std::ops::Deref;

/// An identifier with its ASCII letters folded to lower case, so that two spellings of one name are equal.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ident(String);

impl Ident {
    pub fn new(name: &str) -> Self {
        Self(name.to_ascii_lowercase())
    }
}

impl Deref for Ident {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}
