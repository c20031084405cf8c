//! The workflows that write to the migrations directory.

mod alter;
mod bootstrap;
mod capture;
mod dump;
pub(crate) mod files;
mod new;
mod save;
mod squash;
mod stamp;
mod written;

pub use alter::{Alteration, Altered};
pub use bootstrap::{Bootstrapped, bootstrap};
pub use capture::{Captured, Guess, Renames, capture, discard, uncaptured};
pub use new::new;
pub use save::{Action, save};
pub use squash::{Squashed, squash};
pub use stamp::stamp;
pub(crate) use stamp::write_stamp;
pub use written::Written;
