//! The entries that have been offered and not yet settled, in order.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::transfer::stop::Stop;
use crate::transfer::tally::Item;
use crate::transfer::tree::{Attributes, Place};

#[derive(Default)]
pub struct Ledger(Mutex<State>);

#[derive(Clone)]
pub struct Entry {
    pub place: Place,
    pub attributes: Attributes,
    /// A file counts as skipped until its content is sent.
    pub item: Item,
    /// Wanted by the receiver, and not yet sent whole.
    is_owed: bool,
    xattrs: usize,
}

#[derive(Default)]
struct State {
    pending: VecDeque<Entry>,
    /// The number of the first pending entry.
    settled: u64,
    /// No entry before this one may be wanted any more.
    next_want: u64,
    /// The bytes of the pending entries' extended attributes.
    xattrs: usize,
}

impl Ledger {
    /// Gives the entry's number.
    pub fn offer(&self, place: Place, attributes: Attributes, item: Item, xattrs: usize) -> u64 {
        let mut state = self.lock();
        state.pending.push_back(Entry { place, attributes, item, is_owed: false, xattrs });
        state.xattrs += xattrs;
        state.settled + state.pending.len() as u64 - 1
    }

    pub fn xattrs(&self) -> usize {
        self.lock().xattrs
    }

    pub fn pending(&self) -> u64 {
        self.lock().pending.len() as u64
    }

    pub fn want(&self, number: u64) -> Result<(), Stop> {
        let mut state = self.lock();
        let is_in_order = number >= state.next_want;
        state.next_want = number + 1;
        match state.entry(number) {
            Some(Entry { item: Item::File { .. }, is_owed, .. }) if is_in_order => {
                *is_owed = true;
                Ok(())
            }
            _ => Err(Stop::violation("a request for something that is not on offer")),
        }
    }

    /// `None` once it is settled, which for a file that is still owed means that it has failed.
    pub fn get(&self, number: u64) -> Option<Entry> {
        self.lock().entry(number).cloned()
    }

    pub fn is_settled(&self, number: u64) -> bool {
        number < self.lock().settled
    }

    /// Notes that a file has been sent, and as what.
    pub fn deliver(&self, number: u64, item: Item) {
        if let Some(entry) = self.lock().entry(number) {
            (entry.item, entry.is_owed) = (item, false);
        }
    }

    pub fn confirm(&self) -> Result<Item, Stop> {
        match self.settle()? {
            Entry { is_owed: true, .. } => {
                Err(Stop::violation("a confirmation of a file that it does not have"))
            }
            entry => Ok(entry.item),
        }
    }

    pub fn fail(&self) -> Result<Place, Stop> {
        Ok(self.settle()?.place)
    }

    fn settle(&self) -> Result<Entry, Stop> {
        let mut state = self.lock();
        state.settled += 1;
        let entry = state.pending.pop_front().ok_or_else(|| Stop::violation("a verdict on nothing"))?;
        state.xattrs -= entry.xattrs;
        Ok(entry)
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn entry(&mut self, number: u64) -> Option<&mut Entry> {
        self.pending.get_mut(number.checked_sub(self.settled)?.try_into().ok()?)
    }
}
