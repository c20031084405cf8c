//! How large a batch is, and how long to rest after it.

use std::time::{Duration, Instant};

use crate::migration::Backfill;

const FIRST_BATCH: u64 = 1000;
const LARGEST_BATCH: u64 = 50_000;
/// How long a batch of no given size should hold its locks.
const TARGET: Duration = Duration::from_millis(100);

pub(super) struct Pace {
    /// The rows of the next batch.
    pub size: u64,
    is_fixed: bool,
    pause: Duration,
    breather: Duration,
    rested: Instant,
}

impl Pace {
    /// `breather` is the least rest after each second of work.
    pub fn new(backfill: &Backfill, breather: Duration) -> Self {
        Self {
            size: backfill.batch.map_or(FIRST_BATCH, u64::from),
            is_fixed: backfill.batch.is_some(),
            pause: Duration::from_millis(backfill.pause_ms.into()),
            breather,
            rested: Instant::now(),
        }
    }

    /// Rests after a batch that took this long, and sizes the next.
    pub fn rest(&mut self, took: Duration) {
        if !self.is_fixed {
            self.size = resized(self.size, took);
        }
        let is_due = self.rested.elapsed() >= Duration::from_secs(1);
        std::thread::sleep(if is_due { self.pause.max(self.breather) } else { self.pause });
        if is_due {
            self.rested = Instant::now();
        }
    }
}

/// It grows slowly, since a quick batch may only have met rows that needed no change.
fn resized(size: u64, took: Duration) -> u64 {
    let factor = (TARGET.as_secs_f64() / took.as_secs_f64()).clamp(0.25, 2.0);
    ((size as f64 * factor) as u64).clamp(FIRST_BATCH / 10, LARGEST_BATCH)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_grows_when_quick_and_shrinks_when_slow() {
        let sizes = [(1000, 0), (1000, 100), (1000, 200), (200, 9000), (40_000, 1)];
        assert_eq!(sizes.map(|(size, ms)| resized(size, Duration::from_millis(ms))), [2000, 1000, 500, 100, 50_000]);
    }
}
