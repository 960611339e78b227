//! A limit that several connections draw on together.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// One holder's share of a common limit, given back on drop. The limit is advice to the holders:
/// they look before they take, so racing threads may overshoot it by one step each.
#[derive(Debug)]
pub(crate) struct Quota {
    limit: u64,
    held_by_all: Arc<AtomicU64>,
    held: u64,
}

impl Quota {
    pub fn new(limit: u64) -> Self {
        Self { limit, held_by_all: Arc::default(), held: 0 }
    }

    /// Another holder under the same limit.
    pub fn share(&self) -> Self {
        Self { limit: self.limit, held_by_all: self.held_by_all.clone(), held: 0 }
    }

    pub fn is_spent(&self) -> bool {
        self.held_by_all() >= self.limit
    }

    pub fn held_by_all(&self) -> u64 {
        self.held_by_all.load(Relaxed)
    }

    pub fn held(&self) -> u64 {
        self.held
    }

    pub fn take(&mut self, amount: u64) {
        self.held += amount;
        self.held_by_all.fetch_add(amount, Relaxed);
    }

    pub fn give_back(&mut self, amount: u64) {
        self.held -= amount;
        self.held_by_all.fetch_sub(amount, Relaxed);
    }
}

impl Drop for Quota {
    fn drop(&mut self) {
        self.give_back(self.held);
    }
}
