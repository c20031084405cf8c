//! A directory's files, compiled into the program or read from disk.

use std::path::Path;

use include_dir::{Dir, DirEntry};

use super::{SourceFile, directory};
use crate::{Error, Result};

/// Compiles a directory into the program, as [`Files`](crate::Files).
///
/// Start the path with `$CARGO_MANIFEST_DIR`. Cargo notices an edited file by itself, and a new one
/// only if `build.rs` prints `cargo::rerun-if-changed=migrations`.
#[macro_export]
macro_rules! embed {
    ($path:tt) => {{
        use $crate::include_dir;
        $crate::Files::embedded(&include_dir::include_dir!($path))
    }};
}

/// The files of a directory of migrations or of stamps.
#[derive(Debug, Clone, Default)]
pub struct Files(pub(crate) Vec<SourceFile>);

impl Files {
    /// Reads a directory now. [`embed!`](crate::embed) does so at compile time.
    pub fn read(dir: impl AsRef<Path>) -> Result<Self> {
        let dir = dir.as_ref();
        std::fs::metadata(dir).map_err(|cause| Error::io("read the directory", dir, cause))?;
        directory::read(dir).map(Self)
    }

    #[doc(hidden)]
    pub fn embedded(dir: &Dir<'_>) -> Self {
        let files = dir.entries().iter().flat_map(|entry| match entry {
            DirEntry::Dir(dir) => Self::embedded(dir).0,
            DirEntry::File(file) => {
                vec![SourceFile { path: file.path().to_string_lossy().into_owned(), bytes: file.contents().to_vec() }]
            }
        });
        Self(files.collect())
    }
}
