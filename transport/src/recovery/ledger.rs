//! The record of packets that await acknowledgment: one entry for each batch, one bit for each packet.

use std::collections::VecDeque;
use std::ops::{AddAssign, Range};
use std::time::Duration;

use super::delivery::Progress;
use crate::Time;
use crate::datagram::Ecn;
use crate::stream::Segment;
use crate::wire::STREAM_OVERHEAD;

#[derive(Debug, Default)]
pub(crate) struct Ledger {
    batches: VecDeque<Batch>,
    /// Batches before this index have no pending packet. They stay while a lost one may turn up.
    settled: usize,
    /// One past the highest packet acknowledged. Pending packets below it have been overtaken.
    frontier: u64,
    in_flight: u64,
    verdicts: VecDeque<Verdict>,
}

/// What a batch holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Content {
    /// A segment, cut into packets of `payload` bytes.
    Stream {
        segment: Segment,
        payload: usize,
    },
    Ping,
    SizeProbe(usize),
}

/// The sender's state when a batch left.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Snapshot {
    pub at: Time,
    pub window: u64,
    pub in_flight: u64,
    pub app_limited: bool,
    pub ecn: Ecn,
    pub progress: Progress,
}

/// What became of some consecutive packets of one batch.
#[derive(Debug)]
pub(crate) struct Verdict {
    pub fate: Fate,
    pub numbers: Range<u64>,
    /// The part of the batch that they held.
    pub content: Content,
    pub sent: Snapshot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    Acked,
    /// Acknowledged after a later packet.
    Overtaken,
    Lost,
    /// Acknowledged after it had been given up as lost.
    Found,
}

/// The measure of stream packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Carried {
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Debug)]
struct Batch {
    first: u64,
    count: usize,
    pending: Mask,
    lost: Mask,
    content: Content,
    sent: Snapshot,
}

/// A set of one batch's packets.
type Mask = u64;

impl Ledger {
    pub fn record(&mut self, first: u64, content: Content, sent: Snapshot) {
        let count = content.carried().packets.max(1) as usize;
        self.in_flight += content.carried().bytes;
        self.batches.push_back(Batch { first, count, pending: mask(0..count), lost: 0, content, sent });
    }

    /// Bytes of stream packets that are neither acknowledged nor lost.
    pub fn in_flight(&self) -> u64 {
        self.in_flight
    }

    pub fn is_waiting(&self) -> bool {
        self.settled < self.batches.len()
    }

    /// Settles the packets in one of an acknowledgment's ranges, which come in ascending order.
    pub fn acknowledge(&mut self, numbers: Range<u64>) {
        let is_before = |batch: &Batch| batch.end() <= numbers.start;
        // Without loss every range reaches back past the oldest batch, and a search would miss the cache.
        let from = if self.batches.front().is_some_and(is_before) {
            self.batches.partition_point(is_before)
        } else {
            0
        };
        for batch in self.batches.range_mut(from..).take_while(|batch| batch.first < numbers.end) {
            let covered = batch.below(numbers.end) & !batch.below(numbers.start);
            let (acked, found) = (batch.pending & covered, batch.lost & covered);
            if acked | found == 0 {
                continue;
            }
            batch.pending &= !covered;
            batch.lost &= !covered;
            let overtaken = acked & batch.below(self.frontier);
            batch.judge(found, Fate::Found, &mut self.verdicts);
            self.in_flight -= batch.judge(overtaken, Fate::Overtaken, &mut self.verdicts);
            self.in_flight -= batch.judge(acked & !overtaken, Fate::Acked, &mut self.verdicts);
            self.frontier =
                self.frontier.max(batch.first + u64::from(Mask::BITS - (acked | found).leading_zeros()));
        }
        self.skip_settled();
    }

    /// When the oldest packet that is pending left.
    pub fn oldest_pending(&self) -> Option<Time> {
        self.batches.get(self.settled).map(|batch| batch.sent.at)
    }

    /// When the oldest packet that is pending and overtaken left.
    pub fn oldest_overtaken(&self) -> Option<Time> {
        let batch = self.batches.get(self.settled)?;
        (batch.pending & batch.below(self.frontier) != 0).then_some(batch.sent.at)
    }

    /// Gives up the overtaken packets that left at least `delay` ago.
    pub fn declare_lost(&mut self, now: Time, delay: Duration) {
        while self.oldest_overtaken().is_some_and(|sent_at| sent_at + delay <= now) {
            let batch = &mut self.batches[self.settled];
            let lost = batch.pending & batch.below(self.frontier);
            batch.pending &= !lost;
            batch.lost |= lost;
            self.in_flight -= batch.judge(lost, Fate::Lost, &mut self.verdicts);
            self.skip_settled();
        }
    }

    /// What acknowledging and declaring lost have found, in order.
    pub fn next_verdict(&mut self) -> Option<Verdict> {
        self.verdicts.pop_front()
    }

    /// Drops settled batches, but for those with a lost packet that left after `horizon`.
    pub fn forget(&mut self, horizon: Time) {
        while self.settled > 0
            && self.batches.pop_front_if(|old| old.lost == 0 || old.sent.at <= horizon).is_some()
        {
            self.settled -= 1;
        }
    }

