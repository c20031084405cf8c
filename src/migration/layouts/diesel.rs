//! Diesel: a folder with `up.sql`, `down.sql` and perhaps `metadata.toml`.

use super::{Convention, Draft, Placeholders, Scheme, Script, SourceFile};
use crate::Result;
use crate::migration::version::diesel_version;

pub struct Diesel;

impl Convention for Diesel {
    fn folder_up(&self) -> Option<&'static str> {
        Some("up.sql")
    }

    fn prepare(&self, script: &mut Script, files: &[SourceFile], _: &Placeholders) -> Result<Placeholders> {
        if let Some(metadata) = files.iter().find(|file| file.name().eq_ignore_ascii_case("metadata.toml")) {
            script.transaction &= !metadata.turns_off("run_in_transaction")?;
        }
        Ok(Placeholders::new())
    }

    fn scheme(&self) -> Option<Scheme> {
        Some(Scheme::Diesel)
    }

    fn version(&self, name: &str) -> Option<String> {
        Some(diesel_version(name))
    }

    fn exclusive_version(&self, name: &str) -> Option<String> {
        self.version(name)
    }

    fn draft(&self, draft: &Draft<'_>) -> Vec<(String, String)> {
        draft.pair(format!("{}/up.sql", draft.name), format!("{}/down.sql", draft.name), true)
    }
}
