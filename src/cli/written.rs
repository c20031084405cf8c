//! Prints a migration that a command has written.

use super::Context;
use super::output::{self, GREEN, paint, short_path};
use crate::Result;
use crate::author::Written;

/// Prints its warnings, and then either JSON with `facts`, or `heading` and its files. Returns whether it was text.
pub fn print(ctx: &Context, written: &Written, mut facts: serde_json::Value, heading: impl FnOnce()) -> Result<bool> {
    written.warnings.iter().for_each(output::warn);
    let files: Vec<String> = written.files.iter().map(|path| short_path(path)).collect();
    if ctx.json {
        facts["name"] = written.name.as_str().into();
        facts["files"] = files.into();
        facts["warnings"] = written.warnings.clone().into();
        return output::json(&facts).map(|()| false);
    }
    heading();
    files.iter().for_each(|file| say!("  {} {file}", paint(GREEN, "created")));
    Ok(true)
}
