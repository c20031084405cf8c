//! Decides what a run does, in what order, and in which transactions. Pure.

pub mod footprint;
pub mod order;
mod policy;
pub mod transactions;

pub use policy::{Atomicity, RunPolicy, Target};
