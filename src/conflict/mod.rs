//! Finds migrations that were written without knowing of each other, and puts them in order.
//!
//! [`branches`] gathers the migrations of a tree and of the branches that it will meet. Their stamps
//! are committed, or come from a [`replay`] of their [`origin`]. Then [`pairs`] finds who is
//! concurrent, [`overlap`] finds what such a pair shares, and [`compatibility`] asks a scratch database
//! whether one can follow the other.

mod advice;
mod branches;
mod check;
mod checker;
mod compatibility;
mod finding;
mod journal;
mod loss;
mod origin;
mod overlap;
mod pairs;
mod replay;
mod resolve;
mod rules;
mod save;
mod squashes;
mod three_way;
mod tree;

pub use check::{check, check_after_rebase};
pub use finding::{Advice, Conflict, ConflictKind, Findings, Moved, Party};
pub use resolve::{Resolution, resolve};
pub use save::save_stamps;

use crate::engine::DatabaseUrl;
use crate::execute::Settings;

/// The files to check.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Subject {
    /// The files on disk.
    #[default]
    Worktree,
    /// The files that a commit made now would hold.
    Index,
    /// The files of a commit that is about to be pushed.
    Commit {
        id: String,
        /// The local branch that it is the tip of.
        branch: Option<String>,
    },
}

#[derive(Clone)]
pub struct Options {
    pub subject: Subject,
    /// The revision that stands in for upstream.
    pub against: Option<String>,
    /// Demand a fresh committed stamp of each of the branch's migrations.
    pub strict: bool,
    /// Also report committed stamps that collide in published history.
    pub published: bool,
    /// The database beside which scratch databases are made. It is never changed itself.
    pub url: DatabaseUrl,
    /// The settings of the scratch databases.
    pub settings: Settings,
}

impl Options {
    /// A check of the files on disk against upstream.
    pub fn new(url: DatabaseUrl, settings: Settings) -> Self {
        Self { subject: Subject::Worktree, against: None, strict: false, published: true, url, settings }
    }
}
