//! Splits delay into the path's base, its jitter, and the queue.

use super::Seconds;
use super::ticks::Sample;
use crate::Time;

/// Twice what two crystal clocks can differ by.
const MAX_DRIFT: f64 = 200e-6;
/// How far they drift between two dips.
const DRIFT_PER_DIP: Seconds = 0.000_3;
/// Uniform jitter spans 3.5 times its roughness, and more where packets keep their order.
const JITTER_PER_ROUGHNESS: f64 = 6.0;
/// What is kept of the jitter after a round that reached the base, and so hid none.
const FADE: f64 = 0.8;
/// Fewer samples give no mean worth having.
const MIN_ROUGHNESS_SAMPLES: u32 = 8;

#[derive(Clone, Debug)]
pub struct Delay {
    /// The one-way delay with the queue empty.
    base: Seconds,
    base_round_trip: Seconds,
    updated: Time,
    /// How far above the base the delay may be with the queue still empty.
    jitter: Seconds,
    /// How far dips may yet raise the base for jitter, and the most jitter that there has been.
    may_hide: Seconds,
    most_jitter: Seconds,
    roughness: Roughness,
    last_roughness: Option<Seconds>,
    reached_base: bool,
    /// The longest round trip, less its forward queue, in this round and in the last.
    flight_time: [Seconds; 2],
}

/// How far each delay lies off the line between its neighbours. A queue moves smoothly, however
/// far; jitter does not.
#[derive(Clone, Copy, Debug, Default)]
struct Roughness {
    last: [Option<Sample>; 2],
    sum: Seconds,
    count: u32,
    /// Left out of the mean: one stall on the path makes two.
    largest: [Seconds; 2],
}

impl Delay {
    pub fn new(rtt: Seconds) -> Self {
        Self {
            base: f64::INFINITY,
            base_round_trip: f64::INFINITY,
            updated: Time::ZERO,
            jitter: 0.0,
            may_hide: 0.0,
            most_jitter: 0.0,
            roughness: Roughness::default(),
            last_roughness: None,
            reached_base: false,
            flight_time: [0.0, rtt],
        }
    }

    pub fn on_sample(&mut self, sample: &Sample) {
        self.base_round_trip = self.base_round_trip.min(sample.round_trip);
        // A forward queue that the round trip does not show is the clocks drifting apart.
        let phantom = self.queue(sample.delay) - (sample.round_trip - self.base_round_trip);
        self.base += phantom.min(MAX_DRIFT * sample.sent_at.seconds_since(self.updated)).max(0.0);
        self.may_hide = self.most_jitter.min(self.may_hide + (self.base - sample.delay).max(0.0));
        self.base = self.base.min(sample.delay);
        self.updated = sample.sent_at;
        self.roughness.add(sample);
        self.reached_base |= self.queue(sample.delay) < self.jitter / 16.0;
        self.flight_time[0] = self.flight_time[0].max(sample.round_trip - self.queue(sample.delay));
    }

    /// The bursts of a flow that fills the queue are not the path's jitter.
    pub fn on_round(&mut self, is_contested: bool) {
        self.jitter *= if self.reached_base { FADE } else { 1.0 };
        if let Some(roughness) = self.roughness.take_mean().filter(|_| !is_contested) {
            // It counts once two rounds in a row have shown it, or at once if this is the first.
            let confirmed = roughness.min(self.last_roughness.replace(roughness).unwrap_or(roughness));
            self.jitter = self.jitter.max(JITTER_PER_ROUGHNESS * confirmed);
            self.may_hide += (self.jitter - self.most_jitter).max(0.0);
            self.most_jitter = self.most_jitter.max(self.jitter);
        }
        self.reached_base = false;
        self.flight_time = [0.0, self.flight_time[0]];
    }

    /// A dip found the queue empty at `floor`.
    ///
    /// Jitter that keeps packets in order hides at high rates: each waits behind the slowest, and
    /// the least delay rises instead. So jitter is remembered until here, where it becomes base.
    /// That happens once, or dip after dip would hide a rival's queue.
    pub fn on_empty_queue(&mut self, floor: Seconds, target: Seconds) {
        let hidden = self.queue(floor).min(self.allowance(target).min(self.may_hide) + DRIFT_PER_DIP);
        self.may_hide = (self.may_hide - hidden).max(0.0);
        self.base += hidden;
        self.jitter = (self.jitter - hidden).max(0.0) / 2.0;
    }

