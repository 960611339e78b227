//! Tells congestive loss from the path's random loss.
//!
//! The random rate is learned from rounds in which no buffer can have overflowed. A cumulative-sum
//! test then finds any excess over it.

use super::path::PathModel;
use crate::congestion::window::RFC_INITIAL_PACKETS;

/// The initial estimate of random loss is one packet in this many.
const PRIOR_PACKETS: f64 = 20.0;
/// The estimate averages over this many packets.
const MEMORY_PACKETS: f64 = 4000.0;
/// The test is between the random rate p and a rate of 2p plus this.
const EXCESS: f64 = 0.01;
/// The logarithm of the likelihood ratio at which it finds congestion.
const THRESHOLD: f64 = 10.0;
/// A packet is declared lost this part of a round trip after its successors arrive (RFC 9002).
const DETECTION_DELAY: f64 = 0.125;
/// Keeps the test's logarithm finite.
const MIN_RANDOM: f64 = 1e-5;
/// Loss above this rate is always congestion. Below the initial window the limit shrinks with the
/// window, since a crowd in a full buffer has such windows and loses this much.
const MAX_RANDOM: f64 = 0.1;
/// A policer drops without queueing, so its drops look random. After this many congestion events with
/// no standing queue, the random rate is capped lower.
const EVENTS_WITHOUT_QUEUE: f64 = 4.0;
const MAX_RANDOM_WITHOUT_QUEUE: f64 = 0.01;
/// The same limit where jitter may be hiding the queue.
const MAX_RANDOM_WITH_JITTER: f64 = 0.03;

#[derive(Clone, Debug, Default)]
pub struct LossModel {
    /// Since the last acknowledgment.
    newly_lost: f64,
    /// This round's packets, and those that the random rate is learned from.
    round: Count,
    random: Count,
    /// Squared deviations from the random rate. Loss that comes in bursts makes it large.
    scatter: f64,
    /// Losses beyond the tolerated rate, summed since there were none.
    excess: f64,
    has_seen_queue: bool,
    events_without_queue: f64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Count {
    lost: f64,
    packets: f64,
}

impl LossModel {
    pub fn new() -> Self {
        Self { random: Count { lost: 1.0, packets: PRIOR_PACKETS }, ..Self::default() }
    }

    /// The share of packets that the path loses whatever is sent.
    pub fn random_rate(&self) -> f64 {
        (self.random.lost / self.random.packets).min(0.5)
    }

    pub fn newly_lost(&self) -> f64 {
        self.newly_lost
    }

    /// Packets lost in a delay spike are no evidence of congestion, but they count towards the random rate.
    pub fn on_lost(&mut self, packets: u64, met_spike: bool) {
        *if met_spike { &mut self.round.lost } else { &mut self.newly_lost } += packets as f64;
    }

    pub fn undo(&mut self, packets: f64) {
        self.newly_lost -= packets;
    }

    pub fn on_standing_queue(&mut self) {
        (self.has_seen_queue, self.events_without_queue) = (true, 0.0);
    }

    pub fn on_congestion_event(&mut self) {
        self.events_without_queue += 1.0;
    }

    /// Returns whether the packets lost since the last acknowledgment mean congestion.
    pub fn on_ack(&mut self, acked: f64, path: &PathModel) -> bool {
        // Count a burst as at most one loss for each packet acknowledged, since it is a single event.
        let lost = std::mem::take(&mut self.newly_lost).min(acked + 1.0);
        self.round = Count { lost: self.round.lost + lost, packets: self.round.packets + acked + lost };

        let is_trusted = self.events_without_queue < EVENTS_WITHOUT_QUEUE;
        let window = path.bandwidth() * path.round_time() / path.packet_size();
        let most = match (is_trusted, path.hides_queue()) {
            (true, _) => MAX_RANDOM * (window / RFC_INITIAL_PACKETS).min(1.0),
            (false, true) => MAX_RANDOM_WITH_JITTER,
            (false, false) => MAX_RANDOM_WITHOUT_QUEUE,
        };
        let random = self.random_rate().min(most).max(MIN_RANDOM);
        let congested = 2.0 * random + EXCESS;
        let weight = (congested / random).ln();
        let tolerated = (congested - random) / weight;
        let burst = if is_trusted { (self.scatter / self.random.lost.max(1.0)).max(1.0) } else { 1.0 };
        let limit = THRESHOLD * burst / weight;
        // Losses are detected late, so after the rate falls they belong to more packets than are now acknowledged.
        let credit = random * DETECTION_DELAY * window;
        let excess = (self.excess + lost - tolerated * (acked + lost)).max(-credit);
        // Do not reset the sum: in lasting congestion each further loss must count, as it does for CUBIC.
        self.excess = excess.min(limit);

        let is_excessive = lost > 0.0 && excess > limit;
        if is_excessive && is_trusted && self.has_seen_queue && path.cannot_overflow() {
            // This path queues before it drops, and the queue is empty. So its random loss has risen.
            *self = Self { random: Self::new().random, scatter: 0.0, excess: 0.0, ..*self };
            self.on_congestion_event();
            return false;
        }
        is_excessive || lost > 0.0 && path.is_full()
    }

    pub fn on_round(&mut self, was_random: bool) {
        let Count { lost, packets } = std::mem::take(&mut self.round);
        if was_random {
            let (lost, kept) = (lost.max(0.0), MEMORY_PACKETS / (MEMORY_PACKETS + packets));
            self.random.lost = kept * self.random.lost + lost;
            self.random.packets = kept * self.random.packets + packets;
            self.scatter = kept * self.scatter + (lost - self.random_rate() * packets).powi(2);
        }
    }
}
