//! SQL as text: tokens, statements, and hints of what a statement touches. Pure.

mod analyze;
mod assignments;
mod block;
mod client;
mod cursor;
mod dialect;
mod gist;
mod hint;
mod ident;
mod keywords;
mod lexer;
mod mentions;
mod partitions;
mod pasted;
mod row_write;
mod server_wide;
mod spelling;
mod split;
mod statement;
mod token;
mod values;

pub use analyze::body_hints;
pub use assignments::assignments;
pub(crate) use cursor::{Cursor, TokenSlice, splice};
pub use dialect::Dialect;
pub use gist::gist;
pub use hint::{CopiedColumn, Hint, Name, Subject};
pub use ident::Ident;
pub use lexer::{code_tokens, tokens};
pub use mentions::{Mentions, mentions};
pub use partitions::PartitionList;
pub use pasted::{is_false_space, pasted_hint, pasted_hint_in_code, with_true_spaces};
pub use row_write::RowWrite;
pub use server_wide::{Removal, is_beyond_the_schema, removal};
pub use spelling::{same_definition, same_view, without_cast};
pub use split::{KEEP_COMMENTS, MAX_NESTING, split, split_from};
pub use statement::{Control, Statement, starts_with};
pub use token::{Token, TokenKind};
pub use values::ValuesList;

#[cfg(test)]
mod tests;