    /// The route has changed, and this packet crossed the new one with the queue empty.
    pub fn adopt(&mut self, sample: &Sample) {
        (self.base, self.base_round_trip) = (sample.delay, sample.round_trip);
        self.may_hide = self.most_jitter;
    }

    /// Packets that left back to back say nothing of jitter, which they hide by keeping their order.
    pub fn forget_roughness(&mut self) {
        self.roughness = Roughness::default();
    }

    /// How far `delay` is above the base.
    pub fn queue(&self, delay: Seconds) -> Seconds {
        (delay - self.base).max(0.0)
    }

    pub fn base(&self) -> Seconds {
        self.base
    }

    pub fn base_round_trip(&self) -> Seconds {
        self.base_round_trip
    }

    pub fn jitter(&self) -> Seconds {
        self.jitter
    }

    /// What jitter adds to `target`. Slight jitter adds nothing, lest flows that measure it
    /// differently aim for different queues.
    pub fn allowance(&self, target: Seconds) -> Seconds {
        (self.jitter - target / 2.0).max(0.0)
    }

    /// How long a packet is in flight besides its time in the forward queue.
    pub fn flight_time(&self) -> Seconds {
        self.flight_time[0].max(self.flight_time[1])
    }
}

impl Roughness {
    fn add(&mut self, next: &Sample) {
        // Between samples further apart than this, a queue has time to turn.
        if let [Some(before), Some(middle)] = self.last
            && let span = next.sent_at.seconds_since(before.sent_at)
            && span < next.round_trip / 2.0
        {
            let part = if span > 0.0 { middle.sent_at.seconds_since(before.sent_at) / span } else { 0.5 };
            let line = before.path_delay + part * (next.path_delay - before.path_delay);
            let deviation = (middle.path_delay - line).abs();
            (self.sum, self.count) = (self.sum + deviation, self.count + 1);
            self.largest =
                [self.largest[0].max(deviation), self.largest[1].max(self.largest[0].min(deviation))];
        }
        self.last = [self.last[1], Some(*next)];
    }

    fn take_mean(&mut self) -> Option<Seconds> {
        if self.count < MIN_ROUGHNESS_SAMPLES {
            return None;
        }
        let Self { sum, count, largest, .. } =
            std::mem::replace(self, Self { last: self.last, ..Self::default() });
        Some((sum - largest[0] - largest[1]) / f64::from(count - 2))
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::{sample, sight};

    fn jitter_ms(queue_ms: impl Fn(u64) -> f64) -> f64 {
        let mut delay = sight().delay;
        for sent in 1..=120 {
            delay.on_sample(&sample(sent, queue_ms(sent)));
            if sent % 40 == 0 {
                delay.on_round(false);
            }
        }
        1e3 * delay.jitter()
    }

    #[test]
    fn noise_is_jitter_and_a_moving_queue_or_one_stall_is_not() {
        assert!(jitter_ms(|sent| 4.0 * fastrand::Rng::with_seed(sent).f64()) > 4.0);
        assert!(jitter_ms(|sent| 10.0 + 10.0 * (sent as f64 / 20.0).sin()) < 0.1);
        assert!(jitter_ms(|sent| if (50..60).contains(&sent) { (60 - sent) as f64 } else { 0.0 }) < 0.1);
    }

    #[test]
    fn delay_that_the_round_trip_does_not_show_is_drift() {
        let (mut drifting, mut queueing) = (sight().delay, sight().delay);
        for sent in (0..=10_000).step_by(10) {
            let late = sample(sent, sent as f64 * 100e-6);
            queueing.on_sample(&late);
            drifting.on_sample(&super::Sample { round_trip: 0.04, ..late });
        }
        let last = sample(10_000, 1.0).delay;
        assert!(drifting.queue(last) < 1e-6 && queueing.queue(last) > 0.99e-3);
    }
}
