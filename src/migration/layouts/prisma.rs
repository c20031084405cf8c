//! Prisma: a folder with `migration.sql`, and a `down.sql` that only instep runs.

use super::{Convention, Draft, Scheme};

pub struct Prisma;

impl Convention for Prisma {
    fn folder_up(&self) -> Option<&'static str> {
        Some("migration.sql")
    }

    fn scheme(&self) -> Option<Scheme> {
        Some(Scheme::Text)
    }

    fn exclusive_version(&self, _: &str) -> Option<String> {
        None
    }

    fn draft(&self, draft: &Draft<'_>) -> Vec<(String, String)> {
        draft.pair(format!("{}/migration.sql", draft.name), format!("{}/down.sql", draft.name), false)
    }
}
