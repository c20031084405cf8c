//! What every run is made of, on a dev database and on a protected one: a migration's statements, typed
//! operations, backfills, upgraders, derived DDL, and the record of each in the ledger.
//!
//! Nothing here copies a table or puts rows back.

mod agenda;
mod backfill;
pub mod constants;
pub mod drift;
mod executor;
pub mod notices;
pub mod program;
pub mod record;
mod report;
mod retry;
pub mod risk;
mod settings;
pub mod typed;
pub mod upgrade;

pub use agenda::{Agenda, Turnstile};
pub use backfill::Backfiller;
pub use drift::DriftCheck;
pub use executor::{Executor, TEMP_NAME_PREFIX};
pub use program::{Applied, Program};
pub use record::Recorder;
pub use report::{Action, BatchReport, DownFault, LockReport, Movement, Report, StepReport, Tally};
pub use retry::Patience;
pub use settings::{Archive, Event, Notify, Settings};
