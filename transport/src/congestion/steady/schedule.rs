//! When to probe.
//!
//! Flows that share a queue must probe together. Each probes a fixed time after the lowest delay
//! that it has seen. All see the same trough, so they need no common clock. A flow whose queue
//! empties by itself never probes.

use super::path::PathModel;
use super::probe::Cause;
use super::units::Seconds;
use crate::Time;
use crate::congestion::Ack;

/// A sudden queue of this part of the round trip delays the next probe, once.
const LONG_QUEUE: f64 = 0.5;
/// From the trough to the probe.
const PERIOD: Seconds = 1.5;
/// Long paths skip periods, so that the law has at least this many round trips between probes.
const MIN_ROUNDS: f64 = 5.5;
/// Delays this close to the lowest belong to the trough.
const TROUGH: Seconds = 0.001;
/// Flows see a trough at different times, so their timers differ by up to this much.
const TIMER_SKEW: Seconds = 0.25;
/// A full buffer has a constant delay and no trough. A flow that loses packets probes after this many periods.
const MAX_PERIODS_WHEN_LOSING: f64 = 3.0;

/// A probe holds a fixed rate, which is costly on a link that varies. There the queue also empties by
/// itself, which shows the base. Once it has done so this often, the flow waits for several periods.
const SELF_DRAINS: u32 = 3;
const PERIODS_WHEN_SELF_DRAINING: f64 = 3.0;
/// Closer together, they are echoes of one event on the round trip of another flow.
const MIN_DRAIN_GAP: Seconds = 0.25;

#[derive(Clone, Debug)]
pub struct Schedule {
    since: Time,
    lowest: Seconds,
    lowest_at: Time,
    has_waited: bool,
    others_began: bool,
    last_empty: Time,
    self_drains: u32,
    /// The last probe's floor. Before the first it is the base as start-up ended.
    floor: Option<Seconds>,
}

impl Schedule {
    pub fn new(now: Time) -> Self {
        Self {
            since: now,
            lowest: f64::INFINITY,
            lowest_at: now,
            has_waited: false,
            others_began: false,
            last_empty: now,
            self_drains: 0,
            floor: None,
        }
    }

    pub fn set_floor(&mut self, floor: Seconds) {
        self.floor = Some(floor);
    }

    /// The queue has been empty outside a probe.
    pub fn on_empty_queue(&mut self, now: Time) {
        let stood_for = now.seconds_since(std::mem::replace(&mut self.last_empty, now));
        if stood_for > PERIOD {
            // After so long a gap, this may be another flow's probe.
            self.self_drains = self.self_drains.saturating_sub(1);
        } else if stood_for > MIN_DRAIN_GAP {
            self.self_drains = (self.self_drains + 1).min(2 * SELF_DRAINS);
        }
    }

    pub fn on_ack(&mut self, ack: &Ack, is_base_confirmed: bool, path: &PathModel) {
        // Most queues that others build are short transfers, which are over before a probe could tell.
        if is_base_confirmed
            && !self.has_waited
            && path.queue(path.delay()) > LONG_QUEUE * path.rtt() + 2.0 * path.target()
        {
            (self.lowest_at, self.has_waited) = (ack.sent_at, true);
        }
        // Use the current jitter here: a stale peak would suppress the probes that reset it.
        let margin = TROUGH.min(path.target() / 4.0) + path.jitter_allowance().min(path.jitter() / 2.0);
        // A trough lasts while the queue is empty. Any other level counts from when it was reached.
        let level = if path.is_empty(path.delay()) { self.lowest + margin } else { self.lowest - margin };
        if ack.sent_at >= self.since && path.delay() < level {
            let waited = ack.now.seconds_since(self.lowest_at);
            // Other flows may wait only one period. A probe that is not joined takes this flow for a rival.
            let is_time = (waited - period(path)).abs() < TIMER_SKEW || waited > self.wait(path) - TIMER_SKEW;
            self.others_began = path.is_empty(path.delay()) && is_time;
            (self.lowest, self.lowest_at) = (self.lowest.min(path.confirmed_delay()), ack.sent_at);
        }
    }

    pub fn due(&mut self, now: Time, is_losing: bool, path: &PathModel) -> Option<Cause> {
        let fall = *self.floor.get_or_insert(path.base()) - path.confirmed_delay();
        let is_overdue = is_losing && now.seconds_since(self.since) > MAX_PERIODS_WHEN_LOSING * period(path);
        let is_due = now.seconds_since(self.lowest_at) > self.wait(path);
        if fall > path.tolerance() {
            Some(Cause::NewLow)
        } else if self.others_began {
            Some(Cause::OthersBegan)
        } else {
            (is_due || is_overdue).then_some(Cause::Timer)
        }
    }

    fn wait(&self, path: &PathModel) -> Seconds {
        let periods = if self.self_drains < SELF_DRAINS { 1.0 } else { PERIODS_WHEN_SELF_DRAINING };
        period(path).max(periods * PERIOD)
    }
}

fn period(path: &PathModel) -> Seconds {
    PERIOD * (MIN_ROUNDS * path.round_time() / PERIOD).ceil()
}