    /// The stream bytes of the oldest pending stream packet.
    pub fn oldest_segment(&self) -> Option<Segment> {
        self.batches.range(self.settled..).find_map(|batch| {
            match batch.content.part(runs(batch.pending).next()?) {
                Content::Stream { segment, payload } => Some(segment.packets(0..1, payload)),
                Content::Ping | Content::SizeProbe(_) => None,
            }
        })
    }

    pub fn shrink(&mut self) {
        self.batches.shrink_to_fit();
        self.verdicts.shrink_to_fit();
    }

    fn skip_settled(&mut self) {
        self.settled += self.batches.range(self.settled..).take_while(|batch| batch.pending == 0).count();
    }
}

impl Content {
    pub fn carried(self) -> Carried {
        let Self::Stream { segment, payload } = self else { return Carried::default() };
        let packets = segment.packet_count(payload);
        Carried { packets: packets as u64, bytes: (segment.len + packets * STREAM_OVERHEAD) as u64 }
    }

    fn part(self, packets: Range<usize>) -> Self {
        let Self::Stream { segment, payload } = self else { return self };
        Self::Stream { segment: segment.packets(packets, payload), payload }
    }
}

impl AddAssign for Carried {
    fn add_assign(&mut self, more: Self) {
        self.packets += more.packets;
        self.bytes += more.bytes;
    }
}

impl Batch {
    fn end(&self) -> u64 {
        self.first + self.count as u64
    }

    fn below(&self, number: u64) -> Mask {
        mask(0..(number.clamp(self.first, self.end()) - self.first) as usize)
    }

    /// Adds a verdict for each run of `packets`, and returns their bytes.
    fn judge(&self, packets: Mask, fate: Fate, verdicts: &mut VecDeque<Verdict>) -> u64 {
        let mut bytes = 0;
        for run in runs(packets) {
            let numbers = self.first + run.start as u64..self.first + run.end as u64;
            let content = self.content.part(run);
            bytes += content.carried().bytes;
            verdicts.push_back(Verdict { fate, numbers, content, sent: self.sent });
        }
        bytes
    }
}

fn mask(packets: Range<usize>) -> Mask {
    ((1u128 << packets.end) - (1u128 << packets.start)) as Mask
}

fn runs(mut packets: Mask) -> impl Iterator<Item = Range<usize>> {
    std::iter::from_fn(move || {
        let start = (packets != 0).then(|| packets.trailing_zeros() as usize)?;
        let run = start..start + (packets >> start).trailing_ones() as usize;
        packets &= !mask(run.clone());
        Some(run)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{at_ms, ms};

    const PAYLOAD: usize = 100;

    /// Packets 0 to 63 carry the bytes from 0, at 0 ms; 64 to 73 the last 950, at 10 ms.
    fn two_batches() -> Ledger {
        let mut ledger = Ledger::default();
        for (first, len, last, at) in [(0, 6400, false, 0), (64, 950, true, 10)] {
            let segment = Segment { offset: first * PAYLOAD as u64, len, last };
            let sent = Snapshot { at: at_ms(at), ..Snapshot::default() };
            ledger.record(first, Content::Stream { segment, payload: PAYLOAD }, sent);
        }
        ledger
    }

    fn acknowledge(ledger: &mut Ledger, numbers: Range<u64>) -> Vec<(Fate, Range<u64>)> {
        ledger.acknowledge(numbers);
        ledger.verdicts.drain(..).map(|verdict| (verdict.fate, verdict.numbers)).collect()
    }

    fn lose(ledger: &mut Ledger, now: u64) -> Vec<Range<u64>> {
        ledger.declare_lost(at_ms(now), ms(50));
        ledger.verdicts.drain(..).map(|verdict| verdict.numbers).collect()
    }

    #[test]
    fn each_packet_is_settled_once() {
        let mut ledger = two_batches();
        assert_eq!(acknowledge(&mut ledger, 60..70), [(Fate::Acked, 60..64), (Fate::Acked, 64..70)]);
        assert_eq!(acknowledge(&mut ledger, 0..74), [(Fate::Overtaken, 0..60), (Fate::Acked, 70..74)]);
        assert_eq!(acknowledge(&mut ledger, 0..74), []);
        assert_eq!((ledger.in_flight(), ledger.is_waiting()), (0, false));
    }

    #[test]
    fn a_packet_is_lost_only_when_overtaken_and_late() {
        let mut ledger = two_batches();
        assert_eq!(lose(&mut ledger, 1000), []);
        acknowledge(&mut ledger, 2..62);
        acknowledge(&mut ledger, 66..70);
        assert_eq!(lose(&mut ledger, 49), []);
        assert_eq!(lose(&mut ledger, 50), [0..2, 62..64]);
        assert_eq!(lose(&mut ledger, 1000), vec![64..66]);
        assert_eq!(ledger.in_flight(), 350 + 4 * STREAM_OVERHEAD as u64);
        assert_eq!(ledger.oldest_segment(), Some(Segment { offset: 7000, len: PAYLOAD, last: false }));
    }

    #[test]
    fn a_lost_packet_can_be_found_until_it_is_forgotten() {
        let mut ledger = two_batches();
        acknowledge(&mut ledger, 70..74);
        lose(&mut ledger, 100);
        ledger.forget(at_ms(5));
        assert_eq!(acknowledge(&mut ledger, 0..66), [(Fate::Found, 64..66)]);
    }
}
