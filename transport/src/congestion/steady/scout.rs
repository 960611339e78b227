//! The first rounds on a long path, where doubling from ten packets would take a second or more.
//!
//! Each flight leaves in a sixteenth of a round. If its delay stays flat, the link has room for
//! sixteen times as much, and the next flight is four times as large. Anything else ends it.

use std::time::Duration;

use super::startup::INITIAL_PACKETS;
use super::ticks::{MIN_ROUND, Sample};
use super::{BytesPerSecond, Seconds};
use crate::Time;
use crate::congestion::{Ack, Path};

/// The part of a round in which a flight leaves.
const BURST: f64 = 1.0 / 16.0;
/// The flight that does fill the link then queues for at most a quarter of a round.
const GROWTH: f64 = 4.0;
/// Delays that spread further than this are a queue, or jitter.
const FLAT: Seconds = 0.000_5;
/// So many flat flights rule out jitter. Before that, start-up must begin low enough to measure it.
const FLIGHTS_WITHOUT_JITTER: u32 = 2;
/// On shorter paths a burst is over before it can show that queue, and doubling is quick enough.
const MIN_ROUND_TRIP: Duration = Duration::from_millis(32);
/// A flight has passed once this part of it is acknowledged...
const PASSED: f64 = 0.75;
/// ...within so many rounds. Else a policer, a short buffer, the host or the application held it back.
const PATIENCE: f64 = 1.5;
/// Start-up takes over at no more than this part of the link's rate.
const HANDOVER: f64 = 0.6;

#[derive(Clone, Debug)]
pub struct Scout {
    round_trip: Duration,
    flight: f64,
    flights_passed: u32,
    /// Since the last one passed.
    acked: f64,
    least_delay: Seconds,
    most_delay: Seconds,
    stage: Stage,
}

#[derive(Clone, Copy, Debug)]
enum Stage {
    /// The first flight has no deadline: a sender that has yet to say much keeps its chance.
    Bursting { deadline: Time },
    /// A round at an even rate, `growth` times the last flight, so that start-up sees no burst.
    Settling { since: Time, growth: f64 },
}

impl Scout {
    pub fn on(path: &Path) -> Option<Self> {
        (path.rtt >= MIN_ROUND_TRIP).then_some(Self {
            round_trip: path.rtt,
            flight: INITIAL_PACKETS * path.packet_size as f64,
            flights_passed: 0,
            acked: 0.0,
            least_delay: f64::INFINITY,
            most_delay: f64::NEG_INFINITY,
            stage: Stage::Bursting { deadline: Time::NEVER },
        })
    }

    /// The pacing rate and the window.
    pub fn limits(&self) -> (BytesPerSecond, f64) {
        let round = self.round_trip.as_secs_f64();
        let Stage::Settling { growth, .. } = self.stage else {
            return (self.flight / (BURST * round), self.flight);
        };
        let arrived = self.acked.clamp(self.flight / GROWTH, self.flight);
        let link = arrived / (BURST * round + self.spread());
        let rate = (growth * arrived / round).min(HANDOVER * link);
        (rate, self.flight + rate * round)
    }

    /// After a loss or a mark, start-up needs some quiet rounds to learn what is the path's own.
    pub fn on_congestion(&mut self, now: Time) {
        let since = if let Stage::Settling { since, .. } = self.stage { since } else { now };
        self.stage = Stage::Settling { since, growth: 1.0 };
    }

    /// Returns the rate for start-up, once that is to take over.
    pub fn on_ack(&mut self, ack: &Ack, sample: &Sample) -> Option<BytesPerSecond> {
        if matches!(self.stage, Stage::Settling { since, .. } if ack.sent_at >= since) {
            return Some(self.limits().0);
        }
        self.round_trip = self.round_trip.min(ack.rtt).max(MIN_ROUND);
        self.acked += ack.bytes as f64;
        self.least_delay = self.least_delay.min(sample.delay);
        self.most_delay = self.most_delay.max(sample.delay);
        match self.stage {
            _ if ack.marked_packets > 0 => self.on_congestion(ack.now),
            Stage::Bursting { deadline } if ack.now > deadline => self.on_congestion(ack.now),
            Stage::Bursting { .. } => self.judge_flight(ack),
            Stage::Settling { .. } => {}
        }
        None
    }

