//! The workflows that write to the migrations directory.

mod files;
mod new;

pub use new::new;
