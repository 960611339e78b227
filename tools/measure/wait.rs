//! A deadline that may not exist, for `select!`.

use tokio::time::{Instant, sleep_until};

/// Completes at `deadline`, or without one, never.
pub async fn at(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}