    fn judge_flight(&mut self, ack: &Ack) {
        if self.spread() > FLAT || self.round_trip < MIN_ROUND_TRIP {
            let growth = if self.flights_passed >= FLIGHTS_WITHOUT_JITTER { GROWTH } else { 2.0 };
            self.stage = Stage::Settling { since: ack.now, growth };
        } else if self.acked.min(ack.in_flight_when_sent as f64) >= PASSED * self.flight {
            (self.flight, self.acked) = (GROWTH * self.flight, 0.0);
            self.flights_passed += 1;
            self.stage = Stage::Bursting { deadline: ack.now + self.round_trip.mul_f64(PATIENCE) };
        }
    }

    fn spread(&self) -> Seconds {
        (self.most_delay - self.least_delay).max(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::{PACKET, assert_near, sample};
    use super::*;
    use crate::testing::{at_ms, ms};

    const FIRST: f64 = INITIAL_PACKETS * PACKET;

    fn path(rtt_ms: u64) -> Path {
        Path { now: at_ms(0), rtt: ms(rtt_ms), packet_size: PACKET as u64 }
    }

    /// One acknowledgment for `bytes` that left together, on a path of 40 ms.
    fn fly(scout: &mut Scout, sent_ms: u64, bytes: f64, queue_ms: f64) -> Option<BytesPerSecond> {
        let (sent_at, now, bytes) = (at_ms(sent_ms), at_ms(sent_ms + 40), bytes as u64);
        let ack = Ack { sent_at, now, rtt: ms(40), bytes, in_flight_when_sent: bytes, ..Ack::default() };
        scout.on_ack(&ack, &sample(sent_ms, queue_ms))
    }

    /// Whole flights that meet these queues.
    fn after(queues_ms: &[f64]) -> Scout {
        let mut scout = Scout::on(&path(40)).unwrap();
        for (sent_ms, &queue_ms) in (0..).step_by(40).zip(queues_ms) {
            let flight = scout.limits().1;
            assert_eq!(fly(&mut scout, sent_ms, flight, queue_ms), None);
        }
        scout
    }

    #[test]
    fn flat_flights_quadruple_and_leave_in_a_sixteenth_of_a_round() {
        let (rate, window) = after(&[0.0, 0.4, 0.0]).limits();
        assert_near(window, 64.0 * FIRST);
        assert_near(window / rate, 0.04 / 16.0);
        assert!(Scout::on(&path(20)).is_none());
    }

    #[test]
    fn a_queue_hands_over_below_the_rate_that_it_shows() {
        let handed_over = fly(&mut after(&[0.0, 0.0, 7.5]), 120, PACKET, 0.0);
        assert_near(handed_over.unwrap(), HANDOVER * 16.0 * FIRST / 0.01);
    }

    #[test]
    fn jitter_and_loss_hand_over_lower() {
        assert_near(after(&[0.0, 1.0]).limits().0, 2.0 * 4.0 * FIRST / 0.04);
        let mut lossy = after(&[0.0, 0.0, 1.0]);
        assert_near(lossy.limits().0, 4.0 * 16.0 * FIRST / 0.04);
        lossy.on_congestion(at_ms(130));
        assert_near(lossy.limits().0, 16.0 * FIRST / 0.04);
    }

    #[test]
    fn a_trickle_proves_nothing_and_ends_it_only_once_it_has_grown() {
        let trickle = |mut scout| (1..50).find_map(|round| fly(&mut scout, 40 * round, PACKET, 0.0));
        assert_eq!(trickle(after(&[])), None);
        assert_near(trickle(after(&[0.0])).unwrap(), FIRST / 0.04);
    }
}
