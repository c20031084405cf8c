//! The `instep` command.

/// A switch makes and drops many small values, on which glibc's allocator spends a fifth of its time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    instep::internals::main()
}
