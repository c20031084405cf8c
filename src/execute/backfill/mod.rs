//! Updates the rows of a table in small batches, while the application goes on writing.

mod pace;
mod plan;
mod walk;

pub use walk::Backfiller;
