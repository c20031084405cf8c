//! The workflows that write to the migrations directory.

mod files;
mod new;
mod save;

pub use new::new;
pub use save::{Action, FileChange, save};
