//! What every run is made of, on a dev database and on a protected one: a migration's statements, typed
//! operations, backfills, upgraders, derived DDL, and the record of each in the ledger.
//!
//! Nothing here copies a table or puts rows back.

mod backfill;
pub mod constants;
mod context;
mod drift;
mod mover;
pub mod notices;
pub mod parsed;
pub mod record;
mod report;
mod retry;
pub mod risk;
mod settings;
pub mod typed;
pub mod upgrade;

pub use backfill::Backfiller;
pub use context::RunContext;
pub use drift::DriftCheck;
pub use mover::SchemaMover;
pub use parsed::{Applied, ParsedMigration};
pub use report::{Action, BatchReport, DownFault, LockReport, Movement, Report, StepReport, Tally};
pub use retry::LockRetry;
pub use settings::{Archive, Event, Settings};
