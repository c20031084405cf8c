//! Collects the server's notices, which sqlx hands out only as `tracing` events.

use std::cell::RefCell;
use std::fmt;
use std::sync::LazyLock;

use tracing::field::{Field, Visit};
use tracing::span::{Attributes, Id, Record};
use tracing::subscriber::NoSubscriber;
use tracing::{Dispatch, Event, Level, Metadata, Subscriber, dispatcher};

use crate::engine::{Notice, Severity, trace};

thread_local! {
    static HEARD: RefCell<Vec<Notice>> = const { RefCell::new(Vec::new()) };
    /// The subscriber that [`during`] has displaced, which still gets instep's own events.
    static DISPLACED: RefCell<Dispatch> = RefCell::new(Dispatch::none());
}

/// While only one subscriber exists, `tracing` lets the first thread that reaches an event decide for good
/// whether anyone wants it. The second one here has it ask them all.
static SUBSCRIBERS: LazyLock<[Dispatch; 2]> =
    LazyLock::new(|| [Dispatch::new(Listener), Dispatch::new(NoSubscriber::new())]);

/// Does `work`, and also returns the notices that came to this thread's connections meanwhile.
pub(super) fn during<T>(work: impl FnOnce() -> T) -> (T, Vec<Notice>) {
    // `tracing` passes events on to the `log` crate only until the first subscriber is set. An application
    // that counts on that keeps its log, and finds the notices there.
    if log::max_level() != log::LevelFilter::Off && !dispatcher::has_been_set() {
        return (work(), Vec::new());
    }
    DISPLACED.set(dispatcher::get_default(Dispatch::clone));
    let outcome = dispatcher::with_default(&SUBSCRIBERS[0], work);
    DISPLACED.set(Dispatch::none());
    (outcome, HEARD.take())
}

struct Listener;

impl Subscriber for Listener {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target() == "sqlx::postgres::notice"
            || metadata.target() == trace::TARGET && DISPLACED.with_borrow(|other| other.enabled(metadata))
    }

    fn event(&self, event: &Event<'_>) {
        if event.metadata().target() == trace::TARGET {
            return DISPLACED.with_borrow(|other| other.event(event));
        }
        let severity = if *event.metadata().level() <= Level::WARN { Severity::Warning } else { Severity::Notice };
        let mut notice = Notice { severity, message: String::new() };
        event.record(&mut notice);
        HEARD.with_borrow_mut(|heard| notice.add_to(heard));
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}

impl Visit for Notice {
    fn record_str(&mut self, _: &Field, text: &str) {
        self.message += text;
    }

    fn record_debug(&mut self, _: &Field, value: &dyn fmt::Debug) {
        self.message += &format!("{value:?}");
    }
}
