//! Waiting until connections are over.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex, PoisonError, Weak};

use tokio::runtime;
use tokio::sync::watch;

static BY_RUNTIME: LazyLock<Mutex<HashMap<runtime::Id, Weak<Tracker>>>> = LazyLock::new(Mutex::default);

/// Waits until every connection on this runtime is over, so that a program can drop its
/// connections and still have them delivered before it exits.
///
/// A connection that the program still holds keeps this waiting until the peer ends it. A dropped
/// one does until it is delivered or fails, and only [`close`](crate::Connection::close) tells
/// which. Cancel-safe.
///
/// ```no_run
/// # use tokio::io::AsyncWriteExt;
/// # async fn example(config: vx_transport::Config) -> std::io::Result<()> {
/// let mut connection = vx_transport::Connection::connect("localhost:5301", config).await?;
/// connection.write_all(b"last words").await?;
/// drop(connection);
/// vx_transport::wait_idle().await;
/// # Ok(())
/// # }
/// ```
///
/// # Panics
///
/// Outside a tokio runtime.
pub async fn wait_idle() {
    Tracker::of_this_runtime().wait_idle().await;
}

/// Counts the connections that have been handed to the application and are not over.
#[derive(Debug, Default)]
pub(super) struct Tracker(watch::Sender<()>);

/// One connection's entry in a [`Tracker`], until it is dropped.
pub(super) struct Tracked {
    _entry: watch::Receiver<()>,
    _tracker: Arc<Tracker>,
}

impl Tracker {
    pub fn of_this_runtime() -> Arc<Self> {
        let id = runtime::Handle::current().id();
        let mut trackers = BY_RUNTIME.lock().unwrap_or_else(PoisonError::into_inner);
        trackers.get(&id).and_then(Weak::upgrade).unwrap_or_else(|| {
            let tracker = Arc::default();
            trackers.retain(|_, tracker| tracker.strong_count() > 0);
            trackers.insert(id, Arc::downgrade(&tracker));
            tracker
        })
    }

    pub fn track(self: &Arc<Self>) -> Tracked {
        Tracked { _entry: self.0.subscribe(), _tracker: self.clone() }
    }

    pub async fn wait_idle(&self) {
        self.0.closed().await;
    }
}
