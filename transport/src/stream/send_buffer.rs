//! The outgoing stream: which bytes are new, which are lost and which have arrived.
//!
//! As in TCP, the end of the stream takes the position after the last byte, so that it is sent,
//! lost and acknowledged like one.

use std::ops::Range;

use bytes::Bytes;

use super::chunks::Chunks;
use crate::ranges::RangeSet;

#[derive(Debug, Default)]
pub(crate) struct SendBuffer {
    chunks: Chunks,
    finished: bool,
    abandoned: bool,
    /// The first position never sent.
    next: u64,
    /// The flow-control limit: the peer accepts bytes below this offset.
    credit: u64,
    acked: RangeSet,
    lost: RangeSet,
    bytes_acked: u64,
}

/// A contiguous range of the stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Segment {
    pub offset: u64,
    pub len: usize,
    /// Whether the stream ends with it.
    pub last: bool,
}

impl Segment {
    /// The part that some of its packets carry, when each holds `payload` bytes.
    pub fn packets(self, packets: Range<usize>, payload: usize) -> Self {
        let (start, end) = (packets.start * payload, self.len.min(packets.end * payload));
        Self { offset: self.offset + start as u64, len: end - start, last: self.last && end == self.len }
    }

    pub fn packet_count(self, payload: usize) -> usize {
        self.len.div_ceil(payload).max(1)
    }

    pub fn positions(self) -> Range<u64> {
        self.offset..self.offset + self.len as u64 + u64::from(self.last)
    }
}

impl SendBuffer {
    pub fn share(&mut self, bytes: Bytes) {
        self.chunks.share(bytes);
    }

    pub fn copy(&mut self, bytes: &[u8]) {
        self.chunks.copy(bytes);
    }

    pub fn finish(&mut self) {
        self.finished = true;
    }

    pub fn is_finished(&self) -> bool {
        self.finished
    }

    pub fn raise_credit(&mut self, credit: u64) {
        self.credit = self.credit.max(credit);
    }

    /// Gives up the credit from `offset` on that has not been used.
    pub fn lower_credit(&mut self, offset: u64) {
        self.credit = self.credit.min(offset.max(self.bytes_sent()));
    }

    pub fn credit(&self) -> u64 {
        self.credit
    }

    /// Whether [`take`](Self::take) has anything to give.
    pub fn has_ready(&self) -> bool {
        self.has_lost() || (!self.fresh().is_empty() && !self.abandoned)
    }

    pub fn has_lost(&self) -> bool {
        self.lost.range_count() > 0
    }

    /// The next segment to send, of at most `max` bytes. Lost bytes go before new ones.
    pub fn take(&mut self, max: usize) -> Segment {
        let ready = self.lost.first().unwrap_or_else(|| self.fresh());
        let len = (ready.end.min(self.chunks.end()) - ready.start).min(max as u64);
        let last = ready.end > self.chunks.end() && ready.start + len == self.chunks.end();
        let segment = Segment { offset: ready.start, len: len as usize, last };
        self.lost.remove(segment.positions());
        self.next = self.next.max(segment.positions().end);
        segment
    }

    /// Each call fills its argument with the next unacknowledged bytes, from `offset` on.
    pub fn reader(&self, mut offset: u64) -> impl FnMut(&mut [u8]) {
        let mut chunk: &[u8] = &[];
        move |mut into| {
            while !into.is_empty() {
                if chunk.is_empty() {
                    chunk = self.chunks.at(offset);
                }
                let (filled, rest) = into.split_at_mut(chunk.len().min(into.len()));
                filled.copy_from_slice(&chunk[..filled.len()]);
                (offset, chunk, into) = (offset + filled.len() as u64, &chunk[filled.len()..], rest);
            }
        }
    }

    pub fn on_acked(&mut self, segment: Segment) {
        self.bytes_acked += self.acked.insert(Segment { last: false, ..segment }.positions());
        if segment.last {
            self.acked.insert(segment.positions());
        }
        self.lost.remove(segment.positions());
        self.chunks.free_below(self.acked.first_gap());
    }

    pub fn on_lost(&mut self, segment: Segment) {
        if self.abandoned {
            return;
        }
        self.lost.insert(segment.positions());
        // Another copy may have arrived meanwhile.
        for arrived in self.acked.within(segment.positions()) {
            self.lost.remove(arrived);
        }
    }

