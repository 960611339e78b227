//! The incoming stream: puts what arrives back in order.

use std::ops::Range;

use bytes::Bytes;

use super::pages::Pages;
use super::send_buffer::Segment;
use crate::quota::Quota;
use crate::ranges::RangeSet;

/// Covers the first four rounds of slow start, by which time auto-tuning has begun.
pub(crate) const INITIAL_WINDOW: u64 = 256 << 10;
/// Enough for every second packet of a 180 MiB window to be missing, in 1 MiB of bookkeeping.
const MAX_GAPS: usize = 65_536;
/// Real packets leave at most one gap for each two packets that the window holds.
const BYTES_PER_GAP: u64 = 512;

#[derive(Debug)]
pub(crate) struct Reassembly {
    pages: Pages,
    arrived: RangeSet,
    /// The stream's length, once known.
    end: Option<u64>,
    abandoned: bool,
    bytes_received: u64,
    bytes_received_twice: u64,
}

/// What can be done with a segment that lies within the peer's credit.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Placement {
    Fits,
    /// It would leave more gaps than can be tracked. Left unacknowledged, it will come again.
    NoRoom,
    /// It contradicts where the stream ends.
    Inconsistent,
}

impl Reassembly {
    pub fn new(memory: Quota) -> Self {
        let (pages, arrived) = (Pages::new(memory), RangeSet::default());
        Self { pages, arrived, end: None, abandoned: false, bytes_received: 0, bytes_received_twice: 0 }
    }

    pub fn place(&self, segment: Segment) -> Placement {
        let range = span(segment);
        let consistent = match self.end {
            Some(end) => range.end == end || (range.end < end && !segment.last),
            None => !segment.last || range.end >= self.arrived.end(),
        };
        if !consistent {
            return Placement::Inconsistent;
        }
        let ahead = range.end.saturating_sub(self.bytes_read());
        let extent = ahead.max(self.arrived.end() - self.bytes_read()).max(INITIAL_WINDOW);
        let gaps_allowed = MAX_GAPS.min((extent / BYTES_PER_GAP) as usize);
        let too_fragmented = self.arrived.range_count() > gaps_allowed && !self.extends_or_unblocks(&range);
        if too_fragmented { Placement::NoRoom } else { Placement::Fits }
    }

    /// Whether all of the segment's bytes have arrived before.
    pub fn has(&self, segment: Segment) -> bool {
        segment.len == 0 || span(segment).end <= self.arrived.first_gap()
    }

    /// Copies in a segment that fits.
    pub fn store(&mut self, segment: Segment, bytes: &[u8]) {
        let known = self.arrived.first_gap().saturating_sub(segment.offset).min(bytes.len() as u64);
        self.pages.write(segment.offset + known, &bytes[known as usize..]);
        let new = self.arrived.insert(span(segment));
        self.bytes_received += new;
        self.bytes_received_twice += segment.len as u64 - new;
        if segment.last {
            self.end = Some(span(segment).end);
        }
    }

    pub fn read(&mut self, max: usize) -> Option<Bytes> {
        let len = self.readable().min(max as u64);
        (len > 0).then(|| self.pages.read(len))
    }

    pub fn readable(&self) -> u64 {
        if self.abandoned { 0 } else { self.bytes_in_order() - self.bytes_read() }
    }

    pub fn bytes_in_order(&self) -> u64 {
        self.arrived.first_gap()
    }

    /// One past the highest byte that has arrived.
    pub fn highest_offset(&self) -> u64 {
        self.arrived.end()
    }

    /// Frees what is unread. Afterwards, give it only segments that it [`has`](Self::has).
    pub fn abandon(&mut self) {
        self.abandoned = true;
        self.pages.free_all();
    }

    pub fn is_abandoned(&self) -> bool {
        self.abandoned
    }

    pub fn is_read_to_end(&self) -> bool {
        self.end == Some(self.bytes_read())
    }

    pub fn bytes_read(&self) -> u64 {
        self.pages.start()
    }

    pub fn bytes_received(&self) -> u64 {
        self.bytes_received
    }

    pub fn bytes_received_twice(&self) -> u64 {
        self.bytes_received_twice
    }

    pub fn memory(&self) -> u64 {
        self.pages.memory().held()
    }

    pub fn shrink(&mut self) {
        self.arrived.shrink_to_fit();
        if self.arrived.end() == self.bytes_read() { self.pages.free_all() } else { self.pages.free_spare() }
    }

    fn extends_or_unblocks(&self, range: &Range<u64>) -> bool {
        range.start == 0 || self.arrived.touches(range)
    }
}

fn span(segment: Segment) -> Range<u64> {
    segment.offset..segment.offset + segment.len as u64
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn offer(stream: &mut Reassembly, offset: usize, bytes: &[u8], last: bool) -> Placement {
        let segment = Segment { offset: offset as u64, len: bytes.len(), last };
        let placement = stream.place(segment);
        if placement == Placement::Fits {
            stream.store(segment, bytes);
        }
        placement
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(64))]

        #[test]
        fn overlapping_pieces_in_any_order_read_as_the_stream(pieces in vec((0..200_000usize, 1..9000usize, 0..40_000usize), 0..200)) {
            let sent: Vec<u8> = (0..209_000u32).map(|index| (index % 251) as u8).collect();
            let (mut stream, mut read) = (Reassembly::new(Quota::new(u64::MAX)), Vec::new());
            for (offset, len, wanted) in pieces {
                offer(&mut stream, offset, &sent[offset..offset + len], false);
                read.extend(stream.read(wanted).unwrap_or_default());
                stream.shrink();
            }
            offer(&mut stream, 0, &sent, true);
            read.extend(std::iter::from_fn(|| stream.read(usize::MAX)).flatten());
            prop_assert!(read == sent && stream.is_read_to_end());
            prop_assert_eq!(stream.bytes_received(), sent.len() as u64);
        }
    }

    #[test]
    fn the_end_cannot_move() {
        let mut stream = Reassembly::new(Quota::new(u64::MAX));
        offer(&mut stream, 10, b"abc", false);
        assert_eq!(offer(&mut stream, 0, b"abc", true), Placement::Inconsistent);
        assert_eq!(offer(&mut stream, 20, b"", true), Placement::Fits);
        assert_eq!(offer(&mut stream, 19, b"ab", false), Placement::Inconsistent);
        assert_eq!(offer(&mut stream, 15, b"ab", true), Placement::Inconsistent);
    }
}
