//! The workflows that write to the migrations directory.

mod alter;
mod blueprint;
mod bootstrap;
mod capture;
pub(crate) mod files;
mod new;
mod save;
mod squash;
mod stamp;
mod written;

pub use alter::{Alteration, Altered};
pub use bootstrap::{Bootstrapped, bootstrap};
pub use capture::{Ask, Captured, Guess, Renames, capture, discard};
pub use new::new;
pub use save::{Action, FileChange, save};
pub use squash::{Squashed, squash};
pub use stamp::stamp;
pub(crate) use stamp::write_stamp;
pub use written::Written;
