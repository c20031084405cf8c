//! Running two jobs at once.

/// The size of the main thread's stack on Linux and macOS.
const MAIN_STACK: usize = 8 << 20;

/// Runs `background` on a new thread and `foreground` on this one, and returns both results.
pub fn join<A: Send, B>(background: impl FnOnce() -> A + Send, foreground: impl FnOnce() -> B) -> (A, B) {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(MAIN_STACK).spawn_scoped(scope, background);
        let (thread, outcome) = (thread.expect("the system has no thread left"), foreground());
        (thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), outcome)
    })
}
