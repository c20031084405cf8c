//! The language of `alter`.

mod print;
