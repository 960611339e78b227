//! What was sent and what came of it, over the last round.

use std::collections::VecDeque;

use super::ticks::{Sample, TICKS_PER_ROUND};
use super::{BytesPerSecond, Seconds};
use crate::Time;

/// Reaches back over the round in flight and the round being measured, twice over.
const RATES_KEPT: usize = 5 * TICKS_PER_ROUND + 2;
const MAX_ROUNDS: usize = 2;
/// Less than this part of the usual rate, between two ticks, is a pause.
const PAUSE: f64 = 0.9;

#[derive(Clone, Debug, Default)]
pub struct Log {
    /// Each pacing rate, and when it was set.
    rates: VecDeque<(Time, BytesPerSecond)>,
    /// The quickest packet of each of the last ticks.
    samples: VecDeque<Sample>,
}

/// The last round, between two of its packets.
#[derive(Clone, Copy, Debug)]
pub struct Passage {
    /// The pacing rate, scaled by how the path stretched the time between the two. At a busy
    /// bottleneck that is our share of it, whatever was lost and however the host stalled.
    pub served: BytesPerSecond,
    /// The rate at which bytes did arrive.
    pub delivered: BytesPerSecond,
    pub least_delay: Seconds,
}

/// The stretch between the packets of two ticks.
#[derive(Clone, Copy, Debug, Default)]
struct Leg {
    paced: f64,
    delivered: f64,
    arriving: Seconds,
}

impl Log {
    pub fn on_rate(&mut self, now: Time, rate: BytesPerSecond) {
        if self.rates.len() == RATES_KEPT {
            self.rates.pop_front();
        }
        self.rates.push_back((now, rate));
    }

    pub fn on_sample(&mut self, sample: Sample) {
        if self.samples.len() > MAX_ROUNDS * TICKS_PER_ROUND {
            self.samples.pop_front();
        }
        self.samples.push_back(sample);
    }

    /// Whatever was sent before `now` was disturbed on purpose, and is no measure of the path.
    pub fn restart(&mut self, now: Time, rate: BytesPerSecond) {
        self.samples.clear();
        self.rates.clear();
        self.on_rate(now, rate);
    }

    pub fn forget_samples(&mut self) {
        self.samples.clear();
    }

    pub fn passage(&self, rounds: usize) -> Option<Passage> {
        self.passage_over(rounds, |_| true)
    }

    /// Without the legs in which far less arrived than in most. A link that paused is no slower for it.
    pub fn unpaused(&self, rounds: usize) -> Option<Passage> {
        let mut rates = [0.0; MAX_ROUNDS * TICKS_PER_ROUND];
        let rates = &mut rates[..rounds * TICKS_PER_ROUND];
        rates.iter_mut().zip(self.legs(rounds)).for_each(|(rate, leg)| *rate = leg.delivered / leg.arriving);
        let (_, &mut median, _) = rates.select_nth_unstable_by(rates.len() / 2, f64::total_cmp);
        self.passage_over(rounds, |leg| leg.delivered >= PAUSE * median * leg.arriving)
    }

    fn passage_over(&self, rounds: usize, counts: impl Fn(&Leg) -> bool) -> Option<Passage> {
        let from = self.samples.len().checked_sub(rounds * TICKS_PER_ROUND + 1)?;
        let Leg { paced, delivered, arriving } =
            self.legs(rounds).filter(counts).fold(Leg::default(), |sum, leg| Leg {
                paced: sum.paced + leg.paced,
                delivered: sum.delivered + leg.delivered,
                arriving: sum.arriving + leg.arriving,
            });
        (arriving > 0.0).then(|| Passage {
            served: paced / arriving,
            delivered: delivered / arriving,
            least_delay: self.samples.range(from..).map(|sample| sample.delay).fold(f64::INFINITY, f64::min),
        })
    }

    fn legs(&self, rounds: usize) -> impl Iterator<Item = Leg> {
        let newest_first = self.samples.iter().rev();
        newest_first.clone().zip(newest_first.skip(1)).take(rounds * TICKS_PER_ROUND).map(|(last, first)| {
            Leg {
                paced: self.paced(first.sent_at, last.sent_at),
                delivered: (last.delivered - first.delivered) as f64,
                arriving: last.sent_at.seconds_since(first.sent_at) + last.delay - first.delay,
            }
        })
    }

    /// How many bytes the pacing rate allowed between two times.
    pub fn paced(&self, from: Time, mut until: Time) -> f64 {
        let mut bytes = 0.0;
        for (index, &(set_at, rate)) in self.rates.iter().enumerate().rev() {
            let since = if index == 0 { from } else { set_at.max(from) };
            bytes += rate * (until - since).as_secs_f64();
            until = until.min(since);
        }
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::{RATE, assert_near, sample};
    use super::*;

    /// A round at a steady rate, whose ticks met these queues.
    fn log(queues_ms: [f64; 5]) -> Log {
        let mut log = Log::default();
        log.on_rate(Time::ZERO, RATE);
        for (sent_ms, queue_ms) in (0..).step_by(10).zip(queues_ms) {
            log.on_sample(Sample { delivered: RATE as u64 * sent_ms / 1000, ..sample(sent_ms, queue_ms) });
        }
        log
    }

    #[test]
    fn a_queue_that_grows_shows_a_slower_link_and_one_that_jumps_a_pause() {
        let (slower, paused) = (log([0.0, 2.5, 5.0, 7.5, 10.0]), log([0.0, 0.0, 10.0, 10.0, 10.0]));
        for passage in [slower.passage(1), slower.unpaused(1), paused.passage(1)] {
            assert_near(passage.unwrap().served, 0.8 * RATE);
        }
        assert_near(paused.unpaused(1).unwrap().served, RATE);
    }
}
