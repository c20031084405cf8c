//! Two jobs at once.

/// What the main thread has on Linux and macOS.
const MAIN_STACK: usize = 8 << 20;

/// Does both at once, and gives both outcomes.
pub fn alongside<A: Send, B>(aside: impl FnOnce() -> A + Send, here: impl FnOnce() -> B) -> (A, B) {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(MAIN_STACK).spawn_scoped(scope, aside);
        let (thread, outcome) = (thread.expect("the system has no thread left"), here());
        (thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), outcome)
    })
}
