//! A short spell at half rate, which empties the queue and shows the base delay.
//!
//! Flows that share a queue must dip together to empty it. Each dips a fixed time after the lowest
//! delay that it has seen, and they all see the same one, so they need no common clock.

use std::time::Duration;

use super::Seconds;
use super::sight::Sight;
use super::ticks::Sample;
use crate::Time;

pub const RATE: f64 = 0.5;
/// A dip costs the link about 10 ms, or 0.4% of this.
pub const PERIOD: Duration = Duration::from_millis(2500);
/// The law rests for a round around each dip, so long paths skip periods to leave it so many.
const MIN_ROUNDS_APART: f64 = 12.0;
/// At half rate a queue drains in twice its length. As long again lets other flows overlap.
const QUEUES: f64 = 4.0;
const LENGTH: (Seconds, Seconds) = (0.02, 1.0);
/// A trough is over after this part of the period, and the next is one in its own right.
const TROUGH: f64 = 0.25;

/// When the next dip is due.
#[derive(Clone, Debug)]
pub struct DipClock {
    lowest: Seconds,
    lowest_at: Time,
}

#[derive(Clone, Debug)]
pub struct Dip {
    pub is_scheduled: bool,
    /// As it began.
    pub queue: Seconds,
    from: Time,
    until: Time,
    floor: Option<Sample>,
}

impl Default for DipClock {
    fn default() -> Self {
        Self::new(Time::ZERO)
    }
}

impl DipClock {
    /// Takes its time from the packets sent from `now` on.
    pub fn new(now: Time) -> Self {
        Self { lowest: f64::INFINITY, lowest_at: now }
    }

    /// It is the start of a trough that counts, which is sharper than its end.
    pub fn on_sample(&mut self, sample: &Sample, sight: &Sight) {
        let margin = sight.target() / 4.0 + sight.delay.allowance(sight.target());
        let is_deeper = sample.delay < self.lowest - margin && sample.sent_at >= self.lowest_at;
        // A full buffer looks like an empty queue on a lossy path, to a flow that has seen nothing else.
        let is_empty_again = !sight.loss.is_lossy()
            && sight.delay.queue(sample.delay) < sight.target() / 4.0
            && sample.sent_at > self.lowest_at + period(sight).mul_f64(TROUGH);
        if is_deeper || is_empty_again {
            (self.lowest, self.lowest_at) = (sample.delay, sample.sent_at);
        }
    }

    pub fn is_due(&self, now: Time, sight: &Sight) -> bool {
        now >= self.lowest_at + period(sight)
    }
}

fn period(sight: &Sight) -> Duration {
    PERIOD * (MIN_ROUNDS_APART * sight.round.div_duration_f64(PERIOD)).ceil() as u32
}

impl Dip {
    pub fn new(now: Time, queue: Seconds, is_scheduled: bool) -> Self {
        let length = Duration::from_secs_f64((QUEUES * queue).clamp(LENGTH.0, LENGTH.1));
        Self { is_scheduled, queue, from: now, until: now + length, floor: None }
    }

    pub fn is_slowing(&self, now: Time) -> bool {
        now < self.until
    }

    /// The quickest packet of the dip, once all of them have reported.
    pub fn on_sample(&mut self, sample: &Sample) -> Option<Sample> {
        if sample.sent_at >= self.from && self.floor.is_none_or(|floor| sample.delay < floor.delay) {
            self.floor = Some(*sample);
        }
        self.floor.filter(|_| sample.sent_at >= self.until)
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::{sample, sight};
    use super::*;
    use crate::testing::at_ms;

    #[test]
    fn flows_that_see_one_trough_dip_together() {
        let due_ms = [0, 700].map(|start| {
            let mut clock = DipClock::new(at_ms(start));
            let queue_ms = |sent| if (1000..1020).contains(&sent) { 1.0 } else { 6.0 };
            (start..).find(|&sent| {
                clock.on_sample(&sample(sent, queue_ms(sent)), &sight());
                clock.is_due(at_ms(sent), &sight())
            })
        });
        assert_eq!(due_ms, [Some(3500); 2]);
    }

    #[test]
    fn a_dip_lasts_four_queues_and_reports_its_own_quickest_packet() {
        let mut dip = Dip::new(at_ms(100), 0.01, true);
        assert!(dip.is_slowing(at_ms(139)) && !dip.is_slowing(at_ms(140)));
        let floors = [(90, 0.0), (110, 5.0), (130, 2.0), (140, 3.0)]
            .map(|(sent, queue)| dip.on_sample(&sample(sent, queue)));
        assert_eq!(
            floors.map(|floor| floor.map(|floor| floor.sent_at)),
            [None, None, None, Some(at_ms(130))]
        );
    }
}
