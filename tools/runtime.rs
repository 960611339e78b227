//! The async runtime, and the signals that stop a tool.

use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// How many threads a runtime has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Threads {
    /// The fastest for a single connection: no wake-up crosses cores.
    One,
    OnePerCore,
}

/// Completes at the next SIGINT or SIGTERM. Both are caught from the call on, not the first poll.
pub fn interrupted() -> impl Future<Output = ()> + Send + use<> {
    let signals = (signal(SignalKind::interrupt()), signal(SignalKind::terminate()));
    async move {
        // Without handlers, the signals still end the process.
        let (Ok(mut interrupt), Ok(mut terminate)) = signals else { return std::future::pending().await };
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}

/// A token that the next SIGINT or SIGTERM cancels.
pub fn cancelled_on_interrupt() -> CancellationToken {
    let (token, interrupt) = (CancellationToken::new(), interrupted());
    let guard = token.clone().drop_guard();
    tokio::spawn(async move {
        interrupt.await;
        drop(guard);
    });
    token
}

/// Runs `work` on a new runtime, and leaves behind any blocking call, such as a stuck name look-up.
pub fn block_on<T>(threads: Threads, work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let mut builder = match threads {
        Threads::One => Builder::new_current_thread(),
        Threads::OnePerCore => Builder::new_multi_thread(),
    };
    #[cfg(target_os = "linux")]
    builder.on_thread_park(crate::time_slice::shorten_if_host_is_busy);
    let runtime = builder.enable_all().build()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}
