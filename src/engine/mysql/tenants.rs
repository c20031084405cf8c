//! The databases of a server as tenants.

use url::Url;

use super::connection::{Connection, cell};
use crate::Result;
use crate::engine::backup_and_swap::is_kept_name;
use crate::engine::tenants::Tenant;
use crate::engine::{DatabaseUrl, Options};

const SYSTEM: [&str; 4] = ["information_schema", "mysql", "performance_schema", "sys"];

/// Each database that the role can see, short of scratch databases, clones and those that a swap kept.
pub(in crate::engine) fn list(url: &Url, options: &Options) -> Result<Vec<Tenant>> {
    let rows = Connection::open(url, None, options)?.rows("SHOW DATABASES")?;
    let is_tenant =
        |name: &String| !SYSTEM.contains(&name.as_str()) && !name.starts_with("_instep_") && !is_kept_name(name);
    let tenant = |name: String| {
        let mut url = url.clone();
        url.path_segments_mut().ok()?.clear().push(&name);
        Some(Tenant { name, url: DatabaseUrl::Mysql(url), has_default_history: false })
    };
    Ok(rows.iter().map(|row| cell(row, 0)).filter(is_tenant).filter_map(tenant).collect())
}
