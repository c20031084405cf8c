//! Faults at each step of a command. The next run must end with the right schema and every row.
//!
//! `INSTEP_TEST_FAULTS=N` tries N places for each fault in place of a few, and every place if there are no more.

mod deploy;
mod files;
mod scratch;
mod server;
mod swap;
mod sync;
mod trap;

use fastrand::Rng;

use crate::support::wait_until;

/// Places from 1 to `steps`, one in each equal stretch. CI tries `few`.
fn places(steps: usize, few: usize, seed: u64) -> Vec<usize> {
    assert!(steps > 0, "no step was counted");
    let count = std::env::var("INSTEP_TEST_FAULTS").map_or(few, |count| count.parse().unwrap()).min(steps);
    let mut rng = Rng::with_seed(seed);
    (0..count).map(|stretch| 1 + rng.usize(steps * stretch / count..steps * (stretch + 1) / count)).collect()
}
