//! What the receiver's three threads share.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::destination::Destination;
use super::metadata::Setter;
use crate::transfer::job::Rules;
use crate::transfer::pattern::Filter;
use crate::transfer::tree::{Cursor, Place};

pub struct Shared {
    pub destination: Destination,
    pub setter: Setter,
    pub filter: Filter,
    /// How many entries have been inspected, and how many settled.
    pub inspected: AtomicU64,
    pub settled: AtomicU64,
    /// Spans and chunks about files that the sender has not come to.
    pub held: AtomicUsize,
    /// The fastest that content has arrived, in bytes a second.
    pub peak_rate: AtomicU64,
    /// While the sender is silent, its next attempt may already be using the folders.
    pub is_sender_silent: AtomicBool,
    /// Whether the last entry has been settled.
    pub is_complete: AtomicBool,
    follows_links: bool,
    /// The folders that were made ahead of their contents, by the number of their entry.
    unfinished: Mutex<BTreeMap<u64, Place>>,
}

impl Shared {
    pub fn new(destination: Destination, rules: &Rules) -> anyhow::Result<Self> {
        let (inspected, settled, held, peak_rate, is_sender_silent, is_complete, unfinished) =
            Default::default();
        Ok(Self {
            destination,
            setter: Setter::new(rules),
            filter: Filter::new(&rules.filter)?,
            inspected,
            settled,
            held,
            peak_rate,
            is_sender_silent,
            is_complete,
            follows_links: rules.follows_target_links(),
            unfinished,
        })
    }

    pub fn cursor(&self) -> Cursor {
        Cursor::new(Some(Arc::clone(&self.destination.dir)), self.follows_links)
    }

    pub fn unfinished(&self) -> MutexGuard<'_, BTreeMap<u64, Place>> {
        self.unfinished.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Shared {
    /// Once all three threads have stopped, a copy that was cut short removes its empty folders.
    fn drop(&mut self) {
        if self.is_complete.load(Ordering::Relaxed) || self.is_sender_silent.load(Ordering::Relaxed) {
            return;
        }
        let mut cursor = self.cursor();
        for place in self.unfinished().values().rev() {
            let _ = cursor.open(&place.folder).and_then(|dir| dir.remove_dir(&place.name));
        }
        self.destination.remove_if_empty();
    }
}
