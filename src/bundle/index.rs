//! The JSON index in which a vendor lists its bundles.

use std::io::ErrorKind;
use std::path::Path;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use super::manifest::{Content, Release, check_version};
use crate::{Error, Result, partial};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

/// One bundle of an index.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Listing {
    #[serde(flatten)]
    pub release: Release,
    /// Where it is. In the index this may be relative to the index.
    pub url: String,
    #[serde(flatten)]
    pub content: Content,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Index {
    pub bundles: Vec<Listing>,
}

impl Index {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let index: Self = serde_json::from_slice(bytes)
            .map_err(|cause| Error::input(format!("it is not an index of bundles: {cause}")))?;
        for Listing { release, content, .. } in &index.bundles {
            check_version(&release.version)?;
            if !is_sha256(&content.sha256) {
                return Err(Error::input(format!("the checksum of {} is not a SHA-256", release.version)));
            }
        }
        Ok(index)
    }

    /// An index that does not exist yet is empty.
    pub fn read(path: &Path) -> Result<Self> {
        match std::fs::read(path) {
            Ok(bytes) => Self::parse(&bytes).map_err(|error| error.context(path.display())),
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(Self::default()),
            Err(cause) => Err(Error::io("read", path, cause)),
        }
    }

    /// Lists the zip at `bundle`, in place of an earlier one of that name, and writes the index to `path`.
    pub fn add(mut self, path: &Path, bundle: &Path, release: Release, content: Content) -> Result<()> {
        let below = path.parent().and_then(|folder| bundle.strip_prefix(folder).ok());
        let parts = below.or(bundle.file_name().map(Path::new)).into_iter().flatten();
        let parts = parts.map(|part| utf8_percent_encode(&part.to_string_lossy(), ESCAPED).to_string());
        let url = parts.collect::<Vec<_>>().join("/");
        self.bundles.retain(|listing| listing.url != url);
        self.bundles.push(Listing { release, url, content });
        self.bundles.sort_by(|a, b| a.release.order(&b.release));
        partial::write_json(path, &self, partial::PLAIN)
    }
}

pub fn is_sha256(text: &str) -> bool {
    text.len() == 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}
