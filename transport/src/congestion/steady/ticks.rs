//! Condenses acknowledgments into ticks, four to a round trip.
//!
//! A tick keeps only its quickest packet. Noise can add delay but never remove it, so that packet
//! has the best word on the queue.

use std::time::Duration;

use super::Seconds;
use super::backlog::Backlog;
use crate::Time;
use crate::congestion::Ack;

pub const TICKS_PER_ROUND: usize = 4;
/// On shorter paths a round would measure the hosts' schedulers, not the network.
pub const MIN_ROUND: Duration = Duration::from_millis(4);

/// One packet's journey.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    pub sent_at: Time,
    /// One way, with any backlog at the receiver. Includes the offset between the clocks.
    pub delay: Seconds,
    /// The same without the receiver's part.
    pub path_delay: Seconds,
    /// Until its acknowledgment was read.
    pub round_trip: Seconds,
    /// Bytes acknowledged so far.
    pub delivered: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Tick {
    pub now: Time,
    pub quickest: Sample,
    /// The smoothed round trip, and at least [`MIN_ROUND`].
    pub round: Duration,
    pub ends_round: bool,
    pub packets: u64,
    pub marked_packets: u64,
    pub app_limited: bool,
    pub window_when_sent: f64,
}

#[derive(Clone, Debug, Default)]
pub struct Ticker {
    began: Time,
    tick: Option<Tick>,
    count: usize,
    backlog: Backlog,
    delivered: u64,
}

impl Sample {
    pub fn backlog(&self) -> Seconds {
        self.delay - self.path_delay
    }
}

impl Ticker {
    /// Drops the tick under way.
    pub fn discard(&mut self) {
        self.tick = None;
    }

    pub fn on_ack(&mut self, ack: &Ack) -> (Sample, Option<Tick>) {
        self.delivered += ack.bytes;
        let sample = Sample {
            sent_at: ack.sent_at,
            delay: ack.one_way_delay() + self.backlog.on_packet(ack.sent_at, ack.held.as_secs_f64()),
            path_delay: ack.one_way_delay(),
            round_trip: ack.now.seconds_since(ack.sent_at),
            delivered: self.delivered,
        };
        let tick = self.tick.get_or_insert(Tick { quickest: sample, ..Tick::default() });
        if sample.delay <= tick.quickest.delay {
            (tick.quickest, tick.window_when_sent) = (sample, ack.window_when_sent as f64);
        }
        tick.packets += ack.packets;
        tick.marked_packets += ack.marked_packets;
        tick.app_limited |= ack.app_limited;

        let round = ack.smoothed_rtt.max(MIN_ROUND);
        if ack.now - self.began < round / TICKS_PER_ROUND as u32 {
            return (sample, None);
        }
        self.began = ack.now;
        self.count += 1;
        let ends_round = self.count.is_multiple_of(TICKS_PER_ROUND);
        (sample, self.tick.take().map(|tick| Tick { now: ack.now, round, ends_round, ..tick }))
    }
}
