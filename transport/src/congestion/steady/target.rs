//! The queue to keep, and the law that keeps it.

use super::ticks::TICKS_PER_ROUND;
use super::{BytesPerSecond, Seconds};

/// The target is 2 ms at 100 Mbit/s and falls as the root of the rate. Flows that see one queue can
/// therefore all be content only at one rate, and N of them queue only √N times as much as one.
const REFERENCE: (Seconds, BytesPerSecond) = (0.002, 12.5e6);
/// One batch at the pacing rate.
const MIN_TARGET: Seconds = 0.000_25;

/// The part of the error corrected in a round. Feedback is a round late, so much more would overshoot.
const MAX_GAIN: f64 = 0.4;
/// Short paths need no such haste, and a flow with a small share of the link would swing from it...
const RESPONSE_TIME: Seconds = 0.1;
/// ...but still correct this much.
const MIN_GAIN: f64 = 0.1;
/// An error that lasts weighs this much more, which is what evens out flows on long paths...
const LASTING_WEIGHT: f64 = 8.0;
/// ...once it has lasted about so many rounds and seconds: too slowly to make the queue swing.
const LASTING: (f64, Seconds) = (64.0, 8.0);
/// It counts for at most so many targets.
const LASTING_LIMIT: f64 = 1.5;
/// On an empty queue the correction doubles each round, after this many in which it may yet work.
const ROUNDS_BEFORE_ACCELERATING: f64 = 2.0;
/// Shorter rounds count for less. Else a flow on a short path takes all the room whenever one on a
/// long path leaves some, and the two swing against each other for good.
const MIN_DOUBLING: Seconds = 0.04;
/// Acceleration may overshoot by about this much queue...
const MAX_OVERSHOOT: Seconds = 0.02;
/// ...which as a part of the rate is kept within these bounds.
const MAX_PUSH: (f64, f64) = (0.2, 1.0);
/// A queue beyond so many targets, plus this part of a round, is drained in one round.
const LARGE_QUEUE: (f64, f64) = (3.0, 0.1);
/// Half the rate drains any queue within two round trips.
const LEAST: f64 = 0.5;

pub fn target(rate: BytesPerSecond, packet_size: f64) -> Seconds {
    (REFERENCE.0 * (REFERENCE.1 / rate).sqrt()).max(packet_size / rate).max(MIN_TARGET)
}

/// With b the rate that the path serves, q the queue, q* its target and T the round trip:
///
/// x = b·(1 + gain·(q* − q)/T)
#[derive(Clone, Debug, Default)]
pub struct Law {
    /// In targets, so that it means as much at the next rate.
    lasting_error: f64,
    /// For how long the queue has been empty, in rounds of at least `MIN_DOUBLING`.
    empty_rounds: f64,
    is_empty: bool,
}

/// What the law works from. `error` is q* − q.
#[derive(Clone, Copy, Debug)]
pub struct Situation {
    pub error: Seconds,
    pub target: Seconds,
    pub round: Seconds,
    /// How much of the queue the packets in flight, being slower than b, will yet remove.
    pub draining: Seconds,
}

impl Law {
    pub fn on_tick(&mut self, &Situation { error, target, round, .. }: &Situation, is_empty: bool) {
        // A moment's delay is no reason to start over.
        let tick = (round / MIN_DOUBLING).min(1.0) / TICKS_PER_ROUND as f64;
        self.empty_rounds = if is_empty { self.empty_rounds + tick } else { 0.75 * self.empty_rounds };
        self.is_empty = is_empty;
        // An empty or an overfull queue is a passing event, not a difference between flows.
        let counted = if is_empty || -error > large_queue(target, round) {
            0.0
        } else {
            (error / target).max(-LASTING_LIMIT)
        };
        self.lasting_error +=
            (counted - self.lasting_error) / (LASTING.0.max(LASTING.1 / round) * TICKS_PER_ROUND as f64);
    }

    pub fn is_accelerating(&self) -> bool {
        self.empty_rounds() > ROUNDS_BEFORE_ACCELERATING
    }

    fn empty_rounds(&self) -> f64 {
        if self.is_empty { self.empty_rounds } else { 0.0 }
    }

    /// x/b.
    pub fn factor(&self, &Situation { error, target, round, draining }: &Situation) -> f64 {
        // Only a surplus allows for what is in flight. Were every error to, flows would take one
        // another's corrections for their own, and swing against each other.
        let error = error + draining.min(-error - target).max(0.0);
        let urgency = (self.empty_rounds() - ROUNDS_BEFORE_ACCELERATING).clamp(0.0, 30.0).exp2();
        let push = gain(round) * (urgency * error + LASTING_WEIGHT * self.lasting_error * target) / round;
        let excess = (-error - large_queue(target, round)).max(0.0);
        (1.0 + push.min((MAX_OVERSHOOT / round).clamp(MAX_PUSH.0, MAX_PUSH.1)) - excess / round).max(LEAST)
    }
}

fn gain(round: Seconds) -> f64 {
    (round / RESPONSE_TIME).clamp(MIN_GAIN, MAX_GAIN)
}

pub fn large_queue(target: Seconds, round: Seconds) -> Seconds {
    LARGE_QUEUE.0 * target + LARGE_QUEUE.1 * round
}

#[cfg(test)]
mod tests {
    use super::super::testing::{PACKET, RATE, assert_near};
    use super::*;

    fn at_queue(queue_ms: f64) -> Situation {
        Situation { error: 0.002 - queue_ms / 1e3, target: 0.002, round: 0.04, draining: 0.0 }
    }

    #[test]
    fn the_target_falls_as_the_root_of_the_rate_within_bounds() {
        assert_near(target(RATE, PACKET), 0.002);
        assert_near(target(RATE / 4.0, PACKET), 0.004);
        assert_near(target(RATE * 1e3, PACKET), MIN_TARGET);
        assert_near(target(12_500.0, PACKET), 0.1);
    }

    #[test]
    fn the_law_follows_its_equation() {
        let law = Law::default();
        assert_near(law.factor(&at_queue(2.0)), 1.0);
        assert_near(law.factor(&at_queue(1.0)), 1.0 + 0.4 * 1.0 / 40.0);
        assert_near(law.factor(&at_queue(6.0)), 1.0 - 0.4 * 4.0 / 40.0);
        // 14 ms too much, of which 4 are beyond a large queue.
        assert_near(law.factor(&at_queue(16.0)), 1.0 - 0.4 * 14.0 / 40.0 - 4.0 / 40.0);
        assert_near(law.factor(&Situation { draining: 0.01, ..at_queue(16.0) }), 1.0 - 0.4 * 4.0 / 40.0);
        assert_near(law.factor(&at_queue(500.0)), LEAST);
    }

    #[test]
    fn an_empty_queue_doubles_the_push_each_round_up_to_a_limit() {
        let mut law = Law::default();
        let pushes = [(); 8].map(|()| {
            (0..TICKS_PER_ROUND).for_each(|_| law.on_tick(&at_queue(0.0), true));
            (100.0 * (law.factor(&at_queue(0.0)) - 1.0)).round()
        });
        assert_eq!(pushes, [2.0, 2.0, 4.0, 8.0, 16.0, 32.0, 50.0, 50.0]);
        law.on_tick(&at_queue(2.0), false);
        assert_near(law.factor(&at_queue(1.0)), 1.01);
    }
}
