//! The usual state: pace at what the path serves, trimmed by the law and capped by any ceiling.

use super::BytesPerSecond;
use super::ceiling::{Ceiling, Hit};
use super::hiccup::Hiccup;
use super::passage::{Log, Passage};
use super::sight::{Level, Sight};
use super::target::{Law, Situation, large_queue};
use super::ticks::Tick;

/// The bandwidth may be raised this far above what was delivered, which random loss makes noisy.
const DELIVERY_MARGIN: f64 = 1.03;
/// A sender with little to say paces this far above the most that it has used, so that it can use more.
const APP_LIMITED_FACTOR: f64 = 1.1;
/// Beside a long queue it gives up unused bandwidth at this pace, each tick.
const APP_LIMITED_DECAY: f64 = 0.9;
/// The bandwidth is that of two rounds, since over one it echoes our own last change. It is that of
/// one when that is below this part of it, or while accelerating.
const COLLAPSE: f64 = 0.75;

/// A host that delivers this part of what it was asked for is keeping up.
const REACHED: f64 = 0.8;
/// Fewer packets a round would leave too few samples to steer by.
const MIN_PACKETS_A_ROUND: f64 = 2.0;

#[derive(Clone, Debug, Default)]
pub struct Cruise {
    pub log: Log,
    pub ceiling: Option<Ceiling>,
    pub hiccup: Option<Hiccup>,
    law: Law,
}

impl Cruise {
    /// Updates the bandwidth, and returns the pacing rate.
    pub fn on_tick(&mut self, tick: &Tick, sight: &mut Sight, is_losing: bool) -> BytesPerSecond {
        self.mind_hiccup(tick, sight, is_losing);
        let delivered = self.delivered(sight);
        sight.bandwidth = self.estimate(tick, sight).unwrap_or(sight.bandwidth);
        self.mind_ceiling(tick, sight, delivered, is_losing);
        let (ceiling, limit) = self
            .ceiling
            .as_ref()
            .map_or((f64::INFINITY, f64::INFINITY), |ceiling| (ceiling.rate(), ceiling.pacing_limit()));
        sight.bandwidth = sight.bandwidth.min(ceiling).max(sight.packet_a_round());

        let situation = self.situation(tick, sight);
        // An empty queue says nothing about a rate that the host did not reach.
        let is_empty = sight.level() == Level::Empty;
        let asked = self.log.passage(1).map_or(sight.bandwidth, |latest| latest.served.min(sight.bandwidth));
        if !tick.app_limited && (!is_empty || delivered >= REACHED * (1.0 - sight.loss.random()) * asked) {
            self.law.on_tick(&situation, is_empty);
        }
        let factor = if tick.app_limited && situation.error > 0.0 {
            APP_LIMITED_FACTOR
        } else {
            self.law.factor(&situation)
        };
        (factor * sight.bandwidth).min(limit).max(MIN_PACKETS_A_ROUND * sight.packet_a_round())
    }

    /// In the last round. After a burst of loss, in the part of it that was spared.
    fn delivered(&self, sight: &Sight) -> BytesPerSecond {
        let spared =
            self.hiccup.as_ref().and_then(|_| self.log.unpaused(1)).map_or(0.0, |spared| spared.delivered);
        self.log
            .passage(1)
            .map_or(sight.bandwidth, |latest| latest.delivered.max(spared.min(sight.bandwidth)))
    }

    fn estimate(&self, tick: &Tick, sight: &Sight) -> Option<BytesPerSecond> {
        let latest = self.log.passage(1)?;
        let is_settled =
            |longer: &Passage| !self.law.is_accelerating() && latest.delivered > COLLAPSE * longer.delivered;
        let (rounds, passage) =
            self.log.passage(2).filter(is_settled).map_or((1, latest), |longer| (2, longer));
        let unpaused = self.log.unpaused(rounds).unwrap_or(passage);
        // Leaving pauses out may keep the bandwidth up, but never raises it.
        Some(bandwidth(tick, sight, &passage).max(bandwidth(tick, sight, &unpaused).min(sight.bandwidth)))
    }

    fn mind_hiccup(&mut self, tick: &Tick, sight: &mut Sight, is_losing: bool) {
        let decided = self.hiccup.take_if(|hiccup| hiccup.is_decided(tick));
        if let Some(hiccup) = decided.filter(|hiccup| hiccup.was_alone(tick) && sight.level() < Level::High) {
            (self.ceiling, sight.bandwidth) = (hiccup.ceiling, hiccup.bandwidth);
        }
        if is_losing && self.hiccup.is_none() {
            self.hiccup = Hiccup::suspect(tick, sight, self.ceiling.as_ref());
        }
    }

    fn mind_ceiling(&mut self, tick: &Tick, sight: &Sight, delivered: BytesPerSecond, is_losing: bool) {
        // A queue that is long enough to overflow is long enough for the law to deal with.
        let is_losing = is_losing && sight.level() < Level::High;
        let is_marked = tick.marked_packets > 0 && !self.ceiling.as_ref().is_some_and(Ceiling::is_new);
        if is_losing || is_marked {
            let marked = (tick.marked_packets as f64 / tick.packets as f64).min(1.0);
            let queue_part = (sight.queue - sight.delay.jitter()).max(0.0) / tick.round.as_secs_f64();
            let hit = Hit { marked, queue_part, at_deep_queue: is_losing && sight.is_deep() };
            self.ceiling = Some(Ceiling::new(tick.now, delivered, hit, self.ceiling.as_ref()));
        } else if let Some(ceiling) = &mut self.ceiling {
            if tick.ends_round {
                ceiling.on_round(sight.packet_a_round());
            }
            ceiling.on_tick(tick.quickest.sent_at, delivered);
        }
        self.ceiling.take_if(|ceiling| ceiling.is_gone(sight.bandwidth));
    }

    fn situation(&self, tick: &Tick, sight: &Sight) -> Situation {
        let since = tick.quickest.sent_at;
        let draining = tick.now.seconds_since(since) - self.log.paced(since, tick.now) / sight.bandwidth;
        Situation {
            error: sight.error(sight.queue),
            target: sight.target(),
            round: tick.round.as_secs_f64(),
            draining,
        }
    }
}

/// Only what was delivered can raise the estimate, and only a busy link can lower it. So a stall,
/// which lowers the delivered rate and empties the queue, does neither.
fn bandwidth(tick: &Tick, sight: &Sight, passage: &Passage) -> BytesPerSecond {
    let delivered = passage.delivered / (1.0 - sight.loss.random());
    let (before, proven) = (sight.bandwidth, passage.served.min(DELIVERY_MARGIN * delivered));
    let was_busy = sight.level_of(sight.delay.queue(passage.least_delay)) > Level::Empty;
    let is_large = -sight.error(sight.queue) > large_queue(sight.target(), tick.round.as_secs_f64());
    if tick.app_limited {
        proven.max(before * if sight.level() == Level::High { APP_LIMITED_DECAY } else { 1.0 })
    } else if is_large {
        // The window has been holding us back, so the pacing rate overstates what was sent.
        passage.served.min(delivered)
    } else if was_busy {
        proven.max(passage.served.min(before).min(2.0 * delivered))
    } else {
        proven.max(before)
    }
}
