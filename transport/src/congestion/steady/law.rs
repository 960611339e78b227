//! The window law: FAST's, with a backlog that follows the rate and how much the link varies.
//!
//! Once a round, with x the bandwidth, q the queueing delay, q* its target and T the round's length:
//!
//! ```text
//! alpha = s·q*·x
//! W ← (1 − gamma)·W + gamma·(W_old·(1 − q/T) + alpha)
//! ```
//!
//! The headroom s is 1 on a smooth link. It grows on one that keeps running out of packets.

use super::path::PathModel;
use super::round::Round;
use super::units::{BytesPerSecond, Seconds};

/// FAST's gamma. It rises to 1 for rounds as long as `RESPONSE_TIME`, so that long paths converge quickly.
const GAMMA: f64 = 0.5;
const RESPONSE_TIME: Seconds = 0.2;
/// The headroom settles where the queue is empty for this part of the time.
const EMPTY_SHARE: f64 = 0.12;
const HEADROOM_GAIN: f64 = 0.5;
/// It raises the target to at most the base round trip, or this if that is more.
const MAX_TARGET: Seconds = 0.04;
/// The window limited the sender only if more than this part of it was in flight.
const USED: f64 = 0.95;
/// Pacing stays above the window's own rate, so that the window rules (RFC 9002, section 7.7).
pub const PACING_GAIN: f64 = 1.2;
/// On a long path, pacing may add only this many targets to the queue in one round.
const PACING_TARGETS: f64 = 4.0;
/// 2·ln 2 spreads a window that doubles evenly over its round.
const DOUBLING_PACING_GAIN: f64 = 1.4;

#[derive(Clone, Debug)]
pub struct Law {
    headroom: f64,
    /// Bytes to add for each one acknowledged that met an empty queue. At 1 the window doubles.
    growth: f64,
}

impl Law {
    pub fn doubling() -> Self {
        Self { headroom: 1.0, growth: 1.0 }
    }

    pub fn at_rest() -> Self {
        Self { headroom: 1.0, growth: 0.0 }
    }

    pub fn start_doubling(&mut self) {
        self.growth = 1.0;
    }

    pub fn growth(&self) -> f64 {
        self.growth
    }

    pub fn target(&self, path: &PathModel) -> Seconds {
        self.headroom * path.target()
    }

    /// Returns the next window.
    pub fn on_round(&mut self, window: f64, round: &Round, has_ceiling: bool, path: &PathModel) -> f64 {
        if round.app_limited && round.queue < self.target(path) {
            return window;
        }
        let was_the_limit = round.max_in_flight > USED * round.window_when_sent;
        // A queue that is empty throughout, or kept so by a ceiling or a slow sender, says nothing of
        // how the link varies.
        let excess = match round.empty_share {
            _ if has_ceiling => -EMPTY_SHARE,
            _ if round.was_all_empty() || !was_the_limit => 0.0,
            // A queue within the jitter allowance only seems empty.
            share => share - EMPTY_SHARE - path.jitter_allowance() / MAX_TARGET,
        };
        let most = path.base_rtt().max(MAX_TARGET) / path.target();
        self.headroom = (self.headroom * (HEADROOM_GAIN * excess).exp()).min(most).max(1.0);
        let room = if was_the_limit { round.empty_share } else { 0.0 };
        // Growth starts at what would refill the target in one round.
        self.growth = (self.growth * 2.0 * room).max(self.target(path) / path.round_time()).min(1.0);

        let alpha = self.target(path) * path.bandwidth();
        let goal = round.window_when_sent * (1.0 - round.queue / round.duration).max(0.0) + alpha;
        let gamma = (round.duration / RESPONSE_TIME).clamp(GAMMA, 1.0);
        let next = (window + gamma * (goal - window)).min(2.0 * window);
        // The law looks a round back, and must not undo the growth since then.
        if round.was_all_empty() { next.max(window) } else { next }
    }

    /// Uses the base round trip: with a queue that has just drained, the smoothed one is far too long.
    pub fn pacing_rate(&self, window: f64, path: &PathModel) -> BytesPerSecond {
        let gain = PACING_GAIN.min(1.0 + PACING_TARGETS * self.target(path) / path.round_time());
        (gain + (DOUBLING_PACING_GAIN - gain) * self.growth) * window / path.base_rtt()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Time;
    use crate::congestion::Path;

    #[test]
    fn headroom_grows_on_an_idle_link_only_if_the_window_was_the_limit() {
        let (window, path) = (1e6, PathModel::new(&Path::default(), 1e6, 1.0));
        let headroom_after = |max_in_flight| {
            let round = Round {
                duration: path.round_time(),
                rate: path.bandwidth(),
                queue: 0.0,
                least_queue: 0.0,
                empty_share: 0.5,
                could_not_overflow: false,
                window_when_sent: window,
                max_in_flight,
                app_limited: false,
                first_sent_at: Time::ZERO,
            };
            let mut law = Law::at_rest();
            law.on_round(window, &round, false, &path);
            law.headroom
        };
        assert!(headroom_after(window) > 1.0);
        assert_eq!(headroom_after(window / 2.0), 1.0);
    }
}
