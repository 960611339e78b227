//! Storage for incoming bytes, each in its final place from the moment it arrives.
//!
//! Memory therefore never exceeds the window, however a peer fragments the stream.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

use crate::quota::Quota;

/// About one GRO batch: what a reader gets at a time, and the unit of allocation.
const PAGE: u64 = 64 << 10;
/// Enough for a reader that passes a few megabytes to another thread. The allocator would return
/// freed pages to the system, and take a page fault for every 4 KiB of the next ones.
const MAX_SPARE: usize = 128;
/// With more streams than this, spare pages leave the CPU cache before they are reused. It is then
/// faster to free them, since the allocator hands out what another stream has just freed.
const FEW_STREAMS: u64 = 8;

#[derive(Debug)]
pub(super) struct Pages {
    /// The next offset to read.
    start: u64,
    /// From the page that holds `start` on. Each is as long as it has had to be; the first has
    /// lost the bytes that were read.
    live: VecDeque<Option<BytesMut>>,
    /// Pages read to their end, which can be used again once the reader drops its `Bytes`.
    spare: VecDeque<BytesMut>,
    memory: Quota,
}

impl Pages {
    pub fn new(memory: Quota) -> Self {
        Self { start: 0, live: VecDeque::new(), spare: VecDeque::new(), memory }
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    pub fn memory(&self) -> &Quota {
        &self.memory
    }

    pub fn write(&mut self, mut offset: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (piece, rest) = bytes.split_at(bytes.len().min((PAGE - offset % PAGE) as usize));
            let within = (offset % PAGE).min(offset - self.start) as usize;
            let page = self.page(self.index(offset));
            // Only gaps are zeroed: bytes that arrive in order are appended.
            page.resize(within.max(page.len()), 0);
            let (inside, beyond) = piece.split_at(piece.len().min(page.len() - within));
            page[within..][..inside.len()].copy_from_slice(inside);
            page.extend_from_slice(beyond);
            (offset, bytes) = (offset + piece.len() as u64, rest);
        }
    }

    /// Takes up to `max` bytes, all of which have been written, from the first page.
    pub fn read(&mut self, max: u64) -> Bytes {
        let len = max.min(PAGE - self.start % PAGE);
        let page = self.live[0].as_mut().expect("written bytes have a page");
        let bytes = page.split_to(len as usize).freeze();
        self.start += len;
        if self.start.is_multiple_of(PAGE) {
            self.spare.extend(self.live.pop_front().flatten());
            let is_one_of_few = FEW_STREAMS * self.memory.held() >= self.memory.held_by_all();
            self.keep_spare(if is_one_of_few && !self.memory.is_spent() { MAX_SPARE } else { 0 });
        }
        bytes
    }

    pub fn free_spare(&mut self) {
        self.keep_spare(0);
        self.spare.shrink_to_fit();
    }

    /// For when nothing that it holds will be read.
    pub fn free_all(&mut self) {
        (self.live, self.spare) = Default::default();
        self.memory.give_back(self.memory.held());
    }

    fn index(&self, offset: u64) -> usize {
        (offset / PAGE - self.start / PAGE) as usize
    }

    fn page(&mut self, index: usize) -> &mut BytesMut {
        if self.live.len() <= index {
            self.live.resize(index + 1, None);
        }
        self.live[index].get_or_insert_with(|| {
            // The newest of those that the reader has dropped is the likeliest to be in the cache.
            let free = self.spare.iter_mut().rposition(|page| page.try_reclaim(PAGE as usize));
            free.and_then(|index| self.spare.remove(index)).unwrap_or_else(|| {
                self.memory.take(PAGE);
                BytesMut::with_capacity(PAGE as usize)
            })
        })
    }

    fn keep_spare(&mut self, count: usize) {
        while self.spare.len() > count {
            self.spare.pop_front();
            self.memory.give_back(PAGE);
        }
    }
}
