//! Finds out whether a rival is still there.
//!
//! First drain our own packets from the queue, then return to most of our rate. If the delay falls
//! and stays down, the link carries that rate without queueing, and the queue was ours.

use std::time::Duration;

use super::sight::Sight;
use super::ticks::{Sample, Tick};
use super::{BytesPerSecond, Seconds};
use crate::Time;

/// The part of our rate, and of its flight without any queue, while draining.
const DRAIN: f64 = 0.4;
/// One round to drain, and more for our other flows to notice and drain too.
const DRAIN_ROUNDS: f64 = 2.5;
/// The part of our rate while testing.
const TEST: f64 = 0.92;
/// A rival with a window is back within so many rounds...
const PROMPT_ROUNDS: f64 = 2.0;
/// ...and one with a rate once it has probed, within so many more without a queue.
const LATE_ROUNDS: f64 = 16.0;
const MAX_LATE: Duration = Duration::from_secs(3);
/// A stage outlasts a host's stall.
const MIN_STAGE: Duration = Duration::from_millis(40);
/// The queue is back when this part of its fall has been made up, for so many ticks in a row.
const RETURNED: (f64, u32) = (0.2, 8);
/// A delay that moves by less than this part of itself has stood still.
const STILL: f64 = 0.15;

#[derive(Clone, Debug)]
pub struct Probe {
    rate: BytesPerSecond,
    drained_window: f64,
    test_from: Time,
    prompt_until: Time,
    test_until: Time,
    /// The delay before draining, and the last packet of the drain.
    top: Seconds,
    floor: Sample,
    ticks_off_floor: u32,
    has_restarted: bool,
    must_move_queue: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Finding {
    /// `floor` crossed an empty queue, and the link carries `rate`.
    Alone {
        floor: Sample,
        rate: BytesPerSecond,
    },
    Shared,
}

impl Probe {
    /// `top` is the highest delay of late. With much of the link, a drain `must_move_queue` if there is one.
    pub fn new(tick: &Tick, top: Seconds, must_move_queue: bool, sight: &Sight) -> Self {
        let flight_time = (tick.quickest.round_trip - sight.queue).max(0.0);
        let test_from = tick.now + tick.round.mul_f64(DRAIN_ROUNDS).max(MIN_STAGE);
        let prompt_until = test_from + tick.round.mul_f64(PROMPT_ROUNDS).max(MIN_STAGE);
        Self {
            rate: sight.bandwidth,
            drained_window: (DRAIN * sight.bandwidth * flight_time).max(2.0 * sight.packet_size),
            test_from,
            prompt_until,
            test_until: prompt_until + Duration::from_secs_f64(LATE_ROUNDS * flight_time).min(MAX_LATE),
            top,
            floor: tick.quickest,
            ticks_off_floor: 0,
            has_restarted: false,
            must_move_queue,
        }
    }

    /// The pacing rate and the window.
    pub fn limits(&self, now: Time, sight: &Sight) -> (BytesPerSecond, f64) {
        if now < self.test_from {
            (DRAIN * self.rate, self.drained_window)
        } else {
            (TEST * self.rate, self.drained_window.max(2.0 * self.rate * sight.round.as_secs_f64()))
        }
    }

    pub fn on_tick(&mut self, tick: &Tick, sight: &Sight) -> Option<Finding> {
        let sample = tick.quickest;
        if sample.sent_at < self.test_from {
            self.floor = sample;
            return None;
        }
        let (rise, fall) = (sample.delay - self.floor.delay, self.top - self.floor.delay);
        if self.must_move_queue && fall.abs() < STILL * sight.queue && sight.queue > sight.tolerance() {
            return Some(Finding::Alone { floor: self.floor, rate: self.rate });
        }
        let margin = sight.tolerance().max(RETURNED.0 * fall);
        if -rise > margin.max(sight.delay.queue(self.floor.delay) / 2.0) && !self.has_restarted {
            // Our other flows have begun to drain only now.
            *self = Self { has_restarted: true, ..Self::new(tick, self.top, self.must_move_queue, sight) };
            return None;
        }
        self.ticks_off_floor = if rise.abs() > margin { self.ticks_off_floor + 1 } else { 0 };
        // A flow too small to move the queue learns nothing from its standing still.
        let has_emptied =
            fall > 2.0 * sight.tolerance() || sight.delay.queue(self.floor.delay) < sight.tolerance();
        match self.ticks_off_floor {
            ticks if ticks >= RETURNED.1 => Some(Finding::Shared),
            0 if !has_emptied && sample.sent_at >= self.prompt_until => Some(Finding::Shared),
            0 if sample.sent_at >= self.test_until => {
                Some(Finding::Alone { floor: self.floor, rate: TEST * self.rate })
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::{sight, tick};
    use super::*;

    /// A probe begun at 40 ms of queue. Its test begins at 140 ms.
    fn is_alone(queue_ms: impl Fn(u64) -> f64) -> bool {
        finds_itself_alone(false, queue_ms)
    }

    fn finds_itself_alone(must_move_queue: bool, queue_ms: impl Fn(u64) -> f64) -> bool {
        let mut sight = sight();
        let first = tick(&mut sight, 0, 40.0);
        let mut probe = Probe::new(&first, first.quickest.delay, must_move_queue, &sight);
        let finding = (10..5000)
            .step_by(10)
            .find_map(|sent| probe.on_tick(&tick(&mut sight, sent, queue_ms(sent)), &sight));
        matches!(finding.unwrap(), Finding::Alone { .. })
    }

    #[test]
    fn a_queue_that_falls_and_stays_down_was_ours() {
        assert!(is_alone(|_| 0.0));
        assert!(is_alone(|_| 15.0), "on a longer route");
        assert!(is_alone(|sent| if (300..340).contains(&sent) { 20.0 } else { 0.0 }), "through a stall");
    }

    #[test]
    fn one_that_comes_back_or_never_moves_is_shared() {
        assert!(!is_alone(|sent| if sent < 160 { 5.0 } else { 30.0 }));
        assert!(!is_alone(|sent| if sent < 700 { 0.0 } else { 15.0 }), "by a rival with a rate");
        assert!(!is_alone(|_| 39.5));
    }

    #[test]
    fn a_delay_that_a_large_flow_cannot_move_is_no_queue() {
        assert!(finds_itself_alone(true, |_| 39.5));
        assert!(!finds_itself_alone(true, |sent| if sent < 160 { 20.0 } else { 40.0 }));
    }
}
