//! Finding the rate in the first place: double it until a queue forms, then let that drain.

use std::time::Duration;

use super::BytesPerSecond;
use super::sight::Sight;
use super::ticks::{MIN_ROUND, Sample, TICKS_PER_ROUND};
use crate::Time;
use crate::congestion::{Ack, Path};

/// RFC 9002's initial window.
pub const INITIAL_PACKETS: f64 = 10.0;
/// Acknowledgments are a round old, when the rate was half; 2·ln 2 makes it double each round.
const GROWTH: f64 = 2.0 * std::f64::consts::LN_2;
/// While doubling, the rate is about four times what the last round delivered.
const MAX_LEAD: f64 = 8.0;
/// However short the path, the first packets are spread over this long.
const MIN_FIRST_FLIGHT: Duration = Duration::from_millis(1);
/// Delay must last a tick to end start-up, or this long if that is less. Each moment adds queue.
const SUSTAINED: Duration = Duration::from_millis(10);
/// Doubling leaves about half a round of queue, which this part of the rate drains in one.
const LANDING: f64 = 0.7;

#[derive(Clone, Debug)]
pub struct Startup {
    rate: BytesPerSecond,
    /// A sender with little to say keeps only twice this.
    most_used: BytesPerSecond,
    /// Since when every packet has met more than the target queue.
    delayed_since: Option<Time>,
}

/// The round after start-up has met delay, in which the link is full and shows its rate.
#[derive(Clone, Debug)]
pub struct Landing {
    since: Time,
    startup: Startup,
    delivered: BytesPerSecond,
}

pub fn initial_rate(path: &Path) -> BytesPerSecond {
    GROWTH * INITIAL_PACKETS * path.packet_size as f64 / path.rtt.max(MIN_FIRST_FLIGHT).as_secs_f64()
}

impl Startup {
    pub fn new(rate: BytesPerSecond) -> Self {
        Self { rate, most_used: rate / 2.0, delayed_since: None }
    }

    pub fn rate(&self) -> BytesPerSecond {
        self.rate
    }

    /// The rate of a round ago, which is as much as acknowledgments have vouched for.
    pub fn proven(&self) -> BytesPerSecond {
        self.rate / 2.0
    }

    /// A host that cannot keep up meets no queue, and must not go on doubling.
    pub fn on_round_delivered(&mut self, delivered: BytesPerSecond) {
        self.rate = self.rate.min(MAX_LEAD * delivered);
    }

    pub fn on_ack(&mut self, ack: &Ack, sample: &Sample, sight: &Sight) -> Option<Landing> {
        let delivered = ack.delivery_rate.bytes_per_second();
        self.most_used = self.most_used.max(delivered);
        self.rate = if ack.app_limited {
            (2.0 * self.most_used).min(2.0 * self.rate)
        } else {
            self.rate + GROWTH * ack.bytes as f64 / ack.smoothed_rtt.max(MIN_ROUND).as_secs_f64()
        };
        let is_delayed = sight.error(sight.delay.queue(sample.delay)) < 0.0 && !ack.app_limited;
        self.delayed_since = is_delayed.then(|| self.delayed_since.unwrap_or(ack.now));
        let has_lasted = ack.now - self.delayed_since? >= SUSTAINED.min(sight.round / TICKS_PER_ROUND as u32);
        has_lasted.then(|| Landing { since: ack.now, startup: Self::new(self.rate), delivered })
    }
}

impl Landing {
    pub fn on_ack(&mut self, ack: &Ack) {
        self.delivered = self.delivered.max(ack.delivery_rate.bytes_per_second());
    }

    pub fn bandwidth(&self, sight: &Sight) -> BytesPerSecond {
        (self.delivered / (1.0 - sight.loss.random())).min(self.startup.rate).max(sight.packet_a_round())
    }

    pub fn rate(&self, sight: &Sight) -> BytesPerSecond {
        LANDING * self.bandwidth(sight)
    }

    /// Whether this packet left after slowing down.
    pub fn is_over(&self, sample: &Sample) -> bool {
        sample.sent_at >= self.since
    }

    /// Delay that passes before slowing down can have worked was noise, and start-up goes on.
    pub fn abort(&self) -> Startup {
        self.startup.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::{RATE, assert_near, sample, sight};
    use super::*;
    use crate::testing::{at_ms, ms};

    /// A millisecond's packets at `rate`.
    fn ack(now_ms: u64, rate: BytesPerSecond) -> Ack {
        Ack { now: at_ms(now_ms), smoothed_rtt: ms(40), bytes: (rate / 1e3) as u64, ..Ack::default() }
    }

    #[test]
    fn the_rate_doubles_each_round() {
        let (mut startup, mut rates) = (Startup::new(RATE), vec![RATE; 40]);
        for now in 0..400 {
            startup.on_ack(&ack(now, rates[now as usize]), &sample(now, 0.0), &sight());
            rates.push(startup.rate());
        }
        assert!((rates[439] / rates[399] - 2.0).abs() < 0.03);
    }

    #[test]
    fn an_unused_rate_does_not_grow() {
        let mut startup = Startup::new(RATE);
        startup.on_ack(&Ack { app_limited: true, ..ack(0, RATE) }, &sample(0, 0.0), &sight());
        assert_near(startup.rate(), RATE);
    }

    #[test]
    fn nor_does_one_that_the_host_cannot_reach() {
        let mut startup = Startup::new(100.0 * RATE);
        startup.on_round_delivered(RATE);
        assert_near(startup.rate(), MAX_LEAD * RATE);
    }

    #[test]
    fn only_delay_that_lasts_ends_it() {
        let mut startup = Startup::new(RATE);
        let queue_ms = |now| if now == 8 { 0.0 } else { 5.0 };
        let landed_at = (0..)
            .find(|&now| startup.on_ack(&ack(now, RATE), &sample(now, queue_ms(now)), &sight()).is_some());
        assert_eq!(landed_at, Some(19));
    }
}
