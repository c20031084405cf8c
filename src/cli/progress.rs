//! The progress of a backfill or of `deploy --clone`. It is shown only on a terminal.

use std::io::IsTerminal;
use std::sync::{Mutex, PoisonError};

use indicatif::{ProgressBar, ProgressStyle};

use crate::engine::Stage;

const TEMPLATE: &str = "  backfill {prefix} [{bar:30}] {human_pos} of {human_len} rows, {eta} left";

static BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);

pub fn show(table: &str, done: u64, total: u64) {
    let mut bar = BAR.lock().unwrap_or_else(PoisonError::into_inner);
    let bar = bar.get_or_insert_with(|| {
        let style = ProgressStyle::with_template(TEMPLATE).unwrap_or_else(|_| ProgressStyle::default_bar());
        ProgressBar::new(total)
            .with_style(style.progress_chars("=> "))
            .with_prefix(table.to_owned())
            .with_position(done)
    });
    bar.set_position(done.min(total));
}

pub fn clear() {
    if let Some(bar) = BAR.lock().unwrap_or_else(PoisonError::into_inner).take() {
        bar.finish_and_clear();
    }
}

/// Tells someone at a terminal why the application is waiting.
pub fn announce(stage: Stage) {
    let line = match stage {
        Stage::Blocked => "writers are kept out; copying",
        Stage::Copied => "migrating the clone",
        Stage::Migrated => "swapping",
        Stage::Moved | Stage::Swapped => return,
    };
    if std::io::stderr().is_terminal() {
        note!("instep: {line}");
    }
}
