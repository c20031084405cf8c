//! Fingerprints of a migration. Ledgers and stamps store them, so they must never change.

use std::fmt;

use sha2::{Digest, Sha256};

use super::{Operation, SourceFile};

/// A SHA-256 in hexadecimal.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
pub struct Checksum(String);

impl Checksum {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The checksum of the operations' texts, whatever white space ends their lines.
    pub(crate) fn of_operations(operations: &[Operation]) -> Self {
        let mut hash = Sha256::new();
        for (index, text) in operations.iter().map(Operation::text).enumerate() {
            if index > 0 {
                hash.update([0]);
            }
            for line in text.trim_end().lines() {
                hash.update(line.trim_end());
                hash.update("\n");
            }
        }
        Self(hex::encode(hash.finalize()))
    }

    /// The checksum of the first `count` operations.
    pub(crate) fn of_first(operations: &[Operation], count: usize) -> Self {
        Self::of_operations(operations.get(..count).unwrap_or(operations))
    }

    /// The checksum of the files' exact paths and bytes.
    pub(super) fn of_files(files: &[SourceFile]) -> Self {
        let mut hash = Sha256::new();
        for part in files.iter().flat_map(|file| [file.path.as_bytes(), &file.bytes]) {
            hash.update((part.len() as u64).to_be_bytes());
            hash.update(part);
        }
        Self(hex::encode(hash.finalize()))
    }
}

impl From<String> for Checksum {
    fn from(hex: String) -> Self {
        Self(hex)
    }
}

impl fmt::Display for Checksum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