    pub fn unsent(&self) -> u64 {
        self.chunks.end().saturating_sub(self.next)
    }

    /// Bytes from the first that is unacknowledged to the last written.
    pub fn outstanding(&self) -> u64 {
        self.chunks.end().saturating_sub(self.acked.first_gap())
    }

    /// The position of the first byte that the peer has not acknowledged, or of the end.
    pub fn first_unacked(&self) -> u64 {
        self.acked.first_gap()
    }

    pub fn is_end_acked(&self) -> bool {
        self.acked.first_gap() > self.chunks.end()
    }

    pub fn bytes_sent(&self) -> u64 {
        self.next.min(self.chunks.end())
    }

    pub fn bytes_acked(&self) -> u64 {
        self.bytes_acked
    }

    pub fn memory(&self) -> u64 {
        self.chunks.held()
    }

    pub fn shrink(&mut self) {
        self.chunks.shrink();
        self.acked.shrink_to_fit();
        self.lost.shrink_to_fit();
    }

    /// The peer has every byte below `offset`, and takes no more.
    pub fn on_stop(&mut self, offset: u64) {
        self.bytes_acked += self.acked.insert(0..offset);
        self.abandon();
    }

    pub fn is_abandoned(&self) -> bool {
        self.abandoned
    }

    /// Frees every byte, and sends nothing more.
    pub fn abandon(&mut self) {
        (self.abandoned, self.lost) = (true, RangeSet::default());
        self.chunks.free_below(u64::MAX);
        self.shrink();
    }

    /// The positions never sent that the peer has room for. The end needs no room.
    fn fresh(&self) -> Range<u64> {
        let end = self.chunks.end();
        self.next..if end <= self.credit { end + u64::from(self.finished) } else { self.credit }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holding(len: usize, credit: u64) -> SendBuffer {
        let mut buffer = SendBuffer::default();
        buffer.copy(&vec![0; len]);
        buffer.raise_credit(credit);
        buffer
    }

    fn segment(offset: u64, len: usize, last: bool) -> Segment {
        Segment { offset, len, last }
    }

    #[test]
    fn credit_holds_back_bytes_but_not_the_end() {
        let mut buffer = holding(100, 60);
        buffer.finish();
        assert_eq!(buffer.take(1000), segment(0, 60, false));
        assert!(!buffer.has_ready());
        buffer.raise_credit(100);
        assert_eq!(buffer.take(1000), segment(60, 40, true));
        assert!(!buffer.has_ready());
    }

    #[test]
    fn only_what_never_arrived_is_sent_again_and_first() {
        let mut buffer = holding(200, 200);
        let first = buffer.take(100);
        buffer.on_acked(segment(20, 30, false));
        buffer.on_lost(first);
        let again = [buffer.take(100), buffer.take(100), buffer.take(100)];
        assert_eq!(again, [segment(0, 20, false), segment(50, 50, false), segment(100, 100, false)]);
    }

    #[test]
    fn the_end_is_lost_and_acknowledged_like_a_byte() {
        let mut buffer = holding(10, 10);
        let data = buffer.take(100);
        buffer.finish();
        let end = buffer.take(100);
        buffer.on_acked(data);
        buffer.on_lost(end);
        assert_eq!((buffer.is_end_acked(), buffer.take(100)), (false, segment(10, 0, true)));
        buffer.on_acked(end);
        assert_eq!((buffer.is_end_acked(), buffer.bytes_acked(), buffer.memory()), (true, 10, 0));
    }

    #[test]
    fn bytes_read_back_across_copied_and_shared_chunks() {
        let stream: Vec<u8> = (0..200_000u32).map(|index| (index % 251) as u8).collect();
        let mut buffer = SendBuffer::default();
        buffer.copy(&stream[..70_000]);
        let shared = Bytes::copy_from_slice(&stream[70_000..150_000]);
        buffer.share(shared.clone());
        buffer.share(Bytes::copy_from_slice(&stream[150_000..150_010]));
        buffer.copy(&stream[150_010..]);
        let mut gathered = vec![0; stream.len() - 5];
        gathered.chunks_mut(1436).for_each(buffer.reader(5));
        assert_eq!(gathered, stream[5..]);
        assert_eq!(buffer.chunks.at(70_000).as_ptr(), shared.as_ptr());
    }
}
